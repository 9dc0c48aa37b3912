"""Find the cycles of a forced model at one set of parameters, from trial orbits that are sampled once a period.

Laps that nearly close are refined by shooting. So is the mean of the last laps, which lies near the unstable cycle
inside a doubled one, a torus or chaos. Bisection between two basins finds the cycle that divides them.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import Cause, EvaluationFailure, Label, Node, Signature
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit, signature
from stoichjax.bifurcation.cycles.problem import RAREST_PEAK, SEGMENTS
from stoichjax.bifurcation.cycles.refine import refine
from stoichjax.bifurcation.cycles.search import Doubt
from stoichjax.bifurcation.cycles.trials import TRIAL_ACCURACY, Trials
from stoichjax.bifurcation.equilibria.roots import scattered_starts
from stoichjax.bifurcation.family import FaceCoordinates
from stoichjax.bifurcation.forced.flow import FIRST_PHASE, integrate_forced, lap_time
from stoichjax.bifurcation.forced.problem import ForcedProblem

MOST_MULTIPLE = 8
"""The longest cycle that trials look for, in periods of the forcing."""

# A trial runs for these numbers of periods in turn, until it has settled. Beyond the third it goes on only while it has
# taken fewer than this many steps, as under forcing that is fast beside the populations.
_SPANS = (4, 20, 40, 120, 400, 1200)
_SPANS_AT_ANY_COST = 3
_MOST_STEPS = 20_000
_MOST_REFINEMENTS = 60
_MOST_EDGES = 3
_BISECTIONS = 20
# A lap of one period is worth refining if it closes to this, in logarithms. A longer one must close this much better
# than a single period does. Below the last value a trial has settled, whatever refinement finds.
_NEARLY_CLOSED = 0.5
_BETTER_CLOSED = 0.1
_EXACTLY_CLOSED = 1e-5
# A trial has reached a cycle if their extremes are this near, and a lap this near to one that was refined would lead
# to the same end. Two solved cycles are one if they agree to the last value.
_ALIKE = 0.1
_ALREADY_TRIED = 0.03
_SAME_CYCLE = 2e-4
# An oscillation lasts if its later swings keep this share of the earlier ones.
_KEPT_SWING = 0.9
# An orbit has run away at e^25 times the typical size.
_RUNAWAY = 25.0
# Fates are compared with their troughs cut off here, and differ if an extreme does by the second value.
_DEEPEST_IN_FATE = -8.0
_OTHER_FATE = 0.3


class _Basin(NamedTuple):
    start: FaceCoordinates
    fate: Float[np.ndarray, " 2*resident"]


class ForcedSearch:
    """The search on one face, for cycles of up to `longest` periods. Those that are `known` are not refined again."""

    def __init__(
        self,
        problem: ForcedProblem,
        position: Position,
        longest: int = MOST_MULTIPLE,
        known: Callable[[Signature], bool] = lambda _: False,
    ) -> None:
        self.found: list[Node[PeriodicOrbit]] = []
        self.doubts: set[Doubt] = set()
        self._problem = problem
        self._family = problem.family
        self._face = problem.face
        self._position = position
        self._longest = longest
        self._known = known
        self._resident = self._family.resident(self._face)
        self._lap_time = lap_time(self._family, position)
        self._tried: list[Signature] = []
        self._solved: list[Node[PeriodicOrbit]] = []
        """Also the cycles that are not for this search to list."""

    def search(self, scattered: int, edges: bool = False) -> None:
        """From the model's start and `scattered` others, and with `edges` from between their basins too."""
        family = self._family
        if not len(self._resident):
            self._add_fixed_state()
            return
        trials = Trials(family, self._face, self._position)
        basins: list[_Basin] = []
        any_ended = False
        wanted = [family.coordinates(family.start), *scattered_starts(family, 1, scattered)]
        for start in trials.inside_region(np.where(family.absent(self._face), self._problem.u, wanted)):
            if (orbit := self._until_settled(start)) is None:
                continue
            any_ended = True
            if all(np.abs(self._fate(orbit) - basin.fate).max() > _OTHER_FATE for basin in basins):
                basins.append(_Basin(start, self._fate(orbit)))
        if not any_ended and not self.found:
            self.doubts.add(Doubt.TRIALS_FAILED)
        if edges and Doubt.UNSETTLED_ORBITS not in self.doubts:
            for one, other in itertools.islice(itertools.combinations(basins, 2), _MOST_EDGES):
                self._search_edge(one, other)

    def _add_fixed_state(self) -> None:
        """A face on which nothing can move has one cycle, and what counts is who can invade it."""
        x = np.asarray(self._position, float)
        linear = self._problem.linearise(x)
        try:
            self._keep(Node(self._problem, x, np.zeros_like(x), linear, self._problem.view(x, linear)))
        except EvaluationFailure:
            self.doubts.add(Doubt.TRIALS_FAILED)

    def _run(self, start: FaceCoordinates, laps: int) -> Orbit | None:
        orbit = integrate_forced(self._family, self._face, self._position, start, FIRST_PHASE, laps, TRIAL_ACCURACY)
        if orbit is None:
            return None
        end = orbit.u[-1, self._resident]
        return orbit if np.where(self._family.roles.signed[self._resident], np.abs(end), end).max() < _RUNAWAY else None

    def _until_settled(self, start: FaceCoordinates) -> Orbit | None:
        """The last span of a trial, whose laps are refined on the way. None if it runs away or breaks down."""
        steps = 0
        for turn, laps in enumerate(_SPANS):
            if (orbit := self._run(start, laps)) is None:
                return None
            if self._dies_out(orbit) or self._refine_last_laps(orbit, laps):
                return orbit
            start = orbit.u[-1]
            steps += len(orbit.t)
            # Orbits are expected to circle an unstable cycle for ever, if one did or if only the shortest are sought.
            circles = self._solved and (Doubt.UNSETTLED_ORBITS in self.doubts or self._longest == 1)
            if turn + 1 >= _SPANS_AT_ANY_COST and (steps > _MOST_STEPS or circles):
                break
        assert orbit is not None
        if self._keeps_moving(orbit, laps):
            self.doubts.add(Doubt.UNSETTLED_ORBITS)
        return orbit

    def _keeps_moving(self, orbit: Orbit, laps: int) -> bool:
        """Not if a population falls in every period, and so dies out, nor if the orbit spirals in to a known cycle."""
        samples = orbit.at(np.linspace(0, orbit.duration, laps + 1))
        if np.all(np.diff(samples[:, self._family.populations(self._face)], axis=0) < 0, axis=0).any():
            return False
        early, late = (np.ptp(half, axis=0).max() for half in np.array_split(samples[:, self._resident], 2))
        return bool(
            late > _KEPT_SWING * early or not any(np.all(one.solution.resident_growth < 0) for one in self._solved)
        )

    def _dies_out(self, orbit: Orbit) -> bool:
        """A population that is all but absent and still falling is left to the search on the smaller face."""
        populations = self._family.populations(self._face)
        first, last = (orbit.u[half][:, populations].max(axis=0) for half in self._halves(orbit))
        return bool(np.any((last < RAREST_PEAK) & (last < first)))

    def _halves(self, orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
        return orbit.t <= orbit.duration / 2, orbit.t >= orbit.duration / 2

    def _gaps(self, orbit: Orbit, laps: int) -> Iterator[tuple[int, Float[np.ndarray, " lap"]]]:
        """For each multiple, by how much each lap of that many periods fails to close."""
        samples = orbit.at(np.linspace(0, orbit.duration, laps + 1))
        weights = self._family.weights(self._face, samples)
        for multiple in range(1, min(self._longest, laps // 2) + 1):
            moves = (samples[multiple:] - samples[:-multiple])[:, self._resident]
            yield multiple, np.abs(moves * weights[multiple:]).max(axis=1)

    def _refine_last_laps(self, orbit: Orbit, laps: int) -> bool:
        """Whether the trial has settled."""
        single = np.inf
        for multiple, gaps in self._gaps(orbit, laps):
            single = gaps[-1] if multiple == 1 else single
            if gaps[-1] < (_NEARLY_CLOSED if multiple == 1 else min(_BETTER_CLOSED * single, _ALIKE)):
                lap = self._lap(orbit, laps - multiple, multiple)
                reached = self._refine(lap, multiple) and gaps[-1] <= max(gaps[-1 - multiple], _EXACTLY_CLOSED)
                closed = gaps[-1] < _EXACTLY_CLOSED * min(self._lap_time, 1.0)
                if closed and not reached and not self._near(lap, self._solved):
                    self.doubts.add(Doubt.CYCLE_NOT_CONVERGED)
                if reached or closed:
                    for shorter in (one for one in range(1, multiple) if multiple % one == 0):
                        self._refine(self._mean_lap(orbit, laps, shorter, multiple // shorter), shorter)
                    return True
        self._refine(self._mean_lap(orbit, laps, 1, laps // 2), 1)
        return False

    def _lap(self, orbit: Orbit, first: int, multiple: int) -> Orbit:
        return orbit.between(first * self._lap_time, min((first + multiple) * self._lap_time, orbit.duration))

    def _mean_lap(self, orbit: Orbit, laps: int, multiple: int, count: int) -> Orbit:
        """The mean of the last `count` laps of `multiple` periods, at the times of the nodes."""
        times = np.linspace(0, multiple, multiple * SEGMENTS + 1) * self._lap_time
        begins = (laps - multiple * np.arange(1, count + 1)) * self._lap_time
        return Orbit(np.column_stack([times, *(orbit.at(begins[:, None] + times, nu).mean(axis=0) for nu in (0, 1))]))

    def _search_edge(self, one: _Basin, other: _Basin) -> None:
        """Bisect between starts with different fates. The orbit on the edge shadows what divides the basins."""
        # Under fast forcing a fate takes many periods to show.
        laps = min(_SPANS[2] * int(np.ceil(1 / self._lap_time)), _SPANS[-1])
        for _ in range(_BISECTIONS):
            middle = (one.start + other.start) / 2
            if (orbit := self._run(middle, laps)) is None:
                return
            if np.abs(self._fate(orbit) - one.fate).max() < np.abs(self._fate(orbit) - other.fate).max():
                one = one._replace(start=middle)
            else:
                other = other._replace(start=middle)
        assert orbit is not None
        for multiple, gaps in self._gaps(orbit, laps):
            # Beside an unstable cycle the laps nearly close, and then drift apart.
            for first in np.flatnonzero(gaps[:-1] < np.minimum(gaps[1:], _ALIKE))[:1]:
                self._refine(self._lap(orbit, first, multiple), multiple)

    def _fate(self, orbit: Orbit) -> Float[np.ndarray, " 2*resident"]:
        last = np.maximum(orbit.u[self._halves(orbit)[1]][:, self._resident], _DEEPEST_IN_FATE)
        return np.concatenate([last.max(axis=0), last.min(axis=0)])

    def _signature(self, lap: Orbit) -> Signature:
        return signature(self._family, self._face, lap, self._position)

    def _near(self, lap: Orbit, nodes: list[Node[PeriodicOrbit]]) -> bool:
        place = self._signature(lap)
        return any(np.abs(place - node.view.signature).max() < _ALIKE for node in nodes)

    def _refine(self, lap: Orbit, multiple: int) -> bool:
        """Refine one lap, unless a like one was tried. Whether it is, or led to, a cycle that holds its residents."""
        place = self._signature(lap)
        if lap.u.max(axis=0)[self._family.populations(self._face)].min(initial=0.0) < RAREST_PEAK:
            return False
        if self._known(place):
            return True
        if len(self._tried) < _MOST_REFINEMENTS and all(
            np.abs(place - old).max() > _ALREADY_TRIED for old in self._tried
        ):
            self._tried.append(place)
            node = refine(self._problem, lap, self._position, SEGMENTS * multiple)
            if node is not None and node.solution.size > SMALLEST:
                self._keep(node)
        return self._near(lap, [node for node in self._solved if np.all(node.solution.resident_growth < 0)])

    def _keep(self, node: Node[PeriodicOrbit]) -> None:
        if any(np.abs(node.view.signature - other.view.signature).max() < _SAME_CYCLE for other in self._solved):
            return
        self._solved.append(node)
        if node.within_walls and not (node.solution.neutral and any(one.solution.neutral for one in self.found)):
            self.found.append(node)
        elif node.view.walls[Label(Cause.REGION)] < 0:
            self.doubts.add(Doubt.CYCLE_OUTSIDE_REGION)

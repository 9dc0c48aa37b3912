"""Find cycles at one set of parameters, by refining the near-closed laps of trial orbits.

Stable cycles show at the ends of the trials. Unstable ones show where a trial starts close to them: at one of several
radii from a focus, or on the edge between two basins, which bisection finds. Nothing counts as a cycle until the
shooting equations have converged on it.
"""

import dataclasses
import enum
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import Cause, Label, Node, Signature
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit, signature
from stoichjax.bifurcation.cycles.problem import RAREST_PEAK, SEGMENTS, CycleProblem
from stoichjax.bifurcation.cycles.refine import refine
from stoichjax.bifurcation.cycles.trials import ENOUGH_PEAKS, Trials
from stoichjax.bifurcation.equilibria.roots import scattered_starts
from stoichjax.bifurcation.equilibria.stability import NEUTRAL_RATE
from stoichjax.bifurcation.family import Face, FaceCoordinates, LocalAnalysis, ModelFamily
from stoichjax.results.notes import Note

FEWEST_STATES = 2
"""A single state cannot cycle."""

# The limits on effort. Each trades time on a chaotic model, which has endless cycles, against cycles missed.
_MOST_PEAKS_IN_LAP = 8
_MOST_REFINEMENTS = 60
_MOST_EARLY_CYCLES = 6
_MOST_EDGES = 3
# A slow spiral looks like chaos at first, so a trial that is still open goes on for this many more runs, in turn.
_EXTENSIONS = (1, 4, 9, 16)
# Bisection places a start on an edge to 1e-7 of the way between the two, which is the accuracy of a trial.
_BISECTIONS = 24
# It ends sooner if the orbits on both sides come this near to an equilibrium with one unstable direction, which then is
# the edge. An orbit of the bisection has met one of the two fates once its range is within the second value of it.
_AT_SADDLE = 0.003
_SAME_FATE = 0.01
# One group of segments resolves a lap with this many peaks.
_PEAKS_PER_GROUP = 2

# The gap between two peaks is measured against the swing of the lap. Below the first value the lap is worth refining.
# A lap of several peaks must meet the second, since it has more chances to close by accident, and a trial that meets it
# has settled on its cycle. Below the third it has settled, whatever refinement finds.
_NEARLY_CLOSED = 0.3
_CLOSED = 0.03
_EXACTLY_CLOSED = 1e-4
_LEAST_SWING = 1e-12
# An oscillation lasts if its later swings keep this share of the earlier ones, and are no smaller than the second
# value.
_KEPT_SWING = 0.9
_LASTING_SWING = 0.1

# A fate is the range of an orbit after this share of its time, with troughs cut off at the given coordinate.
_TRANSIENT = 0.8
_DEEPEST_IN_FATE = -8.0
# Fates, or a lap and the cycle that it leads to, are alike if their extremes differ by less than this in logarithms.
_ALIKE = 0.3
# A lap within this share of its size of one that was refined would lead to the same end.
_ALREADY_TRIED = 0.1
# Two solved cycles are one if their signatures agree to this, which allows for extremes read off different steps.
_SAME_CYCLE = 2e-4
# A solved orbit that comes this near to its start within its period runs round a shorter cycle.
_RETURNS = 1e-5
# A double real eigenvalue can split into a complex pair by the square root of the error of the Jacobian.
_LEAST_FREQUENCY = 1e-6


class SearchEffort(NamedTuple):
    scattered: int
    """The number of starts that are scattered over the face."""
    radii: Sequence[float]
    """The distances from each focus at which trials start."""


class Doubt(enum.Enum):
    """Why a search may lack a cycle. A name, in lower case, is the code of the note that says so."""

    UNSETTLED_ORBITS = (
        "Some {orbits} had not settled when the search ended, so attractors may be missing. A sweep can tell whether "
        "they are slow or chaotic."
    )
    TRIALS_FAILED = (
        "None of the {orbits} could be followed to its end, so cycles may be missing. They may leave the model's "
        "region, or be too stiff for this search. A simulation shows where they go."
    )
    CYCLE_NOT_CONVERGED = (
        "One of the {orbits} repeats itself, but Newton's method did not converge on its cycle, which is not listed. "
        "A sweep can confirm it."
    )
    CYCLE_OUTSIDE_REGION = (
        "One of the {orbits} led to a cycle that is not listed, because it leaves the model's region or takes a state "
        "below zero. If that state may be negative, declare it with signed=True."
    )

    def note(self, family: ModelFamily, face: Face) -> Note:
        return Note(self.name.lower(), self.value.format(orbits=family.of_community("trial orbits", face)))


class _Basin(NamedTuple):
    start: FaceCoordinates
    fate: Float[np.ndarray, " 2*resident"]


class CycleSearch:
    """The search on one face. `known(signature)` says which cycles need not be refined again."""

    def __init__(
        self, problem: CycleProblem, position: Position, known: Callable[[Signature], bool] = lambda _: False
    ) -> None:
        self.found: list[Node[PeriodicOrbit]] = []
        self.doubts: set[Doubt] = set()
        self.steps = 0
        """Of all trial orbits."""
        self._problem = problem
        self._family = problem.family
        self._face = problem.face
        self._position = position
        self._known = known
        self._trials = Trials(problem.family, problem.face, position)
        self._resident = self._trials.resident
        self._tried: list[Signature] = []
        self._dropped: list[Signature] = []
        """The cycles that were solved for, and are not for this search to list."""

    @property
    def _unsettled(self) -> bool:
        """Whether some trial kept oscillating without closing, as on a chaotic attractor."""
        return Doubt.UNSETTLED_ORBITS in self.doubts

    def search(self, equilibria: Sequence[LocalAnalysis], effort: SearchEffort) -> None:
        family = self._family
        starts = [family.coordinates(family.start), *scattered_starts(family, 1, effort.scattered)]
        unstable = [np.sum(_growth_rates(family, self._face, one).real > -NEUTRAL_RATE) for one in equilibria]
        sinks = [one.u for one, count in zip(equilibria, unstable, strict=True) if count == 0]
        saddles = [one.u for one, count in zip(equilibria, unstable, strict=True) if count == 1]
        self._trials = dataclasses.replace(self._trials, sinks=sinks)
        for equilibrium in equilibria:
            starts += self._trials.starts_around(equilibrium, effort.radii)
        basins: list[_Basin] = []
        any_ended = False
        for start in self._trials.inside_region(np.where(family.absent(self._face), self._problem.u, starts)):
            if (orbit := self._run(start)) is None:
                continue
            ended = self._trials.has_ended(orbit)
            any_ended |= ended
            fate = self._fate(self._until_settled(orbit))
            if ended and all(np.abs(fate - basin.fate).max() > _ALIKE for basin in basins):
                basins.append(_Basin(start, fate))
            if any(node.solution.neutral for node in self.found):
                return  # One member stands for a family of neutral cycles.
        if not any_ended and not self.found:
            self.doubts.add(Doubt.TRIALS_FAILED)
        # Laps of a chaotic attractor differ without being different fates, and have no edge between them.
        if not self._unsettled:
            for one, other in itertools.islice(itertools.combinations(basins, 2), _MOST_EDGES):
                self._search_edge(one, other, saddles)

    def _run(self, start: FaceCoordinates, decided: Callable[[Orbit], bool] = lambda _: False) -> Orbit | None:
        orbit = self._trials.run(start, decided)
        self.steps += len(orbit.t) if orbit else 0
        return orbit

    def _until_settled(self, orbit: Orbit) -> Orbit:
        """Refine the laps of a trial, and extend it for as long as it stays open. Returns its last stretch."""
        if not self._refine_laps(orbit, early=len(self.found) < _MOST_EARLY_CYCLES):
            return orbit
        for runs in () if self._unsettled else _EXTENSIONS:
            for _ in range(runs):
                orbit = self._run(orbit.u[-1]) or orbit
            if not self._refine_laps(orbit, early=False):
                return orbit
        self.doubts.add(Doubt.UNSETTLED_ORBITS)
        return orbit

    def _search_edge(self, one: _Basin, other: _Basin, saddles: Sequence[FaceCoordinates]) -> None:
        """Bisect between starts with different fates. The orbit on the edge shadows what divides the basins."""
        reached: list[Float[np.ndarray, " 2*resident"]] = []

        def decided(latest: Orbit) -> bool:
            u, rate = latest.u[-1, self._resident], latest.rate[-1, self._resident]
            seen = self._range(latest.u[len(latest.t) // 3 :])
            if not np.any((u < _DEEPEST_IN_FATE) & (rate > 0)):
                reached.extend(basin.fate for basin in (one, other) if np.abs(seen - basin.fate).max() < _SAME_FATE)
            return bool(reached)

        ends = [one, other]
        passed_saddle = [False, False]
        for _ in range(_BISECTIONS):
            middle = (ends[0].start + ends[1].start) / 2
            if (orbit := self._run(middle, decided)) is None:
                return
            fate = reached.pop() if reached else self._fate(orbit)
            side = int(np.abs(fate - one.fate).max() >= np.abs(fate - other.fate).max())
            ends[side] = ends[side]._replace(start=middle)
            nearest = (np.abs(orbit.u - saddle)[:, self._resident].max(axis=1).min() for saddle in saddles)
            passed_saddle[side] = min(nearest, default=np.inf) < _AT_SADDLE
            if all(passed_saddle):
                break
        assert orbit is not None
        self._refine_laps(orbit, early=True)

    def _fate(self, orbit: Orbit) -> Float[np.ndarray, " 2*resident"]:
        if self._trials.at_sink(orbit.u[-1]):
            return self._range(orbit.u[-1:])
        return self._range(orbit.u[orbit.t >= _TRANSIENT * orbit.duration])

    def _range(self, steps: Float[np.ndarray, "step state"]) -> Float[np.ndarray, " 2*resident"]:
        u = np.maximum(steps[:, self._resident], _DEEPEST_IN_FATE)
        return np.concatenate([u.max(axis=0), u.min(axis=0)])

    def _refine_laps(self, orbit: Orbit, early: bool) -> bool:
        """Refine a trial's last lap, and with `early` the first that nearly closes. Whether the trial is still open."""
        times = self._trials.peak_times(orbit)
        if len(times) < 3:
            return False
        at_peaks = orbit.at(times)
        weights = self._family.weights(self._face, at_peaks).min(axis=0)
        peaks = at_peaks[:, self._resident]
        between_peaks = np.split(orbit.u[:, self._resident] * weights, np.searchsorted(orbit.t, times))[1:-1]
        swings = np.array([np.ptp(span, axis=0).max() if len(span) else 0.0 for span in between_peaks]) + _LEAST_SWING

        def gaps(count: int) -> Float[np.ndarray, " lap"]:
            """By how much each lap of `count` peaks fails to close."""
            return np.abs((peaks[count:] - peaks[:-count]) * weights).max(axis=1) / swings[count - 1 :]

        if early:
            # Beside an unstable cycle the laps nearly close, and then drift apart.
            single = gaps(1)
            for first in np.flatnonzero(single[:-1] < np.minimum(single[1:], _NEARLY_CLOSED))[:1]:
                self._refine(orbit.between(times[first], times[first + 1]), peaks=1)
        for count in range(1, min(_MOST_PEAKS_IN_LAP, len(times) // 2) + 1):
            gap = gaps(count)[-1]
            if gap < (_NEARLY_CLOSED if count == 1 else _CLOSED):
                lap = orbit.between(times[-1 - count], times[-1])
                attracts = self._refine(lap, count)
                if gap < _EXACTLY_CLOSED and not attracts and self._is_unexplained(lap):
                    self.doubts.add(Doubt.CYCLE_NOT_CONVERGED)
                if (attracts and gap < _CLOSED) or gap < _EXACTLY_CLOSED:
                    return False

        half = len(swings) // 2
        lasting = swings[half:].max() > max(_KEPT_SWING * swings[:half].max(), _LASTING_SWING)
        # An orbit on which a population is half way to absent, in logarithms, is left to the search on the smaller
        # face.
        all_present = self._lowest_peak(at_peaks[half:]) > RAREST_PEAK / 2
        return bool(len(times) > ENOUGH_PEAKS and lasting and all_present)

    def _refine(self, lap: Orbit, peaks: int) -> bool:
        """Refine one lap, unless a like one was tried. Whether it is, or led to, a stable cycle."""
        size = np.ptp(lap.u[:, self._resident], axis=0).max()
        if size < SMALLEST or self._lowest_peak(lap.u) < RAREST_PEAK:
            return False
        place = signature(self._family, self._face, lap, self._position)
        if self._known(place):
            return True
        tried = any(np.abs(place - old).max() < _ALREADY_TRIED * min(size, 1.0) for old in self._tried)
        if not tried and len(self._tried) < _MOST_REFINEMENTS:
            self._tried.append(place)
            groups = -(-peaks // _PEAKS_PER_GROUP)
            node = refine(self._problem, lap, self._position, SEGMENTS * groups)
            if node is not None and node.solution.size > SMALLEST:
                self._keep(node, peaks)
        return any(
            np.all(node.solution.resident_growth < 0) and np.abs(place - node.view.signature).max() < _ALIKE
            for node in self.found
        )

    def _keep(self, node: Node[PeriodicOrbit], peaks: int) -> None:
        if node.within_walls and self._is_new(node, peaks):
            self.found.append(node)
            return
        self._dropped.append(node.view.signature)
        if node.view.walls[Label(Cause.REGION)] < 0:
            self.doubts.add(Doubt.CYCLE_OUTSIDE_REGION)

    def _is_unexplained(self, lap: Orbit) -> bool:
        """Whether a closed lap belongs to this face, and is like no cycle that has been solved for."""
        if np.ptp(lap.u[:, self._resident], axis=0).max() < SMALLEST or self._lowest_peak(lap.u) < RAREST_PEAK / 2:
            return False
        place = signature(self._family, self._face, lap, self._position)
        solved = [*self._dropped, *(node.view.signature for node in self.found)]
        return all(np.abs(place - other).max() > _ALIKE for other in solved)

    def _lowest_peak(self, u: Float[np.ndarray, "time state"]) -> float:
        return u.max(axis=0)[self._family.populations(self._face)].min(initial=0.0)

    def _is_new(self, node: Node[PeriodicOrbit], peaks: int) -> bool:
        """Whether a cycle is neither one that has been found, nor several laps of a shorter one."""
        if any(np.abs(node.view.signature - other.view.signature).max() < _SAME_CYCLE for other in self.found):
            return False
        orbit = node.solution.orbit
        after_one_lap = orbit.at(orbit.duration / np.arange(2, peaks + 2))
        return not np.any(np.abs(after_one_lap - orbit.u[0])[:, self._resident].max(axis=1) < _RETURNS)


def may_cycle(family: ModelFamily, face: Face, equilibria: Sequence[LocalAnalysis]) -> bool:
    """Whether a face is worth searching. Bounded cycles surround one of its `equilibria`.

    Without life, nutrients just relax, but a model may hold an oscillator of its own, such as the seasons.
    """
    if len(family.resident(face)) < FEWEST_STATES or not equilibria:
        return False
    if not family.lifeless(face):
        return True
    growth = np.concatenate([_growth_rates(family, face, one) for one in equilibria])
    return bool(np.any((growth.real > NEUTRAL_RATE) | (np.abs(growth.imag) > _LEAST_FREQUENCY)))


def _growth_rates(family: ModelFamily, face: Face, equilibrium: LocalAnalysis) -> Complex[np.ndarray, " resident"]:
    return np.linalg.eigvals(family.among_residents(face, equilibrium.jacobian))

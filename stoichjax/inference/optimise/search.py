"""The global search: many quick local searches from seeded starts, whose agreement says how sure their best is.

The likelihood of a cycling series has an optimum for every way of getting the phase wrong, and a descent ends in the
nearest. So the search repeats three phases:

1. Choose a start. Most are *fresh*: the model's guess and the guess from the data, and then random points around each.
   Later on, some are *hops* from the good optima found so far, as in basin hopping.
2. Bring a fresh start closer by one of four `Approach`es in turn, because each fails on different data.
3. Descend to a rough optimum.

Only fresh searches are independent, so only they count as *hits* when they end at the best optimum. The search stops
early if there are many hits, and runs longest if there are few or if its best is little better than a constant.
"""

import dataclasses
import enum
import functools
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import numpy as np
import optax

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import require_start
from stoichjax.core.moments import at_time
from stoichjax.inference.likelihood.explained import pattern_left
from stoichjax.inference.likelihood.jar_effects import with_jars_freed
from stoichjax.inference.likelihood.objective import Objective, SearchBounds
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood, SolveOptions
from stoichjax.inference.optimise.curvature import lowest, ranked
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.scoring import Descent, DescentPolicy
from stoichjax.inference.optimise.starts import centres, hop, trial_points
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import SCALE_ROLES, Position, Role
from stoichjax.numerics.control import SolveStatus

# How many searches are made. These counts are empirical: they trade time against the risk of missing an optimum.
_MOST_SEARCHES = 256
# After this many searches, this many hits are enough: three quarters of the fresh ones at first, and at last a few.
_ENOUGH_HITS = {48: 33, 80: 20, 128: 3}
# A filter follows the measurements whatever the phase, which leaves few optima. Its searches are dearer, and fewer.
_MOST_FILTER_SEARCHES = 48
_ENOUGH_FILTER_HITS = {8: 6, 12: 5, 18: 4, 24: 3, 36: 3}
# A given number of searches that leaves the best optimum in doubt is raised until the doubt is gone, by at most this
# factor and to no more than the default's fewest.
_IF_IN_DOUBT = 4
# Hops begin after this many searches, when there are optima worth hopping from, and are then one search in this many.
_FIRST_HOP = 32
_HOP_EVERY = 4
# If this many searches find no point that can be solved, more will not either.
_HOPELESS_SEARCHES = 8
# Searches that end this close in log likelihood count as having found the same optimum. That allows for a rough
# descent stopping short, and is small beside the drop of an interval.
SAME_OPTIMUM = 0.3
# On a ridge a rough descent may stop this far short, which leaves it inside every interval.
_UNFINISHED = 1.9
# The search does not stop early while its best explains less than this share of data that show a pattern.
_EXPLAINED_TO_STOP = 0.5

CONTENDING = 5
"""An optimum within this much of the best log likelihood may bear on an interval, whose drop is 1.92. A descent with
no prospect of getting so close is given up."""

# The search only has to rank optima, so it solves and descends loosely. The best are polished afterwards.
ROUGH_RTOL = 1e-4
_ROUGH = DescentPolicy(steps=50, tolerance=2e-2)
# With latent values integrated out a step costs several solves, but starts near its goal.
_ROUGH_MARGINAL = _ROUGH._replace(steps=30)
# A noise scale without a range stays within e^-5 of its guess. Below that it would near the size of the rough solver's
# errors, and each search would fit those.
_NOISE_FALL = 5
# Every other fresh search shifts the logarithms of its spreads by these, to start with jars nearly alike and segments
# loosely tied. Jars then cannot excuse a wrong centre, and segments need not agree on the phase.
_JAR_SPREAD_SHIFT = -3.0
_DRIFT_SHIFT = 1.0

# The windows hold these shares of the measurements. Each is about 1.6 times the last, so that the fit of one still has
# the phase right over the next.
_WINDOWS = (0.06, 0.1, 0.16, 0.25, 0.4, 0.63)
_IN_WINDOW = DescentPolicy(steps=8, tolerance=0.01)
# A short window leaves much undetermined. A normal pull with this precision, or a standard deviation of about 3 in x,
# keeps that from running off.
_WINDOW_PULL = 0.1

# A nudged run moves these shares of the way to each measurement, one after another. The first forgets an error of phase
# within two samples, and the last remembers it for about a dozen.
_NUDGES = (0.6, 0.25, 0.08)
_WHILE_NUDGED = DescentPolicy(steps=15, tolerance=0.1)

# Each of Adam's steps moves every unknown by about its rate, so these can cross a factor of 40. Its memory of the
# gradient's size is short, because that falls by orders of magnitude on the way.
_ADAM = optax.adam(learning_rate=0.15, b2=0.9)
_ADAM_STEPS = 25
_adam_update = jax.jit(_ADAM.update)


class Approach(enum.Enum):
    """What a fresh search does before it descends."""

    DIRECT = enum.auto()
    """Nothing, which is quickest where the likelihood has one broad optimum."""
    NUDGED = enum.auto()
    """Fit runs that are nudged towards each measurement, ever more gently. They cannot lose a cycle's phase, so the
    optima for wrong phases are gone, as in multiple shooting, and hidden states fall into step by themselves."""
    WINDOWS = enum.auto()
    """Fit ever longer beginnings of the series, so that a cycle's period is found before its phase is lost."""
    MOMENTUM = enum.auto()
    """Take steps of Adam, whose momentum carries it over small dips in which a Newton method would stop."""


# The approaches take turns. The two that succeed most often on cycles have two turns each.
_TURNS = (Approach.DIRECT, Approach.NUDGED, Approach.WINDOWS, Approach.MOMENTUM, Approach.NUDGED, Approach.WINDOWS)
# A filter keeps the phase by itself, so it needs neither nudges nor windows.
_FILTER_TURNS = (Approach.DIRECT,)
# The two guesses take turns too, and each has met each turn after this many searches. From then on, a guess that has
# never led to the best optimum sets out only in one of this many rounds. It may be in the wrong units.
_EVEN_SEARCHES = 2 * len(_TURNS)
_ROUNDS_PER_RETRY = 3


class _FreshEnd(NamedTuple):
    value: float
    centre: int
    """The guess around which its search set out."""


class StepLimits(NamedTuple):
    """Where the solver's step limit got in the way of the search."""

    at_guess: bool
    points: float
    """The share of the trial points that it hid."""
    ends: list[Evaluation]
    """Of the descents that it brought to a halt."""


class Search:
    """The local searches so far. More can follow, once polishing or a profile has shown what they missed."""

    def __init__(
        self, likelihood: Likelihood, rng: np.random.Generator, starts: int | None, tick: Callable[[str], None]
    ) -> None:
        """There are `starts` local searches and a few more if in doubt, or as many as their agreement calls for."""
        study = likelihood.study
        self._objective = Objective(likelihood, SolveOptions(ROUGH_RTOL), own_bounds=_rough_bounds(study))
        self._rng = rng
        self._starts = starts
        self._tick = tick
        self._centres = centres(study)
        self._done = 0
        self._set_out = 0
        self._fresh: list[_FreshEnd] = []
        self._to_match = np.inf
        self._statuses: Counter[SolveStatus] = Counter()
        self._guess_out_of_steps = False
        self._cut_short: list[Evaluation] = []
        self.ends: list[Evaluation] = []
        """Where the local searches ended, best first."""

    @property
    def fresh(self) -> int:
        return len(self._fresh)

    @property
    def hits(self) -> int:
        """The fresh searches that reached the best optimum known, wherever that was found."""
        return len(self._hits())

    @property
    def rarely_reached(self) -> bool:
        """Whether no second search confirms the best optimum. A single search has nothing to be compared with."""
        return self.hits < min(2, self.fresh)

    @property
    def step_limits(self) -> StepLimits:
        share = self._statuses[SolveStatus.STEP_LIMIT] / self._statuses.total()
        return StepLimits(self._guess_out_of_steps, share, self._cut_short)

    @property
    def finished(self) -> bool:
        if not self.ends:
            return self._done >= min(self._starts or _MOST_SEARCHES, _HOPELESS_SEARCHES)
        if self._starts:
            most = max(self._starts, min(_IF_IN_DOUBT * self._starts, min(_ENOUGH_HITS)))
            agreed = self._done >= self._starts and not self.rarely_reached
        elif self._objective.study.process:
            most = _MOST_FILTER_SEARCHES
            agreed = self.hits >= _ENOUGH_FILTER_HITS.get(self._done, np.inf)
        else:
            most = _MOST_SEARCHES
            agreed = self.hits >= _ENOUGH_HITS.get(self._done, np.inf)
        if self._done >= most:
            return True
        if self._objective.study.process:
            return agreed
        # Many searches agree on a line through the middle of a cycle, too.
        return agreed and not pattern_left(self._objective.likelihood, self.ends[0].x, ROUGH_RTOL, _EXPLAINED_TO_STOP)

    def run(self) -> None:
        while not self.finished:
            self._tick(f"search {self._done + 1}")
            self._search_once()
            self._done += 1
        if not self.ends:
            _explain_failure(self._objective.study, self._statuses)

    def measure_against(self, optimum: Evaluation, polished_from: Evaluation | None = None) -> None:
        """Count hits against an accurate `optimum` from now on, and hop from it too.

        The rough end that it was `polished_from` stands for it if polishing only finished that descent: if it gained
        little, or took a noise scale below the floor of the search.
        """
        self._to_match = optimum.value
        if polished_from is not None:
            floors = self._objective.bounds.low
            was_held = ((polished_from.x <= floors) & (optimum.x < floors)).any()
            if was_held or polished_from.value < optimum.value + _UNFINISHED:
                self._to_match = max(polished_from.value, optimum.value)
        if self._to_match < self.ends[0].value - SAME_OPTIMUM:
            self.ends = [optimum, *self.ends]

    def _hits(self) -> list[_FreshEnd]:
        return [end for end in self._fresh if end.value < self._to_match + SAME_OPTIMUM]

    def _search_once(self) -> None:
        if self._done >= _FIRST_HOP and (self._done + 1) % _HOP_EVERY == 0:
            centre = self._centres[self._next_centre()]
            self._descend_from(hop(self._objective.study, centre, self.ends, self._rng))
            return
        number = self._set_out
        guess = self._next_centre()
        self._set_out += 1
        # Only the descent has to end at physical values. Its start, and the way there, need not be.
        anywhere = self._objective.anywhere()
        points = trial_points(anywhere, self._centres[guess], self._rng, from_centre=number < len(self._centres))
        self._statuses.update(point.status for point in points)
        self._guess_out_of_steps |= number == 0 and points[0].out_of_steps
        if (start := lowest(points)).solved:
            turns = _FILTER_TURNS if self._objective.study.process else _TURNS
            x = _approached(anywhere, start.x, turns[number % len(turns)], jars_alike=number // 2 % 2 == 1)
            if (end := self._descend_from(x)).solved:
                self._fresh.append(_FreshEnd(end.value, guess))

    def _next_centre(self) -> int:
        rounds, turn = divmod(self._set_out, len(_TURNS))
        fruitful = {end.centre for end in self._hits()}
        if self._set_out >= _EVEN_SEARCHES and len(fruitful) == 1 and (rounds - 1) % _ROUNDS_PER_RETRY:
            return fruitful.pop()
        return (rounds + turn) % 2

    def _descend_from(self, x: Position) -> Evaluation:
        ceiling = self.ends[0].value + CONTENDING if self.ends else np.inf
        end, _, cut_short = rough_optimum(self._objective, x, ceiling, self._rng)
        if end.solved:
            self.ends = ranked([*self.ends, end])
            self._to_match = min(self._to_match, end.value)
        if cut_short:
            self._cut_short.append(end)
        return end


def rough_optimum(objective: Objective, x: Position, ceiling: float, rng: np.random.Generator) -> Descent:
    """The end of a short descent. Latent values are then integrated out, while that may get it below `ceiling`."""
    # A spread would collapse onto latent values that are not integrated out, so at first it is held.
    end = descend(objective, x, _ROUGH, fixed=objective.study.spreads)
    if not (objective.study.has_latent and end.point.solved):
        return end
    objective = objective.marginalised().with_ceiling(ceiling)
    end = descend(objective, end.point.x, _ROUGH_MARGINAL)
    if end.point.value < ceiling and (freed := with_jars_freed(objective, end.point.x, rng)) is not None:
        return min(end, descend(objective, freed, _ROUGH_MARGINAL), key=lambda one: one.point.value)
    return end


def _rough_bounds(study: CompiledStudy) -> SearchBounds:
    coordinates = study.coordinates
    open_noise = study.with_role(Role.NOISE) & [not unknown.ranged for unknown in study.unknowns]
    floors = np.maximum(coordinates.low, coordinates.guess - _NOISE_FALL)
    return SearchBounds(np.where(open_noise, floors, coordinates.low), coordinates.high)


def _approached(objective: Objective, x: Position, approach: Approach, *, jars_alike: bool) -> Position:
    study = objective.study
    if jars_alike:
        shifts = np.array([_DRIFT_SHIFT if one.group == "drift" else _JAR_SPREAD_SHIFT for one in study.unknowns])
        x = objective.bounds.clip(x + np.where(study.spreads, shifts, 0.0))
    match approach:
        case Approach.DIRECT:
            return x
        case Approach.NUDGED:
            return _while_nudged(objective, x)
        case Approach.WINDOWS:
            return _through_windows(objective, x)
        case Approach.MOMENTUM:
            return _with_momentum(objective, x)


def _while_nudged(objective: Objective, x: Position) -> Position:
    for nudge in _NUDGES:
        nudged = objective.with_options(objective.options._replace(nudge=nudge))
        x = descend(nudged, x, _WHILE_NUDGED, fixed=objective.study.spreads).point.x
    return x


def _through_windows(objective: Objective, x: Position) -> Position:
    # A few measurements can be fitted exactly, so the scales are held: they would fall to zero.
    scales = objective.study.with_role(*SCALE_ROLES)
    for until in np.unique(np.quantile(objective.likelihood.times, _WINDOWS)):
        window = dataclasses.replace(
            objective, options=objective.options._replace(until=until), penalty=functools.partial(_pull, x)
        )
        x = descend(window, x, _IN_WINDOW, fixed=scales).point.x
    return x


def _pull(anchor: Position, x: Position) -> Evaluation:
    distance = x - anchor
    value = _WINDOW_PULL / 2 * float(np.sum(distance**2))
    return Evaluation(x, value, _WINDOW_PULL * distance, _WINDOW_PULL * np.eye(len(x)))


def _with_momentum(objective: Objective, x: Position) -> Position:
    """The best point on Adam's way, with the spreads held."""
    state = _ADAM.init(x)
    best = point = objective(x)
    for _ in range(_ADAM_STEPS):
        update, state = _adam_update(point.gradient * ~objective.study.spreads, state)
        point = objective(objective.bounds.clip(point.x + np.asarray(update)))
        if not point.solved:
            break
        best = lowest([best, point])
    return best.x


def _explain_failure(study: CompiledStudy, statuses: Counter[SolveStatus]) -> NoReturn:
    """A start outside the model's domain has an error of its own, which names the cause."""
    for series, timeline in zip(study.data.series_names, study.timelines, strict=True):
        model, start = study.at(study.coordinates.values(study.coordinates.guess), series=series)
        require_start(at_time(model, timeline.begins[0]), start)
    if study.options.physical and statuses[SolveStatus.OK]:
        raise StoichjaxError(
            "No search ended at values whose runs are physical. Check with `simulate` that the known parameters and "
            "starts allow such a run, and free more of them or widen the ranges."
        )
    opening = f"{study.model.name} could not be solved from any start of the search."
    if out_of_steps := statuses[SolveStatus.STEP_LIMIT]:
        raise StoichjaxError(
            f"{opening} The solver ran out of steps at {out_of_steps} of {statuses.total()} points. If `simulate` "
            f"shows that the model runs, {study.solver_remedy}."
        )
    raise StoichjaxError(
        f"{opening} Its runs blew up or left its domain, or gave a measurement no likelihood. Check with `simulate` "
        "that it runs, and set values or ranges nearer the truth."
    )

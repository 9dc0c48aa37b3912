"""The global search: many quick local searches from seeded starts, whose agreement says how sure their best is.

The likelihood of a cycling series has an optimum for every way of getting the phase wrong, and a descent ends in the
nearest. So the search repeats three phases:

1. Choose a start. Most are *fresh*: the first guess, and then random points. Later on, some are *hops* from the good
   optima found so far, as in basin hopping.
2. Bring a fresh start closer by one of three `Approach`es in turn, because each fails on different data.
3. Descend to a rough optimum.

Only fresh searches are independent, so only they count as *hits* when they end at the best optimum. The search stops
early if there are many hits, and runs longest if there are few.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import numpy as np
import optax

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import require_start
from stoichjax.inference.likelihood.jar_effects import with_jars_freed
from stoichjax.inference.likelihood.objective import Objective, SearchBounds
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood, SolveOptions
from stoichjax.inference.optimise.curvature import lowest, ranked
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.scoring import DescentPolicy
from stoichjax.inference.optimise.starts import fresh_start, hop
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position, Role

# How many searches are made. These counts are empirical: they trade time against the risk of missing an optimum.
_MOST_SEARCHES = 256
# After this many searches, this many hits are enough: three quarters of the fresh ones at first, and later a few.
_ENOUGH_HITS = {48: 33, 128: 3}
# Hops begin after this many searches, when there are optima worth hopping from, and are then one search in this many.
_FIRST_HOP = 32
_HOP_EVERY = 4
# If this many searches find no point that can be solved, more will not either.
_HOPELESS_SEARCHES = 8
# Searches that end this close in log likelihood count as having found the same optimum. That allows for a rough
# descent stopping short, and is small beside the drop of an interval.
_SAME_OPTIMUM = 0.3

CONTENDING = 5
"""An optimum within this much of the best log likelihood may bear on an interval, whose drop is 1.92. A descent with
no prospect of getting so close is given up."""

# The search only has to rank optima, so it solves and descends loosely. The best are polished afterwards.
_ROUGH_RTOL = 1e-4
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

# Each of Adam's steps moves every unknown by about its rate, so these can cross a factor of 40. Its memory of the
# gradient's size is short, because that falls by orders of magnitude on the way.
_ADAM = optax.adam(learning_rate=0.15, b2=0.9)
_ADAM_STEPS = 25
_adam_update = jax.jit(_ADAM.update)


class Approach(enum.Enum):
    """What a fresh search does before it descends."""

    DIRECT = enum.auto()
    """Nothing, which is quickest where the likelihood has one broad optimum."""
    WINDOWS = enum.auto()
    """Fit ever longer beginnings of the series, so that a cycle's period is found before its phase is lost."""
    MOMENTUM = enum.auto()
    """Take steps of Adam, whose momentum carries it over small dips in which a Newton method would stop."""


class SearchOutcome(NamedTuple):
    ends: list[Evaluation]
    """Where the local searches ended, best first."""
    fresh_values: list[float]
    """The values at the ends of the fresh ones."""

    @property
    def fresh(self) -> int:
        return len(self.fresh_values)

    @property
    def hits(self) -> int:
        return sum(value < self.ends[0].value + _SAME_OPTIMUM for value in self.fresh_values)

    @property
    def ceiling(self) -> float:
        return self.ends[0].value + CONTENDING if self.ends else np.inf

    def including(self, end: Evaluation, *, fresh: bool) -> "SearchOutcome":
        if not end.solved:
            return self
        return SearchOutcome(ranked([*self.ends, end]), [*self.fresh_values, end.value] if fresh else self.fresh_values)


def search(
    likelihood: Likelihood, rng: np.random.Generator, starts: int | None, tick: Callable[[str], None]
) -> SearchOutcome:
    """Make `starts` local searches, or by default as many as their agreement calls for."""
    study = likelihood.study
    objective = Objective(likelihood, SolveOptions(_ROUGH_RTOL), own_bounds=_rough_bounds(study))
    found = SearchOutcome(ends=[], fresh_values=[])
    for done in range(starts or _MOST_SEARCHES):
        if starts is None and done in _ENOUGH_HITS and found.hits >= _ENOUGH_HITS[done]:
            break
        tick(f"search {done + 1}")
        hops = done >= _FIRST_HOP and (done + 1) % _HOP_EVERY == 0 and bool(found.ends)
        if hops:
            x = hop(study, found.ends, rng)
        elif (start := fresh_start(objective, rng, from_guess=done == 0)) is not None:
            x = _approached(objective, start, done)
        elif found.ends or done + 1 < _HOPELESS_SEARCHES:
            continue
        else:
            break
        found = found.including(rough_optimum(objective, x, found.ceiling, rng), fresh=not hops)
    if not found.ends:
        _explain_failure(study)
    return found


def rough_optimum(objective: Objective, x: Position, ceiling: float, rng: np.random.Generator) -> Evaluation:
    """The end of a short descent. Latent values are then integrated out, while that may get it below `ceiling`."""
    # A spread would collapse onto latent values that are not integrated out, so at first it is held.
    point = descend(objective, x, _ROUGH, fixed=objective.study.spreads).point
    if not (objective.study.has_latent and point.solved):
        return point
    objective = objective.marginalised().with_ceiling(ceiling)
    point = descend(objective, point.x, _ROUGH_MARGINAL).point
    if point.value < ceiling and (freed := with_jars_freed(objective, point.x, rng)) is not None:
        return lowest([point, descend(objective, freed, _ROUGH_MARGINAL).point])
    return point


def _rough_bounds(study: CompiledStudy) -> SearchBounds:
    coordinates = study.coordinates
    open_noise = study.with_role(Role.NOISE) & [not unknown.ranged for unknown in study.unknowns]
    floors = np.maximum(coordinates.low, coordinates.guess - _NOISE_FALL)
    return SearchBounds(np.where(open_noise, floors, coordinates.low), coordinates.high)


def _approached(objective: Objective, x: Position, number: int) -> Position:
    """The start of the fresh search with this `number`, after its approach. Six in a row try every combination."""
    study = objective.study
    if number % 2:
        shifts = np.array([_DRIFT_SHIFT if one.group == "drift" else _JAR_SPREAD_SHIFT for one in study.unknowns])
        x = objective.bounds.clip(x + np.where(study.spreads, shifts, 0.0))
    match list(Approach)[number % len(Approach)]:
        case Approach.DIRECT:
            return x
        case Approach.WINDOWS:
            return _through_windows(objective, x)
        case Approach.MOMENTUM:
            return _with_momentum(objective, x)


def _through_windows(objective: Objective, x: Position) -> Position:
    # A few measurements can be fitted exactly, so the scales are held: they would fall to zero.
    scales = objective.study.with_role(Role.NOISE, Role.SPREAD)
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


def _explain_failure(study: CompiledStudy) -> NoReturn:
    """A start outside the model's domain has an error of its own, which names the cause."""
    for series in study.data.series_names:
        require_start(*study.at(study.coordinates.values(study.coordinates.guess), series=series))
    raise StoichjaxError(
        f"{study.model.name} could not be solved from any start of the search. Check with `simulate` that it runs, "
        f"set values or ranges nearer the truth, or, if the series are long, {study.solver_remedy}."
    )

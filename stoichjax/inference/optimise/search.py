"""The global search: many seeded local searches, of three kinds because each fails on different data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import require_start
from stoichjax.inference.likelihood.jar_effects import reseated
from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.study.study import Study

# Searches that end this close in log likelihood count as having found the same optimum.
SAME = 0.3
_ROUGH_RTOL = 1e-4
_ADAM = optax.adam(0.15, b2=0.9)
_adam_update = jax.jit(_ADAM.update)
_WINDOWS = (0.06, 0.1, 0.16, 0.25, 0.4, 0.63)
_SOUGHT = ("parameter", "start", "factor")


class Search(NamedTuple):
    """The ends of all local searches, best first, and how many of the `fresh` ones reached the best."""

    ends: list[Point]
    hits: int
    fresh: int


def search(study: Study, rng: np.random.Generator, starts: int | None, tick: Callable[[str], None]) -> Search:
    """The first search starts from the model's own values, and a quarter of the later ones from a good optimum.

    By default there are 128: only 48 if nearly all agree, and 256 if the best was reached less than three times.
    """
    # Noise may not fall to the size of the rough solver's errors, or each search would fit those.
    noise = np.array([unknown.role == "noise" and not unknown.ranged for unknown in study.unknowns])
    *_, low, high, guess = study._coordinates
    objective = Objective(study, _ROUGH_RTOL, box=(np.where(noise, np.maximum(low, guess - 5), low), high))
    # Every other search starts with jars nearly alike and segments loosely tied.
    spreads = study._spreads
    other = spreads * np.array([1.0 if unknown.group == "drift" else -3.0 for unknown in study.unknowns])
    scales = spreads | np.array([unknown.role == "noise" for unknown in study.unknowns])
    found: list[Point] = []
    fresh: list[float] = []
    hits = 0
    for count in range(starts or 256):
        if starts is None and ((count == 48 and hits >= 33) or (count == 128 and hits >= 3)):
            break
        tick(f"search {count + 1}")
        hop = count >= 32 and count % 4 == 3 and bool(found)
        x = np.where(spreads, found[0].x, _hop(study, rng, found)) if hop else _start(objective, rng, first=count == 0)
        if x is None and not found and count >= 7:
            break
        if x is None:
            continue
        if count % 2 and not hop:
            x = np.clip(x + other, *objective.bounds)
        if count % 3 == 1 and not hop:
            x = _through_windows(objective, x, scales)
        elif count % 3 == 2 and not hop:
            x = _by_adam(objective, x, spreads)
        point = rough_optimum(objective, x, found[0].value + 5 if found else np.inf, rng)
        if np.isfinite(point.value):
            found = sorted([*found, point], key=lambda point: point.value)
            fresh += [] if hop else [point.value]
            hits = sum(value < found[0].value + SAME for value in fresh)
    if not found:
        for series in study.data.series_names:
            require_start(*study.at(study._coordinates.values(study._coordinates.guess), series=series))
        raise StoichjaxError(
            f"{study.model.name} could not be solved from any start of the search. Check with `simulate` that it runs, "
            "set values or ranges nearer the truth, or, if it is stiff or the series are long, raise max_steps."
        )
    return Search(found, hits, len(fresh))


def _draw(study: Study, rng: np.random.Generator) -> np.ndarray:
    """A random point: anywhere in a range that the user gave, and otherwise around the model's own value."""
    coordinates, width = study._coordinates, rng.choice([0.5, 1.0, 2.0])
    x = coordinates.guess.copy()
    shared: dict[str, tuple[float, float]] = {}
    for i, unknown in enumerate(study.unknowns):
        low, high = coordinates.low[i], coordinates.high[i]
        # The levels of one parameter are likely to be alike.
        normal, uniform = shared.setdefault(unknown.group, (rng.normal(), rng.uniform()))
        if unknown.role in _SOUGHT and unknown.ranged and np.isfinite(unknown.high - unknown.low) and width > 0.5:
            low = high - np.log(1e3) if unknown.low == 0 else low
            x[i] = low + uniform * (high - low)
        elif unknown.role in _SOUGHT:
            x[i] += width * normal
        x[i] += 0.2 * rng.normal() * (unknown.role in (*_SOUGHT, "own_start") and unknown.level is not None)
    # Reflection keeps starts off the bounds.
    x = np.where(x > coordinates.high, 2 * coordinates.high - x, np.maximum(x, 2 * coordinates.low - x))
    return centred(study, x)


def centred(study: Study, x: np.ndarray) -> np.ndarray:
    """x within its bounds, and with every jar at the value around which it varies."""
    for effect in study._ledger.effects:
        if effect.centre >= 0:
            values = study._coordinates.values(np.clip(x, study._coordinates.low, study._coordinates.high))
            values[effect.value] = values[effect.centre]
            x[effect.value] = study._coordinates.of(values)[effect.value]
    return np.clip(x, study._coordinates.low, study._coordinates.high)


def _start(objective: Objective, rng: np.random.Generator, first: bool) -> np.ndarray | None:
    """The best of a few random points at which the model can be solved."""
    if first and np.isfinite(
        objective(guess := centred(objective.study, objective.study._coordinates.guess.copy())).value
    ):
        return guess
    solved = []
    for _ in range(40):
        if np.isfinite((point := objective(_draw(objective.study, rng))).value):
            solved.append(point)
        if len(solved) == 3:
            break
    return min(solved, key=lambda point: point.value).x if solved else None


def _hop(study: Study, rng: np.random.Generator, found: list[Point]) -> np.ndarray:
    """A good optimum with some unknowns drawn anew or taken from another: one jar can be trapped on its own."""
    base, other = (found[min(rng.geometric(p) - 1, len(found) - 1)] for p in (0.5, 0.1))
    donor = _draw(study, rng) if rng.uniform() < 0.7 else other.x
    idle = np.diag(base.curvature) < 1e-3
    return np.where((rng.uniform(size=len(donor)) < 0.25) | idle, donor, base.x + 0.1 * rng.normal(size=len(donor)))


def rough_optimum(objective: Objective, x: np.ndarray, ceiling: float, rng: np.random.Generator) -> Point:
    """The end of a short descent. Latent values are then integrated out, while that may get it below `ceiling`."""
    # A spread would collapse onto latent values that are not integrated out, so at first it is held.
    point, _ = descend(objective, x, fixed=objective.study._spreads, steps=50, tolerance=2e-2)
    if not objective.study._latent.any() or not np.isfinite(point.value):
        return point
    objective = objective.but(marginal=True, ceiling=ceiling)
    point, _ = descend(objective, point.x, steps=30, tolerance=2e-2)
    if point.value < objective.ceiling and (moved := reseated(objective, point.x, rng)) is not None:
        return min(point, descend(objective, moved, steps=30, tolerance=2e-2)[0], key=lambda point: point.value)
    return point


def _through_windows(objective: Objective, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Fit ever longer beginnings of the series, so that a cycle's period is found before its phase is lost."""
    times = objective.study._likelihood.times
    for until in np.unique(np.quantile(times, _WINDOWS)):
        # A short window leaves much undetermined, and a weak pull keeps that from running off.
        def pull(moved: np.ndarray, anchor: np.ndarray = x) -> tuple[float, np.ndarray, np.ndarray]:
            return 0.05 * float(np.sum((moved - anchor) ** 2)), 0.1 * (moved - anchor), 0.1 * np.eye(len(moved))

        x = descend(objective.but(until=until, prior=pull), x, fixed=fixed, steps=8, tolerance=0.01)[0].x
    return x


def _by_adam(objective: Objective, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Momentum carries the search over small dips in which a Newton method would stop."""
    state, best = _ADAM.init(x), objective(x)
    point = best
    for _ in range(25):
        update, state = _adam_update(point.gradient * ~fixed, state)
        point = objective(np.clip(point.x + np.asarray(update), *objective.bounds))
        if not np.isfinite(point.value):
            break
        best = min(best, point, key=lambda point: point.value)
    return best.x

"""Maximum likelihood: search globally, polish, profile, and say what the data cannot tell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.core.setup import one_blas_thread
from stoichjax.inference.diagnostics.identifiability import (
    Estimate,
    combinations,
    estimates,
    hidden_by_switches,
    snap_to_bounds,
)
from stoichjax.inference.diagnostics.optimum import approximation, doubts, few_jars
from stoichjax.inference.diagnostics.residuals import misfits, negatives
from stoichjax.inference.fit_result import Fit, Profile
from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.descent import polish
from stoichjax.inference.optimise.profiles import Branch, Improved, profile_all
from stoichjax.inference.optimise.search import search
from stoichjax.inference.study.study import Study, as_study
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.results.progress import ticker
from stoichjax.tables.observations import Observations

RTOL = 1e-8
# Laplace's method errs by far more than the solver does at this tolerance.
_LATENT_RTOL = 1e-6
# A point of a profile must beat the optimum by this much to replace it.
_BETTER = 0.02
_METHODS = ("profile", "curvature")
# With more series than this, their own starts get intervals from curvature.
_MOST_PROFILED_STARTS = 8


class Optimum(NamedTuple):
    objective: Objective
    point: Point
    converged: bool


def fit(
    model: Model | Study,
    data: Observations | None = None,
    *,
    seed: int = 0,
    starts: int | None = None,
    intervals: str = "profile",
    solver: SolverChoice = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate the unknowns of a `Study`, or of the one that `model`, `data` and `options` make.

    `starts` fixes the number of local searches. `intervals` is "profile" (likelihood) or the quicker "curvature".
    `solver` is a diffrax solver or its name, in the place of the study's own.
    """
    with ticker(progress) as tick:
        result, *_ = fit_study(as_study(model, data, solver, options), seed, starts, intervals, tick)
    for message in result.warnings:
        warn(message)
    return result


@one_blas_thread
def fit_study(
    study: Study, seed: int, starts: int | None, intervals: str, tick: Callable[[str], None]
) -> tuple[Fit, list[Point], list[str]]:
    """The fit, the distinct optima that the search found, and those warnings that hold for a posterior too."""
    if intervals not in _METHODS:
        raise unknown_name("kind of interval", intervals, _METHODS)
    settings = {"seed": require_count("seed", seed, 0), "intervals": intervals}
    settings["starts"] = starts if starts is None else require_count("starts", starts, 1)
    tick("compiling")
    ends, hits, fresh = search(study, np.random.default_rng(seed), starts, tick)
    tick("polishing")
    optima: list[Optimum] = []
    for end in distinct(ends, 4 if study._latent.any() else 8):
        optima.append(_polished(study, end.x, optima[0].point.value + 5 if optima else np.inf))
        optima.sort(key=lambda optimum: optimum.point.value)
    if not np.isfinite(optima[0].point.value):
        raise StoichjaxError("The best point of the search cannot be solved accurately. Raise max_steps.")
    best, branches = _profiled(study, optima, _chosen(study, intervals), tick)
    objective, point = best.objective, best.point
    others = [optimum.point for optimum in optima]
    hidden, slight = hidden_by_switches(objective, point, others)
    found = estimates(objective, point, branches, hidden)
    only, correlated = combinations(objective, point, found)
    shared = (
        [channel.note for channel in study.channels if channel.note]
        + misfits(study, point.x)
        + negatives(study, point.x)
        + slight
    )
    if hits <= 1 < fresh:
        shared.append(
            f"Only {hits} of {fresh} independent searches reached the best optimum, so a better one may exist. "
            "Try more --starts, narrower ranges or, for long cycling series, --segment."
        )
    rough, checked = approximation(objective, point, np.random.default_rng([seed, 3]))
    messages = (
        doubts(objective, point, best.converged, others)
        + rough
        + few_jars(study)
        + undetermined(study, found)
        + only
        + shared
    )
    coordinates = study._coordinates
    profiles = {}
    for i in dict.fromkeys(i for i, _ in branches):
        points = sorted([point, *branches[i, -1].points, *branches[i, 1].points], key=lambda point: point.x[i])
        values = [float(coordinates.values(one.x)[i]) for one in points]
        profiles[study.names[i]] = Profile(values, [-one.value for one in points])
    result = Fit(
        study=study,
        parameters={name: found[name] for name, latent in zip(study.names, study._latent, strict=True) if not latent},
        effects={name: found[name] for name, latent in zip(study.names, study._latent, strict=True) if latent},
        log_likelihood=-point.value,
        converged=best.converged,
        warnings=tuple(messages),
        notes=(f"{hits} of {fresh} independent searches reached the best optimum.", *checked, *correlated),
        profiles=profiles,
        _point=point,
        _settings=settings,
    )
    return result, [point, *others], shared


def distinct(points: list[Point], most: int = 8) -> list[Point]:
    """The best few points that are neither far worse than the first nor within one deviation of a better one."""
    kept: list[Point] = []
    for point in points:
        if len(kept) < most and point.value < points[0].value + 25 and all(apart(one, point) > 1 for one in kept):
            kept.append(point)
    return kept


def apart(point: Point, other: Point) -> float:
    """How many standard deviations lie between two points, by the curvature at the first."""
    move = other.x - point.x
    return float(np.sqrt(abs(move @ point.curvature @ move)))


def _polished(study: Study, x: np.ndarray, ceiling: float = np.inf) -> Optimum:
    objective = Objective(study, _LATENT_RTOL if study._latent.any() else RTOL, marginal=True)
    point, converged = polish(objective.but(ceiling=ceiling), x)
    return Optimum(objective, snap_to_bounds(objective, point), converged)


def _chosen(study: Study, intervals: str) -> list[int]:
    """The unknowns to profile. A spread always is, since curvature on a log scale can never admit that it is zero."""
    if intervals != "profile":
        return np.flatnonzero(study._spreads).tolist()
    own = np.array([unknown.role == "own_start" for unknown in study.unknowns])
    return np.flatnonzero(~study._latent & ~(own & (own.sum() > _MOST_PROFILED_STARTS))).tolist()


def _profiled(
    study: Study, optima: list[Optimum], chosen: list[int], tick: Callable[[str], None]
) -> tuple[Optimum, dict[tuple[int, int], Branch]]:
    best, patient = optima[0], False
    for _ in range(12):
        rivals = [optimum.point for optimum in optima]
        try:
            return best, profile_all(best.objective, best.point, rivals, chosen, tick, np.inf if patient else _BETTER)
        except Improved as better:
            optima = [*optima, found := _polished(study, better.point.x)]
            patient = found.point.value > best.point.value - _BETTER / 2
            best = best if patient else found
    return best._replace(converged=False), {}


def undetermined(study: Study, found: dict[str, Estimate], *, bounds: bool = True) -> list[str]:
    """One message for each reason, naming the unknowns that it applies to."""
    by_reason: dict[str, list[str]] = {}
    shown = [name for name, latent in zip(study.names, study._latent, strict=True) if not latent]
    for name in shown:
        if not found[name].identified:
            by_reason.setdefault(found[name].reason, []).append(name)
    messages = [
        f"Not determined: {_listed(names)}. {'For each, ' + reason if names[1:] else reason[0].upper() + reason[1:]}."
        for reason, names in by_reason.items()
    ]
    if bounds and (ended := [f"{name} = {found[name].estimate:.3g}" for name in shown if found[name].at_bound]):
        messages.append(f"On a bound: {_listed(ended)}. The range set this, not the data.")
    return messages


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

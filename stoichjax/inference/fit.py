"""Maximum likelihood: search globally, polish, profile, and say what the data cannot tell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.inference.descent import polish
from stoichjax.inference.diagnosis import Estimate, combinations, estimates, hidden_by_switches, snap_to_bounds
from stoichjax.inference.fit_result import Fit, Profile
from stoichjax.inference.objective import Objective, Point
from stoichjax.inference.profiles import DROP, Branch, Improved, profile_all
from stoichjax.inference.progress import ticker
from stoichjax.inference.residuals import misfits, negatives
from stoichjax.inference.search import search
from stoichjax.inference.study import Study, as_study
from stoichjax.tables.observations import Observations

RTOL = 1e-8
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
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate the unknowns of a `Study`, or of the one that `model`, `data` and `options` make.

    `starts` fixes the number of local searches. `intervals` is "profile" (likelihood) or the quicker "curvature".
    """
    with ticker(progress) as tick:
        result, *_ = fit_study(as_study(model, data, options), seed, starts, intervals, tick)
    for message in result.warnings:
        warn(message)
    return result


def whole_number(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise StoichjaxError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def fit_study(
    study: Study, seed: int, starts: int | None, intervals: str, tick: Callable[[str], None]
) -> tuple[Fit, list[Point], list[str]]:
    """The fit, the distinct optima that the search found, and those warnings that hold for a posterior too."""
    if intervals not in _METHODS:
        raise unknown_name("kind of interval", intervals, _METHODS)
    settings = {"seed": whole_number("seed", seed, 0), "intervals": intervals}
    settings["starts"] = starts if starts is None else whole_number("starts", starts, 1)
    tick("compiling")
    ends, hits, fresh = search(study, np.random.default_rng(seed), starts, tick)
    tick("polishing")
    optima: list[Optimum] = []
    for end in distinct(ends, 4 if study._latent.any() else 8):
        optima.append(_polished(study, end.x, optima[0].point.value + 5 if optima else np.inf))
        optima.sort(key=lambda optimum: optimum.point.value)
    if not np.isfinite(optima[0].point.value):
        raise StoichjaxError("The best point of the search cannot be solved accurately. Raise max_steps.")
    best, branches = _profiled(study, optima, _chosen(study) if intervals == "profile" else [], tick)
    objective, point = best.objective, best.point
    others = [optimum.point for optimum in optima]
    found = estimates(objective, point, branches, hidden_by_switches(objective, point, others))
    only, correlated = combinations(objective, point, found)
    shared = (
        [channel.note for channel in study.channels if channel.note]
        + misfits(study, point.x)
        + negatives(study, point.x)
    )
    if hits <= 1 < fresh:
        shared.append(
            f"Only {hits} of {fresh} independent searches reached the best optimum, so a better one may exist. "
            "Try more --starts, narrower ranges or, for long cycling series, --segment."
        )
    messages = _doubts(best, others) + undetermined(study, found) + only + shared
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
        notes=(f"{hits} of {fresh} independent searches reached the best optimum.", *correlated),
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
    objective, point, converged = polish(Objective(study, RTOL, ceiling=ceiling), x)
    return Optimum(objective.but(ceiling=np.inf), snap_to_bounds(objective, point), converged)


def _chosen(study: Study) -> list[int]:
    own = np.array([unknown.role == "own_start" for unknown in study.unknowns])
    return np.flatnonzero(~study._latent & ~(own & (own.sum() > _MOST_PROFILED_STARTS))).tolist()


def _profiled(
    study: Study, optima: list[Optimum], chosen: list[int], tick: Callable[[str], None]
) -> tuple[Optimum, dict[tuple[int, int], Branch]]:
    # With latent values the optimum is that of a linearised model, which a profile can always beat by a little.
    best, patient, gain = optima[0], False, 0.5 if study._latent.any() else _BETTER
    for _ in range(12):
        if study._latent.any() and not best.converged:
            break
        rivals = [optimum.point for optimum in optima]
        try:
            return best, profile_all(best.objective, best.point, rivals, chosen, tick, np.inf if patient else gain)
        except Improved as better:
            optima = [*optima, found := _polished(study, better.point.x)]
            patient = found.point.value > best.point.value - _BETTER / 2
            best = best if patient else found
    return best._replace(converged=False), {}


def _doubts(best: Optimum, others: list[Point]) -> list[str]:
    """Reasons not to trust the optimum itself."""
    study, point, messages = best.objective.study, best.point, []
    if not best.converged and study._latent.any():
        messages.append(
            "The fit did not converge: the model is too far from linear in its jar effects or segment starts for the "
            "approximation that `fit` makes. Do not rely on its intervals or its AIC. `sample` needs no approximation."
        )
    elif not best.converged:
        messages.append("The optimiser did not converge, so the estimates and intervals may be off. Fix some unknowns.")
    for rival in others:
        if rival.value < point.value + DROP and _separated(best.objective, point, rival):
            i = int(np.argmax(np.abs(rival.x - point.x) * np.sqrt(np.abs(np.diag(point.curvature))) * ~study._latent))
            messages.append(
                f"A separate optimum fits almost as well (log likelihood {-rival.value:.2f}), with "
                f"{study.names[i]} = {study._coordinates.values(rival.x)[i]:.3g}. Profile intervals span both."
            )
            break
    if (error := abs(best.objective.but(rtol=RTOL / 100)(point.x).value - point.value)) > 0.05:
        messages.append(
            f"The log likelihood moves by {error:.2g} with the solver's tolerance, as it does for chaotic runs and for "
            "data without noise. Do not rely on the intervals."
        )
    if (count := int((~study._latent).sum())) > study.observations / 5:
        messages.append(
            f"With {count} unknowns for {study.observations} measurements the intervals are too narrow, and the noise "
            "is underestimated. Fix or share some unknowns, or use `sample`."
        )
    return messages


def _separated(objective: Objective, point: Point, other: Point) -> bool:
    """Whether two optima differ in what they predict, and so are not two places on one curved ridge."""
    first, second = (objective.study._likelihood(one.x, objective.rtol)[0] for one in (point, other))
    return float(np.sum((first.log_density - second.log_density) ** 2)) > 4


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

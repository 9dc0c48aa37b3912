"""Maximum likelihood: find the maximum, give intervals, and say what the data cannot tell."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.declarations import require_count
from stoichjax.core.errors import unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.core.placement import Threads, on_host
from stoichjax.inference.diagnostics.baselines import in_sample
from stoichjax.inference.diagnostics.identifiability import on_bounds, pairs, undetermined, unresolved
from stoichjax.inference.diagnostics.intervals import estimates, open_by_curvature
from stoichjax.inference.diagnostics.optimum import agreement, doubts, search_doubts
from stoichjax.inference.diagnostics.physical import best_physical, on_physical_boundary
from stoichjax.inference.diagnostics.process import inflated_likelihood, unseparated_noise, vanishing_noises
from stoichjax.inference.diagnostics.residuals import misfits, negative_amounts
from stoichjax.inference.diagnostics.switches import Hidden, hidden_unknowns
from stoichjax.inference.fit_result import Fit, Profile, parameters_and_effects
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood
from stoichjax.inference.optimise.maximum import Maximum, find_maximum
from stoichjax.inference.smoothed import Smoothed
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.study import Study, as_study, likelihood_of
from stoichjax.inference.study.unknowns import Role
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.results.notes import Note, Severity
from stoichjax.results.progress import ticker
from stoichjax.tables.observations import Observations

_INTERVALS = ("profile", "curvature")
# The series' own starts are profiled only up to this number. Each profile costs many refits, and
# curvature serves a start well, since it is measured directly. One that it leaves open is still profiled.
_MOST_PROFILED_STARTS = 8
_MAY_VANISH = "the data fit about as well without this noise, and only a profile can limit it (--intervals profile)"
# The check of Laplace's method has a random stream of its own, beside that of the search.
_CHECK_STREAM = 3


class FitOutcome(NamedTuple):
    """A fit, and what `sample` takes over from it."""

    result: Fit
    optima: list[Evaluation]
    """The maximum, and the distinct optima of the search."""
    general_warnings: list[Note]
    """Those that are not about maximum likelihood, and so hold for a posterior too."""


@on_host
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
    """Estimate the unknowns of a study by maximum likelihood, each with a 95% interval.

    Call it as `fit(study)`, or as `fit(model, data, free=...)` with any of the `options` of a `Study`.

    `starts` sets the number of local searches, and `seed` their random numbers. While they leave the best optimum in
    doubt, their number is raised, but at most fourfold and not beyond 48. `intervals` is "profile", for intervals from
    the profile likelihood, or the quicker and rougher "curvature".
    `solver` is a diffrax solver or its name, in the place of the study's own.
    """
    if intervals not in _INTERVALS:
        raise unknown_name("kind of interval", intervals, _INTERVALS)
    seed, starts = checked_search(seed, starts)
    with ticker(progress) as tick:
        study = as_study(model, data, solver, options)
        likelihood = likelihood_of(study)
        with Threads(1) as pool:
            if likelihood.hindsight:
                pool.submit(likelihood.hindsight.compile)
            result = fit_study(study, seed, starts, intervals, tick).result
        if likelihood.hindsight:
            tick("smoothing, and checking with particles")
            result = _with_smoothed(result, likelihood, seed)
        if not result.study.physical and any(note.code == "negative_amount" for note in result.warnings):
            result = _with_best_physical(result, seed, starts, tick)
    for note in result.warnings:
        warn(note)
    return result


def checked_search(seed: int, starts: int | None) -> tuple[int, int | None]:
    return require_count("seed", seed, 0), None if starts is None else require_count("starts", starts, 1)


def fit_study(study: Study, seed: int, starts: int | None, intervals: str, tick: Callable[[str], None]) -> FitOutcome:
    tick("compiling")
    likelihood = likelihood_of(study)
    compiled = likelihood.study
    profiled = functools.partial(_to_profile, compiled, intervals)
    maximum = find_maximum(likelihood, np.random.default_rng(seed), starts, profiled, tick)
    best = maximum.point

    hidden = hidden_unknowns(maximum.objective, best, maximum.rivals)
    vanishing = vanishing_noises(maximum.objective, best, maximum.profiles)
    reasons = {i: Hidden(_MAY_VANISH) for i in vanishing if i not in maximum.profiles} | hidden.by_index
    found = estimates(compiled, best, maximum.profiles, reasons)
    parameters, effects = parameters_and_effects(study, found)
    adjustment = likelihood.adjustment(best.x)
    general_warnings = [
        *compiled.notes,
        *search_doubts(maximum, misfits(likelihood, best.x)),
        *negative_amounts(likelihood, best.x),
        *hidden.warnings,
        *unseparated_noise(compiled, best, vanishing),
    ]
    notes = [
        agreement(maximum.search),
        *hidden.remarks,
        *doubts(maximum, np.random.default_rng([seed, _CHECK_STREAM])),
        *undetermined(parameters),
        *unresolved(parameters),
        *on_bounds(compiled, parameters),
        *on_physical_boundary(maximum),
        *inflated_likelihood(compiled, best, maximum.profiles, vanishing, adjustment),
        *pairs(compiled, best, found),
        *general_warnings,
    ]
    result = Fit(
        study=study,
        parameters=parameters,
        effects=effects,
        log_likelihood=adjustment - best.value,
        converged=maximum.converged,
        warnings=tuple(note for note in notes if note.severity is Severity.WARNING),
        notes=tuple(note for note in notes if note.severity is Severity.REMARK),
        profiles={compiled.names[i]: _profile(compiled, maximum, i, adjustment) for i in maximum.profiles},
        baselines=in_sample(likelihood, best.x),
        _optimum=best,
        _settings={"seed": seed, "intervals": intervals, "starts": starts},
    )
    return FitOutcome(result, [best, *maximum.rivals], general_warnings)


def _with_smoothed(result: Fit, likelihood: Likelihood, seed: int) -> Fit:
    x = result._optimum.x
    smoothed, verdict = Smoothed.of(likelihood, x, x[None], seed)
    if verdict.severity is Severity.WARNING:
        return dataclasses.replace(result, _smoothed=smoothed, warnings=(*result.warnings, verdict))
    return dataclasses.replace(result, _smoothed=smoothed, notes=(*result.notes, verdict))


def _with_best_physical(result: Fit, seed: int, starts: int | None, tick: Callable[[str], None]) -> Fit:
    likelihood = likelihood_of(result.study.replace(physical=True))
    found, note = best_physical(likelihood, np.random.default_rng(seed), starts, tick)
    return dataclasses.replace(result, best_physical=found, warnings=(*result.warnings, note))


def _to_profile(study: CompiledStudy, intervals: str, best: Evaluation) -> list[int]:
    """Curvature on a log scale can never admit a zero, so spreads are always profiled."""
    chosen = ~study.latent if intervals == "profile" else study.spreads
    if (own_starts := study.with_role(Role.OWN_START)).sum() > _MOST_PROFILED_STARTS:
        chosen = chosen & (~own_starts | open_by_curvature(study, best))
    return np.flatnonzero(chosen).tolist()


def _profile(study: CompiledStudy, maximum: Maximum, i: int, adjustment: float) -> Profile:
    walked = (point for side in maximum.profiles[i].values() for point in side.points)
    points = sorted([maximum.point, *walked], key=lambda point: point.x[i])
    values = [float(study.coordinates.values(one.x)[i]) for one in points]
    return Profile(values, [adjustment - one.value for one in points])

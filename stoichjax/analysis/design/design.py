"""Which experiment would narrow a parameter or a threshold most."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stoichjax.analysis.design.candidates import Candidate, read_candidates
from stoichjax.analysis.design.defaults import default_candidates
from stoichjax.analysis.design.information import Laboratory
from stoichjax.analysis.design.knowledge import LEAST_DRAWS, Belief, read_belief
from stoichjax.analysis.design.result import Design, Experiment
from stoichjax.analysis.design.target import Target, find_point, threshold_target, unknown_names, unknown_target
from stoichjax.bifurcation.records import Point
from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.results.progress import bar

# Beyond this factor between the target's standard deviation and its linearised one, the amounts are rough.
_LINEAR = 1.5
# So they are if the logarithm of a parameter has a greater standard deviation than this.
_WIDE = 1.0


def design(
    source: Fit | Posterior,
    target: str | Point | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    *,
    candidates: Any = None,
    treatment: str | None = None,
    draws: int = 100,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Rank experiments by how much each would narrow `target`, once its data are added to those of `source`.

    `target` is an unknown of the study, a diagram's point, or with `ranges` such as `{"b": (0, 16)}` a threshold
    named "hopf" or "hopf@1.2". `treatment` says whose threshold. `candidates` is a list of mappings, or a TOML file,
    with the keys name, like, set, init, observe, times, replicates and limit; what one leaves out is as in the study.
    By default the candidates repeat the study with one change each.
    """
    if not isinstance(source, Fit | Posterior):
        raise StoichjaxError(f"design needs the result of sample or fit, but was given {type(source).__name__}.")
    study, settings = source.study, (require_count("draws", draws, LEAST_DRAWS), require_count("seed", seed, 0))
    if not isinstance(target, str | Point | None) or (isinstance(target, Point) and ranges is not None):
        raise StoichjaxError("The target is the name of an unknown, a kind of threshold with ranges, or a point alone.")
    if treatment is not None and treatment not in study.treatments:
        raise unknown_name("treatment", treatment, study.treatments)
    given = None if candidates is None else read_candidates(study, candidates)
    label = treatment or next(iter(study.treatments))
    name, point = (None, target) if isinstance(target, Point) else (target, None)
    if ranges is not None:
        point = find_point(source, name, ranges, label)
    elif point is None:
        _check_unknown(source, name, treatment)
    belief = read_belief(source, *settings)
    if point is None:
        aim = unknown_target(source, belief, name)
    else:
        aim = threshold_target(belief, point, label, named=treatment is not None)
    typical, along = study.at(source.estimates, treatment=label), [point.parameter] if point else []
    tried = given or read_candidates(study, default_candidates(study, *typical, along))
    values = aim.values[np.isfinite(aim.values)]
    log = bool(values.min() > 0 and (point or study._coordinates.log[study.names.index(aim.name)]))
    sd = float(np.std(np.log(values) if log else values, ddof=1))
    notes = [*_cautions(source), *belief.notes, *aim.notes]
    gradient = aim.gradient / (aim.values[: len(aim.gradient), None] if log else 1.0)
    experiments = _ranked(belief, aim._replace(gradient=gradient), sd, tried, progress, notes)
    if failing := [one for one in experiments if one.failed]:
        notes.append(
            f"{len(failing)} candidate(s) cannot be run in some draws, which count as no narrowing: a level is out of "
            "range, the start holds more than the jar's total, or the solver failed."
        )
    if experiments[0].narrowing < 0.01:
        notes.append(f"None of these candidates tells anything more of the {'threshold' if point else aim.name}.")
    for note in notes:
        warn(note)
    median, lower, upper = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
    count = int(np.isfinite(gradient).all(axis=1).sum())
    basis = belief.source.basis
    return Design(study.model, aim.name, median, lower, upper, sd, log, basis, count, seed, experiments, tuple(notes))


def _check_unknown(source: Fit | Posterior, target: Any, treatment: str | None) -> None:
    known = unknown_names(source)
    if not known or (target is not None and target not in known):
        error = unknown_name("target", target, known)
        raise StoichjaxError(f"{error} A threshold also needs a range, as in b=0:16.")
    if treatment is not None:
        raise StoichjaxError("treatment picks a threshold's treatment. For that of the new jars, use like.")


def _cautions(source: Fit | Posterior) -> list[str]:
    notes = []
    if isinstance(source, Fit):
        notes.append("The draws come from a fit's normal approximation. A posterior from sample is a better basis.")
    if not (source.converged if isinstance(source, Fit) else source.trusted):
        notes.append("The fit or posterior failed its own checks: read its warnings before you act on this ranking.")
    if source.study._options["segment"]:
        notes.append("New jars are taken not to drift as the study's segments do, which flatters long runs.")
    return notes


def _widest(belief: Belief) -> float:
    study = belief.study
    parameters = study._coordinates.log & [unknown.role == "parameter" for unknown in study.unknowns]
    return np.log(belief.values[:, parameters]).std(axis=0).max(initial=0.0)


def _variance(precision: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """g' P^-1 g in each draw. Rounding can leave a direction without information just below zero."""
    scale = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(precision / scale[:, None] / scale[..., None])
    return np.sum(np.einsum("du,duv->dv", gradient / scale, vectors) ** 2 / np.maximum(values, 1e-15), axis=1) + 1e-300


def _ranked(
    belief: Belief, aim: Target, sd: float, candidates: list[Candidate], progress: bool | None, notes: list[str]
) -> tuple[Experiment, ...]:
    jars = [(i, jar) for i, candidate in enumerate(candidates) for jar in candidate.jars]
    laboratory, kept = Laboratory(belief, [jar for _, jar in jars]), np.isfinite(aim.gradient).all(axis=1)
    added = np.zeros((len(candidates), *belief.precision.shape))
    ran = np.ones(added.shape[:2], bool)
    with bar("Jars", len(jars), progress) as tick:
        for i, jar in sorted(jars, key=lambda pair: Laboratory.course_of(pair[1])):
            information, ok = laboratory.information(jar)
            added[i] += information
            ran[i] &= ok
            tick(1)
    # Each draw is compared with its own linearised posterior. The draws' covariance would not do: across a curved
    # ridge it is wide, so that repeating an experiment would seem to shorten the ridge.
    precision, gradient = belief.precision[kept], aim.gradient[kept]
    before, found = _variance(precision, gradient), []
    # Where bounds or a kink hold the target tighter than its linearisation says, a gain counts for less. Two standard
    # errors of the sampled variance keep mere chance from doing that.
    present = np.minimum(before, sd**2 * (1 + 2 * np.sqrt(2 / np.isfinite(aim.values).sum())))
    for candidate, information, ok in zip(candidates, added[:, kept], ran[:, kept], strict=True):
        gain = np.maximum(1 / _variance(precision + information, gradient) - 1 / before, 0.0) * ok
        remaining = 1 / np.sqrt(1 + gain * present)
        expected = float(np.sqrt(np.mean(remaining**2)))
        lower, upper = np.quantile(1 - remaining, [0.025, 0.975]).tolist()
        found.append(
            Experiment(
                name=candidate.name,
                narrowing=1 - expected,
                lower=lower,
                upper=upper,
                sd=sd * expected,
                jars=sum(jar.replicates for jar in candidate.jars),
                measurements=sum(jar.replicates * len(times) for jar in candidate.jars for times in jar.times.values()),
                failed=int((~ok).sum()),
                description=candidate.description,
            )
        )
    if not 1 / _LINEAR < np.sqrt(np.median(before)) / sd < _LINEAR or _widest(belief) > _WIDE:
        notes.append("What is known so far is vague or far from normal, so trust the order more than the amounts.")
    for name, scale in laboratory.assumed.items():
        notes.append(f"{name} was never measured. Its noise is taken as lognormal with noise.{name}={scale:g}.")
    return tuple(sorted(found, key=lambda one: -round(one.narrowing, 9)))

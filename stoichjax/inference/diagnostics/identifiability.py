"""Notes on what the data leave open: unknowns alone, unknowns on a bound, and pairs."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from stoichjax.inference.diagnostics.intervals import Estimate
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import STRUCTURAL_ROLES
from stoichjax.results.notes import Note, remark

# A note names at most this many unknowns, pairs or reasons.
_MOST_NAMES = 8
_MOST_PAIRS = 5
_MOST_REASONS = 3
# An estimate on a bound is within this share of it.
_SAME_VALUE = 1e-5
# From this correlation on, knowing one of a pair would about halve the other's interval.
_STRONG_CORRELATION = 0.85
# An unknown on a bound is held there by this much curvature.
_HELD = 1e9
# A direction without information gets a standard deviation of 10 in x, so that it does not swamp every correlation.
_CURVATURE_FLOOR = 1e-2
# A ratio or product counts as determined if the standard deviation of its logarithm is below this...
_WIDEST_COMBINATION = 0.5
# ...and this many times smaller than that of its first unknown.
_LEAST_NARROWING = 3


def undetermined(parameters: Mapping[str, Estimate]) -> list[Note]:
    """One warning for each reason, naming the unknowns that it applies to."""
    by_reason: dict[str, list[str]] = {}
    for name, estimate in parameters.items():
        if not estimate.identified and not estimate.unresolved:
            by_reason.setdefault(estimate.reason, []).append(name)
    notes = []
    for reason, names in by_reason.items():
        sentence = f"For each, {reason}" if len(names) > 1 else reason[0].upper() + reason[1:]
        notes.append(Note("not_determined", f"Not determined: {_listed(names)}. {sentence}."))
    return notes


def unresolved(parameters: Mapping[str, Estimate]) -> list[Note]:
    """One warning for the intervals that were not computed to their ends, with the reasons of the first few."""
    if not (failed := {name: one.reason for name, one in parameters.items() if one.unresolved}):
        return []
    reasons = " ".join(f"For {name}, {reason}." for name, reason in list(failed.items())[:_MOST_REASONS])
    text = f"Unresolved: {_listed(list(failed))}. A profile stopped short, so the data may well set a limit. {reasons}"
    return [Note("interval_unresolved", text)]


def on_bounds(study: CompiledStudy, parameters: Mapping[str, Estimate]) -> list[Note]:
    """The end of a range is the user's or the model's. Where a range is open, it is the search that ends."""
    on_range: list[str] = []
    ran_off: list[str] = []
    for unknown in study.unknowns:
        if (one := parameters.get(unknown.name)) and one.at_bound:
            given = np.isclose(one.estimate, [unknown.low, unknown.high], rtol=_SAME_VALUE, atol=0).any()
            (on_range if given else ran_off).append(f"{unknown.name} = {one.estimate:.3g}")
    sentences = [
        *([f"On a bound: {_listed(on_range)}. The range set this, not the data."] if on_range else []),
        *([f"At the end of the search, on the way to zero or infinity: {_listed(ran_off)}."] if ran_off else []),
    ]
    return [Note("on_bound", " ".join(sentences))] if sentences else []


def pairs(study: CompiledStudy, best: Evaluation, found: Mapping[str, Estimate]) -> list[Note]:
    """A warning for each pair that the data determine only together, and a remark on those that merely correlate."""
    held = np.diag([_HELD * found[name].at_bound for name in study.names])
    matrix = covariance(study.coordinates, best._replace(curvature=best.curvature + held), _CURVATURE_FLOOR)
    notes = []
    correlated: dict[str, float] = {}
    for i, j in itertools.combinations(np.flatnonzero(study.with_role(*STRUCTURAL_ROLES)), 2):
        first, second = (study.unknowns[k] for k in (i, j))
        correlation = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j])
        if abs(correlation) < _STRONG_CORRELATION or first.group == second.group:
            continue
        identified = [found[one.name].identified for one in (first, second)]
        failed = any(found[one.name].unresolved for one in (first, second))
        if all(identified):
            correlated[f"{first.name} and {second.name} ({correlation:.2f})"] = abs(correlation)
        elif not any(identified) and not failed and study.coordinates.log[[i, j]].all():
            # In logarithms, a ratio is a difference and a product is a sum.
            sign = np.sign(correlation)
            variance = matrix[i, i] + matrix[j, j] - 2 * sign * matrix[i, j]
            if variance < min(_WIDEST_COMBINATION**2, matrix[i, i] / _LEAST_NARROWING**2):
                combination = f"{first.name}{'/' if sign > 0 else '*'}{second.name}"
                value = np.exp(best.x[i] - sign * best.x[j])
                text = (
                    f"The data determine {combination}, about {value:.2g}, but not {first.name} or {second.name} alone."
                )
                notes.append(Note("only_combination", text))
    if strongest := sorted(correlated, key=lambda pair: -correlated[pair])[:_MOST_PAIRS]:
        notes.append(remark("correlated", f"Correlated, so to be read together: {', '.join(strongest)}."))
    return notes


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more

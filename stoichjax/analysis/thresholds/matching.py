"""Match like points across draws, and summarise each as a threshold."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import spearmanr

from stoichjax.analysis.thresholds.points import Identity, Sighting, Survey
from stoichjax.results.result import record


@record
class Threshold:
    """One bifurcation across the draws. Its median and 95% interval are over the draws in which it exists."""

    kind: str
    probability: float
    median: float
    lower: float
    upper: float
    treatment: str
    present: tuple[str, ...]
    effect: str
    """What happens there as the parameter rises."""
    changes_attractor: float
    """The share of the draws that have it in which an attractor changes there."""
    undetermined: tuple[str, ...]
    """The parameters that it rests on and that the data did not determine."""
    assumed: tuple[str, ...]
    """The parameters that it depends on and that were fixed, so that their uncertainty is not in the interval."""
    values: np.ndarray = dataclasses.field(repr=False)
    """Its location in each draw: NaN where it is not in the range, or the draw failed."""


def match(sightings: Sequence[Sequence[Sighting]]) -> list[dict[int, Sighting]]:
    """Sets of like points, each with at most one from a draw.

    Points match only if their identities do, so they may swap order freely. Where a draw has several of one identity,
    each goes to the set whose typical member is nearest in position and state.
    """
    by_identity: dict[Identity, dict[int, list[Sighting]]] = {}
    for draw, seen in enumerate(sightings):
        for one in seen:
            by_identity.setdefault(one.identity, {}).setdefault(draw, []).append(one)
    matched = []
    for draws in by_identity.values():
        most = max(map(len, draws.values()))
        full = [sorted(seen, key=lambda one: one.value) for seen in draws.values() if len(seen) == most]
        centres = np.median([[one.place for one in seen] for seen in full], axis=0)
        for _ in range(1 if most == 1 else 3):
            sets: list[dict[int, Sighting]] = [{} for _ in centres]
            for draw, seen in draws.items():
                costs = np.sum((np.array([one.place for one in seen])[:, None] - centres) ** 2, axis=2)
                for row, column in zip(*linear_sum_assignment(costs), strict=True):
                    sets[column][draw] = seen[row]
            centres = np.array([np.median([one.place for one in members.values()], axis=0) for members in sets])
        matched += sets
    return matched


def summarise(survey: Survey, treatment: str, undetermined: frozenset[str]) -> list[Threshold]:
    count = len(survey.draws)
    good = ~np.isin(np.arange(count), list(survey.failed))
    thresholds = []
    for members in match([seen if ok else [] for seen, ok in zip(survey.sightings, good, strict=True)]):
        values, seen = np.full(count, np.nan), list(members.values())
        values[list(members)] = [one.value for one in seen]
        lower, median, upper = np.nanquantile(values, [0.025, 0.5, 0.975]).tolist()
        moving, varying = _moving(survey, members), survey.draws.varying
        exists = np.isfinite(values[good])
        resting = [
            name
            for name in varying
            if name in undetermined
            and name != survey.system.axes[0].name
            and (moving is None or name in moving or _decides(survey.draws.parameters[name][good], exists))
        ]
        thresholds.append(
            Threshold(
                kind=seen[0].identity.kind,
                probability=float(exists.mean()),
                median=median,
                lower=lower,
                upper=upper,
                treatment=treatment,
                present=seen[0].identity.present,
                effect=_effect(seen),
                changes_attractor=float(np.mean([one.changes_attractor for one in seen])),
                undetermined=tuple(resting),
                assumed=tuple(name for name in moving or () if name not in varying),
                values=values,
            )
        )
    return sorted(thresholds, key=lambda threshold: threshold.median)


def _moving(survey: Survey, members: dict[int, Sighting]) -> list[str] | None:
    """The parameters that move the point in a twentieth of its draws or more. None for a cycle's, where any may."""
    if any(one.slopes is None for one in members.values()):
        return None
    axis = survey.system.axes[0]
    effects = np.abs(np.array([one.slopes for one in members.values()]) * survey.leaves[list(members)])
    shares = np.mean(effects > 1e-8 * (axis.high - axis.low), axis=0)
    return [name for name in survey.draws.parameters if shares[survey.system.leaf(name)] >= 0.05]


def _decides(parameter: np.ndarray, exists: np.ndarray) -> bool:
    """Whether a point's existence goes with a parameter's value."""
    return bool(0.025 < exists.mean() < 0.975 and spearmanr(parameter, exists).pvalue < 0.01)


def _effect(seen: Sequence[Sighting]) -> str:
    identity = seen[0].identity
    rising = np.mean([bool(one.rising) for one in seen]) > 0.5
    if identity.kind == "transcritical":
        return f"{identity.population} can {'' if rising else 'no longer '}invade"
    if identity.kind == "hopf":
        return f"oscillations {'grow' if rising else 'die away'}"
    if identity.kind == "transcritical_of_cycles":
        return f"{identity.population} enters or leaves a cycle"
    return {
        "fold": "two equilibria meet",
        "nonsmooth_fold": f"two equilibria meet on switch {identity.switch}",
        "nonsmooth_hopf": f"stability jumps at switch {identity.switch}",
        "fold_of_cycles": "two cycles meet",
        "homoclinic": "a cycle meets a saddle",
        "period_doubling": "a cycle's period doubles or halves",
    }.get(identity.kind, "a cycle changes stability")

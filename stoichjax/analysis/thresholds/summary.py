"""Summarise each set of matched points as a threshold."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import spearmanr

from stoichjax.analysis.thresholds.matching import Matched, match
from stoichjax.analysis.thresholds.occurrences import Occurrence
from stoichjax.analysis.thresholds.points import PointsInDraws
from stoichjax.analysis.thresholds.result import QUANTILES, Threshold
from stoichjax.bifurcation.kinds import Kind

# A parameter moves a point if a change by its own size would shift it by this share of the range, which is above the
# error of the derivative. It must do so in this share of the draws, since a few may lie on the other side of a kink.
_LEAST_EFFECT = 1e-8
_LEAST_SHARE_OF_DRAWS = 0.05
_MOST_DRAWS_FOR_EFFECTS = 100
# A parameter decides whether a point exists if their ranks are correlated at this level. Many pairs are tested.
_SIGNIFICANCE = 0.01


def summarise(points: PointsInDraws, treatment: str, undetermined: frozenset[str]) -> list[Threshold]:
    """The thresholds in order. Draws that failed are left out."""
    trusted = [[] if draw in points.failed else found for draw, found in enumerate(points.occurrences)]
    thresholds = (_threshold(points, matched, treatment, undetermined) for matched in match(trusted))
    return sorted(thresholds, key=lambda threshold: threshold.median)


def _threshold(points: PointsInDraws, matched: Matched, treatment: str, undetermined: frozenset[str]) -> Threshold:
    draws = points.draws
    occurrences = list(matched.values())
    values = np.full(len(draws), np.nan)
    values[list(matched)] = [one.value for one in occurrences]
    lower, median, upper = np.nanquantile(values, QUANTILES).tolist()
    trusted = ~np.isin(np.arange(len(draws)), list(points.failed))
    exists = np.isfinite(values[trusted])
    moving = _parameters_that_move(points, matched)
    varying = draws.varying

    def matters(name: str) -> bool:
        return moving is None or name in moving or _decides(draws.parameters[name][trusted], exists)

    doubted = (name for name in varying if name in undetermined and name != points.family.axes[0].name)
    return Threshold(
        kind=occurrences[0].description.kind,
        probability=float(exists.mean()),
        median=median,
        lower=lower,
        upper=upper,
        treatment=treatment,
        present=occurrences[0].description.present,
        effect=_effect(occurrences),
        changes_attractor=float(np.mean([one.changes_attractor for one in occurrences])),
        undetermined=tuple(filter(matters, doubted)),
        assumed=tuple(name for name in moving or () if name not in varying),
        values=values,
    )


def _parameters_that_move(points: PointsInDraws, matched: Matched) -> list[str] | None:
    """None for a point that has no derivatives here, such as one of cycles, so that any parameter may move it."""
    rows = np.array([one.row for one in matched.values()])
    effects = points.effects(rows[:: math.ceil(len(rows) / _MOST_DRAWS_FOR_EFFECTS)])
    if effects is None or not (known := np.isfinite(effects).all(axis=1)).any():
        return None
    (axis,) = points.family.axes
    shares = np.mean(np.abs(effects[known]) > _LEAST_EFFECT * (axis.high - axis.low), axis=0)
    return [name for name in points.draws.parameters if shares[points.family.leaf(name)] >= _LEAST_SHARE_OF_DRAWS]


def _decides(parameter: Float[np.ndarray, " draw"], exists: Bool[np.ndarray, " draw"]) -> bool:
    """Whether a point's existence is in doubt, at the level of the intervals, and goes with a parameter's value."""
    in_doubt = QUANTILES[0] < exists.mean() < QUANTILES[-1]
    return bool(in_doubt and spearmanr(parameter, exists).pvalue < _SIGNIFICANCE)


def _effect(occurrences: Sequence[Occurrence]) -> str:
    """What happens as the parameter rises."""
    kind, _, population, switch = occurrences[0].description
    rising = np.mean([bool(one.rising) for one in occurrences]) > 0.5
    effects: dict[str, str] = {
        Kind.TRANSCRITICAL: f"{population} can invade" if rising else f"{population} can no longer invade",
        Kind.HOPF: "oscillations grow" if rising else "oscillations die away",
        Kind.FOLD: "two equilibria meet",
        Kind.BRANCH_POINT: "two branches of equilibria cross",
        Kind.NONSMOOTH_FOLD: f"two equilibria meet on switch {switch}",
        Kind.NONSMOOTH_HOPF: f"stability jumps at switch {switch}",
        Kind.TRANSCRITICAL_OF_CYCLES: f"{population} enters or leaves a cycle",
        Kind.FOLD_OF_CYCLES: "two cycles meet",
        Kind.HOMOCLINIC: "a cycle meets a saddle",
        Kind.PERIOD_DOUBLING: "a cycle's period doubles or halves",
    }
    if kind == Kind.TRANSCRITICAL_OF_CYCLES and occurrences[0].rising is not None:
        return effects[Kind.TRANSCRITICAL]
    return effects.get(kind, "a cycle changes stability")

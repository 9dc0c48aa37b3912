"""Which of several models describes the same data best."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import Study
from stoichjax.results.text import cell, table

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_PARETO_K = 0.7


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """`rows` holds the models, best first. `difference` is each one's distance from the best on its `criterion`."""

    criterion: str
    rows: dict[str, dict[str, float]]
    verdict: str
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"criterion": self.criterion, "models": self.rows, "verdict": self.verdict, "warnings": self.warnings}

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame.from_dict(self.rows, orient="index").rename_axis("model")

    def __repr__(self) -> str:
        rows = ([name, *(round(value, 2) for value in row.values())] for name, row in self.rows.items())
        header = ["model", *next(iter(self.rows.values()))]
        return "\n".join([table(header, rows, 8), *map(cell, (self.verdict, *self.warnings))])


def compare(results: Mapping[str, Any] | Sequence[Any]) -> Comparison:
    """Rank fits by AIC, or posteriors by PSIS-LOO. All must be of the same measurements."""
    kinds = (
        {type(one) for one in (results.values() if isinstance(results, Mapping) else results)}
        if isinstance(results, Mapping | Sequence)
        else set()
    )
    if kinds not in ({Fit}, {Posterior}) or len(results) < 2:
        raise StoichjaxError("compare needs two or more fits, or two or more posteriors, in a list or a dict.")
    if not isinstance(results, Mapping):
        names = [one.study.model.name for one in results]
        results = {f"{name} ({i + 1})" if names.count(name) > 1 else name: results[i] for i, name in enumerate(names)}
    orders = _aligned({name: one.study for name, one in results.items()})
    comparison = _by_aic(results) if kinds == {Fit} else _by_loo(results, orders)
    for message in comparison.warnings:
        warn(message)
    return comparison


def _aligned(studies: dict[str, Study]) -> dict[str, np.ndarray]:
    """For each study, the order that lines its measurements up with those of the others."""
    orders, first = {}, None
    for name, study in studies.items():
        rows = [
            (c.column, study.data.series_names[series], value, below, c.noise.counts)
            for c in study.channels
            for series, value, below in zip(c.series, c.value, c.below, strict=True)
        ]
        orders[name] = np.array(sorted(range(len(rows)), key=lambda i: rows[i][:2]))
        first = first or (name, [rows[i] for i in orders[name]])
        if [rows[i] for i in orders[name]] != first[1]:
            raise StoichjaxError(
                f"{first[0]} and {name} cannot be compared. They must use the same measurements with the same "
                "detection limits, and a column cannot be counts (poisson, negbin) in only one of them."
            )
    return orders


def _by_aic(fits: Mapping[str, Fit]) -> Comparison:
    ranked = dict(sorted(fits.items(), key=lambda item: item[1].aic))
    (best, leader), (second, follower), *_ = ranked.items()
    weights = np.exp([(leader.aic - fit.aic) / 2 for fit in ranked.values()])
    rows = {
        name: {
            "log_likelihood": fit.log_likelihood,
            "unknowns": len(fit.parameters),
            "aic": fit.aic,
            "difference": fit.aic - leader.aic,
            "weight": float(weight / weights.sum()),
        }
        for (name, fit), weight in zip(ranked.items(), weights, strict=True)
    }
    doubts = [f"The fit {name} did not converge." for name, fit in fits.items() if not fit.converged]
    return Comparison("aic", rows, _verdict(best, second, follower.aic - leader.aic > 4), (*doubts, *_streaks(ranked)))


def _by_loo(posteriors: Mapping[str, Posterior], orders: dict[str, np.ndarray]) -> Comparison:
    scores, doubts = {}, []
    for name, posterior in posteriors.items():
        pointwise, effective, shapes = _loo(posterior)
        scores[name] = (pointwise[orders[name]], effective)
        if count := int((shapes > _LARGEST_PARETO_K).sum()):
            doubts.append(
                f"In {name}, {count} of {len(shapes)} measurements weigh so much (Pareto k above {_LARGEST_PARETO_K}) "
                "that leaving them out is estimated poorly, and its score is too kind."
            )
        if not posterior.trusted:
            doubts.append(f"The posterior {name} has warnings about its chains, which carry over to its score.")
    names = sorted(scores, key=lambda name: -scores[name][0].sum())
    rows = {}
    for name in names:
        (pointwise, effective), gaps = scores[name], scores[names[0]][0] - scores[name][0]
        rows[name] = {
            "elpd_loo": float(pointwise.sum()),
            "p_loo": effective,
            "difference": float(gaps.sum()),
            "difference_se": float(np.sqrt(len(gaps) * gaps.var())),
        }
    close = [name for name in names[1:] if rows[name]["difference"] <= max(4, 2 * rows[name]["difference_se"])]
    verdict = _verdict(names[0], (close or names[1:])[0], not close)
    return Comparison("loo", rows, verdict, (*doubts, *_streaks({name: posteriors[name] for name in names})))


def _loo(posterior: Posterior) -> tuple[np.ndarray, float, np.ndarray]:
    """Each measurement's leave-one-out log density, the effective number of unknowns, and the Pareto shapes."""
    with warnings.catch_warnings():
        # ArviZ announces its next version on import, and warns of the shapes that are reported here.
        warnings.simplefilter("ignore")
        try:
            import arviz
        except ImportError:
            raise StoichjaxError("Comparing posteriors needs ArviZ: pip install 'stoichjax[arviz]'.") from None
        tree = posterior.to_xarray()
        density = posterior._pointwise[0].reshape(-1, posterior.study.observations)
        # ArviZ cannot fit a tail to weights that tie, as at a known start. Being bounded, they need no smoothing.
        ranked = np.sort(density, axis=0)
        smooth = ranked[0] < ranked[int(len(ranked) ** 0.5)]
        scores, shapes = np.log(len(density)) - logsumexp(-density, axis=0), np.zeros(len(smooth))
        groups: dict[str, Any] = {group: tree[group].to_dataset() for group in ("posterior", "log_likelihood")}
        groups["log_likelihood"] = groups["log_likelihood"].isel(measurement=smooth)
        if arviz.__version__.startswith("0."):
            loo = arviz.loo(arviz.InferenceData(**groups), pointwise=True, scale="log")
            scores[smooth], shapes[smooth] = loo.loo_i.values, loo.pareto_k.values
        else:
            loo = arviz.loo(type(tree).from_dict(groups), pointwise=True)
            scores[smooth], shapes[smooth] = loo.elpd_i.values, loo.pareto_k.values
    return scores, float(np.sum(logsumexp(density, axis=0) - np.log(len(density)) - scores)), shapes


def _verdict(best: str, second: str, clear: bool) -> str:
    return f"The data favour {best} over {second}." if clear else f"These data cannot tell {best} from {second}."


def _streaks(ranked: Mapping[str, Fit | Posterior]) -> list[str]:
    name, best = next(iter(ranked.items()))
    if not any(message.startswith("The residuals") for message in best.warnings):
        return []
    return [f"Even the best, {name}, leaves a pattern in its residuals, so the differences look surer than they are."]

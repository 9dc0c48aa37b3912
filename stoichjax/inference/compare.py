"""Which of several models describes the same data best."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, cast

import numpy as np
from jaxtyping import Int

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.inference.bayes.loo import leave_one_out
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.optimum import SEARCH_CODES
from stoichjax.inference.diagnostics.process import FILTER_CODES, INFLATED
from stoichjax.inference.diagnostics.residuals import MISFIT_CODES, misfits
from stoichjax.inference.fit_result import Fit, estimated_position
from stoichjax.inference.study.noise import KINDS
from stoichjax.inference.study.outline import StudyOutline
from stoichjax.inference.study.study import Study, likelihood_of, outline_of
from stoichjax.results.notes import UNCLASSIFIED, Note, note_attributes, read_notes
from stoichjax.results.result import Result
from stoichjax.results.stand_in import StandIn
from stoichjax.results.text import cell, table

# By the usual rules of thumb, a smaller difference than this decides nothing, in AIC or in the leave-one-out score...
CLEAR_DIFFERENCE = 4
# ...and a difference of scores must also exceed this many of its standard errors.
CLEAR_STANDARD_ERRORS = 2
# Beyond this shape of their tail, importance weights are unreliable for any practical number of draws.
_LARGEST_PARETO_K = 0.7


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Result):
    """`rows` holds the models, best first. `difference` is each one's distance from the best on its `criterion`."""

    _plot: ClassVar[str] = "comparison"

    criterion: str
    rows: dict[str, dict[str, float]]
    verdict: str
    warnings: tuple[Note, ...]

    def to_dict(self) -> dict[str, object]:
        return {"criterion": self.criterion, "models": self.rows, "verdict": self.verdict, "warnings": self.warnings}

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame.from_dict(self.rows, orient="index").rename_axis("model")

    def to_xarray(self) -> "xr.Dataset":
        from stoichjax.results.netcdf import stamp

        about = {"criterion": self.criterion, "verdict": self.verdict} | note_attributes(warnings=self.warnings)
        columns = {name: ("model", values.to_numpy()) for name, values in self.to_pandas().items()}
        return xr.Dataset(columns, {"model": np.array(list(self.rows), object)}, stamp("comparison", None, {}) | about)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: None) -> "Comparison":
        rows = tree.to_dataset().to_dataframe().to_dict(orient="index")
        return cls(tree.attrs["criterion"], rows, tree.attrs["verdict"], read_notes(tree.attrs, "warnings"))

    def __str__(self) -> str:
        rows = ([name, *(round(value, 2) for value in row.values())] for name, row in self.rows.items())
        header = ["model", *next(iter(self.rows.values()))]
        return "\n".join([table(header, rows, 8), *map(cell, (self.verdict, *self.warnings))])


def compare(results: Mapping[str, Fit | Posterior] | Sequence[Fit | Posterior]) -> Comparison:
    """Rank fits by AIC, or posteriors by how well they predict each measurement from all the others (PSIS-LOO).

    `results` is a list of them, or a dictionary that gives each a name. All must be of the same measurements.
    """
    members = list(results.values()) if isinstance(results, Mapping) else results
    kinds = {type(one) for one in members} if isinstance(members, Sequence) else set()
    if kinds not in ({Fit}, {Posterior}) or len(members) < 2:
        raise StoichjaxError("compare needs two or more fits, or two or more posteriors, in a list or a dict.")
    named = results if isinstance(results, Mapping) else _named_by_model(results)
    orders = _common_orders({name: one.study for name, one in named.items()})
    if kinds == {Fit}:
        comparison = _by_aic(cast(Mapping[str, Fit], named))
    else:
        comparison = _by_loo(cast(Mapping[str, Posterior], named), orders)
    for note in comparison.warnings:
        warn(note)
    return comparison


def _named_by_model(results: Sequence[Fit | Posterior]) -> dict[str, Fit | Posterior]:
    names = [one.study.model.name for one in results]
    return {f"{name} ({i + 1})" if names.count(name) > 1 else name: results[i] for i, name in enumerate(names)}


class _Measured(NamedTuple):
    """What must agree for two likelihoods to be comparable. A probability of a count is no density."""

    column: str
    series: str
    value: float
    below: bool
    is_count: bool


def _measurements(study: StudyOutline) -> list[_Measured]:
    channels = {channel.name: channel for channel in study.channels}
    measured = study.measured
    rows = zip(measured["quantity"], measured["series"], measured["value"], measured["below"], strict=True)
    return [
        _Measured(channels[quantity].column, series, value, below, KINDS[channels[quantity].kind].counts)
        for quantity, series, value, below in rows
    ]


def _common_orders(studies: Mapping[str, Study]) -> dict[str, Int[np.ndarray, " measurement"]]:
    """For each study, the order that lines its measurements up with those of the others."""
    orders = {}
    lined_up = {}
    for name, study in studies.items():
        rows = _measurements(outline_of(study))
        orders[name] = np.array(sorted(range(len(rows)), key=lambda i: (rows[i].column, rows[i].series)))
        lined_up[name] = [rows[i] for i in orders[name]]
    first, *others = studies
    for name in others:
        if lined_up[name] != lined_up[first]:
            raise StoichjaxError(
                f"{first} and {name} cannot be compared. They must use the same measurements with the same "
                "detection limits, and a column cannot be counts (poisson, negbin) in only one of them."
            )
    return orders


def _by_aic(fits: Mapping[str, Fit]) -> Comparison:
    best, second, *_ = ranking = sorted(fits, key=lambda name: fits[name].aic)
    differences = np.array([fits[name].aic - fits[best].aic for name in ranking])
    weights = np.exp(-differences / 2)
    rows = {
        name: {
            "log_likelihood": fits[name].log_likelihood,
            "unknowns": len(fits[name].parameters),
            "aic": fits[name].aic,
            "difference": float(difference),
            "weight": float(weight / weights.sum()),
        }
        for name, difference, weight in zip(ranking, differences, weights, strict=True)
    }
    notes = [Note("not_converged", f"The fit {name} did not converge.") for name in fits if not fits[name].converged]
    doubted, of_search = _search_in_doubt(fits)
    notes += of_search
    unsure = [name for name in ranking if name in doubted or not fits[name].converged]
    verdict = _verdict(best, second, unsure, clear=rows[second]["difference"] > CLEAR_DIFFERENCE)
    margins = {name: (rows[name]["difference"] - CLEAR_DIFFERENCE) / 2 for name in ranking[1:]}
    verdict, of_filter = _unless_likelihood_in_doubt(verdict, fits, best, margins)
    return Comparison("aic", rows, verdict, (*notes, *of_filter, *_misfit_of_best(best, fits[best])))


def _by_loo(posteriors: Mapping[str, Posterior], orders: Mapping[str, Int[np.ndarray, " measurement"]]) -> Comparison:
    found = {name: leave_one_out(posterior) for name, posterior in posteriors.items()}
    notes = []
    for name, loo in found.items():
        if count := int((loo.pareto_shapes > _LARGEST_PARETO_K).sum()):
            text = (
                f"In {name}, {count} of {len(loo.scores)} measurements weigh so much (Pareto k above "
                f"{_LARGEST_PARETO_K}) that leaving them out is estimated poorly, and its score is too kind."
            )
            notes.append(Note("influential_measurements", text))
        if not posteriors[name].trusted:
            text = f"The posterior {name} has warnings about its chains, which carry over to its score."
            notes.append(Note("untrusted_source", text))

    scores = {name: loo.scores[orders[name]] for name, loo in found.items()}
    best, *others = ranking = sorted(scores, key=lambda name: -scores[name].sum())
    rows = {}
    for name in ranking:
        gaps = scores[best] - scores[name]
        rows[name] = {
            "elpd_loo": float(scores[name].sum()),
            "p_loo": found[name].effective_unknowns,
            "difference": float(gaps.sum()),
            "difference_se": float(np.sqrt(len(gaps) * gaps.var())),
        }
    margins = {
        name: rows[name]["difference"] - max(CLEAR_DIFFERENCE, CLEAR_STANDARD_ERRORS * rows[name]["difference_se"])
        for name in others
    }
    close = [name for name in others if margins[name] <= 0]
    doubted, of_search = _search_in_doubt(posteriors)
    notes += of_search
    unsure = [name for name in ranking if name in doubted or not posteriors[name].trusted]
    verdict = _verdict(best, (close or others)[0], unsure, clear=not close)
    verdict, of_filter = _unless_likelihood_in_doubt(verdict, posteriors, best, margins)
    return Comparison("loo", rows, verdict, (*notes, *of_filter, *_misfit_of_best(best, posteriors[best])))


def _search_in_doubt(results: Mapping[str, Fit | Posterior]) -> tuple[list[str], list[Note]]:
    """The results whose search may have missed their best optimum, and a warning if there are any."""
    doubted = [name for name, one in results.items() if any(note.code in SEARCH_CODES for note in one.warnings)]
    text = (
        f"The search of {', '.join(doubted)} may have missed its best optimum, so the ranking may be the search's and "
        "not the data's. Follow the warnings of that result, and compare again."
    )
    return doubted, [Note("search_in_doubt", text)] if doubted else []


def _unless_likelihood_in_doubt(
    verdict: str, results: Mapping[str, Fit | Posterior], best: str, margins: Mapping[str, float]
) -> tuple[str, list[Note]]:
    """The verdict and a warning, given by how much log likelihood the best is clear of each other result."""
    errors = {}
    for name, one in results.items():
        found = {note.code for note in one.warnings}
        if one._smoothed and found.intersection(FILTER_CODES):
            errors[name] = np.inf if INFLATED in found and name == best else one._smoothed.filter_error
    if not errors:
        return verdict, []
    at_risk = [name for name, margin in margins.items() if margin <= errors.get(best, 0.0) + errors.get(name, 0.0)]
    if at_risk and min(margins.values()) > 0:
        verdict = f"Unresolved: {best} ranks first, but the likelihoods are too rough to set it above {at_risk[0]}."
    text = f"The log likelihood of {', '.join(errors)} is in doubt, as the warnings there say, and so is its score."
    return verdict, [Note("likelihood_in_doubt", text)]


def _verdict(best: str, second: str, unsure: Sequence[str], *, clear: bool) -> str:
    """A result that is `unsure` may deserve a better score. That matters unless it is clearly the best already."""
    if unsure := [name for name in unsure if not (clear and name == best)]:
        return f"Unresolved: {best} ranks first, but {', '.join(unsure)} may fit better than was found."
    return f"The data favour {best} over {second}." if clear else f"These data cannot tell {best} from {second}."


def _misfit_of_best(name: str, best: Fit | Posterior) -> list[Note]:
    notes = list(best.warnings)
    if any(note.code == UNCLASSIFIED for note in notes):
        # The file that it came from kept no codes, and to find the misfits again would run a user's model.
        if isinstance(best.study.model, StandIn):
            return [Note("untrusted_source", f"The best, {name}, has warnings of its own. Print it to read them.")]
        notes = misfits(likelihood_of(best.study), estimated_position(best))
    if not any(note.code in MISFIT_CODES for note in notes):
        return []
    text = f"Even the best, {name}, leaves a pattern in its residuals, so the differences look surer than they are."
    return [Note("best_model_misfits", text)]

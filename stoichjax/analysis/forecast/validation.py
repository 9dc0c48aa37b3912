"""The result of `validate`: the score of each hidden measurement, and the summaries and the verdict that follow."""

import json
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import stats

from stoichjax.analysis.forecast.sampling_error import standard_error
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, record, result
from stoichjax.results.text import table

LATER_TIMES = "later_times"
LEFT_OUT_JARS = "left_out_jars"
BASELINES = {"noise_only": "noise around a constant", "autoregression": "an autoregression"}
TITLES = {LATER_TIMES: "later times", LEFT_OUT_JARS: "left-out jars"}

BETTER = "better"
WORSE = "worse"
UNCLEAR = "cannot tell"

# A forecast's errors run in streaks, so a whole series counts as one piece of evidence. With fewer series than this,
# each is cut into stretches.
_LEAST_CLUSTERS = 8
# Bands that claim 95% are too narrow if they hold less than this, and the shortfall is beyond chance.
_LEAST_COVERAGE = 0.9


@record
class Scored:
    """One hidden measurement, with the log density that each of the three forecasts gave it."""

    split: str
    series: str
    time: float
    quantity: str
    value: float
    model: float
    noise_only: float
    autoregression: float
    share_below: float
    """The model's probability of a smaller measurement."""
    share_up_to: float
    """That of one that is no larger."""

    def inside(self, level: float) -> float:
        """Whether the central band of this level holds it. A count that straddles an end is inside in part."""
        low = (1 - level) / 2
        high = 1 - low
        if not self.share_up_to > self.share_below:
            return float(low <= self.share_below <= high)
        overlap = min(self.share_up_to, high) - max(self.share_below, low)
        return max(overlap, 0.0) / (self.share_up_to - self.share_below)


class Lead(NamedTuple):
    """By how much the model's score exceeds a baseline's."""

    difference: float
    standard_error: float
    outcome: str
    """"better", "worse" or "cannot tell", at the level of 95%."""


class Scorecard(NamedTuple):
    measurements: int
    scores: dict[str, float]
    """The mean log density of a measurement for `model`, `noise_only` and `autoregression`. Higher is better."""
    leads: dict[str, Lead]
    coverage: float
    """The share of the measurements inside the model's 95% bands."""
    coverage_50: float
    too_narrow: bool

    @classmethod
    def of(cls, scored: Sequence[Scored]) -> "Scorecard":
        cluster = _clusters(scored)
        quantile = float(stats.t.ppf(0.975, max(len(np.unique(cluster)) - 1, 1)))
        scores = {name: np.array([getattr(one, name) for one in scored]) for name in ("model", *BASELINES)}
        leads = {name: _lead(scores["model"] - scores[name], cluster, quantile) for name in BASELINES}
        inside = np.array([one.inside(0.95) for one in scored])
        coverage = float(inside.mean())
        by_chance = quantile * np.fmax(standard_error(inside, cluster), math.sqrt(0.95 * 0.05 / len(scored)))
        return cls(
            measurements=len(scored),
            scores={name: float(values.mean()) for name, values in scores.items()},
            leads=leads,
            coverage=coverage,
            coverage_50=float(np.mean([one.inside(0.5) for one in scored])),
            too_narrow=bool(coverage < min(_LEAST_COVERAGE, 0.95 - by_chance)),
        )

    def to_dict(self) -> dict[str, object]:
        return self._asdict() | {"leads": {name: lead._asdict() for name, lead in self.leads.items()}}


def _lead(differences: np.ndarray, cluster: Int[np.ndarray, " measurement"], quantile: float) -> Lead:
    mean = float(differences.mean())
    error = standard_error(differences, cluster)
    # A model that fails grossly fails by very different amounts, which swell the standard error. Signs are not fooled.
    sums = np.bincount(cluster, differences)[np.unique(cluster)]
    by_signs = stats.binomtest(int(np.sum(sums < 0)), len(sums), alternative="greater").pvalue < 0.025
    if mean > quantile * error:
        return Lead(mean, error, BETTER)
    return Lead(mean, error, WORSE if mean < -quantile * error or (mean < 0 and by_signs) else UNCLEAR)


def _clusters(scored: Sequence[Scored]) -> Int[np.ndarray, " measurement"]:
    names, series = np.unique([one.series for one in scored], return_inverse=True)
    times = np.array([one.time for one in scored])
    stretches = math.ceil(_LEAST_CLUSTERS / len(names))
    cluster = series * stretches
    for own in (series == number for number in range(len(names))):
        distinct, rank = np.unique(times[own], return_inverse=True)
        cluster[own] += rank * stretches // len(distinct)
    return cluster


@result
class Validation(Result):
    """`scores` and `coverage` are those of all hidden measurements. `splits` has a scorecard for "later_times" and for
    "left_out_jars", `quantities` one for each measured quantity, and `to_pandas` lists every measurement.
    """

    _plot: ClassVar[str] = "validation"

    model: Model
    notes: tuple[Note, ...]
    _scored: tuple[Scored, ...]
    _settings: dict[str, Any]

    @property
    def overall(self) -> Scorecard:
        return Scorecard.of(self._scored)

    @property
    def scores(self) -> dict[str, float]:
        return self.overall.scores

    @property
    def coverage(self) -> float:
        return self.overall.coverage

    @property
    def splits(self) -> dict[str, Scorecard]:
        return self._by("split")

    @property
    def quantities(self) -> dict[str, Scorecard]:
        return self._by("quantity")

    def _by(self, field: str) -> dict[str, Scorecard]:
        labels = dict.fromkeys(getattr(one, field) for one in self._scored)
        return {label: Scorecard.of([one for one in self._scored if getattr(one, field) == label]) for label in labels}

    @property
    def verdict(self) -> str:
        """In plain words, which may change between releases. Programs read the `outcome` of each lead."""
        sentences = [f"On {TITLES[split]} {_compared(card)} {_on_bands(card)}" for split, card in self.splits.items()]
        if any(note.code in ("refit_missed_optimum", "refit_doubtful", "forecasts_unsolved") for note in self.notes):
            return " ".join([*sentences, "A search or a solver had trouble, so the model may be better than this."])
        return " ".join([_in_short(list(self.splits.values()), self.overall), *sentences])

    def to_dict(self) -> dict[str, object]:
        left_out = self._settings["left_out"]
        return self.overall.to_dict() | {
            "verdict": self.verdict,
            "splits": {split: card.to_dict() | {"left_out": left_out[split]} for split, card in self.splits.items()},
            "quantities": {name: card.to_dict() for name, card in self.quantities.items()},
            "notes": self.notes,
        }

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame([vars(one) for one in self._scored])

    def to_xarray(self) -> "xr.DataTree":
        from stoichjax.results.storage import to_tree

        return to_tree("validation", self.model, self._settings, self.notes, measurements=self._scored)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Validation":
        from stoichjax.results.storage import read_records

        scored = read_records(tree, "measurements", Scored)
        return cls(model, read_notes(tree.attrs), scored, json.loads(tree.attrs["settings"]))

    def __str__(self) -> str:
        cards = [(TITLES[split], card) for split, card in self.splits.items()]
        cards += [("both", self.overall)] * (len(cards) > 1)
        if len(quantities := self.quantities) > 1:
            cards += [(f"{name} alone", card) for name, card in quantities.items()]
        rows = []
        for title, card in cards:
            against = [
                f"{card.scores[name]:.3f} (lead {lead.difference:+.3f} +- {lead.standard_error:.3f})"
                for name, lead in card.leads.items()
            ]
            bands = f"{card.coverage:.0%}", f"{card.coverage_50:.0%}"
            rows.append((title, card.measurements, f"{card.scores['model']:.3f}", *against, *bands))
        header = ["", "count", "model", "noise around a constant", "autoregression", "in 95% band", "in 50% band"]
        heading = (
            f"Validation of {self.model.name}: log density per measurement, of data that it was refitted without. "
            "Higher is better."
        )
        return with_notes([f"{heading}\n{table(header, rows)}", self.verdict], self.notes)


def _in_short(cards: Sequence[Scorecard], overall: Scorecard) -> str:
    outcomes = {name: {card.leads[name].outcome for card in (*cards, overall)} for name in BASELINES}
    if WORSE in outcomes["noise_only"]:
        return "The model fails on new data: a constant does better."
    if WORSE in outcomes["autoregression"]:
        return "The model misses something: a rule without any biology does better."
    if all(lead.outcome == BETTER for lead in overall.leads.values()):
        overconfident = any(card.too_narrow for card in cards)
        return f"The model forecasts better than both baselines{', but is too sure of itself' * overconfident}."
    if overall.leads["noise_only"].outcome == BETTER:
        return "The model forecasts better than a constant, but is not shown to beat a rule without any biology."
    return "These data cannot tell whether the model forecasts better than a constant."


def _compared(card: Scorecard) -> str:
    verbs = {BETTER: "beats", WORSE: "loses to", UNCLEAR: "cannot be told from"}
    first, second = (lead.outcome for lead in card.leads.values())
    if first == second:
        return f"it {verbs[first]} {'either baseline' if first == UNCLEAR else 'both baselines'}."
    return f"it {verbs[first]} {BASELINES['noise_only']}, and {verbs[second]} {BASELINES['autoregression']}."


def _on_bands(card: Scorecard) -> str:
    held = f"hold {card.coverage:.0%} of the measurements"
    return f"Its 95% bands {f'are too narrow: they {held}' if card.too_narrow else held}."

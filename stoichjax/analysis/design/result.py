"""The result of `design`."""

import json
import math

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.study.file import Description
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, record, result
from stoichjax.results.storage import read_records, to_tree
from stoichjax.results.text import cell, table

_SETTINGS = ("target", "median", "lower", "upper", "sd", "log", "basis", "draws", "seed")


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.0%}"


@record
class Experiment:
    name: str
    narrowing: float
    """The expected share by which the target's standard deviation falls, or NaN if no draw was solved."""
    lower: float
    upper: float
    """The narrowing lies between these in 95% of the draws."""
    sd: float
    """The standard deviation that is expected to remain."""
    jars: int
    measurements: int
    failed: int
    """The number of draws in which it cannot be set up, or was not solved."""
    description: Description
    """The candidate as `design` takes it."""


@result
class Design(Result):
    """The `candidates`, best first: `design[0]`, or by name. The other figures describe the target as it is now.

    With `log`, each `sd` is that of the target's logarithm.
    """

    model: Model
    target: str
    median: float
    lower: float
    upper: float
    sd: float
    log: bool
    basis: str
    draws: int
    seed: int
    candidates: tuple[Experiment, ...]
    notes: tuple[Note, ...]
    _plot = "design"

    def __getitem__(self, key: int | str) -> Experiment:
        if not isinstance(key, str):
            return self.candidates[key]
        if key not in (named := {one.name: one for one in self.candidates}):
            raise unknown_name("candidate", key, named)
        return named[key]

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(map(vars, self.candidates)).drop(columns="description")

    def _settings(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in _SETTINGS}

    def to_dict(self) -> dict[str, object]:
        return self._settings() | {"candidates": [vars(one) for one in self.candidates], "warnings": self.notes}

    def to_xarray(self) -> "xr.DataTree":
        return to_tree("design", self.model, self._settings(), self.notes, candidates=self.candidates)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Design":
        candidates = read_records(tree, "candidates", Experiment)
        return cls(model, **json.loads(tree.attrs["settings"]), candidates=candidates, notes=read_notes(tree.attrs))

    def __str__(self) -> str:
        sd = "sd of log" if self.log else "sd"
        heading = (
            f"Target: {self.target}, now {self.median:.4g} (95%: {self.lower:.4g} to {self.upper:.4g}; {sd} "
            f"{self.sd:.3g}), from {self.draws} draws of the {self.basis}"
        )
        columns: dict[str, list[object]] = {
            "next experiment": [one.name for one in self.candidates],
            "narrowing": [_percent(one.narrowing) for one in self.candidates],
            "in 95% of draws": [f"{_percent(one.lower)} to {_percent(one.upper)}" for one in self.candidates],
            sd: [one.sd for one in self.candidates],
            "jars": [one.jars for one in self.candidates],
            "measurements": [one.measurements for one in self.candidates],
        }
        if any(one.failed for one in self.candidates):
            columns["failed draws"] = [one.failed for one in self.candidates]
        return with_notes([cell(heading), table(list(columns), zip(*columns.values(), strict=True), 3)], self.notes)

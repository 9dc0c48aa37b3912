"""The result of `sobol`."""

import json
from collections.abc import Mapping, Sequence
from typing import Self, TypedDict

import numpy as np

from stoichjax.analysis.sensitivity.sobol_indices import ORDERS
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import Note, note_attributes, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell, table


class SobolSettings(TypedDict):
    of: str
    """What the quantities belong to, in words."""
    ranges: Mapping[str, Sequence[float | str]]
    initial: np.ndarray
    samples: int
    seed: int
    members: int


@result
class Sobol(Result):
    """`first_order` and `total_order` are labelled by `quantity` and `parameter`, and `failed` counts members.

    `to_xarray()` also holds the 95% intervals, and each quantity's `mean` and `sd` over the ranges.
    """

    model: Model
    _data: "xr.Dataset"
    _settings: SobolSettings
    notes: tuple[Note, ...]
    _plot = "sobol"

    @property
    def first_order(self) -> "xr.DataArray":
        return self._data["first_order"]

    @property
    def total_order(self) -> "xr.DataArray":
        return self._data["total_order"]

    @property
    def failed(self) -> "xr.DataArray":
        return self._data["failed"]

    def to_pandas(self) -> "pd.DataFrame":
        return self._data.to_dataframe(["quantity", "parameter"]).reset_index()

    def to_dict(self) -> dict[str, object]:
        indices = self.to_pandas().to_dict("records")
        return {"members": self._settings["members"], "indices": indices, "warnings": self.notes}

    def to_xarray(self) -> "xr.Dataset":
        return self._data.assign_attrs(stamp("sobol", self.model, self._settings) | note_attributes(notes=self.notes))

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> Self:
        data = tree.to_dataset().drop_attrs(deep=False)
        return cls(model, data, json.loads(tree.attrs["settings"]), read_notes(tree.attrs))

    def __str__(self) -> str:
        title = cell(f"Sobol indices of {self._settings['of']}, from {self._settings['members']:,} members")
        return with_notes([title, *(_table(name, one) for name, one in ranked_indices(self).items())], self.notes)


def ranked_indices(found: Sobol) -> "dict[str, xr.Dataset]":
    """The quantities that have indices, each with the strongest parameter first."""
    data = found._data
    each = {str(name): data.sel(quantity=name) for name in data["quantity"].values}
    return {name: one.sortby(-one["total_order"]) for name, one in each.items() if one["total_order"].notnull().all()}


def _table(quantity: str, indices: "xr.Dataset") -> str:
    columns = [indices["parameter"].values.tolist()]
    for order in ORDERS:
        # Adding zero turns -0.0 into 0.0.
        index, lower, upper = (indices[order + end].values.round(3) + 0.0 for end in ("", "_lower", "_upper"))
        columns += [index.tolist(), [f"{low:.3f} to {high:.3f}" for low, high in zip(lower, upper, strict=True)]]
    heading = cell(f"{quantity}: mean {indices['mean'].item():.4g}, sd {indices['sd'].item():.4g}")
    header = ["parameter", "first order", "95% interval", "total", "95% interval"]
    return f"{heading}\n{table(header, zip(*columns, strict=True))}"

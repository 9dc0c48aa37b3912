"""The result of `read_table`."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from stoichjax.core.deferred import pd, xr
from stoichjax.results.notebook import as_html
from stoichjax.results.notes import note_attributes, read_notes, unclassified
from stoichjax.tables.linking import link
from stoichjax.tables.rows import Column, Observed, TableRows
from stoichjax.tables.summary import report

if TYPE_CHECKING:
    from stoichjax.core.model import Model


class Observations(TableRows):
    """What `read_table` returns. Printing it shows how the table was understood.

    `series` (an index into `series_names`), `time` and `line` (the place in the source) have one entry per row.
    `notes` lists what the reader decided.
    """

    def for_model(self, model: "Model") -> Self:
        """A copy that also observes the columns named like states of `model`, with all names checked."""
        return dataclasses.replace(self, observe=link(self, model))

    def to_pandas(self) -> "pd.DataFrame":
        """The rows, indexed by series and time. A column with text or detection limits is given as text."""
        index = pd.MultiIndex.from_arrays(
            [np.array(self.series_names, dtype=object)[self.series], self.time], names=["series", "time"]
        )
        data = {
            name: cells.value if cells.exact else [text or None for text in cells.text]
            for name, cells in self._columns.items()
        }
        return pd.DataFrame(data, index=index)

    def to_xarray(self) -> "xr.Dataset":
        """Everything, in a form that netCDF can hold. Users' names are values here, so any text is allowed."""
        cells = list(self._columns.values())
        about = {
            "series_names": self.series_names,
            "faults": [column.fault for column in cells],
            "observe": self.observe,
            "source": self.source and str(self.source),
            "time_unit": self.time_unit,
            "series_columns": self.series_columns,
            "ratios": self._ratios,
            "sources": self._sources,
        }
        data = {name: xr.Variable("row", getattr(self, name)) for name in ("series", "time", "line")}
        for part in ("text", "value", "below"):
            data[part] = xr.Variable(("column", "row"), np.stack([getattr(column, part) for column in cells]))
        names = np.array(self.columns, dtype=object)
        return xr.Dataset(
            data, {"column": names}, {"stoichjax_table": json.dumps(about)} | note_attributes(notes=self.notes)
        )

    @classmethod
    def from_xarray(cls, dataset: "xr.Dataset") -> Self:
        """The inverse of `to_xarray`."""
        about = json.loads(dataset.attrs["stoichjax_table"])
        text, value, below = (dataset[part].to_numpy() for part in ("text", "value", "below"))
        columns = {
            str(name): Column(text[i].astype(object), value[i], below[i].astype(bool), about["faults"][i])
            for i, name in enumerate(dataset["column"].to_numpy())
        }
        return cls(
            series_names=tuple(about["series_names"]),
            series=dataset["series"].to_numpy(),
            time=dataset["time"].to_numpy(),
            line=dataset["line"].to_numpy(),
            _columns=columns,
            observe={name: Observed(*observed) for name, observed in about["observe"].items()},
            source=about["source"] and Path(about["source"]),
            time_unit=about["time_unit"],
            series_columns=tuple(about["series_columns"]),
            # Format version 1 kept the bare texts of the notes with the rest.
            notes=unclassified(about["notes"]) if "notes" in about else read_notes(dataset.attrs),
            _ratios=about["ratios"],
            _sources=tuple(about.get("sources", ())),
        )

    def __repr__(self) -> str:
        return report(self)

    def _repr_html_(self) -> str:
        return as_html(self)

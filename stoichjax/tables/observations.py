"""A table after reading: rows sorted by series and time, and which columns observe which states."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.names import find_column, quote

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from stoichjax.core.model import Model


class Observed(NamedTuple):
    """The state equals the column times the factor."""

    column: str
    factor: float = 1.0


class Measurements(NamedTuple):
    """The filled cells of one column. Where `below` is set, `value` is the detection limit."""

    series: np.ndarray
    time: np.ndarray
    value: np.ndarray
    below: np.ndarray
    line: np.ndarray


class Column(NamedTuple):
    """One column: the text of each cell ("" if missing) and its number. `fault` says why it cannot be numbers."""

    text: np.ndarray
    value: np.ndarray
    below: np.ndarray
    fault: str = ""

    @property
    def exact(self) -> bool:
        """Whether `value` says all that the column holds."""
        return not (self.fault or self.below.any())

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.text[rows], self.value[rows], self.below[rows], self.fault)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """What `read_table` returns. Printing it shows how the table was understood.

    `series` (an index into `series_names`), `time` and `line` (the place in the source) have one entry per row.
    """

    series_names: tuple[str, ...]
    series: np.ndarray
    time: np.ndarray
    line: np.ndarray
    _columns: Mapping[str, Column]
    observe: dict[str, Observed]
    source: Path | None = None
    time_unit: str = ""
    series_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _ratios: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of all columns but time."""
        return tuple(self._columns)

    def find(self, column: str) -> str:
        """The full name of a column, given without regard to its unit, spaces or letter case."""
        return find_column(column, self._columns)

    def measurements(self, column: str) -> Measurements:
        """The cells of a column that are not missing."""
        cells = self._numeric(column)
        rows = ~np.isnan(cells.value)
        return Measurements(self.series[rows], self.time[rows], cells.value[rows], cells.below[rows], self.line[rows])

    def numbers(self, column: str) -> np.ndarray:
        """One exact number for each row, NaN where it is missing."""
        cells = self._numeric(column)
        if cells.below.any():
            row = cells.below.argmax()
            raise StoichjaxError(
                f"Line {self.line[row]}, column {quote(self.find(column))}: {quote(cells.text[row])} is a detection "
                "limit, but an exact number is needed here."
            )
        return cells.value.copy()

    def per_series(self, column: str) -> tuple[float | str, ...]:
        """The one value that each series has in a column: numbers if the whole column is numbers, else text."""
        name = self.find(column)
        cells = self._columns[name]
        values = cells.value if cells.exact else cells.text
        rows = np.flatnonzero(cells.text != "")
        present, first = np.unique(self.series[rows], return_index=True)
        if len(present) < len(self.series_names):
            absent = np.setdiff1d(np.arange(len(self.series_names)), present)[0]
            raise StoichjaxError(f"Column {quote(name)} is empty for series {quote(self.series_names[absent])}.")
        leader = rows[first][self.series[rows]]
        if (differs := values[rows] != values[leader]).any():
            a, b = leader[differs][0], rows[differs][0]
            raise StoichjaxError(
                f"Column {quote(name)} must have one value in each series, but series "
                f"{quote(self.series_names[self.series[a]])} has {quote(cells.text[a])} on line {self.line[a]} and "
                f"{quote(cells.text[b])} on line {self.line[b]}. Correct the cell, or name the series column(s)."
            )
        return tuple(values[rows[first]].tolist())

    def for_model(self, model: "Model") -> Self:
        """A copy that also observes the columns named like states of `model`, with all names checked."""
        from stoichjax.tables.linking import link

        return dataclasses.replace(self, observe=link(self, model))

    def _numeric(self, column: str) -> Column:
        cells = self._columns[self.find(column)]
        if cells.fault:
            raise StoichjaxError(cells.fault)
        return cells

    def to_pandas(self) -> "pd.DataFrame":
        """The rows, indexed by series and time. A column with text or detection limits is given as text."""
        import pandas as pd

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
        import xarray as xr

        cells = list(self._columns.values())
        about = {
            "series_names": self.series_names,
            "faults": [column.fault for column in cells],
            "observe": self.observe,
            "source": self.source and str(self.source),
            "time_unit": self.time_unit,
            "series_columns": self.series_columns,
            "notes": self.notes,
            "ratios": self._ratios,
        }
        data: dict[str, Any] = {name: ("row", getattr(self, name)) for name in ("series", "time", "line")}
        for part in ("text", "value", "below"):
            data[part] = (("column", "row"), np.stack([getattr(column, part) for column in cells]))
        names = np.array(self.columns, dtype=object)
        return xr.Dataset(data, {"column": names}, {"stoichjax_table": json.dumps(about)})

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
            tuple(about["series_names"]),
            dataset["series"].to_numpy(),
            dataset["time"].to_numpy(),
            dataset["line"].to_numpy(),
            columns,
            {name: Observed(*observed) for name, observed in about["observe"].items()},
            about["source"] and Path(about["source"]),
            about["time_unit"],
            tuple(about["series_columns"]),
            tuple(about["notes"]),
            about["ratios"],
        )

    def __repr__(self) -> str:
        from stoichjax.tables.summary import report

        return report(self)

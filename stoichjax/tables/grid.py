"""Cells on their way from a source to observations, and the limits on their number."""

import dataclasses
import datetime
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.names import quote, tidy

MAX_BYTES = 50_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 2_000
MAX_CELLS = 5_000_000

# A float was stored as a number, so no decimal mark is in doubt. An empty cell is "".
Cell = str | float


class Grid(NamedTuple):
    """The rows of a source that are not empty, with their line numbers. Only text files have a `delimiter`."""

    rows: list[list[Cell]]
    lines: list[int]
    delimiter: str = ""


class Table(NamedTuple):
    """Named object arrays of cells, with the line that each row came from."""

    columns: dict[str, np.ndarray]
    line: np.ndarray

    def place(self, row: Any, column: str) -> str:
        return f"Line {self.line[row]}, column {quote(column)}"


@dataclasses.dataclass
class Log:
    """What the reader decided. A doubt is also given as a warning, once the whole table has been read."""

    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)


def check_size(rows: int, columns: int, cells: int | None = None) -> None:
    cells = rows * columns if cells is None else cells
    for what, count, limit in ("rows", rows, MAX_ROWS), ("columns", columns, MAX_COLUMNS), ("cells", cells, MAX_CELLS):
        if count > limit:
            raise StoichjaxError(f"The table has more than {limit:,} {what}, which is the limit. Thin it or split it.")


def as_cell(value: Any) -> Cell:
    """A value from a workbook or a data frame as a cell."""
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, str):
        return tidy(value)
    if value is None:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(float(value)) < 2**53:
        return float(value)
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1)!r} days"
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def lines_text(lines: Any) -> str:
    """ "line 3" or "lines 3, 4, 9", for a message."""
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"

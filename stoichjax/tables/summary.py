"""How a table was understood, as JSON values and as text."""

from typing import NamedTuple

import numpy as np

from stoichjax.results.notes import UNCLASSIFIED, Severity
from stoichjax.results.text import cell, table
from stoichjax.tables.cells import UNCALCULATED
from stoichjax.tables.numbers import HOLDS_LABELS
from stoichjax.tables.rows import Column, TableRows, cells_of, source_names

_MOST_SERIES_SHOWN = 40


class SeriesSummary(NamedTuple):
    name: str
    times: int
    first: float
    last: float
    longest_gap: float | None


class ColumnSummary(NamedTuple):
    """Gaps and repeats are counted by series and time, so that a long table and its wide twin agree."""

    values: int
    missing: int
    repeated: int
    zeros: int
    below_limit: int
    minimum: float | None
    maximum: float | None
    not_numeric: str | None


def summarise(data: TableRows) -> dict[str, object]:
    """What `check --json` prints."""
    return {
        "source": data.source and str(data.source),
        "sources": source_names(data),
        "rows": len(data.time),
        "time_unit": data.time_unit or None,
        "series_columns": data.series_columns,
        "series": [one._asdict() for one in series_summaries(data)],
        "columns": {name: column._asdict() for name, column in column_summaries(data).items()},
        "observe": {name: observed._asdict() for name, observed in data.observe.items()},
        "notes": data.notes,
    }


def report(data: TableRows) -> str:
    """What `check` prints."""
    by = f", by {' and '.join(data.series_columns)}" if data.series_columns else ""
    unit = f", time in {data.time_unit}s" if data.time_unit else ""
    sources = ", ".join(source_names(data)) or "Table"
    title = f"{sources}: {len(data.time)} rows in {len(data.series_names)} series{by}{unit}"
    series = table(["series", "times", "first", "last", "longest gap"], series_summaries(data)[:_MOST_SERIES_SHOWN])
    if len(data.series_names) > _MOST_SERIES_SHOWN:
        series += f"\n... and {len(data.series_names) - _MOST_SERIES_SHOWN} more"
    rows = []
    for name, column in column_summaries(data).items():
        if name in data.series_columns:
            continue
        *figures, _ = column
        uses = [
            f"{state} = column * {observed.factor:g}".removesuffix(" * 1")
            for state, observed in data.observe.items()
            if observed.column == name
        ]
        rows.append([name, *figures, ", ".join(uses) or ("text" if column.not_numeric else "")])
    header = ["column", "values", "missing", "repeated", "zeros", "below limit", "least", "greatest", "use"]
    notes = [
        f"Warning: {note}" if note.severity is Severity.WARNING and note.code != UNCLASSIFIED else note
        for note in data.notes
    ]
    return "\n\n".join(
        [cell(title), series, table(header, rows), "\n".join(map(cell, (*notes, *spoilt_numbers(data))))]
    )


def spoilt_numbers(data: TableRows) -> list[str]:
    """Why columns are not numbers. One of labels needs no excuse, but one with a spoilt number does."""
    return [
        column.fault
        for name, column in cells_of(data).items()
        if name not in data.series_columns
        and column.fault
        and not column.fault.endswith(HOLDS_LABELS)
        and any(text[:1].isdigit() or text == UNCALCULATED for text in column.text)
    ]


def series_summaries(data: TableRows) -> list[SeriesSummary]:
    starts = np.searchsorted(data.series, np.arange(len(data.series_names) + 1))
    summaries = []
    for name, start, end in zip(data.series_names, starts[:-1], starts[1:], strict=True):
        times = np.unique(data.time[start:end])
        longest_gap = np.diff(times).max() if len(times) > 1 else None
        summaries.append(SeriesSummary(name, len(times), times[0], times[-1], longest_gap))
    return summaries


def column_summaries(data: TableRows) -> dict[str, ColumnSummary]:
    new_moment = np.r_[True, (np.diff(data.series) != 0) | (np.diff(data.time) != 0)]
    moment = np.cumsum(new_moment)
    return {name: _column(column, moment) for name, column in cells_of(data).items()}


def _column(column: Column, moment: np.ndarray) -> ColumnSummary:
    """`moment` numbers the pairs of series and time from 1, with an entry for each row."""
    filled = column.text != ""
    values = column.value[filled]
    visited = len(np.unique(moment[filled]))
    numeric = not column.fault and values.size > 0
    return ColumnSummary(
        values=values.size,
        missing=int(moment[-1]) - visited,
        repeated=values.size - visited,
        zeros=int((values == 0).sum()),
        below_limit=int(column.below.sum()),
        minimum=values.min() if numeric else None,
        maximum=values.max() if numeric else None,
        not_numeric=column.fault or None,
    )

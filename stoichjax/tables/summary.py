"""How a table was understood, as JSON values and as text."""

from typing import Any

import numpy as np

from stoichjax.results.text import cell, table
from stoichjax.tables.observations import Column, Observations

_SHOWN = 40


def summarise(data: Observations) -> dict[str, Any]:
    """What `check --json` prints."""
    starts = np.searchsorted(data.series, np.arange(len(data.series_names) + 1))
    series = []
    for name, start, end in zip(data.series_names, starts[:-1], starts[1:], strict=True):
        times = np.unique(data.time[start:end])
        gap = np.diff(times).max() if len(times) > 1 else None
        series.append({"name": name, "times": len(times), "first": times[0], "last": times[-1], "longest_gap": gap})
    new = np.r_[True, (np.diff(data.series) != 0) | (np.diff(data.time) != 0)]
    moment = np.cumsum(new)
    return {
        "source": data.source and str(data.source),
        "rows": len(data.time),
        "time_unit": data.time_unit or None,
        "series_columns": data.series_columns,
        "series": series,
        "columns": {name: _column(column, moment) for name, column in data._columns.items()},
        "observe": {name: observed._asdict() for name, observed in data.observe.items()},
        "notes": data.notes,
    }


def _column(column: Column, moment: np.ndarray) -> dict[str, Any]:
    """Gaps and repeats are counted by series and time, so that a long table and its wide twin agree."""
    filled = column.text != ""
    values, visited = column.value[filled], len(np.unique(moment[filled]))
    numeric = not column.fault and values.size > 0
    return {
        "values": int(filled.sum()),
        "missing": int(moment[-1]) - visited,
        "repeated": int(filled.sum()) - visited,
        "zeros": int((values == 0).sum()),
        "below_limit": int(column.below.sum()),
        "minimum": values.min() if numeric else None,
        "maximum": values.max() if numeric else None,
        "not_numeric": column.fault or None,
    }


def report(data: Observations) -> str:
    """What `check` prints."""
    about = summarise(data)
    by = f", by {' and '.join(data.series_columns)}" if data.series_columns else ""
    unit = f", time in {data.time_unit}s" if data.time_unit else ""
    title = f"{data.source or 'Table'}: {about['rows']} rows in {len(data.series_names)} series{by}{unit}"
    series = table(
        ["series", "times", "first", "last", "longest gap"], (list(s.values()) for s in about["series"][:_SHOWN])
    )
    if len(data.series_names) > _SHOWN:
        series += f"\n... and {len(data.series_names) - _SHOWN} more"
    rows, faults = [], []
    for name, column in about["columns"].items():
        if name in data.series_columns:
            continue
        fault = column.pop("not_numeric")
        uses = [
            f"{state} = column * {o.factor:g}".removesuffix(" * 1")
            for state, o in data.observe.items()
            if o.column == name
        ]
        rows.append([name, *column.values(), ", ".join(uses) or ("text" if fault else "")])
        # A column of labels needs no excuse, but one spoilt number does.
        if fault and any(text[:1].isdigit() for text in data._columns[name].text):
            faults.append(fault)
    columns = table(
        ["column", "values", "missing", "repeated", "zeros", "below limit", "least", "greatest", "use"], rows
    )
    return "\n\n".join([cell(title), series, columns, "\n".join(map(cell, (*data.notes, *faults)))])

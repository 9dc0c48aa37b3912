"""Read a table of time series."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stoichjax.tables.names import find_column, matches
from stoichjax.tables.observations import Column, Observations, Observed


def read_table(source: Any, *, time: Any = None, series: Any = None, observe: Any = None) -> Observations:
    """Clean CSV files and data frames."""
    is_frame = isinstance(source, pd.DataFrame)
    frame = source.reset_index(drop=True) if is_frame else pd.read_csv(source, skipinitialspace=True)

    def pick(given: Any, *usual: str) -> Any:
        if given:
            return find_column(given if isinstance(given, str) else given[0], frame)
        return next((found for name in usual for found in matches(name, frame)), None)

    time, series = pick(time, "time", "day", "year", "t"), pick(series, "series", "jar")
    frame = frame.sort_values([series, time] if series else time, kind="stable")
    index, names = pd.factorize(frame[series].astype(str) if series else np.full(len(frame), "1", dtype=object))
    columns = {}
    for name in frame.columns.drop(time):
        value = pd.to_numeric(frame[name], errors="coerce").to_numpy(float)
        text = np.array(["" if pd.isna(cell) else str(cell) for cell in frame[name]], dtype=object)
        fault = f"Column {name!r} holds text." if (np.isnan(value) & (text != "")).any() else ""
        columns[name] = Column(text, value, np.zeros(len(frame), bool), fault)
    links = {}
    for name, text in (observe or {}).items():
        column, _, factor = text.partition("*")
        links[name] = Observed(find_column(column, columns), float(factor or 1))
    path = None if is_frame else Path(source)
    line = frame.index.to_numpy() + 2
    return Observations(tuple(names), index, frame[time].to_numpy(float), line, columns, links, path)

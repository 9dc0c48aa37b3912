"""pandas and xarray objects as sheets."""

import math
from collections.abc import Hashable, Mapping

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.cells import Sheet, as_cell, as_text, check_size


def read_frame(source: object) -> Sheet:
    """The rows are numbered as in a file: the header is line 1."""
    frame = _as_frame(source)
    check_size(*frame.shape)
    index = frame.index
    if any(name is not None for name in index.names):
        repeated = [name for name in index.names if name in frame.columns and _repeats(frame, name)]
        frame = frame.drop(columns=repeated).reset_index(allow_duplicates=True)
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.reset_index(names="time", allow_duplicates=True)
    elif not isinstance(index, pd.RangeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    header = [" ".join(as_text(as_cell(part)) for part in name).strip() for name in names]
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = {line: [as_cell(value) for value in row] for line, row in enumerate(values, 2)}
    rows = {line: row for line, row in rows.items() if any(cell != "" for cell in row)}
    return Sheet([list(header), *rows.values()], [1, *rows], headed=True)


def _repeats(frame: "pd.DataFrame", name: Hashable) -> bool:
    return list(frame[name]) == list(frame.index.get_level_values(name))


def _as_frame(source: object) -> "pd.DataFrame":
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    if isinstance(source, xr.Dataset):
        check_size(math.prod(source.sizes.values()), len(source.variables))
        if not source.sizes:
            raise StoichjaxError("The dataset has no dimension, so it holds no time series.")
        units = {name: variable.attrs.get("units") for name, variable in source.variables.items()}
        # A dimension without a coordinate only counts, and must not pass for times.
        counters = {name: f"position along {name}" for name in source.dims if name not in source.coords}
        frame = source.to_dataframe().reset_index()
        return frame.rename(columns={name: f"{name} ({unit})" for name, unit in units.items() if unit} | counters)
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame(source.name or "value")
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame(dict(source))
        except ValueError as error:
            raise StoichjaxError(f"The columns do not make a table: {error}.") from None
    raise StoichjaxError(
        f"A table is a path, a pandas or xarray object or a dict of columns, not a {type(source).__name__}."
    )

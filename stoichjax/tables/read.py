"""Read a table of time series, as a person saved it."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.results.files import PathLike
from stoichjax.tables import shapes
from stoichjax.tables.cells import Cell, Table, lines_text
from stoichjax.tables.dates import ORDERS
from stoichjax.tables.files import read_file
from stoichjax.tables.header import cut_table, header_row
from stoichjax.tables.linking import observed, split_factor
from stoichjax.tables.log import ReadingLog
from stoichjax.tables.names import find_column, listed, matches, quote, tidy
from stoichjax.tables.numbers import blanked, read_columns
from stoichjax.tables.observations import Observations
from stoichjax.tables.ratios import BASES
from stoichjax.tables.rows import Column
from stoichjax.tables.series import check_series, choose_series, read_series
from stoichjax.tables.times import choose_times, merge_calendar, names_time, read_times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike

Names: TypeAlias = str | Sequence[str] | None
TableSource: TypeAlias = "PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, ArrayLike]"


class _ColumnUses(NamedTuple):
    """The columns that hold something other than plain values."""

    clocks: list[str]
    series: list[str]
    long: list[str]
    """The column of names and the column of values, or none if the table is not in long form."""
    taken: set[str]
    """The columns that cannot tell series apart: the clocks, the long pair and those that the user observes."""


def read_table(
    source: TableSource,
    *,
    time: Names = None,
    series: Names = None,
    observe: Mapping[str, str | tuple[str, float]] | None = None,
    long: Names | bool = None,
    wide: str | None = None,
    fill: Names = None,
    missing: Names = None,
    ratios: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Observations:
    """Read a CSV, TSV or xlsx file, a pandas or xarray object, or a dict of columns. Print the result to check it.

    `time` and `series` name columns, and are found by their usual names if left out. `observe` maps a state or a
    derived quantity to `"COL"` or `"COL*FACTOR"`; a column named like a state needs no entry.

    The other options settle what a table leaves open, and an error asks for them when they are needed:
    `long=("NAMES", "VALUES")` or `False`; `wide="{name}_{series}"`; `fill`, the columns whose empty cells repeat the
    one above; `missing`, further marks of a missing value; `ratios`, "mass" or "molar"; `dates`, "dmy", "mdy" or
    "ymd"; `decimal`, "point" or "comma"; `sheet`; `header`, a line number; `delimiter`; `encoding`.
    """
    if not isinstance(observe := {} if observe is None else observe, Mapping):
        raise StoichjaxError(f'observe maps states to columns, as in {{"P": "algae"}}, but is {observe!r}.')
    ratios = _choice("ratios", ratios, BASES)
    dates = _choice("dates", dates, ORDERS)
    decimal = _choice("decimal", {".": "point", ",": "comma"}.get(decimal or "", decimal), ("point", "comma"))
    times, time_factor = _time_columns(time)
    wanted = [split_factor(text)[0] for text in observe.values()]
    log = ReadingLog()

    def is_time(name: str) -> bool:
        if wide and "{time}" in wide:
            return False
        return any(matches(text, [name]) for text in times) if times else names_time(name)

    # From the source to named columns of cells.
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path is None:
        from stoichjax.tables.frames import read_frame

        cells = read_frame(source)
        header = 1
    else:
        cells = read_file(path, sheet, encoding, delimiter, [*times, *wanted, *_names(series)], is_time, log)
    table = cut_table(cells, header_row(cells, header, is_time, log), is_time, log)

    # To one time column.
    table = shapes.filled_down(table, _names(fill))
    if wide:
        table = shapes.from_wide(table, wide, log)
    table = merge_calendar(table, times, dates, log)
    uses = _column_uses(table, times, series, long, wanted, log)
    one_clock = len(uses.clocks) == 1
    if missing is not None:
        # Day 0 stays a day where 0 marks a missing count. Several time columns may be padded with the mark.
        table = blanked(table, _names(missing), spared=[*uses.series, *uses.clocks] if one_clock else uses.series)
    if not one_clock:
        table = shapes.from_own_times(table, uses.clocks, uses.series, log)

    # The time and the series of each row.
    clock = next(name for name in table.columns if name in uses.clocks)
    when, unit = read_times(table, clock, dates, decimal, cells.delimiter, log, named=bool(times))
    scaled = f" times {time_factor:g}" if time_factor else ""
    log.remark("time_column", f"Time is the column {quote(clock)}{scaled}.", first=True)
    series_names, index = read_series(table, uses.series, log)
    if one_clock:
        _check_repeats(table, uses, index, when, series is not None, log)

    # The values.
    if uses.long:
        names, values = uses.long
        table = shapes.from_long(table, names, values, log)
    columns = read_columns(table, decimal, cells.delimiter)
    del columns[clock]
    if not set(columns) - set(uses.series):
        raise StoichjaxError("The table has times, but no column of values.")
    columns |= {name: _as_labels(name, column) for name, column in columns.items() if name in uses.series}

    order = np.lexsort((table.line, when, index))
    data = Observations(
        series_names=series_names,
        series=index[order],
        time=when[order] * (time_factor or 1),
        line=table.line[order],
        _columns={name: column.take(order) for name, column in columns.items()},
        observe={},
        source=path,
        time_unit="" if time_factor else unit,
        series_columns=tuple(uses.series),
        _ratios=ratios,
    )
    links = {name: observed(data, name, text, log) for name, text in observe.items()}
    log.warn()
    return dataclasses.replace(data, observe=links, notes=(*log.remarks, *log.doubts))


def _time_columns(time: Names) -> tuple[list[str], float | None]:
    """The names that the user gave for time, and the factor that they share, as in "hours/24"."""
    scaled = [split_factor(text) for text in _names(time)]
    factors = {factor for _, factor in scaled}
    if len(factors) > 1:
        raise StoichjaxError("Give all time columns the same factor.")
    return [name for name, _ in scaled], next(iter(factors), None)


def _column_uses(
    table: Table, times: list[str], series: Names, long: Names | bool, wanted: list[str], log: ReadingLog
) -> _ColumnUses:
    clocks = choose_times(table, times, log)
    pair = _long_columns(table, long, clocks, wanted, _names(series))
    taken = {*clocks, *pair, *(name for text in wanted for name in matches(text, table.columns))}
    groups = choose_series(table, None if series is None else _names(series), taken)
    if both := set(groups) & {*clocks, *pair}:
        raise StoichjaxError(f"The column {listed(both)} cannot be the series and have another use too.")
    return _ColumnUses(clocks, groups, pair, taken)


def _names(value: object) -> list[str]:
    values = [] if value is None else value if isinstance(value, list | tuple) else [value]
    return [tidy(str(each)) for each in values]


def _choice(option: str, value: str | None, allowed: Collection[str]) -> str | None:
    if value is not None and value not in allowed:
        raise unknown_name(f"value of {option}", value, allowed)
    return value


def _long_columns(
    table: Table, long: Names | bool, clocks: list[str], wanted: list[str], series: list[str]
) -> list[str]:
    if long is False or long == "no":
        return []
    if long is None:
        pair = shapes.choose_long(table, clocks, wanted)
        return [] if any(matches(text, pair) for text in series) else pair
    given = long.split(",") if isinstance(long, str) else _names(long)
    pair = [find_column(text, table.columns) for text in given] if len(given) == 2 else []
    if len(set(pair) - set(clocks)) != 2:
        raise StoichjaxError(f"long names two columns, of names and of values, as in long=variable,value, not {long}.")
    return pair


def _check_repeats(
    table: Table, uses: _ColumnUses, series: np.ndarray, time: np.ndarray, named: bool, log: ReadingLog
) -> None:
    """Notice rows that pass for repeated measurements, but may be of other jars or mere copies."""
    if uses.long and all(table.columns[names := uses.long[0]] != ""):
        # In long form each name is a series of its own, as far as repeated times go.
        _, series = read_series(table, [*uses.series, names], ReadingLog())
    check_series(table, uses.series, series, time, uses.taken, named, log)
    seen: dict[tuple[Cell, ...], int] = {}
    rows = zip(table.line.tolist(), zip(*table.columns.values(), strict=True), strict=True)
    if copies := [line for line, row in rows if seen.setdefault(row, line) != line]:
        log.doubt(
            "rows_repeated",
            f"An earlier row is repeated in full on {lines_text(copies)}. Each counts as a measurement.",
        )


def _as_labels(name: str, column: Column) -> Column:
    """Jars 1.1 and 1.10 are two, though their numbers are one."""
    if column.fault or len(set(column.text)) == len(set(column.value)):
        return column
    return column._replace(fault=f"The column {quote(name)} holds the labels of the series, not numbers.")

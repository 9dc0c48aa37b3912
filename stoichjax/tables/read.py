"""Read a table of time series, as a person saved it."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.tables import shapes
from stoichjax.tables.dates import ORDERS
from stoichjax.tables.files import read_file
from stoichjax.tables.grid import Log, Table, lines_text
from stoichjax.tables.header import cut_table, header_row
from stoichjax.tables.linking import observed, split_factor
from stoichjax.tables.names import find_column, listed, matches, quote, tidy
from stoichjax.tables.numbers import blanked, read_columns
from stoichjax.tables.observations import Column, Observations
from stoichjax.tables.ratios import BASES
from stoichjax.tables.series import check_series, choose_series, read_series
from stoichjax.tables.times import choose_times, merge_calendar, names_time, read_times

Names = str | Sequence[str] | None


def read_table(
    source: Any,
    *,
    time: Names = None,
    series: Names = None,
    observe: Mapping[str, Any] | None = None,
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
    ratios, dates = _choice("ratios", ratios, BASES), _choice("dates", dates, ORDERS)
    decimal = _choice("decimal", {".": "point", ",": "comma"}.get(decimal or "", decimal), ("point", "comma"))
    scaled = [split_factor(text) for text in _names(time)]
    if len({factor for _, factor in scaled}) > 1:
        raise StoichjaxError("Give all time columns the same factor.")
    times, time_factor = [name for name, _ in scaled], scaled[0][1] if scaled else None
    wanted = [split_factor(text)[0] for text in observe.values()]
    log = Log()

    def is_time(name: str) -> bool:
        if wide and "{time}" in wide:
            return False
        return any(matches(text, [name]) for text in times) if times else names_time(name)

    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path is None:
        from stoichjax.tables.frames import read_frame

        grid, header = read_frame(source), 1
    else:
        grid = read_file(path, sheet, encoding, delimiter, [*times, *wanted, *_names(series)], is_time, log)
    table = cut_table(grid, header_row(grid, header, is_time, log), is_time, log)
    table = shapes.filled_down(table, _names(fill))
    if wide:
        table = shapes.from_wide(table, wide, log)
    table = merge_calendar(table, times, dates, log)
    clocks = choose_times(table, times, log)
    pair = _long_columns(table, long, clocks, wanted, _names(series))
    taken = {*clocks, *pair, *(name for text in wanted for name in matches(text, table.columns))}
    groups = choose_series(table, None if series is None else _names(series), taken)
    if both := set(groups) & {*clocks, *pair}:
        raise StoichjaxError(f"The column {listed(both)} cannot be the series and have another use too.")
    if missing is not None:
        # Day 0 stays a day where 0 marks a missing count. Several time columns may be padded with the mark.
        table = blanked(table, _names(missing), [*groups, *clocks * (len(clocks) == 1)])
    if len(clocks) > 1:
        table = shapes.from_own_times(table, clocks, groups, log)
    clock = next(name for name in table.columns if name in clocks)
    when, unit = read_times(table, clock, dates, decimal, grid.delimiter, log, named=bool(times))
    log.notes.insert(0, f"Time is the column {quote(clock)}{f' times {time_factor:g}' if time_factor else ''}.")
    series_names, index = read_series(table, groups, log)
    if len(clocks) == 1:
        # In long form each name is a series of its own, as far as repeated times go.
        apart = (
            read_series(table, [*groups, *pair[:1]], Log())[1] if pair and all(table.columns[pair[0]] != "") else index
        )
        check_series(table, groups, apart, when, taken, series is not None, log)
        _check_copies(table, log)
    if pair:
        table = shapes.from_long(table, pair[0], pair[1], log)
    columns = read_columns(table, decimal, grid.delimiter)
    del columns[clock]
    if not set(columns) - set(groups):
        raise StoichjaxError("The table has times, but no column of values.")
    order = np.lexsort((table.line, when, index))
    columns = {name: (_as_labels(name, c) if name in groups else c).take(order) for name, c in columns.items()}
    when, unit = when * (time_factor or 1), "" if time_factor else unit
    data = Observations(
        series_names, index[order], when[order], table.line[order], columns, {}, path, unit, tuple(groups), (), ratios
    )
    links = {name: observed(data, name, text, log) for name, text in observe.items()}
    for doubt in log.doubts:
        warn(doubt)
    return dataclasses.replace(data, observe=links, notes=(*log.notes, *log.doubts))


def _names(value: Any) -> list[str]:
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


def _check_copies(table: Table, log: Log) -> None:
    seen: dict[tuple, int] = {}
    rows = zip(table.line.tolist(), zip(*table.columns.values(), strict=True), strict=True)
    if copies := [line for line, row in rows if seen.setdefault(row, line) != line]:
        log.doubts.append(f"An earlier row is repeated in full on {lines_text(copies)}. Each counts as a measurement.")


def _as_labels(name: str, column: Column) -> Column:
    """Jars 1.1 and 1.10 are two, though their numbers are one."""
    if column.fault or len(set(column.text)) == len(set(column.value)):
        return column
    return column._replace(fault=f"The column {quote(name)} holds the labels of the series, not numbers.")

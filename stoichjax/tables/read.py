"""Read tables of time series, as a person saved them."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.results.files import PathLike
from stoichjax.tables.advice import about_table
from stoichjax.tables.combining.conditions import Condition, parse_conditions
from stoichjax.tables.combining.joining import Lookup, join_lookup, read_lookup
from stoichjax.tables.combining.linear import as_expression
from stoichjax.tables.combining.selecting import is_about_time, select_rows, times_meeting
from stoichjax.tables.combining.stacking import Stack, stack
from stoichjax.tables.combining.sums import with_sum
from stoichjax.tables.draft import Draft, assign_columns, check_shared_names, guess_series, open_table
from stoichjax.tables.linking import observed
from stoichjax.tables.log import ReadingLog
from stoichjax.tables.observations import Observations
from stoichjax.tables.options import choice, table_options
from stoichjax.tables.ratios import BASES
from stoichjax.tables.reading import read_draft
from stoichjax.tables.sources import named_sources, own_options
from stoichjax.tables.time.dates import one_date
from stoichjax.tables.time.durations import DAYS, UNITS

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Names: TypeAlias = str | Sequence[str] | None
TableSource: TypeAlias = "PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, ArrayLike]"


def read_table(
    source: "TableSource | Sequence[TableSource]",
    *,
    time: Names = None,
    series: Names = None,
    observe: Mapping[str, str | tuple[str, float]] | None = None,
    where: Names | Mapping[str, object] = None,
    join: "TableSource | Sequence[TableSource] | None" = None,
    long: Names | bool = None,
    wide: str | None = None,
    fill: Names = None,
    missing: Names = None,
    ratios: str | None = None,
    dates: str | None = None,
    year: int | str | None = None,
    origin: str | datetime.date | None = None,
    clock: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | str | None = None,
    last: int | str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    per_table: Mapping[str, Mapping[str, object]] | None = None,
) -> Observations:
    """Read a table, or a list of tables that are stacked by series and time. Print the result to check it.

    A table is a CSV, TSV, xlsx, xls, ods, rds or rda file, a pandas or xarray object, or a dict of columns.
    "FILE:SHEET" names one sheet of a workbook.

    `time` and `series` name columns, and are found by their usual names if left out. Time may have a factor and an
    offset, as in "sample*5+2". `observe` maps a state or a derived quantity to "COL", "COL*FACTOR" or a sum of such
    terms; a column named like a state needs no entry. `join` adds the columns of a table of treatments, or of a plate
    map. `where` keeps the rows that meet conditions such as "temp=15", "jar!=3,7" and "day<20".

    The other options settle what a table leaves open, and an error asks for them when they are needed:
    `long=("NAMES", "VALUES")` or `False`; `wide="{name}_{series}"`; `fill`, the columns whose empty cells repeat the
    one above; `missing`, further marks of a missing value; `ratios`, "mass" or "molar"; `dates`, "dmy", "mdy" or
    "ymd"; `year`, that of the first date; `origin`, the date of time 0; `clock`, "h:mm" or "mm:ss"; `time_unit`, the
    unit to convert time to; `decimal`, "point" or "comma"; `sheet`; `header` and `last`, line numbers; `delimiter`;
    `encoding`. `per_table={"counts.csv": {"dates": "dmy"}}` gives options to one table alone.
    """
    if not isinstance(observe := {} if observe is None else observe, Mapping):
        raise StoichjaxError(f'observe maps states to columns, as in {{"P": "algae"}}, but is {observe!r}.')
    expressions = {name: as_expression(given) for name, given in observe.items()}
    conditions = parse_conditions(where)
    ratios = choice("ratios", ratios, BASES)
    if time_unit is not None and str(time_unit).lower() not in UNITS:
        raise unknown_name("unit of time", time_unit, DAYS)
    start = None if origin is None else one_date(str(origin), dates, "origin")
    given = {
        "time": time, "series": series, "long": long, "wide": wide, "fill": fill, "missing": missing, "dates": dates,
        "year": year, "clock": clock, "decimal": decimal, "sheet": sheet, "header": header, "last": last,
        "delimiter": delimiter, "encoding": encoding,
    }  # fmt: skip
    common = {name: value for name, value in given.items() if value is not None}

    drafts, lookups = _open(source, join, common, per_table, list(expressions.values()))
    log = ReadingLog()
    on_time = [condition for condition in conditions if is_about_time(condition, drafts)]
    readings = []
    for draft in select_rows(drafts, [condition for condition in conditions if condition not in on_time], log):
        with about_table(draft.name):
            readings.append(read_draft(draft))
    rows = stack(readings, start, time_unit and UNITS[time_unit.lower()], log)

    order = _sorted_rows(rows, on_time, log)
    present, index = np.unique(rows.series[order], return_inverse=True)
    data = Observations(
        series_names=tuple(rows.series_names[i] for i in present),
        series=index,
        time=rows.time[order],
        line=rows.line[order],
        _columns={name: column.take(order) for name, column in rows.columns.items()},
        observe={},
        source=drafts[0].source.path,
        time_unit=rows.time_unit,
        series_columns=rows.series_columns,
        _ratios=ratios,
        _sources=tuple(draft.name for draft in drafts if draft.name),
    )
    links = {}
    for name, text in expressions.items():
        data, column, factor = with_sum(data, text, log)
        links[name] = observed(data, name, column, factor, log)

    whole = ReadingLog()
    parts: list[Draft | Lookup] = [*drafts, *lookups]
    for part in parts:
        whole.extend(part.log.notes(part.name))
    whole.extend(log.notes())
    whole.warn()
    return dataclasses.replace(data, observe=links, notes=whole.notes())


def _open(
    tables: object, joins: object, common: Mapping[str, object], per_table: object, observe: Sequence[str]
) -> tuple[list[Draft], list[Lookup]]:
    """Each table with the lookups joined to it, and the use of each of its columns settled."""
    sources, joined = named_sources(tables, joins)
    own = own_options([*sources, *joined], per_table)
    several = len(sources) > 1
    lookups = []
    for source, options in zip(joined, own[len(sources) :], strict=True):
        with about_table(source.name):
            lookups.append(read_lookup(source, table_options({}, options, several=False)))
    by_wells = any(lookup.lists_wells for lookup in lookups)
    drafts = []
    for source, options in zip(sources, own, strict=False):
        name = source.name if several else ""
        with about_table(name):
            draft = open_table(
                source, name, table_options(common, options, several=several), observe, by_wells=by_wells
            )
            for lookup in lookups:
                guess_series(draft)
                join_lookup(draft, lookup)
            assign_columns(draft)
        drafts.append(draft)
    check_shared_names(drafts)
    return drafts, lookups


def _sorted_rows(rows: Stack, on_time: Sequence[Condition], log: ReadingLog) -> np.ndarray:
    """The rows whose time meets the conditions, in the order of series and time."""
    order = np.lexsort((rows.line, rows.time, rows.series))
    for condition in on_time:
        order = order[times_meeting(condition, rows.time[order])]
        if not len(order):
            raise StoichjaxError(
                f"No row meets {condition}: time runs from {rows.time.min():g} to {rows.time.max():g}."
            )
    if on_time:
        log.remark("rows_selected", f"The conditions on time keep {len(order)} of {len(rows.time)} rows.")
    return order

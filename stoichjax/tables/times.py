"""Which columns hold the time, and the time of each row."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.cells import Cell, Table, as_text
from stoichjax.tables.dates import is_date, read_dates
from stoichjax.tables.log import ReadingLog
from stoichjax.tables.names import CACHED_NAMES, find_column, listed, matches, quote, split_unit, words
from stoichjax.tables.numbers import is_missing, is_number, is_value, read_columns

DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 30.4375,
    "year": 365.25,
}
_UNITS = {name + plural: name for name in DAYS for plural in ("", "s")} | {
    "s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "hrs": "hour", "d": "day",
    "doy": "day", "wk": "week", "yr": "year",
}  # fmt: skip
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha"}
_TIME_WORDS = {"time", "times", "doy", "zeit", "temps", "tiempo", "tijd", "jour", "día", "dia", "dag", *_DATE_WORDS} | {
    name + plural for name in DAYS for plural in ("", "s")
}
_FILLERS = {
    "elapsed",
    "sampling",
    "sample",
    "sampled",
    "experiment",
    "experimental",
    "exp",
    "of",
    "since",
    "start",
    "in",
}
_WITH_UNIT = re.compile(
    r"(?P<unit>[a-z]+) ?(?P<number>-?\d[\d.,]*)|(?P<value>-?\d[\d.,]*(?:e[-+]\d+)?) ?(?P<after>[a-z]+)", re.I
)
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
# This many rows of the other columns are read for evidence of the decimal mark.
_ROWS_SAMPLED = 200
# A gap of over half a year between days of the year is more likely the turn of the year than a pause in sampling.
_HALF_A_YEAR = 182
# Spreadsheets count days from 1900, so these are the dates of 1954 to 2119.
_SERIAL_DATES = (20_000, 80_000)


class Times(NamedTuple):
    value: np.ndarray
    unit: str


def unit_named(text: str) -> str:
    """The one unit of time that `text` names, in the singular, or ""."""
    found = [_UNITS[word] for word in words(text) if word in _UNITS]
    return "day" if words(text) == ["day", "of", "year"] else found[0] if len(set(found)) == 1 else ""


def _without_unit(cell: Cell) -> tuple[Cell, str]:
    """("3", "day") from "Day 3" or "3 d"."""
    if isinstance(cell, str) and (found := _WITH_UNIT.fullmatch(cell)):
        word = (found["unit"] or found["after"]).lower()
        # S1 and H2 are labels far more often than times.
        if word in _UNITS and (found["after"] or len(word) > 2):
            return found["number"] or found["value"], _UNITS[word]
    return cell, ""


def is_time_value(cell: Cell) -> bool:
    return is_value(_without_unit(cell)[0]) or is_date(as_text(cell))


@functools.lru_cache(maxsize=CACHED_NAMES)
def _subject(name: str) -> list[str] | None:
    """The words of a name besides those of time: none for "Time (d)", ["algae"] for "day_algae". None if no time."""
    label, unit = split_unit(name)
    found = words(label)
    # T alone may be the time, but T1 is a tank and T_P total phosphorus.
    short = found[:1] == ["tag"] or (found[:1] == ["t"] and (label == "T" or "T" not in label[:2]))
    if short and (unit_named(unit) or not unit or unit.startswith("column ")):
        found[0] = "time"
    if not _TIME_WORDS.intersection(found) or "per" in found or ("/" in label and "date" not in found):
        return None
    return [word for word in found if word not in _TIME_WORDS and word not in _FILLERS and word not in _UNITS]


def names_time(name: str) -> bool:
    """Whether a header may be that of a time column."""
    return _subject(name) is not None


def is_plain_time(name: str) -> bool:
    """Whether a header speaks of time and nothing else."""
    return _subject(name) == []


def served(clock: str, names: Sequence[str]) -> list[str]:
    """The columns that a time column is named after, as "day_algae" is after "algae (mg/l)"."""
    label, unit = split_unit(clock)
    others = [name for name in names if not names_time(name)]
    subject = [word for word in re.split(r"[\s_.-]+", label) if word.lower() not in {"t", *_TIME_WORDS}]
    for text in filter(None, (" ".join(subject), " ".join(_subject(clock) or []), unit)):
        if found := matches(text, others):
            return found
    return []


def choose_times(table: Table, given: Sequence[str], log: ReadingLog) -> list[str]:
    """The time column, or several that each serve their own columns."""
    names = [name for name, cells in table.columns.items() if not all(map(is_missing, cells))]
    own = [name for name in names if names_time(name) and served(name, names)]
    plain = [
        name
        for name in names
        if name not in own and (rest := _subject(name)) is not None and all(map(str.isdigit, rest))
    ]
    if given:
        chosen = list(dict.fromkeys(name for text in given for name in _twins(text, list(table.columns))))
        siblings = [name for name in plain if name != "T" and any(_family(name) == _family(each) for each in chosen)]
        for name in (*own, *siblings):
            if name not in chosen and not any(np.array_equal(table.columns[name], table.columns[c]) for c in chosen):
                log.doubt(
                    "time_column_unused",
                    f"{quote(name)} was not used as a time. If some columns go by it, name it as time too.",
                )
        return chosen
    # T is a temperature, and Tag a label, wherever another column tells the time.
    if own or any(_family(name) not in ("t", "tag") for name in plain):
        plain = [name for name in plain if _family(name) not in ("t", "tag")]
    plain = [name for name in plain if name != "T" or len(plain) == 1]
    if not own and not plain:
        raise StoichjaxError(
            f"No column has a usual name for time. Name it with time=COL, one of {listed(names, 'or')}. "
            "If the headers are times, give wide=PATTERN."
        )
    if not plain or (not own and len({_family(name) for name in plain}) == 1):
        return own or plain
    raise StoichjaxError(f"The time could be in the column {listed([*plain, *own], 'or')}. Name it with time=COL.")


def _family(name: str) -> str:
    """The same for "day 1" and "Day 2 (d)"."""
    return " ".join(word for word in words(split_unit(name)[0]) if not word.isdigit())


def _twins(text: str, names: list[str]) -> list[str]:
    """The column that `text` names, or all of them where the header repeats it."""
    found = matches(text, names)
    if len(found) > 1 and len({name.rpartition(" [column ")[0] for name in found}) == 1 and " [column " in found[0]:
        return found
    return [find_column(text, names)]


def merge_calendar(table: Table, given: Sequence[str], order: str | None, log: ReadingLog) -> Table:
    """Join a date that is spread over columns (year, month, day; date, clock), or drop one that repeats a day count."""
    columns = dict(table.columns)
    texts = {name: [as_text(cell) for cell in cells] for name, cells in columns.items() if is_plain_time(name)}

    def wanted(names: Sequence[str]) -> bool:
        return not given or any(matches(text, names) for text in given)

    parts = [found[0] for part in ("year", "month", "day") if len(found := matches(part, texts)) == 1]
    if len(parts) == 3 and "date" not in columns:
        if given and wanted(parts):
            log.doubt(
                "date_parts_not_joined",
                f"The table has {listed(parts)}, but only one is the time. Leave time out to join them.",
            )
        elif not given:
            joined = zip(*(texts.pop(name) for name in parts), strict=True)
            texts["date"] = ["-".join(cells) for cells in joined]
            columns = {name: cells for name, cells in columns.items() if name not in parts}
            columns["date"] = np.array(texts["date"], dtype=object)
    dated = [
        name for name, cells in texts.items() if is_date(cells[0]) and ":" not in cells[0].removesuffix(" 00:00:00")
    ]
    clocks = [name for name, cells in texts.items() if any(map(_CLOCK.fullmatch, cells))]
    if len(dated) == len(clocks) == 1 and wanted([*dated, *clocks]):
        pairs = zip(texts[dated[0]], texts.pop(clocks[0]), strict=True)
        moments = [f"{date.removesuffix(' 00:00:00')} {clock or '(no time of day)'}" for date, clock in pairs]
        del columns[clocks[0]], columns[dated[0]]
        columns[clocks[0] if given and not wanted(dated) else dated[0]] = np.array(moments, dtype=object)
        log.remark("date_and_clock_joined", f"{listed([*dated, *clocks])} were joined.")
    elif not given and len(dated) == 1 and len(texts) == 2:
        (count,) = set(texts) - set(dated)
        if _agree(Table(columns, table.line), dated[0], count, order):
            del columns[dated[0]]
            log.remark("date_left_out", f"{quote(dated[0])} agrees with {quote(count)}, and was left out.")
    return Table(columns, table.line)


def _agree(table: Table, date: str, count: str, order: str | None) -> bool:
    """Whether a column of dates and one of elapsed times keep in step, to within a day."""
    for each in [order] if order else ["dmy", "mdy"]:
        try:
            days, counted = (read_times(table, name, each, None, "", ReadingLog()) for name in (date, count))
        except StoichjaxError:
            continue
        if np.ptp(days.value - counted.value * DAYS[counted.unit or "day"]) < 1:
            return True
    return False


def read_times(
    table: Table,
    name: str,
    order: str | None,
    decimal: str | None,
    delimiter: str,
    log: ReadingLog,
    named: bool = False,
) -> Times:
    """The column `name` as times. `named` says that the user chose it."""
    cells = table.columns[name]
    for row, cell in enumerate(cells):
        if is_missing(cell):
            raise StoichjaxError(
                f"{table.place(row, name)}: the time is missing. Fill it in, or give fill=COL to repeat the one above."
            )
    texts = np.array([as_text(cell) for cell in cells], dtype=object)
    distinct = set(texts)
    mostly_dates = 2 * sum(map(is_date, distinct)) >= len(distinct)
    if mostly_dates:
        days, origin = read_dates(texts, order, lambda row: table.place(row, name))
        log.remark("time_origin", f"Time is in days since {origin}.")
        return Times(days, "day")
    bare, units = zip(*map(_without_unit, cells), strict=True)
    if len(set(units)) > 1:
        bare = tuple(cells)
        units = ("",)
    witnesses = {other: column[:_ROWS_SAMPLED] for other, column in table.columns.items()}
    column = read_columns(Table(witnesses | {name: np.array(bare, dtype=object)}, table.line), decimal, delimiter)[name]
    if column.fault or column.below.any():
        # Text, or else a detection limit, is no time. Any other fault is one of spelling, with its own remedy.
        wrong = np.array([not is_number(cell) for cell in bare]) if column.fault else column.below
        if not wrong.any():
            raise StoichjaxError(column.fault)
        row = int(wrong.argmax())
        raise StoichjaxError(
            f"{table.place(row, name)}: {quote(texts[row])} is not a time. Give a number, or a date such as 2024-03-01."
        )
    unit = units[0] or unit_named(split_unit(name)[1]) or unit_named(split_unit(name)[0])
    day_of_year = "doy" in words(name) or words(name) == ["day", "of", "year"]
    if day_of_year and (np.diff(np.sort(column.value)) > _HALF_A_YEAR).any():
        log.doubt(
            "day_of_year_wraps",
            f"{quote(name)} may run over New Year, which puts rows out of order. If so, give dates.",
        )
    dated = _DATE_WORDS.intersection(words(name))
    earliest, latest = _SERIAL_DATES
    if not unit and ((column.value > earliest) & (column.value < latest)).all():
        if dated:
            log.doubt(
                "serial_dates_converted",
                f"{quote(name)} was read as a spreadsheet's serial dates: time is in days since the first.",
            )
            return Times(column.value - column.value.min(), "day")
        log.doubt(
            "serial_dates_kept",
            f"{quote(name)} looks like a spreadsheet's serial dates. Its numbers were taken as they are.",
        )
    elif dated and not unit and not named:
        raise StoichjaxError(
            f"{table.place(0, name)}: {quote(texts[0])} is not a date. Write it as 2024-03-01, or give "
            f"time={name} to take the numbers as they are."
        )
    return Times(column.value, unit)

"""Find the header and the data among a sheet's titles, units, notes and totals."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.cells import Cell, Sheet, Table, as_text, check_size, lines_text
from stoichjax.tables.log import ReadingLog
from stoichjax.tables.names import is_unit, quote
from stoichjax.tables.numbers import is_missing, is_number, is_value
from stoichjax.tables.text import check_widths
from stoichjax.tables.times import is_time_value

SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|std?\.? ?dev|mittelwert):?", re.I)
_SPREAD = re.compile(r"(sd|se|sem|min|max|count):?", re.IGNORECASE)
# How many rows are searched for the header. Titles and an instrument's preamble are shorter, and data may be long.
_SEARCHED = 1000
# The first time stands within this many rows below the header, which leaves room for a second header and for units.
_HEADER_REACH = 3

IsTime = Callable[[str], bool]


def find_header(sheet: Sheet, is_time: IsTime) -> int | None:
    """The first row that names a time column with a time close below it."""
    rows = sheet.rows[:_SEARCHED]
    for i, row in enumerate(rows):
        found = [
            above
            for above in range(max(i - _HEADER_REACH, 0), i)
            if len(_filled(rows[above])) > 1
            and any(_heads(*pair, is_time) for pair in zip(rows[above], row, strict=False))
        ]
        if found:
            # A row of units can name a time too: "days".
            return next((above for above in reversed(found) if not _is_units(rows[above])), found[0])
    return None


def _heads(name: Cell, below: Cell, is_time: IsTime) -> bool:
    return isinstance(name, str) and not is_number(name) and name != "" and is_time(name) and is_time_value(below)


def header_row(sheet: Sheet, header: int | str | None, is_time: IsTime, log: ReadingLog) -> int:
    """The index of the header among the rows. `header` is the user's line number for it."""
    if not sheet.rows:
        raise StoichjaxError("The table is empty.")
    if header is not None:
        if not str(header).isdecimal() or int(header) not in sheet.lines:
            raise StoichjaxError(f"header={header} must be the number of a line that is not empty, counted from 1.")
        return sheet.lines.index(int(header))
    if (top := find_header(sheet, is_time)) is not None:
        above = [line for row, line in zip(sheet.rows[:top], sheet.lines, strict=False) if sum(map(is_number, row)) > 1]
        if len(above) > 1:
            log.doubt(
                "numbers_above_header", f"The numbers on {lines_text(above)} stand above the header, and were left out."
            )
        return top
    # With no time column in sight, the first row that is about full is the likely header.
    counts = [len(_filled(row)) for row in sheet.rows[:_SEARCHED]]
    fullest = max(counts)
    enough = fullest - 1 if fullest > 2 else fullest
    top = next(i for i, count in enumerate(counts) if count >= enough)
    if len(sheet.rows[top]) < 2:
        raise StoichjaxError(
            f"Line {sheet.lines[top]} has only one column: {quote(as_text(sheet.rows[top][0]))}. A table needs times "
            "and values. If the line holds several, give delimiter=CHARACTER."
        )
    if all(map(is_number, sheet.rows[top])):
        raise StoichjaxError(f"Line {sheet.lines[top]} holds numbers, not names. Add a header that names the columns.")
    return top


def cut_table(sheet: Sheet, top: int, is_time: IsTime, log: ReadingLog) -> Table:
    """The columns under the header in row `top`."""
    header = [as_text(cell) for cell in sheet.rows[top]]
    clocks = [i for i, name in enumerate(header) if name and is_time(name)]
    start = top + 1
    second = sheet.rows[start] if start < len(sheet.rows) else []
    if _is_second_header(second, header):
        header = _joined(header, [as_text(cell) for cell in second], clocks)
        start += 1
    elif top and _has_twins(header):
        header = _grouped([as_text(cell) for cell in sheet.rows[top - 1]], header, clocks)
    if top:
        log.remark("header_line", f"The header is on line {sheet.lines[top]}.")
    body = _data_rows(
        Sheet(sheet.rows[start:], sheet.lines[start:], sheet.delimiter), sheet.rows[top:start], clocks, log
    )
    if not body.rows:
        raise StoichjaxError(f"The table has no rows of data below its header on line {sheet.lines[top]}.")
    if body.delimiter:
        check_widths(body, len(header), log)
    check_size(len(body.rows), max(map(len, body.rows)))
    columns = itertools.zip_longest(header, itertools.zip_longest(*body.rows, fillvalue=""))
    counts = Counter(header)
    named = {}
    for i, (name, cells) in enumerate(columns, 1):
        if name or any(cell != "" for cell in cells or ()):
            unique = f"column {i}" if not name else f"{name} [column {i}]" if counts[name] > 1 else name
            if unique in named:
                unique += "'"
            named[unique] = np.array(cells or [""] * len(body.rows), dtype=object)
    return Table(named, np.array(body.lines))


def _filled(row: list[Cell]) -> list[Cell]:
    return [cell for cell in row if not is_missing(cell)]


def _is_units(row: list[Cell]) -> bool:
    """Whether at least half of the filled cells are units."""
    cells = [as_text(cell) for cell in _filled(row)]
    return 2 * sum(is_unit(cell) or cell.startswith(("(", "[")) for cell in cells) >= max(len(cells), 1)


def _is_second_header(row: list[Cell], header: list[str]) -> bool:
    cells = _filled(row)
    if any(map(is_value, cells)) or any(map(is_time_value, cells)) or [as_text(cell) for cell in row] == header:
        return False
    return _is_units(row) or (len(cells) > 1 and not as_text(row[0]).startswith("#"))


def _has_twins(header: list[str]) -> bool:
    return any(name and count > 1 for name, count in Counter(header).items())


def _joined(upper: list[str], lower: list[str], clocks: list[int]) -> list[str]:
    """One header from two rows, of which the lower holds units, or the names within the upper's groups."""
    lower = ["" if is_missing(cell) else cell for cell in lower + [""] * (len(upper) - len(lower))]
    if not _is_units(list(lower)) and not any(lower[i] for i in clocks):
        return _grouped(upper, [low or up for up, low in itertools.zip_longest(upper, lower, fillvalue="")], clocks)
    return [
        f"{name} ({unit.strip('()[]')})" if name and unit else name for name, unit in zip(upper, lower, strict=False)
    ]


def _grouped(groups: list[str], names: list[str], clocks: list[int]) -> list[str]:
    """Repeated names, and bare units, with their group before them. A group stands over its first column only."""
    spread = groups + [""] * len(names)
    for i in range(1, len(spread)):
        spread[i] = spread[i] or spread[i - 1]
    counts = Counter(names)
    full = list(names)
    for i, (group, name) in enumerate(zip(spread, names, strict=False)):
        if group and name and i not in clocks and (is_unit(name) or counts[name] > 1):
            full[i] = f"{group} ({name})" if is_unit(name) else f"{group} {name}"
    return full


def _data_rows(body: Sheet, headers: list[list[Cell]], clocks: list[int], log: ReadingLog) -> Sheet:
    """Without comments, repeats of the header, and the notes and totals at the foot."""

    def timed(row: list[Cell]) -> bool:
        return any(is_time_value(row[i]) for i in clocks if i < len(row)) if clocks else any(map(is_value, row))

    def hashed(row: list[Cell]) -> bool:
        """Starts with #, and not as a spreadsheet's error does, such as #DIV/0!."""
        return isinstance(row[0], str) and row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", row[0])

    named = [i for i in range(max(map(len, headers))) if any(row[i : i + 1] not in ([], [""]) for row in headers)]
    repeats = [_filled(row) for row in headers]
    kept: list[tuple[list[Cell], int]] = []
    skipped: list[int] = []
    marked: list[int] = []  # Lines of data that start with #, which is a label if all of them do.
    for row, line in zip(body.rows, body.lines, strict=True):
        if timed(row):
            if hashed(row):
                marked.append(line)
        elif hashed(row) or _filled(row) in repeats or not _filled([row[i] for i in named if i < len(row)]):
            skipped.append(line)
            continue
        kept.append((row, line))
    firsts = Counter(_first(row) for row, _ in kept)

    def total(row: list[Cell]) -> bool:
        """A label on several rows with a time is that of a series or a quantity, whatever it says."""
        if timed(row):
            return bool(SUMMARY.fullmatch(_first(row))) and firsts[_first(row)] == 1
        return bool(SUMMARY.fullmatch(_first(row)) or _SPREAD.fullmatch(_first(row)))

    def detail(row: list[Cell]) -> bool:
        """A remark of two cells, such as "Rows:" and 4."""
        return len(_filled(row)) == 2 and _first(row).endswith(":")

    totals: list[int] = []
    for row, line in reversed(kept):
        if total(row):
            totals.insert(0, line)
        elif detail(row) or not (timed(row) or any(map(is_number, row))):
            skipped.append(line)
        else:
            break
    dropped = {*totals, *skipped}
    kept = [(row, line) for row, line in kept if line not in dropped]
    if 0 < len(marked) < len(kept):
        raise StoichjaxError(f"Line {marked[0]} starts with #, but holds data. Delete the line or the #.")
    for row, line in kept:
        if not timed(row) and not any(map(is_value, row)):
            raise StoichjaxError(
                f"Line {line} holds text among the data: {quote(_first(row))}. Put a label in a column of "
                "its own, start a note with #, or give header=LINE if the table begins here."
            )
    if skipped:
        log.remark("lines_skipped", f"No data on {lines_text(sorted(skipped))}.")
    if totals:
        log.doubt("totals_left_out", f"Left out {lines_text(totals)}: totals or averages below the data.")
    return Sheet([row for row, _ in kept], [line for _, line in kept], body.delimiter)


def _first(row: list[Cell]) -> str:
    return as_text(next((cell for cell in row if not is_missing(cell)), ""))

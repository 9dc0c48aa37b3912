"""Find the header and the data among a grid's titles, units, notes and totals."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.tables.grid import Cell, Grid, Log, Table, as_text, check_size, lines_text
from stoichjax.tables.names import is_unit, quote
from stoichjax.tables.numbers import is_missing, is_number, is_value
from stoichjax.tables.text import check_widths
from stoichjax.tables.times import is_time_value

SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|std?\.? ?dev|mittelwert):?", re.I)
_SPREAD = re.compile(r"(sd|se|sem|min|max|count):?", re.IGNORECASE)
_SEARCHED = 1000

IsTime = Callable[[str], bool]


def find_header(grid: Grid, is_time: IsTime) -> int | None:
    """The first row that names a time column with a time close below it."""
    rows = grid.rows[:_SEARCHED]
    for i, row in enumerate(rows):
        found = [
            above
            for above in range(max(i - 3, 0), i)
            if len(_filled(rows[above])) > 1
            and any(_heads(*pair, is_time) for pair in zip(rows[above], row, strict=False))
        ]
        if found:
            # A row of units can name a time too: "days".
            return next((above for above in reversed(found) if not _is_units(rows[above])), found[0])
    return None


def _heads(name: Cell, below: Cell, is_time: IsTime) -> bool:
    return isinstance(name, str) and not is_number(name) and name != "" and is_time(name) and is_time_value(below)


def header_row(grid: Grid, header: int | str | None, is_time: IsTime, log: Log) -> int:
    """The index of the header among the rows. `header` is the user's line number for it."""
    if not grid.rows:
        raise StoichjaxError("The table is empty.")
    if header is not None:
        if not str(header).isdecimal() or int(header) not in grid.lines:
            raise StoichjaxError(f"header={header} must be the number of a line that is not empty, counted from 1.")
        return grid.lines.index(int(header))
    if (top := find_header(grid, is_time)) is not None:
        above = [line for row, line in zip(grid.rows[:top], grid.lines, strict=False) if sum(map(is_number, row)) > 1]
        if len(above) > 1:
            log.doubts.append(f"The numbers on {lines_text(above)} stand above the header, and were left out.")
        return top
    # With no time column in sight, the first row that is about full is the likely header.
    counts = [len(_filled(row)) for row in grid.rows[:_SEARCHED]]
    top = next(i for i, count in enumerate(counts) if count >= min(max(counts), max(2, max(counts) - 1)))
    if len(grid.rows[top]) < 2:
        raise StoichjaxError(
            f"Line {grid.lines[top]} has only one column: {quote(as_text(grid.rows[top][0]))}. A table needs times and "
            "values. If the line holds several, give delimiter=CHARACTER."
        )
    if all(map(is_number, grid.rows[top])):
        raise StoichjaxError(f"Line {grid.lines[top]} holds numbers, not names. Add a header that names the columns.")
    return top


def cut_table(grid: Grid, top: int, is_time: IsTime, log: Log) -> Table:
    """The columns under the header in row `top`."""
    header = [as_text(cell) for cell in grid.rows[top]]
    clocks = [i for i, name in enumerate(header) if name and is_time(name)]
    start = top + 1
    second = grid.rows[start] if start < len(grid.rows) else []
    if _is_second_header(second, header):
        header = _joined(header, [as_text(cell) for cell in second], clocks)
        start += 1
    elif top and _has_twins(header):
        header = _grouped([as_text(cell) for cell in grid.rows[top - 1]], header, clocks)
    if top:
        log.notes.append(f"The header is on line {grid.lines[top]}.")
    body = _data_rows(Grid(grid.rows[start:], grid.lines[start:], grid.delimiter), grid.rows[top:start], clocks, log)
    if not body.rows:
        raise StoichjaxError(f"The table has no rows of data below its header on line {grid.lines[top]}.")
    if body.delimiter:
        check_widths(body, len(header), log)
    check_size(len(body.rows), max(map(len, body.rows)))
    columns = itertools.zip_longest(header, itertools.zip_longest(*body.rows, fillvalue=""))
    counts = Counter(header)
    named = {}
    for i, (name, cells) in enumerate(columns, 1):
        if name or any(cell != "" for cell in cells or ()):
            unique = f"column {i}" if not name else f"{name} [column {i}]" if counts[name] > 1 else name
            named[unique + "'" * (unique in named)] = np.array(cells or [""] * len(body.rows), dtype=object)
    return Table(named, np.array(body.lines))


def _filled(row: list[Cell]) -> list[Cell]:
    return [cell for cell in row if not is_missing(cell)]


def _is_units(row: list[Cell]) -> bool:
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


def _data_rows(body: Grid, headers: list[list[Cell]], clocks: list[int], log: Log) -> Grid:
    """Without comments, repeats of the header, and the notes and totals at the foot."""

    def timed(row: list[Cell]) -> bool:
        return any(is_time_value(row[i]) for i in clocks if i < len(row)) if clocks else any(map(is_value, row))

    def hashed(row: list[Cell]) -> bool:
        return isinstance(row[0], str) and row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", row[0])

    named = [i for i in range(max(map(len, headers))) if any(row[i : i + 1] not in ([], [""]) for row in headers)]
    repeats = [_filled(row) for row in headers]
    kept, skipped, marked = [], [], []
    for row, line in zip(body.rows, body.lines, strict=True):
        if timed(row):
            marked += [line] * hashed(row)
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
        log.notes.append(f"No data on {lines_text(sorted(skipped))}.")
    if totals:
        log.doubts.append(f"Left out {lines_text(totals)}: totals or averages below the data.")
    return Grid([row for row, _ in kept], [line for _, line in kept], body.delimiter)


def _first(row: list[Cell]) -> str:
    return as_text(next((cell for cell in row if not is_missing(cell)), ""))

"""Results as plain text and as JSON values."""

import contextlib
import contextvars
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast, overload

import numpy as np

JsonValue: TypeAlias = "dict[str, JsonValue] | list[JsonValue] | str | float | bool | None"


class PrintedTable(NamedTuple):
    text: str
    cells: list[list[str]]
    """The header, and then the rows."""


_printed: contextvars.ContextVar[list[PrintedTable] | None] = contextvars.ContextVar("printed", default=None)


@contextlib.contextmanager
def recording_tables() -> Iterator[list[PrintedTable]]:
    """The tables that are written within the block, for a notebook to set them as tables."""
    tables: list[PrintedTable] = []
    token = _printed.set(tables)
    try:
        yield tables
    finally:
        _printed.reset(token)


def cell(value: object, digits: int = 6) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "-" if math.isnan(value) else f"{value:.{digits}g}"
    # A user's label must not steer the terminal.
    return "".join(character if character.isprintable() else " " for character in str(value))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 6) -> str:
    """Aligned columns under a header."""
    lines = [[cell(value, digits) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    if (tables := _printed.get()) is not None:
        tables.append(PrintedTable(text, lines))
    return text


@overload
def plain(value: Mapping[str, object]) -> dict[str, JsonValue]: ...
@overload
def plain(value: object) -> JsonValue: ...
def plain(value: object) -> JsonValue:
    """`value` in the types of strict JSON: NaN and infinities become None, and a complex number [re, im]."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return cast(JsonValue, value)

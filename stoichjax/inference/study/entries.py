"""The entries of `free` and `vary`, which are written NAME[=LO:HI][@COL]."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.ranges import parse_range

Entries: TypeAlias = str | Iterable[str] | Mapping[str, Sequence[float] | str | None]
"""Entries in one text with commas or in a list, or a mapping from each name to a pair (LO, HI), a text or None."""

_FORM = "NAME, NAME=LO:HI, NAME@COL or NAME=LO:HI@COL"
_PATTERN = re.compile(r"(?P<name>[^=@]+)(?:=(?P<range>[^@]+))?(?:@(?P<column>.+))?")


class UnknownEntry(NamedTuple):
    """What an entry says beside its name."""

    range: tuple[float, float] | None = None
    column: str | None = None


def as_entries(option: str, given: Entries) -> list[str]:
    """One text for each entry. `option` is "free" or "vary", for the error message."""
    if isinstance(given, str):
        return [entry.strip() for entry in given.split(",") if entry.strip()]
    if isinstance(given, Mapping):
        return [_as_text(str(key), value) for key, value in given.items()]
    texts = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise StoichjaxError(f'{option} must list names, as in ["b=0.1:5@light", "beta"].')
    # The name of a column may hold a comma.
    return [entry for text in texts for entry in ([text] if "@" in text else as_entries(option, text))]


def _as_text(key: str, value: Sequence[float] | str | None) -> str:
    name, at, column = key.partition("@")
    if value is None or isinstance(value, str):
        equals = "=" if value and not value.startswith("@") else ""
        return f"{name}{equals}{value or ''}{at}{column}"
    if np.shape(value) != (2,):
        raise StoichjaxError(f"The range of {name} must be a pair (low, high), but is {value!r}.")
    return f"{name}={value[0]}:{value[1]}{at}{column}"


def parse_entries(texts: Sequence[str]) -> dict[str, UnknownEntry]:
    entries: dict[str, UnknownEntry] = {}
    for text in texts:
        if not (parts := _PATTERN.fullmatch(text.strip())):
            raise StoichjaxError(f"Expected {_FORM}, but got {text!r}.")
        ends = None
        if parts["range"]:
            low, high = ends = parse_range(parts["range"], repr(text), _FORM).ends
            if not low < high:
                raise StoichjaxError(f"The range in {text!r} must run from low to high.")
        if (name := parts["name"].strip()) in entries:
            raise StoichjaxError(f"{name} is named twice among the unknowns.")
        entries[name] = UnknownEntry(ends, parts["column"] and parts["column"].strip())
    return entries

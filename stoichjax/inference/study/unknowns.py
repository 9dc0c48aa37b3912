"""The unknowns of a study, the coordinates in which they are sought, and how `free` names them."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError

# Where a range is open, the search ends this factor away from the first guess.
_REACH = 1e8
# Jar effects and the starts of segments have a distribution, and are integrated out of a fit's likelihood.
LATENT = ("effect", "segment")


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One estimated number, such as `b[high]`: `group` is "b" and `level` is "high".

    `role` is parameter, start, own_start, factor, noise, spread (of a jar effect, or the drift), effect or segment.
    `ranged` says that the user gave `low` and `high`, within the `valid` range that the model declares. `least` and
    `most` end the search inside an open range.
    """

    group: str
    level: str | None
    role: str
    low: float
    high: float
    guess: float
    ranged: bool = False
    valid: tuple[float, float] = (0.0, math.inf)
    least: float = 0.0
    most: float = math.inf

    @property
    def name(self) -> str:
        return self.group if self.level is None else f"{self.group}[{self.level}]"


class Coordinates(NamedTuple):
    """Unknowns are sought as x: the logarithm of one that cannot be negative, and otherwise its value over `unit`."""

    log: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray
    guess: np.ndarray

    def values(self, x: Any, xp: Any = np) -> Any:
        return xp.where(self.log, xp.exp(xp.where(self.log, x, 0.0)), x * self.unit)

    def of(self, values: Any, xp: Any = np) -> Any:
        return xp.where(self.log, xp.log(xp.where(self.log, values, 1.0)), values / self.unit)

    def scale(self, x: np.ndarray) -> np.ndarray:
        """A move of ordinary size at x. An unknown of either sign may have outgrown the guess that set its `unit`."""
        return np.where(self.log, 1.0, np.maximum(1.0, np.abs(x)))


def coordinates(unknowns: Sequence[Unknown]) -> Coordinates:
    rows = []
    for u in unknowns:
        if u.low >= 0:
            low = u.low or min(u.least or u.guess / _REACH, u.guess)
            high = next(end for end in (u.high, max(u.most, u.guess), u.guess * _REACH) if end < math.inf)
            rows.append((True, 1.0, *np.log([low, high, u.guess])))
        else:
            unit = (u.high - u.low) / 4 if math.isfinite(u.high - u.low) else abs(u.guess) or 1.0
            rows.append((False, unit, max(u.low / unit, -_REACH), min(u.high / unit, _REACH), u.guess / unit))
    return Coordinates(*(np.array(column) for column in zip(*rows, strict=True)))


def inside(guess: float, low: float, high: float) -> float:
    """`guess` if the search can start there, and otherwise a central point of the range."""
    if low <= guess <= high and (guess > 0 or low < 0):
        return guess
    if math.isfinite(high - low):
        return math.sqrt(low * high) if low > 0 else (low + high) / 2
    return high - max(abs(high), 1) if math.isinf(low) else 2 * low if low > 0 else low + (abs(low) or 0.1)


class Wish(NamedTuple):
    """One entry of `free` or `vary`."""

    range: tuple[float, float] | None = None
    column: str | None = None


def as_entries(what: str, given: Any) -> list[str]:
    """`free` or `vary` as a list of NAME[=LO:HI][@COL]. A mapping gives each name a pair (LO, HI), a text or None."""
    if isinstance(given, str):
        return [entry.strip() for entry in given.split(",") if entry.strip()]
    if isinstance(given, Mapping):
        return [_entry(str(key), value) for key, value in given.items()]
    given = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(entry, str) for entry in given):
        raise StoichjaxError(f'{what} must list names, as in ["b=0.1:5@light", "beta"].')
    return [part for entry in given for part in ([entry] if "@" in entry else as_entries(what, entry))]


def _entry(key: str, value: Any) -> str:
    name, at, column = key.partition("@")
    if value is None or isinstance(value, str):
        return f"{name}{'=' if value and not value.startswith('@') else ''}{value or ''}{at}{column}"
    if np.shape(value) != (2,):
        raise StoichjaxError(f"The range of {name} must be a pair (low, high), but is {value!r}.")
    return f"{name}={value[0]}:{value[1]}{at}{column}"


def parse_entries(entries: Sequence[str]) -> dict[str, Wish]:
    wishes: dict[str, Wish] = {}
    for entry in entries:
        match = re.fullmatch(r"([^=@]+)(?:=([^:@]+):([^:@]+))?(?:@(.+))?", entry.strip())
        try:
            ends = (float(match[2]), float(match[3])) if match and match[2] else None
        except ValueError:
            match = None
        if not match:
            raise StoichjaxError(f"Expected NAME, NAME=LO:HI, NAME@COL or NAME=LO:HI@COL, but got {entry!r}.")
        if ends and not ends[0] < ends[1]:
            raise StoichjaxError(f"The range in {entry!r} must run from low to high.")
        if (name := match[1].strip()) in wishes:
            raise StoichjaxError(f"{name} is named twice among the unknowns.")
        wishes[name] = Wish(ends, match[4] and match[4].strip())
    return wishes

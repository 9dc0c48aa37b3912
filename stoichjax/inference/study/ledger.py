"""Where each series takes each number from: an unknown or a constant."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.declarations import Parameter
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.study.unknowns import Unknown, Wish, inside
from stoichjax.tables.observations import Observations

POSITIVE = Parameter(1.0, range=(0.0, math.inf), positive=True)
# Variation between jars or segments of less than this share counts as none.
LEAST_SPREAD = 1e-3


class Effect(NamedTuple):
    """A jar's value scatters around `centre` by `spread`, on the scale that opens up the range `low` to `high`."""

    value: Any
    centre: Any
    spread: Any
    low: Any
    high: Any


class Ledger:
    """Hands out references into the vector of all unknowns followed by all constants in reverse.

    So unknowns count up from 0 and constants down from -1, and a reference is valid as soon as it is made.
    """

    def __init__(self, data: Observations, free: dict[str, Wish], known: Mapping[str, Any]) -> None:
        self.data, self.free, self.known = data, free, known
        self.unknowns: list[Unknown] = []
        self.effects: list[Effect] = []
        self.columns: dict[str, str] = {}
        self._constants: dict[float, int] = {}

    @property
    def constants(self) -> np.ndarray:
        return np.array(list(self._constants)[::-1])

    def constant(self, value: float) -> int:
        return self._constants.setdefault(float(value), -1 - len(self._constants))

    def add(self, unknown: Unknown) -> int:
        self.unknowns.append(unknown)
        return len(self.unknowns) - 1

    def guess(self, reference: int) -> float:
        return self.unknowns[reference].guess if reference >= 0 else list(self._constants)[-1 - reference]

    def levels(self, column: str | None) -> list[str]:
        """The level of each series in a column, or the series' own names."""
        if column is None:
            return list(self.data.series_names)
        return [value if isinstance(value, str) else f"{value:.15g}" for value in self.data.per_series(column)]

    def in_table_order(self, labels: list[Any]) -> list[Any]:
        """The distinct labels of the series, in the order in which the table first shows them."""
        return list(dict.fromkeys(labels[i] for i in self.data.series[np.argsort(self.data.line, kind="stable")]))

    def resolve(
        self, name: str, role: str, declared: Parameter, guesses: Any, *, estimate: bool = False, **limits: float
    ) -> np.ndarray:
        """A reference for each series. `name` is estimated if free, or if `estimate` is set and it is not known."""
        given, wish = self.known.get(name), self.free.get(name)
        if isinstance(given, str) and given.startswith("@"):
            if wish:
                raise StoichjaxError(f"{name} is both read from column {given[1:]!r} and free. Choose one.")
            self.data.numbers(given[1:])
            self.columns[name], given = given[1:], self.data.per_series(given[1:])
        if given is not None:
            guesses = declared.checked(name, given)
            if np.ndim(guesses) and name not in self.columns:
                raise StoichjaxError(f'{name} must be one number or "@column", but is {given!r}.')
        guesses = np.broadcast_to(guesses, len(self.data.series_names))
        if not wish and not (estimate and given is None):
            return np.array([self.constant(value) for value in guesses])
        wish = wish or Wish()
        low, high = wish.range or declared.range
        if low < declared.range[0] or high > declared.range[1]:
            raise StoichjaxError(f"The range {low:g}:{high:g} of {name} must lie within {declared.range_text}.")
        levels: list[Any] = [None] * len(guesses)
        if wish.column or role == "own_start":
            levels = self.levels(wish.column) if wish.column or len(guesses) > 1 else levels
        if wish.column:
            self.columns[name] = wish.column
        references = {}
        for level in self.in_table_order(levels):
            guess = inside(float(np.median(guesses[[one == level for one in levels]])), low, high)
            references[level] = self.add(
                Unknown(name, level, role, low, high, guess, bool(wish.range), declared.range, **limits)
            )
        return np.array([references[level] for level in levels])

    def spread(self, name: str, size: float = 1.0) -> np.ndarray:
        return self.resolve(name, "spread", POSITIVE, 0.2 * size, estimate=True, least=LEAST_SPREAD * size)

    def vary(self, name: str, declared: Parameter, centres: np.ndarray, column: str | None) -> np.ndarray:
        """Give each series, or each level of `column`, its own value of `name` around `centres`."""
        levels, (low, high) = self.levels(column), declared.range
        if len(set(levels)) <= len(set(centres[centres >= 0].tolist())):
            raise StoichjaxError(f"{name} cannot vary between jars: there is only one for each estimated {name}.")
        spreads = self.spread(f"spread.{name}", abs(self.guess(centres[0])) or 1.0 if low == -high else 1.0)
        made: dict[str, Effect] = {}
        for level, centre, spread in zip(levels, centres, spreads, strict=True):
            if centre < 0 and not low < self.guess(centre) < high:
                raise StoichjaxError(f"{name} cannot vary around {self.guess(centre):g}, the end of its range.")
            if level not in made:
                # The ends themselves are at infinity on the scale of the effect.
                inner = [
                    end + sign * 1e-9 * abs(end) if math.isfinite(end) else end for end, sign in ((low, 1), (high, -1))
                ]
                unknown = Unknown(
                    f"each.{name}", level, "effect", inner[0], inner[1], self.guess(centre), valid=(low, high)
                )
                made[level] = Effect(self.add(unknown), centre, spread, low, high)
            if made[level][1:3] != (centre, spread):
                raise StoichjaxError(f"{name} varies by {column!r}, but its level {level!r} spans several treatments.")
        self.effects += made.values()
        return np.array([made[level].value for level in levels])

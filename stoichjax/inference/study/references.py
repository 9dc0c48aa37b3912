"""Where each series takes each number from: an unknown or a constant.

A *reference* is an index into the vector of all unknowns followed by all constants in reverse. So unknowns count up
from 0 and constants down from -1, and a reference is valid as soon as it is made.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from stoichjax.core.arrays import Scalar
from stoichjax.core.declarations import Parameter
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.study.entries import UnknownEntry
from stoichjax.inference.study.options import Known
from stoichjax.inference.study.unknowns import Role, Unknown, feasible_guess
from stoichjax.tables.observations import Observations

References: TypeAlias = Int[np.ndarray, " series"]
Label = TypeVar("Label", bound=Hashable)

POSITIVE = Parameter(1.0, range=(0.0, math.inf), positive=True)
NONNEGATIVE = Parameter(1.0, range=(0.0, math.inf))

# The first guess is that jars or segments differ by about this share.
_USUAL_SPREAD = 0.2
# Variation between jars or segments of less than this share counts as none.
_LEAST_SPREAD = 1e-3
# The ends of a range are at infinity on the scale of an effect, so a jar's value keeps this share away from them.
_EFFECT_MARGIN = 1e-9


def is_unknown(reference: int | Int[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
    return np.asarray(reference) >= 0


class JarEffects(NamedTuple):
    """Each jar's `own` value scatters around its `centre` by its `spread`, on the `effect_scale` of its range.

    The first three fields are references.
    """

    own: Int[np.ndarray, " effect"]
    centre: Int[np.ndarray, " effect"]
    spread: Int[np.ndarray, " effect"]
    low: Float[np.ndarray, " effect"]
    high: Float[np.ndarray, " effect"]

    @property
    def size(self) -> int:
        return len(self.own)


def effect_scale(value: Scalar, low: Scalar, high: Scalar) -> Array:
    """`value` on a scale without ends: a logarithm for one finite end, a logit for two, and itself for none."""
    has_low = jnp.isfinite(low)
    has_high = jnp.isfinite(high)
    stretched = jnp.log(jnp.where(has_low, value - low, 1.0)) - jnp.log(jnp.where(has_high, high - value, 1.0))
    return jnp.where(has_low | has_high, stretched, value)


def series_levels(data: Observations, column: str | None) -> list[str]:
    """The level of each series in a column, or the series' own names."""
    if column is None:
        return list(data.series_names)
    return [value if isinstance(value, str) else f"{value:.15g}" for value in data.per_series(column)]


def in_table_order(data: Observations, labels: Sequence[Label]) -> list[Label]:
    """The distinct labels of the series, in the order in which the table first shows them."""
    return list(dict.fromkeys(labels[i] for i in data.series[np.argsort(data.line, kind="stable")]))


class _JarEffect(NamedTuple):
    own: int
    centre: int
    spread: int
    low: float
    high: float


class ReferenceBuilder:
    """Collects the unknowns and constants of a study while it is laid out, and hands out references to them."""

    def __init__(self, data: Observations, free: Mapping[str, UnknownEntry], known: Mapping[str, Known]) -> None:
        self.data = data
        self.free = free
        self.known = known
        self.unknowns: list[Unknown] = []
        self.columns: dict[str, str] = {}
        """The column that each name takes its values or its levels from, if any."""
        self._effects: list[_JarEffect] = []
        self._constants: dict[float, int] = {}

    @property
    def constants(self) -> Float[np.ndarray, " constant"]:
        return np.array(list(self._constants)[::-1])

    @property
    def effects(self) -> JarEffects:
        if not self._effects:
            return JarEffects._make(np.zeros(0, int) for _ in JarEffects._fields)
        return JarEffects._make(np.array(column) for column in zip(*self._effects, strict=True))

    def constant(self, value: float) -> int:
        return self._constants.setdefault(float(value), -1 - len(self._constants))

    def unknown(self, unknown: Unknown) -> int:
        self.unknowns.append(unknown)
        return len(self.unknowns) - 1

    def guess(self, reference: int) -> float:
        """The first guess of an unknown, or the value of a constant."""
        return self.unknowns[reference].guess if is_unknown(reference) else float(self.constants[reference])

    def resolve(
        self,
        name: str,
        role: Role,
        declared: Parameter,
        default: ArrayLike,
        *,
        estimate: bool = False,
        by_series: bool = False,
        fixed: Float[np.ndarray, " series"] | None = None,
        size: float = 0.0,
        least: float = 0.0,
        most: float = math.inf,
    ) -> References:
        """Where each series takes `name` from. It is estimated if free, or if `estimate` is set and it is not known.

        A known value, or else `default`, is the constant or the first guess. With `by_series` each series has an
        unknown of its own. A series keeps its number in `fixed`, unless that is NaN. The rest is as in `Unknown`.
        """
        given = self._known_values(name, declared)
        guesses = np.broadcast_to(default if given is None else given, len(self.data.series_names))
        if fixed is None:
            fixed = np.full(len(guesses), np.nan)
        open_series = np.isnan(fixed)
        if name not in self.free and not (estimate and given is None):
            return np.array([self.constant(value) for value in np.where(open_series, guesses, fixed)])
        if name in self.free and not open_series.any():
            raise StoichjaxError(f"{name} is free, but in every series it is fixed or its population is absent.")
        if role is Role.START:
            # A start that was set to zero is no guess on a logarithmic scale, and `default` then holds a better one.
            guesses = np.broadcast_to(default, len(guesses))

        entry = self.free.get(name, UnknownEntry())
        low, high = entry.range or declared.range
        if low < declared.range[0] or high > declared.range[1]:
            raise StoichjaxError(f"The range {low:g}:{high:g} of {name} must lie within {declared.range_text}.")
        levels: Sequence[str | None] = [None] * len(guesses)
        if entry.column:
            levels = series_levels(self.data, entry.column)
            self.columns[name] = entry.column
        elif by_series and len(guesses) > 1:
            levels = self.data.series_names

        references = np.array([0 if math.isnan(value) else self.constant(value) for value in fixed])
        for level in in_table_order(self.data, levels):
            if (members := open_series & [one == level for one in levels]).any():
                guess = feasible_guess(float(np.median(guesses[members])), low, high)
                references[members] = self.unknown(
                    Unknown(name, level, role, low, high, guess, bool(entry.range), declared.range, least, most, size)
                )
        return references

    def _known_values(self, name: str, declared: Parameter) -> ArrayLike | None:
        """What the user set `name` to, checked: one number, or one for each series."""
        if (given := self.known.get(name)) is None:
            return None
        if isinstance(given, str) and given.startswith("@"):
            column = given[1:]
            if name in self.free:
                raise StoichjaxError(f"{name} is both read from column {column!r} and free. Choose one.")
            self.data.numbers(column)  # This refuses a column of text.
            self.columns[name] = column
            return declared.checked(name, self.data.per_series(column))
        if np.ndim(value := declared.checked(name, given)):
            raise StoichjaxError(f'{name} must be one number or "@column", but is {given!r}.')
        return value

    def spread(self, name: str, size: float = 1.0) -> References:
        """The standard deviation of something of this `size`, which is 1 for a logarithm or a logit."""
        return self.resolve(
            name, Role.SPREAD, POSITIVE, _USUAL_SPREAD * size, estimate=True, least=_LEAST_SPREAD * size
        )

    def vary(
        self,
        name: str,
        declared: Parameter,
        centres: References,
        column: str | None,
        varying: Bool[np.ndarray, " series"],
        size: float = 0.0,
    ) -> References:
        """Give each `varying` series, or each level of `column`, its own value of `name` around `centres`."""
        levels = np.array(series_levels(self.data, column), object)[varying]
        if len(set(levels)) <= len(set(centres[varying & is_unknown(centres)].tolist())):
            raise StoichjaxError(f"{name} cannot vary between jars: there is only one for each estimated {name}.")
        low, high = declared.range
        either_sign = low == -high
        spreads = self.spread(f"spread.{name}", (size or abs(self.guess(centres[0])) or 1.0) if either_sign else 1.0)
        inner_low = low + _EFFECT_MARGIN * abs(low) if math.isfinite(low) else low
        inner_high = high - _EFFECT_MARGIN * abs(high) if math.isfinite(high) else high

        effects: dict[str, _JarEffect] = {}
        for level, centre, spread in zip(levels, centres[varying], spreads[varying], strict=True):
            guess = self.guess(centre)
            if not is_unknown(centre) and not low < guess < high:
                raise StoichjaxError(f"{name} cannot vary around {guess:g}, the end of its range.")
            if level not in effects:
                own = Unknown(
                    f"each.{name}", level, Role.EFFECT, inner_low, inner_high, guess, valid=(low, high), size=size
                )
                effects[level] = _JarEffect(self.unknown(own), centre, spread, low, high)
            if (effects[level].centre, effects[level].spread) != (centre, spread):
                raise StoichjaxError(f"{name} varies by {column!r}, but its level {level!r} spans several treatments.")
        self._effects += effects.values()
        references = centres.copy()
        references[varying] = [effects[level].own for level in levels]
        return references

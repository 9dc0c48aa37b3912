"""The range of a varying parameter, and the coordinate along it in which continuation measures its steps."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import library_of
from stoichjax.core.declarations import as_float
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model

Ranges: TypeAlias = Mapping[str, Sequence[float]]
"""The lower and the upper end for each varying parameter."""

Position: TypeAlias = Sequence[float] | Float[np.ndarray, " axis"]
"""One coordinate for each axis. It is empty where no parameter varies."""

Numbers = TypeVar("Numbers", float, np.ndarray)
Traceable = TypeVar("Traceable", float, np.ndarray, Array)

SPAN = 8.0
"""The length of each parameter range in continuation coordinates, in which a state's factor of e has length 1."""

# An axis is linear below this share of its larger end, and logarithmic above. Invasions crowd near zero.
_KNEE = 0.05
# Models degenerate at the limits of their parameters, so an end that lies on one is moved in by this share of the
# range.
_INSET = 1e-6


class SinhMap(NamedTuple):
    """From a position to a value of the parameter."""

    knee: float
    offset: float
    rate: float

    def value(self, position: Traceable) -> Traceable:
        return self.knee * library_of(position).sinh(self.offset + self.rate * position)


@dataclasses.dataclass(frozen=True)
class Axis:
    """A parameter range. Its coordinate, the position, runs from 0 to SPAN and stretches the values near zero."""

    name: str
    low: float
    high: float
    inner: tuple[float, float]
    """The ends that are computed, which lie at the positions 0 and SPAN."""

    @classmethod
    def checked(cls, model: Model, name: str, given: Sequence[float]) -> "Axis":
        if name not in model.declared:
            raise unknown_name(f"parameter of {model.name}", name, model.declared)
        ends = as_float(f"The range of {name}", given)
        if np.shape(ends) != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
            raise StoichjaxError(f"The range of {name} must be two finite numbers, the lower first, but is {ends}.")
        low, high = map(float, ends)
        declared = model.declared[name]
        inset = _INSET * (high - low)
        inner = (low + inset if low in (0, declared.range[0]) else low, high - inset if high == 0 else high)
        declared.checked(name, inner)
        return cls(name, low, high, inner)

    @functools.cached_property
    def sinh_map(self) -> SinhMap:
        knee = _KNEE * max(abs(self.low), abs(self.high))
        first, last = (math.asinh(end / knee) for end in self.inner)
        return SinhMap(knee, first, (last - first) / SPAN)

    def value(self, position: Numbers) -> Numbers:
        return self.sinh_map.value(position)

    def slope(self, position: float) -> float:
        """The derivative of `value`."""
        knee, offset, rate = self.sinh_map
        return knee * rate * math.cosh(offset + rate * position)

    def position(self, value: Numbers) -> Numbers:
        knee, offset, rate = self.sinh_map
        return (np.arcsinh(value / knee) - offset) / rate


def require_ranges(ranges: object) -> None:
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise StoichjaxError('Give the range of one parameter or of two, as in {"b": (0, 16)} or b=0:16.')

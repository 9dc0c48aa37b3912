"""A model with up to two varying parameters, as the continuation drivers see it.

The drivers decide on the host what to do next, and all evaluation happens in compiled kernels. Parameter values, the
face and the sides are arguments of the kernels, so one compilation serves every diagram of a model.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.core.declarations import as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.evaluation import active_sides, kinks, side_names
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.roles import state_roles
from stoichjax.numerics.conservation import find_pivots

Face = tuple[int, ...]
"""The state indices of the absent populations."""

SPAN = 8.0
"""The length of each parameter range in continuation coordinates, in which a state's factor of e has length 1."""


class Axis(NamedTuple):
    """A parameter range. Its coordinate runs from 0 to SPAN and stretches the values near zero."""

    name: str
    low: float
    high: float
    inner: tuple[float, float]
    """The ends that are computed. Models degenerate at the limits of their parameters, so these stay just inside."""

    def _stretched(self) -> tuple[float, float, float]:
        knee = 0.05 * max(abs(self.low), abs(self.high))
        first, last = (math.asinh(end / knee) for end in self.inner)
        return knee, first, (last - first) / SPAN

    def value(self, position: Any) -> Any:
        knee, first, rate = self._stretched()
        return knee * np.sinh(first + rate * position)

    def slope(self, position: float) -> float:
        knee, first, rate = self._stretched()
        return knee * rate * math.cosh(first + rate * position)

    def position(self, value: Any) -> Any:
        knee, first, rate = self._stretched()
        return (np.arcsinh(value / knee) - first) / rate


def require_ranges(ranges: Any) -> None:
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise StoichjaxError('Give the range of one parameter or of two, as in {"b": (0, 16)} or b=0:16.')


def checked_axis(model: Model, name: str, ends: Any) -> Axis:
    if name not in model.declared:
        raise unknown_name(f"parameter of {model.name}", name, model.declared)
    ends = as_float(f"The range of {name}", ends)
    if np.shape(ends) != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise StoichjaxError(f"The range of {name} must be two finite numbers, the lower first, but is {ends}.")
    low, high = map(float, ends)
    declared, inset = model.declared[name], 1e-6 * (high - low)
    inner = (low + inset if low in (0, declared.range[0]) else low, high - inset if high == 0 else high)
    declared.checked(name, inner)
    return Axis(name, low, high, inner)


@functools.cache
def _compiled(kernel: Callable, structure: Any, pivots: tuple[int, ...]) -> Callable:
    def call(values: Array, start: Array, absent: Array, *arguments: Any) -> Any:
        def context(values: Array = values, absent: Array = absent, start: Array = start) -> field.Context:
            return field.Context.of(structure, values, pivots, start, absent)

        return kernel(context, values, absent, *arguments)

    return jax.jit(call)


class Local(NamedTuple):
    """What holds at one equilibrium, on given sides."""

    u: np.ndarray
    jacobian: np.ndarray
    margins: np.ndarray
    clearance: np.ndarray
    invasion: np.ndarray
    rate: np.ndarray


def _linearise(context: Callable, values: Array, absent: Array, u: Array, sides: Array, slopes: Array) -> Array:
    def rate(shift: Array) -> Array:
        return field.field(context(values + shift[len(u) :] @ slopes), u + shift[: len(u)], sides)[0]

    return jnp.column_stack(field.with_jacobian(rate, jnp.zeros(len(u) + 2)))


def _laws(context: Callable, *_: Array) -> Array:
    return context().laws


def _examine(context: Callable, values: Array, absent: Array, u: Array, sides: Array, free_sides: Array) -> Local:
    here = context()
    u = field.settle(here, u, sides, free_sides)
    margins = field.field(here, u, jnp.where(free_sides, field.field(here, u)[1] < 0, sides))[1]
    sides = jnp.where(free_sides, margins < 0, sides)
    rate, jacobian = field.with_jacobian(lambda v: field.field(here, v, sides)[0], u)
    local: Any = (u, jacobian, margins, field.clearance(here, u), field.invasion_rates(here, u, sides), rate)
    return Local(*local)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    model: Model
    start: np.ndarray
    axes: tuple[Axis, ...]
    pivots: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, ranges: Mapping[str, Sequence[float]], initial: Initial) -> "System":
        start = require_model(model).initial_state(initial)
        if is_traced((model, start)):
            raise StoichjaxError(
                "A search for equilibria or cycles cannot run under jit, vmap or grad. Search first, then follow "
                "what you found with stoichjax.track, which can."
            )
        axes = tuple(checked_axis(model, name, ends) for name, ends in ranges.items())
        probes = [model._with(**{axis.name: axis.value(share * SPAN) for axis in axes}) for share in (0.3, 0.7)]
        pivots = find_pivots(*probes[: 2 if axes else 1])
        for pivot in pivots:
            if state_roles(model).owner[pivot] >= 0:
                raise StoichjaxError(
                    f"At these parameters {model.name} conserves a total of populations or quotas alone (it fixes "
                    f"{model.state_names[pivot]}), so its equilibria are not isolated. Check for rates set to zero, "
                    "or write the model without that state."
                )
        return cls(model, start, axes, pivots)

    def __post_init__(self) -> None:
        if len(self.model.populations) + kinks(self.model).sum() > 14:
            raise StoichjaxError(
                "The search covers every set of absent populations and every choice of sides, which is too many "
                "for more than 14 populations and switches together. Hold some switches with on_branch."
            )

    @functools.cached_property
    def roles(self) -> Any:
        return state_roles(self.model)

    @functools.cached_property
    def kinks(self) -> np.ndarray:
        return kinks(self.model)

    @functools.cached_property
    def scale(self) -> np.ndarray:
        return field.typical_size(self.model, self.start)

    @functools.cached_property
    def _flat(self) -> tuple[np.ndarray, Any, list[int]]:
        leaves, structure = jax.tree.flatten(self.model)
        return np.array(leaves, dtype=float), structure, [self.leaf(axis.name) for axis in self.axes]

    def leaf(self, parameter: str) -> int:
        """The place of a parameter among the model's leaves."""
        return [path[0].name for path, _ in jax.tree.leaves_with_path(self.model)].index(parameter)

    @functools.cached_property
    def faces(self) -> list[Face]:
        """Every set of absent populations, the emptiest community first."""
        populations = np.flatnonzero(self.roles.population).tolist()
        return [face for size in range(len(populations), -1, -1) for face in itertools.combinations(populations, size)]

    @functools.cached_property
    def _masks(self) -> dict[Face, tuple[np.ndarray, np.ndarray]]:
        absent = {face: np.isin(self.roles.owner, face) for face in self.faces}
        return {face: (mask, np.setdiff1d(np.flatnonzero(~mask), self.pivots)) for face, mask in absent.items()}

    def absent(self, face: Face) -> np.ndarray:
        return self._masks[face][0]

    def resident(self, face: Face) -> np.ndarray:
        """The indices of the unknowns on `face`."""
        return self._masks[face][1]

    def values(self, position: Any) -> np.ndarray:
        """The model's leaves at a position along the axes."""
        values = self._flat[0].copy()
        for index, axis, along in zip(self._flat[2], self.axes, position, strict=True):
            values[index] = axis.value(along)
        return values

    def slopes(self, position: Any) -> np.ndarray:
        """The change of `values` along each axis: always two rows, so that one kernel serves all."""
        slopes = np.zeros((2, len(self._flat[0])))
        for row, (index, axis) in enumerate(zip(self._flat[2], self.axes, strict=True)):
            slopes[row, index] = axis.slope(position[row])
        return slopes

    def parameters(self, position: Any) -> dict[str, float]:
        return {axis.name: float(axis.value(along)) for axis, along in zip(self.axes, position, strict=True)}

    def slice(self, held: int, position: float) -> "System":
        """The system with axis `held` fixed."""
        axis = self.axes[held]
        model = self.model._with(**{axis.name: np.float64(axis.value(position))})
        return System(model, self.start, self.axes[:held] + self.axes[held + 1 :], self.pivots)

    def kernel(self, function: Callable) -> Callable:
        """`function(context, values, absent, ...)` compiled, to be called as `(values, start, absent, ...)`."""
        return _compiled(function, self._flat[1], self.pivots)

    def call(self, function: Callable, face: Face, position: Any, *arguments: Any) -> Any:
        return self.kernel(function)(self.values(position), self.start, self.absent(face), *arguments)

    def linearise(self, face: Face, position: Any, u: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Columns: the rate, its Jacobian in u, and its change along the two axes."""
        return np.asarray(self.call(_linearise, face, position, u, sides, self.slopes(position)))

    def examine(self, face: Face, position: Any, u: np.ndarray, sides: np.ndarray | None = None) -> Local:
        """The equilibrium at `u` with its transverse states settled, on `sides` or on its own."""
        held = np.zeros(len(self.kinks), dtype=bool) if sides is None else sides
        return Local(*map(np.asarray, self.call(_examine, face, position, u, held, np.bool_(sides is None))))

    def state(self, face: Face, position: Any, u: np.ndarray) -> np.ndarray:
        """The state at `u`, or at each row of it, with exact zeros."""
        roles = self.roles
        with np.errstate(over="ignore"):
            biomass = np.exp(u + np.where(roles.pool, u[..., roles.owner], 0.0))
            other = field.LINEAR_BELOW * np.sinh(np.where(np.abs(u) < 1e-11, 0.0, u))
        y = self.scale * np.where(roles.biomass, np.where(self.absent(face), 0.0, biomass), other)
        if self.pivots:
            weights = np.asarray(self.call(_laws, face, position))
            y[..., self.pivots] += (self.start - y) @ weights.T
        return y

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        """The inverse of `state`. Biomass that is zero gets its typical value, which an absent one never uses."""
        roles, relative = self.roles, state / self.scale
        logs = np.log(np.where(relative > 0, relative, 1.0))
        logs -= np.where(roles.pool, logs[..., roles.owner], 0.0)
        return np.where(roles.biomass, logs, np.arcsinh(relative / field.LINEAR_BELOW))

    def present(self, face: Face) -> tuple[str, ...]:
        return tuple(self.model.state_names[i] for i in np.flatnonzero(self.roles.population) if i not in face)

    def named(self, state: Any) -> dict[str, float]:
        return dict(zip(self.model.state_names, map(float, state), strict=True))

    @property
    def setting(self) -> dict[str, Any]:
        return {"initial": self.named(self.start), "pivots": list(self.pivots)}

    def lifeless(self, face: Face) -> bool:
        return bool(face) and face == self.faces[0]

    def sides(self, face: Face, sides: np.ndarray) -> dict[str, str]:
        """The names of the active sides. Where nothing lives, nothing is limited."""
        return {} if self.lifeless(face) else side_names(self.model, active_sides(self.model, np.where(sides, -1, 1)))

    def weights(self, face: Face, u: np.ndarray) -> np.ndarray:
        """How much a change in each resident coordinate counts. A population that is already rare counts less."""
        depth = np.where(self.roles.population, np.maximum(-u - 4, 0), 0.0)
        return (1 / (1 + depth))[..., self.resident(face)]

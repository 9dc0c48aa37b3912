"""A model as the sweep's kernels see it: the `Field` of each cell, from one flat row of constants."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.core.evaluation import Sides, gates, valid_start
from stoichjax.core.model import SYNTHESIZING_UNIT, Model
from stoichjax.core.moments import is_plain
from stoichjax.core.roles import StateRoles, state_roles
from stoichjax.numerics import coordinates
from stoichjax.numerics.conservation import amounts, law_weights, rates_of_amounts, sampled_rates, significant
from stoichjax.numerics.coordinates import PerState
from stoichjax.numerics.field import ConservedTotal, Field
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.integration.batches import map_lanes
from stoichjax.sweeps.records import LaneVectors, Mask, PerLane, Vector, library_of

Constants: TypeAlias = Sequence[Scalar] | AnyArray
"""The parameters of one cell, the width of its smoothing if it has one, and then each `ConservedTotal`."""
ConstantRows: TypeAlias = Float[np.ndarray, "lane constant"]
"""The `Constants` of each lane. Until a lane is started from it, a row ends with the cell's sizes and its pace."""
LoggedFlags: TypeAlias = Sequence[Flag] | AnyArray

# A law holds where its terms cancel to this share of their size, which leaves room for the error of its weights.
_LAW_RESIDUAL = 1e-8
# XLA runs a kernel in its pool of threads, and a batched factorisation waits there for helpers from the same pool. If
# every thread of the pool does so at once, they wait for ever.
_one_batch_of_lapack = threading.Lock()


@dataclasses.dataclass(frozen=True)
class LaneModel:
    """All that compiled code depends on. No parameter value counts, so one compilation serves every sweep."""

    template: Model = dataclasses.field(compare=False)
    pivots: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), compare=False)
    """The sets of totals that a cell may conserve, each with one state for each total."""
    stepper: Stepper | None = dataclasses.field(default=None, compare=False)
    """The user's choice, or None for Tsit5 with Rodas4. Only the kernels that step are compiled for each choice."""
    _reading: Hashable = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        # The model is not flattened as a pytree, which a class that was sent to another process no longer is.
        model = self.template.smoothed(0.0) if self.has_width else self.template
        options = (field.name for field in dataclasses.fields(model) if field.name.startswith("_"))
        reading = (type(model), self.has_width, self.total_count, *(getattr(model, name) for name in options))
        object.__setattr__(self, "_reading", reading)

    @functools.cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.template.declared)

    @property
    def has_width(self) -> bool:
        """Whether the kinks are rounded over a width, which is then a constant like any parameter."""
        return self.template.smoothing is not None and str(self.template.smoothing) != SYNTHESIZING_UNIT

    @functools.cached_property
    def roles(self) -> StateRoles:
        return state_roles(self.template)

    @property
    def state_count(self) -> int:
        return len(self.template.states)

    @functools.cached_property
    def has_bounds(self) -> bool:
        """Whether the model has a region or a domain."""
        return type(self.template).region is not Model.region or type(self.template).domain is not Model.domain

    @property
    def total_count(self) -> int:
        return max(map(len, self.pivots), default=0)

    @property
    def constant_count(self) -> int:
        return self._first_total + self.total_count * self._total_length

    @property
    def _first_total(self) -> int:
        return len(self.parameter_names) + self.has_width

    @property
    def _total_length(self) -> int:
        """A weight for each state, the value and the pull."""
        return self.state_count + 2

    # One lane, in compiled code.

    def model(self, constants: Constants) -> Model:
        model = self.template.replace(**{name: constants[i] for i, name in enumerate(self.parameter_names)})
        return model.smoothed(constants[len(self.parameter_names)]) if self.has_width else model

    def totals(self, constants: Constants) -> list[ConservedTotal]:
        """The conserved totals. One that does not hold in this cell has no pull."""
        totals = []
        for first in range(self._first_total, self.constant_count, self._total_length):
            *weights, value, pull = (constants[first + i] for i in range(self._total_length))
            totals.append(ConservedTotal(weights, value, pull))
        return totals

    def field(self, constants: Constants, logged: LoggedFlags) -> Field:
        flags = coordinates.logged_biomass(self.template, logged)
        return Field(self.model(constants), flags, totals=self.totals(constants))

    def rates(
        self, constants: Constants, logged: LoggedFlags, z: PerState, sides: Sides | None = None
    ) -> tuple[Array, ...]:
        """dz/dt. Sweeps have no inputs, so the time does not matter."""
        return self.field(constants, logged)(0.0, tuple(z), sides).change

    def margin(self, constants: Constants, state: PerState, size: PerState) -> Array:
        """By what share of their `size` the states must move to leave the region or the domain. Negative outside."""
        model = self.model(constants)

        def bounds(state: tuple[Array, ...]) -> list[Array]:
            return [jnp.asarray(one, float) for one in (*model.region(state).values(), *model.domain(state).values())]

        values, linear = jax.linearize(bounds, tuple(map(jnp.asarray, state)))
        changes = [linear(tuple(jnp.asarray(one * (i == j)) for j, one in enumerate(size))) for i in range(len(size))]
        shares = (value / (sum(map(jnp.abs, parts)) + TINY) for value, *parts in zip(values, *changes, strict=True))
        return functools.reduce(jnp.fmin, shares, jnp.asarray(jnp.inf))

    # Many lanes, on the host.

    def constants(
        self, swept: Mapping[str, PerLane], starts: LaneVectors, sizes: LaneVectors, pace: PerLane
    ) -> ConstantRows:
        """One row for each start: the model with the `swept` parameters put in, that start's totals, and the scales."""
        values = [*(self.template.parameters | dict(swept)).values()]
        if self.has_width:
            values.append(self.template.smoothing)
        rows = np.empty((len(starts), len(values)))
        for column, value in enumerate(values):
            rows[:, column] = value
        totals = np.zeros((len(rows), self.total_count, self._total_length))
        for pivots in self.pivots:
            with _one_batch_of_lapack:
                found = map_lanes(_total_constants, (self, pivots), rows, starts, sizes, pace)
            better = np.count_nonzero(found[..., -1], axis=1) > np.count_nonzero(totals[..., -1], axis=1)
            totals[better, : len(pivots)] = found[better]
        return np.column_stack([rows, totals.reshape(len(rows), -1), sizes, pace])

    # Either, with the constants or the states along the last axis.

    def sizes(self, constants: ConstantRows) -> Vector:
        return constants[..., self.constant_count : -1]

    def to_ratios(self, z: Vector, logged: Mask) -> Vector:
        """As `coordinates.to_ratios`."""
        return self._along_last_axis(coordinates.to_ratios, z, logged)

    def from_ratios(self, ratios: Vector, logged: Mask) -> Vector:
        return self._along_last_axis(coordinates.from_ratios, ratios, logged)

    def _along_last_axis(self, change: Callable[..., list[Scalar]], z: Vector, logged: Mask) -> Vector:
        if not self.roles.pool.any():
            return z
        columns = ([array[..., i] for i in range(self.state_count)] for array in (z, logged))
        return library_of(z).stack(change(self.template, *columns), axis=-1)

    def of_owners(self, values: Vector) -> Vector:
        """For each pool and quota, the value of its population."""
        return values[..., self.roles.owner] if (self.roles.pool | self.roles.quota).any() else values

    def with_pools(self, states: Mask) -> Mask:
        """A mask of states, widened to the pools of the populations in it."""
        return states | (self.roles.pool & self.of_owners(states)) if self.roles.pool.any() else states


def _total_constants(
    laws: tuple[LaneModel, tuple[int, ...]],
    constants: Array,
    start: Float[Array, " state"],
    sizes: Float[Array, " state"],
    pace: Array,
) -> Float[Array, "total state+2"]:
    """The weights, value and pull of the total of each pivot. The pull is the pace, and so adds no stiffness."""
    lane_model, pivots = laws
    model = lane_model.model(constants)
    weights = significant(law_weights(model, pivots, sizes), jnp.stack(amounts(model, sizes)))

    def samples(state: Array) -> Float[Array, "state sample"]:
        change = functools.partial(rates_of_amounts, model)
        on_each_side = (change(state, [side] * len(gates(model))) for side in (0, 1))
        return jnp.column_stack([jax.jacfwd(change)(state), change(state), *on_each_side])

    # The laws were found in a few cells. Nothing may pull where one fails, on any side of a switch or at any time.
    rates = jnp.hstack(list(jax.vmap(samples)(jnp.stack([start, sizes]))))
    if not is_plain(model):
        rates = jnp.hstack([rates, (sampled_rates(model, sizes) * jnp.stack(amounts(model, sizes))).T])
    defined = jnp.isfinite(rates).all(axis=0)
    cancels = jnp.abs(weights @ rates) <= _LAW_RESIDUAL * jnp.abs(weights) @ jnp.abs(rates)
    holds = jnp.all(cancels | ~defined, axis=1) & defined.any()
    values = weights @ jnp.stack(amounts(model, start))
    return jnp.nan_to_num(jnp.column_stack([weights, values, jnp.where(holds, pace, 0.0)]))


class StartCheck(NamedTuple):
    in_domain: Bool[AnyArray, "*lane"]
    """Whether a run may start here."""
    in_region: Bool[AnyArray, "*lane"]
    """Whether the start also lies in the model's region."""
    poles: Bool[AnyArray, "*lane state"]
    """The states other than biomass whose zero makes a rate infinite, so that no orbit can pass it."""


def check_start(lane_model: LaneModel, constants: Array, state: Float[Array, " state"]) -> StartCheck:
    model = lane_model.model(constants)
    in_domain = valid_start(model, state)
    in_region = jnp.all(jnp.stack([in_domain, *(value >= 0 for value in model.region(tuple(state)).values())]))
    with_one_zero = jax.vmap(model.vector_field)(state * (1 - jnp.eye(lane_model.state_count)))
    return StartCheck(in_domain, in_region, jnp.isinf(with_one_zero).any(axis=1) & ~lane_model.roles.biomass)

"""The field on one face of the state space, in the coordinates u that equilibria and cycles are solved in.

A *face* is a set of absent populations. The coordinates are a change of variables on those of `numerics.field.Field`.
With each state y measured against its typical size:

    a population        u = log(y), so that a trough of any depth is resolved
    its second pool     u = log(y / population), which settles even while both vanish
    any other state     u = asinh(y / SMALL), which is a logarithm for large values and passes through zero
    a signed state      the same with a wider linear range, since passing through zero is nothing special to it

Time is measured against the model's pace, so rates and periods have no units either until they go into a record.

An absent population is evaluated at a vanishing size, whatever its coordinate. Its rate is then its invasion rate, and
its ratio stays a proper variable, so a singular origin becomes regular and a boundary equilibrium does not lie on a
switch. A conserved total replaces its pivot state, whose coordinate is ignored too.

So a state is of one of four sorts: *resident* (an unknown), *transverse* (the ratio or quota of an absent population),
an absent population itself, or a pivot.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.core.evaluation import Sides, stacked
from stoichjax.core.model import Model
from stoichjax.core.roles import StateRoles, state_roles
from stoichjax.numerics.conservation import amounts, law_weights
from stoichjax.numerics.coordinates import PerState, dot, from_ratios, to_ratios
from stoichjax.numerics.field import Field, Rates
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.numerics.thresholds import LOG_FLOOR, SMALL, TINY

UNBOUNDED = 40.0
"""A coordinate of this size stands for infinity. Beside e^40, a term of ordinary size is lost in rounding."""

# An invader is this far above the other absent populations, in logarithms, so that they count for nothing beside it.
_INVADER_LIFT = 50.0
# A signed state is linear within this share of its size. Much less would put a sharp bend into each orbit that crosses
# zero, and much more would hide small cycles where the size is overrated.
_LINEAR_IF_SIGNED = 0.3


def linear_ranges(roles: StateRoles) -> Float[np.ndarray, " state"]:
    """For each state that is no biomass, the share of its size within which its coordinate is linear."""
    return np.where(roles.signed, _LINEAR_IF_SIGNED, SMALL)


class ModelStructure(NamedTuple):
    """What is fixed when a kernel is compiled. The values of the model's leaves, its parameters, are not."""

    tree: PyTreeDef
    pivots: tuple[int, ...]

    def model(self, values: Float[AnyArray, " leaf"] | Sequence[Scalar]) -> Model:
        return jax.tree.unflatten(self.tree, list(values))


Frame: TypeAlias = Float[AnyArray, "*lane 3 state"]
"""The start, the typical sizes and the pace as rows of one array, since each argument adds to the cost of a call."""


def frame_of(start: Float[np.ndarray, "*lane state"], sizes: Float[np.ndarray, " state"], pace: float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(start, sizes, pace), axis=-2)


class FaceRates(NamedTuple):
    change: Float[Array, " state"]
    """du/dt."""
    margins: Float[Array, " switch"]


class Coefficients(NamedTuple):
    """What the rates take from the parameters, number by number, so that a loop need not unpack them at each step."""

    values: tuple[Scalar, ...]
    laws: tuple[tuple[Scalar, ...], ...]


@dataclasses.dataclass(frozen=True)
class _RelativeField(Field):
    """The field with each logarithm taken of biomass over its typical size, so that the floor has no units.

    Adding the size's logarithm to z would be slower: XLA turns a division by a bare exponential into another one.
    """

    scale: Float[AnyArray, " state"] = dataclasses.field(kw_only=True)

    def state(self, z: PerState) -> tuple[Array, ...]:
        relative = super().state(z)
        return tuple(y * self.scale[i] if self.logged[i] else y for i, y in enumerate(relative))


@dataclasses.dataclass(frozen=True, eq=False)
class FaceField:
    """`field(u, sides)` gives the `FaceRates` at u. It is for use in compiled code."""

    structure: ModelStructure
    values: Float[AnyArray, " leaf"]
    model: Model
    laws: Float[Array, "pivot state"]
    """The weights of each conserved total."""
    start: Float[AnyArray, " state"]
    """It sets the value of each conserved total."""
    absent: Bool[AnyArray, " state"]
    """For each state, whether it belongs to an absent population."""
    scale: Float[AnyArray, " state"]
    pace: Scalar

    @classmethod
    def of(
        cls,
        structure: ModelStructure,
        values: Float[AnyArray, " leaf"],
        frame: Frame,
        absent: Bool[AnyArray, " state"],
    ) -> "FaceField":
        model = structure.model(values)
        start, scale, pace = frame
        return cls(structure, values, model, law_weights(model, structure.pivots, scale), start, absent, scale, pace[0])

    def at(self, values: Float[AnyArray, " leaf"]) -> "FaceField":
        """The field at other values of the parameters."""
        model = self.structure.model(values)
        laws = law_weights(model, self.structure.pivots, self.scale)
        return dataclasses.replace(self, values=values, model=model, laws=laws)

    def shifted(self, slopes: Float[AnyArray, "shift leaf"]) -> Callable[[Array], "FaceField"]:
        """A function that gives the field at `values + shift @ slopes`, for derivatives in the shift at zero.

        The conserved totals follow to first order, so that a loop need not find them again at each step.
        """
        laws, by_shift = with_jacobian(lambda shift: self.at(self.values + shift @ slopes).laws, jnp.zeros(len(slopes)))

        def field(shift: Float[Array, " shift"]) -> FaceField:
            values = self.values + shift @ slopes
            moved_laws = laws + jnp.einsum("psn,s->pn", by_shift, shift)
            return dataclasses.replace(self, values=values, model=self.structure.model(values), laws=moved_laws)

        return field

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(tuple(self.values), tuple(map(tuple, self.laws)))

    def with_coefficients(self, coefficients: Coefficients) -> "FaceField":
        """A field that serves for rates and states alone."""
        model = self.structure.model(coefficients.values)
        return dataclasses.replace(self, model=model, laws=coefficients.laws)  # type: ignore[arg-type]

    @property
    def without_totals(self) -> "FaceField":
        """The field in which a pivot is a state like any other."""
        return dataclasses.replace(self, structure=self.structure._replace(pivots=()), laws=self.laws[:0])

    def with_own_pivots(self, u: Float[AnyArray, " state"]) -> Float[Array, " state"]:
        """u for `without_totals`: each pivot has what its total leaves, or keeps its coordinate if nothing is left."""
        state = self.state(u)
        u = jnp.asarray(u)
        for i in self.structure.pivots:
            possible = self.roles.signed[i] | (state[i] > 0)
            u = u.at[i].set(jnp.where(possible, jnp.arcsinh(state[i] / self._unit(i)), u[i]))
        return u

    def shortfalls(self, u: Float[AnyArray, " state"]) -> Float[Array, " pivot"]:
        """What the state of `without_totals` at u lacks of each total, relative to the total's typical size."""
        states = (self.start, self.without_totals.state(u), self.scale)
        wanted, held, typical = (jnp.stack(amounts(self.model, y)) for y in states)
        return self.laws @ (wanted - held) / (jnp.abs(self.laws) @ typical)

    @property
    def roles(self) -> StateRoles:
        return state_roles(self.model)

    @property
    def resident(self) -> Bool[AnyArray, " state"]:
        """The unknowns of a face: the states that are neither absent nor fixed by a conserved total."""
        return ~self.absent & ~np.isin(np.arange(len(self.model.states)), self.structure.pivots)

    @property
    def transverse(self) -> Bool[AnyArray, " state"]:
        """The ratios and quotas of absent populations. They follow the residents and do not act on them."""
        return self.absent & ~self.roles.population

    def __call__(
        self, u: Float[AnyArray, " state"], sides: Sides | None = None, lift: PerState | None = None
    ) -> FaceRates:
        """With `sides`, the kinks are held. `lift` is added to the logarithms of the absent populations."""
        return FaceRates(*map(stacked, self.per_state(u, sides, lift)))

    def per_state(self, u: PerState, sides: Sides | None = None, lift: PerState | None = None) -> Rates:
        """The same in tuples of numbers, which are faster in a loop."""
        field = self._in_logarithms
        z = self._coordinates_of_field(u, lift)
        rates = field(0.0, z, sides)
        change = to_ratios(self.model, rates.change, field.logged)
        for i in np.flatnonzero(~self.roles.biomass).tolist():
            if i in self.structure.pivots:
                change[i] = 0.0
            else:
                change[i] = change[i] / jnp.sqrt(z[i] ** 2 + self._unit(i) ** 2)
        return Rates(tuple(jnp.asarray(one / self.pace) for one in change), rates.margins)

    def state(self, u: PerState) -> Float[Array, " state"]:
        """The state that the model sees at u. Absent biomass is vanishingly small in it, and not zero."""
        return jnp.stack(self._in_logarithms.state(self._coordinates_of_field(u)))

    def linearised(
        self, u: Float[AnyArray, " state"], sides: Sides | None = None
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
        """du/dt and its Jacobian."""
        return with_jacobian(lambda v: self(v, sides).change, u)

    def true_sides(self, u: Float[AnyArray, " state"]) -> Bool[Array, " switch"]:
        return self(u).margins < 0

    def invasion_rates(self, u: Float[AnyArray, " state"], sides: Sides | None = None) -> Float[Array, " state"]:
        """The growth rate per head of each population, with any other absent one far rarer still."""
        populations = np.flatnonzero(self.roles.population)
        lifts = _INVADER_LIFT * np.eye(len(u))[populations]
        rates = jax.vmap(lambda lift: self(u, sides, lift).change)(lifts)
        return jnp.zeros(len(u)).at[populations].set(rates[np.arange(len(populations)), populations])

    def clearance(self, u: Float[AnyArray, " state"]) -> Float[Array, " bound"]:
        """How far inside the admissible region u is, for each bound: about relative, and negative outside."""
        y = self.state(u)
        # A model that is held on a branch does not keep to its region, nor its quotas above zero.
        held = bool(self.model.branch)

        def bounds(factors: Array) -> Array:
            state = tuple(y * factors)
            region = {} if held else self.model.region(state)
            return stacked([*region.values(), *self.model.domain(state).values()])

        # A bound has the model's units, so it is measured against the sizes of its own terms.
        value, terms = with_jacobian(bounds, jnp.ones(len(y)))
        relative = value / (jnp.abs(terms).sum(axis=1) + jnp.abs(value) + TINY)
        may_be_negative = self.transverse | self.roles.signed | (self.roles.quota & held)
        above_zero = jnp.where(may_be_negative, 1.0, y / self.scale)[~self.roles.biomass]
        return jnp.concatenate([relative, above_zero])

    def _unit(self, state: int) -> Scalar:
        return linear_ranges(self.roles)[state] * self.scale[state]

    @property
    def _in_logarithms(self) -> Field:
        return _RelativeField(self.model, self.roles.biomass.tolist(), scale=self.scale)

    def _coordinates_of_field(self, u: PerState, lift: PerState | None = None) -> list[Scalar]:
        """The change of variables itself: the coordinates z of `Field` at u."""
        field = self._in_logarithms
        levels = list(u)
        for i in np.flatnonzero(self.roles.population).tolist():
            levels[i] = jnp.where(self.absent[i], LOG_FLOOR if lift is None else LOG_FLOOR + lift[i], u[i])
        z = [
            level if field.logged[i] else self._unit(i) * _sinh(u[i])
            for i, level in enumerate(from_ratios(self.model, levels, field.logged))
        ]
        for pivot, weights in zip(self.structure.pivots, self.laws, strict=True):
            wanted, held = (amounts(self.model, y) for y in (self.start, field.state(z)))
            z[pivot] = z[pivot] + dot(weights, [all_of - some for all_of, some in zip(wanted, held, strict=True)])
        return z


def _sinh(u: Scalar) -> Array:
    """From one exponential, which its derivative shares."""
    grown = jnp.exp(u)
    return (grown - 1 / grown) / 2

"""A model as the sweep's kernels see it: rates in log coordinates, from one flat row of constants for each cell."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import evaluate, valid_start
from stoichjax.core.model import Model
from stoichjax.core.roles import StateRoles, state_roles
from stoichjax.numerics.conservation import law_weights
from stoichjax.numerics.coordinates import floored
from stoichjax.sweeps.integration.batches import batched


@dataclasses.dataclass(frozen=True)
class System:
    """All that compiled code depends on. No parameter value is part of it, so one compilation serves every sweep.

    A row of constants holds the parameters and then, for each conserved total, its weights, its value and the
    rate at which an orbit is drawn back to it.
    """

    template: Model = dataclasses.field(compare=False)
    pivots: tuple[int, ...] = ()
    _reading: tuple = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        model = self.template
        # The model is not flattened as a pytree, which a class that was sent to another process no longer is.
        others = tuple(
            getattr(model, field.name) for field in dataclasses.fields(model) if field.name not in self.names
        )
        object.__setattr__(self, "_reading", (type(model), self.names, others))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.template.declared, *(() if self.template._width is None else ("_width",)))

    @functools.cached_property
    def roles(self) -> StateRoles:
        return state_roles(self.template)

    @property
    def size(self) -> int:
        return len(self.template.states)

    @property
    def width(self) -> int:
        return len(self.names) + len(self.pivots) * (self.size + 2)

    def model(self, constants: Any) -> Model:
        return self.template._with(**{name: constants[i] for i, name in enumerate(self.names)})

    def laws(self, constants: Any) -> list[tuple[list[Any], Any, Any]]:
        """The weights, value and restoring rate of each conserved total."""
        n = self.size
        starts = range(len(self.names), self.width, n + 2)
        return [([constants[at + i] for i in range(n)], constants[at + n], constants[at + n + 1]) for at in starts]

    def mask(self, logged: Any) -> tuple[Any, ...]:
        """A lane's flags for logged states, as the Python False where a state is never logged."""
        return tuple(logged[i] > 0 if biomass else False for i, biomass in enumerate(self.roles.biomass))

    def rates(self, constants: Any, logged: Any, z: Sequence[Array], sides: Any = None) -> tuple[Array, ...]:
        """The rate of each coordinate of one lane."""
        model, mask = self.model(constants), self.mask(logged)
        state = floored(model, z, mask)
        rates = list(evaluate(model, state, sides)[0])
        # Log coordinates let a conserved total drift, and it makes every attractor neutral. A pull towards its value,
        # which is zero on the true orbit and shared out by size, cures both.
        for weights, total, pull in self.laws(constants):
            parts = [weight * y for weight, y in zip(weights, state, strict=True)]
            excess = pull * (sum(parts) - total) / (sum(part**2 for part in parts) + 1e-300)
            rates = [rate - excess * part * y for rate, part, y in zip(rates, parts, state, strict=True)]
        return tuple(
            rate if log is False else rate / jnp.where(log, y, 1.0)
            for rate, y, log in zip(rates, state, mask, strict=True)
        )

    def constants(self, values: Mapping[str, np.ndarray], starts: np.ndarray) -> np.ndarray:
        """One row for each start: the model with the parameters in `values` put in, and the totals of that start."""
        rows = np.empty((len(starts), len(self.names)))
        for i, name in enumerate(self.names):
            rows[:, i] = values.get(name, getattr(self.template, name))
        return np.hstack([rows, batched(_totals, self, rows, starts)]) if self.pivots else rows


def _totals(system: System, constants: Array, start: Array) -> Array:
    model = system.model(constants)
    weights = law_weights(model, system.pivots)
    weights = jnp.where(jnp.abs(weights) > 1e-11 * jnp.abs(weights).max(axis=1, keepdims=True), weights, 0.0)
    jacobian = jax.jacfwd(model.vector_field)(start)
    speed = jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum() / system.size)
    # The laws were found at a few states of a few cells. Nothing may pull where one fails, on any side of a switch.
    held = (jnp.stack(evaluate(model, start, [side] * len(model.switches))[0]) for side in (0, 1))
    checks = jnp.column_stack([jacobian, model.vector_field(start), *held])
    holds = jnp.all(jnp.abs(weights @ checks) <= 1e-8 * jnp.abs(weights) @ jnp.abs(checks), axis=1)
    return jnp.nan_to_num(jnp.column_stack([weights, weights @ start, jnp.where(holds, speed, 0.0)])).ravel()


def admissible(system: System, constants: Array, state: Array) -> tuple[Array, Array, Array]:
    """Whether a run may start at `state`, whether it also lies in the model's region, and the poles.

    A pole is a state other than biomass whose zero makes a rate infinite, so that no orbit can pass it.
    """
    model = system.model(constants)
    valid = valid_start(model, state)
    inside = jnp.all(jnp.stack([valid, *(value >= 0 for value in model.region(tuple(state)).values())]))
    zeroed = jax.vmap(model.vector_field)(state * (1 - jnp.eye(system.size)))
    return valid, inside, jnp.isinf(zeroed).any(axis=1) & ~system.roles.biomass

"""A model's rates in the coordinates that equilibria and cycles are solved in.

A population is the logarithm of its size, and a second pool the logarithm of its ratio to that population. An absent
population is evaluated at a vanishing size. Its rate is then its invasion rate, and its ratio stays a proper
variable, so a singular origin becomes regular and a boundary equilibrium no longer lies on a switch. Other states
are the asinh of their value. A conserved total replaces its pivot state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import evaluate, stacked
from stoichjax.core.model import Model
from stoichjax.core.roles import StateRoles, state_roles
from stoichjax.numerics.conservation import law_weights
from stoichjax.numerics.thresholds import LOG_FLOOR

# A state that is no biomass is linear below this share of its scale, and logarithmic above.
LINEAR_BELOW = 1e-3


class Context(NamedTuple):
    """All but the state that the rates depend on."""

    model: Model
    pivots: tuple[int, ...]
    start: Any
    absent: Any
    """For each state, whether it belongs to an absent population."""
    laws: Array
    """The weights of each conserved total."""

    @classmethod
    def of(cls, structure: Any, values: Array, pivots: tuple[int, ...], start: Any, absent: Any) -> "Context":
        """The context of the model whose leaves are `values`."""
        model = jax.tree.unflatten(structure, list(values))
        return cls(model, pivots, start, absent, law_weights(model, pivots))

    @property
    def roles(self) -> StateRoles:
        return state_roles(self.model)

    @property
    def scale(self) -> Array:
        return typical_size(self.model, self.start, jnp)

    @property
    def resident(self) -> Array:
        """The unknowns of a face: the states that are neither absent nor fixed by a conserved total."""
        return ~self.absent & ~np.isin(np.arange(len(self.model.states)), self.pivots)

    @property
    def transverse(self) -> Array:
        """The ratios and quotas of absent populations. They follow the residents and do not act on them."""
        return self.absent & ~self.roles.population


def near(context: Callable[[Array], Context], values: Array, slopes: Array) -> Callable[[Array], Context]:
    """The context at `values + shift @ slopes`, to first order, so that a loop need not find the laws again."""
    laws, change = with_jacobian(lambda shift: context(values + shift @ slopes).laws, jnp.zeros(len(slopes)))
    return lambda shift: context(values + shift @ slopes)._replace(laws=laws + jnp.einsum("psn,s->pn", change, shift))


def typical_size(model: Model, start: Any, xp: Any = np) -> Any:
    default = np.array([state.initial for state in model.states], dtype=float)
    size = xp.where(start > default, start, default)
    size = xp.where(size > 0, size, default.max() or 1.0)
    return size if xp is np else jax.lax.stop_gradient(size)


def states(context: Context, u: Array, lift: Any = 0.0) -> tuple[Array, ...]:
    """The state at `u`. `lift` raises the logarithm of absent populations above the floor."""
    roles, scale = context.roles, context.scale
    level = jnp.where(context.absent, LOG_FLOOR + lift, jnp.where(u < LOG_FLOOR, LOG_FLOOR, u))
    y = []
    for i, owner in enumerate(roles.owner):
        if roles.biomass[i]:
            y.append(scale[i] * jnp.exp(level[owner] + u[i] if roles.pool[i] else level[i]))
        else:
            y.append(LINEAR_BELOW * scale[i] * _sinh(u[i]))
    for pivot, weights in zip(context.pivots, context.laws, strict=True):
        y[pivot] = y[pivot] + weights @ (context.start - jnp.stack(y))
    return tuple(y)


def _sinh(u: Array) -> Array:
    grown = jnp.exp(u)
    return (grown - 1 / grown) / 2


def field(context: Context, u: Array, sides: Any = None, lift: Any = 0.0) -> tuple[Array, Array]:
    """du/dt, and the margin of each switch."""
    roles, scale = context.roles, context.scale
    y = states(context, u, lift)
    rates, margins = evaluate(context.model, y, sides)
    change: list[Any] = []
    for i, owner in enumerate(roles.owner):
        if i in context.pivots:
            change.append(0.0)
        elif roles.biomass[i]:
            change.append(rates[i] / y[i] - (rates[owner] / y[owner] if roles.pool[i] else 0.0))
        else:
            change.append(rates[i] / jnp.sqrt(y[i] ** 2 + (LINEAR_BELOW * scale[i]) ** 2))
    return stacked(change), stacked(margins)


def with_jacobian(function: Any, u: Array) -> tuple[Array, Array]:
    """A function's value and Jacobian from one trace."""
    return jax.vmap(lambda v: jax.jvp(function, (u,), (v,)), out_axes=(None, 1))(jnp.eye(len(u)))


def clearance(context: Context, u: Array) -> Array:
    """How far inside the admissible region `u` is, for each bound: about relative, and negative outside."""
    y, model, roles = states(context, u), context.model, context.roles

    # A model that is held on a branch no longer keeps to its region, nor its quotas above zero.
    def bounds(state: tuple[Array, ...]) -> Array:
        return stacked([*({} if model.branch else model.region(state)).values(), *model.domain(state).values()])

    value, slope = with_jacobian(lambda factor: bounds(tuple(jnp.stack(y) * factor)), jnp.ones(len(y)))
    size = jnp.abs(slope).sum(axis=1) + jnp.abs(value) + 1e-300
    signed = context.transverse | (roles.quota & bool(model.branch))
    free = jnp.where(signed, 1.0, jnp.stack(y) / context.scale)[~roles.biomass]
    return jnp.concatenate([value / size, free])


def invasion_rates(context: Context, u: Array, sides: Any = None) -> Array:
    """The growth rate per head of each population, with any other absent one far rarer still."""
    populations = np.flatnonzero(context.roles.population)
    lifts = 50.0 * np.eye(len(u))[populations]
    rates = jax.vmap(lambda lift: field(context, u, sides, lift)[0])(lifts)
    return jnp.zeros(len(u)).at[populations].set(rates[np.arange(len(populations)), populations])


def settle(context: Context, u: Array, sides: Array, free_sides: Any) -> Array:
    """`u` with the transverse states at rest: on `sides`, or with `free_sides` where a rare invader's would end."""
    roles, moving = context.roles, context.transverse
    if not (roles.pool | roles.quota).any():
        return u

    def system(u: Array) -> tuple[Array, Array]:
        chosen = jnp.where(free_sides, field(context, u)[1] < 0, sides)
        rate, jacobian = with_jacobian(lambda v: field(context, v, chosen)[0], u)
        if roles.quota.any() and context.model.switches and context.model.smoothing is None:
            # A switch can freeze an absent population's quota. Report the value it would have if it could move.
            rounded = context._replace(model=context.model.smoothed(0.1))
            other, other_jacobian = with_jacobian(lambda v: field(rounded, v)[0], u)
            frozen = (rate == 0) & (jnp.diag(jacobian) == 0)
            rate, jacobian = jnp.where(frozen, other, rate), jnp.where(frozen[:, None], other_jacobian, jacobian)
        return jnp.where(moving & (jnp.abs(rate) > 1e-15), rate, 0.0), jnp.where(moving & moving[:, None], jacobian, 0)

    def iterate(carry: tuple) -> tuple:
        u, last, radius, count = carry
        rate, jacobian = system(u)
        slope = jnp.diag(jacobian)
        # A ratio follows its own dynamics, which lead to the direction in which a rare invader grows fastest.
        shift = jnp.where(roles.pool & free_sides & (slope > 0), 2 * slope, 0.0) + jnp.where(moving, 1e-14, 1.0)
        step = jnp.nan_to_num(jnp.linalg.solve(jnp.diag(shift) - jacobian, rate))
        radius = jnp.where(step * last < 0, jnp.minimum(radius, jnp.abs(last)) / 2, jnp.minimum(1.2 * radius, 1.0))
        new = jnp.where(moving, jnp.clip(u + jnp.clip(step, -radius, radius), -40, 40), u)
        return new, new - u, radius, count + 1

    def unsettled(carry: tuple) -> Array:
        return moving.any() & (carry[3] < 120) & ((carry[3] == 0) | (jnp.abs(carry[1]).max() > 1e-12))

    return jax.lax.while_loop(unsettled, iterate, (u, jnp.zeros_like(u), jnp.ones_like(u), 0))[0]

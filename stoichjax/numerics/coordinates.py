"""Log coordinates for populations, which keep troughs accurate and positive."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import evaluate
from stoichjax.core.model import Model

# Rates per head have reached their limit long before a population is this rare (1e-65), and a product of four such
# values is still a normal float. So rates are evaluated no lower, while the logarithm itself goes on falling.
LOG_FLOOR = -150.0


class Layout(NamedTuple):
    """The role of each state. `owner[i]` is the index of the population that state i belongs to, or -1."""

    owner: np.ndarray
    population: np.ndarray
    pool: np.ndarray
    quota: np.ndarray

    @property
    def biomass(self) -> np.ndarray:
        """The states that vanish with a population, and so can be logged."""
        return self.population | self.pool


def layout(model: Model) -> Layout:
    names = model.state_names
    owners = [state.name if state.population else state.pool_of or state.quota_of for state in model.states]
    return Layout(
        np.array([names.index(owner) if owner else -1 for owner in owners]),
        np.array([state.population for state in model.states]),
        np.array([state.pool_of is not None for state in model.states]),
        np.array([state.quota_of is not None for state in model.states]),
    )


def to_log(model: Model, state: Any) -> tuple[tuple[Array, ...], tuple[Any, ...]]:
    """Solver coordinates, and which of them are logarithms: the biomass states that are above zero.

    A zero stays linear. So an absent population stays exactly zero, and still has a derivative.
    """
    logged = tuple(y > 0 if biomass else False for y, biomass in zip(state, layout(model).biomass, strict=True))
    return tuple(_pick(log, jnp.log(_pick(log, y, 1.0)), y) for y, log in zip(state, logged, strict=True)), logged


def from_log(z: Any, logged: Sequence[Any]) -> tuple[Array, ...]:
    return tuple(_pick(log, jnp.exp(_pick(log, value, 0.0)), value) for value, log in zip(z, logged, strict=True))


def floored(model: Model, z: Any, logged: Sequence[Any]) -> tuple[Array, ...]:
    """The state at which rates are evaluated: a population below the floor is lifted to it, with all its pools."""
    roles = layout(model)
    lifted = list(z)
    for i in np.flatnonzero(roles.biomass).tolist():
        if roles.pool[i]:
            owner = roles.owner[i]
            lifted[i] = z[i] + _pick(logged[owner], jnp.where(z[owner] < LOG_FLOOR, LOG_FLOOR - z[owner], 0.0), 0.0)
        floor = 2 * LOG_FLOOR if roles.pool[i] else LOG_FLOOR
        lifted[i] = _pick(logged[i], jnp.where(lifted[i] < floor, floor, lifted[i]), z[i])
    return from_log(lifted, logged)


def log_rates(model: Model, z: Any, logged: Sequence[Any], sides: Any = None) -> tuple[tuple, tuple]:
    """`evaluate` in solver coordinates. Each entry of `logged` is a Python bool or a traced one."""
    state = floored(model, z, logged)
    rates, margins = evaluate(model, state, sides)
    per_head = (rate / _pick(log, y, 1.0) for rate, y, log in zip(rates, state, logged, strict=True))
    return tuple(per_head), margins


def _pick(condition: Any, yes: Any, no: Any) -> Any:
    """`where`, at no cost when the condition is known before tracing."""
    if isinstance(condition, bool | np.bool_):
        return yes if condition else no
    return jnp.where(condition, yes, no)

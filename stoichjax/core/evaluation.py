"""Evaluate a model as solvers need it: on chosen sides, with the distance to each switch."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.core.switches import recording

Sides: TypeAlias = Sequence[Flag | int] | AnyArray
"""For each switch, 0 or False for its first side and 1 or True for its second."""


def stacked(values: Sequence[Any]) -> Array:
    """One float array from scalars, of which there may be none."""
    return jnp.stack([jnp.asarray(value, dtype=float) for value in values]) if len(values) else jnp.zeros(0)


def evaluate(model: Model, state: Any, sides: Sides | None = None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The rates, and each switch's margin: in [-1, 1], nonnegative where its first side is the true one.

    `sides` (0 or 1 for each switch, traced or not) holds the kinks on those sides without a recompilation. It has
    no effect on a switch that is smoothed or already held by `on_branch`.
    """
    with recording(sides) as tape:
        rates = model.rates(tuple(state))
    return tuple(jnp.asarray(rate, dtype=float) for rate in rates), tuple(tape.margins)


def kinks(model: Model) -> np.ndarray:
    """Which switches are true kinks in this reading of the model."""
    return np.array([model.smoothing is None and name not in model.branch for name, _ in model.switches], dtype=bool)


def active_sides(model: Model, margins: Any) -> Any:
    """The side (0 or 1) that limits at each switch, for margins along the last axis."""
    held = [sides.index(model.branch[name]) if name in model.branch else -1 for name, sides in model.switches]
    xp = jnp if isinstance(margins, Array) else np
    shaped = xp.broadcast_to(xp.asarray(held, dtype=int), margins.shape)
    return xp.where(shaped >= 0, shaped, (margins < 0).astype(int))


def side_names(model: Model, sides: Sequence[int] | np.ndarray) -> dict[str, str]:
    """The name of the given side of each switch."""
    return {name: names[int(side)] for (name, names), side in zip(model.switches, sides, strict=True)}


def valid_start(model: Model, state: Any) -> Array:
    """Whether the parameters are in range and `state` is in the model's domain. Works on traced values."""
    checks = [declared.allows(getattr(model, name)) for name, declared in model.declared.items()]
    checks += [value >= 0 for value in (*state, *model.domain(tuple(state)).values())]
    return jnp.all(jnp.stack([*checks, *(jnp.isfinite(value) for value in state)]))


def require_start(model: Model, state: Any) -> None:
    """Refuse a start outside the model's domain."""
    limits: Mapping[str, Any] = model.domain(tuple(state))
    for name, value in limits.items():
        if not value >= 0:
            raise StoichjaxError(
                f"{model.name} cannot start here: it needs {name} >= 0, which is {float(value):g}. "
                "Change the initial state or the parameters."
            )

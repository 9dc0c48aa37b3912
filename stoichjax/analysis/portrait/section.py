"""The whole state that belongs to each point of a phase plane.

With more than two states a nullcline is a surface, so the others need values. A population off the plane is *held*,
with its pools and quotas, since its own amount as a rule does not set its rate per head. Any other state is *balanced*:
it takes the value at which its rate is zero, or at which a conserved total is that of the start. That is the
quasi-steady-state reduction by which the papers get their planes. It keeps what a reader takes for granted, that the
nullclines cross at the equilibria of the whole model.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray
from stoichjax.core.evaluation import evaluate, stacked
from stoichjax.core.model import Model
from stoichjax.core.moments import at_time, jump_gaps
from stoichjax.core.roles import state_roles
from stoichjax.numerics.conservation import amounts, law_weights, significant
from stoichjax.numerics.linear import solve_pivoted
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton
from stoichjax.numerics.scales import Scales

# Points are evaluated in batches of this size, so that one compilation serves all.
_BATCH = 2048
# Newton's method starts from these multiples of the sizes of the balanced states, and the first root that is real wins.
_STARTS = (1.0, 1e-4, 30.0)
# Steps are relative to a state's value, or to this share of its size where that is larger.
_NEGLIGIBLE = 1e-12
_POLICY = Policy(tolerance=1e-9, max_iterations=60)
# An unsigned state loses at most this share in one step, which keeps it off the pole of a saturating rate.
_MOST_LOSS = 0.9
# A step is cut to the first of these shares that stays in the model's domain.
_SHARES_OF_STEP = 0.5 ** np.arange(8)
# A total binds the balanced states if they hold at least this share of it.
_LEAST_PART = 1e-9


class Sample(NamedTuple):
    state: Float[AnyArray, "*point state"]
    rates: Float[AnyArray, "*point 2"]
    """Those of the two states of the plane."""
    margins: Float[AnyArray, "*point gate"]
    gaps: Float[AnyArray, "*point jump"]
    real: Bool[AnyArray, " *point"]
    """Whether a state was found, and lies in the model's region."""


class _Layout(NamedTuple):
    """Indices of states."""

    shown: tuple[int, ...]
    balanced: tuple[int, ...]
    fixed_by_totals: tuple[int, ...]
    """For each total, the place among the balanced states of the one whose rate it replaces."""


@dataclasses.dataclass(frozen=True)
class Section:
    model: Model
    layout: _Layout
    base: Float[np.ndarray, " state"]
    """The values of the held states, and the sizes of the others."""
    laws: Float[np.ndarray, "law state"]
    totals: Float[np.ndarray, " law"]

    @classmethod
    def of(
        cls, model: Model, shown: Sequence[str], held: Mapping[str, float], start: np.ndarray, scales: Scales
    ) -> Self:
        names = model.state_names
        balanced = [i for i, name in enumerate(names) if name not in shown and name not in held]
        units = np.array(amounts(model, scales.sizes))
        laws = np.zeros((0, len(names)))
        places: list[int] = []
        if scales.pivots and balanced:
            laws = np.asarray(significant(law_weights(model, scales.pivots, scales.sizes), units))
            laws = laws / np.abs(laws * units).max(axis=1, keepdims=True)
            # Only combinations of the totals in which a balanced state has a part can fix one.
            mixing, parts, order = scipy.linalg.qr((laws * units)[:, balanced], pivoting=True)
            rank = int(np.sum(np.abs(np.diag(parts)) > _LEAST_PART))
            laws = (mixing.T @ laws)[:rank]
            places = order[:rank].tolist()
        layout = _Layout(tuple(map(names.index, shown)), tuple(balanced), tuple(places))
        base = np.array([held.get(name, size) for name, size in zip(names, scales.sizes, strict=True)])
        return cls(model, layout, base, laws, laws @ np.array(amounts(model, start)))

    @property
    def balanced(self) -> tuple[str, ...]:
        return tuple(self.model.state_names[i] for i in self.layout.balanced)

    def at(self, points: Float[np.ndarray, "*point 2"]) -> Sample:
        flat = points.reshape(-1, 2)
        batches = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, 2))
        found = [_sample(self.model, self.layout, batch, self.base, self.laws, self.totals) for batch in batches]
        joined = (np.concatenate(field)[: len(flat)] for field in zip(*found, strict=True))
        return Sample._make(field.reshape(points.shape[:-1] + field.shape[1:]) for field in joined)


@functools.partial(jax.jit, static_argnums=1)
def _sample(model: Model, layout: _Layout, points: Array, base: Array, laws: Array, totals: Array) -> Sample:
    model = at_time(model, 0.0)

    def one(point: Array) -> Sample:
        state = base.at[np.array(layout.shown)].set(point)
        real = _is_real(model, state)
        if layout.balanced:
            states, found = jax.vmap(lambda factor: _balance(model, layout, state, factor, laws, totals))(
                jnp.array(_STARTS)
            )
            state, real = states[jnp.argmax(found)], found.any()
        rates, margins = evaluate(model, state)
        gaps = list(jump_gaps(model, state).values())
        shown = stacked([rates[i] for i in layout.shown])
        return Sample(state, shown, stacked(margins), stacked(gaps), real & jnp.isfinite(shown).all())

    return jax.vmap(one)(points)


def _in_domain(model: Model, state: Array) -> Array:
    return jnp.all(stacked(list(model.domain(tuple(state)).values())) >= 0)


def _is_real(model: Model, state: Array) -> Array:
    return _in_domain(model, state) & jnp.all(stacked(list(model.region(tuple(state)).values())) >= 0)


def _balance(
    model: Model, layout: _Layout, state: Array, factor: Array, laws: Array, totals: Array
) -> tuple[Array, Array]:
    """The state with its balanced entries solved for, and whether that gave a real one. The unknowns are in sizes."""
    own = np.array(layout.balanced)
    sizes = state[own]
    signed = state_roles(model).signed[own]

    def whole(unknowns: Array) -> Array:
        return state.at[own].set(unknowns * sizes)

    def residual(unknowns: Array) -> Array:
        rates = stacked(evaluate(model, whole(unknowns))[0])[own] / sizes
        surplus = laws @ stacked(amounts(model, tuple(whole(unknowns)))) - totals
        return rates.at[np.array(layout.fixed_by_totals, dtype=int)].set(surplus)

    def correct(current: NewtonState[None]) -> Correction[None]:
        x = jnp.asarray(current.x)
        step = -solve_pivoted(jax.jacfwd(residual)(x), residual(x))
        size = jnp.max(jnp.abs(step) / jnp.maximum(jnp.abs(x), jnp.where(signed, 1.0, _NEGLIGIBLE)))
        steps = jnp.where(signed, step, jnp.maximum(step, -_MOST_LOSS * x)) * _SHARES_OF_STEP[:, None]
        inside = jax.vmap(lambda one: _in_domain(model, whole(x + one)))(steps)
        return Correction(steps[jnp.argmax(inside)], size, None)

    root = newton(correct, jnp.full(len(own), factor), _POLICY, None)
    balanced = whole(jnp.asarray(root.x))
    return balanced, _is_real(model, balanced) & root.converged

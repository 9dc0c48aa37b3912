"""An equilibrium, or a bifurcation of one, as the root of a defining system. Pure JAX, differentiable and batchable.

The unknowns are the coordinates of the state and the relative change of one parameter. What is sought, the face and
the sides are all arrays, so one compilation locates every point of a model for a whole batch of parameter sets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.core.evaluation import kinks

SORTS = ("equilibrium", "transcritical", "switch", "fold", "hopf")
_TIE = 1e-9


class Guess(NamedTuple):
    sort: Any
    """An index into SORTS."""
    index: Any
    """The invading population, or the switch."""
    u: Any
    sides: Any
    along: Any
    """One for the leaf of the model that varies, and zero for the others."""
    value: Any


class Located(NamedTuple):
    u: Array
    value: Array
    sides: Array
    ok: Array
    eigenvalues: Array
    """Of the residents, padded with large negative numbers."""
    invasion: Array
    """For each state that is an absent population its invasion rate, and -inf for the others."""
    jump: Array
    """By how many the unstable eigenvalues are more on the other side of the switch."""
    stable_beyond: Array
    orientation: Array
    """The sign of the defining system's determinant, which tells like points apart and lasts as they move."""
    rising: Array
    """Whether the condition grows with the parameter along the branch."""


def resident_eigenvalues(context: field.Context, u: Array, sides: Array) -> Array:
    jacobian = field.with_jacobian(lambda v: field.field(context, v, sides)[0], u)[1]
    padding = jnp.diag(-1e3 * np.arange(1.0, len(u) + 1) * (1 + jax.lax.stop_gradient(jnp.abs(jacobian).max())))
    return jnp.linalg.eigvals(jnp.where(context.resident & context.resident[:, None], jacobian, padding))


def _newton(residual: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    def iterate(carry: tuple) -> tuple:
        value, jacobian = field.with_jacobian(residual, carry[0])
        step = jnp.linalg.solve(jacobian, -value)
        step /= jnp.maximum(1.0, jnp.maximum(jnp.abs(step[:-1]).max(), 2 * jnp.abs(step[-1]) / (1 + abs(carry[0][-1]))))
        return carry[0] + step, jnp.abs(step).max(), jacobian, carry[3] + 1

    start = (z, jnp.ones(()), jnp.eye(len(z)), 0)
    z, size, jacobian, _ = jax.lax.while_loop(lambda carry: (carry[1] > 1e-9) & (carry[3] < 20), iterate, start)
    return z, jnp.where(size <= 1e-9, jacobian, jnp.nan)


def locate(context: Callable[..., field.Context], values: Array, guess: Guess) -> Located:
    """The root near `guess`. `context(values)` gives the rates' context. Derivatives are implicit."""
    held = context(jax.lax.stop_gradient(values))
    unit = jnp.where(jnp.abs(guess.value) > 1e-9, jnp.abs(guess.value), 1.0)
    own = (guess.sort == 2) & (np.arange(len(guess.sides)) == guess.index)

    def at(values: Array, change: Array) -> field.Context:
        return context(jnp.where(guess.along > 0, guess.value + unit * change, values))

    still = jax.lax.stop_gradient(values)
    start = field.settle(at(still, jnp.zeros(())), guess.u, guess.sides, False)
    slopes = jnp.diag(field.with_jacobian(lambda v: field.field(at(still, jnp.zeros(())), v, guess.sides)[0], start)[1])
    unknown = held.resident | (held.transverse & (jnp.abs(slopes) > 1e-12))

    def residual(values: Array, sides: Array, z: Array) -> Array:
        here, u = at(values, z[-1]), z[:-1]
        rate, margins = field.field(here, u, sides)

        def nearest_growth() -> Array:
            eigenvalues = resident_eigenvalues(here, u, sides)
            turning = jnp.where(eigenvalues.imag > 0, abs(eigenvalues.real), jnp.inf)
            return eigenvalues[jnp.where(guess.sort == 3, abs(eigenvalues), turning).argmin()].real

        critical = jax.lax.cond(guess.sort >= 3, nearest_growth, lambda: jnp.zeros(()))
        conditions = [z[-1], rate[guess.index], jnp.sum(margins * own), critical, critical]
        return jnp.append(jnp.where(unknown, rate, u - start), jnp.stack(conditions)[guess.sort])

    def on_new_sides(carry: tuple) -> tuple:
        z, _, sides, _, count = carry
        z, jacobian = _newton(lambda z: residual(still, sides, z), z)
        margins = field.field(at(still, z[-1]), z[:-1], sides)[1]
        wrong = kinks(held.model) & ~own & (jnp.where(sides, margins, -margins) > _TIE)
        return z, jacobian, sides ^ wrong, wrong.any(), count + 1

    z, jacobian, sides, wrong, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[4] < 3) & jnp.isfinite(carry[1]).all(),
        on_new_sides,
        (jnp.append(start, 0.0), jnp.eye(len(start) + 1), jnp.asarray(guess.sides), True, 0),
    )
    z = jax.lax.custom_root(lambda z: residual(values, sides, z), z, lambda _, z: z, _linear_solve)
    here, u = at(values, z[-1]), z[:-1]
    eigenvalues = resident_eigenvalues(here, u, sides)
    beyond = jax.lax.stop_gradient(resident_eigenvalues(at(still, z[-1]), u, sides ^ own))
    # The condition of a fold also holds at a Hopf point, and the reverse.
    critical = (abs(eigenvalues.real) < 1e-8) & ((abs(eigenvalues.imag) > 1e-9) == (guess.sort == 4))
    inside = jnp.all(field.clearance(here, u) > -1e-9) & jnp.all(~(held.resident & held.roles.population) | (u > -23))
    orientation = jnp.linalg.slogdet(jacobian)[0]
    return Located(
        u=u,
        value=guess.value + unit * z[-1],
        sides=sides,
        ok=jnp.isfinite(jacobian).all() & ~wrong & inside & ((guess.sort < 3) | critical.any()),
        eigenvalues=eigenvalues,
        invasion=jnp.where(held.absent & held.roles.population, field.invasion_rates(here, u, sides), -jnp.inf),
        jump=jnp.sum(beyond.real > 0) - jnp.sum(eigenvalues.real > 0),
        stable_beyond=jnp.all(beyond.real < 0),
        orientation=orientation * jnp.prod(jnp.where(held.transverse & unknown, jnp.sign(slopes), 1.0)),
        rising=orientation * jnp.linalg.slogdet(jacobian[:-1, :-1])[0] > 0,
    )


def _linear_solve(linear: Callable[[Array], Array], right: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

"""Lyapunov exponents, from tangent vectors that are integrated with the orbit and kept orthonormal.

The tangent vectors count in the error control, which is what makes it see the jump of the Jacobian at a kink.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.numerics.control import step_factor
from stoichjax.numerics.coordinates import floored
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.sweeps.integration.batches import batched, device, shape
from stoichjax.sweeps.integration.kernel import SMALL
from stoichjax.sweeps.integration.system import System

SEGMENTS = 16
_TANGENT_TOLERANCE = 1e-5
# Steps in one call, so that an interrupt is noticed soon.
_BUDGET = 20_000


def normals(system: System, constants: Array, logged: Array, z: Array) -> list[Array]:
    """The gradient of each conserved total by the coordinates, or zero where it does not hold."""
    size = jnp.where(logged > 0, jnp.stack(floored(system.template, tuple(z), system.mask(logged))), 1.0)
    return [jnp.stack(weights) * size * (pull > 0) for weights, _, pull in system.laws(constants)]


def _orthonormal(fixed: list[Array], vectors: Array) -> tuple[Array, Array]:
    """Gram-Schmidt against the `fixed` vectors and each other, with the lengths. A zero vector stays zero."""
    done: list[Array] = []
    lengths = []
    for vector in (*fixed, *vectors):
        for earlier in done:
            vector = vector - jnp.sum(vector * earlier) * earlier
        square = jnp.sum(vector**2)
        lengths.append(jnp.sqrt(jnp.where(square > 0, square, 1.0)))
        done.append(vector / lengths[-1])
    return jnp.stack(done[len(fixed) :]), jnp.stack(lengths[len(fixed) :])


def _follow(
    system: System,
    constants: Array,
    logged: Array,
    unit: Array,
    active: Array,
    fading: Array,
    rows: Array,
    clock: Array,
) -> tuple[Array, Array, Array]:
    """Take `rows`, the state and then its tangent vectors in multiples of `unit`, towards the end of a segment.

    `clock` holds the time left, the step size, the steps taken and the tolerance. Also returns each vector's growth.
    """

    def field(rows: Array) -> Array:
        rate, derivative = jax.linearize(lambda z: jnp.stack(system.rates(constants, logged, tuple(z))), rows[0])
        change = jax.vmap(derivative)(rows[1:] * unit) / unit + jnp.sum(fading * rate, axis=1) * rows[1:]
        return jnp.vstack([rate, active * change])

    def step(carry: tuple) -> tuple:
        rows, growth, left, dt, steps = carry
        size = jnp.minimum(dt, left)
        _, new, _, error, _ = Tsit5(unrolled=False).step(lambda _, rows: field(rows), 0.0, rows, rows, size, stale=True)
        allowed = clock[3] * jnp.where(logged > 0, 1.0, jnp.abs(rows[0]) + SMALL * unit)
        excess = jnp.sqrt(jnp.mean((error[0] / allowed) ** 2) + jnp.sum((error[1:] / _TANGENT_TOLERANCE) ** 2))
        vectors, lengths = _orthonormal(
            [one * unit * active for one in normals(system, constants, logged, new[0])], new[1:]
        )
        good = excess <= 1
        factor = step_factor(excess, Tsit5.error_order)
        return (
            jnp.where(good, jnp.vstack([new[0], vectors]), rows),
            growth + jnp.where(good, jnp.log(lengths), 0.0),
            left - good * size,
            jnp.where(good & (size < dt), dt, size * factor),
            steps + 1,
        )

    begun = (rows, jnp.zeros(len(rows) - 1), *clock[:3])
    rows, growth, *now = jax.lax.while_loop(lambda c: (c[2] > 0) & (c[4] < clock[2] + _BUDGET), step, begun)
    return rows, growth, jnp.stack([*now, clock[3]])


def rates_of_growth(
    system: System,
    lanes: np.ndarray,
    active: np.ndarray,
    gone: np.ndarray,
    count: int,
    duration: np.ndarray,
    limit: float,
) -> np.ndarray:
    """The mean growth rate of `count` tangent vectors in each of SEGMENTS parts of `duration`, by lane and part.

    The lanes move on. Vectors lie in the `active` coordinates, and those beyond their number give NaN, as do lanes
    that pass the `limit` of steps. A coordinate that is `gone` is measured as a state, not as its logarithm, which
    turns its exponent from zero into its invasion rate.
    """
    n, dimension = system.size, dimensions(system, lanes, active)
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0][:count] * active[:, None]
    used = np.arange(count) < dimension[:, None]
    rows = np.concatenate([lanes["z"][:, None], vectors * used[:, :, None]], axis=1)
    unit = np.where(lanes["logged"] > 0, 1.0, np.maximum(np.abs(lanes["z"]), 1e-2 * lanes["scale"]))
    fixed = (lanes["constants"], lanes["logged"], unit, active, np.eye(n)[heads(system, gone)] * gone[:, :, None])
    clock = np.column_stack([duration, lanes["dt"], lanes["steps"], lanes["tolerance"]])
    growth = np.zeros((len(lanes), SEGMENTS + 2, count))
    # Long runs of unequal cost gain nothing from a CPU's vector instructions.
    together = 1 if device().platform == "cpu" else shape().block
    # The first two parts only turn the vectors into place.
    for part in range(SEGMENTS + 2):
        clock[:, 0] = duration / SEGMENTS
        while len(
            going := np.flatnonzero((clock[:, 0] > 0) & (clock[:, 2] < limit) & (clock[:, 1] > 1e-15 * duration))
        ):
            arrays = (array[going] for array in (*fixed, rows, clock))
            rows[going], gained, clock[going] = batched(_follow, system, *arrays, count=together)
            growth[going, part] += gained
        growth[clock[:, 0] > 0, part] = np.nan
    lanes["z"], lanes["steps"] = rows[:, 0], clock[:, 2]
    return np.where(used[:, None], growth[:, 2:] * SEGMENTS / duration[:, None, None], np.nan)


def heads(system: System, gone: np.ndarray) -> np.ndarray:
    """For each state, the one with whose rate it vanishes: its population if that is gone too, or else itself."""
    return np.where(system.roles.pool & gone[:, system.roles.owner], system.roles.owner, np.arange(system.size))


def dimensions(system: System, lanes: np.ndarray, active: np.ndarray) -> np.ndarray:
    """How many directions each lane has: its active coordinates, less the totals that they conserve."""
    laws = system.laws(lanes["constants"].T)
    return active.sum(axis=1) - sum((pull > 0) & (active & (np.transpose(w) != 0)).any(axis=1) for w, _, pull in laws)


def estimate(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and their standard errors, from the scatter between the parts of a run."""
    return parts.mean(axis=1), parts.std(axis=1, ddof=1) / np.sqrt(parts.shape[1])

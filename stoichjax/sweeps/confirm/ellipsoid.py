"""The compiled test that the flow enters an ellipsoid round an equilibrium.

It is written for one lane. Vectors are lists of scalars, and the points on the ellipsoid run along an array.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.sweeps.integration.system import System

# Where the dying populations are put: at the equilibrium, where they are now, or on their way down.
GONE, NOW, FALLING = range(3)


def enters(
    system: System,
    constants: Array,
    logged: Array,
    root: Array,
    now: Array,
    scale: Array,
    factor: Array,
    free: Array,
    dying: Array,
    push: Array,
    fall: Array,
    slowest: Array,
    level: Array,
) -> Array:
    """Whether the flow enters an ellipsoid that holds the point `now`, while the `dying` decline faster than `slowest`.

    Points are in relative coordinates. In units of `scale`, the ellipsoid round `root` is e'Pe = r^2, where P is
    `factor` times its transpose. The dying `push` the others, and `fall` at these relative speeds.
    """
    n, states = system.size, range(system.size)
    offset = [sum(factor[j, i] * free[j] * (now[j] - root[j]) / scale[j] for j in range(i, n)) for i in states]
    # The directions are the axes, as many between them, and that of the orbit, each with both signs.
    spread = np.vstack([np.eye(n), np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0], np.zeros(n)])
    spread, own = np.vstack([spread, -spread]), np.kron([1, -1], np.eye(2 * n + 1)[-1])
    units = [free[i] * (spread[:, i] + own * offset[i]) for i in states]
    length = jnp.sqrt(sum(unit**2 for unit in units)) + 1e-300
    units = [unit / length for unit in units]
    # Each ray e has e'Pe = 1, and each normal is Pe.
    rays, normals = list(units), [free[i] * sum(factor[i, j] * units[j] for j in range(i + 1)) for i in states]
    for i in reversed(states):
        rays[i] = free[i] * (units[i] - sum(factor[j, i] * rays[j] for j in range(i + 1, n))) / factor[i, i]
    squares = sum(ray**2 for ray in rays)
    longest = jnp.sqrt(jnp.max(squares))
    # The ellipsoid must be wide enough for the restoring force to outdo the push, and to stand clear of rounding.
    needed = 6 * jnp.max(sum(normals[i] * push[i] for i in states) / (squares + 1e-300))
    radius = jnp.maximum(jnp.maximum(1.3 * jnp.sqrt(sum(x**2 for x in offset)), needed), 1e-6 / (longest + 1e-300))

    lowered = (level == FALLING) * np.geomspace(0.3, 60, len(spread))
    u = [
        jnp.where(dying[i] > 0, jnp.where(level == GONE, root[i], now[i] + lowered * fall[i]), root[i])
        + radius * rays[i] * scale[i]
        for i in states
    ]
    owned = [logged[i] * logged[owner] if system.roles.pool[i] else 0.0 for i, owner in enumerate(system.roles.owner)]
    z = tuple(u[i] + owned[i] * u[owner] for i, owner in enumerate(system.roles.owner))
    plain = jax.vmap(system.rates, in_axes=(None, None, 0))(constants, logged, z)
    rates = [
        plain[i] - owned[i] * plain[owner] if system.roles.pool[i] else plain[i]
        for i, owner in enumerate(system.roles.owner)
    ]
    # The linear part alone gives 2 e'P f = -|e|^2. The rest may undo two thirds of that.
    good = sum(normals[i] * rates[i] / scale[i] for i in states) <= -radius * squares / 6
    for i in np.flatnonzero(system.roles.biomass).tolist():
        good &= (dying[i] == 0) | (rates[i] < -slowest)
    return jnp.all(good) & (radius * longest < 1)

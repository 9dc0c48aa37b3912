"""The compiled test that the flow enters an ellipsoid round an equilibrium.

With the Jacobian A and the solution P of `A'P + PA = -I`, the form e'Pe of the offset e from the equilibrium falls
along every orbit of the linear system, at the rate |e|^2. If it also falls under the true rates all over the surface
`e'Pe = r^2`, no orbit leaves that ellipsoid. The surface is sampled, and the margin allows for what lies between.

It is written for one lane. Vectors are lists of scalars, and the points on the ellipsoid run along an array.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray
from stoichjax.numerics.coordinates import from_ratios, to_ratios
from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.integration.lane_model import LaneModel

RATIO_NOISE = 1e-13
"""The rate of a pool's ratio is the difference of two, and so is zero only to this share of them."""

# The ellipsoid is this much wider than the one through the orbit, so that the orbit lies well inside it.
_CLEARANCE = 1.3
# Its longest axis, relative to the states, is at least the first of these, to stand clear of the error of the root. It
# must be less than the second, beyond which a few points say little about the surface.
_LEAST_AXIS = 1e-6
_GREATEST_AXIS = 1.0
# The linear part alone gives e'Pf = -|e|^2 / 2. The rest of the rates f may undo two thirds of that...
_LEAST_INFLOW = 1 / 6
# ...and the ellipsoid is made so wide that the push of the dying takes no more than one third.
_MOST_PUSH = 1 / 6
# On their way out the dying are lowered by between so many e-folds: from barely moved to harmless.
_FALL_RANGE = (0.3, 60.0)


class DyingAt(enum.IntEnum):
    """Where the dying populations are put. The number says how many there must be for it to be a further case."""

    ROOT = 0
    """Far down, where the equilibrium has them."""
    PRESENT = 1
    """Where they are."""
    FALLING = 2
    """On their way down, each at its own speed. One may rise again once another has gone."""


class TrappingProblem(NamedTuple):
    """Points are in ratio coordinates. The `factor` and the `push` are in multiples of `unit`."""

    constants: Float[AnyArray, "*lane constant"]
    logged: Bool[AnyArray, "*lane state"]
    root: Float[AnyArray, "*lane state"]
    point: Float[AnyArray, "*lane state"]
    """Where the orbit is."""
    unit: Float[AnyArray, "*lane state"]
    factor: Float[AnyArray, "*lane state state"]
    """The lower triangular L with P = LL'."""
    free: Bool[AnyArray, "*lane state"]
    """The coordinates that the ellipsoid spans."""
    dying: Bool[AnyArray, "*lane state"]
    outlasting: Bool[AnyArray, "*lane state"]
    """The pools whose ratio to their dying population rises without limit."""
    parting: Float[AnyArray, "*lane state"]
    """The direction in which those ratios rise while the pools stay as they are."""
    push: Float[AnyArray, "*lane state"]
    """What the dying, at their present size, add to the rates of the others."""
    fall: Float[AnyArray, "*lane state"]
    """The rates of the dying, as shares of the fastest."""
    least_decline: Float[AnyArray, "*lane"]
    """A slower decline cannot be told from none."""


def flow_enters(model: LaneModel, problem: TrappingProblem, dying_at: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the flow enters an ellipsoid that holds the orbit, while the dying decline all over it."""
    size = model.state_count
    states = range(size)
    # In the coordinates L'e the ellipsoid is a sphere.
    offset = [problem.free[i] * (problem.point[i] - problem.root[i]) / problem.unit[i] for i in states]
    on_sphere = [jnp.asarray(sum(problem.factor[j, i] * offset[j] for j in range(i, size))) for i in states]
    rays, normals = _surface(problem, _directions(problem, on_sphere))

    squares = sum(ray**2 for ray in rays)
    longest = jnp.sqrt(jnp.max(squares))
    holds_orbit = _CLEARANCE * jnp.sqrt(sum(x**2 for x in on_sphere))
    outdoes_push = jnp.max(sum(normals[i] * problem.push[i] for i in states) / (squares + TINY)) / _MOST_PUSH
    radius = jnp.maximum(jnp.maximum(holds_orbit, outdoes_push), _LEAST_AXIS / (longest + TINY))

    e_folds = np.geomspace(*_FALL_RANGE, len(rays[0]))
    lowered = (dying_at == DyingAt.FALLING) * e_folds
    ratios = []
    for i in states:
        leaving = problem.dying[i]
        root = problem.root[i]
        if model.roles.pool.any():
            leaving |= problem.outlasting[i]
            root += e_folds * problem.parting[i]
        centre = jnp.where(leaving & (dying_at != DyingAt.ROOT), problem.point[i] + lowered * problem.fall[i], root)
        ratios.append(centre + radius * rays[i] * problem.unit[i])
    logged = tuple(problem.logged)
    z = tuple(from_ratios(model.template, ratios, logged))
    change = jax.vmap(model.rates, in_axes=(None, None, 0))(problem.constants, logged, z)
    rates = to_ratios(model.template, change, logged)

    passes = sum(normals[i] * rates[i] / problem.unit[i] for i in states) <= -_LEAST_INFLOW * radius * squares
    for i in np.flatnonzero(model.roles.biomass).tolist():
        passes &= ~problem.dying[i] | (rates[i] < -problem.least_decline)
    for i in np.flatnonzero(model.roles.pool).tolist():
        still_slower = rates[i] >= RATIO_NOISE * change[model.roles.owner[i]]
        passes &= ~problem.outlasting[i] | (still_slower & (change[i] < -problem.least_decline))
    return jnp.all(passes) & (radius * longest < _GREATEST_AXIS)


def _directions(problem: TrappingProblem, orbit: list[Array]) -> list[Float[Array, " point"]]:
    """Points on the unit sphere: the axes, as many between them, and the direction of the orbit, with both signs."""
    size = len(orbit)
    between = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    fixed = np.vstack([np.eye(size), between, np.zeros(size)])
    fixed = np.vstack([fixed, -fixed])
    towards_orbit = np.kron([1, -1], np.eye(2 * size + 1)[-1])
    points = [problem.free[i] * (fixed[:, i] + towards_orbit * orbit[i]) for i in range(size)]
    length = jnp.sqrt(sum(x**2 for x in points)) + TINY
    return [x / length for x in points]


def _surface(problem: TrappingProblem, directions: list[Array]) -> tuple[list[Array], list[Array]]:
    """The rays e with `L'e = direction`, which end on the ellipsoid of radius 1, and the normals Pe there."""
    size = len(directions)
    normals = [problem.free[i] * sum(problem.factor[i, j] * directions[j] for j in range(i + 1)) for i in range(size)]
    rays = list(directions)
    for i in reversed(range(size)):
        known = sum(problem.factor[j, i] * rays[j] for j in range(i + 1, size))
        rays[i] = problem.free[i] * (directions[i] - known) / problem.factor[i, i]
    return rays, normals

"""The test that the flow enters an ellipsoid round an equilibrium.

With the Jacobian A and the solution P of `A'P + PA = -I`, the form e'Pe of the offset e from the equilibrium falls
along every orbit of the linear system, at the rate |e|^2. If it also falls under the true rates all over the surface
`e'Pe = r^2`, no orbit leaves that ellipsoid. The surface is sampled, and the margin allows for what lies between.

Arrays of points on the ellipsoid have a row for each coordinate.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.numerics.coordinates import from_ratios, to_ratios
from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.confirm.linear import LyapunovFactor, apply, product
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.records import Mask, Number, Truth, Vector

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

    constants: Float[Array, " constant"]
    logged: Mask
    root: Vector
    point: Vector
    """Where the orbit is."""
    unit: Vector
    factor: LyapunovFactor
    free: Mask
    """The coordinates that the ellipsoid spans."""
    dying: Mask
    outlasting: Mask
    """The pools whose ratio to their dying population rises without limit."""
    parting: Vector
    """The direction in which those ratios rise while the pools stay as they are."""
    push: Vector
    """What the dying, at their present size, add to the rates of the others."""
    fall: Vector
    """The rates of the dying, as shares of the fastest."""
    least_decline: Number
    """A slower decline cannot be told from none."""


def flow_enters(model: LaneModel, problem: TrappingProblem) -> Truth:
    """Whether the flow enters an ellipsoid that holds the orbit, while the dying decline all over it."""
    free = problem.free[:, None]
    # In the coordinates Ue the ellipsoid is a sphere.
    on_sphere = apply(problem.factor.upper, jnp.where(problem.free, (problem.point - problem.root) / problem.unit, 0.0))
    directions = _directions(problem.free, on_sphere)
    # The rays e end on the ellipsoid of radius 1, where the normals are Pe.
    rays = jnp.where(free, product(problem.factor.inverse, directions), 0.0)
    normals = jnp.where(free, product(problem.factor.upper.T, directions), 0.0)

    squares = jnp.sum(rays**2, axis=0)
    longest = jnp.sqrt(jnp.max(squares))
    holds_orbit = _CLEARANCE * jnp.sqrt(jnp.sum(on_sphere**2))
    outdoes_push = jnp.max(jnp.sum(normals * problem.push[:, None], axis=0) / (squares + TINY)) / _MOST_PUSH
    radius = jnp.maximum(jnp.maximum(holds_orbit, outdoes_push), _LEAST_AXIS / (longest + TINY))
    offsets = radius * rays * problem.unit[:, None]
    leaving = problem.dying | problem.outlasting

    def next_case(carry: tuple[Array, Truth]) -> tuple[Array, Truth]:
        dying_at, _ = carry
        rates, others_fall = _rates_on_surface(model, problem, offsets, dying_at)
        inflow = sum(normal * rate / unit for normal, rate, unit in zip(normals, rates, problem.unit, strict=True))
        return dying_at + 1, jnp.all(others_fall & (inflow <= -_LEAST_INFLOW * radius * squares))

    last_case = jnp.minimum(leaving.sum(), max(DyingAt))
    # NaN anywhere in the factor, as from an unstable root, fails this comparison.
    small_enough = radius * longest < _GREATEST_AXIS
    start = (jnp.zeros((), int), small_enough)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[0] <= last_case), next_case, start)[1]


def _rates_on_surface(
    model: LaneModel, problem: TrappingProblem, offsets: Float[Array, "state point"], dying_at: Array
) -> tuple[list[Array], Truth]:
    """The rates of the ratios at each point, and whether all that is meant to leave does so there."""
    e_folds = np.geomspace(*_FALL_RANGE, offsets.shape[1])
    lowered = (dying_at == DyingAt.FALLING) * e_folds
    at_root = problem.root[:, None] + e_folds * problem.parting[:, None]
    on_its_way = (problem.dying | problem.outlasting) & (dying_at != DyingAt.ROOT)
    centre = jnp.where(on_its_way[:, None], problem.point[:, None] + lowered * problem.fall[:, None], at_root)
    logged = tuple(problem.logged)
    z = tuple(from_ratios(model.template, list(centre + offsets), logged))
    change = jax.vmap(model.rates, in_axes=(None, None, 0))(problem.constants, logged, z)
    rates = [jnp.asarray(rate) for rate in to_ratios(model.template, change, logged)]

    falls = jnp.array(True)
    for i in np.flatnonzero(model.roles.biomass).tolist():
        falls &= ~problem.dying[i] | (rates[i] < -problem.least_decline)
    for i in np.flatnonzero(model.roles.pool).tolist():
        still_slower = rates[i] >= RATIO_NOISE * change[model.roles.owner[i]]
        falls &= ~problem.outlasting[i] | (still_slower & (change[i] < -problem.least_decline))
    return rates, falls


def _directions(free: Mask, orbit: Vector) -> Float[Array, "state point"]:
    """Points on the unit sphere: the axes, as many between them, and the direction of the orbit, with both signs."""
    size = len(orbit)
    between = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    fixed = np.vstack([np.eye(size), between, np.zeros(size)]).T
    towards_orbit = np.kron([1, -1], np.eye(2 * size + 1)[-1])
    points = jnp.where(free[:, None], np.hstack([fixed, -fixed]) + towards_orbit * orbit[:, None], 0.0)
    return points / (jnp.sqrt(jnp.sum(points**2, axis=0)) + TINY)

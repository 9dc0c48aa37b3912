"""Equilibria by Newton's method from scattered starts, on every face and every choice of sides.

With the sides held the rates are smooth, so each choice is a system of its own. A root of it is an equilibrium of the
model if the model's true rates agree with the held ones there.

Here the pivot of a conserved total stays an unknown, with the total as its equation. Were it what the others leave,
a step would often take more than there is of a scarce nutrient, and land beyond the pole of its uptake.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.family import Face, FaceCoordinates, HeldSides, ModelFamily
from stoichjax.bifurcation.field import UNBOUNDED, FaceField, linear_ranges
from stoichjax.bifurcation.kernels import FaceBatch, in_lanes
from stoichjax.core.arrays import AnyArray
from stoichjax.core.evaluation import stacked
from stoichjax.numerics.linear import solve_pivoted
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.numerics.thresholds import LOG_VANISHED, ON_BOUNDARY

AT_REST = 1e-11
"""A rate below this is zero, to the accuracy of a root."""

SAME_ROOT = 1e-6
"""Roots whose coordinates agree to this are one. A double root is found only to about the square root of rounding."""

# Size is the residual, and not the step: on a line of equilibria the step never becomes small. The cap leaves room to
# fall from a typical size to LOG_VANISHED, and to converge after that.
_POLICY = Policy(tolerance=AT_REST, max_iterations=50)
# A residual is measured against its row of the Jacobian. This is added to that, for a row that is zero.
_SLOWEST_RATE = 1e-4
# The diagonal is shifted by this share of each row, so that the method can stop where the Jacobian is singular.
_REGULARISATION = 1e-14
# At rest, a longer step than this runs along a singular direction, and is not taken.
_LONGEST_LAST_STEP = 1e-5
# The relative change of biomass in one step is kept within these, so that it stays positive and cannot leap to a pole.
_BIOMASS_CHANGE = (-0.8, 6.0)
# Other states change by at most a factor of ten, plus one unit of their linear range, in which they may pass zero.
# A signed state may move as far down as up.
_OTHER_CHANGE = (-0.9, 9.0)
# An iteration is caught in a loop when a step turns by more than this cosine and keeps this share of its length. The
# first steps, from afar, are erratic anyway. Damping is then halved, and otherwise recovers by the last factor.
_TURNING_COSINE = 0.8
_NOT_SHRINKING = 0.7
_ERRATIC_STEPS = 5
_RECOVERY = 1.5
# A start outside the model's domain is about halved in each iteration. Every so many, a Newton step is taken
# regardless, since shrinking need not lead inside.
_SHRINKING = 0.7
_RETREATS_PER_STEP = 8
# An iteration is given up only some way beyond the bounds on a root, so that it may overshoot one that is near them.
_LOWEST_POPULATION = LOG_VANISHED - 2
_FARTHEST = UNBOUNDED + 5

# The logarithms of starts over typical sizes lie between these: from 1/400 to 50 times. Ratios vary less.
_START_RANGE = (-6.0, 4.0)
_SPREAD_OF_RATIOS = 0.8
_SEQUENCE_LENGTH = 1 << 14
# Rounding to this many decimals merges most repeats at once. Sorting puts the rest within this many of each other.
_DECIMALS = 7
_NEIGHBOURS = 32


class Root(NamedTuple):
    """An equilibrium of the model held on `sides`. It is `real` if the exact model is at rest there too."""

    face: Face
    position: Float[np.ndarray, " axis"]
    u: FaceCoordinates
    sides: HeldSides
    real: bool

    def same_as(self, other: "Root") -> bool:
        same_place = self.face == other.face and np.array_equal(self.position, other.position)
        return same_place and np.abs(self.u - other.u).max() < SAME_ROOT


class RootAttempts(NamedTuple):
    """How Newton's method ended from each start."""

    u: Float[AnyArray, "*lane state"]
    found: Bool[AnyArray, "*lane"]
    """Whether u is a root in the admissible region."""
    real: Bool[AnyArray, "*lane"]
    converged: Bool[AnyArray, "*lane"]
    """Whether u is a root, in the region or not."""


def find_roots(family: ModelFamily, positions: Sequence[Position], starts: int, first: int = 0) -> list[Root]:
    """The distinct admissible roots at each position, from `starts` starts for each face and choice of sides.

    `first` is the place in the sequence of starts, so that another search can use other ones.
    """
    shape = (len(family.faces), len(family.side_choices), len(positions), starts)
    guesses = scattered_starts(family, first, math.prod(shape)).reshape(*shape, -1)
    return _distinct_roots(family, family.faces, positions, guesses)


def find_roots_from(
    family: ModelFamily,
    faces: Sequence[Face],
    position: Position,
    guesses: Sequence[FaceCoordinates],
    admissible: bool = True,
) -> list[Root]:
    """The distinct equilibria that `guesses` lead to on `faces`: those inside the model's region, or those outside."""
    if not guesses:
        return []
    shape = (len(faces), len(family.side_choices), 1, *np.shape(guesses))
    roots = _distinct_roots(family, faces, [position], np.broadcast_to(guesses, shape), admissible)
    return [root for root in roots if root.real]


def _distinct_roots(
    family: ModelFamily,
    faces: Sequence[Face],
    positions: Sequence[Position],
    starts: Float[np.ndarray, "face choice position start state"],
    admissible: bool = True,
) -> list[Root]:
    face, choice, place, _ = np.indices(starts.shape[:-1]).reshape(4, -1)
    sides = family.side_choices[choice]
    guesses = starts.reshape(len(face), -1)
    lanes = FaceBatch(
        values=np.array([family.values(position) for position in positions])[place],
        frame=family.frames(np.broadcast_to(family.start, guesses.shape)),
        absent=np.array([family.absent(one) for one in faces])[face],
    )
    attempts = solve_from(family, lanes, guesses, sides)
    vanished = family.roles.population & ~lanes.absent & (attempts.u <= LOG_VANISHED)
    found = np.flatnonzero(attempts.converged & (attempts.found == admissible) & ~vanished.any(axis=1))

    u = without_history(family, lanes.absent, attempts.u)
    keys = np.column_stack([place, face, ~attempts.real, np.round(u, _DECIMALS)])[found]
    roots: list[Root] = []
    for lane in found[np.unique(keys, axis=0, return_index=True)[1]]:
        position = np.asarray(positions[place[lane]], dtype=float)
        root = Root(faces[face[lane]], position, u[lane], sides[lane], bool(attempts.real[lane]))
        if not any(map(root.same_as, roots[-_NEIGHBOURS:])):
            roots.append(root)
    return roots


def solve_from(
    family: ModelFamily,
    lanes: FaceBatch,
    guesses: Float[np.ndarray, "lane state"],
    sides: Bool[np.ndarray, "lane switch"],
) -> RootAttempts:
    return in_lanes(_attempt, family.structure, lanes, guesses, sides, vectorised=False)


def without_history(
    family: ModelFamily, absent: Bool[np.ndarray, "lane state"], roots: Float[AnyArray, "lane state"]
) -> Float[np.ndarray, "lane state"]:
    """Roots with typical values for the coordinates that were not solved for, whichever start led to them."""
    u = np.where(absent, family.coordinates(family.scale), roots)
    u[:, list(family.pivots)] = 0.0
    return u


def scattered_starts(family: ModelFamily, first: int, count: int) -> Float[np.ndarray, "start state"]:
    """Starts around the typical sizes, of both signs where a state has them. `first` is a place in the sequence."""
    cube = _low_discrepancy(len(family.scale))[(first + np.arange(count)) % _SEQUENCE_LENGTH]
    low, high = _START_RANGE
    logs = np.where(family.roles.pool, _SPREAD_OF_RATIOS, 1.0) * ((high - low) * cube + low)
    linear = linear_ranges(family.roles)
    either_sign = (2 * cube - 1) * np.arcsinh(np.exp(high) / linear)
    return np.select(
        [family.roles.biomass, family.roles.signed], [logs, either_sign], np.arcsinh(np.exp(logs) / linear)
    )


@functools.cache
def _low_discrepancy(size: int) -> Float[np.ndarray, "point size"]:
    """Evenly scattered points of the unit cube: the additive recurrence of the generalised golden ratio."""
    golden = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)
    return (0.5 + np.arange(_SEQUENCE_LENGTH)[:, None] * golden ** -np.arange(1.0, size + 1)) % 1


class _History(NamedTuple):
    last_inside: Float[Array, " state"]
    """The last iterate in the model's domain, or NaN if there has been none."""
    last_step: Float[Array, " state"]
    damping: Float[Array, ""]


def _attempt(field: FaceField, guess: Float[Array, " state"], sides: Bool[Array, " switch"]) -> RootAttempts:
    history = _History(jnp.full_like(guess, jnp.nan), jnp.zeros_like(guess), jnp.ones(()))
    end = newton(functools.partial(_correction, field, sides), field.with_own_pivots(guess), _POLICY, history)
    agrees = jnp.abs(field(end.x).change - field(end.x, sides).change) <= AT_REST
    admissible = jnp.all(field.clearance(end.x) > -ON_BOUNDARY)
    converged = jnp.asarray(end.converged)
    return RootAttempts(end.x, converged & admissible, jnp.all(agrees | ~field.resident), converged)


def _correction(field: FaceField, sides: Bool[Array, " switch"], now: NewtonState[_History]) -> Correction[_History]:
    """One safeguarded step. Its size is the residual, and infinite once the iteration is lost."""
    u = now.x
    history = now.detail
    wanted, residual = _newton_step(field, u, sides)
    field = field.without_totals
    at_rest = residual < _POLICY.tolerance

    length = jnp.linalg.norm(wanted)
    last_length = jnp.linalg.norm(history.last_step)
    turning = wanted @ history.last_step < _TURNING_COSINE * length * last_length
    looping = turning & (length > _NOT_SHRINKING * last_length) & (now.iterations > _ERRATIC_STEPS)
    damping = jnp.where(looping, history.damping / 2, jnp.minimum(_RECOVERY * history.damping, 1.0))
    step = damping * wanted
    new = jnp.where(at_rest & ~(jnp.abs(step).max() < _LONGEST_LAST_STEP), u, _moved(field, u, step))

    # Beyond a pole the iteration would be lost: go back half way, or shrink a start that was already there.
    inside = jnp.all(stacked(list(field.model.domain(tuple(field.state(u))).values())) >= 0) | at_rest
    shrunk = u - _SHRINKING * (field.resident & ~field.roles.pool) * jnp.where(field.roles.signed, jnp.tanh(u), 1.0)
    back = jnp.where(jnp.isnan(history.last_inside), shrunk, (u + history.last_inside) / 2)
    retreats = ~inside & ((now.iterations + 1) % _RETREATS_PER_STEP != 0)
    new = jnp.where(retreats, back, new)

    lowest = np.where(field.roles.population, _LOWEST_POPULATION, -_FARTHEST)
    lost = jnp.any(field.resident & ~((new > lowest) & (new < _FARTHEST)))
    # Outside the domain the residual may be no number, which ends nothing while a retreat is possible.
    size = jnp.where(lost, jnp.inf, jnp.where(at_rest, residual, 1.0))
    return Correction(new - u, size, _History(jnp.where(inside, u, history.last_inside), wanted, damping))


def _newton_step(
    field: FaceField, u: Float[AnyArray, " state"], sides: Bool[Array, " switch"]
) -> tuple[Float[Array, " state"], Float[Array, ""]]:
    """The step for the states themselves, in which most rates are nearly linear, and the largest relative residual.

    The equations are a population's rate per head, and dy/dt for the other states. The latter is du/dt times dy/du,
    and the derivative of that factor adds a term to the diagonal.
    """
    roles = field.roles
    resident = field.without_totals.resident
    rate, jacobian = field.without_totals.linearised(u, sides)
    rate = jnp.where(resident, rate, 0.0)
    jacobian += jnp.diag(rate * jnp.where(roles.population, 0.0, jnp.where(roles.pool, 1.0, jnp.tanh(u))))
    if len(pivots := np.array(field.structure.pivots)):
        shortfalls, slopes = with_jacobian(field.shortfalls, u)
        rate = rate.at[pivots].set(shortfalls)
        jacobian = jacobian.at[pivots].set(slopes)
    jacobian = jnp.where(resident & resident[:, None], jacobian, 0.0)
    row_sizes = jnp.abs(jacobian).sum(axis=1)
    shift = jnp.where(row_sizes > 0, _REGULARISATION * row_sizes, 1.0)
    residuals = jnp.abs(rate) / (row_sizes + _SLOWEST_RATE)
    return solve_pivoted(jnp.diag(shift) - jacobian, rate), jnp.where(jnp.isnan(residuals), jnp.inf, residuals).max()


def _moved(field: FaceField, u: Float[AnyArray, " state"], step: Float[Array, " state"]) -> Float[Array, " state"]:
    """u after each resident state has moved in a straight line by `step * dy/du`, within bounds."""
    biomass = u + jnp.log1p(jnp.clip(step, *_BIOMASS_CHANGE))
    y = jnp.sinh(u)
    down, up = _OTHER_CHANGE
    least = np.where(field.roles.signed, -up, down) * jnp.abs(y) - 1
    other = jnp.arcsinh(y + jnp.clip(step * jnp.cosh(u), least, up * jnp.abs(y) + 1))
    return jnp.where(field.resident, jnp.where(field.roles.biomass, biomass, other), u)

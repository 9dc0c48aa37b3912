"""Equilibria by Newton's method from scattered starts, on every face and every choice of sides that can hold.

With the sides held the rates are smooth, so each choice is a system of its own. A root of it is an equilibrium of the
model if the model's true rates agree with the held ones there.

Here the pivot of a conserved total stays an unknown, with the total as its equation. Were it what the others leave,
a step would often take more than there is of a scarce nutrient, and land beyond the pole of its uptake.
"""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.equilibria.choices import systems_of
from stoichjax.bifurcation.equilibria.starts import scattered_starts
from stoichjax.bifurcation.family import Face, FaceCoordinates, HeldSides, ModelFamily
from stoichjax.bifurcation.field import UNBOUNDED, FaceField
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

# A root that lies on other sides is solved again on those, at most this many times over.
_MOST_CHANGES_OF_SIDES = 12
# Rounding to this many decimals merges most repeats at once. Sorting puts the rest within this many of each other.
_DECIMALS = 7
_NEIGHBOURS = 32
# About the most starts that are held in memory at once.
_MOST_LANES = 100_000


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
    systems = systems_of(family)
    system, place, _ = np.indices((len(systems.face), len(positions), starts)).reshape(3, -1)
    guesses = scattered_starts(family, first, len(system))
    places = np.array(positions, dtype=float).reshape(len(positions), -1)
    roots = _distinct_roots(family, places, _Starts(systems.face[system], systems.sides[system], place, guesses))
    return _with_true_sides_tried(family, places, roots) if systems.pruned else roots


class RootsInCells(NamedTuple):
    place: Int[np.ndarray, " root"]
    face: Int[np.ndarray, " root"]
    """An index into the family's faces."""
    u: Float[np.ndarray, "root state"]
    sides: Bool[np.ndarray, "root gate"]


class Places(NamedTuple):
    """Where roots are sought, and from how many starts for each face and choice of sides."""

    cell: Int[np.ndarray, " place"]
    position: Float[np.ndarray, " place"]
    starts: int | Int[np.ndarray, " place"]
    face: int | Int[np.ndarray, " place"] = -1
    """The index of the only face that is of interest, or -1."""


def roots_in_cells(cells: Cells, sought: Places, first: int) -> RootsInCells:
    """The real roots of `find_roots` at places in many cells. A root may be listed more than once."""
    cell, position, starts, only_face = np.broadcast_arrays(*sought)
    family = cells.family
    systems = systems_of(family)
    if systems.pruned:
        assert len(cells) == 1, "pruning holds for one family only"
        roots = [root for root in find_roots(family, position[:, None].tolist(), starts.max(), first) if root.real]
        return RootsInCells(
            place=np.array([np.argmax(position == root.position) for root in roots], dtype=int),
            face=np.array([family.faces.index(root.face) for root in roots], dtype=int),
            u=np.array([root.u for root in roots]).reshape(len(roots), len(family.scale)),
            sides=np.array([root.sides for root in roots], dtype=bool).reshape(len(roots), len(family.kinks)),
        )

    def at(places: Int[np.ndarray, " some"]) -> RootsInCells:
        each = np.repeat(places, starts[places])
        system, start = np.nonzero((only_face[each] < 0) | (only_face[each] == systems.face[:, None]))
        place, face, sides = each[start], systems.face[system], systems.sides[system]
        lanes = cells.lanes(cell[place], face, position[place])
        attempts = solve_from(family, lanes, scattered_starts(family, first + places[0], len(system)), sides)
        found = np.flatnonzero(attempts.found & attempts.real & ~_vanished(family, lanes, attempts))
        found = found[np.argsort(place[found], kind="stable")]
        u = without_history(family, lanes.absent[found], attempts.u[found])
        return RootsInCells(place[found], face[found], u, sides[found])

    parts = min(len(cell), 1 + starts.sum() * len(systems.face) // _MOST_LANES)
    found = map(at, np.array_split(np.arange(len(cell)), parts))
    return RootsInCells(*map(np.concatenate, zip(*found, strict=True)))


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
    systems = systems_of(family)
    wanted = np.flatnonzero(np.isin(systems.face, [family.faces.index(face) for face in faces]))
    system = np.repeat(wanted, len(guesses))
    starts = _Starts(systems.face[system], systems.sides[system], 0 * system, np.tile(guesses, (len(wanted), 1)))
    places = np.array([position], dtype=float)
    roots = _distinct_roots(family, places, starts, admissible)
    if systems.pruned and admissible:
        roots = _with_true_sides_tried(family, places, roots)
    return [root for root in roots if root.real]


class _Starts(NamedTuple):
    face: Int[np.ndarray, " lane"]
    """An index into the family's faces."""
    sides: Bool[np.ndarray, "lane gate"]
    place: Int[np.ndarray, " lane"]
    """An index into the positions of the search."""
    u: Float[np.ndarray, "lane state"]


def _with_true_sides_tried(
    family: ModelFamily, positions: Float[np.ndarray, "place axis"], roots: list[Root]
) -> list[Root]:
    """The roots, and those that each leads to on the sides that it really lies on, which pruning may have left out."""
    newest = roots
    for _ in range(_MOST_CHANGES_OF_SIDES):
        if not (misplaced := [root for root in newest if not root.real]):
            break
        starts = _Starts(
            face=np.array([family.faces.index(root.face) for root in misplaced]),
            sides=np.array([family.examine(root.face, root.position, root.u).true_sides for root in misplaced]),
            place=np.array([(positions == root.position).all(axis=1).argmax() for root in misplaced]),
            u=np.array([root.u for root in misplaced]),
        )
        known = collections.defaultdict(list)
        for root in roots:
            known[root.face, root.position.tobytes()].append(root)
        found = _distinct_roots(family, positions, starts)
        newest = [root for root in found if not any(map(root.same_as, known[root.face, root.position.tobytes()]))]
        roots = roots + newest
    return roots


def _distinct_roots(
    family: ModelFamily, positions: Float[np.ndarray, "place axis"], starts: _Starts, admissible: bool = True
) -> list[Root]:
    face, sides, place, guesses = starts
    if not len(face):
        return []
    lanes = FaceBatch(
        values=np.array([family.values(position) for position in positions])[place],
        frame=family.frames(np.broadcast_to(family.start, guesses.shape)),
        absent=np.array([family.absent(one) for one in family.faces])[face],
    )
    attempts = solve_from(family, lanes, guesses, sides)
    found = np.flatnonzero(attempts.converged & (attempts.found == admissible) & ~_vanished(family, lanes, attempts))

    u = without_history(family, lanes.absent, attempts.u)
    keys = np.column_stack([place, face, ~attempts.real, np.round(u, _DECIMALS)])[found]
    roots: list[Root] = []
    for lane in found[np.unique(keys, axis=0, return_index=True)[1]]:
        root = Root(family.faces[face[lane]], positions[place[lane]], u[lane], sides[lane], bool(attempts.real[lane]))
        if not any(map(root.same_as, roots[-_NEIGHBOURS:])):
            roots.append(root)
    return roots


def _vanished(family: ModelFamily, lanes: FaceBatch, attempts: RootAttempts) -> Bool[np.ndarray, " lane"]:
    return np.asarray(np.any(family.roles.population & ~lanes.absent & (attempts.u <= LOG_VANISHED), axis=1))


def solve_from(
    family: ModelFamily,
    lanes: FaceBatch,
    guesses: Float[np.ndarray, "lane state"],
    sides: Bool[np.ndarray, "lane gate"],
) -> RootAttempts:
    return in_lanes(_attempt, family.structure, lanes, guesses, sides, vectorised=False)


def without_history(
    family: ModelFamily, absent: Bool[np.ndarray, "lane state"], roots: Float[AnyArray, "lane state"]
) -> Float[np.ndarray, "lane state"]:
    """Roots with typical values for the coordinates that were not solved for, whichever start led to them."""
    u = np.where(absent, family.coordinates(family.scale), roots)
    u[:, list(family.pivots)] = 0.0
    return u


class _History(NamedTuple):
    last_inside: Float[Array, " state"]
    """The last iterate in the model's domain, or NaN if there has been none."""
    last_step: Float[Array, " state"]
    damping: Float[Array, ""]


def _attempt(field: FaceField, guess: Float[Array, " state"], sides: Bool[Array, " gate"]) -> RootAttempts:
    history = _History(jnp.full_like(guess, jnp.nan), jnp.zeros_like(guess), jnp.ones(()))
    end = newton(functools.partial(_correction, field, sides), field.with_own_pivots(guess), _POLICY, history)
    agrees = jnp.abs(field(end.x).change - field(end.x, sides).change) <= AT_REST
    admissible = jnp.all(field.clearance(end.x) > -ON_BOUNDARY)
    converged = jnp.asarray(end.converged)
    return RootAttempts(end.x, converged & admissible, jnp.all(agrees | ~field.resident), converged)


def _correction(field: FaceField, sides: Bool[Array, " gate"], now: NewtonState[_History]) -> Correction[_History]:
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
    field: FaceField, u: Float[AnyArray, " state"], sides: Bool[Array, " gate"]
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

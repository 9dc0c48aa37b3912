"""Find all equilibria by Newton's method from scattered starts, on every face and every choice of sides."""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.bifurcation.system import Face, Local, System
from stoichjax.core.evaluation import stacked
from stoichjax.core.setup import usable_cores

LANES = 128
RAREST = np.log(1e-10)
"""A population below this share of its typical size is taken to have reached its face."""
_ITERATIONS = 50


class Root(NamedTuple):
    """An equilibrium of the model held on `sides`. It is `real` if the exact model is at rest there too."""

    face: Face
    position: np.ndarray
    u: np.ndarray
    sides: np.ndarray
    real: bool


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with row pivoting. Unlike a LAPACK call, it fuses into the loop around it."""
    rows, size = jnp.column_stack([matrix, right]), len(right)
    for k in range(size):
        chosen = np.arange(size) == jnp.where(np.arange(size) >= k, jnp.abs(rows[:, k]), -1.0).argmax()
        pivot = jnp.sum(jnp.where(chosen[:, None], rows, 0.0), axis=0)
        rows, pivot = jnp.where(chosen[:, None], rows[k], rows), pivot / pivot[k]
        rows = jnp.where((np.arange(size) == k)[:, None], pivot, rows - rows[:, k : k + 1] * pivot)
    return rows[:, -1]


def _newton(context: field.Context, u: Array, sides: Array) -> tuple[Array, Array, Array]:
    """Newton's method on the states themselves, in which most rates are nearly linear, with bounded factors."""
    roles, unknown = context.roles, context.resident

    def inside(u: Array) -> Array:
        return jnp.all(stacked(list(context.model.domain(field.states(context, u)).values())) >= 0)

    def iterate(carry: tuple) -> tuple:
        u, last_inside, _, _, count, last, damping = carry
        rate, jacobian = field.with_jacobian(lambda v: field.field(context, v, sides)[0], u)
        rate = jnp.where(unknown, rate, 0.0)
        jacobian += jnp.diag(rate * jnp.where(roles.population, 0.0, jnp.where(roles.pool, 1.0, jnp.tanh(u))))
        jacobian = jnp.where(unknown & unknown[:, None], jacobian, 0.0)
        size = jnp.abs(jacobian).sum(axis=1)
        done = jnp.all(jnp.abs(rate) <= 1e-11 * size + 1e-15)
        # The shift lets the method stop on a line of equilibria, where the Jacobian is singular.
        step = _solve(jnp.diag(jnp.where(size > 0, 1e-14 * size, 1.0)) - jacobian, rate)
        # Steps that keep turning and do not shrink are caught in a loop, which shorter ones escape.
        length, before = jnp.linalg.norm(step), jnp.linalg.norm(last)
        swinging = (step @ last < 0.8 * length * before) & (length > 0.7 * before) & (count > 5)
        damping = jnp.where(swinging, 0.5 * damping, jnp.minimum(1.5 * damping, 1.0))
        last, step = step, damping * step
        grown = u + jnp.log1p(jnp.clip(step, -0.8, 6.0))
        y, dy = jnp.sinh(u), step * jnp.cosh(u)
        moved = jnp.arcsinh(y + jnp.clip(dy, -0.9 * jnp.abs(y) - 1, 9 * jnp.abs(y) + 1))
        new = jnp.where(unknown, jnp.where(roles.biomass, grown, moved), u)
        new = jnp.where(done & ~(jnp.abs(step).max() < 1e-5), u, new)
        # Beyond a pole the iteration is lost: go back half way, or shrink a start that was already there.
        ok = inside(u) | done
        back = jnp.where(jnp.isnan(last_inside), u - 0.7 * (unknown & ~roles.pool), (u + last_inside) / 2)
        retreat = ~ok & (count % 8 != 7)
        new = jnp.where(retreat, back, new)
        lost = ~jnp.all((new > jnp.where(roles.population, RAREST - 2, -45)) & (new < 45))
        return new, jnp.where(ok, u, last_inside), done & ~lost, lost, count + 1, last, damping

    def going(carry: tuple) -> Array:
        return ~carry[2] & ~carry[3] & (carry[4] < _ITERATIONS)

    start = (u, jnp.full_like(u, jnp.nan), False, False, 0, jnp.zeros_like(u), jnp.ones(()))
    u, _, done, *_ = jax.lax.while_loop(going, iterate, start)
    exact, held = field.field(context, u)[0], field.field(context, u, sides)[0]
    real = jnp.all(~unknown | (jnp.abs(exact - held) <= 1e-11))
    return u, done & jnp.all(field.clearance(context, u) > -1e-9), real


def newton_lanes(context: Callable, values: Array, absent: Array, start: Array, u: Array, sides: Array) -> Any:
    """For each lane the root, whether it is admissible, and whether it is real."""
    # One lane after another: most stop early, and in a vectorised loop they would wait for the slowest.
    return jax.lax.map(lambda lane: _newton(context(*lane[:3]), *lane[3:]), (values, absent, start, u, sides))


@functools.cache
def _scatter(size: int) -> np.ndarray:
    """Evenly scattered points of the unit cube: the additive recurrence of the generalised golden ratio."""
    golden = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)
    return (0.5 + np.arange(1 << 14)[:, None] * golden ** -np.arange(1.0, size + 1)) % 1


def scattered_starts(system: System, first: int, count: int) -> np.ndarray:
    """Starts between 1/400 and 50 times the typical sizes. `first` picks the place in the sequence."""
    cube = _scatter(len(system.scale))
    spread = np.where(system.roles.pool, 0.8, 1.0) * (10 * cube[(first + np.arange(count)) % len(cube)] - 6)
    return np.where(system.roles.biomass, spread, np.arcsinh(np.exp(spread) / field.LINEAR_BELOW))


def side_choices(system: System) -> np.ndarray:
    choices = list(itertools.product(*([False, True] if kink else [False] for kink in system.kinks)))
    return np.array(choices, dtype=bool).reshape(len(choices), len(system.kinks))


def in_lanes(system: System, function: Callable, values: np.ndarray, *columns: Any) -> Any:
    """A kernel's results for any number of rows, computed LANES at a time so that it compiles once."""
    count, kernel = len(values), system.kernel(function)

    def block(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + LANES), count - 1)
        part = kernel(values[rows], system.start, *jax.tree.map(lambda column: column[rows], columns))
        return jax.tree.map(np.asarray, part)

    parts = [block(0)]
    if count > LANES:
        with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
            parts += pool.map(block, range(LANES, count, LANES))
    return jax.tree.map(lambda *column: np.concatenate(column)[:count], *parts)


def solve_lanes(system: System, values: np.ndarray, absent: np.ndarray, u: np.ndarray, sides: np.ndarray) -> Any:
    return in_lanes(system, newton_lanes, values, absent, np.broadcast_to(system.start, u.shape), u, sides)


def find_roots(system: System, positions: Any, starts: int, first: int = 0) -> list[Root]:
    """The distinct admissible roots at each position, from `starts` starts for each face and choice of sides."""
    choices, faces = side_choices(system), system.faces
    face, choice, place, _ = np.indices((len(faces), len(choices), len(positions), starts)).reshape(4, -1)
    values = np.array([system.values(position) for position in positions])
    absent = np.array([system.absent(face) for face in faces])
    guesses = scattered_starts(system, first, len(face))
    u, found, real = solve_lanes(system, values[place], absent[face], guesses, choices[choice])
    found &= np.all(absent[face] | ~system.roles.population | (u > RAREST), axis=1)
    # Transverse states start from their typical values, whichever start led here.
    u = np.where(absent[face], system.coordinates(system.scale), u)
    u[:, list(system.pivots)] = 0.0
    lanes = np.flatnonzero(found)
    keys = np.column_stack([place, face, ~real, np.round(u, 7)])[lanes]
    roots: list[Root] = []
    for lane in lanes[np.unique(keys, axis=0, return_index=True)[1]]:
        position = np.asarray(positions[place[lane]], dtype=float)
        root = Root(faces[face[lane]], position, u[lane], choices[choice[lane]], bool(real[lane]))
        if not any(same_root(root, other) for other in roots[-32:]):
            roots.append(root)
    return roots


def same_root(one: Root, other: Root) -> bool:
    return (
        one.face == other.face and np.array_equal(one.position, other.position) and np.abs(one.u - other.u).max() < 1e-6
    )


class Spectrum(NamedTuple):
    """The growth rates that decide an equilibrium's stability."""

    eigenvalues: np.ndarray
    """Of the residents, the largest real part first."""
    invasion: np.ndarray
    """Of each absent population."""
    noise: float

    @classmethod
    def of(cls, system: System, face: Face, local: Local) -> "Spectrum":
        inner = system.resident(face)
        block = local.jacobian[inner][:, inner]
        eigenvalues = np.linalg.eigvals(block).astype(complex)
        noise = 1e-13 * max(np.abs(block).max(initial=0.0), 1.0)
        return cls(eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))], local.invasion[list(face)], noise)

    @property
    def growth(self) -> np.ndarray:
        return np.concatenate([self.eigenvalues.real, self.invasion])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.growth > self.noise))

    @property
    def stable(self) -> bool:
        return bool(np.all(self.growth < -self.noise))


def unbalanced_faces(system: System, found: Sequence[tuple[Face, Spectrum]]) -> list[Face]:
    """The faces on which the index theorem fails, so that an equilibrium is missing or growth is unbounded.

    In a bounded community, the equilibria that none of its absent members can invade have indices (-1)^unstable
    that sum to 1 (Hofbauer's theorem). The theorem says nothing at a bifurcation, so such faces pass.
    """
    unbalanced = []
    for community in system.faces:
        total, degenerate = 0, False
        for face, spectrum in found:
            if set(community) <= set(face):
                invasion = spectrum.invasion[[i not in community for i in face]]
                degenerate |= bool(np.any(np.abs(np.concatenate([spectrum.eigenvalues, invasion])) < 1e-9))
                total += np.all(invasion < 0) * (-1) ** int(np.sum(spectrum.eigenvalues.real > 0))
        if total != 1 and not degenerate:
            unbalanced.append(community)
    return unbalanced


class Census(NamedTuple):
    real: list[tuple[Root, Local, Spectrum]]
    rejected: list[Root]
    unbalanced: list[Face]


def census(system: System, position: Any = (), starts: int = 48) -> Census:
    """All equilibria at one position. The search doubles while it finds new ones or the index theorem fails."""
    result, first = Census([], [], []), 0
    for attempt in range(5):
        before = len(result.real)
        for root in find_roots(system, [position], starts, first):
            if not root.real and not any(same_root(root, other) for other in result.rejected):
                result.rejected.append(root)
            elif root.real and not any(same_root(root, other) for other, _, _ in result.real):
                local = system.examine(root.face, position, root.u)
                result.real.append((root, local, Spectrum.of(system, root.face, local)))
        result.unbalanced[:] = unbalanced_faces(system, [(root.face, spectrum) for root, _, spectrum in result.real])
        lines = any(np.any(np.abs(spectrum.eigenvalues) < 1e-10) for _, _, spectrum in result.real)
        if attempt and (lines or (len(result.real) == before and not result.unbalanced)):
            break
        first, starts = first + 997 * starts, starts * (2 if attempt else 1)
    return result

"""Find and follow all branches of equilibria along one parameter, in one family or in many cells at once.

Branches start from the roots that a search finds at scattered places, and from each point of a known branch at which
an absent population can just invade. The search is then repeated between all events, and with far more starts wherever
the index theorem says that something is missing. In each round, one new branch is followed on every face of every cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.compiled import Followed, follow_all, machine_of
from stoichjax.bifurcation.continuation.control import norm
from stoichjax.bifurcation.continuation.machine import CompiledNode, Seeds
from stoichjax.bifurcation.continuation.problem import Cause
from stoichjax.bifurcation.equilibria.compiled import BranchArguments, Steady
from stoichjax.bifurcation.equilibria.roots import Places, roots_in_cells
from stoichjax.bifurcation.equilibria.table import ON_BRANCH, BranchTable, Gaps, pairs_within
from stoichjax.bifurcation.family import depth_weights
from stoichjax.numerics.thresholds import LOG_VANISHED, ON_BOUNDARY, TINY

INVADER_HEAD_START = 2.0
"""An invader's branch starts this far, in logarithms, above the size at which it would count as absent."""

NARROWEST_GAP = 1e-5
"""In a narrower gap the equilibria are too near their bifurcations to be told apart."""

# Caps that only a degenerate model reaches. The diagram then says so.
_MOST_NODES = 4000
_MOST_BRANCHES = 400
# The places avoid round numbers, where models degenerate.
_OFFSET_OF_PLACES = 0.4871
_GOLDEN_SHARE = 0.6180339887
# The gaps between events are searched for as long as that finds new branches.
_MOST_ROUNDS = 4
_STARTS_IF_EXPECTED = 16
_STARTS_IF_UNBALANCED = 256
# Later searches begin elsewhere in the sequence of starts. Any primes would do.
_STRIDE = 131
_FIRST_IF_UNBALANCED = 5003


class BranchEffort(NamedTuple):
    """Many places with few starts each find small isolated loops. Starts count for each face and choice of sides."""

    places: int
    starts_at_place: int
    starts_in_gap: int


THOROUGH = BranchEffort(places=32, starts_at_place=4, starts_in_gap=16)
LIGHT = BranchEffort(places=8, starts_at_place=4, starts_in_gap=4)


class _Starts(NamedTuple):
    """Equilibria that may lie on branches which have not been followed."""

    cell: Int[np.ndarray, " start"]
    face: Int[np.ndarray, " start"]
    x: Float[np.ndarray, "start state+1"]
    direction: Float[np.ndarray, "start state+1"]
    """Towards more of an invader, and zero for a root."""
    sides: Bool[np.ndarray, "start gate"]

    def take(self, rows: np.ndarray) -> "_Starts":
        return _Starts(*(column[rows] for column in self))

    def before(self, others: "_Starts") -> "_Starts":
        return _Starts(*map(np.concatenate, zip(self, others, strict=True)))

    @property
    def of_root(self) -> Bool[np.ndarray, " start"]:
        return np.asarray(~self.direction.any(axis=1))


class BranchSearch:
    """The branches of equilibria of the cells, which each search adds to `table`."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.table = BranchTable.empty(cells)
        self._machine = machine_of(self.table.problem)
        self._failed: list[_Starts] = []

    def explore(self, efforts: Sequence[BranchEffort]) -> None:
        """Search the whole axis, with this effort in each cell. Neighbouring cells are searched at different places."""
        places, at_place, in_gap = np.array(efforts).T
        cell = np.repeat(np.arange(len(places)), places)
        offsets = (_OFFSET_OF_PLACES + _GOLDEN_SHARE * cell) % 1
        positions = SPAN * (np.concatenate([*map(np.arange, places)]) + offsets) / places[cell]
        self._search(Places(cell, positions, at_place[cell]))
        self._search_gaps(in_gap)
        gaps = self.table.unbalanced(NARROWEST_GAP)
        self._search(Places(gaps.cell, gaps.middle, _STARTS_IF_UNBALANCED), _FIRST_IF_UNBALANCED)

    def unfollowed(self) -> set[tuple[int, int]]:
        """The cells and faces with an equilibrium that no branch could be started from."""
        left = [self._off_chords(starts) for starts in self._failed]
        return {pair for starts in left for pair in zip(starts.cell.tolist(), starts.face.tolist(), strict=True)}

    def search_closely(self, hints: Float[np.ndarray, "cell hint 2"]) -> None:
        """Search where a branch is expected. Each hint is a position and the index of a face, or NaN."""
        given = np.isfinite(hints[..., 0])
        position, face = hints[given].T
        self._search(Places(given.nonzero()[0], position, _STARTS_IF_EXPECTED, face.astype(int)))

    def _search(self, places: Places, first: int = 0) -> None:
        """Follow the branch through each new equilibrium at these places, and those that invaders start from it."""
        cell, position, *_ = places
        if not len(cell):
            return
        place, face, u, sides = roots_in_cells(self.cells, places, first)
        x = np.column_stack([u, position[place]])
        waiting = _Starts(cell[place], face, x, 0 * x, sides)
        while len((waiting := self._off_chords(waiting)).cell):
            # At first nothing is known, and most starts lie on the few branches that the first of them lead to.
            tried = np.arange(len(waiting.cell)) if len(self.table.cell) else self._first_on_faces(waiting)
            new, seeds = self._new_among(waiting.take(tried))
            chosen = self._first_on_faces(seeds)
            settled = np.setdiff1d(tried, np.delete(tried[new], chosen))
            waiting = waiting.take(np.delete(np.arange(len(waiting.cell)), settled))
            if len(chosen):
                followed = self._trace(seeds.take(chosen))
                self.table = self.table.joined(followed)
                waiting = _invasions(followed).before(waiting)

    def _search_gaps(self, starts: Int[np.ndarray, " cell"]) -> None:
        cell, position = np.zeros(0, dtype=int), np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            known = len(self.table.cell)
            gaps = Gaps.between(self.table.pieces(), len(self.cells), NARROWEST_GAP)
            unsearched = np.delete(np.arange(len(gaps.cell)), pairs_within(*gaps, cell, position)[0])
            places = Places(gaps.cell[unsearched], gaps.middle[unsearched], starts[gaps.cell[unsearched]])
            self._search(places, _STRIDE * len(cell))
            cell, position = np.append(cell, places.cell), np.append(position, places.position)
            if len(self.table.cell) == known:
                break

    def _first_on_faces(self, starts: _Starts) -> Int[np.ndarray, " some"]:
        return np.unique(starts.cell * len(self.cells.absent) + starts.face, return_index=True)[1]

    def _off_chords(self, starts: _Starts) -> _Starts:
        return starts.take(self.table.nearest_steps(starts.cell, starts.face, starts.x)[1] >= ON_BRANCH)

    def _follow(self, starts: _Starts, most_nodes: int) -> Followed:
        seeds = Seeds(starts.x, starts.direction, starts.sides, starts.of_root, most_nodes)
        return follow_all(self.table.problem, BranchArguments.of(self.cells, starts.cell, starts.face), seeds)

    def _solve(self, starts: _Starts) -> tuple[Int[np.ndarray, " solved"], CompiledNode[Steady]]:
        followed = self._follow(starts, most_nodes=1)
        return followed.curve, self._machine.nodes.unpack(followed.nodes)

    def _new_among(self, starts: _Starts) -> tuple[Int[np.ndarray, " new"], _Starts]:
        """The starts from which a new branch can be followed, and their first nodes with a tangent as the direction."""
        solved, (view, tangent, _) = self._solve(starts)
        eigenvalues = np.hypot(view.tests[:, : view.x.shape[1] - 1], view.solution.frequencies)
        isolated = np.all(eigenvalues >= view.noise[:, None], axis=1)
        room = np.bincount(self.table.cell, minlength=len(self.cells))[starts.cell[solved]] < _MOST_BRANCHES
        valid = np.where(starts.of_root[solved], isolated, view.walls.min(axis=1) > -ON_BOUNDARY)
        failed = starts.of_root
        failed[solved] = np.where(valid, ~room, failed[solved])
        if failed.any():
            self._failed.append(starts.take(failed))
        seeds = _Starts(starts.cell[solved], starts.face[solved], *map(np.asarray, (view.x, tangent, view.sides)))
        new = np.flatnonzero(valid & room & ~self._on_branches(seeds))
        return solved[new], seeds.take(new)

    def _on_branches(self, solutions: _Starts) -> Bool[np.ndarray, " start"]:
        """A branch strays from its chords. So beside one it is solved for, in the plane through the solution."""
        table = self.table
        steps, distances = table.nearest_steps(solutions.cell, solutions.face, solutions.x)
        known = distances < ON_BRANCH
        if len(beside := np.flatnonzero(~known & np.isfinite(distances))):
            near = steps[beside]
            targets = table.signatures_of(solutions.face, solutions.x)[beside]
            chords = table.signatures[near + 1] - table.signatures[near]
            shares = np.sum((targets - table.signatures[near]) * chords, axis=1) / (norm(chords) ** 2 + TINY)
            guesses = np.asarray(table.nodes.view.x[near]) + shares[:, None] * chords
            weights = depth_weights(guesses, np.append(self.cells.family.roles.population, False))
            sides = np.asarray(table.nodes.view.sides[near])
            solved, nodes = self._solve(
                solutions.take(beside)._replace(x=guesses, direction=chords / weights**2, sides=sides)
            )
            found = table.signatures_of(solutions.face[beside[solved]], np.asarray(nodes.view.x))
            known[beside[solved]] = norm(found - targets[solved]) < ON_BRANCH
        return known

    def _trace(self, seeds: _Starts) -> BranchTable:
        """The whole branch through each seed, from one half that heads backwards and one that heads forwards."""
        count = len(seeds.cell)
        halves = seeds.take(np.repeat(np.arange(count), 2))
        halves.direction[::2] *= -1
        half, packed, events, ends = self._follow(halves, _MOST_NODES)
        ends = ends.reshape(count, 2)
        whole = np.bincount(half, minlength=2 * count).reshape(count, 2).min(axis=1) > 0
        if not whole.all():
            self._failed.append(seeds.take(~whole))
        closed = self.table.have_cause(ends[:, 1], Cause.CLOSED)
        ends[closed, 0] = ends[closed, 1]

        branch, forwards = np.divmod(half, 2)
        is_seed = np.diff(half, prepend=-1) != 0
        kept = np.flatnonzero(whole[branch] & ((forwards == 1) | ~(is_seed | closed[branch])))
        kept = kept[np.lexsort((np.where(forwards, 1, -1)[kept] * kept, half[kept]))]
        packed = packed[kept]
        nodes = self._machine.nodes.unpack(packed)
        for directed in map(np.asarray, (nodes.tangent, nodes.orientation)):
            directed[forwards[kept] == 0] *= -1
        number = (np.cumsum(whole) - 1)[branch[kept]]
        problem = self.table.problem
        return BranchTable(
            self.cells, problem, seeds.cell[whole], seeds.face[whole], ends[whole], number, packed, events[kept]
        )


def _invasions(table: BranchTable) -> _Starts:
    """The start of the branch on which a population is present, at each node where it can just invade."""
    faces = table.cells.family.faces
    numbers = {face: number for number, face in enumerate(faces)}
    rows = np.flatnonzero(table.have_cause(table.events, Cause.INVASION))
    branch, invaders = table.branch[rows], table.which(table.events[rows])
    pairs = zip(table.face[branch].tolist(), invaders.tolist(), strict=True)
    invaded = np.array([numbers[tuple(i for i in faces[face] if i != invader)] for face, invader in pairs], dtype=int)
    view = table.nodes.view
    direction = np.eye(view.x.shape[1])[invaders]
    x = np.where(direction, LOG_VANISHED + INVADER_HEAD_START, view.x[rows])
    return _Starts(table.cell[branch], invaded, x, direction, np.asarray(view.sides[rows]))

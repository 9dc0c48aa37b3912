"""Find and follow all branches of equilibria along one parameter.

Branches start from the roots that a search finds at scattered places, and from each point of a known branch at which
an absent population can just invade. The search is then repeated between all events, and with far more starts wherever
the index theorem says that something is missing.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.continuation.arclength import trace
from stoichjax.bifurcation.continuation.corrector import FROM_AFAR, correct, start_at
from stoichjax.bifurcation.continuation.path import Path, representative
from stoichjax.bifurcation.continuation.problem import Cause, Node, Unknowns
from stoichjax.bifurcation.equilibria.problem import EquilibriumProblem
from stoichjax.bifurcation.equilibria.roots import find_roots
from stoichjax.bifurcation.equilibria.stability import SteadyState, unbalanced_faces
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.numerics.thresholds import LOG_VANISHED

INVADER_HEAD_START = 2.0
"""An invader's branch starts this far, in logarithms, above the size at which it would count as absent."""

# Caps that only a degenerate model reaches. The diagram then says so.
_MOST_NODES = 4000
_MOST_BRANCHES = 400
# Many places with few starts each find small isolated loops. The places avoid round numbers, where models degenerate.
_PLACES_IF_THOROUGH = 32
_PLACES_OTHERWISE = 8
_STARTS_AT_PLACE = 4
_OFFSET_OF_PLACES = 0.4871
# Then the gaps between events are searched, for as long as that finds new branches.
_MOST_ROUNDS = 4
_STARTS_IN_GAP_IF_THOROUGH = 16
_STARTS_IN_GAP_OTHERWISE = 4
_STARTS_IF_UNBALANCED = 256
# Later searches begin elsewhere in the sequence of starts. Any primes would do.
_STRIDE = 131
_FIRST_IF_UNBALANCED = 5003
# In a narrower gap the equilibria are too near their bifurcations to be told apart.
_NARROWEST_GAP = 1e-5
# A root this near to a branch lies on it. It is far above the error of either, and far below a step.
_ON_BRANCH = 1e-4


class EquilibriumBranches:
    """All branches of equilibria of a family with one axis. A search that is not `thorough` uses fewer starts."""

    def __init__(self, family: ModelFamily, thorough: bool) -> None:
        self.family = family
        self.paths: list[Path[SteadyState]] = []
        self.unfollowed: set[Face] = set()
        """The faces with an equilibrium that no branch could be started from."""

        count = _PLACES_IF_THOROUGH if thorough else _PLACES_OTHERWISE
        self._search(SPAN * (np.arange(count) + _OFFSET_OF_PLACES) / count, _STARTS_AT_PLACE, first=0)
        self._search_gaps(_STARTS_IN_GAP_IF_THOROUGH if thorough else _STARTS_IN_GAP_OTHERWISE)
        for place in self.unbalanced():
            self._search([place], _STARTS_IF_UNBALANCED, _FIRST_IF_UNBALANCED)

    def unbalanced(self) -> list[float]:
        """The middles of the gaps in which the branches break the index theorem."""
        pieces = [piece for path in self.paths for piece in path.pieces()]
        spans = [sorted((piece[0].position[0], piece[-1].position[0])) for piece in pieces]
        nodes = [representative(piece) for piece in pieces]

        def fails_at(place: float) -> bool:
            there = (node for node, (low, high) in zip(nodes, spans, strict=True) if low < place < high)
            return bool(unbalanced_faces(self.family, [(node.face, node.solution.spectrum) for node in there]))

        return list(filter(fails_at, ((low + high) / 2 for low, high in self._gaps())))

    def _gaps(self) -> list[tuple[float, float]]:
        """The stretches of the axis in which no branch has an event or an end."""
        marks = [node.position[0] for path in self.paths for piece in path.pieces() for node in (piece[0], piece[-1])]
        edges = np.unique([0.0, SPAN, *np.clip(marks, 0, SPAN)]).tolist()
        return [(low, high) for low, high in itertools.pairwise(edges) if high - low > _NARROWEST_GAP]

    def _search_gaps(self, starts: int) -> None:
        searched: list[float] = []
        for _ in range(_MOST_ROUNDS):
            known = len(self.paths)
            places = [(low + high) / 2 for low, high in self._gaps() if not any(low < old < high for old in searched)]
            if places:
                self._search(places, starts, _STRIDE * len(searched))
            searched += places
            if len(self.paths) == known:
                break

    def _search(self, places: Iterable[float], starts: int, first: int) -> None:
        """Follow the branch through each new equilibrium at these places."""
        for root in find_roots(self.family, [[place] for place in places], starts, first):
            x = np.concatenate([root.u[self.family.resident(root.face)], root.position])
            if not root.real or self._known(root.face, x):
                continue
            seed = start_at(EquilibriumProblem.on_true_sides(self.family, root.face, root.position, root.u), x)
            if seed is None or np.any(np.abs(seed.solution.spectrum.eigenvalues) < seed.view.noise):
                self.unfollowed.add(root.face)
            else:
                self._follow(seed)

    def _known(self, face: Face, x: Unknowns) -> bool:
        return any(path.has(face, x, _ON_BRANCH) for path in self.paths)

    def _follow(self, seed: Node[SteadyState]) -> None:
        """Add the branch through `seed`, and those that invaders start from it."""
        if len(self.paths) >= _MOST_BRANCHES:
            self.unfollowed.add(seed.face)
            return
        path = trace(seed, _MOST_NODES)
        self.paths.append(path)
        for node, event in path.events():
            start = _with_invader(node, event.which) if event.cause == Cause.INVASION else None
            if start is not None and start.within_walls and not self._known(start.face, start.x):
                self._follow(start)


def _with_invader(node: Node[SteadyState], invader: int) -> Node[SteadyState] | None:
    """The start of the branch on which the population that can just invade at `node` is present."""
    face = tuple(i for i in node.face if i != invader)
    u = node.solution.local.u.copy()
    u[invader] = LOG_VANISHED + INVADER_HEAD_START
    problem = EquilibriumProblem(node.family, face, node.solution.sides, u)
    more_invaders = np.append(node.family.resident(face) == invader, 0.0)
    return correct(problem, problem.pack(node.position), more_invaders, FROM_AFAR)

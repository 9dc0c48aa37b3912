"""Check that a draw's list of bifurcations is whole.

Between two neighbouring bifurcations, the equilibria must keep their number and stability. So they are counted near
both ends of each gap and inside it. A difference means that a point is missing.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.bifurcation.continuation.arclength import Path, typical
from stoichjax.bifurcation.equilibria.search import in_lanes, newton_lanes, scattered_starts, side_choices
from stoichjax.bifurcation.system import SPAN, System
from stoichjax.bifurcation.tracking.locate import resident_eigenvalues

_BATCH = 400_000
"""About the most starts that are held in memory at once."""


def _unstable_lanes(context: Callable, values: Array, absent: Array, starts: Array, u: Array, sides: Array) -> Array:
    def count(values: Array, absent: Array, start: Array, u: Array, sides: Array) -> Array:
        here = context(values, absent, start)
        invasion = field.invasion_rates(here, field.settle(here, u, sides, True))
        return jnp.sum(resident_eigenvalues(here, u, sides).real > 1e-11) + jnp.sum(absent & (invasion > 1e-11))

    return jax.vmap(count)(values, absent, starts, u, sides)


class Audit:
    def __init__(self, system: System, leaves: np.ndarray, starts: np.ndarray) -> None:
        self.system, self.leaves, self.starts = system, leaves, starts
        self.guides: dict[Any, tuple[int, np.ndarray, np.ndarray, np.ndarray]] = {}
        """For each sort of equilibrium seen so far: its face, its sides, and its coordinates along the axis."""
        self.random = np.random.default_rng(0)

    def learn(self, paths: Sequence[Path]) -> None:
        for path in paths:
            for piece in path.pieces():
                rest = typical(piece).view.detail
                key = (path.face, rest.sides.tobytes(), int(np.sum(rest.spectrum.eigenvalues.real > 0)))
                nodes = sorted(piece, key=lambda node: node.position[0])
                # Next to a fold a guess leads as often to the twin equilibrium, so guesses keep clear of the ends.
                nodes = nodes[len(nodes) // 4 : len(nodes) - len(nodes) // 4]
                along = np.array([node.position[0] for node in nodes])
                if key not in self.guides or np.ptp(along) > np.ptp(self.guides[key][2]):
                    u = np.array([node.view.detail.local.u for node in nodes])
                    u = np.where(self.system.roles.population, np.maximum(u, -5), u)
                    self.guides[key] = (self.system.faces.index(path.face), rest.sides, along, u)

    def doubtful(self, draws: np.ndarray, marks: Sequence[Sequence[float]]) -> np.ndarray:
        """The draws whose `marks` leave a change unexplained."""
        edges = [np.unique([0.0, SPAN, *positions]) for positions in marks]
        rows = [(draw, *gap) for draw, ends in zip(draws, edges, strict=True) for gap in itertools.pairwise(ends)]
        draw, low, high = np.array(rows).reshape(-1, 3).T
        shares = (0.02, self.random.uniform(0.15, 0.85, len(draw)), 0.98)
        gaps = np.column_stack([draw, *(low + share * (high - low) for share in shares)])[high - low > 1e-3]
        # A quick count can miss an equilibrium, so the gaps that fail it are counted again with more starts.
        for starts in (1, 8, 64):
            lanes = (
                3 * len(gaps) * (len(self.guides) + starts * len(self.system.faces) * len(side_choices(self.system)))
            )
            parts = np.array_split(gaps, 1 + lanes // _BATCH)
            gaps = np.concatenate([part[self._uneven(part, starts)] if len(part) else part for part in parts])
        return np.unique(gaps[:, 0]).astype(int)

    def _uneven(self, gaps: np.ndarray, starts: int) -> np.ndarray:
        """For each row (draw, three positions), whether the equilibria differ between the positions."""
        system, choices = self.system, side_choices(self.system)
        draw, positions = np.repeat(gaps[:, 0].astype(int), 3), gaps[:, 1:].ravel()
        values = self.leaves[draw]
        values[:, system.leaf(system.axes[0].name)] = system.axes[0].value(positions)
        # Each row of these is one start: its place, its face, its sides and its first guess.
        columns: list[tuple[np.ndarray, ...]] = []
        order = np.arange(len(positions))
        for face, sides, along, u in self.guides.values():
            guesses = np.column_stack([np.interp(positions, along, column) for column in u.T])
            columns.append((order, np.full(len(order), face), np.tile(sides, (len(order), 1)), guesses))
        searched = order if starts > 1 else order[1::3]
        faces, choice, _, place = np.indices((len(system.faces), len(choices), starts, len(searched))).reshape(4, -1)
        columns.append((searched[place], faces, choices[choice], scattered_starts(system, starts, len(place))))
        place, faces, sides, u = map(np.concatenate, zip(*columns, strict=True))
        absent = np.array([system.absent(face) for face in system.faces])[faces]
        u, found, real = in_lanes(system, newton_lanes, values[place], absent, self.starts[draw[place]], u, sides)
        u = np.where(absent, system.coordinates(system.scale), u)
        u[:, list(system.pivots)] = 0.0
        kept = _distinct(np.flatnonzero(found & real), place * len(system.faces) + faces, u)
        census = np.zeros((len(positions), len(system.faces), len(system.scale) + 1), dtype=np.int16)
        if len(kept):
            rows = (values[place[kept]], absent[kept], self.starts[draw[place[kept]]], u[kept], sides[kept])
            np.add.at(census, (place[kept], faces[kept], in_lanes(system, _unstable_lanes, *rows)), 1)
        return np.ptp(census.reshape(len(gaps), 3, -1), axis=1).any(axis=1)


def _distinct(lanes: np.ndarray, group: np.ndarray, u: np.ndarray) -> np.ndarray:
    """One of the `lanes` for each different root in each group."""
    shadow = u[lanes] @ np.sqrt(np.arange(2.0, 2 + u.shape[1]))
    order = np.lexsort((shadow, group[lanes]))
    new = (np.diff(group[lanes][order], prepend=-1) != 0) | (np.diff(shadow[order], prepend=-np.inf) > 1e-6)
    return lanes[order][new]

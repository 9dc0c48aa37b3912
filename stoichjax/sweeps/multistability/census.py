"""The attractors that are known in each cell of the grid, and which of them to offer to the neighbouring cells."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from stoichjax.sweeps import dataset
from stoichjax.sweeps.grid import SweepGrid
from stoichjax.sweeps.multistability.tally import AttractorTally, difference, same
from stoichjax.sweeps.outcome import Outcomes, unresolved
from stoichjax.sweeps.records import LaneCounts, take

# No more attractors than this are offered on from one cell, lest a continuum of them spread without end.
_MOST_OFFERED = 12
# An attractor whose figures are within this of one in the next cell is taken to be that one, moved by the parameter.
_CONTINUES = 0.2
# Attractors that are compared with their neighbours at once, which bounds the memory.
_COMPARED_AT_ONCE = 8192


class NeighbourOffers(NamedTuple):
    """Attractors to try in other cells, sorted by the `cell` that they go to."""

    cell: LaneCounts
    source: LaneCounts
    rank: LaneCounts
    known: Outcomes
    """All attractors, by cell and rank, of which `source` and `rank` name one."""

    def to(self, cells: Int[np.ndarray, " cell"]) -> AttractorTally:
        """The offers to a run of the cells, as starts that have no share."""
        part = slice(*np.searchsorted(self.cell, [cells[0], cells[-1] + 1]))
        places = np.searchsorted(cells, self.cell[part])
        return AttractorTally(places, np.zeros(len(places)), self.known.at(self.source[part], self.rank[part]))


class AttractorCensus:
    """The attractors found so far, by cell and by rank, which is the order of their discovery."""

    def __init__(self, grid: SweepGrid) -> None:
        self._grid = grid
        self._count = np.zeros(grid.size, int)
        self._already_offered = np.zeros(grid.size, int)
        self._outcomes = unresolved(grid.size, 1, len(grid.initial))
        self._share = np.full((grid.size, 1), np.nan)

    def add(self, cells: Int[np.ndarray, " cell"], found: AttractorTally) -> None:
        """Enter the tally of a chunk of these cells, less what is known already."""
        known = same(take(self._outcomes, cells[found.cell]), found.outcomes.at(slice(None), None)).any(axis=1)
        new = np.flatnonzero(~known)
        found = take(found, new[np.argsort(found.cell[new], kind="stable")])
        cell = cells[found.cell]
        rank = self._count[cell] + np.arange(len(cell)) - np.searchsorted(cell, cell)
        self._make_room(rank.max(initial=0) + 1)
        for field, values in zip(self._outcomes, found.outcomes, strict=True):
            field[cell, rank] = values
        self._share[cell, rank] = found.share
        np.add.at(self._count, cell, 1)

    def _make_room(self, ranks: int) -> None:
        if (more := ranks - self._share.shape[1]) > 0:
            blank = unresolved(self._grid.size, more, len(self._grid.initial))
            self._outcomes = Outcomes(*map(np.hstack, zip(self._outcomes, blank, strict=True)))
            self._share = np.hstack([self._share, np.full((self._grid.size, more), np.nan)])

    def new_offers(self) -> NeighbourOffers:
        """What has been found since the last call, for each neighbour that seems to lack it."""
        ranks = np.arange(self._share.shape[1])
        offerable = np.minimum(self._count, _MOST_OFFERED)
        fresh = np.argwhere((ranks >= self._already_offered[:, None]) & (ranks < offerable[:, None]))
        self._already_offered = self._count.copy()
        offers = [np.zeros((0, 3), int)]
        # Scattered sets have no neighbours.
        for axis in range(0 if self._grid.scattered else len(self._grid.shape)):
            for first in range(0, len(fresh), _COMPARED_AT_ONCE):
                source, rank = fresh[first : first + _COMPARED_AT_ONCE].T
                offers += [self._wanted(source, rank, axis, side) for side in (-1, 1)]
        cell, source, rank = np.unique(np.vstack(offers), axis=0).T
        return NeighbourOffers(cell, source, rank, self._outcomes)

    def _wanted(self, source: LaneCounts, rank: LaneCounts, axis: int, side: int) -> Int[np.ndarray, "offer 3"]:
        """The cell, source and rank of each of these attractors that the next cell on one side may lack."""
        shape = self._grid.shape
        place = np.unravel_index(source, shape)[axis] + side
        inside = (place >= 0) & (place < shape[axis])
        source = source[inside]
        rank = rank[inside]
        cell = source + side * math.prod(shape[axis + 1 :])
        apart = difference(take(self._outcomes, cell), self._outcomes.at(source[:, None], rank[:, None]))
        wanted = ~(apart < _CONTINUES).any(axis=1) | (self._count[cell] < self._count[source])
        return np.column_stack([cell, source, rank])[wanted]

    def variables(self) -> dict[str, np.ndarray]:
        """The dataset's variables for every attractor, by cell and rank, the largest share first."""
        order = (np.arange(self._grid.size)[:, None], np.argsort(-self._share, axis=1, kind="stable"))
        ranked = dataset.variables(self._grid.model, self._outcomes.at(*order))
        each = {f"each_{name}": values for name, values in ranked.items() if name not in ("reason", "steps")}
        return {"attractors": self._count.astype(np.int32), "share": self._share[order]} | each

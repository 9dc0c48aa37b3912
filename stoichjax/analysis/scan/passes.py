"""The passes of a scan over its cells.

Nearly all branches are reached by invasions, and the index theorem shows if another is missing. It cannot see a *loose*
branch, such as an isolated loop, which only Newton's method from many starts finds. Most models have none, so:

1. Every cell is searched quickly, and a sample of them thoroughly.
2. If any cell has shown a loose branch, all cells are searched thoroughly.
3. A cell that has fewer loose branches than a neighbour is searched closely where the neighbour's lie. That is repeated
   while it finds more, and so follows a loop until it has shrunk to nothing.
"""

import dataclasses
import math

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from stoichjax.analysis.scan.chunk import CellRows, Findings, ScanPlan, Search, scan_chunk
from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.diagram.rows import PointRows
from stoichjax.bifurcation.family import with_values
from stoichjax.results.notes import Note
from stoichjax.sweeps.cell_scales import CellScales
from stoichjax.sweeps.execution.chunks import CellNumbers, ChunkRunner
from stoichjax.sweeps.execution.executors import ChunkExecutor
from stoichjax.sweeps.grid import SweepGrid

# A chunk costs some milliseconds whatever its size, and holds about 0.5 MB for each cell of a small model.
_CHUNK_ON_CPU = 128
_CHUNK_ON_ACCELERATOR = 1024
_CHUNK_OF_DIAGRAMS = 4
# A scan of no more cells than this is thorough in all. A larger one is in the first number of them, or in the share.
_FEW_CELLS = 64
_LEAST_SAMPLE = 16
_SHARE_OF_SAMPLE = 0.01
_GOLDEN_SHARE = 0.6180339887
# On a grid of two axes, these are the cells around one.
_NEIGHBOURS = 8


def scales_of(grid: SweepGrid, plan: ScanPlan) -> CellScales:
    """They hold in the middle of the range."""
    middle = with_values(grid.model, {plan.axis.name: np.float64(plan.axis.value(SPAN / 2))})
    return CellScales(dataclasses.replace(grid, model=middle))


def cells_in_chunk(executor: ChunkExecutor, plan: ScanPlan, cells: int) -> int:
    largest = _CHUNK_ON_CPU if executor.platform == "cpu" else _CHUNK_ON_ACCELERATOR
    return min(largest if plan.batched else _CHUNK_OF_DIAGRAMS, math.ceil(cells / executor.workers))


def all_passes(runner: ChunkRunner[ScanPlan], thorough: bool) -> Findings:
    """The points are sorted by cell and value."""
    grid = runner.grid
    every = np.arange(grid.size)
    passes = _Passes(runner)
    passes.run("Scanning", every, np.ones(grid.size, dtype=bool) if thorough else _sample(grid))
    cells = passes.cells
    if not cells.loose.any():
        return passes.findings()

    passes.run("Searching for isolated branches", every[cells.search == Search.QUICK], np.ones(grid.size, dtype=bool))
    neighbours = _neighbours(grid)
    has_news = cells.loose > 0
    while (richer := has_news[neighbours] & (cells.loose[neighbours] > cells.loose[:, None])).any():
        before = cells.loose.copy()
        asked = np.where(richer, neighbours, every[:, None])
        passes.run("Following isolated branches", every[richer.any(axis=1)], np.zeros(grid.size, dtype=bool), asked)
        has_news = cells.loose > before
    return passes.findings()


class _Passes:
    """Keeps for each cell the pass that has found most."""

    def __init__(self, runner: ChunkRunner[ScanPlan]) -> None:
        self._runner = runner
        self.cells = CellRows.blank(runner.grid.size)
        self._number = 0
        self._kept_from = np.zeros(runner.grid.size, dtype=int)
        self._chunks: list[tuple[int, CellNumbers, Findings]] = []

    def run(
        self,
        title: str,
        cells: CellNumbers,
        thorough: Bool[np.ndarray, " cell"],
        asked: Int[np.ndarray, "cell neighbour"] | None = None,
    ) -> None:
        """Each cell has the hints of the cells that are `asked`, and its own, so that it keeps what it has."""
        known = self.cells.hints.copy()

        def hints(some: CellNumbers) -> Float[np.ndarray, "some hint 2"]:
            if asked is None:
                return known[some]
            of_others = np.where((asked[some] == some[:, None])[..., None, None], np.nan, known[asked[some]])
            return np.hstack([known[some], of_others.reshape(len(some), -1, 2)])

        for some, arrays in self._runner.run(self._number, title, scan_chunk, cells, thorough.__getitem__, hints):
            found = Findings.from_arrays(arrays)
            better = found.cells.loose > self.cells.loose[some]
            if asked is None:
                better |= found.cells.loose == self.cells.loose[some]
            else:
                # These cells have had their thorough search, and this pass only adds to it.
                np.maximum(found.cells.search, Search.THOROUGH.value, out=found.cells.search)
            for column, new in zip(self.cells, found.cells, strict=True):
                column[some[better]] = new[better]
            self._kept_from[some[better]] = self._number
            self._chunks.append((self._number, some, found))
        self._number += 1

    def findings(self) -> Findings:
        parts = []
        notes: dict[int, Note] = {}
        for number, some, found in self._chunks:
            kept = self._kept_from[some] == number
            parts.append(found.points._replace(cell=some[found.points.cell]).take(kept[found.points.cell]))
            notes |= {int(some[cell]): note for cell, note in found.notes.items() if kept[cell]}
        points = PointRows.joined(parts)
        return Findings(self.cells, points.take(np.lexsort((points.value, points.cell))), dict(sorted(notes.items())))


def _sample(grid: SweepGrid) -> Bool[np.ndarray, " cell"]:
    """Cells from all over the grid, and those at its extremes, where a model is likeliest to behave otherwise."""
    chosen = np.full(grid.size, grid.size <= _FEW_CELLS)
    count = max(_LEAST_SAMPLE, round(_SHARE_OF_SAMPLE * grid.size))
    chosen[(grid.size * (_GOLDEN_SHARE * np.arange(count) % 1)).astype(int)] = True
    extremes = [[values.argmin(), values.argmax()] for values in grid.axes.values()]
    chosen.reshape(grid.shape)[np.ravel(extremes) if grid.scattered else np.ix_(*extremes)] = True
    return chosen


def _neighbours(grid: SweepGrid) -> Int[np.ndarray, "cell neighbour"]:
    """The nearest first, by the ranks of their values. A cell is its own neighbour too."""
    every = np.arange(grid.size)
    places = (every,) * len(grid.axes) if grid.scattered else np.unravel_index(every, grid.shape)
    ranks = [
        np.searchsorted(np.sort(values), values[place])
        for values, place in zip(grid.axes.values(), places, strict=True)
    ]
    points = np.column_stack(ranks)
    return scipy.spatial.KDTree(points).query(points, list(range(1, 1 + min(1 + _NEIGHBOURS, grid.size))))[1]

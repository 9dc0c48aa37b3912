"""Cut a pass over the cells into chunks, and run those that are not yet stored."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Int

from stoichjax.results.progress import bar
from stoichjax.sweeps.cell_scales import CellScales
from stoichjax.sweeps.execution.executors import ChunkExecutor
from stoichjax.sweeps.execution.store import ChunkStore
from stoichjax.sweeps.grid import SweepGrid
from stoichjax.sweeps.integration.batches import batch_shape
from stoichjax.sweeps.plan import ChunkArrays

CellNumbers: TypeAlias = Int[np.ndarray, " cell"]
Plan = TypeVar("Plan")
"""What all chunks of a sweep or a scan share."""

# Chunks cost unequal times, so each worker should get this many, to keep all busy to the end...
_CHUNKS_PER_WORKER = 4
# ...but a chunk of fewer starts than this spends most of its time on its last slow cells. It is made only where a
# worker would otherwise have nothing, and never below that many.
_EFFICIENT_CHUNK = 1024
_SMALLEST_CHUNK = 128


def chunk_size(executor: ChunkExecutor, cells: int, starts_each: int = 1) -> int:
    """The cells in a chunk."""
    per_worker = cells * starts_each / executor.workers
    shape = batch_shape(executor.platform)
    # An accelerator needs all the cells that it can get to fill its blocks.
    efficient = _EFFICIENT_CHUNK if shape.serial else shape.chunk
    starts = max(math.ceil(per_worker / _CHUNKS_PER_WORKER), min(efficient, math.ceil(per_worker)))
    starts = min(max(starts, _SMALLEST_CHUNK), shape.chunk)
    return max(1, starts // starts_each)


@dataclasses.dataclass(frozen=True)
class ChunkRunner(Generic[Plan]):
    """Runs each pass over the cells in chunks, taking from the store those that it already holds."""

    scales: CellScales
    plan: Plan
    executor: ChunkExecutor
    chunk: int
    progress: bool | None
    store: ChunkStore | None = None

    @property
    def grid(self) -> SweepGrid:
        return self.scales.grid

    def run(
        self,
        number: int,
        title: str,
        work: Callable[..., ChunkArrays],
        cells: CellNumbers | range,
        *further: Callable[[CellNumbers], object],
    ) -> Iterator[tuple[CellNumbers, ChunkArrays]]:
        """The cells of each chunk of the pass with this `number`, and their result, in any order.

        The result is `work(plan, scaled_cells, ...)`, and each of `further` gives one more argument from the cells.
        """

        def chunk_at(first: int) -> CellNumbers:
            some = cells[first : first + self.chunk]
            return np.arange(some.start, some.stop) if isinstance(some, range) else some

        def arguments(some: CellNumbers) -> tuple[object, ...]:
            return self.scales.cells(some), *(argument(some) for argument in further)

        # There may be many short passes after the first, which would fill the terminal with bars.
        worth_a_bar = number == 0 or len(cells) > self.chunk
        with bar(title, len(cells), self.progress if worth_a_bar else False) as advance:
            missing = []
            for first in range(0, len(cells), self.chunk):
                if self.store and (stored := self.store.read(number, first)) is not None:
                    yield chunk_at(first), stored
                    advance(len(chunk_at(first)))
                else:
                    missing.append(first)
            jobs = ((first, arguments(chunk_at(first))) for first in missing)
            results = self.executor.run(functools.partial(work, self.plan), self.grid.model, jobs)
            with contextlib.closing(results):
                for first, found in results:
                    if self.store:
                        self.store.write(number, first, found)
                    yield chunk_at(first), found
                    advance(len(chunk_at(first)))

    def gather(self, title: str, work: Callable[..., ChunkArrays]) -> dict[str, np.ndarray]:
        """The arrays that `work` gives for each chunk, joined over all cells."""
        joined: dict[str, np.ndarray] = {}
        for cells, found in self.run(0, title, work, range(self.grid.size)):
            for name, values in found.items():
                if name not in joined:
                    joined[name] = np.empty((self.grid.size, *values.shape[1:]), values.dtype)
                joined[name][cells] = values
        return joined

"""Cut a pass over the cells into chunks, and run those that are not yet stored."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from stoichjax.results.progress import bar
from stoichjax.sweeps.execution.executors import Cluster, Local
from stoichjax.sweeps.execution.store import Store
from stoichjax.sweeps.grid import Grid
from stoichjax.sweeps.integration import batches
from stoichjax.sweeps.survey import Plan


def chunk_size(executor: Local | Cluster, cells: int, lanes_each: int = 1) -> int:
    """Chunks large enough to fill the kernels, and numerous enough that every worker stays busy to the end."""
    shared = max(
        -(-cells * lanes_each // (4 * executor.workers)), min(1024, -(-cells * lanes_each // executor.workers))
    )
    return max(1, int(np.clip(shared, 128, batches.shape(executor.platform).chunk)) // lanes_each)


@dataclasses.dataclass(frozen=True)
class Stages:
    """Runs each pass over the cells in chunks, taking from the store those that it already holds."""

    grid: Grid
    plan: Plan
    executor: Local | Cluster
    store: Store | None
    chunk: int
    progress: bool | None

    def run(
        self, stage: int, title: str, work: Callable, cells: np.ndarray | range, extra: Callable = lambda cells: ()
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """The cells of each chunk, with `work(plan, their parameters, their starts, *extra(cells))`, in any order."""

        def part(at: int) -> np.ndarray:
            some = cells[at : at + self.chunk]
            return np.arange(some.start, some.stop) if isinstance(some, range) else some

        with bar(title, len(cells), self.progress if stage == 0 or len(cells) > self.chunk else False) as advance:
            missing = []
            for at in range(0, len(cells), self.chunk):
                if self.store and (found := self.store.read(stage, at)) is not None:
                    yield part(at), found
                    advance(len(part(at)))
                else:
                    missing.append(at)
            jobs = ((at, (*self.grid.cells(part(at)), *extra(part(at)))) for at in missing)
            results = self.executor.run(functools.partial(work, self.plan), self.grid.model, jobs)
            with contextlib.closing(results):
                for at, found in results:
                    if self.store:
                        self.store.write(stage, at, found)
                    yield part(at), found
                    advance(len(part(at)))

    def gather(self, title: str, work: Callable) -> dict[str, np.ndarray]:
        """The arrays that `work` gives for each chunk, joined over all cells."""
        joined: dict[str, np.ndarray] = {}
        for cells, found in self.run(0, title, work, range(self.grid.size)):
            for name, values in found.items():
                if name not in joined:
                    joined[name] = np.empty((self.grid.size, *values.shape[1:]), values.dtype)
                joined[name][cells] = values
        return joined

"""The host's share of a sweep: hand a chunk to the device, call kernels until no cell waits, and fetch the results.

Between calls the host reads nothing but the lengths of the queues. They say which kernels have work, so that the others
are never compiled, and on an accelerator which size of block the waiting cells can fill. When too few cells are left to
fill the smallest, these stragglers move to the CPU.
"""

import collections
import contextlib
import contextvars
import dataclasses
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.stages import Compiled
from jaxtyping import Float, Int, PyTree

from stoichjax.core.arrays import AnyArray
from stoichjax.sweeps.integration import batches
from stoichjax.sweeps.integration.batches import BatchShape
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.machine import stages
from stoichjax.sweeps.machine.stages import CellLayout, Kernel
from stoichjax.sweeps.machine.tasks import Task
from stoichjax.sweeps.records import LaneCounts

HostTable: TypeAlias = Float[np.ndarray, "cell column"]

# Up to this many entries in the Jacobian, the tables of a CPU's chunk take less than 70 MB. A chunk is halved no more
# often than this, so that the stragglers of an accelerator still fit into one.
_SMALL_JACOBIAN = 32
_MOST_HALVINGS = 4
# No cell gets this far, and sums of such counts are still exact as floats.
_MOST_STEPS = 2**50

# Fresh memory costs a fifth of a chunk's time, so the tables of the last few chunks are kept for the next.
_spares: collections.deque[tuple[Hashable, dict[str, AnyArray]]] = collections.deque(maxlen=4)
_taking_spares = threading.Lock()


@dataclasses.dataclass
class Tally:
    """What the kernels of one kind of device have done."""

    calls: int = 0
    turns: int = 0
    """Of loops whose length depends on the data, at most. On a GPU each returns to the host."""
    lane_steps: int = 0
    """The steps that were computed, in idle lanes too."""
    useful_steps: int = 0
    """Those of them that a cell asked for."""


_tallies: contextvars.ContextVar[dict[str, Tally] | None] = contextvars.ContextVar("tallies", default=None)


@contextlib.contextmanager
def tallied() -> Iterator[dict[str, Tally]]:
    """Count what this thread's kernels do, by their shape: "cpu" or "accelerator"."""
    found: dict[str, Tally] = {}
    token = _tallies.set(found)
    try:
        yield found
    finally:
        _tallies.reset(token)


class Machine(NamedTuple):
    model: LaneModel
    layout: CellLayout
    kernels: Callable[[BatchShape], Sequence[Kernel]]
    """Those for a kind of device. They are called in this order, again and again."""
    rtol: float = math.nan
    max_steps: int = 0

    def run(self, given: str, record: PyTree, tasks: Task | LaneCounts, wanted: str) -> PyTree:
        """The part `wanted` of cells that are done, which began with these `tasks` and the part `given` as `record`."""
        parts = dict(self.layout.parts)
        table = parts[given].packed(record)
        tasks = np.broadcast_to(np.asarray(tasks), len(table))
        shape = _fitted(batches.batch_shape(), self.model)
        pieces = [slice(first, first + shape.chunk) for first in range(0, len(table), shape.chunk)]
        found = [_Chunk(self, shape, {given: table[piece]}, tasks[piece]).finished(wanted) for piece in pieces]
        return parts[wanted].unpacked(np.concatenate(found) if len(found) > 1 else found[0])


def _fitted(shape: BatchShape, model: LaneModel) -> BatchShape:
    """With fewer cells at once for a large model, whose rows grow with the square of its states."""
    halvings = math.ceil(math.log2(model.state_count**2 / _SMALL_JACOBIAN))
    return shape._replace(chunk=shape.chunk >> min(max(halvings, 0), _MOST_HALVINGS))


def _spare_tables(kind: Hashable) -> dict[str, AnyArray]:
    """Tables that an earlier chunk has left, if there are any. What they hold does not matter."""
    with _taking_spares:
        for place, (its_kind, tables) in enumerate(_spares):
            if its_kind == kind:
                del _spares[place]
                return tables
    return {}


class _Chunk:
    """Cells on this thread's device."""

    def __init__(self, machine: Machine, shape: BatchShape, given: dict[str, HostTable], tasks: LaneCounts) -> None:
        self.machine = machine
        self.shape = shape
        self.count = len(tasks)
        kind = "cpu" if shape.serial else "accelerator"
        self.tally = Tally() if (tallies := _tallies.get()) is None else tallies.setdefault(kind, Tally())
        self.compiled: dict[tuple[int, int], tuple[Compiled, list[str]]] = {}
        """By the number of a kernel and its block: its code, and its parts."""

        queues = stages.empty_queues(shape)
        queues.counts[stages.JOINED] = np.bincount(tasks, minlength=len(Task))
        for task in np.flatnonzero(queues.counts[stages.JOINED]):
            queues.cells[task, : queues.counts[stages.JOINED, task]] = np.flatnonzero(tasks == task)
        self.counts = queues.counts.tolist()
        self.queues = queues
        self.limits = jax.device_put(np.array([machine.rtol, min(machine.max_steps, _MOST_STEPS)], float))
        self.table_kind = (batches.current_device(), shape.chunk, machine.layout)
        self.tables = _spare_tables(self.table_kind)
        for name, part in machine.layout.parts:
            if name in given:
                self.tables[name] = np.pad(given[name], ((0, shape.chunk - self.count), (0, 0)))
            elif name not in self.tables:
                # These take no memory until a kernel is given them.
                self.tables[name] = np.zeros((shape.chunk, part.width))

    def finished(self, wanted: str) -> HostTable:
        kernels = self.machine.kernels(self.shape)
        tasks = [[stage.task.value for stage in kernel] for kernel in kernels]
        while self._unfinished() > self.shape.stragglers:
            for number, kernel in enumerate(kernels):
                joined, served, _ = self.counts
                if waiting := sum(joined[task] - served[task] for task in tasks[number]):
                    self._call(number, kernel, waiting)
        turns, lane_steps, useful_steps, *_ = self.counts[stages.TALLY]
        self.tally.turns += turns
        self.tally.lane_steps += lane_steps
        self.tally.useful_steps += useful_steps
        table = np.asarray(self.tables[wanted])[: self.count]
        if self._unfinished():
            table = self._with_stragglers(table.copy(), wanted)
        with _taking_spares:
            _spares.append((self.table_kind, {name: one for name, one in self.tables.items() if name != wanted}))
        return table

    def _unfinished(self) -> int:
        return self.count - self.counts[stages.JOINED][Task.DONE]

    def _call(self, number: int, kernel: Kernel, waiting: int) -> None:
        machine = self.machine
        block = self._block(kernel, waiting)
        if (number, block) not in self.compiled:
            layout = machine.layout.seen_by(kernel)
            static = (machine.model, kernel, layout, self.shape, block)
            one_by_one = not any(stage.across_lanes for stage in kernel)
            code = batches.compiled(stages.trace_kernel, *static, one_by_one=one_by_one)
            self.compiled[number, block] = (code, [name for name, _ in layout.parts])
        code, parts = self.compiled[number, block]
        batches.stop_if_cancelled()
        tables, self.queues = code({name: self.tables[name] for name in parts}, self.queues, self.limits)
        self.tables.update(tables)
        self.counts = np.asarray(self.queues.counts).tolist()
        self.tally.calls += 1

    def _block(self, kernel: Kernel, waiting: int) -> int:
        """Each size is compiled apart, so only the steps have a choice: the largest block that they fill."""
        if not any(stage.stepper for stage in kernel):
            return self.shape.blocks[0]
        return next((block for block in self.shape.blocks if block <= waiting), self.shape.blocks[-1])

    def _with_stragglers(self, table: HostTable, wanted: str) -> HostTable:
        rings = np.asarray(self.queues.cells)
        open_tasks = [task for task in Task if task != Task.DONE]
        places = {task: np.arange(self.counts[stages.SERVED][task], self.counts[stages.JOINED][task]) for task in Task}
        cells = np.concatenate([rings[task, places[task] % self.shape.chunk] for task in open_tasks])
        tasks = np.repeat(open_tasks, [len(places[task]) for task in open_tasks])
        rows = _rows(self.tables, np.resize(cells, self.shape.stragglers))
        given = {name: np.asarray(block)[: len(cells)] for name, block in rows.items()}
        on_cpu = _fitted(batches.batch_shape("cpu"), self.machine.model)
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            table[cells] = _Chunk(self.machine, on_cpu, given, tasks).finished(wanted)
        return table


@jax.jit
def _rows(tables: stages.Tables, cells: Int[jax.Array, " cell"]) -> stages.Tables:
    return {name: table[cells] for name, table in tables.items()}

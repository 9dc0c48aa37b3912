"""The compiled loops that serve the queues of tasks.

All cells of a chunk lie in tables on the device, and each task has a queue of the cells that wait for it. One *turn* of
a task's loop takes cells from the head of its queue, does the task for them, writes their rows back and puts each at
the tail of the queue for its next task. So a block of lanes is filled anew on every turn.

A task is written for one cell. A CPU does it for one cell in each turn, with true branches, and an accelerator for a
block of them under `vmap`. Only the steps, which are most of the work, go in blocks on a CPU too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Traced
from jaxtyping import Float, Int, PyTree

from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.numerics.kept import kept
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.sweeps.integration.batches import BatchShape
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.machine.tables import Layout, RowReader
from stoichjax.sweeps.machine.tasks import NextTask, Task

Carry = TypeVar("Carry")
Tables: TypeAlias = dict[str, Float[Array, "cell column"]]

# A call returns after this many turns of steps, so that an interrupt is noticed within a second or so.
_MOST_TURNS_OF_STEPS = 1024


class Setting(NamedTuple):
    """What a task may know besides its cell."""

    model: LaneModel
    stepper: Stepper
    """Only a task that integrates has one."""
    shape: BatchShape
    rtol: Array
    max_steps: Array

    def repeat_steps(self, going: Callable[[Carry], Flag], attempt: Callable[[Carry], Carry], start: Carry) -> Carry:
        """The attempts of one turn. They must leave alone a lane that has stopped.

        A CPU ends the turn once nothing is `going`. An accelerator would have to ask the host after every step, so it
        takes a fixed number.
        """
        if not self.shape.serial:
            return jax.lax.fori_loop(0, self.shape.steps, lambda _, carry: attempt(carry), start)
        return jax.lax.while_loop(
            lambda loop: (loop[0] < self.shape.steps) & going(loop[1]),
            lambda loop: (loop[0] + 1, attempt(loop[1])),
            (0, start),
        )[1]


class Stage(NamedTuple):
    task: Task
    work: Callable[..., tuple[PyTree, NextTask]]
    """`work(setting, cell)` gives the cell afterwards, and its next task."""
    parts: str
    """The names of the parts that it reads or writes, with spaces between. It finds None for the others."""
    inner_turns: int = 0
    """The most turns that the loops inside it can take, of those whose length depends on the data."""
    stepper: Stepper | None = None
    """Of a stage that integrates. It has one part, which it is given in place of the cell."""
    across_lanes: bool = False
    """Whether it takes a whole block, with the lanes along the last axis."""


Kernel: TypeAlias = tuple[Stage, ...]
"""Stages that are compiled together, when a cell first needs one of them. They are served in this order."""


class CellLayout(NamedTuple):
    record: type[NamedTuple] | None
    """The named tuple whose fields are the parts."""
    parts: tuple[tuple[str, Layout], ...]

    @classmethod
    def of(cls, specimen: NamedTuple) -> "CellLayout":
        return cls(type(specimen), tuple((name, Layout.of(part)) for name, part in specimen._asdict().items()))

    def seen_by(self, kernel: Kernel) -> "CellLayout":
        """A kernel that only integrates then serves every kind of cell that has its part."""
        seen = {name for stage in kernel for name in stage.parts.split()}
        record = None if all(stage.stepper for stage in kernel) else self.record
        return CellLayout(record, tuple((name, layout) for name, layout in self.parts if name in seen))


class Queues(NamedTuple):
    cells: Int[AnyArray, "task place"]
    """A ring for each task."""
    counts: Int[AnyArray, "3 task"]
    """The rows `JOINED`, `SERVED` and `TALLY`. They are one array, which the host reads after each call."""


JOINED, SERVED, TALLY = range(3)
"""How many cells have ever joined each queue, how many have left it, and in the last row the entries below."""
TURNS, LANE_STEPS, USEFUL_STEPS, TURNS_OF_STEPS = range(4)


class _Turn(NamedTuple):
    number: Array
    tables: Tables
    queues: Queues
    cells: Int[Array, " cell"]
    """Those at the head of the queue."""
    rows: Tables
    """Theirs. They are fetched at the end of the turn before. If a turn read a table before writing to it, XLA would
    keep a copy of the whole table."""


class _Served(NamedTuple):
    """What a turn has made of its cells, which run along the first axis of each array."""

    rows: dict[str, Float[Array, "cell column"]]
    task: Int[Array, " cell"]
    steps: Int[Array, " cell"]


def trace_kernel(model: LaneModel, kernel: Kernel, layout: CellLayout, shape: BatchShape, block: int) -> Traced:
    """`(tables, queues, limits) -> (tables, queues)`, in place. The limits are `rtol` and `max_steps`.

    On an accelerator a call serves each stage once, and steps in this `block`. On a CPU it goes round the stages until
    no cell waits for any.
    """

    def serve(tables: Tables, queues: Queues, limits: Array) -> tuple[Tables, Queues]:
        last_turn = queues.counts[TALLY, TURNS_OF_STEPS] + _MOST_TURNS_OF_STEPS

        def one_round(carry: tuple[Tables, Queues]) -> tuple[Tables, Queues]:
            tables, queues = carry
            for stage in kernel:
                setting = Setting(model, stage.stepper, shape, limits[0], limits[1].astype(int))  # type: ignore[arg-type]
                own = {name: tables[name] for name in stage.parts.split()}
                own, queues = _StageLoop(setting, stage, layout, block).run(own, queues, last_turn)
                tables = tables | own
            return tables, queues

        def unfinished(carry: tuple[Tables, Queues]) -> Array:
            counts = carry[1].counts
            served_here = np.isin(np.arange(len(Task)), [stage.task for stage in kernel])
            # XLA leaves a loop with a sort in it to its runtime, and makes a piece of machine code of each stage. One
            # piece for all stages would take twice as long to compile.
            longest_queue = jax.lax.sort(jnp.asarray(served_here * (counts[JOINED] - counts[SERVED])))[-1]
            return (longest_queue > 0) & (counts[TALLY, TURNS_OF_STEPS] < last_turn)

        start = (tables, queues)
        return jax.lax.while_loop(unfinished, one_round, start) if shape.serial else one_round(start)

    tables = {name: jax.ShapeDtypeStruct((shape.chunk, part.width), float) for name, part in layout.parts}
    queues = Queues(*(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in empty_queues(shape)))  # type: ignore[arg-type]
    return jax.jit(kept(serve), donate_argnums=(0, 1)).trace(tables, queues, jax.ShapeDtypeStruct((2,), float))


def empty_queues(shape: BatchShape) -> Queues:
    return Queues(np.zeros((len(Task), shape.chunk), np.int32), np.zeros((3, len(Task)), np.int64))


class _StageLoop:
    def __init__(self, setting: Setting, stage: Stage, layout: CellLayout, block: int) -> None:
        self.setting = setting
        self.stage = stage
        self.layout = layout
        self.block = 1 if setting.shape.serial and not stage.across_lanes else block
        self.first_changed: dict[str, int] = {}
        """The column at which the served rows of each part begin. Tracing the task finds it out."""

    def run(self, tables: Tables, queues: Queues, last_turn: Array) -> tuple[Tables, Queues]:
        def going(turn: _Turn) -> Array:
            waiting = self._waiting(turn.queues)
            if self.stage.stepper is None:
                return waiting > 0
            # After its first turn a block must be full. If it is not, the other stages will soon bring more cells.
            enough = waiting >= jnp.where(turn.number == 0, 1, self.block)
            return enough & (turn.queues.counts[TALLY, TURNS_OF_STEPS] < last_turn)

        def all_turns(tables: Tables, queues: Queues) -> tuple[Tables, Queues]:
            end = jax.lax.while_loop(going, self._turn, self._fetched(jnp.zeros((), int), tables, queues))
            return end.tables, end.queues

        if not self.setting.shape.serial:
            return all_turns(tables, queues)
        # This is an `if`, but XLA makes one piece of machine code only of a loop.
        start: tuple[Flag, Tables, Queues] = (self._waiting(queues) > 0, tables, queues)
        return jax.lax.while_loop(lambda carry: carry[0], lambda carry: (False, *all_turns(*carry[1:])), start)[1:]

    def _waiting(self, queues: Queues) -> Array:
        return queues.counts[JOINED, self.stage.task] - queues.counts[SERVED, self.stage.task]

    def _fetched(self, number: Array, tables: Tables, queues: Queues) -> _Turn:
        capacity = self.setting.shape.chunk
        place = queues.counts[SERVED, self.stage.task]
        if self.block > 1:
            # A block that is not full repeats its last cell, which makes no loop wait.
            place += jnp.clip(self._waiting(queues) - 1, 0, np.arange(self.block))
        index = self.stage.task * capacity + jax.lax.rem(place.reshape(-1), capacity)
        cells = _rows_of(queues.cells.reshape(-1), index)
        return _Turn(number, tables, queues, cells, {name: _rows_of(table, cells) for name, table in tables.items()})

    def _turn(self, turn: _Turn) -> _Turn:
        shape = self.setting.shape
        task = self.stage.task
        number, tables, queues, cells, rows = turn
        count = jnp.minimum(self._waiting(queues), self.block) if self.block > 1 else 1
        served = self._serve(rows)

        real = np.arange(self.block) < count
        added = _at(SERVED, task) * count + _at(TALLY, TURNS) * (1 + self.stage.inner_turns)
        if self.stage.stepper is not None:
            each_lane = jnp.max(served.steps) if shape.serial else shape.steps
            added += _at(TALLY, LANE_STEPS) * self.block * each_lane + _at(TALLY, TURNS_OF_STEPS)
            added += _at(TALLY, USEFUL_STEPS) * jnp.sum(real * served.steps)
        queues = queues._replace(counts=queues.counts + added)
        changed = {name: tables[name] for name in served.rows}
        if not shape.serial:
            changed, queues = self._commit_all(changed, queues, served, cells, real)
        elif self.block == 1:
            changed, queues = self._commit_one(served, cells, 0, (changed, queues))
        else:
            commit = functools.partial(self._commit_one, served, cells)
            changed, queues = jax.lax.fori_loop(0, count, commit, (changed, queues))
        return self._fetched(number + 1, tables | changed, queues)

    def _serve(self, rows: Tables) -> _Served:
        if self.stage.across_lanes:
            served = self._do_task({name: block.T for name, block in rows.items()}, (self.block,))
            return served._replace(rows={name: block.T for name, block in served.rows.items()})
        if self.block > 1:
            return jax.vmap(self._do_task)(rows)
        return jax.tree.map(lambda leaf: leaf[None], self._do_task({name: block[0] for name, block in rows.items()}))

    def _do_task(self, rows: Tables, lanes: tuple[int, ...] = ()) -> _Served:
        reader = RowReader()
        layouts = {name: layout for name, layout in self.layout.parts if name in rows}
        parts = {name: reader.record(name, layout, rows[name]) for name, layout in layouts.items()}
        steps = jnp.zeros(lanes, int)
        if self.stage.stepper is None and (record := self.layout.record):
            cell, task = self.stage.work(self.setting, record._make(map(parts.get, record._fields)))
            after = cell._asdict()
            assert all(after[name] is None for name in after.keys() - parts), "a task has written a part not its own"
        else:
            part, task = self.stage.work(self.setting, parts[self.stage.parts])
            after = {self.stage.parts: part}
            steps = part.steps - parts[self.stage.parts].steps
        changed = {}
        for name, layout in layouts.items():
            if changes := reader.changes(name, layout, after[name], lanes):
                self.first_changed[name], changed[name] = changes
        return _Served(changed, jnp.asarray(task, int), steps)

    def _commit_one(
        self, served: _Served, cells: Array, lane: Array | int, carry: tuple[Tables, Queues]
    ) -> tuple[Tables, Queues]:
        """A scatter would stop XLA from compiling the whole loop for a CPU as one piece of code."""
        tables, (waiting, counts) = carry
        rows, task, cell = jax.tree.map(lambda array: _slice(array, lane), (served.rows, served.task, cells))
        tables = {
            name: _written(table, rows[name], cell[0], self.first_changed[name]) for name, table in tables.items()
        }
        joined = _slice(counts[JOINED], task[0])
        waiting = _written(waiting, cell[None], task[0], jax.lax.rem(joined[0], self.setting.shape.chunk))
        return tables, Queues(waiting, _written(counts, joined[None] + 1, JOINED, task[0]))

    def _commit_all(
        self, tables: Tables, queues: Queues, served: _Served, cells: Array, real: AnyArray
    ) -> tuple[Tables, Queues]:
        capacity = self.setting.shape.chunk
        # A row or a place beyond the end is dropped.
        rows = jnp.where(real, cells, capacity)
        written = {}
        for name, table in tables.items():
            columns = slice(self.first_changed[name], self.first_changed[name] + served.rows[name].shape[1])
            written[name] = table.at[rows, columns].set(served.rows[name], mode="drop")
        joins = real[:, None] & (served.task[:, None] == np.arange(len(Task)))
        places = jnp.sum(joins * (queues.counts[JOINED] + jnp.cumsum(joins, axis=0) - 1), axis=1)
        waiting = jnp.asarray(queues.cells).at[served.task, jnp.where(real, places % capacity, capacity)]
        counts = jnp.asarray(queues.counts).at[JOINED].add(joins.sum(axis=0))
        return written, Queues(waiting.set(cells, mode="drop"), counts)


def _at(row: int, column: int) -> Int[np.ndarray, "3 task"]:
    """Counts that are 1 in one place."""
    counts = np.zeros((3, len(Task)), np.int64)
    counts[row, column] = 1
    return counts


def _rows_of(table: AnyArray, index: Int[Array, " chosen"]) -> Array:
    if len(index) == 1:
        return _slice(table, index[0])
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _slice(array: AnyArray, index: Array | int) -> Array:
    """One row, with its axis."""
    return jax.lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False)


def _written(table: AnyArray, block: Array, row: Array | int, column: Array | int) -> Array:
    corner = [jnp.asarray(index, int) for index in (row, column)]
    return jax.lax.dynamic_update_slice(table, block, corner, allow_negative_indices=False)

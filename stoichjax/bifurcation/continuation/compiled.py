"""Follow many curves of one problem in compiled code, and gather their nodes in arrays.

On a CPU the curves of a call run one after another, in a loop that is a single kernel. On an accelerator they run side
by side, for a fixed number of turns. Either way the host only hands back the curves that have not ended.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from stoichjax.bifurcation.continuation.machine import CompiledProblem, Lane, Machine, Phase, Progress, Seeds, Solution
from stoichjax.bifurcation.kernels import side_by_side
from stoichjax.numerics.batching import padded
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.kept import kept

# A call on a CPU takes this many curves, and stops early if it has found this many nodes.
_CURVES_IN_TURN = 64
_NODES_OF_CALL = 2048
# A call on an accelerator. A curve takes about a hundred turns, so in a longer call many lanes would be idle.
_CURVES_SIDE_BY_SIDE = 2048
_TURNS_OF_CALL = 32
# Problems whose kernels are kept.
_MOST_PROBLEMS = 256


class Followed(NamedTuple):
    """The nodes of all curves, each curve's in order. Events and ends are indices into the machine's labels."""

    curve: Int[np.ndarray, " node"]
    nodes: Float[np.ndarray, "node entry"]
    events: Int[np.ndarray, " node"]
    ends: Int[np.ndarray, " curve"]


@functools.lru_cache(maxsize=_MOST_PROBLEMS)
def machine_of(problem: CompiledProblem[Lane, Solution]) -> Machine[Lane, Solution]:
    return Machine(problem)


def follow_all(problem: CompiledProblem[Lane, Solution], arguments: PyTree, seeds: Seeds) -> Followed:
    """The curve from each seed, of which there is at least one. The `arguments` have a row for each."""
    machine = machine_of(problem)
    vectorised = side_by_side()
    kernel = _kernel(problem, vectorised)
    width = _CURVES_SIDE_BY_SIDE if vectorised else _CURVES_IN_TURN
    progress = np.array(machine.progress.pack(machine.begin(seeds)))
    waiting = np.arange(len(progress))
    curves = []
    records = []
    while len(waiting):
        some = waiting[:width]
        rows = padded(some, width)
        after, lanes, found = map(
            np.asarray, kernel(jax.tree.map(lambda a, rows=rows: a[rows], arguments), progress[rows], len(some))
        )
        progress[some] = after[: len(some)]
        curves.append(some[lanes[lanes >= 0]])
        records.append(found[lanes >= 0])
        waiting = np.concatenate(
            [some[machine.progress.unpack(progress[some]).phase != Phase.DONE.value], waiting[width:]]
        )

    curve = np.concatenate(curves)
    record = machine.records.unpack(np.concatenate(records))
    order = np.lexsort((np.asarray(record.order), curve))
    nodes, events = record.node[order], np.asarray(record.event)[order]
    curve = curve[order]
    # The two nodes of a kink share the event that the far one was given.
    sides = machine.nodes.unpack(nodes).view.sides
    kinks = np.flatnonzero((curve[:-1] == curve[1:]) & (sides[:-1] != sides[1:]).any(axis=1))
    events[kinks] = events[kinks + 1]
    return Followed(curve, np.asarray(nodes), events, np.asarray(machine.progress.unpack(progress).end))


@functools.lru_cache(maxsize=_MOST_PROBLEMS)
def _kernel(problem: CompiledProblem[Lane, Solution], vectorised: bool) -> Callable[..., tuple[Array, Array, Array]]:
    """It gives the progress of each lane, and for each record its lane, which is -1 for an empty one."""
    if vectorised:
        return jax.jit(kept(functools.partial(_side_by_side, problem)))
    return jax.jit(kept(functools.partial(_in_turn, problem)), compiler_options=serial_loop_options())


class _Found(NamedTuple):
    lanes: Int[Array, " record"]
    records: Float[Array, "record entry"]
    filled: Int[Array, ""]


def _in_turn(
    problem: CompiledProblem[Lane, Solution],
    arguments: PyTree,
    progress: Float[Array, "lane entry"],
    used: Int[Array, ""],
) -> tuple[Array, Array, Array]:
    machine = machine_of(problem)

    def follow(row: Array, state: tuple[Array, _Found]) -> tuple[Array, _Found]:
        progress, found = state
        lane = problem.lane(jax.tree.map(lambda rows: rows[row], arguments))

        def goes_on(state: tuple[Progress, _Found]) -> Array:
            now, found = state
            return (found.filled < _NODES_OF_CALL) & (now.phase != Phase.DONE.value)

        def turn(state: tuple[Progress, _Found]) -> tuple[Progress, _Found]:
            now, (lanes, records, count) = state
            now = machine.turn(lane, now)
            # An empty record is written too, and the next takes its place.
            records = jax.lax.dynamic_update_index_in_dim(records, machine.records.pack(now.record), count, 0)
            lanes = jax.lax.dynamic_update_index_in_dim(lanes, jnp.where(now.record.order < 0, -1, row), count, 0)
            return now, _Found(lanes, records, count + (now.record.order >= 0))

        now, found = jax.lax.while_loop(goes_on, turn, (machine.progress.unpack(progress[row]), found))
        return jax.lax.dynamic_update_index_in_dim(progress, machine.progress.pack(now), row, 0), found

    empty = _Found(jnp.full(_NODES_OF_CALL, -1), jnp.zeros((_NODES_OF_CALL, machine.records.size)), jnp.array(0))
    progress, found = jax.lax.fori_loop(0, used, follow, (progress, empty))
    return progress, found.lanes, found.records


def _side_by_side(
    problem: CompiledProblem[Lane, Solution],
    arguments: PyTree,
    progress: Float[Array, "lane entry"],
    used: Int[Array, ""],
) -> tuple[Array, Array, Array]:
    machine = machine_of(problem)

    def follow(row: Array, arguments: PyTree, progress: Array) -> tuple[Array, Array, Array]:
        lane = problem.lane(arguments)

        def turn(now: Progress, _: None) -> tuple[Progress, tuple[Array, Array]]:
            now = machine.turn(lane, now)
            wanted = (row < used) & (now.record.order >= 0)
            return now, (jnp.where(wanted, row, -1), jnp.asarray(machine.records.pack(now.record)))

        now, (lanes, records) = jax.lax.scan(turn, machine.progress.unpack(progress), length=_TURNS_OF_CALL)
        return jnp.asarray(machine.progress.pack(now)), lanes, records

    progress, lanes, records = jax.vmap(follow)(jnp.arange(len(progress)), arguments, progress)
    return progress, lanes.ravel(), records.reshape(lanes.size, -1)

"""The periodic orbits of a model."""

import numpy as np
from scipy.integrate import simpson

from stoichjax.bifurcation.continuation.arclength import Node
from stoichjax.bifurcation.cycles.flow import watch
from stoichjax.bifurcation.cycles.search import CycleSearch, may_cycle
from stoichjax.bifurcation.cycles.shooting import CycleProblem, mesh_of, refine
from stoichjax.bifurcation.equilibria.search import census
from stoichjax.bifurcation.records import Cycle, community
from stoichjax.bifurcation.results import Cycles
from stoichjax.bifurcation.system import System
from stoichjax.core.errors import warn
from stoichjax.core.evaluation import active_sides
from stoichjax.core.model import Initial, Model
from stoichjax.core.setup import one_blas_thread

_RUNGS = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.6, 1.0, 1.5, 2.2)


@one_blas_thread
def cycles(model: Model, *, initial: Initial = None) -> Cycles:
    """The stable and unstable cycles that trial orbits lead to, with any set of populations absent.

    `initial` is one of the trial starts, and sets the value of a total that the model conserves.
    """
    system = System.of(model, {}, initial)
    equilibria = census(system).real
    items, notes = [], []
    for face in system.faces:
        here = [local for root, local, _ in equilibria if root.face == face]
        if not may_cycle(system, face, here):
            continue
        search = CycleSearch(CycleProblem(system, face, here[0].u), ())
        search.search(here, scattered=8, rungs=_RUNGS)
        items += [_describe(_polished(node)) for node in search.found]
        if search.unsettled:
            notes.append(
                f"Some orbits of {community(system.present(face))} settled on no cycle. If they are chaotic, which "
                "lyapunov can tell, there are endlessly many unstable cycles besides those listed."
            )
    if any(item.stable is None for item in items):
        notes.append("A cycle has a multiplier of 1: it is at a bifurcation, or one of a family of neutral cycles.")
    for note in notes:
        warn(note)
    items.sort(key=lambda item: (not item.stable, -len(item.present), item.period))
    return Cycles(model, system.named(system.start), tuple(items), tuple(notes))


def _polished(node: Node) -> Node:
    old, orbit = node.problem, node.view.detail.orbit
    return (
        refine(CycleProblem(old.system, old.face, orbit.u[-1], accuracy=1e-12), orbit, (), len(mesh_of(node)) // 8)
        or node
    )


def _peak(times: np.ndarray, values: np.ndarray) -> float:
    """The greatest value of a finely sampled periodic function, from the parabola through its highest samples."""
    i = int(values[:-1].argmax())
    around = [i - 1 if i else -2, i, i + 1]
    offsets = times[around] - times[i] - np.array([0.0 if i else times[-1], 0, 0])
    bend, slope, top = np.polyfit(offsets / np.abs(offsets).max(), values[around] - values[i], 2)
    return float(values[i] + (top - slope**2 / (4 * bend) if bend < 0 else 0.0))


def _describe(node: Node) -> Cycle:
    system, face, loop = node.problem.system, node.problem.face, node.view.detail
    times = loop.orbit.fine_times(4)
    u = loop.orbit.at(times)
    y = system.state(face, (), u)
    margins = watch(system, face, (), u)[0]
    # The share of each small step on the second side, from where the straight margin is zero.
    before, after = margins[:-1], margins[1:]
    second = -(np.minimum(before, 0) + np.minimum(after, 0)) / (np.abs(before) + np.abs(after) + 1e-300)
    shares = np.diff(times) @ second / loop.period
    held = np.array([name in system.model.branch for name, _ in system.model.switches], dtype=bool)
    shares = np.clip(np.where(held, active_sides(system.model, margins[0]), shares), 0, 1)
    multipliers = np.concatenate([loop.multipliers, np.exp(np.minimum(loop.invasion * loop.period, 700))])
    names = system.model.state_names
    return Cycle(
        period=loop.period,
        present=system.present(face),
        stable=False if loop.unstable else loop.stable or None,
        minimum=system.named([max(-_peak(times, -column), min(column.min(), 0.0)) + 0.0 for column in y.T]),
        maximum=system.named([_peak(times, column) for column in y.T]),
        mean=system.named(simpson(y, times, axis=0) / loop.period),
        multipliers=multipliers[np.argsort(-np.abs(multipliers), kind="stable")],
        invasion={names[i]: float(rate) for i, rate in zip(face, loop.invasion, strict=True)},
        shares={
            name: {first: float(1 - share), other: float(share)}
            for (name, (first, other)), share in zip(system.model.switches, shares, strict=True)
        },
        time=times[::4],
        states=dict(zip(names, y[::4].T, strict=True)),
        mesh=mesh_of(node),
        setting=system.setting,
    )

"""How far each parameter moves a bifurcation of equilibria, by central differences.

`track` gives these derivatives exactly, but takes longer to compile than all the rest of `thresholds` takes to run. The
corrector of continuation is compiled already. It gives the position p and the critical test g on the branch beside a
point, and so dp/dθ - (dg/dθ) (dp/ds) / (dg/ds), where s runs along the branch.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.compiled import follow_all, machine_of
from stoichjax.bifurcation.continuation.machine import CompiledNode, Seeds
from stoichjax.bifurcation.diagram.rows import PointRows
from stoichjax.bifurcation.equilibria.compiled import BranchArguments, CompiledEquilibria, Steady
from stoichjax.bifurcation.kinds import ON_SWITCH, Kind
from stoichjax.core.arrays import AnyArray

# Truncation and rounding then each err by about 1e-10.
_STEP = 1e-5


def effects(cells: Cells, points: PointRows) -> Float[np.ndarray, "point leaf"]:
    """The derivative of the value in the logarithm of each leaf, for points of one kind with a cell each.

    It is NaN where a point is too degenerate to be solved for.
    """
    (axis,) = cells.family.axes
    count, leaves = cells.leaves.shape
    problem = CompiledEquilibria.of(cells)

    def solve(point: np.ndarray, factors: np.ndarray, x: np.ndarray, direction: np.ndarray) -> CompiledNode[Steady]:
        changed = Cells(cells.family, cells.leaves[point] * factors, cells.frames[point])
        arguments = BranchArguments.of(changed, np.arange(len(point)), points.face[point])
        followed = follow_all(problem, arguments, Seeds(x, direction, points.sides[point]))
        packed = np.full((len(point), followed.nodes.shape[1]), np.nan)
        packed[followed.curve] = followed.nodes
        return machine_of(problem).nodes.unpack(packed)

    x = np.column_stack([cells.family.coordinates(points.state), axis.position(points.value)])
    own = solve(np.arange(count), np.ones(leaves), x, 0 * x)
    # Each point is moved either way: in each leaf, and last along its branch.
    side, point, moved = np.indices((2, count, leaves + 1)).reshape(3, -1)
    steps = (1 - 2 * side[:, None]) * _STEP * np.eye(leaves + 1)[moved]
    tangent = np.asarray(own.tangent[point])
    beside = solve(point, 1 + steps[:, :-1], np.asarray(own.view.x[point]) + steps[:, -1:] * tangent, tangent).view

    states = points.state.shape[1]
    watched: AnyArray
    if points.kind[0] in ON_SWITCH:
        watched, which = beside.solution.local.margins, points.subject
    elif points.kind[0] == Kind.TRANSCRITICAL:
        watched, which = beside.solution.local.invasion, points.subject
    else:
        watched, which = beside.tests, np.abs(own.view.tests[:, :states]).argmin(axis=1)
    measured = (axis.value(np.asarray(beside.x[:, -1])), watched[np.arange(len(point)), which[point]])
    value, test = (np.subtract(*np.reshape(one, (2, count, -1))) / (2 * _STEP) for one in measured)
    with np.errstate(divide="ignore", invalid="ignore"):
        return value[:, :-1] - test[:, :-1] * value[:, -1:] / test[:, -1:]

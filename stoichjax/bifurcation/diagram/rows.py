"""The bifurcations of many cells as the rows of one table, from a batch of branches or from a full diagram."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from stoichjax.bifurcation.continuation.problem import Cause, Node
from stoichjax.bifurcation.diagram.cut import Cut
from stoichjax.bifurcation.diagram.points import Invariant, LocatedPoint, is_cycle
from stoichjax.bifurcation.equilibria.events import Events, events_of
from stoichjax.bifurcation.equilibria.normal_forms import critical_mode, criticality, lyapunov_coefficient
from stoichjax.bifurcation.equilibria.table import BranchTable
from stoichjax.bifurcation.field import FaceField
from stoichjax.bifurcation.kernels import in_lanes
from stoichjax.bifurcation.kinds import Kind

NO_SUBJECT = -1


class Detail(enum.IntEnum):
    """What sets a point apart from others of its kind."""

    NONE = 0
    SUPERCRITICAL = 1
    SUBCRITICAL = 2
    DEGENERATE = 3
    SNIC = 4
    HETEROCLINIC = 5


class PointRows(NamedTuple):
    cell: Int[np.ndarray, " point"]
    kind: np.ndarray
    """The value of a `Kind`."""
    face: Int[np.ndarray, " point"]
    """An index into the family's faces."""
    subject: Int[np.ndarray, " point"]
    """The state of the population that enters or leaves, or the gate of the switch."""
    direction: Int[np.ndarray, " point"]
    """1 where an event is `rising`, -1 where it is not, and 0 where that is not known."""
    orientation: Int[np.ndarray, " point"]
    """As in `Events`, and 0 where it is not known."""
    value: Float[np.ndarray, " point"]
    changes_attractor: Bool[np.ndarray, " point"]
    detail: Int[np.ndarray, " point"]
    period: Float[np.ndarray, " point"]
    state: Float[np.ndarray, "point state"]
    extent: Float[np.ndarray, "point 2 state"]
    """The least and the greatest value of each state."""
    sides: Bool[np.ndarray, "point gate"]
    """Those of an equilibrium."""

    @classmethod
    def empty(cls, states: int, gates: int) -> "PointRows":
        count, number = np.zeros(0, dtype=int), np.zeros(0)
        vectors = (np.zeros((0, states)), np.zeros((0, 2, states)), np.zeros((0, gates), dtype=bool))
        return cls(count, count.astype(str), count, count, count, count, number, number > 0, count, number, *vectors)

    @classmethod
    def joined(cls, parts: Sequence["PointRows"]) -> "PointRows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "PointRows":
        return PointRows(*(column[rows] for column in self))


def rows_of_branches(table: BranchTable, events: Events) -> PointRows:
    """Folds are not tested for lying on a cycle."""
    rows = _without_details(table, events)
    if not len(rows.cell):
        return rows
    state = _states_and_jacobians(table, events.node, np.zeros_like(rows.state))[0]
    hopf = np.flatnonzero(rows.kind == Kind.HOPF)
    for face in np.unique(rows.face[hopf]):
        here = hopf[rows.face[hopf] == face]
        eigenvalues, coefficients = _normal_forms(table, events.node[here], np.flatnonzero(table.cells.resident[face]))
        rows.period[here] = 2 * np.pi / (eigenvalues.imag * table.cells.frames[rows.cell[here], 2, 0])
        rows.detail[here] = [Detail[criticality(one).upper()] for one in coefficients.tolist()]
    return rows._replace(state=state, extent=np.stack([state, state], axis=1))


def rows_of_cut(cut: Cut) -> PointRows:
    """Its cell is 0."""
    family = cut.family
    bifurcations = [found for found in cut.found if found.point.kind != Kind.SWITCH_CROSSING]
    rows = [PointRows.empty(len(family.scale), len(family.kinks))]
    if cut.equilibria is not None:
        events = events_of(cut.equilibria)
        nodes = [node for path in cut.paths for node in path.nodes]
        event_at = {nodes[row]: i for i, row in enumerate(events.node.tolist())}
        of_equilibria = _without_details(cut.equilibria, events)
    for point, node in bifurcations:
        row = (
            _of_cycle(cut, LocatedPoint(point, node))
            if is_cycle(node)
            else of_equilibria.take(np.array([event_at[node]]))
        )
        detail = point.criticality or ("snic" if point.snic else "heteroclinic" if point.heteroclinic else "none")
        row.detail[0] = Detail[detail.upper()]
        row.period[0] = point.period or np.nan
        row.state[0] = list(point.state.values())
        if not is_cycle(node):
            row.extent[0] = row.state
        rows.append(row)
    return PointRows.joined(rows)


def _without_details(table: BranchTable, events: Events) -> PointRows:
    node = events.node
    branch = table.branch[node]
    label = table.events[node]
    states = table.cells.absent.shape[1]
    return PointRows(
        cell=table.cell[branch],
        kind=events.kind,
        face=table.face[branch],
        subject=np.where(table.have_cause(label, Cause.INVASION, Cause.SWITCH), table.which(label), NO_SUBJECT),
        direction=np.where(events.rising, 1, -1),
        orientation=events.orientation,
        value=table.cells.family.axes[0].value(table.position[node]),
        changes_attractor=events.changes_attractor,
        detail=np.full(len(node), Detail.NONE.value),
        period=np.full(len(node), np.nan),
        state=np.full((len(node), states), np.nan),
        extent=np.full((len(node), 2, states), np.nan),
        sides=np.asarray(table.nodes.view.sides[node]),
    )


def _of_cycle(cut: Cut, found: LocatedPoint) -> PointRows:
    point, node = found
    assert is_cycle(node)
    family = cut.family
    states = family.state(node.face, node.position, node.solution.orbit.u)
    direction = _direction_of_invasion(cut, node) if point.population else 0
    fields = PointRows._make(
        [
            0,
            point.kind,
            family.faces.index(node.face),
            family.model.state_names.index(point.population) if point.population else NO_SUBJECT,
            direction,
            direction if family.model.depends_on_time else 0,
            point.value,
            point.changes_attractor,
            Detail.NONE.value,
            np.nan,
            np.full(len(family.scale), np.nan),
            [states.min(axis=0), states.max(axis=0)],
            np.zeros(len(family.kinks), dtype=bool),
        ]
    )
    return PointRows(*(np.array([field]) for field in fields))


def _direction_of_invasion(cut: Cut, threshold: Node[Invariant]) -> int:
    """Whether the invasion rate that is zero at `threshold` rises with the parameter, or falls."""
    assert threshold.event is not None
    nodes = next(path.nodes for path in cut.paths if threshold in path.nodes)
    place = nodes.index(threshold)
    before, after = nodes[max(place - 1, 0)], nodes[min(place + 1, len(nodes) - 1)]
    growth = after.view.tests[threshold.event] - before.view.tests[threshold.event]
    return 1 if growth * (after.position[0] - before.position[0]) > 0 else -1


def _normal_forms(
    table: BranchTable, nodes: Int[np.ndarray, " point"], resident: Int[np.ndarray, " resident"]
) -> tuple[Complex[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """The critical eigenvalue and the first Lyapunov coefficient of Hopf points on one face."""

    def jacobians(moves: Float[np.ndarray, "move point resident"]) -> Float[np.ndarray, "move point resident resident"]:
        in_all = np.zeros((len(moves) * len(nodes), table.cells.absent.shape[1]))
        in_all[:, resident] = moves.reshape(len(in_all), -1)
        matrices = _states_and_jacobians(table, np.tile(nodes, len(moves)), in_all)[1]
        return matrices[:, resident[:, None], resident].reshape(*moves.shape, -1)

    centre = table.nodes.view.solution.local.jacobian[nodes][:, resident[:, None], resident]
    mode = critical_mode(centre, oscillating=True)
    return np.asarray(mode.eigenvalue), lyapunov_coefficient(mode, jacobians)


def _states_and_jacobians(
    table: BranchTable, nodes: Int[np.ndarray, " point"], moves: Float[np.ndarray, "point state"]
) -> tuple[Float[np.ndarray, "point state"], Float[np.ndarray, "point state state"]]:
    """Beside these nodes, on their sides."""
    branch = table.branch[nodes]
    lanes = table.cells.lanes(table.cell[branch], table.face[branch], table.position[nodes])
    view = table.nodes.view
    arguments = (view.x[nodes, :-1] + moves, view.sides[nodes])
    state, jacobian = in_lanes(_state_and_jacobian, table.cells.family.structure, lanes, *arguments, vectorised=False)
    return np.asarray(state), np.asarray(jacobian)


def _state_and_jacobian(field: FaceField, u: Array, sides: Array) -> tuple[Array, Array]:
    return jnp.where(field.absent & field.roles.biomass, 0.0, field.state(u)), field.linearised(u, sides)[1]

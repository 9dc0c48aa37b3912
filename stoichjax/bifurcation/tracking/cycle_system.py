"""The defining system of a cycle, or of a bifurcation of one, in pure JAX.

It is the shooting equations on the mesh that the cycle was found on. A bifurcation adds one condition, and frees one
parameter. The *variables* are the nodes, the logarithms of the durations, and a relative shift of every parameter.
Those that are not `free` stay at zero, and their columns of the Jacobian give the derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.cycles.flow import Rows, sensitive_flow
from stoichjax.bifurcation.cycles.problem import OUTSIDE_REGION
from stoichjax.bifurcation.cycles.shooting import (
    Segments,
    matching_conditions,
    multiplier_condition,
    slides,
)
from stoichjax.bifurcation.field import FaceField, ModelStructure
from stoichjax.bifurcation.kinds import OF_MULTIPLIERS, Kind

Variables: TypeAlias = Float[Array, " variable"]

ACCURACY = 1e-12
"""The error allowed in a step. Differences of multipliers lose four digits of it."""

COLLAPSED = 1e-4
"""An equilibrium solves the shooting equations too. Its nodes lie closer together than this."""

_DIFFERENCE = 1e-4
# A quota that is frozen all round the cycle matches at any value. A pull of this strength keeps it where it was found.
_PULL_ON_TRANSVERSE = 1e-11


class CycleTask(NamedTuple):
    """What is sought. It is fixed when compiling."""

    structure: ModelStructure
    absent: tuple[bool, ...]
    kind: Kind | None = None
    """Of the bifurcation, or None for a cycle at given parameters."""
    leaf: int = 0
    """The leaf of the model that varies at a bifurcation."""
    invader: int = 0


class CycleParts(NamedTuple):
    """The variables in readable form."""

    nodes: Float[Array, "segment state"]
    durations: Float[Array, " segment"]
    values: Float[Array, " leaf"]


class WithJacobian(NamedTuple):
    """Some functions of the variables."""

    value: Float[Array, " row"]
    jacobian: Float[Array, "row variable"]

    @classmethod
    def stacked(cls, parts: Sequence["WithJacobian"]) -> "WithJacobian":
        return cls(jnp.concatenate([part.value for part in parts]), jnp.vstack([part.jacobian for part in parts]))


class CycleSystem:
    """`mesh` is that of a record, and `value` the location of a bifurcation there."""

    def __init__(self, task: CycleTask, values: Array, frame: Array, mesh: Array, value: Array) -> None:
        self.task = task
        varies = (np.arange(len(values)) == task.leaf) & (task.kind is not None)
        self.field = FaceField.of(task.structure, jnp.where(varies, value, values), frame, np.array(task.absent))
        self.units = jnp.where(self.field.values == 0, 1.0, jnp.abs(self.field.values))
        """A shift of 1 changes each parameter by this much."""
        self.resident = np.flatnonzero(self.field.resident)
        self.periodic = np.flatnonzero(self.field.resident | self.field.transverse)
        """The coordinates of a node that are solved for. The others are zero."""

        durations, nodes = mesh[:, 0], mesh[:, 1:]
        self.count = len(mesh)
        self.first = jnp.concatenate([nodes[:, self.periodic].ravel(), jnp.log(durations), jnp.zeros(len(values))])
        on_mesh = len(self.first) - len(values)
        self.free = np.append(np.arange(on_mesh), on_mesh + np.flatnonzero(varies))
        # The phase conditions are those of the first mesh throughout, which makes the root a function of the
        # parameters.
        self._phase = self._phase_conditions(nodes, durations)

    def _phase_conditions(self, nodes: Array, durations: Array) -> Float[Array, "segment variable"]:
        rates = jax.vmap(lambda u: self.field(u).change * self.field.resident)(nodes)
        return jnp.asarray(slides(rates[:, self.periodic], durations, len(self.units)))

    def is_true_cycle(self, variables: Variables) -> Array:
        """Whether a root lies inside the model's region, and is no equilibrium."""
        nodes, _, values = self.split(variables)
        inside = jnp.all(jax.vmap(self.field.at(values).clearance)(nodes) > -OUTSIDE_REGION)
        return inside & (jnp.ptp(nodes[:, self.resident], axis=0).max() > COLLAPSED)

    def split(self, variables: Variables) -> CycleParts:
        periodic, log_durations, shifts = jnp.split(
            variables, self.count * len(self.periodic) + np.array([0, self.count])
        )
        nodes = (
            jnp.zeros((self.count, len(self.task.absent)))
            .at[:, self.periodic]
            .set(periodic.reshape(self.count, len(self.periodic)))
        )
        return CycleParts(nodes, jnp.exp(log_durations), self.units * shifts + self.field.values)

    def shoot(self, parts: CycleParts, integrated: bool = False) -> Segments:
        """With `integrated`, the outputs go on with the integral of each state over its scale."""
        nodes, durations, values = parts
        size = nodes.shape[1]

        def rate(field: FaceField, y: Rows) -> Rows:
            change = field.per_state(y[:size]).change
            return (*change, *(field.state(y[:size]) / field.scale)) if integrated else change

        starts = jnp.hstack([nodes, jnp.zeros_like(nodes)]) if integrated else nodes
        return sensitive_flow(rate, self.field.at(values), jnp.diag(self.units), starts, durations, ACCURACY)

    def equations(self, variables: Variables) -> tuple[WithJacobian, WithJacobian]:
        """One equation for each free variable. For a plain cycle, also the integrals that `shoot` gives."""
        parts = self.split(variables)
        segments = self.shoot(parts, integrated=self.task.kind is None)
        solved = segments.select(self.periodic, self.periodic)
        gaps, of_gaps = matching_conditions(solved, parts.nodes[:, self.periodic], parts.durations)
        transverse = np.tile(np.asarray(self.field.transverse)[self.periodic], self.count)
        pull = _PULL_ON_TRANSVERSE * transverse[:, None] * np.eye(*of_gaps.shape)
        moved = variables - self.first
        rows = [
            WithJacobian(jnp.asarray(gaps - pull @ moved), jnp.asarray(of_gaps - pull)),
            WithJacobian(jnp.asarray(self._phase @ moved), jnp.asarray(self._phase)),
        ]
        if self.task.kind is not None:
            rows.append(self._condition(self.task.kind, variables, segments))
        integrals = np.arange(parts.nodes.shape[1], segments.end.shape[1])
        return WithJacobian.stacked(rows), self._summed(segments, parts.durations, integrals)

    def with_slope_of_multiplier(self, variables: Variables, jacobian: Array, columns: np.ndarray) -> Array:
        """The Jacobian of `equations` with the row of a condition on multipliers, for moves in the given `columns`.

        Differentiating a multiplier would need second derivatives of the flow, which are singular at a kink. So its
        slope is a central difference along each direction in which the cycle can move and remain one.
        """
        kind = self.task.kind
        if kind is None or kind not in OF_MULTIPLIERS:
            return jacobian
        of_cycle = jacobian[:-1, columns]
        null_space = jnp.linalg.qr(of_cycle.T, mode="complete").Q[:, len(of_cycle) :].T
        moves = jnp.zeros((len(null_space), len(variables))).at[:, columns].set(null_space)

        def condition(variables: Variables) -> Array:
            return self._on_multipliers(kind, self.shoot(self.split(variables)))

        plus, minus = jnp.split(jax.lax.map(condition, variables + _DIFFERENCE * jnp.vstack([moves, -moves])), 2)
        return jacobian.at[-1].set((plus - minus) / (2 * _DIFFERENCE) @ moves)

    def period(self, variables: Variables) -> WithJacobian:
        period, gradient = jax.value_and_grad(lambda variables: self.split(variables).durations.sum())(variables)
        return WithJacobian(period[None], gradient[None])

    def _condition(self, kind: Kind, variables: Variables, segments: Segments) -> WithJacobian:
        if kind == Kind.HOMOCLINIC:
            # The orbit is stood for by the cycle of the same long period as was found.
            period, gradient = self.period(variables)
            return WithJacobian(jnp.log(period / self.period(self.first).value), gradient / period[0])
        if kind == Kind.TRANSCRITICAL_OF_CYCLES:
            # The invader's coordinate starts each segment at zero, and ends it at its growth.
            return self._summed(segments, self.split(variables).durations, np.array([self.task.invader]))
        # `with_slope_of_multiplier` fills in this row.
        return WithJacobian(self._on_multipliers(kind, segments)[None], jnp.zeros((1, len(variables))))

    def _on_multipliers(self, kind: Kind, segments: Segments) -> Array:
        residents = segments.select(self.resident, self.resident)
        return jnp.asarray(multiplier_condition(kind, residents, forced=self.field.model.depends_on_time))

    def _summed(self, segments: Segments, durations: Array, outputs: np.ndarray) -> WithJacobian:
        """Some outputs, added up over the segments."""
        if not len(outputs):
            return WithJacobian(jnp.zeros(0), jnp.zeros((0, len(self.first))))
        chosen = segments.select(outputs, self.periodic)
        jacobian = chosen.jacobian(durations).reshape(self.count, len(outputs), -1)
        return WithJacobian(jnp.sum(chosen.end, axis=0), jnp.sum(jacobian, axis=0))

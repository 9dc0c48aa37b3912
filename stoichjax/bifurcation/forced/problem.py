"""The cycles of a forced model as a curve to follow.

The forcing fixes the time of each node. So the durations are no unknowns, no phase condition is needed, and no
multiplier is trivial. A cycle lasts a whole *multiple* of the forcing period, and may be a state that does not move.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import (
    Cause,
    EvaluationFailure,
    Linearisation,
    Node,
    Unknowns,
    View,
    labelled,
)
from stoichjax.bifurcation.cycles.orbit import Orbit
from stoichjax.bifurcation.cycles.periodic import SMALLEST, PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import SEGMENTS, CycleProblem, Lap, Mesh, MeshParts, ShootingLinearisation
from stoichjax.bifurcation.cycles.shooting import NormalMaps, Segments, matching_conditions
from stoichjax.bifurcation.family import FaceCoordinates
from stoichjax.bifurcation.field import FaceField
from stoichjax.bifurcation.forced.flow import ForcedFlow, integrate_forced, lap_time, node_phases
from stoichjax.numerics.thresholds import TINY

# The transverse states are made periodic by running laps, until they or the invasion rates repeat to this share of what
# one lap can change, which is little where the forcing is fast.
_MOST_LAPS = 60
_REPEATS = 1e-8
# Every third lap leaps to where the last two point (Aitken's extrapolation), but by no more than this.
_LONGEST_LEAP = 2.0


@dataclasses.dataclass
class Allowance:
    """The steps of integration that are left for unstable cycles of several periods, in all branches of a diagram.

    Where a long season holds many oscillations, such cycles wind through fold after fold without end.
    """

    steps: int = 300_000


@dataclasses.dataclass(frozen=True)
class ForcedProblem(CycleProblem):
    """The unknowns are the resident coordinates of the nodes, and the position."""

    accuracy: float = 1e-9
    """No step crosses a kink, so this gives multipliers as good as those of an unforced cycle."""
    allowance: Allowance = dataclasses.field(default_factory=Allowance)

    # The unknowns.

    def pack(
        self, position: Position, nodes: Float[np.ndarray, "segment state"], durations: Float[np.ndarray, " segment"]
    ) -> Unknowns:
        return np.concatenate([nodes[:, self.family.resident(self.face)].ravel(), position])

    def parts(self, x: Unknowns) -> MeshParts:
        size = len(self.family.resident(self.face))
        nodes, position = np.split(x, [len(x) - len(self.family.axes)])
        return MeshParts(nodes.reshape(len(nodes) // size if size else SEGMENTS, size), np.zeros(0), position)

    def unpack(self, x: Unknowns) -> Mesh:
        position, nodes, _ = super().unpack(x)
        return Mesh(position, nodes, np.full(len(nodes), lap_time(self.family, position) / SEGMENTS))

    def weights(self, x: Unknowns) -> Unknowns:
        position, nodes, _ = super().unpack(x)
        return np.append(self.family.weights(self.face, nodes) / np.sqrt(len(nodes)), np.ones(len(position)))

    def on_orbit(self, orbit: Orbit, position: Position, segments: int) -> tuple["ForcedProblem", Unknowns]:
        """For an orbit that begins with a period of the forcing."""
        nodes = orbit.at(orbit.duration * np.arange(segments) / segments)
        return self._based_on(orbit), self.pack(position, nodes, np.zeros(0))

    def renew(self, node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit]:
        return dataclasses.replace(node, problem=self._based_on(node.solution.orbit))

    # The equations, and what their solution shows.

    def shoot(self, mesh: Mesh) -> Segments:
        return self._shot_by(_shoot, mesh, node_phases(len(mesh.nodes)))

    def linearise(self, x: Unknowns) -> ShootingLinearisation:
        _, nodes, durations = mesh = self.unpack(x)
        segments = self.shoot(mesh)
        gaps, of_gaps = matching_conditions(segments, nodes[:, self.family.resident(self.face)], durations)
        by_durations = len(gaps) + np.arange(len(nodes))
        return ShootingLinearisation(np.asarray(gaps), np.delete(of_gaps, by_durations, axis=1), segments)

    def lap(self, x: Unknowns) -> Lap:
        mesh = self.unpack(x)
        transverse = self.family.absent(self.face) & ~self.family.roles.population
        invaders = list(self.face)
        enough = _REPEATS * min(mesh.durations.sum(), 1.0)
        u = self.u.copy()
        growth = np.full(len(invaders), np.inf)
        earlier = np.zeros(len(u))
        for turn in range(_MOST_LAPS):
            u[invaders] = 0.0
            orbit = self._once_round(mesh, u)
            change = np.where(transverse, orbit.u[-1] - u, 0.0)
            u = orbit.u[-1].copy()
            if np.abs(change).max() < enough or np.abs(u[invaders] - growth).max() < enough * mesh.durations.sum():
                return Lap(orbit, u[invaders] / mesh.durations.sum())
            growth = u[invaders]
            if turn % 3 == 2:
                ratio = np.clip(change * earlier / (earlier**2 + TINY), 0.0, 1 - _REPEATS)
                u += np.clip(change * ratio / (1 - ratio), -_LONGEST_LEAP, _LONGEST_LEAP)
            earlier = change
        raise EvaluationFailure

    def _once_round(self, mesh: Mesh, u: FaceCoordinates) -> Orbit:
        """From node to node, with the absent populations carried along from u."""
        absent = self.family.absent(self.face)
        parts = []
        for node, phase in zip(mesh.nodes, node_phases(len(mesh.nodes)), strict=True):
            start = np.where(absent, u, node)
            part = integrate_forced(self.family, self.face, mesh.position, start, phase, 1 / SEGMENTS, self.accuracy)
            if part is None:
                raise EvaluationFailure
            parts.append(part)
            u = part.u[-1]
        orbit = Orbit.joined(parts)
        orbit.t[-1] = mesh.durations.sum()  # Without the rounding of all the steps.
        return orbit

    def normal_maps(self, segments: Segments) -> NormalMaps:
        return NormalMaps.whole(segments)

    def size_of(self, orbit: Orbit, segments: int) -> float:
        """The distance from the nearest cycle of a shorter period. The shortest has none to shrink into."""
        multiple = segments // SEGMENTS
        nodes = orbit.at(orbit.duration * np.arange(segments) / segments)[:, self.family.resident(self.face)]
        shorter = (one for one in range(1, multiple) if multiple % one == 0)
        return min((np.abs(np.roll(nodes, one * SEGMENTS, axis=0) - nodes).max() for one in shorter), default=np.inf)

    def view(self, x: Unknowns, linear: Linearisation) -> View[PeriodicOrbit]:
        view = super().view(x, linear)
        # Over a long period an invader's multiplier is all but zero or infinite, which would hide a zero that is near.
        growth = view.solution.invasion * view.solution.period / 2
        view.tests |= labelled(Cause.INVASION, np.arcsinh(growth), self.face)
        return view

    # Step control.

    def follows(self, node: Node[PeriodicOrbit], new: Node[PeriodicOrbit]) -> bool:
        """Refuse a step through the cycle of half the period, after which the branch would retrace its own cycles."""
        old, now = (self.parts(one.x).nodes for one in (node, new))
        if len(old) % (2 * SEGMENTS):
            return True
        return bool(np.sum(np.subtract(*np.split(old, 2)) * np.subtract(*np.split(now, 2))) > 0)

    def finished(self, node: Node[PeriodicOrbit]) -> Cause | None:
        cycle = node.solution
        if cycle.size < SMALLEST:
            return Cause.SHRUNK
        if len(cycle.durations) > SEGMENTS and cycle.unstable:
            self.allowance.steps -= len(cycle.orbit.t)
            return Cause.TOO_LONG if self.allowance.steps < 0 else None
        return None

    def degenerates(self, x: Unknowns, lap: Orbit) -> bool:
        return False


def _shoot(field: FaceField, group: Array, slopes: Array, tolerance: Array) -> Array:
    flow = ForcedFlow(field.shifted(slopes), tolerance, field.resident)
    return jnp.asarray(flow.segments(group[:, 1:], group[:, 0], len(slopes)).packed())

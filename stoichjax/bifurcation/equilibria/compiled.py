"""The equilibria of any face as a curve to follow in compiled code. The sides are held, and it turns at each kink.

The face is an argument, so x always has a coordinate for every state, and then the position. Those that are not
resident have no weight, and an equation that leaves them as they are.
"""

import dataclasses
import functools
from collections.abc import Sized
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.axes import SPAN, SinhMap
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.machine import CompiledProblem, CompiledView
from stoichjax.bifurcation.continuation.problem import Cause, Label
from stoichjax.bifurcation.equilibria.problem import SLACK_OF_REGION
from stoichjax.bifurcation.equilibria.stability import noise_of
from stoichjax.bifurcation.family import LocalAnalysis, depth_weights, local_analysis
from stoichjax.bifurcation.field import UNBOUNDED, FaceField, ModelStructure
from stoichjax.bifurcation.kernels import FaceBatch
from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.core.evaluation import alternatives, crossed
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.numerics.eigenvalues import eigenvalues
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.numerics.thresholds import LOG_VANISHED

# Events within a step this short are one, as at a Bogdanov-Takens point.
_ONE_EVENT = 1e-6
# The weights of a total stay the same along the axis if they agree to this at these shares of it.
_SAME_LAWS = 1e-12
_SHARES_FOR_LAWS = (0.13, 0.87)


class Steady(NamedTuple):
    """An equilibrium as a node keeps it. The tests hold the real parts of its eigenvalues."""

    local: LocalAnalysis
    frequencies: Float[AnyArray, "*node state"]
    """Their imaginary parts."""
    by_position: Float[AnyArray, "*node state"]
    """The derivative of the rates along the axis."""


class BranchArguments(NamedTuple):
    field: FaceBatch
    varies: Bool[AnyArray, "*lane leaf"]
    axis: Float[AnyArray, "*lane 3"]
    """The fields of its `SinhMap`."""
    reported: Bool[AnyArray, "*lane gate"]

    @classmethod
    def of(cls, cells: Cells, cell: Int[np.ndarray, " lane"], face: Int[np.ndarray, " lane"]) -> "BranchArguments":
        family = cells.family
        faces, which = np.unique(face, return_inverse=True)
        reported = [[family.reports(family.faces[i], gate) for gate in range(len(family.kinks))] for i in faces]
        return cls(
            field=cells.lanes(cell, face, np.full(len(cell), SPAN / 2)),
            varies=np.tile(np.arange(cells.leaves.shape[1]) == cells.leaf, (len(cell), 1)),
            axis=np.tile(family.axes[0].sinh_map, (len(cell), 1)),
            reported=np.array(reported, dtype=bool)[which],
        )


class _Lane(NamedTuple):
    field: FaceField
    arguments: BranchArguments


@dataclasses.dataclass(frozen=True)
class CompiledEquilibria(CompiledProblem[_Lane, Steady]):
    """The tests are the real parts of the eigenvalues, and then the invasion rates. Those that a face lacks are -1."""

    structure: ModelStructure
    laws_vary: bool
    """Whether the weights of a conserved total change along the axis. Finding them anew is slow."""

    axes = 1

    @classmethod
    def of(cls, cells: Cells) -> "CompiledEquilibria":
        family = cells.family

        def laws_vary(cell: int) -> bool:
            lanes = cells.lanes(np.full(2, cell), np.zeros(2, dtype=int), SPAN * np.array(_SHARES_FOR_LAWS))
            low, high = (family.laws(*lane) for lane in zip(*lanes, strict=True))
            units = cells.frames[cell, 1] * np.where(family.roles.quota, cells.frames[cell, 1, family.roles.owner], 1.0)
            largest = np.abs(low * units).max(axis=1, keepdims=True)
            return not np.all(np.abs(high - low) * units <= _SAME_LAWS * largest)

        return cls(family.structure, bool(family.pivots) and any(map(laws_vary, range(len(cells)))))

    @functools.cached_property
    def _model(self) -> Model:
        """For its structure alone."""
        return self.structure.model(np.ones(self.structure.tree.num_leaves))

    @functools.cached_property
    def alternatives(self) -> Bool[np.ndarray, "gate gate"]:  # type: ignore[override]
        return alternatives(self._model)

    @functools.cached_property
    def blank(self) -> CompiledView[Steady]:  # type: ignore[override]
        size = len(self._model.states)
        u = np.zeros(size)

        def clearance(values: Array) -> Array:
            frame = jnp.ones((3, size))
            return FaceField.of(self.structure._replace(pivots=()), values, frame, u > 0).clearance(u)

        bounds = np.zeros(jax.eval_shape(clearance, np.ones(self.structure.tree.num_leaves)).shape)
        margins = np.zeros(len(self.alternatives))
        local = LocalAnalysis(u, u, np.zeros((size, size)), margins, bounds, u)
        walls = np.concatenate([margins, bounds, u, [0.0]])
        return CompiledView(np.zeros(size + 1), margins > 0, np.tile(u, 2), walls, np.zeros(()), Steady(local, u, u))

    @functools.cached_property
    def tests(self) -> tuple[Label, ...]:  # type: ignore[override]
        states = range(len(self._model.states))
        return tuple(Label(cause, i) for cause in (Cause.EIGENVALUE, Cause.INVASION) for i in states)

    @functools.cached_property
    def walls(self) -> tuple[Label, ...]:  # type: ignore[override]
        local = self.blank.solution.local
        like: dict[Cause, Sized] = {
            Cause.SWITCH: local.margins,
            Cause.REGION: local.clearance,
            Cause.EXTINCT: local.u,
            Cause.UNBOUNDED: [0],
        }
        return tuple(Label(cause, i) for cause, values in like.items() for i in range(len(values)))

    def lane(self, arguments: BranchArguments) -> _Lane:
        return _Lane(FaceField.of(self.structure, *arguments.field), arguments)

    def _field_at(self, lane: _Lane, position: Array) -> FaceField:
        field, arguments = lane
        values = jnp.where(arguments.varies, SinhMap(*arguments.axis).value(position), field.values)
        if self.laws_vary:
            return field.at(values)
        return dataclasses.replace(field, values=values, model=self.structure.model(values))

    def linearise(self, lane: _Lane, x: Array, sides: Array) -> tuple[Array, Float[Array, "state state+1"]]:
        rate, jacobian = with_jacobian(lambda x: self._field_at(lane, x[-1])(x[:-1], sides).change, x)
        resident = lane.field.resident
        unknown = jnp.append(resident, True)
        return jnp.where(resident, rate, 0.0), jnp.where(
            resident[:, None] & unknown, jacobian, np.eye(len(rate), len(x))
        )

    def view(self, lane: _Lane, x: Array, jacobian: Array, sides: Array, free_sides: Flag) -> CompiledView[Steady]:
        field = self._field_at(lane, x[-1])
        resident, population = field.resident, field.roles.population
        local = local_analysis(field, x[:-1], sides, free_sides)
        sides = jnp.where(free_sides, local.true_sides, sides)
        real, imaginary = eigenvalues(jnp.asarray(local.jacobian), jnp.asarray(resident))
        tests = [
            jnp.where(np.arange(len(real)) < resident.sum(), real, -1.0),
            jnp.where(field.absent & population, local.invasion, -1.0),
        ]
        # A smoothed or held switch is watched too, so that branches are coloured by the side that limits. Of many
        # sides, the one in force gives way only as another opens.
        walls = [
            jnp.where(sides & self.alternatives.diagonal(), 1.0, jnp.where(sides, -local.margins, local.margins)),
            local.clearance + SLACK_OF_REGION,
            jnp.where(resident & population, local.u - LOG_VANISHED, 1.0),
            UNBOUNDED - jnp.abs(jnp.where(resident, local.u, 0.0)).max(keepdims=True),
        ]
        return CompiledView(
            x=jnp.append(local.u, x[-1]),
            sides=sides,
            tests=jnp.concatenate(tests),
            walls=jnp.concatenate(walls),
            noise=noise_of(jnp.where(resident & resident[:, None], local.jacobian, 0.0)),
            solution=Steady(local, imaginary, jacobian[:, -1]),
        )

    def weights(self, lane: _Lane, x: AnyArray) -> Array:
        return jnp.append(lane.field.resident * depth_weights(x[:-1], state_roles(self._model).population), 1.0)

    def follows(self, near: CompiledView[Steady], new: CompiledView[Steady]) -> Flag:
        """Refuse a step that can hide a fold beside a Hopf point, since the tests are eigenvalues in their order.

        In such a step stability changes while a complex pair forms, or both a pair and a real eigenvalue cross.
        """
        paired = jnp.stack([view.solution.frequencies != 0 for view in (near, new)])
        unstable = jnp.stack([view.tests[: paired.shape[1]] > 0 for view in (near, new)])
        more_paired, in_all, in_pairs = (one[1].sum() - one[0].sum() for one in (paired, unstable, paired & unstable))
        short = jnp.abs(new.x - near.x).max() < _ONE_EVENT
        return short | jnp.where(more_paired == 0, (in_pairs == 0) | (in_pairs == in_all), in_all == 0)

    def across(self, sides: AnyArray, gates: Array) -> AnyArray:
        return crossed(self._model, sides, gates)

    def reports(self, lane: _Lane) -> Bool[AnyArray, " gate"]:
        """Where only the limit of an absent species changes, nothing happens to an equilibrium."""
        return lane.arguments.reported

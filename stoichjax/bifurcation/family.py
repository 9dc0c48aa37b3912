"""A family of models: one model with up to two varying parameters, as the searches on the host see it."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from stoichjax.bifurcation.axes import SPAN, Axis, Position, Ranges
from stoichjax.bifurcation.field import FaceField, ModelStructure, frame_of, linear_ranges
from stoichjax.bifurcation.kernels import Output, compiled
from stoichjax.bifurcation.records import SearchSetting, of_community
from stoichjax.bifurcation.transverse import settle
from stoichjax.core.arrays import Flag, Scalar, library_of
from stoichjax.core.declarations import is_traced
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import ArrayT, active_sides, alternatives, crossed, gates, kinks, side_names
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.moments import require_no_jump_along, require_no_state_jump
from stoichjax.core.roles import StateRoles, state_roles
from stoichjax.numerics.conservation import amounts
from stoichjax.numerics.forcing import require_period
from stoichjax.numerics.ownership import unreported
from stoichjax.numerics.scales import Scales, find_scales
from stoichjax.numerics.sensitivities import with_jacobian

Face: TypeAlias = tuple[int, ...]
"""The state indices of the absent populations."""

FaceCoordinates: TypeAlias = Float[np.ndarray, " state"]
"""A point u in the coordinates of `FaceField`."""

HeldSides: TypeAlias = Bool[np.ndarray, " gate"]
"""For each gate, whether its side is in force."""

MOST_AXES = 2
"""Kernels differentiate along this many axes, however many there are, so that one compilation serves all."""

FULL_WEIGHT_DEPTH = 4.0
"""Down to this far below its typical size, in logarithms, a change in a population counts in full. Below, it counts
in inverse proportion to the depth, or steps would be spent on a population that hardly acts on the others."""

# The number of faces doubles with each population.
_MOST_POPULATIONS = 14
# The scales are taken at these shares of the ranges. A total counts as conserved if it is so at both.
_PROBED_SHARES = (0.3, 0.7)
# A state that is no biomass is reported as exactly zero when its coordinate is below the accuracy of a root.
_ZERO = 1e-11
# A pivot is what the other states leave of a total. Below this share of it, that is rounding, which may be negative.
_EMPTY = 1e-13


class LocalAnalysis(NamedTuple):
    """What holds at one equilibrium, on given sides."""

    u: FaceCoordinates
    rate: Float[np.ndarray, " state"]
    jacobian: Float[np.ndarray, "state state"]
    margins: Float[np.ndarray, " gate"]
    clearance: Float[np.ndarray, " bound"]
    invasion: Float[np.ndarray, " state"]

    @property
    def true_sides(self) -> HeldSides:
        return self.margins < 0


class ResidentRates(NamedTuple):
    """du/dt of the residents, and its derivatives."""

    rate: Float[np.ndarray, " resident"]
    by_state: Float[np.ndarray, "resident resident"]
    by_position: Float[np.ndarray, "resident axis"]


class _FaceStates(NamedTuple):
    absent: Bool[np.ndarray, " state"]
    resident: Int[np.ndarray, " resident"]
    populations: Int[np.ndarray, " population"]


@dataclasses.dataclass(frozen=True, eq=False)
class ModelFamily:
    """The models that differ from `model` along the `axes`. With no axis it has one member."""

    model: Model
    start: Float[np.ndarray, " state"]
    axes: tuple[Axis, ...]
    scales: Scales

    @classmethod
    def of(cls, model: Model, ranges: Ranges, initial: Initial) -> "ModelFamily":
        start = require_model(model).initial_state(initial)
        if is_traced((model, start)):
            raise StoichjaxError(
                "A search for equilibria or cycles cannot run under jit, vmap or grad. Search first, then follow "
                "what you found with stoichjax.track, which can."
            )
        require_no_state_jump(model, "A search for equilibria, cycles or bifurcations")
        axes = tuple(Axis.checked(model, name, ends) for name, ends in ranges.items())
        require_no_jump_along(model, ranges, "A branch")
        probes = probes_of(model, axes)
        scales = find_scales(probes if axes else [model], start)
        require_period(probes if axes else [model], scales.sizes, "A search for cycles or bifurcations")
        for pivot in scales.pivots:
            if state_roles(model).owner[pivot] >= 0:
                raise StoichjaxError(
                    f"At these parameters {model.name} seems to conserve a total of populations or quotas alone (it "
                    f"fixes {model.state_names[pivot]}), which this search cannot handle. Check for rates set to zero, "
                    "or write the model without that state."
                )
        return cls(model, start, axes, scales)

    def __post_init__(self) -> None:
        if len(self.model.populations) > _MOST_POPULATIONS:
            raise StoichjaxError(
                "The search covers every set of absent populations, which it cannot do for more than "
                f"{_MOST_POPULATIONS} populations. A sweep finds the attractors of a larger community."
            )

    # What all members share.

    @functools.cached_property
    def roles(self) -> StateRoles:
        return state_roles(self.model)

    @functools.cached_property
    def kinks(self) -> Bool[np.ndarray, " gate"]:
        return kinks(self.model)

    @property
    def scale(self) -> Float[np.ndarray, " state"]:
        return self.scales.sizes

    @property
    def pace(self) -> float:
        """A rate of the searches times this is in the model's unit of time, and so is a duration over this."""
        return self.scales.pace

    @property
    def pivots(self) -> tuple[int, ...]:
        return self.scales.pivots

    @functools.cached_property
    def frame(self) -> Float[np.ndarray, "3 state"]:
        return self.frames(self.start)

    def frames(self, starts: Float[np.ndarray, "*lane state"]) -> Float[np.ndarray, "*lane 3 state"]:
        return frame_of(starts, self.scale, self.pace)

    @functools.cached_property
    def structure(self) -> ModelStructure:
        return ModelStructure(jax.tree.structure(self.model), self.pivots)

    # Sides.

    @functools.cached_property
    def _of_many_sides(self) -> Bool[np.ndarray, " gate"]:
        return alternatives(self.model).diagonal()

    def exits(self, sides: HeldSides) -> Bool[np.ndarray, " gate"]:
        """One gate for each way to leave `sides`. Of many sides, the one in force gives way only as another opens."""
        return ~(sides & self._of_many_sides)

    def across(self, sides: HeldSides, through: Iterable[int]) -> HeldSides:
        """The sides beyond the zeros of these gates' margins. Of several gates of one switch, the first counts."""
        marked = np.zeros(len(sides), dtype=bool)
        for gate in through:
            marked[gate] |= not (marked & alternatives(self.model)[gate]).any()
        return crossed(self.model, sides, marked)

    def reports(self, face: Face, gate: int) -> bool:
        """Whether results on `face` speak of this gate's switch. They do not name what limits an absent species."""
        return not unreported(self.model, face)[gates(self.model)[gate].switch]

    # Faces.

    @functools.cached_property
    def faces(self) -> list[Face]:
        """Every set of absent populations, the emptiest community first."""
        populations = np.flatnonzero(self.roles.population).tolist()
        return [face for size in range(len(populations), -1, -1) for face in itertools.combinations(populations, size)]

    @functools.cached_property
    def _states_on(self) -> dict[Face, _FaceStates]:
        def states(face: Face) -> _FaceStates:
            absent = np.isin(self.roles.owner, face)
            resident = np.setdiff1d(np.flatnonzero(~absent), self.pivots)
            return _FaceStates(absent, resident, resident[self.roles.population[resident]])

        return {face: states(face) for face in self.faces}

    def absent(self, face: Face) -> Bool[np.ndarray, " state"]:
        """For each state, whether it belongs to an absent population."""
        return self._states_on[face].absent

    def resident(self, face: Face) -> Int[np.ndarray, " resident"]:
        """The indices of the unknowns on `face`."""
        return self._states_on[face].resident

    def populations(self, face: Face) -> Int[np.ndarray, " population"]:
        """The indices of the populations that are present."""
        return self._states_on[face].populations

    def lifeless(self, face: Face) -> bool:
        return bool(face) and face == self.faces[0]

    def among_residents(
        self, face: Face, matrix: Float[np.ndarray, "state state"]
    ) -> Float[np.ndarray, "resident resident"]:
        resident = self.resident(face)
        return matrix.take(resident, axis=0).take(resident, axis=1)

    def weights(self, face: Face, u: Float[np.ndarray, "*row state"]) -> Float[np.ndarray, "*row resident"]:
        """How much a change in each resident coordinate counts. A population that is already rare counts less."""
        resident = self.resident(face)
        return depth_weights(u[..., resident], self.roles.population[resident])

    # Parameters.

    def leaf(self, parameter: str) -> int:
        """The place of a parameter among the model's leaves."""
        mark = object()
        return [leaf is mark for leaf in jax.tree.leaves(self.model._with(**{parameter: mark}))].index(True)

    @functools.cached_property
    def _leaves(self) -> Float[np.ndarray, " leaf"]:
        return np.array(jax.tree.leaves(self.model), dtype=float)

    @functools.cached_property
    def _varying_leaves(self) -> list[int]:
        return [self.leaf(axis.name) for axis in self.axes]

    def values(self, position: Position) -> Float[np.ndarray, " leaf"]:
        """The model's leaves at a position along the axes."""
        values = self._leaves.copy()
        for leaf, axis, along in zip(self._varying_leaves, self.axes, position, strict=True):
            values[leaf] = axis.value(along)
        return values

    def slopes(self, position: Position) -> Float[np.ndarray, "most_axes leaf"]:
        """The change of `values` along each axis."""
        slopes = np.zeros((MOST_AXES, len(self._leaves)))
        for row, (leaf, axis) in enumerate(zip(self._varying_leaves, self.axes, strict=True)):
            slopes[row, leaf] = axis.slope(position[row])
        return slopes

    def parameters(self, position: Position) -> dict[str, float]:
        return {axis.name: float(axis.value(along)) for axis, along in zip(self.axes, position, strict=True)}

    def with_axis_held(self, held: int, position: float) -> "ModelFamily":
        axis = self.axes[held]
        model = with_values(self.model, {axis.name: np.float64(axis.value(position))})
        return ModelFamily(model, self.start, self.axes[:held] + self.axes[held + 1 :], self.scales)

    # Evaluation.

    def call(self, function: Callable[..., Output], face: Face, position: Position, *arguments: PyTree) -> Output:
        """`function(field, *arguments)`, compiled."""
        return compiled(function, self.structure)(self.values(position), self.frame, self.absent(face), *arguments)

    def linearise(self, face: Face, position: Position, u: FaceCoordinates, sides: HeldSides) -> ResidentRates:
        resident = self.resident(face)
        columns = np.asarray(self.call(_rates_and_slopes, face, position, u, sides, self.slopes(position)))
        rows = columns.take(resident, axis=0)
        slopes = rows[:, 1:]
        return ResidentRates(rows[:, 0], slopes.take(resident, axis=1), slopes[:, len(u) : len(u) + len(self.axes)])

    def examine(
        self, face: Face, position: Position, u: FaceCoordinates, sides: HeldSides | None = None
    ) -> LocalAnalysis:
        """The equilibrium at u with its transverse states settled, on `sides` or on its own."""
        held = np.zeros(len(self.kinks), dtype=bool) if sides is None else sides
        packed = np.asarray(self.call(_examine, face, position, u, held, np.bool_(sides is None)))
        size = len(u)
        per_state = packed[: size * (3 + size)].reshape(-1, size)
        distances = packed[per_state.size :]
        return LocalAnalysis(
            u=per_state[0],
            rate=per_state[1],
            invasion=per_state[2],
            jacobian=per_state[3:],
            margins=distances[: len(held)],
            clearance=distances[len(held) :],
        )

    def laws(self, *arguments: np.ndarray) -> Float[np.ndarray, "pivot state"]:
        """The weights of the conserved totals, for the values, the frame and the absent states of any member."""
        return np.asarray(compiled(_laws, self.structure)(*arguments))

    # From coordinates to what a user reads, and back.

    def state(
        self, face: Face, position: Position, u: Float[np.ndarray, "*row state"]
    ) -> Float[np.ndarray, "*row state"]:
        """The state at u. Unlike `FaceField.state`, it has exact zeros and no floor."""
        roles = self.roles
        with np.errstate(over="ignore"):
            biomass = np.exp(u + np.where(roles.pool, u[..., roles.owner], 0.0))
            other = linear_ranges(roles) * np.sinh(np.where(np.abs(u) < _ZERO, 0.0, u))
        y = self.scale * np.where(roles.biomass, np.where(self.absent(face), 0.0, biomass), other)
        if self.pivots:
            laws = self.laws(self.values(position), self.frame, self.absent(face))
            wanted, held = (np.stack(amounts(self.model, np.moveaxis(one, -1, 0)), axis=-1) for one in (self.start, y))
            y[..., self.pivots] += (wanted - held) @ laws.T
            rest = y[..., self.pivots]
            y[..., self.pivots] = np.where(np.abs(rest) < _EMPTY * np.abs(laws) @ np.abs(wanted), 0.0, rest)
        return y

    def coordinates(self, state: Float[np.ndarray, "*row state"]) -> Float[np.ndarray, "*row state"]:
        """The inverse of `state`. Biomass that is zero gets its typical value, which an absent one never uses."""
        relative = state / self.scale
        logs = np.log(np.where(relative > 0, relative, 1.0))
        logs -= np.where(self.roles.pool, logs[..., self.roles.owner], 0.0)
        return np.where(self.roles.biomass, logs, np.arcsinh(relative / linear_ranges(self.roles)))

    def present(self, face: Face) -> tuple[str, ...]:
        return tuple(self.model.state_names[i] for i in np.flatnonzero(self.roles.population) if i not in face)

    def of_community(self, things: str, face: Face) -> str:
        return of_community(things, self.model, self.present(face))

    def named(self, state: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.model.state_names, map(float, state), strict=True))

    def side_names(self, face: Face, sides: HeldSides) -> dict[str, str]:
        """The names of the active sides that results give. Where nothing lives, nothing is limited."""
        return {} if self.lifeless(face) else self.named_sides(sides, ~unreported(self.model, face))

    def setting_on(self, face: Face, sides: HeldSides) -> SearchSetting:
        """The `setting` of an equilibrium, with the sides that `side_names` leaves out."""
        left_out = self.named_sides(sides, unreported(self.model, face))
        return self.setting | {"unreported": left_out} if left_out else self.setting

    def named_sides(self, sides: HeldSides, wanted: Bool[np.ndarray, " switch"]) -> dict[str, str]:
        names = side_names(self.model, active_sides(self.model, np.where(sides, -1, 1)))
        return dict(itertools.compress(names.items(), wanted))

    @property
    def setting(self) -> SearchSetting:
        return {
            "initial": self.named(self.start),
            "pivots": list(self.pivots),
            "sizes": self.scale.tolist(),
            "pace": self.pace,
        }


def depth_weights(coordinates: ArrayT, of_population: Bool[np.ndarray, "..."]) -> ArrayT:
    """1 for each coordinate, and less for a population that is below FULL_WEIGHT_DEPTH."""
    return 1 / (1 + of_population * library_of(coordinates).maximum(-FULL_WEIGHT_DEPTH - coordinates, 0.0))


def local_analysis(field: FaceField, u: Array, sides: Array, free_sides: Flag) -> LocalAnalysis:
    """`ModelFamily.examine` in compiled code."""
    u = settle(field, u, sides, free_sides)
    margins = field(u, jnp.where(free_sides, field.true_sides(u), sides)).margins
    sides = jnp.where(free_sides, margins < 0, sides)
    parts = (u, *field.linearised(u, sides), margins, field.clearance(u), field.invasion_rates(u, sides))
    return LocalAnalysis._make(parts)


def probes_of(model: Model, axes: Sequence[Axis]) -> list[Model]:
    """The members at which a family's scales are taken."""
    return [with_values(model, {axis.name: axis.value(share * SPAN) for axis in axes}) for share in _PROBED_SHARES]


def with_values(model: Model, values: Mapping[str, Scalar]) -> Model:
    """The model with other values of some parameters, which are not checked against their ranges."""
    return model._with(**values)


# These kernels run at every step of a branch, and fetching an array costs more than computing it. So each returns one.


def _rates_and_slopes(
    field: FaceField, u: Array, sides: Array, slopes: Float[Array, "most_axes leaf"]
) -> Float[Array, "state 1+state+most_axes"]:
    """The rate and its derivatives in u and along the axes."""

    def rate(move: Array) -> Array:
        return field.at(field.values + move[len(u) :] @ slopes)(u + move[: len(u)], sides).change

    return jnp.column_stack(with_jacobian(rate, jnp.zeros(len(u) + MOST_AXES)))


def _examine(field: FaceField, u: Array, sides: Array, free_sides: Array) -> Float[Array, " entry"]:
    """The fields of a `LocalAnalysis`, end to end."""
    local = local_analysis(field, u, sides, free_sides)
    return jnp.concatenate(
        [local.u, local.rate, local.invasion, local.jacobian.ravel(), local.margins, local.clearance]
    )


def _laws(field: FaceField) -> Float[Array, "pivot state"]:
    return field.laws

"""Follow something that was found to other parameter values, under `jit`, `vmap` and `grad`."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.bifurcation.field import FaceField
from stoichjax.bifurcation.kernels import traceable
from stoichjax.bifurcation.kinds import BRANCH_POINTS, Kind
from stoichjax.bifurcation.records import Cycle, Equilibrium, Point
from stoichjax.bifurcation.tracking.cycle_system import CycleTask
from stoichjax.bifurcation.tracking.locate import DefiningCondition, Guess, Located, locate
from stoichjax.bifurcation.tracking.locate_cycle import locate_cycle
from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.evaluation import gate_states, switch_of
from stoichjax.core.model import Model, require_model
from stoichjax.numerics.scales import Scales
from stoichjax.results.text import table

Trackable: TypeAlias = Equilibrium | Cycle | Point

# A record does not keep the noise of its spectrum. An invasion rate above this was counted among its unstable
# directions.
_COUNTED_AS_GROWING = 1e-12


class Tracked(eqx.Module):
    """Named quantities, as in `tracked["period"]`. Where it is not `ok` they are NaN, and so are their derivatives."""

    values: dict[str, Array]
    ok: Array

    def __getitem__(self, name: str) -> Array:
        if name not in self.values:
            raise unknown_name("quantity", name, self.values)
        return self.values[name]

    def __repr__(self) -> str:
        return table(["quantity", "value"], [[name, value] for name, value in self.values.items()])


def track(item: Equilibrium | Cycle | Point, model: Model) -> Tracked:
    """An equilibrium, a cycle or a diagram's point, moved by Newton's method to the parameters of `model`.

    An equilibrium gives its states, `leading_eigenvalue` (the real part) and each `invasion.NAME`. A cycle gives
    `period` and each `mean.STATE`, `minimum.STATE` and `maximum.STATE`. A point gives its location, `value`.
    Derivatives are implicit. On a kink they are those of the item's own sides. Nothing raises for a parameter set at
    which the item is lost or singular: it is not `ok`.
    """
    if not isinstance(item, Trackable):
        raise StoichjaxError("track takes one item of equilibria(...), cycles(...) or bifurcations(...).points.")
    family, face = family_of(item, require_model(model))
    if isinstance(item, Equilibrium):
        quantities = _of_equilibrium(item, family, face)
    elif isinstance(item, Cycle):
        quantities = _of_cycle(item, family, face)
    else:
        quantities = {"value": _location(item, family, face)}
    in_range = jnp.all(jnp.stack([one.allows(model.parameters[name]) for name, one in model.declared.items()]))
    ok = in_range & jnp.isfinite(jnp.stack(list(quantities.values()))).all()
    return Tracked({name: _nan_unless(ok, one) for name, one in quantities.items()}, ok)


def family_of(item: Trackable, model: Model) -> tuple[ModelFamily, Face]:
    """`model` with the conserved totals of the search that found `item`, and the item's face."""
    initial = item.setting["initial"]
    if tuple(initial) != model.state_names:
        raise StoichjaxError(f"The item has the states {', '.join(initial)}, so it is not one of {model.name}.")
    face = tuple(i for i, state in enumerate(model.states) if state.population and state.name not in item.present)
    start = np.array(list(initial.values()))
    sizes = np.array(item.setting["sizes"]) if "sizes" in item.setting else _sizes_in_format_1(model, start)
    scales = Scales(sizes, item.setting.get("pace", 1.0), tuple(item.setting["pivots"]))
    return ModelFamily(model, start, (), scales), face


def _sizes_in_format_1(model: Model, start: np.ndarray) -> np.ndarray:
    """Those files do not hold the sizes of their meshes, which followed from the starts by this rule."""
    defaults = np.array([state.initial for state in model.states], dtype=float)
    sizes = np.maximum(start, defaults)
    return np.where(sizes > 0, sizes, defaults.max() or 1.0)


def guess_of(item: Equilibrium | Point, family: ModelFamily) -> Guess:
    """An equilibrium, or a bifurcation of one, as the start of `locate`."""
    model = family.model
    varies = np.zeros(len(jax.tree.leaves(model)), dtype=bool)
    condition = DefiningCondition.EQUILIBRIUM
    which = 0
    named = item.setting.get("unreported", {}) | item.switches
    indices = [sides.index(named[name]) if named.get(name) in sides else 0 for name, sides in model.switches]
    sides = gate_states(model, np.array(indices, dtype=int))
    if isinstance(item, Point):
        varies[family.leaf(item.parameter)] = True
        condition = DefiningCondition.SWITCH if item.switch else DefiningCondition[item.kind.upper()]
        if item.switch:
            # Of many sides, the margin of the one in force is zero wherever another takes over.
            own = [gate for gate in range(len(sides)) if switch_of(model, gate).name == item.switch]
            which = own[sides[own].argmax()]
        elif item.population:
            which = model.state_names.index(item.population)
    return Guess(
        condition=np.array(condition.value),
        which=np.array(which),
        u=family.coordinates(np.array(list(item.state.values()))),
        sides=sides,
        varies=varies,
        value=np.array(item.value if isinstance(item, Point) else 0.0, dtype=float),
    )


def _of_equilibrium(item: Equilibrium, family: ModelFamily, face: Face) -> dict[str, Array]:
    names = family.model.state_names
    moved = _move(item, family, face)
    quantities = dict(zip(names, moved.state, strict=True)) | {"leading_eigenvalue": moved.leading_growth}
    return quantities | {f"invasion.{names[i]}": moved.invasion[i] for i in face}


def _of_cycle(item: Cycle, family: ModelFamily, face: Face) -> dict[str, Array]:
    task = CycleTask(family.structure, tuple(family.absent(face).tolist()))
    measures = locate_cycle(task, _leaves(family.model), family.frame, item.mesh, np.float64(0))
    exists = ~(family.absent(face) & family.roles.biomass)
    quantities = {"period": measures[0] / family.pace}
    for part, row in zip(("mean", "minimum", "maximum"), measures[1:].reshape(3, -1), strict=True):
        quantities |= {f"{part}.{name}": one for name, one in zip(family.model.state_names, row * exists, strict=True)}
    return quantities


def _location(point: Point, family: ModelFamily, face: Face) -> Array:
    if point.kind in BRANCH_POINTS:
        raise StoichjaxError("A branch point splits under almost any change of the parameters, so it has no track.")
    if not len(point.mesh):
        return _move(point, family, face).value
    task = CycleTask(
        structure=family.structure,
        absent=tuple(family.absent(face).tolist()),
        kind=Kind(point.kind),
        leaf=family.leaf(point.parameter),
        invader=family.model.state_names.index(point.population) if point.population else 0,
    )
    shortfall = point.setting.get("shortfall", 0.0)
    guess = np.float64(point.value - shortfall)
    return locate_cycle(task, _leaves(family.model), family.frame, point.mesh, guess)[0] + shortfall


class _Character(NamedTuple):
    """What an equilibrium or a point must keep on the way, or Newton's method has found another in its place.

    The two equilibria of a fold differ in index, and the kinds of point on a switch in their jump.
    """

    has_index: Flag = False
    odd_index: Flag = False
    """Whether the residents have an odd number of unstable directions."""
    on_switch: Flag = False
    jumps: Flag = False
    odd_jump: Flag = False

    @classmethod
    def of(cls, item: Equilibrium | Point, pace: float) -> "_Character":
        if isinstance(item, Point):
            jumps = item.kind != Kind.SWITCH_CROSSING
            return cls(on_switch=item.switch is not None, jumps=jumps, odd_jump=item.kind == Kind.NONSMOOTH_FOLD)
        residents = item.unstable - sum(rate > pace * _COUNTED_AS_GROWING for rate in item.invasion.values())
        return cls(has_index=not item.on_switch and item.stable is not None, odd_index=residents % 2 == 1)

    def kept_by(self, found: Located) -> Array:
        same_index = (jnp.sum(found.eigenvalues.real > 0) % 2 == 1) == self.odd_index
        same_jump = ((found.jump != 0) == self.jumps) & ((found.jump % 2 == 1) == self.odd_jump)
        return jnp.where(self.has_index, same_index, True) & jnp.where(self.on_switch, same_jump, True)


class _Moved(NamedTuple):
    value: Float[Array, ""]
    state: Float[Array, " state"]
    leading_growth: Float[Array, ""]
    invasion: Float[Array, " state"]


def _move(item: Equilibrium | Point, family: ModelFamily, face: Face) -> _Moved:
    kernel = traceable(_moved, family.structure)
    character = jax.tree.map(np.bool_, _Character.of(item, family.pace))
    return kernel(_leaves(family.model), family.frame, family.absent(face), guess_of(item, family), character)


def _moved(field: FaceField, guess: Guess, character: _Character) -> _Moved:
    found = locate(field, guess)
    growth = jnp.concatenate([found.eigenvalues.real, found.invasion])
    moved = _Moved(
        value=found.value,
        state=field.state(found.u) * ~(field.absent & field.roles.biomass),
        leading_growth=growth[growth.argmax()] * field.pace,
        invasion=jnp.where(field.absent & field.roles.population, found.invasion * field.pace, 0),
    )
    ok = found.ok & character.kept_by(found)
    return jax.tree.map(lambda part: _nan_unless(ok, part), moved)


def _leaves(model: Model) -> Float[Array, " leaf"]:
    return jnp.stack(jax.tree.leaves(model))


def _nan_unless(ok: Array, values: AnyArray) -> Array:
    """As a product, so that the derivatives are NaN too."""
    return jnp.where(ok, 1.0, jnp.nan) * values

"""Follow something that was found to other parameter values, under `jit`, `vmap` and `grad`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.bifurcation import field
from stoichjax.bifurcation.records import Cycle, Equilibrium, Point
from stoichjax.bifurcation.system import Face, System
from stoichjax.bifurcation.tracking.locate import SORTS, Guess, locate
from stoichjax.bifurcation.tracking.locate_cycle import CycleTask, locate_cycle
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model, require_model
from stoichjax.results.text import table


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
    if not isinstance(item, Equilibrium | Cycle | Point):
        raise StoichjaxError("track takes one item of equilibria(...), cycles(...) or bifurcations(...).points.")
    system, face = _system_of(item, require_model(model))
    leaves, structure = jax.tree.flatten(model)
    values, absent = jnp.stack(leaves), system.absent(face)
    names = model.state_names
    if isinstance(item, Equilibrium) or (isinstance(item, Point) and not len(item.mesh)):
        arguments = (values, system.start, absent, guess_of(item, system), _nature(item))
        value, state, leading, invasion = _settled(structure, system.pivots, *arguments)
        found = dict(zip(names, state, strict=True)) | {"leading_eigenvalue": leading}
        found |= {f"invasion.{names[i]}": invasion[i] for i in face}
        found = {"value": value} if isinstance(item, Point) else found
    elif isinstance(item, Cycle):
        task = CycleTask("cycle", structure, system.pivots, tuple(absent.tolist()), 0, 0)
        period, *rest = locate_cycle(task, values, system.start, item.mesh, np.float64(0))
        labels = [(f"{part}.{name}", i) for part in ("mean", "minimum", "maximum") for i, name in enumerate(names)]
        gone = absent & system.roles.biomass
        found = {"period": period} | {label: one * ~gone[i] for (label, i), one in zip(labels, rest, strict=True)}
    else:
        _require_trackable(item)
        invader = names.index(item.population) if item.population else 0
        leaf = system.leaf(item.parameter)
        task = CycleTask(item.kind, structure, system.pivots, tuple(absent.tolist()), leaf, invader)
        found = {"value": locate_cycle(task, values, system.start, item.mesh, np.float64(item.value))[0]}
    valid = jnp.all(jnp.stack([one.allows(getattr(model, name)) for name, one in model.declared.items()]))
    ok = valid & jnp.isfinite(jnp.stack(list(found.values()))).all()
    return Tracked({name: one * jnp.where(ok, 1.0, jnp.nan) for name, one in found.items()}, ok)


def _nature(item: Equilibrium | Point) -> np.ndarray:
    """What must not change on the way, or -1: the sort of jump across a switch, and an equilibrium's index.

    The two equilibria of a fold differ in index, so Newton's method cannot pass one off as the other.
    """
    if isinstance(item, Point):
        return np.array([{"switch_crossing": 0, "nonsmooth_fold": 1, "nonsmooth_hopf": 2}.get(item.kind, -1), -1])
    growing = item.unstable - sum(rate > 1e-12 for rate in item.invasion.values())
    return np.array([-1, -1 if item.on_switch or item.stable is None else growing % 2])


def _require_trackable(point: Point) -> None:
    if point.kind.startswith("branch_point"):
        raise StoichjaxError("A branch point splits under almost any change of the parameters, so it has no track.")


def _system_of(item: Any, model: Model) -> tuple[System, Face]:
    initial = item.setting["initial"]
    if tuple(initial) != model.state_names:
        raise StoichjaxError(f"The item has the states {', '.join(initial)}, so it is not one of {model.name}.")
    face = tuple(i for i, state in enumerate(model.states) if state.population and state.name not in item.present)
    return System(model, np.array(list(initial.values())), (), tuple(item.setting["pivots"])), face


def guess_of(item: Equilibrium | Point, system: System) -> Guess:
    """An equilibrium, or a bifurcation of one, as the start of `locate`."""
    model = system.model
    sides = np.array([item.switches.get(name) == second for name, (_, second) in model.switches], dtype=bool)
    u, along = system.coordinates(np.array(list(item.state.values()))), np.zeros(len(jax.tree.leaves(model)))
    if isinstance(item, Equilibrium):
        return Guess(np.int64(0), np.int64(0), u, sides, along, np.float64(0))
    _require_trackable(item)
    along[system.leaf(item.parameter)] = 1.0
    if item.switch:
        sort, index = "switch", [name for name, _ in model.switches].index(item.switch)
    else:
        sort, index = item.kind, model.state_names.index(item.population) if item.population else 0
    return Guess(np.int64(SORTS.index(sort)), np.int64(index), u, sides, along, np.float64(item.value))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _settled(
    structure: Any, pivots: tuple, values: Array, start: Array, absent: Array, guess: Guess, nature: Array
) -> Any:
    def context(values: Array) -> field.Context:
        return field.Context.of(structure, values, pivots, start, absent)

    found, here = locate(context, values, guess), context(values)
    now = [jnp.where(found.jump % 2, 1, 2 * (found.jump != 0)), jnp.sum(found.eigenvalues.real > 0) % 2]
    ok = found.ok & jnp.all((nature < 0) | (nature == jnp.stack(now)))
    state = jnp.stack(field.states(here, found.u)) * ~(absent & here.roles.biomass)
    growth = jnp.concatenate([found.eigenvalues.real, found.invasion])
    outputs = (
        found.value,
        state,
        growth[growth.argmax()],
        jnp.where(absent & here.roles.population, found.invasion, 0),
    )
    return tuple(output * jnp.where(ok, 1.0, jnp.nan) for output in outputs)

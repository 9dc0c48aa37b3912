"""Check a model's definition once per class, and find its switches."""

import collections
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from stoichjax.core.declarations import State
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.switches import Switch, recording

if TYPE_CHECKING:
    from stoichjax.core.model import Model

_switches: dict[type, tuple[Switch, ...]] = {}
_KINKS = {"min", "max", "abs", "clamp", "reduce_min", "reduce_max", "sign", "lt", "le", "gt", "ge"}


def check_definition(model: "Model") -> tuple[Switch, ...]:
    """The model's switches. The first call for a class refuses a faulty definition."""
    if type(model) not in _switches:
        _check_states(model)
        switches = _trace(model)
        _check_quantities(model)
        # This check computes, which a catalogue model leaves to the tests.
        if not type(model).__module__.startswith("stoichjax."):
            check_populations(model)
        _switches[type(model)] = switches
    return _switches[type(model)]


def _check_states(model: "Model") -> None:
    states = model.states
    if not isinstance(states, tuple | list) or not states or not all(isinstance(state, State) for state in states):
        raise StoichjaxError(f'Model {model.name} needs `states = (sj.State("x", 1.0, population=True), ...)`.')
    names = [*model.state_names, *model.declared]
    for name in names:
        if names.count(name) > 1:
            raise StoichjaxError(f"Model {model.name} uses the name {name!r} twice among its states and parameters.")
    for state in states:
        owners = [owner for owner in (state.pool_of, state.quota_of) if owner is not None]
        if len(owners) + state.population > 1:
            raise StoichjaxError(f"State {state.name} can be only one of population, pool_of and quota_of.")
        if owners and owners[0] not in model.populations:
            raise unknown_name(f"population (named by state {state.name})", owners[0], model.populations)
        if not isinstance(state.initial, numbers.Real) or not 0 <= float(state.initial) < np.inf:
            raise StoichjaxError(f"The default start of {state.name} must be finite and nonnegative.")


def _trace(model: "Model") -> tuple[Switch, ...]:
    found: list[Switch] = []

    def rates(state: tuple[jax.Array, ...], values: dict[str, jax.Array]) -> Any:
        # With the sides held, any comparison that is left is the user's own.
        with recording(collections.defaultdict(int)) as tape:
            result = model._with(**values, _width=None, _synthesizing=False).rates(state)
        found.extend(tape.switches)
        listed = isinstance(result, tuple | list) or (isinstance(result, jax.Array) and result.ndim == 1)
        if not listed or len(result) != len(state) or any(np.ndim(rate) for rate in result):
            raise StoichjaxError(f"rates of {model.name} must return one value each for {model.state_names}.")
        return tuple(result)

    one = np.float64(1)
    try:
        traced = jax.make_jaxpr(rates)((one,) * len(model.states), dict.fromkeys(model.declared, one))
    except StoichjaxError:
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise StoichjaxError(
            f"rates of {model.name} uses Python's if, min or max, or math or numpy, on a state or parameter. "
            'Write a kink as self.minimum("name", one=a, other=b), and take functions from jax.numpy.'
        ) from error
    except Exception as error:
        raise StoichjaxError(f"rates of {model.name} failed with {type(error).__name__}: {error}") from error
    names = [switch.name for switch in found]
    for name in names:
        if names.count(name) > 1:
            raise StoichjaxError(f"Model {model.name} meets switch {name!r} twice. Compute it once, or rename one.")
    if hidden := _KINKS.intersection(_live_primitives(traced.jaxpr)):
        warn(
            f"rates of {model.name} has an unnamed kink or jump ({', '.join(sorted(hidden))}). Equilibria and "
            "bifurcations at it can be missed or misnamed: write it with self.minimum or self.maximum."
        )
    return tuple(found)


def _check_quantities(model: "Model") -> None:
    for method in ("derived", "region", "domain"):
        try:
            shapes = jax.eval_shape(getattr(model, method), (np.float64(1),) * len(model.states))
        except Exception as error:
            raise StoichjaxError(f"{method} of {model.name} failed with {type(error).__name__}: {error}") from error
        if not isinstance(shapes, Mapping) or any(getattr(value, "shape", None) != () for value in shapes.values()):
            raise StoichjaxError(f"{method} of {model.name} must return a dict of one number for each name.")
        if method == "derived" and (taken := sorted(set(shapes) & set(model.state_names))):
            raise StoichjaxError(f"derived of {model.name} returns {taken[0]!r}, which is the name of a state.")


def check_populations(model: "Model") -> None:
    """Refuse a population that grows from nothing. Parameters that default to zero are tried above it."""
    probe = model._with(**{name: np.float64(one.default or 0.37) for name, one in model.declared.items()})
    probe = probe._with(_width=None)
    for name in model.populations:
        gone = np.array([name in (state.name, state.pool_of) for state in model.states])
        with jax.ensure_compile_time_eval():
            start = np.where(gone, 0.0, [state.initial or 1.0 for state in model.states])
            rates = np.asarray(probe.vector_field(start))
        for index in np.flatnonzero(gone & (np.abs(rates) > 1e-12)):
            raise StoichjaxError(
                f"{model.state_names[index]} of {model.name} changes even when {name} is absent, so it cannot die "
                "out. Declare a state that has an inflow without population=True or pool_of."
            )


def _live_primitives(jaxpr: Any) -> Iterator[str]:
    """The operations that the outputs depend on."""
    needed = {id(variable) for variable in jaxpr.outvars}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(variable) for variable in equation.invars)
            yield equation.primitive.name
            if (inner := equation.params.get("jaxpr")) is not None:
                yield from _live_primitives(getattr(inner, "jaxpr", inner))

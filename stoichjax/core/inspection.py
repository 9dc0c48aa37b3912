"""Check a model's definition, and find its switches, by tracing its equations once."""

import collections
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from stoichjax.core.arrays import Scalar
from stoichjax.core.declarations import Parameter, State
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.switches import Switch, recording

# JAX's operations that make a kink or a jump.
_NONSMOOTH = {"min", "max", "abs", "clamp", "reduce_min", "reduce_max", "sign", "lt", "le", "gt", "ge"}
# Stands in for a parameter that defaults to zero, which would hide its term. It is a valid share or probability, and
# is not round, so that it is unlikely to cancel another value.
_PROBE_VALUE = 0.37
# The rate of an absent population may differ from zero by this much, where its terms cancel only to rounding.
_ROUNDED_ZERO = 1e-12


class ModelDefinition(NamedTuple):
    """What the author of a model wrote. Nothing in it has been checked yet."""

    name: str
    states: Sequence[State]
    parameters: Mapping[str, Parameter]
    rates: Callable[[tuple[Array, ...], Mapping[str, Scalar]], Sequence[Array]]
    """The rates without smoothing, at a state and at any values of the parameters."""
    quantities: Mapping[str, Callable[[Sequence[Array]], Mapping[str, Array]]]
    """The methods `derived`, `region` and `domain`, by name."""

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def populations(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states if state.population)


def check_definition(model: ModelDefinition) -> tuple[Switch, ...]:
    """Refuse a faulty definition, and return the switches of a sound one. This traces, and computes nothing."""
    _check_states(model)
    switches = _trace_rates(model)
    _check_quantities(model)
    return switches


def check_populations(model: ModelDefinition) -> None:
    """Refuse a population that grows from nothing."""
    values = {name: np.float64(declared.default or _PROBE_VALUE) for name, declared in model.parameters.items()}
    for name in model.populations:
        absent = np.array([name in (state.name, state.pool_of) for state in model.states])
        start = np.where(absent, 0.0, [state.initial or 1.0 for state in model.states])
        with jax.ensure_compile_time_eval():
            rates = np.array(model.rates(tuple(jax.numpy.asarray(start)), values), dtype=float)
        if (changing := absent & (np.abs(rates) > _ROUNDED_ZERO)).any():
            raise StoichjaxError(
                f"{model.state_names[changing.argmax()]} of {model.name} changes even when {name} is absent, so it "
                "cannot die out. Declare a state that has an inflow without population=True or pool_of."
            )


def _check_states(model: ModelDefinition) -> None:
    states = model.states
    if not isinstance(states, tuple | list) or not states or not all(isinstance(state, State) for state in states):
        raise StoichjaxError(f'Model {model.name} needs `states = (sj.State("x", 1.0, population=True), ...)`.')
    names = [*model.state_names, *model.parameters]
    for name in names:
        if names.count(name) > 1:
            raise StoichjaxError(f"Model {model.name} uses the name {name!r} twice among its states and parameters.")
    for state in states:
        owners = [owner for owner in (state.pool_of, state.quota_of) if owner is not None]
        if len(owners) + state.population + state.signed > 1:
            raise StoichjaxError(f"State {state.name} can be only one of population, pool_of, quota_of and signed.")
        if owners and owners[0] not in model.populations:
            raise unknown_name(f"population (named by state {state.name})", owners[0], model.populations)
        if not isinstance(state.initial, numbers.Real) or not state.allows(float(state.initial)):
            hint = "" if state.signed else " Declare a state that may be negative with signed=True."
            raise StoichjaxError(f"The default start of {state.name} must be {state.allowed_text}.{hint}")


def _trace_rates(model: ModelDefinition) -> tuple[Switch, ...]:
    switches: list[Switch] = []

    def rates(state: tuple[Array, ...], values: dict[str, Array]) -> tuple[Array, ...]:
        # With every switch held on its first side, any comparison that is left is the user's own.
        with recording(collections.defaultdict(int)) as tape:
            result = model.rates(state, values)
        switches.extend(tape.switches)
        listed = isinstance(result, tuple | list) or (isinstance(result, Array) and result.ndim == 1)
        if not listed or len(result) != len(state) or any(np.ndim(rate) for rate in result):
            raise StoichjaxError(f"rates of {model.name} must return one value each for {model.state_names}.")
        return tuple(result)

    one = np.float64(1)
    try:
        traced = jax.make_jaxpr(rates)((one,) * len(model.states), dict.fromkeys(model.parameters, one))
    except StoichjaxError:
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise StoichjaxError(
            f"rates of {model.name} uses Python's if, min or max, or math or numpy, on a state or parameter. "
            'Write a kink as self.minimum("name", one=a, other=b), and take functions from jax.numpy.'
        ) from error
    except Exception as error:
        raise StoichjaxError(f"rates of {model.name} failed with {type(error).__name__}: {error}") from error
    names = [switch.name for switch in switches]
    for name in names:
        if names.count(name) > 1:
            raise StoichjaxError(f"Model {model.name} meets switch {name!r} twice. Compute it once, or rename one.")
    if hidden := _NONSMOOTH.intersection(_live_primitives(traced.jaxpr)):
        warn(
            f"rates of {model.name} has an unnamed kink or jump ({', '.join(sorted(hidden))}). Equilibria and "
            "bifurcations at it can be missed or misnamed: write it with self.minimum or self.maximum."
        )
    return tuple(switches)


def _check_quantities(model: ModelDefinition) -> None:
    for method, function in model.quantities.items():
        try:
            shapes = jax.eval_shape(function, (np.float64(1),) * len(model.states))
        except Exception as error:
            raise StoichjaxError(f"{method} of {model.name} failed with {type(error).__name__}: {error}") from error
        if not isinstance(shapes, Mapping) or any(getattr(value, "shape", None) != () for value in shapes.values()):
            raise StoichjaxError(f"{method} of {model.name} must return a dict of one number for each name.")
        if method == "derived" and (taken := sorted(set(shapes) & set(model.state_names))):
            raise StoichjaxError(f"derived of {model.name} returns {taken[0]!r}, which is the name of a state.")


def _live_primitives(jaxpr: Jaxpr) -> Iterator[str]:
    """The operations that the outputs depend on."""
    needed = {id(variable) for variable in jaxpr.outvars}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            needed.update(id(variable) for variable in equation.invars)
            yield equation.primitive.name
            if (inner := equation.params.get("jaxpr")) is not None:
                yield from _live_primitives(getattr(inner, "jaxpr", inner))

"""What the experimenter does to a jar: timed events, and parameters that change over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.core.declarations import as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.numerics.coordinates import Logged, from_log, to_log

Numbers: TypeAlias = Sequence[Scalar] | AnyArray
"""A list or an array, as a user gives it."""
Amount: TypeAlias = Scalar | str
"""A number or, in a study, "@column"."""

# Below this logarithm (1e-261) a population comes close to underflow, so it is not taken out of logarithms.
_LOG_UNDERFLOW = -600.0


@dataclasses.dataclass(frozen=True)
class Event:
    """A sudden change of the state, at one time or at several. A sample at the same time is taken just before it.

    In this order: `dilute` removes that fraction of every state but the quotas, `multiply` scales the named states
    (a population together with its pools), and `add` adds to them. In a study, leave `time` out and give an amount
    as "@column" to read times and amounts from the table.
    """

    time: Scalar | Numbers | None = None
    _: dataclasses.KW_ONLY
    dilute: Amount = 0.0
    multiply: Mapping[str, Amount] = dataclasses.field(default_factory=dict)
    add: Mapping[str, Amount] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Input:
    """A parameter's value at increasing times: held until the next time, or joined by lines if `linear`.

    The last value holds from then on.
    """

    times: Numbers
    values: Numbers
    _: dataclasses.KW_ONLY
    linear: bool = False


class Schedule(NamedTuple):
    """Inputs and events as stretches. The first stretch has no event and lasts from any start until `time[1]`.

    At `time[k]` the state becomes `keep[k]*state + add[k]`, and then an input is `level[k] + slope[k]*(t - time[k])`.
    """

    time: Float[AnyArray, " *stretch"]
    keep: Float[AnyArray, "*stretch state"]
    add: Float[AnyArray, "*stretch state"]
    level: dict[str, Float[AnyArray, " *stretch"]]
    slope: dict[str, Float[AnyArray, " *stretch"]]

    def driven(self, model: Model, t: Scalar) -> Model:
        """`model` at time `t`, for a schedule that has been indexed down to one stretch."""
        return model._with(**{name: self.level[name] + self.slope[name] * (t - self.time) for name in self.level})

    def stretch(self, index: int | np.integer | AnyArray) -> "Schedule":
        return jax.tree.map(lambda leaf: leaf[index], self)


def make_schedule(model: Model, inputs: Mapping[str, Input], events: Sequence[Event], start: Scalar) -> Schedule:
    """Check inputs and events against `model`, for a run that begins at `start`."""
    if not isinstance(inputs, Mapping) or not all(isinstance(one, Input) for one in inputs.values()):
        raise StoichjaxError('inputs must map parameters to Input, as in {"b": Input([0, 10], [1.0, 2.0])}.')
    if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
        raise StoichjaxError('events must be a list of Event, as in [Event(10, add={"C": 0.1})].')
    knots = {name: _times(f"the input {name}", one.times) for name, one in inputs.items()}
    moments = [_times("an event", event.time) for event in events]
    if not is_traced(start):
        _require_covered(start, knots, moments)
    breaks = np.unique(np.concatenate([*knots.values(), *moments, []]))
    time = np.concatenate([breaks[:1] if len(breaks) else [0.0], breaks])

    keep: AnyArray = np.ones((len(time), len(model.states)))
    add: AnyArray = np.zeros_like(keep)
    for event, times in zip(events, moments, strict=True):
        due = (np.isin(time, times) & (np.arange(len(time)) > 0))[:, None]
        factor, amount = _effect(model, event)
        factor = due * factor[None] + ~due
        keep = keep * factor
        add = add * factor + due * amount[None]

    level = {}
    slope = {}
    for name, times in knots.items():
        values = model.replace(**{name: as_float(f"The input {name}", inputs[name].values)}).parameters[name]
        if np.shape(values) != times.shape:
            raise StoichjaxError(f"The input {name} needs one value for each of its {len(times)} times.")
        last = np.searchsorted(times, time, side="right") - 1
        before = np.maximum(last, 0)
        after = np.minimum(last + 1, len(times) - 1)
        width = np.where(after > before, times[after] - times[before], 1.0)
        slope[name] = (values[after] - values[before]) / width * float(inputs[name].linear)
        level[name] = values[before] + slope[name] * (time - times[before])
    return Schedule(time, keep, add, level, slope)


def jump(
    model: Model, z: Float[Array, " state"], logged: Logged, keep: AnyArray, add: AnyArray
) -> tuple[Float[Array, " state"], tuple[Flag, ...]]:
    """Solver coordinates after an event. A population that is only scaled stays a logarithm, however rare it is."""
    changed, relogged = to_log(model, keep * jnp.stack(from_log(z, logged)) + add)
    unharmed = jnp.array(logged) & (keep > 0) & (add == 0) & (z < _LOG_UNDERFLOW)
    new = jnp.where(unharmed, z + jnp.log(jnp.where(unharmed, keep, 1.0)), jnp.stack(changed))
    return new, tuple(log if log is False else log | unharmed[i] for i, log in enumerate(relogged))


def _require_covered(start: Scalar, knots: Mapping[str, np.ndarray], moments: Sequence[np.ndarray]) -> None:
    """Every input has a value at the start, and no event is missed."""
    for name, times in knots.items():
        if times[0] > start:
            raise StoichjaxError(f"The input {name} begins at {times[0]:g}: give its value at the start, {start:g}.")
    if early := [times[0] for times in moments if times[0] < start]:
        raise StoichjaxError(f"An event at {early[0]:g} comes before the start, {start:g}. Move one of them.")


def _times(what: str, given: Scalar | Numbers | None) -> Float[np.ndarray, " time"]:
    if is_traced(given):
        raise StoichjaxError(f"The times of {what} must be plain numbers: they cannot be traced or differentiated.")
    times = np.atleast_1d(as_float(f"The time of {what}", given))
    if times.ndim > 1 or not times.size or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise StoichjaxError(f"The times of {what} must be finite and increasing.")
    return times


def _amount(what: str, given: Amount, most: float = np.inf) -> Scalar:
    value = as_float(what, given)
    if np.ndim(value) or not (is_traced(value) or (0 <= value <= most and np.isfinite(value))):
        raise StoichjaxError(f"{what} must be one finite number from 0 to {most:g}, but is {value}.")
    return value


def _effect(model: Model, event: Event) -> tuple[Float[AnyArray, " state"], Float[AnyArray, " state"]]:
    """The factor and the addition of each state."""
    for name in (*event.multiply, *event.add):
        if name not in model.state_names:
            raise unknown_name(f"state of {model.name} (in an event)", name, model.state_names)
    kept = 1 - _amount("The fraction that a dilution removes", event.dilute, 1.0)
    factors = []
    amounts = []
    for state, quota in zip(model.states, state_roles(model).quota, strict=True):
        if state.pool_of in event.add and state.name not in event.add:
            raise StoichjaxError(f"An event that adds {state.pool_of} must say how much {state.name} comes with it.")
        factor = event.multiply.get(state.name, event.multiply.get(state.pool_of or "", 1.0))
        factors.append(_amount(f"An event's factor of {state.name}", factor) * (1.0 if quota else kept))
        amounts.append(_amount(f"An event's addition of {state.name}", event.add.get(state.name, 0.0)))
    xp = jnp if is_traced((factors, amounts)) else np
    return xp.stack(factors), xp.stack(amounts)

"""What the experimenter does to a jar: timed events, and parameters that change over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.core.declarations import State, as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.numerics.coordinates import Logged, from_log, to_log

Numbers: TypeAlias = Sequence[Scalar] | AnyArray
"""A list or an array, as a user gives it."""
Amount: TypeAlias = Scalar | str
"""A number or, in a study, "@column" or the name of an unknown."""

# Below this logarithm (1e-261) a population comes close to underflow, so it is not taken out of logarithms.
_LOG_UNDERFLOW = -600.0
# A dilution of unknown size leaves at least this share, so that a search which reaches its bound removes no population.
_LEAST_KEPT = 1e-12


@dataclasses.dataclass(frozen=True)
class Event:
    """A sudden change of the state, at one time or at several. A sample at the same time is taken just before it.

    First `dilute` removes that fraction of every state but the quotas. Then `multiply` scales the named states, and the
    pools of a population with it. Last, `add` adds to the named states, as in `Event(20, add={"C": 0.1})`.

    In a study, the table can give the event. With `time="@column"` it happens on the rows that say yes in that column.
    With no `time` and an amount of "@column", it happens on the rows that hold an amount there. An amount can also be
    a name of your own, such as "pulse", which the study then lists as `free` or `known`.
    """

    time: Scalar | Numbers | str | None = None
    _: dataclasses.KW_ONLY
    dilute: Amount = 0.0
    multiply: Mapping[str, Amount] = dataclasses.field(default_factory=dict)
    add: Mapping[str, Amount] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Input:
    """A parameter that changes over time, given by its `values` at increasing `times`.

    Each value holds until the next time, or with `linear` the values are joined by straight lines. The last value holds
    from then on.
    """

    times: Numbers
    values: Numbers
    _: dataclasses.KW_ONLY
    linear: bool = False


class NamedAmounts(NamedTuple):
    """The events of a schedule as a function of the amounts that only have a name so far."""

    keep: Float[AnyArray, "*stretch state"]
    add: Float[AnyArray, "*stretch state"]
    """These two hold all that does not depend on the names."""
    adds: Mapping[str, Float[AnyArray, "*stretch state"]]
    """What is added for each unit of the amount."""
    scales: Mapping[str, Float[AnyArray, "*stretch state"]]
    dilutes: Mapping[str, Float[AnyArray, "*stretch state"]]
    """How often the amount acts as a factor, and how often as the share that is removed."""


class Schedule(NamedTuple):
    """Inputs and events as stretches. The first stretch has no event and lasts from any start until `time[1]`.

    At `time[k]` the state becomes `keep[k]*state + add[k]`, and then an input is `level[k] + slope[k]*(t - time[k])`.
    """

    time: Float[AnyArray, " *stretch"]
    keep: Float[AnyArray, "*stretch state"]
    add: Float[AnyArray, "*stretch state"]
    level: dict[str, Float[AnyArray, " *stretch"]]
    slope: dict[str, Float[AnyArray, " *stretch"]]
    named: NamedAmounts | None = None
    """Where an event has a named amount, `keep` or `add` is NaN until the schedule is `sized`."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.named.adds) if self.named else ()

    def sized(self, amounts: Mapping[str, Scalar]) -> "Schedule":
        """The schedule with these values, which may be traced, for its named amounts."""
        if self.named is None:
            return self
        xp = jnp if is_traced((self, amounts)) else np
        keep, add, adds, scales, dilutes = self.named
        for name in self.names:
            keep = keep * amounts[name] ** scales[name] * xp.maximum(1 - amounts[name], _LEAST_KEPT) ** dilutes[name]
            add = add + amounts[name] * adds[name]
        return self._replace(keep=keep, add=add, named=None)

    @property
    def typical(self) -> "Schedule":
        """Sized so as to show which states each event removes or brings in, which no positive amount changes."""
        return self.sized(dict.fromkeys(self.names, 0.5))

    def only(self, due: Bool[np.ndarray, "stretch 1"]) -> "Schedule":
        """Without the events of the stretches that are not `due`."""
        named = self.named
        if named:
            named = jax.tree.map(lambda leaf: np.where(due, leaf, 0.0), named)._replace(
                keep=np.where(due, named.keep, 1.0)
            )
        return self._replace(keep=np.where(due, self.keep, 1.0), add=np.where(due, self.add, 0.0), named=named)

    def driven(self, model: Model, t: Scalar) -> Model:
        """`model` at time `t`, for a schedule that has been indexed down to one stretch."""
        return model._with(**{name: self.level[name] + self.slope[name] * (t - self.time) for name in self.level})

    def stretch(self, index: int | np.integer | AnyArray) -> "Schedule":
        return jax.tree.map(lambda leaf: leaf[index], self)


def make_schedule(
    model: Model, inputs: Mapping[str, Input], events: Sequence[Event], start: Scalar, names: Sequence[str] = ()
) -> Schedule:
    """Check inputs and events against `model`, for a run that begins at `start`. Amounts may be among the `names`."""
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

    dues = [(np.isin(time, times) & (np.arange(len(time)) > 0))[:, None] for times in moments]
    effects = _effects(model, events, dues, names, (len(time), len(model.states)))
    keep, add, *_ = effects
    if names:
        keep = np.where(keep * sum(effects.scales[name] + effects.dilutes[name] for name in names), np.nan, keep)
        add = np.where(sum(effects.adds.values()), np.nan, add)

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
    return Schedule(time, keep, add, level, slope, effects if names else None)


def _effects(
    model: Model, events: Sequence[Event], dues: Sequence[np.ndarray], names: Sequence[str], shape: tuple[int, int]
) -> NamedAmounts:
    """Events at one time act in the order in which they are listed."""
    keep: AnyArray = np.ones(shape)
    add: AnyArray = np.zeros(shape)
    adds, scales, dilutes = ({name: np.zeros(shape) for name in names} for _ in range(3))
    for event, due in zip(events, dues, strict=True):
        factor, amount = _effect(model, event, names)
        factor = due * factor[None] + ~due
        added = (add != 0) | (sum(adds.values()) != 0) if names else False
        keep = keep * factor
        add = add * factor + due * amount[None]
        for name in names:
            adding, scaling, diluting = (due * np.array(role) for role in _roles_of(model, event, name))
            if (added & (scaling | diluting)).any():
                raise StoichjaxError(f"List the event with the amount {name} before those that add at the same time.")
            adds[name] = adds[name] * np.asarray(factor) + adding
            scales[name] += scaling
            dilutes[name] += diluting
    return NamedAmounts(keep, add, adds, scales, dilutes)


def _factor_of(state: State, event: Event) -> Amount:
    """A pool is scaled with its population, unless it has a factor of its own."""
    return event.multiply.get(state.name, event.multiply.get(state.pool_of or "", 1.0))


def _roles_of(model: Model, event: Event, name: str) -> tuple[list[bool], list[bool], list[bool]]:
    """For each state, whether the named amount is added to it, scales it, and dilutes it."""
    return (
        [_is_among(event.add.get(state.name, 0.0), [name]) for state in model.states],
        [_is_among(_factor_of(state, event), [name]) for state in model.states],
        [_is_among(event.dilute, [name]) and not quota for quota in state_roles(model).quota],
    )


def _is_among(amount: Amount, names: Sequence[str]) -> bool:
    return isinstance(amount, str) and amount in names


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


def _times(what: str, given: Scalar | Numbers | str | None) -> Float[np.ndarray, " time"]:
    if isinstance(given, str) and given.startswith("@"):
        raise StoichjaxError(f"The times of {what} can come from a column only in a study. Give them as numbers.")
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


def _effect(
    model: Model, event: Event, names: Sequence[str]
) -> tuple[Float[AnyArray, " state"], Float[AnyArray, " state"]]:
    """The factor and the addition of each state, without the amounts that are among the `names`."""

    def fixed(amount: Amount, without: float) -> Amount:
        return without if _is_among(amount, names) else amount

    for name in (*event.multiply, *event.add):
        if name not in model.state_names:
            raise unknown_name(f"state of {model.name} (in an event)", name, model.state_names)
    kept = 1 - _amount("The fraction that a dilution removes", fixed(event.dilute, 0.0), 1.0)
    factors = []
    amounts = []
    for state, quota in zip(model.states, state_roles(model).quota, strict=True):
        if state.pool_of in event.add and state.name not in event.add:
            raise StoichjaxError(f"An event that adds {state.pool_of} must say how much {state.name} comes with it.")
        factor = fixed(_factor_of(state, event), 1.0)
        factors.append(_amount(f"An event's factor of {state.name}", factor) * (1.0 if quota else kept))
        amounts.append(_amount(f"An event's addition of {state.name}", fixed(event.add.get(state.name, 0.0), 0.0)))
    xp = jnp if is_traced((factors, amounts)) else np
    return xp.stack(factors), xp.stack(amounts)

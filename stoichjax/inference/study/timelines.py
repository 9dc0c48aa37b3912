"""The course of each series: when it starts, what is done to it, and where it is cut into segments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stoichjax.core.declarations import as_float
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.ledger import Ledger
from stoichjax.inference.study.unknowns import Unknown
from stoichjax.simulation.schedule import Event, Input, Schedule, make_schedule
from stoichjax.tables.observations import Observations


class Timeline(NamedTuple):
    """Segment k begins at `begins[k]`, from the states that the references `starts[k]` point to."""

    begins: np.ndarray
    end: float
    starts: np.ndarray
    schedule: Schedule


def start_times(data: Observations, channels: Sequence[Channel], start: Any) -> np.ndarray:
    count = len(data.series_names)
    if isinstance(start, str):
        if start != "each":
            raise StoichjaxError(f"start must be a time or 'each', but is {start!r}.")
        return data.time[np.searchsorted(data.series, np.arange(count))]
    time = data.time.min() if start is None else float(as_float("start", start))
    first = min(channel.time.min() for channel in channels)
    if not -np.inf < time <= first:
        raise StoichjaxError(f"The start, {time:g}, must not come after the first measurement, at {first:g}.")
    return np.full(count, time)


def series_schedule(
    model: Model, data: Observations, series: int, inputs: Mapping[str, Any], events: Sequence[Event], start: float
) -> Schedule:
    """The inputs and events of one series, with every "@column" read from its rows."""

    def read(reference: str) -> tuple[np.ndarray, np.ndarray]:
        if not reference.startswith("@"):
            raise StoichjaxError(f'Expected a column, as in "@{reference}", but got {reference!r}.')
        values = data.numbers(reference[1:])
        rows = (data.series == series) & ~np.isnan(values)
        times, values = np.unique(np.stack([data.time[rows], values[rows]]), axis=1)
        if len(twice := times[1:][np.diff(times) == 0]):
            raise StoichjaxError(f"Column {reference[1:]!r} has two different values at time {twice[0]:g}.")
        return times, values

    def as_input(given: Any) -> Any:
        if not isinstance(given, str):
            return given
        times, values = read(given.removesuffix(",linear"))
        if not len(times):
            raise StoichjaxError(f"The input column {given[1:]!r} is empty.")
        return Input(times, values, linear=given.endswith(",linear"))

    def as_events(event: Event) -> list[Event]:
        amounts = {("dilute", ""): event.dilute} | {
            (action, state): amount
            for action in ("multiply", "add")
            for state, amount in getattr(event, action).items()
        }
        columns = {key: dict(zip(*read(text), strict=True)) for key, text in amounts.items() if isinstance(text, str)}
        if not columns:
            return [event]
        if event.time is not None:
            raise StoichjaxError("An event that reads its amounts from a column takes its times from there too.")
        found = []
        for time in sorted({time for column in columns.values() for time in column}):
            now = amounts | {key: column.get(time, float(key[0] == "multiply")) for key, column in columns.items()}
            by_state = {act: {s: v for (a, s), v in now.items() if a == act} for act in ("multiply", "add")}
            found.append(Event(time, dilute=now["dilute", ""], **by_state))
        return found

    try:
        read_events = [one for event in events for one in as_events(event)]
        return make_schedule(model, {name: as_input(one) for name, one in inputs.items()}, read_events, start)
    except StoichjaxError as error:
        if len(data.series_names) == 1:
            raise
        raise StoichjaxError(f"In series {data.series_names[series]!r}: {error}") from None


def absent(model: Model, ledger: Ledger, start: np.ndarray, schedule: Schedule, time: float) -> np.ndarray:
    """Which states are certainly zero at `time`: those of a population that is left out, or removed and not added."""
    zero = np.array([reference < 0 and ledger.guess(reference) == 0 for reference in start])
    for k in np.flatnonzero(schedule.time < time):
        zero = (zero | (schedule.keep[k] == 0)) & (schedule.add[k] == 0)
    roles = state_roles(model)
    return zero & roles.biomass & zero[roles.owner]


def make_timeline(
    model: Model,
    ledger: Ledger,
    channels: Sequence[Channel],
    series: int,
    opening: tuple[float, np.ndarray],
    schedule: Schedule,
    length: float | None,
) -> Timeline:
    """A series from its `opening` time and state, restarted at the first sample after each `length` of time."""
    name, (begin, start) = ledger.data.series_names[series], opening
    times = np.unique(np.concatenate([[begin], *(channel.time[channel.series == series] for channel in channels)]))
    observed = {channel.name: channel for channel in channels}
    for i, state in enumerate(model.state_names):
        if state in observed and (channel := observed[state]).noise.logarithmic:
            seen = channel.time[(channel.series == series) & (channel.value > 0) & ~channel.below]
            for time in seen if start[i] < 0 or (schedule.keep == 0).any() else ():
                if absent(model, ledger, start, schedule, time)[i]:
                    raise StoichjaxError(
                        f"{state} is zero in series {name!r} at time {time:g}, by its start or an event, but is "
                        "measured there. A sample at the time of an event counts as taken before it."
                    )
    begins, starts = [begin], [start]
    for time in times[:-1]:
        if length and time >= begins[-1] + length:
            zero, level = absent(model, ledger, start, schedule, time), f"{name}, {time:.15g}"
            references = []
            for i, state in enumerate(model.state_names):
                guess = observed[state].level_near(series, time) if state in observed else ledger.guess(start[i])
                unknown = Unknown(
                    f"segment.{state}", level, "segment", 0.0, np.inf, guess or model.states[i].initial or 1.0
                )
                references.append(ledger.constant(0) if zero[i] else ledger.add(unknown))
            begins.append(time)
            starts.append(np.array(references))
    return Timeline(np.array(begins), times[-1], np.array(starts), schedule)

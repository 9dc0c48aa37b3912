"""A study as arrays: the lanes to solve, and where in them each wanted value is read.

A *lane* is one run of the solver: one segment of a series, or of several series that must run alike, such as
replicate jars with a common start. Its *stops* are the times at which it is sampled or disturbed.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray
from stoichjax.core.evaluation import valid_start
from stoichjax.core.model import Model
from stoichjax.core.moments import at_time, has_moments
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.inference.study.scaling import implausible
from stoichjax.inference.study.unknowns import Parametrisation
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.scales import sizes_for_runs
from stoichjax.numerics.sensitivities import extend
from stoichjax.simulation.schedule import Schedule
from stoichjax.simulation.series import SeriesMethod, SeriesSettings, Stops, solve_series
from stoichjax.simulation.switching import Columns, PerKink

STATIC = {"static": True}
"""The metadata of a dataclass field that selects compiled code, and is no argument of it."""
AMOUNT = "amount."
"""Before the name of one of `SolvedRuns.amounts`, it makes that a quantity that a plan can read."""

# Close readings are at least this many in each segment.
_LEAST_POINTS = 20


class Readings(NamedTuple):
    """When, and in which series, values are wanted."""

    series: Int[np.ndarray, " reading"]
    time: Float[np.ndarray, " reading"]
    ends_segment: Bool[np.ndarray, " reading"]
    """A time at which a segment begins belongs to that segment, or to the one before it where this is set."""

    @classmethod
    def joined(cls, parts: list["Readings"]) -> "Readings":
        return cls._make(np.concatenate(column) for column in zip(*parts, strict=True))


def close_readings(study: CompiledStudy, points: int) -> Readings:
    """Evenly spaced times from end to end of each segment."""
    parts = []
    for series, timeline in enumerate(study.timelines):
        count = max(points // len(timeline.begins), _LEAST_POINTS)
        for begin, end in itertools.pairwise([*timeline.begins, timeline.end]):
            times = np.linspace(begin, end, count)
            parts.append(Readings(np.full(count, series), times, ends_segment=(times == end) & (end < timeline.end)))
    return Readings.joined(parts)


class SolvedRuns(NamedTuple):
    quantities: Float[Array, "quantity stop extended"]
    """Each with its derivatives by the coordinates of the plan's `varied` values, if those were asked for."""
    status: Int[Array, " stop"]
    """A `SolveStatus`."""
    sides_used: PerKink
    """As in `Samples.used`."""
    amounts: dict[str, Float[Array, " stop"]]
    """All that should not be negative: the unsigned states, and the quantities of the model's region."""

    @property
    def solved(self) -> Bool[Array, " stop"]:
        return self.status == SolveStatus.OK


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a solver needs of a study, with process noise or without."""

    model: Model
    parametrisation: Parametrisation
    sources: dict[str, Int[np.ndarray, " lane"]]
    """Each lane's references, such as those to a parameter, to the named amount of an event and to `init.STATE`."""
    sizes: Float[np.ndarray, " state"]
    varied: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    """The `sources` that are unknown in some lane. A lane carries these few sensitivities, not one for each unknown."""
    quantities: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    def by_lane(self, x: Float[Array, " unknown"], *, sensitivities: bool) -> tuple[dict[str, Array], Columns]:
        """The values of all sources, and those of the varied ones as arrays of (lane, extended)."""
        numbers, slopes = self.parametrisation(x)
        values = {name: numbers[references] for name, references in self.sources.items()}
        # A varied value is extended by its derivative in its own direction, and by zeros in the others.
        slots = np.arange(1 + len(self.varied) if sensitivities else 1)[None]
        return values, tuple(
            jnp.where(slots == 0, values[name][:, None], (slots == own) * slopes[self.sources[name]][:, None])
            for own, name in enumerate(self.varied, 1)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RunPlan(Plan):
    stops: Stops
    method: SeriesMethod = dataclasses.field(metadata=STATIC)

    def solve(self, x: Float[Array, " unknown"], settings: SeriesSettings, *, sensitivities: bool = True) -> SolvedRuns:
        by_lane, thetas = self.by_lane(x, sensitivities=sensitivities)

        def values(theta: tuple[Array, ...], lane: AnyArray | int) -> dict[str, Array]:
            return {name: each[lane] for name, each in by_lane.items()} | dict(zip(self.varied, theta, strict=True))

        def build(theta: tuple[Array, ...], lane: AnyArray | int) -> tuple[Model, tuple[Array, ...]]:
            given = {
                name: value for name, value in values(theta, lane).items() if name not in self.stops.schedule.names
            }
            start = tuple(given.pop(f"init.{name}") for name in self.model.state_names)
            return self.model._with(**given), start

        def read(y: Columns, stop: Stops) -> tuple[Array, Array, dict[str, Array]]:
            def observe(y: Columns, theta: Columns) -> tuple[list[Array], tuple[Array, dict[str, Array]]]:
                model, _ = build(theta, stop.lane)
                model = stop.schedule.driven(model, stop.schedule.time)
                if stop.origin is not None:
                    model = at_time(model, stop.origin + stop.schedule.time)
                states = dict(zip(model.state_names, y, strict=True))
                amounts = amounts_of(model, y)
                known = {**model.derived(y), **states, **{AMOUNT + name: value for name, value in amounts.items()}}
                wanted = [jnp.asarray(known[name], float) for name in self.quantities]
                return wanted, (valid_start(model, y), amounts)

            columns, (valid, amounts) = extend(observe, y, tuple(theta[stop.lane] for theta in thetas))
            return jnp.stack(columns), ~valid & stop.first, amounts

        samples = solve_series(build, thetas, self.stops, self.sizes, settings, self.method, values)
        quantities, bad_start, amounts = jax.vmap(read, out_axes=(1, 0, 0))(samples.y, self.stops)
        status = jnp.where(bad_start, SolveStatus.BAD_START, samples.status)
        return SolvedRuns(quantities, status, samples.used, amounts)


def amounts_of(model: Model, state: Columns) -> dict[str, Array]:
    unsigned = {one.name: value for one, value in zip(model.states, state, strict=True) if not one.signed}
    return {**model.region(state), **unsigned}


def amount_names(model: Model) -> list[str]:
    with np.errstate(all="ignore"):
        return sorted(amounts_of(model, tuple(model.initial_state())))


class _LaneKey(NamedTuple):
    """Segments that agree in this share a lane."""

    references: tuple[int, ...]
    """To the parameters, and then to the starts."""
    begin: float
    schedule: bytes


class _LaneRequests(NamedTuple):
    schedule: Schedule
    readings: list[int]


def plan_runs(
    study: CompiledStudy, quantities: tuple[str, ...], readings: Readings
) -> tuple[RunPlan, Int[np.ndarray, " reading"]]:
    """The plan that reaches each of the `readings`, and the stop of each."""
    parameters = [name for name in study.model.declared if name in study.sources]
    parameters += study.timelines[0].schedule.names
    lanes = _lanes(study, parameters, readings)

    stop_of_reading = np.zeros(len(readings.time), int)
    pieces = []
    earlier_stops = 0
    for lane, (key, requests) in enumerate(lanes.items()):
        wanted = readings.time[requests.readings]
        breaks = requests.schedule.time[1:]
        times = np.unique([key.begin, *wanted, *breaks[(breaks > key.begin) & (breaks < wanted.max())]])
        stop_of_reading[requests.readings] = earlier_stops + np.searchsorted(times, wanted)
        origin = np.full(len(times), key.begin) if has_moments(study.model) else None
        schedule = at_stops(requests.schedule, times)
        pieces.append(Stops(np.full(len(times), lane), times == key.begin, schedule, origin=origin))
        earlier_stops += len(times)
    stops = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)

    names = [*parameters, *(f"init.{name}" for name in study.model.state_names)]
    sources = dict(zip(names, np.array([key.references for key in lanes]).T, strict=True))
    # The solver needs one varied value, even where only noise scales or factors are unknown.
    varied = tuple(name for name in names if is_unknown(sources[name]).any()) or (names[-1],)
    events = bool((stops.schedule.keep != 1).any() or stops.schedule.add.any())
    absences = bool(not study.present.all() or (stops.schedule.keep == 0).any())
    method = SeriesMethod(events, int(np.bincount(stops.lane).max()), study.stepper, absences)
    plan = RunPlan(study.model, study.parametrisation, sources, state_sizes(study), varied, quantities, stops, method)
    return plan, stop_of_reading


def state_sizes(study: CompiledStudy) -> Float[np.ndarray, " state"]:
    """Those of the model at its first guesses, unless the data show that the guesses are in other units."""
    sizes = sizes_for_runs(study.model)
    if study.scales is None:
        return sizes
    return np.where(implausible(sizes, study.scales.states), study.scales.states, sizes)


def _lanes(study: CompiledStudy, parameters: list[str], readings: Readings) -> dict[_LaneKey, _LaneRequests]:
    lanes: dict[_LaneKey, _LaneRequests] = {}
    for series, timeline in enumerate(study.timelines):
        own = np.flatnonzero(readings.series == series)
        segments = np.searchsorted(timeline.begins, readings.time[own], side="right") - 1 - readings.ends_segment[own]
        references = tuple(study.sources[name][series] for name in parameters)
        schedule = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(timeline.schedule))
        for segment in np.unique(segments):
            key = _LaneKey((*references, *timeline.starts[segment]), timeline.begins[segment], schedule)
            lanes.setdefault(key, _LaneRequests(timeline.schedule, [])).readings.extend(own[segments == segment])
    return lanes


def at_stops(schedule: Schedule, times: Float[np.ndarray, " stop"]) -> Schedule:
    """One stretch for each stop, as `Stops` takes them: the inputs that lead up to it, and the event after it."""
    before = schedule.stretch(np.searchsorted(schedule.time[1:], times, "left"))
    after = schedule.stretch(np.searchsorted(schedule.time[1:], times, "right"))
    due = np.isin(times, schedule.time[1:])[:, None]
    return after.only(due)._replace(
        time=times - times[0],
        level={name: before.level[name] + before.slope[name] * (times - before.time) for name in schedule.level},
        slope=before.slope,
    )

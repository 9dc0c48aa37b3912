"""A study with process noise as arrays: the stops of each series, one series after another.

A *stop* is a time with one measurement, or with none. Measurements at one time follow each other as stops of their own,
and an event at that time comes with the last of them.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray, Flag
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.inference.likelihood.runs import STATIC, Plan, at_stops, state_sizes
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.numerics.conservation import amounts, find_pivots, law_weights, significant
from stoichjax.numerics.process_noise import ProcessNoise, process_noise
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.simulation.schedule import Schedule

NO_MEASUREMENT = -1
EXPLICIT = Tsit5(unrolled=False)
"""The default method without its implicit partner, which is quick to compile."""

# A total counts as closed only if it still is with the unknowns moved by up to this much in x. A first guess may be a
# special value, such as an efficiency of 1.
_AWAY_FROM_GUESS = 0.2


class Law(NamedTuple):
    """What the update for a measurement is compiled for."""

    kind: str
    censored: bool
    on_log: bool
    """Whether it is the logarithm of the quantity that counts as normal."""
    largest_count: int
    """Among detection limits of counts, rounded up."""


class FilterStops(NamedTuple):
    series: Int[AnyArray, " *stop"]
    first: Bool[AnyArray, " *stop"]
    """Whether the stop begins its series."""
    begin: Float[AnyArray, " *stop"]
    """The time at which that does begin."""
    schedule: Schedule
    """At the table's own times. Its inputs apply up to the stop, and its event after the measurement."""
    channel: Int[AnyArray, " *stop"]
    law: Int[AnyArray, " *stop"]
    """The place in `FilterPlan.laws`, or `NO_MEASUREMENT`."""
    value: Float[AnyArray, " *stop"]
    error: Float[AnyArray, " *stop"]
    logged: Bool[AnyArray, "*stop state"]
    """Which coordinates are logarithms on the way to the stop."""
    logged_after: Bool[AnyArray, "*stop state"]
    """And after its event."""
    closed: Bool[AnyArray, " *stop"]
    """Whether the conserved totals are known. A harvest of one state removes an amount that is not."""

    @property
    def time(self) -> Float[AnyArray, " *stop"]:
        return self.schedule.time


class Totals(NamedTuple):
    """The conservation laws that tie several states together."""

    pivots: tuple[int, ...]
    """Of all laws, as in `law_weights`."""
    rows: tuple[int, ...]
    sizes: tuple[float, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FilterPlan(Plan):
    """Each series is a lane, and the `quantities` are those of the channels."""

    stops: FilterStops
    laws: tuple[Law, ...] = dataclasses.field(metadata=STATIC)
    noise: ProcessNoise = dataclasses.field(metadata=STATIC)
    totals: Totals = dataclasses.field(metadata=STATIC)
    logged: tuple[bool | None, ...] = dataclasses.field(metadata=STATIC)
    """Whether each coordinate is a logarithm at all stops or at none. None says that it depends on the stop."""
    events: bool = dataclasses.field(metadata=STATIC)
    stepper: Stepper | None = dataclasses.field(metadata=STATIC)

    def flags(self, at_stop: Bool[AnyArray, " state"]) -> tuple[Flag, ...]:
        """A stop's `logged`, with plain truth values where all stops agree, which cost nothing in compiled code."""
        return tuple(at_stop[i] if always is None else always for i, always in enumerate(self.logged))


def plan_filter(
    study: CompiledStudy, further: Sequence[Float[np.ndarray, " time"]] | None = None
) -> tuple[FilterPlan, Int[np.ndarray, " measurement"]]:
    """The plan, and the stop of each measurement. Each series also stops at its `further` times."""
    model = study.model
    own_laws = [_law(model, channel, below) for channel in study.channels for below in channel.below.tolist()]
    laws = tuple(dict.fromkeys(own_laws))
    measured = _Measured(
        **{name: np.concatenate([getattr(one, name) for one in study.channels]) for name in _Measured._fields[:4]},
        channel=np.repeat(np.arange(len(study.channels)), [len(one.value) for one in study.channels]),
        law=np.array([laws.index(law) for law in own_laws]),
    )

    sizes = state_sizes(study)
    models = _example_models(study)
    noise = process_noise(models, study.process, sizes)
    loggable = _loggable(study, noise)
    pieces: list[FilterStops] = []
    stop_of_measurement = np.zeros(study.observations, int)
    for series in range(len(study.timelines)):
        own = np.flatnonzero(measured.series == series)
        times = np.zeros(0) if further is None else further[series]
        stops, places = _series_stops(
            study, series, _Measured._make(column[own] for column in measured), times, loggable
        )
        stop_of_measurement[own] = places + sum(len(piece.time) for piece in pieces)
        pieces.append(stops)
    stops = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)

    flags = np.concatenate([stops.logged, stops.logged_after])
    plan = FilterPlan(
        model=model,
        parametrisation=study.parametrisation,
        sources=study.sources,
        stops=stops,
        sizes=sizes,
        varied=tuple(name for name, references in study.sources.items() if is_unknown(references).any()),
        quantities=tuple(channel.name for channel in study.channels),
        laws=laws,
        noise=noise,
        totals=_totals(models, noise, sizes),
        logged=tuple(None if column.any() != column.all() else bool(column[0]) for column in flags.T),
        events=bool((stops.schedule.keep != 1).any() or stops.schedule.add.any()),
        stepper=study.stepper,
    )
    return plan, stop_of_measurement


class _Measured(NamedTuple):
    series: Int[np.ndarray, " measurement"]
    time: Float[np.ndarray, " measurement"]
    value: Float[np.ndarray, " measurement"]
    error: Float[np.ndarray, " measurement"]
    channel: Int[np.ndarray, " measurement"]
    law: Int[np.ndarray, " measurement"]


def _law(model: Model, channel: Channel, censored: bool) -> Law:
    largest = int(np.ceil(channel.value[channel.below].max())) if censored and channel.noise.counts else 0
    return Law(channel.kind, censored, channel.on_log(model), largest)


def _series_stops(
    study: CompiledStudy,
    series: int,
    measured: _Measured,
    further: Float[np.ndarray, " time"],
    loggable: Bool[np.ndarray, " state"],
) -> tuple[FilterStops, Int[np.ndarray, " measurement"]]:
    timeline = study.timelines[series]
    begin = timeline.begins[0]
    breaks = timeline.schedule.time[1:]
    bare = np.setdiff1d([begin, *further, *breaks[(breaks > begin) & (breaks < timeline.end)]], measured.time)
    order = np.argsort(np.append(measured.time, bare), kind="stable")
    times = np.append(measured.time, bare)[order]

    def column(values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.append(values, np.full(len(bare), otherwise, values.dtype))[order]

    last_at_time = np.append(np.diff(times) > 0, True)[:, None]
    schedule = at_stops(timeline.schedule, times).only(last_at_time)
    _, keep, add, *_ = schedule.typical
    logged = [loggable & ~study.starts_at_zero[series]]
    for kept, added in zip(keep, add, strict=True):
        logged.append((logged[-1] & (kept > 0)) | (loggable & (added > 0)))
    of_amounts = keep[:, ~state_roles(study.model).quota]
    selective = of_amounts.min(axis=1) < of_amounts.max(axis=1)
    stops = FilterStops(
        series=np.full(len(times), series),
        first=np.arange(len(times)) == 0,
        begin=np.full(len(times), begin),
        schedule=schedule._replace(time=times),
        channel=column(measured.channel, 0),
        law=column(measured.law, NO_MEASUREMENT),
        value=column(measured.value, 1.0),
        error=column(measured.error, 1.0),
        logged=np.array(logged[:-1]),
        logged_after=np.array(logged[1:]),
        closed=np.cumsum(selective) == selective,
    )
    return stops, np.argsort(order)[: len(measured.time)]


def sole_stores(model: Model, noise: ProcessNoise) -> Bool[np.ndarray, " state"]:
    """The free pools that alone pay for the noise in a closed total. It moves them by amounts, and not by shares."""
    free = state_roles(model).owner < 0
    sole = [i for total in noise.totals if free[list(total.stores)].all() for i in total.stores]
    return np.isin(np.arange(len(free)), sole)


def _loggable(study: CompiledStudy, noise: ProcessNoise) -> Bool[np.ndarray, " state"]:
    """Biomass, and any other state whose noise or whose measurements are normal in its logarithm."""
    roles = state_roles(study.model)
    named = [*study.process, *(channel.name for channel in study.channels if channel.noise.logarithmic)]
    return roles.biomass | (np.isin(study.model.state_names, named) & ~roles.signed & ~sole_stores(study.model, noise))


def _example_models(study: CompiledStudy) -> list[Model]:
    coordinates = study.coordinates
    shift = _AWAY_FROM_GUESS * np.linspace(0.5, 1, len(study.names))
    x = coordinates.clip(coordinates.guess + np.where(coordinates.guess - shift > coordinates.low, -shift, shift))
    return [study.at(coordinates.values(x), treatment=treatment)[0] for treatment in study.treatments]


def _totals(models: Sequence[Model], noise: ProcessNoise, sizes: Float[np.ndarray, " state"]) -> Totals:
    # Orders of magnitude, so that studies of one shape share what is compiled.
    sizes = np.array(noise.sizes) if noise.pivots else 10.0 ** np.round(np.log10(sizes))
    if pivots := noise.pivots or find_pivots(models, sizes):
        weights = significant(law_weights(models[0], pivots, sizes), np.array(amounts(models[0], sizes)))
        if rows := np.flatnonzero(np.count_nonzero(weights, axis=1) > 1).tolist():
            return Totals(pivots, tuple(rows), tuple(sizes.tolist()))
    return Totals((), (), ())

"""A study as arrays: the lanes to solve, and where in them each wanted value is read."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import valid_start
from stoichjax.core.model import Model
from stoichjax.inference.study.timelines import Timeline
from stoichjax.inference.study.unknowns import Coordinates
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.sensitivities import extend
from stoichjax.numerics.steppers.choice import chosen_stepper
from stoichjax.simulation.schedule import Schedule
from stoichjax.simulation.series import Samples, SeriesMethod, SeriesSettings, Stops, solve_series

if TYPE_CHECKING:
    from stoichjax.inference.study.study import Study


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Design:
    """A lane is one segment of a series, or of several series that must run alike.

    `sources[name][lane]` points to the value of a parameter or start; those in `varied` carry sensitivities.
    """

    model: Model
    coordinates: Coordinates
    constants: Any
    sources: dict[str, Any]
    stops: Stops
    varied: tuple[str, ...] = static()
    quantities: tuple[str, ...] = static()
    method: SeriesMethod = static()

    def values(self, x: Array) -> tuple[Array, Array]:
        """All unknowns and constants, and the derivative of each by its own coordinate."""
        unknowns = self.coordinates.values(x, jnp)
        slopes = jnp.where(self.coordinates.log, unknowns, self.coordinates.unit)
        return jnp.concatenate([unknowns, self.constants]), jnp.concatenate([slopes, jnp.zeros_like(self.constants)])

    def solve(
        self, x: Array, effort: SeriesSettings, sensitivities: bool = True
    ) -> tuple[Array, Samples, dict[str, Array]]:
        """The quantities as (quantity, stop, 1 + varied), the solver's record, and all that should not be negative."""
        values, slopes = self.values(x)
        local = {name: values[references] for name, references in self.sources.items()}
        slots = np.arange(1 + len(self.varied) * sensitivities)[None]
        thetas = tuple(
            jnp.where(slots == 0, local[name][:, None], (slots == i + 1) * slopes[self.sources[name]][:, None])
            for i, name in enumerate(self.varied)
        )

        def build(theta: tuple, lane: Any) -> tuple[Model, tuple]:
            given = {name: each[lane] for name, each in local.items()} | dict(zip(self.varied, theta, strict=True))
            start = tuple(given.pop(f"init.{name}") for name in self.model.state_names)
            return self.model._with(**given), start

        def read(y: tuple, stop: Stops) -> tuple[Array, Array, dict]:
            def observe(y: tuple, theta: tuple) -> tuple[list[Array], tuple]:
                model = stop.schedule.driven(build(theta, stop.lane)[0], stop.schedule.time)
                states = dict(zip(model.state_names, y, strict=True))
                known, amounts = {**model.derived(y), **states}, {**model.region(y), **states}
                return [jnp.asarray(known[name], float) for name in self.quantities], (valid_start(model, y), amounts)

            columns, (valid, amounts) = extend(observe, y, tuple(theta[stop.lane] for theta in thetas))
            return jnp.stack(columns), valid | ~stop.first, amounts

        samples = solve_series(build, thetas, self.stops, effort, self.method)
        quantities, valid, amounts = jax.vmap(read, out_axes=(1, 0, 0))(samples.y, self.stops)
        return quantities, samples._replace(status=jnp.where(valid, samples.status, SolveStatus.BAD_START)), amounts


def make_design(
    study: "Study", quantities: tuple[str, ...], series: np.ndarray, time: np.ndarray, ending: Any = False
) -> tuple[Design, np.ndarray]:
    """The design that reaches each (series, time), and the stop of each.

    A time at which a segment begins belongs to that segment, or to the one before it where `ending` is set.
    """
    model, ending = study.model, np.broadcast_to(ending, len(time))
    parameters = [name for name in model.declared if name in study._sources]
    lanes: dict[tuple, tuple[Timeline, list[np.ndarray]]] = {}
    for index, timeline in enumerate(study._timelines):
        mine = np.flatnonzero(series == index)
        segment = np.searchsorted(timeline.begins, time[mine], side="right") - 1 - ending[mine]
        shared = tuple(study._sources[name][index] for name in parameters)
        course = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(timeline.schedule))
        for k in np.unique(segment):
            key = ((*shared, *timeline.starts[k]), timeline.begins[k], course)
            lanes.setdefault(key, (timeline, []))[1].append(mine[segment == k])
    stop_of, pieces, count = np.zeros(len(time), int), [], 0
    for lane, ((_, begin, _), (timeline, groups)) in enumerate(lanes.items()):
        wanted, breaks = np.concatenate(groups), timeline.schedule.time[1:]
        times = np.unique([begin, *time[wanted], *breaks[(breaks > begin) & (breaks < time[wanted].max())]])
        stop_of[wanted] = count + np.searchsorted(times, time[wanted])
        pieces.append(Stops(np.full(len(times), lane), times == begin, _at_stops(timeline.schedule, times)))
        count += len(times)
    stops = jax.tree.map(lambda *leaves: np.concatenate(leaves), *pieces)
    names = [*parameters, *(f"init.{name}" for name in model.state_names)]
    sources = dict(zip(names, np.array([key[0] for key in lanes]).T, strict=True))
    varied = tuple(name for name in names if (sources[name] >= 0).any()) or (names[-1],)
    events = bool((stops.schedule.keep != 1).any() or stops.schedule.add.any())
    method = SeriesMethod(events, int(np.bincount(stops.lane).max()), chosen_stepper(study._options["solver"]))
    return Design(
        model, study._coordinates, study._ledger.constants, sources, stops, varied, quantities, method
    ), stop_of


def _at_stops(schedule: Schedule, times: np.ndarray) -> Schedule:
    before, after = (schedule.stretch(np.searchsorted(schedule.time[1:], times, side)) for side in ("left", "right"))
    due = np.isin(times, schedule.time[1:])[:, None]
    level = {name: before.level[name] + before.slope[name] * (times - before.time) for name in schedule.level}
    return Schedule(
        times - times[0], np.where(due, after.keep, 1.0), np.where(due, after.add, 0.0), level, before.slope
    )

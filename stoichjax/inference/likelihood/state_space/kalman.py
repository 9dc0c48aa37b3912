"""The Gaussian filter: at each stop, predict, weigh the measurement, restore the totals and apply the event."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.core.evaluation import valid_start
from stoichjax.inference.likelihood.state_space.constraints import closed
from stoichjax.inference.likelihood.state_space.jar import Jar, Values, Vector
from stoichjax.inference.likelihood.state_space.plan import NO_MEASUREMENT, FilterPlan, FilterStops
from stoichjax.inference.likelihood.state_space.prediction import Moments, predict
from stoichjax.inference.likelihood.state_space.update import Innovation, updated
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.sensitivities import extend, is_value, values_of
from stoichjax.simulation.series import SeriesSettings
from stoichjax.simulation.switching import SeriesState


class Numbers(NamedTuple):
    """What x means for each series."""

    fixed: dict[str, Float[Array, " series"]]
    values: Values
    """Extended along their second axis."""

    def at(self, plan: FilterPlan, stop: FilterStops) -> tuple[Jar, Values]:
        """The jar at a stop, and its extended values."""
        fixed, values = jax.tree.map(lambda leaf: leaf[stop.series], self)
        return Jar(plan, stop, fixed, values_of(values)), values

    def widened(self, count: int) -> "Numbers":
        """With this many more sensitivities, which are zero."""

        def padded(leaf: Array) -> Array:
            return jnp.pad(leaf, [(0, count * (axis == 1)) for axis in range(leaf.ndim)])

        return self._replace(values=jax.tree.map(padded, self.values))


class Filtered(NamedTuple):
    """What holds at each stop. All but the last are extended."""

    predicted: Moments
    innovation: Innovation
    slopes: Vector
    """Of the measurement's level, by z."""
    filtered: Moments
    """Given the measurement, and before the event."""
    totals: Vector
    status: Int[Array, " stop"]


class _Carry(NamedTuple):
    state: SeriesState
    totals: Vector


def first_stops(plan: FilterPlan) -> FilterStops:
    rows = jnp.searchsorted(plan.stops.series, np.arange(len(next(iter(plan.sources.values())))))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], plan.stops)


def numbers_at(plan: FilterPlan, x: Float[Array, " unknown"], *, sensitivities: bool) -> Numbers:
    """The sensitivities are to the coordinates of `plan.varied`."""
    values, varied = plan.by_lane(x, sensitivities=sensitivities)
    fixed = {name: each for name, each in values.items() if name not in plan.varied}

    def laws(stop: FilterStops, fixed: dict[str, Array], varied: tuple[Array, ...]) -> Array:
        return extend(lambda own: (Jar(plan, stop, fixed, Values(own, jnp.zeros(0))).law_weights(), None), varied)[0]

    return Numbers(fixed, Values(varied, jax.vmap(laws)(first_stops(plan), fixed, varied)))


def run_filter(plan: FilterPlan, numbers: Numbers, settings: SeriesSettings, *, transitions: bool = False) -> Filtered:
    """With `transitions`, the sensitivities at a stop are to the mean with which the stop before was left."""
    states = len(plan.logged)

    def begin(stop: FilterStops) -> _Carry:
        jar, values = numbers.at(plan, stop)

        def start(values: Values) -> tuple[tuple[Moments, Vector], None]:
            own = jar.with_values(values)
            return (Moments.of(own.start(), jnp.zeros((states, states))), own.totals(own.start())), None

        (moments, totals), _ = extend(start, values)
        status = jnp.where(valid_start(jar.model, jar.initial_state), SolveStatus.OK, SolveStatus.BAD_START)
        state = SeriesState.start(moments.flat, 0)._replace(t=jnp.asarray(stop.time), status=status.astype(int))
        return _Carry(state, totals)

    openings = jax.vmap(begin)(first_stops(plan))

    def reach(carry: _Carry, stop: FilterStops) -> tuple[_Carry, Filtered]:
        left_out = stop.time - stop.begin > settings.until
        jar, values = numbers.at(plan, stop._replace(law=jnp.where(left_out, NO_MEASUREMENT, stop.law)))
        opening = jax.tree.map(lambda leaf: leaf[stop.series], openings)
        # One failure spoils the likelihood, so later series repeat it without being solved.
        anew = stop.first & (carry.state.status == SolveStatus.OK)
        state, totals = jax.tree.map(functools.partial(jnp.where, anew), opening, carry)
        state = predict(jar, values, state._replace(stale=jnp.array(True)), settings)
        predicted = Moments.from_flat(state.y, states)

        def weigh(moments: Moments, totals: Vector, values: Values) -> tuple[tuple[Moments, Innovation, Vector], None]:
            own = jar.with_values(values)
            new, innovation, slopes = updated(own, moments)
            return (closed(own, new, totals, moments.mean), innovation, slopes), None

        (filtered, innovation, slopes), _ = extend(weigh, predicted, totals, values)
        found = Filtered(predicted, innovation, slopes, filtered, totals, state.status)
        if plan.events:
            (filtered, totals), _ = extend(functools.partial(_after_event, jar), filtered, totals, values)
        return _Carry(state._replace(y=(_seeded(filtered) if transitions else filtered).flat), totals), found

    return jax.lax.scan(reach, jax.tree.map(lambda leaf: leaf[0], openings), plan.stops)[1]


def _seeded(moments: Moments) -> Moments:
    """With the sensitivities to its own mean."""
    slots = np.arange(len(moments.mean[0]))
    flat = (jnp.where(is_value(one), one, 1.0 * (slots == own)) for own, one in enumerate(moments.flat, 1))
    return Moments.from_flat(tuple(flat), len(moments.mean))


def _after_event(jar: Jar, moments: Moments, totals: Vector, values: Values) -> tuple[tuple[Moments, Vector], None]:
    jar = jar.with_values(values)
    mean, slopes = jax.jvp(jar.jumped, (moments.mean,), (tuple(map(jnp.ones_like, moments.mean)),))
    due = jnp.any((jar.stop.schedule.keep != 1) | (jar.stop.schedule.add != 0))
    totals = tuple(jnp.where(due, new, old) for new, old in zip(jar.after_event.totals(mean), totals, strict=True))
    return (moments.scaled(slopes)._replace(mean=mean), totals), None

"""Tell chaos and tori from long cycles and slow transients, by a steady range and three Lyapunov exponents.

The test has two stages, and keeps nothing from one try to the next.

1. *Range.* The orbit is watched for two equal spans of time. Its range must be the same in both, and every population
   must be either common or clearly on its way out.
2. *Spectrum.* Over as long again, the signs of the three largest exponents name the attractor: (+, 0, -) or (+, +, ...)
   is chaos, and (0, 0, -) is a torus (Eckmann and Ruelle 1985).

Unlike the other two tests this one is statistical, so chaos that ends only after a longer time passes it.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.confirm.cell import DIRECTIONS_OF_CHAOS, Cell, Survey
from stoichjax.sweeps.confirm.recurrence import MOST_RETURNS
from stoichjax.sweeps.confirm.return_map import lap_roles
from stoichjax.sweeps.integration import tangent
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, log_peak, restarted, tied
from stoichjax.sweeps.integration.legs import launched, stepping_task
from stoichjax.sweeps.integration.tangent import GrowthRates
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task
from stoichjax.sweeps.outcome import APERIODIC, describe
from stoichjax.sweeps.records import Number, Truth, either, magnitude

# Each stage lasts this many times the laps so far, and the test is repeated when they have grown by this factor.
_BACKOFF = 2

# From one span to the next, an extreme may shift by this share of its state's swing, since chaos reaches its extremes
# rarely, and by this much more, which serves a state that hardly swings.
RANGE_SHIFT = 0.3
RANGE_NOISE = 1e-4
# A rare population is gone only if its peak fell by this logarithm from one span to the next.
_LOG_FALL = LOG_RARE / 2

# An exponent has a sign if it is this many standard errors from zero, and amounts to this many e-folds over the run.
# A zero exponent still shows a few, from the change of speed along the orbit.
STANDARD_ERRORS = 3.0
LEAST_E_FOLDS = 10.0
# It is zero if it amounts to fewer e-folds than this.
_MOST_E_FOLDS_OF_ZERO = 3.0
# These last segments of the run must still stretch at this share of the mean, or the orbit has dropped onto a cycle.
_LAST_SEGMENTS = 4
STILL_STRETCHING = 0.3

# On a torus the last returns spread over at least this many strides, none lies within this share of that spread from
# the newest, and the range shifts by less than this share of it.
_LEAST_SPREAD = 1e-3
_NEAREST_RETURN = 1e-3
_TORUS_SHIFT = 3e-3


def watch_first_span(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    lap_time = cell.history.duration(MOST_RETURNS) / MOST_RETURNS
    laps = _BACKOFF * cell.watch.laps
    gaps = cell.history.gaps(model, cell.lane, lap_roles(model, cell.lane), MOST_RETURNS)
    survey = cell.survey._replace(duration=laps * lap_time, spread=jnp.nanmax(gaps), nearest=jnp.nanmin(gaps))
    lane = _span(setting, cell.lane, survey, Task.WATCH_SECOND_SPAN)
    watch = cell.watch._replace(aperiodic_test_at=laps, lap_time=lap_time)
    return cell._replace(lane=lane, watch=watch, survey=survey), stepping_task(lane)


def watch_second_span(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    lane = _span(setting, cell.lane, cell.survey, Task.COMPARE_SPANS)
    return cell._replace(lane=lane, survey=cell.survey._replace(first=cell.lane)), stepping_task(lane)


def _span(setting: Setting, lane: Lanes, survey: Survey, then: Task) -> Lanes:
    lane = restarted(lane)._replace(earliest=jnp.inf, until=survey.duration / 2, measured=True)
    return launched(lane, setting.max_steps, then)


def compare_spans(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """It leaves the lane with the extremes and areas of both spans."""
    model = setting.model
    first, second = cell.survey.first, cell.lane
    whole = second._replace(
        low=jnp.minimum(first.low, second.low),
        high=jnp.maximum(first.high, second.high),
        area=first.area + second.area,
        margin=jnp.minimum(first.margin, second.margin),
        t=cell.survey.duration,
    )
    roles = lap_roles(model, whole)
    swinging = roles.swing > 0
    shift = jnp.maximum(jnp.abs(second.high - first.high), jnp.abs(second.low - first.low)) * roles.weight

    complete = (first.status == LaneStatus.ARRIVED) & (second.status == LaneStatus.ARRIVED)
    same_range = ~swinging | (shift < RANGE_SHIFT * roles.swing + RANGE_NOISE)
    fallen = model.to_ratios(second.high - first.high, tied(model, whole)) < _LOG_FALL
    still_rare = log_peak(model, second) < LOG_RARE
    fate_is_clear = jnp.where(roles.rare, fallen & still_rare, ~still_rare)
    steady = complete & jnp.all(same_range & fate_is_clear)
    has_room = tangent.directions(model, whole, swinging) >= DIRECTIONS_OF_CHAOS

    survey = cell.survey._replace(shift=magnitude(jnp.where(swinging, shift, 0.0)))
    return cell._replace(lane=whole, survey=survey), jnp.where(steady & has_room, Task.BEGIN_SPECTRUM, Task.RESUME)


def begin_spectrum(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    swinging = lap_roles(setting.model, cell.lane).swing > 0
    run = tangent.tangent_run(
        setting.model,
        cell.lane,
        active=swinging,
        gone=jnp.zeros_like(swinging),
        count=DIRECTIONS_OF_CHAOS,
        duration=cell.survey.duration,
        limit=setting.max_steps,
        then=Task.JUDGE_SPECTRUM,
    )
    steps_of_orbit = 2 * (cell.lane.steps - cell.survey.first.steps)
    return cell._replace(tangent=tangent.with_implicit_reserve(run, steps_of_orbit)), Task.STRETCH


def judge_spectrum(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    rates = cell.tangent.rates
    chaos = _is_chaos(rates, cell.survey.duration)
    confirmed = chaos | _is_torus(rates, cell.survey)
    roles = lap_roles(setting.model, cell.lane)
    found = describe(APERIODIC, cell.lane, roles.gone, roles.frozen)
    found = found._replace(lyapunov=jnp.where(chaos, rates.exponents[0], 0.0), lap=cell.watch.lap_time)
    lane = cell.lane._replace(z=cell.tangent.z, steps=cell.tangent.steps)
    cell = cell._replace(lane=lane, outcome=either(confirmed, found, cell.outcome))
    return cell, jnp.where(confirmed, Task.FINISH, Task.RESUME)


def _has_sign(sign: int, rates: GrowthRates, duration: Number) -> Bool[Array, " vector"]:
    noise = jnp.maximum(STANDARD_ERRORS * rates.standard_errors, LEAST_E_FOLDS / duration)
    return sign * rates.exponents > noise


def _is_chaos(rates: GrowthRates, duration: Number) -> Truth:
    positive = _has_sign(1, rates, duration)
    # A second zero exponent would be a slow drift, such as a population on its way out.
    one_zero_at_most = _has_sign(-1, rates, duration)[2] | positive[1]
    at_the_end = rates.by_segment[-_LAST_SEGMENTS:, 0].mean()
    return positive[0] & one_zero_at_most & (at_the_end > STILL_STRETCHING * rates.exponents[0])


def _is_torus(rates: GrowthRates, survey: Survey) -> Truth:
    two_zeros = magnitude(rates.exponents[:2]) < _MOST_E_FOLDS_OF_ZERO / survey.duration
    # A slowly damped cycle has two exponents near zero too. But it comes back to its last points, or its range shrinks.
    never_repeats = (survey.spread > _LEAST_SPREAD) & (survey.nearest > _NEAREST_RETURN * survey.spread)
    keeps_range = survey.shift < _TORUS_SHIFT * survey.spread
    return two_zeros & _has_sign(-1, rates, survey.duration)[2] & never_repeats & keeps_range

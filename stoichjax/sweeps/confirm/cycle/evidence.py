"""The first half of a round: run a lap, difference the return map if the phase asks for it, and see what they show.

The derivatives are finite differences, which see the kinks and need no second kernel. Each takes a *probe*: a lap from
a start that is shifted in one coordinate. A move along the orbit changes nothing but the time, which gives the
derivatives by the fastest coordinate without a probe.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.confirm import linear, return_map
from stoichjax.sweeps.confirm.cell import Cell
from stoichjax.sweeps.confirm.cycle import invaders, leaps
from stoichjax.sweeps.confirm.cycle.invaders import InvaderTrends
from stoichjax.sweeps.confirm.cycle.leaps import Leap
from stoichjax.sweeps.confirm.cycle.state import (
    TIGHTEST_TOLERANCE,
    CyclePhase,
    CycleState,
    Departure,
    Differences,
    MapEstimate,
    MeasuredLap,
)
from stoichjax.sweeps.confirm.return_map import MapDerivatives
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import tied
from stoichjax.sweeps.integration.legs import stepping_task
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task
from stoichjax.sweeps.records import Mask, Number, Truth, Vector, either, magnitude

AGREEMENT = 4e-4
"""The figures of successive laps must agree to this. The later, which is reported, is several times more accurate."""
LEAST_SWING = 1e-5
"""An orbit that swings less than this, relative to its states, cannot be told from one that rests."""

# The orbit has converged when the rest of its way would change neither its place nor its figures by this much...
_CONVERGED = AGREEMENT / 2
# ...nor its swing by this share. A tiny spiral meets the first condition while it is still shrinking to a point.
_STEADY_SWING = 0.01

# The differences on the two sides must give the sum of the multipliers to within this. Across a sharp bend of the
# map, one side alone can make an unstable cycle look stable.
_MOST_MISMATCH = 0.05
# One side will do for a simple cycle that the orbit found unaided, if two laps shrink an offset to this share.
_STRONG_CONTRACTION = 0.05
# Each probe of a difference may take this share of the steps that are left, since there are several.
_STEPS_PER_PROBE = 0.25


class CycleEvidence(NamedTuple):
    lap: MeasuredLap
    map: MapEstimate
    leap: Leap
    invaders: InvaderTrends
    distance: Number
    """The length of the leap, in strides."""
    remaining: Number
    """That, or the greatest change that the leap would bring to a figure, if that is more."""
    converged: Truth
    map_trusted: Truth


def begin_lap(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    state = cell.cycle
    tolerance = jnp.clip(cell.lane.tolerance, TIGHTEST_TOLERANCE, state.difference_tolerance(setting.rtol))
    then = jnp.where(state.recovering, Task.BEGIN_LAP, Task.MEASURE_LAP)
    start = cell.lane._replace(tolerance=tolerance)
    lane = return_map.lap_from(start, state.known.period, cell.candidate.wait, setting.max_steps, then)
    cell = cell._replace(lane=lane, cycle=state._replace(recovering=False), departure=Departure.of(lane))
    return cell, stepping_task(lane)


def measure_lap(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    state = cell.cycle
    end = return_map.at_end_of_lap(cell.lane)
    returned = jnp.isfinite(end.t)
    roles = return_map.lap_roles(model, end)
    drift = model.to_ratios(end.z - cell.departure.z, tied(model, end))
    gap = jnp.where(roles.free, drift * roles.weight, 0.0)
    not_rare = invaders.were_not_rare(state.previous.lowered, drift, state.known.drift)
    misled = not_rare.any() | leaps.overshot(state.previous.forecast, gap, roles.stride, returned)
    lap = MeasuredLap(
        end=end._replace(scale=jnp.where(not_rare, np.exp(LOG_RARE) * end.scale, end.scale)),
        roles=roles,
        drift=drift,
        gap=gap,
        figures=return_map.figures(end, roles),
        swing=magnitude(roles.swing),
        misled=misled,
        sound=returned & ~misled,
    )

    flow = jnp.where(roles.free, linear.ratio_rates(model, end._replace(z=cell.departure.z)) * roles.weight, 0.0)
    pending = _is_differenced(state, lap) & roles.free & ~_fastest(flow)
    differences = Differences.blank(model.state_count)._replace(pending=pending, flow=flow)
    return cell._replace(lap=lap, differences=differences), _after_lap(differences)


def begin_probe(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    lap = cell.lap
    departure = cell.departure
    move = jnp.where(_next_probed(cell.differences), _signed_step(cell.cycle) / lap.roles.weight, 0.0)
    start = lap.end._replace(
        z=departure.z + setting.model.from_ratios(move, lap.end.logged),
        dt=departure.dt,
        implicit=departure.implicit,
        tolerance=cell.cycle.difference_tolerance(setting.rtol),
        steps=cell.lane.steps,
    )
    limit = start.steps + (_STEPS_PER_PROBE * (setting.max_steps - departure.steps)).astype(int)
    lane = return_map.lap_from(start, lap.end.t, cell.candidate.wait, limit, Task.END_PROBE)
    return cell._replace(lane=lane), stepping_task(lane)


def end_probe(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    lap = cell.lap
    probe = return_map.at_end_of_lap(cell.lane)
    moved = setting.model.to_ratios(probe.z - lap.end.z, probe.logged) * lap.roles.weight
    changes = jnp.hstack([jnp.where(lap.roles.free, moved, 0.0), return_map.figures(probe, lap.roles) - lap.figures])
    probed = _next_probed(cell.differences)
    differences = cell.differences._replace(
        pending=cell.differences.pending & ~probed,
        columns=jnp.where(probed[:, None], changes / _signed_step(cell.cycle), cell.differences.columns),
    )
    return cell._replace(differences=differences), _after_lap(differences)


def _is_differenced(state: CycleState, lap: MeasuredLap) -> Truth:
    return lap.sound & (state.phase != CyclePhase.REFINE)


def _fastest(flow: Vector) -> Mask:
    return jnp.argmax(jnp.abs(flow)) == np.arange(len(flow))


def _next_probed(differences: Differences) -> Mask:
    return jnp.argmax(differences.pending) == np.arange(len(differences.pending))


def _signed_step(state: CycleState) -> Number:
    """The differences go to the other side than last time."""
    return -state.map.side * state.difference_step


def _after_lap(differences: Differences) -> NextTask:
    return jnp.where(differences.pending.any(), Task.BEGIN_PROBE, Task.JUDGE_LAP)


def gather_evidence(model: LaneModel, cell: Cell) -> CycleEvidence:
    state = cell.cycle
    lap = cell.lap._replace(end=cell.lap.end._replace(steps=cell.lane.steps))
    estimate = either(_is_differenced(state, lap), _new_estimate(cell), state.map)
    trends = invaders.trends(model, lap.end, lap.roles.rare, lap.drift, state.known.drift)
    most_laps = jnp.minimum(state.horizon, trends.laps_to_arrival)
    leap = leaps.look_ahead(estimate.derivatives, lap.roles, lap.gap, state.trust_radius, most_laps)

    distance = magnitude(leap.move / lap.roles.stride)
    remaining = jnp.maximum(distance, magnitude(linear.apply(estimate.derivatives.figure_slopes, leap.move)))
    # A multiplier that takes k laps to contract lies about 1/k inside the unit circle, so it must be known to that.
    allowed_mismatch = jnp.where(leap.contracts, jnp.minimum(_MOST_MISMATCH, 1 / leap.laps), _MOST_MISMATCH)
    return CycleEvidence(
        lap=lap,
        map=estimate,
        leap=leap,
        invaders=trends,
        distance=distance,
        remaining=remaining,
        converged=lap.sound & (remaining < _CONVERGED) & (jnp.abs(leap.swing_change) < _STEADY_SWING),
        map_trusted=estimate.mismatch < allowed_mismatch,
    )


def _new_estimate(cell: Cell) -> MapEstimate:
    """The map from the probes of this round."""
    _, columns, flow = cell.differences
    size = len(flow)
    # Weighted by the flow, the derivatives must sum to zero, but for the logarithm of the period, where they give -1/t.
    missing = -linear.apply(columns.T, flow) - (np.arange(columns.shape[1]) == size) / cell.lap.end.t
    fastest = _fastest(flow)
    derivatives = jnp.where(fastest[:, None], missing / jnp.sum(jnp.where(fastest, flow, 0.0)), columns).T
    jacobian = derivatives[:size]

    before = cell.cycle.map
    unaided = (cell.candidate.returns == 1) & (cell.cycle.travel == 0)
    one_side_suffices = unaided & (magnitude(linear.product(jacobian, jacobian)) < _STRONG_CONTRACTION)
    mismatch = jnp.where(one_side_suffices, 0.0, jnp.abs(jnp.trace(jacobian - before.derivatives.jacobian)))
    return MapEstimate(MapDerivatives(jacobian, derivatives[size:]), -before.side, mismatch)

"""Cycles that cross their section several times in a period, as after a period doubling.

Such a period is run as one lap, in which only the last return counts. Two mistakes need a guard: chaos comes near its
past by chance, and a cycle that is approached from alternate sides repeats better after two periods than after one.
"""

import jax.numpy as jnp

from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.cell import Cell
from stoichjax.sweeps.confirm.cycle.confirmation import after_failure, last_known
from stoichjax.sweeps.integration.lanes import Lanes
from stoichjax.sweeps.integration.legs import stepping_task
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task, first_that_holds
from stoichjax.sweeps.records import either

# A candidate must come back this near, in strides, on its next period too. Chance does not do so twice.
_REPEATS = 5e-3

# A cycle is a shorter one run again if, within this share of its period, it comes back this near. The shorter period
# would be a half or less, and the distance allows for how little a confirmed orbit may still be off its cycle.
_EARLY = 0.6
_SAME_POINT = 2e-3
# That search runs at this share of the tolerance, and counts all returns after that share of the period.
_SEARCH_TOLERANCE = 1e-2
_SEARCH_WAIT = 1e-3


def run_period(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    period = cell.history.duration(cell.candidate.returns)
    # The wait ends halfway between the last two returns.
    wait = 1 - 0.5 * cell.lane.t / period
    lane = return_map.lap_from(cell.lane, period, wait, setting.max_steps, Task.CHECK_PERIOD)
    candidate = cell.candidate._replace(period=period, wait=wait)
    return cell._replace(lane=lane, watch=cell.watch._replace(origin=lane.z), candidate=candidate), stepping_task(lane)


def check_period(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Whether the candidate still repeats."""
    model = setting.model
    whole = return_map.at_end_of_lap(cell.lane)
    repeats = return_map.distance(model, whole, return_map.lap_roles(model, whole), cell.watch.origin) < _REPEATS
    whole = whole._replace(t=jnp.where(jnp.isnan(whole.t), cell.candidate.period, whole.t))
    cell = either(repeats, cell._replace(lane=whole), after_failure(model, cell, whole))
    return cell, jnp.where(repeats, Task.OPEN_CYCLE, Task.RESUME)


def seek_shorter(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Begin to go through the returns of a confirmed cycle, which may be a shorter one run more than once."""
    lane = last_known(cell)
    lane = _to_next_return(setting, cell, lane._replace(tolerance=_SEARCH_TOLERANCE * lane.tolerance))
    return cell._replace(lane=lane, candidate=cell.candidate._replace(elapsed=0.0)), stepping_task(lane)


def check_shorter(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    model = setting.model
    cycle = last_known(cell)
    lap = return_map.at_end_of_lap(cell.lane)
    elapsed = cell.candidate.elapsed + lap.t
    early = elapsed < _EARLY * cell.lap.end.t
    roles = return_map.lap_roles(model, cycle)._replace(stride=return_map.lap_roles(model, lap).stride)
    shorter = return_map.distance(model, lap, roles, cycle.z) < _SAME_POINT
    task = first_that_holds([(~early, Task.REPORT_CYCLE), (shorter, Task.ABANDON_CYCLE)], stepping_task(lap))
    lane = _to_next_return(setting, cell, lap)
    return cell._replace(lane=lane, candidate=cell.candidate._replace(elapsed=elapsed)), task


def _to_next_return(setting: Setting, cell: Cell, lane: Lanes) -> Lanes:
    # The search has steps of its own, since one that is cut short would pass the cycle.
    limit = lane.steps + setting.max_steps
    return return_map.lap_from(lane, cell.lap.end.t, _SEARCH_WAIT, limit, Task.CHECK_SHORTER)

"""The peaks and troughs of every state on the attractor, along one parameter."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Initial, Model
from stoichjax.results.netcdf import stamp
from stoichjax.sweeps import dataset, outcome
from stoichjax.sweeps.execution.executors import choose
from stoichjax.sweeps.execution.stages import Stages, chunk_size
from stoichjax.sweeps.grid import make_grid, require_room
from stoichjax.sweeps.integration import kernel, lanes
from stoichjax.sweeps.survey import MAX_STEPS, RTOL, Plan

_NOTES = {
    "peaks": (("state", "turn"), {"long_name": "successive local maxima"}),
    "troughs": (("state", "turn"), {"long_name": "successive local minima"}),
}


def orbit_diagram(
    model: Model,
    over: Mapping[str, Any],
    *,
    initial: Initial = None,
    turns: int = 64,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    device: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """A sweep along one axis that also has each state's `peaks` and `troughs`, by `turn` and padded with NaN.

    An equilibrium gives one of each, a cycle those of one period, and any other oscillation the next `turns`.
    """
    grid = make_grid(model, over, initial)
    if grid.scattered or len(grid.axes) != 1:
        raise StoichjaxError('An orbit diagram runs along one axis, as in {"K": numpy.linspace(0.1, 2, 200)}.')
    require_room(grid.size, 16 * len(model.states) * (require_count("turns", turns) + 2))
    executor = choose(device, client)
    plan = Plan.checked(grid, 1, 0, rtol, max_steps)
    stages = Stages(grid, plan, executor, None, chunk_size(executor, grid.size, 2 * len(model.states)), progress)
    found = stages.gather("Following", functools.partial(_turning_points, turns))
    dataset.warn_of_gaps(found["reason"])
    settings = plan.settings | {"initial": grid.initial, "turns": turns}
    return dataset.on_grid(grid, found, _NOTES, stamp("orbit_diagram", model, settings))


def _turning_points(turns: int, plan: Plan, values: Mapping[str, np.ndarray], own: np.ndarray) -> dict[str, np.ndarray]:
    system, constants = plan.system, plan.system.constants(values, own)
    outcomes = plan.classify(constants, own)
    found = np.full((2, len(own), system.size, turns), np.nan)
    # These stand wherever a state does not turn.
    found[0, ..., 0], found[1, ..., 0] = outcomes["maximum"], outcomes["minimum"]
    swinging = np.isfinite(outcomes["lap"])[:, None] & ~outcomes["gone"] & ~outcomes["frozen"]
    swinging &= ~np.isin(outcomes["kind"], (outcome.EQUILIBRIUM, outcome.FAILED))[:, None]
    side, cell, state = np.nonzero([swinging, swinging])
    orbits = lanes.resume(system, constants[cell], outcomes[cell], plan.rtol / 100)
    lanes.aim(orbits, slice(None), state, 2.0 * side - 1)
    # The clock starts at the first turn, and a cycle stops just short of that turn's repeat.
    period, patience = outcomes["period"][cell], 4 * turns * outcomes["lap"][cell]
    left, going = np.fmin(2 * period, patience), np.arange(len(cell))
    for turn in range(turns):
        part = lanes.restarted(lanes.take(orbits, going))
        part["until"] = left[going]
        with np.errstate(all="ignore"):
            lanes.finish(system, part, plan.max_steps)
            reached = lanes.states(part, part["z"])
        lanes.put(orbits, going, part)
        left[going] = np.fmin(0.999 * period, patience)[going] if turn == 0 else left[going] - part["t"]
        returned = part["status"] == kernel.RETURNED
        going = going[returned]
        found[side[going], cell[going], state[going], turn] = reached[returned, state[going]]
        if not len(going):
            break
    return dataset.variables(system.template, outcomes) | {"peaks": found[0], "troughs": found[1]}

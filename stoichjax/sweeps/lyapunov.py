"""The Lyapunov spectrum and the Kaplan-Yorke dimension of the attractor that a model reaches."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from stoichjax.core.declarations import require_between, require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.results.netcdf import stamp
from stoichjax.sweeps import dataset, outcome
from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.execution.executors import choose
from stoichjax.sweeps.execution.stages import Stages, chunk_size
from stoichjax.sweeps.grid import Over, make_grid, require_room
from stoichjax.sweeps.integration import lanes, tangent
from stoichjax.sweeps.integration.system import System
from stoichjax.sweeps.survey import MAX_STEPS, RTOL, Plan

_NOTES = {
    "exponents": (("order",), "Lyapunov exponents per unit of time, the largest first"),
    "error": (("order",), "standard error of each exponent"),
    "kaplan_yorke": ((), "Kaplan-Yorke dimension"),
    "duration": ((), "time over which the exponents were averaged"),
}


def lyapunov(
    model: Model,
    over: Over | None = None,
    *,
    initial: Initial = None,
    count: int | None = None,
    duration: float | None = None,
    rtol: float = RTOL,
    max_steps: int = 20_000_000,
    device: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The `count` largest Lyapunov exponents (by default all), for one model or for each cell of a sweep `over`.

    They are averaged over `duration`, by default 32 periods of a cycle or 512 oscillations of anything else. At an
    equilibrium they are the real parts of its eigenvalues. An absent population adds its invasion rate. A conserved
    total, a frozen quota and a population that starts at zero add none, and leave NaN at the end.
    """
    grid = make_grid(model, {} if over is None else over, initial)
    count = len(model.states) if count is None else require_count("count", count)
    if count > len(model.states):
        raise StoichjaxError(f"{model.name} has {len(model.states)} states, so count can be no more than that.")
    duration = None if duration is None else require_between("duration", duration, 1e-12, lanes.FOREVER)
    require_room(grid.size, 16 * count + 24)
    executor = choose(device, client)
    plan = Plan.checked(grid, 1, 0, rtol, max_steps)
    stages = Stages(grid, plan, executor, None, chunk_size(executor, grid.size, 64), progress)
    found = stages.gather("Averaging", functools.partial(_spectra, count, duration))
    if missing := np.count_nonzero(np.isnan(found["exponents"][:, 0])):
        remedy = (
            "Simulate it to see whether it fails or drifts. Else give a duration, a smaller count or more max_steps."
        )
        if not grid.axes:
            raise StoichjaxError(f"The orbit of {model.name} gave no exponents. {remedy}")
        warn(f"The orbit gave no exponents in {missing:,} of {grid.size:,} cells. {remedy}")
    notes = {name: (extra, {"long_name": text}) for name, (extra, text) in _NOTES.items()}
    settings = plan.settings | {"initial": grid.initial, "count": count, "duration": duration}
    return dataset.on_grid(grid, found, notes, stamp("lyapunov", model, settings))


def _spectra(
    count: int, duration: float | None, plan: Plan, values: Mapping[str, np.ndarray], own: np.ndarray
) -> dict[str, np.ndarray]:
    system, constants = plan.system, plan.system.constants(values, own)
    outcomes = plan.classify(constants, own, min(plan.max_steps, MAX_STEPS))
    kind, points = outcomes["kind"], lanes.resume(system, constants, outcomes, plan.rtol / 10)
    active = ~lanes.empty(system, points) & ~outcomes["frozen"]
    gone = outcomes["gone"] & active
    # Whole periods, so that a cycle's stretching and squeezing along the way cancel.
    turns = 2 if duration is None else np.ceil(duration / outcomes["period"] / tangent.SEGMENTS)
    length = np.where(
        kind == outcome.CYCLE, tangent.SEGMENTS * turns * outcomes["period"], duration or 512 * outcomes["lap"]
    )
    length[np.isin(kind, (outcome.EQUILIBRIUM, outcome.FAILED))] = np.nan
    exponents, error = np.full((2, len(own), count), np.nan)
    with np.errstate(all="ignore"):
        if len(index := np.flatnonzero(np.isfinite(length))):
            part = lanes.take(points, index)
            rates = tangent.rates_of_growth(
                system, part, active[index], gone[index], count, length[index], plan.max_steps
            )
            exponents[index], error[index] = tangent.estimate(rates)
        if len(index := np.flatnonzero(kind == outcome.EQUILIBRIUM)):
            exponents[index] = _at_rest(system, lanes.take(points, index), active[index], gone[index])[:, :count]
            error[index] = np.where(np.isnan(exponents[index]), np.nan, 0.0)
        order = np.argsort(-exponents, axis=1)
        exponents, error = (np.take_along_axis(values, order, axis=1) for values in (exponents, error))
        # The formula jumps with the sign of an exponent that is zero, so a confirmed kind gives the whole number.
        whole = [kind == outcome.EQUILIBRIUM, kind == outcome.CYCLE, outcomes["lyapunov"] == 0]
        dimension = np.select(whole, [0.0, 1.0, 2.0], kaplan_yorke(exponents))
    return {"attractor": kind, "exponents": exponents, "error": error, "kaplan_yorke": dimension, "duration": length}


def _at_rest(system: System, points: np.ndarray, active: np.ndarray, gone: np.ndarray) -> np.ndarray:
    """The real parts of the eigenvalues, within the conserved totals, the largest first."""
    rate, jacobian = linear.linearised(system, points, points["z"])
    fading = gone * np.take_along_axis(rate, tangent.heads(system, gone), axis=1)
    size = np.where(points["logged"] > 0, np.exp(points["z"]), 1.0)
    exponents = np.full(active.shape, np.nan)
    for i, free in enumerate(active):
        to_z = lanes.absolute(system, points["logged"][i], np.eye(system.size)).T
        laws = [(weights * size[i]) @ to_z for weights, _, pull in system.laws(points["constants"][i]) if pull > 0]
        basis = scipy.linalg.null_space(np.array(laws)[:, free]) if laws else np.eye(free.sum())
        matrix = (jacobian[i] + np.diag(fading[i]))[np.ix_(free, free)]
        exponents[i, : basis.shape[1]] = -np.sort(-np.linalg.eigvals(basis.T @ matrix @ basis).real)
    return exponents


def kaplan_yorke(exponents: np.ndarray) -> np.ndarray:
    """The dimension at which volumes neither grow nor shrink, by rows. NaN if too few exponents are known."""
    sums = np.cumsum(exponents, axis=1)
    first, rows = np.argmax(sums < 0, axis=1), np.arange(len(sums))
    return np.where(sums[rows, first] < 0, first + 1 - sums[rows, first] / exponents[rows, first], np.nan)

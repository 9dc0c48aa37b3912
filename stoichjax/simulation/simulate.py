"""Run a model through time."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.core.declarations import as_float, is_traced, require_count
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import require_start
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.numerics.steppers.diffrax_solvers import adaptive_solver, solver_name
from stoichjax.simulation.integrate import InitialValueProblem, Method, integrate
from stoichjax.simulation.run import Run
from stoichjax.simulation.schedule import Event, Input, make_schedule

_integrate = eqx.filter_jit(integrate)


def simulate(
    model: Model,
    ts: Any,
    *,
    initial: Initial = None,
    start: Any = None,
    inputs: Mapping[str, Input] | None = None,
    events: Sequence[Event] = (),
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str | diffrax.AbstractSolver = "tsit5",
    max_steps: int = 1_000_000,
) -> Run:
    """The states of `model` at the times `ts`, from `initial` at `start` (by default the first of `ts`).

    Populations are integrated as logarithms, so `rtol` holds however rare they are; `atol` is for the other states.
    `solver` is a name or any adaptive diffrax solver: "kvaerno5" suits stiff models. Under `jit`, `vmap` or `grad`
    a failure sets the run's `status` and leaves NaN; otherwise it raises.
    """
    require_model(model)
    ts = _checked_times(ts, start)
    xp = jnp if is_traced((ts, start)) else np
    times = ts if start is None else xp.concatenate([xp.reshape(as_float("start", start), 1), ts])
    schedule = make_schedule(model, inputs or {}, events, times[0])
    state = _start(model, initial)
    if not is_traced((model, state, schedule, times)):
        require_start(schedule.stretch(np.sum(schedule.time[1:] <= times[0])).driven(model, times[0]), state)
    method = Method(
        adaptive_solver(solver), _tolerance("rtol", rtol, 1e-13, 0.1), None, require_count("max_steps", max_steps)
    )
    if atol is not None:
        method = method._replace(atol=_tolerance("atol", atol, 1e-300, np.inf))
    ys, report = _integrate(InitialValueProblem(model, state, schedule), times, method)
    ys = ys if start is None else ys[1:]
    settings = {"start": times[0], "initial": state, "rtol": method.rtol, "atol": method.atol}
    run = Run(
        model, ts, ys, report.status, report.steps, report.reached, schedule, settings, solver_name(method.solver)
    )
    if not is_traced(report) and not run.ok:
        raise StoichjaxError(run.message)
    return run


def _checked_times(ts: Any, start: Any) -> Any:
    ts = as_float("ts", ts)
    if np.ndim(ts) != 1 or len(ts) < 1 + (start is None):
        raise StoichjaxError("ts must list the start and at least one later time, as in numpy.linspace(0, 100, 201).")
    if not is_traced((ts, start)):
        times = ts if start is None else np.append(as_float("start", start), ts)
        if not np.isfinite(times).all() or (np.diff(times) < 0).any():
            raise StoichjaxError("The times must be finite, in increasing order and not before the start.")
    return ts


def _start(model: Model, initial: Initial) -> tuple:
    """One scalar a state, so that only those that are differentiated cost a sensitivity."""
    state = model.initial_state(initial)
    if not is_traced(state) or not isinstance(initial, Mapping | list | tuple):
        return tuple(state)
    given = initial if isinstance(initial, Mapping) else dict(zip(model.state_names, initial, strict=True))
    return tuple(
        as_float(name, given[name]) if name in given else jax.lax.stop_gradient(value)
        for name, value in zip(model.state_names, state, strict=True)
    )


def _tolerance(name: str, value: Any, least: float, most: float) -> Any:
    value = as_float(name, value)
    if not is_traced(value) and (np.ndim(value) or not least <= value <= most):
        raise StoichjaxError(f"{name} must lie between {least:g} and {most:g}, but is {value}.")
    return value

"""Run a model through time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack, overload

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.core.declarations import as_float, is_traced, require_count
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import require_start
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.moments import at_time, state_jumps
from stoichjax.core.placement import on_cpu
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.kept import kept
from stoichjax.numerics.scales import sizes_for_runs
from stoichjax.numerics.steppers.choice import AUTOMATIC
from stoichjax.numerics.steppers.diffrax_solvers import adaptive_solver, solver_name
from stoichjax.numerics.thresholds import TINY
from stoichjax.simulation.integrate import InitialValueProblem, Method, Report, integrate
from stoichjax.simulation.run import Run, RunSettings
from stoichjax.simulation.schedule import Event, Input, Numbers, make_schedule
from stoichjax.simulation.stochastic.ensemble import Ensemble, simulate_jars
from stoichjax.simulation.stochastic.jars import MOST_RUNS, Jars, given_values

# A tighter tolerance is lost in rounding, and a looser one says nothing of the error.
_RTOL_RANGE = (1e-13, 0.1)
_ATOL_RANGE = (TINY, np.inf)
# A run that crosses a jump in more than this share of its steps is switching ever faster.
_CHATTERING = 0.05

_integrate_traced = eqx.filter_jit(integrate)


@eqx.filter_jit
@kept
def _integrate_once(problem: InitialValueProblem, times: Array, method: Method) -> tuple[Array, Report]:
    return integrate(problem, times, method)


class _RunOptions(TypedDict, total=False):
    """The keywords of `simulate`, so that a type checker can tell its result from `process` alone."""

    initial: Initial
    start: Scalar | None
    inputs: Mapping[str, Input] | None
    events: Sequence[Event]
    rtol: float
    atol: float | None
    solver: str | diffrax.AbstractSolver
    max_steps: int
    runs: int
    seed: int
    step: float | None


@overload
def simulate(model: Model, ts: Numbers, *, process: None = None, **options: Unpack[_RunOptions]) -> Run: ...
@overload
def simulate(
    model: Model, ts: Numbers, *, process: Mapping[str, float], **options: Unpack[_RunOptions]
) -> Ensemble: ...
def simulate(
    model: Model,
    ts: Numbers,
    *,
    initial: Initial = None,
    start: Scalar | None = None,
    inputs: Mapping[str, Input] | None = None,
    events: Sequence[Event] = (),
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: str | diffrax.AbstractSolver = AUTOMATIC,
    max_steps: int = 1_000_000,
    process: Mapping[str, float] | None = None,
    runs: int = 1,
    seed: int = 0,
    step: float | None = None,
) -> Run | Ensemble:
    """Run `model`, and give its states at the times `ts`.

    The run begins at the time `start`, by default the first of `ts`. `initial` replaces the default starts, as in
    `{"P": 1.0}`. `inputs` maps parameters to an `Input` each, and `events` is a list of `Event`s.

    Populations are integrated as logarithms, so `rtol` holds however rare they are. `atol` is for the other states.
    `solver` is a name or any diffrax solver. The default is "tsit5", and then "kvaerno5" if that fails, as it does
    on a stiff model. A run that fails raises an error. Under `jit`, `vmap` or `grad` there is no second try and no
    error: the run sets its `status` and holds NaN from then on.

    `process` maps states to the strength s of their noise, `d log X = (rate/X) dt + s dW`. The result then holds this
    many `runs`, drawn with `seed`. Their `step` is chosen from the rates unless you give it, and takes the place of
    `atol` and `max_steps`.
    """
    require_model(model)
    ts = _checked_times(ts, start)
    xp = jnp if is_traced((ts, start)) else np
    times = ts if start is None else xp.concatenate([xp.reshape(as_float("start", start), 1), ts])
    schedule = make_schedule(model, inputs or {}, events, times[0])
    state = _start(model, initial)
    if not is_traced((model, state, schedule, times)):
        first = schedule.stretch(np.count_nonzero(schedule.time[1:] <= times[0])).driven(model, times[0])
        require_start(at_time(first, times[0]), state)
    if process is not None or runs != 1 or step is not None:
        jars = Jars.alike(model, require_count("runs", runs, 1, MOST_RUNS), state, schedule, times[0])
        jars = jars.with_values(given_values(model, process=process))
        rtol = float(_tolerance("rtol", rtol, *_RTOL_RANGE))
        return simulate_jars(jars, np.asarray(ts), require_count("seed", seed, 0), solver, step, rtol)
    automatic = isinstance(solver, str) and solver.lower() == AUTOMATIC
    method = Method(
        solver=diffrax.Tsit5() if automatic else adaptive_solver(solver),
        rtol=_tolerance("rtol", rtol, *_RTOL_RANGE),
        atol=None if atol is None else _tolerance("atol", atol, *_ATOL_RANGE),
        max_steps=require_count("max_steps", max_steps),
        sizes=sizes_for_runs(model, state),
    )
    problem = InitialValueProblem(model, state, schedule)
    ys, report = _integrate(problem, times, method)
    # The driver for time and jumps turns to an implicit method by itself.
    second_try = automatic and not problem.in_pieces and not is_traced(report)
    if second_try and report.status in (SolveStatus.STEP_LIMIT, SolveStatus.BREAKDOWN):
        method = method._replace(solver=adaptive_solver("kvaerno5"))
        ys, report = _integrate(problem, times, method)
    ys = ys if start is None else ys[1:]
    settings = RunSettings(start=times[0], initial=state, rtol=method.rtol, atol=method.atol)
    run = Run(
        model, ts, ys, report.status, report.steps, report.reached, schedule, settings, solver_name(method.solver)
    )
    if not is_traced(report) and not run.ok:
        raise StoichjaxError(_failure(run, report))
    return run


def _integrate(problem: InitialValueProblem, times: AnyArray, method: Method) -> tuple[Array, Report]:
    """A single run is serial work. One that is traced belongs to the caller's program, wherever that runs."""
    if is_traced((problem, times, method)):
        return _integrate_traced(problem, times, method)
    with on_cpu():
        return _integrate_once(problem, jnp.asarray(times), method)


def _failure(run: Run, report: Report) -> str:
    """The run's own message, unless a jump is to blame."""
    at = f"t = {float(report.reached):g}"
    if report.jumps is not None:
        latest = itertools.compress(state_jumps(run.model), np.asarray(report.jumps.latest))
        names = " and ".join(repr(jump.name) for jump in latest)
        remedy = "Write one such jump as a steep but continuous function, or hold it on one side."
        if report.status == SolveStatus.SLIDING:
            return (
                f"At {at} the run would slide along the jumps {names} at once, which it can do in many ways. {remedy}"
            )
        if report.status == SolveStatus.STEP_LIMIT and report.jumps.crossings > _CHATTERING * report.steps:
            count = int(report.jumps.crossings)
            return f"The run used up its steps at {at}, after it had crossed the jump {names} {count:,} times. {remedy}"
    if run.model._anatomy().unnamed_jumps and report.status != SolveStatus.BAD_START:
        return (
            f"The run stopped at {at}. The rates have an unnamed jump, along which the solver cannot slide: write "
            'jnp.where(x < T, a, b) as self.jump("name", x, T, below=a, above=b). If that is not the cause: '
            f"{run.message}"
        )
    return str(run.message)


def _checked_times(given: Numbers, start: Scalar | None) -> Float[AnyArray, " time"]:
    ts = as_float("ts", given)
    if np.ndim(ts) != 1 or len(ts) < 1 + (start is None):
        raise StoichjaxError("ts must list the start and at least one later time, as in numpy.linspace(0, 100, 201).")
    if not is_traced((ts, start)):
        times = ts if start is None else np.append(as_float("start", start), ts)
        if not np.isfinite(times).all() or (np.diff(times) < 0).any():
            raise StoichjaxError("The times must be finite, in increasing order and not before the start.")
    return ts


def _start(model: Model, initial: Initial) -> tuple[Scalar, ...]:
    """One scalar a state, so that only those that are differentiated cost a sensitivity."""
    state = model.initial_state(initial)
    if not is_traced(state) or not isinstance(initial, Mapping | list | tuple):
        return tuple(state)
    given = initial if isinstance(initial, Mapping) else dict(zip(model.state_names, initial, strict=True))
    return tuple(
        as_float(name, given[name]) if name in given else jax.lax.stop_gradient(value)
        for name, value in zip(model.state_names, state, strict=True)
    )


def _tolerance(name: str, given: Scalar, least: float, most: float) -> Scalar:
    value = as_float(name, given)
    if not is_traced(value) and (np.ndim(value) or not least <= value <= most):
        raise StoichjaxError(f"{name} must lie between {least:g} and {most:g}, but is {value}.")
    return value

"""Integration on diffrax, with derivatives from error-controlled forward sensitivities.

Differentiating the steps themselves is inaccurate at a kink, where step control cannot see the Jacobian jump.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import kinks, stacked, valid_start
from stoichjax.core.model import Model
from stoichjax.numerics.control import KinkController, default_atol
from stoichjax.numerics.coordinates import from_log, layout, log_rates, to_log
from stoichjax.simulation.schedule import Schedule, jump

# A run's error is the sum of those of its steps, so each step is held to this share of the tolerance.
_STEP_SHARE = 0.1


class Status(enum.IntEnum):
    OK = 0
    BAD_START = 1
    STEP_LIMIT = 2
    BREAKDOWN = 3


class Course(NamedTuple):
    """What a run can be differentiated by, apart from its times."""

    model: Model
    start: tuple[Array, ...]
    schedule: Schedule


class Method(NamedTuple):
    solver: diffrax.AbstractSolver
    rtol: Any
    atol: Any
    max_steps: int


class Report(NamedTuple):
    status: Any
    steps: Any
    reached: Any


def _with_tangents(function: Callable[[Array, Array], Any], y: Array, theta: Array, seeds: Array) -> tuple[Array, Any]:
    """Apply `function(z, theta) -> (value, extra)` to row 0 of `y`, and its derivative to the sensitivities below."""
    if not len(seeds):
        value, extra = function(y[0], theta)
        return value[None], extra
    value, linear, extra = jax.linearize(function, y[0], theta, has_aux=True)
    return jnp.concatenate([value[None], jax.vmap(linear)(y[1:], seeds)]), extra


@eqx.filter_custom_jvp
def integrate(course: Course, times: Array, method: Method) -> tuple[Array, Report]:
    """The states at `times`, of which the first is the start. They are NaN from where the solve failed."""
    ys, report = _solve(lambda _: course, jnp.zeros(0), times, method)
    return ys[:, 0], report


@integrate.def_jvp
def _integrate_jvp(primals: tuple, tangents: tuple) -> tuple:
    (course, times, method), (course_dot, times_dot, _) = primals, tangents
    moving = jax.tree.map(lambda _, dot: dot is not None, course, course_dot)
    varied, still = eqx.partition(course, moving)
    theta, unravel = ravel_pytree(varied)
    theta = theta.astype(float)
    if kinks(course.model).any():
        theta, times = first_order_only((theta, times))
        still = first_order_only(still)
    ys, report = _solve(lambda theta: eqx.combine(unravel(theta), still), theta, times, method)
    ys_dot = jnp.einsum("tpn,p->tn", ys[:, 1:], ravel_pytree(course_dot)[0] / _scales(theta))
    if times_dot is not None:
        if len(course.schedule.time) > 1:
            raise StoichjaxError("A run with inputs or events cannot be differentiated by its times.")
        ys_dot += jax.vmap(course.model.vector_field)(ys[:, 0]) * (times_dot - times_dot[0])[:, None]
    return (ys[:, 0], report), (ys_dot, Report(None, None, None))


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """The identity, for use inside a derivative rule that must not be differentiated again."""
    return tree


@first_order_only.defjvp
def _refuse(*_: Any) -> Any:
    raise StoichjaxError(
        "Second derivatives of a run would miss the shift of each switching time. "
        "Take finite differences of the gradient, or simulate model.smoothed(width)."
    )


def _scales(theta: Array) -> Array:
    """Sensitivities are to relative changes, so that one tolerance suits them all."""
    return jax.lax.stop_gradient(jnp.where(theta == 0, 1.0, jnp.abs(theta)))


def _solve(build: Callable[[Array], Course], theta: Array, times: Array, method: Method) -> tuple[Array, Report]:
    """States and scaled sensitivities to `theta`, of shape (time, 1 + len(theta), state)."""
    model, start, schedule = build(theta)
    lift = functools.partial(_with_tangents, theta=theta, seeds=jnp.diag(_scales(theta)))
    biomass = layout(model).biomass
    implicit = isinstance(method.solver, diffrax.AbstractImplicitSolver)
    rtol = method.rtol * _STEP_SHARE
    defaults = np.array([state.initial for state in model.states])
    atol = default_atol(defaults, jnp.stack(start), rtol) if method.atol is None else method.atol * _STEP_SHARE
    rtol, atol, times = jax.lax.stop_gradient((rtol, jnp.broadcast_to(atol, len(start)), times))
    # Time counts from the start, so that a calendar time costs no digits.
    origin, clock = times[0], times - times[0]
    edges = jnp.clip(jnp.concatenate([clock[:1], schedule.time[1:] - origin, clock[-1:]]), 0, clock[-1])
    edges = jax.lax.stop_gradient(edges)

    def flags(logged: Array) -> tuple:
        return tuple(logged[i] if can else False for i, can in enumerate(biomass))

    def begin(_: Array, theta: Array) -> tuple[Array, Array]:
        z, logged = to_log(model, build(theta).start)
        return jnp.stack(z), jnp.array(logged)

    def run_stretch(carry: tuple, k: Array) -> tuple[tuple, None]:
        y, logged, ys, report = carry

        def event(z: Array, theta: Array) -> tuple[Array, Array]:
            now = build(theta).schedule.stretch(k)
            due = now.time >= origin
            z, new = jump(model, z, flags(logged), jnp.where(due, now.keep, 1.0), jnp.where(due, now.add, 0.0))
            return z, jnp.array(new)

        if len(schedule.time) > 1:
            y, logged = lift(event, y)

        def rates(t: Array, z: Array, theta: Array) -> tuple[Array, Array]:
            course = build(theta)
            rates, margins = log_rates(course.schedule.stretch(k).driven(course.model, origin + t), z, flags(logged))
            return jnp.stack(rates), stacked(margins)[kinks(model)] < 0

        def field(t: Any, y: Array) -> Array:
            return lift(functools.partial(rates, t), y)[0]

        t0, t1 = edges[k], jnp.where(report.status == Status.OK, edges[k + 1], edges[k])
        moves = _moving_entries(model, y, logged, field(t0, y)) if implicit else True
        inner = diffrax.PIDController(rtol=0.0, atol=1.0, dtmin=1e-15 * t1, force_dtmin=False)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.where(moves, field(t, jnp.where(moves, y, 0.0)), 0.0)),
            method.solver,
            t0,
            t1,
            jnp.maximum(1e-4 * (t1 - t0), 1e-13 * t1),
            y,
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=jnp.clip(clock, t0, t1)), diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=KinkController(
                rtol, rtol, inner.norm, atol, logged, lambda t, y: rates(t, y[0], theta)[1], inner
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=method.max_steps,
            throw=False,
        )
        path, end = (jnp.where(moves, saved, 0.0) for saved in solution.ys)
        reached = jnp.where(report.status == Status.OK, solution.ts[1][0], report.reached)
        path = jax.vmap(lambda y: lift(lambda z, _: (jnp.stack(from_log(z, flags(logged))), None), y)[0])(path)
        fine = (solution.result == diffrax.RESULTS.successful) | (t0 == t1)
        filled = (report.status == Status.OK) & (clock > t0) & (clock <= jnp.where(fine, t1, reached))
        overflow = jnp.any(filled & ~jnp.isfinite(path).all(axis=(1, 2)))
        fault = jnp.where(solution.result == diffrax.RESULTS.max_steps_reached, Status.STEP_LIMIT, Status.BREAKDOWN)
        status = jnp.where((report.status != Status.OK) | (fine & ~overflow), report.status, fault)
        report = Report(status, report.steps + solution.stats["num_steps"], reached)
        return (jnp.where(t1 > t0, end[0], y), logged, jnp.where(filled[:, None, None], path, ys), report), None

    blank = jnp.zeros((1 + len(theta), len(start)))
    first = schedule.stretch(jnp.sum(schedule.time[1:] <= origin)).driven(model, origin)
    valid = valid_start(first, start) & jnp.all(jnp.diff(clock) >= 0) & jnp.isfinite(clock[-1])
    valid &= jnp.all(schedule.keep >= 0) & jnp.all(schedule.add >= 0)
    for name, level in schedule.level.items():
        valid &= jnp.all(model.declared[name].allows(level))
    given, _ = lift(lambda _, theta: (jnp.stack(build(theta).start), None), blank)
    ys = jnp.where((valid & (clock == 0))[:, None, None], given[None], jnp.nan)
    report = Report(jnp.where(valid, Status.OK, Status.BAD_START).astype(int), jnp.zeros((), int), jnp.zeros(()))
    (*_, ys, report), _ = jax.lax.scan(run_stretch, (*lift(begin, blank), ys, report), jnp.arange(len(schedule.time)))
    return ys, report._replace(reached=jax.lax.stop_gradient(origin + report.reached))


def _moving_entries(model: Model, y: Array, logged: Array, slope: Array) -> Array:
    """False for the zeros of an absent population, which the linear algebra of an implicit step would blur."""
    roles = layout(model)
    absent = roles.biomass & ~logged[roles.owner] & (y[0, roles.owner] == 0)
    return ~(absent[None] & (y == 0) & (slope == 0))

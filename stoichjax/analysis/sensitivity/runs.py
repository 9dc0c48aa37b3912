"""The derivatives of a run's quantities in chosen parameters and initial states."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import evaluate, kinks, stacked
from stoichjax.core.model import Model
from stoichjax.simulation.integrate import InitialValueProblem, Method, integrate
from stoichjax.simulation.run import Run


def start_names(model: Model) -> list[str]:
    return [f"init.{name}" for name in model.state_names]


def quantity_names(model: Model) -> list[str]:
    """The states, then the derived quantities."""
    return [*model.state_names, *model.derived(tuple(jnp.asarray(model.initial_state())))]


def values_of(course: InitialValueProblem, names: Sequence[str]) -> np.ndarray:
    known = course.model.parameters | dict(zip(start_names(course.model), course.start, strict=True))
    return np.array([known[name] for name in names], dtype=float)


@eqx.filter_jit
def run_slopes(
    course: InitialValueProblem,
    times: np.ndarray,
    method: Method,
    names: tuple[str, ...],
    at: np.ndarray,
    quantities: tuple[str, ...],
) -> tuple[Array, Array, Array]:
    """The quantities (time, quantity) with `names` set to `at`, their derivatives in those, and whether it ran.

    The first of `times` is the start. A run that fails is NaN throughout.
    """

    def solved(at: Array) -> tuple[Array, tuple[Array, Array]]:
        given = dict(zip(names, at, strict=True))
        start = tuple(given.pop(*pair) for pair in zip(start_names(course.model), course.start, strict=True))
        model = course.model._with(**given)
        ys, report = integrate(InitialValueProblem(model, start, course.schedule), times, method)
        run = Run(model, times, ys, report.status, report.steps, report.reached, course.schedule, {}, "")
        found = jnp.stack([run[name] for name in quantities], axis=1)
        return found, (found, run.ok)

    slopes, (values, ok) = jax.jacfwd(solved, has_aux=True)(jnp.asarray(at))
    return jnp.where(ok, values, jnp.nan), jnp.where(ok, slopes, jnp.nan), ok


def run_margins(run: Run) -> np.ndarray:
    """The least distance of each switch from its kink, at the start and at the run's times."""
    schedule = jax.tree.map(jnp.asarray, run._schedule)

    def at(t: Array, y: Array) -> Array:
        now = schedule.stretch(jnp.sum(schedule.time[1:] <= t)).driven(run.model, t)
        return stacked(evaluate(now, y)[1])

    ts, ys = np.append(run._settings["start"], run.ts), np.vstack([run._settings["initial"], run.ys])
    return np.where(kinks(run.model), np.abs(jax.jit(jax.vmap(at))(ts, ys)).min(axis=0), np.inf)

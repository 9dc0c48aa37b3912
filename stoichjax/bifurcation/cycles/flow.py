"""Integrate in the coordinates of `FaceField`, in compiled code: to an end, with sensitivities, or step by step.

The sides are not held. Sensitivities are under error control, and that makes the steps resolve the jump of the Jacobian
at a switch. A coordinate is a logarithm or close to one, so every tolerance here is absolute. The loops hold a row for
each state in a tuple, which compiles to code that is more than twice as fast as that for one array.

Steps are explicit (Tsit5), or implicit (Rodas4) if the caller says that the orbit is `stiff`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.cycles.shooting import Segments
from stoichjax.bifurcation.field import FaceField
from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.numerics.adaptive import Integrator, Progress
from stoichjax.numerics.control import Tolerance, error_ratios
from stoichjax.numerics.sensitivities import extend, values_of
from stoichjax.numerics.steppers.base import Step
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.numerics.thresholds import TINY

Rows: TypeAlias = tuple[Array, ...]
"""A number or an extended array for each state."""

MOST_STEPS = 20_000
"""For one segment or one orbit. Only a runaway orbit needs more, or a stiff one in explicit steps."""

RECORDED_STEPS = 512
"""A compiled loop needs a buffer of fixed size. A longer orbit takes several calls."""

SEGMENTS = 16
"""Segments are integrated in groups of this many, so that one compilation serves any mesh."""

# With its stages in a loop the rate is compiled once and not six times, and these steps are no slower for it.
_EXPLICIT = Tsit5(unrolled=False)
# The first step of a segment tries this share of it. A poor choice costs only a few steps.
_FIRST_SHARE = 1 / 20
# An orbit of unknown length starts with a step that moves it about this far, and takes at least this many steps.
_FIRST_MOVE = 0.01
_FEWEST_STEPS = 4
# An orbit that needs more attempts than this for each step that it keeps has broken down.
_ATTEMPTS_PER_STEP = 4
# Sensitivities steer Newton's method and give the multipliers, neither of which needs the accuracy of the state.
_SLACK = 1e3
_IMPLICIT_SLACK = 10.0
# No step is short enough for a huge jump of the Jacobian, and below this share of a segment its effect is negligible.
_NEGLIGIBLE_STEP = 1e-9
_UNLIMITED_SLACK = 1e100
# The sensitivities of a stiff segment begin with a fast decay, which an implicit step gets right in the end without
# following it. So they may err by this much in a step, except in the direction of the orbit, which has no such decay.
_ERROR_OF_DECAY = 1e-3


def plain_flow(
    rate: Callable[[Array], Array], u: Float[Array, " state"], duration: Scalar, tolerance: Scalar
) -> tuple[Float[Array, " state"], Float[Array, " state"]]:
    """The end of an integration, which is NaN if the steps run out, and the rate there."""
    integrator = Integrator(_EXPLICIT, lambda _, u: rate(u), lambda _, step: _error_of_state(step, tolerance))
    last = integrator.run(Progress.start(u, rate(u), _FIRST_SHARE * duration), duration, MOST_STEPS)
    return jnp.where(last.t >= duration, last.y, jnp.nan), last.slope


def sensitive_flow(
    rate: Callable[[FaceField, Rows], Rows],
    field: FaceField,
    slopes: Float[AnyArray, "shift leaf"],
    starts: Float[Array, "segment state"],
    durations: Float[Array, " segment"],
    tolerance: Scalar,
    stiff: bool = False,
) -> Segments:
    """Integrate `rate(field, u)` from each start, with the derivatives in the start and along the `slopes`."""
    size = starts.shape[1]
    seeds = jnp.eye(1 + size + len(slopes))
    shifted = field.shifted(slopes)
    coefficients, _ = extend(lambda shift: (shifted(shift).coefficients, None), seeds[:, 1 + size :])

    @jax.jit  # Traced once, for the start and for the steps.
    def extended_rate(_: Scalar, y: Rows) -> Rows:
        return extend(lambda u, numbers: (rate(field.with_coefficients(numbers), u), None), y, coefficients)[0]

    def segment(start: Array, duration: Array) -> Segments:
        y = tuple(start[i] * seeds[0] + seeds[1 + i] for i in range(size))
        first = Progress.start(y, extended_rate(jnp.zeros(()), y), _FIRST_SHARE * duration)
        start_rate = jnp.stack(values_of(first.slope))
        along_orbit = start_rate @ seeds[1 : 1 + size] / (jnp.abs(start_rate).max() + TINY)

        def error_ratio(y: Rows, step: Step) -> Array:
            leeway = jnp.where(step.dt > _NEGLIGIBLE_STEP * duration, 1.0, _UNLIMITED_SLACK)
            if stiff:
                return _implicit_error(y, step, along_orbit, tolerance, leeway)
            return _error_of_rows(y, step, Tolerance(tolerance, slack=leeway * _SLACK))

        stepper = Rodas4(extended=True) if stiff else _EXPLICIT
        last = Integrator(stepper, extended_rate, error_ratio).run(first, duration, MOST_STEPS)
        end = jnp.stack(last.y)
        return Segments(
            end=jnp.where(last.t == duration, end[:, 0], jnp.nan),
            by_start=end[:, 1 : 1 + size],
            by_shift=end[:, 1 + size :],
            start_rate=start_rate,
            end_rate=jnp.stack(values_of(last.slope) if stepper.reuses_slope else rate(field, values_of(last.y))),
        )

    # One after another, since the segments differ widely in their numbers of steps.
    return jax.lax.map(lambda pair: segment(*pair), (starts, durations))


class RecordedSteps(NamedTuple):
    rows: Float[Array, "step 1+2*state"]
    """The time, u and du/dt after each step, from the start on."""
    filled: Int[Array, ""]


class _Recording(NamedTuple):
    progress: Progress
    steps: RecordedSteps
    segment: Int[Array, ""]
    stale: Bool[Array, ""]
    """Whether the state has been set to a node since its slope was computed."""


def recorded_flow(
    field: FaceField,
    starts: Float[Array, "segment state"],
    ends: Float[Array, " segment"],
    tolerance: Scalar,
    most_steps: Scalar,
    stiff: bool,
) -> RecordedSteps:
    """The steps from the first start to the last of the times `ends`, until there are enough or they break down.

    At each earlier end the residents go on from the next start, and the absent populations from where they are.
    """

    @jax.jit  # Traced once, for the start and for the steps.
    def rate(_: Scalar, u: Rows) -> Rows:
        return field.per_state(u).change

    stepper = Rodas4() if stiff else _EXPLICIT
    integrator = Integrator(stepper, rate, lambda _, step: _error_of_state(step, tolerance))

    def row(progress: Progress) -> Array:
        return jnp.stack([progress.t, *progress.y, *progress.slope])

    def unfinished(now: _Recording) -> Array:
        sound = now.progress.attempts < _ATTEMPTS_PER_STEP * RECORDED_STEPS
        return (now.progress.t < ends[-1]) & (now.steps.filled < most_steps) & sound

    def attempt(now: _Recording) -> _Recording:
        end = ends[now.segment]
        progress, kept = integrator.attempt(now.progress, end, now.stale)
        rows, filled = now.steps
        # The row of a rejected step is written too, and then overwritten.
        rows = jax.lax.dynamic_update_index_in_dim(rows, row(progress), filled, axis=0)
        arrived = progress.t >= end
        segment = jnp.minimum(now.segment + arrived, len(ends) - 1)
        y = tuple(jnp.where(arrived & ~field.absent[i], starts[segment, i], u) for i, u in enumerate(progress.y))
        stale = arrived | (now.stale & ~kept)
        return _Recording(progress._replace(y=y), RecordedSteps(rows, filled + kept), segment, stale)

    u = tuple(starts[0])
    slope = rate(jnp.zeros(()), u)
    dt = jnp.minimum(ends[-1] / _FEWEST_STEPS, _FIRST_MOVE / (_greatest(map(jnp.abs, slope)) + _FIRST_MOVE))
    first = Progress.start(u, slope, dt)
    steps = RecordedSteps(jnp.zeros((RECORDED_STEPS, 1 + 2 * len(u))).at[0].set(row(first)), jnp.ones((), int))
    return jax.lax.while_loop(unfinished, attempt, _Recording(first, steps, jnp.zeros((), int), jnp.array(False))).steps


def _greatest(rows: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, rows).max()


def _error_of_state(step: Step, tolerance: Scalar) -> Array:
    return _greatest(error_ratios(error, jnp.asarray(tolerance)) for error in step.error)


def _error_of_rows(y: Rows, step: Step, tolerance: Tolerance) -> Array:
    return _greatest(map(error_ratios, step.error, map(tolerance.allowed_extended, y, step.y)))


def _implicit_error(y: Rows, step: Step, along_orbit: Array, tolerance: Scalar, leeway: Array) -> Array:
    """The sensitivity `along_orbit` is held tightly. It sees each switch, and it turns as the slow directions do."""
    allowed = leeway * _IMPLICIT_SLACK * tolerance
    of_direction = (
        error_ratios(jnp.sum(error * along_orbit), allowed * (1 + jnp.abs(jnp.sum(row * along_orbit))))
        for error, row in zip(step.error, y, strict=True)
    )
    of_rows = _error_of_rows(y, step, Tolerance(tolerance, slack=leeway * _ERROR_OF_DECAY / tolerance))
    return jnp.maximum(of_rows, _greatest(of_direction))

"""The minimum and the maximum of each state on a cycle, with their derivatives.

The time of each extreme is bracketed by samples and found by bisection on the state's rate. A change of that time has
no effect to first order, so the derivatives are those of the state at a fixed time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.bifurcation.cycles.flow import plain_flow
from stoichjax.bifurcation.tracking.cycle_system import CycleParts, CycleSystem, Variables, WithJacobian
from stoichjax.numerics.sensitivities import with_jacobian

# A mesh is even in arclength, so this many samples in each segment find the highest of several peaks.
_SAMPLES_PER_SEGMENT = 12
# The time is then known to 1e-9 of the bracket. At a kink that is also the error of the value.
_BISECTIONS = 30
# These integrations only place the times, so they can be rougher than the one that gives the values.
_ACCURACY = 1e-11
# An integration needs a length, so a time is at least this share into its segment.
_LEAST_OFFSET = 1e-9


class _TimeOnMesh(NamedTuple):
    segment: Int[Array, "*time"]
    offset: Float[Array, "*time"]


class _TimeBracket(NamedTuple):
    before: Array
    after: Array


def extremes(system: CycleSystem, variables: Variables) -> WithJacobian:
    """The minimum of each state, and then the maximum of each."""
    solved = system.split(variables)
    size = solved.nodes.shape[1]
    signs = np.repeat([-1.0, 1.0], size)
    states = np.tile(np.arange(size), 2)
    segment, offset = _times_of_peaks(system, solved, signs, states)
    to_peaks = system.shoot(CycleParts(solved.nodes[segment], offset, solved.values))

    def to_first_order(variables: Variables) -> Float[Array, " 2*state"]:
        nodes, _, values = system.split(variables)
        moved = jnp.einsum("kij,kj->ki", to_peaks.by_start, (nodes - solved.nodes)[segment])
        u = to_peaks.end + moved + to_peaks.by_shift @ ((values - solved.values) / system.units)
        return jax.vmap(system.field.at(values).state)(u)[np.arange(len(states)), states]

    return WithJacobian(*with_jacobian(to_first_order, variables))


def _times_of_peaks(system: CycleSystem, cycle: CycleParts, signs: np.ndarray, states: np.ndarray) -> _TimeOnMesh:
    """When each of `states`, times its sign, is greatest."""
    nodes, durations, values = cycle
    field = system.field.at(values)
    rate = jax.jit(lambda u: field(u).change)  # Traced once, for all of its uses.
    period = durations.sum()
    beginnings = jnp.cumsum(durations) - durations

    def on_mesh(t: Array) -> _TimeOnMesh:
        t = t % period
        segment = jnp.sum(beginnings <= t) - 1
        return _TimeOnMesh(segment, jnp.maximum(t - beginnings[segment], _LEAST_OFFSET * durations[segment]))

    def state_and_rate(t: Array) -> tuple[Array, Array]:
        segment, offset = on_mesh(t)
        u, change = plain_flow(rate, nodes[segment], offset, _ACCURACY)
        return jax.jvp(field.state, (u,), (change,))

    shares = np.arange(_SAMPLES_PER_SEGMENT) / _SAMPLES_PER_SEGMENT
    times = (beginnings[:, None] + durations[:, None] * shares[None]).ravel()
    samples, _ = jax.lax.map(state_and_rate, times)
    earlier = jnp.append(times[-1] - period, times[:-1])
    later = jnp.append(times[1:], period)

    def time_of_peak(sign: Array, state: Array) -> Array:
        def halve(_turn: int, bracket: _TimeBracket) -> _TimeBracket:
            middle = (bracket.before + bracket.after) / 2
            _, rates = state_and_rate(middle)
            past = sign * rates[state] <= 0
            return _TimeBracket(jnp.where(past, bracket.before, middle), jnp.where(past, middle, bracket.after))

        highest = (sign * samples[:, state]).argmax()
        before, after = jax.lax.fori_loop(0, _BISECTIONS, halve, _TimeBracket(earlier[highest], later[highest]))
        return (before + after) / 2

    return jax.vmap(on_mesh)(jax.lax.map(lambda pair: time_of_peak(*pair), (signs, states)))

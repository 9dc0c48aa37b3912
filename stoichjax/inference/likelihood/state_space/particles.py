"""A particle filter, whose estimate of the likelihood is unbiased and assumes no normal law.

A plain one would need very many particles for long series or precise measurements. So the smoother's messages steer the
noise of each particle towards the measurements to come, and decide which particles are kept. The weights undo both, so
poor guidance costs precision and nothing else (Guarniero, Johansen and Lee 2017, the iterated auxiliary particle
filter). Particles take the steps of stochastic runs: half the noise, the rates, and the other half.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray
from stoichjax.inference.likelihood.state_space.jar import Jar
from stoichjax.inference.likelihood.state_space.kalman import numbers_at
from stoichjax.inference.likelihood.state_space.plan import FilterPlan, FilterStops
from stoichjax.inference.likelihood.state_space.prediction import units
from stoichjax.inference.likelihood.state_space.smoother import Message, Messages
from stoichjax.inference.likelihood.state_space.update import level_of, log_density
from stoichjax.inference.study.unknowns import Position
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.control import SolveStatus, Tolerance
from stoichjax.numerics.coordinates import dot
from stoichjax.numerics.kept import kept
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.splitting import Splitting
from stoichjax.numerics.thresholds import SMALL

PARTICLES = 128
# The errors of a particle's solver need only be small beside the noise.
_RTOL = 1e-4
# All particles wait for the slowest, which may take this many attempts in one step of the noise.
_MOST_ATTEMPTS = 200
# Particles are drawn anew once their weights are worth less than this share of them.
_LEAST_EFFECTIVE_SHARE = 0.5


class ParticleRun(NamedTuple):
    log_likelihood: Float[Array, " series"]
    lost: Float[Array, ""]
    """The weight of the particles for which the solver ran out of steps, summed over the stops."""


class _Cloud(NamedTuple):
    z: Float[Array, "particle state"]
    log_weights: Float[Array, " particle"]
    """They sum to 1, and include the `promise`."""
    promise: Float[Array, " particle"]
    """The log density of the later measurements, by the smoother's message."""


class _Steering(NamedTuple):
    """The noise of half a step, in its own deviations, is `shift - gain @ (z - at) + root @ normal`."""

    at: Float[AnyArray, "*stop state"]
    shift: Float[AnyArray, "*stop noise"]
    gain: Float[AnyArray, "*stop noise state"]
    root: Float[AnyArray, "*stop noise noise"]
    """Triangular."""

    @classmethod
    def by(cls, message: Message, loadings: Float[np.ndarray, "stop state noise"]) -> "_Steering":
        transposed = loadings.swapaxes(-1, -2)
        covariance = np.linalg.inv(np.eye(loadings.shape[-1]) + transposed @ message.precision @ loadings)
        weighted = covariance @ transposed
        shift = (weighted @ message.pull[..., None])[..., 0]
        return cls(message.at, shift, weighted @ message.precision, np.linalg.cholesky(covariance))

    def draw(self, z: Float[Array, " state"], normal: Float[Array, " noise"]) -> tuple[Float[Array, " noise"], Array]:
        """The noise, and the logarithm of its true density over the steered one."""
        noise = self.shift - _times(self.gain, z - self.at) + _times(self.root, normal)
        return noise, jnp.sum((normal**2 - noise**2) / 2 + jnp.log(jnp.diag(self.root)))


class Guide(NamedTuple):
    """What the smoother tells the particles at each stop. All runs share it."""

    step: Float[AnyArray, " *stop"]
    """The time since the stop before."""
    steering: tuple[_Steering, ...]
    """For both halves of the step."""
    later: Message

    @classmethod
    def of(cls, plan: FilterPlan, x: Position, messages: Messages) -> "Guide":
        steps = np.where(plan.stops.first, 0.0, plan.stops.time - np.roll(plan.stops.time, 1))
        halves = (messages.leaving, messages.arriving)
        scale = np.sqrt(steps / 2)[:, None, None]
        steering = tuple(_Steering.by(one, scale * np.asarray(_loadings(plan, x, one.at))) for one in halves)
        return jax.device_put(cls(steps, steering, messages.after))


@jax.jit
@kept
def _loadings(
    plan: FilterPlan, x: Float[Array, " unknown"], zs: Float[Array, "stop state"]
) -> Float[Array, "stop state noise"]:
    numbers = numbers_at(plan, x, sensitivities=False)

    def at(stop: FilterStops, z: Array) -> Array:
        jar, _ = numbers.at(plan, stop)
        return jar.diffusion.loadings(stop.time, tuple(z)) * jar.strengths[None]

    return jax.vmap(at)(plan.stops, zs)


@functools.partial(jax.jit, compiler_options=serial_loop_options())
@kept
def run_particles(plan: FilterPlan, count: int, x: Float[Array, " unknown"], guide: Guide, seed: int) -> ParticleRun:
    """One estimate from the first `count` stops."""
    numbers = numbers_at(plan, x, sensitivities=False)
    key = jax.random.key(seed)

    def reach(k: Array, so_far: tuple[_Cloud, ParticleRun]) -> tuple[_Cloud, ParticleRun]:
        cloud, run = so_far
        stop, (step, steering, later) = jax.tree.map(lambda leaf: leaf[k], (plan.stops, guide))
        jar, _ = numbers.at(plan, stop)
        of_noise, of_resampling = jax.random.split(jax.random.fold_in(key, k))
        cloud = jax.tree.map(functools.partial(jnp.where, stop.first), _new_cloud(jnp.stack(jar.start())), cloud)

        def move(z: Array) -> tuple[Array, Array, Array]:
            normals = jax.random.normal(of_noise, (PARTICLES, 2, len(plan.noise.names)))
            return jax.vmap(functools.partial(_moved, jar, step, steering))(z, normals)

        still = (jnp.zeros(PARTICLES), jnp.zeros(PARTICLES, int))
        z, log_ratios, status = jax.lax.cond(step > 0, move, lambda z: (z, *still), cloud.z)
        distance = z - later.at[None]
        promise = jax.vmap(lambda d: jnp.sum(d * (later.pull - _times(later.precision, d) / 2)))(distance)
        logs = cloud.log_weights + log_ratios + _log_densities(jar, z) + promise - cloud.promise
        logs = jnp.where((status == SolveStatus.OK) & jnp.isfinite(logs), logs, -jnp.inf)
        gain = logsumexp(logs)
        lost = jnp.sum(jnp.exp(cloud.log_weights) * (status == SolveStatus.STEP_LIMIT))
        if plan.events:
            z = jax.vmap(lambda z: jnp.stack(jar.jumped(tuple(z))))(z)

        cloud = _Cloud(z, logs - gain, promise)
        # A particle that has failed must go, or the others would wait for it at every step.
        thin = 1 / jnp.sum(jnp.exp(2 * cloud.log_weights)) < _LEAST_EFFECTIVE_SHARE * PARTICLES
        cloud = jax.lax.cond(thin | jnp.isinf(logs).any(), _resampled, lambda cloud, _: cloud, cloud, of_resampling)
        return cloud, ParticleRun(run.log_likelihood.at[stop.series].add(gain), run.lost + lost)

    start = ParticleRun(jnp.zeros(len(numbers.values.laws)), jnp.zeros(()))
    return jax.lax.fori_loop(0, count, reach, (_new_cloud(jnp.zeros(len(plan.logged))), start))[1]


def _new_cloud(z: Float[Array, " state"]) -> _Cloud:
    return _Cloud(jnp.tile(z[None], (PARTICLES, 1)), jnp.full(PARTICLES, -np.log(PARTICLES)), jnp.zeros(PARTICLES))


def _moved(
    jar: Jar, step: Array, steering: tuple[_Steering, ...], z: Float[Array, " state"], normals: Float[Array, "2 noise"]
) -> tuple[Array, Array, Array]:
    """One particle at the stop, the logarithm of the weight for its steering, and a `SolveStatus`."""
    tolerance = Tolerance(_RTOL, _RTOL * SMALL * jnp.array(units(jar)), jnp.array(jar.logged))
    splitting = Splitting(jar.diffusion, jar.plan.stepper or Rodas4(autonomous=False), tolerance, _MOST_ATTEMPTS)
    size = jar.strengths * jnp.sqrt(step / 2)
    first, first_ratio = steering[0].draw(z, normals[0])
    halfway = splitting.step(jar.stop.time - step, z, step, jnp.stack([size * first, jnp.zeros_like(first)]))
    second, second_ratio = steering[1].draw(halfway.z, normals[1])
    return jar.diffusion.kick(jar.stop.time, halfway.z, size * second).z, first_ratio + second_ratio, halfway.status


def _log_densities(jar: Jar, z: Float[Array, "particle state"]) -> Float[Array, " particle"]:
    """Of the stop's measurement, if it has one."""
    levels = jax.vmap(lambda z: level_of(jar, tuple(z)))(z)
    branches: list[Callable[..., Array]] = [
        lambda *_: jnp.zeros(PARTICLES),
        *(functools.partial(log_density, law) for law in jar.plan.laws),
    ]
    return jax.lax.switch(jar.stop.law + 1, branches, jar.stop.value, levels, jar.of_channel("noise") * jar.stop.error)


def _resampled(cloud: _Cloud, key: Array) -> _Cloud:
    """By systematic resampling."""
    places = (jax.random.uniform(key) + np.arange(PARTICLES)) / PARTICLES
    shares = jnp.cumsum(jnp.exp(cloud.log_weights))
    chosen = jnp.searchsorted(shares, places * shares[-1], method="compare_all")
    return _Cloud(cloud.z[chosen], jnp.full(PARTICLES, -np.log(PARTICLES)), cloud.promise[chosen])


def _times(matrix: AnyArray, vector: Array) -> Array:
    """Unlike a product of matrices, this fuses with what is around it."""
    return dot(matrix.T, vector)

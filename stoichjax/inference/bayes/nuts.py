"""numpyro's NUTS, with chains on threads that share one compiled kernel and one dense mass matrix."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from stoichjax.core.setup import usable_cores
from stoichjax.inference.bayes.density import Density
from stoichjax.simulation.series import SeriesSettings

# Chains return to the host after this many draws, to report progress and to let an interrupt through.
_CHUNK = 50
# The shares of the warm-up after which the mass matrix is estimated anew. The rest tunes the step size.
_WINDOWS = (0.15, 0.4, 0.75)
STATS = ("diverging", "solver_failed", "n_steps", "acceptance_rate", "energy", "lp", "step_size")
_start_averaging, _average = dual_averaging()


class Settings(NamedTuple):
    chains: int
    draws: int
    warmup: int
    target_accept: float
    max_depth: int


class Chain(NamedTuple):
    w: Any
    potential: Any
    gradient: Any
    key: Any
    log_step: Any
    averaging: Any


@functools.partial(jax.jit, static_argnames="max_depth")
def _advance(
    density: Density, effort: SeriesSettings, chain: Chain, mass: tuple, count: Array, target: Array, max_depth: int
) -> tuple[Chain, Array]:
    """`count` transitions, as rows of w, x and STATS. They tune the step size unless `target` is NaN."""
    # NUTS reports an infinite potential as a divergence. This tells which of them were the solver's doing.
    failed = jax.new_ref(jnp.array(False))

    def potential(w: Array) -> Array:
        at = jax.lax.stop_gradient(w)
        value, gradient, failure = density.potential(at, effort)
        failed[...] |= failure
        return value + gradient @ (w - at)

    start, transition = hmc(potential, algo="NUTS")
    template = start(
        ParamInfo(chain.w, chain.potential, chain.gradient),
        0,
        inverse_mass_matrix=jnp.ones_like(chain.w),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=max_depth,
        trajectory_length=None,
        rng_key=chain.key,
    )
    matrices = dict(zip(("inverse_mass_matrix", "mass_matrix_sqrt", "mass_matrix_sqrt_inv"), mass, strict=True))

    def draw(i: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
        chain, rows = carry
        failed[...] = jnp.array(False)
        tuning = template.adapt_state._replace(step_size=jnp.exp(chain.log_step), **matrices)
        state = template._replace(z=chain.w, potential_energy=chain.potential, z_grad=chain.gradient)
        state = transition(state._replace(rng_key=chain.key, adapt_state=tuning))
        stats = [state.diverging & ~failed[...], failed[...], state.num_steps, state.accept_prob, state.energy]
        row = [state.z, density.position(state.z)[0], jnp.array([*stats, -state.potential_energy, tuning.step_size])]
        averaging = _average(target - state.accept_prob, chain.averaging)
        log_step = jnp.where(jnp.isnan(target), chain.log_step, averaging[0])
        chain = Chain(state.z, state.potential_energy, state.z_grad, state.rng_key, log_step, averaging)
        return chain, rows.at[i].set(jnp.concatenate(row))

    return jax.lax.fori_loop(0, count, draw, (chain, jnp.zeros((_CHUNK, 2 * len(chain.w) + len(STATS)))))


def prepare(density: Density, effort: SeriesSettings, max_depth: int) -> None:
    """Compile the sampler, which needs only the shapes of its arguments."""
    size = len(density.has_prior)
    _call(density, effort, _new_chain(np.zeros(size), np.random.default_rng(0)), np.eye(size), 0, np.nan, max_depth)


def _call(
    density: Density,
    effort: SeriesSettings,
    chain: Chain,
    matrix: np.ndarray,
    count: int,
    target: float,
    max_depth: int,
) -> tuple[Chain, np.ndarray]:
    """`_advance` on plain arrays, whose types never change, so that it is compiled once."""
    factor = np.linalg.cholesky(matrix)
    arguments = (density, effort, chain, (matrix, np.linalg.inv(factor).T, factor.T), count, target)
    chain, rows = jax.device_get(_advance(*jax.tree.map(np.asarray, arguments), max_depth))
    return chain, rows[:count]


def run_chains(
    density: Density,
    effort: SeriesSettings,
    starts: list[np.ndarray],
    matrix: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    tick: Callable[[str], None],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Draws of x as (chain, draw, unknown), and their statistics. `matrix` is a first guess of the covariance."""
    size, done, stopped = len(matrix), [0] * settings.chains, threading.Event()
    chains = []
    for start in starts:
        # A transition whose steps go nowhere finds the true potential, and spares compiling the solver again.
        chain = _new_chain(start, rng)
        still, _ = _call(density, effort, chain._replace(log_step=-40.0), matrix, 1, np.nan, settings.max_depth)
        chains.append(still._replace(log_step=chain.log_step))

    def run(index: int, count: int, target: float) -> np.ndarray:
        parts = []
        for part in np.diff([*range(0, count, _CHUNK), count]).tolist():
            if stopped.is_set():
                raise InterruptedError
            chains[index], rows = _call(density, effort, chains[index], matrix, part, target, settings.max_depth)
            parts.append(rows)
            done[index] += part
            tick(f"sampling: {sum(done)} of {settings.chains * (settings.warmup + settings.draws)}")
        return np.concatenate(parts)

    with ThreadPoolExecutor(min(settings.chains, usable_cores())) as pool:

        def run_all(count: int, target: float) -> np.ndarray:
            return np.array(list(pool.map(lambda i: run(i, count, target), range(settings.chains))))

        try:
            ends = np.unique(np.ceil(np.array([0, *_WINDOWS, 1]) * settings.warmup).astype(int))
            for count, end in zip(np.diff(ends), ends[1:], strict=True):
                chains[:] = [_retuned(chain) for chain in chains]
                visited = run_all(count, settings.target_accept)[:, count // 4 :, :size].reshape(-1, size)
                # All chains share the geometry, so they share what they have learnt of it.
                log_step = np.median([chain.averaging[1] for chain in chains])
                chains[:] = [chain._replace(log_step=log_step) for chain in chains]
                if end < settings.warmup and len(visited) > 1:
                    weight = len(visited) / (len(visited) + 2 * size + 10)
                    matrix = weight * np.atleast_2d(np.cov(visited.T)) + (1 - weight) * matrix
            rows = run_all(settings.draws, np.nan)
        finally:
            stopped.set()
    return rows[..., size : 2 * size], dict(zip(STATS, np.moveaxis(rows[..., 2 * size :], -1, 0), strict=True))


def _retuned(chain: Chain) -> Chain:
    zero = np.zeros(())
    return chain._replace(averaging=(zero, zero, zero, np.zeros((), np.int32), np.asarray(chain.log_step) + 1.0))


def _new_chain(w: np.ndarray, rng: np.random.Generator) -> Chain:
    """Its potential is set absurdly high, so that its first transition accepts any point."""
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    return _retuned(Chain(w, 1e30, np.zeros_like(w), key, np.log(0.5 * len(w) ** -0.25), None))

"""Run the chains side by side on threads: a warm-up in windows, and then the draws.

Within a window each chain tunes its own step size. After it, all take their median step, and one dense mass matrix from
the positions that all of them visited. The chains share their geometry, so they share what they have learnt of it. With
that, and a first matrix from the curvature at the mode, a short warm-up is enough.
"""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from stoichjax.core.placement import Threads
from stoichjax.core.setup import usable_cores
from stoichjax.inference.bayes.density import PosteriorDensity
from stoichjax.inference.bayes.nuts import CHUNK, ChainDraws, ChainState, KernelSettings, MassMatrix, advance_chain
from stoichjax.inference.bayes.records import SamplerSettings

# The shares of the warm-up at which its windows end. They grow, as a better matrix makes each worth more. The last only
# tunes the step size to the final matrix.
_WINDOW_ENDS = (0.15, 0.4, 0.75, 1.0)
# One in this many of a window's draws, its first, are left out of the matrix. The step size is still settling there.
_SETTLING = 4
# The previous matrix counts as this many draws for each unknown, and this many more. That keeps the new one definite
# where a window has too few draws for a dense covariance.
_PRIOR_DRAWS_PER_UNKNOWN = 2
_PRIOR_DRAWS = 10
# Steps of e^-40 are lost in the rounding of any position.
_LOG_STEP_IN_PLACE = -40.0


def run_chains(
    density: PosteriorDensity,
    starts: list[Float[np.ndarray, " unknown"]],
    covariance: Float[np.ndarray, "unknown unknown"],
    settings: SamplerSettings,
    rng: np.random.Generator,
    tick: Callable[[str], None],
) -> ChainDraws:
    """The draws after warm-up, with leading axes (chain, draw). `covariance` is a first guess of the posterior's."""
    untuned = KernelSettings(MassMatrix.for_covariance(covariance), False, settings.target_accept)
    states = [_with_potential(density, ChainState.start(w, rng), untuned, settings.max_depth) for w in starts]
    ensemble = _Ensemble(density, states, settings, tick)
    done = 0
    for end in np.unique(np.ceil(np.array(_WINDOW_ENDS) * settings.warmup).astype(int)).tolist():
        if not (count := end - done):
            continue
        visited = ensemble.run(count, covariance, tunes_step=True).w[:, count // _SETTLING :]
        ensemble.share_step()
        if end < settings.warmup:
            covariance = _updated(covariance, np.reshape(visited, (-1, len(covariance))))
        done = end
    return ensemble.run(settings.draws, covariance, tunes_step=False)


def _with_potential(density: PosteriorDensity, chain: ChainState, kernel: KernelSettings, max_depth: int) -> ChainState:
    """A transition whose steps go nowhere finds the true potential, and spares compiling the solver once more."""
    in_place, _ = advance_chain(density, chain.with_step(_LOG_STEP_IN_PLACE), kernel, 1, max_depth)
    return in_place.with_step(chain.log_step)


def _updated(
    covariance: Float[np.ndarray, "unknown unknown"], visited: Float[np.ndarray, "draw unknown"]
) -> Float[np.ndarray, "unknown unknown"]:
    if len(visited) < 2:
        return covariance
    weight = len(visited) / (len(visited) + _PRIOR_DRAWS_PER_UNKNOWN * len(covariance) + _PRIOR_DRAWS)
    return weight * np.atleast_2d(np.cov(visited.T)) + (1 - weight) * covariance


class _Ensemble:
    """All chains. Each thread changes only the entries of its own chain."""

    def __init__(
        self,
        density: PosteriorDensity,
        states: list[ChainState],
        settings: SamplerSettings,
        tick: Callable[[str], None],
    ) -> None:
        self.density = density
        self.states = states
        self.settings = settings
        self.tick = tick
        self.transitions_made = [0] * len(states)

    def share_step(self) -> None:
        log_step = np.median([state.tuning.mean_log_step for state in self.states])
        self.states = [state.with_step(log_step) for state in self.states]

    def run(self, count: int, covariance: Float[np.ndarray, "unknown unknown"], *, tunes_step: bool) -> ChainDraws:
        kernel = KernelSettings(MassMatrix.for_covariance(covariance), tunes_step, self.settings.target_accept)
        abandoned = threading.Event()
        with Threads(min(len(self.states), usable_cores())) as pool:
            try:
                each = list(
                    pool.map(lambda chain: self._run_one(chain, count, kernel, abandoned), range(len(self.states)))
                )
            finally:
                # After an interrupt or an error, the other threads end with their present chunk.
                abandoned.set()
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def _run_one(self, chain: int, count: int, kernel: KernelSettings, abandoned: threading.Event) -> ChainDraws:
        settings = self.settings
        chunks = []
        for first in range(0, count, CHUNK):
            if abandoned.is_set():
                raise InterruptedError
            length = min(CHUNK, count - first)
            self.states[chain], draws = advance_chain(
                self.density, self.states[chain], kernel, length, settings.max_depth
            )
            chunks.append(draws)
            self.transitions_made[chain] += length
            self.tick(
                f"sampling: {sum(self.transitions_made)} of {settings.chains * (settings.warmup + settings.draws)}"
            )
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)

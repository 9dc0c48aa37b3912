"""numpyro's No-U-Turn Sampler (Hoffman and Gelman 2014), as one compiled function that advances one chain.

Compiling the solver inside NUTS takes longer than many a run. So the step size, the mass matrix and the number of
transitions are arguments, and one compilation serves warm-up and sampling in every chain. `chains.py` sets them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from stoichjax.core.arrays import AnyArray, Flag, Scalar
from stoichjax.inference.bayes.density import Guided, PosteriorDensity
from stoichjax.inference.bayes.records import Transitions
from stoichjax.numerics.compilation import serial_loop_options
from stoichjax.numerics.kept import kept

CHUNK = 50
"""One call makes at most this many transitions. Between calls the host reports progress and can be interrupted."""

# A new chain's potential is set absurdly high, so that its first transition accepts any point.
_UNKNOWN_POTENTIAL = 1e30
# Under a good mass matrix the best step falls as the fourth root of the dimension (Beskos and others 2013). The first
# is this share of that rule, to be safe.
_FIRST_STEP = 0.5
# Tuning is drawn towards a step e times the present one, since trying too long a step is the cheaper mistake.
_TUNING_BIAS = 1.0
# A proposal from a surrogate is the end of this many transitions, which cost less than its test and all but forget
# their start.
_TRANSITIONS_PER_PROPOSAL = 3

_, _update_tuning = dual_averaging()


class StepTuning(NamedTuple):
    """The state of numpyro's dual averaging, in its order."""

    log_step: Scalar
    mean_log_step: Scalar
    """The one to keep when tuning ends."""
    mean_shortfall: Scalar
    """Of the acceptance rate below its target."""
    iterations: Scalar
    centre: Scalar

    @classmethod
    def around(cls, log_step: Scalar) -> "StepTuning":
        return cls(0.0, 0.0, 0.0, np.zeros((), np.int32), log_step + _TUNING_BIAS)


class ChainState(NamedTuple):
    w: Float[AnyArray, " unknown"]
    potential: Scalar
    gradient: Float[AnyArray, " unknown"]
    key: UInt32[AnyArray, " 2"]
    log_step: Scalar
    tuning: StepTuning
    excess: Scalar = -_UNKNOWN_POTENTIAL
    """Under a `Guided` likelihood, its `excess` at w. The potential is that of the surrogate."""

    @classmethod
    def start(cls, w: Float[np.ndarray, " unknown"], rng: np.random.Generator) -> "ChainState":
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        log_step = np.log(_FIRST_STEP * len(w) ** -0.25)
        return cls(w, _UNKNOWN_POTENTIAL, np.zeros_like(w), key, log_step, StepTuning.around(log_step))

    def with_step(self, log_step: Scalar) -> "ChainState":
        """Any tuning starts afresh from there."""
        return self._replace(log_step=log_step, tuning=StepTuning.around(log_step))


class MassMatrix(NamedTuple):
    """Under numpyro's names."""

    inverse_mass_matrix: Float[np.ndarray, "unknown unknown"]
    mass_matrix_sqrt: Float[np.ndarray, "unknown unknown"]
    mass_matrix_sqrt_inv: Float[np.ndarray, "unknown unknown"]

    @classmethod
    def for_covariance(cls, covariance: Float[np.ndarray, "unknown unknown"]) -> "MassMatrix":
        factor = np.linalg.cholesky(covariance)
        return cls(covariance, np.linalg.inv(factor).T, factor.T)


class KernelSettings(NamedTuple):
    mass: MassMatrix
    tunes_step: Flag
    target_accept: Scalar


class ChainDraws(NamedTuple):
    w: Float[AnyArray, "*draw unknown"]
    x: Float[AnyArray, "*draw unknown"]
    transitions: Transitions


def advance_chain(
    density: PosteriorDensity, chain: ChainState, settings: KernelSettings, count: int, max_depth: int
) -> tuple[ChainState, ChainDraws]:
    """Make `count` transitions, at most `CHUNK`."""
    # As plain arrays the arguments never change their types, which would compile the function again.
    arguments = jax.tree.map(np.asarray, (density, chain, settings, count))
    chain, draws = jax.device_get(_advance(*arguments, max_depth))
    return chain, jax.tree.map(lambda rows: rows[:count], draws)


def compile_sampler(density: PosteriorDensity, max_depth: int) -> None:
    """That needs only the shapes in `density`, so it can be done while the modes are still being sought."""
    size = len(density.coordinates.prior.has_prior)
    chain = ChainState.start(np.zeros(size), np.random.default_rng(0))
    advance_chain(density, chain, KernelSettings(MassMatrix.for_covariance(np.eye(size)), False, 0.0), 0, max_depth)


@functools.partial(jax.jit, static_argnames="max_depth", compiler_options=serial_loop_options())
@kept
def _advance(
    density: PosteriorDensity, chain: ChainState, settings: KernelSettings, count: Array, max_depth: int
) -> tuple[ChainState, ChainDraws]:
    # NUTS reports an infinite potential as a divergence. This tells which of them were the solver's doing, and which
    # only met the edge of the physical region, where a trajectory is meant to end.
    solver_failed = jax.new_ref(jnp.array(False))
    unphysical = jax.new_ref(jnp.array(False))

    def potential(w: Array) -> Array:
        """The tangent plane at w, so that differentiating it gives the density's own gradient."""
        at = jax.lax.stop_gradient(w)
        found = density.potential(at)
        solver_failed[...] |= found.solver_failed
        unphysical[...] |= found.unphysical
        return found.value + found.gradient @ (w - at)

    initialise, transition = hmc(potential, algo="NUTS")
    template = initialise(
        ParamInfo(chain.w, chain.potential, chain.gradient),
        num_warmup=0,
        inverse_mass_matrix=jnp.ones_like(chain.w),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=max_depth,
        trajectory_length=None,
        rng_key=chain.key,
    )

    def move(chain: ChainState) -> tuple[ChainState, Transitions]:
        solver_failed[...] = jnp.array(False)
        unphysical[...] = jnp.array(False)
        step_size = jnp.exp(chain.log_step)
        adapted = template.adapt_state._replace(step_size=step_size, **settings.mass._asdict())
        state = transition(
            template._replace(
                z=chain.w,
                potential_energy=chain.potential,
                z_grad=chain.gradient,
                rng_key=chain.key,
                adapt_state=adapted,
            )
        )
        report = Transitions(
            diverging=state.diverging & ~solver_failed[...] & ~unphysical[...],
            solver_failed=solver_failed[...],
            n_steps=state.num_steps,
            acceptance_rate=state.accept_prob,
            energy=state.energy,
            lp=-state.potential_energy,
            step_size=step_size,
        )
        tuning = StepTuning(*_update_tuning(settings.target_accept - state.accept_prob, chain.tuning))
        log_step = jnp.where(settings.tunes_step, tuning.log_step, chain.log_step)
        moved = ChainState(state.z, state.potential_energy, state.z_grad, state.rng_key, log_step, tuning, chain.excess)
        return moved, report

    def draw(i: Array, so_far: tuple[ChainState, ChainDraws]) -> tuple[ChainState, ChainDraws]:
        chain, draws = so_far
        if isinstance(density.likelihood, Guided):
            chain, report = _tested_move(density, density.likelihood, move, chain)
        else:
            chain, report = move(chain)
        x, _ = density.coordinates.position(jnp.asarray(chain.w))
        return chain, jax.tree.map(lambda rows, row: rows.at[i].set(row), draws, ChainDraws(chain.w, x, report))

    return jax.lax.fori_loop(0, count, draw, (chain, _empty_draws(len(chain.w))))


def _tested_move(
    density: PosteriorDensity,
    likelihood: Guided,
    move: Callable[[ChainState], tuple[ChainState, Transitions]],
    chain: ChainState,
) -> tuple[ChainState, Transitions]:
    """Propose a point by moves under the surrogate, and accept it by Metropolis's rule."""
    proposed, reports = jax.lax.scan(lambda chain, _: move(chain), chain, length=_TRANSITIONS_PER_PROPOSAL)
    x, _ = density.coordinates.position(jnp.asarray(proposed.w))
    excess = jax.lax.cond(density.power == 1, likelihood.excess, lambda _: jnp.zeros(()), x)
    key, of_test = jax.random.split(proposed.key)
    accepted = jnp.log(jax.random.uniform(of_test)) < excess - chain.excess
    proposed = proposed._replace(key=key, excess=excess)
    stayed = proposed._replace(w=chain.w, potential=chain.potential, gradient=chain.gradient, excess=chain.excess)
    new = jax.tree.map(functools.partial(jnp.where, accepted), proposed, stayed)
    last = jax.tree.map(lambda leaf: leaf[-1], reports)
    lp = new.excess - new.potential
    kinetic = last.energy + last.lp
    return new, last._replace(
        diverging=reports.diverging.any(), solver_failed=excess == -jnp.inf, energy=kinetic - lp, lp=lp
    )


def _empty_draws(size: int) -> ChainDraws:
    flags = jnp.zeros(CHUNK, bool)
    numbers = jnp.zeros(CHUNK)
    positions = jnp.zeros((CHUNK, size))
    transitions = Transitions(flags, flags, jnp.zeros(CHUNK, int), numbers, numbers, numbers, numbers)
    return ChainDraws(positions, positions, transitions)

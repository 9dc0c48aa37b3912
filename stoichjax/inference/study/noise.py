"""The kinds of measurement noise.

Each acts on a predictor `eta`: the expected value of a column for normal noise, and its logarithm for the others.
`scale` is the standard deviation (of the logarithm, for lognormal), or the k of a negative binomial.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, logsumexp

LEAST_MEAN = 1e-100
"""An expected value of zero is read as this, so that an impossible measurement is very unlikely and not NaN."""

_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)
# Beyond this k a negative binomial is Poisson's law, and the difference of the gamma functions would lose its digits.
_POISSON_K = 1e7
# NumPy refuses to draw a count that would not fit in 64 bits.
_LARGEST_COUNT = 1e18


class NoiseInformation(NamedTuple):
    """The Fisher information of one measurement."""

    about_predictor: Array
    about_log_scale: Array


class Noise(NamedTuple):
    logarithmic: bool
    """Whether the predictor is the logarithm of the expected value."""
    counts: bool
    scaled: bool
    """Whether the law has a scale."""
    log_density: Callable[[Array, Array, Array], Array]
    """`log_density(y, eta, scale)`"""
    information: Callable[[Array, Array], NoiseInformation]
    """`information(eta, scale)`"""
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    """`draw(rng, mean, scale)`"""

    def predictor(self, mean: Array) -> Array:
        return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean)) if self.logarithmic else mean

    def log_below(self, limit: Array, eta: Array, scale: Array, most: int) -> Array:
        """The log probability of a measurement under `limit`. For counts, no limit exceeds `most`."""
        if not self.counts:
            return log_ndtr(((jnp.log(limit) if self.logarithmic else limit) - eta) / scale)
        counts = jnp.asarray(np.arange(float(most))[:, None])
        return logsumexp(self.log_density(counts, eta[None], scale[None]), axis=0, where=counts < limit[None])


def _normal(y: Array, eta: Array, scale: Array) -> Array:
    return -0.5 * ((y - eta) / scale) ** 2 - jnp.log(scale) - _HALF_LOG_TAU


def _lognormal(y: Array, eta: Array, scale: Array) -> Array:
    return _normal(jnp.log(y), eta, scale) - jnp.log(y)


def _poisson(y: Array, eta: Array, _: Array) -> Array:
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def _negbin(y: Array, eta: Array, k: Array) -> Array:
    k = jnp.minimum(k, _POISSON_K)
    return gammaln(y + k) - gammaln(k) - gammaln(y + 1) + y * (eta - jnp.log(k)) - (y + k) * jnp.log1p(jnp.exp(eta) / k)


def _gaussian_information(eta: Array, scale: Array) -> NoiseInformation:
    return NoiseInformation(scale**-2, jnp.full_like(eta, 2.0))


def _poisson_information(eta: Array, _: Array) -> NoiseInformation:
    return NoiseInformation(jnp.exp(eta), 0 * eta)


def _negbin_information(eta: Array, k: Array) -> NoiseInformation:
    """That about k has no closed form. This has its limits for large k and for large counts."""
    share = 1 / (1 + k * jnp.exp(-eta))
    return NoiseInformation(k * share, share**2 * (1 + k) / (1 + 2 * k))


def _draw_count(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.clip(mean, 0, _LARGEST_COUNT)).astype(float)


KINDS = {
    "lognormal": Noise(
        logarithmic=True,
        counts=False,
        scaled=True,
        log_density=_lognormal,
        information=_gaussian_information,
        draw=lambda rng, mean, scale: mean * rng.lognormal(0, scale),
    ),
    "normal": Noise(
        logarithmic=False,
        counts=False,
        scaled=True,
        log_density=_normal,
        information=_gaussian_information,
        draw=lambda rng, mean, scale: rng.normal(mean, scale),
    ),
    "poisson": Noise(
        logarithmic=True,
        counts=True,
        scaled=False,
        log_density=_poisson,
        information=_poisson_information,
        draw=lambda rng, mean, _: _draw_count(rng, mean),
    ),
    "negbin": Noise(
        logarithmic=True,
        counts=True,
        scaled=True,
        log_density=_negbin,
        information=_negbin_information,
        draw=lambda rng, mean, k: _draw_count(rng, rng.gamma(k, mean / k)),
    ),
}

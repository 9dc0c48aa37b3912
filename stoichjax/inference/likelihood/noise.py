"""The kinds of measurement noise.

Each acts on a predictor `eta`: the expected value of a column for normal noise, and its logarithm for the others.
`scale` is the standard deviation (of the logarithm, for lognormal), or the k of a negative binomial.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, logsumexp

_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)
# An expected value of zero is read as this, so that an impossible measurement is very unlikely and not NaN.
_LEAST_MEAN = 1e-100


class Noise(NamedTuple):
    """`log_density(y, eta, scale)`, `draw(rng, mean, scale)`, and `information(eta, scale)`, which gives the Fisher
    information of one measurement about eta and about log(scale)."""

    logarithmic: bool
    counts: bool
    scaled: bool
    log_density: Callable[..., Array]
    information: Callable[..., tuple[Any, Any]]
    draw: Callable[..., np.ndarray]

    def predictor(self, mean: Array) -> Array:
        return jnp.log(jnp.where(mean < _LEAST_MEAN, _LEAST_MEAN, mean)) if self.logarithmic else mean

    def log_below(self, limit: Array, eta: Array, scale: Array, most: int) -> Array:
        """The log probability of a measurement under `limit`. For counts, no limit exceeds `most`."""
        if not self.counts:
            return log_ndtr(((jnp.log(limit) if self.logarithmic else limit) - eta) / scale)
        counts = np.arange(float(most))[:, None]
        return logsumexp(self.log_density(counts, eta[None], scale[None]), axis=0, where=counts < limit[None])


def _normal(y: Array, eta: Array, scale: Array) -> Array:
    return -0.5 * ((y - eta) / scale) ** 2 - jnp.log(scale) - _HALF_LOG_TAU


def _lognormal(y: Array, eta: Array, scale: Array) -> Array:
    return _normal(jnp.log(y), eta, scale) - jnp.log(y)


def _poisson(y: Array, eta: Array, _: Array) -> Array:
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def _negbin(y: Array, eta: Array, k: Array) -> Array:
    # Beyond this the law is Poisson's, and the difference of the gamma functions would lose its digits.
    k = jnp.minimum(k, 1e7)
    return gammaln(y + k) - gammaln(k) - gammaln(y + 1) + y * (eta - jnp.log(k)) - (y + k) * jnp.log1p(jnp.exp(eta) / k)


def _gaussian_information(eta: Array, scale: Array) -> tuple[Array, Array]:
    return scale**-2, jnp.full_like(eta, 2.0)


def _negbin_information(eta: Array, k: Array) -> tuple[Array, Array]:
    """That about k has no closed form. This has its limits for large k and for large counts."""
    share = 1 / (1 + k * jnp.exp(-eta))
    return k * share, share**2 * (1 + k) / (1 + 2 * k)


KINDS = {
    "lognormal": Noise(
        True, False, True, _lognormal, _gaussian_information, lambda rng, mean, s: mean * rng.lognormal(0, s)
    ),
    "normal": Noise(False, False, True, _normal, _gaussian_information, lambda rng, mean, s: rng.normal(mean, s)),
    "poisson": Noise(
        True, True, False, _poisson, lambda eta, _: (jnp.exp(eta), 0 * eta), lambda rng, mean, _: _count(rng, mean)
    ),
    "negbin": Noise(
        True, True, True, _negbin, _negbin_information, lambda rng, mean, k: _count(rng, rng.gamma(k, mean / k))
    ),
}


def _count(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.clip(mean, 0, 1e18)).astype(float)

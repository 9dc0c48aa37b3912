"""A model whose likelihood with process noise is known exactly."""

import math

import jax.numpy as jnp
import numpy as np

import stoichjax as sj


class Gompertz(sj.Model):
    """log N is an Ornstein-Uhlenbeck process, so its measurements are jointly normal."""

    states = (sj.State("N", 20.0, population=True),)
    r: float = sj.parameter(0.5)
    K: float = sj.parameter(100.0, positive=True)

    def rates(self, state):
        return (self.r * state[0] * jnp.log(self.K / state[0]),)


def gompertz_law(times, r, K, s, start=20.0):
    """The mean and covariance of log N."""
    lag = np.abs(times[:, None] - times)
    covariance = s**2 / (2 * r) * (np.exp(-r * lag) - np.exp(-r * (times[:, None] + times)))
    return math.log(K) + math.log(start / K) * np.exp(-r * times), covariance


def gompertz_series(times, rng, r=0.5, K=100.0, s=0.3, noise=0.2):
    logs = rng.multivariate_normal(*gompertz_law(times, r, K, s), method="eigh")
    return np.exp(logs + rng.normal(0, noise, len(times)))

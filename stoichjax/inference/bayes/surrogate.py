"""A cheap stand-in for a log likelihood, learnt from its values and gradients at points of the posterior.

It has the form of a least-squares problem, `top - |r(x)|^2 / 2`, so it is bounded above wherever it is taken. If the
residuals r were linear in the unknowns, the likelihood would be normal. Three additions give the usual ways in which it
is not:

1. Each unknown passes through a power transform of its own. That gives the shape of a noise that may be zero, whose
   likelihood is flat at one end of a logarithmic scale and steep at the other.
2. A small neural network is added to the residuals, which bends a ridge.
3. Each residual is multiplied by a *gain* that depends on the unknowns, as a residual is divided by its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray
from stoichjax.inference.bayes.pinned import PinnedStarts
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.unknowns import Position

_UNITS = 32
# There are this many more residuals than unknowns, for the part of the misfit that no move can remove.
_SPARE_RESIDUALS = 4
# A power transform grows by at most e to this power, and is taken from its series within the second number of zero.
_LARGEST_EXPONENT = 30.0
_SERIES = 1e-4
# A direction without information starts with this slope of its residual, and no residual starts beyond the second.
_LEAST_SLOPE = 0.1
_LARGEST_RESIDUAL = 3.0
# The inputs of the units start at random with this deviation, which is where they are most curved.
_FIRST_INPUTS = 0.6
# This is about the mean of a unit's output there. Taking it off keeps the offsets apart from the other weights.
_MEAN_OUTPUT = 1.2

# In the loss, an error in the value counts as much as one this many times as large in the gradient, per deviation.
_VALUE_WEIGHT = 2.0
_ITERATIONS = 300
# Examples are padded to this number times a power of two, so that more of them seldom compile anew.
_LEAST_EXAMPLES = 768


class Examples(NamedTuple):
    """Of the log likelihood."""

    x: Float[AnyArray, "example unknown"]
    value: Float[AnyArray, " example"]
    gradient: Float[AnyArray, "example unknown"]


class _Weights(NamedTuple):
    top: Float[AnyArray, ""]
    powers: Float[AnyArray, " unknown"]
    to_units: Float[AnyArray, "unknown unit"]
    unit_offsets: Float[AnyArray, " unit"]
    from_units: Float[AnyArray, "unit residual"]
    to_residuals: Float[AnyArray, "unknown residual"]
    residual_offsets: Float[AnyArray, " residual"]
    to_gains: Float[AnyArray, "unknown residual"]
    gain_offsets: Float[AnyArray, " residual"]


# The optimiser sees each kind of weight in these units, in which the loss is about equally curved in all.
_STEPS = _Weights(*map(np.asarray, (3.0, 0.3, 3.0, 1.0, 1.0, 1.0, 1.0, 0.3, 0.3)))


class Surrogate(NamedTuple):
    centre: Position
    deviation: Position
    """The power transforms are of x less `centre`, over this."""
    mean: Position
    factor_inverse: Float[AnyArray, "unknown unknown"]
    """These two standardise the transformed unknowns."""
    weights: _Weights
    pinned: PinnedStarts
    """Their part of the likelihood is known, and is added to what is learnt."""

    @classmethod
    def normal(
        cls,
        mode: Evaluation,
        covariance: Float[np.ndarray, "unknown unknown"],
        powers: Position,
        pinned: PinnedStarts,
        rng: np.random.Generator,
    ) -> "Surrogate":
        """The normal approximation at the `mode` of a posterior that has about this `covariance`.

        It is normal in `exp(powers * x)`, or in x where a power is zero.
        """
        size = len(mode.x)
        mode = pinned.taken_from(mode)
        deviation = np.sqrt(np.diag(covariance))
        factor = np.linalg.cholesky(covariance)
        information, axes = np.linalg.eigh(factor.T @ mode.curvature @ factor)
        slopes = np.sqrt(np.maximum(information, _LEAST_SLOPE**2))
        at_mode = np.clip(mode.gradient @ factor @ axes / slopes, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        # The symmetric root leaves each residual with an unknown of its own, so that it can have that one's gain.
        offsets = np.append(axes @ at_mode, np.ones(_SPARE_RESIDUALS))
        weights = _Weights(
            top=np.asarray(offsets @ offsets / 2 - mode.value),
            powers=powers * deviation,
            to_units=rng.normal(0, _FIRST_INPUTS / size**0.5, (size, _UNITS)),
            unit_offsets=rng.normal(0, _FIRST_INPUTS, _UNITS),
            from_units=np.zeros((_UNITS, len(offsets))),
            to_residuals=np.pad(axes * slopes @ axes.T, ((0, 0), (0, _SPARE_RESIDUALS))),
            residual_offsets=offsets,
            to_gains=np.zeros((size, len(offsets))),
            gain_offsets=np.zeros(len(offsets)),
        )
        return cls(mode.x, deviation, np.zeros(size), np.linalg.inv(factor) * deviation, weights, pinned)

    def __call__(self, x: Float[AnyArray, "*point unknown"]) -> Float[Array, " *point"]:
        weights = self.weights
        z = (self._transformed(x) - self.mean) @ self.factor_inverse.T
        units = jnp.sqrt(1 + (z @ weights.to_units + weights.unit_offsets) ** 2) - _MEAN_OUTPUT
        residuals = z @ weights.to_residuals + weights.residual_offsets + units @ weights.from_units
        # A gain is near the exponential of its input at first, but grows only in proportion to it.
        inputs = z @ weights.to_gains + weights.gain_offsets
        gains = inputs + jnp.sqrt(1 + inputs**2)
        return weights.top - jnp.sum((residuals * gains) ** 2, axis=-1) / 2 + self.pinned.log_density(x)

    def _transformed(self, x: Float[AnyArray, "*point unknown"]) -> Float[Array, "*point unknown"]:
        distance = (x - self.centre) / self.deviation
        exponent = jnp.minimum(self.weights.powers * distance, _LARGEST_EXPONENT)
        small = jnp.abs(exponent) < _SERIES
        safe = jnp.where(small, 1.0, exponent)
        return distance * jnp.where(small, 1 + exponent / 2, (jnp.exp(safe) - 1) / safe)

    def trained(self, examples: Examples, typical: Float[np.ndarray, "point unknown"]) -> "Surrogate":
        """Fitted to the examples. The `typical` points, of which there are more than unknowns, set the scales."""
        start = self._standardised_at(typical)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(typical.T)))
        fixed = jax.device_put((start, *_padded(examples), factor))
        found = scipy.optimize.minimize(
            lambda move: jax.device_get(_loss_and_slopes(move, *fixed)),
            np.zeros(_count(self.weights)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _ITERATIONS},
        )
        return start._moved(found.x)

    def compile(self) -> None:
        """What `trained` needs."""
        size = len(self.centre)
        examples = Examples(self.centre[None], np.zeros(1), np.zeros((1, size)))
        _loss_and_slopes(np.zeros(_count(self.weights)), *jax.device_put((self, *_padded(examples), np.eye(size))))
        _values(self, np.zeros((_LEAST_EXAMPLES, size)))

    def values(self, xs: Float[np.ndarray, "point unknown"]) -> Float[np.ndarray, " point"]:
        """For the host."""
        return np.asarray(_values(self, xs[_padded_rows(len(xs))])[0])[: len(xs)]

    def _standardised_at(self, xs: Float[np.ndarray, "point unknown"]) -> "Surrogate":
        """The same function, with weights that apply to the standard scores among these points."""
        transformed = np.asarray(_values(self, xs[_padded_rows(len(xs))])[1])[: len(xs)]
        mean = transformed.mean(axis=0)
        factor = np.linalg.cholesky(np.atleast_2d(np.cov(transformed.T)))
        turn = (self.factor_inverse @ factor).T
        shift = self.factor_inverse @ (mean - self.mean)
        old = self.weights
        weights = old._replace(
            to_units=turn @ old.to_units,
            unit_offsets=old.unit_offsets + shift @ old.to_units,
            to_residuals=turn @ old.to_residuals,
            residual_offsets=old.residual_offsets + shift @ old.to_residuals,
            to_gains=turn @ old.to_gains,
            gain_offsets=old.gain_offsets + shift @ old.to_gains,
        )
        return self._replace(mean=mean, factor_inverse=np.linalg.inv(factor), weights=weights)

    def _moved(self, move: Float[AnyArray, " weight"]) -> "Surrogate":
        ends = np.cumsum([0, *(old.size for old in self.weights)])
        rows = zip(self.weights, _STEPS, ends[:-1], ends[1:], strict=True)
        new = (old + step * move[begin:end].reshape(old.shape) for old, step, begin, end in rows)
        return self._replace(weights=_Weights._make(new))


def _count(weights: _Weights) -> int:
    return sum(one.size for one in weights)


def _padded_rows(count: int) -> np.ndarray:
    size = _LEAST_EXAMPLES * 2 ** max(int(np.ceil(np.log2(count / _LEAST_EXAMPLES))), 0)
    return np.minimum(np.arange(size), count - 1)


def _padded(examples: Examples) -> tuple[Examples, Float[np.ndarray, " example"]]:
    """With each one's share of the loss, which is zero for the padding."""
    count = len(examples.x)
    rows = _padded_rows(count)
    return Examples._make(column[rows] for column in examples), (np.arange(len(rows)) < count) / count


@jax.jit
def _values(surrogate: Surrogate, xs: Float[Array, "point unknown"]) -> tuple[Array, Array]:
    return surrogate(xs), surrogate._transformed(xs)


@jax.jit
@jax.value_and_grad
def _loss_and_slopes(
    move: Float[Array, " weight"],
    start: Surrogate,
    examples: Examples,
    shares: Float[Array, " example"],
    factor: Float[Array, "unknown unknown"],
) -> Float[Array, ""]:
    """The logarithm keeps points far out in the tails, with their huge errors, from deciding the fit."""
    value, pull_back = jax.vjp(start._moved(move).__call__, examples.x)
    (gradient,) = pull_back(jnp.ones_like(value))
    of_gradient = jnp.sum(((gradient - examples.gradient) @ factor) ** 2, axis=1)
    return shares @ jnp.log1p((_VALUE_WEIGHT * (value - examples.value)) ** 2 + of_gradient)

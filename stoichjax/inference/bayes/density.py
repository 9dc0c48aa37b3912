"""The posterior density in the coordinates w in which NUTS moves.

Two maps lead from w to the study's coordinates x. The first undoes a standardisation of the jar effects, and gives v.
The second, `SoftBounds`, keeps x within the supports of the priors.

Jar effects and their spread form a funnel, in which no step size suits both ends. Dividing each effect by the spread
removes it only where the data say little of each jar, and makes a new one where they say much. So each effect is
standardised by its mean and deviation given the spread, under a normal approximation to the jar's own likelihood. That
is the partially non-centred parametrisation (Papaspiliopoulos, Roberts and Skold 2007). A poor approximation costs
speed, not exactness. The starts of `pinned.py` are treated alike, with their measurement as centre and its noise as
spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.inference.bayes.prior_density import PriorDensity
from stoichjax.inference.bayes.surrogate import Surrogate
from stoichjax.inference.likelihood.protocol import TracedLikelihood, TracedValue
from stoichjax.inference.likelihood.terms import effect_terms


class JarEvidence(NamedTuple):
    """Each jar's own log likelihood as a quadratic in its effect v, with this `slope` and `information` at `anchor`."""

    information: Float[AnyArray, " effect"]
    anchor: Float[AnyArray, " effect"]
    slope: Float[AnyArray, " effect"]


class SamplerCoordinates(NamedTuple):
    prior: PriorDensity
    evidence: JarEvidence

    @classmethod
    def without_evidence(cls, prior: PriorDensity) -> "SamplerCoordinates":
        return cls(
            prior, JarEvidence._make(np.zeros(prior.effects.size + len(prior.pinned.own)) for _ in JarEvidence._fields)
        )

    def position(self, w: Float[Array, " unknown"]) -> tuple[Float[Array, " unknown"], Float[Array, ""]]:
        """The x at w, and the log determinant of that map."""
        bounds = self.prior.bounds
        v = w
        log_determinant = jnp.zeros(())
        if len(own := self.prior.in_funnels):
            centre, spread = self._effect_laws(bounds.bounded(w))
            information, anchor, slope = self.evidence
            variance = 1 / (information + spread**-2)
            mean = centre + variance * (information * (anchor - centre) + slope)
            v = w.at[own].set(mean + jnp.sqrt(variance) * w[own])
            log_determinant = 0.5 * jnp.log(variance).sum()
        x = bounds.bounded(v)
        return x, log_determinant + bounds.log_slope(x).sum()

    def evidence_at(
        self, mode: Float[Array, " unknown"], curvature: Float[Array, " unknown"]
    ) -> tuple[JarEvidence, Float[Array, " unknown"]]:
        """The evidence from a `mode` and the diagonal of its `curvature`, and that mode as w under this evidence."""
        v = self.prior.bounds.unbounded(mode)
        if not len(own := self.prior.in_funnels):
            return self.evidence, v
        centre, spread = self._effect_laws(mode)
        _, x_by_v = jax.jvp(self.prior.bounds.bounded, (v,), (jnp.ones_like(v),))
        # The jar's data supply the curvature that the spread does not, and at a mode their slope balances its pull.
        information = jnp.maximum(curvature[own] * x_by_v[own] ** 2 - spread**-2, 0.0)
        return JarEvidence(information, v[own], (v[own] - centre) / spread**2), v.at[own].set(0.0)

    def _effect_laws(self, x: Float[Array, " unknown"]) -> tuple[Float[Array, " effect"], Float[Array, " effect"]]:
        """The centre and the spread of each unknown in a funnel, in its coordinate v."""
        prior = self.prior
        effects = prior.effects
        values, _ = prior.parametrisation(x)
        coordinates = jax.tree.map(lambda leaf: leaf[effects.own], prior.parametrisation.coordinates)
        centres = jnp.concatenate([coordinates.of(values[effects.centre], jnp), prior.pinned.measured])
        spreads = jnp.concatenate([values[effects.spread] / coordinates.unit, prior.pinned.deviations(x)])
        return jax.tree.map(lambda leaf: leaf[prior.in_funnels], prior.bounds).unbounded(centres), spreads


class Guided(NamedTuple):
    """A `TracedLikelihood` in which a surrogate stands for the density of the measurements. See `guided.py`."""

    surrogate: Surrogate
    exact: TracedValue
    prior: PriorDensity
    """For its jar effects."""

    def value_and_gradient(self, x: Float[Array, " unknown"]) -> tuple[Array, Array, Array]:
        def joint(x: Array) -> Array:
            effects = effect_terms(self.prior.effects, *self.prior.parametrisation(x), slots=2)
            return self.surrogate(x) + effects.scores.log_density.sum()

        value, gradient = jax.value_and_grad(joint)(x)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient, jnp.array(True)

    def excess(self, x: Float[Array, " unknown"]) -> Float[Array, ""]:
        """The true log density less the surrogate's. It is -inf if the model is not solved."""
        return self.exact.value(x) - self.surrogate(x)


class Potential(NamedTuple):
    value: Float[Array, ""]
    """Minus the log posterior density of w. It is infinite where there is none."""
    gradient: Float[Array, " unknown"]
    solver_failed: Bool[Array, ""]
    """Whether it is the model that cannot be solved, at a point that the priors allow."""
    unphysical: Bool[Array, ""]
    """Whether a physical study rules the point out."""


class PosteriorDensity(NamedTuple):
    likelihood: TracedLikelihood
    coordinates: SamplerCoordinates
    power: Scalar = 1.0
    """Of the density of w. A lower one gives a wider law, whose draws are not tested against the true likelihood."""

    def potential(self, w: Float[Array, " unknown"]) -> Potential:
        prior = self.coordinates.prior

        def position_and_log_prior(w: Array) -> tuple[Array, Array]:
            x, log_determinant = self.coordinates.position(w)
            return x, log_determinant + prior.log_prob(x) + prior.log_effect_jacobian(x)

        (x, log_prior), pull_back = jax.vjp(position_and_log_prior, w)
        log_likelihood, by_x, solved = self.likelihood.value_and_gradient(x)
        (gradient,) = pull_back((by_x, jnp.ones(())))
        finite = solved & jnp.isfinite(log_prior + gradient.sum())
        return Potential(
            value=jnp.where(finite, -self.power * (log_likelihood + log_prior), jnp.inf),
            gradient=jnp.where(finite, -self.power * gradient, 0.0),
            solver_failed=~solved & jnp.isfinite(log_prior),
            unphysical=solved & (log_likelihood == -jnp.inf),
        )

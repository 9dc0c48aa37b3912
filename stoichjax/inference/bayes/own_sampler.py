"""The posterior of the unknowns in their own units, for users who bring their own sampler."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jaxtyping import Float
from numpyro.distributions import ImproperUniform, constraints

from stoichjax.inference.bayes.prior_density import PriorDensity, prior_density, supports
from stoichjax.inference.likelihood.protocol import Likelihood, differentiable
from stoichjax.inference.study.priors import Prior


def log_density(
    likelihood: Likelihood, priors: Mapping[str, Prior], values: Float[Array, " unknown"], rtol: float
) -> Float[Array, ""]:
    study = likelihood.study
    x = study.coordinates.of(values, jnp)
    total = differentiable(likelihood.traced(rtol), x) + _log_prior_of_values(prior_density(study, priors), x)
    low, high = supports(study, priors)
    return jnp.where(jnp.all((values >= low) & (values <= high)) & ~jnp.isnan(total), total, -jnp.inf)


@jax.jit
def _log_prior_of_values(prior: PriorDensity, x: Float[Array, " unknown"]) -> Float[Array, ""]:
    _, slopes = prior.parametrisation(x)
    return prior.log_prob(x) + prior.log_effect_jacobian(x) - jnp.log(slopes[: len(x)]).sum()


def numpyro_model(likelihood: Likelihood, priors: Mapping[str, Prior], rtol: float) -> dict[str, Array]:
    """Each site is flat on its support, and one factor holds the whole density."""
    study = likelihood.study
    values = {
        name: numpyro.sample(name, ImproperUniform(_constraint(low, high), (), ()))
        for name, low, high in zip(study.names, *supports(study, priors), strict=True)
    }
    numpyro.factor("log_density", log_density(likelihood, priors, jnp.stack(list(values.values())), rtol))
    return values


def _constraint(low: float, high: float) -> constraints.Constraint:
    if np.isfinite(low):
        return constraints.interval(low, high) if np.isfinite(high) else constraints.greater_than(low)
    return constraints.less_than(high) if np.isfinite(high) else constraints.real

"""Leave-one-out prediction by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017), through ArviZ."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.posterior import Posterior


class LeaveOneOut(NamedTuple):
    scores: Float[np.ndarray, " measurement"]
    """The log density of each measurement, as predicted from all the others."""
    pareto_shapes: Float[np.ndarray, " measurement"]
    effective_unknowns: float


def leave_one_out(posterior: Posterior) -> LeaveOneOut:
    with warnings.catch_warnings():
        # ArviZ announces its next version on import, and warns of the shapes that a comparison reports itself.
        warnings.simplefilter("ignore")
        try:
            import arviz
        except ImportError:
            raise StoichjaxError("Comparing posteriors needs ArviZ: pip install 'stoichjax[arviz]'.") from None
        tree = posterior.to_xarray()
        pointwise = tree.children["log_likelihood"].to_dataset()
        log_densities = pointwise["y"].values.reshape(-1, posterior.study.observations)
        draws = len(log_densities)

        # ArviZ cannot fit a tail to weights that tie, as at a known start. Being bounded, they need no smoothing.
        ranked = np.sort(log_densities, axis=0)
        has_tail = ranked[0] < ranked[int(draws**0.5)]
        scores = np.log(draws) - logsumexp(-log_densities, axis=0)
        shapes = np.zeros(len(scores))
        groups: dict[str, Any] = {
            "posterior": tree["posterior"].to_dataset(),
            "log_likelihood": pointwise.isel(measurement=has_tail),
        }
        if arviz.__version__.startswith("0."):
            smoothed = arviz.loo(arviz.InferenceData(**groups), pointwise=True, scale="log")
            scores[has_tail] = smoothed.loo_i.values
        else:
            smoothed = arviz.loo(type(tree).from_dict(groups), pointwise=True)
            scores[has_tail] = smoothed.elpd_i.values
        shapes[has_tail] = smoothed.pareto_k.values
    in_sample = logsumexp(log_densities, axis=0) - np.log(draws)
    return LeaveOneOut(scores, shapes, float(np.sum(in_sample - scores)))

"""R-hat and the effective sample size, from the ranks of split chains as in ArviZ (Vehtari and others 2021)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import norm, rankdata


class Mixing(NamedTuple):
    ess: Float[np.ndarray, " unknown"]
    """In the bulk."""
    r_hat: Float[np.ndarray, " unknown"]
    """The worse of those for the bulk and for the tails."""


def mixing(samples: Float[np.ndarray, "chain draw unknown"]) -> Mixing:
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = samples.shape[1] // 2
    split = np.concatenate([samples[:, :half], samples[:, -half:]])
    bulk = _normal_scores(split)
    tails = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    count = half * len(split)
    with np.errstate(all="ignore"):
        ess = effective_sample_size(bulk)
        # Antithetic draws can make the estimate negative or huge. ArviZ has the same ceiling.
        most = count * np.log10(count)
        ess = np.where(ess < 0, most, np.minimum(ess, most))
        return Mixing(ess, np.maximum(gelman_rubin(bulk), gelman_rubin(tails)))


def _normal_scores(values: Float[np.ndarray, "chain draw unknown"]) -> Float[np.ndarray, "chain draw unknown"]:
    """Blom's scores of the ranks among all chains."""
    ranks = rankdata(values.reshape(-1, values.shape[-1]), axis=0)
    return norm.ppf((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)

"""Whether chains can be trusted, in numbers and in words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import norm, rankdata

from stoichjax.inference.study.study import Study

if TYPE_CHECKING:
    from stoichjax.inference.bayes.modes import Mode
    from stoichjax.inference.bayes.nuts import Settings

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
# A rival mode matters from this share of the best one's mass on.
_LEAST_MASS = 0.01


def mixing(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk effective sample size and R-hat of (chain, draw, unknown), both from ranks of split chains as in ArviZ."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = samples.shape[1] // 2
    split = np.concatenate([samples[:, :half], samples[:, -half:]])

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = rankdata(values.reshape(-1, values.shape[-1]), axis=0)
        return norm.ppf((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)

    bulk, tails = scores(split), scores(np.abs(split - np.median(split, axis=(0, 1))))
    count = 2 * half * len(samples)
    with np.errstate(all="ignore"):
        ess = effective_sample_size(bulk)
        # Antithetic draws can make the estimate negative or huge. ArviZ has the same ceiling.
        most = count * np.log10(count)
        return np.where(ess < 0, most, np.minimum(ess, most)), np.maximum(gelman_rubin(bulk), gelman_rubin(tails))


def chain_doubts(study: Study, samples: np.ndarray, stats: dict[str, np.ndarray], settings: "Settings") -> list[str]:
    ess, r_hat = mixing(samples)
    ess, r_hat, total, messages = np.nan_to_num(ess), np.nan_to_num(r_hat, nan=np.inf), stats["diverging"].size, []
    if r_hat.max() > _LARGEST_R_HAT:
        verdict = "Do not trust this posterior" if r_hat.max() > 1.05 else "The chains have not quite converged"
        messages.append(
            f"{verdict}: the chains disagree on {study.names[r_hat.argmax()]} (R-hat {r_hat.max():.3f}, above "
            f"{_LARGEST_R_HAT}). Run more --warmup and --draws, or give undetermined unknowns a prior or a value."
        )
    if ess.min() < _LEAST_ESS:
        deep = np.mean(stats["n_steps"] >= 2**settings.max_depth - 1) > 0.2
        messages.append(
            f"The draws of {study.names[ess.argmin()]} are worth only {ess.min():.0f} independent ones, too few for "
            f"reliable intervals ({_LEAST_ESS} are needed). Run more --draws{' and raise --max-depth' * bool(deep)}."
        )
    if count := stats["diverging"].sum():
        smaller = "Try --target-accept 0.95, or give" if settings.target_accept < 0.95 else "Give"
        messages.append(
            f"{count} of {total} transitions diverged, so a part of the posterior may be missing. "
            f"{smaller} undetermined unknowns a firmer prior or a value."
        )
    if (count := stats["solver_failed"].sum()) > 0.01 * total:
        messages.append(
            f"In {count} of {total} transitions the model could not be solved, and those proposals were rejected. The "
            "posterior leaves out that region. Unless it is outside the model's domain, raise --max-steps."
        )
    return messages


def unvisited(study: Study, xs: np.ndarray, modes: Sequence["Mode"]) -> list[str]:
    """A warning if the search found a mode with a fair share of the mass that the chains never came near."""
    xs, shown = xs.reshape(-1, xs.shape[-1]), ~study._latent
    mean, deviation = xs.mean(axis=0), xs.std(axis=0) + 1e-300
    precision = np.linalg.pinv(np.atleast_2d(np.cov((xs / deviation)[:, shown].T)))

    def distance(x: np.ndarray) -> np.ndarray:
        z = ((x - mean) / deviation)[..., shown]
        return np.sum(z @ precision * z, axis=-1)

    for mode in modes:
        x, share = mode.point.x, np.exp(mode.log_mass - modes[0].log_mass)
        outside = (x < xs.min(axis=0)).any() or (x > xs.max(axis=0)).any() or distance(x) > distance(xs).max()
        if outside and share > _LEAST_MASS:
            i = int(np.argmax(np.abs(x - mean) / deviation))
            there, here = (study._coordinates.values(point)[i] for point in (x, mean))
            return [
                f"Do not trust these intervals alone: the search found a rival optimum that the chains do not visit, "
                f"with {study.names[i]} = {there:.3g} against their {here:.3g}, and roughly {share:.0%} of the best "
                "one's weight. Rule it out with a prior or range, or sample it apart and report both."
            ]
    return []


def prior_conflicts(study: Study, samples: np.ndarray) -> list[str]:
    """Default priors centre on the model's own values, which may be in other units than the data."""
    far = []
    for name, median in zip(study.names, np.median(samples, axis=(0, 1)), strict=True):
        if (prior := study.priors.get(name)) and prior.default and prior.family in ("normal", "lognormal"):
            centre, deviation = prior.arguments
            if abs((np.log(median) if prior.family == "lognormal" else median) - centre) > 3 * deviation:
                far.append(name)
    remedy = "lies far out in the tail of its default prior. Check the units, and give a prior or a --set value nearby."
    return [f"The posterior of {', '.join(far)} {remedy}"] if far else []

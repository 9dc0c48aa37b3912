"""Whether chains can be trusted, and what to do if not."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from stoichjax.inference.bayes.modes import Mode
from stoichjax.inference.bayes.records import SamplerSettings, Transitions
from stoichjax.inference.diagnostics.mixing import mixing
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.priors import Prior
from stoichjax.numerics.thresholds import TINY
from stoichjax.results.notes import Note

# These two are the limits that Vehtari and others (2021) recommend.
_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
# Beyond this R-hat, the chains differ by about a third of a standard deviation, which shows in the intervals.
_HOPELESS_R_HAT = 1.05
# If more than this share of the trajectories are cut off at the greatest depth, that is what slows the chains.
_OFTEN_CUT_OFF = 0.2
# The acceptance rate that is advised against divergences.
_CAUTIOUS_ACCEPTANCE = 0.95
# The solver may fail in this share of the transitions. Trajectories reach far into the tails, where that costs no mass.
_MOST_FAILURES = 0.01
# A rival mode matters from this share of the best one's mass on, which is about what the tail of an interval holds.
_LEAST_MASS = 0.01
# A median this many standard deviations from the centre of its default prior is being pulled by it.
_PRIOR_TAIL = 3


def chain_doubts(
    study: CompiledStudy,
    samples: Float[np.ndarray, "chain draw unknown"],
    transitions: Transitions,
    settings: SamplerSettings,
) -> list[Note]:
    # An unknown that never moved has neither figure, and counts as the worst.
    found = mixing(samples)
    ess = np.nan_to_num(found.ess)
    r_hat = np.nan_to_num(found.r_hat, nan=np.inf)
    total = transitions.diverging.size
    notes = []
    if r_hat.max() > _LARGEST_R_HAT:
        hopeless = r_hat.max() > _HOPELESS_R_HAT
        verdict = "Do not trust this posterior" if hopeless else "The chains have not quite converged"
        text = (
            f"{verdict}: the chains disagree on {study.names[r_hat.argmax()]} (R-hat {r_hat.max():.3f}, above "
            f"{_LARGEST_R_HAT}). Run more --warmup and --draws, or give undetermined unknowns a prior or a value."
        )
        notes.append(Note("chains_disagree", text))
    if ess.min() < _LEAST_ESS:
        cut_off = np.mean(transitions.n_steps >= 2**settings.max_depth - 1) > _OFTEN_CUT_OFF
        remedy = "Run more --draws and raise --max-depth" if cut_off else "Run more --draws"
        text = (
            f"The draws of {study.names[ess.argmin()]} are worth only {ess.min():.0f} independent ones, too few for "
            f"reliable intervals ({_LEAST_ESS} are needed). {remedy}."
        )
        notes.append(Note("few_effective_draws", text))
    if divergences := transitions.diverging.sum():
        can_shorten = settings.target_accept < _CAUTIOUS_ACCEPTANCE
        remedy = f"Try --target-accept {_CAUTIOUS_ACCEPTANCE}, or give" if can_shorten else "Give"
        text = (
            f"{divergences} of {total} transitions diverged, so a part of the posterior may be missing. "
            f"{remedy} undetermined unknowns a firmer prior or a value."
        )
        notes.append(Note("divergences", text))
    if (failures := transitions.solver_failed.sum()) > _MOST_FAILURES * total:
        text = (
            f"In {failures} of {total} transitions the model could not be solved, and those proposals were rejected. "
            f"The posterior leaves out that region. Unless it is outside the model's domain, {study.solver_remedy}."
        )
        notes.append(Note("solver_failures", text))
    return notes


def unvisited_mode(
    study: CompiledStudy, xs: Float[np.ndarray, "chain draw unknown"], modes: Sequence[Mode]
) -> list[Note]:
    """A warning if the search found a mode with a fair share of the mass that the chains never came near.

    That is one outside the range of the draws of some unknown, or further from their mean than any draw by Mahalanobis'
    distance, which sees a mode that lies beside a ridge.
    """
    xs = xs.reshape(-1, xs.shape[-1])
    mean = xs.mean(axis=0)
    deviation = xs.std(axis=0) + TINY
    precision = np.linalg.pinv(np.atleast_2d(np.cov((xs / deviation)[:, ~study.latent].T)))

    def distance(x: Float[np.ndarray, "*draw unknown"]) -> Float[np.ndarray, "*draw"]:
        z = ((x - mean) / deviation)[..., ~study.latent]
        return np.sum(z @ precision * z, axis=-1)

    for mode in modes:
        x = mode.point.x
        share = np.exp(mode.log_mass - modes[0].log_mass)
        out_of_range = (x < xs.min(axis=0)).any() or (x > xs.max(axis=0)).any()
        if share > _LEAST_MASS and (out_of_range or distance(x) > distance(xs).max()):
            i = int(np.argmax(np.abs(x - mean) / deviation))
            there, here = (study.coordinates.values(point)[i] for point in (x, mean))
            text = (
                "Do not trust these intervals alone: the search found a rival optimum that the chains do not visit, "
                f"with {study.names[i]} = {there:.3g} against their {here:.3g}, and roughly {share:.0%} of the best "
                "one's weight. Rule it out with a prior or range, or sample it apart and report both."
            )
            return [Note("unvisited_mode", text)]
    return []


def prior_conflicts(
    study: CompiledStudy, priors: Mapping[str, Prior], samples: Float[np.ndarray, "chain draw unknown"]
) -> list[Note]:
    """Default priors centre on the model's own values, which may be in other units than the data."""
    far = []
    for name, median in zip(study.names, np.median(samples, axis=(0, 1)), strict=True):
        if (prior := priors.get(name)) and prior.default and prior.family in ("normal", "lognormal"):
            centre, deviation = prior.arguments
            if abs((np.log(median) if prior.family == "lognormal" else median) - centre) > _PRIOR_TAIL * deviation:
                far.append(name)
    text = (
        f"The posterior of {', '.join(far)} lies far out in the tail of its default prior. Check the units, and give a "
        "prior or a --set value nearby."
    )
    return [Note("prior_conflict", text)] if far else []

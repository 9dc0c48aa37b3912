"""Reasons to doubt a result with process noise: the filter's approximation, and the split of the noise."""

from collections.abc import Sequence

import numpy as np

from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation, SampledLikelihood
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.profiles import DOWN, DROP, REFIT, UP, Z95, Profiles
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Role
from stoichjax.results.notes import Note, remark

INFLATED = "likelihood_inflated"
FILTER_CODES = ("filter_inaccurate", "filter_unchecked", INFLATED)
"""The warnings by which a result doubts its own log likelihood."""

# The two filters may differ by this much in log likelihood, which is 2 in the AIC.
_LARGEST_DIFFERENCE = 1.0
# A particle estimate with a larger standard error cannot show that they agree so well.
_LARGEST_STANDARD_ERROR = 0.5
# The logarithm of a noisy estimate is too low, with a long tail. A difference is sure from this many standard errors.
_SURE = 3
# From this correlation on, knowing one kind of noise would about halve the interval of the other.
_STRONG_CORRELATION = 0.85
# A direction without information gets a standard deviation of 10 in x, so that it does not swamp every correlation.
_CURVATURE_FLOOR = 1e-2
# A noise scale without a lower limit is on its way to zero once it is below this share of its upper limit.
_VANISHED = 0.2
# The interval of a variance reaches zero once its logarithm has a standard deviation of 0.5. This leaves a margin.
_LOOSE = 0.3
# This share of a variance is as good as none.
_ALL_BUT_GONE = 1e-3


def particle_check(study: CompiledStudy, log_likelihood: float, particles: SampledLikelihood | None) -> Note:
    """`log_likelihood` is that of the Gaussian filter, at the same values."""
    given = " given the jar effects" if study.has_latent else ""
    if particles is None:
        text = (
            "The likelihood rests on a Gaussian filter, which the particle filter failed to check: its runs were too "
            "fast or too stiff to follow, or none stayed near the data."
        )
        return Note("filter_unchecked", text)
    estimate, error = particles
    text = (
        f"A particle filter gives a log likelihood{given} of {estimate:.2f} +- {error:.2f}, and the Gaussian filter "
        f"{log_likelihood:.2f}."
    )
    excess = abs(estimate - log_likelihood) - _LARGEST_DIFFERENCE
    if error > _LARGEST_STANDARD_ERROR and excess < _SURE * error:
        return Note("filter_unchecked", f"{text} The first is too uncertain to confirm the second.")
    if excess > 0:
        text += (
            f" They differ by more than {_LARGEST_DIFFERENCE:g}, so the states are too far from normal for the "
            "Gaussian filter. The estimates and intervals are approximate, and a difference in AIC of less than "
            f"{2 * abs(estimate - log_likelihood):.0f} means nothing."
        )
        return Note("filter_inaccurate", text)
    return remark("filter_checked", text)


def vanishing_noises(objective: Objective, best: Evaluation, profiles: Profiles) -> list[int]:
    """The noises without which the data fit about as well. Where there is no profile to say so, one refit does."""
    study = objective.study
    if not study.process:
        return []
    matrix = covariance(study.coordinates, best, _CURVATURE_FLOOR)

    def may_vanish(i: int) -> bool:
        way = UP if study.noise_powers[i] < 0 else DOWN
        if i in profiles:
            # It must reach the end of its range. An interval may also lack an end for another unknown's bound.
            return bool(np.isnan(profiles[i][way].end)) and profiles[i][way].halt is None
        # The variance is exp(exponent * x).
        exponent = 2 * study.noise_powers[i]
        if abs(exponent) * np.sqrt(matrix[i, i]) < _LOOSE:
            return False
        # The others follow as they would if the likelihood were normal in this variance.
        x = best.x - np.clip(matrix[i] / matrix[i, i] / exponent, -1, 1)
        x[i] = best.x[i] + np.log(_ALL_BUT_GONE) / exponent
        refit = descend(objective.with_ceiling(best.value + DROP), x, REFIT, np.arange(len(x)) == i)
        return refit.point.value < best.value + DROP

    return [i for i in np.flatnonzero(study.noise_powers).tolist() if may_vanish(i)]


def unseparated_noise(study: CompiledStudy, best: Evaluation, vanishing: Sequence[int]) -> list[Note]:
    """A warning if either kind of noise could be absent, or if one can stand in for the other."""
    process = np.flatnonzero(study.with_role(Role.PROCESS)).tolist()
    measurement = np.flatnonzero(study.with_role(Role.NOISE)).tolist()
    if not (process and measurement):
        return []

    def listed(unknowns: list[int]) -> str:
        return ", ".join(study.names[i] for i in unknowns)

    sentences = []
    if absent := [i for i in measurement if i in vanishing]:
        sentences.append(f"They fit about as well without the measurement noise ({listed(absent)}).")
    if absent := [i for i in process if i in vanishing]:
        sentences.append(f"They fit about as well with {listed(absent)} at zero, and its part left to the other noise.")
    matrix = covariance(study.coordinates, best, _CURVATURE_FLOOR)
    sentences += [
        f"{study.names[i]} and {study.names[j]} stand in for each other."
        for i in process
        for j in measurement
        if abs(matrix[i, j]) > _STRONG_CORRELATION * np.sqrt(matrix[i, i] * matrix[j, j])
        and not (i in vanishing or j in vanishing)
    ]
    if not sentences:
        return []
    text = (
        f"The data cannot separate process noise from measurement noise. {' '.join(sentences)} Forecasts and risks "
        "depend on that split. Repeated measurements of one sample would settle it, or a noise that is known and set."
    )
    return [Note("noise_not_separated", text)]


def inflated_likelihood(
    study: CompiledStudy, best: Evaluation, profiles: Profiles, vanishing: Sequence[int], adjustment: float
) -> list[Note]:
    """A start that matches its first sample has a density without limit, as the measurement noise vanishes."""
    deviations = np.sqrt(np.diag(covariance(study.coordinates, best, _CURVATURE_FLOOR)))

    def upper_end(i: int) -> float:
        """Without a profile, it is that of a normal law of the variance."""
        return profiles[i][UP].end if i in profiles else best.x[i] + np.log1p(2 * Z95 * deviations[i]) / 2

    continuous = study.with_role(Role.NOISE) & (study.noise_powers > 0)
    vanished = [study.names[i] for i in vanishing if continuous[i] and best.x[i] < upper_end(i) + np.log(_VANISHED)]
    if not (adjustment and vanished):
        return []
    text = (
        f"With {', '.join(vanished)} near zero, an estimated start matches its first sample "
        "exactly. That raises the log likelihood by an arbitrary amount, so do not compare it or the AIC with those of "
        "other fits. Set that noise to a known value, or the start with --init."
    )
    return [Note(INFLATED, text)]

"""Reasons not to trust a fit's optimum, or the theory behind its intervals."""

import numpy as np
from scipy import stats

from stoichjax.inference.likelihood.jar_effects import sampled_likelihood
from stoichjax.inference.optimise.maximum import Maximum
from stoichjax.inference.optimise.profiles import DROP
from stoichjax.inference.optimise.search import SearchOutcome
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.results.notes import Note, remark

# Two optima are separate if the terms of their log likelihoods differ by more than this in their sum of squares. Two
# places on one curved ridge lie far apart too, but predict the same.
_SEPARATE = 4
# The optimum is solved again with a tolerance this many times tighter. A change of the log likelihood by more than
# this would show in the ends of the intervals.
_TIGHTER = 100
_LARGEST_SOLVER_ERROR = 0.05
# Maximum likelihood underestimates a variance by the share of unknowns among the measurements. With fewer than this
# many measurements for each, intervals are too narrow by over a tenth.
_MEASUREMENTS_PER_UNKNOWN = 5
# Laplace's method may differ from importance sampling by this much beyond two standard errors, which is 2 in the AIC.
_LARGEST_LAPLACE_ERROR = 1
# Few jars draw a warning where 95% intervals are expected to cover less often than this.
_LEAST_COVERAGE = 0.92


def agreement(search: SearchOutcome) -> Note:
    return remark("search_agreement", f"{search.hits} of {search.fresh} independent searches reached the best optimum.")


def rarely_reached(search: SearchOutcome) -> list[Note]:
    if not search.hits <= 1 < search.fresh:
        return []
    text = (
        f"Only {search.hits} of {search.fresh} independent searches reached the best optimum, so a better one may "
        "exist. Try more --starts, narrower ranges or, for long cycling series, --segment."
    )
    return [Note("optimum_rarely_reached", text)]


def doubts(maximum: Maximum, rng: np.random.Generator) -> list[Note]:
    study = maximum.objective.study
    return [
        *_unconverged(maximum),
        *_rival(maximum),
        *_solver_error(maximum),
        *_few_measurements(study),
        *_laplace_check(maximum, rng),
        *_few_jars(study),
    ]


def _unconverged(maximum: Maximum) -> list[Note]:
    text = "The optimiser did not converge, so the estimates and intervals may be off. Fix some unknowns."
    return [] if maximum.converged else [Note("not_converged", text)]


def _rival(maximum: Maximum) -> list[Note]:
    objective = maximum.objective
    study = objective.study
    best = maximum.point
    terms = objective.likelihood.summary(best.x, objective.options).log_densities
    for rival in maximum.rivals:
        if not rival.value < best.value + DROP:
            continue
        if np.sum((objective.likelihood.summary(rival.x, objective.options).log_densities - terms) ** 2) > _SEPARATE:
            deviations = np.abs(rival.x - best.x) * np.sqrt(np.abs(np.diag(best.curvature)))
            i = int(np.argmax(deviations * ~study.latent))
            text = (
                f"A separate optimum fits almost as well (log likelihood {-rival.value:.2f}), with "
                f"{study.names[i]} = {study.coordinates.values(rival.x)[i]:.3g}. Profile intervals span both."
            )
            return [Note("rival_optimum", text)]
    return []


def _solver_error(maximum: Maximum) -> list[Note]:
    options = maximum.objective.options
    tighter = maximum.objective.with_options(options._replace(rtol=options.rtol / _TIGHTER))
    if not (error := abs(tighter(maximum.point.x).value - maximum.point.value)) > _LARGEST_SOLVER_ERROR:
        return []
    text = (
        f"The log likelihood moves by {error:.2g} with the solver's tolerance, as it does for chaotic runs and for "
        "data without noise. Do not rely on the intervals."
    )
    return [Note("sensitive_to_tolerance", text)]


def _few_measurements(study: CompiledStudy) -> list[Note]:
    if _MEASUREMENTS_PER_UNKNOWN * (count := int((~study.latent).sum())) <= study.observations:
        return []
    text = (
        f"With {count} unknowns for {study.observations} measurements the intervals are too narrow, and the noise "
        "is underestimated. Fix or share some unknowns, or use `sample`."
    )
    return [Note("few_measurements", text)]


def _laplace_check(maximum: Maximum, rng: np.random.Generator) -> list[Note]:
    """A warning or a remark on how well Laplace's method has integrated out the latent values, if there are any."""
    if not maximum.objective.study.has_latent:
        return []
    opening = "The log likelihood and the intervals rest on Laplace's approximation."
    if (sampled := sampled_likelihood(maximum.objective, maximum.point, rng)) is None:
        text = f"{opening} The model is too far from linear to check it, so confirm them with `sample`."
        return [Note("laplace_unchecked", text)]
    text = f"{opening} Importance sampling gives {sampled.log_likelihood:.2f} +- {sampled.standard_error:.2f}."
    if abs(sampled.log_likelihood + maximum.point.value) > _LARGEST_LAPLACE_ERROR + 2 * sampled.standard_error:
        text += " That is far off, so do not rely on them or on the AIC. `sample` is exact."
        return [Note("laplace_inaccurate", text)]
    return [remark("laplace_checked", text)]


def _few_jars(study: CompiledStudy) -> list[Note]:
    """Maximum likelihood underestimates a spread from few jars.

    The coverage is that of a one-way normal model, whose likelihood ratio is a function of an F statistic.
    """
    effects = study.effects
    centres_of_group: dict[str, list[int]] = {}
    for centre in effects.centre[is_unknown(effects.centre) & is_unknown(effects.spread)]:
        centres_of_group.setdefault(study.unknowns[centre].group, []).append(centre)
    notes = []
    for name, centres in centres_of_group.items():
        jars = len(centres)
        freedom = jars - len(set(centres))
        if (coverage := stats.f.cdf(freedom * np.expm1(2 * DROP / jars), 1, freedom)) < _LEAST_COVERAGE:
            text = (
                f"With only {jars} values of {name}, its spread tends to come out too small, and 95% intervals "
                f"may hold the truth only about {coverage:.0%} of the time. `sample` allows for that."
            )
            notes.append(Note("few_jars", text))
    return notes

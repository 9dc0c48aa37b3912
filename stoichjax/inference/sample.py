"""Bayesian fitting: a global fit, then NUTS from the posterior's best mode, then an account of what can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.core.placement import Threads, on_host
from stoichjax.inference.bayes.chains import run_chains
from stoichjax.inference.bayes.density import PosteriorDensity, SamplerCoordinates
from stoichjax.inference.bayes.guided import GuidedSampler, compile_guided
from stoichjax.inference.bayes.initial import chain_starts, sampling_tolerance
from stoichjax.inference.bayes.modes import MODE_RTOL, find_modes
from stoichjax.inference.bayes.nuts import compile_sampler
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.bayes.prior_density import prior_density
from stoichjax.inference.bayes.records import SamplerSettings
from stoichjax.inference.diagnostics.chains import chain_doubts, prior_conflicts, unvisited_mode
from stoichjax.inference.diagnostics.identifiability import undetermined, unresolved
from stoichjax.inference.fit import checked_search, fit_study
from stoichjax.inference.likelihood.protocol import Likelihood
from stoichjax.inference.smoothed import Smoothed
from stoichjax.inference.study.study import Study, as_study, likelihood_of
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.results.notes import Severity
from stoichjax.results.progress import ticker
from stoichjax.tables.observations import Observations

# R-hat splits each chain in two, and each window of the warm-up needs a transition.
_LEAST_DRAWS = 8
_LEAST_WARMUP = 10
# The sampler has a random stream of its own, so that the fit before it is the one that `fit` gives at this seed.
_SAMPLER_STREAM = 1


@on_host
def sample(
    model: Model | Study,
    data: Observations | None = None,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    target_accept: float = 0.8,
    max_depth: int = 8,
    starts: int | None = None,
    solver: SolverChoice = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a `Study`, or of the one that `model`, `data` and `options` make.

    Each of the `chains` gives `draws` after `warmup` draws of tuning. Raise `target_accept` if there are divergences.
    One draw takes at most 2 to the power `max_depth` steps. `starts` is for the `fit` that finds where to begin.
    `solver` is a diffrax solver or its name, in the place of the study's own.
    """
    if not 0.5 <= as_float("target_accept", target_accept) < 1:
        raise StoichjaxError(f"target_accept must lie in [0.5, 1), but is {target_accept}.")
    settings = SamplerSettings(
        chains=require_count("chains", chains, 1),
        draws=require_count("draws", draws, _LEAST_DRAWS),
        warmup=require_count("warmup", warmup, _LEAST_WARMUP),
        target_accept=float(target_accept),
        max_depth=require_count("max_depth", max_depth, 1),
    )
    seed, starts = checked_search(seed, starts)
    with ticker(progress) as tick:
        result = _sample_study(as_study(model, data, solver, options), settings, seed, starts, tick)
    for note in result.warnings:
        warn(note)
    return result


def _sample_study(
    study: Study, settings: SamplerSettings, seed: int, starts: int | None, tick: Callable[[str], None]
) -> Posterior:
    likelihood = likelihood_of(study)
    compiled = likelihood.study
    prior = prior_density(compiled, study.priors)
    with Threads(1) as pool:
        compilation = pool.submit(_compile, likelihood, SamplerCoordinates.without_evidence(prior), settings.max_depth)
        if likelihood.hindsight:
            pool.submit(likelihood.hindsight.compile)
        # The fit finds the optima, and its profiles say what the data alone leave open.
        fitted = fit_study(study, seed, starts, "profile", tick)
        rng = np.random.default_rng([seed, _SAMPLER_STREAM])
        tick("finding the posterior's modes")
        modes = find_modes(likelihood, study.priors, prior, fitted.optima, rng)
        initial = chain_starts(likelihood, prior, modes[0].point, settings.chains, rng)
        rtol = sampling_tolerance(likelihood, modes[0].point, rng)
        tick("compiling the sampler")
        compilation.result()
        draws = None
        if exact := likelihood.traced_value(rtol):
            draws = GuidedSampler(likelihood, exact, rtol, initial, settings, rng, tick).run(modes[0].point)
        guided = draws is not None
        if draws is None:
            density = PosteriorDensity(likelihood.traced_as_searched(rtol), initial.coordinates)
            draws = run_chains(density, initial.positions, initial.covariance, settings, rng, tick)

    xs = np.asarray(draws.x)
    samples = compiled.coordinates.values(xs)

    failed_checks = chain_doubts(compiled, samples, draws.transitions, settings) + unvisited_mode(compiled, xs, modes)
    left_to_prior = [
        note.reworded(f"{note} The posterior there depends on the prior.")
        for note in undetermined(fitted.result.parameters)
    ]
    unchecked = [
        note.reworded(f"{note} So it is not known how much the posterior there depends on the prior.")
        for note in unresolved(fitted.result.parameters)
    ]
    conflicts = prior_conflicts(compiled, study.priors, samples)
    smoothed = None
    of_filter = []
    if likelihood.hindsight:
        tick("smoothing, and checking with particles")
        pooled = xs.reshape(-1, xs.shape[-1])
        smoothed, verdict = Smoothed.of(likelihood, np.median(pooled, axis=0), pooled, seed)
        of_filter = [verdict] if verdict.severity is Severity.WARNING else []
    return Posterior(
        study=study,
        undetermined=fitted.result.undetermined,
        priors={name: repr(prior) for name, prior in study.priors.items()},
        trusted=not failed_checks,
        warnings=(*failed_checks, *of_filter, *fitted.general_warnings, *left_to_prior, *unchecked, *conflicts),
        _samples=samples,
        _smoothed=smoothed,
        baselines=fitted.result.baselines,
        _transitions=draws.transitions,
        _settings=settings._asdict() | {"seed": seed, "starts": starts, "rtol": rtol, "surrogate": guided},
        unresolved=tuple(name for name, one in fitted.result.parameters.items() if one.unresolved),
    )


def _compile(likelihood: Likelihood, coordinates: SamplerCoordinates, max_depth: int) -> None:
    if exact := likelihood.traced_value(MODE_RTOL):
        compile_guided(exact, coordinates, max_depth)
    else:
        compile_sampler(PosteriorDensity(likelihood.traced_as_searched(MODE_RTOL), coordinates), max_depth)

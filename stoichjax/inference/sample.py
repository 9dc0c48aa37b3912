"""Bayesian fitting: a global fit, then NUTS from its best mode, then a plain account of what can be trusted."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.core.setup import one_blas_thread
from stoichjax.inference.bayes.density import make_density
from stoichjax.inference.bayes.modes import Mode, chain_starts, find_modes
from stoichjax.inference.bayes.nuts import Settings, prepare, run_chains
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.chains import chain_doubts, prior_conflicts, unvisited
from stoichjax.inference.fit import fit_study, undetermined
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.optimise.profiles import covariance
from stoichjax.inference.study.study import Study, as_study
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.results.progress import ticker
from stoichjax.tables.observations import Observations

# The solver may move the log likelihood by this much, which is a 1% error in the density.
_SOLVER_ERROR = 0.01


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

    Each chain gives `draws` after `warmup`. A higher `target_accept` takes smaller steps, against divergences.
    `solver` is a diffrax solver or its name, in the place of the study's own.
    """
    if not 0.5 <= as_float("target_accept", target_accept) < 1:
        raise StoichjaxError(f"target_accept must lie in [0.5, 1), but is {target_accept}.")
    settings = Settings(
        require_count("chains", chains, 1),
        require_count("draws", draws, 8),
        require_count("warmup", warmup, 10),
        target_accept,
        require_count("max_depth", max_depth, 1),
    )
    with ticker(progress) as tick:
        result = sample_study(as_study(model, data, solver, options), settings, seed, starts, tick)
    for message in result.warnings:
        warn(message)
    return result


@one_blas_thread
def sample_study(
    study: Study, settings: Settings, seed: int, starts: int | None, tick: Callable[[str], None]
) -> Posterior:
    density = make_density(study)
    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(prepare, density, study._likelihood.effort(1e-6), settings.max_depth)
        fit, optima, cautions = fit_study(study, seed, starts, "profile", tick)
        rng = np.random.default_rng([seed, 1])
        tick("finding the posterior's modes")
        modes = find_modes(study, density, optima, rng)
        density, points, matrix = chain_starts(study, density, modes[0].point, settings.chains, rng)
        rtol = _tolerance(study, modes[0], rng)
        tick("compiling the sampler")
        compiled.result()
    xs, stats = run_chains(density, study._likelihood.effort(rtol), points, matrix, settings, rng, tick)
    stats |= {name: stats[name] > 0 for name in ("diverging", "solver_failed")} | {
        "n_steps": stats["n_steps"].astype(int)
    }
    samples = study._coordinates.values(xs)
    untrusted = chain_doubts(study, samples, stats, settings) + unvisited(study, xs, modes)
    rest = [
        f"{message} The posterior there depends on the prior."
        for message in undetermined(study, fit.parameters, bounds=False)
    ]
    return Posterior(
        study=study,
        undetermined=fit.undetermined,
        priors={name: repr(prior) for name, prior in study.priors.items()},
        trusted=not untrusted,
        warnings=(*untrusted, *cautions, *rest, *prior_conflicts(study, samples)),
        _samples=samples,
        _stats=stats,
        _settings=settings._asdict() | {"seed": seed, "starts": starts, "rtol": rtol},
    )


def _tolerance(study: Study, mode: Mode, rng: np.random.Generator) -> float:
    """The loosest tolerance that leaves the likelihood accurate at points around the mode."""
    factor, exact = np.linalg.cholesky(covariance(study, mode.point, 1.0)), Objective(study, 1e-10)
    points = [
        exact(np.clip(mode.point.x + factor @ rng.normal(size=len(factor)) * k / 8, *exact.bounds)) for k in range(12)
    ]
    points = [point for point in points if point.value <= points[0].value + 2 * len(factor) + 10]
    for rtol in (1e-5, 1e-6, 1e-7, 1e-8):
        if all(abs(exact.but(rtol=rtol)(point.x).value - point.value) < _SOLVER_ERROR for point in points):
            return rtol
    return 1e-9

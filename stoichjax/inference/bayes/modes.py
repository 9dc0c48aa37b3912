"""The modes of a posterior, each with an estimate of its mass.

No chain crosses from one mode of an ODE's posterior to another, so it matters where the chains start. A mode lies near
an optimum of the likelihood, or near where a firm prior pulls it. So the optimiser of a fit descends from both kinds of
point, with the priors as a penalty, first roughly and then to the end. It seeks the modes of the unbounded coordinates,
which never lie on a bound.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.prior_density import PriorDensity
from stoichjax.inference.likelihood.objective import Objective, SearchBounds
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood, SolveOptions
from stoichjax.inference.optimise.curvature import covariance, distinct
from stoichjax.inference.optimise.descent import polish
from stoichjax.inference.optimise.search import ROUGH_RTOL, rough_optimum
from stoichjax.inference.optimise.starts import with_jars_centred
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.prior_text import FAMILIES
from stoichjax.inference.study.priors import Prior
from stoichjax.inference.study.unknowns import Position

MODE_RTOL = 1e-6
"""The solver's tolerance for modes, and for the starts of chains. They need not be exact, since warm-up follows."""
_MODE_TOLERANCE = 1e-3

# The penalty is infinite on a bound. So a descent keeps the first distance from it, and a start the second, both in x
# or as a share of a narrower range.
_DESCENT_MARGIN = 1e-9
_START_MARGIN = 1e-3
# A fit's spread may have collapsed, and a descent would not leave that funnel. It starts at e^-2 of its guess or more.
_SPREAD_FALL = 2
# A descent is given up if it stays this far behind the best in log density, at first and when polishing. A mode that
# is lower still would have to be vastly wider to hold a mass that matters.
_ROUGH_CONTENDING = 15
_POLISHED_CONTENDING = 10
# This many descents start from the user's own priors, picked among this many draws of each.
_PRIOR_STARTS = 8
_PRIOR_DRAWS = 1000


class Mode(NamedTuple):
    point: Evaluation
    log_mass: float
    """Laplace's estimate of the posterior mass around the mode, up to a constant."""


def find_modes(
    likelihood: Likelihood,
    priors: Mapping[str, Prior],
    density: PriorDensity,
    optima: Sequence[Evaluation],
    rng: np.random.Generator,
) -> list[Mode]:
    """The modes near the likelihood's `optima` and near the priors, by falling mass."""
    study = likelihood.study
    # Latent values have no prior, and keep the bounds of a fit.
    low, high = _inside(study, density, _DESCENT_MARGIN)
    bounds = SearchBounds(
        np.where(study.latent, study.coordinates.low, low), np.where(study.latent, study.coordinates.high, high)
    )
    penalty = functools.partial(_penalty, density)
    objective = Objective(likelihood, SolveOptions(MODE_RTOL), penalty=penalty, own_bounds=bounds)

    start_bounds = _inside(study, density, _START_MARGIN)
    starts = [start_bounds.clip(point.x) for point in distinct(optima)]
    starts += [start_bounds.clip(x) for x in _prior_starts(study, priors, starts[0], rng)]
    least_start = np.where(study.spreads, start_bounds.clip(study.coordinates.guess) - _SPREAD_FALL, -np.inf)
    # A draw from a wide prior is often absurd, and must not have a filter compile its code for stiff models.
    roughly = objective.with_options(SolveOptions(ROUGH_RTOL)) if study.process else objective
    rough: list[Evaluation] = []
    for x in starts:
        ceiling = _least(rough) + _ROUGH_CONTENDING
        rough.append(rough_optimum(roughly, np.maximum(x, least_start), ceiling, rng).point)

    polished: list[Evaluation] = []
    for point in distinct(rough):
        contending = objective.marginalised().with_ceiling(_least(polished) + _POLISHED_CONTENDING)
        polished.append(polish(contending, point.x, _MODE_TOLERANCE).point)
    if not (modes := [Mode(point, _log_mass(study, point)) for point in distinct(polished)]):
        raise StoichjaxError(_why_no_mode(objective, starts, [*rough, *polished]))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _why_no_mode(objective: Objective, starts: Sequence[Position], ends: Sequence[Evaluation]) -> str:
    """The priors are named only if the solver had steps to spare."""
    opening = "No start was found for the chains."
    if any(end.out_of_steps for end in ends):
        remedy = objective.study.solver_remedy
        return f"{opening} The solver ran out of steps, which says nothing against the priors. To go on, {remedy}."
    if any(objective.likelihood.joint(x, objective.options).solved for x in starts):
        return f"{opening} The model was solved, but its posterior density was not finite. Check the priors."
    return (
        f"{opening} At the {len(starts)} points that were tried within the priors, the runs blew up or left the "
        "model's domain. Check with `simulate` that the model runs there, and check the priors' units."
    )


def _least(points: Iterable[Evaluation]) -> float:
    return min((point.value for point in points), default=np.inf)


def _log_mass(study: CompiledStudy, point: Evaluation) -> float:
    """The value has the latent unknowns integrated out already."""
    others = np.ix_(~study.latent, ~study.latent)
    return 0.5 * np.linalg.slogdet(covariance(study.coordinates, point)[others]).logabsdet - point.value


def _inside(study: CompiledStudy, density: PriorDensity, margin: float) -> SearchBounds:
    low, high = density.bounds
    distance = margin * (np.minimum(high - low, 1.0) * ~study.latent)
    return SearchBounds(low + distance, high - distance)


def _penalty(density: PriorDensity, x: Position) -> Evaluation:
    """Minus the log prior of the unbounded coordinates. Its curvature counts by size, so that a step goes downhill."""
    values, gradient, curvature = np.asarray(_penalty_rows(density, x))
    return Evaluation(x, float(values[0]), gradient, np.diag(np.abs(curvature)))


@jax.jit
def _penalty_rows(density: PriorDensity, x: Float[Array, " unknown"]) -> Float[Array, "derivative unknown"]:
    def penalty(x: Array) -> Array:
        return -density.log_prob(x) - jnp.where(density.has_prior, density.bounds.log_slope(x), 0.0).sum()

    # The priors are independent, so one product gives the whole of their curvature.
    (value, gradient), (_, curvature) = jax.jvp(jax.value_and_grad(penalty), (x,), (jnp.ones_like(x),))
    return jnp.stack([jnp.full_like(x, value), gradient, curvature])


def _prior_starts(
    study: CompiledStudy, priors: Mapping[str, Prior], best: Position, rng: np.random.Generator
) -> list[Position]:
    """Points at the medians of the user's own priors, then at draws from them, which may lie far from any optimum."""
    coordinates = study.coordinates
    seed = int(rng.integers(2**31))
    if not (given := {name: prior for name, prior in priors.items() if not prior.default}):
        return []
    # Jars and segments start afresh, as their values belong to the optimum that is being left.
    others = coordinates.values(np.where(study.latent | study.spreads, coordinates.guess, best))
    rows = np.tile(others, (_PRIOR_STARTS, 1))
    for name, prior in given.items():
        # An improper prior has no draws.
        with contextlib.suppress(NotImplementedError):
            draws = _draws(prior, seed)
            if len(draws := draws[(draws > prior.low) & (draws < prior.high)]):
                rows[:, study.names.index(name)] = [np.median(draws), *rng.choice(draws, _PRIOR_STARTS - 1)]
    return [np.where(study.latent, with_jars_centred(study, x), x) for x in coordinates.of(rows)]


def _draws(prior: Prior, seed: int) -> Float[np.ndarray, " draw"]:
    if not prior.family:
        return np.asarray(prior.distribution.sample(jax.random.key(seed), (_PRIOR_DRAWS,)))
    rng = np.random.default_rng(seed)
    return np.array([FAMILIES[prior.family].draw(rng, *prior.arguments) for _ in range(_PRIOR_DRAWS)])

"""Two uses of the fact that jars are independent given the other unknowns: one solve tries new values in every jar."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation, SampledLikelihood
from stoichjax.inference.study.unknowns import Position

# Each jar tries this many random effects, at one solve each...
_TRIALS = 16
# ...scattered by this many spreads, which reaches other optima that the spread still makes plausible...
_TRIAL_WIDTH = 1.5
# ...and moves only for a gain in log density of more than this, since each move costs another descent.
_LEAST_GAIN = 0.1

# Importance sampling takes this many draws, at one solve each...
_DRAWS = 400
# ...and says nothing if those of some group are worth fewer independent ones than this.
_LEAST_EFFECTIVE_DRAWS = 20
# Its proposal is a Student's t with this many degrees of freedom for each dimension. Heavy tails keep the weights
# bounded, but in many dimensions they waste most draws.
_FREEDOM_PER_DIMENSION = 4


def with_jars_freed(objective: Objective, x: Position, rng: np.random.Generator) -> Position | None:
    """x with better effects for the jars that were trapped in a poor optimum of their own, or None if none was."""
    study = objective.study
    likelihood = objective.likelihood
    if not study.effects.size or (here := likelihood.group_densities(x, objective.options)) is None:
        return None
    own = study.effects.own
    spreads = study.with_constants(study.coordinates.values(x))[study.effects.spread] / study.coordinates.unit[own]
    best = x
    to_beat = here.groups + _LEAST_GAIN
    for _ in range(_TRIALS):
        trial = x.copy()
        trial[own] += _TRIAL_WIDTH * spreads * rng.normal(size=len(own))
        trial = objective.bounds.clip(trial)
        if (there := likelihood.group_densities(trial, objective.options)) is not None:
            # The unknowns that are not latent form one more group, which never moves.
            improved = np.append(there.groups > to_beat, False)
            best = np.where(improved[likelihood.latent_groups.of_unknown], trial, best)
            to_beat = np.fmax(to_beat, there.groups)
    return None if np.array_equal(best, x) else best


def sampled_likelihood(objective: Objective, optimum: Evaluation, rng: np.random.Generator) -> SampledLikelihood | None:
    """The integral over the latent values by importance sampling, group by group. None if that fails.

    The proposal has the centre and the curvature of Laplace's approximation, which this is a check of.
    """
    likelihood = objective.likelihood
    groups = likelihood.latent_groups
    if (at_optimum := likelihood.group_densities(optimum.x, objective.options)) is None:
        return None
    xs = np.tile(optimum.x, (_DRAWS, 1))
    log_weights = np.zeros((_DRAWS, groups.total))
    for group in range(groups.total):
        own = np.flatnonzero(groups.of_unknown == group)
        shape = np.linalg.inv(optimum.curvature[np.ix_(own, own)])
        proposal = stats.multivariate_t(optimum.x[own], shape, _FREEDOM_PER_DIMENSION * len(own), allow_singular=True)
        xs[:, own] = proposal.rvs(_DRAWS, rng).reshape(_DRAWS, -1)
        log_weights[:, group] = -proposal.logpdf(xs[:, own])

    solved = 0
    for x, row in zip(xs, log_weights, strict=True):
        # A draw outside an effect's range has no density, and must not cost the other groups theirs.
        inside = objective.bounds.clip(x)
        row[groups.of_unknown[x != inside]] = -np.inf
        densities = likelihood.group_densities(inside, objective.options)
        row += -np.inf if densities is None else densities.groups
        solved += densities is not None

    with np.errstate(invalid="ignore"):
        log_totals = logsumexp(log_weights, axis=0)
        # The sum of the squared shares is one over the effective number of draws.
        squared_shares = np.exp(2 * (log_weights - log_totals)).sum(axis=0)
    if not squared_shares.max() < 1 / _LEAST_EFFECTIVE_DRAWS:
        return None
    # A failed solve spoils every group's draw, but the lost mass counts once.
    value = at_optimum.rest + np.log(solved / _DRAWS) + np.sum(log_totals - np.log(solved))
    return SampledLikelihood(float(value), float(np.sqrt(abs(np.sum(squared_shares - 1 / _DRAWS)))))

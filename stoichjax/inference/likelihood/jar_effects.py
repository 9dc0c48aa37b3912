"""Latent values fall into clusters, such as jars, that are independent given the other unknowns.

One solve then tries new values in every cluster at once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
from scipy import stats
from scipy.special import logsumexp

from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.study.study import Study

_TRIALS = 16
_DRAWS = 400
# Importance sampling says nothing if the draws of a cluster are worth fewer than this.
_LEAST_ESS = 20


class Clusters(NamedTuple):
    """The cluster of each unknown and of each term. It is `total` for those that belong to none."""

    of_unknown: np.ndarray
    of_term: np.ndarray
    total: int


def clusters(study: Study) -> Clusters:
    index, latent = study._likelihood.index, np.append(study._latent, False)
    term, slot = np.nonzero(latent[index])
    touches = scipy.sparse.csr_array((np.ones(len(term)), (term, index[term, slot])), (len(index), len(latent)))
    touches = touches[:, np.flatnonzero(latent)]
    total, labels = scipy.sparse.csgraph.connected_components(touches.T @ touches)
    of_unknown = np.full(len(latent), total)
    of_unknown[latent] = labels
    return Clusters(of_unknown[:-1], of_unknown[index].min(axis=1), total)


def _log_densities(objective: Objective, found: Clusters, x: np.ndarray) -> np.ndarray | None:
    """The joint log density of each cluster's measurements and its latent coordinates."""
    if (terms := objective.terms(x)) is None:
        return None
    density, effects = terms.log_density.copy(), objective.study._likelihood.effect_terms
    density[effects] += np.log(np.abs(terms.jacobian[effects, 0]))
    return np.bincount(found.of_term, density, found.total + 1)[:-1]


def reseated(objective: Objective, x: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """x with better effects for the jars that were trapped in a poor optimum of their own, or None if none was."""
    study = objective.study
    if not study._ledger.effects:
        return None
    found = clusters(study)
    if (here := _log_densities(objective, found, x)) is None:
        return None
    own, spread = (np.array([getattr(one, field) for one in study._ledger.effects]) for field in ("value", "spread"))
    widths = np.append(study._coordinates.values(x), study._ledger.constants)[spread] / study._coordinates.unit[own]
    better, best = x, here + 0.1
    for _ in range(_TRIALS):
        trial = x.copy()
        trial[own] += 1.5 * widths * rng.normal(size=len(own))
        if (there := _log_densities(objective, found, trial := np.clip(trial, *objective.bounds))) is not None:
            better = np.where(np.append(there > best, False)[found.of_unknown], trial, better)
            best = np.fmax(best, there)
    return None if np.array_equal(better, x) else better


def sampled_log_likelihood(objective: Objective, point: Point, rng: np.random.Generator) -> tuple[float, float] | None:
    """The integral over the latent values by importance sampling, with its standard error. None if that fails."""
    found, xs = clusters(objective.study), np.tile(point.x, (_DRAWS, 1))
    if (terms := objective.terms(point.x)) is None:
        return None
    weights = np.zeros((_DRAWS, found.total))
    for k in range(found.total):
        own = np.flatnonzero(found.of_unknown == k)
        # Heavy tails keep the weights bounded, but in many dimensions they waste most draws.
        law = stats.multivariate_t(point.x[own], np.linalg.inv(point.curvature[np.ix_(own, own)]), 4 * len(own), True)
        xs[:, own] = law.rvs(_DRAWS, rng).reshape(_DRAWS, -1)
        weights[:, k] = -law.logpdf(xs[:, own])
    solved = 0
    for x, row in zip(xs, weights, strict=True):
        # A draw outside an effect's range has no density, and must not cost the other clusters theirs.
        row[found.of_unknown[x != (inside := np.clip(x, *objective.bounds))]] = -np.inf
        density = _log_densities(objective, found, inside)
        row += -np.inf if density is None else density
        solved += density is not None
    with np.errstate(invalid="ignore"):
        totals = logsumexp(weights, axis=0)
        crowding = np.exp(2 * (weights - totals)).sum(axis=0)
    if not crowding.max() < 1 / _LEAST_ESS:
        return None
    # A failed solve spoils every cluster's draw, but the lost mass counts once.
    rest = terms.log_density[found.of_term == found.total].sum() + np.log(solved / _DRAWS)
    return float(rest + np.sum(totals - np.log(solved))), float(np.sqrt(abs(np.sum(crowding - 1 / _DRAWS))))

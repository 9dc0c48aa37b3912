"""Laplace's method for jar effects and segment starts, which a fit integrates out of its likelihood.

The integral is the joint density times a volume, det(information)^(-1/2). Their product is maximised over the latent
values too. That is Laplace's method in the coordinates in which the information is constant, so it does not depend on
how the latent values are scaled, and it gives one objective for all unknowns. Maximising the joint density alone
would run towards touchy trajectories, which fit well but only for a tiny volume of latent values.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpotrf, dpotri

from stoichjax.inference.likelihood.likelihood import Terms
from stoichjax.inference.study.study import Study


class Volume:
    """Minus the log volume at one point as `value`, which is infinite if there is none, and its derivatives."""

    def __init__(self, study: Study, terms: Terms, jacobian: Any) -> None:
        self._study, self._terms = study, terms
        self._jacobian = jacobian[:, np.flatnonzero(study._latent)]
        # An effect's density is on its opened scale, which need not be the coordinate x.
        self._effects = study._likelihood.effect_terms
        self._information = gram(self._jacobian, terms.information)
        self._factor, failed = dpotrf(self._information, lower=True)
        stretch = np.log(np.abs(terms.jacobian[self._effects, 0])).sum()
        self.value = np.inf if failed else np.log(np.diag(self._factor) / np.sqrt(2 * np.pi)).sum() - stretch

    def derivatives(self, nearby: Callable[[np.ndarray], Terms | None], step: float) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the curvature among the scales. `nearby(move)` gives the terms there, if it can.

        The gradient needs second derivatives of the predictions, one of them always by a latent value. A prediction
        sees one latent value of each group, so one difference of `step` deviations serves a whole group.
        """
        study, terms, index = self._study, self._terms, self._study._likelihood.index
        size, latent = len(study.names), np.flatnonzero(study._latent)
        lower = dpotri(self._factor, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        embedded = np.zeros((size + 1, size + 1))
        embedded[np.ix_(latent, latent)] = inverse
        reach = np.einsum("iab,ib->ia", embedded[index[:, :, None], index[:, None, :]], terms.jacobian)
        leverage = terms.information * np.sum(reach * terms.jacobian, axis=1)
        by_slot = (0.5 * leverage * terms.information_by_predictor)[:, None] * terms.jacobian
        reach *= terms.information[:, None]
        reach[self._effects, 0] -= 1 / terms.jacobian[self._effects, 0]
        steps, groups = np.zeros(size + 1), np.array([*(unknown.group for unknown in study.unknowns), ""])
        steps[latent] = step * np.minimum(np.diag(self._information) ** -0.5, 1.0)
        for group in np.unique(groups[latent]):
            for move in (steps * (groups == group), -steps * (groups == group)):
                if (moved := nearby(move[:-1])) is not None:
                    # The last slot is a divisor, in which a predictor is linear.
                    moves = move[index[:, :-1]]
                    weight = np.divide(reach[:, :-1], moves, np.zeros_like(moves), where=moves != 0).sum(axis=1)
                    by_slot += weight[:, None] * (moved.jacobian - terms.jacobian)
                    break
        gradient = np.bincount(index.ravel(), by_slot.ravel(), size + 1)
        by_scale, curvature = self._by_scales(inverse, leverage)
        return (gradient + by_scale)[:-1], curvature[:-1, :-1]

    def _by_scales(self, inverse: np.ndarray, leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index, size = self._study._likelihood.scale_index, len(self._study.names)
        power, scales = self._terms.information_by_scale, np.unique(index[index < size])
        curvature = np.diag(np.bincount(index, 0.5 * leverage * power**2, size + 1))
        if len(scales):
            weights = (self._terms.information * power * (index == scale) for scale in scales)
            shares = inverse @ np.array([gram(self._jacobian, weight) for weight in weights])
            curvature[np.ix_(scales, scales)] -= 0.5 * np.tensordot(shares, shares, ([1, 2], [2, 1]))
        return np.bincount(index, 0.5 * leverage * power, size + 1), curvature


def gram(jacobian: Any, weights: np.ndarray) -> np.ndarray:
    product = jacobian.T @ (jacobian * weights[:, None])
    return product.toarray() if scipy.sparse.issparse(product) else product

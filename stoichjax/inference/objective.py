"""What the optimiser minimises: minus the log likelihood, with its gradient and Fisher information."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from stoichjax.inference.likelihood import Terms
from stoichjax.inference.study import Study

# From this many unknowns on, sparse products are faster than dense ones.
_SPARSE = 48


class Point(NamedTuple):
    """`value` is infinite where the model cannot be solved."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray


Penalty = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Objective:
    """`until` leaves out later measurements, `hold` fixes the sides of switches, and each penalty is added.

    With `marginal`, jar effects and segment starts are integrated out, by a penalty that `integrated` makes.
    A descent that has no prospect of getting below `ceiling` gives up.
    """

    study: Study
    rtol: float
    until: float = np.inf
    hold: Any = None
    prior: Penalty | None = None
    marginal: Penalty | None = None
    box: tuple[np.ndarray, np.ndarray] | None = None
    ceiling: float = np.inf

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.box or (self.study._coordinates.low, self.study._coordinates.high)

    def but(self, **changes: Any) -> "Objective":
        return dataclasses.replace(self, **changes)

    def __call__(self, x: np.ndarray) -> Point:
        likelihood, size = self.study._likelihood, len(x)
        terms, report = likelihood(x, self.rtol, self.until, self.hold)
        value = -float(terms.log_density.sum())
        if not (report[0] and np.isfinite(value)):
            return Point(x, np.inf, np.zeros(size), np.eye(size))
        with np.errstate(all="ignore"):
            jacobian = self._jacobian(terms)
            gradient = -(
                jacobian.T @ terms.by_predictor + np.bincount(likelihood.scale_index, terms.by_scale, size + 1)
            )
            curvature = _gram(jacobian, terms.information)
            scale_information = terms.scale_information
            if self.marginal:
                scale_information = self._couple_spreads(terms, jacobian, curvature)
            curvature.flat[:: size + 2] += np.bincount(likelihood.scale_index, scale_information, size + 1)
            gradient, curvature = gradient[:size], curvature[:size, :size]
            for penalty in filter(None, (self.prior, self.marginal)):
                more = penalty(x)
                value, gradient, curvature = value + more[0], gradient + more[1], curvature + more[2]
            if not np.isfinite(value + gradient.sum() + curvature.trace()):
                return Point(x, np.inf, np.zeros(size), np.eye(size))
        return Point(x, value, gradient, curvature)

    def _jacobian(self, terms: Terms) -> Any:
        index, width = self.study._likelihood.index, len(self.study.names) + 1
        if width > _SPARSE:
            starts = np.arange(0, index.size + 1, index.shape[1])
            return scipy.sparse.csr_array((terms.jacobian.ravel(), index.ravel(), starts), (len(index), width))
        dense = np.zeros((len(index), width))
        dense[np.arange(len(index))[:, None], index] = terms.jacobian
        return dense

    def _couple_spreads(self, terms: Terms, jacobian: Any, curvature: np.ndarray) -> np.ndarray:
        """Use the observed second derivatives between a spread and its latent values, which must shrink together."""
        likelihood = self.study._likelihood
        latent = np.arange(len(terms.mean)) >= likelihood.count
        for scale in np.unique(likelihood.scale_index[latent]):
            cross = jacobian.T @ (2 * terms.by_predictor * (likelihood.scale_index == scale) * latent)
            curvature[scale] += cross
            curvature[:, scale] += cross
        return np.where(latent, 2 * (terms.by_scale + 1), terms.scale_information)

    def revalued(self, point: Point) -> Point:
        """`point` under its own linearisation. Under another's, a far and touchy trajectory would look too good."""
        return self.integrated(point.x)(point.x) if self.marginal and point.value < np.inf else point

    def integrated(self, x: np.ndarray) -> "Objective":
        """This objective with the latent values integrated out by Laplace's method, for the model linearised at x."""
        study, likelihood = self.study, self.study._likelihood
        if not study._latent.any():
            return self
        terms, _ = likelihood(x, self.rtol, self.until, self.hold)
        jacobian = self._jacobian(terms)[:, np.flatnonzero(study._latent)]
        # Information falls as scale**-2, except that of counts, which rises with k until it is Poisson's.
        counts = np.zeros(len(terms.mean), bool)
        counts[likelihood.order] = np.concatenate([[one.noise.counts] * len(one.value) for one in study.channels])
        powers = np.where(counts, np.abs(terms.mean) / (np.abs(terms.mean) + terms.scale), -2.0)
        scales = np.unique(likelihood.scale_index)
        weights = [terms.information * (likelihood.scale_index == scale) for scale in scales]
        parts = np.array([_gram(jacobian, weight) for weight in weights])
        power = np.array([np.average(powers, weights=weight + 1e-300) for weight in weights]) * (scales < len(x))
        # An effect's density is on its opened scale, which need not be the coordinate x.
        stretch = terms.jacobian[len(terms.mean) - len(study._ledger.effects) :, 0]
        constant = -np.log(np.abs(stretch)).sum() - 0.5 * len(parts[0]) * np.log(2 * np.pi)

        def penalty(moved: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            scaled = parts * np.exp(power * np.append(moved - x, 0.0)[scales])[:, None, None]
            gradient, curvature = np.zeros(len(x) + 1), np.zeros((len(x) + 1, len(x) + 1))
            sign, volume = np.linalg.slogdet(total := scaled.sum(axis=0))
            if sign > 0:
                shares = np.linalg.inv(total) @ scaled * power[:, None, None]
                gradient[scales] = 0.5 * np.trace(shares, axis1=1, axis2=2)
                overlap = np.tensordot(shares, shares, ([1, 2], [2, 1]))
                curvature[np.ix_(scales, scales)] = np.diag(power * gradient[scales]) - 0.5 * overlap
            return 0.5 * volume + constant if sign > 0 else np.inf, gradient[:-1], curvature[:-1, :-1]

        return self.but(marginal=penalty)


def _gram(jacobian: Any, weights: np.ndarray) -> np.ndarray:
    product = jacobian.T @ (jacobian * weights[:, None])
    return product if isinstance(product, np.ndarray) else product.toarray()

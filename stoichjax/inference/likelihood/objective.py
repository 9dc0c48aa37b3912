"""What the optimiser minimises: minus the log likelihood, with its gradient and Fisher information."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from stoichjax.inference.likelihood.likelihood import Terms
from stoichjax.inference.likelihood.marginal import Volume, gram
from stoichjax.inference.study.study import Study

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
    """`until` leaves out later measurements, `hold` fixes the sides of switches, and the `prior` is added.

    With `marginal`, jar effects and segment starts are integrated out.
    A descent that has no prospect of getting below `ceiling` gives up.
    """

    study: Study
    rtol: float
    until: float = np.inf
    hold: Any = None
    prior: Penalty | None = None
    marginal: bool = False
    box: tuple[np.ndarray, np.ndarray] | None = None
    ceiling: float = np.inf

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.box or (self.study._coordinates.low, self.study._coordinates.high)

    def but(self, **changes: Any) -> "Objective":
        return dataclasses.replace(self, **changes)

    def __call__(self, x: np.ndarray, below: float = np.inf) -> Point:
        """A point whose value is not `below` that number gets no derivatives of its volume, which cost solves."""
        likelihood, size = self.study._likelihood, len(x)
        if (terms := self.terms(x)) is None:
            return _unsolved(x)
        value, marginal = -float(terms.log_density.sum()), self.marginal and self.study._latent.any()
        with np.errstate(all="ignore"):
            jacobian = self._jacobian(terms)
            gradient = -(
                jacobian.T @ terms.by_predictor + np.bincount(likelihood.scale_index, terms.by_scale, size + 1)
            )
            curvature = gram(jacobian, terms.information)
            scale_information = terms.scale_information
            if marginal:
                scale_information = self._couple_spreads(terms, jacobian, curvature)
            curvature.flat[:: size + 2] += np.bincount(likelihood.scale_index, scale_information, size + 1)
            gradient, curvature = gradient[:size], curvature[:size, :size]
            if self.prior:
                more = self.prior(x)
                value, gradient, curvature = value + more[0], gradient + more[1], curvature + more[2]
            if marginal:
                volume = Volume(self.study, terms, jacobian)
                if (value := value + volume.value) < below:
                    slope, bend = volume.derivatives(lambda move: self.terms(x + move), 10 * self.rtol**0.5)
                    gradient, curvature = gradient + slope, curvature + bend
            if not np.isfinite(value + gradient.sum() + curvature.trace()):
                return _unsolved(x)
        return Point(x, value, gradient, curvature)

    def terms(self, x: np.ndarray) -> Terms | None:
        """The terms of the likelihood, or None where the model cannot be solved."""
        terms, report = self.study._likelihood(x, self.rtol, self.until, self.hold)
        return terms if report[0] and np.isfinite(terms.log_density.sum()) else None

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


def _unsolved(x: np.ndarray) -> Point:
    return Point(x, np.inf, np.zeros(len(x)), np.eye(len(x)))

"""From terms to the gradient and the Fisher information of their sum, on the host.

With J the Jacobian of all predictors and W their information, that of the unknowns is J' W J. Vectors and matrices
have one more entry than there are unknowns while they are summed, which collects all that refers to a constant.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.likelihood.terms import TermIndex, Terms
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position

Jacobian: TypeAlias = Float[np.ndarray, "term column"] | scipy.sparse.csr_array

# From this many unknowns on, sparse products are faster than dense ones.
_SPARSE = 48


class TermLayout(NamedTuple):
    """Where the terms of a study stand, and which unknowns they depend on."""

    study: CompiledStudy
    unknowns: TermIndex

    @property
    def columns(self) -> int:
        return len(self.study.names) + 1

    @property
    def measurements(self) -> slice:
        return slice(self.study.observations)

    @property
    def effects(self) -> slice:
        return slice(len(self.unknowns.scale) - self.study.effects.size, None)

    def jacobian(self, terms: Terms) -> Jacobian:
        """The derivatives of the predictors, spread out from their slots to one column for each unknown."""
        index = self.unknowns.predictor
        if self.columns > _SPARSE:
            row_starts = np.arange(0, index.size + 1, index.shape[1])
            return scipy.sparse.csr_array(
                (terms.jacobian.ravel(), index.ravel(), row_starts), (len(index), self.columns)
            )
        dense = np.zeros((len(index), self.columns))
        dense[np.arange(len(index))[:, None], index] = terms.jacobian
        return dense

    def summed_by_slot(self, values: Float[np.ndarray, "term slot"]) -> Float[np.ndarray, " column"]:
        return np.bincount(self.unknowns.predictor.ravel(), values.ravel(), self.columns)

    def summed_by_scale(self, values: Float[AnyArray, " term"]) -> Float[np.ndarray, " column"]:
        return np.bincount(self.unknowns.scale, values, self.columns)

    def evaluation(self, x: Position, terms: Terms, jacobian: Jacobian, *, couple_spreads: bool = False) -> Evaluation:
        """Minus the sum of the terms.

        In the Fisher information a spread and its latent values are independent, though they must shrink together. With
        `couple_spreads` their terms contribute their observed second derivatives instead.
        """
        scores = terms.scores
        gradient = -(jacobian.T @ scores.by_predictor + self.summed_by_scale(scores.by_scale))
        curvature = gram(jacobian, scores.information)
        scale_information = scores.scale_information
        if couple_spreads:
            # Jumps and effects are normal in their predictor, so these follow from their first derivatives.
            latent = np.arange(len(terms.mean)) >= self.study.observations
            for spread in np.unique(self.unknowns.scale[latent]):
                cross = jacobian.T @ (2 * scores.by_predictor * (self.unknowns.scale == spread) * latent)
                curvature[spread] += cross
                curvature[:, spread] += cross
            scale_information = np.where(latent, 2 * (scores.by_scale + 1), scale_information)
        diagonal = slice(None, None, self.columns + 1)
        curvature.flat[diagonal] += self.summed_by_scale(scale_information)
        return Evaluation(x, -float(scores.log_density.sum()), gradient[:-1], curvature[:-1, :-1])


def gram(jacobian: Jacobian, weights: Float[AnyArray, " term"]) -> Float[np.ndarray, "column column"]:
    """J' diag(weights) J."""
    product = jacobian.T @ (jacobian * weights[:, None])
    return product.toarray() if scipy.sparse.issparse(product) else product

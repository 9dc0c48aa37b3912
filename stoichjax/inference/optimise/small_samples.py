"""How far a profile must go for its interval to hold the truth 95% of the time, when the noise is estimated too.

In a long series the *root* of twice the drop in log likelihood is standard normal at the truth, and an interval ends at
1.96. But the data may say little of process noise even if the series is long, since measurement noise hides it. Two
errors of small samples then show, which a regression avoids by its degrees of freedom and by Student's t:

1. The rates absorb some of the noise, so that it is estimated too low. Restricted maximum likelihood would move the
   logarithms of the noises by `W h`, where W is their covariance and h is the gradient of half the log determinant of
   the rates' covariance. The root of a noise's profile is off centre by that move.
2. The variance of a rate is then too low by the share `g W h`, where g is the gradient of its logarithm, and it is also
   uncertain. Together they raise the mean of the squared root from 1 to `1 + g W (h + g/4)`: Bartlett's correction.

For a regression with n points and p coefficients that is `1 + (p + 1/2)/n`, which is right to that order. With several
noises it leaves out second derivatives, as Satterthwaite's degrees of freedom do.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.optimise.profiles import Z95
from stoichjax.inference.study.unknowns import Role

# The finite differences move the logarithm of a noise by this much.
_STEP = 0.05
# A rate absorbs no noise unless the data know it better than to a move of ordinary size. A noise counts as known to
# within 10 such moves, which only tells once it has vanished.
_RATE_FLOOR = 1.0
_NOISE_FLOOR = 1e-2
# The corrections are of first order, and are not followed beyond a doubled mean square, or a root off centre by 1.
_LARGEST = 1.0


def critical_roots(objective: Objective, best: Evaluation) -> Float[np.ndarray, "unknown end"]:
    """The roots at the lower and the upper end of each interval. Without process noise they are all 1.96."""
    study = objective.study
    roots = np.full((len(best.x), 2), Z95)
    inside = (best.x > objective.bounds.low) & (best.x < objective.bounds.high)
    noises = study.with_role(Role.NOISE, Role.PROCESS) & inside
    rates = ~study.with_role(Role.NOISE, Role.PROCESS) & ~study.spreads & inside
    if not (study.process and noises.any() and rates.any()):
        return roots
    absorbing = rates & ~objective.likelihood.integrated_out

    def among(point: Evaluation, chosen: np.ndarray, floor: float) -> Float[np.ndarray, "unknown unknown"]:
        """The covariance of the chosen unknowns, given the others."""
        return covariance(
            study.coordinates, point._replace(curvature=point.curvature * np.outer(chosen, chosen)), floor
        )

    def logarithms(x: np.ndarray) -> Float[np.ndarray, " entry"]:
        """Of each rate's variance, and last of the root of the determinant."""
        if not (point := objective.likelihood.joint(x, objective.options)).solved:
            return np.full(rates.sum() + 1, np.nan)
        matrix = among(point, rates, _RATE_FLOOR)
        return np.append(np.log(np.diag(matrix)[rates]), np.linalg.slogdet(matrix[np.ix_(absorbing, absorbing)])[1] / 2)

    here = logarithms(best.x)
    slopes = np.nan_to_num([(logarithms(best.x + _STEP * move) - here) / _STEP for move in np.eye(len(best.x))[noises]])
    g, h = slopes[:, :-1], slopes[:, -1]
    W = among(best, noises, _NOISE_FLOOR)[np.ix_(noises, noises)]
    excess = np.sum(g * (W @ (h[:, None] + g / 4)), axis=0)
    roots[rates] *= np.sqrt(1 + np.clip(excess, 0.0, _LARGEST))[:, None]
    roots[noises] += np.outer(np.clip(W @ h / np.sqrt(np.diag(W)), -_LARGEST, _LARGEST), [-1, 1])
    # A shorter interval would claim more than the plain likelihood does, on the strength of an approximation.
    return np.maximum(roots, Z95)

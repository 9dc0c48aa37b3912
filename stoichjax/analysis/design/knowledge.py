"""What is known before the next experiment: draws of the unknowns, and the information that each already has."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

from stoichjax.analysis.draws import Source, read_source
from stoichjax.analysis.sensitivity.runs import start_names
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.study.study import Study

RTOL = 1e-6
VAGUE = 2.0
"""The standard deviation of the logarithm of something that is all but unknown."""
LEAST_DRAWS = 5
# The target's present spread costs little, so it is taken from this many times more draws.
_POOL = 5


@dataclasses.dataclass(frozen=True)
class Belief:
    """`values` is (draw, unknown). The first `len(precision)` draws also have their information matrix.

    Derivatives and information refer to the study's coordinates x, which are mostly logarithms.
    """

    study: Study
    source: Source
    rows: np.ndarray
    """The place of each draw in `source`."""
    values: np.ndarray
    precision: np.ndarray
    notes: tuple[str, ...]

    @functools.cached_property
    def names(self) -> list[str]:
        """What a jar is made of: the model's parameters, then its starts."""
        return [*self.study.model.parameters, *start_names(self.study.model)]

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The derivative of each unknown in its own coordinate."""
        return np.where(self.study._coordinates.log, self.values, self.study._coordinates.unit)

    def settings(self, treatment: str) -> np.ndarray:
        """The value of each of `names` in a typical jar, as (draw, name)."""
        draws = self.source.treatments[treatment]
        return np.column_stack([*(draws.parameters[k] for k in self.study.model.parameters), draws.starts])[self.rows]

    def chain(self, treatment: str) -> np.ndarray:
        """The derivatives of `settings` in x, as (draw, name, unknown)."""

        def settings(values: Any) -> Any:
            model, start = self.study.at(values, treatment=treatment)
            return jnp.append(jnp.array(list(model.parameters.values())), start)

        # Each setting is one of the unknowns, or a mean of some, so one Jacobian serves all draws.
        return np.asarray(jax.jit(jax.jacfwd(settings))(self.values[0])) * self.slopes[:, None]

    def referred(self, reference: int) -> np.ndarray:
        """The unknown or constant that one of the study's references points to, in each draw with information."""
        count = len(self.precision)
        return self.values[:count, reference] if reference >= 0 else np.full(count, self.study._ledger.guess(reference))


def read_belief(result: Fit | Posterior, count: int, seed: int) -> Belief:
    study, source = result.study, read_source(result, _POOL * count, seed)
    values = np.column_stack(list(result.draws(_POOL * count, seed=seed).values()))
    xs, objective = study._coordinates.of(values), Objective(study, RTOL)
    worst = np.inf
    if isinstance(result, Fit):
        worst = objective(result._point.x).value + chi2.isf(1e-4, len(study.names)) / 2
    information: list[np.ndarray] = []
    rows, unsolved = [], 0
    for row in np.random.default_rng(seed).permutation(len(xs)):
        if len(information) < count or isinstance(result, Fit):
            point = objective(xs[row])
            unsolved += not np.isfinite(point.value)
            if not point.value < worst:
                continue
            information += [point.curvature][: count - len(information)]
        rows.append(row)
    if len(information) < LEAST_DRAWS:
        raise StoichjaxError(
            f"Only {len(information)} of {len(xs)} draws can be solved and agree with the data. Run sample, with more "
            "draws, and use its posterior."
        )
    notes = [f"The study itself cannot be solved in {unsolved} draws, which are left out."] * bool(unsolved)
    if (rejected := len(xs) - len(rows) - unsolved) > 0.01 * len(xs):
        notes.append(f"The data rule out {rejected} of {len(xs)} draws of the normal approximation. They are left out.")
    prior = [_prior_precision(result, i, xs[:, i]) for i in range(len(study.names))]
    return Belief(study, source, np.array(rows), values[rows], np.array(information) + np.diag(prior), tuple(notes))


def _prior_precision(result: Fit | Posterior, i: int, draws: np.ndarray) -> float:
    """One over the prior's variance in x. A fit has no prior, but holds what it left open as its draws do."""
    study = result.study
    name, own = study.names[i], type(study._coordinates)._make(field[i] for field in study._coordinates)
    if isinstance(result, Fit) or study._latent[i]:
        return (1.0 if name in result.undetermined else 1e-3) / max(draws.var(), VAGUE**2)
    near = [draws.mean() + reach * draws.std() * np.linspace(-1, 1, 1001) for reach in (10, 300)]
    grid = np.unique(np.clip(np.concatenate([np.linspace(own.low, own.high, 2002), *near]), own.low, own.high))
    padded = np.pad(grid, (0, 4004 - len(grid)), mode="edge")  # One shape for all unknowns compiles once.
    density = np.asarray(study.priors[name].log_prob(own.values(padded)))[: len(grid)] + grid * own.log
    finite = np.isfinite(density)
    weights = np.exp(np.where(finite, density - density[finite].max(), -np.inf)) * np.gradient(grid)
    return 1 / float(np.cov(grid, aweights=weights, ddof=0))

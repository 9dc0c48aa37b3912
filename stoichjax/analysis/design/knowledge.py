"""What is known before the next experiment: draws of the unknowns, and the information that each already has."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.analysis.draws import Source, read_source
from stoichjax.analysis.sensitivity.runs import start_names
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.likelihood.protocol import SolveOptions
from stoichjax.inference.optimise.normal_draws import OPEN_DEVIATION
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.study import Study, compiled_study, likelihood_of
from stoichjax.inference.study.unknowns import Coordinates
from stoichjax.numerics.batching import padded
from stoichjax.results.notes import Note

RTOL = 1e-6
"""The solver's tolerance. Its errors are then far below those of averaging over the draws."""

LEAST_DRAWS = 5
"""Fewer give no idea of how a narrowing varies."""

# The target's present spread costs little, so it is taken from this many times more draws.
_POOL = 5
# An unknown that the data determine gets this share of an open one's prior precision, only to keep the matrix definite.
_TOKEN_PRECISION = 1e-3
# The variance of a prior is integrated over its whole range, and more finely within these many deviations of the draws,
# since a firm prior may be far narrower than its range. Each of those two stretches has this many points, and the
# whole range twice as many.
_GRID_REACHES = (10, 300)
_GRID_POINTS = 1001


@dataclasses.dataclass(frozen=True)
class Knowledge:
    """Derivatives and information refer to the study's coordinates x, which are mostly logarithms."""

    study: Study
    source: Source
    rows: Int[np.ndarray, " pooled"]
    """The place of each draw in `source`."""
    values: Float[np.ndarray, "pooled unknown"]
    precision: Float[np.ndarray, "draw unknown unknown"]
    """The information of the study and the priors together, in the first few of the pooled draws."""
    notes: tuple[Note, ...]

    @property
    def count(self) -> int:
        """Of the draws that have a `precision`."""
        return len(self.precision)

    @functools.cached_property
    def names(self) -> list[str]:
        """The settings that a jar is made of: the model's parameters, then its starts."""
        return [*self.study.model.parameters, *start_names(self.study.model)]

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "pooled unknown"]:
        """The derivative of each unknown by its own coordinate."""
        return compiled_study(self.study).coordinates.slopes(self.values)

    def settings(self, members: Sequence[int]) -> Float[np.ndarray, "pooled setting"]:
        """The value of each of `names` in a typical jar of these series."""
        settings = functools.partial(_settings, compiled_study(self.study), members)
        return np.asarray(jax.jit(jax.vmap(settings))(self.values))

    def chain(self, members: Sequence[int]) -> Float[np.ndarray, "pooled setting unknown"]:
        """The derivatives of `settings` by x, for the chain rule."""
        settings = functools.partial(_settings, compiled_study(self.study), members)
        # Each setting is one of the unknowns, or a mean of some, so one Jacobian serves all draws.
        return np.asarray(jax.jit(jax.jacfwd(settings))(self.values[0])) * self.slopes[:, None]

    def referred(self, reference: int) -> Float[np.ndarray, " draw"]:
        """The unknown or constant that one of the study's references points to."""
        return compiled_study(self.study).with_constants(self.values[: self.count])[:, reference]


def _settings(study: CompiledStudy, members: Sequence[int], values: Array) -> Float[Array, " setting"]:
    model, start = study.jar(values, members)
    return jnp.append(jnp.array(list(model.parameters.values())), start)


def read_knowledge(result: Fit | Posterior, count: int, seed: int) -> Knowledge:
    source = read_source(result, _POOL * count, seed)
    study = compiled_study(result.study)
    values = source.unknowns
    xs = study.coordinates.of(values)
    screened = _screened(result, xs, count, np.random.default_rng(seed))
    if len(screened.information) < LEAST_DRAWS:
        raise StoichjaxError(
            f"The solver failed in all but {len(screened.information)} of {len(xs)} draws. Estimate the study again, "
            f"and {study.solver_remedy}."
        )
    notes = list(source.notes)
    if screened.unsolved:
        text = (
            f"The solver failed on the study itself in {screened.unsolved} draws, which are left out. Estimate the "
            f"study again, and {study.solver_remedy}."
        )
        notes.append(Note("draws_unsolved", text))
    prior = np.diag([_prior_precision(result, i, draws) for i, draws in enumerate(xs.T)])
    precision = np.array(screened.information) + prior
    return Knowledge(result.study, source, np.array(screened.rows), values[screened.rows], precision, tuple(notes))


class _Screened(NamedTuple):
    rows: list[int]
    """The draws that are kept, in random order."""
    information: list[Float[np.ndarray, "unknown unknown"]]
    """That of the study, in the first of them."""
    unsolved: int


def _screened(
    result: Fit | Posterior, xs: Float[np.ndarray, "pooled unknown"], count: int, rng: np.random.Generator
) -> _Screened:
    """Draws are solved only for their information, so only until `count` of them have it."""
    likelihood = likelihood_of(result.study)
    rows = []
    information: list[np.ndarray] = []
    unsolved = 0
    for row in rng.permutation(len(xs)).tolist():
        if len(information) < count:
            if not (point := likelihood.joint(xs[row], SolveOptions(RTOL))).solved:
                unsolved += 1
                continue
            information.append(point.curvature)
        rows.append(row)
    return _Screened(rows, information, unsolved)


def _prior_precision(result: Fit | Posterior, i: int, draws: Float[np.ndarray, " pooled"]) -> float:
    """One over the prior's variance in x. A fit has no prior, but holds what it left open as its draws do."""
    study = compiled_study(result.study)
    name = study.names[i]
    if isinstance(result, Fit) or study.latent[i]:
        return (1.0 if name in result.undetermined else _TOKEN_PRECISION) / max(draws.var(), OPEN_DEVIATION**2)
    own = Coordinates._make(field[i] for field in study.coordinates)
    near = [draws.mean() + reach * draws.std() * np.linspace(-1, 1, _GRID_POINTS) for reach in _GRID_REACHES]
    with_repeats = own.clip(np.concatenate([np.linspace(own.low, own.high, 2 * _GRID_POINTS), *near]))
    grid = np.unique(with_repeats)
    # One shape for all unknowns compiles once.
    log_prior = np.asarray(result.study.priors[name].log_prob(own.values(padded(grid, len(with_repeats)))))
    log_density = log_prior[: len(grid)] + np.where(own.log, grid, 0.0)
    finite = np.isfinite(log_density)
    weights = np.exp(np.where(finite, log_density - log_density[finite].max(), -np.inf)) * np.gradient(grid)
    return 1 / float(np.cov(grid, aweights=weights, ddof=0))

"""The modes of a posterior, and the normal approximation from which its chains set out."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.density import Density, Pooling
from stoichjax.inference.fit import distinct
from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.descent import polish
from stoichjax.inference.optimise.profiles import covariance
from stoichjax.inference.optimise.search import centred, rough_optimum
from stoichjax.inference.study.study import Study

_PRIOR_STARTS = 8


class Mode(NamedTuple):
    """`log_mass` is Laplace's estimate of the posterior mass around the mode, up to a constant."""

    point: Point
    log_mass: float


@jax.jit
def _penalty(density: Density, x: Array) -> Array:
    """Minus the log prior of the unbounded coordinates, whose mode is never on a bound, with two derivatives."""

    def value(x: Array) -> Array:
        return -density.log_prior(x) - jnp.where(density.has_prior, density.box.log_slope(x), 0.0).sum()

    # The priors are independent, so one product gives the whole of their curvature.
    (total, gradient), (_, curvature) = jax.jvp(jax.value_and_grad(value), (x,), (jnp.ones_like(x),))
    return jnp.stack([jnp.full_like(x, total), gradient, curvature])


def find_modes(study: Study, density: Density, optima: Sequence[Point], rng: np.random.Generator) -> list[Mode]:
    """The modes near the likelihood's optima and near the priors, by falling mass."""

    def prior(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, curvature = np.asarray(_penalty(density, x))
        return float(value[0]), gradient, np.diag(np.abs(curvature))

    low, high = map(np.asarray, density.box)
    margin = np.minimum(high - low, 1.0) * ~study._latent
    objective = Objective(study, 1e-6, prior=prior, box=(low + 1e-9 * margin, high - 1e-9 * margin))
    if study._latent.any():
        box = tuple(
            np.where(study._latent, own, end)
            for own, end in zip(study._coordinates[2:4], objective.bounds, strict=True)
        )
        objective = objective.but(box=box)

    def inside(x: np.ndarray) -> np.ndarray:
        return np.clip(x, low + 1e-3 * margin, high - 1e-3 * margin)

    starts = [inside(point.x) for point in distinct(sorted(optima, key=lambda point: point.value))]
    starts += [inside(x) for x in _prior_starts(study, starts[0], rng)]
    rough: list[Point] = []
    for x in starts:
        x = np.where(study._spreads, np.maximum(x, inside(study._coordinates.guess) - 2), x)
        rough.append(rough_optimum(objective, x, min((point.value for point in rough), default=np.inf) + 15, rng))
    points: list[Point] = []
    for point in distinct(sorted(rough, key=lambda point: point.value)):
        ceiling = min((point.value for point in points), default=np.inf) + 10
        points.append(polish(objective.but(ceiling=ceiling, marginal=True), point.x, 1e-3)[0])
    kept = np.ix_(~study._latent, ~study._latent)
    modes = [
        Mode(point, 0.5 * np.linalg.slogdet(covariance(study, point)[kept])[1] - point.value)
        for point in distinct(sorted(points, key=lambda point: point.value))
        if np.isfinite(point.value)
    ]
    if not modes:
        raise StoichjaxError("The model cannot be solved where the priors allow. Check the priors and their units.")
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _prior_starts(study: Study, best: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Points at the medians of the user's own priors, then at draws from them, which may lie far from any optimum."""
    coordinates, key = study._coordinates, jax.random.key(int(rng.integers(2**31)))
    # Jars and segments start afresh, as their values belong to the optimum that is being left.
    rows = np.tile(
        coordinates.values(np.where(study._latent | study._spreads, coordinates.guess, best)), (_PRIOR_STARTS, 1)
    )
    given = {name: prior for name, prior in study.priors.items() if not prior.default}
    for name, prior in given.items():
        # An improper prior has no draws.
        with contextlib.suppress(NotImplementedError):
            draws = np.asarray(prior.distribution.sample(key, (1000,)))
            if len(draws := draws[(draws > prior.low) & (draws < prior.high)]):
                rows[:, study.names.index(name)] = [np.median(draws), *rng.choice(draws, _PRIOR_STARTS - 1)]
    return [np.where(study._latent, centred(study, x.copy()), x) for x in coordinates.of(rows)] if given else []


@jax.jit
def _framed(density: Density, x: Array, curvature: Array) -> tuple[Pooling, Array]:
    """The standardisation of the jar effects at x, and x in the sampler's coordinates."""
    own, v = density.problem.effects.value, density.box.open(x)
    if not len(own):
        return density.pooling, v
    centre, spread = density.effect_frame(x)
    slope = jax.jvp(density.box.closed, (v,), (jnp.ones_like(v),))[1]
    information = jnp.maximum(curvature[own] * slope[own] ** 2 - spread**-2, 0.0)
    return Pooling(information, v[own], (v[own] - centre) / spread**2), v.at[own].set(0.0)


@jax.jit
def _position(density: Density, w: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda w: (density.position(w)[0],) * 2, has_aux=True)(w)


def chain_starts(
    study: Study, density: Density, mode: Point, count: int, rng: np.random.Generator
) -> tuple[Density, list[np.ndarray], np.ndarray]:
    """The density with its jar effects standardised at a mode, then starts and a covariance in its coordinates.

    Starts are spread more widely than the posterior, so that R-hat can tell, but none is absurd under it.
    """
    pooling, centre = jax.device_get(_framed(density, mode.x, np.diag(mode.curvature)))
    density = density._replace(pooling=pooling)
    factor = np.linalg.solve(_position(density, centre)[0], np.linalg.cholesky(covariance(study, mode, 1e-2)))
    objective, starts = Objective(study, 1e-6), []
    ceiling = objective(mode.x).value + 3 * len(centre) + 10
    for _ in range(count):
        for width in 1.5 * 0.8 ** np.arange(100):
            w = centre + width * factor @ rng.normal(size=len(centre))
            if objective(np.asarray(_position(density, w)[1])).value < ceiling:
                break
        starts.append(w)
    return density, starts, factor @ factor.T

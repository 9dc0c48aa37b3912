"""The posterior density, and the unbounded coordinates in which NUTS moves."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import ImproperUniform, constraints

from stoichjax.inference.likelihood.likelihood import Problem, opened
from stoichjax.inference.likelihood.trajectory import static
from stoichjax.inference.study import prior_text
from stoichjax.inference.study.study import Study
from stoichjax.simulation.series import SeriesSettings


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriorGroup:
    """The unknowns whose priors are of one `family`: a name with `arguments`, or a user's own distribution."""

    index: Any
    arguments: Any
    family: Any = static()

    def log_prob(self, values: Array) -> Array:
        law = prior_text.distribution(self.family, self.arguments) if isinstance(self.family, str) else self.family
        return law.log_prob(values[self.index]).sum()


class Box(NamedTuple):
    """A smooth map from all numbers v onto the x between `low` and `high`, which is x = v far from both."""

    low: Any
    high: Any

    def closed(self, v: Array) -> Array:
        return v + jax.nn.softplus(self._past(self.low - v)) - jax.nn.softplus(self._past(v - self.high))

    def open(self, x: Array) -> Array:
        return x + self._log_room(self.low - x) - self._log_room(x - self.high)

    def log_slope(self, x: Array) -> Array:
        """log(dx/dv), up to a constant."""
        return self._log_room(self.low - x) + self._log_room(x - self.high)

    def _log_room(self, gap: Array) -> Array:
        return jnp.log(-jnp.expm1(self._past(gap)))

    @staticmethod
    def _past(gap: Array) -> Array:
        return jnp.maximum(gap, -700.0)


class Pooling(NamedTuple):
    """What one jar's data say of its effect: `information` about it, around `anchor`, and `pull` away from its centre.

    Standardising each effect by its mean and deviation given the spread removes the funnel between them, whether the
    data about the jar are strong or weak.
    """

    information: Any
    anchor: Any
    pull: Any


class Density(NamedTuple):
    problem: Problem
    priors: tuple[PriorGroup, ...]
    box: Box
    has_prior: Any
    pooling: Pooling

    def log_prior(self, x: Array) -> Array:
        """The priors as a density of x. Latent values have theirs among the likelihood's terms."""
        values, slopes = self.problem.design.values(x)
        total = sum(group.log_prob(values) for group in self.priors)
        return total + jnp.where(self.has_prior, jnp.log(slopes[: len(x)]), 0.0).sum()

    def log_stretch(self, x: Array) -> Array:
        """What turns the density of jar effects on their opened scale into one of x."""
        values, slopes = self.problem.design.values(x)
        own, _, _, low, high = self.problem.effects
        return jnp.log(jax.jvp(lambda value: opened(value, low, high), (values[own],), (slopes[own],))[1]).sum()

    def effect_frame(self, x: Array) -> tuple[Array, Array]:
        """The centre of each jar effect in the coordinate v, and its spread there."""
        design, effects = self.problem.design, self.problem.effects
        values, _ = design.values(x)
        coordinates, box = jax.tree.map(lambda leaf: leaf[effects.value], (design.coordinates, self.box))
        return box.open(coordinates.of(values[effects.centre], jnp)), values[effects.spread] / coordinates.unit

    def position(self, w: Array) -> tuple[Array, Array]:
        """The x at the sampler's coordinates w, and the log determinant of that map."""
        own, volume = self.problem.effects.value, jnp.zeros(())
        if len(own):
            centre, spread = self.effect_frame(self.box.closed(w))
            information, anchor, pull = self.pooling
            variance = 1 / (information + spread**-2)
            mean = centre + variance * (information * (anchor - centre) + pull)
            w, volume = w.at[own].set(mean + jnp.sqrt(variance) * w[own]), 0.5 * jnp.log(variance).sum()
        x = self.box.closed(w)
        return x, volume + self.box.log_slope(x).sum()

    def potential(self, w: Array, effort: SeriesSettings) -> tuple[Array, Array, Array]:
        """Minus the log posterior density of w, its gradient, and whether the solver failed there."""

        def outer(w: Array) -> tuple[Array, Array]:
            x, volume = self.position(w)
            return x, volume + self.log_prior(x) + self.log_stretch(x)

        (x, rest), pull = jax.vjp(outer, w)
        value, gradient, ok = self.problem.value_and_gradient(x, effort)
        (gradient,) = pull((gradient, jnp.ones(())))
        fine = ok & jnp.isfinite(rest + gradient.sum())
        return jnp.where(fine, -value - rest, jnp.inf), jnp.where(fine, -gradient, 0.0), ~ok & jnp.isfinite(rest)


def make_density(study: Study) -> Density:
    priors, coordinates = study.priors, study._coordinates
    families: dict[Any, list[int]] = {}
    for i, name in enumerate(study.names):
        if name in priors:
            families.setdefault(priors[name].family or priors[name].distribution, []).append(i)
    groups = tuple(
        PriorGroup(np.array(index), np.array([priors[study.names[i]].arguments for i in index]).T, family)
        for family, index in families.items()
    )
    with np.errstate(divide="ignore"):
        box = Box(*coordinates.of(_ranges(study)))
    return Density(
        study._likelihood.problem, groups, box, ~study._latent, Pooling(*np.zeros((3, len(study._ledger.effects))))
    )


def _ranges(study: Study) -> np.ndarray:
    priors = study.priors
    return np.array(
        [(priors[u.name].low, priors[u.name].high) if u.name in priors else u.valid for u in study.unknowns]
    ).T


@jax.jit
def _log_prior_of_values(density: Density, x: Array) -> Array:
    return density.log_prior(x) + density.log_stretch(x) - jnp.log(density.problem.design.values(x)[1][: len(x)]).sum()


def log_density(study: Study, values: Any, rtol: float) -> Array:
    low, high = _ranges(study)
    x = study._coordinates.of(values, jnp)
    total = study._likelihood.total(x, rtol, latent=True) + _log_prior_of_values(make_density(study), x)
    return jnp.where(jnp.all((values >= low) & (values <= high)) & ~jnp.isnan(total), total, -jnp.inf)


def numpyro_model(study: Study, rtol: float) -> dict[str, Any]:
    values = {}
    for name, low, high in zip(study.names, *_ranges(study), strict=True):
        supports = [
            [constraints.real, constraints.less_than(high)],
            [constraints.greater_than(low), constraints.interval(low, high)],
        ]
        support = supports[int(np.isfinite(low))][int(np.isfinite(high))]
        values[name] = numpyro.sample(name, ImproperUniform(support, (), ()))
    numpyro.factor("log_density", log_density(study, jnp.stack(list(values.values())), rtol))
    return values

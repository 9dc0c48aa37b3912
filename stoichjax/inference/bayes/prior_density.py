"""The priors of a study as one density of the coordinates x, for compiled code."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpyro.distributions import Distribution

from stoichjax.inference.bayes.pinned import PinnedStarts
from stoichjax.inference.likelihood.runs import STATIC
from stoichjax.inference.study import prior_text
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.priors import Prior
from stoichjax.inference.study.references import JarEffects, effect_scale
from stoichjax.inference.study.unknowns import Parametrisation, Position, UnknownMask

# The gap to an infinite bound is cut to this, whose exponential is as good as zero but leaves no NaN in a derivative.
_WIDEST_GAP = 700.0


class SoftBounds(NamedTuple):
    """A smooth map from all numbers v onto the x between `low` and `high`, which is x = v far from both.

    A logit would do that too, but would bend a posterior that is nowhere near its bounds.
    """

    low: Position
    high: Position

    def bounded(self, v: Array) -> Array:
        return v + jax.nn.softplus(_cut(self.low - v)) - jax.nn.softplus(_cut(v - self.high))

    def unbounded(self, x: Array) -> Array:
        return x + _log_room(self.low - x) - _log_room(x - self.high)

    def log_slope(self, x: Array) -> Array:
        """log(dx/dv), up to a constant."""
        return _log_room(self.low - x) + _log_room(x - self.high)


def _cut(overshoot: Array) -> Array:
    return jnp.maximum(overshoot, -_WIDEST_GAP)


def _log_room(overshoot: Array) -> Array:
    """Zero far inside a bound, where the `overshoot` is very negative, and minus infinity on it."""
    return jnp.log(-jnp.expm1(_cut(overshoot)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PriorGroup:
    """The unknowns whose priors are of one `family`: a name with `arguments`, or a user's own distribution."""

    unknowns: Int[np.ndarray, " member"]
    arguments: Float[np.ndarray, "argument member"]
    family: str | Distribution = dataclasses.field(metadata=STATIC)

    def log_prob(self, values: Float[Array, " number"]) -> Float[Array, ""]:
        law = prior_text.distribution(self.family, self.arguments) if isinstance(self.family, str) else self.family
        return law.log_prob(values[self.unknowns]).sum()


class PriorDensity(NamedTuple):
    """Latent values have no prior here. Their densities are among the likelihood's terms."""

    parametrisation: Parametrisation
    groups: tuple[PriorGroup, ...]
    has_prior: UnknownMask
    bounds: SoftBounds
    effects: JarEffects
    pinned: PinnedStarts

    @property
    def in_funnels(self) -> Int[Array, " member"]:
        """The jar effects and then the pinned starts, whose width another unknown sets."""
        return jnp.concatenate([self.effects.own, self.pinned.own])

    def log_prob(self, x: Float[Array, " unknown"]) -> Float[Array, ""]:
        values, slopes = self.parametrisation(x)
        total = sum(group.log_prob(values) for group in self.groups)
        return total + jnp.where(self.has_prior, jnp.log(slopes[: len(x)]), 0.0).sum()

    def log_effect_jacobian(self, x: Float[Array, " unknown"]) -> Float[Array, ""]:
        """What turns the density of the jar effects on their own scale into one of x."""
        values, slopes = self.parametrisation(x)
        stretched = functools.partial(effect_scale, low=self.effects.low, high=self.effects.high)
        _, stretch = jax.jvp(stretched, (values[self.effects.own],), (slopes[self.effects.own],))
        return jnp.log(stretch).sum()


def prior_density(study: CompiledStudy, priors: Mapping[str, Prior]) -> PriorDensity:
    members: dict[str | Distribution, list[int]] = {}
    for i, name in enumerate(study.names):
        if name in priors:
            members.setdefault(priors[name].family or priors[name].distribution, []).append(i)
    groups = tuple(
        PriorGroup(np.array(unknowns), np.array([priors[study.names[i]].arguments for i in unknowns]).T, family)
        for family, unknowns in members.items()
    )
    with np.errstate(divide="ignore"):
        bounds = SoftBounds(*study.coordinates.of(supports(study, priors)))
    return PriorDensity(
        study.parametrisation, groups, ~study.latent, bounds, study.effects, PinnedStarts.of(study, *bounds)
    )


def supports(study: CompiledStudy, priors: Mapping[str, Prior]) -> Float[np.ndarray, "end unknown"]:
    """The least and the greatest value of each unknown under the posterior, in its own units."""
    ends = [
        (priors[one.name].low, priors[one.name].high) if one.name in priors else one.valid for one in study.unknowns
    ]
    return np.array(ends).T

"""The prior of each unknown: the user's, or a weakly informative default."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.study import prior_text
from stoichjax.inference.study.study import Study
from stoichjax.inference.study.unknowns import LATENT, Unknown

# The 95% range of a default prior is a factor of 50 each way.
_LOG_DEVIATION = 2.0


@dataclasses.dataclass(frozen=True)
class Prior:
    """A numpyro `distribution` truncated to `low` and `high`. `family` and `arguments` are set for a named one."""

    distribution: Distribution
    low: float
    high: float
    text: str
    default: bool
    family: str = ""
    arguments: tuple[float, ...] = ()

    def log_prob(self, value: Any) -> Array:
        """The log density, without the constant that truncation adds."""
        inside = (value >= self.low) & (value <= self.high)
        return jnp.where(inside, self.distribution.log_prob(jnp.clip(value, self.low, self.high)), -jnp.inf)

    def __repr__(self) -> str:
        return self.text + " (default)" * self.default


def study_priors(study: Study) -> dict[str, Prior]:
    given = study._options["priors"]
    unknowns = [unknown for unknown in study.unknowns if unknown.role not in LATENT]
    known = dict.fromkeys(name for unknown in unknowns for name in (unknown.group, unknown.name))
    for name in given:
        if name not in known:
            raise unknown_name("unknown (a prior is for something that is estimated)", name, known)
    priors = {}
    for unknown in unknowns:
        chosen = given.get(unknown.name, given.get(unknown.group))
        siblings = [other.guess for other in unknowns if other.group == unknown.group]
        priors[unknown.name] = _truncated(
            unknown, _default(study, unknown, siblings) if chosen is None else chosen, chosen is None
        )
    return priors


def _default(study: Study, unknown: Unknown, guesses: list[float]) -> str:
    low, high, guess = unknown.low, unknown.high, unknown.guess
    if math.isfinite(high - low):
        return f"{'loguniform' if low > 0 else 'uniform'}({low:.15g}, {high:.15g})"
    if low < 0:
        return f"normal({guess:.3g}, {10 * (abs(guess) or 1):.3g})"
    if unknown.role == "spread":
        return f"halfnormal({2.5 * guess:.3g})"
    if unknown.role == "noise":
        kind = next(channel.kind for channel in study.channels if unknown.group == f"noise.{channel.name}")
        return f"lognormal({math.log(guess) + (1.5 if kind == 'negbin' else -1.5):.3g}, 1.5)"
    logs = np.log(guesses)
    return f"lognormal({logs.mean():.3g}, {max(_LOG_DEVIATION, 1.5 * logs.std()):.3g})"


def _truncated(unknown: Unknown, given: Any, default: bool) -> Prior:
    family, arguments = "", ()  # type: tuple[str, tuple[float, ...]]
    if isinstance(given, str):
        family, arguments = prior_text.parse(given)
        law, text = prior_text.distribution(family, arguments), f"{family}({', '.join(f'{a:.7g}' for a in arguments)})"
    else:
        law = prior_text.restored(given) if isinstance(given, dict) else given
        if not isinstance(law, Distribution) or law.shape() or law.support.is_discrete:
            raise StoichjaxError(
                f"The prior of {unknown.name} must be a text such as 'normal(1, 0.5)', or a numpyro distribution of "
                "one continuous number."
            )
        text = prior_text.describe(prior_text.stored(law))
    # A log-uniform's support is its own arguments, which a trip through logarithms would round.
    own = arguments if family == "loguniform" else _ends(law.support)
    low, high = max(unknown.low, own[0]), min(unknown.high, own[1])
    if not low < high:
        raise StoichjaxError(
            f"The prior {text} of {unknown.name} lies outside its range, {unknown.low:g}:{unknown.high:g}."
        )
    if (low, high) != tuple(own):
        text += f" on [{low:g}, {high:g}]"
    return Prior(law, low, high, text, default, family, arguments)


def _ends(support: constraints.Constraint) -> tuple[float, float]:
    return float(getattr(support, "lower_bound", -math.inf)), float(getattr(support, "upper_bound", math.inf))

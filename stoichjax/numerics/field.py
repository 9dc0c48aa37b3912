"""A model's rates in solver coordinates. Runs, likelihoods, sweeps and continuation all evaluate a model here."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from stoichjax.core.arrays import Scalar
from stoichjax.core.evaluation import Sides, evaluate
from stoichjax.core.model import Model
from stoichjax.numerics.cancellation import evaluate_rare, needs_repair
from stoichjax.numerics.conservation import amounts, total_slopes
from stoichjax.numerics.coordinates import Logged, PerState, absent_biomass, floored, pick
from stoichjax.numerics.thresholds import LOG_FLOOR, TINY


class Rates(NamedTuple):
    change: tuple[Array, ...]
    """dz/dt, which for a logged state is its rate per head."""
    margins: tuple[Array, ...]
    """The distance from each switch, as `evaluate` gives it."""


class ConservedTotal(NamedTuple):
    """The model keeps `weights @ amounts` at `value`, and an orbit that strays is drawn back at the rate `pull`."""

    weights: PerState
    value: Scalar
    pull: Scalar


@dataclasses.dataclass(frozen=True)
class Field:
    """`field(t, z, sides)` gives the `Rates` at the coordinates z. The parameters are those of `model`."""

    model: Model
    logged: Logged
    drive: Callable[[Model, Scalar], Model] | None = None
    """Gives the model at a time, where inputs change its parameters."""
    totals: Sequence[ConservedTotal] = ()

    def __call__(self, t: Scalar, z: PerState, sides: Sides | None = None) -> Rates:
        """With `sides`, each kink is held on the given side, which makes the field smooth."""
        state = self.state(z)
        model = self.drive(self.model, t) if self.drive else self.model
        rates, margins = self._repaired(model, state, sides) if needs_repair(model) else evaluate(model, state, sides)
        for total in self.totals:
            rates = _pulled(model, rates, state, total)
        per_head = (
            rate if log is False else rate / pick(log, y, 1.0)
            for rate, y, log in zip(rates, state, self.logged, strict=True)
        )
        return Rates(tuple(per_head), margins)

    def state(self, z: PerState) -> tuple[Array, ...]:
        """The state that the model sees at z."""
        return floored(self.model, z, self.logged)

    def _repaired(self, model: Model, state: Sequence[Array], sides: Sides | None) -> tuple[tuple[Array, ...], ...]:
        """`evaluate_rare`, with absent biomass at the floor: mean light, `(1 - exp(-k*x))/(k*x)`, is 0/0 at zero.

        The rate of such biomass is put back to exactly zero, and keeps its derivatives.
        """
        absent = absent_biomass(model, self.logged)
        lifted = [pick(gone, y + math.exp(LOG_FLOOR), y) for y, gone in zip(state, absent, strict=True)]
        rates, margins = evaluate_rare(model, lifted, sides)
        pairs = zip(rates, absent, strict=True)
        return tuple(pick(gone, _zero_with_slope(rate), rate) for rate, gone in pairs), margins


def _zero_with_slope(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)


def _pulled(model: Model, rates: Sequence[Array], state: Sequence[Array], total: ConservedTotal) -> tuple[Array, ...]:
    """The rates with a pull towards a conserved total, which is shared out by size and is zero on the true orbit.

    Over a long run in logarithms a total drifts, and it makes every attractor neutral. The pull cures both.
    """
    held = sum(weight * amount for weight, amount in zip(total.weights, amounts(model, state), strict=True))
    parts = [slope * y for slope, y in zip(total_slopes(model, total.weights, state), state, strict=True)]
    excess = total.pull * (held - total.value) / (sum(part**2 for part in parts) + TINY)
    return tuple(rate - excess * part * y for rate, part, y in zip(rates, parts, state, strict=True))

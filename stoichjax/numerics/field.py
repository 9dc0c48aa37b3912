"""A model's rates in solver coordinates. Runs, likelihoods, sweeps and continuation all evaluate a model here."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from stoichjax.core.arrays import Scalar
from stoichjax.core.evaluation import Sides
from stoichjax.core.model import Model
from stoichjax.numerics.cancellation import evaluate_rare, has_cancelling_terms
from stoichjax.numerics.conservation import amounts, total_slopes
from stoichjax.numerics.coordinates import Logged, PerState, absent_biomass, dot, floored, pick, with_traces
from stoichjax.numerics.products import evaluate_written_out
from stoichjax.numerics.thresholds import TINY

# Two totals whose slopes are nearer than this angle differ by little more than the square root of rounding error. The
# pull on their difference then fades, or it would throw the scarce pools about.
_LEAST_ANGLE = 1e-7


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
    absences: bool = True
    """Whether a population may be absent. A caller that knows better spares the work of allowing for that."""

    def __call__(self, t: Scalar, z: PerState, sides: Sides | None = None) -> Rates:
        """With `sides`, each kink is held on the given side, which makes the field smooth."""
        state = self.state(z)
        model = self.drive(self.model, t) if self.drive else self.model
        evaluate = evaluate_written_out if model._is_vetted() else self._guarded
        rates, margins = evaluate(model, state, sides)
        if self.totals:
            rates = _pulled(model, rates, state, self.totals)
        per_head = (
            rate if log is False else rate / pick(log, y, 1.0)
            for rate, y, log in zip(rates, state, self.logged, strict=True)
        )
        return Rates(tuple(per_head), margins)

    def state(self, z: PerState) -> tuple[Array, ...]:
        """The state that the model sees at z."""
        return floored(self.model, z, self.logged)

    def _guarded(self, model: Model, state: Sequence[Array], sides: Sides | None) -> tuple[tuple[Array, ...], ...]:
        """`evaluate` for rates as papers print them, in which `p/A` or `(1 - exp(-k*A))/(k*A)` is 0/0 at A = 0.

        The model sees a trace of absent biomass, whose rate is put back to exactly zero and keeps its derivatives.
        """
        absent = absent_biomass(model, self.logged) if self.absences else (False,) * len(state)
        accurately = evaluate_rare if has_cancelling_terms(model) else evaluate_written_out
        rates, margins = accurately(model, with_traces(model, state, absent), sides)
        pairs = zip(rates, absent, strict=True)
        return tuple(pick(gone, _zero_with_slope(rate), rate) for rate, gone in pairs), margins


def _zero_with_slope(value: Array) -> Array:
    return value - jax.lax.stop_gradient(value)


class _Direction(NamedTuple):
    """Of a pull, in the logarithms of the states."""

    parts: Sequence[Scalar]
    excess: Scalar
    """What the orbit has too much of the total whose slopes are `parts`."""
    squared_length: Scalar


def _pulled(
    model: Model, rates: Sequence[Array], state: Sequence[Array], totals: Sequence[ConservedTotal]
) -> tuple[Array, ...]:
    """The rates with a pull towards each conserved total, which is shared out by size and is zero on the true orbit.

    Over a long run in logarithms a total drifts, and it makes every attractor neutral. The pull cures both. Where algae
    hold nearly all of two nutrients, both pulls would act on the algae and hardly on the difference of the totals,
    which sets the free pools. So each is made orthogonal to those before it, by the method of Gram and Schmidt.
    """
    earlier: list[tuple[_Direction, Scalar]] = []
    for total in totals:
        held = dot(total.weights, amounts(model, state))
        parts = [slope * y for slope, y in zip(total_slopes(model, total.weights, state), state, strict=True)]
        excess = held - total.value
        least = _LEAST_ANGLE**2 * dot(parts, parts) + TINY if earlier else TINY
        for other, pull in earlier:
            overlap = (pull > 0) * dot(parts, other.parts) / other.squared_length
            parts = [part - overlap * theirs for part, theirs in zip(parts, other.parts, strict=True)]
            excess -= overlap * other.excess
        direction = _Direction(parts, excess, dot(parts, parts) + least)
        strength = total.pull * excess / direction.squared_length
        rates = [rate - strength * part * y for rate, part, y in zip(rates, parts, state, strict=True)]
        earlier.append((direction, total.pull))
    return tuple(rates)

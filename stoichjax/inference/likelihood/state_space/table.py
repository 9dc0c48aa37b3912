"""The filter's results as the `Terms` of a joint density, in blocks that follow each other.

Only the first block and the jar effects have a density. The next two give its Fisher information, as that of a normal
law in the mean and the variance of each prediction. The others carry derivatives for the host, and have no weight.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stoichjax.core.evaluation import kinks
from stoichjax.inference.likelihood.runs import amounts_of
from stoichjax.inference.likelihood.state_space.jar import Values, Vector
from stoichjax.inference.likelihood.state_space.kalman import Filtered, Numbers, numbers_at, run_filter
from stoichjax.inference.likelihood.state_space.plan import FilterPlan, FilterStops
from stoichjax.inference.likelihood.terms import RunChecks, Scores, TermIndex, Terms, effect_terms, only
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import JarEffects, is_unknown
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.sensitivities import extend, values_of
from stoichjax.numerics.thresholds import TINY
from stoichjax.simulation.series import SeriesSettings

# Sensitivities that fill whole vector registers of this many numbers are quicker, although there are more of them.
_VECTOR = 4


class Block(enum.IntEnum):
    """Each has a row for each measurement. After them come the least of each amount in each series, and the effects."""

    DENSITY = 0
    """Its `scale` is that of the noise."""
    LEVEL = 1
    """Its `scale` is the standard deviation of the level."""
    SCATTER = 2
    LOG_INFORMATION = 3


class FilterTable(NamedTuple):
    """A `TermSource`."""

    plan: FilterPlan
    stop_of_measurement: Int[np.ndarray, " measurement"]
    effects: JarEffects
    unknowns: TermIndex

    @classmethod
    def of(
        cls, study: CompiledStudy, plan: FilterPlan, stop_of_measurement: Int[np.ndarray, " measurement"], amounts: int
    ) -> "FilterTable":
        every = np.arange(len(study.timelines))
        series = np.append(np.tile(plan.stops.series[stop_of_measurement], len(Block)), np.tile(every, amounts))
        # The last slot, which is a divisor in other terms, refers to a constant.
        slots = np.column_stack([*(plan.sources[name][series] for name in plan.varied), np.full(len(series), -1)])
        used = np.column_stack([study.effects.own, study.effects.centre])
        predictor = np.vstack([slots, np.pad(used, ((0, 0), (0, len(plan.varied) - 1)), constant_values=-1)])
        scale = np.append(np.full(len(series), -1), study.effects.spread)
        index = TermIndex._make(np.where(is_unknown(each), each, len(study.names)) for each in (predictor, scale))
        return cls(plan, stop_of_measurement, study.effects, index)

    def terms(self, x: Float[Array, " unknown"], settings: SeriesSettings) -> tuple[Terms, RunChecks]:
        numbers = numbers_at(self.plan, x, sensitivities=True)
        width = 1 + len(self.plan.varied)
        found = run_filter(self.plan, numbers.widened(-width % _VECTOR), settings)
        found = jax.tree.map(lambda leaf: leaf[:, :width] if leaf.ndim > 1 else leaf, found)
        readings = jax.vmap(lambda stop, found: _read(self.plan, numbers, stop, found))(self.plan.stops, found)

        rows = self.stop_of_measurement
        innovation = jax.tree.map(lambda leaf: leaf[rows], found.innovation)
        information = jnp.exp(innovation.log_information[:, 0])
        density = _rows(innovation.log_density, scale=readings.scale[rows])
        scores = density.scores._replace(log_density=density.mean, by_predictor=jnp.ones(len(rows)))
        blocks = [
            density._replace(scores=scores),
            _rows(innovation.level, information, scale=jnp.sqrt(innovation.variance[:, 0])),
            _rows(innovation.scatter, information**2 / 2),
            _rows(innovation.log_information),
        ]
        reached = (self.plan.stops.time - self.plan.stops.begin)[rows] <= settings.until
        parts = [only(reached, block) for block in blocks]

        lowest = []
        own = self.plan.stops.series[None] == np.arange(len(numbers.values.laws))[:, None]
        for _, amount in sorted(readings.amounts.items()):
            size = jnp.abs(amount[:, 0]).max()
            parts.append(_rows(amount[jnp.argmin(jnp.where(own, amount[None, :, 0], jnp.inf), axis=1)], scale=size))
            lowest.append(amount[:, 0].min() / (size + TINY))
        if self.effects.size:
            parts.append(effect_terms(self.effects, *self.plan.parametrisation(x), self.unknowns.predictor.shape[1]))

        sides_used = [[jnp.any(margin >= 0), jnp.any(margin < 0)] for margin in readings.margins]
        status = found.status[jnp.argmin(found.status == SolveStatus.OK)]
        checks = RunChecks(status, jnp.array(sides_used, bool).reshape(-1, 2), jnp.array(lowest))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts), checks


class FilterValue(NamedTuple):
    """A `TracedValue`."""

    plan: FilterPlan
    settings: SeriesSettings

    def value(self, x: Float[Array, " unknown"]) -> Float[Array, ""]:
        found = run_filter(self.plan, numbers_at(self.plan, x, sensitivities=False), self.settings)
        value = found.innovation.log_density.sum()
        return jnp.where(jnp.all(found.status == SolveStatus.OK) & jnp.isfinite(value), value, -jnp.inf)


class _Reading(NamedTuple):
    scale: Array
    amounts: dict[str, Array]
    """At the filtered mean, and extended."""
    margins: tuple[Array, ...]
    """Of the kinks there."""


def _read(plan: FilterPlan, numbers: Numbers, stop: FilterStops, found: Filtered) -> _Reading:
    jar, values = numbers.at(plan, stop)

    def amounts(z: Vector, values: Values) -> tuple[dict[str, Array], None]:
        own = jar.with_values(values)
        return amounts_of(own.model, own.state(z)), None

    margins = jar.rates(stop.time, values_of(found.filtered.mean)).margins
    of_kinks = tuple(margin for margin, kink in zip(margins, kinks(plan.model), strict=True) if kink)
    return _Reading(jar.of_channel("noise") * stop.error, extend(amounts, found.filtered.mean, values)[0], of_kinks)


def _rows(
    predictor: Float[Array, "row extended"], information: Array | float = 0.0, scale: Array | float = 0.0
) -> Terms:
    zeros = jnp.zeros(len(predictor))
    scores = Scores._make(zeros for _ in Scores._fields)._replace(information=zeros + information)
    return Terms(scores, predictor[:, 0], zeros + scale, jnp.pad(predictor[:, 1:], ((0, 0), (0, 1))))

"""The likelihood of series that follow the model exactly, from their starts or from the starts of their segments.

All error lies in the measurements, in the jar effects and in the jumps between segments.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stoichjax.inference.likelihood.clearance import RunsWatch
from stoichjax.inference.likelihood.from_terms import TermLikelihood
from stoichjax.inference.likelihood.protocol import (
    Clearance,
    FittedCurves,
    Pointwise,
    SolveOptions,
    TracedLikelihood,
)
from stoichjax.inference.likelihood.runs import RunPlan, close_readings, plan_runs
from stoichjax.inference.likelihood.tabulate import measurement_terms, tabulate
from stoichjax.inference.likelihood.terms import TermSum
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position
from stoichjax.simulation.series import SeriesSettings

# Curves are drawn at this tolerance.
_CURVE_RTOL = 1e-7


class TrajectoryLikelihood(TermLikelihood):
    """A `Likelihood`, where its members are described."""

    hindsight = None

    def __init__(self, study: CompiledStudy) -> None:
        table = tabulate(study)
        times = np.concatenate([table.runs.stops.schedule.time[block.stop] for block in table.blocks])
        super().__init__(study, table, times[: study.observations])
        self._measurement_terms = measurement_terms(study)

    def clearance(self, x: Position, options: SolveOptions) -> Clearance | None:
        return self._watch.clearance(x, self._settings(SolveOptions(options.rtol)))

    @functools.cached_property
    def _watch(self) -> RunsWatch:
        return RunsWatch(self.study)

    def traced(self, rtol: float, *, latent: bool = True) -> TracedLikelihood:
        count = len(self._layout.unknowns.scale) if latent else self.study.observations
        settings = self._settings(SolveOptions(rtol))
        total = TermSum(self._table, settings, count)
        return self._watch.walled(total, settings) if self.study.options.physical else total

    traced_as_searched = traced

    def traced_value(self, rtol: float) -> None:
        """The gradient of a trajectory costs little more than that of a surrogate."""

    def pointwise(self, x: Position, rtol: float) -> Pointwise:
        terms, checks = self._terms(x, SolveOptions(rtol))
        rows = np.stack([terms.scores.log_density, terms.mean, terms.scale, np.zeros(len(terms.mean))])
        return Pointwise._make(np.where(checks.solved, rows[:, self._measurement_terms], np.nan))

    def curves(self, xs: Float[np.ndarray, "draw unknown"], points: int) -> list[FittedCurves]:
        study = self.study
        readings = close_readings(study, points)
        runs, stops = plan_runs(study, tuple(channel.name for channel in study.channels), readings)
        settings = self._settings(SolveOptions(_CURVE_RTOL))
        settings = settings._replace(max_steps=settings.max_steps + len(readings.time))
        quantities = np.asarray(_solve_each(runs, xs, settings))
        factors = np.stack([study.sources[f"factor.{channel.name}"][readings.series] for channel in study.channels])
        means = quantities[..., stops] / study.with_constants(study.coordinates.values(xs))[:, factors]
        of_series = (readings.series == series for series in range(len(study.timelines)))
        return [FittedCurves(readings.time[own], means[..., own]) for own in of_series]


@jax.jit
def _solve_each(
    runs: RunPlan, xs: Float[Array, "draw unknown"], settings: SeriesSettings
) -> Float[Array, "draw quantity stop"]:
    def solve(x: Array) -> Array:
        found = runs.solve(x, settings, sensitivities=False)
        return jnp.where(found.solved, found.quantities[..., 0], jnp.nan)

    return jax.lax.map(solve, xs)

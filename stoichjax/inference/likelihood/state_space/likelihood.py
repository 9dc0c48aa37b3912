"""The likelihood of series that process noise drives off the model's trajectory, by a Gaussian filter.

It is the product of the densities of the measurements, each given those before it in its series.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from stoichjax.inference.likelihood.from_terms import TermLikelihood
from stoichjax.inference.likelihood.laplace import LaplaceVolume
from stoichjax.inference.likelihood.protocol import (
    Clearance,
    Evaluation,
    FittedCurves,
    GroupDensities,
    Pointwise,
    SolveOptions,
)
from stoichjax.inference.likelihood.runs import amount_names
from stoichjax.inference.likelihood.state_space.hindsight import FilterHindsight
from stoichjax.inference.likelihood.state_space.plan import EXPLICIT, plan_filter
from stoichjax.inference.likelihood.state_space.table import Block, FilterTable, FilterValue
from stoichjax.inference.likelihood.terms import RunChecks, Terms, TermSum
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position, UnknownMask
from stoichjax.numerics.control import SolveStatus
from stoichjax.simulation.series import SeriesSettings

# The errors of a trajectory add up over a whole series, but each measurement sets a filter right. So it takes this
# power of a trajectory's tolerance: 1e-5 for a fit's results, and 3e-3 in its search.
_LOOSER = 0.625
# The code for stiff models takes three times as long to compile, so it waits until the explicit method runs out of
# steps. Most searches meet that at some absurd point. It counts if the tolerance is at least this tight, as it is for
# results, or if it has happened this many times more often than not.
_RTOL_OF_RESULTS = 1e-5
_EXCESS_FAILURES = 2
# The tolerance of a fit's own optimum.
_FIT_RTOL = 1e-8
# What is known of a start is taken from this many samples. Process noise blurs the later ones, and each costs time.
_FIRST_SAMPLES = 6
# Its finite differences take steps of this many times the root of the filter's tolerance, in deviations of the start.
_DIFFERENCE_STEP = 3
# The sensitivities shorten some steps. A solve without them makes up for that by a tolerance this many times as tight.
_WITHOUT_SENSITIVITIES = 10
# A series may take this many steps for each stop, beside the study's `max_steps`.
_STEPS_PER_STOP = 20


class FilterLikelihood(TermLikelihood):
    """A `Likelihood`, where its members are described."""

    _vector_bits = 512

    def __init__(self, study: CompiledStudy) -> None:
        self.plan, stops = plan_filter(study)
        self._full_table = FilterTable.of(study, self.plan, stops, len(amount_names(study.model)))
        explicit = self._full_table._replace(plan=dataclasses.replace(self.plan, stepper=study.stepper or EXPLICIT))
        super().__init__(study, explicit, np.subtract(self.plan.stops.time, self.plan.stops.begin)[stops])
        self._copes_with_stiffness = study.stepper is not None
        self._excess_failures = 0
        self._on_log = np.concatenate([np.full(len(one.value), one.on_log(study.model)) for one in study.channels])
        self._most_stops = int(np.bincount(self.plan.stops.series).max())
        self._matched_starts = _matched_starts(study)
        self.integrated_out = study.latent | self._matched_starts
        first_times = (study.sample_times(series)[:_FIRST_SAMPLES] for series in range(len(study.timelines)))
        self._first_samples_end = float(np.median([own[-1] - own[0] for own in first_times]))
        self._last: tuple[bytes, SolveOptions, tuple[Terms, RunChecks]] | None = None
        self.hindsight = FilterHindsight(study, self._settings(SolveOptions(_FIT_RTOL)))

    def joint(self, x: Position, options: SolveOptions) -> Evaluation:
        return self._adjusted(super().joint, x, options, np.inf)

    def marginal(self, x: Position, options: SolveOptions, below: float = np.inf) -> Evaluation:
        if not self.study.has_latent:
            return self._adjusted(super().joint, x, options, below)
        marginal = functools.partial(super().marginal, below=below - self._volume_value(x, options))
        return self._adjusted(marginal, x, options, below)

    def group_densities(self, x: Position, options: SolveOptions) -> GroupDensities | None:
        found = super().group_densities(x, options)
        return found and found._replace(rest=found.rest - self._volume_value(x, options))

    def adjustment(self, x: Position) -> float:
        return self._volume_value(x, SolveOptions(_FIT_RTOL))

    def _adjusted(
        self, plain: Callable[[Position, SolveOptions], Evaluation], x: Position, options: SolveOptions, below: float
    ) -> Evaluation:
        """With the starts integrated out that are estimated from a measurement at their own time.

        Such a start can match its measurement exactly. With process noise to explain all later ones, the density then
        grows without end as the measurement noise goes to zero, and well before that it favours too little of that
        noise. The integral cures both, as it does in restricted maximum likelihood.
        """
        found = self._volume(x, options)
        point = plain(x, options)
        if found is None or not point.solved:
            return point
        volume, terms = found
        point = point._replace(value=point.value + volume.value)
        if point.value < below:
            early = options._replace(until=min(options.until, self._first_samples_end))
            step = _DIFFERENCE_STEP * float(self._settings(options).rtol) ** 0.5
            with np.errstate(all="ignore"):
                gradient, _ = volume.derivatives(
                    lambda move: self._solved_terms(x + move, early), step, self._log_weight_slopes(terms)
                )
            point = point._replace(gradient=point.gradient + gradient)
        return point.checked()

    def _volume(self, x: Position, options: SolveOptions) -> tuple[LaplaceVolume, Terms] | None:
        """That of those starts, if there are any, and the terms of the first samples, which it rests on."""
        if not self._matched_starts.any() or (terms := self._solved_terms(x, options)) is None:
            return None
        early = np.zeros(len(terms.mean), bool)
        early[: len(Block) * len(self.times)] = np.tile(self.times <= self._first_samples_end, len(Block))
        terms = terms._replace(scores=terms.scores._replace(information=early * terms.scores.information))
        with np.errstate(all="ignore"):
            return LaplaceVolume(self._layout, terms, self._layout.jacobian(terms), self._matched_starts), terms

    def _volume_value(self, x: Position, options: SolveOptions) -> float:
        return float(found[0].value) if (found := self._volume(x, options)) else 0.0

    def clearance(self, x: Position, options: SolveOptions) -> Clearance | None:
        """Of the filtered mean at the stops."""
        if (terms := self._solved_terms(x, options._replace(until=np.inf))) is None:
            return None
        names = np.repeat(self._amount_names, len(self.study.timelines)).tolist()
        rows = len(Block) * self.study.observations + np.arange(len(names))
        slopes = np.zeros((len(rows), self._layout.columns))
        slopes[np.arange(len(rows))[:, None], self._layout.unknowns.predictor[rows]] = terms.jacobian[rows]
        return Clearance(names, np.asarray(terms.mean[rows]), np.asarray(terms.scale[rows]), slopes[:, :-1])

    def traced(self, rtol: float, *, latent: bool = True) -> TermSum:
        count = len(self._layout.unknowns.scale) if latent and self.study.has_latent else self.study.observations
        return TermSum(self._full_table, self._settings(SolveOptions(rtol)), count, self.study.options.physical)

    def traced_as_searched(self, rtol: float) -> TermSum:
        return dataclasses.replace(self.traced(rtol), table=self._table)

    def traced_value(self, rtol: float) -> FilterValue | None:
        """A surrogate knows nothing of the edge of the physical region, and would mostly propose points beyond it."""
        if self.study.options.physical:
            return None
        assert isinstance(self._table, FilterTable)
        return FilterValue(self._table.plan, self._settings(SolveOptions(rtol / _WITHOUT_SENSITIVITIES)))

    def pointwise(self, x: Position, rtol: float) -> Pointwise:
        terms, checks = self._terms(x, SolveOptions(rtol))
        density = self._rows(Block.DENSITY)
        level = self._rows(Block.LEVEL)
        with np.errstate(all="ignore"):
            mean = np.where(self._on_log, np.exp(terms.mean[level]), terms.mean[level])
        rows = [terms.scores.log_density[density], mean, terms.scale[density], terms.scale[level]]
        return Pointwise._make(np.where(checks.solved, rows, np.nan))

    def curves(self, xs: Float[np.ndarray, "draw unknown"], points: int) -> list[FittedCurves]:
        """The centre of the smoothed law."""
        found = self.hindsight.draws(xs, 1, points)
        of_series = (found.series == series for series in range(len(self.study.timelines)))
        return [FittedCurves(found.time[own], found.expected[:, 0][..., own]) for own in of_series]

    def _rows(self, block: Block) -> slice:
        return slice(block * self.study.observations, (block + 1) * self.study.observations)

    def _log_weight_slopes(self, terms: Terms) -> Float[np.ndarray, "term slot"]:
        slopes = np.zeros(terms.jacobian.shape)
        slopes[self._rows(Block.LEVEL)] = terms.jacobian[self._rows(Block.LOG_INFORMATION)]
        slopes[self._rows(Block.SCATTER)] = 2 * terms.jacobian[self._rows(Block.LOG_INFORMATION)]
        return slopes

    def _settings(self, options: SolveOptions) -> SeriesSettings:
        settings = super()._settings(options._replace(rtol=options.rtol**_LOOSER))
        return settings._replace(max_steps=settings.max_steps + _STEPS_PER_STOP * self._most_stops)

    def _terms(self, x: Position, options: SolveOptions) -> tuple[Terms, RunChecks]:
        """A physical study asks for the clearance and the density of each point in turn, so the last is kept."""
        # A filter follows the measurements by itself.
        key = (np.asarray(x).tobytes(), options._replace(nudge=0.0))
        last = self._last
        if last is None or last[:2] != key:
            last = self._last = (*key, self._solve_even_if_stiff(x, key[1]))
        return last[2]

    def _solve_even_if_stiff(self, x: Position, options: SolveOptions) -> tuple[Terms, RunChecks]:
        terms, checks = self._solve(x, options)
        out_of_steps = checks.status == SolveStatus.STEP_LIMIT
        self._excess_failures += 1 if out_of_steps else -1
        needed = options.rtol <= _RTOL_OF_RESULTS or self._excess_failures >= _EXCESS_FAILURES
        if out_of_steps and needed and not self._copes_with_stiffness:
            self._copes_with_stiffness = True
            self._use(self._full_table)
            return self._solve(x, options)
        return terms, checks


def _matched_starts(study: CompiledStudy) -> UnknownMask:
    """The unknown starts that are measured at their own time, with noise of unknown size."""
    matched = np.zeros(len(study.names), bool)
    for channel, row in study.samples_at_starts():
        matched[study.sources[f"init.{channel.name}"][channel.series[row]]] = True
    return matched

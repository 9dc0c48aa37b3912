"""What follows from the filter once the unknowns are estimated: smoothed states, and the check by particles."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import logsumexp, ndtri

from stoichjax.inference.likelihood.protocol import SampledLikelihood, StateDraws, StateLaw
from stoichjax.inference.likelihood.state_space.constraints import closed, moved
from stoichjax.inference.likelihood.state_space.jar import Jar
from stoichjax.inference.likelihood.state_space.kalman import numbers_at
from stoichjax.inference.likelihood.state_space.particles import Guide, run_particles
from stoichjax.inference.likelihood.state_space.plan import EXPLICIT, FilterPlan, FilterStops
from stoichjax.inference.likelihood.state_space.prediction import Moments
from stoichjax.inference.likelihood.state_space.smoother import (
    FilterPath,
    FineGrid,
    Messages,
    messages,
    smoothed,
    square_root,
)
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.kept import kept
from stoichjax.numerics.thresholds import TINY
from stoichjax.simulation.series import SeriesSettings

# A particle's step is so short that the rates change a noisy state's deviation by at most this share, in all but the
# fastest tenth of the steps. The variance that builds up then errs by a third of its square.
_LONGEST_TURN = 0.25
_USUAL_SHARE = 0.9
# The first grid has this many steps between two samples, and no grid has more than the second number in all.
_FIRST_STEPS = 4
_MOST_STEPS = 16_000
# The steering takes the noise to be this many times as large as it is. Too sharp a guide gives weights a heavy tail.
_CAUTION = 1.3
# Estimates come in batches of this many, until their standard error is below the second number...
_RUNS_PER_BATCH = 8
_GOAL = 0.15
# ...or there are this many, or they have taken this many steps. The first batch is always made.
_MOST_RUNS = 64
_STEP_BUDGET = 50_000
# The estimate is void if the solver has lost more than this share of the weight.
_MOST_LOST = 0.05


class FilterHindsight:
    """A `Hindsight`, where its members are described."""

    def __init__(self, study: CompiledStudy, settings: SeriesSettings) -> None:
        self._study = study
        self._settings = settings
        self._stepper = study.stepper or EXPLICIT
        times = [study.sample_times(series) for series in range(len(study.timelines))]
        self._usual_gap = float(np.median(np.concatenate([np.diff(own) for own in times])))
        self._spans = np.array([own[-1] - own[0] for own in times])
        self._grids: dict[tuple[float, bool], FineGrid] = {}

    def compile(self) -> None:
        # The padding gives most grids one shape, and with no stop to reach nothing is solved.
        grid = FineGrid.of(self._study, np.inf, self._stepper)
        x = self._study.coordinates.guess
        path = grid.path(x[None], self._settings._replace(until=0.0))
        blank = jax.tree.map(np.zeros_like, path)._replace(predicted=path.predicted, jumped=path.jumped)
        with np.errstate(all="ignore"):
            run_particles(grid.plan, 0, x, _guide(grid, x, messages(blank, np.ones(grid.length, bool))), 0)

    def _solved(
        self, step: float, xs: Float[np.ndarray, "draw unknown"], *, stiff: bool = False
    ) -> tuple[FineGrid, FilterPath]:
        """The filter on a grid. It turns to the method for stiff models if the explicit one runs out of steps."""
        key = (step, stiff)
        if key not in self._grids:
            self._grids[key] = FineGrid.of(self._study, step, None if stiff else self._stepper)
        path = self._grids[key].path(xs, self._settings)
        if self._stepper is EXPLICIT and not stiff and (path.status == SolveStatus.STEP_LIMIT).any():
            return self._solved(step, xs, stiff=True)
        return self._grids[key], path

    def last_states(self, x: Position) -> list[StateLaw] | None:
        grid, path = self._solved(np.inf, x[None])
        if _failed(path).any():
            return None
        stops = grid.stops
        return [
            StateLaw(
                float(stops.time[k]), *map(np.asarray, (path.filtered[k, 0], path.covariance[k, 0], stops.logged[k]))
            )
            for k in np.flatnonzero(grid.last)
        ]

    def draws(self, xs: Float[np.ndarray, "draw unknown"], samples: int, points: int) -> StateDraws:
        grid, path = self._solved(self._spans.max() / points, xs)
        failed = _failed(path)
        path = jax.tree.map(lambda leaf: np.where(failed.reshape(-1, *[1] * (leaf.ndim - 2)), 0.0, leaf), path)
        moves, covariances = smoothed(path, messages(path, grid.last).after)
        rows = np.flatnonzero(grid.last | np.append(np.diff(grid.stops.time) > 0, True))
        stops = jax.tree.map(lambda leaf: leaf[rows], grid.stops)
        # Evenly spread normal scores, the same at all times, give smooth bands from few samples.
        uniform = scipy.stats.qmc.Halton(moves.shape[-1], seed=0).random(len(xs) * samples)
        normals = ndtri(uniform).reshape(len(xs), samples, -1)
        normals[:, 0] = 0.0
        roots = square_root(covariances[rows], covariances[rows])
        each = []
        for draw, x in enumerate(xs):
            offsets = moves[rows, draw] + np.einsum("pij,sj->spi", roots[:, draw], normals[draw])
            at = (leaf[rows, draw] for leaf in (path.filtered, path.covariance, path.totals))
            found = _read(grid.plan, x, stops, *at, offsets)
            each.append(jax.tree.map(lambda leaf, draw=draw: np.where(failed[draw], np.nan, leaf), found))
        quantities, expected = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return StateDraws(stops.series, stops.time, quantities, expected.swapaxes(-1, -2))

    def particle_likelihood(self, x: Position, rng: np.random.Generator) -> SampledLikelihood | None:
        shortest = self._spans.sum() / _MOST_STEPS
        step = max(self._usual_gap / _FIRST_STEPS, shortest)
        grid, path = self._solved(step, x[None])
        while not _failed(path).any() and (turn := self._turn(grid, path)) > _LONGEST_TURN:
            if step == shortest:
                return None
            step = max(step * min(_LONGEST_TURN / turn, 1 / 2), shortest)
            grid, path = self._solved(step, x[None])
        if _failed(path).any():
            return None

        try:
            guide = _guide(grid, x, messages(path, grid.last, _CAUTION))
        except np.linalg.LinAlgError:
            return None
        runs = []
        while True:
            for seed in rng.integers(2**31, size=_RUNS_PER_BATCH):
                run = run_particles(grid.plan, grid.length, x, guide, int(seed))
                if not run.lost < _MOST_LOST:
                    return None
                runs.append(np.where(np.isnan(run.log_likelihood), -np.inf, run.log_likelihood))
            found = _combined(np.array(runs))
            if found.standard_error < _GOAL or len(runs) >= min(_MOST_RUNS, _STEP_BUDGET / grid.length):
                return found if np.isfinite(found.log_likelihood + found.standard_error) else None

    def _turn(self, grid: FineGrid, path: FilterPath) -> float:
        """By what share the rates change the deviation of a noisy state in a step, directly or through other states."""
        noisy = np.isin(self._study.model.state_names, self._study.process)
        stops = grid.stops
        change = path.transition[~stops.first & (stops.time > np.roll(stops.time, 1)), 0] - np.eye(len(noisy))
        squares = np.abs(change * change.swapaxes(-1, -2)).sum(axis=-1)[:, noisy].max(axis=1)
        return float(np.quantile(np.sqrt(squares + TINY), _USUAL_SHARE))


def _guide(grid: FineGrid, x: Position, of_one_draw: Messages) -> Guide:
    padding = len(grid.plan.stops.time) - grid.length
    padded = jax.tree.map(lambda leaf: np.concatenate([leaf[:, 0], np.repeat(leaf[-1], padding, axis=0)]), of_one_draw)
    return Guide.of(grid.plan, x, padded)


def _failed(path: FilterPath) -> Bool[np.ndarray, " draw"]:
    finite = np.isfinite(path.covariance).all(axis=(-1, -2)) & np.isfinite(path.filtered).all(axis=-1)
    return np.asarray(((path.status != SolveStatus.OK) | ~finite).any(axis=0))


def _combined(runs: Float[np.ndarray, "run series"]) -> SampledLikelihood:
    """Each run is unbiased for each series, so they are averaged before the logarithm. The error is the jackknife's."""
    count = len(runs)
    with np.errstate(all="ignore"):
        without_each = [logsumexp(np.delete(runs, run, axis=0), axis=0) for run in range(count)]
        variance = (count - 1) * np.var(without_each, axis=0).sum()
        return SampledLikelihood(float(np.sum(logsumexp(runs, axis=0) - np.log(count))), float(np.sqrt(variance)))


@jax.jit
@kept
def _read(
    plan: FilterPlan,
    x: Float[Array, " unknown"],
    stops: FilterStops,
    means: Float[Array, "point state"],
    covariances: Float[Array, "point state state"],
    totals: Float[Array, "point law"],
    offsets: Float[Array, "sample point state"],
) -> tuple[dict[str, Float[Array, "sample point"]], Float[Array, "sample point channel"]]:
    numbers = numbers_at(plan, x, sensitivities=False)

    def one(
        stop: FilterStops, mean: Array, covariance: Array, totals: Array, offset: Array
    ) -> tuple[dict[str, Array], Array]:
        jar: Jar = numbers.at(plan, stop)[0]
        moments = Moments.of(moved(jar, tuple(mean), tuple(offset)), covariance)
        found = jar.quantities(closed(jar, moments, tuple(totals), tuple(mean)).mean)
        for name, gone in zip(plan.model.state_names, jar.absent, strict=True):
            found[name] = jnp.where(gone, 0.0, found[name])
        return found, jnp.stack([found[name] / jar.number(f"factor.{name}") for name in plan.quantities])

    return jax.vmap(lambda offsets: jax.vmap(one)(stops, means, covariances, totals, offsets))(offsets)

"""How well a refitted study forecasts the measurements that it was not shown.

Each is forecast from the refit's draws and from the earlier samples of its own series, which is what the autoregression
has too. Those samples never change the shared unknowns. They move the state, if there is process noise, and in a
left-out jar they tell of the jar's *own* unknowns: its start and its jar effects. These are drawn from their normal
approximation given the earlier samples, which is renewed as the samples come in.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from stoichjax.analysis.weighing import WeakPrior
from stoichjax.inference.diagnostics.baselines import MeasurementMask, PerMeasurement, on_common_scale
from stoichjax.inference.diagnostics.residuals import probabilities
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Likelihood, SolveOptions
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.normal_draws import OPEN_DEVIATION
from stoichjax.inference.optimise.scoring import DescentPolicy
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown
from stoichjax.inference.study.unknowns import Position, UnknownMask

_RTOL = 1e-6
_TO_MODE = DescentPolicy(steps=30, tolerance=1e-2)
# A jar's own unknowns are renewed once it has this many times as many samples as at the last renewal.
_RENEWAL = 1.4
# Each renewal solves the study once for each draw, so it takes a new choice of only this share of them.
_SHARE_PER_RENEWAL = 0.4
# Before its first sample, a jar's own start lies around those of the others, by this many times their scatter and by no
# less than a factor of e. So the sample decides, unless it is a zero or is missing.
_WIDER_THAN_OTHERS = 2.0
_NOT_FITTED = -1


class Forecasts(NamedTuple):
    """NaN for the measurements that were not asked for, or at which no draw could be solved."""

    log_density: PerMeasurement
    """On the scale of the baselines."""
    below: PerMeasurement
    """The forecast's probability of a smaller measurement."""
    up_to: PerMeasurement
    """That of one that is no larger, which is more for a count or a detection limit."""
    unsolved: float
    """The share of the draws that could not be solved. They count as having given the measurements no chance."""


def counterparts(full: CompiledStudy, rest: CompiledStudy) -> Int[np.ndarray, " unknown"]:
    """The place among the unknowns of the `rest` of each unknown of the `full` study, or a negative number."""
    found = np.array([rest.names.index(name) if name in rest.names else _NOT_FITTED for name in full.names])
    # A start loses the level in its name where one series is left.
    series = [full.data.series_names.index(name) for name in rest.data.series_names]
    for name, theirs in rest.sources.items():
        ours = full.sources[name][series]
        both = is_unknown(ours) & is_unknown(theirs)
        found[ours[both]] = theirs[both]
    return found


def forecasts(
    likelihood: Likelihood,
    places: Int[np.ndarray, " unknown"],
    estimates: Float[np.ndarray, " fitted"],
    draws: Float[np.ndarray, "draw fitted"],
    wanted: MeasurementMask,
    rng: np.random.Generator,
) -> Forecasts:
    """`likelihood` is that of the full study. The `estimates` and `draws` are the refit's, at their `places`."""
    study = likelihood.study
    own = places == _NOT_FITTED
    guesses = study.coordinates.values(study.coordinates.guess)
    x, xs = (study.coordinates.of(np.where(own, guesses, values[..., places])) for values in (estimates, draws))
    found = np.full((3, study.observations), np.nan)
    unsolved = 0.0
    for rows, positions in _with_own_unknowns(likelihood, own, x, xs, wanted, rng) if own.any() else [(wanted, xs)]:
        # A weighed draw is often repeated, and is solved only once.
        distinct, repeats = np.unique(positions, axis=0, return_counts=True)
        laws = [likelihood.pointwise(position, _RTOL) for position in distinct]
        solved = np.array([not np.isnan(law.log_density).all() for law in laws], bool)
        laws = list(itertools.compress(laws, solved))
        repeats = repeats[solved]
        unsolved = max(unsolved, 1 - int(repeats.sum()) / max(len(positions), 1))
        if laws:
            mixed = logsumexp([law.log_density for law in laws], axis=0, b=repeats[:, None] / len(positions))
            below, up_to = np.average([probabilities(study, law) for law in laws], axis=0, weights=repeats)
            found[:, rows] = np.stack([on_common_scale(study, mixed), below, up_to])[:, rows]
    return Forecasts(found[0], found[1], found[2], unsolved)


def _with_own_unknowns(
    likelihood: Likelihood,
    own: UnknownMask,
    x: Position,
    xs: Float[np.ndarray, "draw unknown"],
    wanted: MeasurementMask,
    rng: np.random.Generator,
) -> Iterator[tuple[MeasurementMask, Float[np.ndarray, "draw unknown"]]]:
    """Stretches of the wanted measurements, each with draws whose own unknowns rest on earlier samples alone."""
    study = likelihood.study
    begins = np.array([timeline.begins[0] for timeline in study.timelines])
    elapsed = np.concatenate([channel.time - begins[channel.series] for channel in study.channels])
    times = np.unique(elapsed[wanted])
    renewals = np.unique(np.floor(_RENEWAL ** np.arange(np.log(len(times)) / np.log(_RENEWAL) + 1)).astype(int)) - 1
    firsts = times[renewals[renewals < len(times)]]
    prior = _own_prior(study, own, x)
    x = prior.centre
    for first, following in zip(firsts, [*firsts[1:], np.inf], strict=True):
        # Halfway from the sample before, so that no rounding lets this one in.
        until = (first + elapsed[elapsed < first].max()) / 2
        objective = Objective(likelihood, SolveOptions(_RTOL, until), penalty=prior.penalty)
        mode = descend(objective, x, _TO_MODE, fixed=~own).point
        positions = xs[:0]
        if mode.solved:
            x = mode.x
            precisions, axes = np.linalg.eigh(mode.curvature[np.ix_(own, own)])
            # Draws come in opposite pairs, which centres them exactly.
            normals = rng.normal(size=(math.ceil(_SHARE_PER_RENEWAL * len(xs) / 2), own.sum()))
            moves = np.vstack([normals, -normals]) / np.sqrt(np.abs(precisions)) @ axes.T
            positions = xs[np.resize(rng.permutation(len(xs)), len(moves))]
            positions[:, own] = np.clip(x[own] + moves, study.coordinates.low[own], study.coordinates.high[own])
        yield wanted & (elapsed >= first) & (elapsed < following), positions


def _own_prior(study: CompiledStudy, own: UnknownMask, x: Position) -> WeakPrior:
    groups = np.array([unknown.group for unknown in study.unknowns])
    centre = x.copy()
    deviation = OPEN_DEVIATION * study.coordinates.scale(x)
    for i in np.flatnonzero(own):
        if (others := (groups == groups[i]) & ~own).any():
            # Unknowns of either sign each have a unit of their own.
            positions = x[others] * study.coordinates.unit[others] / study.coordinates.unit[i]
            centre[i] = np.median(positions)
            deviation[i] = max(_WIDER_THAN_OTHERS * positions.std(), study.coordinates.scale(centre)[i])
    return WeakPrior(centre, (own & ~study.latent) / deviation**2)

"""Measurements beside their predictions, and the signs that a model does not describe them."""

import itertools
from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy import stats

from stoichjax.inference.likelihood.trajectory import Design, make_design
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.study import Study
from stoichjax.numerics.control import SolveStatus
from stoichjax.simulation.series import SeriesSettings

if TYPE_CHECKING:
    import pandas as pd


def measurement_table(study: Study) -> "pd.DataFrame":
    """One row for each measurement, in the order of all pointwise results."""
    import pandas as pd

    names = np.array(study.data.series_names, dtype=object)
    frames = [
        pd.DataFrame(
            {"series": names[c.series], "time": c.time, "quantity": c.name, "value": c.value, "below": c.below}
        )
        for c in study.channels
    ]
    return pd.concat(frames, ignore_index=True)


def by_channel(study: Study, array: np.ndarray) -> list[np.ndarray]:
    """Split the last axis, which runs over measurements."""
    return np.split(array, np.cumsum([len(channel.value) for channel in study.channels])[:-1], axis=-1)


def pointwise(study: Study, x: np.ndarray, rtol: float = 1e-8) -> np.ndarray:
    """The rows log density, expected value and noise scale, with one column for each measurement."""
    terms, report = study._likelihood(x, rtol)
    return np.where(
        report[0], np.stack([terms.log_density, terms.mean, terms.scale])[:, study._likelihood.order], np.nan
    )


def residuals(study: Study, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Expected values, and quantile residuals: standard normal for any kind of noise, if the model is right."""
    _, means, scales = pointwise(study, x)
    parts = zip(study.channels, by_channel(study, means), by_channel(study, scales), strict=True)
    return means, np.concatenate([_quantile_residuals(*part) for part in parts])


def _quantile_residuals(channel: Channel, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A count or a detection limit spans a range of probability, and is placed in its middle."""
    y, eta = channel.value, np.log(np.maximum(mean, 1e-100)) if channel.noise.logarithmic else mean
    if not channel.noise.counts:
        z = ((np.log(y) if channel.noise.logarithmic else y) - eta) / scale
        return np.where(channel.below, stats.norm.ppf(np.clip(stats.norm.cdf(z) / 2, 1e-15, 1)), z)
    law = (
        stats.poisson(np.exp(eta)) if channel.kind == "poisson" else stats.nbinom(scale, scale / (scale + np.exp(eta)))
    )
    under = law.cdf(np.ceil(y) - 1)
    return stats.norm.ppf(np.clip((under + np.where(channel.below, 0, law.cdf(y))) / 2, 1e-15, 1 - 1e-15))


def misfits(study: Study, x: np.ndarray) -> list[str]:
    """Warnings for residuals that run in streaks, or that are larger than a known noise allows."""
    messages = []
    for channel, z in zip(study.channels, by_channel(study, residuals(study, x)[1]), strict=True):
        exact = ~channel.below & ~(channel.noise.counts & (channel.value == 0))
        z, series = z[exact], channel.series[exact]
        neighbours = series[1:] == series[:-1]
        if neighbours.sum() >= 10 and (power := np.mean(z**2)) > 1e-2:
            correlation = np.mean((z[1:] * z[:-1])[neighbours]) / power
            if correlation > max(0.25, 3 / np.sqrt(neighbours.sum())):
                messages.append(
                    f"The residuals of {channel.name} run in streaks (correlation {correlation:.2f} from one sample "
                    "to the next). The model misses something, so the intervals are too narrow."
                )
        if len(z) and np.mean(z**2) > 1.5 and stats.chi2.sf(np.sum(z**2), len(z)) < 1e-4:
            messages.append(
                f"The residuals of {channel.name} are {np.sqrt(np.mean(z**2)):.2g} times as large as its "
                f"{channel.kind} noise allows, so the intervals are too narrow. Estimate it, or use negbin for counts."
            )
    return messages


def negatives(study: Study, x: np.ndarray) -> list[str]:
    """A warning if the fitted runs leave the region in which the model means something."""
    model = study.model
    with np.errstate(all="ignore"):
        names = sorted({*model.state_names, *model.region(tuple(model.initial_state()))})
    lowest = study._likelihood(x, 1e-8)[1][-len(names) :]
    if not (below := [name for name, value in zip(names, lowest, strict=True) if value < -1e-4]):
        return []
    return [
        f"{' and '.join(below)} fell below zero in the fitted runs, which cannot happen in a real jar. The fit may "
        "rest on that: look at the run with `simulate`, and narrow the ranges or change the model."
    ]


@jax.jit
def _solve_many(design: Design, xs: jax.Array, effort: SeriesSettings) -> tuple[jax.Array, jax.Array]:
    def solve(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        quantities, samples, _ = design.solve(x, effort, sensitivities=False)
        return quantities[..., 0], (samples.status == SolveStatus.OK)

    return jax.lax.map(solve, xs)


def curves(study: Study, xs: np.ndarray, points: int = 200) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each series: close times, and the expected measurements (row of `xs`, channel, time).

    Each segment has both its ends, so that a time repeats where the state jumps.
    """
    grids = []
    for series, timeline in enumerate(study._timelines):
        edges = [*timeline.begins, timeline.end]
        for k, (begin, end) in enumerate(itertools.pairwise(edges)):
            times = np.linspace(begin, end, max(points // len(timeline.begins), 20))
            grids.append((np.full(len(times), series), times, (times == end) & (k + 2 < len(edges))))
    series_of, times, ending = (np.concatenate(column) for column in zip(*grids, strict=True))
    design, stops = make_design(study, tuple(channel.name for channel in study.channels), series_of, times, ending)
    effort = study._likelihood.effort(1e-7)
    quantities, ok = map(np.asarray, _solve_many(design, xs, effort._replace(max_steps=effort.max_steps + len(times))))
    factors = np.stack([sources(study, xs, f"factor.{channel.name}") for channel in study.channels], axis=1)
    means = np.where(ok[:, None], quantities, np.nan)[..., stops] / factors[..., series_of]
    return [(times[series_of == i], means[..., series_of == i]) for i in range(len(study._timelines))]


def sources(study: Study, xs: np.ndarray, name: str) -> np.ndarray:
    """The value of `name` for each row of `xs` and each series."""
    constants = np.tile(study._ledger.constants, (len(xs), 1))
    return np.hstack([study._coordinates.values(xs), constants])[:, study._sources[name]]

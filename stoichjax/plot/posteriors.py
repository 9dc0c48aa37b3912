"""A posterior: its predictions, its pairs, its chains and its priors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from stoichjax.inference.bayes.posterior import Posterior, diverging
from stoichjax.inference.fit_result import verdict
from stoichjax.inference.study.study import likelihood_of
from stoichjax.inference.study.unknowns import Role
from stoichjax.plot.smoothed import smoothed_series
from stoichjax.plot.studies import (
    chosen_names,
    draw_data,
    jar_panels,
    scale_axis,
    with_gaps,
    wrapped_panels,
)
from stoichjax.plot.style import GivenAxes, colour, label, literal, panels

_CURVE_POINTS = 150
_BINS = 35
# The opacities of the bands. The one of the curves lies on top of the other.
_CURVE_ALPHA = 0.3
_MEASUREMENT_ALPHA = 0.12
# Unless names are given, a figure shows unknowns of these roles, and no more than stay legible.
_PAIRED_ROLES = (Role.PARAMETER, Role.FACTOR, Role.PROCESS, Role.SPREAD)
_MOST_PAIRED = 8
_SINGLE_ROLES = (Role.PARAMETER, Role.START, Role.FACTOR, Role.NOISE, Role.PROCESS, Role.SPREAD)
_MOST_SINGLE = 24


def predictive(result: Posterior, axes: GivenAxes = None, *, draws: int = 400) -> np.ndarray:
    """The data over 95% bands: dark for the curve, light for a new measurement. Jars of a treatment are pooled.

    With process noise each jar has its smoothed states, as in the figure of a fit.
    """
    if result._smoothed:
        return smoothed_series(result.study, result._smoothed, axes)
    likelihood = likelihood_of(result.study)
    study = likelihood.study
    grid, jars = jar_panels(study.treatments, axes, [1] * len(study.channels), 2.3, study.model.name)
    treatment = {jar: name for name, members in study.treatments.items() for jar in members}
    values = np.column_stack(list(result.draws(draws).values()))
    curves = likelihood.curves(study.coordinates.of(values), _CURVE_POINTS)
    rng = np.random.default_rng(0)
    for row, channel in enumerate(study.channels):
        scales = study.with_constants(values)[:, study.sources[f"noise.{channel.name}"]] * np.median(channel.error)
        for panel in jars:
            ax = panel.axes[row]
            # Only jars of one treatment on the same times can share a band.
            pools: dict[tuple[str, bytes], list[int]] = {}
            for jar in panel.jars:
                series = study.data.series_names.index(jar)
                pools.setdefault((treatment[jar], curves[series].times.tobytes()), []).append(series)
            for pool in pools.values():
                means = np.concatenate([curves[series].means[:, row] for series in pool])
                scale = np.broadcast_to(scales[:, pool].T.reshape(-1, 1), means.shape)
                solved = np.isfinite(means)
                replicates = np.where(solved, channel.noise.draw(rng, np.where(solved, means, 1.0), scale), np.nan)
                for drawn, alpha in ((replicates, _MEASUREMENT_ALPHA), (means, _CURVE_ALPHA)):
                    band = with_gaps(curves[pool[0]].times, *np.nanquantile(drawn, [0.025, 0.975], axis=0))
                    ax.fill_between(*band, color="0.2", alpha=alpha / len(pools) ** 0.5, linewidth=0)
    for panel in jars:
        draw_data(study, panel, panel.axes)
    if (corner := jars[0].axes[-1]).get_legend() is None:
        marks = [Patch(color="0.2", alpha=alpha, linewidth=0) for alpha in (0.4, _MEASUREMENT_ALPHA)]
        corner.legend(marks, ["95% of curves", "95% of measurements"], fontsize="x-small", frameon=False)
    return grid


def pairs(result: Posterior, axes: GivenAxes = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """Draws of the model's parameters (the first eight, or `names`) against each other. Divergences are red."""
    names = chosen_names(result.study.names, names, _with_roles(result, _PAIRED_ROLES)[:_MOST_PAIRED])
    grid = panels(axes, len(names), len(names), size=(1.7, 1.6), sharex="col")
    diverged = diverging(result)
    for (row, column), ax in np.ndenumerate(grid):
        x = result[names[column]]
        y = result[names[row]]
        ax.set_visible(column <= row)
        ax.tick_params(labelsize="small", labelleft=column == 0)
        scale_axis(ax, x)
        if column == row:
            _histogram(ax, x.ravel())
            ax.set_yticks([])
        elif column < row:
            ax.plot(x.ravel(), y.ravel(), ".", color=colour(0), markersize=1.5, alpha=0.25, rasterized=True)
            ax.plot(x[diverged], y[diverged], ".", color="red", markersize=3)
            scale_axis(ax, y, "y")
        ax.set_xlabel(literal(names[column]) if row == len(names) - 1 else "")
        ax.set_ylabel(literal(names[row]) if column == 0 and row > 0 else "")
    return grid


def traces(result: Posterior, axes: GivenAxes = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """Each chain's draws in order. Chains that mix well are one band of noise."""
    names = chosen_names(result.study.names, names, _with_roles(result, _SINGLE_ROLES)[:_MOST_SINGLE])
    each = wrapped_panels(axes, len(names), (3.6, 1.5), columns=3)
    summaries = result.parameters | result.effects
    for ax, name in zip(each, names, strict=True):
        for chain, values in enumerate(result[name]):
            ax.plot(values, color=colour(chain), linewidth=0.4, alpha=0.7, rasterized=True)
        ax.set_title(literal(f"{name}, R-hat {summaries[name].r_hat:.3f}"), loc="left", fontsize="small")
        ax.margins(x=0)
        scale_axis(ax, result[name], "y")
    each[-1].set_xlabel("draw")
    return each


def priors(result: Posterior, axes: GivenAxes = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """Each posterior under its prior, both scaled to one height. Where the two look alike, the data said little."""
    names = chosen_names(list(result.parameters), names, _with_roles(result, _SINGLE_ROLES)[:_MOST_SINGLE])
    each = wrapped_panels(axes, len(names), (2.7, 1.8), columns=4)
    for ax, name in zip(each, names, strict=True):
        prior = result.study.priors[name]
        values = result[name].ravel()
        log = scale_axis(ax, values)
        points = _around(values, log=log)
        points = points[(points >= prior.low) & (points <= prior.high)]
        # On a logarithmic axis the histogram shows the density of the logarithm.
        log_density = np.asarray(prior.log_prob(points)) + (np.log(points) if log else 0)
        height = _histogram(ax, values, legend="posterior")
        shape = np.exp(log_density - log_density[np.isfinite(log_density)].max())
        ax.plot(points, height * shape, color=colour(1), label="prior")
        ax.set(xlabel=label(result.study.model, name), yticks=[])
        title = verdict(name not in result.undetermined, name in result.unresolved)
        ax.set_title(title, fontsize="small", color=colour(1))
    each[0].legend(fontsize="x-small", frameon=False, loc="center right")
    return each


def _with_roles(result: Posterior, roles: Sequence[Role]) -> list[str]:
    """The unknowns of these roles, or if there are none, all that have a prior."""
    return [unknown.name for unknown in result.study.unknowns if unknown.role in roles] or list(result.parameters)


def _histogram(ax: Axes, values: Float[np.ndarray, " draw"], legend: str | None = None) -> int:
    """Draw bins that are even on the axis, and return the height of the tallest."""
    edges = (np.geomspace if ax.get_xscale() == "log" else np.linspace)(values.min(), values.max(), _BINS + 1)
    counts, _ = np.histogram(values, edges)
    ax.stairs(counts, edges, fill=True, color=colour(0), alpha=0.6, label=legend)
    return int(counts.max())


def _around(values: Float[np.ndarray, " draw"], *, log: bool) -> Float[np.ndarray, " point"]:
    """Close points over the range of the values, and half as far again on each side."""
    on_axis = np.log(values) if log else values
    margin = np.ptp(on_axis) / 2
    points = np.linspace(on_axis.min() - margin, on_axis.max() + margin, 300)
    return np.exp(points) if log else points

"""A fit: the data over its curves, its residuals, and its profile likelihoods."""

from collections.abc import Sequence

import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.diagnostics.residuals import residuals
from stoichjax.inference.fit_result import Fit, estimated_position, verdict
from stoichjax.inference.optimise.profiles import DROP
from stoichjax.inference.study.study import likelihood_of
from stoichjax.plot.smoothed import smoothed_series
from stoichjax.plot.studies import (
    chosen_names,
    draw_data,
    draw_residual_guides,
    jar_panels,
    label_row,
    scale_axis,
    with_gaps,
    wrapped_panels,
)
from stoichjax.plot.style import GivenAxes, colour, label

_CURVE_POINTS = 200
_PROFILE_COLUMNS = 4


def fit(result: Fit, axes: GivenAxes = None) -> np.ndarray:
    """Two rows for each measured column, the curves and their residuals, and a column for each treatment.

    Columns wrap onto further rows, and a treatment of more than six jars has several.
    With process noise the curves are the smoothed states with their bands, and each hidden quantity has a row too.
    """
    if result._smoothed:
        return smoothed_series(result.study, result._smoothed, axes)
    likelihood = likelihood_of(result.study)
    study = likelihood.study
    grid, jars = jar_panels(study.treatments, axes, [2.6, 1] * len(study.channels), 1.5, study.model.name)
    x = estimated_position(result)
    curves = dict(zip(study.data.series_names, likelihood.curves(x[None], _CURVE_POINTS), strict=True))
    by_channel = study.by_channel(residuals(likelihood, x).residual)
    for panel in jars:
        one_curve = all(np.array_equal(curves[jar].means, curves[panel.jars[0]].means) for jar in panel.jars)
        for row, (channel, residual) in enumerate(zip(study.channels, by_channel, strict=True)):
            top, bottom = panel.axes[2 * row : 2 * row + 2]
            for jar in panel.jars:
                times, means = curves[jar]
                shade = panel.colour_of(jar)
                top.plot(*with_gaps(times, means[0, row]), color="0.15" if one_curve else shade, linewidth=1.2)
                own = channel.series == study.data.series_names.index(jar)
                bottom.plot(channel.time[own], residual[own], ".", color=shade, markersize=3)
            draw_residual_guides(bottom)
            label_row(bottom, "residual")
        draw_data(study, panel, panel.axes[::2])
    return grid


def profiles(result: Fit, axes: GivenAxes = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """The log likelihood below its best along each unknown, with the others refitted. The line marks 95%."""
    if not result.profiles:
        raise StoichjaxError('This fit has no profiles. Fit again with intervals="profile".')
    names = chosen_names(list(result.profiles), names, list(result.profiles))
    each = wrapped_panels(axes, len(names), (2.6, 2.0), _PROFILE_COLUMNS)
    for i, (ax, name) in enumerate(zip(each, names, strict=True)):
        values, log_likelihood = result.profiles[name]
        found = result.parameters[name]
        drops = np.array(log_likelihood) - result.log_likelihood
        ax.plot(values, drops, "o-", color=colour(0 if found.identified else 1), markersize=3)
        ax.axhline(-DROP, color="0.5", linestyle="--", linewidth=0.8)
        ax.set(xlabel=label(result.study.model, name), ylim=(-2 * DROP, 0.3))
        ax.set_ylabel("" if i % _PROFILE_COLUMNS else "log likelihood")
        ax.set_title(verdict(found.identified, bool(found.unresolved)), fontsize="small", color=colour(1))
        scale_axis(ax, values)
    return each

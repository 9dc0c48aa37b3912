"""A result with process noise: the data over the smoothed states, the one-step residuals, and the hidden states."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from stoichjax.inference.smoothed import Smoothed
from stoichjax.inference.study.study import Study, outline_of
from stoichjax.plot.studies import draw_points, draw_residual_guides, jar_panels, label_row, scale_to_data
from stoichjax.plot.style import GivenAxes, brief, label

# A hidden quantity whose estimate spans more than this factor is drawn on a logarithmic axis.
_WIDE_SPAN = 30
# The bands of one panel are together about as dark as this.
_BAND_ALPHA = 0.3


def smoothed_series(study: Study, smoothed: Smoothed, axes: GivenAxes) -> np.ndarray:
    """Two rows for each measured column and one for each other quantity, and a column for each treatment."""
    outline = outline_of(study)
    channels = outline.channels
    hidden = [name for name in smoothed.quantities if name not in [channel.name for channel in channels]]
    heights = [2.6, 1] * len(channels) + [1.8] * len(hidden)
    title = (
        f"{study.model.name}: smoothed states with 95% bands" if len(study.data.series_names) == 1 else study.model.name
    )
    grid, jars = jar_panels(outline.treatments, axes, heights, 1.5, title)
    measured = {name: np.array(values) for name, values in outline.measured.items()}
    for panel in jars:
        count = len(panel.jars)
        of_hidden = dict(zip(hidden, panel.axes[2 * len(channels) :], strict=True))
        for jar in panel.jars:
            shade = panel.colour_of(jar)
            points = np.array(smoothed.series) == jar
            for row, channel in enumerate(channels):
                top, bottom = panel.axes[2 * row : 2 * row + 2]
                _draw_band(top, smoothed.time[points], smoothed.expected[:, row, points], shade, count)
                own = (measured["series"] == jar) & (measured["quantity"] == channel.name)
                time, value, below = (measured[name][own] for name in ("time", "value", "below"))
                draw_points(top, time, value, below, shade if count > 1 else "0.15")
                bottom.plot(time, smoothed.one_step.residual[own], ".", color=shade, markersize=3)
            for name, ax in of_hidden.items():
                band = smoothed.states[:, smoothed.quantities.index(name), points]
                _draw_band(ax, smoothed.time[points], band, shade, count)

        for row, channel in enumerate(channels):
            top, bottom = panel.axes[2 * row : 2 * row + 2]
            scale_to_data(top, channel.kind, measured["value"][measured["quantity"] == channel.name])
            label_row(top, "\n".join(map(brief, dict.fromkeys([channel.column, channel.name]))))
            draw_residual_guides(bottom)
            label_row(bottom, "one-step\nresidual")
        for name, ax in of_hidden.items():
            label_row(ax, f"{label(study.model, name)}\nnot measured")
            _scale_hidden(ax, smoothed.states[:, smoothed.quantities.index(name)])
        panel.axes[-1].set_xlabel(label(study.model, "time"))
    return grid


def _draw_band(ax: Axes, time: np.ndarray, band: Float[np.ndarray, "band point"], shade: str, count: int) -> None:
    estimate, lower, upper = band
    ax.fill_between(time, lower, upper, color=shade, alpha=_BAND_ALPHA / count**0.5, linewidth=0)
    ax.plot(time, estimate, color=shade, linewidth=1.0)


def _scale_hidden(ax: Axes, band: Float[np.ndarray, "band point"]) -> None:
    estimate = band[0][np.isfinite(band[0])]
    if len(estimate) and estimate.min() > 0 and estimate.max() > _WIDE_SPAN * estimate.min():
        ax.set(yscale="log", ylim=(estimate.min() / 3, estimate.max() * 3))

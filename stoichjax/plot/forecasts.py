"""Runs with process noise, risks, predictions and validations."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from stoichjax.analysis.forecast.prediction import Band, Prediction, measurements_of
from stoichjax.analysis.forecast.risk_result import Risk, event_text
from stoichjax.analysis.forecast.validation import BASELINES, TITLES, Validation
from stoichjax.plot.studies import label_row, scale_axis, wrapped_panels
from stoichjax.plot.style import GivenAxes, brief, colour, key_beside, label, literal, panels
from stoichjax.simulation.stochastic.ensemble import Ensemble

# This many single runs show what one jar does, and leave the bands visible.
_SINGLE_RUNS = 3
# A band of fewer runs than this would only trace the outermost ones.
_LEAST_FOR_BANDS = 20
# More jars than this do not fit side by side.
_MOST_COLUMNS = 6
# A panel tells this many treatments apart by their colours, and this many maps stand side by side.
_MOST_CURVES = 6
_MOST_MAPS = 3
# The risks that a map draws as lines.
_CONTOURS = (0.05, 0.5, 0.95)
# A logarithmic axis reaches no further below the smallest measurement than this share of it.
_BELOW_DATA = 1e-2
_PLACES = 10
_LONGEST_TITLE = 28


def ensemble(
    result: Ensemble, axes: GivenAxes = None, *, show: Sequence[str] | None = None, log: bool = False
) -> np.ndarray:
    """One panel for each state (or each name in `show`): a few single runs, over the median and the bands of all."""
    names = list(show or result.model.state_names)
    axes = panels(axes, len(names), size=(7.5, 1.7), sharex=True)[:, 0]
    banded = result.ok.sum() >= _LEAST_FOR_BANDS
    for ax, name in zip(axes, names, strict=True):
        if banded:
            _draw_bands(ax, result.ts, np.quantile(result[name][result.ok], [0.025, 0.25, 0.5, 0.75, 0.975], axis=0))
        for k, run in enumerate(result[name][:_SINGLE_RUNS] if banded else result[name]):
            ax.plot(
                result.ts, run, color=colour(k + 1), linewidth=0.7, label="single runs" if banded and not k else None
            )
        ax.set(ylabel=label(result.model, name), yscale="log" if log else "linear")
        ax.margins(x=0)
    if banded:
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small")
    axes[0].set_title(literal(result.model.name), loc="left")
    axes[-1].set_xlabel(label(result.model, "time"))
    return axes


def _draw_bands(ax: Axes, times: np.ndarray, quantiles: Float[np.ndarray, "5 time"] | Sequence[np.ndarray]) -> None:
    lower, lower_50, median, upper_50, upper = quantiles
    ax.fill_between(times, lower, upper, color=colour(0), alpha=0.15, linewidth=0, label="95%")
    ax.fill_between(times, lower_50, upper_50, color=colour(0), alpha=0.3, linewidth=0, label="50%")
    ax.plot(times, median, color=colour(0), label="median")


def risk(result: Risk, axes: GivenAxes = None) -> np.ndarray:
    """The risk over time, along its one axis with 95% intervals, or as a map over its two."""
    title = literal(f"Risk that {event_text(result)}" + f" by time {result.until:g}" * bool(result.axes))
    if len(result.axes) == 2:
        return _risk_maps(result, axes, title)
    count = len(result.treatments)
    shares = np.array_split(np.arange(count), 1 if axes is not None else math.ceil(count / _MOST_CURVES))
    grid = wrapped_panels(axes, len(shares), (7.5, 3.4) if len(shares) == 1 else (6, 2.4), 1 + (len(shares) > 2))
    curves, lowers, uppers = (np.reshape(one, (count, -1)) for one in (result.curve, result.lower, result.upper))
    for ax, share in zip(grid, shares, strict=True):
        for number, k in enumerate(share):
            shade = colour(number)
            style = {"color": shade, "label": brief(result.treatments[k])}
            if result.axes:
                ((name, values),) = result.axes.items()
                order = np.argsort(values)
                probability = np.reshape(result.probability, (count, -1))[k, order]
                ax.plot(values[order], probability, "o-", markersize=3, **style)
                ax.fill_between(values[order], lowers[k, order], uppers[k, order], color=shade, alpha=0.2, linewidth=0)
                ax.set(xlabel=label(result.model, name), xscale=_scale_of(values))
            else:
                ax.plot(result.times, curves[k], **style)
                ax.vlines(result.until, lowers[k], uppers[k], color=shade, linewidth=3)
                ax.set_xlabel(label(result.model, "time"))
        ax.set(ylabel="probability", ylim=(-0.02, 1.02))
        if count > 1:
            key_beside(ax, ax.get_legend_handles_labels()[0], widen=axes is None)
    grid[0].set_title(title, loc="left")
    return grid


def _scale_of(values: np.ndarray) -> str:
    geometric = len(values) > 2 and values.min() > 0 and np.allclose(np.diff(np.log(values), 2), 0)
    return "log" if geometric else "linear"


def _risk_maps(result: Risk, axes: GivenAxes, title: str) -> np.ndarray:
    (first, across), (second, up) = result.axes.items()
    count = len(result.treatments)
    grid = wrapped_panels(axes, count, (6, 4) if count == 1 else (4.2, 3.4), _MOST_MAPS)
    maps = np.reshape(result.probability, (count, len(across), len(up)))[:, np.argsort(across)][..., np.argsort(up)]
    for ax, treatment, values in zip(grid, result.treatments, maps, strict=True):
        ax.set(xscale=_scale_of(across), yscale=_scale_of(up), xlabel=label(result.model, first), facecolor="0.8")
        edges = (_edges(np.sort(one), _scale_of(one) == "log") for one in (across, up))
        mesh = ax.pcolormesh(*edges, values.T, cmap="Reds", vmin=0, vmax=1)
        crossed = [level for level in _CONTOURS if (values < level).any() and (values > level).any()]
        if crossed and min(values.shape) > 1:
            lines = ax.contour(np.sort(across), np.sort(up), values.T, crossed, colors="black", linewidths=0.8)
            ax.clabel(lines, fontsize="small")
        ax.set_title(title if count == 1 else brief(treatment), loc="left", fontsize="medium")
        label_row(ax, label(result.model, second))
    grid[0].figure.colorbar(mesh, ax=list(grid), label="probability" if count == 1 else title)
    return grid


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    if log:
        return np.exp(_edges(np.log(centres), log=False))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def prediction(
    result: Prediction,
    axes: GivenAxes = None,
    *,
    show: Sequence[str] | None = None,
    jars: Sequence[str] | None = None,
) -> np.ndarray:
    """A column for each of the `jars`, by default at most six that span the study.

    The rows are the bands of the measured columns with their data, and then those of the hidden states. With `show`
    they are those of the named states and derived quantities.
    """
    spanning = np.unique(np.linspace(0, len(result.jars) - 1, _MOST_COLUMNS).round().astype(int))
    jars = list(jars or (result.jars[k] for k in spanning))
    measured = dict.fromkeys(band.quantity for band in result.bands if band.column)
    rows = [(name, False) for name in show or result.model.state_names if show or name not in measured]
    rows = rows if show else [*((name, True) for name in measured), *rows]
    grid = panels(axes, len(rows), len(jars), size=(max(7.5 / len(jars), 2.6), 2.0), sharex=True, sharey="row")
    for row, (name, as_measured) in zip(grid, rows, strict=True):
        bands = [result.band(name, jar, measured=as_measured) for jar in jars]
        data = [measurements_of(result, band) for band in bands]
        for ax, band, (times, values) in zip(row, bands, data, strict=True):
            _draw_bands(ax, band.time, (band.lower, band.lower_50, band.median, band.upper_50, band.upper))
            ax.plot(times, values, "o", markersize=2.5, color="0.15")
        for ax in row:
            _scale_bands(ax, bands, np.concatenate([values for _, values in data]))
        row[0].set_ylabel(literal(f"measured {bands[0].column}") if as_measured else label(result.model, name))
    for top, bottom, jar in zip(grid[0], grid[-1], jars, strict=True):
        top.set_title(
            brief(jar if len(result.jars) > 1 else result.model.name, _LONGEST_TITLE), loc="left", fontsize="medium"
        )
        bottom.set_xlabel(label(result.model, "time"))
    grid[0, -1].legend(frameon=False, fontsize="x-small")
    return grid


def _scale_bands(ax: Axes, bands: Sequence[Band], data: np.ndarray) -> None:
    ends = np.concatenate([data, *(np.append(band.lower, band.upper) for band in bands)])
    if not (ends := ends[np.isfinite(ends)]).size:
        return
    if bands[0].noise in ("poisson", "negbin"):
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.3 if ends.min() < 1 else ends.min() / 1.5, 1.5 * ends.max() + 1)
    elif scale_axis(ax, ends, "y") and data.size and ends.min() < _BELOW_DATA * data.min():
        ax.set_ylim(_BELOW_DATA * data.min(), 2 * ends.max())


def validation(result: Validation, axes: GivenAxes = None) -> np.ndarray:
    """A row for each split: the model's lead over each baseline, and where measurements fell within its forecasts."""
    splits = result.splits
    grid = panels(axes, len(splits), 2, size=(4.4, 2.7))
    measurements = result.to_pandas()
    for (leads, places), (split, card) in zip(grid, splits.items(), strict=True):
        own = measurements[measurements["split"] == split]
        for k, (name, title) in enumerate(BASELINES.items()):
            gained = (own["model"] - own[name]).groupby(own["time"]).sum().cumsum()
            leads.plot(gained.index, gained, ".-", color=colour(k), label=f"over {title}")
        leads.axhline(0, color="0.5", linewidth=0.8)
        leads.set(xlabel=label(result.model, "time"), ylabel="summed lead in log density")
        leads.set_title(TITLES[split].capitalize(), loc="left", fontsize="medium")
        leads.legend(frameon=False, fontsize="small")

        # A count spreads over the range of probability that it spans.
        edges = np.linspace(0, 1, _PLACES + 1)
        below, up_to = (own[name].to_numpy()[:, None] for name in ("share_below", "share_up_to"))
        reached = np.where(up_to > below, (edges - below) / np.where(up_to > below, up_to - below, 1), edges > below)
        shares = np.diff([0, *np.clip(reached, 0, 1).mean(axis=0)[1:-1], 1])
        places.stairs(shares, edges, fill=True, color=colour(0), alpha=0.5)
        places.axhline(1 / _PLACES, color="0.15", linestyle="--", linewidth=0.8)
        places.set(xlabel="place in the forecast (flat is right)", ylabel="share of measurements", xlim=(0, 1))
        places.set_title(f"{card.coverage:.0%} inside the 95% bands", loc="left", fontsize="medium")
    return grid

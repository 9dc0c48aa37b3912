"""A fit: the data over its curves, its residuals, and its profile likelihoods."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.diagnostics.residuals import by_channel, curves, residuals
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.optimise.profiles import DROP
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.study import Study
from stoichjax.plot.style import colour, label, literal, panels

_MOST_COLUMNS = 6


def fit(result: Fit, axes: Any = None) -> Any:
    """Two rows for each measured column, the curves and their residuals, and a column for each treatment."""
    study, x = result.study, result._point.x
    groups = column_groups(study)
    heights = {"height_ratios": [2.6, 1] * len(study.channels)}
    axes = panels(
        axes,
        2 * len(study.channels),
        len(groups),
        size=(max(3.6, 8 / len(groups)), 1.5),
        sharex=True,
        sharey="row",
        **heights,
    )
    lines = curves(study, x[None])
    for row, (channel, z) in enumerate(zip(study.channels, by_channel(study, residuals(study, x)[1]), strict=True)):
        for column, members in enumerate(groups.values()):
            top, bottom = axes[2 * row : 2 * row + 2, column]
            shared = all(np.array_equal(lines[series][1], lines[members[0]][1]) for series in members)
            for k, series in enumerate(members):
                times, means = lines[series]
                top.plot(*broken(times, means[0, row]), color="0.15" if shared else colour(k), linewidth=1.2)
                mine = channel.series == series
                bottom.plot(channel.time[mine], z[mine], ".", color=colour(k), markersize=3)
            bottom.axhspan(-2, 2, color="0.92", zorder=0)
            bottom.axhline(0, color="0.5", linewidth=0.6, zorder=0)
        axes[2 * row + 1, 0].set_ylabel("residual")
    draw_data(study, axes[::2], groups)
    for ax in axes[-1]:
        ax.set_xlabel(label(study.model, "time"))
    return axes


def column_groups(study: Study) -> dict[str, list[int]]:
    """The series of each column of panels: one treatment, or all series where there are too many treatments."""
    names = study.data.series_names
    groups = study.treatments if len(study.treatments) <= _MOST_COLUMNS else {"all": names}
    return {title: [names.index(name) for name in members] for title, members in groups.items()}


def broken(times: np.ndarray, *values: np.ndarray) -> Iterator[np.ndarray]:
    """The arrays with a gap wherever a new segment begins."""
    cuts = np.flatnonzero(np.diff(times) == 0) + 1
    return (np.insert(array, cuts, np.nan) for array in (times, *values))


def draw_data(study: Study, axes: Any, groups: dict[str, list[int]]) -> None:
    """The measurements on (channel, group) axes. A triangle marks a detection limit."""
    for row, channel in zip(axes, study.channels, strict=True):
        for ax, members in zip(row, groups.values(), strict=True):
            for k, series in enumerate(members):
                for below, style in ((False, {"marker": "o"}), (True, {"marker": "v", "markerfacecolor": "none"})):
                    mine = (channel.series == series) & (channel.below == below)
                    ax.plot(
                        channel.time[mine], channel.value[mine], linestyle="", markersize=3, color=colour(k), **style
                    )
            _scale_to_data(ax, channel)
        unit = label(study.model, channel.name) if channel.factor == 1 else literal(channel.name)
        row[0].set_ylabel(unit if channel.column == channel.name else f"{literal(channel.column)}\n{unit}")
    for ax, (title, members) in zip(axes[0], groups.items(), strict=True):
        ax.set_title(literal(title if len(groups) > 1 else study.model.name), loc="left", fontsize="medium")
        if 1 < len(members) <= 8:
            marks = [
                Line2D([], [], linestyle="", marker="o", markersize=3, color=colour(k)) for k in range(len(members))
            ]
            names = [literal(study.data.series_names[series]) for series in members]
            ax.legend(marks, names, fontsize="x-small", ncols=3, frameon=False, handletextpad=0, columnspacing=0.4)


def _scale_to_data(ax: Any, channel: Channel) -> None:
    """A curve that falls far below all measurements must not squash them."""
    if channel.kind == "lognormal":
        ax.set_yscale("log")
        if channel.value.max() < 100 * channel.value.min():
            ax.yaxis.set(
                major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter()
            )
        room = (channel.value.max() / channel.value.min()) ** 0.15 * 1.2
        ax.set_ylim(channel.value.min() / room, channel.value.max() * room)
    elif channel.noise.counts:
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.3, 3 * channel.value.max() + 1)


def chosen_names(available: Sequence[str], names: Sequence[str] | None, default: Sequence[str]) -> list[str]:
    for name in names or ():
        if name not in available:
            raise unknown_name("unknown", name, available)
    return list(names or default)


def grid(axes: Any, count: int, size: tuple[float, float], columns: int = 4) -> Any:
    """A flat array of `count` axes, in rows."""
    if axes is not None:
        return panels(axes, count).ravel()
    flat = panels(None, math.ceil(count / columns), min(count, columns), size=size).ravel()
    for unused in flat[count:]:
        unused.remove()
    return flat[:count]


def scale_axis(ax: Any, values: Any, which: str = "x") -> bool:
    """Make an axis logarithmic, with few labels, if positive values span more than a factor of 20."""
    if wide := bool(np.min(values) > 0 and np.max(values) > 20 * np.min(values)):
        ax.set(**{f"{which}scale": "log"})
        getattr(ax, f"{which}axis").set_minor_formatter(NullFormatter())
    else:
        getattr(ax, f"{which}axis").get_major_locator().set_params(nbins=3)
    return wide


def profiles(result: Fit, axes: Any = None, *, names: Sequence[str] | None = None) -> Any:
    """The log likelihood below its best along each unknown, with the others refitted. The line marks 95%."""
    if not result.profiles:
        raise StoichjaxError('This fit has no profiles. Fit again with intervals="profile".')
    names = chosen_names(list(result.profiles), names, list(result.profiles))
    axes = grid(axes, len(names), (2.6, 2.0))
    for i, (ax, name) in enumerate(zip(axes, names, strict=True)):
        values, log_likelihood = result.profiles[name]
        estimate = result.parameters[name]
        style = {"color": colour(0 if estimate.identified else 1), "markersize": 3}
        ax.plot(values, np.array(log_likelihood) - result.log_likelihood, "o-", **style)
        ax.axhline(-DROP, color="0.5", linestyle="--", linewidth=0.8)
        ax.set(xlabel=label(result.study.model, name), ylim=(-2 * DROP, 0.3), ylabel="" if i % 4 else "log likelihood")
        ax.set_title("" if estimate.identified else "not determined", fontsize="small", color=colour(1))
        scale_axis(ax, values)
    return axes

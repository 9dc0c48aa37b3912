"""The result of `thresholds`: bifurcation diagrams with credible bands, and the probability of each regime."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.analysis.thresholds.result import Threshold, Thresholds, mostly_changes_attractor
from stoichjax.core.errors import unknown_name
from stoichjax.plot.diagrams import Caption, captions_above, colour_but_black, shown_states
from stoichjax.plot.kinds import LOOKS
from stoichjax.plot.style import GivenAxes, colour, label, literal, panels

_BAND = "#3A3A3A"
_OPACITY_OF_BAND = 0.18
# A threshold is the fainter the less probable it is, down to this opacity.
_FAINTEST = 0.3
# A probability from this on would print as 1.00, and is left out of a caption.
_CERTAIN = 0.995
# More captions than this do not fit side by side, and are slanted.
_MOST_LEVEL_CAPTIONS = 2


def thresholds(
    result: Thresholds, axes: GivenAxes = None, *, states: Sequence[str] | None = None, group: str | None = None
) -> np.ndarray:
    """Along a range: the attractor with 95% bands for each of `states`, the thresholds, and the regimes' probability.

    Over a plane: one map for each regime. Treatments that differ stand side by side, unless `group` picks one.
    """
    groups = result.grid["group"].values.tolist()
    if group is not None and group not in groups:
        raise unknown_name("group of treatments", group, groups)
    groups = groups if group is None else [group]
    if len(result.ranges) == 2:
        return _maps(result, axes, groups)
    states = shown_states(result.model, states)
    size = (9 if len(groups) == 1 else 6.5, 2.4)
    grid = panels(axes, len(states) + 1, len(groups), size=size, sharex=True, sharey="row")
    for column, one in zip(grid.T, groups, strict=True):
        _draw_group(column, result, one, states)
        if len(groups) > 1:
            column[-1].set_title(literal(one), fontsize="medium")
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False, "fontsize": "small"}
    title = f"From: {result.basis}"
    grid[0, -1].legend(handles=_key(result), title=title, title_fontsize="small", alignment="left", **beside)
    grid[-1, -1].legend(**beside)
    return grid


def _draw_group(column: Sequence[Axes], result: Thresholds, group: str, states: Sequence[str]) -> None:
    """A panel for each state, and the regimes below them."""
    (name,) = result.ranges
    data = result.grid.sel(group=group)
    shown = [one for one in result.thresholds if one.treatment == group and mostly_changes_attractor(one)]
    for ax, state in zip(column[:-1], states, strict=True):
        for extreme in ("minimum", "maximum"):
            low, middle, high = data[extreme].sel(state=state).values
            ax.fill_between(data[name], low, high, color=_BAND, alpha=_OPACITY_OF_BAND, lw=0)
            ax.plot(data[name], middle, color=_BAND, lw=1.5)
        for threshold in shown:
            ax.axvline(threshold.median, color=LOOKS[threshold.kind].colour, lw=0.8, alpha=_opacity(threshold))
        ax.set_ylabel(label(result.model, state))
    _draw_intervals(column[0], shown)
    _draw_regimes(column[-1], data, name, group)
    column[-1].set(xlabel=label(result.model, name), xlim=result.ranges[name])
    rotation = 0 if len(shown) <= _MOST_LEVEL_CAPTIONS else 60
    captions_above(column[0], [_caption(threshold) for threshold in shown], rotation)


def _opacity(threshold: Threshold) -> float:
    return _FAINTEST + (1 - _FAINTEST) * threshold.probability


def _draw_intervals(ax: Axes, shown: Sequence[Threshold]) -> None:
    """Each threshold's 95% interval as a bar along the top, lower where it would overlap another."""
    ends_of_rows: list[float] = []
    for threshold in sorted(shown, key=lambda one: one.lower):
        row = next((i for i, end in enumerate(ends_of_rows) if end < threshold.lower), len(ends_of_rows))
        ends_of_rows[row : row + 1] = [threshold.upper]
        ax.plot(
            [threshold.lower, threshold.upper],
            [0.97 - 0.06 * row] * 2,
            transform=ax.get_xaxis_transform(),
            color=LOOKS[threshold.kind].colour,
            lw=5,
            alpha=_opacity(threshold),
            solid_capstyle="butt",
        )
    ax.margins(y=0.05 + 0.04 * len(ends_of_rows))


def _caption(threshold: Threshold) -> Caption:
    doubt = "!" if threshold.undetermined else ""
    chance = f", p = {threshold.probability:.2f}" if threshold.probability < _CERTAIN else ""
    return Caption(threshold.median, f"{LOOKS[threshold.kind].short}{doubt} {threshold.median:.3g}{chance}", "black")


def _draw_regimes(ax: Axes, data: xr.Dataset, name: str, group: str) -> None:
    """Their probabilities stacked, and a dot at each treatment's fitted value of the parameter."""
    names = [literal(regime) for regime in data["regime"].values]
    shades = ["0.75" if regime in ("unresolved", "failed") else colour_but_black(i) for i, regime in enumerate(names)]
    ax.stackplot(data[name], data["probability"].values.T, labels=names, colors=shades, alpha=0.7, lw=0)
    members = [one for one in data["treatment"].values.tolist() if group == "all" or one in group.split("; ")]
    low, middle, high = data[f"fitted_{name}"].sel(treatment=members).values.T
    heights = np.full(len(members), 0.5)
    errors = [middle - low, high - middle]
    ax.errorbar(
        middle, heights, xerr=errors, fmt="o", color="black", mfc="white", ms=5, label=f"fitted {literal(name)}"
    )
    ax.set(ylabel="probability", ylim=(0, 1))


def _key(result: Thresholds) -> list[Artist]:
    handles: list[Artist] = [
        Line2D([], [], color=_BAND, label="attractor: median of its\nminimum and maximum"),
        Patch(color=_BAND, alpha=_OPACITY_OF_BAND, lw=0, label="95% band"),
    ]
    looks = dict.fromkeys(LOOKS[one.kind] for one in result.thresholds if mostly_changes_attractor(one))
    handles += [Line2D([], [], color=one.colour, lw=5, label=f"{one.short}: {one.name}, 95%") for one in looks]
    if any(one.undetermined for one in result.thresholds):
        handles.append(Patch(visible=False, label="!: rests on an undetermined\nparameter"))
    return handles


def _maps(result: Thresholds, axes: GivenAxes, groups: Sequence[str]) -> np.ndarray:
    x, y = result.ranges
    probability = result.grid["probability"]
    regimes = [name for name in probability["regime"].values.tolist() if probability.sel(regime=name).max() > 0]
    grid = panels(axes, len(groups), len(regimes), size=(3.2, 2.8), sharex=True, sharey=True)
    for row, group in zip(grid, groups, strict=True):
        for ax, regime in zip(row, regimes, strict=True):
            values = probability.sel(group=group, regime=regime).values.T
            image = ax.pcolormesh(result.grid[x], result.grid[y], values, vmin=0, vmax=1, cmap="Blues")
            title = regime if len(groups) == 1 else f"{group}\n{regime}"
            ax.plot(*(result.grid[f"fitted_{name}"].sel(quantile=0.5) for name in (x, y)), "o", color=colour(1), ms=4)
            ax.set(xlabel=label(result.model, x), xlim=result.ranges[x], ylim=result.ranges[y])
            ax.set_title(literal(title), fontsize="medium")
        row[0].set_ylabel(label(result.model, y))
    grid[0, 0].figure.colorbar(image, ax=grid, label=f"probability ({result.basis})\ndots: fitted conditions")
    return grid

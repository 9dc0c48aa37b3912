"""The result of `thresholds`: bifurcation diagrams with credible bands, and the probability of each regime."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.analysis.thresholds.result import Threshold, Thresholds, mostly_changes_attractor
from stoichjax.core.errors import unknown_name
from stoichjax.plot.diagrams import Caption, captions_above, shown_states
from stoichjax.plot.jumps import Curve, band_between, with_borders, with_jumps
from stoichjax.plot.kinds import LOOKS
from stoichjax.plot.regime_colours import regime_colours
from stoichjax.plot.style import ROOM_FOR_KEY, GivenAxes, brief, key_beside, label, literal, panels, wrapped_columns

_BAND = "#3A3A3A"
_OPACITY_OF_BAND = 0.18
_ACROSS_JUMP = ":"
# A threshold is the fainter the less probable it is, down to this opacity.
_FAINTEST = 0.3
# A probability from this on would print as 1.00, and is left out of a caption.
_CERTAIN = 0.995
# More captions than this do not fit side by side, and are slanted.
_MOST_LEVEL_CAPTIONS = 2
_MOST_SIDE_BY_SIDE = 3
# The probabilities of the regimes sum to one but for rounding, wherever all of them are known.
_WHOLE = 0.999
# The probabilities that a map draws as lines.
_CONTOURS = (0.05, 0.5, 0.95)


def thresholds(
    result: Thresholds, axes: GivenAxes = None, *, states: Sequence[str] | None = None, group: str | None = None
) -> np.ndarray:
    """Along a range: the attractor with 95% bands for each of `states`, the thresholds, and the regimes' probability.

    A dotted line is a jump from one attractor to another. Over a plane there is one map for each regime. Treatments
    that differ get panels of their own, unless `group` picks one.
    """
    groups = result.grid["group"].values.tolist()
    if group is not None and group not in groups:
        raise unknown_name("group of treatments", group, groups)
    groups = groups if group is None else [group]
    if len(result.ranges) == 2:
        return _maps(result, axes, groups)
    states = shown_states(result.model, states)
    size = (9 if len(groups) == 1 else 5.2, 2.4)
    grid, columns = wrapped_columns(axes, len(groups), _MOST_SIDE_BY_SIDE, [1] * (len(states) + 1), size)
    regimes: dict[str, Artist] = {}
    for column, one in zip(columns, groups, strict=True):
        regimes |= _draw_group(column, result, one, states)
        if len(groups) > 1:
            # It stands above the captions of the thresholds, if there are any.
            column[0].set_title(brief(one), loc="left", fontsize="medium", y=1.4 if column[0].texts else 1)
    last = grid[: len(states) + 1, -1]
    jumps = any(line.get_linestyle() == _ACROSS_JUMP for ax in grid.flat for line in ax.lines)
    key_beside(last[0], _key(result, groups, jumps), widen=axes is None, title=f"From: {result.basis}")
    key_beside(last[-1], list(regimes.values()), widen=axes is None)
    return grid


def _draw_group(column: np.ndarray, result: Thresholds, group: str, states: Sequence[str]) -> dict[str, Artist]:
    """A panel for each state, and the regimes below them. Returns the key of the regimes."""
    (name,) = result.ranges
    data = result.grid.sel(group=group)
    shown = [one for one in result.thresholds if one.treatment == group and mostly_changes_attractor(one)]
    for ax, state in zip(column[:-1], states, strict=True):
        for extreme in ("minimum", "maximum"):
            quantiles = data[extreme].sel(state=state).values
            low, middle, high = (with_jumps(data[name].values, values, shown) for values in quantiles)
            ax.fill(*band_between(low, high).T, color=_BAND, alpha=_OPACITY_OF_BAND, lw=0)
            _draw_attractor(ax, middle)
        for threshold in shown:
            look = LOOKS[threshold.kind]
            ax.axvline(threshold.median, color=look.colour, lw=0.6, alpha=_opacity(threshold) / 2, zorder=1)
        ax.set_ylabel(label(result.model, state))
    _draw_intervals(column[0], shown)
    key = _draw_regimes(column[-1], result, group, shown)
    column[-1].set(xlabel=label(result.model, name), xlim=result.ranges[name])
    rotation = 0 if len(shown) <= _MOST_LEVEL_CAPTIONS else 60
    captions_above(column[0], [_caption(threshold) for threshold in shown], rotation)
    return key


def _draw_attractor(ax: Axes, curve: Curve) -> None:
    """Solid between its jumps, and dotted across them."""
    jumps = np.flatnonzero(np.diff(curve.x) == 0)
    ax.plot(*(np.insert(values, jumps + 1, np.nan) for values in curve), color=_BAND, lw=1.5)
    for i in jumps:
        ax.plot(curve.x[i : i + 2], curve.y[i : i + 2], color=_BAND, lw=1.5, ls=_ACROSS_JUMP)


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


def _colours(result: Thresholds) -> dict[str, str]:
    names = result.grid["regime"].values.tolist()
    return dict(zip(names, regime_colours(names, result.model.populations), strict=True))


def _draw_regimes(ax: Axes, result: Thresholds, group: str, shown: Sequence[Threshold]) -> dict[str, Artist]:
    """Their probabilities stacked, and a dot at each treatment's fitted value of the parameter. Returns their key."""
    (name,) = result.ranges
    data = result.grid.sel(group=group)
    colours = _colours(result)
    x, shares = with_borders(data[name].values, data["probability"].values, shown, result.ranges[name])
    ax.stackplot(x, shares.T, colors=list(colours.values()), lw=0, step="post")
    key: dict[str, Artist] = {
        regime: Patch(facecolor=fill, edgecolor="0.6", lw=0.5, label=literal(regime))
        for (regime, fill), most in zip(colours.items(), shares.max(axis=0), strict=True)
        if most > 0
    }
    if shares.sum(axis=1).min() < _WHOLE:
        key["gap"] = Patch(facecolor="white", edgecolor="0.6", lw=0.5, label="not run: narrow the range")
    members = [one for one in data["treatment"].values.tolist() if group == "all" or f"; {one}; " in f"; {group}; "]
    low, middle, high = data[f"fitted_{name}"].sel(treatment=members).values.T
    dot: dict[str, Any] = {"marker": "o", "ls": "", "color": "black", "mfc": "white", "ms": 5}
    ax.errorbar(middle, np.full(len(members), 0.5), xerr=[middle - low, high - middle], **dot)
    ax.set(ylabel="probability", ylim=(0, 1))
    return key | {"fitted": Line2D([], [], label=literal(f"{name} in the study"), **dot)}


def _key(result: Thresholds, groups: Sequence[str], jumps: bool) -> list[Artist]:
    handles: list[Artist] = [
        Line2D([], [], color=_BAND, label="trough and peak, median"),
        *[Line2D([], [], color=_BAND, ls=_ACROSS_JUMP, label="jump")] * jumps,
        Patch(color=_BAND, alpha=_OPACITY_OF_BAND, lw=0, label="95% band"),
    ]
    shown = [one for one in result.thresholds if one.treatment in groups and mostly_changes_attractor(one)]
    looks = dict.fromkeys(LOOKS[one.kind] for one in shown)
    handles += [Line2D([], [], color=one.colour, lw=5, label=f"{one.short}: {one.name}, 95%") for one in looks]
    if any(one.undetermined for one in shown):
        handles.append(Patch(visible=False, label="!: rests on an undetermined\nparameter"))
    return handles


def _maps(result: Thresholds, axes: GivenAxes, groups: Sequence[str]) -> np.ndarray:
    """Each in the colour of its regime, which fades to white with the probability."""
    x, y = result.ranges
    probability = result.grid["probability"]
    colours = {name: fill for name, fill in _colours(result).items() if probability.sel(regime=name).max() > 0}
    grid = panels(
        axes, len(groups), len(colours), size=(3 + ROOM_FOR_KEY / len(colours), 2.8), sharex=True, sharey=True
    )
    for row, group in zip(grid, groups, strict=True):
        for ax, (regime, fill) in zip(row, colours.items(), strict=True):
            values = probability.sel(group=group, regime=regime).values.T
            fading = LinearSegmentedColormap.from_list(regime, ["white", fill])
            ax.pcolormesh(result.grid[x], result.grid[y], values, vmin=0, vmax=1, cmap=fading, rasterized=True)
            if crossed := [level for level in _CONTOURS if values.min() < level < values.max()]:
                styles = ["-" if level == _CONTOURS[1] else ":" for level in crossed]
                ax.contour(
                    result.grid[x], result.grid[y], values, crossed, colors="0.2", linewidths=0.8, linestyles=styles
                )
            fitted = (result.grid[f"fitted_{name}"].sel(quantile=0.5) for name in (x, y))
            ax.plot(*fitted, "o", color="black", mfc="white", ms=5)
            ax.set(xlabel=label(result.model, x), xlim=result.ranges[x], ylim=result.ranges[y])
            ax.set_title(
                literal(regime) if len(groups) == 1 else f"{brief(group)}\n{literal(regime)}", fontsize="medium"
            )
        row[0].set_ylabel(label(result.model, y))
    handles = [
        Line2D([], [], color="0.2", lw=0.8, label="probability 50%"),
        Line2D([], [], color="0.2", lw=0.8, ls=":", label="5% and 95%"),
        Line2D([], [], color="black", mfc="white", marker="o", ls="", label="conditions of the study"),
    ]
    key_beside(grid[0, -1], handles, widen=axes is None, title=f"From: {result.basis}")
    return grid

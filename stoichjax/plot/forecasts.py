"""Bifurcation diagrams with credible bands, and the probability of each regime."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.core.errors import unknown_name
from stoichjax.plot.diagrams import name_above
from stoichjax.plot.kinds import LOOKS
from stoichjax.plot.style import colour, label, literal, panels

_BAND = "#3A3A3A"


def thresholds(result: Any, axes: Any = None, *, states: Sequence[str] | None = None, group: str | None = None) -> Any:
    """Along a range: the attractor with 95% bands for each of `states`, the thresholds, and the regimes' probability.

    Over a plane: one map for each regime. Treatments that differ stand side by side, unless `group` picks one.
    """
    groups = result.grid["group"].values.tolist()
    if group is not None and group not in groups:
        raise unknown_name("group of treatments", group, groups)
    groups = groups if group is None else [group]
    if len(result.ranges) == 2:
        return _maps(result, axes, groups)
    model, (name,) = result.model, result.ranges
    states = list(states or model.populations or model.state_names)
    for state in states:
        if state not in model.state_names:
            raise unknown_name("state", state, model.state_names)
    size = (9 if len(groups) == 1 else 6.5, 2.4)
    grid = panels(axes, len(states) + 1, len(groups), size=size, sharex=True, sharey="row")
    for column, one in zip(grid.T, groups, strict=True):
        data = result.grid.sel(group=one)
        shown = [t for t in result.thresholds if t.treatment == one and t.changes_attractor >= 0.5]
        for ax, state in zip(column, states, strict=False):
            for extreme in ("minimum", "maximum"):
                low, middle, high = data[extreme].sel(state=state).values
                ax.fill_between(data[name], low, high, color=_BAND, alpha=0.18, lw=0)
                ax.plot(data[name], middle, color=_BAND, lw=1.5)
            for threshold in shown:
                ax.axvline(threshold.median, color=LOOKS[threshold.kind].colour, lw=0.8, alpha=_strength(threshold))
            ax.set_ylabel(label(model, state))
        _intervals(column[0], shown)
        _stack(column[-1], data, name, one)
        column[-1].set(xlabel=label(model, name), xlim=result.ranges[name])
        name_above(column[0], [(t.median, _caption(t), "black") for t in shown], rotation=0 if len(shown) < 3 else 60)
        if len(groups) > 1:
            column[-1].set_title(literal(one), fontsize="medium")
    key = [
        Line2D([], [], color=_BAND, label="attractor: median of its\nminimum and maximum"),
        Patch(color=_BAND, alpha=0.18, lw=0, label="95% band"),
    ]
    kinds = dict.fromkeys(LOOKS[t.kind] for t in result.thresholds if t.changes_attractor >= 0.5)
    key += [Line2D([], [], color=one.colour, lw=5, label=f"{one.short}: {one.name}, 95%") for one in kinds]
    if any(t.undetermined for t in result.thresholds):
        key.append(Patch(visible=False, label="!: rests on an undetermined\nparameter"))
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False, "fontsize": "small"}
    grid[0, -1].legend(handles=key, title=f"From: {result.basis}", title_fontsize="small", alignment="left", **beside)
    grid[-1, -1].legend(**beside)
    return grid


def _strength(threshold: Any) -> float:
    return 0.3 + 0.7 * threshold.probability


def _intervals(ax: Any, shown: Sequence[Any]) -> None:
    """Each threshold's 95% interval as a bar along the top, lower where it would overlap another."""
    ends: list[float] = []
    for threshold in sorted(shown, key=lambda one: one.lower):
        row = next((i for i, end in enumerate(ends) if end < threshold.lower), len(ends))
        ends[row : row + 1] = [threshold.upper]
        bar = {"color": LOOKS[threshold.kind].colour, "lw": 5, "alpha": _strength(threshold), "solid_capstyle": "butt"}
        ax.plot([threshold.lower, threshold.upper], [0.97 - 0.06 * row] * 2, transform=ax.get_xaxis_transform(), **bar)
    ax.margins(y=0.05 + 0.04 * len(ends))


def _caption(threshold: Any) -> str:
    chance = f", p = {threshold.probability:.2f}" if threshold.probability < 0.995 else ""
    return f"{LOOKS[threshold.kind].short}{'!' * bool(threshold.undetermined)} {threshold.median:.3g}{chance}"


def _stack(ax: Any, data: Any, name: str, group: str) -> None:
    names = [literal(regime) for regime in data["regime"].values]
    shades = ["0.75" if regime in ("unresolved", "failed") else colour(i + (i >= 6)) for i, regime in enumerate(names)]
    ax.stackplot(data[name], data["probability"].values.T, labels=names, colors=shades, alpha=0.7, lw=0)
    mine = [one for one in data["treatment"].values.tolist() if group == "all" or one in group.split("; ")]
    low, middle, high = data[f"fitted_{name}"].sel(treatment=mine).values.T
    dots = {"fmt": "o", "color": "black", "mfc": "white", "ms": 5, "label": f"fitted {literal(name)}"}
    ax.errorbar(middle, np.full(len(mine), 0.5), xerr=[middle - low, high - middle], **dots)
    ax.set(ylabel="probability", ylim=(0, 1))


def _maps(result: Any, axes: Any, groups: list[str]) -> Any:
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

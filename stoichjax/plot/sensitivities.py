"""Elasticities and Sobol indices."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm

from stoichjax.analysis.sensitivity.result import Sensitivity, sections
from stoichjax.analysis.sensitivity.sobol_indices import ORDERS
from stoichjax.analysis.sensitivity.sobol_result import Sobol, ranked_indices
from stoichjax.core.errors import StoichjaxError
from stoichjax.plot.style import GivenAxes, colour, label, literal, panels

# More curves than this cannot be told apart by their colours.
_MOST_CURVES = 6
# From this many quantities on, a panel is so wide that only two fit in a row.
_WIDE_PANEL = 6
# The colour scale reaches at least this elasticity, so that a table of weak effects looks pale.
_LEAST_REACH = 2.0
# A tile this far from the middle of the colour scale, which runs from 0 to 1, is dark enough for white text.
_DARK_TILE = 0.3


def _grid(axes: GivenAxes, count: int, size: tuple[float, float], most: int = 3) -> np.ndarray:
    """`count` panels, in rows of at most `most`."""
    if not count:
        raise StoichjaxError("There is nothing to draw: no quantity has a sensitivity. The result's notes say why.")
    if axes is not None:
        return panels(axes, count)[:, 0]
    rows = math.ceil(count / most)
    flat = panels(None, rows, math.ceil(count / rows), size).ravel()
    for ax in flat[count:]:
        ax.remove()
    return flat[:count]


def sensitivity(result: Sensitivity, axes: GivenAxes = None) -> np.ndarray:
    """The ranked elasticities of each item; for a run, those of the strongest parameters over time."""
    ranked = [(section, frame) for section in sections(result) if not (frame := section.ranked()).empty]
    for section, frame in ranked:
        if section.is_run:
            return _over_time(result, section.data, frame, axes)
    rows = max((len(frame) for _, frame in ranked), default=0)
    columns = max((len(frame.columns) for _, frame in ranked), default=0)
    size = (max(4.2, 1.6 + 0.65 * columns), 1.1 + 0.24 * rows)
    axes = _grid(axes, len(ranked), size, most=3 if columns < _WIDE_PANEL else 2)
    for ax, (section, frame) in zip(axes, ranked, strict=True):
        if len(frame.columns) == 1:
            ax.barh(range(len(frame)), frame.iloc[:, 0], color=[colour(int(one > 0)) for one in frame.iloc[:, 0]])
            ax.axvline(0, color="black", linewidth=0.8)
            what = "its location" if frame.columns[0] == "value" else frame.columns[0]
            ax.set(xlabel=literal(f"elasticity of {what}"), ylim=(len(frame) - 0.5, -0.5))
        else:
            _tiles(ax, frame)
        ax.set_yticks(range(len(frame)), [literal(" ".join(row).strip()) for row in frame.index])
        ax.set_title(literal(section.label), loc="left", fontsize="medium")
    return axes


def _tiles(ax: Axes, frame: pd.DataFrame) -> None:
    most = max(frame.abs().max().max(), _LEAST_REACH)
    norm = SymLogNorm(1.0, vmin=-most, vmax=most)
    ax.imshow(frame, cmap="RdBu_r", norm=norm, aspect="auto")
    for (row, column), value in np.ndenumerate(frame.to_numpy()):
        dark = np.isfinite(value) and abs(norm(value) - 0.5) > _DARK_TILE
        text = "-" if np.isnan(value) else f"{value:.{2 if abs(value) < 10 else 3}g}"
        ax.text(column, row, text, ha="center", va="center", fontsize="x-small", color="white" if dark else "black")
    ax.set_xticks(range(len(frame.columns)), [literal(name) for name in frame.columns], rotation=30, ha="right")
    ax.set_xlabel("elasticity")


def _over_time(result: Sensitivity, data: xr.Dataset, frame: pd.DataFrame, axes: GivenAxes) -> np.ndarray:
    axes = panels(axes, len(frame.columns), size=(7.5, 1.7), sharex=True)[:, 0]
    names = list(dict.fromkeys(name for name, _ in frame.index))[:_MOST_CURVES]
    for ax, quantity in zip(axes, frame.columns, strict=True):
        for name, direction in (row for row in frame.index if row[0] in names):
            one = data.sel(quantity=quantity, parameter=name)
            curve = one["one_sided_elasticity"].sel(direction=direction) if direction else one["elasticity"]
            style = {"color": colour(names.index(name)), "linestyle": "--" if direction == "decreasing" else "-"}
            ax.plot(data["time"], curve, label=literal(f"{name} {direction}".strip()), linewidth=1.2, **style)
        ax.set_ylabel(literal(f"elasticity of {quantity}"))
        ax.margins(x=0)
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    axes[-1].set_xlabel(label(result.model, "time"))
    return axes


def sobol(result: Sobol, axes: GivenAxes = None) -> np.ndarray:
    """The first-order and total indices of each quantity, with their 95% intervals."""
    blocks = ranked_indices(result)
    count = result.total_order.sizes["parameter"]
    axes = _grid(axes, len(blocks), (3.6, 1.0 + 0.35 * count))
    for ax, (name, one) in zip(axes, blocks.items(), strict=True):
        for k, order in enumerate(ORDERS):
            places = np.arange(count) + 0.4 * k - 0.2
            ax.barh(places, one[order], 0.38, color=colour(k), label=order.replace("_", " "))
            ax.hlines(places, one[f"{order}_lower"], one[f"{order}_upper"], color="black", linewidth=1)
        ax.set_yticks(range(count), map(literal, one["parameter"].values))
        ax.set(xlabel="share of variance", ylim=(count - 0.5, -0.5), xlim=(None, max(1, ax.get_xlim()[1])))
        ax.set_title(literal(name), loc="left", fontsize="medium")
    axes[0].legend(loc="lower right", frameon=False, fontsize="small")
    return axes

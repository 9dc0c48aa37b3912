"""Elasticities and Sobol indices."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import SymLogNorm

from stoichjax.analysis.sensitivity.result import Sensitivity, ranked
from stoichjax.analysis.sensitivity.sobol import ORDERS, Sobol
from stoichjax.core.errors import StoichjaxError
from stoichjax.plot.style import colour, label, literal, panels

_MOST_CURVES = 6


def _grid(axes: Any, count: int, size: tuple[float, float], most: int = 3) -> Any:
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


def sensitivity(result: Sensitivity, axes: Any = None) -> Any:
    """The ranked elasticities of each item; for a run, those of the strongest parameters over time."""
    blocks = [(name, block, frame) for name, block in result._blocks() if not (frame := ranked(block)).empty]
    if blocks and "time" in blocks[0][1].dims:
        return _courses(result, *blocks[0][1:], axes)
    height, width = np.max([(0, 0), *(frame.shape for *_, frame in blocks)], axis=0)
    axes = _grid(axes, len(blocks), (max(4.2, 1.6 + 0.65 * width), 1.1 + 0.24 * height), 3 if width < 6 else 2)
    for ax, (name, _, frame) in zip(axes, blocks, strict=True):
        if len(frame.columns) == 1:
            ax.barh(range(len(frame)), frame.iloc[:, 0], color=[colour(int(one > 0)) for one in frame.iloc[:, 0]])
            ax.axvline(0, color="black", linewidth=0.8)
            what = "its location" if frame.columns[0] == "value" else frame.columns[0]
            ax.set(xlabel=literal(f"elasticity of {what}"), ylim=(len(frame) - 0.5, -0.5))
        else:
            _tiles(ax, frame)
        ax.set_yticks(range(len(frame)), [literal(" ".join(row).strip()) for row in frame.index])
        ax.set_title(literal(name), loc="left", fontsize="medium")
    return axes


def _tiles(ax: Any, frame: pd.DataFrame) -> None:
    most = max(frame.abs().max().max(), 2.0)
    norm = SymLogNorm(1.0, vmin=-most, vmax=most)
    ax.imshow(frame, cmap="RdBu_r", norm=norm, aspect="auto")
    for (row, column), value in np.ndenumerate(frame.to_numpy()):
        dark = np.isfinite(value) and abs(norm(value) - 0.5) > 0.3
        text = "-" if np.isnan(value) else f"{value:.{2 if abs(value) < 10 else 3}g}"
        ax.text(column, row, text, ha="center", va="center", fontsize="x-small", color="white" if dark else "black")
    ax.set_xticks(range(len(frame.columns)), map(literal, frame.columns), rotation=30, ha="right")
    ax.set_xlabel("elasticity")


def _courses(result: Sensitivity, block: xr.Dataset, frame: pd.DataFrame, axes: Any) -> Any:
    axes = panels(axes, len(frame.columns), size=(7.5, 1.7), sharex=True)[:, 0]
    names = list(dict.fromkeys(name for name, _ in frame.index))[:_MOST_CURVES]
    for ax, quantity in zip(axes, frame.columns, strict=True):
        for name, direction in (row for row in frame.index if row[0] in names):
            one = block.sel(quantity=quantity, parameter=name)
            course = one["one_sided_elasticity"].sel(direction=direction) if direction else one["elasticity"]
            style = {"color": colour(names.index(name)), "linestyle": "--" if direction == "decreasing" else "-"}
            ax.plot(block["time"], course, label=literal(f"{name} {direction}".strip()), linewidth=1.2, **style)
        ax.set_ylabel(literal(f"elasticity of {quantity}"))
        ax.margins(x=0)
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    axes[-1].set_xlabel(label(result.model, "time"))
    return axes


def sobol(result: Sobol, axes: Any = None) -> Any:
    """The first-order and total indices of each quantity, with their 95% intervals."""
    blocks, count = result._ranked(), result.total_order.sizes["parameter"]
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

"""The page that a figure is drawn on, and the panels that several papers share."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

import stoichjax as sj

from .borders import unexplained
from .results import Diagram, Plane
from .store import Store
from .values import Row

STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "axes.prop_cycle": plt.cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]),
    "legend.frameon": False,
    "legend.fontsize": "small",
}


class Redrawn(NamedTuple):
    figure: Figure | None
    rows: Sequence[Row] = ()


Recipe = Callable[[Store], Redrawn]


def sheet(
    title: str, ours: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (9, 5), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure of `size` inches and its axes, row by row. `ours` lists the settings that the paper does not give."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    footnote(figure, textwrap.fill(f"Our own settings: {ours}.", int(15 * size[0])))
    return figure, axes.ravel()


def footnote(figure: Figure, text: str) -> None:
    figure.supxlabel(text, x=0.01, ha="left", fontsize="small", color="#8B1A1A")


def shared_key(axes: Sequence[Axes]) -> None:
    """One key, for panels that all show the same curves."""
    handles, labels = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(handles, labels, loc="outside right center")


def draw_diagram(axes: Sequence[Axes], diagram: Diagram, states: Sequence[str] | None = None, **options: Any) -> None:
    """A diagram in a column of panels. Its key is taller than a panel, so it becomes the figure's."""
    sj.plot.diagram(diagram, axes, states=states, **options)
    key = axes[0].get_legend()
    axes[0].figure.legend(key.legend_handles, [text.get_text() for text in key.get_texts()], loc="outside right center")
    key.remove()


def diagram_sheet(title: str, ours: str, diagram: Diagram, **options: Any) -> Figure:
    count = len(diagram.model.populations)
    figure, axes = sheet(title, ours, count, size=(9.5, 1.8 + 2.1 * count), sharex=True)
    draw_diagram(axes, diagram, **options)
    return figure


def diagram_pair(title: str, ours: str, diagrams: Sequence[Diagram]) -> Figure:
    """The diagrams of two models side by side, on the same scales."""
    figure, axes = sheet(title, ours, 2, 2, (15, 7), sharex=True, sharey="row")
    for column, diagram in enumerate(diagrams):
        sj.plot.diagram(diagram, axes[column::2])
        axes[column].text(0.02, 0.95, diagram.model.name, transform=axes[column].transAxes, va="top", weight="bold")
    return figure


def draw_plane(ax: Axes, store: Store, plane: Plane, cells: int = 64, harmless: bool = True, **options: Any) -> None:
    """The curves of a plane over a sweep, with a note where they disagree.

    `window` gives narrower ranges, for a close view. The other options go to the sweep.
    """
    window = options.pop("window", plane.ranges)
    centres = {name: low + (high - low) * (np.arange(cells) + 0.5) / cells for name, (low, high) in window.items()}
    sweep = store.get(sj.sweep, plane.model, centres, **options)
    sj.plot.plane(plane, ax, over=sweep, harmless=harmless)
    if len(places := unexplained(plane, sweep)):
        within = " and ".join(
            f"{name} in [{v.min():.4g}, {v.max():.4g}]" for name, v in zip(window, places.T, strict=True)
        )
        store.notes.append(f"{plane.model.name}: no curve explains {len(places)} borders of the sweep, with {within}.")
    across, up = window.values()
    ax.set(xlim=across, ylim=up)


def mark(ax: Axes, places: Mapping[str, Sequence[float]]) -> None:
    """Name the points of a plane at which runs are drawn."""
    halo = [withStroke(linewidth=2, foreground="white")]
    for name, place in places.items():
        ax.plot(*place, "o", color="#B2182B", ms=4, zorder=6)
        ax.annotate(
            name, place, (4, 2), textcoords="offset points", color="#B2182B", weight="bold", zorder=6, path_effects=halo
        )

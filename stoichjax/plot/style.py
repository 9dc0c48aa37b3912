"""The look that all figures share."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model

GivenAxes: TypeAlias = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray | None
"""Where a caller wants a figure drawn: as many axes as it has panels, or None for a new figure."""

# Inches of height beyond those of the panels, for a title or a legend.
_HEADROOM = 0.5
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
# Further colours are chosen among those whose red, green and blue take these levels.
_LEVELS = np.linspace(0.1, 0.9, 6)
# A label that is longer than this would push the panels aside, and loses its middle.
_LONGEST_LABEL = 40
# The inches that a line of a legend takes, and those that a figure leaves for a legend beside its panels.
_LINE_OF_KEY = 0.2
ROOM_FOR_KEY = 2.4
_LEAST_LINES_OF_KEY = 8


@functools.cache
def colour(index: int) -> str:
    """No two indices share a colour."""
    return COLOURS[index] if index < len(COLOURS) else unused_colour([colour(i) for i in range(index)])


def unused_colour(used: Sequence[str]) -> str:
    """The one that is farthest from white, from black and from those in use."""
    candidates = np.array(list(itertools.product(_LEVELS, repeat=3)))
    taken = [to_rgb(one) for one in ("white", "black", *used)]
    return to_hex(candidates[np.linalg.norm(candidates[:, None] - taken, axis=-1).min(axis=1).argmax()])


def literal(text: object) -> str:
    """Text that matplotlib shows as it is: `$` starts no formula, and a leading `_` hides no legend entry.

    A control character would spoil an SVG file, and becomes a space.
    """
    escaped = "".join(one if one.isprintable() or one == "\n" else " " for one in str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def brief(text: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's label as a `literal` of one short line. Labels mostly differ at their ends, so those are kept."""
    text = text.replace("\n", " ")
    half = (longest - 1) // 2
    return literal(text if len(text) <= longest else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}")


def label(model: Model, name: str) -> str:
    """An axis label for a state, a parameter or "time", with its unit."""
    units = {state.name: state.unit for state in model.states} | {k: v.unit for k, v in model.declared.items()}
    unit = ({"time": model.time_unit} | units).get(name)
    return literal(f"{name} ({unit})" if unit else name)


def panels(
    axes: GivenAxes, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 2.6), **options: Any
) -> np.ndarray:
    """The caller's `axes` as a (rows, columns) array, or new ones, each of `size` inches.

    The `options` go to `plt.subplots`.
    """
    if axes is None:
        width, height = size
        figsize = (width * columns, height * rows + _HEADROOM)
        _, new = plt.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
        for ax in new.flat:
            ax.spines[["top", "right"]].set_visible(False)
        return new
    given = np.asarray(axes, dtype=object)
    if given.size != rows * columns:
        raise StoichjaxError(f"This plot needs {rows * columns} axes, but was given {given.size}.")
    return given.reshape(rows, columns)


def wrapped_columns(
    axes: GivenAxes, count: int, most: int, heights: Sequence[float], size: tuple[float, float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """`count` columns of panels with these relative `heights`, of which at `most` stand side by side.

    The result is the whole grid, and the panels of each column. In a new figure, like panels share their scales.
    """
    rows = len(heights)
    if axes is not None:
        grid = panels(axes, rows, count)
        return grid, list(grid.T)
    blocks = math.ceil(count / most)
    across = math.ceil(count / blocks)
    grid = panels(None, blocks * rows, across, size, sharex=True, height_ratios=[*heights] * blocks)
    columns = [column for block in np.split(grid, blocks) for column in block.T]
    for i, column in enumerate(columns):
        column[-1].tick_params(labelbottom=True)
        for ax, first in zip(column, columns[0], strict=True):
            if ax is not first:
                ax.sharey(first)
            ax.tick_params(which="both", labelleft=i % across == 0)
            ax.set_visible(i < count)
    return grid, columns[:count]


def key_beside(ax: Axes, handles: Sequence[Artist], *, widen: bool, title: str | None = None) -> Legend:
    """A legend to the right of a panel, in as many columns as keep it about as short as the panel.

    With `widen`, which is for a figure of our own, the figure grows until the panels keep their size.
    """
    figure = ax.get_figure()
    assert figure is not None
    lines = max(int(ax.bbox.height / figure.dpi / _LINE_OF_KEY), _LEAST_LINES_OF_KEY)
    key = ax.legend(
        handles=handles,
        title=title,
        title_fontsize="small",
        alignment="left",
        ncols=math.ceil(len(handles) / lines),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
    )
    if widen and isinstance(figure, Figure):
        extra = key.get_window_extent().width / figure.dpi - ROOM_FOR_KEY
        figure.set_figwidth(figure.get_figwidth() + max(extra, 0))
    return key

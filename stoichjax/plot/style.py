"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model

GivenAxes: TypeAlias = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray | None
"""Where a caller wants a figure drawn: as many axes as it has panels, or None for a new figure."""

# Inches of height beyond those of the panels, for a title or a legend.
_HEADROOM = 0.5
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """Text that matplotlib shows as it is: `$` starts no formula, and a leading `_` hides no legend entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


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

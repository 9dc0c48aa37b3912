"""The look that all figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model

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


def panels(axes: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 2.6), **options: Any) -> Any:
    """The caller's `axes` as a (rows, columns) array, or new ones, each of `size` inches."""
    if axes is None:
        figsize = (size[0] * columns, size[1] * rows + 0.5)
        _, axes = plt.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
    if np.size(axes) != rows * columns:
        raise StoichjaxError(f"This plot needs {rows * columns} axes, but was given {np.size(axes)}.")
    return np.reshape(axes, (rows, columns))

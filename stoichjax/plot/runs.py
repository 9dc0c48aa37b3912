"""A run over time."""

from collections.abc import Sequence

import numpy as np

from stoichjax.plot.style import GivenAxes, colour, label, literal, panels
from stoichjax.simulation.run import Run


def run(result: Run, axes: GivenAxes = None, *, show: Sequence[str] | None = None, log: bool = False) -> np.ndarray:
    """One panel for each state (or each name in `show`), shaded where a switch is on its second side."""
    names = list(show or result.model.state_names)
    axes = panels(axes, len(names), size=(7.5, 1.7), sharex=True)[:, 0]
    ts = np.asarray(result.ts)
    sides = result.sides
    for ax, name in zip(axes, names, strict=True):
        ax.plot(ts, result[name], color=colour(0))
        ax.set(ylabel=label(result.model, name), yscale="log" if log else "linear")
        ax.margins(x=0)
        for i, (switch, (_, second)) in enumerate(result.model.switches):
            if (active := np.asarray(sides[switch]) == 1).any():
                style = {"color": colour(i + 1), "alpha": 0.15, "linewidth": 0, "label": literal(f"{switch}: {second}")}
                ax.fill_between(ts, 0, 1, where=active, transform=ax.get_xaxis_transform(), **style)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small")
    axes[0].set_title(literal(result.model.name), loc="left")
    axes[-1].set_xlabel(label(result.model, "time"))
    return axes

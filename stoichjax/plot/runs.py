"""A run over time."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from stoichjax.core.switches import Switch
from stoichjax.plot.style import GivenAxes, colour, label, literal, panels
from stoichjax.results.sides import is_one_of_several
from stoichjax.simulation.run import Run

# The height of a ribbon as a share of the first panel's, and the share of that which is left blank below it.
_RIBBON = 0.12
_RIBBON_GAP = 0.25


def run(result: Run, axes: GivenAxes = None, *, show: Sequence[str] | None = None, log: bool = False) -> np.ndarray:
    """One panel for each state (or each name in `show`), shaded where a switch or jump is on its second side.

    A switch with more sides, or one of several alike, has a ribbon above the panels in the colour of its active side.
    """
    names = list(show or result.model.state_names)
    axes = panels(axes, len(names), size=(7.5, 1.7), sharex=True)[:, 0]
    ts = np.asarray(result.ts)
    sides = result.sides
    model = result.model
    ribboned = [switch for switch in model.switches if len(switch.sides) > 2 or is_one_of_several(model, switch.name)]
    shaded = [one for one in model.switches if one not in ribboned]
    shaded += [Switch(jump.name, jump.sides) for jump in model.jumps]
    for ax, name in zip(axes, names, strict=True):
        ax.plot(ts, result[name], color=colour(0))
        ax.set(ylabel=label(result.model, name), yscale="log" if log else "linear")
        ax.margins(x=0)
        for i, (switch, (_, second)) in enumerate(shaded):
            if (active := np.asarray(sides[switch]) == 1).any():
                style = {"color": colour(i + 1), "alpha": 0.15, "linewidth": 0, "label": literal(f"{switch}: {second}")}
                ax.fill_between(ts, 0, 1, where=active, transform=ax.get_xaxis_transform(), **style)
    handles = axes[0].get_legend_handles_labels()[0]
    top = 1 + _RIBBON * len(ribboned)
    if ribboned:
        handles += _ribbons(axes[0], ts, ribboned, sides, first_colour=len(shaded) + 1 if handles else 0)
    if handles:
        place = {"loc": "lower right", "bbox_to_anchor": (1, top), "ncols": 6 if ribboned else 4}
        axes[0].legend(handles=handles, frameon=False, fontsize="small", **place)
    axes[0].set_title(literal(model.name), loc="left", y=top if ribboned else None)
    axes[-1].set_xlabel(label(result.model, "time"))
    return axes


def _ribbons(
    ax: Axes, ts: np.ndarray, switches: Sequence[Switch], sides: Mapping[str, Array], first_colour: int
) -> list[Patch]:
    """Draw them, with each time standing for the span up to halfway to its neighbours. Returns their key."""
    labels = list(dict.fromkeys(side for switch in switches for side in switch.sides))
    edges = np.concatenate([ts[:1], (ts[:-1] + ts[1:]) / 2, ts[-1:]])
    for row, switch in enumerate(reversed(switches)):
        low = 1 + _RIBBON * (row + _RIBBON_GAP)
        active = np.asarray(sides[switch.name])
        firsts = np.flatnonzero(np.diff(active, prepend=-2))
        spells = zip(active[firsts], edges[firsts], np.diff(edges[[*firsts, -1]]), strict=True)
        limited = [(labels.index(switch.sides[side]), (start, span)) for side, start, span in spells if side >= 0]
        limits = ax.get_ylim()
        ax.broken_barh(
            [span for _, span in limited],
            (low, _RIBBON * (1 - _RIBBON_GAP)),
            facecolors=[colour(first_colour + i) for i, _ in limited],
            transform=ax.get_xaxis_transform(),
            clip_on=False,
        )
        ax.set_ylim(limits)
        ax.text(-0.01, low, literal(switch.name), transform=ax.transAxes, ha="right", va="bottom", fontsize="x-small")
    return [Patch(color=colour(first_colour + i), label=literal(side)) for i, side in enumerate(labels)]

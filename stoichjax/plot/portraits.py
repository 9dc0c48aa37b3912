"""Equilibria and cycles in the plane of two states."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from stoichjax.bifurcation.records import community_text
from stoichjax.bifurcation.results import Cycles, Equilibria
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.plot.style import GivenAxes, colour, label, literal, panels


def _phase_plane(model: Model, states: Sequence[str] | None, axes: GivenAxes) -> tuple[Axes, str, str]:
    """Axes for two states: by default the first and the last population."""
    names = model.populations if len(model.populations) > 1 else model.state_names
    states = (names[0], names[-1]) if states is None else states
    if len(states) != 2:
        raise StoichjaxError("A phase plane needs two states.")
    for name in states:
        if name not in model.state_names:
            raise unknown_name("state", name, model.state_names)
    ax = panels(axes, size=(6, 4))[0, 0]
    ax.set(xlabel=label(model, states[0]), ylabel=label(model, states[1]))
    return ax, states[0], states[1]


def equilibria(result: Equilibria, axes: GivenAxes = None, *, states: Sequence[str] | None = None) -> Axes:
    """Each equilibrium in the plane of two `states`: filled if stable, open if not, and crosses if rejected."""
    ax, x, y = _phase_plane(result.model, states, axes)
    groups = (("stable", True, "black"), ("unstable", False, "white"), ("undecided", None, "0.6"))
    for name, stable, fill in groups:
        if items := [item for item in result if item.stable is stable]:
            across, up = ([item.state[state] for item in items] for state in (x, y))
            ax.plot(across, up, "o", color="black", mfc=fill, ms=8, label=name, clip_on=False, zorder=4)
    if result.rejected:
        across, up = ([item.state[state] for item in result.rejected] for state in (x, y))
        ax.plot(across, up, "x", color=colour(1), label="rejected candidate")
    if len(result):
        ax.legend(frameon=False)
    return ax


def cycles(result: Cycles, axes: GivenAxes = None, *, states: Sequence[str] | None = None) -> Axes:
    """Each cycle in the plane of two `states`: solid if stable, dashed if not."""
    ax, x, y = _phase_plane(result.model, states, axes)
    for number, cycle in enumerate(result):
        nature = {True: "stable", False: "unstable", None: "undecided"}[cycle.stable]
        who = f"{community_text(result.model, cycle.present)}, " if result.model.populations else ""
        text = literal(f"{who}{nature}, period {cycle.period:.5g}")
        ax.plot(cycle.states[x], cycle.states[y], "-" if cycle.stable else "--", color=colour(number), label=text)
    if len(result):
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    else:
        ax.set_title("No cycle was found")
    return ax

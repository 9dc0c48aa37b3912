"""The plane of two states: a whole phase portrait, or only equilibria or cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.analysis.portrait.result import Line, Portrait, default_states, other_states
from stoichjax.bifurcation.records import Equilibrium, community_text
from stoichjax.bifurcation.results import Cycles, Equilibria
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.plot.regime_colours import regime_colour, regime_colours
from stoichjax.plot.style import GivenAxes, colour, key_beside, label, literal, panels

_NULLCLINES = ("#0072B2", "#009E73")
_SWITCHES = ("#B0477F", "#000000", "#8C510A", "#7B3294")
_DASHES = ("--", "-.", ":")
_ORBIT = "0.4"
_ARROW = "0.78"
_UNREAL = "0.92"
# An orbit has its arrowhead this share of the panel's width along its way.
_TO_ARROWHEAD = 0.15
_SIDE_LABEL: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": "small",
    "bbox": {"facecolor": "white", "alpha": 0.85, "lw": 0, "pad": 1},
}
_NATURES = {True: "stable", False: "unstable", None: "undecided"}
_FILLS = {True: "black", False: "white", None: "0.6"}


def _phase_plane(model: Model, states: Sequence[str] | None, axes: GivenAxes) -> tuple[Axes, str, str]:
    """Axes for two states: by default the first and the last population."""
    states = default_states(model) if states is None else states
    if len(states) != 2:
        raise StoichjaxError("A phase plane needs two states.")
    for name in states:
        if name not in model.state_names:
            raise unknown_name("state", name, model.state_names)
    ax = panels(axes, size=(7, 4))[0, 0]
    ax.set(xlabel=label(model, states[0]), ylabel=label(model, states[1]))
    return ax, states[0], states[1]


def equilibria(result: Equilibria, axes: GivenAxes = None, *, states: Sequence[str] | None = None) -> Axes:
    """Each equilibrium in the plane of two `states`: filled if stable, open if not, and crosses if rejected."""
    ax, x, y = _phase_plane(result.model, states, axes)
    _draw_equilibria(ax, result.items, x, y, "")
    if result.rejected:
        across, up = ([item.state[state] for item in result.rejected] for state in (x, y))
        ax.plot(across, up, "x", color=colour(1), label="rejected candidate")
    if len(result):
        key_beside(ax, ax.get_legend_handles_labels()[0], widen=axes is None)
    return ax


def cycles(result: Cycles, axes: GivenAxes = None, *, states: Sequence[str] | None = None) -> Axes:
    """Each cycle in the plane of two `states`: solid if stable, dashed if not."""
    ax, x, y = _phase_plane(result.model, states, axes)
    shades = regime_colours([f"cycle: {' + '.join(cycle.present)}" for cycle in result], result.model.populations)
    for cycle, shade in zip(result, shades, strict=True):
        nature = _NATURES[cycle.stable]
        who = f"{community_text(result.model, cycle.present)}, " if result.model.populations else ""
        text = literal(f"{who}{nature}, period {cycle.period:.5g}")
        ax.plot(cycle.states[x], cycle.states[y], "-" if cycle.stable else "--", color=shade, lw=2, label=text)
    if len(result):
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    else:
        ax.set_title("No cycle was found")
    return ax


def portrait(result: Portrait, axes: GivenAxes = None) -> Axes:
    """Nullclines, switching lines with the sides between them, arrows, orbits, cycles and equilibria.

    A stable equilibrium is filled and an unstable one open. One whose further states are not those of the plane is a
    small diamond, and need not lie on the nullclines.
    """
    model = result.model
    x, y = result.ranges
    ax = panels(axes, size=(8.5, 5))[0, 0]
    ax.set(xlabel=label(model, x), ylabel=label(model, y), xlim=result.ranges[x], ylim=result.ranges[y])
    others = other_states(result.held, result.balanced)
    ax.set_title(
        literal(f"{model.name}, with {others}" if others else model.name), loc="left", fontsize="medium", wrap=True
    )
    shading = _draw_flow(ax, result)

    switches = [line.name for line in result.lines if line.kind == "switch"]
    for line in result.lines:
        path = (line.points[x], line.points[y])
        if line.kind == "nullcline":
            # One that runs along an axis is drawn over it.
            style = {"color": _NULLCLINES[line.name == y], "lw": 2, "zorder": 3, "clip_on": False}
            ax.plot(*path, label=literal(f"{line.name} does not change"), **style)
        elif line.kind == "switch":
            dashes, shade = divmod(switches.index(line.name), len(_SWITCHES))
            style = {"color": _SWITCHES[shade], "ls": _DASHES[dashes % len(_DASHES)], "lw": 1.5}
            ax.plot(*path, label=literal(f"switch {line.name}"), **style)
            for side in (one for one in result._sides if one.switch == line.name):
                text = literal(f"{side.switch}: {side.name}")
                ax.text(side.x, side.y, text, color=_SWITCHES[shade], zorder=2.5, **_SIDE_LABEL)
        else:
            _draw_orbit(ax, result, line)
    for cycle in result.cycles:
        who = f": {' + '.join(cycle.present)}" if cycle.present else ""
        style = {"color": regime_colour("cycle", cycle.present, model.populations), "ls": "-" if cycle.stable else "--"}
        text = literal(f"{_NATURES[cycle.stable]} cycle{who}")
        ax.plot(cycle.states[x], cycle.states[y], lw=2.6, zorder=3.5, label=text, **style)

    visible = [
        (one, in_plane)
        for one, in_plane in zip(result.equilibria, result.in_plane, strict=True)
        if all(low <= one.state[name] <= high for name, (low, high) in result.ranges.items())
    ]
    _draw_equilibria(ax, [one for one, in_plane in visible if in_plane], x, y, " equilibrium")
    _draw_equilibria(ax, [one for one, in_plane in visible if not in_plane], x, y, ", off this plane", "D", 5)
    handles = {handle.get_label(): handle for handle in ax.get_legend_handles_labels()[0]}
    key_beside(ax, [*handles.values(), *shading], widen=axes is None)
    return ax


def _draw_equilibria(
    ax: Axes, items: Sequence[Equilibrium], x: str, y: str, suffix: str, marker: str = "o", size: float = 8
) -> None:
    for stable, fill in _FILLS.items():
        if alike := [item for item in items if item.stable is stable]:
            across, up = ([item.state[state] for item in alike] for state in (x, y))
            text = _NATURES[stable] + suffix
            # In a projection a stable equilibrium can lie under an unstable one, which must not hide it.
            order = 5 if stable else 4
            ax.plot(across, up, marker, color="black", mfc=fill, ms=size, label=text, clip_on=False, zorder=order)


def _draw_flow(ax: Axes, result: Portrait) -> list[Artist]:
    """Arrows of one length, and a shade where there is no real state. Returns the key of that."""
    (left, right), (bottom, top) = result.ranges.values()
    flow = result._grid["flow"].values / [right - left, top - bottom]
    with np.errstate(invalid="ignore"):
        flow = flow / np.linalg.norm(flow, axis=-1, keepdims=True) * [right - left, top - bottom] / (2 * len(flow))
    centres = (np.arange(len(flow)) + 0.5) / len(flow)
    places = (left + centres * (right - left), bottom + centres * (top - bottom))
    ax.quiver(
        *places,
        flow[..., 0],
        flow[..., 1],
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="mid",
        color=_ARROW,
        width=0.003,
    )
    real = result._grid["real"].values
    if real.all():
        return []
    extent = (left, right, bottom, top)
    ax.imshow(
        real, cmap=ListedColormap([_UNREAL, "white"]), vmin=0, vmax=1, extent=extent, origin="lower", aspect="auto"
    )
    unbalanced = ",\nor no balance was found" if result.balanced else ""
    return [Patch(color=_UNREAL, label=f"outside the model's region{unbalanced}")]


def _draw_orbit(ax: Axes, result: Portrait, orbit: Line) -> None:
    """From a dot at its start, with an arrowhead a little further on."""
    path = np.column_stack([orbit.points[name] for name in result.ranges])
    ax.add_line(Line2D(*path.T, color=_ORBIT, lw=0.8, marker="o", markevery=[0], ms=3, label="orbit, from its dot"))
    travelled = np.linalg.norm(np.diff(path, axis=0) / np.ptp(list(result.ranges.values()), axis=1), axis=1).cumsum()
    if (step := int(np.searchsorted(travelled, _TO_ARROWHEAD))) < len(travelled):
        head = {"arrowstyle": "-|>", "color": _ORBIT, "lw": 0, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 12}
        ax.annotate("", tuple(path[step + 1]), tuple(path[step]), arrowprops=head).set_in_layout(False)

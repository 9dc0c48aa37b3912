"""One-parameter bifurcation diagrams."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.records import Branch, Point
from stoichjax.core.errors import unknown_name
from stoichjax.core.model import Model
from stoichjax.plot.kinds import look
from stoichjax.plot.regime_colours import regime_colour
from stoichjax.plot.style import GivenAxes, key_beside, label, literal, panels
from stoichjax.results.sides import side_text

DASHED = (0, (4, 2.5))

_CYCLE = "0.15"
# The sides that limit an equilibrium have no warm colour, since those are for cycles.
_SIDES = ("#0072B2", "#882E8F", "#009E73", "#56B4E9", "#7A8B1E", "#1B1B6B", "#CC79A7")
_NO_SIDES = "0.55"
# Several attractors are hatched, as on a map, so that no shade can be taken for a regime.
_BISTABLE: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.82", "hatch": "////", "lw": 0}
_OPACITY_OF_CYCLES = 0.45
# Without a point to start from, a logarithmic axis shows this share of the range's upper end, and more.
_LEAST_ON_LOG_AXIS = 1e-3
# A side whose name is shorter than this says too little, and is named with its switch.
_TELLING_NAME = 3
# The share of a panel's width that a caption needs, by its rotation, and when it is slanted.
_CAPTION_WIDTHS = {90: 0.04, 0: 0.3}
_SLANTED_WIDTH = 0.06
# Neighbours push each other apart in turns. This many spread a cluster of a dozen or so.
_SPREADING_TURNS = 200


class Caption(NamedTuple):
    value: float
    text: str
    colour: str


def diagram(
    result: Diagram, axes: GivenAxes = None, *, states: Sequence[str] | None = None, log: bool = False
) -> np.ndarray:
    """One panel for each of `states` (by default the populations), on a logarithmic parameter axis with `log`.

    Stable branches are solid and unstable ones dashed. Equilibria are coloured by their active sides, and cycles are
    drawn by their extremes. A stable cycle is filled with the colour of its regime.
    """
    states = shown_states(result.model, states)
    grid = panels(axes, len(states), size=(9, 2.9), sharex=True)[:, 0]
    limitations = _limitations(result)
    colours = _colours(result, limitations)
    low, high = result.range
    if log and low <= 0:
        low = min([point.value / 2 for point in result.points if point.value > 0], default=_LEAST_ON_LOG_AXIS * high)
    for ax, name in zip(grid, states, strict=True):
        for interval in result.intervals:
            if interval.bistable:
                ax.axvspan(interval.lower, interval.upper, zorder=0, **_BISTABLE)
        for branch, limitation in zip(result.branches, limitations, strict=True):
            shade = colours.get(limitation, _NO_SIDES) if branch.kind == "equilibrium" else _fill(result, branch)
            _draw_branch(ax, branch, name, shade)
        ax.set(ylabel=label(result.model, name), xscale="log" if log else "linear", xlim=(low, high))
        for point in result.points:
            ax.axvline(point.value, color="0.85", lw=0.6, zorder=1)
            _draw_point(ax, result, point, name)
    grid[-1].set_xlabel(label(result.model, result.parameter))
    captions_above(grid[0], [_caption(point) for point in result.points])
    key_beside(grid[0], _key(result, colours, limitations), widen=axes is None)
    return grid


def shown_states(model: Model, states: Sequence[str] | None) -> list[str]:
    """The states that a caller asked for, or else the populations."""
    states = list(states or model.populations or model.state_names)
    for name in states:
        if name not in model.state_names:
            raise unknown_name("state", name, model.state_names)
    return states


def captions_above(ax: Axes, captions: Sequence[Caption], rotation: int = 90) -> None:
    """Captions in a row above the panel, spread so that none overlaps, each tied to its value by a line."""
    if not captions:
        return
    captions = sorted(captions)
    anchors = (ax.transData + ax.transAxes.inverted()).transform([(caption.value, 1) for caption in captions])[:, 0]
    width = min(_CAPTION_WIDTHS.get(rotation, _SLANTED_WIDTH), 1 / len(captions))
    places = anchors.copy()
    for _ in range(_SPREADING_TURNS):
        push = np.maximum(width - np.diff(places), 0) / 2
        places = np.clip(places + np.append(0, push) - np.append(push, 0), 0, 1)
    slanted = rotation not in _CAPTION_WIDTHS
    tie = {"arrowstyle": "-", "color": "0.7", "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
    for caption, anchor, place in zip(captions, anchors, places, strict=True):
        ax.annotate("", (anchor, 1), (place, 1.07), xycoords="axes fraction", arrowprops=tie, annotation_clip=False)
        ax.text(
            place - 0.01 if slanted else place,
            1.08,
            caption.text,
            transform=ax.transAxes,
            color=caption.colour,
            rotation=rotation,
            ha="left" if slanted else "center",
            va="bottom",
            fontsize="small",
        )


def _caption(point: Point) -> Caption:
    return Caption(point.value, f"{look(point).short} {point.value:.4g}", "0" if point.changes_attractor else "0.45")


def _limitations(result: Diagram) -> list[str]:
    """For each branch, the sides that set it apart from the others. It is empty for cycles, and where nothing lives."""
    switches = [name for name, _ in result.model.switches]
    seen = [branch.switches for branch in result.branches if branch.switches]
    telling = [name for name in switches if len({sides.get(name) for sides in seen}) > 1] or switches

    def side(branch: Branch, switch: str) -> str:
        name = branch.switches[switch]
        return side_text(result.model, switch, name) if len(name) >= _TELLING_NAME else f"{switch}: {name}"

    def limitation(branch: Branch) -> str:
        if text := ", ".join(side(branch, switch) for switch in telling if switch in branch.switches):
            return text
        lifeless = result.model.populations and not branch.present
        return "equilibrium" if branch.kind == "equilibrium" and not lifeless else ""

    return [limitation(branch) for branch in result.branches]


def _colours(result: Diagram, limitations: Sequence[str]) -> dict[str, str]:
    """No colour is used twice. Where there are too few, stable branches come first, and then the longer ones."""
    lengths = {text: np.zeros(2) for text in limitations if text}
    for branch, text in zip(result.branches, limitations, strict=True):
        if text:
            lengths[text] += np.ptp(branch.values) * np.array([branch.stable, 1])
    coloured = sorted(lengths, key=lambda text: tuple(-lengths[text]))[: len(_SIDES)]
    return dict(zip(sorted(coloured), _SIDES, strict=False))


def _fill(result: Diagram, cycles: Branch) -> str:
    return regime_colour("cycle", cycles.present, result.model.populations)


def _draw_branch(ax: Axes, branch: Branch, name: str, shade: str) -> None:
    if branch.kind == "equilibrium" and branch.stable:
        ax.plot(branch.values, branch.minimum[name], color=shade, ls="-", lw=2.4, zorder=3)
    elif branch.kind == "equilibrium":
        # White gaps keep unstable branches that coincide from adding up to a solid line.
        ax.plot(branch.values, branch.minimum[name], color=shade, ls=DASHED, lw=1.3, zorder=2, gapcolor="white")
    elif branch.stable:
        for extreme in (branch.minimum, branch.maximum):
            ax.plot(branch.values, extreme[name], color=_CYCLE, ls="-", lw=1.1, zorder=3)
        extremes = (branch.minimum[name], branch.maximum[name])
        ax.fill_between(branch.values, *extremes, color=shade, alpha=_OPACITY_OF_CYCLES, lw=0)
    else:
        for extreme in (branch.minimum, branch.maximum):
            ax.plot(branch.values, extreme[name], color=_CYCLE, ls=DASHED, lw=1.1, zorder=2)


def _draw_point(ax: Axes, result: Diagram, point: Point, name: str) -> None:
    on_cycle = len(point.mesh) and point.kind != Kind.HOMOCLINIC
    heights = _extremes_at(result, point, name) if on_cycle else [one[name] for one in point.saddles or [point.state]]
    fill = "black" if point.changes_attractor else "white"
    ax.plot([point.value] * len(heights), heights, look(point).marker, color="black", mfc=fill, ms=6, zorder=5)


def _extremes_at(result: Diagram, point: Point, name: str) -> list[float]:
    """A bifurcation of cycles ends a stretch of a branch, and is marked on both extremes of the nearest such end."""

    def distance(end: tuple[Branch, int]) -> tuple[float, float]:
        branch, i = end
        return abs(branch.values[i] - point.value), abs(branch.period[i] - point.period)

    cycles = [branch for branch in result.branches if branch.kind == "cycle" and branch.present == point.present]
    branch, i = min(((branch, i) for branch in cycles for i in (0, -1)), key=distance)
    return [branch.minimum[name][i], branch.maximum[name][i]]


def _key(result: Diagram, colours: Mapping[str, str], limitations: Sequence[str]) -> list[Artist]:
    handles: list[Artist] = [Line2D([], [], color=one, lw=2.4, label=literal(text)) for text, one in colours.items()]
    if set(limitations) - {"", *colours}:
        handles.append(Patch(color=_NO_SIDES, label="other sides"))
    handles.append(Line2D([], [], color=_NO_SIDES, lw=2.4, label="stable"))
    handles.append(Line2D([], [], color=_NO_SIDES, ls=DASHED, label="unstable"))
    if any(branch.kind == "cycle" for branch in result.branches):
        handles.append(Line2D([], [], color=_CYCLE, lw=1.1, label="extremes of a cycle"))
    communities: dict[str, dict[str, None]] = {}
    for branch in result.branches:
        if branch.kind == "cycle" and branch.stable:
            communities.setdefault(_fill(result, branch), {})[" + ".join(branch.present)] = None
    for fill, names in communities.items():
        text = literal(f"stable cycle: {' or '.join(names)}".removesuffix(": "))
        handles.append(Patch(color=fill, alpha=_OPACITY_OF_CYCLES, lw=0, label=text))
    if any(interval.bistable for interval in result.intervals):
        handles.append(Patch(label="bistable", **_BISTABLE))
    for one in dict.fromkeys(look(point) for point in result.points):
        handles.append(Line2D([], [], color="black", marker=one.marker, ls="", label=f"{one.short}: {one.name}"))
    if not all(point.changes_attractor for point in result.points):
        text = "open: no attractor changes"
        handles.append(Line2D([], [], color="black", mfc="white", marker="o", ls="", label=text))
    return handles

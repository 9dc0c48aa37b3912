"""One-parameter bifurcation diagrams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stoichjax.core.errors import unknown_name
from stoichjax.plot.kinds import look
from stoichjax.plot.style import colour, label, literal, panels

_CYCLE, _BISTABLE = "0.15", "#FBF3C4"
_DASHED = (0, (4, 2.5))


def diagram(result: Any, axes: Any = None, *, states: Sequence[str] | None = None, log: bool = False) -> Any:
    """One panel for each of `states` (by default the populations), on a logarithmic parameter axis with `log`.

    Stable branches are solid and unstable ones dashed. Equilibria are coloured by their active sides, and cycles are
    drawn by their extremes.
    """
    model = result.model
    states = list(states or model.populations or model.state_names)
    for name in states:
        if name not in model.state_names:
            raise unknown_name("state", name, model.state_names)
    grid = panels(axes, len(states), size=(9, 2.9), sharex=True)[:, 0]
    limits = _limits(result)
    shown = sorted(set(limits.values()) - {""})
    colours = {"": "0.55"} | {text: colour(i + (i >= 6)) for i, text in enumerate(shown)}
    low, high = result.range
    if log and low <= 0:
        low = min([point.value / 2 for point in result.points if point.value > 0], default=high / 1000)
    for ax, name in zip(grid, states, strict=True):
        for interval in result.intervals:
            if interval.bistable:
                ax.axvspan(interval.lower, interval.upper, color=_BISTABLE, lw=0, zorder=0)
        for branch in result.branches:
            _draw_branch(ax, branch, name, colours[limits[id(branch)]])
        ax.set(ylabel=label(model, name), xscale="log" if log else "linear", xlim=(low, high))
        for point in result.points:
            ax.axvline(point.value, color="0.85", lw=0.6, zorder=1)
            _draw_point(ax, result, point, name)
    grid[-1].set_xlabel(label(model, result.parameter))
    marks = [(p.value, f"{look(p).short} {p.value:.4g}", "0" if p.changes_attractor else "0.45") for p in result.points]
    name_above(grid[0], marks)
    grid[0].legend(
        handles=_key(result, {text: colours[text] for text in shown}),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
    ).set_in_layout(len(grid) == 1)
    if axes is None and len(grid) > 1:
        # The key is taller than one panel, so it gets a margin beside them all.
        grid[0].figure.get_layout_engine().set(rect=(0, 0, 0.72, 1))
    return grid


def _limits(result: Any) -> dict[int, str]:
    """For each branch, by id, the sides that set it apart from the others."""
    seen = [branch.switches for branch in result.branches if branch.switches]
    varying = [name for name, _ in result.model.switches if len({sides[name] for sides in seen}) > 1]
    names = varying or [name for name, _ in result.model.switches]
    return {
        id(branch): ", ".join(_side(name, branch.switches[name]) for name in names if branch.switches)
        or ("equilibrium" if branch.present and branch.kind == "equilibrium" else "")
        for branch in result.branches
    }


def _side(switch: str, side: str) -> str:
    """A side whose name is only a letter or two is named with its switch."""
    return f"{switch}: {side}" if len(side) < 3 else side


def _draw_branch(ax: Any, branch: Any, name: str, shade: str) -> None:
    line: dict[str, Any] = {"ls": "-" if branch.stable else _DASHED, "zorder": 3 if branch.stable else 2}
    if branch.kind == "equilibrium":
        # White gaps keep unstable branches that coincide from adding up to a solid line.
        line |= {"lw": 2.4} if branch.stable else {"lw": 1.3, "gapcolor": "white"}
        ax.plot(branch.values, branch.minimum[name], color=shade, **line)
        return
    for extreme in (branch.minimum, branch.maximum):
        ax.plot(branch.values, extreme[name], color=_CYCLE, lw=1.1, **line)
    if branch.stable:
        ax.fill_between(branch.values, branch.minimum[name], branch.maximum[name], color="0.5", alpha=0.15, lw=0)


def _draw_point(ax: Any, result: Any, point: Any, name: str) -> None:
    heights = [point.state[name]]
    if len(point.mesh) and point.kind != "homoclinic":
        # A bifurcation of cycles ends a stretch of a branch, and is marked on both its extremes.
        ends = [
            (abs(branch.values[i] - point.value), abs(branch.period[i] - point.period), branch, i)
            for branch in result.branches
            if branch.kind == "cycle" and branch.present == point.present
            for i in (0, -1)
        ]
        *_, branch, i = min(ends, key=lambda end: end[:2])
        heights = [branch.minimum[name][i], branch.maximum[name][i]]
    fill = "black" if point.changes_attractor else "white"
    ax.plot([point.value] * len(heights), heights, look(point).marker, color="black", mfc=fill, ms=6, zorder=5)


def name_above(ax: Any, marks: Sequence[tuple[float, str, str]], rotation: int = 90) -> None:
    """Labels (value, text, colour) in a row above the panel, spread so that none overlaps, each tied to its value."""
    if not marks:
        return
    marks = sorted(marks)
    true = (ax.transData + ax.transAxes.inverted()).transform([(mark[0], 1) for mark in marks])[:, 0]
    gap, placed = min({90: 0.04, 0: 0.3}.get(rotation, 0.06), 1 / len(marks)), true.copy()
    for _ in range(200):
        push = np.maximum(gap - np.diff(placed), 0) / 2
        placed = np.clip(placed + np.append(0, push) - np.append(push, 0), 0, 1)
    slanted = rotation not in (0, 90)
    for (_, text, shade), anchor, place in zip(marks, true, placed, strict=True):
        tie = {"arrowstyle": "-", "color": "0.7", "lw": 0.6, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (anchor, 1), (place, 1.07), xycoords="axes fraction", arrowprops=tie, annotation_clip=False)
        style = {"rotation": rotation, "ha": "left" if slanted else "center", "va": "bottom", "fontsize": "small"}
        ax.text(place - 0.01 * slanted, 1.08, text, transform=ax.transAxes, color=shade, **style)


def _key(result: Any, colours: dict[str, str]) -> list[Any]:
    handles: list[Any] = [Line2D([], [], color=shade, lw=2.4, label=literal(text)) for text, shade in colours.items()]
    handles += [
        Line2D([], [], color="0.55", lw=2.4, label="stable"),
        Line2D([], [], color="0.55", ls=_DASHED, label="unstable"),
    ]
    if any(branch.kind == "cycle" for branch in result.branches):
        handles.append(Patch(facecolor="0.92", edgecolor=_CYCLE, label="extremes of a cycle"))
    if any(interval.bistable for interval in result.intervals):
        handles.append(Patch(color=_BISTABLE, label="bistable"))
    for one in dict.fromkeys(look(point) for point in result.points):
        handles.append(Line2D([], [], color="black", marker=one.marker, ls="", label=f"{one.short}: {one.name}"))
    if not all(point.changes_attractor for point in result.points):
        handles.append(
            Line2D([], [], color="black", mfc="white", marker="o", ls="", label="open: no attractor changes")
        )
    return handles

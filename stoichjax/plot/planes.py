"""Bifurcation curves in a plane of two parameters."""

import json
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from stoichjax.core.errors import StoichjaxError
from stoichjax.plot.kinds import look
from stoichjax.plot.maps import regimes
from stoichjax.plot.style import label, panels
from stoichjax.results.model_record import describe

_DASHED = (0, (4, 2.5))
_POINTS = {
    "bogdanov_takens": ("s", "Bogdanov-Takens point"),
    "bautin": ("D", "Bautin point"),
    "cusp": ("^", "cusp"),
    "unfinished": ("X", "unfinished curve"),
}


def plane(result: Any, axes: Any = None, *, over: Any = None, harmless: bool = True) -> Any:
    """The curves: bold where they change an attractor, and dashed where not, unless `harmless` is off.

    `over` is a sweep of the same model and parameters, whose regime map is drawn beneath.
    """
    ax = panels(axes, size=(9, 5))[0, 0]
    x, y = result.ranges
    handles: list[Any] = []
    if over is not None:
        x, y = swept_names(result.model, result.ranges, over)
        regimes(over, ax)
        handles = list(ax.get_legend().legend_handles)
        for handle, text in zip(handles, ax.get_legend().get_texts(), strict=True):
            handle.set_label(text.get_text())
        # The map is pale, so that curves of any colour stand out on it.
        for artist in (*ax.collections[:1], *handles):
            artist.set_alpha(0.6)
    curves = [curve for curve in result.curves if harmless or curve.changes_attractor]
    for curve in curves:
        ax.plot(curve.points[x], curve.points[y], color=look(curve).colour, **_line(curve.changes_attractor))
    points = [point for point in result.points if point.changes_attractor or point.kind == "unfinished"]
    marks = {}
    for point in points:
        marker, name = _POINTS.get(point.kind, ("o", "curves meet or end"))
        style = {"color": "black", "mfc": "white", "ms": 4.5 if marker == "o" else 6, "zorder": 5, "label": name}
        (marks[name],) = ax.plot(point.values[x], point.values[y], marker, **style)
    bold = {look(curve) for curve in curves if curve.changes_attractor}
    for one in sorted(dict.fromkeys(map(look, curves)), key=lambda one: one not in bold):
        handles.append(Line2D([], [], color=one.colour, label=one.name, **_line(one in bold)))
    if not all(curve.changes_attractor for curve in curves):
        handles.append(Line2D([], [], color="0.4", lw=1, ls=_DASHED, label="dashed: no attractor changes"))
    handles += marks.values()
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    ax.set(xlabel=label(result.model, x), ylabel=label(result.model, y))
    for name, scale, limit in ((x, ax.get_xscale(), ax.set_xlim), (y, ax.get_yscale(), ax.set_ylim)):
        if scale == "linear":
            limit(result.ranges[name])
    return ax


def _line(bold: bool) -> dict[str, Any]:
    return {"lw": 2.2, "zorder": 4} if bold else {"lw": 1.0, "ls": _DASHED, "zorder": 3}


def swept_names(model: Any, ranges: Any, sweep: Any) -> tuple[str, str]:
    """The sweep's two parameters, in its own order, if it is a map of the same model over the same plane."""
    names = tuple(getattr(getattr(sweep, "attractor", None), "dims", ()))
    if set(names) != set(ranges):
        raise StoichjaxError(f"The map beneath must be a sweep over {' and '.join(ranges)}.")
    ours, theirs = describe(model), json.loads(sweep.attrs["model"])
    differing = [key for key in ("name", "smoothing", "branch") if ours[key] != theirs[key]] or [
        name
        for name, value in ours["parameters"].items()
        if name not in names and not np.isclose(value, theirs["parameters"][name], rtol=1e-12, atol=0)
    ]
    if differing:
        raise StoichjaxError(f"The sweep was made with another model: it differs in {', '.join(differing)}.")
    return names[0], names[1]

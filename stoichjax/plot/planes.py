"""Bifurcation curves in a plane of two parameters."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from stoichjax.bifurcation.axes import Ranges
from stoichjax.bifurcation.kinds import JunctionKind
from stoichjax.bifurcation.plane.result import Plane
from stoichjax.bifurcation.records import Curve, Junction
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.plot.diagrams import DASHED
from stoichjax.plot.kinds import look
from stoichjax.plot.maps import regimes
from stoichjax.plot.style import GivenAxes, label, panels
from stoichjax.results.model_record import describe


class _Marker(NamedTuple):
    symbol: str
    name: str
    size: float = 6


_MARKERS: dict[str, _Marker] = {
    JunctionKind.BOGDANOV_TAKENS: _Marker("s", "Bogdanov-Takens point"),
    JunctionKind.BAUTIN: _Marker("D", "Bautin point"),
    JunctionKind.CUSP: _Marker("^", "cusp"),
    JunctionKind.CUSP_OF_CYCLES: _Marker("v", "cusp of cycles"),
    JunctionKind.ZERO_HOPF: _Marker("P", "zero-Hopf point", size=7),
    JunctionKind.DOUBLE_HOPF: _Marker("*", "double-Hopf point", size=10),
    JunctionKind.TRANSCRITICAL_HOPF: _Marker("p", "transcritical-Hopf point", size=7),
    JunctionKind.UNFINISHED: _Marker("X", "unfinished curve"),
}
_OTHER_JUNCTION = _Marker("o", "curves meet or end", size=4.5)
# The map is pale, so that curves of any colour stand out on it.
_OPACITY_OF_MAP = 0.6
# The parameters of a sweep must be those of the plane, but for rounding.
_SAME_PARAMETER = 1e-12


def plane(result: Plane, axes: GivenAxes = None, *, over: xr.Dataset | None = None, harmless: bool = True) -> Axes:
    """The curves: bold where they change an attractor, and dashed where not, unless `harmless` is off.

    `over` is a sweep of the same model and parameters, whose regime map is drawn beneath.
    """
    ax = panels(axes, size=(9, 5))[0, 0]
    x, y = result.ranges if over is None else swept_names(result.model, result.ranges, over)
    handles = [] if over is None else _draw_map(ax, over)
    handles += _draw_curves(ax, [curve for curve in result.curves if harmless or curve.changes_attractor], x, y)
    handles += _draw_junctions(ax, [point for point in result.points if _shown(point, harmless)], x, y)
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    ax.set(xlabel=label(result.model, x), ylabel=label(result.model, y))
    # A map on a logarithmic axis keeps its own limits, since a range may start at zero.
    if ax.get_xscale() == "linear":
        ax.set_xlim(result.ranges[x])
    if ax.get_yscale() == "linear":
        ax.set_ylim(result.ranges[y])
    return ax


def swept_names(model: Model, ranges: Ranges, sweep: xr.Dataset) -> tuple[str, str]:
    """The sweep's two parameters, in its own order, if it is a map of the same model over the same plane."""
    names = tuple(getattr(getattr(sweep, "attractor", None), "dims", ()))
    if set(names) != set(ranges):
        raise StoichjaxError(f"The map beneath must be a sweep over {' and '.join(ranges)}.")
    ours = describe(model)
    theirs = json.loads(sweep.attrs["model"])
    differing = [key for key in ("name", "smoothing", "branch") if dict(ours)[key] != theirs[key]] or [
        name
        for name, value in ours["parameters"].items()
        if name not in names and not np.isclose(value, theirs["parameters"][name], rtol=_SAME_PARAMETER, atol=0)
    ]
    if differing:
        raise StoichjaxError(f"The sweep was made with another model: it differs in {', '.join(differing)}.")
    return names[0], names[1]


def _shown(junction: Junction, harmless: bool) -> bool:
    """Where no attractor changes, only a point with a name is marked, and only if its curves are drawn."""
    named = harmless and junction.kind in _MARKERS
    return named or junction.changes_attractor or junction.kind == JunctionKind.UNFINISHED


# Each of these returns its entries for the key.


def _draw_map(ax: Axes, sweep: xr.Dataset) -> list[Artist]:
    regimes(sweep, ax)
    legend = ax.get_legend()
    assert legend is not None
    handles = [handle for handle in legend.legend_handles if handle is not None]
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        handle.set_label(text.get_text())
    for artist in (*ax.collections[:1], *handles):
        artist.set_alpha(_OPACITY_OF_MAP)
    return handles


def _draw_curves(ax: Axes, curves: Sequence[Curve], x: str, y: str) -> list[Artist]:
    for curve in curves:
        (line,) = ax.plot(curve.points[x], curve.points[y], color=look(curve).colour)
        _styled(line, bold=curve.changes_attractor)
    bold = {look(curve) for curve in curves if curve.changes_attractor}
    looks = sorted(dict.fromkeys(map(look, curves)), key=lambda one: one not in bold)
    handles: list[Artist] = [_styled(Line2D([], [], color=one.colour, label=one.name), one in bold) for one in looks]
    if not all(curve.changes_attractor for curve in curves):
        handles.append(_styled(Line2D([], [], color="0.4", label="dashed: no attractor changes"), bold=False))
    return handles


def _draw_junctions(ax: Axes, junctions: Sequence[Junction], x: str, y: str) -> list[Artist]:
    handles: dict[str, Artist] = {}
    for junction in junctions:
        symbol, name, size = _MARKERS.get(junction.kind, _OTHER_JUNCTION)
        place = (junction.values[x], junction.values[y])
        (handles[name],) = ax.plot(*place, symbol, color="black", mfc="white", ms=size, zorder=5, label=name)
    return list(handles.values())


def _styled(line: Line2D, bold: bool) -> Line2D:
    line.update({"linewidth": 2.2, "zorder": 4} if bold else {"linewidth": 1.0, "linestyle": DASHED, "zorder": 3})
    return line

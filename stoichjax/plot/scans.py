"""The bifurcations of a scan, over its cells."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from stoichjax.analysis.scan.chunk import CellStatus
from stoichjax.analysis.scan.dataset import POINT, followed
from stoichjax.core.errors import StoichjaxError
from stoichjax.plot.kinds import LOOKS
from stoichjax.plot.maps import axis_label, cell_edges, is_logarithmic
from stoichjax.plot.style import GivenAxes, key_beside, literal, panels
from stoichjax.sweeps.grid import SET_DIMENSION

_MOST_COLUMNS = 3
_DOUBT = "cell not complete"
# Points of one kind share its colour, and take its marker and then these in turn.
_MARKERS = "os^vDPX<>"
# With more cells than this along an axis, markers are drawn small.
_FEW_CELLS = 30
# A scale of colours reaches at least this share of the range to either side.
_LEAST_SPREAD = 1e-4


def scan(dataset: xr.Dataset, axes: GivenAxes = None) -> Axes | np.ndarray:
    """Draw where the points of a scan lie.

    With one axis of cells, or a table whose first column then stands for it, the followed parameter runs along x and
    each point is a marker, which is open where no attractor changes. With two axes, each point gets a map of its value.
    Cells that are not complete are marked with a cross.
    """
    if not isinstance(dataset, xr.Dataset) or not {"value", "status"} <= set(dataset.data_vars):
        raise StoichjaxError("This plot needs the dataset of stoichjax.scan.")
    if POINT not in dataset.dims:
        dataset = dataset.assign({name: dataset[name].expand_dims(POINT) for name in ("value", "changes_attractor")})
    status = dataset["status"]
    if SET_DIMENSION in status.dims:
        return _markers(dataset, next(str(name) for name, one in status.coords.items() if one.ndim), axes)
    names = [str(name) for name in status.dims if status.sizes[name] > 1] or [str(name) for name in status.dims[:1]]
    if not 1 <= len(names) <= 2:
        raise StoichjaxError(
            f"The plot of a scan shows one or two axes, but this has {len(names)}. Choose a slice, as in "
            "dataset.isel(name=0)."
        )
    dataset = dataset.squeeze([name for name in status.dims if name not in names]).sortby(names)
    return _markers(dataset, names[0], axes) if len(names) == 1 else _maps(dataset, names[0], names[1], axes)


def _value_label(dataset: xr.Dataset) -> str:
    return axis_label(dataset["value"].rename(followed(dataset)[0]))


def _present_points(dataset: xr.Dataset) -> list[xr.Dataset]:
    """A slice of a scan may lack some."""
    points = (dataset.isel({POINT: slot}) for slot in range(dataset.sizes[POINT]))
    return [point for point in points if point["value"].count()]


def _markers(dataset: xr.Dataset, name: str, axes: GivenAxes) -> Axes:
    """No line joins them, since a point's name may pass to another between two cells."""
    ax = panels(axes, size=(8.5, 4.5))[0, 0]
    cells = dataset[name].values
    size = 6 if len(cells) <= _FEW_CELLS else 3
    kinds: list[str] = []
    for point in _present_points(dataset):
        kind = point["kind"].item()
        markers = list(dict.fromkeys([LOOKS[kind].marker, *_MARKERS]))
        style = {"marker": markers[kinds.count(kind) % len(markers)], "color": LOOKS[kind].colour}
        kinds.append(kind)
        value, changes = point["value"].values, point["changes_attractor"].values
        for chosen, fill in ((changes, "full"), (~changes, "none")):
            ax.plot(value[chosen], cells[chosen], linestyle="", markersize=size, fillstyle=fill, mew=0.6, **style)
        ax.plot([], [], linestyle="", label=literal(point[POINT].item()), **style)
    if (doubtful := dataset["status"].values != CellStatus.COMPLETE).any():
        at_edge = ax.get_yaxis_transform()
        ax.plot(
            np.ones(doubtful.sum()), cells[doubtful], "x", color="0.4", transform=at_edge, clip_on=False, label=_DOUBT
        )
    ax.update_datalim([(0, cells.min()), (0, cells.max())], updatex=False)
    ax.set(xlim=followed(dataset)[1], xlabel=_value_label(dataset), ylabel=axis_label(dataset[name]))
    if is_logarithmic(np.sort(cells)):
        ax.set_yscale("log")
    ax.autoscale_view(scalex=False)
    if kinds or doubtful.any():
        title = "open: no attractor changes" if kinds else None
        key_beside(ax, ax.get_legend_handles_labels()[0], widen=axes is None, title=title)
    return ax


def _maps(dataset: xr.Dataset, across: str, up: str, axes: GivenAxes) -> np.ndarray:
    points = _present_points(dataset)
    if not points:
        raise StoichjaxError("No cell of this scan has a bifurcation, so there is nothing to map.")
    columns = min(len(points), _MOST_COLUMNS)
    grid = panels(axes, math.ceil(len(points) / columns), columns, size=(4.2, 3.2))
    x, y = dataset[across].values, dataset[up].values
    doubtful = np.nonzero(dataset["status"].transpose(across, up).values != CellStatus.COMPLETE)
    for ax, point in zip(grid.flat, points, strict=False):
        ax.set(xlabel=axis_label(dataset[across]), ylabel=axis_label(dataset[up]))
        ax.set(**{f"{side}scale": "log" for side, values in (("x", x), ("y", y)) if is_logarithmic(values)})
        ax.set_title(literal(point[POINT].item()), fontsize="medium")
        values = point["value"].transpose(up, across).values
        # Rounding is no variation, and would fill the whole scale of colours.
        centre, spread = np.nanmean(values), _LEAST_SPREAD * np.ptp(followed(dataset)[1])
        limits = {"vmin": min(np.nanmin(values), centre - spread), "vmax": max(np.nanmax(values), centre + spread)}
        mesh = ax.pcolormesh(cell_edges(x), cell_edges(y), values, rasterized=True, **limits)
        ax.figure.colorbar(mesh, ax=ax, label=_value_label(dataset))
        ax.plot(x[doubtful[0]], y[doubtful[1]], "x", color="0.4", markersize=3)
    for ax in grid.flat[len(points) :]:
        ax.set_visible(False)
    return grid

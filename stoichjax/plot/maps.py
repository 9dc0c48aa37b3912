"""The regime map of a sweep."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from stoichjax.core.errors import StoichjaxError
from stoichjax.numerics.thresholds import TINY
from stoichjax.plot.regime_colours import regime_colours
from stoichjax.plot.style import GivenAxes, key_beside, literal, panels
from stoichjax.sweeps.dataset import RegimeLabel, regimes_of
from stoichjax.sweeps.grid import SET_DIMENSION, START_PREFIX, AxisValues
from stoichjax.sweeps.outcome import CYCLE, EQUILIBRIUM, FAILED, UNRESOLVED

RegimeNumbers: TypeAlias = Int[np.ndarray, "*cell"]
CellMask: TypeAlias = Bool[np.ndarray, "*cell"]

_HATCH = "////"
_HATCH_COLOUR = "0.15"
_UNREAL_HATCH = "xx"
UNREAL = "negative, or outside the region"

_BASIN = " (mean "

# On a map of starts, attractors of one regime are one if their means agree to this, which is well above their error.
_SAME_MEAN = 5e-3
# More attractors of one regime than this are taken for a continuum, and keep one colour.
_MOST_BASINS = 5
# An axis is logarithmic if its ratios agree to the first of these and its ends differ by the second. Over a narrower
# range the two scales look alike.
_SAME_RATIO = 1e-6
_LEAST_LOG_RANGE = 1.5


def regimes(dataset: xr.Dataset, axes: GivenAxes = None) -> Axes:
    """Colour each cell of a sweep by its kind of attractor and the populations that persist.

    The first swept name runs along x. Cells with several attractors are hatched, or ringed among scattered sets.
    """
    if not isinstance(dataset, xr.Dataset) or not {"attractor", "present"} <= set(dataset.data_vars):
        raise StoichjaxError("A regime map needs the dataset of stoichjax.sweep.")
    names = map_axes(dataset)
    dataset = dataset.squeeze([name for name in dataset["attractor"].dims if name not in (*names, SET_DIMENSION)])
    scattered = SET_DIMENSION in dataset.dims
    if not scattered:
        dataset = dataset.sortby(names).transpose(*names, ...)

    numbers, labels = regimes_of(dataset)
    if all(name.startswith(START_PREFIX) for name in names):
        numbers, labels = _basins(dataset, numbers, labels)
    colours = regime_colours([one.name.partition(_BASIN)[0] for one in labels], dataset["population"].values.tolist())
    several = dataset["attractors"].values > 1 if "attractors" in dataset else np.zeros(numbers.shape, dtype=bool)

    ax = panels(axes, size=(7.5, 4.5 if len(names) == 2 else 1.6))[0, 0]
    (_draw_points if scattered else _draw_cells)(
        ax, [dataset[name].values for name in names], numbers, several, colours
    )
    unreal = unreal_cells(dataset)
    if unreal.any():
        _cross_out(ax, [dataset[name].values for name in names], unreal, scattered)
    ax.set_xlabel(axis_label(dataset[names[0]]))
    if len(names) == 2:
        ax.set_ylabel(axis_label(dataset[names[1]]))
    else:
        ax.set_yticks([])
    handles = _legend_patches(labels, colours)
    if several.any():
        hatch = None if scattered else _HATCH
        handles.append(Patch(facecolor="none", edgecolor=_HATCH_COLOUR, hatch=hatch, label="several attractors"))
    if unreal.any():
        handles.append(Patch(facecolor="none", edgecolor=_HATCH_COLOUR, hatch=_UNREAL_HATCH, label=UNREAL))
    key_beside(ax, handles, widen=axes is None)
    return ax


def map_axes(dataset: xr.Dataset) -> list[str]:
    """The one or two swept names that a map shows."""
    kinds = dataset["attractor"]
    if SET_DIMENSION in kinds.dims:
        return [str(name) for name in kinds.coords if kinds[name].ndim and name != SET_DIMENSION][:2]
    names = [str(name) for name in kinds.dims]
    if len(names) > 2:
        names = [name for name in names if kinds.sizes[name] > 1] or names[:1]
    if not 1 <= len(names) <= 2:
        raise StoichjaxError(
            f"A regime map shows one or two axes, but the sweep has {len(names)}. Choose a slice first, as in "
            "dataset.isel(name=0)."
        )
    return names


def unreal_cells(dataset: xr.Dataset) -> CellMask:
    """Where the attractor has an unsigned state below zero, or leaves the region. Older files do not say."""
    if "negative" not in dataset:
        return np.zeros(dataset["attractor"].shape, dtype=bool)
    return (dataset["outside_region"] | dataset["negative"].any("state")).values


def axis_label(coordinate: xr.DataArray) -> str:
    unit = coordinate.attrs.get("units")
    return literal(f"{coordinate.name} ({unit})" if unit else coordinate.name)


def is_logarithmic(values: AxisValues) -> bool:
    """Whether sorted values are evenly spaced in their logarithm, and not also evenly spaced."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LEAST_LOG_RANGE * values[0]:
        return False
    return bool(np.allclose(np.diff(np.log(values)), np.log(values[1] / values[0]), rtol=_SAME_RATIO, atol=0))


def _basins(
    dataset: xr.Dataset, numbers: RegimeNumbers, labels: Sequence[RegimeLabel]
) -> tuple[RegimeNumbers, list[RegimeLabel]]:
    """The regimes, with a few attractors of one kind told apart by the mean in which they differ most."""
    means = np.nan_to_num(dataset["mean"].values)
    sizes = np.nan_to_num(np.maximum(np.abs(dataset["minimum"].values), np.abs(dataset["maximum"].values)))
    # The mean of a state that takes both signs may be zero, so it is measured against the extremes.
    sizes = np.where(dataset["minimum"].values < 0, sizes, means)
    split_numbers = np.zeros_like(numbers)
    split_labels: list[RegimeLabel] = []
    for number, label in enumerate(labels):
        cells = numbers == number
        basins = _group_by_mean(means, sizes, cells) if label.kind in (EQUILIBRIUM, CYCLE) else [cells]
        names = [label.name]
        if len(basins) > 1:
            centres = np.array([means[basin][0] for basin in basins])
            state = int(np.argmax(np.ptp(centres, axis=0) / (sizes[cells].max(axis=0) + TINY)))
            names = [f"{label.name}{_BASIN}{dataset['state'].item(state)} = {mean:.3g})" for mean in centres[:, state]]
        for basin, name in zip(basins, names, strict=True):
            split_numbers[basin] = len(split_labels)
            split_labels.append(label._replace(name=name))
    return split_numbers, split_labels


def _group_by_mean(
    means: Float[np.ndarray, "*cell state"], sizes: Float[np.ndarray, "*cell state"], cells: CellMask
) -> list[CellMask]:
    """The cells in groups of equal means, or in one group if there are too many."""
    groups: list[CellMask] = []
    left = cells
    while left.any():
        if len(groups) == _MOST_BASINS:
            return [cells]
        groups.append(left & (np.abs(means - means[left][0]) <= _SAME_MEAN * sizes[left][0]).all(axis=-1))
        left = left & ~groups[-1]
    return groups


def _legend_patches(labels: Sequence[RegimeLabel], colours: Sequence[str]) -> list[Patch]:
    """By kind and then by the number of populations, with the cells that have no attractor last."""

    def place(entry: tuple[RegimeLabel, str]) -> tuple[bool, int, int]:
        label, _ = entry
        return label.kind in (UNRESOLVED, FAILED), label.kind, len(label.populations)

    return [
        Patch(facecolor=colour, edgecolor="0.6", linewidth=0.5, label=literal(label.name))
        for label, colour in sorted(zip(labels, colours, strict=True), key=place)
    ]


def _one_colour_each(colours: Sequence[str]) -> Normalize:
    return Normalize(-0.5, len(colours) - 0.5)


def _draw_points(
    ax: Axes, values: Sequence[AxisValues], numbers: RegimeNumbers, several: CellMask, colours: list[str]
) -> None:
    y = values[1] if len(values) == 2 else np.zeros(len(numbers))
    rings = np.where(several, "black", "none").tolist()
    ax.scatter(
        values[0], y, 22, numbers, edgecolors=rings, cmap=ListedColormap(colours), norm=_one_colour_each(colours)
    )


def _draw_cells(
    ax: Axes, values: Sequence[AxisValues], numbers: RegimeNumbers, several: CellMask, colours: list[str]
) -> None:
    x, y = _borders(values)
    for axis, set_scale in zip(values, (ax.set_xscale, ax.set_yscale), strict=False):
        if is_logarithmic(axis):
            set_scale("log")
    by_row = numbers.reshape(len(x) - 1, -1).T
    ax.pcolormesh(x, y, by_row, rasterized=True, cmap=ListedColormap(colours), norm=_one_colour_each(colours))
    _hatch(ax, values, several, _HATCH)


def _cross_out(ax: Axes, values: Sequence[AxisValues], cells: CellMask, scattered: bool) -> None:
    if scattered:
        y = values[1] if len(values) == 2 else np.zeros(len(cells))
        ax.scatter(values[0][cells], y[cells], 22, _HATCH_COLOUR, marker="x", linewidths=0.8)
    else:
        _hatch(ax, values, cells, _UNREAL_HATCH)


def _borders(values: Sequence[AxisValues]) -> tuple[AxisValues, AxisValues]:
    return cell_edges(values[0]), cell_edges(values[1]) if len(values) == 2 else np.array([0.0, 1.0])


def _hatch(ax: Axes, values: Sequence[AxisValues], cells: CellMask, hatch: str) -> None:
    """One rectangle for each run of these cells in a column."""
    x, y = _borders(values)
    marked = np.pad(cells.reshape(len(x) - 1, -1), ((0, 0), (1, 1)))
    columns, ends = (index.reshape(-1, 2) for index in np.nonzero(np.diff(marked, axis=1)))
    boxes = [
        [(x[i], y[bottom]), (x[i + 1], y[bottom]), (x[i + 1], y[top]), (x[i], y[top])]
        for (i, _), (bottom, top) in zip(columns, ends, strict=True)
    ]
    if boxes:
        ax.add_collection(PolyCollection(boxes, facecolors="none", edgecolors=_HATCH_COLOUR, linewidths=0, hatch=hatch))


def cell_edges(values: AxisValues) -> Float[np.ndarray, " value+1"]:
    """The borders of cells with these centres. A single cell is a tenth as wide as its value."""
    if is_logarithmic(values):
        return np.exp(cell_edges(np.log(values)))
    steps = np.diff(values) if len(values) > 1 else np.array([0.1 * abs(values[0]) or 1.0])
    return np.hstack([values[0] - steps[0] / 2, (values[1:] + values[:-1]) / 2, values[-1] + steps[-1] / 2])

"""The regime map of a sweep."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from stoichjax.core.errors import StoichjaxError
from stoichjax.plot.style import literal, panels
from stoichjax.sweeps.dataset import regime_names
from stoichjax.sweeps.outcome import APERIODIC, CYCLE, EQUILIBRIUM, FAILED, UNRESOLVED

# A kind keeps its hues from map to map, and they are pale enough to carry curves. The first is for all populations.
_SHADES = {
    EQUILIBRIUM: ("#6BAED6", "#BFE3B4", "#B5A6D6", "#4FAE8F", "#D5E5F4", "#A8B86C", "#2F7FAE", "#7F74B5"),
    CYCLE: ("#F4A259", "#FBE0A6", "#E3B505", "#D9794B", "#F8C4B4", "#B98A55"),
    APERIODIC: ("#CC79A7", "#EBC3DC", "#A6548A", "#D9A3E0"),
    UNRESOLVED: ("#999999",),
    FAILED: ("#333333",),
}
_LIFELESS = "#F3F0E8"
_HATCH = "////"


def regimes(dataset: xr.Dataset, axes: Any = None) -> Any:
    """Colour each cell of a sweep by its kind of attractor and the populations that persist.

    The first swept name runs along x. Cells with several attractors are hatched, or ringed among scattered sets.
    """
    if not isinstance(dataset, xr.Dataset) or not {"attractor", "present"} <= set(dataset.data_vars):
        raise StoichjaxError("A regime map needs the dataset of stoichjax.sweep.")
    names = map_axes(dataset)
    dataset = dataset.squeeze([name for name in dataset["attractor"].dims if name not in (*names, "set")])
    if "set" not in dataset.dims:
        dataset = dataset.sortby(names).transpose(*names, ...)
    ax = panels(axes, size=(7.5, 4.5 if len(names) == 2 else 1.6))[0, 0]
    populations = dataset["population"].values.tolist()
    numbers, found = regime_names(
        dataset["attractor"].values, dataset["present"].values, dataset["lyapunov"].values, populations
    )
    if all(name.startswith("init.") for name in names):
        numbers, found = _basins(dataset, numbers, found)
    colours = _colours(found, len(populations))
    several = dataset["attractors"].values > 1 if "attractors" in dataset else np.zeros(numbers.shape, dtype=bool)
    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(found) - 0.5}
    values = [dataset[name].values for name in names]
    if "set" in dataset.dims:
        x, y = (*values, np.zeros(len(numbers)))[:2]
        ax.scatter(x, y, c=numbers, s=22, edgecolors=np.where(several, "black", "none"), **style)
    else:
        _fill(ax, values, numbers, several, style)
    for name, set_label in zip(names, (ax.set_xlabel, ax.set_ylabel), strict=False):
        set_label(axis_label(dataset[name]))
    if len(names) == 1:
        ax.set_yticks([])
    order = sorted(
        range(len(found)), key=lambda i: (found[i][0] in (UNRESOLVED, FAILED), found[i][0], len(found[i][1]))
    )
    handles = [Patch(facecolor=colours[i], edgecolor="0.6", linewidth=0.5, label=literal(found[i][2])) for i in order]
    if several.any():
        hatch = None if "set" in dataset.dims else _HATCH
        handles.append(Patch(facecolor="none", edgecolor="0.15", hatch=hatch, label="several attractors"))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
    return ax


def map_axes(dataset: xr.Dataset) -> list[str]:
    """The one or two swept names that a map shows."""
    kinds = dataset["attractor"]
    names = [str(name) for name in kinds.coords if kinds[name].ndim and name != "set"] if "set" in kinds.dims else None
    if names is not None:
        return names[:2]
    names = [str(name) for name in kinds.dims]
    if len(names) > 2:
        names = [name for name in names if kinds.sizes[name] > 1] or names[:1]
    if not 1 <= len(names) <= 2:
        raise StoichjaxError(
            f"A regime map shows one or two axes, but the sweep has {len(names)}. Choose a slice first, as in "
            "dataset.isel(name=0)."
        )
    return names


def axis_label(coordinate: xr.DataArray) -> str:
    unit = coordinate.attrs.get("units")
    return literal(f"{coordinate.name} ({unit})" if unit else coordinate.name)


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether sorted values are evenly spaced in their logarithm, and not also evenly spaced."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 1.5 * values[0]:
        return False
    return bool(np.allclose(np.diff(np.log(values)), np.log(values[1] / values[0]), rtol=1e-6, atol=0))


def _basins(dataset: xr.Dataset, numbers: np.ndarray, found: list[tuple]) -> tuple[np.ndarray, list[tuple]]:
    """The regimes, with a few attractors of one kind told apart by the mean in which they differ most."""
    means, split = np.nan_to_num(dataset["mean"].values), np.zeros_like(numbers)
    parts: list[tuple] = []
    for number, (kind, who, name) in enumerate(found):
        left = numbers == number
        groups: list[np.ndarray] = []
        while left.any() and len(groups) < 5 and kind in (EQUILIBRIUM, CYCLE):
            groups.append(left & np.isclose(means, means[left][0], rtol=5e-3, atol=1e-9).all(axis=-1))
            left = left & ~groups[-1]
        if left.any() or len(groups) < 2:
            split[numbers == number] = len(parts)
            parts.append((kind, who, name))
            continue
        centres = np.array([means[group][0] for group in groups])
        state = np.argmax(np.ptp(centres, axis=0) / (np.abs(centres).max(axis=0) + 1e-9))
        for group, centre in zip(groups, centres[:, state], strict=True):
            split[group] = len(parts)
            parts.append((kind, who, f"{name} (mean {dataset['state'].item(state)} = {centre:.3g})"))
    return split, parts


def _colours(found: list[tuple], populations: int) -> list[str]:
    colours, used = [""] * len(found), dict.fromkeys(_SHADES, 0)
    for i in sorted(range(len(found)), key=lambda i: len(found[i][1])):
        kind, who, _ = found[i]
        shades = _SHADES[kind]
        if kind == EQUILIBRIUM and populations and not who:
            colours[i] = _LIFELESS
        elif len(shades) == 1 or (len(who) == populations and shades[0] not in colours):
            colours[i] = shades[0]
        else:
            used[kind] += 1
            spare = mpl.colors.to_hex(mpl.colormaps["tab20b"]((7 * i) % 20))
            colours[i] = shades[used[kind]] if used[kind] < len(shades) else spare
    return colours


def _edges(values: np.ndarray) -> np.ndarray:
    if is_logarithmic(values):
        return np.exp(_edges(np.log(values)))
    steps = np.diff(values) if len(values) > 1 else np.array([0.1 * abs(values[0]) or 1.0])
    return np.hstack([values[0] - steps[0] / 2, (values[1:] + values[:-1]) / 2, values[-1] + steps[-1] / 2])


def _fill(ax: Any, values: list[np.ndarray], numbers: np.ndarray, several: np.ndarray, style: dict[str, Any]) -> None:
    x, y = (*map(_edges, values), np.array([0.0, 1.0]))[:2]
    for axis, set_scale in zip(values, (ax.set_xscale, ax.set_yscale), strict=False):
        if is_logarithmic(axis):
            set_scale("log")
    ax.pcolormesh(x, y, numbers.reshape(len(x) - 1, -1).T, rasterized=True, **style)
    # One rectangle for each run of marked cells in a column.
    marked = np.pad(several.reshape(len(x) - 1, -1), ((0, 0), (1, 1)))
    column, ends = (index.reshape(-1, 2) for index in np.nonzero(np.diff(marked, axis=1)))
    boxes = [
        [(x[i], y[a]), (x[i + 1], y[a]), (x[i + 1], y[b]), (x[i], y[b])]
        for (i, _), (a, b) in zip(column, ends, strict=True)
    ]
    if boxes:
        ax.add_collection(PolyCollection(boxes, facecolors="none", edgecolors="0.15", linewidths=0, hatch=_HATCH))

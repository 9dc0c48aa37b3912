"""The orbit diagram."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool
from matplotlib.axes import Axes

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.plot.maps import UNREAL, axis_label, is_logarithmic, unreal_cells
from stoichjax.plot.style import GivenAxes, colour, key_beside, literal, panels
from stoichjax.sweeps.outcome import EQUILIBRIUM, UNRESOLVED

# More points than this are drawn small, and as an image, which keeps a vector file light.
_MANY_POINTS = 3000


class _PointLayer(NamedTuple):
    label: str
    colour: str
    cells: Bool[np.ndarray, " cell"]
    variables: tuple[str, ...]


def orbit_diagram(
    dataset: xr.Dataset, axes: GivenAxes = None, *, states: Sequence[str] | str | None = None
) -> np.ndarray:
    """Equilibria, peaks and troughs against the swept value, in one panel for each population or each of `states`."""
    if not isinstance(dataset, xr.Dataset) or "peaks" not in dataset or dataset["attractor"].ndim != 1:
        raise StoichjaxError("This plot needs the dataset of stoichjax.orbit_diagram.")
    known = dataset["state"].values.tolist()
    names = [states] if isinstance(states, str) else list(states or dataset["population"].values.tolist() or known)
    for name in names:
        if name not in known:
            raise unknown_name("state", name, known)

    kind = dataset["attractor"].values
    along = dataset[dataset["attractor"].dims[0]]
    unreal = unreal_cells(dataset)
    moving = (kind != EQUILIBRIUM) & (kind != UNRESOLVED) & ~unreal
    layers = (
        _PointLayer("equilibrium", "black", (kind == EQUILIBRIUM) & ~unreal, ("peaks",)),
        _PointLayer("peaks", colour(1), moving, ("peaks",)),
        _PointLayer("troughs", colour(0), moving, ("troughs",)),
        _PointLayer("unresolved", "0.6", kind == UNRESOLVED, ("peaks", "troughs")),
        _PointLayer(UNREAL, colour(3), unreal, ("peaks", "troughs")),
    )
    column = panels(axes, len(names), sharex=True)[:, 0]
    for ax, name in zip(column, names, strict=True):
        one = dataset.sel(state=name)
        for layer in layers:
            _draw_layer(ax, one, along, layer)
        ax.set_ylabel(literal(f"{name} ({unit})" if (unit := one["unit"].item()) else name))
        if is_logarithmic(np.sort(along.values)):
            ax.set_xscale("log")
    column[-1].set_xlabel(axis_label(along))
    if column[0].lines:
        for handle in key_beside(column[0], column[0].lines, widen=axes is None).legend_handles:
            handle.set(markersize=8)  # type: ignore[union-attr]
    return column


def _draw_layer(ax: Axes, state: xr.Dataset, along: xr.DataArray, layer: _PointLayer) -> None:
    y = np.hstack([state[variable].values[layer.cells] for variable in layer.variables])
    x = np.broadcast_to(along.values[layer.cells, None], y.shape)
    drawn = np.isfinite(y)
    if drawn.any():
        many = bool(drawn.sum() > _MANY_POINTS)
        size = 1 if many else 2.5
        ax.plot(x[drawn], y[drawn], ".", color=layer.colour, markersize=size, label=layer.label, rasterized=many)

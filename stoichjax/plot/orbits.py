"""The orbit diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.plot.maps import axis_label, is_logarithmic
from stoichjax.plot.style import colour, literal, panels
from stoichjax.sweeps.outcome import EQUILIBRIUM, UNRESOLVED


def orbit_diagram(dataset: xr.Dataset, axes: Any = None, *, states: Sequence[str] | str | None = None) -> Any:
    """Equilibria, peaks and troughs against the swept value, in one panel for each population or each of `states`."""
    if not isinstance(dataset, xr.Dataset) or "peaks" not in dataset or dataset["attractor"].ndim != 1:
        raise StoichjaxError("This plot needs the dataset of stoichjax.orbit_diagram.")
    known = dataset["state"].values.tolist()
    names = [states] if isinstance(states, str) else list(states or dataset["population"].values.tolist() or known)
    for name in names:
        if name not in known:
            raise unknown_name("state", name, known)
    along, kind = dataset[dataset["attractor"].dims[0]], dataset["attractor"].values
    moving = (kind != EQUILIBRIUM) & (kind != UNRESOLVED)
    layers = (
        ("equilibrium", "black", kind == EQUILIBRIUM, ["peaks"]),
        ("peaks", colour(1), moving, ["peaks"]),
        ("troughs", colour(0), moving, ["troughs"]),
        ("unresolved", "0.6", kind == UNRESOLVED, ["peaks", "troughs"]),
    )
    axes = panels(axes, len(names), sharex=True)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        one = dataset.sel(state=name)
        for text, shade, chosen, variables in layers:
            y = np.hstack([one[variable].values[chosen] for variable in variables])
            x, drawn = np.broadcast_to(along.values[chosen, None], y.shape), np.isfinite(y)
            if drawn.any():
                size = 1 if drawn.sum() > 3000 else 2.5
                ax.plot(x[drawn], y[drawn], ".", color=shade, markersize=size, label=text, rasterized=size == 1)
        ax.set_ylabel(literal(f"{name} ({unit})" if (unit := one["unit"].item()) else name))
        if is_logarithmic(np.sort(along.values)):
            ax.set_xscale("log")
    axes[-1].set_xlabel(axis_label(along))
    if axes[0].lines:
        for handle in axes[0].legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False).legend_handles:
            handle.set_markersize(8)
    return axes

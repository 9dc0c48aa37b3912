"""The probability of each regime, from one sweep over draws and conditions."""

import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax.analysis.draws import Draws
from stoichjax.bifurcation.system import Axis
from stoichjax.core.errors import StoichjaxWarning
from stoichjax.sweeps.dataset import regime_names
from stoichjax.sweeps.sweep import sweep

QUANTILES = (0.025, 0.5, 0.975)
# Grid points along each axis, and draws at each point, for a range and for a plane.
_EFFORT = {1: (61, 200), 2: (25, 50)}


def _rows(draws: Draws) -> pd.DataFrame:
    starts = {f"init.{name}": column for name, column in zip(draws.model.state_names, draws.starts.T, strict=True)}
    return pd.DataFrame(draws.parameters | starts)


def regime_probabilities(
    treatments: Mapping[str, Draws], groups: Mapping[str, Draws], axes: Sequence[Axis], progress: bool | None
) -> xr.Dataset:
    """The regimes that the fitted start leads to: at each treatment's own conditions, and over the axes.

    Unresolved and failed runs are regimes of their own, so the probabilities sum to one.
    """
    first = next(iter(treatments.values()))
    points, most = _EFFORT[len(axes)]
    count = min(most, len(first))
    # Cell centres, since models degenerate at the ends of their ranges.
    grid = {axis.name: axis.low + (axis.high - axis.low) * (np.arange(points) + 0.5) / points for axis in axes}
    places = pd.DataFrame(itertools.product(*grid.values()), columns=list(grid))
    # Evenly spaced draws, as neighbours in a chain are alike.
    chosen = np.linspace(0, len(first) - 1, count).astype(int)
    tables = [_rows(draws) for draws in treatments.values()]
    tables += [places.merge(_rows(d).iloc[chosen].drop(columns=list(grid)), how="cross") for d in groups.values()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StoichjaxWarning)
        swept = sweep(first.model, pd.concat(tables, ignore_index=True), progress=progress)
    kinds, present, exponent = (swept[name].to_numpy() for name in ("attractor", "present", "lyapunov"))
    numbers, found = regime_names(kinds, present, exponent, first.model.populations)
    member = numbers[:, None] == np.arange(len(found))
    own, shape = len(treatments) * len(first), (len(groups), *(points for _ in axes), count)
    dims = ("group", *grid)
    result = xr.Dataset(
        {
            "fitted": (("treatment", "regime"), member[:own].reshape(len(treatments), len(first), -1).mean(axis=1)),
            "probability": ((*dims, "regime"), member[own:].reshape(*shape, -1).mean(axis=-2), {"draws": count}),
        },
        {"treatment": list(treatments), "group": list(groups), "regime": [name for *_, name in found], **grid},
    )
    for extreme in ("minimum", "maximum"):
        values = swept[extreme].transpose("set", "state").to_numpy()[own:].reshape(*shape, -1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Where no draw was resolved, the band is NaN.
            result[extreme] = (("quantile", *dims, "state"), np.nanquantile(values, QUANTILES, axis=-2))
    for axis in axes:
        levels = [np.quantile(draws.parameters[axis.name], QUANTILES) for draws in treatments.values()]
        result[f"fitted_{axis.name}"] = (("treatment", "quantile"), levels)
    return result.assign_coords(quantile=list(QUANTILES), state=list(first.model.state_names))

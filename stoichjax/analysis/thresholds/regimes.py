"""The probability of each regime, from one sweep over draws and conditions."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax.analysis.draws import Draws
from stoichjax.analysis.thresholds.result import QUANTILES
from stoichjax.bifurcation.axes import Axis
from stoichjax.core.errors import StoichjaxWarning
from stoichjax.results.notes import Note
from stoichjax.sweeps.dataset import regime_names
from stoichjax.sweeps.sweep import sweep


class _Resolution(NamedTuple):
    places: int
    """Along each axis."""
    most_draws: int
    """At each place. The standard error of a probability is at most 0.5 over the square root of this."""


# Each place and draw is a run to its attractor, so a plane makes do with fewer of both.
_ALONG_RANGE = _Resolution(places=61, most_draws=200)
_OVER_PLANE = _Resolution(places=25, most_draws=50)
# Runs without an answer are expected next to a bifurcation. More than this share at one place can change a reading.
_NOTABLE_SHARE = 0.1


def regime_probabilities(
    treatments: Mapping[str, Draws], groups: Mapping[str, Draws], axes: Sequence[Axis], progress: bool | None
) -> xr.Dataset:
    """The regimes that the fitted start leads to: at each treatment's own conditions, and over the axes.

    Unresolved and failed runs are regimes of their own, so the probabilities sum to one.
    """
    first = next(iter(treatments.values()))
    places, most_draws = _ALONG_RANGE if len(axes) == 1 else _OVER_PLANE
    count = min(most_draws, len(first))
    # Cell centres, since models degenerate at the ends of their ranges.
    grid = {axis.name: axis.low + (axis.high - axis.low) * (np.arange(places) + 0.5) / places for axis in axes}
    as_fitted = pd.concat([_table(draws) for draws in treatments.values()])
    over_grid = pd.concat([_table_over_grid(draws, grid, count) for draws in groups.values()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StoichjaxWarning)
        swept = sweep(first.model, pd.concat([as_fitted, over_grid], ignore_index=True), progress=progress)

    kinds, present, exponent = (swept[name].to_numpy() for name in ("attractor", "present", "lyapunov"))
    numbers, regimes = regime_names(kinds, present, exponent, first.model.populations)
    in_regime = numbers[:, None] == np.arange(len(regimes))
    fitted = in_regime[: len(as_fitted)].reshape(len(treatments), len(first), -1).mean(axis=1)

    def on_grid(rows: np.ndarray) -> np.ndarray:
        """The rows of `over_grid`, as (group, *axes, draw, column)."""
        return rows[len(as_fitted) :].reshape(len(groups), *(places for _ in axes), count, -1)

    dims = ("group", *grid)
    result = xr.Dataset(
        {
            "fitted": (("treatment", "regime"), fitted),
            "probability": ((*dims, "regime"), on_grid(in_regime).mean(axis=-2), {"draws": count}),
        },
        {"treatment": list(treatments), "group": list(groups), "regime": [name for *_, name in regimes], **grid},
    )
    for extreme in ("minimum", "maximum"):
        values = on_grid(swept[extreme].transpose("set", "state").to_numpy())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Where no draw was resolved, the band is NaN.
            result[extreme] = (("quantile", *dims, "state"), np.nanquantile(values, QUANTILES, axis=-2))
    for axis in axes:
        levels = [np.quantile(draws.parameters[axis.name], QUANTILES) for draws in treatments.values()]
        result[f"fitted_{axis.name}"] = (("treatment", "quantile"), levels)
    return result.assign_coords(quantile=list(QUANTILES), state=list(first.model.state_names))


def unresolved_regimes(regimes: xr.Dataset) -> list[Note]:
    """A warning if a treatment, or a place on the grid, has many runs whose regime is not known."""
    unknown = [name for name in regimes["regime"].values.tolist() if name.startswith(("unresolved", "failed"))]
    fitted, anywhere = (
        float(regimes[part].sel(regime=unknown).sum("regime").max()) for part in ("fitted", "probability")
    )
    if max(fitted, anywhere) <= _NOTABLE_SHARE:
        return []
    text = (
        f"Runs failed or had not settled in up to {fitted:.0%} of the draws at the fitted conditions, and up to "
        f"{anywhere:.0%} elsewhere in the range. That is a limit of the solver and no regime of the model, so the "
        "other probabilities there are lower bounds. Look at those places with `simulate` or `bifurcations`."
    )
    return [Note("regimes_unresolved", text)]


def _table(draws: Draws) -> pd.DataFrame:
    """A row for each draw, as `sweep` takes it."""
    starts = {f"init.{name}": column for name, column in zip(draws.model.state_names, draws.starts.T, strict=True)}
    return pd.DataFrame(draws.parameters | starts)


def _table_over_grid(draws: Draws, grid: Mapping[str, np.ndarray], count: int) -> pd.DataFrame:
    """`count` draws at each place of the grid. They are evenly spaced, as neighbours in a chain are alike."""
    chosen = _table(draws).iloc[np.linspace(0, len(draws) - 1, count).astype(int)]
    places = pd.DataFrame(itertools.product(*grid.values()), columns=list(grid))
    return places.merge(chosen.drop(columns=list(grid)), how="cross")

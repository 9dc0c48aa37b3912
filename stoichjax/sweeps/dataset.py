"""A sweep's outcomes as an xarray dataset."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax.core.errors import warn
from stoichjax.core.model import Model
from stoichjax.sweeps.grid import Grid
from stoichjax.sweeps.outcome import (
    APERIODIC,
    CYCLE,
    EQUILIBRIUM,
    KINDS,
    NOT_SETTLED,
    OUTSIDE_DOMAIN,
    REASONS,
    SOLVER_FAILED,
    STEP_LIMIT,
)


def _flags(meanings: Sequence[str]) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings), dtype=np.int8), "flag_meanings": " ".join(meanings)}


# The dimension that each variable adds to those of the cells, and its attributes.
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "attractor": ((), {"long_name": "kind of attractor", **_flags(KINDS)}),
    "present": (("population",), {"long_name": "the population persists on a confirmed attractor"}),
    "minimum": (("state",), {"long_name": "least value on the attractor"}),
    "maximum": (("state",), {"long_name": "greatest value on the attractor"}),
    "mean": (("state",), {"long_name": "time average on the attractor"}),
    "period": ((), {"long_name": "period of a cycle"}),
    "lyapunov": ((), {"long_name": "largest Lyapunov exponent if aperiodic: positive for chaos, 0 for a torus"}),
    "reason": ((), {"long_name": "why a cell is unresolved or failed", **_flags(REASONS)}),
    "steps": ((), {"long_name": "solver steps spent on the cell"}),
}
_VARIABLES |= {f"each_{name}": (("rank", *extra), notes) for name, (extra, notes) in _VARIABLES.items()}
_VARIABLES |= {
    "attractors": ((), {"long_name": "number of distinct attractors found"}),
    "share": (("rank",), {"long_name": "share of the sampled starts that reach each attractor"}),
}
_REMEDIES = {
    STEP_LIMIT: "unresolved at the step limit (raise max_steps, unless they lie on a bifurcation)",
    NOT_SETTLED: "unresolved, as no stable equilibrium or cycle was confirmed (they may lie on a bifurcation)",
    OUTSIDE_DOMAIN: "failed, as the start lies outside the model's domain (change the initial state)",
    SOLVER_FAILED: "failed, as the rates blew up or became undefined (simulate one to see why)",
}


def variables(model: Model, outcomes: np.ndarray) -> dict[str, np.ndarray]:
    """The dataset's variables for an array of outcomes."""
    confirmed = np.isin(outcomes["kind"], (EQUILIBRIUM, CYCLE, APERIODIC))
    populations = np.array([state.population for state in model.states])
    present = ~outcomes["gone"][..., populations] & confirmed[..., None]
    named = {name: outcomes[name].copy() for name in _VARIABLES if name in (outcomes.dtype.names or ())}
    return {"attractor": outcomes["kind"].copy(), "present": present} | named


def on_grid(
    grid: Grid, found: Mapping[str, np.ndarray], notes: Mapping[str, tuple], attrs: dict[str, Any]
) -> xr.Dataset:
    """The dataset of arrays by cell. `notes` gives the dimensions and attributes of any that a sweep lacks."""
    notes, model = {**_VARIABLES, **notes}, grid.model
    dimensions, coordinates = grid.coordinates(
        {"unit", *notes, *(name for extra, _ in notes.values() for name in extra)}
    )
    data = {
        name: ((*dimensions, *notes[name][0]), values.reshape((*grid.shape, *values.shape[1:])), notes[name][1])
        for name, values in found.items()
    }
    if "present" in found:
        coordinates |= {"state": list(model.state_names), "population": np.array(model.populations, dtype=str)}
        coordinates["unit"] = ("state", [state.unit for state in model.states])
    return xr.Dataset(data, coordinates, attrs | {"time_unit": model.time_unit})


def to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """One row for each cell, with columns such as `mean[P]`, and flags by their meanings."""
    cells = dataset["attractor"]
    columns = {
        name: axis.broadcast_like(cells).transpose(*cells.dims).values.ravel() for name, axis in cells.coords.items()
    }
    for name, variable in dataset.data_vars.items():
        values = variable.values.reshape(cells.size, -1)
        if "flag_meanings" in variable.attrs:
            values = np.array(variable.attrs["flag_meanings"].split())[values]
        labels = itertools.product(*(dataset[extra].values.astype(str) for extra in variable.dims[cells.ndim :]))
        for label, column in zip(labels, values.T, strict=True):
            columns[f"{name}[{' '.join(label)}]" if label else name] = column
    return pd.DataFrame(columns)


def warn_of_gaps(reasons: np.ndarray) -> None:
    for reason, remedy in _REMEDIES.items():
        if count := np.count_nonzero(reasons == reason):
            warn(f"{count:,} of {len(reasons):,} cells are {remedy}.")


def counts(dataset: xr.Dataset) -> dict[str, int]:
    """The number of cells of each kind."""
    return dict(
        zip(KINDS, np.bincount(dataset["attractor"].values.ravel(), minlength=len(KINDS)).tolist(), strict=True)
    )


def regime_names(kinds: np.ndarray, present: np.ndarray, exponent: np.ndarray, populations: Sequence[str]) -> tuple:
    """A number for the regime of each cell, and for each number its kind, its populations and its name."""
    torus = (kinds == APERIODIC) & (exponent == 0)
    columns = [kinds.ravel(), present.reshape(kinds.size, len(populations)), torus.ravel()]
    table = np.column_stack(columns).astype(np.int8, order="C")
    _, at, numbers = np.unique(table.view(f"V{table.shape[1]}").ravel(), return_index=True, return_inverse=True)
    regimes = []
    for kind, *living, quasiperiodic in table[at].tolist():
        name = ("torus" if quasiperiodic else "chaos") if kind == APERIODIC else KINDS[kind]
        who = tuple(str(one) for one, alive in zip(populations, living, strict=True) if alive)
        if kind in (EQUILIBRIUM, CYCLE, APERIODIC) and len(populations):
            name = f"{name}: {' + '.join(who) or 'no life'}"
        regimes.append((kind, who, name))
    return numbers.reshape(kinds.shape), regimes

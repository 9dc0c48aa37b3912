"""A scan's findings as an xarray dataset, and that dataset as a table or a summary.

The dimension `point` has an entry for each sort of bifurcation that some cell has. So `value.sel(point=...)` is one
curve or surface over the cells, however the points change their order, and it is NaN where a cell lacks that point.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from stoichjax.analysis.scan.chunk import NO_DIAGRAM, CellStatus, Findings, Search
from stoichjax.bifurcation.diagram.rows import NO_SUBJECT, Detail, PointRows
from stoichjax.bifurcation.family import ModelFamily
from stoichjax.bifurcation.kinds import ON_SWITCH
from stoichjax.bifurcation.records import community
from stoichjax.core.evaluation import switch_of
from stoichjax.sweeps.dataset import CellVariable
from stoichjax.sweeps.grid import SweepGrid

POINT = "point"
_OF_POINT = ("kind", "present", "population", "switch", "direction")
_DIRECTIONS = {1: "rising", -1: "falling", 0: ""}
_NO_NOTE = "none"
_VARIABLES = {
    "value": CellVariable("value of the followed parameter", (POINT,)),
    "changes_attractor": CellVariable("something stable begins, ends or loses stability here", (POINT,)),
    "detail": CellVariable("what sets the point apart from others of its kind", (POINT,), Detail),
    "period": CellVariable("period of the cycle, or of the oscillation at a Hopf point", (POINT,)),
    "location": CellVariable("the equilibrium, or a state on the cycle", (POINT, "state")),
    "status": CellVariable("whether the cell passed every check of a diagram", flags=CellStatus),
    "search": CellVariable("how far the cell was searched for isolated branches", flags=Search),
}


def subjects(family: ModelFamily, points: PointRows) -> list[tuple[str, str]]:
    """For each point the name of the population that enters or leaves, and that of the switch. Either may be empty."""
    model = family.model
    switches = [switch_of(model, gate).name for gate in range(len(family.kinks))]
    states = model.state_names
    return [
        ("", "") if subject == NO_SUBJECT else ("", switches[subject]) if kind in ON_SWITCH else (states[subject], "")
        for kind, subject in zip(points.kind.tolist(), points.subject.tolist(), strict=True)
    ]


def on_grid(grid: SweepGrid, family: ModelFamily, found: Findings, attributes: Mapping[str, object]) -> xr.Dataset:
    points = found.points
    slot, descriptions = _slots(family, points)

    def by_cell(column: np.ndarray, missing: float) -> np.ndarray:
        full = np.full((grid.size, len(descriptions), *column.shape[1:]), missing, dtype=column.dtype)
        full[points.cell, slot] = column
        return full

    codes = list(dict.fromkeys([_NO_NOTE, NO_DIAGRAM, *sorted(note.code for note in found.notes.values())]))
    note = np.zeros(grid.size, dtype=np.int8)
    note[list(found.notes)] = [codes.index(one.code) for one in found.notes.values()]
    known = _VARIABLES | {"note": CellVariable("the code of the first note on the cell's diagram", flags=codes)}
    values = {
        "value": by_cell(points.value, np.nan),
        "changes_attractor": by_cell(points.changes_attractor, False),
        "detail": by_cell(points.detail.astype(np.int8), Detail.NONE),
        "period": by_cell(points.period, np.nan),
        "location": by_cell(points.state, np.nan),
        "status": found.cells.status,
        "search": found.cells.search,
        "note": note,
    }
    dimensions, coordinates = grid.coordinates({*known, *_OF_POINT, POINT, "state", "unit"})
    data = {
        name: ((*dimensions, *known[name].dimensions), one.reshape(*grid.shape, *one.shape[1:]), known[name].attributes)
        for name, one in values.items()
    }
    columns = np.array(descriptions, dtype=str).reshape(-1, 1 + len(_OF_POINT)).T
    coordinates |= {name: (POINT, column) for name, column in zip((POINT, *_OF_POINT), columns, strict=True)}
    model = grid.model
    coordinates |= {"state": list(model.state_names), "unit": ("state", [state.unit for state in model.states])}
    dataset = xr.Dataset(data, coordinates, {**attributes, "time_unit": model.time_unit})
    if unit := model.declared[family.axes[0].name].unit:
        dataset["value"].attrs["units"] = unit
    return dataset


def _slots(family: ModelFamily, points: PointRows) -> tuple[Int[np.ndarray, " point"], list[tuple[str, ...]]]:
    """The place of each point along the dimension, and for each place its name and then the entries of `_OF_POINT`."""
    kinds, kind = np.unique(points.kind, return_inverse=True)
    numbers = np.column_stack([kind, points.face, points.subject, points.direction])
    _, examples, alike = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    example = points.take(examples)
    described = [
        (str(kinds[numbers[row, 0]]), community(family.present(family.faces[face])), *subject, _DIRECTIONS[direction])
        for row, face, subject, direction in zip(
            examples, example.face, subjects(family, example), example.direction.tolist(), strict=True
        )
    ]
    # Several gates can belong to one switch.
    sort = np.array([described.index(one) for one in described], dtype=int)[alike.ravel()]
    # Like points of one cell are numbered in their order.
    ordinal = pd.Series(sort).groupby([points.cell, sort]).cumcount().to_numpy()
    pairs, slot = np.unique(np.column_stack([sort, ordinal]), axis=0, return_inverse=True)
    order = np.argsort(pd.Series(points.value).groupby(slot.ravel()).median().to_numpy(), kind="stable")
    return np.argsort(order)[slot.ravel()], [(_name(described[i], number), *described[i]) for i, number in pairs[order]]


def _name(description: tuple[str, ...], earlier: int) -> str:
    """Such as "transcritical C on P, rising" or "fold on P+C, falling, 2"."""
    kind, present, population, switch, direction = description
    what = " ".join(filter(None, [kind, population, switch, "on", present]))
    return ", ".join(filter(None, [what, direction, str(earlier + 1) if earlier else ""]))


def followed(dataset: xr.Dataset) -> tuple[str, tuple[float, float]]:
    """The parameter along which the points lie, and its range."""
    settings = json.loads(dataset.attrs["settings"])
    return settings["parameter"], tuple(settings["range"])


def _meanings(variable: xr.DataArray) -> np.ndarray:
    return np.array(variable.attrs["flag_meanings"].split())[variable.values]


def to_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each point of each cell, in order. A cell without a point has a row with its status alone."""
    status = dataset["status"]
    cells = {
        name: axis.broadcast_like(status).transpose(*status.dims).values.ravel() for name, axis in status.coords.items()
    }
    cells |= {name: _meanings(dataset[name]).ravel() for name in ("status", "search", "note")}
    shape = (status.size, dataset.sizes[POINT])
    cell, slot = np.nonzero(np.isfinite(dataset["value"].values.reshape(shape)))
    points = {name: dataset[name].values[slot] for name in (POINT, *_OF_POINT)}
    points |= {
        name: dataset[name].values.reshape(shape)[cell, slot] for name in ("value", "changes_attractor", "period")
    }
    points["detail"] = _meanings(dataset["detail"]).reshape(shape)[cell, slot]
    states = dataset["location"].values.reshape(*shape, dataset.sizes["state"])[cell, slot].T
    points |= {f"location[{name}]": column for name, column in zip(dataset["state"].values, states, strict=True)}
    in_order = pd.DataFrame(points, index=cell).iloc[np.lexsort((points["value"], cell))]
    return pd.DataFrame(cells).join(in_order).reset_index(drop=True)


class Summary(NamedTuple):
    """What the command prints."""

    parameter: str
    counts: dict[str, int]
    """The cells with each status."""
    points: list[dict[str, object]]


def summary(dataset: xr.Dataset) -> Summary:
    statuses = np.bincount(dataset["status"].values.ravel(), minlength=len(CellStatus))
    points = []
    for slot in range(dataset.sizes[POINT]):
        value = dataset["value"].isel({POINT: slot})
        described = {name: value[name].item() or None for name in (POINT, *_OF_POINT)}
        points.append(
            described | {"cells": int(value.count()), "lowest": float(value.min()), "highest": float(value.max())}
        )
    counts = {status.name.lower(): int(statuses[status]) for status in CellStatus}
    return Summary(followed(dataset)[0], counts, points)

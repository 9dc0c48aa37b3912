"""The result of `sensitivity`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax.analysis.sensitivity.kinks import DIRECTIONS, Slopes
from stoichjax.core.model import Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell, table

# A relative response below this is rounding, and is shown as zero.
_NONE = 1e-9


def _dataset(rows: str, quantities: Sequence[str], at: Mapping[str, float], found: Slopes) -> xr.Dataset:
    parameters, dims = np.array(list(at.values())), (rows, "quantity", "parameter", "direction")

    def relative(change: np.ndarray, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return change / np.where(value == 0, np.nan, value) + 0.0

    variables = {
        "value": (dims[:2], found.value),
        "derivative": (dims[:3], found.derivative + 0.0),
        "elasticity": (dims[:3], relative(found.derivative * parameters, found.value[..., None])),
        "one_sided_derivative": (dims, found.sided + 0.0),
        "one_sided_elasticity": (dims, relative(found.sided * parameters[:, None], found.sided_value)),
        "lost": (dims[2:], found.lost),
    }
    labels = {"quantity": list(quantities), "parameter": list(at), "direction": list(DIRECTIONS)}
    return xr.Dataset(variables, labels | {"parameter_value": ("parameter", parameters)})


def run_dataset(ts: np.ndarray, quantities: Sequence[str], at: Mapping[str, float], found: Slopes) -> xr.Dataset:
    return _dataset("time", quantities, at, found).assign_coords(time=ts)


def item_dataset(blocks: Sequence[tuple[str, list[str], Slopes]], at: Mapping[str, float]) -> xr.Dataset:
    """The blocks along `item`. A quantity that an item lacks is NaN."""
    every = list(dict.fromkeys(name for _, quantities, _ in blocks for name in quantities))
    parts = [_dataset("item", quantities, at, found).reindex(quantity=every) for _, quantities, found in blocks]
    data = xr.concat(parts, "item", data_vars="all", coords="minimal", compat="override", join="exact")
    labels = [label for label, *_ in blocks]
    labels = [f"{label} (item {i})" if labels.count(label) > 1 else label for i, label in enumerate(labels)]
    return data.assign_coords(item=np.arange(len(blocks)), label=("item", labels))


def one_sided(block: xr.Dataset) -> np.ndarray:
    """For each parameter, whether it has one-sided derivatives only."""
    only = block["derivative"].isnull() & block["one_sided_derivative"].notnull().any("direction")
    return only.any([dim for dim in only.dims if dim != "parameter"]).values


def ranked(block: xr.Dataset) -> pd.DataFrame:
    """The elasticities of one item or run: a column for each quantity, and the strongest parameter first.

    A run's is the root mean square over time of parameter times derivative, over that of the quantity. The index is
    (parameter, direction), with an empty direction where both agree.
    """
    both = xr.concat([block["derivative"].expand_dims(direction=[""]), block["one_sided_derivative"]], "direction")
    if "time" in block.dims:
        size = (block["value"] ** 2).mean("time") ** 0.5
        both = ((both * block["parameter_value"]) ** 2).mean("time") ** 0.5 / size.where(size > 0)
    else:
        both = both.copy(data=np.concatenate([block["elasticity"].values[None], _by_direction(block)]))
    rows = [
        (str(name), direction)
        for name, kinked in zip(block["parameter"].values, one_sided(block), strict=True)
        for direction in (DIRECTIONS if kinked else [""])
    ]
    frame = pd.DataFrame(
        [both.sel(parameter=name, direction=direction).values for name, direction in rows],
        pd.MultiIndex.from_tuples(rows),
        block["quantity"].values.tolist(),
    )
    frame = frame.mask(frame.abs() < _NONE, 0.0)
    strength = frame.abs().max(axis=1).groupby(level=0).transform("max").fillna(0)
    return frame.iloc[np.argsort(-strength.to_numpy().round(9), kind="stable")].dropna(axis=1, how="all")


def _by_direction(block: xr.Dataset) -> np.ndarray:
    return block["one_sided_elasticity"].transpose("direction", ...).values


@result
class Sensitivity(Result):
    """`value`, `derivative` and `elasticity` are labelled by `quantity` and `parameter`, after `time` or `item`.

    On a kink `derivative` is NaN, and `one_sided_derivative` holds one for each `direction` of the parameter. `lost`
    marks the directions in which the item ceases to exist.
    """

    model: Model
    _data: xr.Dataset
    notes: tuple[str, ...]
    _plot = "sensitivity"

    value = property(lambda self: self._data["value"])
    derivative = property(lambda self: self._data["derivative"])
    elasticity = property(lambda self: self._data["elasticity"])
    one_sided_derivative = property(lambda self: self._data["one_sided_derivative"])
    one_sided_elasticity = property(lambda self: self._data["one_sided_elasticity"])
    lost = property(lambda self: self._data["lost"])

    def _blocks(self) -> list[tuple[str, xr.Dataset]]:
        """Each item, or the run, with its own quantities."""
        if "time" in self._data.dims:
            return [("run", self._data)]
        data = self._data if "item" in self._data.dims else self._data.expand_dims("item")
        blocks = [data.isel(item=i) for i in range(data.sizes["item"])]
        has = (one["value"].notnull() | one["one_sided_derivative"].notnull().any(one["lost"].dims) for one in blocks)
        return [(one["label"].item(), one.isel(quantity=own.values)) for one, own in zip(blocks, has, strict=True)]

    def to_pandas(self) -> pd.DataFrame:
        """One row for each time or item, quantity and parameter."""
        frames = []
        for _, block in self._blocks():
            sided = {name: block["one_sided_derivative"].sel(direction=name, drop=True) for name in DIRECTIONS}
            flat = block[["value", "derivative", "elasticity"]].assign(sided)
            frames.append(flat.to_dataframe(list(block["derivative"].dims)).reset_index())
        frame = pd.concat(frames, ignore_index=True)
        first = [
            name for name in ("time", "item", "label", "quantity", "parameter", "parameter_value") if name in frame
        ]
        return frame[[*first, "value", "derivative", "elasticity", *DIRECTIONS]]

    def to_dict(self) -> dict[str, Any]:
        def named(array: xr.DataArray) -> dict[str, Any]:
            return dict(zip(array["parameter"].values, array.transpose("parameter", ...).values, strict=True))

        entries = []
        for label, block in self._blocks():
            for name in block["quantity"].values:
                one = block.sel(quantity=name)
                entry = {"label": label, "quantity": name, "value": one["value"].values}
                entry |= {key: named(one[key]) for key in ("derivative", "elasticity")}
                for direction in DIRECTIONS if one_sided(block).any() else ():
                    side = one.sel(direction=direction)
                    entry[direction] = {key: named(side[f"one_sided_{key}"]) for key in ("derivative", "elasticity")}
                    entry[direction]["lost"] = side["parameter"].values[side["lost"].values]
                entries.append(entry)
        times = {"time": self._data["time"].values} if "time" in self._data.dims else {}
        return (
            times
            | {"parameters": named(self._data["parameter_value"]), "sensitivities": entries}
            | {"warnings": self.notes}
        )

    def to_xarray(self) -> xr.Dataset:
        return self._data.assign_attrs(stamp("sensitivity", self.model, {}), notes=json.dumps(self.notes))

    @classmethod
    def _from_xarray(cls, tree: xr.DataTree, model: Model) -> "Sensitivity":
        return cls(model, tree.to_dataset().drop_attrs(deep=False), read_notes(tree.attrs))

    def __str__(self) -> str:
        return with_notes(
            [_table(label, block) for label, block in self._blocks() if block.sizes["quantity"]], self.notes
        )


def _table(label: str, block: xr.Dataset) -> str:
    frame, timed = ranked(block), "time" in block.dims
    if frame.empty:
        return cell(
            f"The {label} has no elasticities: its quantities are zero, or lack derivatives. --json has the rest."
        )
    rows, single = [], not timed and len(frame.columns) == 1
    # A parameter that is zero has no elasticity, whatever its effect.
    zero = block["parameter"].values[(block["parameter_value"] == 0).values]
    idle = [name for (name, way), row in frame.iterrows() if not (way or name in zero or row.ne(0).any())]
    frame = frame[[name not in idle for name, _ in frame.index]]
    for (name, direction), elasticities in zip(frame.index, frame.to_numpy(), strict=True):
        one = block.sel(parameter=name, quantity=frame.columns[0])
        row = [f"{name} {direction}".strip(), float(one["parameter_value"]), *elasticities]
        if single:
            slope = one["one_sided_derivative"].sel(direction=direction) if direction else one["derivative"]
            row.append(0.0 if row[2] == 0 and row[1] else float(slope))
        if direction and one["lost"].sel(direction=direction):
            row[2:] = ["lost"] * len(row[2:])
        rows.append(row)
    if timed:
        start, end = block["time"].values[[0, -1]]
        heading = f"Elasticities of the run, as root mean squares over the times {start:g} to {end:g}"
    else:
        values = ", ".join(f"{name} = {cell(block['value'].sel(quantity=name).item())}" for name in frame)
        heading = f"Elasticities of the {label}" + ("" if list(frame) == ["value"] else f" ({values})")
    columns = ["elasticity", "derivative"] if single else list(frame)
    return f"{cell(heading)}\n{table(['parameter', 'at', *columns], rows, 4)}" + (
        f"\nNo effect: {', '.join(idle)}" if idle else ""
    )

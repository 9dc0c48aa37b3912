"""Lists of records as netCDF groups.

A field becomes a variable along `item`. A mapping gains a dimension of its keys. An array of its own length in each
record is stored end to end with a `_shape` variable beside it. What fits none of these is JSON text.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stoichjax.core.model import Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import Note, note_attributes


def _encode(name: str, values: list[Any]) -> dict[str, Any]:
    first, kinds = values[0], {type(value) for value in values}
    if kinds in ({float}, {int}, {bool}, {str}):
        return {name: ("item", np.array(values), {"layout": "plain"})}
    same_keys = kinds == {dict} and first and all(list(value) == list(first) for value in values)
    keys = {f"{name}_key": list(first)} if same_keys else {}
    sample = next(iter(first.values())) if same_keys else first
    if same_keys and all(isinstance(entry, float) for entry in first.values()):
        rows = [list(value.values()) for value in values]
        return {name: (("item", *keys), rows, {"layout": "mapping"}), **keys}
    if not isinstance(sample, np.ndarray):
        return {name: ("item", [json.dumps(value) for value in values], {"layout": "json"})}
    arrays = [np.column_stack(list(value.values())) for value in values] if same_keys else values
    joined = np.concatenate(arrays if same_keys else [array.ravel() for array in arrays])
    layout = "columns" if same_keys else "complex" if np.iscomplexobj(joined) else "ragged"
    return {
        name: ((f"{name}_entry", *keys), joined.view(float), {"layout": layout}),
        f"{name}_shape": (("item", f"{name}_axis"), [array.shape for array in arrays]),
        **keys,
    }


def _decode(group: xr.Dataset, name: str) -> list[Any]:
    layout, data = group[name].attrs["layout"], group[name].to_numpy()
    keys = group[f"{name}_key"].to_numpy().tolist() if f"{name}_key" in group else []
    if layout == "plain":
        return data.tolist()
    if layout == "mapping":
        return [dict(zip(keys, row, strict=True)) for row in data.tolist()]
    if layout == "json":
        return [tuple(value) if isinstance(value, list) else value for value in map(json.loads, data)]
    shapes = group[f"{name}_shape"].to_numpy()
    flat = np.ascontiguousarray(data).ravel().view(complex if layout == "complex" else float)
    parts = np.split(flat, np.cumsum(shapes.prod(axis=1))[:-1])
    arrays = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return [dict(zip(keys, array.T, strict=True)) for array in arrays] if layout == "columns" else arrays


def to_tree(
    kind: str, model: Model, settings: Mapping[str, Any], notes: Sequence[Note], **groups: Sequence[Any]
) -> xr.DataTree:
    nodes = {"/": xr.Dataset(attrs=stamp(kind, model, settings) | note_attributes(notes=notes))}
    for group, records in groups.items():
        names = [field.name for field in dataclasses.fields(records[0])] if records else []
        encoded = (_encode(name, [getattr(item, name) for item in records]) for name in names)
        nodes[group] = xr.Dataset({key: value for variables in encoded for key, value in variables.items()})
    return xr.DataTree.from_dict(nodes)


def read_records(tree: xr.DataTree, group: str, cls: type) -> tuple[Any, ...]:
    data = tree[group].to_dataset()
    columns = {field.name: _decode(data, field.name) for field in dataclasses.fields(cls) if field.name in data}
    return tuple(cls(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True))

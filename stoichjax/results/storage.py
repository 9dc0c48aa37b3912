"""Lists of records as netCDF groups, in which each field of the records is a variable with a `FieldLayout`."""

import dataclasses
import enum
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from stoichjax.core.deferred import xr
from stoichjax.core.model import Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import Note, note_attributes

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

RecordT = TypeVar("RecordT", bound="DataclassInstance")
FieldValues: TypeAlias = list[Any]
"""One field of every record: numbers, texts, arrays, mappings of numbers or of arrays, or anything that JSON holds."""


class FieldLayout(enum.StrEnum):
    """How a field is stored. Arrays differ in length, so they stand end to end with their shapes in FIELD_shape."""

    PLAIN = "plain"
    """One number or text for each item."""
    MAPPING = "mapping"
    """A row of numbers for each item, whose names are in FIELD_key."""
    RAGGED = "ragged"
    """A real array for each item."""
    COMPLEX = "complex"
    """A complex array for each item, with its real and imaginary parts in turn."""
    COLUMNS = "columns"
    """Arrays of one length for each item, side by side, whose names are in FIELD_key."""
    JSON = "json"
    """One JSON text for each item, for what fits none of the others."""


def to_tree(
    kind: str,
    model: Model,
    settings: Mapping[str, object],
    notes: Sequence[Note],
    **groups: Sequence["DataclassInstance"],
) -> "xr.DataTree":
    """A result whose root holds its stamp and notes, with a group for each list of records."""
    nodes = {"/": xr.Dataset(attrs=stamp(kind, model, settings) | note_attributes(notes=notes))}
    for group, records in groups.items():
        variables: dict[str, xr.Variable] = {}
        for field in dataclasses.fields(records[0]) if records else ():
            variables |= _encode(field.name, [getattr(item, field.name) for item in records])
        nodes[group] = xr.Dataset(variables)
    return xr.DataTree.from_dict(nodes)


def read_records(tree: "xr.DataTree", group: str, cls: type[RecordT]) -> tuple[RecordT, ...]:
    """The inverse of `to_tree`, for one group. A field that an earlier release did not save takes its default."""
    data = tree[group].to_dataset()
    columns = {field.name: _decode(data, field.name) for field in dataclasses.fields(cls) if field.name in data}
    return tuple(cls(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True))


def _layout(values: FieldValues) -> FieldLayout:
    first = values[0]
    types = {type(value) for value in values}
    if types in ({float}, {int}, {bool}, {str}):
        return FieldLayout.PLAIN
    same_keys = types == {dict} and first and all(list(value) == list(first) for value in values)
    if same_keys and all(isinstance(entry, float) for entry in first.values()):
        return FieldLayout.MAPPING
    if same_keys and isinstance(next(iter(first.values())), np.ndarray):
        return FieldLayout.COLUMNS
    if isinstance(first, np.ndarray):
        return FieldLayout.COMPLEX if any(map(np.iscomplexobj, values)) else FieldLayout.RAGGED
    return FieldLayout.JSON


def _encode(name: str, values: FieldValues) -> "dict[str, xr.Variable]":
    """The variable `name`, and those that its layout needs beside it."""
    layout = _layout(values)
    attributes = {"layout": layout.value}
    if layout is FieldLayout.PLAIN:
        return {name: xr.Variable("item", np.array(values), attributes)}
    if layout is FieldLayout.JSON:
        return {name: xr.Variable("item", [json.dumps(value) for value in values], attributes)}
    keyed = layout in (FieldLayout.MAPPING, FieldLayout.COLUMNS)
    keys = {f"{name}_key": xr.Variable(f"{name}_key", list(values[0]))} if keyed else {}
    if layout is FieldLayout.MAPPING:
        return {name: xr.Variable(("item", *keys), [list(value.values()) for value in values], attributes), **keys}
    arrays = [np.column_stack(list(value.values())) for value in values] if keyed else values
    joined = np.concatenate(arrays if keyed else [array.ravel() for array in arrays])
    return {
        name: xr.Variable((f"{name}_entry", *keys), joined.view(float), attributes),
        f"{name}_shape": xr.Variable(("item", f"{name}_axis"), [array.shape for array in arrays]),
        **keys,
    }


def _decode(group: "xr.Dataset", name: str) -> FieldValues:
    layout = FieldLayout(group[name].attrs["layout"])
    data = group[name].to_numpy()
    keys = group[f"{name}_key"].to_numpy().tolist() if f"{name}_key" in group else []
    if layout is FieldLayout.PLAIN:
        return data.tolist()
    if layout is FieldLayout.MAPPING:
        return [dict(zip(keys, row, strict=True)) for row in data.tolist()]
    if layout is FieldLayout.JSON:
        return [tuple(value) if isinstance(value, list) else value for value in map(json.loads, data)]
    shapes = group[f"{name}_shape"].to_numpy()
    flat = np.ascontiguousarray(data).ravel().view(complex if layout is FieldLayout.COMPLEX else float)
    parts = np.split(flat, np.cumsum(shapes.prod(axis=1))[:-1])
    arrays = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return [dict(zip(keys, array.T, strict=True)) for array in arrays] if layout is FieldLayout.COLUMNS else arrays

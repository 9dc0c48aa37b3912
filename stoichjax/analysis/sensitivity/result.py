"""The result of `sensitivity`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from stoichjax.analysis.sensitivity.items import ItemSlopes
from stoichjax.analysis.sensitivity.kinks import DIRECTIONS, Slopes
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import Note, note_attributes, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell, table

# Elasticities are shown and ranked to this many decimals. The rest is rounding, which must not reorder a table.
_DECIMALS = 9


@result
class Sensitivity(Result):
    """`value`, `derivative` and `elasticity` are labelled by `quantity` and `parameter`, after `time` or `item`.

    On a kink `derivative` is NaN, and `one_sided_derivative` holds one for each `direction` of the parameter. `lost`
    marks the directions in which the item ceases to exist.
    """

    model: Model
    _data: "xr.Dataset"
    notes: tuple[Note, ...]
    _plot = "sensitivity"

    @property
    def value(self) -> "xr.DataArray":
        return self._data["value"]

    @property
    def derivative(self) -> "xr.DataArray":
        return self._data["derivative"]

    @property
    def elasticity(self) -> "xr.DataArray":
        return self._data["elasticity"]

    @property
    def one_sided_derivative(self) -> "xr.DataArray":
        return self._data["one_sided_derivative"]

    @property
    def one_sided_elasticity(self) -> "xr.DataArray":
        return self._data["one_sided_elasticity"]

    @property
    def lost(self) -> "xr.DataArray":
        return self._data["lost"]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time or item, quantity and parameter."""
        frames = []
        for _, data in sections(self):
            sided = {name: data["one_sided_derivative"].sel(direction=name, drop=True) for name in DIRECTIONS}
            flat = data[["value", "derivative", "elasticity"]].assign(sided)
            frames.append(flat.to_dataframe(list(data["derivative"].dims)).reset_index())
        frame = pd.concat(frames, ignore_index=True)
        keys = [name for name in ("time", "item", "label", "quantity", "parameter", "parameter_value") if name in frame]
        return frame[[*keys, "value", "derivative", "elasticity", *DIRECTIONS]]

    def to_dict(self) -> dict[str, object]:
        entries = []
        for section in sections(self):
            directions = DIRECTIONS if section.one_sided.any() else ()
            for name in section.data["quantity"].values:
                one = section.data.sel(quantity=name)
                entry = {
                    "label": section.label,
                    "quantity": name,
                    "value": one["value"].values,
                    "derivative": _by_parameter(one["derivative"]),
                    "elasticity": _by_parameter(one["elasticity"]),
                }
                for direction in directions:
                    side = one.sel(direction=direction)
                    entry[direction] = {
                        "derivative": _by_parameter(side["one_sided_derivative"]),
                        "elasticity": _by_parameter(side["one_sided_elasticity"]),
                        "lost": side["parameter"].values[side["lost"].values],
                    }
                entries.append(entry)
        times = {"time": self._data["time"].values} if "time" in self._data.dims else {}
        parameters = _by_parameter(self._data["parameter_value"])
        return {**times, "parameters": parameters, "sensitivities": entries, "warnings": self.notes}

    def to_xarray(self) -> "xr.Dataset":
        return self._data.assign_attrs(stamp("sensitivity", self.model, {}) | note_attributes(notes=self.notes))

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> Self:
        return cls(model, tree.to_dataset().drop_attrs(deep=False), read_notes(tree.attrs))

    def __str__(self) -> str:
        return with_notes([_table(section) for section in sections(self) if section.data.sizes["quantity"]], self.notes)


class SensitivitySection(NamedTuple):
    """One item of a result, or its run, with the quantities that it has."""

    label: str
    data: "xr.Dataset"

    @property
    def is_run(self) -> bool:
        return "time" in self.data.dims

    @property
    def one_sided(self) -> Bool[np.ndarray, " parameter"]:
        """Whether some quantity has one-sided derivatives only."""
        only = self.data["derivative"].isnull() & self.data["one_sided_derivative"].notnull().any("direction")
        return only.any([dim for dim in only.dims if dim != "parameter"]).values

    def ranked(self) -> "pd.DataFrame":
        """The elasticities, with a column for each quantity and the strongest parameter first.

        A run's is the root mean square over time of parameter times derivative, over that of the quantity. The index
        is (parameter, direction), with an empty direction where both agree.
        """
        data = self.data
        if self.is_run:
            size = _root_mean_square(data["value"])
            responses = _with_directions(data, "derivative") * data["parameter_value"]
            elasticities = _root_mean_square(responses) / size.where(size > 0)
        else:
            elasticities = _with_directions(data, "elasticity")
        rows = [
            (str(name), direction)
            for name, kinked in zip(data["parameter"].values, self.one_sided, strict=True)
            for direction in (DIRECTIONS if kinked else [""])
        ]
        frame = pd.DataFrame(
            [elasticities.sel(parameter=name, direction=direction).values for name, direction in rows],
            index=pd.MultiIndex.from_tuples(rows),
            columns=data["quantity"].values.tolist(),
        )
        frame = frame.mask(frame.abs() < 10.0**-_DECIMALS, 0.0)
        strength = frame.abs().max(axis=1).groupby(level=0).transform("max").fillna(0)
        order = np.argsort(-strength.to_numpy().round(_DECIMALS), kind="stable")
        return frame.iloc[order].dropna(axis=1, how="all")


def sections(found: Sensitivity) -> list[SensitivitySection]:
    data = found._data
    if "time" in data.dims:
        return [SensitivitySection("run", data)]
    if "item" not in data.dims:
        data = data.expand_dims("item")
    listed = []
    for index in range(data.sizes["item"]):
        item = data.isel(item=index)
        has = item["value"].notnull() | item["one_sided_derivative"].notnull().any(["parameter", "direction"])
        listed.append(SensitivitySection(item["label"].item(), item.isel(quantity=has.values)))
    return listed


# From slopes to a dataset.


def run_dataset(ts: np.ndarray, quantities: Sequence[str], at: Mapping[str, float], found: Slopes) -> "xr.Dataset":
    return _dataset("time", quantities, at, found).assign_coords(time=ts)


def item_dataset(entries: Sequence[ItemSlopes], at: Mapping[str, float]) -> "xr.Dataset":
    """The entries along `item`. A quantity that an item lacks is NaN."""
    every = list(dict.fromkeys(name for entry in entries for name in entry.quantities))
    parts = [_dataset("item", entry.quantities, at, entry.slopes).reindex(quantity=every) for entry in entries]
    data = xr.concat(parts, "item", data_vars="all", coords="minimal", compat="override", join="exact")
    labels = [entry.label for entry in entries]
    labels = [f"{label} (item {i})" if labels.count(label) > 1 else label for i, label in enumerate(labels)]
    return data.assign_coords(item=np.arange(len(entries)), label=("item", labels))


def _dataset(rows: str, quantities: Sequence[str], at: Mapping[str, float], found: Slopes) -> "xr.Dataset":
    parameters = np.array(list(at.values()))
    ordinary = (rows, "quantity", "parameter")
    sided = (*ordinary, "direction")

    def relative(change: np.ndarray, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return change / np.where(value == 0, np.nan, value) + 0.0

    # Adding zero turns -0.0 into 0.0.
    variables = {
        "value": ((rows, "quantity"), found.value),
        "derivative": (ordinary, found.derivative + 0.0),
        "elasticity": (ordinary, relative(found.derivative * parameters, found.value[..., None])),
        "one_sided_derivative": (sided, found.sided + 0.0),
        "one_sided_elasticity": (sided, relative(found.sided * parameters[:, None], found.sided_value)),
        "lost": (("parameter", "direction"), found.lost),
    }
    labels = {"quantity": list(quantities), "parameter": list(at), "direction": list(DIRECTIONS)}
    return xr.Dataset(variables, labels | {"parameter_value": ("parameter", parameters)})


# From a dataset to tables.


def _by_parameter(array: "xr.DataArray") -> dict[str, np.ndarray]:
    return dict(zip(array["parameter"].values, array.transpose("parameter", ...).values, strict=True))


def _with_directions(data: "xr.Dataset", name: str) -> "xr.DataArray":
    """A variable under the direction "", beside its one-sided values."""
    return xr.concat([data[name].expand_dims(direction=[""]), data[f"one_sided_{name}"]], "direction")


def _root_mean_square(array: "xr.DataArray") -> "xr.DataArray":
    return (array**2).mean("time") ** 0.5


def _table(section: SensitivitySection) -> str:
    label, data = section
    frame = section.ranked()
    if frame.empty:
        return cell(
            f"The {label} has no elasticities: its quantities are zero, or lack derivatives. --json has the rest."
        )
    # A parameter that is zero has no elasticity, whatever its effect.
    at_zero = data["parameter"].values[(data["parameter_value"] == 0).values]
    idle = [
        name for (name, direction), row in frame.iterrows() if not (direction or name in at_zero or row.ne(0).any())
    ]
    frame = frame[[name not in idle for name, _ in frame.index]]

    with_derivative = not section.is_run and len(frame.columns) == 1
    rows = []
    for (name, direction), elasticities in zip(frame.index, frame.to_numpy(), strict=True):
        one = data.sel(parameter=name, quantity=frame.columns[0])
        at = float(one["parameter_value"])
        figures: list[float | str] = list(elasticities)
        if with_derivative:
            slope = one["one_sided_derivative"].sel(direction=direction) if direction else one["derivative"]
            rounded_zero = elasticities[0] == 0 and at != 0
            figures.append(0.0 if rounded_zero else float(slope))
        if direction and one["lost"].sel(direction=direction):
            figures = ["lost"] * len(figures)
        rows.append([f"{name} {direction}".strip(), at, *figures])

    columns = ["elasticity", "derivative"] if with_derivative else list(frame)
    lines = [cell(_heading(section, list(frame))), table(["parameter", "at", *columns], rows, digits=4)]
    if idle:
        lines.append(f"No effect: {', '.join(idle)}")
    return "\n".join(lines)


def _heading(section: SensitivitySection, quantities: list[str]) -> str:
    label, data = section
    if section.is_run:
        start, end = data["time"].values[[0, -1]]
        return f"Elasticities of the run, as root mean squares over the times {start:g} to {end:g}"
    if quantities == ["value"]:  # A point's label holds its location.
        return f"Elasticities of the {label}"
    values = ", ".join(f"{name} = {cell(data['value'].sel(quantity=name).item())}" for name in quantities)
    return f"Elasticities of the {label} ({values})"

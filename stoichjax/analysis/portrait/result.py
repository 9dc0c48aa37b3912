"""The result of `portrait`."""

import json
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.records import Cycle, Equilibrium, as_dict
from stoichjax.bifurcation.results import Cycles, Equilibria
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, hidden, record, result
from stoichjax.results.storage import read_records, to_tree


@record
class Line:
    kind: str
    """"nullcline", "switch" or "orbit"."""
    name: str
    """That of the state or the switch, or the number of the orbit."""
    points: dict[str, Float[np.ndarray, " vertex"]] = hidden()
    """The values of the two states. A NaN parts the pieces of a line."""


class Side(NamedTuple):
    """One side of a switch, and the place at which a figure names it."""

    switch: str
    name: str
    x: float
    y: float


@result
class Portrait(Result):
    """A phase plane over the `ranges` of two states. `lines` holds its nullclines, switching lines and orbits.

    Any further state is `held` at a value, or is among those that are `balanced`. `in_plane` says for each of the
    `equilibria` whether it has those values, and so lies on the nullclines.
    """

    model: Model
    ranges: dict[str, tuple[float, float]]
    held: dict[str, float]
    balanced: tuple[str, ...]
    lines: tuple[Line, ...]
    equilibria: tuple[Equilibrium, ...]
    in_plane: tuple[bool, ...]
    cycles: tuple[Cycle, ...]
    notes: tuple[Note, ...]
    _sides: tuple[Side, ...]
    _grid: "xr.Dataset"
    """Where the state is `real`, and on a coarser grid the `flow`."""
    _plot = "portrait"

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each vertex of each line, and of each cycle. `piece` numbers the unbroken stretches."""
        paths = [(one.kind, one.name, one.points) for one in self.lines]
        paths += [("cycle", str(number), one.states) for number, one in enumerate(self.cycles, 1)]
        frames = []
        for kind, name, points in paths:
            vertices = pd.DataFrame({state: points[state] for state in self.ranges})
            labels = pd.DataFrame({"line": kind, "of": name, "piece": vertices.isna().any(axis=1).cumsum()})
            frames.append(pd.concat([labels, vertices], axis=1).dropna())
        return (
            pd.concat(frames, ignore_index=True)
            if frames
            else pd.DataFrame(columns=["line", "of", "piece", *self.ranges])
        )

    def _settings(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("ranges", "held", "balanced")}

    def to_dict(self) -> dict[str, object]:
        return self._settings() | {
            "equilibria": [
                as_dict(one) | {"in_plane": on} for one, on in zip(self.equilibria, self.in_plane, strict=True)
            ],
            "cycles": [as_dict(one) for one in self.cycles],
            "lines": [vars(one) for one in self.lines],
            "warnings": self.notes,
        }

    def to_xarray(self) -> "xr.DataTree":
        settings = self._settings() | {"in_plane": self.in_plane, "sides": self._sides}
        groups = {"lines": self.lines, "equilibria": self.equilibria, "cycles": self.cycles}
        tree = to_tree("portrait", self.model, settings, self.notes, **groups)  # type: ignore[arg-type]
        tree["grid"] = xr.DataTree(self._grid)
        return tree

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Portrait":
        settings = json.loads(tree.attrs["settings"])
        return cls(
            model=model,
            ranges={name: tuple(ends) for name, ends in settings["ranges"].items()},
            held=settings["held"],
            balanced=tuple(settings["balanced"]),
            lines=read_records(tree, "lines", Line),
            equilibria=read_records(tree, "equilibria", Equilibrium),
            in_plane=tuple(settings["in_plane"]),
            cycles=read_records(tree, "cycles", Cycle),
            notes=read_notes(tree.attrs),
            _sides=tuple(map(Side._make, settings["sides"])),
            _grid=tree["grid"].to_dataset(),
        )

    def __str__(self) -> str:
        ranges = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.ranges.items())
        parts = [f"Phase plane of {self.model.name}: {ranges}"]
        if self.equilibria:
            parts.append(str(Equilibria(self.model, {}, self.equilibria, ())))
        if self.cycles:
            parts.append(str(Cycles(self.model, {}, self.cycles, ())))
        return with_notes(parts, self.notes)


def default_states(model: Model) -> tuple[str, str]:
    """The first and the last population, which as a rule are a producer and its grazer."""
    names = model.populations if len(model.populations) > 1 else model.state_names
    return names[0], names[-1]


def other_states(held: dict[str, float], balanced: tuple[str, ...]) -> str:
    """Such as "Q in balance, y2 = 0.3"."""
    parts = [f"{', '.join(balanced)} in balance"] if balanced else []
    return ", ".join([*parts, *(f"{name} = {value:.3g}" for name, value in held.items())])

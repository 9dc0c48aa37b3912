"""The result of `bifurcations` along one parameter."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stoichjax.bifurcation.records import Branch, Interval, Point, as_dict, community, state_text
from stoichjax.core.model import Model
from stoichjax.results.notes import read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.storage import read_records, to_tree
from stoichjax.results.text import table

_GROUPS = {"points": Point, "crossings": Point, "branches": Branch, "intervals": Interval}


def _where(point: Point) -> str:
    return state_text(point.state) if point.period is None else f"period {point.period:.7g}"


@result
class Diagram(Result):
    """Branches of equilibria and cycles along one parameter, with their bifurcations and attractors.

    `crossings` are the places where an equilibrium changes side and nothing else happens. `notes` says what is
    unfinished or unexplained, and is empty when the diagram is `complete`.
    """

    model: Model
    initial: dict[str, float]
    parameter: str
    range: tuple[float, float]
    cycles: bool
    notes: tuple[str, ...]
    points: tuple[Point, ...]
    crossings: tuple[Point, ...]
    branches: tuple[Branch, ...]
    intervals: tuple[Interval, ...]
    _plot = "diagram"

    @property
    def complete(self) -> bool:
        return not self.notes

    def to_pandas(self) -> pd.DataFrame:
        """One row for each bifurcation."""
        details = ("criticality", "frequency", "period", "snic", "population", "switch", "changes_attractor")
        return pd.DataFrame(
            {"kind": point.kind, "value": point.value, "present": community(point.present)}
            | {name: getattr(point, name) for name in details}
            | {f"state.{name}": value for name, value in point.state.items()}
            | {f"gradient.{name}": value for name, value in (point.gradient or {}).items()}
            for point in self.points
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "points": [as_dict(point) for point in self.points],
            "switch_crossings": [as_dict(point) for point in self.crossings],
            "intervals": [as_dict(interval) | {"bistable": interval.bistable} for interval in self.intervals],
            "branches": [as_dict(branch) for branch in self.branches],
            "complete": self.complete,
            "warnings": self.notes,
        }

    def to_xarray(self) -> xr.DataTree:
        settings = {name: getattr(self, name) for name in ("initial", "parameter", "range", "cycles")}
        return to_tree("diagram", self.model, settings, self.notes, **{name: getattr(self, name) for name in _GROUPS})

    @classmethod
    def _from_xarray(cls, tree: xr.DataTree, model: Model) -> "Diagram":
        settings = json.loads(tree.attrs["settings"])
        groups = {name: read_records(tree, name, record) for name, record in _GROUPS.items()}
        return cls(model, **settings | {"range": tuple(settings["range"])} | groups, notes=read_notes(tree.attrs))

    def __str__(self) -> str:
        name = self.parameter
        rows = [
            [point.value, point.label, community(point.present), point.changes_attractor, _where(point)]
            for point in self.points
        ]
        header = [name, "bifurcation", "present", "changes attractor", "where"]
        parts = [table(header, rows, 8) if rows else f"No bifurcation for {name} in {list(self.range)}."]
        if self.crossings:
            places = (f"{point.value:.7g} ({point.switch}, {community(point.present)})" for point in self.crossings)
            parts.append(f"Harmless switch crossings at {name} = {', '.join(places)}")
        nothing = "no stable equilibrium or cycle found" if self.cycles else "no stable equilibrium"
        rows = [
            [one.lower, one.upper, (" and ".join(one.attractors) or nothing) + " (bistable)" * one.bistable]
            for one in self.intervals
        ]
        parts.append(table(["from", "to", "attractors" if self.cycles else "attractors (cycles not sought)"], rows, 7))
        if graded := [point for point in self.points if point.gradient is not None]:
            names = [k for k in graded[0].gradient or {} if any(np.abs((p.gradient or {})[k]) > 1e-9 for p in graded)]
            rows = [[p.value, p.kind, *(np.round((p.gradient or {})[k], 9) + 0.0 for k in names)] for p in graded]
            parts.append(f"Derivative of each {name} with respect to\n" + table([name, "bifurcation", *names], rows, 4))
        return with_notes(parts, self.notes)

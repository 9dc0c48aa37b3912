"""The result of `bifurcations` in a plane of two parameters."""

import json

from stoichjax.bifurcation.records import Curve, Junction, as_dict, community, community_text, state_text
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.storage import read_records, to_tree
from stoichjax.results.text import table


@result
class Plane(Result):
    """Bifurcation curves, and the `points` at which they meet or end. `notes` is empty when it is `complete`."""

    model: Model
    initial: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    cycles: bool
    notes: tuple[Note, ...]
    curves: tuple[Curve, ...]
    points: tuple[Junction, ...]
    _plot = "plane"

    @property
    def complete(self) -> bool:
        return not self.notes

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each computed point of each curve."""
        return pd.DataFrame(
            {"curve": number, **vars(curve), "present": community(curve.present)}
            | dict(zip(curve.points, row, strict=True))
            for number, curve in enumerate(self.curves)
            for row in zip(*curve.points.values(), strict=True)
        ).drop(columns="points", errors="ignore")

    def to_dict(self) -> dict[str, object]:
        return {
            "curves": [as_dict(curve) for curve in self.curves],
            "points": [as_dict(point) for point in self.points],
            "complete": self.complete,
            "warnings": self.notes,
        }

    def to_xarray(self) -> "xr.DataTree":
        settings = {"initial": self.initial, "ranges": self.ranges, "cycles": self.cycles}
        return to_tree("plane", self.model, settings, self.notes, curves=self.curves, points=self.points)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Plane":
        settings = json.loads(tree.attrs["settings"])
        settings["ranges"] = {name: tuple(ends) for name, ends in settings["ranges"].items()}
        found = {"curves": read_records(tree, "curves", Curve), "points": read_records(tree, "points", Junction)}
        return cls(model, **settings | found, notes=read_notes(tree.attrs))

    def __str__(self) -> str:
        def end(curve: Curve, index: int) -> str:
            return "(" + ", ".join(f"{values[index]:.5g}" for values in curve.points.values()) + ")"

        def present(item: Curve | Junction) -> str:
            return community_text(self.model, item.present)

        curves = sorted(self.curves, key=lambda curve: (not curve.changes_attractor, curve.label))
        rows = [[c.label, present(c), c.changes_attractor, end(c, 0), end(c, -1)] for c in curves]
        header = ["curve", "present", "changes attractor", f"from ({', '.join(self.ranges)})", "to"]
        parts = [table(header, rows) if rows else "No bifurcation curve was found in this plane."]
        if self.points:
            rows = [[p.kind, state_text(p.values), present(p), ", ".join(p.curves)] for p in self.points]
            parts.append(table(["point", "where", "present", "curves"], rows))
        return with_notes(parts, self.notes)

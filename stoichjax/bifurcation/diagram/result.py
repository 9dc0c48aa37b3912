"""The result of `bifurcations` along one parameter."""

import json

import numpy as np

from stoichjax.bifurcation.records import (
    Branch,
    Interval,
    Point,
    as_dict,
    community,
    community_text,
    of_community,
    state_text,
)
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.storage import read_records, to_tree
from stoichjax.results.text import table

_GROUPS = ("points", "crossings", "branches", "intervals")
# A derivative is printed to this many decimals. Below them it is the error of the point, and stands for zero.
_DECIMALS = 9


def _where(point: Point) -> str:
    if point.heteroclinic:
        return " and ".join(f"({state_text(saddle)})" for saddle in point.saddles)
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
    notes: tuple[Note, ...]
    points: tuple[Point, ...]
    crossings: tuple[Point, ...]
    branches: tuple[Branch, ...]
    intervals: tuple[Interval, ...]
    _plot = "diagram"

    @property
    def complete(self) -> bool:
        return not self.notes

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each bifurcation."""
        details = ("criticality", "frequency", "period", "snic", "population", "switch", "changes_attractor")
        return pd.DataFrame(
            {"kind": point.kind, "value": point.value, "present": community(point.present)}
            | {name: getattr(point, name) for name in details}
            | {"heteroclinic": point.heteroclinic}
            | {f"state.{name}": value for name, value in point.state.items()}
            | {f"gradient.{name}": value for name, value in (point.gradient or {}).items()}
            for point in self.points
        )

    def to_dict(self) -> dict[str, object]:
        return {
            "parameter": self.parameter,
            "points": [as_dict(point) for point in self.points],
            "switch_crossings": [as_dict(point) for point in self.crossings],
            "intervals": [as_dict(interval) | {"bistable": interval.bistable} for interval in self.intervals],
            "branches": [as_dict(branch) for branch in self.branches],
            "complete": self.complete,
            "warnings": self.notes,
        }

    def to_xarray(self) -> "xr.DataTree":
        settings = {name: getattr(self, name) for name in ("initial", "parameter", "range", "cycles")}
        return to_tree("diagram", self.model, settings, self.notes, **{name: getattr(self, name) for name in _GROUPS})

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Diagram":
        settings = json.loads(tree.attrs["settings"])
        return cls(
            model,
            **settings | {"range": tuple(settings["range"])},
            notes=read_notes(tree.attrs),
            points=read_records(tree, "points", Point),
            crossings=read_records(tree, "crossings", Point),
            branches=read_records(tree, "branches", Branch),
            intervals=read_records(tree, "intervals", Interval),
        )

    def __str__(self) -> str:
        parts = [
            self._table_of_points(),
            self._crossings_text(),
            self._table_of_intervals(),
            self._table_of_gradients(),
        ]
        return with_notes(parts, self.notes)

    def _present(self, point: Point) -> str:
        return community_text(self.model, point.present)

    def _attractors(self, interval: Interval) -> str:
        lifeless = {f"{kind} {community(())}": of_community(kind, self.model, ()) for kind in ("equilibrium", "cycle")}
        return " and ".join(lifeless.get(one, one) for one in interval.attractors)

    def _table_of_points(self) -> str:
        if not self.points:
            return f"No bifurcation was found for {self.parameter} in {list(self.range)}."
        rows = [
            [point.value, point.label, self._present(point), point.changes_attractor, _where(point)]
            for point in self.points
        ]
        return table([self.parameter, "bifurcation", "present", "changes attractor", "where"], rows, 8)

    def _crossings_text(self) -> str:
        places = [f"{point.value:.7g} ({point.switch}, {self._present(point)})" for point in self.crossings]
        return f"Harmless switch crossings at {self.parameter} = {', '.join(places)}" if places else ""

    def _table_of_intervals(self) -> str:
        with_cycles = self.cycles or self.model.depends_on_time
        nothing = "no stable equilibrium or cycle found" if with_cycles else "no stable equilibrium found"
        rows = [
            [one.lower, one.upper, (self._attractors(one) or nothing) + (" (bistable)" if one.bistable else "")]
            for one in self.intervals
        ]
        unsought = "longer cycles" if self.model.depends_on_time else "cycles"
        return table(["from", "to", "attractors" if self.cycles else f"attractors ({unsought} not sought)"], rows, 7)

    def _table_of_gradients(self) -> str:
        """It leaves out the parameters that move no point."""
        gradients = {point: point.gradient for point in self.points if point.gradient is not None}
        if not gradients:
            return ""
        names = [
            name
            for name in next(iter(gradients.values()))
            if any(abs(gradient[name]) > 10.0**-_DECIMALS for gradient in gradients.values())
        ]
        # Adding 0.0 turns -0.0 into it.
        rows = [
            [point.value, point.kind, *(np.round(gradient[name], _DECIMALS) + 0.0 for name in names)]
            for point, gradient in gradients.items()
        ]
        title = f"Derivative of each {self.parameter} with respect to"
        return f"{title}\n{table([self.parameter, 'bifurcation', *names], rows, 4)}"

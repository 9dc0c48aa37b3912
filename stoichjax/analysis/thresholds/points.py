"""The bifurcations in every draw, from a scan in which each draw is a cell."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Int

from stoichjax.analysis.draws import Draws
from stoichjax.analysis.scan.chunk import ScanPlan
from stoichjax.analysis.scan.dataset import subjects
from stoichjax.analysis.scan.passes import all_passes, cells_in_chunk, scales_of
from stoichjax.analysis.thresholds.effects import effects
from stoichjax.analysis.thresholds.occurrences import Description, Occurrence
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.diagram.rows import PointRows
from stoichjax.bifurcation.family import ModelFamily, with_values
from stoichjax.bifurcation.kinds import ON_SWITCH, Kind
from stoichjax.sweeps.execution.chunks import ChunkRunner
from stoichjax.sweeps.execution.executors import LocalThreads
from stoichjax.sweeps.grid import START_PREFIX, SweepGrid


class PointsInDraws:
    """With `cycles`, and for a forced model, each draw takes a full diagram."""

    def __init__(self, family: ModelFamily, draws: Draws, cycles: bool, progress: bool | None) -> None:
        self.family = family
        self.draws = draws
        grid = _as_cells(family, draws)
        plan = ScanPlan.of(family, grid.model, cycles)
        if family.model.depends_on_time and not cycles:
            # Cycles with the period of the forcing are found by few trials, and there are many draws.
            plan = dataclasses.replace(plan, thorough_diagrams=False)
        executor = LocalThreads(jax.default_device.value or "cpu")
        runner = ChunkRunner(
            scales_of(grid, plan), plan, executor, cells_in_chunk(executor, plan, len(draws)), progress
        )
        found = all_passes(runner, thorough=False)
        self._points = found.points
        self.failed = found.notes
        """For each draw whose list cannot be trusted, the reason."""
        self.occurrences: list[list[Occurrence]] = [[] for _ in range(len(draws))]
        for draw, occurrence in zip(found.points.cell.tolist(), _occurrences(family, found.points), strict=True):
            self.occurrences[draw].append(occurrence)

    def effects(self, rows: Int[np.ndarray, " point"]) -> Float[np.ndarray, "point leaf"] | None:
        """The `effects` of the leaves on like points, or None if they are not known for that kind."""
        points = self._points.take(rows)
        if points.kind[0] not in (Kind.TRANSCRITICAL, Kind.FOLD, Kind.HOPF, *ON_SWITCH):
            return None
        frames = self.family.frames(_starts(self.family, self.draws)[points.cell])
        return effects(Cells(self.family, self.draws.leaves[points.cell], frames), points)


def _starts(family: ModelFamily, draws: Draws) -> Float[np.ndarray, "draw state"]:
    """A draw's own start matters only where it sets a conserved total."""
    return draws.starts if family.pivots else np.broadcast_to(family.start, draws.starts.shape)


def _as_cells(family: ModelFamily, draws: Draws) -> SweepGrid:
    """The model has the medians of the draws, since the scales of cells are reckoned from its own values."""
    axes = {name: draws.parameters[name] for name in draws.varying if name != family.axes[0].name}
    starts = _starts(family, draws)
    axes |= {START_PREFIX + name: column for name, column in zip(draws.model.state_names, starts.T, strict=True)}
    model = with_values(draws.model, {name: np.median(values) for name, values in draws.parameters.items()})
    return SweepGrid(model, np.median(starts, axis=0), axes, scattered=True)


def _occurrences(family: ModelFamily, points: PointRows) -> list[Occurrence]:
    present = {face: family.present(family.faces[face]) for face in set(points.face.tolist())}
    named = zip(points.kind.tolist(), points.face.tolist(), subjects(family, points), strict=True)
    descriptions = (
        Description(kind, present[face], one or None, switch or None) for kind, face, (one, switch) in named
    )
    # Only the residents place a point. The same scales must serve all draws.
    resident = Cells.only(family).resident[points.face]
    least, greatest = np.moveaxis(family.coordinates(points.extent), 1, 0) * resident
    places = np.column_stack([family.axes[0].position(points.value), (least + greatest) / 2, greatest - least])
    rising = (direction > 0 if direction else None for direction in points.direction.tolist())
    columns = (points.value.tolist(), places, points.changes_attractor.tolist(), points.orientation.tolist())
    return list(map(Occurrence, descriptions, *columns, rising, range(len(places))))

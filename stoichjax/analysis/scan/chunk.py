"""The work on one chunk of a scan's cells: all their branches in one batch, and a diagram for each cell in doubt."""

import dataclasses
import enum
import threading
from concurrent.futures import CancelledError
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.bifurcation.axes import SPAN, Axis, Ranges
from stoichjax.bifurcation.cells import Cells
from stoichjax.bifurcation.continuation.problem import Cause
from stoichjax.bifurcation.diagram.audit import in_doubt, loose_branches
from stoichjax.bifurcation.diagram.cut import Cut
from stoichjax.bifurcation.diagram.rows import PointRows, rows_of_branches, rows_of_cut
from stoichjax.bifurcation.equilibria.branches import THOROUGH, BranchEffort, BranchSearch
from stoichjax.bifurcation.equilibria.choices import systems_of
from stoichjax.bifurcation.equilibria.events import events_of
from stoichjax.bifurcation.equilibria.table import BranchTable
from stoichjax.bifurcation.family import ModelFamily, probes_of, with_values
from stoichjax.bifurcation.field import ModelStructure
from stoichjax.bifurcation.kinds import Kind
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.core.placement import on_cpu
from stoichjax.numerics.conservation import find_pivots
from stoichjax.numerics.scales import Scales
from stoichjax.results.notes import Note
from stoichjax.sweeps.cell_scales import ScaledCells
from stoichjax.sweeps.integration.batches import cancelled
from stoichjax.sweeps.plan import ChunkArrays

NO_DIAGRAM = "no_diagram"
"""The code of the note on a cell that has failed."""

HINTS_OF_CELL = 8
"""A cell tells its neighbours where this many of its loose branches lie."""

# Invasions and the index theorem do the rest. A scan in which that may not suffice is searched again, thoroughly.
_QUICK = BranchEffort(places=4, starts_at_place=1, starts_in_gap=1)
# A loose branch that runs out of the range is looked for this far inside it, where it lasts longest.
_INSIDE_RANGE = 1e-4

_compiling = threading.Lock()
_compiled: set[ModelStructure] = set()


class CellStatus(enum.IntEnum):
    COMPLETE = 0
    """The cell has passed every check of a diagram."""
    INCOMPLETE = 1
    """Its points are true ones, but its diagram has a note, and so others may be missing."""
    FAILED = 2
    """No diagram can be made of it."""


class Search(enum.IntEnum):
    """How far a cell was searched for branches that are connected to no other."""

    QUICK = 0
    THOROUGH = 1
    """With the starts of a single diagram."""
    DIAGRAM = 2
    """It had a diagram of its own."""


class CellRows(NamedTuple):
    status: Int[np.ndarray, " cell"]
    search: Int[np.ndarray, " cell"]
    loose: Int[np.ndarray, " cell"]
    """The number of its `loose_branches`."""
    hints: Float[np.ndarray, "cell hint 2"]
    """A position and the face of each, and then NaN."""

    @classmethod
    def blank(cls, count: int) -> "CellRows":
        status, search = (np.full(count, flag.value, dtype=np.int8) for flag in (CellStatus.COMPLETE, Search.DIAGRAM))
        return cls(status, search, np.zeros(count, dtype=np.int16), np.full((count, HINTS_OF_CELL, 2), np.nan))


@dataclasses.dataclass
class Findings:
    """Of some cells, which the points and the notes count from 0."""

    cells: CellRows
    points: PointRows
    notes: dict[int, Note]
    """The first of each cell that has any."""

    def to_arrays(self) -> ChunkArrays:
        notes = {
            "note.cell": np.array(list(self.notes), dtype=int),
            "note.code": np.array([note.code for note in self.notes.values()], dtype=str),
            "note.text": np.array([note.text for note in self.notes.values()], dtype=str),
        }
        points = {f"point.{name}": column for name, column in self.points._asdict().items()}
        return self.cells._asdict() | points | notes

    @classmethod
    def from_arrays(cls, arrays: ChunkArrays) -> Self:
        notes = zip(*(arrays[f"note.{part}"].tolist() for part in ("cell", "code", "text")), strict=True)
        return cls(
            CellRows(*(arrays[name] for name in CellRows._fields)),
            PointRows(*(arrays[f"point.{name}"] for name in PointRows._fields)),
            {cell: Note(code, text) for cell, code, text in notes},
        )


@dataclasses.dataclass(frozen=True)
class ScanPlan:
    """What every chunk shares. The start and the scales are those of one cell."""

    model: Model
    start: Float[np.ndarray, " state"]
    axis: Axis
    scales: Scales
    cycles: bool
    batched: bool
    """Otherwise each cell needs a diagram of its own."""
    thorough_diagrams: bool = True
    """As a `Cut` is or is not `thorough`."""

    @classmethod
    def of(cls, family: ModelFamily, model: Model, cycles: bool) -> Self:
        """`family` is that of one cell, and `model` has the values that all share."""
        # Which choices of sides are left out of a large search depends on the parameters.
        alone = cycles or family.model.depends_on_time or systems_of(family).pruned
        return cls(model, family.start, family.axes[0], family.scales, cycles, batched=not alone)

    @property
    def ranges(self) -> Ranges:
        return {self.axis.name: (self.axis.low, self.axis.high)}

    def family(self) -> ModelFamily:
        return ModelFamily(self.model, self.start, (self.axis,), self.scales)

    def model_of(self, cells: ScaledCells, cell: int) -> Model:
        return with_values(self.model, {name: values[cell] for name, values in cells.parameters.items()})


def scan_chunk(
    plan: ScanPlan, cells: ScaledCells, thorough: Bool[np.ndarray, " cell"], hints: Float[np.ndarray, "cell hint 2"]
) -> ChunkArrays:
    """`hints` say where a cell is searched closely."""
    structure = plan.family().structure
    if structure not in _compiled:
        # Threads would each compile the same kernels, so one of them searches a cell first.
        with _compiling:
            if plan.batched and structure not in _compiled:
                _add_batch(plan, cells, np.zeros(1, dtype=int), thorough, hints, _nothing(plan, len(thorough)))
            _compiled.add(structure)

    found = _nothing(plan, len(thorough))
    if plan.batched and len(batch := _with_same_totals(plan, cells)):
        _add_batch(plan, cells, batch, thorough, hints, found)
    for cell in np.flatnonzero(found.cells.search == Search.DIAGRAM).tolist():
        if (stop := cancelled.get()) is not None and stop.is_set():
            raise CancelledError
        # A single diagram is serial work, whatever device the batch has run on.
        with jax.default_device(None), on_cpu():
            _add_diagram(plan, cells, cell, np.vstack([hints[cell], found.cells.hints[cell]]), found)
    return found.to_arrays()


def _nothing(plan: ScanPlan, count: int) -> Findings:
    return Findings(CellRows.blank(count), PointRows.empty(len(plan.start), len(plan.family().kinks)), {})


def _with_same_totals(plan: ScanPlan, cells: ScaledCells) -> Int[np.ndarray, " some"]:
    """The cells that conserve the plan's totals. One that conserves more has lines of equilibria, which are noticed."""

    def conserves(cell: int) -> bool:
        return find_pivots(probes_of(plan.model_of(cells, cell), [plan.axis]), cells.sizes[cell]) == plan.scales.pivots

    every = np.arange(len(cells.pace))
    return every[[*map(conserves, every.tolist())]] if plan.scales.pivots else every


def _add_batch(
    plan: ScanPlan,
    cells: ScaledCells,
    batch: Int[np.ndarray, " some"],
    thorough: Bool[np.ndarray, " cell"],
    hints: Float[np.ndarray, "cell hint 2"],
    found: Findings,
) -> None:
    """Search the cells of the `batch` together, and enter those that are not in doubt."""
    family = plan.family()
    leaves = np.tile(family.values([0.0]), (len(batch), 1))
    for name, values in cells.parameters.items():
        leaves[:, family.leaf(name)] = values[batch]
    frames = np.stack(np.broadcast_arrays(cells.starts, cells.sizes, cells.pace[:, None]), axis=1)
    search = BranchSearch(Cells(family, leaves, frames[batch]))
    search.explore([THOROUGH if wanted else _QUICK for wanted in thorough[batch]])
    search.search_closely(hints[batch])

    table = search.table
    events = events_of(table)
    events = events.take(events.kind != Kind.SWITCH_CROSSING)
    sure = ~in_doubt(search, events)
    points = rows_of_branches(table, events.take(sure[table.cell[table.branch[events.node]]]))
    found.points = PointRows.joined([found.points, points._replace(cell=batch[points.cell])])
    found.cells.search[batch[sure]] = np.where(thorough[batch[sure]], Search.THOROUGH, Search.QUICK)
    _enter_loose(table, batch, found.cells)


def _add_diagram(
    plan: ScanPlan, cells: ScaledCells, cell: int, hints: Float[np.ndarray, "hint 2"], found: Findings
) -> None:
    try:
        family = ModelFamily.of(plan.model_of(cells, cell), plan.ranges, cells.starts[cell])
    except StoichjaxError as error:
        found.cells.status[cell] = CellStatus.FAILED
        found.notes[cell] = Note(NO_DIAGRAM, str(error))
        return
    cut = Cut(family, cycles=plan.cycles, thorough=plan.thorough_diagrams, snic=plan.cycles, hints=hints)
    points = rows_of_cut(cut)
    found.points = PointRows.joined([found.points, points._replace(cell=points.cell + cell)])
    if cut.equilibria is not None:
        _enter_loose(cut.equilibria, np.array([cell]), found.cells)
    if cut.notes:
        found.cells.status[cell] = CellStatus.INCOMPLETE
        found.notes[cell] = cut.notes[0]


def _enter_loose(table: BranchTable, numbers: Int[np.ndarray, " cell"], rows: CellRows) -> None:
    """Count the loose branches of the table's cells, which have these `numbers`, and say where each would last."""
    rows.loose[numbers] = 0
    rows.hints[numbers] = np.nan
    for branch in loose_branches(table).tolist():
        cell = numbers[table.cell[branch]]
        first, last = table.tips[branch]
        positions = table.position[first : last + 1]
        at_range = positions[[0, -1]][table.have_cause(table.ends[branch], Cause.RANGE)]
        place = at_range[0] if len(at_range) else (positions.min() + positions.max()) / 2
        inside = np.clip(place, _INSIDE_RANGE, SPAN - _INSIDE_RANGE)
        rows.hints[cell, rows.loose[cell] % HINTS_OF_CELL] = inside, table.face[branch]
        rows.loose[cell] += 1

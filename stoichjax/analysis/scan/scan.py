"""The bifurcations along one parameter, for every cell of a grid or table of other parameters."""

import collections
from collections.abc import Mapping

import numpy as np
import xarray as xr

from stoichjax.analysis.scan import dataset
from stoichjax.analysis.scan.chunk import CellStatus, Findings, ScanPlan
from stoichjax.analysis.scan.passes import all_passes, cells_in_chunk, scales_of
from stoichjax.bifurcation.axes import SPAN, Ranges
from stoichjax.bifurcation.family import ModelFamily, with_values
from stoichjax.bifurcation.signs import undeclared_signs
from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.core.placement import on_host
from stoichjax.results.files import PathLike, check_output
from stoichjax.results.netcdf import check_replaceable, save, stamp
from stoichjax.results.notes import Note, note_attributes
from stoichjax.sweeps.doubts import first_of
from stoichjax.sweeps.execution.chunks import ChunkRunner
from stoichjax.sweeps.execution.devices import DeviceChoice
from stoichjax.sweeps.execution.executors import DaskClient, choose_executor
from stoichjax.sweeps.execution.store import ChunkStore, identity_of_grid
from stoichjax.sweeps.grid import Over, SweepGrid, make_grid, require_room

# A cell of a small model has about ten points, which are held as rows and then in the dataset.
_BYTES_PER_CELL_AND_STATE = 1000
# The shares of the range at which a few cells are checked for states that go negative.
_SHARES_FOR_SIGNS = (0.0, 0.51, 1.0)


@on_host
def scan(
    model: Model,
    along: Ranges,
    over: Over,
    *,
    cycles: bool = False,
    thorough: bool = False,
    initial: Initial = None,
    out: PathLike | None = None,
    chunk: int | None = None,
    device: DeviceChoice = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The bifurcations `along` one range, such as `{"b": (0, 16)}`, in each cell of a grid or table of other values.

    `over` maps parameters to the values of an axis, as in `sweep`. A list of mappings or a pandas table gives scattered
    parameter sets, along the dimension `set`. The start, `initial` or an axis such as "init.N", sets the value of any
    total that the model conserves.

    In the result, `value` holds the place of each `point` in each cell, and NaN where the cell has no such point.
    `status` says whether a cell is complete. The points are those of equilibria. `cycles=True` adds those of cycles,
    and takes a full diagram for each cell, which is about a hundred times slower. A forced model always does.

    A large scan makes the full search for isolated branches in a sample of its cells, and in all of them once any has
    shown such a branch. `thorough=True` makes it in all cells in any case.

    With `out`, finished chunks of `chunk` cells are stored beside that file, so that the same call resumes, and the
    result is saved there. `device` is "cpu", "gpu", "gpu:1" or JAX devices; `client` is a Dask client.
    """
    if not isinstance(along, Mapping) or len(along) != 1:
        raise StoichjaxError('Give the range of one parameter to follow, as in {"b": (0, 16)}, and then the cells.')
    grid = make_grid(model, over, initial)
    if not grid.axes:
        raise StoichjaxError("A scan needs a parameter to vary from cell to cell. For one diagram, use bifurcations.")
    if both := set(along) & set(grid.axes):
        raise StoichjaxError(f"{both.pop()} is the parameter to follow, so it cannot also vary from cell to cell.")
    require_room(grid.size, _BYTES_PER_CELL_AND_STATE * len(model.states))
    executor = choose_executor(device, client)
    families = _some_families(grid, along)
    plan = ScanPlan.of(families[0], families[0].model, bool(cycles))
    chunk = cells_in_chunk(executor, plan, grid.size) if chunk is None else require_count("chunk", chunk)
    axis = plan.axis
    settings = {
        "parameter": axis.name,
        "range": [axis.low, axis.high],
        "cycles": plan.cycles,
        "thorough": bool(thorough),
    }
    scales = scales_of(grid, plan)
    store = None
    if out is not None:
        check_replaceable(check_output(out))
        store = ChunkStore(check_output(out), identity_of_grid(scales.grid) | settings, chunk)

    found = all_passes(ChunkRunner(scales, plan, executor, store.chunk if store else chunk, progress, store), thorough)
    notes = [*_signs(families), *_notes_on_cells(grid, found)]
    attributes = stamp("scan", model, settings | {"initial": grid.initial}) | note_attributes(notes=notes)
    result = dataset.on_grid(grid, families[0], found, attributes)
    if out is not None and store is not None:
        save(result, out)
        store.remove()
    for note in notes:
        warn(note)
    return result


def _some_families(grid: SweepGrid, along: Ranges) -> list[ModelFamily]:
    """Those of the middle cell, the last and the first. If none has a diagram, the fault is not in a cell."""
    middle = np.ravel_multi_index(tuple(count // 2 for count in grid.shape), grid.shape)
    cells = grid.cells(np.array(list(dict.fromkeys([middle, grid.size - 1, 0]))))
    families = []
    errors = []
    for cell, start in enumerate(cells.starts):
        model = with_values(grid.model, {name: values[cell] for name, values in cells.parameters.items()})
        try:
            families.append(ModelFamily.of(model, along, start))
        except StoichjaxError as error:
            errors.append(error)
    if not families:
        raise errors[0]
    return families


def _signs(families: list[ModelFamily]) -> list[Note]:
    """A state that is not declared signed is a fault of the model, and shows in any of its cells."""
    positions = [[share * SPAN] for share in _SHARES_FOR_SIGNS]
    notes = (undeclared_signs(family, positions) for family in families if not family.model.depends_on_time)
    return next(filter(None, notes), [])


def _notes_on_cells(grid: SweepGrid, found: Findings) -> list[Note]:
    """One for each code, which quotes its first cell."""
    cells = collections.defaultdict(list)
    for cell, note in found.notes.items():
        cells[note.code].append(cell)
    notes = []
    for first, *others in cells.values():
        where = first_of(grid, np.arange(grid.size) == first)
        verdict = "failed" if found.cells.status[first] == CellStatus.FAILED else "may lack points"
        note = found.notes[first]
        notes.append(note.reworded(f"{1 + len(others):,} of {grid.size:,} cells {verdict}.{where} {note}"))
    return notes

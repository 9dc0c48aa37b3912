"""Map a model's attractors over a grid, or over a list of parameter sets."""

import xarray as xr

from stoichjax.core.declarations import require_count
from stoichjax.core.model import Initial, Model
from stoichjax.numerics.steppers.choice import AUTOMATIC, SolverChoice
from stoichjax.results.files import PathLike, check_output
from stoichjax.results.netcdf import check_replaceable, save, stamp
from stoichjax.sweeps import dataset
from stoichjax.sweeps.cell_scales import CellScales, ScaledCells
from stoichjax.sweeps.doubts import warn_of_doubts
from stoichjax.sweeps.execution.chunks import ChunkRunner, chunk_size
from stoichjax.sweeps.execution.devices import DeviceChoice
from stoichjax.sweeps.execution.executors import DaskClient, choose_executor
from stoichjax.sweeps.execution.store import ChunkStore, identity
from stoichjax.sweeps.grid import Over, make_grid, require_room
from stoichjax.sweeps.limitation import limitations
from stoichjax.sweeps.multistability.search import every_attractor
from stoichjax.sweeps.outcome import unresolved
from stoichjax.sweeps.plan import DEFAULT_MAX_STEPS, DEFAULT_RTOL, ChunkArrays, SweepPlan

# The search for every attractor holds about this many outcomes for each cell, with the copies that it makes.
_OUTCOMES_WITH_STARTS = 6


def sweep(
    model: Model,
    over: Over,
    *,
    initial: Initial = None,
    starts: int = 1,
    seed: int = 0,
    rtol: float = DEFAULT_RTOL,
    max_steps: int = DEFAULT_MAX_STEPS,
    out: PathLike | None = None,
    chunk: int | None = None,
    device: DeviceChoice = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    solver: SolverChoice = AUTOMATIC,
) -> xr.Dataset:
    """The attractor that the model reaches from its initial state, in each cell.

    `over` maps parameters, or initial states such as "init.P", to the values of an axis. A list of mappings or a
    pandas table gives scattered parameter sets, along the dimension `set`.

    With `starts` above 1 the sweep also looks for every other attractor: from that many starts in all, drawn with
    `seed`, from unstable equilibria and from the attractors of neighbouring cells. `rtol` is the tolerance on the way
    to an attractor; its figures are refined further. A start that takes `max_steps` is left unresolved.

    With `out`, finished chunks of `chunk` cells are stored beside that file, so that the same call resumes, and the
    result is saved there. `device` is "cpu", "gpu", "gpu:1" or JAX devices; `client` is a Dask client.

    `solver` is "auto", for a tuned Tsit5 that hands stiff stretches to Rodas4, or any diffrax solver, by a name such
    as "kvaerno5" or as an object. That solver then takes every step.
    """
    grid = make_grid(model, over, initial)
    several = require_count("starts", starts) > 1
    outcome_bytes = sum(field.nbytes for field in unresolved(1, len(model.states)))
    require_room(grid.size, outcome_bytes * (_OUTCOMES_WITH_STARTS if several else 1))
    executor = choose_executor(device, client)
    scales = CellScales(grid, with_balanced=several)
    plan = SweepPlan.checked(scales, solver, rtol, max_steps, starts, seed)
    chunk = chunk_size(executor, grid.size, plan.cost_of_a_cell) if chunk is None else require_count("chunk", chunk)
    store = None
    if out is not None:
        check_replaceable(check_output(out))
        store = ChunkStore(check_output(out), identity(grid, plan), chunk)
    runner = ChunkRunner(scales, plan, executor, store.chunk if store else chunk, progress, store)

    found = every_attractor(runner) if several else runner.gather("Sweeping", from_own_start)
    found = {**found, **limitations(grid, found)}
    result = dataset.on_grid(grid, found, stamp("sweep", model, plan.settings | {"initial": grid.initial}))
    if out is not None and store is not None:
        save(result, out)
        store.remove()
    warn_of_doubts(grid, found)
    return result


def from_own_start(plan: SweepPlan, cells: ScaledCells) -> ChunkArrays:
    """The dataset's variables for one chunk."""
    return dataset.variables(plan.model.template, plan.classify(plan.constants(cells), cells.starts))

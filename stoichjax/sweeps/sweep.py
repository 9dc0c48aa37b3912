"""Map a model's attractors over a grid, or over a list of parameter sets."""

from typing import Any

import numpy as np
import xarray as xr

from stoichjax.core.declarations import require_count
from stoichjax.core.model import Initial, Model
from stoichjax.results.files import PathLike, check_output
from stoichjax.results.netcdf import check_replaceable, save, stamp
from stoichjax.sweeps import dataset, outcome, survey
from stoichjax.sweeps.execution.executors import choose
from stoichjax.sweeps.execution.stages import Stages, chunk_size
from stoichjax.sweeps.execution.store import Store, identity
from stoichjax.sweeps.grid import Over, make_grid, require_room
from stoichjax.sweeps.multistability.census import Census
from stoichjax.sweeps.survey import MAX_STEPS, RTOL, Plan


def sweep(
    model: Model,
    over: Over,
    *,
    initial: Initial = None,
    starts: int = 1,
    seed: int = 0,
    rtol: float = RTOL,
    max_steps: int = MAX_STEPS,
    out: PathLike | None = None,
    chunk: int | None = None,
    device: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The attractor that the model reaches from its initial state, in each cell.

    `over` maps parameters, or initial states such as "init.P", to the values of an axis. A list of mappings or a
    pandas table gives scattered parameter sets, along the dimension `set`.

    With `starts` above 1 the sweep also looks for every other attractor: from that many starts in all, drawn with
    `seed`, from unstable equilibria and from the attractors of neighbouring cells. `rtol` is the tolerance on the way
    to an attractor; its figures are refined further. A start that takes `max_steps` is left unresolved.

    With `out`, finished chunks of `chunk` cells are stored beside that file, so that the same call resumes, and the
    result is saved there. `device` is "cpu", "gpu", "gpu:1" or JAX devices; `client` is a Dask client.
    """
    grid = make_grid(model, over, initial)
    several = require_count("starts", starts) > 1
    require_room(grid.size, outcome.outcome_type(len(model.states)).itemsize * (6 if several else 1))
    executor = choose(device, client)
    chunk = chunk_size(executor, grid.size, starts) if chunk is None else require_count("chunk", chunk)
    plan, store = Plan.checked(grid, starts, seed, rtol, max_steps), None
    if out is not None:
        check_replaceable(check_output(out))
        store = Store(check_output(out), identity(grid, plan.settings), chunk)
    stages = Stages(grid, plan, executor, store, store.chunk if store else chunk, progress)

    found = _every_attractor(stages) if several else stages.gather("Sweeping", survey.from_own_start)
    result = dataset.on_grid(grid, found, {}, stamp("sweep", model, plan.settings | {"initial": grid.initial}))
    if out is not None and store is not None:
        save(result, out)
        store.remove()
    dataset.warn_of_gaps(found["reason"])
    return result


def _every_attractor(stages: Stages) -> dict[str, np.ndarray]:
    grid, census, stage = stages.grid, Census(stages.grid), 0
    first = outcome.unknown(grid.size, len(grid.initial))
    for cells, found in stages.run(stage, "Sweeping", survey.from_starts, range(grid.size)):
        first[cells] = found["first"]
        census.add(cells, found)
    while len(borders := census.next_round()):
        stage += 1
        for cells, found in stages.run(stage, "From neighbours", survey.from_neighbours, borders, census.offers):
            first["steps"][cells] += found["steps"]
            census.add(cells, found)
    return dataset.variables(grid.model, first) | census.variables()

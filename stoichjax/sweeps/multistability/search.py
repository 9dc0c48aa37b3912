"""Look for every attractor of each cell, in passes over the grid.

The first pass runs sampled starts, and starts beside each cell's equilibria. Each later pass offers the attractors that
are new to the neighbouring cells, which carries one into cells where its basin is too small to be hit by chance.
"""

import itertools

import numpy as np

from stoichjax.sweeps import dataset
from stoichjax.sweeps.cell_scales import ScaledCells
from stoichjax.sweeps.execution.chunks import ChunkRunner
from stoichjax.sweeps.multistability import seeds
from stoichjax.sweeps.multistability.census import AttractorCensus
from stoichjax.sweeps.multistability.tally import AttractorTally, distinct
from stoichjax.sweeps.outcome import Outcomes, unresolved
from stoichjax.sweeps.plan import ChunkArrays, SweepPlan
from stoichjax.sweeps.records import joined, put, take

# The fewest points in a cell from which its equilibria are sought. Newton's method is cheap beside an orbit.
_LEAST_GUESSES = 16


def every_attractor(runner: ChunkRunner) -> dict[str, np.ndarray]:
    """The dataset's variables for each cell's own start, and for all its attractors."""
    grid = runner.grid
    census = AttractorCensus(grid)
    own = unresolved(grid.size, len(grid.initial))
    for cells, found in runner.run(0, "Sweeping", from_starts, range(grid.size)):
        put(own, cells, Outcomes.from_structured(found["first"]))
        census.add(cells, AttractorTally.from_arrays(found))

    for number in itertools.count(1):
        offers = census.new_offers()
        if not len(offers.cell):
            break
        for cells, found in runner.run(number, "From neighbours", from_neighbours, np.unique(offers.cell), offers.to):
            own.steps[cells] += found["steps"]
            census.add(cells, AttractorTally.from_arrays(found))
    return dataset.variables(grid.model, own) | census.variables()


def from_starts(plan: SweepPlan, cells: ScaledCells) -> ChunkArrays:
    """The tally of all starts of each cell, and as `first` the outcome of its own, with the steps of all."""
    model = plan.model
    constants = plan.constants(cells)
    count = len(constants)
    sampled = seeds.sampled(model, constants, cells, plan.starts, plan.seed)
    cell = np.repeat(np.arange(count), plan.starts)
    outcomes = plan.classify(constants[cell], sampled.reshape(len(cell), -1))
    steps = np.bincount(cell, outcomes.steps, count)
    found = distinct(AttractorTally(cell, np.full(len(cell), 1 / plan.starts), outcomes))

    guesses = sampled
    if plan.starts < _LEAST_GUESSES:
        guesses = seeds.sampled(model, constants, cells, _LEAST_GUESSES, plan.seed)
    cell, states = seeds.beside_equilibria(model, constants, guesses, found)
    if len(cell):
        more = plan.classify(constants[cell], states)
        steps += np.bincount(cell, more.steps, count)
        found = distinct(joined([found, AttractorTally(cell, np.zeros(len(cell)), more)]))

    own = take(outcomes, plan.starts * np.arange(count))._replace(steps=steps.astype(np.int64))
    return {"first": own.to_structured(), **found.to_arrays()}


def from_neighbours(plan: SweepPlan, cells: ScaledCells, offered: AttractorTally) -> ChunkArrays:
    """The tally of starts on the `offered` attractors of other cells, and the steps that they took."""
    constants = plan.constants(cells)
    states = seeds.on_attractors(plan.model, offered.outcomes, cells.starts[offered.cell], cells.sizes[offered.cell])
    outcomes = plan.classify(constants[offered.cell], states)
    steps = np.bincount(offered.cell, outcomes.steps, len(constants)).astype(np.int64)
    return {"steps": steps, **distinct(offered._replace(outcomes=outcomes)).to_arrays()}

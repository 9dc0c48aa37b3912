"""The work on one chunk of cells, wherever it runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from stoichjax.core.declarations import require_between, require_count
from stoichjax.sweeps.confirm.classify import classify
from stoichjax.sweeps.dataset import variables
from stoichjax.sweeps.grid import Grid
from stoichjax.sweeps.integration.system import System
from stoichjax.sweeps.multistability import seeds
from stoichjax.sweeps.multistability.census import tally

RTOL, MAX_STEPS = 1e-6, 3_000_000
# The fewest points in a cell from which its equilibria are sought.
_GUESSES = 16


@dataclasses.dataclass(frozen=True)
class Plan:
    """What every chunk of a sweep shares."""

    system: System
    starts: int
    seed: int
    rtol: float
    max_steps: int

    @classmethod
    def checked(cls, grid: Grid, starts: int, seed: int, rtol: float, max_steps: int) -> Self:
        starts, seed = require_count("starts", starts, most=10_000), require_count("seed", seed, 0)
        rtol, max_steps = require_between("rtol", rtol, 1e-12, 1e-4), require_count("max_steps", max_steps)
        return cls(grid.system(), starts, seed, rtol, max_steps)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "system"}

    def classify(self, constants: np.ndarray, states: np.ndarray, limit: int | None = None) -> np.ndarray:
        return classify(self.system, constants, states, self.rtol, limit or self.max_steps)


def from_own_start(plan: Plan, values: Mapping[str, np.ndarray], own: np.ndarray) -> dict[str, np.ndarray]:
    """The dataset's variables for the cells with these parameters and starts."""
    return variables(plan.system.template, plan.classify(plan.system.constants(values, own), own))


def from_starts(plan: Plan, values: Mapping[str, np.ndarray], own: np.ndarray) -> dict[str, np.ndarray]:
    """The outcome of each cell's `own` start as `first`, and the `tally` of all its starts."""
    system, constants = plan.system, plan.system.constants(values, own)
    sampled = seeds.sampled(system, constants, own, plan.starts, plan.seed)
    cell = np.repeat(np.arange(len(own)), plan.starts)
    outcomes = plan.classify(constants[cell], sampled.reshape(len(cell), -1))
    first, found = outcomes[:: plan.starts].copy(), tally(cell, outcomes, np.full(len(cell), 1 / plan.starts))
    guesses = sampled if plan.starts >= _GUESSES else seeds.sampled(system, constants, own, _GUESSES, plan.seed)
    home, states = seeds.beside_equilibria(system, constants, guesses, found)
    more = plan.classify(constants[home], states) if len(home) else outcomes[:0]
    first["steps"] = np.bincount(np.hstack([cell, home]), np.hstack([outcomes["steps"], more["steps"]]))
    shares = np.hstack([found["share"], np.zeros(len(home))])
    return {"first": first, **tally(np.hstack([found["cell"], home]), np.hstack([found["outcome"], more]), shares)}


def from_neighbours(
    plan: Plan, values: Mapping[str, np.ndarray], own: np.ndarray, cell: np.ndarray, offered: np.ndarray
) -> dict[str, np.ndarray]:
    """The `tally` of starts on the `offered` attractors of other cells, and the steps that they took."""
    constants = plan.system.constants(values, own)
    outcomes = plan.classify(constants[cell], seeds.on_attractors(plan.system, offered, own[cell]))
    steps = np.bincount(cell, outcomes["steps"], len(own)).astype(np.int64)
    return {"steps": steps, **tally(cell, outcomes, np.zeros(len(cell)))}

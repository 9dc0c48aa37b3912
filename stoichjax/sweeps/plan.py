"""What every chunk of a sweep shares, wherever it runs."""

import dataclasses
from typing import Self, TypeAlias

import numpy as np

from stoichjax.core.declarations import require_between, require_count
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.moments import at_time, is_plain
from stoichjax.numerics.forcing import require_period
from stoichjax.numerics.steppers.choice import AUTOMATIC, SolverChoice, chosen_stepper
from stoichjax.sweeps.cell_scales import CellScales, ScaledCells
from stoichjax.sweeps.confirm.classify import classify
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel
from stoichjax.sweeps.laps.classify import classify_laps
from stoichjax.sweeps.outcome import Outcomes
from stoichjax.sweeps.records import LaneVectors

ChunkArrays: TypeAlias = dict[str, np.ndarray]
"""The result of a chunk, by the names under which it is stored."""

DEFAULT_RTOL = 1e-6
DEFAULT_MAX_STEPS = 3_000_000

# A cycle is refined at tolerances below `rtol`, which needs room above rounding error. Above this range the error of a
# lap would be as large as the accuracy that is promised for its figures.
_RTOL_RANGE = (1e-12, 1e-4)
# All starts of a cell must fit in one chunk.
_MOST_STARTS = 10_000
# A start of a model with time or jumps counts as this many, so that even a small grid is shared among the cores.
_COST_OF_LAPS = 8


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    model: LaneModel
    solver: str
    """The name under which results record the solver."""
    starts: int
    seed: int
    rtol: float
    max_steps: int

    @classmethod
    def checked(
        cls, scales: CellScales, solver: SolverChoice, rtol: float, max_steps: int, starts: int = 1, seed: int = 0
    ) -> Self:
        stepper = chosen_stepper(solver)
        try:
            hash(stepper)
        except TypeError:
            raise StoichjaxError("The options of a sweep's solver must be plain numbers, not arrays.") from None
        if scales.grid.model.depends_on_time:
            require_period(scales.sample_of_models(), scales.cells(np.zeros(1, int)).sizes[0], "A sweep")
        return cls(
            solver=AUTOMATIC if stepper is None else stepper.name,
            starts=require_count("starts", starts, most=_MOST_STARTS),
            seed=require_count("seed", seed, 0),
            rtol=require_between("rtol", rtol, *_RTOL_RANGE),
            max_steps=require_count("max_steps", max_steps),
            # Starts are checked and chosen at the time at which they are made.
            model=LaneModel(at_time(scales.grid.model, 0.0), scales.pivots(), stepper),
        )

    @property
    def settings(self) -> dict[str, str | float]:
        return {name: getattr(self, name) for name in ("starts", "seed", "rtol", "max_steps", "solver")}

    @property
    def cost_of_a_cell(self) -> int:
        """In starts of a plain model, for choosing the size of a chunk."""
        return self.starts * (1 if is_plain(self.model.template) else _COST_OF_LAPS)

    def constants(self, cells: ScaledCells) -> ConstantRows:
        return self.model.constants(cells.parameters, cells.starts, cells.sizes, cells.pace)

    def classify(self, constants: ConstantRows, states: LaneVectors, max_steps: int | None = None) -> Outcomes:
        method = classify if is_plain(self.model.template) else classify_laps
        return method(self.model, constants, states, self.rtol, max_steps or self.max_steps)

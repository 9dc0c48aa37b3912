"""Send lanes through the kernel, leg by leg, and choose each lane's method between legs.

Legs are short because a block runs until its last lane stops. Between legs the lanes that have stopped leave, and the
rest fill whole blocks again. By default a lane starts with Tsit5, and Rodas4 takes over for as long as it is stiff.
"""

import numpy as np
from jaxtyping import Float

from stoichjax.numerics.batching import padded
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.sweeps.integration.batches import batch_shape, compiled
from stoichjax.sweeps.integration.kernel import CHANGED_FIELDS, field_rows, trace_leg
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus
from stoichjax.sweeps.records import LaneCounts, LaneIndex, LaneMask, PerLane

LONGEST_LEG = 4096
"""In steps. It bounds how long a lane keeps the wrong method, and how long an interrupt waits."""
# `finish` starts with legs of this many steps, and lengthens each by a quarter as the lanes prove to be long.
_FIRST_LEG = 128

_EXPLICIT = Tsit5()
_IMPLICIT = Rodas4()
# Rodas4 takes over when this share of a leg's steps were stiff, and keeps the lane while that share is. The gap
# between the two stops a lane from changing at every leg.
_STIFF_SHARE_TO_ENTER = 0.7
_STIFF_SHARE_TO_STAY = 0.3
# A leg of fewer steps than this says too little to change the method.
_FEWEST_VOTES = 24
# Rodas4 takes seconds to compile, so it is not called for a lane that may be done within this many steps anyway.
_STEPS_BEFORE_IMPLICIT = 400


def advance(model: LaneModel, lanes: Lanes, budget: LaneCounts | int) -> Lanes:
    """Take lanes, all of which are running, up to `budget` steps further."""
    packed = _PackedLanes(model, lanes)
    packed.run_leg(np.ones(lanes.size, bool), budget)
    return packed.unpack()


def finish(model: LaneModel, lanes: Lanes, limit: PerLane | float) -> Lanes:
    """Advance until each lane stops, or its count of steps passes `limit`."""
    packed = _PackedLanes(model, lanes)
    budget = _FIRST_LEG
    while (going := (packed.fields.status == LaneStatus.RUNNING.value) & (packed.fields.steps < limit)).any():
        packed.run_leg(going, budget)
        budget = min(budget + budget // 4, LONGEST_LEG)
    return packed.unpack()


class _PackedLanes:
    """Lanes as the kernel takes them: one matrix of floats, by row and lane, which legs change in place."""

    def __init__(self, model: LaneModel, lanes: Lanes) -> None:
        self._model = model
        self._lanes = lanes
        self._shape = batch_shape()
        self._rows = np.concatenate([*map(_as_rows, lanes), np.zeros((1, lanes.size))], dtype=float)
        self._pause = self._rows[-1]
        self.fields = Lanes(*[self._rows[rows] for rows in field_rows(lanes)])
        """Views of the rows."""

    def unpack(self) -> Lanes:
        changed = {
            name: getattr(self.fields, name).T.astype(getattr(self._lanes, name).dtype, order="C")
            for name in (*CHANGED_FIELDS, "implicit")
        }
        return self._lanes._replace(**changed)

    def run_leg(self, going: LaneMask, budget: LaneCounts | int) -> None:
        steps_before = self.fields.steps.copy()
        stiff_steps = np.zeros(len(going))
        implicit = self.fields.implicit > 0
        self._pause[:] = steps_before + budget
        for stepper, chosen in self._steppers(going, implicit):
            index = chosen.nonzero()[0]
            # Like lanes share a block, which then skips the work that none of them needs.
            index = index[self.fields.measured[index].argsort(kind="stable")]
            for first in range(0, len(index), self._shape.call):
                part = index[first : first + self._shape.call]
                results = self._call_kernel(stepper, part)
                self._rows[: len(results) - 1, part] = results[:-1]
                stiff_steps[part] = results[-1]
        self.fields.implicit[:] = _needs_implicit(implicit, self.fields.steps, steps_before, stiff_steps)

    def _steppers(self, going: LaneMask, implicit: LaneMask) -> list[tuple[Stepper, LaneMask]]:
        if self._model.stepper is not None:
            return [(self._model.stepper, going)]
        return [(_EXPLICIT, going & ~implicit), (_IMPLICIT, going & implicit)]

    def _call_kernel(self, stepper: Stepper, part: LaneIndex) -> Float[np.ndarray, "row chosen"]:
        """The rows of `LegState` after a leg of the lanes in `part`."""
        shape = self._shape
        used = -(-len(part) // shape.block)
        by_block = padded(part, used * shape.block).reshape(used, shape.block)
        blocks = np.empty((shape.call // shape.block, len(self._rows), shape.block))
        blocks[:used] = self._rows.take(by_block, axis=1).swapaxes(0, 1)
        results = np.asarray(compiled(trace_leg, self._model, stepper, shape)(blocks, used))[:used].swapaxes(0, 1)
        return results.reshape(len(results), -1)[:, : len(part)]


def _as_rows(field: np.ndarray) -> Float[np.ndarray, "row lane"]:
    return field[None] if field.ndim == 1 else field.T


def _needs_implicit(implicit: LaneMask, steps: PerLane, steps_before: PerLane, stiff_steps: PerLane) -> LaneMask:
    leg_steps = steps - steps_before
    stiff = stiff_steps > np.where(implicit, _STIFF_SHARE_TO_STAY, _STIFF_SHARE_TO_ENTER) * leg_steps
    too_soon = stiff & (steps < _STEPS_BEFORE_IMPLICIT)
    return np.where((leg_steps >= _FEWEST_VOTES) & ~too_soon, stiff, implicit)

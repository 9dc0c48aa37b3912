"""Send lanes through the kernel, leg by leg, and choose each lane's method between legs.

Legs are short because a block runs until its last lane stops. Between legs the lanes that have stopped leave, and the
rest fill whole blocks again. By default a lane starts with Tsit5, and Rodas4 takes over for as long as it is stiff.
"""

import numpy as np
from jax.stages import Compiled
from jaxtyping import Float

from stoichjax.numerics.batching import padded
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.sweeps.integration.batches import BatchShape, batch_shape, compiled
from stoichjax.sweeps.integration.kernel import LegState, field_rows, trace_leg
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus
from stoichjax.sweeps.records import LaneCounts, LaneMask, PerLane, copied, put, take

LONGEST_LEG = 4096
"""In steps. It bounds how long a lane keeps the wrong method, and how long an interrupt waits."""
# `finish` starts with legs of this many steps, and lengthens each by a quarter as the lanes prove to be long.
_FIRST_LEG = 128

# Rodas4 takes over when this share of a leg's steps were stiff, and keeps the lane while that share is. The gap
# between the two stops a lane from changing at every leg.
_STIFF_SHARE_TO_ENTER = 0.7
_STIFF_SHARE_TO_STAY = 0.3
# A leg of fewer steps than this says too little to change the method.
_FEWEST_VOTES = 24
# Rodas4 takes seconds to compile, so it is not called for a lane that may be done within this many steps anyway.
_STEPS_BEFORE_IMPLICIT = 400


def finish(model: LaneModel, lanes: Lanes, limit: PerLane | float) -> Lanes:
    """Advance until each lane stops, or its count of steps passes `limit`."""
    lanes = copied(lanes)
    budget = _FIRST_LEG
    while len(going := np.flatnonzero((lanes.status == LaneStatus.RUNNING) & (lanes.steps < limit))):
        put(lanes, going, advance(model, take(lanes, going), budget))
        budget = min(budget + budget // 4, LONGEST_LEG)
    return lanes


def advance(model: LaneModel, lanes: Lanes, budget: LaneCounts | int) -> Lanes:
    """Take lanes, all of which are running, up to `budget` steps further."""
    shape = batch_shape()
    rows = np.vstack([*(field.T for field in lanes), lanes.steps + budget], dtype=float)
    before = LegState.start(lanes)
    places = field_rows(before)
    results = np.empty((sum(field.size for field in before) // lanes.size, lanes.size))
    for stepper, uses in _steppers(model, lanes):
        # Like lanes share a block, which then skips the work that none of them needs.
        order = np.concatenate([np.flatnonzero(uses & ~lanes.measured), np.flatnonzero(uses & lanes.measured)])
        for first in range(0, len(order), shape.call):
            part = order[first : first + shape.call]
            results[:, part] = _call(compiled(trace_leg, model, stepper, shape), shape, rows, part)

    after = {
        name: results[place].T.astype(like.dtype, order="C")
        for name, place, like in zip(LegState._fields, places, before, strict=True)
    }
    stiff_steps = after.pop("stiff_steps")
    moved = lanes._replace(**after)
    return moved._replace(implicit=_needs_implicit(moved, moved.steps - lanes.steps, stiff_steps))


def _steppers(model: LaneModel, lanes: Lanes) -> list[tuple[Stepper, LaneMask]]:
    if model.stepper is not None:
        return [(model.stepper, np.ones(lanes.size, bool))]
    return [(Tsit5(), ~lanes.implicit), (Rodas4(), lanes.implicit)]


def _call(
    kernel: Compiled, shape: BatchShape, rows: Float[np.ndarray, "row lane"], part: np.ndarray
) -> Float[np.ndarray, "row chosen"]:
    """One call of the kernel, for the lanes in `part`."""
    used = -(-len(part) // shape.block)
    blocks = np.empty((shape.call // shape.block, len(rows), shape.block))
    blocks[:used] = rows.take(padded(part, used * shape.block).reshape(used, shape.block), axis=1).swapaxes(0, 1)
    results = np.asarray(kernel(blocks, used))[:used].swapaxes(0, 1)
    return results.reshape(len(results), -1)[:, : len(part)]


def _needs_implicit(lanes: Lanes, leg_steps: LaneCounts, stiff_steps: LaneCounts) -> LaneMask:
    stiff = stiff_steps > np.where(lanes.implicit, _STIFF_SHARE_TO_STAY, _STIFF_SHARE_TO_ENTER) * leg_steps
    too_soon = stiff & (lanes.steps < _STEPS_BEFORE_IMPLICIT)
    return np.where((leg_steps >= _FEWEST_VOTES) & ~too_soon, stiff, lanes.implicit)

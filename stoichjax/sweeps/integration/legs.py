"""Runs: the stretches of orbit that tasks ask for, and the choice of method between their legs.

A run ends when its lane stops or reaches a limit of steps. By default a lane starts with Tsit5, and Rodas4 takes over
for as long as it is stiff.
"""

from typing import NamedTuple

import jax.numpy as jnp

from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import Tsit5
from stoichjax.sweeps.integration.kernel import take_steps
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, LaneStatus, Leg, blank_lane
from stoichjax.sweeps.machine.dispatch import Machine
from stoichjax.sweeps.machine.stages import CellLayout, Kernel, Setting, Stage
from stoichjax.sweeps.machine.tasks import NextTask, Task
from stoichjax.sweeps.records import Count, Truth, either, library_of

LONGEST_LEG = 4096
"""In steps. It bounds how long a lane keeps the wrong method."""
# A run starts with a leg of this many steps, and each leg is a quarter longer than the last.
_FIRST_LEG = 128

# Rodas4 takes over when this share of a leg's steps were stiff, and keeps the lane while that share is. The gap
# between the two stops a lane from changing at every leg.
_STIFF_SHARE_TO_ENTER = 0.7
_STIFF_SHARE_TO_STAY = 0.3
# A leg of fewer steps than this says too little to change the method.
_FEWEST_VOTES = 24
# Rodas4 takes seconds to compile, so it is not called for a lane that may be done within this many steps anyway.
_STEPS_BEFORE_IMPLICIT = 400


def launched(lanes: Lanes, limit: Count, then: NextTask, first_leg: Count = _FIRST_LEG) -> Lanes:
    """The lanes, ready for a run up to this count of steps, which the task `then` follows."""
    return lanes._replace(leg=Leg(began=lanes.steps, length=first_leg, stiff_steps=0), limit=limit, then=then)


def stepping_task(lanes: Lanes) -> Count:
    """The task that takes a run further."""
    return library_of(lanes.z).where(lanes.implicit, Task.STEP_IMPLICIT.value, Task.STEP.value)


def stepping_kernels(model: LaneModel) -> list[Kernel]:
    methods = {Task.STEP: model.stepper} if model.stepper else {Task.STEP: Tsit5(), Task.STEP_IMPLICIT: Rodas4()}
    return [(Stage(task, _step, "lane", stepper=stepper, across_lanes=True),) for task, stepper in methods.items()]


def _step(setting: Setting, lanes: Lanes) -> tuple[Lanes, NextTask]:
    pause = jnp.minimum(lanes.leg.began + lanes.leg.length, lanes.limit)
    lanes = take_steps(setting, lanes, pause)
    stopped = lanes.status != LaneStatus.RUNNING
    leg_over = stopped | (lanes.steps >= pause)
    longer = jnp.minimum(lanes.leg.length + lanes.leg.length // 4, LONGEST_LEG)
    next_leg = lanes._replace(leg=Leg(lanes.steps, longer, 0), implicit=_needs_implicit(lanes))
    lanes = either(leg_over, next_leg, lanes)
    return lanes, jnp.where(stopped | (lanes.steps >= lanes.limit), lanes.then, stepping_task(lanes))


def _needs_implicit(lanes: Lanes) -> Truth:
    leg_steps = lanes.steps - lanes.leg.began
    stiff = lanes.leg.stiff_steps > jnp.where(lanes.implicit, _STIFF_SHARE_TO_STAY, _STIFF_SHARE_TO_ENTER) * leg_steps
    too_soon = stiff & (lanes.steps < _STEPS_BEFORE_IMPLICIT)
    return jnp.where((leg_steps >= _FEWEST_VOTES) & ~too_soon, stiff, lanes.implicit)


class _PlainRun(NamedTuple):
    lane: Lanes


def finish(model: LaneModel, lanes: Lanes, limit: int) -> Lanes:
    """From the host, run lanes until each stops or its count of steps reaches `limit`."""
    machine = Machine(model, CellLayout.of(_PlainRun(blank_lane(model))), lambda _: stepping_kernels(model))
    return machine.run("lane", launched(lanes, limit, Task.DONE), stepping_task(lanes), "lane")

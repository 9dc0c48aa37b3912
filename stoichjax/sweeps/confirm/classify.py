"""Follow each start until one of the tests confirms its attractor: the state machine, put together."""

import functools

import numpy as np

from stoichjax.sweeps.confirm import aperiodic, equilibrium, review
from stoichjax.sweeps.confirm.cell import DIRECTIONS_OF_CHAOS, Start, cell_layout
from stoichjax.sweeps.confirm.cycle import confirmation, evidence, leaps, several_returns
from stoichjax.sweeps.integration.batches import BatchShape
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel
from stoichjax.sweeps.integration.lanes import take_logs
from stoichjax.sweeps.integration.legs import stepping_kernels
from stoichjax.sweeps.integration.tangent import tangent_kernels
from stoichjax.sweeps.machine.dispatch import Machine
from stoichjax.sweeps.machine.stages import Kernel, Stage
from stoichjax.sweeps.machine.tasks import Task
from stoichjax.sweeps.outcome import Outcomes
from stoichjax.sweeps.records import LaneVectors

# A kernel is compiled only if a cell needs it. Within one, the stages are in the order in which cells pass through.
_EVERY_CELL = (
    Stage(Task.START, review.start, "start lane watch outcome trial"),
    Stage(Task.RESUME, review.resume, "lane watch"),
    Stage(Task.REVIEW, review.review, "lane watch history outcome trial candidate"),
    Stage(Task.TEST_EQUILIBRIUM, equilibrium.try_equilibrium, "lane trial", equilibrium.MOST_TURNS),
    Stage(Task.REPORT_EQUILIBRIUM, equilibrium.report_equilibrium, "lane trial outcome"),
    Stage(Task.FINISH, review.finish, "lane watch outcome"),
)
_FROZEN_QUOTAS = (Stage(Task.REST_QUOTAS, equilibrium.rest_quotas, "lane trial", equilibrium.MOST_TURNS_OF_QUOTAS),)
_CYCLES = (
    Stage(Task.OPEN_CYCLE, confirmation.open_cycle, "lane watch trial candidate cycle"),
    Stage(Task.MEASURE_LAP, evidence.measure_lap, "lane cycle departure lap differences"),
    Stage(Task.END_PROBE, evidence.end_probe, "lane cycle lap differences"),
    Stage(Task.BEGIN_PROBE, evidence.begin_probe, "lane candidate cycle departure lap differences"),
    Stage(Task.JUDGE_LAP, confirmation.judge_lap, "lane trial candidate cycle lap differences", leaps.MOST_TURNS),
    Stage(Task.BEGIN_LAP, evidence.begin_lap, "lane candidate cycle departure"),
    Stage(Task.REPORT_CYCLE, confirmation.report_cycle, "candidate cycle lap outcome"),
    Stage(Task.ABANDON_CYCLE, confirmation.abandon_cycle, "lane watch trial candidate cycle"),
)
_SEVERAL_RETURNS = (
    Stage(Task.RUN_PERIOD, several_returns.run_period, "lane watch history candidate"),
    Stage(Task.CHECK_PERIOD, several_returns.check_period, "lane watch candidate"),
    Stage(Task.SEEK_SHORTER, several_returns.seek_shorter, "lane candidate cycle lap"),
    Stage(Task.CHECK_SHORTER, several_returns.check_shorter, "lane candidate cycle lap"),
)
_RANGES = (
    Stage(Task.WATCH_FIRST_SPAN, aperiodic.watch_first_span, "lane watch history survey"),
    Stage(Task.WATCH_SECOND_SPAN, aperiodic.watch_second_span, "lane survey"),
    Stage(Task.COMPARE_SPANS, aperiodic.compare_spans, "lane survey"),
)
_SPECTRA = (
    Stage(Task.BEGIN_SPECTRUM, aperiodic.begin_spectrum, "lane survey tangent"),
    Stage(Task.JUDGE_SPECTRUM, aperiodic.judge_spectrum, "lane watch survey tangent outcome"),
)


def kernels(model: LaneModel, shape: BatchShape) -> list[Kernel]:
    steps, *implicit_steps = stepping_kernels(model)
    # A smaller model never asks for a spectrum.
    spectra = [_SPECTRA, *tangent_kernels(model)] if model.state_count >= DIRECTIONS_OF_CHAOS else []
    rare = [*implicit_steps, _FROZEN_QUOTAS, _SEVERAL_RETURNS, _RANGES, *spectra]
    if shape.serial and model.stepper is None:
        # One kernel then takes most cells from start to finish. A call between legs would cost as much as a leg.
        return [_EVERY_CELL + _CYCLES + steps, *rare]
    # The tests serve any solver and any size of block.
    return [_EVERY_CELL + _CYCLES, steps, *rare]


def classify(model: LaneModel, constants: ConstantRows, states: LaneVectors, rtol: float, max_steps: int) -> Outcomes:
    """The outcome of each start, after at most about `max_steps` steps."""
    machine = Machine(model, cell_layout(model), functools.partial(kernels, model), rtol, max_steps)
    # The logarithms are taken here, since XLA would read a subnormal start as zero.
    start = Start(constants, states, *take_logs(model, states, np.zeros(states.shape, bool)))
    return machine.run("start", start, Task.START, "outcome")

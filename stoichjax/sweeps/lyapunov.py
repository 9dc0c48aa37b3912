"""The Lyapunov spectrum and the Kaplan-Yorke dimension of the attractor that a model reaches.

A sweep first takes each cell to its attractor. At an equilibrium the exponents are then the real parts of the
eigenvalues, and elsewhere they are averaged along the orbit by `integration.tangent`.
"""

import functools

import numpy as np
import scipy.linalg
import xarray as xr
from jaxtyping import Float

from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.core.moments import require_no_state_jump
from stoichjax.numerics.conservation import total_slopes
from stoichjax.numerics.steppers.choice import AUTOMATIC, SolverChoice
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import Note
from stoichjax.sweeps import dataset
from stoichjax.sweeps.cell_scales import CellScales, ScaledCells
from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.dataset import CellVariable
from stoichjax.sweeps.doubts import doubts
from stoichjax.sweeps.execution.chunks import ChunkRunner, chunk_size
from stoichjax.sweeps.execution.devices import DeviceChoice
from stoichjax.sweeps.execution.executors import DaskClient, choose_executor
from stoichjax.sweeps.grid import Over, SweepGrid, make_grid, require_room
from stoichjax.sweeps.integration import tangent
from stoichjax.sweeps.integration.batches import map_lanes
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, absent, lanes_at
from stoichjax.sweeps.outcome import CYCLE, EQUILIBRIUM, FAILED, UNRESOLVED, Outcomes
from stoichjax.sweeps.plan import DEFAULT_MAX_STEPS, DEFAULT_RTOL, ChunkArrays, SweepPlan
from stoichjax.sweeps.records import LaneVectors, PerLane, StateMask, take

_VARIABLES = {
    "exponents": CellVariable("Lyapunov exponents per unit of time, the largest first", ("order",)),
    "error": CellVariable("standard error of each exponent", ("order",)),
    "kaplan_yorke": CellVariable("Kaplan-Yorke dimension"),
    "duration": CellVariable("time over which the exponents were averaged"),
}
# The default duration: so many periods of a cycle in each segment, and so many laps of anything else in all. The error
# on chaos falls only with the square root of it.
_PERIODS_PER_SEGMENT = 2
_APERIODIC_LAPS = 512
# The orbit is followed at this share of `rtol`, since nothing refines it afterwards.
_TOLERANCE_SHARE = 0.1
# In choosing the size of a chunk, a spectrum counts as this many starts of a sweep.
_COST_IN_STARTS = 64
_MAX_STEPS = 20_000_000


def lyapunov(
    model: Model,
    over: Over | None = None,
    *,
    initial: Initial = None,
    count: int | None = None,
    duration: float | None = None,
    rtol: float = DEFAULT_RTOL,
    max_steps: int = _MAX_STEPS,
    device: DeviceChoice = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    solver: SolverChoice = AUTOMATIC,
) -> xr.Dataset:
    """The `count` largest Lyapunov exponents (by default all), for one model or for each cell of a sweep `over`.

    They are averaged over `duration`, by default 32 periods of a cycle or 512 oscillations of anything else. At an
    equilibrium they are the real parts of its eigenvalues. An absent population adds its invasion rate. A conserved
    total, a frozen quota and a population that starts at zero add none, and leave NaN at the end. `solver` is as in
    `sweep`.
    """
    grid = make_grid(model, {} if over is None else over, initial)
    if model.depends_on_time:
        raise StoichjaxError(
            f"The rates of {model.name} use the time, and a whole spectrum is found only for rates that do not. A "
            "sweep gives the largest exponent of chaos, and `cycles` the multipliers of each cycle."
        )
    require_no_state_jump(model, "A Lyapunov spectrum")
    count = len(model.states) if count is None else require_count("count", count)
    if count > len(model.states):
        raise StoichjaxError(f"{model.name} has {len(model.states)} states, so count can be no more than that.")
    if duration is not None:
        if np.ndim(number := as_float("duration", duration)) or not 0 < number < np.inf:
            raise StoichjaxError(f"duration must be a finite time above 0, but is {duration!r}.")
        duration = float(number)
    numbers_per_cell = 2 * count + 5
    require_room(grid.size, 8 * numbers_per_cell)
    executor = choose_executor(device, client)
    scales = CellScales(grid)
    plan = SweepPlan.checked(scales, solver, rtol, max_steps)
    runner = ChunkRunner(scales, plan, executor, chunk_size(executor, grid.size, _COST_IN_STARTS), progress)

    found = runner.gather("Averaging", functools.partial(_spectra, count, duration))
    _report_doubts(grid, found)
    found = {name: found[name] for name in ("attractor", *_VARIABLES)}
    settings = plan.settings | {"initial": grid.initial, "count": count, "duration": duration}
    return dataset.on_grid(grid, found, stamp("lyapunov", model, settings), _VARIABLES)


def _report_doubts(grid: SweepGrid, found: ChunkArrays) -> None:
    """Warn as a sweep does, and of cells without exponents. A single orbit without them is an error."""
    notes = doubts(grid, found)
    missing = np.isnan(found["exponents"][:, 0])
    remedies = []
    if (missing & np.isnan(found["duration"]) & (found["attractor"] == UNRESOLVED)).any():
        remedies.append("To average along an orbit whose attractor was not confirmed, give a duration.")
    if (missing & np.isfinite(found["duration"])).any():
        remedies.append(
            "The solver did not finish the averaging: give a shorter duration, a smaller count or more max_steps, or "
            "for a stiff model the solver kvaerno5."
        )
    if (missing & (found["attractor"] == EQUILIBRIUM)).any():
        remedies.append("An orbit has no direction to move in if every state is absent or fixed by a total.")
    if missing.any() and not grid.axes:
        raise StoichjaxError(" ".join([f"The orbit of {grid.model.name} gave no exponents.", *notes, *remedies]))
    if missing.any():
        summary = f"The orbit gave no exponents in {np.count_nonzero(missing):,} of {grid.size:,} cells."
        notes.append(Note("no_exponents", " ".join([summary, *remedies])))
    for note in notes:
        warn(note)


def _spectra(count: int, duration: float | None, plan: SweepPlan, cells: ScaledCells) -> ChunkArrays:
    model = plan.model
    constants = plan.constants(cells)
    # Most of the default is for the averaging. What a user adds to it serves to find the attractor too.
    steps = max(min(plan.max_steps, DEFAULT_MAX_STEPS), plan.max_steps - _MAX_STEPS + DEFAULT_MAX_STEPS)
    outcomes = plan.classify(constants, cells.starts, steps)
    lanes = lanes_at(model, constants, outcomes.point, outcomes.logged, _TOLERANCE_SHARE * plan.rtol)
    active = ~absent(model, lanes) & ~outcomes.frozen
    gone = outcomes.gone & active
    durations = _durations(outcomes, duration)

    exponents = np.full((lanes.size, count), np.nan)
    errors = np.full((lanes.size, count), np.nan)
    with np.errstate(all="ignore"):
        if len(moving := np.flatnonzero(np.isfinite(durations))):
            rates = tangent.growth_rates(
                model, take(lanes, moving), active[moving], gone[moving], count, durations[moving], plan.max_steps
            )
            exponents[moving] = rates.exponents
            errors[moving] = rates.standard_errors
        if len(resting := np.flatnonzero(outcomes.kind == EQUILIBRIUM)):
            exponents[resting] = _at_rest(model, take(lanes, resting), active[resting], gone[resting])[:, :count]
            errors[resting] = np.where(np.isnan(exponents[resting]), np.nan, 0.0)
        order = np.argsort(-exponents, axis=1)
        exponents = np.take_along_axis(exponents, order, axis=1)
        # The formula jumps with the sign of an exponent that is zero, so a confirmed kind gives the whole number.
        point_circle_or_torus = [outcomes.kind == EQUILIBRIUM, outcomes.kind == CYCLE, outcomes.lyapunov == 0]
        dimension = np.select(point_circle_or_torus, [0.0, 1.0, 2.0], kaplan_yorke(exponents))
    of_sweep = dataset.variables(model.template, outcomes)
    return {
        **{name: of_sweep[name] for name in ("attractor", "reason", "negative", "outside_region")},
        "exponents": exponents,
        "error": np.take_along_axis(errors, order, axis=1),
        "kaplan_yorke": dimension,
        "duration": durations,
    }


def _durations(outcomes: Outcomes, asked: float | None) -> PerLane:
    """How long to average each orbit, or NaN for one that is not to be followed."""
    # Whole periods in each segment, so that a cycle's stretching and squeezing along the way cancel.
    periods = _PERIODS_PER_SEGMENT if asked is None else np.ceil(asked / outcomes.period / tangent.SEGMENTS)
    of_cycles = tangent.SEGMENTS * periods * outcomes.period
    durations = np.where(outcomes.kind == CYCLE, of_cycles, asked or _APERIODIC_LAPS * outcomes.lap)
    return np.where(np.isin(outcomes.kind, (EQUILIBRIUM, FAILED)), np.nan, durations)


def _at_rest(model: LaneModel, lanes: Lanes, active: StateMask, gone: StateMask) -> LaneVectors:
    """The real parts of the eigenvalues, within the conserved totals, the largest first."""
    unit = linear.units(lanes)
    field = map_lanes(linear.linearised, model, lanes).in_units(unit)
    # Measured as states and not as logarithms, the gone add their own rates per head. So a population with its pools
    # gives all eigenvalues of that block, whether or not their ratios have a limit.
    fading = gone * model.from_ratios(field.rate, lanes.logged)
    states = np.where(lanes.logged, np.exp(lanes.z), lanes.z)
    state_by_z = np.where(lanes.logged, states, unit)
    exponents = np.full(active.shape, np.nan)
    for i, free in enumerate(active):
        z_by_ratios = model.from_ratios(np.eye(model.state_count), lanes.logged[i]).T
        totals = (total for total in model.totals(lanes.constants[i]) if total.pull > 0)
        slopes = (np.array(total_slopes(model.template, total.weights, states[i])) for total in totals)
        normals = [((slope * state_by_z[i]) @ z_by_ratios)[free] for slope in slopes]
        normals = [normal / np.abs(normal).max() for normal in normals if normal.any()]
        basis = scipy.linalg.null_space(np.array(normals)) if normals else np.eye(free.sum())
        matrix = (field.jacobian[i] + np.linalg.solve(z_by_ratios, fading[i, :, None] * z_by_ratios))[
            np.ix_(free, free)
        ]
        exponents[i, : basis.shape[1]] = -np.sort(-np.linalg.eigvals(basis.T @ matrix @ basis).real)
    return exponents


def kaplan_yorke(exponents: Float[np.ndarray, "lane order"]) -> PerLane:
    """The dimension at which volumes neither grow nor shrink. NaN if too few exponents are known."""
    sums = np.cumsum(exponents, axis=1)
    first_negative = np.argmax(sums < 0, axis=1)
    there = (np.arange(len(sums)), first_negative)
    return np.where(sums[there] < 0, first_negative + 1 - sums[there] / exponents[there], np.nan)

"""Confirm that an orbit has been captured by a stable equilibrium, long before it gets there.

The test is Lyapunov's direct method, in four stages. A lane that fails one takes no part in the next.

1. *Approach.* One Newton step says how far the equilibrium is, and which populations it lacks: the *dying*. It must lie
   within the lane's `reach`.
2. *Root.* Newton's method finds the equilibrium, with the dying held far down. The ghost of an equilibrium, which an
   orbit passes slowly, has no root.
3. *Stability.* The Lyapunov equation of the Jacobian has a positive solution just when the root is stable. A saddle,
   near which an orbit may linger, has none.
4. *Trapping.* That solution gives ellipsoids round the root. At points spread over one that holds the orbit, the true
   rates must point inwards and every dying population must decline. A population in a trough does not.

A dying population's pools keep their ratios to it, and those are part of the root. But the ratio of a pool that dies
away more slowly than its population rises for ever. Such a pool *outlasts* it, and must be shown to decline by itself.

All that a lane keeps from one try to the next is its reach, which decides the cost and never the label.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import gates
from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton
from stoichjax.numerics.sensitivities import with_jacobian
from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.confirm.cell import Cell
from stoichjax.sweeps.confirm.ellipsoid import RATIO_NOISE, DyingAt, TrappingProblem, flow_enters
from stoichjax.sweeps.confirm.linear import LinearisedField
from stoichjax.sweeps.integration.lane_model import LaneModel
from stoichjax.sweeps.integration.lanes import Lanes, absent, log_share
from stoichjax.sweeps.machine.stages import Setting
from stoichjax.sweeps.machine.tasks import NextTask, Task
from stoichjax.sweeps.outcome import EQUILIBRIUM, describe
from stoichjax.sweeps.records import Mask, Matrix, Number, Truth, Vector, magnitude

FIRST_REACH = 0.2
"""Farther than this from its equilibrium, relative to the states, an orbit would seldom pass and is not tested."""
# After a failure the test is repeated only from this share of the distance...
_RETRY_SHARE = 0.5
# ...unless the orbit is this near already, where the ellipsoid could hardly shrink further.
_AT_ROOT = 1e-5

# A falling population is taken to be dying if Newton's step would remove this share of it. The share tends to 1 on the
# way to a root that lacks it, and to 0 on the way to one that has it.
_DYING_STEP = 0.6
# The dying are moved to this logarithm of their scales: too rare to matter, and above the floor of the rates.
_LOG_GONE = -80.0
# The ratio of a pool that outlasts its population is taken to have reached its limit this many e-folds further on.
_LOG_OUTLASTED = 30.0
# The last step is still taken, and leaves an error of about the square of the tolerance. From within reach a regular
# root needs few steps, and one on a bifurcation is meant to fail.
_ROOT_POLICY = Policy(tolerance=1e-7, max_iterations=8, hopeless_step=FIRST_REACH)
# A decline below this share of the largest entry of the Jacobian may be rounding error.
_LEAST_DECLINE = 1e-12
# A state that rests at zero keeps a trace of the dying, or of rounding. Below this share of its scale it is zero.
_RESIDUE = 1e-14

# The rate of a quota may go with its population, which at `_LOG_GONE` leaves it below this share of the pace.
_FROZEN_QUOTA = 1e-25
# A quota's rate is linear in it, or nearly so. The size of a step is relative.
_QUOTA_POLICY = Policy(tolerance=1e-12, max_iterations=8)

MOST_TURNS = int(_ROOT_POLICY.max_iterations) + 1 + len(DyingAt) + 1
"""Of the loops in the test, each with the turn that ends it."""
MOST_TURNS_OF_QUOTAS = 2 * (int(_QUOTA_POLICY.max_iterations) + 1)


class _Approach(NamedTuple):
    unit: Vector
    field: LinearisedField
    """Where the orbit is, in multiples of `unit`."""
    step: Vector
    dying: Mask
    outlasting: Mask
    distance: Number
    """The length of the step, without the dying."""


class _RestPoint(NamedTuple):
    ratios: Vector
    jacobian: Matrix
    """NaN where no root was found."""
    free: Mask
    """The coordinates that are neither gone nor frozen."""


class _Capture(NamedTuple):
    trapped: Truth
    z: Vector
    """The equilibrium."""
    frozen: Mask


def try_equilibrium(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Test the point of the cell's `trial`."""
    model = setting.model
    trial = cell.trial
    lane = cell.lane._replace(z=trial.z)
    approach = _approach(model, lane)
    in_reach = approach.distance < trial.reach
    missed = _Capture(jnp.array(False), lane.z, jnp.zeros(model.state_count, bool))
    capture = jax.lax.cond(in_reach, lambda: _capture(model, lane, approach), lambda: missed)

    # With dying populations in the way, what must shrink is they and not the distance.
    must_come_nearer = in_reach & ~approach.dying.any() & (approach.distance >= _AT_ROOT)
    trial = trial._replace(
        reach=jnp.where(must_come_nearer, _RETRY_SHARE * approach.distance, trial.reach),
        z=capture.z,
        gone=model.with_pools(approach.dying) | absent(model, lane),
        frozen=capture.frozen,
    )
    onwards = jnp.where(capture.frozen.any(), Task.REST_QUOTAS, Task.REPORT_EQUILIBRIUM)
    return cell._replace(trial=trial), jnp.where(capture.trapped, onwards, trial.otherwise)


def report_equilibrium(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    trial = cell.trial
    outcome = describe(EQUILIBRIUM, cell.lane._replace(z=trial.z), trial.gone, trial.frozen)
    return cell._replace(outcome=outcome), Task.FINISH


def _approach(model: LaneModel, lane: Lanes) -> _Approach:
    unit = linear.units(lane)
    field = linear.linearised(model, lane).in_units(unit)
    # This is Newton's step in the states themselves, not their logarithms, so it can point at a boundary.
    of_states = field.jacobian + (lane.logged * field.rate) * np.eye(model.state_count)
    free = ~absent(model, lane) & ~_frozen(model, field, lane.pace)
    outlasting = _outlasting(model, lane, field.rate, free)
    step = linear.newton_step(LinearisedField(field.rate, of_states), free & ~outlasting)
    dying = lane.logged & (step < -_DYING_STEP) & (field.rate < 0)
    # The pool of a population that lives on must come to rest like any other state.
    unsettled = jnp.any(outlasting & ~model.of_owners(dying))
    distance = jnp.where(unsettled, np.inf, magnitude(jnp.where(dying, 0.0, step)))
    return _Approach(unit, field, step, dying, outlasting, distance)


def _outlasting(model: LaneModel, lane: Lanes, rate: Vector, free: Mask) -> Mask:
    """The pools that fall more slowly than their population, and would still do so at a far higher ratio."""
    if not model.roles.pool.any():
        return np.zeros(model.state_count, bool)
    of_owner = model.of_owners(rate)
    slower = model.roles.pool & free & (rate > 0) & (rate + of_owner < 0)
    far = lane._replace(z=lane.z + model.from_ratios(_LOG_OUTLASTED * _parting(model, slower), lane.logged))
    return slower & (linear.ratio_rates(model, far) >= RATIO_NOISE * of_owner)


def _parting(model: LaneModel, pools: Mask) -> Vector:
    """The change of the ratio coordinates that leaves these pools, and lowers their populations by one e-fold."""
    owns = model.roles.owner[:, None] == np.arange(model.state_count)
    return 1.0 * pools - (pools[:, None] & owns).sum(axis=0)


def _frozen(model: LaneModel, field: LinearisedField, pace: Number) -> Mask:
    """Quotas and pool ratios that nothing moves, as when their population has stopped growing."""
    may_freeze = model.roles.quota | model.roles.pool
    if not may_freeze.any():
        return may_freeze
    noise = jnp.where(model.roles.pool, RATIO_NOISE * jnp.abs(model.of_owners(field.rate)), _FROZEN_QUOTA * pace)
    return may_freeze & (jnp.maximum(jnp.abs(field.jacobian).max(axis=1), jnp.abs(field.rate)) <= noise)


def _capture(model: LaneModel, lane: Lanes, approach: _Approach) -> _Capture:
    rest = _rest_point(model, lane, approach)
    residue = ~lane.logged & (jnp.abs(rest.ratios) < _RESIDUE * lane.scale)
    parted = _LOG_OUTLASTED * _parting(model, approach.outlasting)
    z = model.from_ratios(jnp.where(residue, 0.0, rest.ratios) + parted, lane.logged)
    return _Capture(_is_trapped(model, lane, approach, rest), z, ~rest.free & model.roles.quota)


def _rest_point(model: LaneModel, lane: Lanes, approach: _Approach) -> _RestPoint:
    """The equilibrium without the dying, which keep their proportions."""
    ratios = model.to_ratios(lane.z, lane.logged)
    shares = model.to_ratios(log_share(lane, lane.z), lane.logged & ~approach.outlasting)
    commonest = jnp.max(jnp.where(approach.dying | approach.outlasting, shares, -np.inf))
    guess = jnp.where(approach.dying, ratios + _LOG_GONE - commonest, ratios + approach.unit * approach.step)
    gone = approach.dying | approach.outlasting | absent(model, lane)

    def correct(state: NewtonState[_RestPoint]) -> Correction[_RestPoint]:
        here = lane._replace(z=model.from_ratios(state.x, lane.logged))
        field = linear.linearised(model, here).in_units(approach.unit)
        # A living population's frozen quota is a line of equilibria. It stays free, so that the lane stays unresolved.
        free = ~gone & ~(_frozen(model, field, lane.pace) & model.of_owners(gone))
        step = linear.newton_step(field, free)
        return Correction(approach.unit * step, magnitude(step), _RestPoint(state.x, field.jacobian, free))

    end = newton(correct, guess, _ROOT_POLICY, _RestPoint(guess, approach.field.jacobian, ~gone))
    jacobian = jnp.where(end.converged, linear.restricted(end.detail.jacobian, end.detail.free), np.nan)
    return _RestPoint(end.x, jacobian, end.detail.free)


def _is_trapped(model: LaneModel, lane: Lanes, approach: _Approach, rest: _RestPoint) -> Truth:
    """Whether the root is stable and the flow enters the ellipsoid, whatever the dying do on their way out."""
    rate = approach.field.rate
    problem = TrappingProblem(
        constants=lane.constants,
        logged=lane.logged,
        root=rest.ratios,
        point=model.to_ratios(lane.z, lane.logged),
        unit=approach.unit,
        factor=linear.lyapunov_factor(rest.jacobian),
        free=rest.free,
        dying=approach.dying,
        outlasting=jnp.asarray(approach.outlasting),
        parting=_parting(model, approach.outlasting),
        push=linear.apply(approach.field.jacobian, 1.0 * approach.dying),
        fall=rate / jnp.maximum(magnitude(rate * approach.dying), TINY),
        least_decline=_LEAST_DECLINE * magnitude(rest.jacobian * rest.free),
    )
    # NaN anywhere in the factorisation reaches its last entry.
    return jnp.isfinite(problem.factor.upper[-1, -1]) & flow_enters(model, problem)


def rest_quotas(setting: Setting, cell: Cell) -> tuple[Cell, NextTask]:
    """Put each frozen quota where it would rest on a side of the switches that moves it, if there is one."""
    model = setting.model
    lane = cell.lane
    z, frozen = cell.trial.z, cell.trial.frozen

    def rest_on(side: Array, guess: Array) -> Array:
        sides = jnp.full(len(gates(model.template)), side)

        def rates(z: Array) -> Array:
            return jnp.stack(model.rates(lane.constants, lane.logged, z, sides))

        def correct(state: NewtonState[None]) -> Correction[None]:
            rate, jacobian = with_jacobian(rates, state.x)
            step = -rate / jacobian[np.diag_indices(len(rate))]
            step = jnp.where(frozen & jnp.isfinite(step), step, 0.0)
            return Correction(step, jnp.max(jnp.abs(step) / (jnp.abs(state.x) + jnp.abs(step) + TINY)), None)

        return jnp.asarray(newton(correct, guess, _QUOTA_POLICY, None).x)

    # An absent population is put in as a trace, or its quota's rate could be zero on every side.
    with_traces = jnp.where(absent(model, lane), np.exp(_LOG_GONE) * lane.scale, z)
    z = jnp.where(frozen, jax.lax.fori_loop(0, 2, rest_on, with_traces), z)
    return cell._replace(trial=cell.trial._replace(z=z)), Task.REPORT_EQUILIBRIUM

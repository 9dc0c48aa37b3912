"""Further starts for a cell: sampled, beside its equilibria, and on the attractors of other cells."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton
from stoichjax.numerics.thresholds import LOG_RARE
from stoichjax.sweeps.cell_scales import ScaledCells
from stoichjax.sweeps.confirm import linear
from stoichjax.sweeps.integration.batches import map_lanes
from stoichjax.sweeps.integration.lane_model import ConstantRows, LaneModel, check_start
from stoichjax.sweeps.integration.lanes import Lanes, absent, log_peak, start_lanes, states_at
from stoichjax.sweeps.multistability.tally import AttractorTally
from stoichjax.sweeps.outcome import EQUILIBRIUM, Outcomes
from stoichjax.sweeps.records import (
    LaneCounts,
    LaneIndex,
    LaneMask,
    LaneMatrices,
    LaneVectors,
    StateMask,
    Truth,
    Vector,
    largest,
    magnitude,
    take,
)

# Each state is sampled between these multiples of the cell's own start. A wider range finds remoter basins, and
# leaves fewer starts for the near ones.
_SPREAD = (1 / 30, 10.0)
# That range will do if the start is within this factor of the size that the terms give. If not, it is widened to hold
# these multiples of that size, which is only a rough guide.
_BORNE_OUT = 5.0
_SPREAD_OF_BALANCE = (1 / 100, 30.0)
# A start beyond this factor of the state's size is a placeholder, and is passed over.
_PLACEHOLDER = 100.0
# A start that is outside the model's region is drawn again, up to this many times in all.
_DRAWS = 12
# A population that an attractor or equilibrium lacks is put back at this share of its size, so that it can invade.
_TRACE = 1e-5
# A trough may lie below the smallest float, so a start on another cell's attractor is lifted to this logarithm.
_LOG_LOWEST_START = -300.0

# Guesses are far from their roots, so steps are held to one unit. A vanishing population falls by about one e-fold
# in each, and needs many of them. The roots only serve as starts.
_ROOT_POLICY = Policy(tolerance=1e-6, max_iterations=40, longest_step=1.0)
# A coordinate whose row of the Jacobian sums to less than this share of the pace is frozen, and is left where it is.
_FROZEN = 1e-13
# Roots are copies if they fall in the same bins: this many for each e-fold of a state, down to that share of its scale.
_BINS_PER_E_FOLD = 30
_LEAST_BINNED = 1e-4
# A start lies this far from an unstable equilibrium: near enough to follow its unstable direction, and far enough to
# leave it soon.
_NUDGE = 0.02


class _StartGrade(enum.IntEnum):
    INVALID = 0
    IN_DOMAIN = 1
    IN_REGION = 2


class _RootDetail(NamedTuple):
    jacobian: LaneMatrices
    vanished: StateMask
    """The biomass that became rare on the way, and was left there."""


def sampled(
    model: LaneModel, constants: ConstantRows, cells: ScaledCells, count: int, seed: int
) -> Float[np.ndarray, "cell start state"]:
    """For each cell its own start and `count - 1` others, from a Latin hypercube in the logarithms.

    All cells share the draws, so shares vary smoothly. A draw outside the model's region gives way to a later one,
    or at worst to one that is only in its domain, or to the cell's own start. A signed state takes either sign, and
    a population that starts at zero stays there.
    """
    random = np.random.default_rng(seed)
    own = cells.starts
    low, high = _sampled_range(model, cells)
    stays = _never_there(model, own)
    states = np.repeat(own[:, None], count, axis=1)
    grades = np.full((len(own), count), _StartGrade.INVALID)
    grades[:, 0] = _StartGrade.IN_REGION
    for _ in range(_DRAWS):
        cell, slot = np.nonzero(grades != _StartGrade.IN_REGION)
        if not len(cell):
            break
        shares = _latin_hypercube(random, count - 1, model.state_count)[slot - 1]
        # Zero is no boundary to a signed state. Its draws are only somewhat denser there, since `high` is generous.
        either_sign = high[cell] * (2 * shares - 1) * np.abs(2 * shares - 1)
        drawn = np.where(model.roles.signed, either_sign, low[cell] * (high[cell] / low[cell]) ** shares)
        drawn = np.where(stays[cell], own[cell], drawn)
        check = map_lanes(check_start, model, constants[cell], drawn)
        grade = np.select(
            [check.in_region, check.in_domain], [_StartGrade.IN_REGION, _StartGrade.IN_DOMAIN], _StartGrade.INVALID
        )
        better = grade > grades[cell, slot]
        states[cell[better], slot[better]] = drawn[better]
        grades[cell[better], slot[better]] = grade[better]
    return states


def _sampled_range(model: LaneModel, cells: ScaledCells) -> tuple[LaneVectors, LaneVectors]:
    """The least and the greatest magnitude of each state."""
    own = np.abs(cells.starts)
    own = np.where(_within(_PLACEHOLDER, own, cells.sizes), own, cells.sizes)
    # In a closed system the terms know nothing of how much there is.
    balanced = np.clip(cells.balanced, cells.sizes / _PLACEHOLDER, cells.sizes * _PLACEHOLDER)
    low, high = np.multiply.outer(_SPREAD, own)
    lower, higher = np.multiply.outer(_SPREAD_OF_BALANCE, balanced)
    # The start of a signed state says little of its size, since zero is no special value for it.
    will_do = _within(_BORNE_OUT, np.abs(cells.starts), balanced) & ~model.roles.signed
    return np.where(will_do, low, np.minimum(low, lower)), np.where(will_do, high, np.maximum(high, higher))


def _within(factor: float, values: LaneVectors, others: LaneVectors) -> StateMask:
    return (values > others / factor) & (values < others * factor)


def _never_there(model: LaneModel, own: LaneVectors) -> StateMask:
    """The populations that start at zero, and their pools."""
    return model.with_pools(model.roles.population & (own == 0))


def _latin_hypercube(random: np.random.Generator, count: int, size: int) -> Float[np.ndarray, "point state"]:
    strata = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + random.random((count, size))) / count


def on_attractors(model: LaneModel, outcomes: Outcomes, own: LaneVectors, sizes: LaneVectors) -> LaneVectors:
    """Starts where these orbits were left, for cells with these `sizes` and with the starts `own`."""
    logged = outcomes.logged
    ratios = model.to_ratios(outcomes.point, logged)
    traces = model.to_ratios(np.log(sizes), logged) + np.log(_TRACE) * model.roles.population
    of_biomass = np.where(outcomes.gone, traces, np.maximum(ratios, _LOG_LOWEST_START))
    states = states_at(model.from_ratios(np.where(logged, of_biomass, ratios), logged), logged)
    states = np.where(model.roles.biomass & ~logged, _TRACE * sizes, _allowed(model, states))
    return np.where(_never_there(model, own), own, states)


def _allowed(model: LaneModel, states: LaneVectors) -> LaneVectors:
    return np.where(model.roles.signed, states, np.maximum(states, 0.0))


def beside_equilibria(
    model: LaneModel, constants: ConstantRows, starts: Float[np.ndarray, "cell start state"], found: AttractorTally
) -> tuple[LaneCounts, LaneVectors]:
    """Cells, and starts on both sides of their unstable equilibria and at their stable ones that are not yet `found`.

    A saddle lies on the edge between two basins, so its two sides lead into both. Equilibria are sought from each
    cell's `starts`, of which the first is its own, and from the middle of each of its attractors.
    """
    outcomes = found.outcomes
    traces = np.where(_never_there(model, starts[:, 0]), 0.0, _TRACE * model.sizes(constants))
    middles = np.where(outcomes.gone | np.isnan(outcomes.mean), traces[found.cell], outcomes.mean)
    cell = np.hstack([found.cell, np.repeat(np.arange(len(starts)), starts.shape[1])])
    known = np.zeros(len(cell), bool)
    known[: len(middles)] = outcomes.kind == EQUILIBRIUM
    with np.errstate(all="ignore"):
        guesses = start_lanes(model, constants[cell], np.vstack([middles, *starts]), tolerance=np.nan)
        z, detail, converged = map_lanes(_equilibrium, model, guesses, branches=True)
        roots = guesses._replace(z=z)
        new = _new_roots(model, cell, roots, detail.vanished, converged, known)
        first, second, unstable = _either_side(model, take(roots, new), take(detail, new))
    return np.hstack([cell[new], cell[new][unstable]]), np.vstack([first, second[unstable]])


def _equilibrium(model: LaneModel, guess: Lanes) -> tuple[Vector, _RootDetail, Truth]:
    """Where damped Newton steps take one lane, what was seen at the last, and whether they have converged."""

    def correct(state: NewtonState[_RootDetail]) -> Correction[_RootDetail]:
        lane = guess._replace(z=state.x, high=state.x)
        unit = linear.units(lane)
        field = linear.linearised(model, lane).in_units(unit)
        vanished = state.detail.vanished | (log_peak(model, lane) < LOG_RARE)
        free = ~vanished & ~absent(model, lane) & (abs(field.jacobian).sum(axis=1) > _FROZEN * lane.pace)
        step = linear.newton_step(field, free)
        detail = _RootDetail(linear.restricted(field.jacobian, free), vanished)
        return Correction(model.from_ratios(unit * step, lane.logged), magnitude(step), detail)

    size = model.state_count
    end = newton(correct, guess.z, _ROOT_POLICY, _RootDetail(np.zeros((size, size)), np.zeros(size, bool)))
    return end.x, end.detail, jnp.isfinite(end.detail.jacobian).all() & end.converged


def _new_roots(
    model: LaneModel, cell: LaneCounts, roots: Lanes, vanished: StateMask, converged: LaneMask, known: LaneMask
) -> LaneIndex:
    """One example of each equilibrium of a cell that is not `known`."""
    states = np.where(model.with_pools(vanished), 0.0, states_at(roots.z, roots.logged))
    bins = np.column_stack([cell, np.round(_BINS_PER_E_FOLD * np.arcsinh(states / (_LEAST_BINNED * roots.scale)))])
    # The known equilibria come first, so that it is their copies that are dropped.
    order = np.hstack([np.flatnonzero(converged & known), np.flatnonzero(converged & ~known)])
    examples = order[np.unique(bins[order], axis=0, return_index=True)[1]]
    return examples[~known[examples]]


def _either_side(model: LaneModel, roots: Lanes, detail: _RootDetail) -> tuple[LaneVectors, LaneVectors, LaneMask]:
    """States on the two sides of each root along its leading direction, and which are unstable. The rest stay put."""
    eigenvalues, vectors = np.linalg.eig(detail.jacobian)
    unstable = eigenvalues.real.max(axis=1, initial=-np.inf) > 0
    leading = vectors[np.arange(roots.size), :, np.argmax(eigenvalues.real, axis=1)].real
    nudge = _NUDGE * leading / largest(leading)[:, None] * linear.units(roots)
    nudge = np.where(unstable[:, None] & ~detail.vanished, nudge, 0.0)

    traces = model.to_ratios(np.log(roots.scale), roots.logged) + np.log(_TRACE)
    ratios = np.where(detail.vanished, traces, model.to_ratios(roots.z, roots.logged))
    first, second = (
        states_at(model.from_ratios(side, roots.logged), roots.logged) for side in (ratios + nudge, ratios - nudge)
    )
    return _allowed(model, first), _allowed(model, second), unstable

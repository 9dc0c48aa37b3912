"""Further starts for a cell: sampled, beside its equilibria, and on the attractors of other cells."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.numerics.newton import Correction, NewtonState, Policy, newton
from stoichjax.numerics.thresholds import LOG_RARE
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
    largest,
    replaced,
    take,
)

# Each state is sampled between these multiples of the cell's own start. A wider range finds remoter basins, and
# leaves fewer starts for the near ones.
_SPREAD = (1 / 30, 10.0)
# A start that is outside the model's region is drawn again, up to this many times in all.
_DRAWS = 12
# A population that an attractor or equilibrium lacks is put back at this share of its start, so that it can invade.
_TRACE = 1e-5
# A trough may lie below the smallest float, so a start on another cell's attractor is lifted to this logarithm.
_LOG_LOWEST_START = -300.0

# Guesses are far from their roots, so steps are held to one unit. A vanishing population falls by about one e-fold
# in each, and needs many of them. The roots only serve as starts.
_ROOT_POLICY = Policy(tolerance=1e-6, max_iterations=40, longest_step=1.0)
# A coordinate whose row of the Jacobian sums to less than this is frozen, and is left where it is.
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
    model: LaneModel, constants: ConstantRows, own: LaneVectors, count: int, seed: int
) -> Float[np.ndarray, "cell start state"]:
    """For each cell its `own` start and `count - 1` others, from a Latin hypercube in the logarithms.

    All cells share the draws, so shares vary smoothly. A draw outside the model's region gives way to a later one,
    or at worst to one that is only in its domain, or to the cell's own start. A zero stays zero.
    """
    random = np.random.default_rng(seed)
    low, high = _SPREAD
    states = np.repeat(own[:, None], count, axis=1)
    grades = np.full((len(own), count), _StartGrade.INVALID)
    grades[:, 0] = _StartGrade.IN_REGION
    for _ in range(_DRAWS):
        cell, slot = np.nonzero(grades != _StartGrade.IN_REGION)
        if not len(cell):
            break
        drawn = own[cell] * low * (high / low) ** _latin_hypercube(random, count - 1, model.state_count)[slot - 1]
        check = map_lanes(check_start, model, constants[cell], drawn)
        grade = np.select(
            [check.in_region, check.in_domain], [_StartGrade.IN_REGION, _StartGrade.IN_DOMAIN], _StartGrade.INVALID
        )
        better = grade > grades[cell, slot]
        states[cell[better], slot[better]] = drawn[better]
        grades[cell[better], slot[better]] = grade[better]
    return states


def _latin_hypercube(random: np.random.Generator, count: int, size: int) -> Float[np.ndarray, "point state"]:
    strata = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + random.random((count, size))) / count


def on_attractors(model: LaneModel, outcomes: Outcomes, own: LaneVectors) -> LaneVectors:
    """Starts where these orbits were left, for cells whose starts are `own`. What is zero there stays zero."""
    logged = outcomes.logged
    ratios = model.to_ratios(outcomes.point, logged)
    traces = model.to_ratios(np.log(np.where(own > 0, own, 1.0)), logged) + np.log(_TRACE) * model.roles.population
    of_biomass = np.where(outcomes.gone, traces, np.maximum(ratios, _LOG_LOWEST_START))
    states = states_at(model.from_ratios(np.where(logged, of_biomass, np.maximum(ratios, 0.0)), logged), logged)
    states = np.where(model.roles.biomass & ~logged, _TRACE * own, states)
    return np.where(model.with_pools(model.roles.population & (own == 0)), own, states)


def beside_equilibria(
    model: LaneModel, constants: ConstantRows, starts: Float[np.ndarray, "cell start state"], found: AttractorTally
) -> tuple[LaneCounts, LaneVectors]:
    """Cells, and starts on both sides of their unstable equilibria and at their stable ones that are not yet `found`.

    A saddle lies on the edge between two basins, so its two sides lead into both. Equilibria are sought from each
    cell's `starts`, of which the first is its own, and from the middle of each of its attractors.
    """
    outcomes = found.outcomes
    middles = np.where(outcomes.gone | np.isnan(outcomes.mean), _TRACE * starts[found.cell, 0], outcomes.mean)
    cell = np.hstack([found.cell, np.repeat(np.arange(len(starts)), starts.shape[1])])
    known = np.zeros(len(cell), bool)
    known[: len(middles)] = outcomes.kind == EQUILIBRIUM
    with np.errstate(all="ignore"):
        guesses = start_lanes(model, constants[cell], np.vstack([middles, *starts]), tolerance=np.nan)
        roots, detail, converged = _equilibria(model, guesses)
        new = _new_roots(model, cell, roots, detail.vanished, converged, known)
        first, second, unstable = _either_side(model, take(roots, new), take(detail, new))
    return np.hstack([cell[new], cell[new][unstable]]), np.vstack([first, second[unstable]])


def _equilibria(model: LaneModel, guesses: Lanes) -> tuple[Lanes, _RootDetail, LaneMask]:
    """The lanes after damped Newton steps, what was seen at the last, and which have converged."""

    def at(z: np.ndarray) -> Lanes:
        return guesses._replace(z=z, low=z, high=z)

    def correct(state: NewtonState[_RootDetail]) -> Correction[_RootDetail]:
        going = np.flatnonzero(state.running)
        lanes = take(at(np.asarray(state.x)), going)
        unit = linear.units(lanes)
        field = linear.linearised(model, lanes).in_units(unit)
        vanished = state.detail.vanished[going] | (log_peak(model, lanes) < LOG_RARE)
        free = ~vanished & ~absent(model, lanes) & (np.abs(field.jacobian).sum(axis=2) > _FROZEN)
        relative_step = linear.newton_step(field, free)

        step = np.zeros(guesses.z.shape)
        step[going] = model.from_ratios(unit * relative_step, lanes.logged)
        size = np.zeros(guesses.size)
        size[going] = largest(relative_step)
        detail = _RootDetail(linear.restricted(field.jacobian, free), vanished)
        return Correction(step, size, replaced(state.detail, going, detail))

    blank = _RootDetail(np.zeros((*guesses.z.shape, model.state_count)), np.zeros(guesses.z.shape, bool))
    end = newton(correct, guesses.z, _ROOT_POLICY, blank)
    return (
        at(np.asarray(end.x)),
        end.detail,
        np.isfinite(end.detail.jacobian).all(axis=(1, 2)) & np.asarray(end.converged),
    )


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
    return np.maximum(first, 0.0), np.maximum(second, 0.0), unstable

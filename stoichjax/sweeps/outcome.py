"""What is known of the attractor that one start reaches."""

import functools

import numpy as np

KINDS = ("unresolved", "equilibrium", "cycle", "aperiodic", "failed")
UNRESOLVED, EQUILIBRIUM, CYCLE, APERIODIC, FAILED = range(5)
REASONS = ("confirmed", "not_settled", "step_limit", "start_outside_domain", "solver_failed")
CONFIRMED, NOT_SETTLED, STEP_LIMIT, OUTSIDE_DOMAIN, SOLVER_FAILED = range(5)


@functools.cache
def outcome_type(size: int) -> np.dtype:
    """`gone` marks the biomass that vanishes. `point`, with `logged`, is where the orbit was left, in coordinates.

    `frozen` marks the quotas that nothing moves, and `neutral` a cycle that is one of a continuous family. `lap` is
    the mean time between returns.
    """
    return np.dtype(
        [
            *((name, np.int8) for name in ("kind", "reason")),
            ("neutral", bool),
            *((name, bool, (size,)) for name in ("gone", "frozen", "logged")),
            *((name, float, (size,)) for name in ("minimum", "maximum", "mean", "point")),
            *((name, float) for name in ("period", "lap", "lyapunov")),
            ("steps", np.int64),
        ]
    )


def unknown(count: int | tuple[int, ...], size: int) -> np.ndarray:
    outcomes = np.zeros(count, outcome_type(size))
    outcomes["reason"] = NOT_SETTLED
    for name in ("minimum", "maximum", "mean", "point", "period", "lap", "lyapunov"):
        outcomes[name] = np.nan
    return outcomes


def describe(kind: int, lanes: np.ndarray, gone: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    """The outcomes of lanes whose extremes and areas cover their attractor."""
    outcomes = unknown(*gone.shape)
    outcomes["kind"], outcomes["reason"], outcomes["gone"] = kind, CONFIRMED, gone
    outcomes["point"], outcomes["logged"] = lanes["z"], lanes["logged"]
    for name, field in (("minimum", "low"), ("maximum", "high")):
        outcomes[name] = np.where(gone, 0.0, np.where(lanes["logged"] > 0, np.exp(lanes[field]), lanes[field]))
    if kind == EQUILIBRIUM:
        outcomes["mean"] = outcomes["minimum"]
    else:
        outcomes["mean"] = np.where(gone, 0.0, lanes["area"] / lanes["t"][:, None])
        # A quota that nothing moves only remembers how its population left.
        for name in ("minimum", "maximum", "mean"):
            outcomes[name][frozen & ~gone] = np.nan
    outcomes["frozen"] = frozen & ~gone
    return outcomes

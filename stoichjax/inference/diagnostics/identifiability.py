"""Which unknowns the data determine, and why not the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from stoichjax.inference.likelihood.objective import Objective, Point
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.profiles import Z95, Branch, covariance, reach

# An interval whose ends differ by more than this factor determines nothing of use.
_WIDEST = 100.0
_NO_INFORMATION = 1e-12


class Estimate(NamedTuple):
    """`lower` and `upper` are NaN where the data set no limit within the range. `reason` says why not `identified`."""

    estimate: float
    lower: float
    upper: float
    identified: bool
    at_bound: bool
    reason: str
    method: str


def snap_to_bounds(objective: Objective, point: Point) -> Point:
    """On a log scale an optimum at zero or infinity is only approached. Move such unknowns to the search's end."""
    for i in np.flatnonzero(objective.study._coordinates.log & ~objective.study._latent):
        pull, stiffness = point.gradient[i], point.curvature[i, i]
        if _NO_INFORMATION < abs(pull) < 1e-2 and abs(pull) > 0.4 * stiffness:
            moved = objective(np.where(np.arange(len(point.x)) == i, objective.bounds[int(pull < 0)], point.x))
            point = moved if moved.value <= point.value + 1e-7 else point
    return point


def hidden_by_switches(objective: Objective, best: Point, rivals: Sequence[Point]) -> tuple[dict[int, str], list[str]]:
    """The unknowns that act only through a side of a switch for which the data give no evidence, each with the reason,
    and warnings for those for which the evidence is slight."""
    study, likelihood = objective.study, objective.study._likelihood
    used = likelihood(best.x, objective.rtol)[1][1 : 1 + len(likelihood.kinks)].astype(int)
    parameters = np.array([unknown.role in ("parameter", "start") for unknown in study.unknowns])
    idle, reasons = _idle(objective, best.x), {}
    slight: dict[str, np.ndarray] = {}
    assert idle is not None
    for k, bits in zip(likelihood.kinks, used, strict=True):
        switch, sides = study.model.switches[k]
        held = [objective.but(hold=np.where(np.arange(len(study.model.switches)) == k, side, -1)) for side in (0, 1)]
        idles = [_idle(one, best.x) for one in held]
        for side in (0, 1):
            here, there = idles[side], idles[1 - side]
            if here is None:
                continue
            limitation = f"the limitation {switch}={sides[1 - side]}"
            hidden = parameters & here & (True if there is None else ~there | ~idle)
            for i in np.flatnonzero(hidden & idle):
                where = "in the fitted runs" if not bits >> (1 - side) & 1 else "in the series that it applies to"
                reasons[int(i)] = f"it acts only under {limitation}, which is never active {where}"
            if not (acting := hidden & ~idle).any():
                continue
            # A brief spell of limitation can always fit some noise, so it must earn its parameters at 99.9%.
            unlimited = held[side].but(ceiling=best.value + 20)
            ends = (descend(unlimited, point.x, tolerance=1e-2)[0] for point in (best, *rivals[:3]))
            gain = min(point.value for point in ends) - best.value
            needed, decisive = chi2.isf([1e-3, 1e-6], max(hidden.sum(), 2)) / 2
            if gain < needed:
                reason = f"it acts only under {limitation}, and the data fit about as well if that is never active"
                reasons = dict.fromkeys(np.flatnonzero(acting).tolist(), reason) | reasons
            elif gain < decisive:
                slight[f"{limitation}, which gains only {gain:.1f} in log likelihood"] = np.flatnonzero(acting)
    warnings = [
        f"The estimate of {', '.join(names)} rests wholly on {evidence}. Noise can mimic that much, if rarely, and "
        "then the interval is wrong. Measure the limitation itself, such as the quota, to be sure."
        for evidence, acting in slight.items()
        if (names := [study.names[i] for i in acting if i not in reasons])
    ]
    unused = "it has no effect on anything that was measured"
    return dict.fromkeys(np.flatnonzero(parameters & idle).tolist(), unused) | reasons, warnings


def _idle(objective: Objective, x: np.ndarray) -> np.ndarray | None:
    """Which unknowns have no effect on any measurement, or None if the model cannot be solved.

    One that varies between jars acts through their values.
    """
    likelihood = objective.study._likelihood
    terms, report = likelihood(x, objective.rtol, hold=objective.hold)
    if not report[0]:
        return None
    rows = slice(likelihood.count)
    acts = np.bincount(likelihood.index[rows].ravel(), (terms.jacobian[rows] != 0).ravel(), len(x) + 1) > 0
    for effect in objective.study._ledger.effects:
        acts[effect.centre if effect.centre >= 0 else -1] |= acts[effect.value]
    return ~acts[:-1]


def estimates(
    objective: Objective, best: Point, branches: dict[tuple[int, int], Branch], hidden: dict[int, str]
) -> dict[str, Estimate]:
    study, coordinates = objective.study, objective.study._coordinates
    low, high = objective.bounds
    half = Z95 * np.sqrt(np.diag(covariance(study, best)))
    ends = np.stack([best.x - half, best.x + half])
    ends[(ends < low) | (ends > high) | (half > reach(study, best.x))] = np.nan
    leaning: dict[int, str] = {}
    for (i, direction), branch in branches.items():
        # A profile that crosses only at the very end of the range has more likely lost its valley there.
        room = min(branch.end - low[i], high[i] - branch.end)
        ends[int(direction > 0), i] = branch.end if room > 0.01 * abs(branch.end - best.x[i]) else np.nan
        if (j := _leaning_on(objective, branch, i)) is not None:
            ends[int(direction > 0), i] = np.nan
            end = "an upper" if direction > 0 else "a lower"
            leaning[i] = f"only the range of {study.names[j]} gives it {end} limit"
    ends[:, [i for i in hidden if (i, 1) not in branches or not np.isnan(ends[:, i]).any()]] = np.nan
    at_bound = np.minimum(best.x - low, high - best.x) < 1e-7
    values, (lower, upper) = coordinates.values(best.x), coordinates.values(ends)
    found = {}
    for i, unknown in enumerate(study.unknowns):
        reason = (leaning | hidden).get(i, "")
        if not reason and (open_ends := [side for side, end in zip((-1, 1), ends[:, i], strict=True) if np.isnan(end)]):
            reason = _why_open(objective, best, i, open_ends, branches)
        elif not reason and coordinates.log[i] and upper[i] > _WIDEST * lower[i]:
            reason = f"its interval spans more than a factor of {_WIDEST:g}"
        value, method = np.clip(values[i], unknown.low, unknown.high), "profile" if (i, 1) in branches else "curvature"
        numbers = (float(value), float(lower[i]), float(upper[i]))
        found[unknown.name] = Estimate(*numbers, not reason, bool(at_bound[i]), reason, method)
    return found


def _leaning_on(objective: Objective, branch: Branch, i: int) -> int | None:
    """The unknown whose chosen bound, and not the data, ends this profile: moving that bound would move the end."""
    if np.isnan(branch.end):
        return None
    point = min(branch.points, key=lambda point: abs(point.x[i] - branch.end))
    low, high = objective.bounds
    for j, unknown in enumerate(objective.study.unknowns):
        at_low = point.x[j] < low[j] + 1e-9 and unknown.low > unknown.valid[0]
        at_high = point.x[j] > high[j] - 1e-9 and unknown.high < unknown.valid[1]
        if j != i and unknown.ranged and (at_low or at_high) and abs(point.gradient[j]) > abs(point.gradient[i]) / 2:
            return j
    return None


def _why_open(objective: Objective, best: Point, i: int, sides: list[int], branches: dict) -> str:
    study = objective.study
    limit = "no limit" if len(sides) == 2 else "no lower limit" if sides[0] < 0 else "no upper limit"
    if (i, 1) not in branches:
        return f"the curvature at the estimate gives {limit} within its range"
    reason = f"the data set {limit} within its range"
    walked = [point for side in sides for point in branches[i, side].points]
    if not walked:
        return reason
    far = max(walked, key=lambda point: abs(point.x[i] - best.x[i]))
    if abs(distance := far.x[i] - best.x[i]) < 0.5:
        return reason
    slopes = (far.x - best.x) / distance
    active = (np.diag(best.curvature) > 1) | (np.diag(far.curvature) > 1)
    partners = [j for j in np.flatnonzero((np.abs(slopes) > 0.3) & active & ~study._latent) if j != i]
    return (
        f"{reason}, as it trades off against {', '.join(study.names[j] for j in partners[:4])}" if partners else reason
    )


def combinations(objective: Objective, best: Point, found: dict[str, Estimate]) -> tuple[list[str], list[str]]:
    """Pairs that the data determine only together, and pairs that merely correlate."""
    study, log = objective.study, objective.study._coordinates.log
    held = np.diag([1e9 * found[name].at_bound for name in study.names])
    correlated: dict[str, float] = {}
    matrix, only = covariance(study, best._replace(curvature=best.curvature + held), 1e-2), []
    chosen = [i for i, unknown in enumerate(study.unknowns) if unknown.role in ("parameter", "factor", "start")]
    for i, j in ((i, j) for i in chosen for j in chosen if i < j):
        correlation, (a, b) = matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j]), (study.names[i], study.names[j])
        if abs(correlation) < 0.85 or (study.unknowns[i].group == study.unknowns[j].group):
            continue
        sign = np.sign(correlation)
        variance = matrix[i, i] + matrix[j, j] - 2 * sign * matrix[i, j]
        if found[a].identified and found[b].identified:
            correlated[f"{a} and {b} ({correlation:.2f})"] = abs(correlation)
        elif (
            not (found[a].identified or found[b].identified)
            and log[i]
            and log[j]
            and variance < min(0.25, matrix[i, i] / 9)
        ):
            name, value = f"{a}{'/' if sign > 0 else '*'}{b}", np.exp(best.x[i] - sign * best.x[j])
            only.append(f"The data determine {name}, about {value:.2g}, but not {a} or {b} alone.")
    strongest = sorted(correlated, key=lambda pair: -correlated[pair])[:5]
    return only, [f"Correlated, so to be read together: {', '.join(strongest)}."] if strongest else []

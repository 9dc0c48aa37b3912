"""The 95% interval of each unknown, and the verdict on whether the data determine it.

An interval comes from the profile where there is one, and otherwise from the curvature. An end is then dropped if it
is not the data that set it, and an unknown counts as determined if it keeps both ends and they are not far apart.
An end that a profile failed to reach is *unresolved*, which is our failure and no verdict on the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.inference.diagnostics.switches import Hidden
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.optimise.profiles import DOWN, DROP, UP, Z95, Halt, Profiles, ProfileSide, reach
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import UnknownMask

# An interval whose ends differ by more than this factor determines nothing of use.
_WIDEST = 100.0
# An estimate is on a bound within this distance in x. A step that meets a bound stops on it, up to rounding.
_ESTIMATE_ON_BOUND = 1e-7
_REFIT_ON_BOUND = 1e-9
# A profile that crosses the drop within this share of its length from the end of the range has more likely lost its
# valley there.
_AT_END_OF_RANGE = 0.01
# An end leans on another unknown's bound if moving that bound would move the end by more than this share as much.
_LEANING = 0.5

# A trade-off is named once a profile has gone this far in x. Over less, the others' moves may be the optimiser's noise.
_SHORTEST_TRADE_OFF = 0.5
# A partner moves by more than this share of the profiled unknown's move...
_LEAST_PARTNER_SLOPE = 0.3
# ...and has more curvature than this at one end of the way, since an idle unknown drifts for no reason.
_LEAST_PARTNER_CURVATURE = 1
_MOST_PARTNERS = 4

_END_NAMES = {DOWN: "lower", UP: "upper"}


class Estimate(NamedTuple):
    """`reason` says why not `identified`. An end is NaN where there is no limit in the range, or it is `unresolved`."""

    estimate: float
    lower: float
    upper: float
    identified: bool
    at_bound: bool
    reason: str
    method: str
    unresolved: str = ""
    """The ends that could not be computed: "lower", "upper" or "both"."""


class _Ends(NamedTuple):
    """Of one interval, in x."""

    lower: float
    upper: float
    reason: str = ""
    """Why an end was dropped, if that is known already."""
    halted: tuple[int, ...] = ()
    """The sides whose profile was given up."""

    @property
    def open_sides(self) -> list[int]:
        return [
            side for side, end in ((DOWN, self.lower), (UP, self.upper)) if np.isnan(end) and side not in self.halted
        ]


def estimates(
    study: CompiledStudy, best: Evaluation, profiles: Profiles, hidden: dict[int, Hidden]
) -> dict[str, Estimate]:
    coordinates = study.coordinates
    all_ends = []
    for i, (lower, upper) in enumerate(_by_curvature(study, best)):
        ends = _by_profile(study, best, i, profiles[i]) if i in profiles else _Ends(lower, upper)
        if i in hidden:
            ends = _without_artefacts(ends, hidden[i]) if i in profiles else _Ends(np.nan, np.nan, hidden[i].reason)
        all_ends.append(ends)

    values = coordinates.values(best.x)
    lowers = coordinates.values(np.array([ends.lower for ends in all_ends]))
    uppers = coordinates.values(np.array([ends.upper for ends in all_ends]))
    at_bound = np.minimum(best.x - coordinates.low, coordinates.high - best.x) < _ESTIMATE_ON_BOUND
    found = {}
    for i, (unknown, ends) in enumerate(zip(study.unknowns, all_ends, strict=True)):
        reason = ends.reason
        if not reason and ends.open_sides:
            reason = _why_open(study, best, i, ends.open_sides, profiles.get(i))
        elif not reason and coordinates.log[i] and uppers[i] > _WIDEST * lowers[i]:
            reason = f"its interval spans more than a factor of {_WIDEST:g}"
        halts = [_why_halted(study, best, i, side, profiles[i][side]) for side in ends.halted]
        reason = "; ".join(filter(None, [reason, *halts]))
        found[unknown.name] = Estimate(
            estimate=float(np.clip(values[i], unknown.low, unknown.high)),
            lower=float(lowers[i]),
            upper=float(uppers[i]),
            identified=not reason,
            at_bound=bool(at_bound[i]),
            reason=reason,
            method="profile" if i in profiles else "curvature",
            unresolved="both" if len(ends.halted) > 1 else "".join(_END_NAMES[side] for side in ends.halted),
        )
    return found


def _without_artefacts(ends: _Ends, hidden: Hidden) -> _Ends:
    """A profile that is open on one side gives a true limit on the other. One that is closed loses its false ends."""
    if ends.open_sides:
        return ends._replace(reason=hidden.reason)
    lower = np.nan if DOWN in hidden.open_sides else ends.lower
    upper = np.nan if UP in hidden.open_sides else ends.upper
    return _Ends(lower, upper, hidden.reason, tuple(side for side in ends.halted if side not in hidden.open_sides))


def open_by_curvature(study: CompiledStudy, best: Evaluation) -> UnknownMask:
    return np.isnan(_by_curvature(study, best)).any(axis=1)


def _by_curvature(study: CompiledStudy, best: Evaluation) -> Float[np.ndarray, "unknown end"]:
    """Wald intervals in x."""
    coordinates = study.coordinates
    half = Z95 * np.sqrt(np.diag(covariance(coordinates, best)))
    ends = np.stack([best.x - half, best.x + half])
    ends[(ends < coordinates.low) | (ends > coordinates.high) | (half > reach(coordinates, best.x))] = np.nan
    return ends.T


def _by_profile(study: CompiledStudy, best: Evaluation, i: int, sides: dict[int, ProfileSide]) -> _Ends:
    ends = {}
    reason = ""
    for direction, side in sides.items():
        room = min(side.end - study.coordinates.low[i], study.coordinates.high[i] - side.end)
        ends[direction] = side.end if room > _AT_END_OF_RANGE * abs(side.end - best.x[i]) else np.nan
        if (other := _leaning_on(study, side, i)) is not None:
            ends[direction] = np.nan
            reason = f"only the range of {other} gives it {'an upper' if direction == UP else 'a lower'} limit"
    return _Ends(ends[DOWN], ends[UP], reason, tuple(direction for direction in sides if sides[direction].halt))


def _why_halted(study: CompiledStudy, best: Evaluation, i: int, direction: int, side: ProfileSide) -> str:
    inside = [point for point in (best, *side.points) if point.value < best.value + DROP]
    last = study.coordinates.values(max(inside, key=lambda point: direction * point.x[i]).x)[i]
    cause = {
        Halt.STEP_LIMIT: f"the solver ran out of steps ({study.solver_remedy})",
        Halt.UNSOLVABLE: "the runs blew up or left the model's domain (check with `simulate`, and end its range there)",
        Halt.UNFINISHED: "the refits did not converge (fix some other unknowns, or use `sample`)",
        Halt.END_OF_SEARCH: "the search reaches no further (give a first guess near there with --set, or a range)",
        None: "",
    }[side.halt]
    return f"its {_END_NAMES[direction]} end was not computed, because beyond {last:.4g} {cause}"


def _leaning_on(study: CompiledStudy, side: ProfileSide, i: int) -> str | None:
    """The unknown whose chosen bound, and not the data, ends this profile: moving that bound would move the end."""
    if np.isnan(side.end):
        return None
    point = min(side.points, key=lambda point: abs(point.x[i] - side.end))
    for j, unknown in enumerate(study.unknowns):
        valid_low, valid_high = unknown.valid
        at_chosen_low = point.x[j] < study.coordinates.low[j] + _REFIT_ON_BOUND and unknown.low > valid_low
        at_chosen_high = point.x[j] > study.coordinates.high[j] - _REFIT_ON_BOUND and unknown.high < valid_high
        presses = abs(point.gradient[j]) > _LEANING * abs(point.gradient[i])
        if j != i and unknown.ranged and (at_chosen_low or at_chosen_high) and presses:
            return unknown.name
    return None


def _why_open(
    study: CompiledStudy, best: Evaluation, i: int, open_sides: list[int], sides: dict[int, ProfileSide] | None
) -> str:
    limit = "no limit" if open_sides == [DOWN, UP] else "no lower limit" if open_sides == [DOWN] else "no upper limit"
    if sides is None:
        advice = "" if study.latent[i] else ", though a profile may (--intervals profile)"
        return f"the curvature at the estimate gives {limit} within its range{advice}"
    reason = f"the data set {limit} within its range"
    walked = [point for direction in open_sides for point in sides[direction].points]
    far = max(walked, key=lambda point: abs(point.x[i] - best.x[i]), default=best)
    if abs(distance := far.x[i] - best.x[i]) < _SHORTEST_TRADE_OFF:
        return reason
    follows = np.abs((far.x - best.x) / distance) > _LEAST_PARTNER_SLOPE
    acts = np.maximum(np.diag(best.curvature), np.diag(far.curvature)) > _LEAST_PARTNER_CURVATURE
    partners = [study.names[j] for j in np.flatnonzero(follows & acts & ~study.latent) if j != i]
    return f"{reason}, as it trades off against {', '.join(partners[:_MOST_PARTNERS])}" if partners else reason

"""Profile likelihoods: move one unknown, refit all others, and see how far the likelihood lets it go.

The 95% interval ends where the log likelihood has dropped by 1.92. Progress is measured by the *root* of twice the
drop, which ends at 1.96, and is linear in the unknown if the likelihood is normal (Bates and Watts 1988, Nonlinear
Regression Analysis and Its Applications, chapter 6). With process noise it may end a little further out, as
`small_samples.py` explains. Each side of a profile is walked in two phases:

1. *Outward*, with strides that aim at even gains of the root, until a point lies outside the interval. Each refit
   starts along the line through the last two points, and so follows the valley.
2. *Bracketed* between a point inside and one outside, by linear interpolation of the root.

An unknown that acts only under some limitation has a *plateau*, where that is never active. A narrow peak can hide at
its edge, where a brief spell of limitation improves the fit, and a stride that suits the plateau steps over it. So such
an edge is then searched by bisection.

A side that reaches the edge of the range while still inside has no end. One that stops for any other reason has a
`Halt`, and says nothing of where its end lies.
"""

import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.scoring import WARM_DAMPING, Descent, DescentPolicy
from stoichjax.inference.optimise.starts import centres
from stoichjax.inference.study.unknowns import SCALE_ROLES, Coordinates, Position

Z95 = float(ndtri(0.975))
DROP = Z95**2 / 2
DOWN = -1
UP = 1

SIGNIFICANT_GAIN = 0.02
"""Log likelihoods of refits that differ by less than this may differ only by the optimiser's tolerance."""

# A profile that is still within the drop this factor beyond both the estimate and the size that the data suggest counts
# as having no end. The estimate alone will not do, since it may have run off towards zero or infinity.
_REACH = 1e4
# One side takes at most this many refits, enough to cross that factor several times over.
_MOST_REFITS = 100

# The first stride is one standard deviation, but at most this much of an ordinary move, since the curvature may see no
# limit at all. Its direction comes from a covariance with this floor, so that idle unknowns do not fly off.
_LONGEST_FIRST_STRIDE = 0.3
_TANGENT_FLOOR = 1e-2
# A stride aims to gain this much of the root, so that a regular profile needs three, or to just pass the end.
_ROOT_PER_STRIDE = 0.8
_OVERSHOOT = 0.1
# It is within these factors of the one before, and at most this many ordinary moves. Longer strides lose the valley.
_LEAST_GROWTH = 0.3
_MOST_GROWTH = 3
_LONGEST_STRIDE = 1.5
# A flat stretch counts as gaining this much of the root, which gives the most growth.
_LEAST_ROOT_GAIN = 1e-9
# After a refit that cannot be solved the stride is cut by this factor. The side is given up below the least stride, or
# below this share of the way from the estimate.
_BACK_OFF = 4
_LEAST_SHARE_OF_WAY = 1e-3
_LEAST_STRIDE = 1e-9
# A target within rounding of the edge is put on it, so that the walk knows that it has arrived.
_AT_EDGE = 1e-12

# The end is found once a root is within this of the last, which is 0.01 in log likelihood...
_ROOT_TOLERANCE = 0.005
# ...or, where the profile jumps, once the bracket is this share of the way from the estimate. That way counts for at
# most an ordinary move, since an estimate may have run off towards zero or infinity.
_NARROW_BRACKET = 1e-4
# Beyond this root a profile is too steep to interpolate, so the next point goes at least this share into the bracket.
_STEEP_ROOT = 3
_LEAST_SHARE = 0.1
# An outside point whose root is this far past the end, and that lies within this many strides of an inside one, may
# only have lost the valley. It is refitted from close by.
_SUSPECT_EXCESS = 0.3
_SUSPECT_STRIDES = 4

# A refit starts near its optimum, and needs to be accurate to a small share of the drop.
REFIT = DescentPolicy(steps=60, tolerance=1e-3, damping=WARM_DAMPING)
# One that runs out of steps just outside the interval may yet come inside, and is resumed up to this many times.
_MOST_RESUMPTIONS = 3
# A refit that ends this far beyond the drop need not be exact. It may have started badly, and gets a second start.
_FAR_OUTSIDE = 1
# The line through the last two points is followed for at most this many ordinary moves in any unknown.
_LONGEST_EXTRAPOLATION = 3

# An unknown has no effect at all where its curvature over an ordinary move is less than this. The edge of that plateau
# is located to this share of such a move.
_IDLE = 1e-16
_PLATEAU_RESOLUTION = 0.01

# A profile is flat where its slope is less than this, in log likelihood for each ordinary move.
_FLAT = 0.05


class Halt(enum.Enum):
    """Why a side was given up."""

    STEP_LIMIT = enum.auto()
    UNSOLVABLE = enum.auto()
    """The runs blew up or left the model's domain."""
    UNFINISHED = enum.auto()
    """The refits did not converge, or were too many."""
    END_OF_SEARCH = enum.auto()
    """The profile was not yet flat at a bound that neither the user nor the model set."""


class ProfileSide(NamedTuple):
    points: list[Evaluation]
    end: float
    """The x at which the profile crosses the drop, or NaN if it never does or the walk has halted."""
    halt: Halt | None = None


Profiles = dict[int, dict[int, ProfileSide]]
"""For each profiled unknown, by its index, the sides `DOWN` and `UP`."""


class BetterOptimumFound(Exception):
    """A profile has passed a point that beats the optimum, so all profiles must start again."""

    def __init__(self, point: Evaluation) -> None:
        self.point = point


def reach(coordinates: Coordinates, x: Position) -> Position:
    """How far from x an interval can end."""
    return np.where(coordinates.log, np.log(_REACH), _REACH * coordinates.scale(x))


def profile_all(
    objective: Objective,
    best: Evaluation,
    rivals: Sequence[Evaluation],
    chosen: Sequence[int],
    roots: Float[np.ndarray, "unknown end"],
    tick: Callable[[str], None],
    restart_below: float,
) -> Profiles:
    """Of the `chosen` unknowns, out to these `roots`. A value under `restart_below` raises `BetterOptimumFound`."""

    def last_root(unknown: int, direction: int) -> float:
        return float(roots[unknown, (DOWN, UP).index(direction)])

    def walk(unknown: int, direction: int, start: Evaluation) -> ProfileSide:
        one = _ProfileWalk(objective, best, unknown, direction, start, last_root(unknown, direction))
        return one.run(restart_below)

    profiles: Profiles = {}
    for unknown in chosen:
        tick(f"profile of {objective.study.names[unknown]}")
        profiles[unknown] = {direction: walk(unknown, direction, best) for direction in (DOWN, UP)}

    # A profile follows one valley. Any good point beyond its end, from a rival or another profile, shows a second.
    visited = [point for sides in profiles.values() for side in sides.values() for point in side.points]
    for unknown, sides in profiles.items():
        for direction, side in sides.items():
            ceiling = best.value + last_root(unknown, direction) ** 2 / 2 - SIGNIFICANT_GAIN
            good = [point for point in (*rivals, *visited) if point.value < ceiling]
            furthest = max(good, key=lambda point: direction * point.x[unknown], default=best)
            if direction * (furthest.x[unknown] - side.end) > 0:
                further = walk(unknown, direction, furthest)
                sides[direction] = ProfileSide([*side.points, furthest, *further.points], further.end, further.halt)
    return profiles


class _ProfileWalk:
    """One side of one profile. It is in its outward phase while `outside` is None, and bracketed otherwise."""

    def __init__(
        self, objective: Objective, best: Evaluation, unknown: int, direction: int, start: Evaluation, last_root: float
    ) -> None:
        self.last_root = last_root
        self.objective = objective.with_ceiling(best.value + last_root**2 / 2 + _FAR_OUTSIDE)
        self.coordinates = objective.study.coordinates
        self.best = best
        self.unknown = unknown
        self.direction = direction
        origin = best.x
        if self.coordinates.log[unknown]:
            _, from_data = centres(objective.study)
            origin = direction * np.maximum(direction * best.x, direction * from_data)
        self.edge = float(objective.bounds.clip(origin + direction * reach(self.coordinates, best.x))[unknown])

        self.inside = start
        """The furthest point that is known to lie within the interval."""
        self.outside: Evaluation | None = None
        column = covariance(self.coordinates, start, _TANGENT_FLOOR)[unknown]
        self.tangent = column / column[unknown]
        """How all unknowns move along the valley, for each unit of this one."""
        self.stride = min(np.sqrt(column[unknown]), _LONGEST_FIRST_STRIDE * self._ordinary_move(start))

    def run(self, restart_below: float) -> ProfileSide:
        start = self.inside
        side = self._walk(restart_below)
        in_order = sorted([start, *side.points], key=self._place)
        for pair in itertools.pairwise(in_order):
            acting, idle = sorted(pair, key=self._is_idle)
            if self._is_idle(idle) and not self._is_idle(acting) and self._root(idle) < self.last_root:
                side.points.extend(self._edge_of_plateau(idle, acting, restart_below))
        return side

    def _walk(self, restart_below: float) -> ProfileSide:
        points: list[Evaluation] = []
        halt = Halt.UNFINISHED
        for _ in range(_MOST_REFITS):
            if self.outside is None:
                if self.direction * (self.edge - self._place(self.inside)) <= 0:
                    return ProfileSide(points, np.nan, Halt.END_OF_SEARCH if self._cut_off() else None)
                target = self._next_outward()
            elif self._end_is_found(self.outside):
                return ProfileSide(points, self._interpolated(self.outside, least_share=0.0))
            else:
                steep = self._root(self.outside) > _STEEP_ROOT
                target = self._interpolated(self.outside, least_share=_LEAST_SHARE if steep else 0.0)

            point, failure = self._refit(target)
            if failure is not None:
                halt = failure
                self.stride = abs(target - self._place(self.inside)) / _BACK_OFF
                self.outside = None
                walked = abs(self._place(self.inside) - self._place(self.best))
                if self.stride < max(_LEAST_STRIDE, _LEAST_SHARE_OF_WAY * walked):
                    break
                continue
            if point.value < restart_below:
                raise BetterOptimumFound(point)
            points.append(point)
            if self._root(point) >= self.last_root:
                self.outside = point
            else:
                self._advance_to(point)
        return ProfileSide(points, np.nan, halt)

    def _edge_of_plateau(self, idle: Evaluation, acting: Evaluation, restart_below: float) -> Iterator[Evaluation]:
        """The refits of a bisection between a point on a plateau and one beyond its edge."""
        fixed = np.arange(len(idle.x)) == self.unknown
        while abs(self._place(acting) - self._place(idle)) > _PLATEAU_RESOLUTION * self._ordinary_move(idle):
            point = descend(self.objective, np.where(fixed, (idle.x + acting.x) / 2, idle.x), REFIT, fixed).point
            if not point.solved:
                return
            if point.value < restart_below:
                raise BetterOptimumFound(point)
            yield point
            if self._is_idle(point):
                idle = point
            else:
                acting = point

    def _is_idle(self, point: Evaluation) -> bool:
        return bool(abs(point.curvature[self.unknown, self.unknown]) * self._ordinary_move(point) ** 2 < _IDLE)

    def _cut_off(self) -> bool:
        """Whether the edge is one of the search's own making, and the profile still has a slope there."""
        unknown = self.objective.study.unknowns[self.unknown]
        given = unknown.low if self.direction == DOWN else unknown.high
        is_open = np.isinf(given) or (given == 0 and self.coordinates.log[self.unknown])
        at_bound = self.edge in (self.coordinates.low[self.unknown], self.coordinates.high[self.unknown])
        slope = abs(self.inside.gradient[self.unknown]) * self._ordinary_move(self.inside)
        # The bounds of a noise scale or a spread stand for zero and infinity.
        return bool(is_open and at_bound and slope > _FLAT and unknown.role not in SCALE_ROLES)

    def _place(self, point: Evaluation) -> float:
        return point.x[self.unknown]

    def _root(self, point: Evaluation) -> float:
        return float(np.sqrt(2 * max(point.value - self.best.value, 0)))

    def _ordinary_move(self, point: Evaluation) -> float:
        return self.coordinates.scale(point.x)[self.unknown]

    def _next_outward(self) -> float:
        here = self._place(self.inside)
        target = here + self.direction * min(self.stride, abs(self.edge - here))
        return self.edge if abs(self.edge - target) < _AT_EDGE else target

    def _end_is_found(self, outside: Evaluation) -> bool:
        here = self._place(self.inside)
        root_is_close = (
            min(self.last_root - self._root(self.inside), self._root(outside) - self.last_root) < _ROOT_TOLERANCE
        )
        way = min(abs(here - self._place(self.best)), self._ordinary_move(self.inside))
        return root_is_close or abs(self._place(outside) - here) < _NARROW_BRACKET * way

    def _interpolated(self, outside: Evaluation, least_share: float) -> float:
        """Where in the bracket the root would reach its last value, if it were linear there."""
        share = (self.last_root - self._root(self.inside)) / (self._root(outside) - self._root(self.inside))
        here = self._place(self.inside)
        return here + np.clip(share, least_share, 1.0) * (self._place(outside) - here)

    def _advance_to(self, point: Evaluation) -> None:
        moved = self._place(point) - self._place(self.inside)
        gained = max(self._root(point) - self._root(self.inside), _LEAST_ROOT_GAIN)
        wanted = min(_ROOT_PER_STRIDE, self.last_root + _OVERSHOOT - self._root(point))
        growth = np.clip(wanted / gained, _LEAST_GROWTH, _MOST_GROWTH)
        self.stride = min(abs(moved) * growth, _LONGEST_STRIDE * self._ordinary_move(point))
        self.tangent = (point.x - self.inside.x) / moved
        self.inside = point
        if self.outside is not None:
            gap = abs(self._place(self.outside) - self._place(point))
            if self._root(self.outside) > self.last_root + _SUSPECT_EXCESS and gap < _SUSPECT_STRIDES * abs(moved):
                self.stride = gap
                self.outside = None

    def _refit(self, target: float) -> tuple[Evaluation, Halt | None]:
        """The optimum with the unknown at `target`: from along the tangent and, if that ends far off, from `inside`.

        Any point within the drop proves that `target` is inside. Only a finished descent shows that it is outside.
        """
        fixed = np.arange(len(self.inside.x)) == self.unknown
        longest = _LONGEST_EXTRAPOLATION * self.coordinates.scale(self.inside.x)
        along = np.clip(self.tangent * (target - self._place(self.inside)), -longest, longest)

        def from_start(start: Position) -> Descent:
            return descend(self.objective, np.where(fixed, target, start), REFIT, fixed)

        found = from_start(self.inside.x + along)
        if not found.point.value < self.objective.ceiling:
            found = min(from_start(self.inside.x), found, key=lambda descent: descent.point.value)
        for _ in range(_MOST_RESUMPTIONS):
            point = found.point
            if self._root(point) < self.last_root:
                return point, None
            if found.cut_short or not point.solved:
                return point, Halt.STEP_LIMIT if found.cut_short else Halt.UNSOLVABLE
            if found.converged or point.value > self.objective.ceiling:
                return point, None
            found = from_start(point.x)
            if found.point.value > point.value - SIGNIFICANT_GAIN and not found.cut_short:
                return found.point, None
        return found.point, None if self._root(found.point) < self.last_root else Halt.UNFINISHED

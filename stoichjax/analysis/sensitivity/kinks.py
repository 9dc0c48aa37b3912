"""One-sided derivatives, for whatever lies on a kink.

A small move of one parameter leaves the kink, and the solver then finds the side that is consistent with that move.
The exact derivatives after two such moves are extrapolated back to the kink.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

DIRECTIONS = ("increasing", "decreasing")
NUDGE = 1e-5
"""The relative move: far beyond the width of a tie, and its square far below the accuracy of a derivative."""

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the parameters to the values (row, quantity) and their derivatives (row, quantity, parameter), or to NaN."""


class Slopes(NamedTuple):
    """`sided` and `sided_value` add the axis of DIRECTIONS to `derivative`. `lost` is (parameter, direction)."""

    value: np.ndarray
    derivative: np.ndarray
    sided: np.ndarray
    sided_value: np.ndarray
    lost: np.ndarray

    @classmethod
    def smooth(cls, value: np.ndarray, derivative: np.ndarray) -> "Slopes":
        sided = np.stack([derivative, derivative], axis=-1)
        return cls(value, derivative, sided, value[..., None, None] + 0 * sided, np.zeros(sided.shape[2:], bool))

    def zeroed(self, below: np.ndarray) -> "Slopes":
        """With each quantity's value set to zero where it is smaller than `below`."""
        value = np.where(np.abs(self.value) < below, 0.0, self.value)
        sided_value = np.where(np.abs(self.sided_value) < below[:, None, None], 0.0, self.sided_value)
        return self._replace(value=value, sided_value=sided_value)

    @property
    def kinked(self) -> np.ndarray:
        """For each parameter, whether some quantity has one-sided derivatives only."""
        return (np.isnan(self.derivative) & np.isfinite(self.sided).any(axis=-1)).any(axis=(0, 1))


class Moves(NamedTuple):
    """The parameters, the size of each one's nudge, and by direction whether its range allows that."""

    at: np.ndarray
    steps: np.ndarray
    allowed: np.ndarray

    def slack(self, found: Slopes, tolerance: float) -> np.ndarray:
        """How far two derivatives may differ and be the same: a share of the quantity's greatest response."""
        units = np.where(self.at == 0, 1.0, np.abs(self.at))[:, None]
        sizes = np.fmax(np.abs(found.sided * units), np.abs(found.sided_value))
        size = np.max(sizes, axis=(0, 2, 3), where=np.isfinite(sizes), initial=0.0, keepdims=True)
        return tolerance * size / units


def limits(evaluate: Evaluate, moves: Moves, tolerance: float = 1e-6) -> Slopes:
    """The derivatives for each parameter rising and falling, and the ordinary one where those agree."""
    value, plain = evaluate(moves.at)
    sided, sided_value, spread = np.full((3, *plain.shape, 2), np.nan)
    for k, direction in np.argwhere(moves.allowed):
        step = (1, -1)[direction] * moves.steps * (np.arange(len(moves.at)) == k)
        (near_value, near), (far_value, far) = evaluate(moves.at + step), evaluate(moves.at + 2 * step)
        sided[..., k, direction], spread[..., k, direction] = (2 * near - far)[..., k], np.abs(near - far)[..., k]
        sided_value[..., k, direction] = 2 * near_value - far_value
    lost = moves.allowed & np.isnan(sided_value).all(axis=(0, 1))
    found = Slopes(value, plain, sided, sided_value, lost)
    # A slope that changes this fast has no finite limit, as where two eigenvalues meet.
    unbounded = spread > 0.1 * np.abs(sided) + moves.slack(found, 1e-3)
    return _settled(found._replace(sided=np.where(unbounded, np.nan, sided)), moves, tolerance)


def _settled(found: Slopes, moves: Moves, tolerance: float) -> Slopes:
    """Keep an ordinary derivative, and a value, only where all sides agree on it."""
    slack = moves.slack(found, tolerance)[..., 0]
    up, down = np.moveaxis(np.where(moves.allowed, found.sided, found.sided[..., ::-1]), -1, 0)
    common = np.where(np.abs(up - down) <= slack, (up + down) / 2, np.nan)
    derivative = np.where(np.abs(found.derivative - common) <= slack, found.derivative, common)
    values = found.sided_value.reshape(*found.value.shape, -1)
    least, most = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
    room = moves.slack(found, 1e-4)[..., 0, 0] * (abs(moves.at[0]) or 1.0)
    value = np.where(np.abs(found.value - most) <= room, found.value, most)
    return found._replace(value=np.where(most - least <= room, value, np.nan), derivative=derivative)


def merged(sides: Sequence[Slopes], moves: Moves, location: np.ndarray) -> Slopes | None:
    """What the starts from each side of a kink agree on, or None if some move takes them to different places.

    `location` marks the quantities that say where the item is.
    """
    first = np.argmin([one.lost for one in sides], axis=0)[None, None, None]
    every, values = np.array([one.sided for one in sides]), np.array([one.sided_value for one in sides])
    found = sides[0]._replace(
        sided=np.take_along_axis(every, first, 0)[0],
        sided_value=np.take_along_axis(values, first, 0)[0],
        lost=np.all([one.lost for one in sides], axis=0),
    )
    differ = (np.abs(every - found.sided) > moves.slack(found, 1e-3)).any(axis=0)
    if differ[:, location].any():
        return None
    # A move along the kink leaves an eigenvalue with two values, and so with no derivative.
    differ |= (np.abs(values - found.sided_value) > 1e-4 * np.abs(found.sided_value) + 1e-9).any(axis=0)
    return _settled(found._replace(sided=np.where(differ, np.nan, found.sided)), moves, 1e-6)

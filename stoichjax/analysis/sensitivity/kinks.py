"""One-sided derivatives, for whatever lies on a kink.

A small move of one parameter leaves the kink, and the solver then finds the side that is consistent with that move.
The exact derivatives after a move and after its double are extrapolated back to the kink: 2 f(h) - f(2h) is f(0) but
for a term in h^2. Where a rise and a fall agree, the ordinary derivative exists after all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from stoichjax.core.model import Model
from stoichjax.numerics.scales import find_scales
from stoichjax.results.notes import Note

DIRECTIONS = ("increasing", "decreasing")
_SIGNS = np.array([1.0, -1.0])

# The relative move: far beyond the width of a tie, and its square far below the accuracy of a derivative.
_NUDGE = 1e-5
# The move of a population that starts at zero. An invader must stay rare all through the run, however it grows.
_INVADER_NUDGE = 1e-40

# The tolerances are shares of a quantity's `response`. Each trades a weak kink that is missed against one that the
# error of the extrapolation feigns.
SAME_DERIVATIVE = 1e-6
"""A rise and a fall agree if their derivatives differ by less."""
# Values come from all moves of all parameters, so they are given more room.
_SAME_VALUE = 1e-4
# Two starts reached the same solution if its derivatives differ by less. Two solutions differ by the kink's jump.
_SAME_SOLUTION = 1e-3
# This share is added to the tolerance of a value that may itself be zero, as an eigenvalue may.
_ROUNDED_ZERO = 1e-9
# A derivative that changes by this share of itself between the two moves has no finite limit, as where two
# eigenvalues meet and part like a square root. A derivative near zero is given the second share of the response too.
_DIVERGING = 0.1
_DIVERGING_FLOOR = 1e-3

Values: TypeAlias = Float[np.ndarray, "row quantity"]
"""A run has a row for each time, and anything else has one row."""
Derivatives: TypeAlias = Float[np.ndarray, "row quantity parameter"]
Sided: TypeAlias = Float[np.ndarray, "row quantity parameter direction"]
Evaluate: TypeAlias = Callable[[Float[np.ndarray, " parameter"]], tuple[Values, Derivatives]]
"""Solves at the given parameters. All is NaN where there is no solution."""


class Slopes(NamedTuple):
    value: Values
    derivative: Derivatives
    """NaN where a rise and a fall disagree."""
    sided: Sided
    sided_value: Sided
    """The limit of the value from each direction. Only an eigenvalue can jump at a kink."""
    lost: Bool[np.ndarray, "parameter direction"]
    """The moves after which the solution no longer exists."""

    @classmethod
    def smooth(cls, value: Values, derivative: Derivatives) -> Self:
        sided = np.stack([derivative] * len(DIRECTIONS), axis=-1)
        sided_value = np.where(np.isfinite(sided), value[..., None, None], np.nan)
        return cls(value, derivative, sided, sided_value, lost=np.zeros(sided.shape[2:], bool))

    def zeroed(self, below: Float[np.ndarray, " quantity"]) -> Self:
        """With each quantity's value set to zero where it is smaller than `below`."""
        value = np.where(np.abs(self.value) < below, 0.0, self.value)
        sided_value = np.where(np.abs(self.sided_value) < below[:, None, None], 0.0, self.sided_value)
        return self._replace(value=value, sided_value=sided_value)

    @property
    def kinked(self) -> Bool[np.ndarray, " parameter"]:
        """Whether some quantity has one-sided derivatives only."""
        return (np.isnan(self.derivative) & np.isfinite(self.sided).any(axis=-1)).any(axis=(0, 1))


class Nudges(NamedTuple):
    """The parameters and initial states to differentiate by, and how each is moved off a kink."""

    names: tuple[str, ...]
    at: Float[np.ndarray, " parameter"]
    steps: Float[np.ndarray, " parameter"]
    allowed: Bool[np.ndarray, "parameter direction"]
    """Whether the move and its double stay in the valid range."""
    sizes: Float[np.ndarray, " parameter"]
    """Positive. The value's own size, or a typical one where the value is zero."""

    @classmethod
    def of(cls, model: Model, names: Sequence[str], at: Float[np.ndarray, " parameter"]) -> Self:
        """A move is relative to the value. From zero it is relative to a state's size, or a parameter's default."""
        states = {f"init.{state.name}": i for i, state in enumerate(model.states)}
        steps = []
        allowed = []
        sizes = []
        for name, value in zip(names, at, strict=True):
            if name in states:
                declared = model.states[states[name]]
                size = abs(value) or float(find_scales([model], model.initial_state()).sizes[states[name]])
                step = size * (_INVADER_NUDGE if declared.population and value == 0 else _NUDGE)
                allowed.append(np.asarray(declared.allows(value + 2 * _SIGNS * step)))
            else:
                size = abs(value) or abs(model.declared[name].default) or 1.0
                step = size * _NUDGE
                allowed.append(np.asarray(model.declared[name].allows(value + 2 * _SIGNS * step)))
            steps.append(step)
            sizes.append(size)
        return cls(tuple(names), at, np.array(steps), np.array(allowed), np.array(sizes))

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.at, strict=True))


def one_sided_limits(evaluate: Evaluate, nudges: Nudges, tolerance: float = SAME_DERIVATIVE) -> Slopes:
    """The derivatives for each parameter rising and falling, and the ordinary one where those agree."""
    value, derivative = evaluate(nudges.at)
    sided, sided_value, change = np.full((3, *derivative.shape, len(DIRECTIONS)), np.nan)
    for k, direction in np.argwhere(nudges.allowed):
        move = np.zeros(len(nudges.at))
        move[k] = _SIGNS[direction] * nudges.steps[k]
        near_value, near = evaluate(nudges.at + move)
        far_value, far = evaluate(nudges.at + 2 * move)
        sided[..., k, direction] = 2 * near[..., k] - far[..., k]
        sided_value[..., k, direction] = 2 * near_value - far_value
        change[..., k, direction] = np.abs(near[..., k] - far[..., k])
    lost = nudges.allowed & np.isnan(sided_value).all(axis=(0, 1))
    found = Slopes(value, derivative, sided, sided_value, lost)
    diverging = change > _DIVERGING * np.abs(sided) + _DIVERGING_FLOOR * _derivative_scale(found, nudges)[..., None]
    return _reconciled(found._replace(sided=np.where(diverging, np.nan, sided)), nudges, tolerance)


def merged(starts: Sequence[Slopes], nudges: Nudges, location: Bool[np.ndarray, " quantity"]) -> Slopes | None:
    """What the starts from each side of a kink agree on, or None if some move takes them to different solutions.

    `location` marks the quantities that say where a solution is.
    """
    sided = np.array([start.sided for start in starts])
    values = np.array([start.sided_value for start in starts])
    lost = np.array([start.lost for start in starts])
    # For each move, the first start that survives it speaks for all.
    survivor = lost.argmin(axis=0)[None, None, None]
    found = starts[0]._replace(
        sided=np.take_along_axis(sided, survivor, axis=0)[0],
        sided_value=np.take_along_axis(values, survivor, axis=0)[0],
        lost=np.logical_and.reduce(lost),
    )
    slack = _SAME_SOLUTION * _derivative_scale(found, nudges)[..., None]
    slopes_differ = (np.abs(sided - found.sided) > slack).any(axis=0)
    if slopes_differ[:, location].any():
        return None
    # A move along the kink leaves an eigenvalue with two values, and so with no derivative.
    room = _SAME_VALUE * np.abs(found.sided_value) + _ROUNDED_ZERO * response(found, nudges)[:, None, None]
    values_differ = (np.abs(values - found.sided_value) > room).any(axis=0)
    agreed = np.where(slopes_differ | values_differ, np.nan, found.sided)
    return _reconciled(found._replace(sided=agreed), nudges, SAME_DERIVATIVE)


def one_sided_notes(label: str, place: str, nudges: Nudges, found: Slopes) -> list[Note]:
    """A note if some derivative of the `label` is one-sided. `place` says why, as in "lies on the kink of food"."""
    if not found.kinked.any():
        return []
    names = np.array(nudges.names)
    text = f"The {label} {place}, so its derivatives in {', '.join(names[found.kinked])} are one-sided."
    if (np.isnan(found.value) & np.isfinite(found.sided_value).any(axis=(2, 3))).any():
        text += " Its leading eigenvalue jumps there, and each one-sided figure is that of the side it moves to."
    if found.lost.any():
        moves = ", ".join(f"{DIRECTIONS[direction]} {names[k]}" for k, direction in np.argwhere(found.lost))
        text += f" It could not be followed on {moves}, where it most likely ceases to exist."
    return [Note("one_sided_derivatives", text)]


def _reconciled(found: Slopes, nudges: Nudges, tolerance: float) -> Slopes:
    """Keep an ordinary derivative, and a value, only where all sides agree on it.

    Those computed on the kink itself carry no error of extrapolation, so they are kept wherever they agree too.
    """
    slack = tolerance * _derivative_scale(found, nudges)
    # At the end of its range a parameter has one direction only, which then stands for both.
    rising, falling = np.moveaxis(np.where(nudges.allowed, found.sided, found.sided[..., ::-1]), -1, 0)
    common = np.where(np.abs(rising - falling) <= slack, (rising + falling) / 2, np.nan)
    derivative = np.where(np.abs(found.derivative - common) <= slack, found.derivative, common)

    room = _SAME_VALUE * response(found, nudges)
    least = np.fmin.reduce(found.sided_value, axis=(2, 3))
    most = np.fmax.reduce(found.sided_value, axis=(2, 3))
    value = np.where(np.abs(found.value - most) <= room, found.value, most)
    return found._replace(value=np.where(most - least <= room, value, np.nan), derivative=derivative)


def response(found: Slopes, nudges: Nudges) -> Float[np.ndarray, " quantity"]:
    """The scale of each quantity: the largest of its values, and of its derivatives times their parameters."""
    sizes = np.fmax(np.abs(found.sided * nudges.sizes[:, None]), np.abs(found.sided_value))
    return np.max(sizes, axis=(0, 2, 3), where=np.isfinite(sizes), initial=0.0)


def _derivative_scale(found: Slopes, nudges: Nudges) -> Float[np.ndarray, "quantity parameter"]:
    return response(found, nudges)[:, None] / nudges.sizes

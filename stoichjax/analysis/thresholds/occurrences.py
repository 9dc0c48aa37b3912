"""One bifurcation in one draw, and what it keeps from draw to draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Description(NamedTuple):
    """What a diagram says of a point, apart from where it is."""

    kind: str
    present: tuple[str, ...]
    population: str | None = None
    switch: str | None = None


class Occurrence(NamedTuple):
    description: Description
    value: float
    place: Float[np.ndarray, " 1+coordinate"]
    """Its position along the axis, then its coordinates."""
    changes_attractor: bool
    orientation: int = 0
    """A sign that tells apart points of one description, such as a consumer's entry and its loss. Cycles have none."""
    rising: bool | None = None
    """Whether the critical growth rate rises with the parameter."""
    row: int = 0
    """Its place among all points of the draws."""

    @property
    def identity(self) -> tuple[Description, int]:
        """What a point keeps as the parameters move it."""
        return self.description, self.orientation

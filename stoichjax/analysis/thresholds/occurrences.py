"""One bifurcation in one draw, and what it keeps from draw to draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.records import Point


class Description(NamedTuple):
    """What a diagram says of a point, apart from where it is."""

    kind: str
    present: tuple[str, ...]
    population: str | None = None
    switch: str | None = None

    @classmethod
    def of(cls, point: Point) -> "Description":
        return cls(point.kind, point.present, point.population, point.switch)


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
    slopes: Float[np.ndarray, " leaf"] | None = None
    """The derivative of its value in each leaf of the model."""

    @property
    def position(self) -> float:
        return float(self.place[0])

    @property
    def identity(self) -> tuple[Description, int]:
        """What a point keeps as the parameters move it."""
        return self.description, self.orientation

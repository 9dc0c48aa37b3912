"""The equilibria of one face on given sides, as the host solves for them: beside a node, or within a curve in a plane.

Whole branches are followed in compiled code.
"""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.continuation.problem import (
    Cause,
    Label,
    Linearisation,
    Node,
    Problem,
    Unknowns,
    View,
    labelled,
)
from stoichjax.bifurcation.equilibria.stability import Spectrum, SteadyState
from stoichjax.bifurcation.family import (
    Face,
    FaceCoordinates,
    HeldSides,
    LocalAnalysis,
    ModelFamily,
    depth_weights,
)
from stoichjax.bifurcation.field import UNBOUNDED
from stoichjax.numerics.thresholds import LOG_VANISHED

SLACK_OF_REGION = 1e-10
"""A branch may run along the edge of the region, as where a nutrient is zero. This keeps rounding from changing the
sign of that wall."""


@dataclasses.dataclass(frozen=True)
class EquilibriumProblem(Problem[SteadyState]):
    """The unknowns are the resident coordinates and the position."""

    family: ModelFamily
    face: Face
    sides: HeldSides
    u: FaceCoordinates
    """It supplies the first guess of the transverse states."""
    rarest: float = LOG_VANISHED
    """The curve ends where a population falls to this coordinate."""

    def pack(self, position: Position) -> Unknowns:
        return np.concatenate([self.u[self.family.resident(self.face)], position])

    def unpack(self, x: Unknowns) -> tuple[Float[np.ndarray, " axis"], FaceCoordinates]:
        resident = self.family.resident(self.face)
        u = self.u.copy()
        u[resident] = x[: len(resident)]
        return x[len(resident) :], u

    def linearise(self, x: Unknowns) -> Linearisation:
        rate, by_state, by_position = self.family.linearise(self.face, *self.unpack(x), self.sides)
        return Linearisation(rate, np.concatenate([by_state, by_position], axis=1))

    def examine(self, x: Unknowns) -> LocalAnalysis:
        return self.family.examine(self.face, *self.unpack(x), self.sides)

    def view(self, x: Unknowns, linear: Linearisation) -> View[SteadyState]:
        local = self.examine(x)
        return self.view_of(x, local, Spectrum.of(self.family, self.face, local))

    def view_of(self, x: Unknowns, local: LocalAnalysis, spectrum: Spectrum) -> View[SteadyState]:
        tests = labelled(Cause.EIGENVALUE, spectrum.eigenvalues.real)
        tests |= labelled(Cause.INVASION, spectrum.invasion, self.face)
        # A smoothed or held switch is watched too, so that branches are coloured by the side that limits.
        exits = self.family.exits(self.sides).nonzero()[0]
        walls = labelled(Cause.SWITCH, np.where(self.sides, -local.margins, local.margins)[exits], exits.tolist())
        walls |= labelled(Cause.REGION, local.clearance + SLACK_OF_REGION)
        populations = self.family.populations(self.face)
        walls |= labelled(Cause.EXTINCT, local.u[populations] - self.rarest, populations.tolist())
        walls[Label(Cause.UNBOUNDED)] = UNBOUNDED - np.abs(local.u[self.family.resident(self.face)]).max(initial=0.0)
        return View(tests, walls, x, spectrum.noise, SteadyState(local, spectrum, self.sides))

    def weights(self, x: Unknowns) -> Unknowns:
        return depth_weights(x, self._of_population)

    @functools.cached_property
    def _of_population(self) -> Bool[np.ndarray, " unknown"]:
        of_residents = self.family.roles.population[self.family.resident(self.face)]
        return np.concatenate([of_residents, np.zeros(len(self.family.axes), dtype=bool)])

    def based_on(self, node: Node[SteadyState]) -> "EquilibriumProblem":
        """The problem with the node's transverse states as the next guess."""
        return dataclasses.replace(self, u=node.solution.local.u)

    def across(self, gates: Iterable[int]) -> "EquilibriumProblem":
        return dataclasses.replace(self, sides=self.family.across(self.sides, gates))

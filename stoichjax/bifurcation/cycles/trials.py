"""Trial orbits on one face: where they start, how long they run, and where their peaks fall."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from stoichjax.bifurcation.axes import Position
from stoichjax.bifurcation.cycles.flow import RECORDED_STEPS
from stoichjax.bifurcation.cycles.orbit import Orbit, distances, integrate
from stoichjax.bifurcation.cycles.stiffness import fastest_rate
from stoichjax.bifurcation.family import Face, FaceCoordinates, LocalAnalysis, ModelFamily
from stoichjax.numerics.thresholds import ON_BOUNDARY

TRIAL_ACCURACY = 1e-7
"""A trial only has to come near a cycle, which shooting then makes exact."""

ENOUGH_PEAKS = 18
"""A trial ends after this many peaks: two laps of the longest cycle that is looked for, and two to spare."""

FOREVER = 1e9
"""The duration of an orbit that is ended by its number of steps."""

# A trial runs in stretches of a fixed number of steps, since the model's time scale is not known. A stretch runs in
# parts, after each of which the trial may have arrived. Most do so very soon, and so the first parts are short.
_PARTS = (RECORDED_STEPS,) * 3
_FIRST_PARTS = (RECORDED_STEPS // 2, RECORDED_STEPS // 2, RECORDED_STEPS, RECORDED_STEPS)
_MOST_STRETCHES = 24
# It has arrived within this distance of a stable equilibrium, which is a tenth of the smallest cycle that is sought.
_AT_SINK = 2e-4
# A trial that is still open after this many stretches goes on in implicit steps, if its explicit ones are held back by
# stability. They then span about 3.5 times the fastest time scale, and accuracy alone would allow less than 1.
_EXPLICIT_STRETCHES = 4
_STIFF_STEP = 2.0
_LAST_STEPS = 16
# The error of an implicit step lies mostly in directions in which it dies away at once.
_IMPLICIT_ACCURACY = 1e-5
# It has run away at e^25 times the typical size, or once a state that cannot be negative is clearly so.
_RUNAWAY = 25.0
_NEGATIVE = -3.0
# A stretch with fewer steps than this has broken down. One in which a logarithm passes the second value has too, unless
# it lasted the given time: then a population has been dying out at an ordinary rate, and the fate is plain.
_FEWEST_STEPS = 3
_DEEPEST = 1e6
_LASTED = 1e3
# An orbit that moves by less than this is at rest. It is well above the ripples of the steps. A population that is
# dying out is cut off at the given coordinate, so that it counts as resting too.
_RESTING = 1e-5
_DEAD = -30.0
# Where the state stands still, the steps themselves make ripples. A true peak has a fall of this much behind it.
_LEAST_FALL = 1e-4

# Starts beside a saddle lie this far along its unstable direction, where the flow is still about linear.
_BESIDE_SADDLE = 0.01
# A start outside the region is shrunk in these steps of its logarithm, down to a thousandth.
_SHRINKAGE = 0.3 * np.arange(24)


@dataclasses.dataclass(frozen=True)
class Trials:
    family: ModelFamily
    face: Face
    position: Position
    sinks: Sequence[FaceCoordinates] = ()
    """Equilibria that are stable within the face."""

    @property
    def resident(self) -> Int[np.ndarray, " resident"]:
        return self.family.resident(self.face)

    def starts_around(self, equilibrium: LocalAnalysis, radii: Sequence[float]) -> Iterator[FaceCoordinates]:
        """Starts on both sides of a saddle, and at these `radii` from a focus, in the plane in which it spirals."""
        values, vectors = np.linalg.eig(self.family.among_residents(self.face, equilibrium.jacobian))
        moves = []
        leading = values.real.argmax()
        if values[leading].real > 0 and values[leading].imag == 0:
            moves += [sign * _BESIDE_SADDLE * vectors[:, leading].real for sign in (1, -1)]
        spiralling = np.flatnonzero(values.imag > 0)
        if len(spiralling):
            vector = vectors[:, spiralling[values.real[spiralling].argmax()]]
            moves += [radius * (vector / vector[np.abs(vector).argmax()]).real for radius in radii]
        for move in moves:
            start = equilibrium.u.copy()
            start[self.resident] += move
            yield start

    def inside_region(self, starts: Float[np.ndarray, "start state"]) -> list[FaceCoordinates]:
        """Each start, shrunk as far as is needed to lie in the model's region. One that never does is left out."""
        signed = self.family.roles.signed
        shrinking = ~self.family.absent(self.face) & ~self.family.roles.pool
        given = starts[:, None]
        shrunk = given - np.outer(_SHRINKAGE, shrinking & ~signed)
        shrunk[..., signed] = np.arcsinh(np.exp(-_SHRINKAGE)[:, None] * np.sinh(given[..., signed]))
        clearance = distances(self.family, self.face, self.position, np.concatenate(shrunk)).clearance
        inside = np.all(clearance > -ON_BOUNDARY, axis=1).reshape(shrunk.shape[:2])
        return [tries[fits.argmax()] for tries, fits in zip(shrunk, inside, strict=True) if fits.any()]

    def run(self, start: FaceCoordinates, decided: Callable[[Orbit], bool] = lambda _: False) -> Orbit | None:
        """An orbit that is long enough to show its fate, or None if it runs away or breaks down.

        It also ends as soon as its latest steps have `decided` what the caller wants to know.
        """
        roles = self.family.roles
        signed = roles.signed[self.resident]
        nonnegative = (~roles.biomass & ~roles.quota)[self.resident] & ~signed
        stretches: list[Orbit] = []
        stiff = False
        for _ in range(_MOST_STRETCHES):
            stiff = stiff or (len(stretches) >= _EXPLICIT_STRETCHES and self._ends_stiff(stretches[-1]))
            last, arrived = self._stretch(start, _PARTS if stretches else _FIRST_PARTS, stiff, decided)
            stretches.append(last)
            start = last.u[-1]
            end = start[self.resident]
            if np.where(signed, np.abs(end), end).max() > _RUNAWAY or np.any(end[nonnegative] < _NEGATIVE):
                return None
            if len(last.t) < _FEWEST_STEPS or not np.abs(end).max() < _DEEPEST:
                return Orbit.joined(stretches) if last.duration > _LASTED and len(last.t) > _FEWEST_STEPS else None
            if arrived or self._rests(last) or len(self.peak_times(Orbit.joined(stretches))) > ENOUGH_PEAKS:
                break
        return Orbit.joined(stretches)

    def _stretch(
        self, start: FaceCoordinates, lengths: Sequence[int], stiff: bool, decided: Callable[[Orbit], bool]
    ) -> tuple[Orbit, bool]:
        """The stretch, and whether the trial arrived in it."""
        accuracy = _IMPLICIT_ACCURACY if stiff else TRIAL_ACCURACY
        parts = []
        for steps in lengths:
            part = integrate(self.family, self.face, self.position, start, FOREVER, accuracy, steps, stiff)
            parts.append(part)
            start = part.u[-1]
            arrived = self.at_sink(start) or decided(part)
            if arrived or len(part.t) < steps // 2:
                break
        return Orbit.joined(parts), arrived

    def at_sink(self, u: FaceCoordinates) -> bool:
        return any(np.abs(u - sink)[self.resident].max() < _AT_SINK for sink in self.sinks)

    def _rests(self, orbit: Orbit) -> bool:
        """A population that is recovering from a crash, however deep, is not at rest."""
        recovering = (orbit.u[-1] < _DEAD) & (orbit.rate[-1] > _RESTING)
        return comes_to_rest(orbit.u[:, self.resident]) and not recovering[self.resident].any()

    def _ends_stiff(self, orbit: Orbit) -> bool:
        fastest = fastest_rate(self.family, self.face, self.position, orbit.u[-1])
        return bool(fastest * np.median(np.diff(orbit.t[-_LAST_STEPS:])) > _STIFF_STEP)

    def has_ended(self, orbit: Orbit) -> bool:
        """Whether a trial has shown its fate, and did not merely use up its steps."""
        return len(orbit.t) <= (_MOST_STRETCHES - 1) * sum(_PARTS)

    def peak_times(self, orbit: Orbit) -> Float[np.ndarray, " peak"]:
        """The times at which the first resident that keeps moving peaks. They serve as a Poincare section."""
        moves = np.ptp(orbit.u[len(orbit.t) // 2 :, self.resident], axis=0) > _LEAST_FALL
        watched = self.resident[moves.argmax()]
        level = orbit.u[:, watched]
        rate = orbit.rate[:, watched]
        before = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0))
        if not len(before):
            return np.zeros(0)
        times = orbit.t[before] + np.diff(orbit.t)[before] * rate[before] / (rate[before] - rate[before + 1])
        falls = level[before] - np.minimum.reduceat(level, before)
        return times[falls > _LEAST_FALL]


def comes_to_rest(steps: Float[np.ndarray, "step resident"]) -> bool:
    """Whether an orbit stands still over the second half of its steps."""
    return bool(np.ptp(above_dead(steps[len(steps) // 2 :]), axis=0).max() < _RESTING)


def above_dead(steps: Float[np.ndarray, "step resident"]) -> Float[np.ndarray, "step resident"]:
    """The coordinates, without the endless fall of a population that dies out."""
    return np.maximum(steps, _DEAD)

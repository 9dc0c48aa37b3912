"""Find cycles at one set of parameters, by refining the near-closed laps of trial orbits.

Stable cycles show at the ends of the trials. Unstable ones show where a trial starts close to them: the rungs of a
ladder out of each focus, and the edge between two basins, found by bisection.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from stoichjax.bifurcation.continuation.arclength import Node
from stoichjax.bifurcation.cycles.flow import Orbit, run, watch
from stoichjax.bifurcation.cycles.shooting import RAREST_PEAK, SMALLEST, CycleProblem, refine, signature
from stoichjax.bifurcation.equilibria.search import scattered_starts
from stoichjax.bifurcation.system import Face, Local, System

_TRIAL_ACCURACY = 1e-7
_PEAKS = 18
_MOST_TRIES = 60
_LONGEST_LAP = 8
"""The most peaks in one period that a search looks for."""


class CycleSearch:
    """The search on one face. `known(signature)` says which cycles need not be refined again."""

    def __init__(
        self, problem: CycleProblem, position: Any, known: Callable[[np.ndarray], bool] = lambda _: False
    ) -> None:
        self.problem, self.position, self.known = problem, position, known
        self.system, self.face = problem.system, problem.face
        self.inner = self.system.resident(self.face)
        self.found: list[Node] = []
        self.unsettled = False
        """Whether some trial kept oscillating without closing, as on a chaotic attractor."""
        self._tried: list[np.ndarray] = []

    def search(self, equilibria: Sequence[Local], *, scattered: int, rungs: Sequence[float]) -> None:
        starts = [self.system.coordinates(self.system.start), *scattered_starts(self.system, 1, scattered)]
        for local in equilibria:
            starts += self._around(local, rungs)
        fates: list[tuple[np.ndarray, np.ndarray]] = []
        for start in starts:
            start = self._inside(np.where(self.system.absent(self.face), self.problem.u, start))
            if start is None or (orbit := self._trial(start)) is None:
                continue
            # A slow spiral looks like chaos at first, so an open orbit gets more time.
            for stage in range(1 if self.unsettled else 5):
                for _ in range(stage**2):
                    orbit = self._trial(orbit.u[-1]) or orbit
                if not self._harvest(orbit, early=stage == 0 and len(self.found) < 6):
                    break
            else:
                self.unsettled = True
            fate = self._fate(orbit)
            if all(np.abs(fate - other).max() > 0.3 for other, _ in fates):
                fates.append((fate, start))
            if any(abs(node.view.detail.growth[0]) < 1e-6 for node in self.found):
                return  # One member stands for a family of neutral cycles.
        # Laps of a chaotic attractor differ without being different fates, and have no edge between them.
        for one, other in itertools.islice(itertools.combinations(fates, 2), 0 if self.unsettled else 3):
            self._edge(one, other)

    def _around(self, local: Local, rungs: Sequence[float]) -> Iterator[np.ndarray]:
        """Starts on a ladder out of a focus, and on both sides of a saddle."""
        values, vectors = np.linalg.eig(local.jacobian[self.inner][:, self.inner])
        turning = np.flatnonzero(values.imag > 0)
        leading = values.real.argmax()
        moves = [sign * 0.01 * vectors[:, leading].real for sign in (1, -1)] if values[leading].real > 0 else []
        if len(turning):
            vector = vectors[:, turning[values.real[turning].argmax()]]
            moves = moves[: 2 * (values[leading].imag == 0)] + [
                rung * (vector / vector[np.abs(vector).argmax()]).real for rung in rungs
            ]
        for move in moves:
            start = local.u.copy()
            start[self.inner] += move
            yield start

    def _inside(self, start: np.ndarray) -> np.ndarray | None:
        """`start`, shrunk as far as is needed to lie in the model's region."""
        shrinking = ~self.system.absent(self.face) & ~self.system.roles.pool
        lowered = start - np.outer(0.3 * np.arange(24), shrinking)
        inside = np.all(watch(self.system, self.face, self.position, lowered)[1] > -1e-9, axis=1)
        return lowered[inside.argmax()] if inside.any() else None

    def _peaks(self, orbit: Orbit) -> np.ndarray:
        """The times at which the first resident peaks."""
        rate = orbit.rate[:, self.inner[0]]
        i = np.flatnonzero((rate[:-1] > 0) & (rate[1:] <= 0))
        times = orbit.t[i] + np.diff(orbit.t)[i] * rate[i] / (rate[i] - rate[i + 1])
        # Where the state stands still, the steps themselves make ripples. A true peak has a fall behind it.
        level = orbit.u[:, self.inner[0]]
        falls = level[i] - np.minimum.reduceat(level, i) if len(i) else times
        return times[falls > 1e-4]

    def _trial(self, start: np.ndarray) -> Orbit | None:
        """An orbit that is long enough to show its fate, or None if it ends early."""
        parts: list[Orbit] = []
        for _ in range(24):
            parts.append(part := run(self.system, self.face, self.position, start, 1e9, _TRIAL_ACCURACY, most=1536))
            start = part.u[-1]
            signed = ~self.system.roles.biomass[self.inner] & ~self.system.roles.quota[self.inner]
            if start[self.inner].max() > 25 or np.any(start[self.inner][signed] < -3):
                return None  # It grows without bound, or a state has turned negative.
            if len(part.t) < 3 or not np.abs(start[self.inner]).max() < 1e6:
                return Orbit.joined(parts) if part.t[-1] > 1e3 and len(part.t) > 3 else None
            recent = np.maximum(part.u[len(part.t) // 2 :, self.inner], -30)
            if np.ptp(recent, axis=0).max() < 1e-5 or len(self._peaks(Orbit.joined(parts))) > _PEAKS:
                break
        return Orbit.joined(parts)

    def _fate(self, orbit: Orbit) -> np.ndarray:
        last = np.maximum(orbit.u[orbit.t >= 0.8 * orbit.t[-1]][:, self.inner], -8)
        return np.concatenate([last.max(axis=0), last.min(axis=0)])

    def _harvest(self, orbit: Orbit, early: bool) -> bool:
        """Refine a trial's last lap, and with `early` the first that nearly closes. Whether the trial is still open."""
        times = self._peaks(orbit)
        if len(times) < 3:
            return False
        peaks = orbit.at(times)
        weights = self.system.weights(self.face, peaks).min(axis=0)
        spans = np.split(orbit.u[:, self.inner] * weights, np.searchsorted(orbit.t, times))[1:-1]
        swing = np.array([np.ptp(span, axis=0).max() if len(span) else 0.0 for span in spans]) + 1e-12
        closed = False
        for lag in range(1, min(_LONGEST_LAP, len(times) // 2) + 1):
            gaps = np.abs((peaks[lag:] - peaks[:-lag])[:, self.inner] * weights).max(axis=1) / swing[lag - 1 :]
            if lag == 1 and early:
                first = next((j for j in range(len(gaps) - 1) if gaps[j] < min(gaps[j + 1], 0.3)), None)
                if first is not None:
                    self._refine(orbit.between(times[first], times[first + 1]), 1)
            if gaps[-1] < (0.3 if lag == 1 else 0.03):
                closed |= self._refine(orbit.between(times[-1 - lag], times[-1]), lag) and gaps[-1] < 0.03
            if closed or gaps[-1] < 1e-4:
                return False
        half = len(swing) // 2
        lasting = len(times) > _PEAKS and swing[half:].max() > max(0.9 * swing[:half].max(), 0.1)
        return bool(lasting and peaks[half:, self.inner].max(axis=0).min() > RAREST_PEAK / 2)

    def _refine(self, lap: Orbit, peaks: int) -> bool:
        """Refine one lap, unless a like one was tried. Whether it is, or led to, a stable cycle."""
        size = np.ptp(lap.u[:, self.inner], axis=0).max()
        lowest = lap.u.max(axis=0)[self.inner][self.system.roles.population[self.inner]].min(initial=0.0)
        if size < SMALLEST or lowest < RAREST_PEAK:
            return False
        place = signature(self.system, self.face, lap, self.position)
        if self.known(place):
            return True
        tried = any(np.abs(place - old).max() < 0.1 * min(size, 1.0) for old in self._tried)
        if not tried and len(self._tried) < _MOST_TRIES:
            self._tried.append(place)
            node = refine(self.problem, lap, self.position, peaks)
            if node is not None and node.view.detail.size > SMALLEST and min(node.view.walls.values()) > -1e-9:
                repeats = any(_repeats(node, other) for other in self.found)
                if not repeats and not _covers_itself(node, peaks):
                    self.found.append(node)
        return any(
            np.all(node.view.detail.growth[: len(self.inner) - 1] < 0)
            and np.abs(place - node.view.signature).max() < 0.3
            for node in self.found
        )

    def _edge(self, one: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]) -> None:
        """Bisect between starts with different fates. The orbit on the edge shadows what divides the basins."""
        (fate, low), (other_fate, high), orbit = one, other, None
        for _ in range(24):
            if (orbit := self._trial((low + high) / 2)) is None:
                return
            reached = self._fate(orbit)
            if np.abs(reached - fate).max() < np.abs(reached - other_fate).max():
                low = (low + high) / 2
            else:
                high = (low + high) / 2
        if orbit is not None:
            self._harvest(orbit, early=True)


def _repeats(one: Node, other: Node) -> bool:
    return bool(np.abs(one.view.signature - other.view.signature).max() < 2e-4)


def _covers_itself(node: Node, peaks: int) -> bool:
    """Whether the orbit runs round a shorter cycle more than once."""
    orbit, inner = node.view.detail.orbit, node.problem.system.resident(node.problem.face)
    returns = orbit.at(orbit.t[-1] / np.arange(2, peaks + 2))
    return bool(np.any(np.abs(returns - orbit.u[0])[:, inner].max(axis=1) < 1e-5))


def may_cycle(system: System, face: Face, equilibria: Sequence[Local]) -> bool:
    """Whether a face is worth searching. Bounded cycles surround one of its `equilibria`.

    Without life, nutrients just relax, but a model may hold an oscillator of its own, such as the seasons.
    """
    inner = system.resident(face)
    if len(inner) < 2 or not equilibria:
        return False
    growth = np.concatenate([np.linalg.eigvals(local.jacobian[inner][:, inner]) for local in equilibria])
    return not system.lifeless(face) or bool(np.any((growth.real > 1e-9) | (np.abs(growth.imag) > 1e-6)))

"""Periodic orbits by multiple shooting, with Floquet multipliers.

The unknowns are the resident coordinates of each node and the logarithm of each segment's duration. Sliding a node
along the orbit changes nothing, so each Newton step is held normal to those slides. Where the flow is fast a node
then keeps its place in state space, and near a saddle its place in time, which keeps long cycles well conditioned.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from stoichjax.bifurcation.continuation.arclength import Linear, Node, Problem, View, correct
from stoichjax.bifurcation.cycles.flow import SEGMENTS, Orbit, run, shoot, watch
from stoichjax.bifurcation.equilibria.branches import EXTINCT, INVASION, REGION, UNBOUNDED
from stoichjax.bifurcation.system import Face, System

MULTIPLIER = "multiplier"
SHRUNK, ENDLESS, ON_FOLD = "shrunk", "endless", "on fold"
RAREST_PEAK = np.log(1e-7)
SMALLEST = 2e-3
"""A cycle of this relative size has shrunk to its equilibrium, or to the cycle of half its period."""
NEUTRAL = 2e-6
"""The noise of a multiplier near 1."""


class Loop(NamedTuple):
    """The detail of a cycle's node."""

    orbit: Orbit
    multipliers: np.ndarray
    """Of the residents, without the trivial one, the largest first."""
    invasion: np.ndarray
    """The mean growth per head of each absent population."""
    size: float
    """The greatest distance between points half a period apart."""

    @property
    def period(self) -> float:
        return float(self.orbit.t[-1])

    @property
    def growth(self) -> np.ndarray:
        """For each direction, a number that is positive where it is unstable."""
        size = np.abs(self.multipliers)
        return np.concatenate([(size - 1) / (size + 1), np.tanh(self.invasion * self.period / 2)])

    @property
    def unstable(self) -> int:
        return int(np.sum(self.growth > NEUTRAL))

    @property
    def stable(self) -> bool:
        return bool(np.all(self.growth < -NEUTRAL))


class Shots(NamedTuple):
    """For each segment, in resident coordinates: the derivative of its end in its start, and the rate at its start."""

    transition: np.ndarray
    rate: np.ndarray

    def normal_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """A basis normal to the flow at each node, and each segment's map between those bases."""
        xp = self.rate.__array_namespace__()
        bases = xp.linalg.qr(self.rate[:, :, None], mode="complete")[0][:, :, 1:]
        return bases, xp.roll(bases, -1, axis=0).swapaxes(1, 2) @ self.transition @ bases

    def multipliers(self) -> np.ndarray:
        values = np.linalg.eigvals(np.linalg.multi_dot(self.normal_maps()[1][::-1])).astype(complex)
        return values[np.lexsort((-values.imag, -np.abs(values)))]


def distances(kind: str, multipliers: Any) -> Any:
    """For each multiplier a bounded number, which is zero at this kind of bifurcation."""
    size = abs(multipliers)
    return {"fold_of_cycles": multipliers - 1, "period_doubling": multipliers + 1}.get(kind, size - 1) / (size + 1)


def multiplier_condition(kind: str, multipliers: Any) -> Any:
    """A smooth function that changes sign at this kind of bifurcation."""
    gaps = distances(kind, multipliers)
    return gaps[abs(gaps).argmin()] if kind == "torus" else gaps.prod().real


def signature(system: System, face: Face, orbit: Orbit, position: Any) -> np.ndarray:
    """What tells one cycle from another, whatever its phase."""
    u = orbit.at(orbit.fine_times(3))[:, system.resident(face)]
    logs = system.roles.population[system.resident(face)]
    extremes = [np.where(logs, 4 * np.arcsinh(end / 4), end) for end in (u.max(axis=0), u.min(axis=0))]
    return np.concatenate([*extremes, [np.log(orbit.t[-1])], position])


@dataclasses.dataclass(frozen=True)
class CycleProblem(Problem):
    """The cycles of one face. `u` supplies the first guess of the transverse states at the first node."""

    system: System
    face: Face
    u: np.ndarray
    accuracy: float = 1e-10
    folds: tuple[tuple[float, np.ndarray], ...] = ()
    """The position and coordinates of each fold that lies on a cycle, where a branch ends."""
    rarest: float = RAREST_PEAK
    settled: float = 2e-6
    """A branch has reached infinite period once the parameters move less than this as the period grows by e."""

    tolerance = 1e-6
    turn = 0.2
    shortest_step = 3e-6
    corner_step = 3e-4
    shortest_look = 1e-2

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The position, the nodes and the durations."""
        inner = self.system.resident(self.face)
        count = (len(x) - len(self.system.axes)) // (len(inner) + 1)
        nodes = np.tile(self.u, (count, 1))
        nodes[:, inner] = x[: count * len(inner)].reshape(count, -1)
        return x[count * (len(inner) + 1) :], nodes, np.exp(x[count * len(inner) : count * (len(inner) + 1)])

    def pack(self, position: Any, nodes: np.ndarray, durations: np.ndarray) -> np.ndarray:
        return np.concatenate([nodes[:, self.system.resident(self.face)].ravel(), np.log(durations), position])

    def weights(self, x: np.ndarray) -> np.ndarray:
        position, nodes, durations = self.unpack(x)
        along = np.concatenate([self.system.weights(self.face, nodes).ravel(), np.ones(len(durations))])
        return np.concatenate([along / np.sqrt(len(nodes)), np.ones(len(position))])

    def linearise(self, x: np.ndarray) -> Linear:
        position, nodes, durations = self.unpack(x)
        inner = self.system.resident(self.face)
        count, size = len(nodes), len(inner)
        ends, derivative, rates = shoot(self.system, self.face, position, nodes, durations, self.accuracy)
        derivative, rates = derivative[:, inner], rates[:, :, inner]
        shots = Shots(derivative[:, :, inner], rates[:, 0])
        jacobian = np.zeros((count * (size + 1), len(x)))
        slots, times = np.arange(count * size).reshape(count, size), count * size + np.arange(count)
        jacobian[slots[:, :, None], slots[:, None, :]] = shots.transition
        jacobian[slots, np.roll(slots, -1, axis=0)] = -1.0
        jacobian[slots, times[:, None]] = rates[:, 1] * durations[:, None]
        jacobian[: count * size, len(jacobian) :] = derivative[:, :, len(self.u) :].reshape(-1, 2)[:, : len(position)]
        jacobian[times[:, None], slots] = shots.rate
        jacobian[times, times] = -1 / durations
        jacobian[times, np.roll(times, 1)] = 1 / np.roll(durations, 1)
        jacobian[times] *= self.weights(x) ** 2 * count * durations[:, None]
        gaps = (ends - np.roll(nodes, -1, axis=0))[:, inner]
        return Linear(np.concatenate([gaps.ravel(), np.zeros(count)]), jacobian, shots)

    def lap(self, x: np.ndarray) -> tuple[Orbit, np.ndarray]:
        """The whole orbit and the invasion rates, once the transverse states have become periodic."""
        position, nodes, durations = self.unpack(x)
        system, absent, face = self.system, self.system.absent(self.face), list(self.face)
        transverse = absent & ~system.roles.population
        u, before = self.u.copy(), np.full(len(face), np.inf)
        for _ in range(40):
            u[face], parts = 0.0, []
            for node, duration in zip(nodes, durations, strict=True):
                parts.append(run(system, self.face, position, np.where(absent, u, node), duration, self.accuracy))
                if parts[-1].t[-1] < duration * (1 - 1e-9):
                    raise np.linalg.LinAlgError
                u = parts[-1].u[-1].copy()
            drift = np.abs(u - parts[0].u[0])[transverse].max(initial=0.0)
            if drift < 1e-9 or np.abs(u[face] - before).max() < 1e-8:
                break
            before = u[face]
        return Orbit.joined(parts), u[face] / durations.sum()

    def view(self, x: np.ndarray, linear: Linear) -> View:
        system, inner = self.system, self.system.resident(self.face)
        orbit, invasion = self.lap(x)
        loop = Loop(orbit, linear.extra.multipliers(), invasion, cycle_size(system, self.face, orbit))
        labels = [*((MULTIPLIER, i) for i in range(len(inner) - 1)), *((INVASION, i) for i in self.face)]
        peaks = orbit.u.max(axis=0)
        walls: dict = {(EXTINCT, i): peaks[i] - self.rarest for i in inner[system.roles.population[inner]].tolist()}
        walls[UNBOUNDED, 0] = 40 - peaks[inner].max()
        position = self.unpack(x)[0]
        # Only a sign: a cycle may run along the region's edge, which must not shorten the steps.
        clearance = watch(system, self.face, position, orbit.u[:: 1 + len(orbit.t) // 500])[1]
        walls[REGION, 0] = 1.0 if np.all(clearance > -1e-6) else -1.0
        place = signature(system, self.face, orbit, position)
        # As a cycle shrinks, or one of its populations vanishes, a multiplier tends to 1 and loses accuracy.
        faint = loop.size < 0.05 or peaks[inner[system.roles.population[inner]]].min(initial=0.0) < np.log(1e-3)
        noise = 2e-4 * max(1.0, 0.01 / max(loop.size, 1e-9)) ** 2 if faint else NEUTRAL
        return View(dict(zip(labels, loop.growth, strict=True)), walls, place, noise, loop)

    def longest_step(self, node: Node) -> float:
        # A longer step could pass through size zero and come back along the same cycles.
        position, _, durations = self.unpack(node.x)
        moving = np.linalg.norm((self.weights(node.x) * node.tangent)[: -len(position) - len(durations)])
        return min(0.4, 0.2 * node.view.detail.size / max(float(moving), 0.02))

    def follows(self, node: Node, new: Node) -> bool:
        """Refuse two false steps that the unknowns hardly show.

        A long segment can swallow a whole extra lap. And a step can pass through size zero, after which the branch
        retraces its own cycles half a period out of phase.
        """
        inner = self.system.resident(self.face)
        old, now = (np.maximum(one.view.detail.orbit.u[:, inner], -10) for one in (node, new))
        before, after = (np.abs(np.diff(u, axis=0)).sum() / np.ptp(u, axis=0).sum() for u in (old, now))
        return bool(after < 1.4 * before and np.sum(self._asymmetry(node) * self._asymmetry(new)) > 0)

    def _asymmetry(self, node: Node) -> np.ndarray:
        """At each node, the way to the point half a period on."""
        orbit, durations = node.view.detail.orbit, self.unpack(node.x)[2]
        times, period = np.cumsum(durations) - durations, orbit.t[-1]
        return (orbit.at((times + period / 2) % period) - orbit.at(times))[:, self.system.resident(self.face)]

    def on(self, orbit: Orbit, position: Any, count: int) -> tuple["CycleProblem", np.ndarray, np.ndarray]:
        """The problem and unknowns for an even mesh on `orbit`, and the times of its nodes."""
        times = np.interp(np.linspace(0, 1, count + 1), self._progress(orbit), orbit.t)
        problem = dataclasses.replace(self, u=np.where(self.system.absent(self.face), orbit.u[-1], orbit.u[0]))
        return problem, problem.pack(position, orbit.at(times[:-1]), np.diff(times)), times

    def _progress(self, orbit: Orbit) -> np.ndarray:
        """A measure from 0 to 1 along the orbit, in which arclength counts twice as much as time."""
        moves = np.diff(orbit.u[:, self.system.resident(self.face)], axis=0)
        length = np.cumsum(np.linalg.norm(moves * self.system.weights(self.face, orbit.u[1:]), axis=1))
        return (2 * np.append(0.0, length / length[-1]) + orbit.t / orbit.t[-1]) / 3

    def remeshed(self, node: Node) -> tuple["CycleProblem", np.ndarray, np.ndarray | None]:
        """The problem and unknowns on a fresh mesh, with the tangent carried over; or None for it if none is due."""
        orbit = node.view.detail.orbit
        position, nodes, durations = self.unpack(node.x)
        old = np.append(0.0, np.cumsum(durations))
        problem, x, times = self.on(orbit, position, len(nodes))
        shares = np.diff(np.interp(old, orbit.t, self._progress(orbit))) * len(nodes)
        if shares.min() > 0.4 and shares.max() < 1.7:
            return problem, node.x, None
        moves, stretch, along = np.split(node.tangent, [len(node.x) - len(position) - len(nodes), -len(position)])
        moves = moves.reshape(len(nodes), -1)
        moves = np.column_stack([np.interp(times[:-1], old[:-1], column, period=old[-1]) for column in moves.T])
        stretch = np.diff(np.interp(times, old, np.append(0.0, np.cumsum(stretch * durations)))) / np.diff(times)
        return problem, x, np.concatenate([moves.ravel(), stretch, along])

    def renew(self, node: Node) -> Node:
        problem, x, tangent = self.remeshed(node)
        fresh = None if tangent is None else correct(problem, x, tangent)
        return fresh or dataclasses.replace(node, problem=problem)

    def lengthening(self, node: Node) -> float:
        """The change of the period's logarithm along the tangent."""
        position, _, durations = self.unpack(node.x)
        return float(node.tangent[-len(position) - len(durations) : -len(position)] @ durations / durations.sum())

    def finished(self, node: Node) -> str | None:
        loop, inner = node.view.detail, self.system.resident(self.face)
        if loop.size < SMALLEST:
            return SHRUNK
        if (lengthening := self.lengthening(node)) <= 0:
            return None
        for position, u in self.folds:
            if abs(node.position[0] - position) < 1e-3 and np.abs(loop.orbit.u - u)[:, inner].max(axis=1).min() < 0.03:
                return ON_FOLD
        moving = np.linalg.norm(node.tangent[-len(node.position) :])
        if moving < self.settled * lengthening and slowest(self.system, self.face, loop.orbit)[1] < max(
            1e-3, self.settled
        ):
            return ENDLESS
        return None


def slowest(system: System, face: Face, orbit: Orbit) -> tuple[np.ndarray, float]:
    """The point of an orbit that comes nearest to rest, and its speed over the greatest."""
    inner = system.resident(face)
    u = orbit.u[:, inner]
    speed = np.abs(orbit.rate[:, inner] * np.where(system.roles.population[inner], np.exp(u - u.max(axis=0)), 1.0))
    speed = speed.max(axis=1)
    return orbit.u[speed.argmin()], float(speed.min() / speed.max())


def cycle_size(system: System, face: Face, orbit: Orbit) -> float:
    half = np.linspace(0, orbit.t[-1] / 2, 64)
    times = np.concatenate([half, orbit.t % half[-1]])
    return float(np.abs(orbit.at(times + half[-1]) - orbit.at(times))[:, system.resident(face)].max())


def refine(problem: CycleProblem, orbit: Orbit, position: Any, laps: int = 1) -> Node | None:
    """The cycle at `position` near an almost closed `orbit`. Its tangent is zero, as no parameter moves."""
    problem, x, _ = problem.on(orbit, position, SEGMENTS * -(-laps // 2))
    free, last = slice(0, len(x) - len(position)), np.inf
    inner = problem.system.resident(problem.face)
    for iteration in range(16):
        linear, weights = problem.linearise(x), problem.weights(x)[free]
        if (
            not np.isfinite(linear.residual).all()
            or np.ptp(problem.unpack(x)[1][:, inner], axis=0).max() < SMALLEST / 4
        ):
            return None
        # Least squares, so that a family of neutral cycles gives its nearest member.
        step = np.linalg.lstsq(linear.jacobian[:, free] / weights, -linear.residual, rcond=1e-8)[0]
        size = np.abs(step).max()
        stretched = problem.unpack(x)[2].sum() > 3 * orbit.t[-1]
        if size > 5 or stretched or (iteration > 5 and size > last):
            return None
        x[free], last = x[free] + step / weights / max(1.0, 8 * size), size
        if size < 1e3 * problem.accuracy and np.abs(linear.residual).max() < 1e-5:
            try:
                return Node(problem, x, np.zeros_like(x), linear, problem.view(x, linear))
            except np.linalg.LinAlgError:
                return None
    return None


def mesh_of(node: Node) -> np.ndarray:
    """One row for each segment of a cycle's node: its duration, and the coordinates of its start."""
    orbit, system = node.view.detail.orbit, node.problem.system
    count = (len(node.x) - len(node.position)) // (len(system.resident(node.problem.face)) + 1)
    durations = np.exp(node.x[len(node.x) - len(node.position) - count :][:count])
    return np.column_stack([durations, orbit.at(np.cumsum(durations) - durations)])

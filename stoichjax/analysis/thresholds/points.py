"""The bifurcations of equilibria in every draw.

A few draws get a full diagram. Its points serve as guesses for all other draws, which Newton's method solves in one
batch. Then each draw is audited, and one that fails gets a full diagram of its own, which adds to the guesses.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.analysis.draws import Draws
from stoichjax.analysis.thresholds.audit import Audit
from stoichjax.bifurcation.diagram.cut import CROSSING, Cut, kink_kind
from stoichjax.bifurcation.equilibria.search import in_lanes
from stoichjax.bifurcation.records import Point
from stoichjax.bifurcation.system import System
from stoichjax.bifurcation.tracking.locate import SORTS, Guess, locate
from stoichjax.bifurcation.tracking.track import guess_of


class Identity(NamedTuple):
    """What a point keeps as the parameters move it."""

    kind: str
    present: tuple[str, ...]
    population: str | None
    switch: str | None
    orientation: int


class Sighting(NamedTuple):
    """One point in one draw."""

    identity: Identity
    value: float
    place: np.ndarray
    """Its position along the axis, then its coordinates."""
    changes_attractor: bool
    rising: bool | None = None
    slopes: np.ndarray | None = None
    """The derivative of its value in each leaf of the model."""


def _locate_lanes(context: Callable, values: Array, absent: Array, starts: Array, guesses: Guess) -> Any:
    def one(values: Array, absent: Array, start: Array, guess: Guess) -> Any:
        def solved(values: Array) -> tuple:
            found = locate(lambda values: context(values, absent, start), values, guess)
            return found.value, found

        slopes, found = jax.grad(solved, has_aux=True)(values)
        return found, slopes, jnp.where(context(values, absent, start).resident, found.u, 0.0)

    return jax.vmap(one)(values, absent, starts, guesses)


def _likeness(point: Point) -> tuple:
    return point.kind, point.present, point.population, point.switch


def system_of(system: System, draws: Draws, draw: int) -> System:
    start = draws.starts[draw] if system.pivots else system.start
    return dataclasses.replace(system, model=draws.model_of(draw), start=start)


class Survey:
    """`sightings[draw]` lists a draw's bifurcations, and `failed` says why a draw has none to trust."""

    def __init__(self, system: System, draws: Draws) -> None:
        self.system, self.draws, self.leaves = system, draws, draws.leaves
        self.starts = draws.starts if system.pivots else np.broadcast_to(system.start, draws.starts.shape)
        self.sightings: list[list[Sighting]] = [[] for _ in range(len(draws))]
        self.failed: dict[int, str] = {}
        self.drawn: set[int] = set()
        """The draws that had a full diagram."""
        self.audit = Audit(system, self.leaves, self.starts)
        for draw in self._anchors():
            self._draw_in_full(draw)
        doubtful = self._doubtful(np.arange(len(draws)))
        while len(doubtful):
            known = sum(map(len, self.sightings))
            self._draw_in_full(int(doubtful[0]))
            # New guesses often settle many other draws.
            doubtful = self._doubtful(doubtful) if sum(map(len, self.sightings)) > known + 1 else doubtful[1:]

    def _anchors(self) -> list[int]:
        """The most central draw, and the two ends of the widest direction."""
        varying = [name for name in self.draws.varying if name != self.system.axes[0].name]
        if not varying:
            return [0]
        columns = np.column_stack([self.draws.parameters[name] for name in varying])
        spread = np.arcsinh(10 * columns / np.abs(columns).mean(axis=0))
        spread -= np.median(spread, axis=0)
        score = spread @ np.linalg.svd(spread, full_matrices=False)[2][0]
        return list(dict.fromkeys(map(int, [np.abs(spread).max(axis=1).argmin(), score.argmin(), score.argmax()])))

    def _doubtful(self, draws: np.ndarray) -> np.ndarray:
        draws = draws[~np.isin(draws, list(self.drawn))]
        marks = [[one.place[0] for one in self.sightings[draw]] for draw in draws]
        return self.audit.doubtful(draws, marks)

    def _draw_in_full(self, draw: int) -> None:
        self.drawn.add(draw)
        cut = Cut(system := system_of(self.system, self.draws, draw), cycles=False, snic=False)
        self.audit.learn(cut.paths)
        for point, node in cut.found:
            if point.kind == "branch_point":
                cut.notes.append("It has a branch point, which cannot be followed from draw to draw.")
            elif point.kind != CROSSING and not self._seen(draw, point):
                guess = guess_of(point, system)._replace(u=node.view.detail.local.u)
                self._spread(draw, point, guess, system.absent(node.problem.face))
                if not self._seen(draw, point):
                    cut.notes.append(f"Its {point.kind} at {point.value:.6g} is degenerate.")
        if cut.notes:
            self.failed[draw] = cut.notes[0]

    def _seen(self, draw: int, point: Point) -> bool:
        position = self.system.axes[0].position(point.value)
        return any(
            one.identity[:4] == _likeness(point) and abs(one.place[0] - position) < 1e-6 for one in self.sightings[draw]
        )

    def _spread(self, draw: int, point: Point, guess: Guess, absent: np.ndarray) -> None:
        """Look for the like of `point` in each draw that has no more such points than its own `draw` has so far."""
        axis, sort = self.system.axes[0], SORTS[guess.sort]
        likes = np.array([sum(one.identity[:4] == _likeness(point) for one in seen) for seen in self.sightings])
        draws = np.flatnonzero(likes <= likes[draw])
        absent, guess = jax.tree.map(lambda one: np.broadcast_to(one, (len(draws), *np.shape(one))), (absent, guess))
        lanes = (self.leaves[draws], absent, self.starts[draws], guess)
        found, slopes, coordinates = in_lanes(self.system, _locate_lanes, *lanes)
        places = np.column_stack([axis.position(found.value), coordinates])
        growth = np.column_stack([found.eigenvalues.real, found.invasion])
        critical = {"hopf": 2, "switch": 0}.get(sort, 1)
        changes = np.sum(growth > -1e-8, axis=1) == critical
        if sort == "switch":
            changes |= found.stable_beyond & np.all(found.invasion < 0, axis=1)
        inside = (found.value > axis.inner[0]) & (found.value < axis.inner[1])
        for lane in np.flatnonzero(found.ok & inside & ((sort != "switch") | (found.jump != 0))):
            kind = kink_kind(found.jump[lane]) if sort == "switch" else sort
            identity = Identity(kind, point.present, point.population, point.switch, int(found.orientation[lane]))
            known = (one for one in self.sightings[draws[lane]] if one.identity[:4] == identity[:4])
            if all(np.abs(one.place - places[lane]).max() > 1e-6 for one in known):
                rising = bool(found.rising[lane]) if sort in ("transcritical", "hopf") else None
                sighting = Sighting(identity, found.value[lane], places[lane], changes[lane], rising, slopes[lane])
                self.sightings[draws[lane]].append(sighting)

    def add_cycles(self, tick: Callable[[int], None]) -> None:
        """Add the bifurcations of cycles, from a full diagram of each draw."""
        for draw in range(len(self.draws)):
            cut = Cut(system_of(self.system, self.draws, draw), cycles=True)
            for point, node in cut.found:
                if len(point.mesh):
                    identity = Identity(point.kind, point.present, point.population, None, 0)
                    place = np.append(node.position, node.view.signature[:-2])
                    self.sightings[draw].append(Sighting(identity, point.value, place, point.changes_attractor))
            if cut.notes:
                self.failed.setdefault(draw, cut.notes[0])
            tick(1)

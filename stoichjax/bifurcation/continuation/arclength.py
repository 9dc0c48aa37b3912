"""Pseudo-arclength continuation of any curve F(x) = 0, with events located on it.

The last entries of x are the positions along the parameter axes. A problem names two sorts of functions. Where a
*test* changes sign, a node is inserted and the curve goes on. Where a *wall* turns negative, the problem says how the
curve continues beyond it, if at all.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from stoichjax.bifurcation.system import SPAN, Face, System

Label = tuple[str, int]
"""The sort of a test or wall, and which one of that sort it is."""

WALL_TOLERANCE = 1e-9
CLOSED, RANGE, STALLED, TOO_LONG = "closed", "range", "stalled", "too long"
UNFINISHED = {STALLED: "the corrector failed at the shortest step", TOO_LONG: "it reached the cap on steps"}


class Linear(NamedTuple):
    residual: np.ndarray
    jacobian: np.ndarray
    extra: Any = None


@dataclasses.dataclass
class View:
    """What a problem sees at a solution. `signature` places it in a space in which curves can be compared."""

    tests: dict[Label, float]
    walls: dict[Label, float]
    signature: np.ndarray
    noise: float
    detail: Any


@dataclasses.dataclass(eq=False)
class Node:
    problem: "Problem"
    x: np.ndarray
    tangent: np.ndarray
    linear: Linear
    view: View
    event: Any = None
    """The test or wall that is zero here."""

    def __post_init__(self) -> None:
        self.view.walls.update({(RANGE, axis): min(along, SPAN - along) for axis, along in enumerate(self.position)})

    @property
    def position(self) -> np.ndarray:
        return self.x[len(self.x) - len(self.problem.system.axes) :]

    @property
    def orientation(self) -> float:
        """A sign that is the same on both sides of a kink, since the Jacobian jumps by rank one across it."""
        return float(np.linalg.slogdet(np.vstack([self.linear.jacobian, self.tangent]))[0])

    def reversed(self) -> "Node":
        return dataclasses.replace(self, tangent=-self.tangent)


class Problem:
    system: System
    face: Face
    tolerance = 1e-10
    """On the size of the last Newton step."""
    turn = 0.12
    """The angle between successive tangents that step control aims at."""
    shortest_step = 3e-10
    corner_step = 1e-7
    """A step shorter than this may round a corner, as where a cycle first touches a switch."""
    shortest_look = 1e-3
    """Steps shrink no further than this to look for a test that only dips through zero."""

    def linearise(self, x: np.ndarray) -> Linear:
        raise NotImplementedError

    def view(self, x: np.ndarray, linear: Linear) -> View:
        raise NotImplementedError

    def weights(self, x: np.ndarray) -> np.ndarray:
        """The metric of arclength."""
        raise NotImplementedError

    def longest_step(self, node: Node) -> float:
        return 0.15

    def renew(self, node: Node) -> Node:
        """The same solution, set up as the base of the next step."""
        return node

    def follows(self, node: Node, new: Node) -> bool:
        """Whether `new` is on the same curve, where nearness of the unknowns does not settle that."""
        return True

    def hop(self, node: Node) -> Node | None:
        """The next node by a slower method that needs no derivatives, for where Newton's method fails."""
        return None

    def cross(self, node: Node, walls: list[Any]) -> Node | None:
        """The node on the far side of `walls`, or None if the curve ends there."""
        return None

    def finished(self, node: Node) -> str | None:
        """The reason, if the curve ends here although it has met no wall."""
        return None


def unit(problem: Problem, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return direction / np.linalg.norm(problem.weights(x) * direction)


def correct(problem: Problem, guess: np.ndarray, direction: np.ndarray, iterations: int = 8) -> Node | None:
    """The solution in the plane through `guess` that is normal to `direction`, its tangent pointing that way."""
    weights = problem.weights(guess)
    border, x, last = weights**2 * direction, guess, np.inf
    right = np.zeros((len(x), 2))
    right[-1, 1] = 1.0
    for iteration in range(iterations):
        try:
            linear = problem.linearise(x)
            right[:-1, 0] = -linear.residual
            step, tangent = np.linalg.solve(np.vstack([linear.jacobian, border]), right).T
            size = np.abs(weights * step).max()
            if not size < 30 or (iteration > 1 and iterations <= 8 and size > 1.5 * last):
                return None
            x, last = x + step / max(1.0, 2 * size), size
            if size < problem.tolerance:
                return Node(problem, x, unit(problem, x, tangent), linear, problem.view(x, linear))
        except np.linalg.LinAlgError:
            return None
    return None


def start_at(problem: Problem, guess: np.ndarray, iterations: int = 20) -> Node | None:
    """The solution nearest to `guess`, with either tangent."""
    try:
        weights = problem.weights(guess)
        direction = np.linalg.svd(problem.linearise(guess).jacobian / weights)[2][-1] / weights
    except np.linalg.LinAlgError:
        return None
    return correct(problem, guess, direction, iterations)


def _locate(near: Node, far: Node, sort: str, label: Label) -> Node:
    """The zero of a test or wall between two nodes, or the best node found if the corrector fails on the way."""
    problem, chord = near.problem, far.x - near.x
    length = np.linalg.norm(problem.weights(near.x) * chord)
    nodes = {0.0: near, 1.0: far}

    def value(share: float) -> float:
        if share not in nodes:
            bend = (1 - share) * (length * near.tangent - chord) - share * (length * far.tangent - chord)
            node = correct(problem, near.x + share * chord + share * (1 - share) * bend, chord)
            if node is None:
                raise ArithmeticError
            nodes[share] = node
        return getattr(nodes[share].view, sort)[label]

    if value(0.0) * value(1.0) >= 0:
        return dataclasses.replace(near, event=label)
    with contextlib.suppress(ArithmeticError, ValueError):
        brentq(value, 0.0, 1.0, xtol=min(1e-3, 0.1 * problem.tolerance / length), maxiter=40, disp=False)
    return dataclasses.replace(nodes[min(nodes, key=lambda share: abs(value(share)))], event=label)


def _first_wall(near: Node, far: Node) -> tuple[Node, list[Any]]:
    """The step cut short at the first wall that it passes, and the walls that meet there."""
    passed = [label for label, value in far.view.walls.items() if value < -WALL_TOLERANCE]
    end, met = far, []
    for label in passed:
        if end.view.walls[label] < -WALL_TOLERANCE:
            end, met = _locate(near, end, "walls", label), [label]
    return end, met + [label for label in passed if label not in met and end.view.walls[label] < WALL_TOLERANCE]


def _events(near: Node, far: Node, signs: dict[Label, float]) -> list[Node]:
    """The zeros of tests within a step, in order. `signs` keeps each test's last sign that was not noise."""
    found: list[Node] = []
    for label, value in far.view.tests.items():
        if abs(value) > far.view.noise:
            # The two members of a complex pair cross as one event.
            twin = any(node.view.tests[label] == node.view.tests[node.event] for node in found)
            if signs.get(label, 0) * value < 0 and not twin:
                found.append(_locate(near, far, "tests", label))
            signs[label] = np.sign(value)
    return sorted(found, key=lambda node: np.linalg.norm(node.x - near.x))


def _step(node: Node, length: float) -> tuple[Node | None, float]:
    """The next node if the step is sound, and the angle that the curve turned by."""
    problem = node.problem
    guess = node.x + length * node.tangent
    new = correct(problem, guess, node.tangent)
    if new is None or not np.isfinite([*new.view.tests.values(), *new.view.walls.values()]).all():
        return None, np.pi
    if not problem.follows(node, new):
        return None, np.pi
    weights = problem.weights(node.x)
    cosine = weights * node.tangent @ (weights * new.tangent) / np.linalg.norm(weights * new.tangent)
    drift = max(np.linalg.norm(weights * (new.x - guess)) - 10 * problem.tolerance, 0.0) / length
    angle = max(np.arccos(min(cosine, 1.0)), 2 * drift)
    return (new if angle < (3 * problem.turn if length > problem.corner_step else 2.0) else None), angle


def _room(node: Node) -> float:
    """The step that just reaches the end of a parameter's range. Beyond it the model may not be defined."""
    heading = node.tangent[len(node.x) - len(node.position) :]
    distance = np.where(heading > 0, SPAN - node.position, node.position)
    return float(np.min((distance + 1e-6) / np.maximum(np.abs(heading), 1e-300)))


def _look_ahead(near: Node, far: Node, length: float) -> float:
    """The longest step that cannot pass over a test or wall that dips through zero and back."""
    before = np.array([*near.view.tests.values(), *near.view.walls.values()])
    now = np.array([*far.view.tests.values(), *far.view.walls.values()])
    nearing = (before * now > 0) & (np.abs(now) < np.abs(before)) & (np.abs(now) > max(far.view.noise, 1e-8))
    reach = 1.5 * length * np.abs(now[nearing] / (before - now)[nearing]).min(initial=np.inf)
    return max(reach, far.problem.shortest_look)


def distance_to(signature: np.ndarray, path: np.ndarray) -> float:
    """The distance from a point to a polyline, less what the curve can bulge from each of its chords."""
    start, chord = path[:-1], np.diff(path, axis=0)
    squares = np.maximum((chord**2).sum(axis=1), 1e-300)
    share = np.clip(((signature - start) * chord).sum(axis=1) / squares, 0, 1)
    gaps = np.linalg.norm(start + share[:, None] * chord - signature, axis=1)
    bulge = 0.3 * np.sqrt(squares) * share * (1 - share)
    return float(np.min(gaps - bulge, initial=np.linalg.norm(path[0] - signature)))


def follow(first: Node, most: int) -> tuple[list[Node], Any]:
    """The nodes from `first` onwards, and why they end: a wall's label, or a word."""
    node = first.problem.renew(first)
    nodes, length, hopped = [node], 0.02, False
    signs = {label: np.sign(value) for label, value in node.view.tests.items() if abs(value) > node.view.noise}
    while len(nodes) < most:
        problem = node.problem
        length = min(length, problem.longest_step(node))
        taken = min(length, _room(node))
        new, angle = _step(node, taken)
        if new is not None:
            length = min(length * np.clip(problem.turn / max(angle, 1e-9), 0.6, 2.0), _look_ahead(node, new, taken))
            hopped = False
        elif taken / 3 > problem.shortest_step and not hopped:
            length = taken / 3
            continue
        elif (new := problem.hop(node)) is None:
            return nodes, STALLED
        else:
            hopped, length = True, float(np.linalg.norm(problem.weights(node.x) * (new.x - node.x)))
        new, walls = _first_wall(node, new)
        nodes += [*_events(node, new, signs), new]
        if len(nodes) > 8 and not walls and _returned(nodes[0], node, new):
            cut = nodes.index(new) - 1
            while nodes[cut].event is not None and _returned(nodes[0], node, nodes[cut]):
                cut -= 1
            return [*nodes[: cut + 1], nodes[0]], CLOSED
        if reason := problem.finished(new):
            return nodes, reason
        if walls:
            beyond = None if any(wall[0] == RANGE for wall in walls) else problem.cross(new, walls)
            if beyond is None:
                return nodes, next((RANGE for wall in walls if wall[0] == RANGE), walls[0])
            nodes.append(new := beyond)
            # A test that jumps at a kink has no zero there.
            signs |= {k: np.sign(v) for k, v in new.view.tests.items() if abs(v) > new.view.noise}
            length = max(length, 0.01)
        node = new.problem.renew(new)
    return nodes, TOO_LONG


def _returned(first: Node, near: Node, far: Node) -> bool:
    path, origin = np.array([near.view.signature, far.view.signature]), first.view.signature
    chord, axes = path[1] - path[0], len(first.position)
    if first.tangent[-axes:] @ far.tangent[-axes:] <= 0:
        return False  # It passes its start on the way back, which closes no loop.
    return 0 < (origin - path[0]) @ chord <= chord @ chord and distance_to(origin, path) < 1e-3 * np.linalg.norm(chord)


@dataclasses.dataclass(eq=False)
class Path:
    """A whole curve, with the reason why each of its two ends is one."""

    nodes: list[Node]
    ends: tuple[Any, Any]

    def __post_init__(self) -> None:
        self.signatures = np.array([node.view.signature for node in self.nodes])
        self.face = self.nodes[0].problem.face

    def holds(self, face: Face, signature: np.ndarray, tolerance: float = 1e-4, part: slice = slice(None)) -> bool:
        return face == self.face and distance_to(signature[part], self.signatures[:, part]) < tolerance

    def tips(self) -> Iterator[tuple[Node, Any]]:
        return zip((self.nodes[0], self.nodes[-1]), self.ends, strict=True)

    def pieces(self) -> Iterator[Sequence[Node]]:
        """The runs of nodes between events, each with the events that bound it."""
        marks = [i for i, node in enumerate(self.nodes) if node.event is not None or i in (0, len(self.nodes) - 1)]
        for low, high in itertools.pairwise(marks):
            if np.abs(self.signatures[low : high + 1] - self.signatures[low]).max() > 1e-9:
                yield self.nodes[low : high + 1]


def trace(seed: Node, most: int) -> Path:
    """Follow a curve both ways from `seed`, for at most `most` nodes each."""
    ahead, last = follow(seed, most)
    if last == CLOSED:
        return Path(ahead, (CLOSED, CLOSED))
    behind, first = follow(seed.reversed(), most)
    return Path([node.reversed() for node in behind[:0:-1]] + ahead, (first, last))


def typical(piece: Sequence[Node]) -> Node:
    """A node that stands for a piece: away from its events if there is one."""
    middle = piece[len(piece) // 2]
    if len(piece) > 2 or middle.event is None:
        return middle
    if piece[0].event is None:
        return piece[0]
    near, far = piece
    return (correct(far.problem, (near.x + far.x) / 2, far.tangent) if len(near.x) == len(far.x) else None) or far

"""A curve that has been followed: its nodes, its pieces between events, and whether it holds a given solution."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Generic

import numpy as np
from jaxtyping import Float

from stoichjax.bifurcation.continuation.control import distance_to_chord
from stoichjax.bifurcation.continuation.corrector import Solution, correct
from stoichjax.bifurcation.continuation.problem import Label, Node, Signature, Solution_co
from stoichjax.bifurcation.family import Face
from stoichjax.numerics.thresholds import TINY

SHORTEST_PIECE = 1e-9
"""Events that coincide, such as the two nodes on either side of a kink, have no piece between them."""

# A walk along a curve towards a solution begins with a step of this length, which gives the slope. It starts from this
# many of the nearest nodes, since a curve that has folded passes twice. It has arrived when its next step would move it
# by less than the last share of the tolerance.
_PROBE = 1e-3
_MOST_WALKS = 2
_MOST_STEPS_OF_WALK = 8
_ARRIVED = 0.1


@dataclasses.dataclass(eq=False)
class Path(Generic[Solution_co]):
    """A whole curve, with the reason why each of its two ends is one."""

    nodes: list[Node[Solution_co]]
    ends: tuple[Label, Label]

    @property
    def face(self) -> Face:
        return self.nodes[0].face

    @functools.cached_property
    def _signatures(self) -> Float[np.ndarray, "node feature"]:
        return np.array([node.view.signature for node in self.nodes])

    def holds(self, face: Face, signature: Signature, tolerance: float, part: slice = slice(None)) -> bool:
        """Whether a solution lies near the curve's chords, as far as that `part` of its signature tells."""
        return face == self.face and distance_to(signature[part], self._signatures[:, part]) < tolerance

    def has(self, face: Face, signature: Signature, tolerance: float, part: slice = slice(None)) -> bool:
        """As `holds`, and also where the curve strays from its chords. It costs more, and needs a true solution."""
        if face != self.face:
            return False
        return self.holds(face, signature, tolerance, part) or lies_on(self.nodes, signature, tolerance, part)

    def tips(self) -> Iterator[tuple[Node[Solution_co], Label]]:
        return zip((self.nodes[0], self.nodes[-1]), self.ends, strict=True)

    def events(self) -> Iterator[tuple[Node[Solution_co], Label]]:
        return ((node, node.event) for node in self.nodes if node.event is not None)

    def pieces(self) -> Iterator[Sequence[Node[Solution_co]]]:
        """The runs of nodes between events, each with the events that bound it."""
        last = len(self.nodes) - 1
        marks = [i for i, node in enumerate(self.nodes) if node.event is not None or i in (0, last)]
        for low, high in itertools.pairwise(marks):
            if np.abs(self._signatures[low : high + 1] - self._signatures[low]).max() > SHORTEST_PIECE:
                yield self.nodes[low : high + 1]


def representative(piece: Sequence[Node[Solution]]) -> Node[Solution]:
    """A node that stands for a piece: away from its events if there is one."""
    middle = piece[len(piece) // 2]
    if len(piece) > 2 or middle.event is None:
        return middle
    near, far = piece
    if near.event is None:
        return near
    if len(near.x) != len(far.x):
        return far
    return correct(far.problem, (near.x + far.x) / 2, far.tangent) or far


def lies_on(nodes: Sequence[Node[object]], signature: Signature, tolerance: float, part: slice = slice(None)) -> bool:
    """Whether the curve through `nodes` passes through a solution, which is settled by solving for the curve there.

    Steps are fitted to the unknowns. A signature can bend sharply within one, as when another peak becomes highest.
    """
    polyline = np.array([node.view.signature[part] for node in nodes])
    lengths = np.linalg.norm(np.diff(polyline, axis=0), axis=1)
    reach = np.maximum(np.append(lengths, 0.0), np.append(0.0, lengths)) + tolerance
    distances = np.linalg.norm(polyline - signature[part], axis=1)
    near = [i for i in np.argsort(distances) if distances[i] < reach[i]]
    return any(_walks_to(nodes[i], signature, tolerance, part) for i in near[:_MOST_WALKS])


def _walks_to(node: Node[object], target: Signature, tolerance: float, part: slice) -> bool:
    """Whether the secant method, along the curve from `node`, comes within `tolerance` of `target`."""
    length = _PROBE
    for _ in range(_MOST_STEPS_OF_WALK):
        if np.linalg.norm((target - node.view.signature)[part]) < tolerance:
            return True
        if (new := correct(node.problem, node.x + length * node.tangent, node.tangent)) is None:
            length /= 2
            continue
        slope = (new.view.signature - node.view.signature)[part] / length
        offset = (target - new.view.signature)[part]
        node = new
        length = slope @ offset / (slope @ slope + TINY)
        if abs(length) * np.linalg.norm(slope) < _ARRIVED * tolerance:
            break
        length = np.sign(length) * min(abs(length), node.problem.longest_step(node))
    return bool(np.linalg.norm((target - node.view.signature)[part]) < tolerance)


def distance_to(point: Signature, polyline: Float[np.ndarray, "node feature"]) -> float:
    """The distance from a point to a polyline, less what the curve can bulge from each of its chords."""
    distances = distance_to_chord(point, polyline[:-1], polyline[1:])
    return float(np.min(distances, initial=np.linalg.norm(polyline[0] - point)))

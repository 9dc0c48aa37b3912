"""The equations of a periodic orbit in multiple shooting, and its Floquet multipliers.

The orbit is cut into segments. The unknowns are each segment's start, called a node, and the logarithm of its duration.

- *Matching conditions* say that each segment ends at the next node.
- Sliding a node along the orbit, while its two segments trade time, changes nothing. So for each node a *phase
  condition* holds the step normal to that slide. Where the flow is fast a node then keeps its place in state space, and
  near a saddle its place in time, which keeps long cycles well conditioned.

The columns of every Jacobian here are the nodes, then the logarithms of the durations, then any shifts of parameters.
The functions work on NumPy arrays, for searches and continuation, and on traced ones, for `track`.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from stoichjax.bifurcation.kinds import Kind
from stoichjax.core.arrays import AnyArray
from stoichjax.numerics.thresholds import TINY

LARGEST_EXPONENT = 700
"""Of a multiplier. The exponential of a larger number would overflow."""

# Up to this size of the monodromy matrix, its rounding is below the error of a multiplier near 1.
_TAME = 1e8
# Directions are sorted once they mix by less than the second value in a lap. That takes the given number of laps if
# their multipliers differ by a factor of 1000, and nearer ones can share a block.
_SORTING_LAPS = 4
_SORTED = 1e-9


class Segments(NamedTuple):
    """Where each segment ends, and the derivatives of that."""

    end: Float[AnyArray, "segment output"]
    by_start: Float[AnyArray, "segment output input"]
    by_shift: Float[AnyArray, "segment output shift"]
    start_rate: Float[AnyArray, "segment output"]
    end_rate: Float[AnyArray, "segment output"]

    def packed(self) -> Float[AnyArray, "segment output column"]:
        """One array, which is quicker to fetch from a kernel than five."""
        xp = self.end.__array_namespace__()
        vectors = xp.stack([self.end, self.start_rate, self.end_rate], axis=2)
        return xp.concatenate([vectors, self.by_start, self.by_shift], axis=2)

    @classmethod
    def unpacked(cls, packed: Float[np.ndarray, "segment output column"]) -> "Segments":
        shifts_from = 3 + packed.shape[1]
        end, start_rate, end_rate = packed[:, :, 0], packed[:, :, 1], packed[:, :, 2]
        return cls(end, packed[:, :, 3:shifts_from], packed[:, :, shifts_from:], start_rate, end_rate)

    def select(self, outputs: Int[np.ndarray, " output"], inputs: Int[np.ndarray, " input"]) -> "Segments":
        """Some coordinates of the ends, as functions of some coordinates of the starts."""
        rows = Segments(*(part[:, outputs] for part in self))
        return rows._replace(by_start=rows.by_start[:, :, inputs])

    def jacobian(self, durations: Float[AnyArray, " segment"]) -> Float[AnyArray, "segment*output column"]:
        """Of the ends."""
        xp = self.end.__array_namespace__()
        by_log_duration = (self.end_rate * durations[:, None])[:, :, None]
        by_shift = self.by_shift.reshape(self.end.size, self.by_shift.shape[2])
        return xp.concatenate([_block_diagonal(self.by_start), _block_diagonal(by_log_duration), by_shift], axis=1)


def matching_conditions(
    segments: Segments, nodes: Float[AnyArray, "segment state"], durations: Float[AnyArray, " segment"]
) -> tuple[Float[AnyArray, " segment*state"], Float[AnyArray, "segment*state column"]]:
    """The gap from each segment's end to the next node, and the Jacobian of that."""
    xp = segments.end.__array_namespace__()
    of_ends = segments.jacobian(durations)
    gaps = segments.end - xp.concatenate([nodes[1:], nodes[:1]])
    return gaps.ravel(), of_ends - _picking_next(*of_ends.shape, nodes.shape[1])


def slides(
    rates: Float[AnyArray, "segment state"], durations: Float[AnyArray, " segment"], shifts: int
) -> Float[AnyArray, "segment column"]:
    """For each node, the change of the unknowns as it slides on for a unit of time. These are the phase conditions.

    The node moves at its rate, its own segment loses that time, and the one before gains it.
    """
    xp = rates.__array_namespace__()
    count = len(durations)
    by_log_duration = (_picking_next(count, count, 1).T - np.eye(count)) / durations[None, :]
    return xp.concatenate([_block_diagonal(rates[:, None, :]), by_log_duration, xp.zeros((count, shifts))], axis=1)


class NormalMaps(NamedTuple):
    """The linearised flow without its neutral direction along the orbit. That leaves out the trivial multiplier."""

    bases: Float[AnyArray, "segment state state-1"]
    """At each node, a basis of the plane normal to the flow."""
    maps: Float[AnyArray, "segment state-1 state-1"]
    """From each basis to the next."""

    @classmethod
    def of(cls, segments: Segments) -> "NormalMaps":
        xp = segments.end.__array_namespace__()
        bases = xp.linalg.qr(segments.start_rate[:, :, None], mode="complete").Q[:, :, 1:]
        return cls(bases, xp.roll(bases, -1, axis=0).swapaxes(1, 2) @ segments.by_start @ bases)

    @classmethod
    def whole(cls, segments: Segments) -> "NormalMaps":
        """For a forced cycle, which has no neutral direction to leave out."""
        xp = segments.end.__array_namespace__()
        return cls(xp.broadcast_to(xp.eye(segments.end.shape[1]), segments.by_start.shape), segments.by_start)

    def monodromy(self) -> Float[AnyArray, "state-1 state-1"]:
        """The map once round the cycle. Neighbours are multiplied in pairs, which takes few operations on arrays."""
        xp = self.maps.__array_namespace__()
        maps = self.maps
        while len(maps) > 1:
            paired = len(maps) // 2 * 2
            maps = xp.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
        return maps[0]

    def multipliers(self) -> Complex[AnyArray, " state-1"]:
        with np.errstate(over="ignore", invalid="ignore"):
            monodromy = self.monodromy()
        if isinstance(self.maps, np.ndarray) and not np.abs(monodromy).max(initial=0.0) < _TAME:
            return _graded_multipliers(self.maps)
        return self.maps.__array_namespace__().linalg.eigvals(monodromy).astype(complex)


def _graded_multipliers(maps: Float[np.ndarray, "segment n n"]) -> Complex[np.ndarray, " n"]:
    """For a cycle on which one direction grows so much that the others are lost in the rounding of the monodromy.

    An orthogonal frame is carried round the cycle a few times, which sorts its directions by their growth and makes
    each map triangular. The multipliers of each size then come from a block of their own.
    """
    size = maps.shape[1]
    # No axis lies in an invariant plane by chance in this frame.
    frame = np.linalg.qr(np.vander(np.arange(1.0, size + 1)).T).Q
    triangles = np.empty_like(maps)
    for _ in range(_SORTING_LAPS):
        first = frame
        for i, onwards in enumerate(maps):
            frame, triangles[i] = np.linalg.qr(onwards @ frame)
    turn = first.T @ frame
    cuts = [k for k in range(1, size) if np.abs(turn[k:, :k]).max() < _SORTED]
    multipliers = []
    for block in itertools.starmap(slice, itertools.pairwise([0, *cuts, size])):
        parts = triangles[:, block, block]
        scales = np.abs(parts).max(axis=(1, 2)) + TINY
        product = functools.reduce(np.matmul, (parts / scales[:, None, None])[::-1], turn[block, block])
        multipliers.append(np.linalg.eigvals(product) * np.exp(min(np.log(scales).sum(), LARGEST_EXPONENT)))
    return np.concatenate(multipliers).astype(complex)


def multiplier_gaps(kind: Kind, multipliers: Complex[AnyArray, " multiplier"]) -> Complex[AnyArray, " multiplier"]:
    """For each multiplier a bounded number, which is zero at this kind of bifurcation."""
    size = multipliers.__array_namespace__().abs(multipliers)
    if kind == Kind.FOLD_OF_CYCLES:
        return (multipliers - 1) / (size + 1)
    if kind == Kind.PERIOD_DOUBLING:
        return (multipliers + 1) / (size + 1)
    return (size - 1) / (size + 1)


def multiplier_condition(kind: Kind, segments: Segments, forced: bool = False) -> Float[AnyArray, ""]:
    """A smooth function that changes sign at this kind of bifurcation."""
    maps = NormalMaps.whole(segments) if forced else NormalMaps.of(segments)
    gaps = multiplier_gaps(kind, maps.multipliers())
    # At a torus two multipliers cross together, so the product of the gaps would keep its sign.
    nearest = gaps.__array_namespace__().abs(gaps).argmin()
    return gaps[nearest] if kind == Kind.TORUS else gaps.prod().real


@functools.lru_cache(maxsize=8)
def _picking_next(rows: int, columns: int, block: int) -> Float[np.ndarray, "row column"]:
    """The matrix that gives each block of rows the entries of the next block, and the last those of the first."""
    return np.roll(np.eye(rows, columns), -block, axis=0)


def _block_diagonal(blocks: Float[AnyArray, "block row column"]) -> Float[AnyArray, "block*row block*column"]:
    count, rows, columns = blocks.shape
    if isinstance(blocks, np.ndarray):
        # Products with zeros would take longer than all else that is done with a mesh on the host.
        spread = np.zeros((count, rows, count, columns))
        spread[np.arange(count), :, np.arange(count)] = blocks
        return spread.reshape(count * rows, count * columns)
    return (blocks[:, :, None, :] * np.eye(count)[:, None, :, None]).reshape(count * rows, count * columns)

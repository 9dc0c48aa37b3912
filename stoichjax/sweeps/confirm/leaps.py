"""Move many laps at once along the linearised return map, and notice when that went too far.

With the map's Jacobian M and the gap d of one lap, k laps move the orbit by (1 + M + ... + M^(k-1)) d. For large k
that is Newton's step, but unlike Newton's step it leaves an unstable cycle and passes a ghost, as the orbit does.
"""

import functools
from typing import NamedTuple

import numpy as np

from stoichjax.sweeps.confirm.linear import apply
from stoichjax.sweeps.confirm.return_map import Roles
from stoichjax.sweeps.integration.lanes import largest


@functools.cache
def notes_type(n: int) -> np.dtype:
    """What is kept of a lane from one round to the next."""
    shapes = {
        # The lap before: its end, which the orbit surely reaches, and what was measured on it.
        "safe": (n,), "drift": (n,), "figures": (3 * n + 1,), "period": (), "swing": (), "tolerance": (), "near": (),
        # M, the response of the figures, whether they still serve, and over how many laps they can be trusted.
        "map": (n, n), "response": (3 * n + 1, n), "known": (), "horizon": (),
        # The side on which M was last differenced, whether that was here, and how far the other side differed.
        "side": (), "stayed": (), "mismatch": (),
        # The last leap: its sum of powers, its length and longest allowed, the gap foreseen, and what it made rarer.
        "total": (n, n), "leap": (), "radius": (), "expected": (n,), "sunk": (n,),
        # The whole attempt.
        "index": (), "wait": (), "travel": (), "idle": (), "reach": (),
    }  # fmt: skip
    return np.dtype([(name, float, shape) for name, shape in shapes.items()])


class Leap(NamedTuple):
    """The `move` of this many `laps`, whether M has `decayed` by then, and the relative change of the swing."""

    move: np.ndarray
    laps: np.ndarray
    decayed: np.ndarray
    swell: np.ndarray


def look_ahead(notes: np.ndarray, role: Roles, gap: np.ndarray, stride: np.ndarray, room: np.ndarray) -> Leap:
    """Double the count of laps until the move is too long to trust, or passes the `room` of a rising invader."""
    lanes, n = np.arange(len(gap)), gap.shape[1]
    widest, response = np.argmax(role.swing, axis=1), notes["response"]
    swell = (response[lanes, 1 + n + widest] - response[lanes, 1 + widest]) / role.swing[lanes, widest, None]
    power = notes["map"] * (role.free[:, :, None] & role.free[:, None, :])
    total, count, going = np.tile(np.eye(n), (len(gap), 1, 1)), np.ones(len(gap)), lanes
    while len(going):
        longer = total[going] + power[going] @ total[going]
        move = apply(longer, gap[going])
        allowed = largest(move / stride[going]) < notes["radius"][going]
        # A spiral may shrink only by part, so that no leap passes over a small cycle on its way to the centre.
        allowed &= np.abs(np.einsum("li,li->l", swell[going], move)) < 0.4
        allowed &= 2 * count[going] <= np.minimum(notes["horizon"][going], room[going])
        going = going[allowed]
        total[going], power[going], count[going] = longer[allowed], power[going] @ power[going], 2 * count[going]
        going = going[largest(power[going]) > 1e-3]
    move = apply(total, gap)
    notes["total"], notes["expected"] = total, apply(power, apply(notes["map"], gap))
    # No eigenvalue exceeds n times the largest entry, so this bound proves that every multiplier is inside the circle.
    return Leap(move, count, largest(power) < 0.3 / n, np.einsum("li,li->l", swell, move))


def overshot(notes: np.ndarray, gap: np.ndarray, stride: np.ndarray) -> np.ndarray:
    """Whether the gap after the last leap is too unlike the one foreseen. A lap that failed counts as unlike."""
    surprise = largest(apply(notes["total"], gap - notes["expected"]) / stride)
    return (notes["leap"] > 0) & ~(surprise < 0.6 * notes["leap"])

"""Follow a nearly periodic orbit to its end, many laps at a time, and confirm a cycle by its return map.

With the map's Jacobian M and the gap d of one lap, k laps move the orbit by (1 + M + ... + M^(k-1)) d. For large k
that is Newton's step, but unlike Newton's step it leaves an unstable cycle and passes a ghost, as the orbit does.
A cycle is confirmed once the powers of M decay, its figures stand at a tighter tolerance, the move that is left would
not change them, and every rare population falls from lap to lap.
"""

import functools

import numpy as np

from stoichjax.sweeps import linear, return_map
from stoichjax.sweeps.capture import REACH, capture
from stoichjax.sweeps.lanes import RARE, absolute, depth, largest, put, relative, take
from stoichjax.sweeps.outcome import CYCLE, UNRESOLVED, describe, unknown
from stoichjax.sweeps.return_map import Roles
from stoichjax.sweeps.system import System

# Successive laps must agree to this, and the later, which is reported, is several times more accurate.
AGREEMENT = 4e-4
TIGHTEST = 1e-13
_LONGEST = 2.0**16
_ROUNDS = 60


@functools.cache
def _notes_type(n: int) -> np.dtype:
    """What is kept of a lane between rounds. `horizon` is the number of laps over which M can be trusted."""
    shapes = dict.fromkeys(("drift", "expected", "safe", "sunk"), (n,))
    shapes |= {"map": (n, n), "total": (n, n), "response": (3 * n + 1, n), "figures": (3 * n + 1,)}
    scalars = ("index", "wait", "period", "cost", "swing", "horizon", "radius", "tolerance", "jump", "travel")
    return np.dtype([(name, float, shapes.get(name, ())) for name in (*shapes, *scalars, "known", "idle", "reach")])


def close(system: System, laps: np.ndarray, drift: np.ndarray, wait: np.ndarray, limit: float) -> np.ndarray:
    """The outcomes of lanes that have just ended a lap, over which their relative coordinates moved by `drift`.

    Each lane is left at the last point that its orbit is known to reach. `wait` is as in `return_map.run`.
    """
    outcomes, role = unknown(len(laps), system.size), return_map.roles(system, laps)
    notes = np.zeros(len(laps), _notes_type(system.size))
    notes["index"], notes["wait"], notes["period"], notes["drift"] = np.arange(len(laps)), wait, laps["t"], drift
    notes["figures"], notes["swing"] = return_map.figures(laps, role.weight, role.gone), largest(role.swing)
    notes["horizon"], notes["radius"], notes["reach"], notes["safe"] = 16, 0.3, REACH, laps["z"]
    notes["tolerance"] = laps["tolerance"]
    lanes, loosest = laps.copy(), float(laps["tolerance"].max())
    lanes["tolerance"] /= 8
    for _ in range(_ROUNDS):
        index = notes["index"].astype(int)
        outcomes[index], stopped = _round(system, lanes, notes, loosest, limit)
        for name, value in (("z", notes["safe"]), ("steps", lanes["steps"]), ("scale", lanes["scale"])):
            laps[name][index] = value
        going = ~stopped & (outcomes["kind"][index] == UNRESOLVED) & (lanes["steps"] < limit)
        if not going.any():
            break
        lanes, notes = take(lanes, going), take(notes, going)
    return outcomes


def _round(
    system: System, lanes: np.ndarray, notes: np.ndarray, loosest: float, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Run a lap, judge it and move on. Returns the outcomes, and which lanes are given up."""
    # Differences must resolve a multiplier to about 1/horizon, which sets their size and the tolerance.
    small = np.minimum(notes["swing"], 1.0)
    size, coarse = 0.12 * small / notes["horizon"], np.clip(5e-4 * small / notes["horizon"] ** 2, TIGHTEST, loosest)
    lanes["tolerance"] = np.clip(lanes["tolerance"], TIGHTEST, coarse)
    allowance = limit - lanes["steps"]
    # A long jump lands beside the slow path, and one lap brings it back.
    if len(far := np.flatnonzero(notes["jump"] > 0)):
        put(
            lanes,
            far,
            return_map.run(system, take(lanes, far), notes["period"][far], notes["wait"][far], allowance[far]),
        )
    laps = return_map.run(system, lanes, notes["period"], notes["wait"], allowance)
    role = return_map.roles(system, laps)
    drift = relative(system, laps["logged"], laps["z"] - lanes["z"])
    gap, stride = np.where(role.free, drift * role.weight, 0.0), return_map.stride(system, laps)
    misled = _misled(laps, notes, drift, gap, stride)
    stopped = ~np.isfinite(laps["t"]) & ~misled

    if len(new := np.flatnonzero((notes["known"] == 0) & ~misled & ~stopped)):
        starts, ends = take(lanes, new), take(laps, new)
        starts["tolerance"] = coarse[new]
        notes["map"][new], notes["response"][new], steps = return_map.differentiate(
            system, starts, ends, return_map.roles(system, ends), size[new], notes["wait"][new], allowance[new] / 4
        )
        laps["steps"][new] += steps
    room = np.where(role.rare & (drift > 0), (RARE + 1 - depth(system, laps)) / drift, np.inf).min(axis=1)
    move, count, decayed, swell = _look_ahead(notes, role, gap, stride, room)

    figures, swing = return_map.figures(laps, role.weight, role.gone), largest(role.swing)
    left = np.maximum(largest(linear.apply(notes["response"], move)), largest(move / stride))
    near = (left < AGREEMENT / 2) & (np.abs(swell) < 0.01) & ~misled
    agreed = (largest(figures - notes["figures"]) < AGREEMENT) & (notes["tolerance"] > 3 * laps["tolerance"])
    doubt = 3 * (np.abs(drift - notes["drift"]) + 10 * laps["tolerance"][:, None]) + 1e-13 * np.abs(laps["z"])
    falling, rising = role.rare & (drift < -doubt), role.rare & (drift > doubt)
    # A population counts as gone only if it also falls where it is far too rare to matter.
    shallow = falling & (depth(system, laps) > 2 * RARE)
    clear = (falling == role.rare).all(axis=1) & ~shallow.any(axis=1)
    # A lap that closes to rounding error, though nothing draws the orbit to it, is one of a neutral family.
    neutral = (laps["tolerance"] <= TIGHTEST) & (largest(gap) < 1e-10 * small) & (notes["travel"] < 1e-3 * small)
    neutral &= ~decayed & ~misled & (count >= 1024) & (largest(figures - notes["figures"]) < AGREEMENT)
    done = clear & ((near & agreed & decayed) | neutral) & (swing > 1e-5)
    outcomes = unknown(len(lanes), system.size)
    outcomes[done] = describe(CYCLE, take(laps, done), role.gone[done], role.frozen[done])
    outcomes["period"][done], outcomes["neutral"][done] = laps["t"][done], neutral[done]
    shrinking = np.flatnonzero(~done & ~misled & ~stopped & (swing < 1) & ((swell < -0.02) | (swing < 1e-3)))
    if len(shrinking):
        held, found, notes["reach"][shrinking] = capture(system, take(laps, shrinking), notes["reach"][shrinking])
        outcomes[shrinking[held]] = found

    # Rare populations move by their own steady drift. Once the rest has settled, an invader may come up at once.
    ahead = np.where(near & decayed & rising.any(axis=1), room, np.minimum(count, room)) - 1
    beyond = np.where(role.free, (move - gap) / role.weight, role.rare * drift * np.maximum(ahead, 0)[:, None])
    sunk = falling & shallow.any(axis=1, keepdims=True) & (near & ~rising.any(axis=1))[:, None]
    beyond += 2 * RARE * sunk
    distance = largest(move / stride)
    jumped = (count > 1) & (distance > 3e-3 * small) & ~misled
    blind = (count >= notes["horizon"]) & ~decayed & ~misled
    stopped |= ~misled & (~np.isfinite(distance) | (swing < 1e-5) | (blind & (notes["horizon"] >= _LONGEST) & near))
    notes["idle"] += misled | ((count == 1) & ~near)
    stopped |= notes["idle"] > 6

    kept = ~misled & np.isfinite(laps["t"])
    notes["safe"][kept], notes["period"][kept], notes["swing"][kept] = laps["z"][kept], laps["t"][kept], swing[kept]
    notes["figures"], notes["drift"], notes["tolerance"] = figures, drift, laps["tolerance"]
    notes["jump"], notes["sunk"] = jumped * distance, sunk & kept[:, None]
    notes["travel"] += np.nan_to_num(distance)
    notes["known"] = kept & ~blind & (distance < size) & ~(role.rare & (drift > 0)).any(axis=1)
    notes["horizon"] = np.where(blind, np.minimum(8 * notes["horizon"], _LONGEST), notes["horizon"])
    notes["radius"] = np.where(misled, notes["radius"] / 3, np.minimum(1.5 * notes["radius"], 0.3))
    put(lanes, np.arange(len(lanes)), laps)
    lanes["z"] = notes["safe"] + np.where(kept[:, None], absolute(system, laps["logged"], beyond), 0.0)
    lanes["tolerance"] = np.where(left < 10 * AGREEMENT, laps["tolerance"] / 5, loosest / 8)
    return outcomes, stopped


def _misled(laps: np.ndarray, notes: np.ndarray, drift: np.ndarray, gap: np.ndarray, stride: np.ndarray) -> np.ndarray:
    """Whether the last move went beyond where the linear map holds, so that it must be taken back."""
    surprise = largest(linear.apply(notes["total"], gap - notes["expected"]) / stride)
    # A population that behaves otherwise when made rarer was not rare: its scale was too large.
    altered = (notes["sunk"] > 0) & ~(np.abs(drift - notes["drift"]) < 0.5 * np.abs(notes["drift"]))
    laps["scale"][altered] *= np.exp(RARE)
    return ((notes["jump"] > 0) & ~(surprise < 0.6 * notes["jump"]) | altered.any(axis=1)) | (
        (notes["jump"] > 0) & np.isnan(laps["t"])
    )


def _look_ahead(
    notes: np.ndarray, role: Roles, gap: np.ndarray, stride: np.ndarray, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The move of as many laps as can be trusted, their count, whether M has decayed by then, and the relative
    change of the swing. The count doubles until the move is too long, or an invader would use up its `room`.
    """
    lanes, n = np.arange(len(gap)), gap.shape[1]
    widest = np.argmax(role.swing, axis=1)
    response = notes["response"]
    swell = (response[lanes, 1 + n + widest] - response[lanes, 1 + widest]) / role.swing[lanes, widest, None]
    power = notes["map"] * (role.free[:, :, None] & role.free[:, None, :])
    total, count, going = np.tile(np.eye(n), (len(gap), 1, 1)), np.ones(len(gap)), lanes
    while len(going):
        longer = total[going] + power[going] @ total[going]
        move = linear.apply(longer, gap[going])
        allowed = largest(move / stride[going]) < notes["radius"][going]
        allowed &= np.abs(np.einsum("li,li->l", swell[going], move)) < 0.4
        allowed &= 2 * count[going] <= np.minimum(notes["horizon"][going], room[going])
        going = going[allowed]
        total[going], power[going], count[going] = longer[allowed], power[going] @ power[going], 2 * count[going]
        going = going[largest(power[going]) > 1e-3]
    move = linear.apply(total, gap)
    notes["total"], notes["expected"] = total, linear.apply(power, linear.apply(notes["map"], gap))
    return move, count, largest(power) < 0.3 / n, np.einsum("li,li->l", swell, move)

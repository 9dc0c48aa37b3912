"""Follow a nearly periodic orbit to its end, and confirm a cycle by its return map.

A cycle is confirmed once its multipliers lie inside the unit circle, its figures stand at a tighter tolerance, the
move that is left would not change them, and every rare population falls from lap to lap, even when made far rarer.
"""

import numpy as np

from stoichjax.numerics.thresholds import LOG_FLOOR
from stoichjax.sweeps.confirm import leaps, linear, return_map
from stoichjax.sweeps.confirm.equilibrium import REACH, capture
from stoichjax.sweeps.integration.lanes import RARE, absolute, depth, largest, put, relative, take
from stoichjax.sweeps.integration.system import System
from stoichjax.sweeps.outcome import CYCLE, UNRESOLVED, describe, unknown

# Successive laps must agree to this, and the later, which is reported, is several times more accurate.
AGREEMENT = 4e-4
TIGHTEST = 1e-13
_LONGEST = 2.0**16
_ROUNDS = 60


def close(
    system: System,
    laps: np.ndarray,
    drift: np.ndarray,
    lag: np.ndarray,
    wait: np.ndarray,
    fresh: np.ndarray,
    limit: float,
) -> np.ndarray:
    """The outcomes of lanes that have just ended a lap, over which their relative coordinates moved by `drift`.

    Each lane is left at the last point that its orbit is known to reach. A lap has `lag` returns, and `wait` is as in
    `return_map.run`. A lane is `fresh` if no earlier attempt has moved it.
    """
    outcomes, role = unknown(len(laps), system.size), return_map.roles(system, laps)
    notes = np.zeros(len(laps), leaps.notes_type(system.size))
    notes["index"], notes["wait"], notes["travel"] = np.arange(len(laps)), wait, np.where(fresh, 0.0, np.inf)
    notes["safe"], notes["drift"], notes["period"], notes["tolerance"] = laps["z"], drift, laps["t"], laps["tolerance"]
    notes["figures"], notes["swing"] = return_map.figures(laps, role.weight, role.gone), largest(role.swing)
    notes["radius"], notes["reach"], notes["side"], notes["map"] = 0.3, REACH, -1, np.nan
    # The map of many returns bends sharply, and so may that of a lane which has failed before.
    notes["horizon"] = np.select([lag > 7, lag > 1, ~fresh], [4096, 512, 64], 8)
    # Such laps are dear, so they get fewer rounds without progress.
    notes["idle"] = 3 * (lag > 1)
    lanes, loosest = laps.copy(), float(laps["tolerance"].max())
    lanes["tolerance"] /= 6
    for _ in range(_ROUNDS):
        index, round_ = notes["index"].astype(int), _Round(system, lanes, notes, loosest, limit)
        outcomes[index] = round_.verdict()
        lanes, hopeless = round_.move_on()
        laps["z"][index], laps["steps"][index], laps["scale"][index] = notes["safe"], lanes["steps"], lanes["scale"]
        going = ~hopeless & (outcomes["kind"][index] == UNRESOLVED) & (lanes["steps"] < limit)
        if not going.any():
            break
        lanes, notes = take(lanes, going), take(notes, going)
    return outcomes


class _Round:
    """One lap of each lane, with what it shows."""

    def __init__(self, system: System, lanes: np.ndarray, notes: np.ndarray, loosest: float, limit: float) -> None:
        self.system, self.notes, self.loosest = system, notes, loosest
        # Differences must resolve a multiplier to about 1/horizon, which sets their size and their tolerance.
        self.small = np.minimum(notes["swing"], 1.0)
        self.nudge = 0.12 * self.small / notes["horizon"]
        coarse = np.clip(5e-4 * self.small / notes["horizon"] ** 2, TIGHTEST, 10 * loosest)
        lanes["tolerance"] = np.clip(lanes["tolerance"], TIGHTEST, coarse)
        period, wait, allowance = notes["period"], notes["wait"], limit - lanes["steps"]
        # A long leap lands beside the slow path, and one lap brings it back.
        if len(far := np.flatnonzero(notes["leap"] > 0)):
            put(lanes, far, return_map.run(system, take(lanes, far), period[far], wait[far], allowance[far]))
        self.laps = laps = return_map.run(system, lanes, period, wait, allowance)
        self.role = role = return_map.roles(system, laps)
        self.drift = drift = relative(system, laps["logged"], laps["z"] - lanes["z"])
        self.gap, stride = np.where(role.free, drift * role.weight, 0.0), return_map.stride(system, laps)

        # A population that behaves otherwise when made rarer was not rare: its scale was too large.
        altered = (notes["sunk"] > 0) & ~(np.abs(drift - notes["drift"]) < 0.5 * np.abs(notes["drift"]))
        laps["scale"][altered] *= np.exp(RARE)
        self.misled = altered.any(axis=1) | leaps.overshot(notes, self.gap + 0 * laps["t"][:, None], stride)
        self.sound = ~self.misled & np.isfinite(laps["t"])
        if len(new := np.flatnonzero(self.sound & (notes["known"] == 0))):
            starts = take(lanes, new)
            starts["tolerance"] = coarse[new]
            self._differentiate(new, starts, allowance[new] / 4)

        self.room = np.where(role.rare & (drift > 0), (RARE + 1 - depth(system, laps)) / drift, np.inf).min(axis=1)
        self.leap = leaps.look_ahead(notes, role, self.gap, stride, self.room)
        # The nearer a multiplier is to the unit circle, the better the two sides must agree.
        self.trusted = notes["mismatch"] < np.where(self.leap.decayed, np.minimum(0.05, 1 / self.leap.laps), 0.05)
        self.figures, self.swing = return_map.figures(laps, role.weight, role.gone), largest(role.swing)
        self.distance = largest(self.leap.move / stride)
        self.left = np.maximum(largest(linear.apply(notes["response"], self.leap.move)), self.distance)
        self.near = self.sound & (self.left < AGREEMENT / 2) & (np.abs(self.leap.swell) < 0.01)
        doubt = 3 * (np.abs(drift - notes["drift"]) + 10 * laps["tolerance"][:, None]) + 1e-13 * np.abs(laps["z"])
        self.falling, self.rising = role.rare & (drift < -doubt), (role.rare & (drift > doubt)).any(axis=1)
        self.shallow = (self.falling & (depth(system, laps) > 2 * RARE)).any(axis=1)

    def _differentiate(self, index: np.ndarray, starts: np.ndarray, allowance: np.ndarray) -> None:
        notes, laps = self.notes, self.laps
        notes["side"][index] *= -1
        size, wait, before = (notes["side"] * self.nudge)[index], notes["wait"][index], notes["map"][index]
        new, notes["response"][index], steps = return_map.differentiate(
            self.system, starts, take(laps, index), size, wait, allowance
        )
        laps["steps"][index] += steps
        # Across a sharp bend of the map a difference can make an unstable cycle look stable, so both sides must
        # agree. One side will do for a simple cycle that the orbit found unaided and that pulls it straight in.
        plain = (largest(new @ new) < 0.05) & (wait == return_map.WAIT) & (notes["travel"][index] == 0)
        mismatch = np.abs(np.trace(new - before, axis1=1, axis2=2))
        notes["map"][index], notes["mismatch"][index] = new, np.where(plain, 0.0, mismatch)

    def verdict(self) -> np.ndarray:
        """A cycle, the equilibrium inside a shrinking spiral, or unresolved so far."""
        laps, role, notes, leap = self.laps, self.role, self.notes, self.leap
        tighter = (notes["tolerance"] > 3 * laps["tolerance"]) | (laps["tolerance"] <= TIGHTEST)
        agreed = tighter & (largest(self.figures - notes["figures"]) < AGREEMENT)
        # An orbit that was periodic from the start and stays so to the longest horizon is one of a neutral family.
        neutral = ~leap.decayed & (leap.laps >= _LONGEST) & (notes["travel"] < 1e-3 * self.small)
        done = self.near & agreed & self.trusted & (leap.decayed | neutral) & (self.swing > 1e-5)
        done &= (self.falling == role.rare).all(axis=1) & ~self.shallow
        # Below the floor the rates no longer see a population's size, so nothing can be said to live there.
        done &= ~(~role.gone & (laps["logged"] > 0) & (laps["high"] < LOG_FLOOR + 20)).any(axis=1)
        outcomes = unknown(len(laps), self.system.size)
        outcomes[done] = describe(CYCLE, take(laps, done), role.gone[done], role.frozen[done])
        outcomes["period"][done], outcomes["neutral"][done] = laps["t"][done], neutral[done]
        shrinking = ~done & self.sound & (self.swing < 1) & ((leap.swell < -0.02) | (self.swing < 1e-3))
        if len(tried := np.flatnonzero(shrinking)):
            held, found, notes["reach"][tried] = capture(self.system, take(laps, tried), notes["reach"][tried])
            outcomes[tried[held]] = found
        return outcomes

    def move_on(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts of the next round, and which lanes to give up. Brings the notes up to date."""
        laps, role, notes, leap, sound = self.laps, self.role, self.notes, self.leap, self.sound
        # Rare populations move by their own steady drift. Once the rest has settled, an invader may come up at once.
        ahead = np.where(self.near & leap.decayed & self.rising, self.room, np.minimum(leap.laps, self.room))
        drifted = np.where(role.rare, self.drift * np.maximum(ahead - 1, 0)[:, None], 0.0)
        sunk = self.falling & (self.shallow & self.near & ~self.rising)[:, None]
        beyond = np.where(role.free, (leap.move - self.gap) / role.weight, drifted + 2 * RARE * sunk)

        # Smaller differences see further ahead, round a sharper bend, and past a nearby edge of the basin.
        bent = (notes["stayed"] > 0) & ~self.trusted
        blind = sound & (((leap.laps >= notes["horizon"]) & ~leap.decayed) | bent | np.isnan(self.distance))
        # A return that shifts with the tolerance lies on a flat turning point, and another section will do better.
        relapsed = (notes["near"] > 0) & (self.left > 10 * AGREEMENT)
        notes["idle"] += (self.misled | ((leap.laps == 1) & ~self.near)) + 3 * relapsed
        notes["near"] = self.near & ~self.rising
        stuck = blind & self.near & (notes["horizon"] >= _LONGEST) & (laps["tolerance"] <= TIGHTEST)
        lost = ~self.misled & ~(sound & (self.swing > 1e-5))
        notes["safe"][sound], notes["drift"][sound] = laps["z"][sound], self.drift[sound]
        notes["period"][sound], notes["swing"][sound] = laps["t"][sound], self.swing[sound]
        notes["figures"], notes["tolerance"], notes["sunk"] = self.figures, laps["tolerance"], sunk
        notes["leap"] = np.where(sound & (leap.laps > 1) & (self.distance > 3e-3 * self.small), self.distance, 0.0)
        notes["travel"] += np.nan_to_num(self.distance)
        notes["stayed"] = sound & ~blind & (self.distance < self.nudge) & np.isinf(self.room)
        notes["known"] = notes["stayed"] * self.trusted
        notes["horizon"] = np.where(blind, np.minimum(8 * notes["horizon"], _LONGEST), notes["horizon"])
        notes["radius"] = np.where(self.misled, notes["radius"] / 3, np.minimum(1.5 * notes["radius"], 0.3))

        lanes = laps.copy()
        # A rare population that neither falls nor rises may simply live at that level, so it joins the rest.
        level = role.rare & ~self.falling & (self.near & ~self.rising)[:, None] & (laps["high"] > LOG_FLOOR)
        lanes["scale"] = np.where(level, laps["scale"] * np.exp(depth(self.system, laps)), laps["scale"])
        notes["known"][level.any(axis=1)], notes["travel"][level.any(axis=1)] = 0, np.inf
        lanes["z"] = notes["safe"] + np.where(
            sound[:, None], absolute(self.system, laps["logged"], np.nan_to_num(beyond)), 0.0
        )
        # Near the end each lap is tighter than the last, unless it is only waiting for an invader to rise.
        lanes["tolerance"] = np.where(
            (self.left < 10 * AGREEMENT) & ~self.rising, laps["tolerance"] / 4, self.loosest / 6
        )
        return lanes, lost | stuck | (notes["idle"] > 5)

"""Follow each start until one of the tests confirms its attractor.

Lanes run in short legs. Between legs those that are done leave, so that the rest fill whole blocks again. The rules
here only choose when to try which test. They decide the cost, and never a label.
"""

import functools

import numpy as np

from stoichjax.sweeps import outcome
from stoichjax.sweeps.confirm import return_map
from stoichjax.sweeps.confirm.aperiodic import judge
from stoichjax.sweeps.confirm.cycle import close
from stoichjax.sweeps.confirm.equilibrium import REACH, capture
from stoichjax.sweeps.integration import kernel
from stoichjax.sweeps.integration.batches import batched
from stoichjax.sweeps.integration.lanes import (
    advance,
    aim,
    largest,
    put,
    relative,
    restarted,
    start,
    take,
    take_logs,
    weights,
)
from stoichjax.sweeps.integration.system import System, admissible

# The most minima of one state that a cycle can have and still be recognised.
MEMORY = 32
# A return costs about as much as this many steps, however few it took.
_LAP_COST = 200
_HUGE = 1e60
_RUN, _CLOSE, _WANDER, _DONE = range(4)


@functools.cache
def _watch_type(n: int) -> np.dtype:
    """`returns` counts those on the present section and `laps` all, the last after `turned` steps. Each `next_*` says
    when a test is next worth its cost.
    """
    scalars: tuple[str, ...] = ("task", "returns", "laps", "turned", "gap", "lag", "reach", "window")
    scalars += ("next_turn", "next_close", "next_wander")
    return np.dtype([("origin", float, (n,)), *((name, float) for name in scalars)])


def classify(system: System, constants: np.ndarray, states: np.ndarray, tolerance: float, limit: int) -> np.ndarray:
    """The outcome of each start, after at most about `limit` steps."""
    # Overflow and NaN are how a lane or a test fails, and each comparison is written to treat them so.
    with np.errstate(all="ignore"):
        valid, _, poles = batched(admissible, system, constants, states)
        return _Watch(system, start(system, constants, states, tolerance), poles, limit).run(valid)


class _Watch:
    def __init__(self, system: System, lanes: np.ndarray, poles: np.ndarray, limit: int) -> None:
        self.system, self.lanes, self.poles, self.limit = system, lanes, poles, limit
        self.outcomes = outcome.unknown(len(lanes), system.size)
        self.watch = watch = np.zeros(len(lanes), _watch_type(system.size))
        watch["origin"], watch["reach"], watch["next_wander"] = lanes["z"], REACH, 3 * MEMORY
        watch["window"] = watch["next_turn"] = 128
        # The latest returns, in a ring: the point, and the length of the lap that ended there.
        self.points = np.empty((MEMORY + 1, len(lanes), system.size))
        self.times = np.empty((MEMORY + 1, len(lanes)))

    def run(self, valid: np.ndarray) -> np.ndarray:
        self._stop(np.flatnonzero(~valid), outcome.FAILED, outcome.OUTSIDE_DOMAIN)
        task = self.watch["task"]
        while (task != _DONE).any():
            if len(index := np.flatnonzero(task == _RUN)):
                self._leg(index)
            elif len(index := np.flatnonzero(task == _CLOSE)):
                self._close(index)
            else:
                self._wander(np.flatnonzero(task == _WANDER))
        unsettled = np.isin(self.outcomes["kind"], (outcome.UNRESOLVED, outcome.FAILED))
        self.outcomes["point"][unsettled] = self.lanes["z"][unsettled]
        self.outcomes["logged"], self.outcomes["steps"] = self.lanes["logged"], self.lanes["steps"]
        return self.outcomes

    def _stop(self, index: np.ndarray, kind: int, reason: int) -> None:
        index = index[self.watch["task"][index] != _DONE]
        self.outcomes["kind"][index], self.outcomes["reason"][index], self.watch["task"][index] = kind, reason, _DONE

    def _settle(self, index: np.ndarray, outcomes: np.ndarray) -> None:
        self.outcomes[index], self.watch["task"][index] = outcomes, _DONE

    def _leg(self, index: np.ndarray) -> None:
        system, watch, lanes = self.system, self.watch, take(self.lanes, index)
        # Only a whole lap is ever reported or compared.
        lanes["exact"] = watch["returns"][index] > 0
        advance(system, lanes, np.clip(lanes["steps"] // 4, 64, 4096))
        # Error control now and then lets a step hop over a pole.
        hopped = self.poles[index] & (lanes["low"] < 0)
        huge = np.where(lanes["logged"] > 0, lanes["high"] > np.log(_HUGE), np.abs(lanes["z"]) > _HUGE)
        lanes["status"][(hopped | huge).any(axis=1)] = kernel.FAILED
        if (changed := take_logs(system, lanes)).any():
            put(lanes, changed, restarted(take(lanes, changed)))
            watch["returns"][index[changed]] = 0
        put(self.lanes, index, lanes)
        running, returned = lanes["status"] == kernel.RUNNING, lanes["status"] == kernel.RETURNED
        quiet = running.copy()
        if returned.any():
            quiet[returned] = self._returned(index[returned], take(lanes, returned))
        quiet |= lanes["status"] == kernel.ARRIVED
        if len(tried := index[quiet]):
            held, outcomes, watch["reach"][tried] = capture(system, take(lanes, quiet), watch["reach"][tried])
            self._settle(tried[held], outcomes)
        late = running & (lanes["steps"] >= watch["next_turn"][index]) & (watch["task"][index] == _RUN)
        if late.any():
            self._find_section(index[late], take(lanes, late))
        self._stop(index[lanes["status"] == kernel.FAILED], outcome.FAILED, outcome.SOLVER_FAILED)
        # Far enough down, a logarithm has no digits left for the ratios of its pools.
        lost = largest(lanes["z"] * lanes["logged"]) > 1e9
        self._stop(index[lost | (lanes["status"] == kernel.ARRIVED)], outcome.UNRESOLVED, outcome.NOT_SETTLED)
        spent = np.maximum(lanes["steps"], _LAP_COST * watch["laps"][index])
        # Most of the limit is meant for long oscillations. An orbit that neither turns nor settles gets less.
        adrift = lanes["steps"] - watch["turned"][index] >= max(self.limit / 100, 20_000)
        self._stop(index[adrift | (spent >= self.limit)], outcome.UNRESOLVED, outcome.STEP_LIMIT)

    def _returned(self, index: np.ndarray, laps: np.ndarray) -> np.ndarray:
        """Note a return, and choose each lane's next task. Returns which swing so little that they may be captured."""
        watch, role = take(self.watch, index), return_map.roles(self.system, laps)
        seen, swing = watch["returns"].astype(int), largest(role.swing)
        self.points[seen % (MEMORY + 1), index], self.times[seen % (MEMORY + 1), index] = laps["z"], laps["t"]
        gap = np.where(seen > 0, return_map.gap(self.system, laps, role, watch["origin"]), np.inf)
        small, due = np.minimum(swing, 1.0), (watch["laps"] >= watch["next_close"]) & (swing > 1e-4)
        slow = (seen > 1) & (gap > 0.7 * watch["gap"]) & (gap < 0.15 * small)
        watch["lag"] = due & ((gap < 1e-3 * small) | slow)
        if len(long := np.flatnonzero(due & (seen > 5) & (gap > 1e-3 * small))):
            # The fewest returns that repeat about as well as any number does.
            gaps = self._gaps(index[long], take(laps, long), seen[long])
            bound = np.maximum(5 * np.nanmin(gaps, axis=0), 1e-4 * small[long])
            near = gaps < np.minimum(bound, np.minimum(0.1 * gap, 3e-3 * small)[long])
            watch["lag"][long] = np.where(near.any(axis=0), 1 + np.argmax(near, axis=0), watch["lag"][long])
        watch["returns"] += 1
        watch["laps"] += 1
        watch["turned"] = laps["steps"]
        watch["gap"], watch["next_turn"] = gap, laps["steps"] + 2 * watch["window"]
        restless = (watch["laps"] >= watch["next_wander"]) & (seen >= MEMORY)
        watch["task"] = np.where(restless, _WANDER, np.where(watch["lag"] > 0, _CLOSE, _RUN))
        onward = watch["task"] == _RUN
        watch["origin"][onward] = laps["z"][onward]
        put(self.watch, index, watch)
        put(self.lanes, index[onward], restarted(take(laps, onward)))
        return swing < 2.5 * watch["reach"]

    def _gaps(self, index: np.ndarray, laps: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """How far each lane is from where it was 1, 2, ... returns ago, by rows. NaN before its first return."""
        lags, role = np.arange(1, MEMORY + 1)[:, None], return_map.roles(self.system, laps)
        moved = relative(self.system, laps["logged"], laps["z"] - self.points[(seen - lags) % (MEMORY + 1), index])
        gaps = np.abs(np.where(role.free, moved * role.weight / return_map.stride(self.system, laps), 0.0)).max(axis=2)
        return np.where(lags <= seen, gaps, np.nan)

    def _find_section(self, index: np.ndarray, lanes: np.ndarray) -> None:
        """For lanes that have not returned for long, watch the state that has had the deepest minimum since."""
        dips = (np.minimum(self.watch["origin"][index], lanes["z"]) - lanes["low"]) * weights(lanes)
        dips[lanes["section"] > 0] = 0.0
        better = largest(dips) > 3 * kernel.TURN * lanes["tolerance"]
        aim(lanes, better, np.argmax(dips * (1 + 99 * lanes["logged"]), axis=1)[better], 1.0)
        self.watch["window"][index] *= 2
        self.watch["next_turn"][index] = lanes["steps"] + self.watch["window"][index]
        # Even with no better section, the old extremes would hide the dips that are to come.
        self._resume(index, lanes)

    def _resume(self, index: np.ndarray, lanes: np.ndarray) -> None:
        put(self.lanes, index, restarted(lanes))
        self.watch["origin"][index], self.watch["returns"][index], self.watch["task"][index] = lanes["z"], 0, _RUN

    def _close(self, index: np.ndarray) -> None:
        system, watch, laps = self.system, take(self.watch, index), take(self.lanes, index)
        lag, last = watch["lag"].astype(int), watch["returns"].astype(int) - 1
        drift = relative(system, laps["logged"], laps["z"] - self.points[(last - lag) % (MEMORY + 1), index])
        wait, promising = np.full(len(index), return_map.WAIT), np.ones(len(index), dtype=bool)
        if len(long := np.flatnonzero(lag > 1)):
            back = np.arange(MEMORY)[:, None]
            period = self.times[(last[long] - back) % (MEMORY + 1), index[long]].sum(axis=0, where=back < lag[long])
            wait[long] = 1 - 0.5 * laps["t"][long] / period
            whole = return_map.run(system, take(laps, long), period, wait[long], self.limit - laps["steps"][long])
            drift[long] = relative(system, whole["logged"], whole["z"] - laps["z"][long])
            # Chaos comes near its past by chance, but does not do so twice.
            again = return_map.gap(system, whole, return_map.roles(system, whole), laps["z"][long])
            promising[long] = again < 5e-3
            whole["t"] = np.where(np.isnan(whole["t"]), period, whole["t"])
            put(laps, long, whole)
        outcomes = outcome.unknown(len(index), system.size)
        if promising.any():
            tried, fresh = take(laps, promising), watch["next_close"] == 0
            drift, wait, fresh = drift[promising], wait[promising], fresh[promising]
            outcomes[promising] = close(system, tried, drift, lag[promising], wait, fresh, self.limit)
            put(laps, promising, tried)
        outcomes["lap"] = outcomes["period"] / lag
        if len(long := np.flatnonzero((lag > 1) & (outcomes["kind"] == outcome.CYCLE))):
            repeats = self._repeats(take(laps, long), outcomes["period"][long])
            outcomes[long[repeats]] = outcome.unknown(1, system.size)
        found = outcomes["kind"] != outcome.UNRESOLVED
        put(self.lanes, index, laps)
        self._settle(index[found], outcomes[found])
        # A flat turning point makes a poor section, so a lane that failed takes the next one that swings.
        index, laps = index[~found], take(laps, ~found)
        swing = return_map.roles(system, laps).swing
        options = np.tile(swing > 0.05 * largest(swing)[:, None], 2)
        present = np.argmax(np.hstack([laps["section"], -laps["section"]]), axis=1)
        chosen = np.argmin(
            np.where(options, (np.arange(2 * system.size) - present[:, None] - 1) % (2 * system.size), 1e9), 1
        )
        aim(laps, slice(None), chosen % system.size, np.where(chosen < system.size, 1.0, -1.0))
        self.watch["turned"][index] = laps["steps"]
        self.watch["next_close"][index] = 1.5 * self.watch["laps"][index] + 2
        self.watch["next_turn"][index] = laps["steps"] + 2 * self.watch["window"][index]
        self._resume(index, laps)

    def _repeats(self, lanes: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Whether a cycle of several returns is a shorter one run more than once."""
        origin, clock, repeats = lanes["z"].copy(), np.zeros(len(lanes)), np.zeros(len(lanes), dtype=bool)
        role, wait = return_map.roles(self.system, lanes), np.full(len(lanes), 1e-3)
        lanes["tolerance"] /= 100
        for _ in range(MEMORY):
            lanes = return_map.run(self.system, lanes, period, wait, np.full(len(lanes), self.limit))
            clock += lanes["t"]
            if not (early := clock < 0.6 * period).any():
                break
            repeats |= early & (return_map.gap(self.system, lanes, role, origin) < 2e-3)
        return repeats

    def _wander(self, index: np.ndarray) -> None:
        watch, laps = take(self.watch, index), take(self.lanes, index)
        seen, back = watch["returns"].astype(int) - 1, np.arange(MEMORY)[:, None]
        lap = self.times[(seen - back) % (MEMORY + 1), index].mean(axis=0, where=back <= seen)
        gaps = self._gaps(index, laps, seen)
        outcomes = judge(self.system, laps, 2 * watch["laps"] * lap, gaps, self.limit)
        outcomes["lap"] = self.outcomes["lap"][index] = lap
        found = outcomes["kind"] != outcome.UNRESOLVED
        self.watch["next_wander"][index], self.watch["turned"][index] = 2 * watch["laps"], laps["steps"]
        self.watch["next_turn"][index] = laps["steps"] + 2 * watch["window"]
        self._resume(index, laps)
        self._settle(index[found], outcomes[found])

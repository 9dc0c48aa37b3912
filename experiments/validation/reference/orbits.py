"""Runs by SciPy's LSODA with the populations in logarithms, and the attractor that a run reaches."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

from ..cases import Case
from ..verdicts import Undecided
from .equations import ABSENT, rates
from .equilibria import Guess, equilibria_from

# Rates are evaluated between these logarithms. Only a trial step that will be rejected passes the upper one.
_LOG_RANGE = (math.log(ABSENT), 50.0)
# The absolute tolerance of a nutrient, as a share of the relative one.
_NUTRIENT_FLOOR = 1e-6
# In days. A rare population's logarithm is a straight line, along which a step could leap over its return.
_LONGEST_STEP = 20.0
_MOST_STEPS = 100_000

# The search for an attractor runs in legs of doubling length, from this many days, until it has spent its evaluations.
_FIRST_LEG = 150.0
_MOST_LEGS = 12
_MOST_EVALUATIONS = 500_000
_LEG_TOLERANCE = 1e-9
_SAMPLES_PER_DAY = 20
_MOST_SAMPLES = 100_000
_SAMPLES_PER_LAP = 10_000
_SAMPLES_PER_EXTREME = 500
# A population that stays below this logarithm no longer acts on the others.
_RARE = math.log(1e-7)
# A run is at a stable equilibrium when its logarithms are this near.
_ARRIVED = 1e-3
# A run is on a cycle when its returns over half a leg differ by less than this share of its amplitude, or of 1.
_REPEATS = 1e-4
_LEAST_AMPLITUDE = 1e-3
# The returns within one lap differ by at least this many times as much as those a lap apart.
_DISTINCT_RETURNS = 1000
_MOST_RETURNS_PER_LAP = 16
# A run is chaotic if it oscillates this many times in half a leg, and a nudge this small grows this large.
_CHAOS_RETURNS = 30
_NUDGE = 1e-7
_SEPARATED = 0.5


class Attractor(NamedTuple):
    kind: str
    present: tuple[str, ...]
    minimum: Mapping[str, float]
    maximum: Mapping[str, float]
    period: float = math.nan

    def __str__(self) -> str:
        period = f" of period {self.period:.6g}" if self.kind == "cycle" else ""
        return f"{self.kind} {'+'.join(self.present) or 'without life'}{period}"


class Flow:
    """A case at given parameters. Its coordinates are the logarithms of the populations and the other states."""

    def __init__(self, case: Case, **changes: float) -> None:
        self.case = case
        self.values = {name: float(value) for name, value in {**case.values, **changes}.items()}
        self.names = case.structure.states
        self.logged = np.isin(self.names, case.structure.populations)
        self.evaluations = 0

    def coordinates(self, state: Mapping[str, float]) -> np.ndarray:
        values = np.array([state[name] for name in self.names], dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logged, np.log(values), values)

    def states(self, coordinates: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(np.where(self.logged, coordinates, 0.0)), coordinates)

    def named(self, coordinates: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.states(coordinates).tolist(), strict=True))

    def run(self, start: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        """The coordinates at the times. A population that starts at zero stays there."""
        structure = self.case.structure
        logged = np.flatnonzero(self.logged).tolist()
        absent = np.isneginf(start)
        held = np.flatnonzero(absent).tolist()
        low, high = _LOG_RANGE

        def change(coordinates: np.ndarray, _: float) -> list[float]:
            # Below zero a nutrient's uptake has a pole, over which a long step could leap unseen.
            state = np.where(self.logged, coordinates, np.maximum(coordinates, 0.0)).tolist()
            for i in logged:
                state[i] = math.exp(low if state[i] < low else high if state[i] > high else state[i])
            result = rates(structure, self.values, state)
            for i in held:
                result[i] = 0.0
            return result

        with warnings.catch_warnings(action="ignore"):
            path, report = odeint(
                change,
                np.where(absent, low, start),
                times,
                rtol=np.where(self.logged, tolerance / 10, tolerance),
                atol=np.where(self.logged, tolerance, tolerance * _NUTRIENT_FLOOR),
                hmax=_LONGEST_STEP,
                mxstep=_MOST_STEPS,
                full_output=True,
            )
        if report["message"] != "Integration successful." or not np.isfinite(path).all():
            raise Undecided(f"LSODA failed: {report['message']}")
        self.evaluations += int(report["nfe"][-1])
        return np.where(absent, -np.inf, path)


def attractor(case: Case, control: float, start: Mapping[str, float]) -> Attractor:
    """Where the run from `start` ends up, at this value of the control."""
    # In a closed jar, this start sets the totals.
    flow = Flow(dataclasses.replace(case, inoculum=start), **{case.control: control})
    end = flow.coordinates(start)
    for leg in range(_MOST_LEGS):
        days = _FIRST_LEG * 2**leg
        times = np.linspace(0, days, min(int(days * _SAMPLES_PER_DAY), _MOST_SAMPLES))
        path = flow.run(end, times, _LEG_TOLERANCE)
        end = path[-1]
        late = _Stretch(flow, times[len(times) // 2 :], path[len(times) // 2 :])
        if found := late.equilibrium() or late.cycle():
            return found
        if flow.evaluations > _MOST_EVALUATIONS:
            break
    if found := late.chaos():
        return found
    raise Undecided(f"the reference run at {case.control} = {control:.6g} had not settled after {2 * days:g} days")


class _Stretch:
    """The later half of a leg, and the tests of what it has reached."""

    def __init__(self, flow: Flow, times: np.ndarray, path: np.ndarray) -> None:
        self.flow = flow
        self.times = times
        self.path = path
        self.common = flow.logged & (path.max(axis=0) > _RARE)
        self.present = tuple(np.array(flow.names)[self.common].tolist())
        self.rare = flow.logged & ~self.common & np.isfinite(path[-1])

    def equilibrium(self) -> Attractor | None:
        case = self.flow.case
        control = self.flow.values[case.control]
        state = self.flow.named(self.path[-1])
        invaders = np.array(self.flow.names)[self.rare]
        for steady in equilibria_from(case, [Guess(control, self.present, state)])[control]:
            attracts = (steady.eigenvalues.real < 0).all() and all(steady.invasion[x] < 0 for x in invaders)
            if attracts and steady.distance(state) < _ARRIVED:
                return Attractor("equilibrium", self.present, steady.state, steady.state)
        return None

    def _returns(self) -> tuple[np.ndarray, float]:
        """The times at which the most variable population rises through the middle of its range, and that range."""
        if not self.present:
            return np.zeros(0), 0.0
        logs = self.path[:, self.common]
        widest = logs[:, np.ptp(logs, axis=0).argmax()]
        spline = CubicSpline(self.times, widest - (widest.max() + widest.min()) / 2)
        roots = spline.roots(extrapolate=False)
        return roots[spline(roots, 1) > 0], float(np.ptp(widest))

    def _at(self, time: float) -> np.ndarray:
        before = np.searchsorted(self.times, time) - 1
        return self.flow.run(self.path[before], np.array([self.times[before], time]), _LEG_TOLERANCE)[-1]

    def cycle(self) -> Attractor | None:
        returns, amplitude = self._returns()
        if amplitude < _LEAST_AMPLITUDE or len(returns) < 3:
            return None
        last = self._at(returns[-1])
        for per_lap in range(1, min(_MOST_RETURNS_PER_LAP, (len(returns) - 1) // 2) + 1):
            laps = returns[::-per_lap]
            earlier = np.array([self._at(laps[1]), self._at(laps[-1])])
            gaps = np.abs(earlier[:, self.common] - last[self.common]) / np.maximum(-last[self.common], 1.0)
            if gaps.max() < _REPEATS * min(amplitude, 1.0) and (last[self.rare] < earlier[0, self.rare]).all():
                # While a run still spirals in, some multiple of the period repeats first. The next leg will tell.
                step = np.abs(self._at(returns[-2])[self.common] - last[self.common]).max()
                if per_lap > 1 and step < _DISTINCT_RETURNS * gaps.max():
                    return None
                period = float(laps[0] - laps[1])
                return self._attractor("cycle", self._lap(last, period), period)
        return None

    def _lap(self, start: np.ndarray, period: float) -> np.ndarray:
        """Points of one lap, with more of them round each extreme, since a long cycle has sharp peaks."""
        step = period / _SAMPLES_PER_LAP
        lap = self.flow.run(start, step * np.arange(_SAMPLES_PER_LAP + 1), _LEG_TOLERANCE)
        before = np.unique([lap.argmin(axis=0), lap.argmax(axis=0)]) - 1
        close = np.linspace(0, 2 * step, _SAMPLES_PER_EXTREME)
        return np.vstack([lap, *(self.flow.run(lap[i % _SAMPLES_PER_LAP], close, _LEG_TOLERANCE) for i in before)])

    def chaos(self) -> Attractor | None:
        if len(self._returns()[0]) < _CHAOS_RETURNS or (self.path[-1, self.rare] > self.path[0, self.rare]).any():
            return None
        nudged = self.flow.run(self.path[0] + _NUDGE * self.common, self.times, _LEG_TOLERANCE)
        separation = np.abs(nudged[:, self.common] - self.path[:, self.common]).max()
        return self._attractor("aperiodic", self.path, math.nan) if separation > _SEPARATED else None

    def _attractor(self, kind: str, path: np.ndarray, period: float) -> Attractor:
        path = np.where(self.rare, -np.inf, path)
        return Attractor(
            kind, self.present, self.flow.named(path.min(axis=0)), self.flow.named(path.max(axis=0)), period
        )

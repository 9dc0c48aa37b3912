"""A fit of two parameters to one simulated series: its likelihood, its optimum and the ends of its intervals.

The noise is lognormal, with an unknown scale. For given parameters the best scale is known, so the reference is a
least-squares problem in the logarithms, which SciPy solves from the true values and from the fit's.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2

import stoichjax as sj

from ..cases import Case, log_uniform
from ..product import call, model_of
from ..reference.orbits import Flow
from ..verdicts import Finding, doubts, unresolved, wrong

TIMES = np.linspace(0, 20, 21)
DROP = chi2.ppf(0.95, 1) / 2

_NOISE = 0.1
# The first guesses are off by up to this factor, and no ranges are given.
_GUESS_FACTOR = 3.0
_STARTS = 12
_REFERENCE_TOLERANCE = 1e-9
# In log likelihood: at the optimum, and at the end of an interval, where 0.1 is under 3% of its half width.
_OPTIMUM_TOLERANCE = 0.02
_END_TOLERANCE = 0.1
# An open end is checked at these factors from the estimate.
_OPEN_FACTORS = (3.0, 10.0, 100.0)
# Where the reference finds a profile lower than the fit does, it tries again from these factors of the other unknown,
# both as estimated and as it truly is.
_RETRY_FACTORS = (0.01, 0.1, 0.5, 2.0, 10.0, 100.0)
# The logarithm of a parameter stays within this distance of its start, where LSODA can follow.
_REACH = 12.0
# These warnings are about the data, and are right answers if the intervals are. They excuse nothing.
_ABOUT_THE_DATA = {
    *("not_determined", "only_combination", "on_bound", "rival_optimum", "slight_limitation"),
    *("residual_streaks", "few_measurements"),
}
_NAMES_A_POOR_SEARCH = {
    *("not_converged", "optimum_rarely_reached", "step_limit", "little_better_than_constant"),
    "measured_below_floor",
}
# A fit leaves an end open on purpose, and warns of it, if the profile levels off less than this far below its top.
_UNPROVEN_DROP = chi2.isf(1e-3, 2) / 2
_NAMES_AN_INEXACT_LIKELIHOOD = {"sensitive_to_tolerance", "accuracy_unchecked", "measured_below_floor"}


class Estimate(NamedTuple):
    value: float
    lower: float | None
    upper: float | None
    unresolved: str = ""
    """The ends that the fit says it could not compute: "lower", "upper" or "both"."""


class FitAnswer(NamedTuple):
    estimates: Mapping[str, Estimate]
    log_likelihood: float
    """Of the measurements in plain units."""
    codes: frozenset[str] = frozenset()


class Experiment:
    """Daily measurements of the first producer, simulated by the reference from the inoculum."""

    def __init__(self, case: Case) -> None:
        structure = case.structure
        self.case = case
        self.free = ("mu_A", "c_A" if structure.grazing else "q_AN" if structure.nutrients else "k_A")
        self.truth = np.log([case.values[name] for name in self.free])
        self.logs = self._predicted(self.truth) + case.random("noise").normal(0, _NOISE, len(TIMES))

    def _predicted(self, logs: Sequence[float]) -> np.ndarray:
        flow = Flow(self.case, **dict(zip(self.free, np.exp(logs), strict=True)))
        return flow.run(flow.coordinates(self.case.inoculum), TIMES, _REFERENCE_TOLERANCE)[:, flow.names.index("A")]

    def log_likelihood(self, logs: Sequence[float]) -> float:
        variance = np.mean((self._predicted(logs) - self.logs) ** 2)
        return float(-len(TIMES) / 2 * (math.log(2 * math.pi * variance) + 1) - self.logs.sum())

    def climb(self, start: np.ndarray, held: int | None = None) -> np.ndarray:
        """The logarithms of the parameters at the local optimum, with one of them `held` at its start."""
        moving = np.eye(len(start))[[i for i in range(len(start)) if i != held]]
        # SciPy sizes its steps by the unknowns, so these are 1 at the start.
        found = least_squares(
            lambda move: self._predicted(start + (move - 1) @ moving) - self.logs,
            np.ones(len(moving)),
            bounds=(-_REACH, _REACH),
            diff_step=1e-5,
            ftol=1e-5,
            max_nfev=40,
        )
        return start + (found.x - 1) @ moving


def ask(case: Case) -> FitAnswer:
    experiment = Experiment(case)
    random = case.random("guess")
    guess = {
        name: case.values[name] * log_uniform(random, 1 / _GUESS_FACTOR, _GUESS_FACTOR) for name in experiment.free
    }
    columns = {"time": TIMES * case.units["time"], "A": np.exp(experiment.logs) * case.unit("A")}
    table, _ = call(sj.read_table, columns)
    options = {"free": list(experiment.free), "initial": case.to_user(case.inoculum), "starts": _STARTS}
    fit, codes = call(sj.fit, model_of(case, **guess), table, progress=False, **options)
    estimates = {}
    for name in experiment.free:
        one = fit.parameters[name]
        numbers = (one.estimate, one.lower, one.upper)
        plain = (None if math.isnan(number) else number / case.unit(name) for number in numbers)
        estimates[name] = Estimate(*plain, one.unresolved)
    return FitAnswer(estimates, fit.log_likelihood + len(TIMES) * math.log(case.unit("A")), codes)


def judge(case: Case, answer: FitAnswer) -> Iterator[Finding]:
    yield from doubts(answer.codes - _ABOUT_THE_DATA)
    experiment = Experiment(case)
    logs = np.log([one.value for one in answer.estimates.values()])
    height = experiment.log_likelihood(logs)
    if not abs(answer.log_likelihood - height) < _OPTIMUM_TOLERANCE:
        text = f"the log likelihood at the estimates is {height:.4f}, not {answer.log_likelihood:.4f}"
        yield wrong(text, answer.codes & _NAMES_AN_INEXACT_LIKELIHOOD)
    best = max((experiment.climb(start) for start in (experiment.truth, logs)), key=experiment.log_likelihood)
    if (gain := experiment.log_likelihood(best) - height) > _OPTIMUM_TOLERANCE:
        yield wrong(
            f"{np.exp(best)} fits better than {np.exp(logs)}, by {gain:.3f}", answer.codes & _NAMES_A_POOR_SEARCH
        )
        return
    for i, (name, estimate) in enumerate(answer.estimates.items()):
        for which, side, end in (("lower", -1, estimate.lower), ("upper", 1, estimate.upper)):
            if estimate.unresolved in (which, "both"):
                yield unresolved(f"the {which} end of {name} is unresolved")
                continue
            places = [end] if end else [estimate.value * factor**side for factor in _OPEN_FACTORS]
            drop = _drop(experiment, logs, height, i, places)
            if end and abs(drop - DROP) > _END_TOLERANCE:
                yield wrong(f"the profile of {name} has fallen by {drop:.3f} at its end, {end:.6g}")
            elif not end and drop > DROP + _END_TOLERANCE:
                text = f"{name} is called open, but its profile has fallen by {drop:.3f} at {places[-1]:.6g}"
                yield wrong(text, answer.codes & {"unproven_limitation"} if drop < _UNPROVEN_DROP else ())


def _drop(experiment: Experiment, logs: np.ndarray, height: float, held: int, places: Sequence[float]) -> float:
    """How far the profile of one parameter has fallen at the last of `places`, reached by way of the others."""
    is_held = np.arange(len(logs)) == held
    for place in places:
        logs = experiment.climb(np.where(is_held, math.log(place), logs), held)
    drop = height - experiment.log_likelihood(logs)
    for origin, factor in itertools.product((logs, experiment.truth), _RETRY_FACTORS):
        if drop > DROP + _END_TOLERANCE:
            other = experiment.climb(np.where(is_held, logs, origin + math.log(factor)), held)
            drop = min(drop, height - experiment.log_likelihood(other))
    return drop

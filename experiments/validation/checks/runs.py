"""Runs against LSODA, and their nutrient totals against the closed form."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

import stoichjax as sj

from ..cases import Case, log_uniform
from ..product import call, model_of
from ..reference.closed_forms import totals_in_time
from ..reference.equations import totals
from ..reference.orbits import Flow
from ..verdicts import Finding, doubts, undecided, wrong

TIMES = np.linspace(0, 80, 41)

# The relative error allowed in a state, at the default tolerance of 1e-8 for each step.
_TOLERANCE = 1e-4
# A nutrient's error is measured against at least this much, in plain units.
_LEAST_NUTRIENT = 1e-4
# A population below this in plain units may underflow in the user's, and need only be as small.
_UNDERFLOW = 1e-280
# The reference is run at both, and counts for as long as they agree to a tenth of what is allowed.
_REFERENCE_TOLERANCES = (1e-12, 1e-10)


class RunAnswer(NamedTuple):
    start: Mapping[str, float]
    states: np.ndarray
    codes: frozenset[str] = frozenset()


def simulate(case: Case, start: Mapping[str, float], times: np.ndarray) -> RunAnswer:
    run, codes = call(sj.simulate, model_of(case), times * case.units["time"], initial=case.to_user(start))
    return RunAnswer(start, np.asarray(run.ys) / [case.unit(name) for name in case.structure.states], codes)


def ask(case: Case) -> list[RunAnswer]:
    """From the careless start, and from the inoculum with one population very rare."""
    random = case.random("runs")
    rare = {str(random.choice(case.structure.populations)): log_uniform(random, 1e-30, 1e-10)}
    return [simulate(case, start, TIMES) for start in (case.careless_start, {**case.inoculum, **rare})]


def judge(case: Case, answers: list[RunAnswer]) -> Iterator[Finding]:
    flow = Flow(case)
    for start, states, codes in answers:
        yield from doubts(codes)
        right, rough = (flow.states(flow.run(flow.coordinates(start), TIMES, one)) for one in _REFERENCE_TOLERANCES)
        trusted = np.logical_and.accumulate(_errors(flow, rough, right).max(axis=1) < _TOLERANCE / 10)
        if not trusted.all():
            yield undecided(f"the reference depends on its tolerance from day {TIMES[~trusted][0]:g}")
        errors = _errors(flow, states, right)[trusted]
        if errors.max() > _TOLERANCE:
            row, column = np.unravel_index(errors.argmax(), errors.shape)
            found = f"{flow.names[column]} on day {TIMES[row]:g} is {states[row, column]:.8g}"
            yield wrong(f"{found}, and should be {right[row, column]:.8g}")
        if case.structure.recycling:
            expected = totals_in_time(case, start, TIMES)
            if not np.allclose(totals(case.structure, case.values, states.T), expected, rtol=_TOLERANCE, atol=0):
                yield wrong("a nutrient's total departs from its closed form")


def _errors(flow: Flow, states: np.ndarray, right: np.ndarray) -> np.ndarray:
    sizes = np.maximum(np.abs(right), np.where(flow.logged, _UNDERFLOW, _LEAST_NUTRIENT))
    return np.nan_to_num(np.abs(states - right) / sizes, nan=np.inf)

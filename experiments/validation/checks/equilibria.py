"""The list of equilibria: none false, none missing, none twice, and each with its eigenvalues and stability."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

import stoichjax as sj

from ..cases import Case
from ..product import call, model_of, totals_start
from ..reference.equilibria import Guess, Steady, equilibria_from, scattered
from ..verdicts import Finding, doubts, undecided, wrong

STATE_TOLERANCE = 1e-6
"""Relative, in each state."""
RATE_TOLERANCE = 1e-6
"""Of an eigenvalue or an invasion rate: relative, or per day for a rate below 1."""

_STARTS = 150
_NAMES_A_MISSING_ONE = {"index_theorem_fails"}


class Listed(NamedTuple):
    present: tuple[str, ...]
    state: Mapping[str, float]
    stable: bool | None
    eigenvalues: np.ndarray
    invasion: Mapping[str, float]


class EquilibriaAnswer(NamedTuple):
    listed: Sequence[Listed]
    codes: frozenset[str] = frozenset()


def ask(case: Case) -> EquilibriaAnswer:
    found, codes = call(sj.equilibria, model_of(case), initial=totals_start(case))
    day = case.units["time"]
    listed = [
        Listed(
            one.present,
            case.to_plain(one.state),
            one.stable,
            one.eigenvalues * day,
            {x: rate * day for x, rate in one.invasion.items()},
        )
        for one in found
    ]
    return EquilibriaAnswer(listed, codes)


def reference(case: Case, listed: Sequence[Listed]) -> list[Steady]:
    """The listed equilibria are among the starts, so that a true one is never called false."""
    control = case.values[case.control]
    guesses = [*scattered(case, [control], _STARTS), *(Guess(control, one.present, one.state) for one in listed)]
    return equilibria_from(case, guesses)[control]


def matches(one: Listed, steady: Steady) -> bool:
    zeros_agree = all(abs(one.state[name]) < STATE_TOLERANCE for name, value in steady.state.items() if value == 0)
    return one.present == steady.present and zeros_agree and steady.distance(one.state) < STATE_TOLERANCE


def same_rate(found: complex, right: complex) -> bool:
    return bool(abs(found - right) < RATE_TOLERANCE * max(abs(right), 1.0))


def judge(case: Case, answer: EquilibriaAnswer) -> Iterator[Finding]:
    yield from doubts(answer.codes)
    right = reference(case, answer.listed)
    for one in answer.listed:
        if not any(matches(one, steady) for steady in right):
            yield wrong(f"{one.state} is no equilibrium")
    for steady in right:
        twins = [one for one in answer.listed if matches(one, steady)]
        if not twins:
            yield wrong(f"{steady.state} is missing", answer.codes & _NAMES_A_MISSING_ONE)
        elif len(twins) > 1:
            yield wrong(f"{steady.state} is listed {len(twins)} times")
        else:
            yield from _judge_stability(twins[0], steady)


def _judge_stability(one: Listed, steady: Steady) -> Iterator[Finding]:
    for value in steady.eigenvalues:
        if not any(same_rate(found, value) for found in one.eigenvalues):
            yield wrong(f"{steady.state} has the eigenvalue {value:.8g}, which is not among {one.eigenvalues}")
    if one.stable is None:
        yield from doubts({"undecided stability"})
    elif np.abs(steady.growth.max()) < RATE_TOLERANCE:
        yield undecided(f"{steady.state} is all but neutral")
    elif one.stable != steady.stable:
        yield wrong(f"{steady.state} is called {'stable' if one.stable else 'unstable'}")

"""Invasion rates: those listed with the equilibria, and the slope of a run in which the invader is very rare."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..cases import Case, log_uniform
from ..reference.closed_forms import invasion_of_empty_vessel
from ..verdicts import Finding, undecided, wrong
from . import equilibria, runs
from .equilibria import Listed, matches, same_rate

# Too short for an invader to matter, or for the residents to leave an unstable equilibrium.
_TIMES = np.linspace(0, 0.5, len(runs.TIMES))
_DENSITIES = (1e-90, 1e-14)


class Introduction(NamedTuple):
    residents: Listed
    invader: str
    density: float
    slope: float


class InvasionAnswer(NamedTuple):
    listed: Sequence[Listed]
    introductions: Sequence[Introduction]


def ask(case: Case) -> InvasionAnswer:
    random = case.random("invasion")
    listed = equilibria.ask(case).listed
    introductions = []
    for one in listed:
        for x in one.invasion:
            density = log_uniform(random, *_DENSITIES)
            states = runs.simulate(case, {**one.state, x: density}, _TIMES).states
            end = states[-1, case.structure.states.index(x)]
            slope = math.log(end / density) / _TIMES[-1] if end > 0 else -math.inf
            introductions.append(Introduction(one, x, density, slope))
    return InvasionAnswer(listed, introductions)


def judge(case: Case, answer: InvasionAnswer) -> Iterator[Finding]:
    for steady in equilibria.reference(case, answer.listed):
        twins = [one for one in answer.listed if matches(one, steady)]
        if steady.invasion and not twins:
            yield undecided(f"no rates to check at {steady.state}, which is not listed")
        for x, right in steady.invasion.items():
            if not steady.present:
                right = invasion_of_empty_vessel(case, x)
            claims = {"is listed with": twins[0].invasion.get(x, math.nan)} if twins else {}
            for one in answer.introductions:
                if one.invader == x and matches(one.residents, steady):
                    claims[f"has in a run from {one.density:.3g}"] = one.slope
            for how, rate in claims.items():
                if not same_rate(rate, right):
                    yield wrong(f"{x} among {steady.present} {how} the rate {rate:.8g}, and should have {right:.8g}")

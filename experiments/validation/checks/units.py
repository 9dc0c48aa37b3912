"""The same model in a second set of random units: a finer sweep and the diagram's points must be the same."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..cases import Case
from ..verdicts import Finding, doubts, wrong
from . import diagrams, sweeps

_CELLS = 12


class UnitsAnswer(NamedTuple):
    sweep: sweeps.SweepAnswer
    diagram: diagrams.DiagramAnswer


def ask(case: Case) -> list[UnitsAnswer]:
    both = (case, case.in_other_units())
    return [UnitsAnswer(sweeps.sweep(one, case.inoculum, _CELLS), diagrams.ask(one)) for one in both]


def judge(case: Case, answers: list[UnitsAnswer]) -> Iterator[Finding]:
    first, second = answers
    yield from doubts(first.sweep.codes | second.sweep.codes | first.diagram.codes | second.diagram.codes)
    for control, one in first.sweep.cells.items():
        other = second.sweep.cells[control]
        if one and other and (text := sweeps.difference(case, one, other)):
            yield wrong(f"the sweeps differ at {case.control} = {control:.6g}: {text}")
    for ours, theirs in ((first.diagram, second.diagram), (second.diagram, first.diagram)):
        for point in ours.points:
            if not any(_is_same(point, other) for other in theirs.points):
                yield wrong(f"only one set of units has the {point}", theirs.codes & diagrams.NAMES_A_GAP)


def _is_same(one: diagrams.Point, other: diagrams.Point) -> bool:
    natures = {(point.kind, point.present, point.population, point.criticality) for point in (one, other)}
    return len(natures) == 1 and math.isclose(one.value, other.value, rel_tol=diagrams.POINT_TOLERANCE)

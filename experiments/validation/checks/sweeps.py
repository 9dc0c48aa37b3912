"""The labels of a sweep from the careless start, with their extremes and periods, against long runs."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

import stoichjax as sj

from ..cases import Case
from ..product import call, model_of
from ..reference.orbits import Attractor, attractor
from ..verdicts import Finding, Undecided, doubts, undecided, unresolved, wrong

CELLS = 4

_KINDS = {1: "equilibrium", 2: "cycle", 3: "aperiodic"}
# Relative errors allowed. For a cycle the manual promises 3e-4, and the reference has an error of its own.
_TOLERANCES = {"equilibrium": 1e-6, "cycle": 2e-3}


class SweepAnswer(NamedTuple):
    cells: Mapping[float, Attractor | None]
    """By the value of the control. None is a cell without a label."""
    codes: frozenset[str] = frozenset()


def sweep(case: Case, start: Mapping[str, float], count: int) -> SweepAnswer:
    """The cells are the middles of `count` equal parts of the range."""
    controls = np.linspace(*case.span, 2 * count + 1)[1::2]
    over = {case.control: controls * case.unit(case.control)}
    atlas, codes = call(sj.sweep, model_of(case), over, initial=case.to_user(start), progress=False)
    cells: dict[float, Attractor | None] = dict.fromkeys(controls.tolist())
    for i, control in enumerate(cells):
        cell = atlas.isel({case.control: i})
        if kind := _KINDS.get(int(cell["attractor"])):
            present = tuple(cell["population"].values[cell["present"].values].tolist())
            low, high = (case.to_plain(cell[name].to_series().to_dict()) for name in ("minimum", "maximum"))
            cells[control] = Attractor(kind, present, low, high, float(cell["period"]) / case.units["time"])
    return SweepAnswer(cells, codes)


def ask(case: Case) -> SweepAnswer:
    return sweep(case, case.careless_start, CELLS)


def difference(case: Case, found: Attractor, right: Attractor) -> str | None:
    """How two attractors differ, if they do. An extreme is measured against the state's maximum."""
    if (found.kind, found.present) != (right.kind, right.present):
        return f"{found} against {right}"
    if not (tolerance := _TOLERANCES.get(right.kind)):
        return None
    if right.kind == "cycle" and not abs(found.period / right.period - 1) < tolerance:
        return f"{found} against {right}"
    structure = case.structure
    for name in structure.states:
        if name in structure.quotas and structure.quotas[name][0] not in right.present:
            continue
        allowed = tolerance * (right.maximum[name] or 1.0)
        for ours, theirs in ((found.minimum, right.minimum), (found.maximum, right.maximum)):
            if not abs(ours[name] - theirs[name]) <= allowed:
                return f"{name} reaches {ours[name]:.8g} against {theirs[name]:.8g} on the {right}"
    return None


def judge(case: Case, answer: SweepAnswer) -> Iterator[Finding]:
    yield from doubts(answer.codes)
    for control, found in answer.cells.items():
        where = f"at {case.control} = {control:.6g}"
        if found is None:
            yield unresolved(f"no label {where}")
            continue
        try:
            right = attractor(case, control, case.careless_start)
        except Undecided as reason:
            yield undecided(f"{reason}, where the label is {found}")
            continue
        if text := difference(case, found, right):
            # Chaos in a run of finite length may be a transient.
            yield undecided(f"{where}: {text}") if right.kind == "aperiodic" else wrong(f"{where}: {text}")

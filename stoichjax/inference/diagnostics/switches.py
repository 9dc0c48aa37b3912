"""Unknowns that act only through one side of a switch, such as the uptake of a nutrient that may never limit.

To find them, each kink is held on each side in turn. An unknown that is idle then, but not otherwise, acts only under
the other side. If the fit never uses that side, the data say nothing of the unknown. If it does, a profile can still
mislead: a brief spell of limitation can always fit some noise, and then seems to pin its parameters down. So the fit
with the switch held is compared with the full one, by a likelihood ratio test.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from stoichjax.core.evaluation import gates
from stoichjax.core.model import Model
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.profiles import DOWN, DROP, UP, reach
from stoichjax.inference.optimise.scoring import DescentPolicy
from stoichjax.inference.study.unknowns import Position, Role, UnknownMask
from stoichjax.numerics.ownership import itemised
from stoichjax.results.notes import Note, remark

# A limitation must earn its parameters at this level. It is strict, because without the limitation they are undefined,
# so the fit is free to put the spell where the noise suits it best and chi-squared understates the chance.
_NEEDED_LEVEL = 1e-3
# Noise passes that test now and then, so evidence short of this level draws a warning.
_DECISIVE_LEVEL = 1e-6
# For the same reason, the test counts at least this many degrees of freedom.
_LEAST_FREEDOM = 2
# The fit without the limitation starts from the best optimum and this many rivals. It need not be exact, and is given
# up once it stays this far behind in log likelihood, which is decisive for up to six unknowns.
_RIVALS = 3
_REFIT = DescentPolicy(steps=100, tolerance=1e-2)
_FAR_BEHIND = 20


class Hidden(NamedTuple):
    """An unknown that the data do not determine, whatever its interval."""

    reason: str
    open_sides: tuple[int, ...] = (DOWN, UP)
    """The sides on which an end would be an artefact."""


class HiddenUnknowns(NamedTuple):
    by_index: dict[int, Hidden]
    warnings: list[Note]
    """For those that rest on slight evidence."""
    remarks: list[Note]
    """On the sides that limit in the fitted runs."""


class _Limitation(NamedTuple):
    """One side of a switch."""

    name: str
    used: bool
    """Whether it is ever in force in the fitted runs."""
    without: Objective
    """With the switch left to its other sides."""
    own: UnknownMask
    """The unknowns that act only under it."""


def hidden_unknowns(objective: Objective, best: Evaluation, rivals: Sequence[Evaluation]) -> HiddenUnknowns:
    """The parameters and starts that have no effect, or only one for which the data give no evidence."""
    study = objective.study
    fitted = objective.likelihood.summary(best.x, objective.options)
    hidden: dict[int, Hidden] = {}
    slight: dict[str, list[int]] = {}
    warnings = []
    for limitation in _limitations(objective, best.x, fitted.influential, fitted.sides_used):
        only_under = f"it acts only under {limitation.name}"
        where = "in the series that it applies to" if limitation.used else "in the fitted runs"
        for i in _indices(limitation.own & ~fitted.influential):
            hidden[i] = Hidden(f"{only_under}, which is never active {where}")
        if not (acting := _indices(limitation.own & fitted.influential)):
            continue
        without = limitation.without.with_ceiling(best.value + _FAR_BEHIND)
        refits = (descend(without, start.x, _REFIT).point for start in (best, *rivals[:_RIVALS]))
        refit = min(refits, key=lambda point: point.value)
        gain = refit.value - best.value
        evidence = f"{limitation.name}, which gains only {gain:.1f} in log likelihood"
        needed, decisive = chi2.isf([_NEEDED_LEVEL, _DECISIVE_LEVEL], max(limitation.own.sum(), _LEAST_FREEDOM)) / 2
        if gain < needed:
            reason = f"{only_under}, and the data fit about as well if that is never active"
            # One of several can end the limitation, and so frees the others in both directions.
            alone = limitation.own.sum() == 1
            for i in acting:
                sides = _sides_that_end_it(objective, refit.x, i, best.value + needed) if alone else (DOWN, UP)
                hidden.setdefault(i, Hidden(reason, sides))
            if gain > DROP:
                warnings.append(_unproven([study.names[i] for i in acting], evidence))
        elif gain < decisive:
            slight[evidence] = acting

    for evidence, acting in slight.items():
        if names := [study.names[i] for i in acting if i not in hidden]:
            warnings.append(_slight(names, evidence))
    for i in _indices(study.with_role(Role.PARAMETER, Role.START) & ~fitted.influential):
        hidden.setdefault(i, Hidden("it has no effect on anything that was measured"))
    return HiddenUnknowns(hidden, warnings, _sides_in_force(study.model, fitted.sides_used))


def _sides_that_end_it(objective: Objective, without: Position, i: int, ceiling: float) -> tuple[int, ...]:
    """The directions in which unknown `i` ends a limitation: far along them, the fit `without` it holds for the model.

    In the other direction the limitation grows, and the data do rule that out. If neither is found, both are named.
    """
    step = reach(objective.study.coordinates, without) * (np.arange(len(without)) == i)
    sides = (side for side in (DOWN, UP) if objective(objective.bounds.clip(without + side * step)).value < ceiling)
    return tuple(sides) or (DOWN, UP)


def _unproven(names: Sequence[str], evidence: str) -> Note:
    return Note(
        "unproven_limitation",
        f"The interval of {', '.join(names)} is left open although the profile may close, because it would rest "
        f"wholly on {evidence}. Noise often mimics that much. Measure the limitation itself, such as the quota.",
    )


def _slight(names: Sequence[str], evidence: str) -> Note:
    return Note(
        "slight_limitation",
        f"The estimate of {', '.join(names)} rests wholly on {evidence}. Noise can mimic that much, if rarely, and "
        "then the interval is wrong. Measure the limitation itself, such as the quota, to be sure.",
    )


def _sides_in_force(model: Model, sides_used: dict[int, tuple[bool, bool]]) -> list[Note]:
    """What limits each species, in a model with many sides or with an array of switches."""
    in_force: dict[str, list[str]] = {}
    for gate, (shut, opened) in sides_used.items():
        switch, side = gates(model)[gate]
        name, sides = model.switches[switch]
        used = [sides[0]] * bool(shut and len(sides) == 2) + [sides[side]] * bool(opened)
        if used and itemised(model)[switch]:
            in_force.setdefault(name, []).extend(used)
    text = "; ".join(f"{name}: {', '.join(sides)}" for name, sides in in_force.items())
    return [remark("limitation", f"The sides that limit at some time in the fitted runs are {text}.")] if text else []


def _limitations(
    objective: Objective, x: Position, influential: UnknownMask, sides_used: dict[int, tuple[bool, bool]]
) -> Iterator[_Limitation]:
    """Each side of each kink, unless the model cannot be solved without it."""
    study = objective.study
    parameters = study.with_role(Role.PARAMETER, Role.START)
    for gate, used in sides_used.items():
        switch, own_side = gates(study.model)[gate]
        name, side_names = study.model.switches[switch]
        # The one gate of two sides stands for the first while it is shut.
        sides = {1: side_names[own_side]} | ({0: side_names[0]} if len(side_names) == 2 else {})
        held = [objective.with_options(objective.options._replace(hold=(gate, side))) for side in (0, 1)]
        runs = [objective.likelihood.summary(x, one.options) for one in held]
        for side, side_name in sides.items():
            other = 1 - side
            if not runs[other].solved:
                continue
            # Where the model cannot be solved on this side alone, any unknown may act under it.
            may_act = runs[side].influential | influential | (not runs[side].solved)
            own = parameters & may_act & ~runs[other].influential
            yield _Limitation(f"the limitation {name}={side_name}", used[side], held[other], own)


def _indices(mask: UnknownMask) -> list[int]:
    return np.flatnonzero(mask).tolist()

"""Tipping points with error bars."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

from stoichjax.analysis.draws import read_source
from stoichjax.analysis.thresholds.matching import Threshold, summarise
from stoichjax.analysis.thresholds.points import Survey
from stoichjax.analysis.thresholds.regimes import regime_probabilities
from stoichjax.analysis.thresholds.result import Thresholds
from stoichjax.bifurcation.system import System, require_ranges
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.setup import one_blas_thread
from stoichjax.results.progress import bar


@one_blas_thread
def thresholds(
    source: Any,
    ranges: Mapping[str, Sequence[float]],
    *,
    draws: Any = None,
    cycles: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Thresholds:
    """Each bifurcation along a range such as `{"b": (0, 16)}` with its uncertainty, and each regime's probability.

    `source` is a posterior, or a fit, whose normal approximation is used. `draws` says how many to take: by default
    1000, or 40 with `cycles`, which adds the bifurcations of cycles at the cost of a full diagram a draw. `source`
    can also be a model, with `draws` a table of parameter values. Two ranges give the regimes over a plane.
    """
    require_ranges(ranges)
    if cycles and len(ranges) == 2:
        raise StoichjaxError("Over a plane there are regimes only, and those always include cycles.")
    given = read_source(source, (40 if cycles else 1000) if draws is None else draws, seed)
    first = next(iter(given.treatments.values()))
    system = System.of(first.model_of(0), ranges, None)
    groups = given.groups(list(ranges), same_start=bool(system.pivots))
    found: list[Threshold] = []
    failed, notes = {}, list(given.notes)
    for label, group in groups.items() if len(ranges) == 1 else ():
        survey = Survey(system, group)
        if cycles:
            with bar("Diagrams with cycles", len(group), progress) as tick:
                survey.add_cycles(tick)
        found += summarise(survey, label, given.undetermined)
        failed[label] = len(survey.failed)
        if survey.failed:
            reason = collections.Counter(survey.failed.values()).most_common(1)[0][0]
            notes.append(
                f"{len(survey.failed)} of {len(group)} draws{'' if label == 'all' else f' of {label}'} failed, and the "
                f"thresholds leave them out, which can move a probability by {len(survey.failed) / len(group):.2g}. "
                f"In one: {reason}"
            )
    if names := sorted(given.undetermined.intersection(first.parameters)):
        notes.append(
            f"The data did not determine {', '.join(names)}. Any threshold marked ! rests on that, as may the regimes, "
            "so those figures reflect the prior or the allowed range, not the data."
        )
    regimes = regime_probabilities(given.treatments, groups, system.axes, progress)
    for note in notes:
        warn(note)
    return Thresholds(
        model=first.model,
        ranges={axis.name: (axis.low, axis.high) for axis in system.axes},
        basis=given.basis,
        draws=len(first),
        failed=failed,
        cycles=cycles,
        seed=seed,
        notes=tuple(notes),
        thresholds=tuple(found),
        grid=regimes,
    )

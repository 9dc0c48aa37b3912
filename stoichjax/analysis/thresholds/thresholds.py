"""Tipping points with error bars."""

import collections
from collections.abc import Sequence

from stoichjax.analysis.draws import DrawTable, cautions, read_source
from stoichjax.analysis.thresholds.points import PointsInDraws
from stoichjax.analysis.thresholds.regimes import regime_probabilities, unresolved_regimes
from stoichjax.analysis.thresholds.result import Threshold, Thresholds
from stoichjax.analysis.thresholds.summary import summarise
from stoichjax.bifurcation.axes import Ranges, require_ranges
from stoichjax.bifurcation.family import ModelFamily
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.core.placement import on_host
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.results.notes import Note

# Of the first number, 25 draws lie beyond each end of a 95% interval. The second is the least for which one does.
_DRAWS = 1000
_DRAWS_WITH_CYCLES = 40


@on_host
def thresholds(
    source: Posterior | Fit | Model,
    ranges: Ranges,
    *,
    draws: int | DrawTable | None = None,
    cycles: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Thresholds:
    """Each bifurcation along a range such as `{"b": (0, 16)}` with its uncertainty, and each regime's probability.

    `source` is a posterior, or a fit, whose draws follow its likelihood. `draws` says how many to take: by default
    1000, or 40 with `cycles`, which adds the bifurcations of cycles at the cost of a full diagram a draw. `source`
    can also be a model, with `draws` a table of parameter values. Two ranges give the regimes over a plane.

    A forced model always needs a diagram a draw. `cycles` then adds the cycles of several forcing periods.
    """
    require_ranges(ranges)
    if cycles and len(ranges) == 2:
        raise StoichjaxError("Over a plane there are regimes only, and those always include cycles.")
    model = source.study.model if isinstance(source, Fit | Posterior) else source
    forced = isinstance(model, Model) and model.depends_on_time
    if draws is None:
        draws = _DRAWS_WITH_CYCLES if cycles or forced else _DRAWS
    given = read_source(source, draws, seed)
    first = next(iter(given.treatments.values()))
    family = ModelFamily.of(first.model_of(0), ranges, first.starts[0])
    groups = given.groups(list(ranges), same_start=bool(family.pivots))

    found: list[Threshold] = []
    failed: dict[str, int] = {}
    notes = [*given.notes, *(() if isinstance(source, Model) else cautions(source))]
    for label, group in groups.items() if len(ranges) == 1 else ():
        points = PointsInDraws(family, group, cycles, progress)
        found += summarise(points, label, given.undetermined)
        failed[label] = len(points.failed)
        if points.failed:
            notes.append(_note_on_failures(list(points.failed.values()), len(group), label))
    if names := sorted(given.undetermined.intersection(first.parameters)):
        text = (
            f"The fit left {', '.join(names)} undetermined or unresolved, as its own warnings explain. Any threshold "
            "marked ! rests on that, as may the regimes, so those figures can reflect the prior or the allowed range."
        )
        notes.append(Note("undetermined_parameters", text))
    regimes = regime_probabilities(given.treatments, groups, family.axes, progress)
    notes += unresolved_regimes(regimes)
    for note in notes:
        warn(note)
    return Thresholds(
        model=first.model,
        ranges={axis.name: (axis.low, axis.high) for axis in family.axes},
        basis=given.basis,
        draws=len(first),
        failed=failed,
        cycles=cycles,
        seed=seed,
        notes=tuple(notes),
        thresholds=tuple(found),
        grid=regimes,
    )


def _note_on_failures(reasons: Sequence[Note], draws: int, label: str) -> Note:
    """It quotes one reason of the commonest code."""
    codes = collections.Counter(reason.code for reason in reasons)
    example = max(reasons, key=lambda reason: codes[reason.code])
    where = "" if label == "all" else f" of {label}"
    return Note(
        "draws_failed",
        f"The diagram could not be completed in {len(reasons)} of {draws} draws{where}. The thresholds leave them out, "
        f"which can move a probability by {len(reasons) / draws:.2g}. A narrower range may avoid the trouble. In one: "
        f"{example}",
    )

"""What a report asks of `risk` and `design` where the user has not said."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.thresholds.result import Thresholds, mostly_changes_attractor
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import compiled_study, outline_of
from stoichjax.reports.answer import is_fixed

# A population has crashed if it falls to this share of its inoculum.
_CRASH = 0.1
# A tipping point is worth an experiment if it exists in at least this share of the draws.
_WORTH_NARROWING = 0.5


class DesignQuestion(NamedTuple):
    """The arguments of `design`. Without any, it narrows the least well known parameter."""

    target: str | None = None
    ranges: Mapping[str, tuple[float, float]] | None = None
    treatment: str | None = None


def crash_level(fit: Fit | Posterior) -> dict[str, float]:
    """A tenth of the smallest start, for the last population that every treatment holds. As a rule that is a grazer."""
    study = fit.study
    starts = np.array([study.at(fit.estimates, treatment=label)[1] for label in study.treatments])
    least = dict(zip(study.model.state_names, starts.min(axis=0), strict=True))
    if not (held := [name for name in study.model.populations if least[name] > 0]):
        raise StoichjaxError("No population is in every treatment. Say what to watch, as in --below STATE=LEVEL.")
    return {held[-1]: float(f"{_CRASH * least[held[-1]]:.1g}")}


def horizon(fit: Fit | Posterior) -> float:
    """Twice the length of the study, or its end if it has inputs or events, since nothing says how those go on."""
    study = compiled_study(fit.study)
    begin = min(float(timeline.begins[0]) for timeline in study.timelines)
    end = max(outline_of(fit.study).measured["time"])
    return end if study.options.inputs or study.options.events else end + (end - begin)


def design_question(fit: Fit | Posterior, found: Thresholds | None, target: str | None) -> DesignQuestion:
    """By default the tipping point with the widest interval."""
    if found is None or len(found.ranges) != 1 or target in fit.study.names:
        return DesignQuestion(target)
    movable = [
        one
        for one in found.thresholds
        if mostly_changes_attractor(one) and one.probability >= _WORTH_NARROWING and not is_fixed(one)
    ]
    widest = max(movable, key=lambda one: one.upper - one.lower, default=None)
    if target is None:
        if widest is None:
            return DesignQuestion()
        target = f"{widest.kind}@{widest.median:.6g}"
    group = next(iter(found.failed)) if widest is None else widest.treatment
    members = (one for one in fit.study.treatments if group == one or group.startswith(f"{one}; "))
    return DesignQuestion(target, found.ranges, None if group == "all" else next(members))

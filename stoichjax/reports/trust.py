"""How far a report's answer can be trusted: the worst of what its checks found."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from stoichjax.analysis.forecast.validation import BASELINES, BETTER, TITLES, WORSE, Validation
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.reports import findings
from stoichjax.reports.findings import Findings, Part, warnings_of
from stoichjax.reports.wording import counted, listed
from stoichjax.results.notes import Severity


class Trust(enum.StrEnum):
    """From best to worst."""

    CHECKED = "checked"
    CARE = "care"
    UNTESTED = "untested"
    MISFIT = "misfit"
    CANNOT_TELL = "cannot_tell"
    UNRELIABLE = "unreliable"

    @property
    def supports_answer(self) -> bool:
        return self not in (Trust.CANNOT_TELL, Trust.UNRELIABLE)


HEADLINES = {
    Trust.CHECKED: "The model passed the checks that were run.",
    Trust.CARE: "Use these results with care.",
    Trust.UNTESTED: "The model has not been shown to forecast these jars, so the results hold only if it is right.",
    Trust.MISFIT: "The model misses something in these data, so the results describe the model more than the jars.",
    Trust.CANNOT_TELL: "These data cannot tell.",
    Trust.UNRELIABLE: "Do not rely on these results.",
}


class Reason(NamedTuple):
    trust: Trust
    text: str
    section: str
    """Where the page says more."""


# The warnings of a fit that say more than that care is needed.
_GRAVE = {
    "rival_optimum": (Trust.CANNOT_TELL, "Quite different values of the parameters fit the data about as well."),
    "little_better_than_constant": (
        Trust.UNRELIABLE,
        "The fit explains little of the cycle or trend in the data. The search or the model may be at fault.",
    ),
    "negative_amount": (Trust.UNRELIABLE, "An amount turns negative in the fitted runs, which no real jar can do."),
    "residual_streaks": (
        Trust.MISFIT,
        "The data stray from the fitted curves in streaks, so intervals are too narrow.",
    ),
    "residuals_too_large": (
        Trust.MISFIT,
        "The data scatter more than their noise allows, so intervals are too narrow.",
    ),
}
SIMPLIFICATIONS = ("events_left_out", "input_at_mean", "absences_left_out")
"""The codes of warnings that say how a typical jar differs from those of the study."""
# These warnings describe how draws are made from a fit, and are no sign that anything went wrong.
_ON_DRAWS = ("normal_approximation", "draws_ruled_out")
# These repeat what another reason says.
_REPEATS = ("not_determined", "interval_unresolved", "undetermined_parameters", "untrusted_source", "source_misfits")
_SOLVER_TROUBLE = ("refit_missed_optimum", "refit_doubtful", "forecasts_unsolved")


def reasons(found: Findings) -> list[Reason]:
    """The gravest come first."""
    if found.fit is None:
        return [Reason(Trust.UNRELIABLE, found.missing[Part.FIT], Part.FIT)]
    every = [*_of_fit(found.fit), *_of_validation(found.validation), *_of_other_warnings(found)]
    return sorted(every, key=lambda reason: -list(Trust).index(reason.trust))


def trust(found: Findings) -> Trust:
    return reasons(found)[0].trust


def model_unknowns(fit: Fit | Posterior) -> list[str]:
    """The unknowns that are parameters of the model, and not starts or scales of noise."""
    return [name for name in fit.parameters if name.partition("[")[0] in fit.study.model.declared]


def unresolved(fit: Fit | Posterior) -> list[str]:
    """The unknowns whose profile stopped short, which says nothing about the data."""
    if isinstance(fit, Posterior):
        return list(fit.unresolved)
    return [name for name, one in fit.parameters.items() if one.unresolved]


def _of_fit(fit: Fit | Posterior) -> Iterator[Reason]:
    if not (fit.converged if isinstance(fit, Fit) else fit.trusted):
        what = "The search for the best fit did not converge" if isinstance(fit, Fit) else "The sampler failed a check"
        text = f"{what}. That is no finding about your data, and the warnings of the fit say what to try."
        yield Reason(Trust.UNRELIABLE, text, Part.FIT)
    for code in dict.fromkeys(note.code for note in fit.warnings if note.code in _GRAVE):
        yield Reason(*_GRAVE[code], Part.FIT)

    unfinished = unresolved(fit)
    own = model_unknowns(fit)
    if left_open := [name for name in fit.undetermined if name not in unfinished]:
        level = Trust.CANNOT_TELL if own and set(own) <= set(left_open) else Trust.CARE
        yield Reason(level, f"The data do not determine {listed(left_open)}.", Part.FIT)
    if unfinished:
        text = f"The computation could not tell whether the data determine {listed(unfinished)}."
        yield Reason(Trust.CARE, text, Part.FIT)
    # Each parameter is expected to gain about half a unit of log likelihood by chance, and AIC asks for a whole one.
    if (scores := fit.baselines) and (scores.model - scores.noise_only) * fit.study.observations <= len(own):
        text = "It describes its own data no better than a constant for each treatment does."
        yield Reason(Trust.UNTESTED, text, Part.VALIDATE)


def _of_validation(validation: Validation | None) -> Iterator[Reason]:
    if validation is None:
        yield Reason(Trust.UNTESTED, "It was not tested on withheld data.", Part.VALIDATE)
        return
    withheld = listed(TITLES[split] for split in validation.splits)
    tested = f"Refitted without some of its data and tested on them ({withheld})"
    cards = [*validation.splits.values(), validation.overall]
    loses = {name: any(card.leads[name].outcome == WORSE for card in cards) for name in BASELINES}
    wins = {name: lead.outcome == BETTER for name, lead in validation.overall.leads.items()}
    constant = "a constant"
    rule = "a rule without biology that predicts each sample from the one before"
    if any(note.code in _SOLVER_TROUBLE for note in validation.notes):
        level, text = Trust.UNTESTED, "The test on withheld data is in doubt, since a search or a solver had trouble."
    elif loses["noise_only"]:
        level, text = Trust.UNRELIABLE, f"{tested}, the model forecasts worse than {constant}."
    elif loses["autoregression"]:
        level, text = Trust.MISFIT, f"{tested}, the model forecasts worse than {rule}."
    elif not wins["noise_only"]:
        level, text = Trust.UNTESTED, f"{tested}, the model is not shown to forecast better than {constant}."
    elif not wins["autoregression"]:
        level, text = Trust.CARE, f"{tested}, the model beats {constant}, but is not shown to beat {rule}."
    else:
        level, text = Trust.CHECKED, f"{tested}, the model forecasts better than {constant}, and better than {rule}."
    yield Reason(level, text, Part.VALIDATE)
    if narrow := [card.coverage for card in validation.splits.values() if card.too_narrow]:
        text = f"It is too sure of itself: its 95% bands hold only {min(narrow):.0%} of some withheld measurements."
        yield Reason(Trust.CARE, text, Part.VALIDATE)


def _of_other_warnings(found: Findings) -> Iterator[Reason]:
    """Any warning that is not known to be harmless calls for care. Those of the design do not touch the answer."""
    said = {*_GRAVE, *SIMPLIFICATIONS, *_ON_DRAWS, *_REPEATS, *_SOLVER_TROUBLE}
    for part in (Part.FIT, Part.VALIDATE, Part.THRESHOLDS, Part.RISK):
        if others := [note for note in warnings_of(found, part) if note.code not in said]:
            text = f"Read the {counted(len(others), 'further warning')} under “{findings.TITLES[part]}”."
            yield Reason(Trust.CARE, text.replace("the 1 ", "the "), part)
    if any(note.severity is Severity.WARNING for note in found.study.data.notes):
        yield Reason(Trust.CARE, "The table could be read in more than one way. Check how it was read.", "table")

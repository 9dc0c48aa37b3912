"""What a report is written from: a study, and the result of each part or the reason why it has none."""

import enum
from typing import TypedDict

from stoichjax.analysis.design.result import Design
from stoichjax.analysis.forecast.risk_result import Risk
from stoichjax.analysis.forecast.validation import Validation
from stoichjax.analysis.thresholds.result import Thresholds
from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import Study
from stoichjax.results.notes import Note, Severity
from stoichjax.results.result import result


class Part(enum.StrEnum):
    """Each is named after the command that computes it alone."""

    FIT = "fit"
    VALIDATE = "validate"
    THRESHOLDS = "thresholds"
    RISK = "risk"
    DESIGN = "design"


TITLES = {
    Part.FIT: "The fit",
    Part.VALIDATE: "The test on withheld data",
    Part.THRESHOLDS: "Tipping points",
    Part.RISK: "Risk",
    Part.DESIGN: "The next experiment",
}


class ReportSettings(TypedDict):
    title: str
    seed: int
    quick: bool
    command: str
    from_python: bool
    """The command then needs the fit as a file."""
    level_chosen: bool
    """Whether the report chose the level of the risk itself."""
    versions: dict[str, str]
    """Those that computed the parts."""


@result
class Findings:
    study: Study
    fit: Fit | Posterior | None
    validation: Validation | None
    thresholds: Thresholds | None
    risk: Risk | None
    design: Design | None
    missing: dict[str, Note]
    _settings: ReportSettings


def result_of(findings: Findings, part: Part) -> Fit | Posterior | Validation | Thresholds | Risk | Design | None:
    return getattr(findings, "validation" if part is Part.VALIDATE else part)


def notes_of(findings: Findings, part: Part) -> tuple[Note, ...]:
    """The warnings and remarks of a part's result."""
    found = result_of(findings, part)
    if isinstance(found, Fit):
        return (*found.warnings, *found.notes)
    if isinstance(found, Posterior):
        return found.warnings
    return found.notes if found is not None else ()


def warnings_of(findings: Findings, part: Part) -> list[Note]:
    return [note for note in notes_of(findings, part) if note.severity is Severity.WARNING]


def failure(what: str, error: Exception) -> Note:
    """`what` is a whole sentence. An error that is not ours is named, since its text alone may say little."""
    cause = str(error) if isinstance(error, StoichjaxError) else f"{type(error).__name__}: {error}"
    return Note("part_failed", f"{what} {cause}")

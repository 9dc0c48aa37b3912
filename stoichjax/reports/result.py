"""The result of `report`."""

import json
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from stoichjax.analysis.design.result import Design
from stoichjax.analysis.forecast.risk_result import Risk
from stoichjax.analysis.forecast.validation import Validation
from stoichjax.analysis.thresholds.result import Thresholds
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.model import Model
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.storage import study_from_tree, study_groups
from stoichjax.reports.answer import Statement, answer, doubts, limits, symbols
from stoichjax.reports.findings import Findings, Part, result_of, warnings_of
from stoichjax.reports.trust import HEADLINES, reasons, trust
from stoichjax.results.files import PathLike, check_output, replacing
from stoichjax.results.netcdf import stamp
from stoichjax.results.notebook import as_html
from stoichjax.results.notes import Note, note_attributes, read_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell

_PAGES = (".html", ".htm")
_WIDTH = 96
_CLASSES: dict[str, type[Fit | Posterior | Validation | Thresholds | Risk | Design]] = {
    "fit": Fit,
    "posterior": Posterior,
    "validation": Validation,
    "thresholds": Thresholds,
    "risk": Risk,
    "design": Design,
}


def check_page(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    if check_output(path, inputs).suffix.lower() not in _PAGES:
        raise StoichjaxError(f"Cannot write the report to {path}: the name of a page ends in .html.")


@result
class Report(Findings, Result):
    """`fit` (a fit or a posterior), `validation`, `thresholds`, `risk` and `design` are the results of the parts.

    A part without a result is None, and `missing` gives the reason under the name of its command. Printing a report
    gives the opening of its page.
    """

    @property
    def trust(self) -> str:
        """From best to worst: "checked", "care", "untested", "misfit", "cannot_tell" or "unreliable"."""
        return str(trust(self))

    @property
    def warnings(self) -> tuple[Note, ...]:
        """Those of all parts."""
        failures = (note for note in self.missing.values() if note.code == "part_failed")
        return tuple(dict.fromkeys([*(note for part in Part for note in warnings_of(self, part)), *failures]))

    def save(self, path: PathLike) -> None:
        """Write the page if the name ends in .html, and otherwise all results as netCDF, for `stoichjax.load`."""
        if Path(path).suffix.lower() not in _PAGES:
            super().save(path)
            return
        from stoichjax.reports.page import render

        with replacing(path) as scratch:
            # A file's name may hold bytes that are no text.
            scratch.write_text(render(self), encoding="utf-8", errors="replace")

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw the tipping points, or without them the fit, and return the axes."""
        if (drawn := self.thresholds or self.fit) is None:
            raise StoichjaxError(self.missing[Part.FIT])
        return drawn.plot(*args, **options)

    def to_pandas(self) -> pd.DataFrame:
        """The sentences of the opening, each with the section of the page that it rests on."""
        kinds = {"answer": answer(self), "trust": doubts(self)}
        rows = [(kind, str(one.section), str(one.text)) for kind, statements in kinds.items() for one in statements]
        return pd.DataFrame(rows, columns=["kind", "section", "text"])

    def to_dict(self) -> dict[str, object]:
        parts = {str(part): None if (one := result_of(self, part)) is None else one.to_dict() for part in Part}
        return {
            "trust": self.trust,
            "answer": [one.text for one in answer(self)],
            "reasons": [one.text for one in reasons(self)],
            "limits": [one.text for one in limits(self)],
            "missing": self.missing,
            "warnings": self.warnings,
            "seed": self._settings["seed"],
            "command": self._settings["command"],
            **parts,
        }

    def to_xarray(self) -> xr.DataTree:
        """A group for each part, laid out as that result's own file is."""
        attributes = stamp("report", self.study.model, {**self._settings, "missing": list(self.missing)})
        root = xr.Dataset(attrs=attributes | note_attributes(notes=list(self.missing.values())))
        parts = {str(part): one.to_xarray() for part in Part if (one := result_of(self, part)) is not None}
        return xr.DataTree.from_dict({"/": root, **(parts or study_groups(self.study))})

    @classmethod
    def _from_xarray(cls, tree: xr.DataTree, model: Model) -> "Report":
        settings = json.loads(tree.attrs["settings"])
        missing = dict(zip(settings.pop("missing"), read_notes(tree.attrs), strict=True))

        def stored(part: Part) -> Any:
            group = tree.children.get(part)
            return None if group is None else _CLASSES[group.attrs["stoichjax_kind"]]._from_xarray(group, model)

        fit, validation, thresholds, risk, design = map(stored, Part)
        study = study_from_tree(tree, model) if fit is None else fit.study
        return cls(study, fit, validation, thresholds, risk, design, missing, settings)

    def _repr_html_(self) -> str:
        return "".join(as_html(one) for one in (self, self.fit, self.thresholds) if one is not None)

    def __str__(self) -> str:
        def paragraph(heading: str, statements: Iterable[Statement]) -> str:
            wrapper = textwrap.TextWrapper(_WIDTH, "- ", "  ", break_long_words=False, break_on_hyphens=False)
            items = (wrapper.fill(cell(one.text)) for one in statements)
            return "\n".join([cell(heading), *items])

        heading = f"{self._settings['title']}. {symbols(self)}".rstrip()
        return "\n\n".join([paragraph(heading, answer(self)), paragraph(HEADLINES[trust(self)], doubts(self))])

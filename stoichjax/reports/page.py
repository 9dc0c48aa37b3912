"""Put the page together. It holds no script and loads nothing, and the template escapes every text."""

import importlib.resources
from collections.abc import Iterator
from typing import NamedTuple

import jinja2

from stoichjax.reports.answer import answer, doubts, symbols
from stoichjax.reports.blocks import Block, failed
from stoichjax.reports.findings import TITLES, Findings, Part
from stoichjax.reports.inputs import model_section, table_section
from stoichjax.reports.methods import methods_section
from stoichjax.reports.sections import section
from stoichjax.reports.trust import HEADLINES, trust
from stoichjax.reports.wording import counted


class _Section(NamedTuple):
    anchor: str
    title: str
    blocks: list[Block]


def render(found: Findings) -> str:
    study = found.study
    # The tipping points are the answer, if there are any.
    parts = sorted(Part, key=lambda part: part is not Part.THRESHOLDS or found.thresholds is None)
    sections = [
        *(_Section(part, TITLES[part], _as_far_as_possible(section(found, part))) for part in parts),
        _Section("model", "The model", _as_far_as_possible(model_section(study))),
        _Section("table", "How the table was read", _as_far_as_possible(table_section(study))),
        _Section("methods", "Methods", _as_far_as_possible(methods_section(found))),
    ]
    files = importlib.resources.files(__package__)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    size = f"{counted(study.observations, 'measurement')} in {len(study.data.series_names)} series"
    return environment.get_template("page.html").render(
        title=found._settings["title"],
        subtitle=f"The model {study.model.name}, and {size}. {symbols(found)}",
        version=found._settings["versions"]["stoichjax"],
        answer=answer(found),
        trust=trust(found),
        headline=HEADLINES[trust(found)],
        doubts=doubts(found),
        sections=sections,
    )


def _as_far_as_possible(blocks: Iterator[Block]) -> list[Block]:
    kept: list[Block] = []
    try:
        for block in blocks:
            kept.append(block)
    except Exception as error:
        kept.append(failed("The rest of this section could not be written.", error))
    return kept

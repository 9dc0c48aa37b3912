"""The sections on what went in: the model with its equations, and how the table was read."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from stoichjax.inference.study.study import Study, outline_of
from stoichjax.models.desolve.model import ScriptModel
from stoichjax.models.overview import summary
from stoichjax.reports.blocks import Block, Equations, Heading, Items, Notes, Text, failed, table
from stoichjax.reports.equations import equations
from stoichjax.reports.wording import counted, listed
from stoichjax.results.notes import Note, remark
from stoichjax.tables.rows import source_names
from stoichjax.tables.summary import column_summaries, series_summaries, spoilt_numbers

_MOST_SERIES = 60


def model_section(study: Study) -> Iterator[Block]:
    model = study.model
    lines: Block
    try:
        model._load_equations()
        lines = Equations(equations(model))
    except Exception as error:
        lines = failed("The equations could not be written out.", error)
        about = []
    else:
        described = summary(type(model))
        about = [
            f"It is described as “{described}”" if described else "",
            f"Source: {model.source.rstrip('.')}." if model.source else "",
        ]
    unit = f"The unit of time is the {model.time_unit}." if model.time_unit else ""
    yield Text(" ".join(filter(None, [f"The model is {model.name}.", *about, unit])))
    yield lines
    readings = [f"The switch {name} is held on its side {side}." for name, side in model.branch.items()]
    if model.smoothing is not None:
        readings.append(f"Each minimum and maximum is smoothed ({model.smoothing}).")
    if process := study._options.process:
        readings.append(f"Environmental noise acts on {listed(process)}, with the strengths named process.STATE.")
    yield from map(Text, readings)
    if isinstance(model, ScriptModel):
        script = model._equations
        warnings = [Note("script", text) for text in script.warnings]
        yield Notes([*warnings, *(remark("script", text) for text in script.remarks)])

    yield table(["state", "unit", "meaning"], [[one.name, one.unit, one.meaning] for one in model.states])
    rows = []
    for name, declared in model.declared.items():
        values = [own[name] for own in outline_of(study).parameters.values()]
        if name in study.inputs:
            value = "changes over time"
        elif any(isinstance(one, str) for one in values):
            value = "estimated"
        else:
            value = listed(dict.fromkeys(f"{one:.6g}" for one in values), "or")
        rows.append([name, value, declared.unit, declared.meaning])
    yield table(["parameter", "value", "unit", "meaning"], rows)


def table_section(study: Study) -> Iterator[Block]:
    data = study.data
    outline = outline_of(study)
    by = f", told apart by {listed(data.series_columns)}" if data.series_columns else ""
    unit = f" Times are in {data.time_unit}s." if data.time_unit else ""
    # A page is passed on, and need not show the folders of its author, unless only they tell two tables apart.
    paths = source_names(data)
    files = [Path(one).name for one in paths]
    sources = ", ".join(files if len(set(files)) == len(files) else paths) or "a table given in Python"
    yield Text(
        f"The data come from {sources}. They have "
        f"{counted(len(data.time), 'row')} in {len(data.series_names)} series{by}, and the fit uses "
        f"{counted(study.observations, 'measurement')}.{unit}"
    )
    yield Notes([*data.notes, *(remark("not_numbers", text) for text in spoilt_numbers(data))])
    rows = []
    for name, column in column_summaries(data).items():
        uses = [
            f"{one.name}{f' / {factor:g}' * (factor != 1)}, with {one.kind} noise"
            for one in outline.channels
            if one.column == name and (factor := data.observe[one.name].factor)
        ]
        span = (
            "text"
            if column.not_numeric
            else ""
            if column.minimum is None
            else f"{column.minimum:.4g} to {column.maximum:.4g}"
        )
        counts = (count or "" for count in (column.missing, column.zeros, column.below_limit))
        rows.append([name, "; ".join(uses), column.values, span, *counts])
    yield table(["column", "measures", "values", "range", "missing", "zeros", "below limit"], rows)

    treatment = {name: label for label, names in outline.treatments.items() for name in names if label != "all"}
    series = series_summaries(data)
    shown = ([one.name, treatment.get(one.name, ""), one.times, one.first, one.last] for one in series[:_MOST_SERIES])
    yield table(["series", "treatment", "sampling times", "first", "last"], shown)
    if len(series) > _MOST_SERIES:
        yield Text(f"There are {len(series) - _MOST_SERIES} more series.")
    if given := list(_options(study)):
        yield Heading("What the study says about them")
        yield Items(given)


def _options(study: Study) -> Iterator[str]:
    options = study._options
    lists = {"Estimated": options.free, "Varying at random between jars": options.vary, "Inputs": list(options.inputs)}
    mappings: dict[str, Mapping[str, object]] = {
        "Set": options.known,
        "Starts": options.initial,
        "Known standard errors": options.errors,
        "Detection limits": options.limits,
    }
    lists |= {title: [f"{name} = {value}" for name, value in given.items()] for title, given in mappings.items()}
    yield from (f"{title}: {', '.join(entries)}" for title, entries in lists.items() if entries)
    if options.events:
        yield f"Timed events: {len(options.events)}"
    if options.segment:
        yield f"The state restarts after each stretch of {options.segment:g}."
    if options.physical:
        yield "Only values are allowed under which no amount turns negative."

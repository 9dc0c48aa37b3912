"""Compile a study: decide which unknown or constant supplies each parameter, start, factor and scale of each series.

The unknowns are listed in the order in which they are met here, which is the order of `Study.names`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from stoichjax.core.declarations import Parameter
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model, require_model
from stoichjax.inference.study.channels import Channel, read_channels
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.entries import UnknownEntry, parse_entries
from stoichjax.inference.study.options import StudyOptions
from stoichjax.inference.study.references import NONNEGATIVE, POSITIVE, ReferenceBuilder, References
from stoichjax.inference.study.timelines import SeriesOutline, series_schedule, start_times
from stoichjax.inference.study.unknowns import Role, coordinates_for
from stoichjax.numerics.steppers.choice import chosen_stepper
from stoichjax.tables.observations import Observations

# A noise scale is sought between these multiples of its first guess. The floor stands for data without noise, and
# the ceiling for a negative binomial whose counts are Poisson.
_LEAST_NOISE = 1e-6
_MOST_NOISE = 1e5


def compile_study(model: Model, table: Observations, options: StudyOptions) -> CompiledStudy:
    stepper = chosen_stepper(options.solver)
    declared = require_model(model).declared | {f"init.{name}": NONNEGATIVE for name in model.state_names}
    numbers = {name: v for name, v in options.known.items() if name in model.declared and not isinstance(v, str)}
    model = require_model(model.replace(**numbers))
    data = table.for_model(model)
    channels = read_channels(data, options)

    vary = parse_entries(options.vary)
    known = options.known | {f"init.{name}": value for name, value in options.initial.items()}
    references = ReferenceBuilder(data, parse_entries(options.free), known)
    _check_names(model, options, declared, channels, references, vary)

    begins = start_times(data, channels, options.start)
    typical = _parameters(model, references, vary) | _starts(model, channels, begins, references, vary)
    typical |= _factors(channels, references) | _noise_scales(channels, options, references)
    sources = dict(typical)
    for name, entry in vary.items():
        sources[name] = references.vary(name, declared[name], typical[name], entry.column)
    if options.segment:
        sources["drift"] = references.spread("drift")

    starts = np.stack([sources[f"init.{name}"] for name in model.state_names], axis=1)
    timelines = []
    for series, (begin, start) in enumerate(zip(begins, starts, strict=True)):
        schedule = series_schedule(model, data, options, series, begin)
        outline = SeriesOutline(model, channels, references, series, begin, start, schedule)
        timelines.append(outline.timeline(options.segment))
    if options.segment and all(len(timeline.begins) == 1 for timeline in timelines):
        raise StoichjaxError(f"No series is longer than one segment of {options.segment:g}. Shorten it.")
    if not references.unknowns:
        raise StoichjaxError("Nothing is left to estimate. Name an unknown with --free.")

    return CompiledStudy(
        model=model,
        data=data,
        options=options,
        stepper=stepper,
        channels=channels,
        unknowns=tuple(references.unknowns),
        coordinates=coordinates_for(references.unknowns),
        constants=references.constants,
        sources=sources,
        typical=typical,
        columns=references.columns,
        effects=references.effects,
        timelines=tuple(timelines),
    )


def _check_names(
    model: Model,
    options: StudyOptions,
    declared: Mapping[str, Parameter],
    channels: Sequence[Channel],
    references: ReferenceBuilder,
    vary: Mapping[str, UnknownEntry],
) -> None:
    """Only what is `declared` can vary. Spreads, factors and noise scales can also be set or free."""
    settable = [*declared, *(f"spread.{name}" for name in vary), *(["drift"] if options.segment else [])]
    settable += [f"factor.{channel.name}" for channel in channels]
    settable += [f"noise.{channel.name}" for channel in channels if channel.noise.scaled]
    for name in options.initial:
        if name not in model.state_names:
            raise unknown_name(f"state of {model.name}", name, model.state_names)
    for name in (*references.free, *references.known, *vary):
        if name in model.state_names:
            raise StoichjaxError(f"{name} is a state of {model.name}. Its start is called init.{name}.")
        if name not in (choices := declared if name in vary else settable):
            raise unknown_name(f"parameter of this study of {model.name}", name, choices)
        if name in options.inputs:
            raise StoichjaxError(f"{name} is an input, so it cannot also be set, free or varying.")
    if options.segment and "drift" in declared:
        raise StoichjaxError("Segments need the name 'drift', which the model uses. Rename that parameter.")
    if ranged := [name for name, entry in vary.items() if entry.range]:
        raise StoichjaxError(f"Give the range of {ranged[0]} with --free, not with --vary.")


def _parameters(model: Model, references: ReferenceBuilder, vary: Mapping[str, UnknownEntry]) -> dict[str, References]:
    return {
        name: references.resolve(name, Role.PARAMETER, model.declared[name], value)
        for name, value in model.parameters.items()
        if name in references.free or name in references.known or name in vary
    }


def _starts(
    model: Model,
    channels: Sequence[Channel],
    begins: Float[np.ndarray, " series"],
    references: ReferenceBuilder,
    vary: Mapping[str, UnknownEntry],
) -> dict[str, References]:
    """A measured state that no option names gets a start of its own in each series. A hidden one takes the default."""
    observed = {channel.name: channel for channel in channels}
    starts = {}
    for state in model.states:
        name = f"init.{state.name}"
        from_data = state.name in observed and name not in references.known
        guesses = [state.initial]
        if from_data:
            guesses = [observed[state.name].level_near(series, begin) for series, begin in enumerate(begins)]
        own = from_data and name not in references.free and name not in vary
        role = Role.OWN_START if own else Role.START
        starts[name] = references.resolve(name, role, NONNEGATIVE, guesses, estimate=own or name in vary)
    return starts


def _factors(channels: Sequence[Channel], references: ReferenceBuilder) -> dict[str, References]:
    factors = {f"factor.{channel.name}": channel.factor for channel in channels}
    return {name: references.resolve(name, Role.FACTOR, POSITIVE, factor) for name, factor in factors.items()}


def _noise_scales(
    channels: Sequence[Channel], options: StudyOptions, references: ReferenceBuilder
) -> dict[str, References]:
    """Beside known standard errors the scale is a multiplier of 1. Only that of normal noise has the column's units."""
    scales = {}
    for channel in channels:
        name = f"noise.{channel.name}"
        estimate = channel.noise.scaled and channel.name not in options.errors
        size = 1.0
        if estimate and channel.kind == "normal":
            size = float(np.std(channel.value) or np.abs(channel.value).max() or 1.0)
        scales[name] = references.resolve(
            name, Role.NOISE, POSITIVE, size, estimate=estimate, least=_LEAST_NOISE * size, most=_MOST_NOISE * size
        )
    return scales

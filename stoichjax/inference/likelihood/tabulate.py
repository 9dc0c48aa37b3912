"""List the terms of a study, and plan the runs that they need."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stoichjax.core.roles import state_roles
from stoichjax.inference.likelihood.runs import Readings, RunPlan, plan_runs
from stoichjax.inference.likelihood.terms import TermBlock, TermIndex, TermTable
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.references import is_unknown


class _UnplannedBlock(NamedTuple):
    """A `TermBlock` before the stops of its readings are known."""

    quantity: str
    readings: Readings
    value: Float[np.ndarray, " term"]
    divisor: Int[np.ndarray, " term"]
    scale: Int[np.ndarray, " term"]
    error: Float[np.ndarray, " term"]
    kind: str
    censored: bool = False
    largest_count: int = 0
    difference: bool = False


def tabulate(study: CompiledStudy) -> TermTable:
    unplanned = [*_measurements(study), *_jumps(study)]
    quantities = tuple(dict.fromkeys(block.quantity for block in unplanned))
    runs, stops = plan_runs(study, quantities, Readings.joined([block.readings for block in unplanned]))
    ends = np.cumsum([len(block.value) for block in unplanned])
    blocks = tuple(
        TermBlock(
            stop=stop,
            value=block.value,
            divisor=block.divisor,
            scale=block.scale,
            error=block.error,
            quantity=quantities.index(block.quantity),
            kind=block.kind,
            censored=block.censored,
            largest_count=block.largest_count,
            difference=block.difference,
        )
        for block, stop in zip(unplanned, np.split(stops, ends[:-1]), strict=True)
    )
    runs = dataclasses.replace(runs, stops=runs.stops._replace(measured=_measured_states(study, runs, blocks)))
    return TermTable(runs, blocks, study.effects, _index(study, runs, blocks))


def _measured_states(
    study: CompiledStudy, runs: RunPlan, blocks: tuple[TermBlock, ...]
) -> Float[np.ndarray, "stop state"]:
    """The mean measurement of each state at each stop, or NaN. Limits and columns with a free factor give none."""
    names = study.model.state_names
    signed = state_roles(study.model).signed
    totals = np.zeros((len(runs.stops.lane), len(names)))
    counts = np.zeros_like(totals)
    for block in blocks:
        if not block.censored and (quantity := runs.quantities[block.quantity]) in names:
            state = names.index(quantity)
            rows = ~is_unknown(block.divisor) & ((block.value > 0) | signed[state])
            np.add.at(totals[:, state], block.stop[rows], block.value[rows] * study.constants[block.divisor[rows]])
            np.add.at(counts[:, state], block.stop[rows], 1)
    return np.divide(totals, counts, np.full_like(totals, np.nan), where=counts > 0)


def measurement_terms(study: CompiledStudy) -> Int[np.ndarray, " measurement"]:
    """The term of each measurement. Among the terms, a channel's detection limits follow its exact values."""
    blocks = np.concatenate([2 * number + channel.below for number, channel in enumerate(study.channels)])
    return np.argsort(np.argsort(blocks, kind="stable"))


def _measurements(study: CompiledStudy) -> Iterator[_UnplannedBlock]:
    for channel in study.channels:
        for censored in (False, True):
            if not (rows := channel.below == censored).any():
                continue
            series = channel.series[rows]
            yield _UnplannedBlock(
                quantity=channel.name,
                readings=Readings(series, channel.time[rows], ends_segment=np.zeros(len(series), bool)),
                value=channel.value[rows],
                divisor=study.sources[f"factor.{channel.name}"][series],
                scale=study.sources[f"noise.{channel.name}"][series],
                error=channel.error[rows],
                kind=channel.kind,
                censored=censored,
                largest_count=int(np.ceil(channel.value[rows].max())) if censored and channel.noise.counts else 0,
            )


def _jumps(study: CompiledStudy) -> Iterator[_UnplannedBlock]:
    """A jump is the ratio of a segment's end to the next one's start, "measured" as 1 with lognormal noise.

    For a signed state it is their difference as a share of the state's size, "measured" as 0 with normal noise.
    """
    for i, state in enumerate(study.model.states):
        jumps = [
            (series, begin, start[i])
            for series, timeline in enumerate(study.timelines)
            for begin, start in zip(timeline.begins[1:], timeline.starts[1:], strict=True)
            if is_unknown(start[i])
        ]
        if jumps:
            series, time, start = (np.array(column) for column in zip(*jumps, strict=True))
            yield _UnplannedBlock(
                quantity=state.name,
                readings=Readings(series, time, ends_segment=np.ones(len(jumps), bool)),
                value=np.full(len(jumps), 0.0 if state.signed else 1.0),
                divisor=start,
                scale=study.sources["drift"][series],
                error=np.ones(len(jumps)),
                kind="normal" if state.signed else "lognormal",
                difference=state.signed,
            )


def _index(study: CompiledStudy, runs: RunPlan, blocks: tuple[TermBlock, ...]) -> TermIndex:
    by_lane = np.stack([runs.sources[name] for name in runs.varied], axis=1)
    of_blocks = [np.column_stack([by_lane[runs.stops.lane[block.stop]], block.divisor]) for block in blocks]
    # An effect uses two slots. The others refer to a constant.
    used = np.column_stack([study.effects.own, study.effects.centre])
    of_effects = np.pad(used, ((0, 0), (0, len(runs.varied) - 1)), constant_values=-1)
    predictor = np.concatenate([*of_blocks, of_effects])
    scale = np.concatenate([*(block.scale for block in blocks), study.effects.spread])
    return TermIndex._make(np.where(is_unknown(each), each, len(study.names)) for each in (predictor, scale))

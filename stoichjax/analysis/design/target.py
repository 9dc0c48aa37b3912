"""What an experiment is to narrow: one unknown, or a threshold."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.analysis.design.knowledge import LEAST_DRAWS, Knowledge
from stoichjax.analysis.sensitivity.sensitivity import point_name
from stoichjax.bifurcation.axes import Ranges
from stoichjax.bifurcation.bifurcations import bifurcations
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.records import Point
from stoichjax.bifurcation.tracking.gradients import derivatives
from stoichjax.bifurcation.tracking.track import track
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.fit_result import Estimated
from stoichjax.inference.study.study import compiled_study
from stoichjax.inference.study.unknowns import Role
from stoichjax.results.notes import Note, Severity, remark

_OF_EQUILIBRIA = (Kind.TRANSCRITICAL, Kind.HOPF, Kind.FOLD, Kind.NONSMOOTH_FOLD, Kind.NONSMOOTH_HOPF)
_OF_CYCLES = (Kind.FOLD_OF_CYCLES, Kind.TRANSCRITICAL_OF_CYCLES, Kind.HOMOCLINIC, Kind.PERIOD_DOUBLING, Kind.TORUS)
# The relative step of a central difference. It is about the cube root of rounding, which balances the two errors.
_DIFFERENCE = 1e-5
# A threshold that varies by less than this share of itself differs between the draws only by the error of locating it.
_CONSTANT = 1e-9


class Target(NamedTuple):
    name: str
    values: Float[np.ndarray, " pooled"]
    """In each draw, and NaN where it is lost."""
    gradient: Float[np.ndarray, "draw unknown"]
    """By the study's coordinates, in the draws that have information."""
    notes: tuple[Note, ...] = ()


def unknown_names(result: Estimated) -> list[str]:
    """The unknowns that new jars can tell of."""
    shared_by_jars = (Role.PARAMETER, Role.START, Role.FACTOR)
    return [unknown.name for unknown in result.study.unknowns if unknown.role in shared_by_jars]


def unknown_target(result: Estimated, knowledge: Knowledge, name: str | None) -> Target:
    """The unknown `name`, or else the parameter that is least well known for its size."""
    study = compiled_study(result.study)
    notes = []
    if name is None:
        spreads = dict(zip(study.names, study.coordinates.of(knowledge.values).std(axis=0), strict=True))
        parameters = [unknown.name for unknown in study.unknowns if unknown.role == Role.PARAMETER]
        name = max(parameters or unknown_names(result), key=spreads.__getitem__)
        notes.append(remark("target_chosen", f"No target was named, so it is {name}, the least well known parameter."))
    own = study.names.index(name)
    gradient = knowledge.slopes[: knowledge.count] * (np.arange(len(study.names)) == own)
    return Target(name, knowledge.values[:, own], gradient, tuple(notes))


def find_point(result: Estimated, target: str | None, ranges: Ranges, treatment: str) -> Point:
    """The bifurcation that "KIND" or "KIND@VALUE" names, in the diagram at the estimates."""
    if not isinstance(ranges, Mapping) or len(ranges) != 1:
        raise StoichjaxError('A threshold needs the range of one parameter, as in {"b": (0, 16)} or b=0:16.')
    kind, near = (None, None) if target is None else _kind_and_value(target)
    model, start = result.study.at(result.estimates, treatment=treatment)
    diagram = bifurcations(model, ranges, cycles=kind in _OF_CYCLES, initial=start)
    assert isinstance(diagram, Diagram)
    like = [point for point in diagram.points if kind in (None, point.kind)]
    if near is not None and like:
        return min(like, key=lambda point: abs(point.value - near))
    like = [point for point in like if point.changes_attractor] or like
    if len(like) == 1:
        return like[0]
    there = ", ".join(f"{point.kind}@{point.value:.4g}" for point in diagram.points) or "none"
    problem = (
        "Name one threshold as the target." if like else f"The search found no {kind or 'threshold'} in this range."
    )
    doubts = [note for note in diagram.notes if note.severity is Severity.WARNING]
    incomplete = f" It may be incomplete, so try a narrower range: {doubts[0]}" if doubts else ""
    raise StoichjaxError(f"{problem} The diagram at the estimates has: {there}.{incomplete}")


def threshold_target(knowledge: Knowledge, point: Point, treatment: str, named: bool) -> Target:
    """`point` followed to each draw. If the `treatment` was not `named`, all must have the same threshold."""
    study = compiled_study(knowledge.study)
    if not named and len(knowledge.source.groups([point.parameter], same_start=_conserves_total(point))) > 1:
        raise StoichjaxError(f"Each treatment has its own threshold. Name one: {'; '.join(study.treatments)}.")
    draws = knowledge.source.treatments[treatment]
    informed, others = np.split(knowledge.rows, [knowledge.count])
    located = [_with_slopes(point, draws.model_of(row), draws.starts[row]) for row in informed]
    # The other draws only sharpen the present spread, which is not worth solving for a cycle in each.
    further = [] if len(point.mesh) else [_location(point, draws.model_of(row), draws.starts[row]) for row in others]
    values = np.array([*(value for value, _ in located), *further])
    by_settings = np.array([slopes for _, slopes in located])
    gradient = np.einsum("dk,dku->du", by_settings, knowledge.chain(study.series_of(treatment))[: knowledge.count])

    name = f"{point_name(point)} along {point.parameter}" + (f" ({treatment})" if named else "")
    if np.isfinite(gradient).all(axis=1).sum() < LEAST_DRAWS:
        raise StoichjaxError(
            f"The {name} could be followed to too few draws. Take more draws, or see thresholds for its chance."
        )
    if np.nanstd(values) <= _CONSTANT * np.nanmax(np.abs(values)):
        raise StoichjaxError(
            f"The {name} is at {point.value:.6g} in every draw: it depends on nothing that was estimated, so no "
            "experiment narrows it. Free the parameters that it rests on, which sensitivity lists, and fit again."
        )
    notes = []
    if lost := np.isnan(values).sum():
        text = (
            f"The threshold could not be followed to {lost} of {len(values)} draws, in which it is gone or has moved "
            "far. All figures are for the others. thresholds tells how often it exists."
        )
        notes.append(Note("threshold_lost", text))
    if study.options.inputs or study.options.events:
        text = "The threshold is that of a jar without events, with each input held at its mean."
        notes.append(Note("undisturbed_jar", text))
    return Target(name, values, gradient, tuple(notes))


def _kind_and_value(target: str) -> tuple[Kind, float | None]:
    kind, at, near = target.partition("@")
    if kind not in (*_OF_EQUILIBRIA, *_OF_CYCLES):
        raise unknown_name("kind of threshold", kind, map(str, (*_OF_EQUILIBRIA, *_OF_CYCLES)))
    if not at:
        return Kind(kind), None
    try:
        value = float(near)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise StoichjaxError(f"Expected KIND or KIND@VALUE, as in hopf@1.2, but got {target!r}.")
    return Kind(kind), value


def _conserves_total(point: Point) -> bool:
    return bool(point.setting["pivots"])


def _started_at(point: Point, start: Float[np.ndarray, " state"]) -> Point:
    """The point with the conserved totals that `start` sets."""
    if not _conserves_total(point):
        return point
    initial = dict(zip(point.setting["initial"], start, strict=True))
    return dataclasses.replace(point, setting=point.setting | {"initial": initial})


def _location(point: Point, model: Model, start: Float[np.ndarray, " state"]) -> float:
    return float(track(_started_at(point, start), model)["value"])


def _with_slopes(
    point: Point, model: Model, start: Float[np.ndarray, " state"]
) -> tuple[float, Float[np.ndarray, " setting"]]:
    """The location, and its derivatives by the model's parameters and then by the start."""
    values, slopes = derivatives(_started_at(point, start), model)
    by_start = np.zeros(len(start))
    # The start sets a conserved total, and `track` has no derivative in it.
    for state in np.flatnonzero(start) if _conserves_total(point) else ():
        step = _DIFFERENCE * start * (np.arange(len(start)) == state)
        above, below = (_location(point, model, start + sign * step) for sign in (1, -1))
        by_start[state] = (above - below) / (2 * step[state])
    return values["value"], np.append(slopes["value"], by_start)

"""What an experiment is to narrow: one unknown, or a threshold."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stoichjax.analysis.design.knowledge import LEAST_DRAWS, Belief
from stoichjax.analysis.sensitivity.sensitivity import point_name
from stoichjax.bifurcation.bifurcations import bifurcations
from stoichjax.bifurcation.records import Point
from stoichjax.bifurcation.tracking.gradients import derivatives
from stoichjax.bifurcation.tracking.track import track
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.fit_result import Estimated

_OF_EQUILIBRIA = ("transcritical", "hopf", "fold", "nonsmooth_fold", "nonsmooth_hopf")
_OF_CYCLES = ("fold_of_cycles", "transcritical_of_cycles", "homoclinic", "period_doubling", "torus")
_ROLES = ("parameter", "start", "factor")
_DIFFERENCE = 1e-5


class Target(NamedTuple):
    """Its `values` in the draws, NaN where it is lost, and its `gradient` in x for the draws with information."""

    name: str
    values: np.ndarray
    gradient: np.ndarray
    notes: tuple[str, ...] = ()


def unknown_names(result: Estimated) -> list[str]:
    """The unknowns that new jars can tell of."""
    return [unknown.name for unknown in result.study.unknowns if unknown.role in _ROLES]


def unknown_target(result: Estimated, belief: Belief, name: str | None) -> Target:
    """The unknown `name`, or else the parameter that is least well known for its size."""
    study, notes = result.study, []
    if name is None:
        spreads = dict(zip(study.names, study._coordinates.of(belief.values).std(axis=0), strict=True))
        parameters = [unknown.name for unknown in study.unknowns if unknown.role == "parameter"]
        name = max(parameters or unknown_names(result), key=spreads.__getitem__)
        notes.append(f"No target was named, so it is {name}, the least well known parameter.")
    i, count = study.names.index(name), len(belief.precision)
    return Target(name, belief.values[:, i], belief.slopes[:count] * (np.arange(len(study.names)) == i), tuple(notes))


def find_point(result: Estimated, target: str | None, ranges: Any, treatment: str) -> Point:
    """The bifurcation that "KIND" or "KIND@VALUE" names, in the diagram at the estimates."""
    if not isinstance(ranges, Mapping) or len(ranges) != 1:
        raise StoichjaxError('A threshold needs the range of one parameter, as in {"b": (0, 16)} or b=0:16.')
    kind, at, near = (target or "").partition("@")
    if target is not None and kind not in (*_OF_EQUILIBRIA, *_OF_CYCLES):
        raise unknown_name("kind of threshold", kind, (*_OF_EQUILIBRIA, *_OF_CYCLES))
    try:
        place = float(near) if at else 0.0
    except ValueError:
        place = np.nan
    if not np.isfinite(place):
        raise StoichjaxError(f"Expected KIND or KIND@VALUE, as in hopf@1.2, but got {target!r}.")
    model, start = result.study.at(result.estimates, treatment=treatment)
    points = bifurcations(model, ranges, cycles=kind in _OF_CYCLES, initial=start).points
    like = [point for point in points if kind in ("", point.kind)]
    if at and like:
        return min(like, key=lambda point: abs(point.value - place))
    if len(like := [point for point in like if point.changes_attractor] or like) == 1:
        return like[0]
    there = ", ".join(f"{point.kind}@{point.value:.4g}" for point in points) or "none"
    problem = "Name one threshold as the target." if like else f"There is no {kind or 'threshold'} in this range."
    raise StoichjaxError(f"{problem} The diagram at the estimates has: {there}.")


def threshold_target(belief: Belief, point: Point, treatment: str, named: bool) -> Target:
    """`point` followed to each draw. If the `treatment` was not `named`, all must have the same threshold."""
    study, count, conserved = belief.study, len(belief.precision), bool(point.setting["pivots"])
    if not named and len(belief.source.groups([point.parameter], same_start=conserved)) > 1:
        raise StoichjaxError(f"Each treatment has its own threshold. Name one: {'; '.join(study.treatments)}.")
    draws, size = belief.source.treatments[treatment], len(study.model.parameters)

    def started(start: np.ndarray) -> Point:
        initial = dict(zip(study.model.state_names, start, strict=True))
        return dataclasses.replace(point, setting=point.setting | {"initial": initial}) if conserved else point

    rows = belief.rows[:count] if len(point.mesh) else belief.rows
    values, slopes = np.full(len(rows), np.nan), np.zeros((count, len(belief.names)))
    for i, row in enumerate(rows):
        model, start = draws.model_of(row), draws.starts[row]
        if i >= count:
            values[i] = track(started(start), model)["value"]
            continue
        value, slope = derivatives(started(start), model)
        values[i], slopes[i, :size] = value["value"], slope["value"]
        # The start sets a conserved total, and `track` has no derivative in it.
        for k in np.flatnonzero(start * conserved):
            step = _DIFFERENCE * start * (np.arange(len(start)) == k)
            above, below = (track(started(start + sign * step), model)["value"] for sign in (1, -1))
            slopes[i, size + k] = (above - below) / (2 * step[k])
    name = f"{point_name(point)} along {point.parameter}" + f" ({treatment})" * named
    gradient = np.einsum("dk,dku->du", slopes, belief.chain(treatment)[:count])
    if np.isfinite(gradient).all(axis=1).sum() < LEAST_DRAWS:
        raise StoichjaxError(f"The {name} exists in too few draws. Take more draws, or see thresholds for its chance.")
    if np.nanstd(values) <= 1e-9 * np.nanmax(np.abs(values)):
        raise StoichjaxError(
            f"The {name} is at {point.value:.6g} in every draw: it depends on nothing that was estimated, so no "
            "experiment narrows it. Free the parameters that it rests on, which sensitivity lists, and fit again."
        )
    notes = []
    if lost := np.isnan(values).sum():
        notes.append(f"The threshold is lost in {lost} of {len(values)} draws. All figures are for the others.")
    if study.inputs or study._options["events"]:
        notes.append("The threshold is that of a jar without events, with each input held at its mean.")
    return Target(name, values, gradient, tuple(notes))

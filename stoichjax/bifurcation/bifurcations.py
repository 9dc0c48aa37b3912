"""Bifurcation diagrams along one parameter, and in a plane of two."""

import itertools
from collections.abc import Sequence

from stoichjax.bifurcation.axes import SPAN, Axis, Ranges, require_ranges
from stoichjax.bifurcation.diagram.cut import Cut
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.family import ModelFamily
from stoichjax.bifurcation.kinds import Kind
from stoichjax.bifurcation.plane.junctions import junctions
from stoichjax.bifurcation.plane.result import Plane
from stoichjax.bifurcation.plane.search import CurveSearch
from stoichjax.bifurcation.records import Interval
from stoichjax.bifurcation.signs import undeclared_signs
from stoichjax.bifurcation.tracking.gradients import with_gradients
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.placement import on_host
from stoichjax.results.notes import Note

# The shares of each range at which states are checked for going negative. That happens first at one of the ends.
_SHARES_FOR_SIGNS = {1: (0.0, 0.26, 0.51, 0.76, 1.0), 2: (0.0, 0.51, 1.0)}
# An interval below this share of the range lies within the errors of the points that bound it.
_NARROWEST_GAP = 1e-5


@on_host
def bifurcations(
    model: Model, ranges: Ranges, *, cycles: bool = True, gradient: bool = False, initial: Initial = None
) -> Diagram | Plane:
    """The `Diagram` along one parameter, as in `{"b": (0, 16)}`, or the `Plane` of curves over two.

    No starting point is needed. `cycles=False` leaves out the branches of cycles, which take most of the time.
    `gradient=True` gives each point of a diagram the derivatives of its location in the other parameters. `initial`
    is one of the trial starts for cycles, and sets the value of a total that the model conserves.

    A model with a `forcing_period` has cycles only, and `cycles=False` keeps those that have this very period.
    """
    require_ranges(ranges)
    if gradient and len(ranges) == 2:
        raise StoichjaxError("Gradients belong to the points along one parameter. Give one range.")
    if len(ranges) == 2 and require_model(model).depends_on_time:
        raise StoichjaxError(
            f"The rates of {model.name} use the time, and its bifurcations are followed along one parameter only. Give "
            "one range, or map the plane with a sweep."
        )
    family = ModelFamily.of(model, ranges, initial)
    result = _diagram(family, cycles) if len(ranges) == 1 else _plane(family, cycles)
    if gradient and isinstance(result, Diagram):
        result = with_gradients(result)
    for note in result.notes:
        warn(note)
    return result


def _signs(family: ModelFamily) -> list[Note]:
    if family.model.depends_on_time:
        return []  # Its trial orbits tell of a cycle that goes below zero.
    along_axis = [share * SPAN for share in _SHARES_FOR_SIGNS[len(family.axes)]]
    return undeclared_signs(family, list(itertools.product(along_axis, repeat=len(family.axes))))


def _without_attractor(axis: Axis, intervals: Sequence[Interval]) -> list[Note]:
    """Bounded orbits must end somewhere, so an interval without an attractor is a gap in the diagram."""
    narrowest = _NARROWEST_GAP * (axis.high - axis.low)
    gaps = [one for one in intervals if not one.attractors and one.upper - one.lower > narrowest]
    if not gaps:
        return []
    where = ", ".join(f"{one.lower:.7g} to {one.upper:.7g}" for one in gaps)
    text = (
        f"No stable equilibrium or cycle was found for {axis.name} from {where}. A sweep shows where orbits go there."
    )
    return [Note("no_attractor_found", text)]


def _diagram(family: ModelFamily, cycles: bool) -> Diagram:
    (axis,) = family.axes
    cut = Cut(family, cycles=cycles)
    intervals = tuple(cut.stretches.intervals(loops=cycles))
    return Diagram(
        model=family.model,
        initial=family.named(family.start),
        parameter=axis.name,
        range=(axis.low, axis.high),
        cycles=cycles,
        notes=(*_signs(family), *cut.notes, *(_without_attractor(axis, intervals) if cycles else ())),
        points=tuple(point for point, _ in cut.found if point.kind != Kind.SWITCH_CROSSING),
        crossings=tuple(point for point, _ in cut.found if point.kind == Kind.SWITCH_CROSSING),
        branches=tuple(cut.stretches.branches()),
        intervals=intervals,
    )


def _plane(family: ModelFamily, cycles: bool) -> Plane:
    search = CurveSearch(family, cycles=cycles)
    pieces = search.pieces()
    return Plane(
        model=family.model,
        initial=family.named(family.start),
        ranges={axis.name: (axis.low, axis.high) for axis in family.axes},
        cycles=cycles,
        notes=(*_signs(family), *search.notes),
        curves=tuple(piece.curve for piece in pieces),
        points=tuple(junctions(search.paths, pieces, search.true_ends)),
    )

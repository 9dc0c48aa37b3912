"""Bifurcation diagrams along one parameter, and in a plane of two."""

from collections.abc import Mapping, Sequence
from typing import Any

from stoichjax.bifurcation.diagram.cut import CROSSING, Cut
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.plane.chart import Chart
from stoichjax.bifurcation.plane.result import Plane
from stoichjax.bifurcation.system import System, require_ranges
from stoichjax.bifurcation.tracking.gradients import with_gradients
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.core.setup import one_blas_thread


@one_blas_thread
def bifurcations(
    model: Model,
    ranges: Mapping[str, Sequence[float]],
    *,
    cycles: bool = True,
    gradient: bool = False,
    initial: Initial = None,
) -> Any:
    """The `Diagram` along one parameter, as in `{"b": (0, 16)}`, or the `Plane` of curves over two.

    No starting point is needed. `cycles=False` leaves out the branches of cycles, which take most of the time.
    `gradient=True` gives each point of a diagram the derivatives of its location in the other parameters. `initial`
    is one of the trial starts for cycles, and sets the value of a total that the model conserves.
    """
    require_ranges(ranges)
    if gradient and len(ranges) == 2:
        raise StoichjaxError("Gradients belong to the points along one parameter. Give one range.")
    system = System.of(model, ranges, initial)
    result = diagram(system, cycles) if len(ranges) == 1 else _plane(system, cycles)
    if gradient and isinstance(result, Diagram):
        result = with_gradients(result)
    for note in result.notes:
        warn(note)
    return result


def diagram(system: System, cycles: bool) -> Diagram:
    cut, axis = Cut(system, cycles=cycles), system.axes[0]
    return Diagram(
        model=system.model,
        initial=system.named(system.start),
        parameter=axis.name,
        range=(axis.low, axis.high),
        cycles=cycles,
        notes=tuple(cut.notes),
        points=tuple(point for point, _ in cut.found if point.kind != CROSSING),
        crossings=tuple(point for point, _ in cut.found if point.kind == CROSSING),
        branches=tuple(cut.branches()),
        intervals=tuple(cut.intervals()),
    )


def _plane(system: System, cycles: bool) -> Plane:
    chart = Chart(system, cycles=cycles)
    return Plane(
        model=system.model,
        initial=system.named(system.start),
        ranges={axis.name: (axis.low, axis.high) for axis in system.axes},
        cycles=cycles,
        notes=tuple(chart.notes.values()),
        curves=tuple(chart.curves()),
        points=tuple(chart.junctions()),
    )

"""The periodic orbits of a model."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float

from stoichjax.bifurcation.continuation.problem import Node
from stoichjax.bifurcation.cycles.orbit import distances
from stoichjax.bifurcation.cycles.periodic import PeriodicOrbit
from stoichjax.bifurcation.cycles.problem import CycleProblem
from stoichjax.bifurcation.cycles.refine import refine
from stoichjax.bifurcation.cycles.search import CycleSearch, Doubt, SearchEffort, may_cycle
from stoichjax.bifurcation.cycles.shooting import LARGEST_EXPONENT
from stoichjax.bifurcation.equilibria.search import find_equilibria
from stoichjax.bifurcation.family import Face, ModelFamily
from stoichjax.bifurcation.forced.problem import ForcedProblem
from stoichjax.bifurcation.forced.search import ForcedSearch
from stoichjax.bifurcation.records import Cycle
from stoichjax.bifurcation.results import Cycles
from stoichjax.bifurcation.signs import undeclared_signs
from stoichjax.core.errors import warn
from stoichjax.core.evaluation import gates
from stoichjax.core.model import Initial, Model
from stoichjax.core.placement import on_host
from stoichjax.numerics.ownership import unreported
from stoichjax.numerics.thresholds import TINY
from stoichjax.results.notes import Note

# The radii run from the smallest cycle that is resolved to a factor of nine. There is one search, so they can be many.
_EFFORT = SearchEffort(scattered=8, radii=(0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.6, 1.0, 1.5, 2.2))
# A cycle that is reported is solved once more, to this accuracy. Its short steps also make the interpolant exact enough
# for extremes and means, which are read at this many points in each.
_FINAL_ACCURACY = 1e-12
_SAMPLES_PER_STEP = 4
# A forced cycle can peak in a corner, as at dusk, where a parabola would overshoot. So it is sampled finely instead.
_FORCED_SAMPLES_PER_STEP = 32
# It has no focus to start trials around, and so gets more scattered ones.
_FORCED_STARTS = 24


@on_host
def cycles(model: Model, *, initial: Initial = None) -> Cycles:
    """The stable and unstable cycles that trial orbits lead to, with any set of populations absent.

    `initial` is one of the trial starts, and sets the value of a total that the model conserves. The cycles of
    a forced model last a whole multiple of its `forcing_period`, and begin at time zero.
    """
    family = ModelFamily.of(model, {}, initial)
    items: list[Cycle] = []
    forced = model.depends_on_time
    notes = [] if forced else undeclared_signs(family, [()])
    for face, search in _forced_searches(family) if forced else _searches(family):
        items += [_describe(_polished(node)) for node in search.found]
        notes += [doubt.note(family, face) for doubt in Doubt if doubt in search.doubts]
    if any(item.stable is None for item in items):
        text = (
            "A cycle has a multiplier that cannot be told from 1, so its stability is undecided. It may be near a "
            "bifurcation, or one of a family of neutral cycles."
        )
        notes.append(Note("neutral_cycles", text))
    for note in notes:
        warn(note)
    items.sort(key=lambda item: (not item.stable, -len(item.present), item.period))
    return Cycles(model, family.named(family.start), tuple(items), tuple(notes))


def _searches(family: ModelFamily) -> Iterator[tuple[Face, CycleSearch]]:
    for face, steady_states in find_equilibria(family).on_face.items():
        equilibria = [steady.local for steady in steady_states]
        if may_cycle(family, face, equilibria):
            search = CycleSearch(CycleProblem(family, face, equilibria[0].u), ())
            search.search(equilibria, _EFFORT)
            yield face, search


def _forced_searches(family: ModelFamily) -> Iterator[tuple[Face, ForcedSearch]]:
    for face in family.faces:
        search = ForcedSearch(ForcedProblem(family, face, family.coordinates(family.start)), ())
        search.search(_FORCED_STARTS, edges=True)
        yield face, search


def _polished(node: Node[PeriodicOrbit]) -> Node[PeriodicOrbit]:
    orbit = node.solution.orbit
    if not len(node.x):
        return node
    problem = (ForcedProblem if node.family.model.depends_on_time else CycleProblem)(
        node.family, node.face, orbit.u[-1], accuracy=_FINAL_ACCURACY
    )
    return refine(problem, orbit, (), len(node.solution.durations)) or node


def _describe(node: Node[PeriodicOrbit]) -> Cycle:
    family = node.family
    cycle = node.solution
    names = family.model.state_names
    forced = family.model.depends_on_time
    samples = _FORCED_SAMPLES_PER_STEP if forced else _SAMPLES_PER_STEP
    times = cycle.orbit.fine_times(samples)
    u = cycle.orbit.at(times)
    y = family.state(node.face, (), u)
    shares = _shares_of_sides(family.model, times, np.asarray(distances(family, node.face, (), u, times).margins))
    of_invaders = np.exp(np.minimum(cycle.invasion * cycle.period, LARGEST_EXPONENT))
    multipliers = np.concatenate([cycle.multipliers, of_invaders])
    return Cycle(
        period=cycle.period / family.pace,
        present=family.present(node.face),
        stable=False if cycle.unstable else cycle.stable or None,
        minimum=family.named(y.min(axis=0) if forced else (_trough(times, column) for column in y.T)),
        maximum=family.named(y.max(axis=0) if forced else (_peak(times, column) for column in y.T)),
        mean=family.named(scipy.integrate.simpson(y, times, axis=0) / cycle.period),
        multipliers=multipliers[np.argsort(-np.abs(multipliers), kind="stable")],
        invasion={names[i]: float(family.pace * rate) for i, rate in zip(node.face, cycle.invasion, strict=True)},
        shares=dict(itertools.compress(shares.items(), ~unreported(family.model, node.face))),
        time=times[::samples] / family.pace,
        states=dict(zip(names, y[::samples].T, strict=True)),
        mesh=cycle.mesh,
        setting=family.setting,
    )


def _shares_of_sides(
    model: Model, times: Float[np.ndarray, " time"], margins: Float[np.ndarray, "time gate"]
) -> dict[str, dict[str, float]]:
    """The share of the period on each side of each switch. Between two samples a margin is taken as straight."""
    before, after = margins[:-1], margins[1:]
    within_step = -(np.minimum(before, 0) + np.minimum(after, 0)) / (np.abs(before) + np.abs(after) + TINY)
    of_gates = np.clip(np.diff(times) @ within_step / times[-1], 0, 1)
    shares = {}
    for i, (name, sides) in enumerate(model.switches):
        own = of_gates[[gate.switch == i for gate in gates(model)]]
        if name in model.branch:
            own = np.array(sides) == model.branch[name]
        elif len(sides) == 2:
            own = np.append(1 - own, own)
        shares[name] = dict(zip(sides, (own / own.sum()).tolist(), strict=True))
    return shares


def _peak(times: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"]) -> float:
    """The greatest value of a finely sampled periodic function, from the parabola through its highest samples."""
    highest = int(values[:-1].argmax())
    # The last sample repeats the first, so the neighbour of the first is the last but one, a period earlier.
    around = [highest - 1 if highest else -2, highest, highest + 1]
    offsets = times[around] - times[highest] - np.array([0.0 if highest else times[-1], 0, 0])
    bend, slope, top = np.polyfit(offsets / np.abs(offsets).max(), values[around] - values[highest], 2)
    return float(values[highest] + (top - slope**2 / (4 * bend) if bend < 0 else 0.0))


def _trough(times: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"]) -> float:
    """The least value. The parabola must not dip below zero where no sample does, and adding 0.0 turns -0.0 into it."""
    least = -_peak(times, -values)
    return (least if values.min() < 0 else max(least, 0.0)) + 0.0

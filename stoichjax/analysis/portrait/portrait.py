"""From a model to its phase plane."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from jaxtyping import Float

from stoichjax.analysis.portrait.labels import side_labels
from stoichjax.analysis.portrait.lines import zero_lines
from stoichjax.analysis.portrait.result import Line, Portrait, default_states, other_states
from stoichjax.analysis.portrait.section import Sample, Section
from stoichjax.bifurcation.cycles.cycles import cycles as find_cycles
from stoichjax.bifurcation.equilibria.equilibria import equilibria as find_equilibria
from stoichjax.bifurcation.records import Cycle, Equilibrium
from stoichjax.core.declarations import as_float
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.evaluation import gates
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.core.placement import on_host
from stoichjax.core.roles import state_roles
from stoichjax.numerics.scales import Scales, find_scales
from stoichjax.results.notes import Note, remark
from stoichjax.simulation.simulate import simulate

Limits: TypeAlias = dict[str, tuple[float, float]]
States: TypeAlias = Sequence[str] | Mapping[str, Sequence[float] | None]

# The nodes along each axis. A loop of a nullcline that is smaller than one cell is missed.
_NODES = 161
_NODES_PER_ARROW = 10
# A rate per head has no value at zero, so a population is evaluated from this share of its range on.
_TRACE = 1e-9
_MARGIN = 0.25
# Orbits start at the first few of these shares of the two ranges that are real states.
_SPREAD = ((0.9, 0.85), (0.1, 0.9), (0.9, 0.1), (0.08, 0.08), (0.5, 0.5), (0.5, 0.1), (0.1, 0.5), (0.3, 0.3))
_MOST_ORBITS = 4
_TIMES = 1500
# An orbit runs for this many periods of a cycle, or lifetimes of an equilibrium's slowest mode, within the limits
# that follow, which are in the model's own pace.
_PERIODS = 5
_DURATION = (20.0, 1000.0)
_MOST_STEPS = 100_000
# An equilibrium lies in the plane if its other states agree to this share of their sizes.
_SAME_STATE = 1e-4


@on_host
def portrait(
    model: Model,
    states: States | None = None,
    *,
    initial: Initial = None,
    hold: Mapping[str, float] | None = None,
    starts: Sequence[Mapping[str, float]] | None = None,
    until: float | None = None,
    cycles: bool = True,
) -> Portrait:
    """The phase plane of two states, with nullclines, switching lines, equilibria, cycles and orbits.

    `states` names the two, by default the first and the last population, and may map each to its range, as in
    `{"x": (0, 1.5), "y": None}`. The orbits run from `initial` and from a few other points, or from the `starts` that
    you give, up to the time `until`. Without `cycles`, none are sought, which is quicker.

    In a model of more states, a further population keeps its value at the stable equilibrium with most populations, and
    any other state is put where its own rate is zero. `hold` gives either kind a value instead. Orbits, cycles and
    equilibria are always those of the whole model.
    """
    if require_model(model).depends_on_time:
        raise StoichjaxError(
            f"The rates of {model.name} use the time, so its nullclines move. Draw its `cycles` instead."
        )
    asked = _checked_states(model, states)
    given = _checked_hold(model, hold or {}, asked)
    if until is not None and not (np.ndim(until := as_float("until", until)) == 0 and 0 < until < np.inf):
        raise StoichjaxError(f"until must be a finite time above zero, but is {until}.")
    for one in starts or ():
        model.initial_state(one)
        if not isinstance(one, Mapping) or not asked.keys() <= one.keys():
            raise StoichjaxError(f"Each start needs a value for {' and '.join(asked)}, but one is {one}.")

    start = np.asarray(model.initial_state(initial))
    notes: list[Note] = []
    rests, loops = _invariant_sets(model, start, cycles, notes)
    scales = find_scales([model], start)
    held = _held_populations(model, asked, rests, start) | given
    section = Section.of(model, list(asked), held, start, scales)
    in_plane = _in_plane(section, list(asked), rests, scales)

    times = np.linspace(0, until or _duration(rests, loops, scales.pace), _TIMES)
    if starts is None:
        begins = [np.array([held.get(name, value) for name, value in zip(model.state_names, start, strict=True)])]
    else:
        begins = [_whole_start(section, list(asked), one, scales) for one in starts]
    orbits = list(_orbits(model, begins, times, notes))
    seen: list[Mapping[str, float | np.ndarray]] = [
        *(one.state for one, on in zip(rests, in_plane, strict=True) if on),
        *(one.states for one in loops),
        *orbits,
    ]
    limits = {name: ends or _limits(model, name, seen, scales) for name, ends in asked.items()}
    if starts is None:
        spread = section.at(_points(model, limits, np.array(_SPREAD)))
        orbits += _orbits(model, np.asarray(spread.state)[spread.real][:_MOST_ORBITS], times, notes)

    shares = np.linspace(0, 1, _NODES)
    grid = _points(model, limits, np.stack(np.meshgrid(shares, shares), axis=-1))
    sample = section.at(grid)
    if not sample.real.any():
        unbalanced = f", or no balance of {', '.join(section.balanced)} was found" if section.balanced else ""
        raise StoichjaxError(
            f"These ranges lie outside the region of {model.name}{unbalanced}. Choose other ranges, or give further "
            "states a value with --hold STATE=VALUE (hold=)."
        )
    if held or section.balanced:
        text = (
            f"The nullclines, arrows and switching lines are for {other_states(held, section.balanced)}. Orbits and "
            "cycles are those of the whole model, so they need not follow the arrows, and may cross each other."
        )
        notes.append(remark("other_states", text))
    runs = [
        Line(kind="orbit", name=str(k), points={name: run[name] for name in limits}) for k, run in enumerate(orbits, 1)
    ]
    return Portrait(
        model=model,
        ranges=limits,
        held=held,
        balanced=section.balanced,
        lines=(*_lines(section, limits, grid, sample), *runs),
        equilibria=rests,
        in_plane=in_plane,
        cycles=loops,
        notes=tuple(dict.fromkeys(notes)),
        _sides=tuple(side_labels(model, grid, sample)),
        _grid=_stored_grid(sample),
    )


def _checked_states(model: Model, states: States | None) -> dict[str, tuple[float, float] | None]:
    if len(model.states) < 2:
        raise StoichjaxError(f"A phase plane needs two states, and {model.name} has one. Use `equilibria`.")
    given = states if isinstance(states, Mapping) else dict.fromkeys(states or default_states(model))
    if isinstance(states, str) or len(given) != 2:
        raise StoichjaxError(f"A phase plane needs two different states out of {', '.join(model.state_names)}.")
    asked: dict[str, tuple[float, float] | None] = dict.fromkeys(given)
    for name, ends in given.items():
        if name not in model.state_names:
            raise unknown_name(f"state of {model.name}", name, model.state_names)
        if ends is not None:
            values = as_float(f"The range of {name}", ends)
            state = model.states[model.state_names.index(name)]
            if np.shape(values) != (2,) or not values[0] < values[1] or not np.all(state.allows(values)):
                raise StoichjaxError(
                    f"The range of {name} must be two numbers, {state.allowed_text} and the lower first, but is {ends}."
                )
            asked[name] = (float(values[0]), float(values[1]))
    return asked


def _checked_hold(model: Model, hold: Mapping[str, float], shown: Mapping[str, object]) -> dict[str, float]:
    for name in hold:
        if name not in model.state_names or name in shown:
            raise unknown_name("state to hold", name, (one for one in model.state_names if one not in shown))
    values = dict(zip(model.state_names, model.initial_state(hold), strict=True))
    return {name: float(values[name]) for name in hold}


def _invariant_sets(
    model: Model, start: np.ndarray, with_cycles: bool, notes: list[Note]
) -> tuple[tuple[Equilibrium, ...], tuple[Cycle, ...]]:
    """The lines and the orbits are still of use for a model that the searches refuse."""
    try:
        rests = find_equilibria(model, initial=start)
        loops = find_cycles(model, initial=start) if with_cycles else None
    except StoichjaxError as error:
        warn(note := Note("search_refused", f"The plane shows neither equilibria nor cycles. {error}"))
        notes.append(note)
        return (), ()
    notes += rests.notes
    if loops is None:
        return rests.items, ()
    notes += loops.notes
    return rests.items, loops.items


def _held_populations(
    model: Model, shown: Mapping[str, object], rests: Sequence[Equilibrium], start: np.ndarray
) -> dict[str, float]:
    """The populations off the plane with their pools and quotas, at the equilibrium that a jar most likely shows."""
    names = model.state_names
    best = max(rests, key=lambda one: (bool(one.stable), len(one.present)), default=None)
    values = dict(zip(names, start.tolist(), strict=True)) if best is None else best.state
    owners = state_roles(model).owner
    off = (name for name, owner in zip(names, owners, strict=True) if owner >= 0 and names[owner] not in shown)
    return {name: float(np.nan_to_num(values[name])) for name in off if name not in shown}


def _with_traces(model: Model, names: Sequence[str], points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    biomass = state_roles(model).biomass[[model.state_names.index(name) for name in names]]
    return np.where(biomass, np.maximum(points, _TRACE * sizes), points)


def _points(model: Model, limits: Limits, shares: Float[np.ndarray, "*point 2"]) -> Float[np.ndarray, "*point 2"]:
    low, high = np.array(list(limits.values())).T
    return _with_traces(model, list(limits), low + shares * (high - low), high)


def _state_at(section: Section, shown: Sequence[str], values: Mapping[str, float], scales: Scales) -> Sample:
    point = np.array([values[name] for name in shown], dtype=float)
    return section.at(_with_traces(section.model, shown, point, scales.sizes[list(section.layout.shown)]))


def _in_plane(section: Section, shown: Sequence[str], rests: Sequence[Equilibrium], scales: Scales) -> tuple[bool, ...]:
    """The quota of an absent population says nothing of where an equilibrium is."""
    roles = state_roles(section.model)
    found = []
    for one in rests:
        state = np.array(list(one.state.values()))
        same = np.abs(_state_at(section, shown, one.state, scales).state - state) <= _SAME_STATE * scales.sizes
        found.append(bool(np.all(same | (roles.quota & (state[roles.owner] == 0)))))
    return tuple(found)


def _whole_start(section: Section, shown: Sequence[str], given: Mapping[str, float], scales: Scales) -> np.ndarray:
    names = section.model.state_names
    sample = _state_at(section, shown, given, scales)
    if not sample.real and not set(section.balanced) <= given.keys():
        raise StoichjaxError(
            f"No balance was found at the start {dict(given)}. Give it {', '.join(section.balanced)} too."
        )
    return np.array([given.get(name, value) for name, value in zip(names, sample.state, strict=True)])


def _duration(rests: Sequence[Equilibrium], loops: Sequence[Cycle], pace: float) -> float:
    lifetimes = [-1 / rate for one in rests if one.stable and (rate := one.eigenvalues[0].real) < 0]
    longest = max([*lifetimes, *(one.period for one in loops)], default=_DURATION[0] / pace)
    return float(np.clip(_PERIODS * longest, *np.divide(_DURATION, pace)))


def _orbits(
    model: Model, starts: Sequence[np.ndarray] | np.ndarray, times: np.ndarray, notes: list[Note]
) -> Iterator[dict[str, np.ndarray]]:
    for start in starts:
        try:
            run = simulate(model, times, initial=start, max_steps=_MOST_STEPS)
        except StoichjaxError as error:
            place = ", ".join(f"{name} = {value:.3g}" for name, value in zip(model.state_names, start, strict=True))
            warn(note := Note("orbit_failed", f"The orbit from {place} is not drawn. {error}"))
            notes.append(note)
        else:
            yield dict(zip(model.state_names, np.asarray(run.ys).T, strict=True))


def _limits(
    model: Model, name: str, seen: Sequence[Mapping[str, float | np.ndarray]], scales: Scales
) -> tuple[float, float]:
    """From zero, unless the state is signed, to a little beyond all that is drawn."""
    index = model.state_names.index(name)
    values = np.concatenate([[], *(np.ravel(one[name]) for one in seen)])
    values = values[np.isfinite(values)]
    low = values.min() if model.states[index].signed and len(values) else 0.0
    high = values.max(initial=low)
    margin = _MARGIN * (high - low) or scales.sizes[index]
    return float(low - margin if model.states[index].signed else low), float(high + margin)


def _lines(section: Section, limits: Limits, grid: np.ndarray, sample: Sample) -> Iterator[Line]:
    """A population's rate is taken per head, which parts its nullcline from the axis on which it is absent."""
    model = section.model
    shown = list(section.layout.shown)
    roles = state_roles(model)
    vanishing = (roles.population & ~roles.staged)[shown]

    def quantities(found: Sample) -> np.ndarray:
        with np.errstate(all="ignore"):
            rates = np.where(vanishing, found.rates / found.state[..., shown], found.rates)
        return np.where(found.real[..., None], np.concatenate([rates, found.margins, found.gaps], axis=-1), np.nan)

    lines = zero_lines(lambda points: quantities(section.at(points)), grid, quantities(sample))
    corners = np.array(list(limits.values())).T
    for axis in np.flatnonzero(vanishing & (corners[0] == 0)):
        lines[axis] = np.vstack([lines[axis], np.where(np.arange(2) == axis, 0.0, corners)])
    switches = [*(model.switches[i].name for i, _ in gates(model)), *(jump.name for jump in model.jumps)]
    labels = [*(("nullcline", name) for name in limits), *(("switch", name) for name in switches)]
    for kind, name in dict.fromkeys(labels):
        vertices = np.vstack([line for line, label in zip(lines, labels, strict=True) if label == (kind, name)])
        if len(vertices) and not (kind == "switch" and name in model.branch):
            yield Line(kind=kind, name=name, points=dict(zip(limits, vertices.T, strict=True)))


def _stored_grid(sample: Sample) -> xr.Dataset:
    """Both grids are even over the ranges: `real` from end to end, and `flow` at the centres of its cells."""
    centres = slice(_NODES_PER_ARROW // 2, None, _NODES_PER_ARROW)
    flow = np.where(sample.real[..., None], sample.rates, np.nan)[centres, centres]
    return xr.Dataset({"real": (("row", "column"), sample.real), "flow": (("arrow_row", "arrow_column", "axis"), flow)})

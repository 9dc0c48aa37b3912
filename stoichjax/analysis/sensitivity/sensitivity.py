"""Derivatives and elasticities in all parameters at once."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stoichjax.analysis.sensitivity.kinks import DIRECTIONS, NUDGE, Moves, Slopes, limits, merged
from stoichjax.analysis.sensitivity.result import Sensitivity, item_dataset, run_dataset
from stoichjax.analysis.sensitivity.runs import quantity_names, run_margins, run_slopes, start_names, values_of
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.equilibria.equilibria import TIE
from stoichjax.bifurcation.records import Cycle, Equilibrium, Point, community
from stoichjax.bifurcation.results import Cycles, Equilibria
from stoichjax.bifurcation.tracking.gradients import derivatives
from stoichjax.bifurcation.tracking.track import _system_of
from stoichjax.core.declarations import is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.numerics.steppers.diffrax_solvers import SOLVERS, adaptive_solver
from stoichjax.simulation.integrate import InitialValueProblem, Method
from stoichjax.simulation.run import Run

Item = Equilibrium | Cycle | Point
Subject = Run | Equilibria | Cycles | Diagram | Item
Names = Sequence[str] | str | None
# Closer to a switch than this, a derivative holds over so short a way that the user should know.
_NEAR = 1e-4


def sensitivity(
    subject: Run | Equilibria | Cycles | Diagram | Item,
    model: Model | None = None,
    *,
    parameters: Names = None,
    quantities: Names = None,
) -> Sensitivity:
    """The derivatives and elasticities of a run, of equilibria, of cycles or of a diagram's points.

    `subject` is the result of `simulate`, `equilibria`, `cycles` or `bifurcations`, or one of their items together
    with its `model`. A run is also differentiated by its initial states, named as in "init.P". `parameters` and
    `quantities` choose among all. On a kink the result holds the values for a rising and for a falling parameter.
    """
    if is_traced((subject, model)):
        raise StoichjaxError("sensitivity cannot run under jit, vmap or grad. There, differentiate simulate or track.")
    if not isinstance(subject, Run | Equilibria | Cycles | Diagram | Item):
        raise StoichjaxError(
            "sensitivity takes the result of simulate, equilibria, cycles or bifurcations (along one parameter), "
            f"as in sensitivity(equilibria(model)), but was given {type(subject).__name__}."
        )
    if isinstance(subject, Item) == (model is None):
        raise StoichjaxError("Give the model with a single equilibrium, cycle or point. A whole result holds its own.")
    notes: list[str] = []
    if isinstance(subject, Run):
        model, data = subject.model, _of_run(subject, parameters, quantities, notes)
    elif isinstance(subject, Item):
        assert model is not None
        data = _of_items([subject], model, parameters, quantities, notes)
        data = data.isel(item=0) if data.sizes["item"] == 1 else data
    else:
        model, items = subject.model, subject.points if isinstance(subject, Diagram) else subject.items
        if not items:
            what = {Diagram: "bifurcation in this range", Cycles: "cycle"}.get(type(subject), "equilibrium")
            raise StoichjaxError(
                f"{model.name} has no {what} at these parameters, so there is nothing to differentiate."
            )
        data = _of_items(items, model, parameters, quantities, notes)
    for note in notes:
        warn(note)
    return Sensitivity(model, data, (*getattr(subject, "notes", ()), *notes))


def chosen(what: str, given: Names, known: Sequence[str]) -> tuple[str, ...]:
    """The names that `given` picks from `known`, or all of them."""
    names = tuple(dict.fromkeys(known if given is None else [given] if isinstance(given, str) else given))
    for name in names:
        if name not in known:
            raise unknown_name(what, name, known)
    if not names:
        raise StoichjaxError(f"There is no {what} to work with. Known: {', '.join(known) or 'none'}.")
    return names


def _moves(model: Model, names: Sequence[str], at: np.ndarray) -> Moves:
    steps, allowed = NUDGE * np.abs(at), []
    states = dict(zip(start_names(model), model.states, strict=True))
    for k, name in enumerate(names):
        if name in states:
            # An invader must stay rare all through the run.
            steps[k] = steps[k] or (1e-40 if states[name].population else NUDGE * (states[name].initial or 1.0))
            allowed.append([True, at[k] > 0])
        else:
            steps[k] = steps[k] or NUDGE * (abs(model.declared[name].default) or 1.0)
            allowed.append(model.declared[name].allows(at[k] + np.array([2, -2]) * steps[k]))
    return Moves(at, steps, np.array(allowed))


def _of_run(run: Run, parameters: Names, quantities: Names, notes: list[str]) -> Any:
    if np.ndim(run.status) or not run.ok:
        raise StoichjaxError("sensitivity needs one run that reached its end, not a batch or a failed run.")
    model, settings = run.model, run._settings
    constant = [name for name in model.parameters if name not in run._schedule.level]
    names = chosen("parameter (not an input) or initial state", parameters, [*constant, *start_names(model)])
    quantities = chosen("state or derived quantity", quantities, quantity_names(model))
    course = InitialValueProblem(model, tuple(np.asarray(settings["initial"], dtype=float)), run._schedule)
    tolerances = (None if settings[name] is None else np.float64(settings[name]) for name in ("rtol", "atol"))
    method = Method._make(
        [adaptive_solver(run._solver.lower() if run._solver.lower() in SOLVERS else "tsit5"), *tolerances, 1_000_000]
    )
    times, moves = np.append(settings["start"], run.ts), _moves(model, names, values_of(course, names))

    def evaluate(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes, _ = run_slopes(course, times, method, names, at, quantities)
        return np.asarray(values)[1:], np.asarray(slopes)[1:]

    found = Slopes.smooth(*evaluate(moves.at))
    if np.isnan(found.value).all():
        raise StoichjaxError(
            "The sensitivities of this run overflow or take too many steps, as they do in chaos or in the start of an "
            "absent population that could invade. Shorten the run, or choose fewer parameters."
        )
    if tied := [name for (name, _), margin in zip(model.switches, run_margins(run), strict=True) if margin < TIE]:
        found = limits(evaluate, moves, max(1e-5, 100 * method.rtol))
        notes += _kink_notes("run", f"lies on the kink of {', '.join(tied)}", names, found)
    return run_dataset(np.asarray(run.ts), quantities, dict(zip(names, moves.at, strict=True)), found)


def _of_items(items: Sequence[Item], model: Model, parameters: Names, quantities: Names, notes: list[str]) -> Any:
    along = items[0].parameter if isinstance(items[0], Point) else None
    others = [name for name in _system_of(items[0], model)[0].model.parameters if name != along]
    names = chosen(f"parameter other than {along}" if along else f"parameter of {model.name}", parameters, others)
    moves = _moves(model, names, np.array([model.parameters[name] for name in names]))
    blocks = [
        (label, own, found.zeroed(np.array([_rounding(item, model, name) for name in own])))
        for item in items
        for label, own, found in _of_item(item, model, names, moves, notes)
    ]
    if items[0].setting["pivots"]:
        notes.append(
            "The model conserves a total, which its initial state sets. The derivatives hold that state fixed."
        )
    data = item_dataset(blocks, dict(zip(names, moves.at, strict=True)))
    return data.sel(quantity=list(chosen("quantity", quantities, _in_order(model, data["quantity"].values.tolist()))))


def point_name(point: Point) -> str:
    return f"{point.kind} of {point.population or community(point.present)}"


def _label(item: Item) -> str:
    if isinstance(item, Point):
        return f"{point_name(item)} at {item.parameter} = {item.value:.7g}"
    stability = {True: "stable ", False: "unstable ", None: ""}[item.stable]
    return f"{stability}{type(item).__name__.lower()} of {community(item.present)}".replace("of none", "without life")


def _of_item(
    item: Item, model: Model, names: Sequence[str], moves: Moves, notes: list[str]
) -> list[tuple[str, list[str], Slopes]]:
    """One block of the result, or one for each side where two equilibria coincide on a kink."""
    label, columns = _label(item), [list(model.parameters).index(name) for name in names]
    # A point that splits, or a cycle among a family of neutral ones, is not a function of the parameters.
    if isinstance(item, Point) and item.kind.startswith("branch_point"):
        notes.append(f"The {label} splits under almost any change of the parameters, so it has no derivatives.")
        return [(label, ["value"], Slopes.smooth(np.array([[item.value]]), np.full((1, 1, len(names)), np.nan)))]
    if isinstance(item, Cycle) and (item.stable is None or np.abs(item.multipliers - 1).min() < 1e-6):
        notes.append(f"The {label} is neutral or at a bifurcation, so it has no derivatives.")
        return [(label, ["period"], Slopes.smooth(np.array([[item.period]]), np.full((1, 1, len(names)), np.nan)))]
    values = derivatives(item, model)[0]
    quantities = _in_order(model, list(values))

    def from_side(sides: dict[str, str]) -> Any:
        start = dataclasses.replace(item, switches=item.switches | sides) if sides else item  # type: ignore

        def evaluate(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = derivatives(start, model._with(**dict(zip(names, at, strict=True))))
            return np.array([[values[k] for k in quantities]]), np.array([[slopes[k][columns] for k in quantities]])

        return evaluate

    margins = _margins(item, model)
    tied = {name: sides for name, sides in model.switches if margins.get(name, np.inf) < TIE}
    if not tied and not _repeated(item, values):
        found = Slopes.smooth(*from_side({})(moves.at))
        if not np.isfinite(found.derivative).all():
            notes.append(f"The {label} is degenerate, or is not one of this model, so it has no derivatives.")
        for name in [name for name, margin in margins.items() if margin < _NEAR]:
            notes.append(f"The {label} is within {margins[name]:.1g} of the kink of {name}, where its slopes change.")
        return [(label, quantities, found)]
    place = f"lies on the kink of {', '.join(tied)}" if tied else "has a repeated leading eigenvalue"
    held = {} if len(getattr(item, "mesh", ())) else tied
    starts = [dict(zip(held, sides, strict=True)) for sides in itertools.product(*held.values())]
    each = [limits(from_side(sides), moves) for sides in starts]
    location = np.isin(quantities, [*model.state_names, "value"])
    if (one := merged(each, moves, location)) is not None:
        notes += _kink_notes(label, place, names, one)
        return [(label, quantities, one)]
    labels = [f"{label}, side {', '.join(f'{k}={v}' for k, v in sides.items())}" for sides in starts]
    notes.append(f"The {label} splits in two under some changes, so each side has its own entry.")
    for name, found in zip(labels, each, strict=True):
        notes += _kink_notes(name, place, names, found)
    return [(name, quantities, found) for name, found in zip(labels, each, strict=True)]


def _rounding(item: Item, model: Model, quantity: str) -> float:
    """The size below which a quantity is a rounded zero, whose elasticity would be noise."""
    if isinstance(item, Point):
        return 1e-12 * abs(model.declared[item.parameter].default)
    if isinstance(item, Cycle):
        return 0.0
    if quantity in item.state:
        return np.inf if item.state[quantity] == 0 else 0.0
    return 1e-9 * np.abs(item.eigenvalues).max()


def _in_order(model: Model, quantities: Sequence[str]) -> list[str]:
    """Quantities such as P, period and mean.P, with the states in the model's order."""
    states = model.state_names
    order = [*states, "period", "leading_eigenvalue"]
    order += [f"{part}.{name}" for part in ("mean", "minimum", "maximum", "invasion") for name in states]
    return [name for name in dict.fromkeys([*order, *quantities]) if name in quantities]


def _margins(item: Item, model: Model) -> dict[str, float]:
    """The item's distance from each kink. A cycle that only crosses a kink is smooth, so it counts if it stays."""
    at = model._with(**{item.parameter: np.float64(item.value)}) if isinstance(item, Point) else model
    system, face = _system_of(item, at)
    if not system.kinks.any():
        return {}
    mesh = getattr(item, "mesh", ())
    places = np.array(mesh)[:, 1:] if len(mesh) else [system.coordinates(np.array(list(item.state.values())))]  # type: ignore
    margins = np.sort([np.abs(system.examine(face, (), u).margins) for u in places], axis=0)[min(len(places) - 1, 1)]
    own = getattr(item, "switch", None)
    found = zip(model.switches, margins, system.kinks, strict=True)
    return {name: m for (name, _), m, kink in found if kink and name != own and (m < TIE or not len(mesh))}


def _repeated(item: Item, values: dict[str, float]) -> bool:
    """Whether two eigenvalues share the lead, other than a conjugate pair. Their maximum is a kink too."""
    if not isinstance(item, Equilibrium):
        return False
    close = 1e-7 * np.abs(item.eigenvalues).max()
    leading = np.abs(item.eigenvalues.real - values["leading_eigenvalue"]) <= close
    return int(np.count_nonzero(leading & (item.eigenvalues.imag >= -close))) > 1


def _kink_notes(label: str, place: str, names: Sequence[str], found: Slopes) -> list[str]:
    if not found.kinked.any():
        return []
    note = f"The {label} {place}, so its derivatives in {', '.join(np.array(names)[found.kinked])} are one-sided."
    if (np.isnan(found.value) & np.isfinite(found.sided_value).any(axis=(2, 3))).any():
        note += " Its leading eigenvalue jumps there, and each one-sided figure is that of the side it moves to."
    if found.lost.any():
        moves = ", ".join(f"{DIRECTIONS[direction]} {names[k]}" for k, direction in np.argwhere(found.lost))
        note += f" It ceases to exist on {moves}."
    return [note]

"""Derivatives and elasticities in all parameters at once."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from stoichjax.analysis.sensitivity.items import Item, conserves_totals, differentiate_item, in_order, require_item_of
from stoichjax.analysis.sensitivity.kinks import Nudges
from stoichjax.analysis.sensitivity.result import Sensitivity, item_dataset, run_dataset
from stoichjax.analysis.sensitivity.runs import RepeatedRun, differentiate_run, quantity_names
from stoichjax.bifurcation.diagram.result import Diagram
from stoichjax.bifurcation.records import Point, community
from stoichjax.bifurcation.results import Cycles, Equilibria
from stoichjax.core.declarations import is_traced
from stoichjax.core.deferred import xr
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.core.placement import on_host
from stoichjax.results.notes import Note, Severity
from stoichjax.simulation.run import Run

Subject: TypeAlias = Run | Equilibria | Cycles | Diagram | Item
Names: TypeAlias = Sequence[str] | str | None


@on_host
def sensitivity(
    subject: Subject,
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
    if not isinstance(subject, Subject):
        raise StoichjaxError(
            "sensitivity takes the result of simulate, equilibria, cycles or bifurcations (along one parameter), "
            f"as in sensitivity(equilibria(model)), but was given {type(subject).__name__}."
        )
    if isinstance(subject, Item) == (model is None):
        raise StoichjaxError("Give the model with a single equilibrium, cycle or point. A whole result holds its own.")
    inherited: Sequence[Note] = ()
    if isinstance(subject, Run):
        model = subject.model
        data, notes = _of_run(subject, parameters, quantities)
    elif isinstance(subject, Item):
        assert model is not None
        data, notes = _of_items([subject], model, parameters, quantities)
        if data.sizes["item"] == 1:
            data = data.isel(item=0)
    else:
        model = subject.model
        inherited = subject.notes
        data, notes = _of_items(_listed_items(subject), model, parameters, quantities)
    for note in notes:
        warn(note)
    return Sensitivity(model, data, (*inherited, *notes))


def chosen(what: str, given: Names, known: Sequence[str]) -> tuple[str, ...]:
    """The names that `given` picks from `known`, or all of them."""
    names = tuple(dict.fromkeys(known if given is None else [given] if isinstance(given, str) else given))
    for name in names:
        if name not in known:
            raise unknown_name(what, name, known)
    if not names:
        raise StoichjaxError(f"There is no {what} to work with. Known: {', '.join(known) or 'none'}.")
    return names


def point_name(point: Point) -> str:
    return f"{point.kind} of {point.population or community(point.present)}"


def _of_run(run: Run, parameters: Names, quantities: Names) -> "tuple[xr.Dataset, list[Note]]":
    repeated = RepeatedRun.of(run)
    arguments = repeated.arguments
    names = chosen("parameter (not an input) or initial state", parameters, list(arguments))
    wanted = chosen("state or derived quantity", quantities, quantity_names(run.model))
    nudges = Nudges.of(run.model, names, np.array([arguments[name] for name in names], dtype=float))
    slopes, notes = differentiate_run(repeated, nudges, wanted)
    return run_dataset(np.asarray(run.ts), wanted, nudges.values, slopes), notes


def _of_items(
    items: Sequence[Item], model: Model, parameters: Names, quantities: Names
) -> "tuple[xr.Dataset, list[Note]]":
    require_item_of(items[0], model)
    along = items[0].parameter if isinstance(items[0], Point) else None
    others = [name for name in model.parameters if name != along]
    names = chosen(f"parameter other than {along}" if along else f"parameter of {model.name}", parameters, others)
    nudges = Nudges.of(model, names, np.array([model.parameters[name] for name in names]))
    entries = []
    notes = []
    for item in items:
        own_entries, own_notes = differentiate_item(item, _label(item), model, nudges)
        entries += own_entries
        notes += own_notes
    if conserves_totals(items[0]):
        text = "The model conserves a total, which its initial state sets. The derivatives hold that state fixed."
        notes.append(Note("total_held_fixed", text))
    data = item_dataset(entries, nudges.values)
    wanted = chosen("quantity", quantities, in_order(model, data["quantity"].values.tolist()))
    return data.sel(quantity=list(wanted)), notes


def _listed_items(result: Equilibria | Cycles | Diagram) -> Sequence[Item]:
    items = result.points if isinstance(result, Diagram) else result.items
    if not items:
        what = {Diagram: "bifurcation in this range", Cycles: "cycle"}.get(type(result), "equilibrium")
        doubts = [note for note in result.notes if note.severity is Severity.WARNING]
        raise StoichjaxError(
            f"The search found no {what} for {result.model.name}, so there is nothing to differentiate."
            + (f" It may have missed one: {doubts[0]}" if doubts else "")
        )
    return items


def _label(item: Item) -> str:
    if isinstance(item, Point):
        return f"{point_name(item)} at {item.parameter} = {item.value:.7g}"
    stability = {True: "stable ", False: "unstable ", None: ""}[item.stable]
    living = f"of {community(item.present)}" if item.present else "without life"
    return f"{stability}{type(item).__name__.lower()} {living}"

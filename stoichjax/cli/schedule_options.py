"""The options for timed events and for parameters that change over time, alone or with --set and --init."""

import dataclasses
import re
import shlex
from typing import TYPE_CHECKING, Annotated, TypedDict

import typer

from stoichjax.cli.options import initial, number, numbers, pairs
from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    from stoichjax.simulation.schedule import Event, Input

# TIMES:ACTION, where the times may be left out and the action is dilute=AMOUNT, STATE+AMOUNT or STATE*AMOUNT.
# The times may be @COL, and the name of a column may hold any sign.
_EVENT = re.compile(
    r"(?:(?P<times>[^:@]+|@.+):)?\s*(?:dilute\s*=|(?P<state>[^:+*]+?)\s*(?P<sign>[+*]))\s*(?P<amount>.+)"
)
_INPUT_FORM = "--input NAME=T:VALUE,..."

Events = Annotated[
    list[str] | None,
    typer.Option(
        "--event",
        metavar="TIMES:ACTION",
        help="As in 10:C+0.1, 10:P*0.5 or 7,14:dilute=0.2. With a table, C+@COL reads times and amounts from it, "
        "@COL:C+0.1 acts where COL says yes, and an amount may be a name for --free.",
    ),
]
Inputs = Annotated[
    list[str] | None,
    typer.Option(
        "--input",
        metavar="NAME=T:VALUE,...",
        help="A parameter that steps over time, or NAME=@COL with a table. End with ',linear' to join by lines.",
    ),
]


class Changes(TypedDict):
    """How the jars of a forecast differ from those of its source, as the arguments of `predict` and `risk`."""

    parameters: dict[str, float]
    initial: dict[str, float]
    inputs: dict[str, "Input"]
    events: list["Event"]


def changes(
    set_: list[str] | None, init: list[str] | None, input_: list[str] | None, event: list[str] | None
) -> Changes:
    return Changes(
        parameters=numbers(set_, "--set NAME=VALUE"),
        initial=initial(init),
        inputs=inputs_without_table(input_),
        events=events(event),
    )


def events(items: list[str] | None) -> list["Event"]:
    """Additions in a row with the same times are one event, so that a population can come with its pools."""
    found: list[Event] = []
    for event in map(_event, items or []):
        last = found[-1] if found else None
        if last and last.add and event.add and last.time == event.time and last.add.keys().isdisjoint(event.add):
            found[-1] = dataclasses.replace(last, add={**last.add, **event.add})
        else:
            found.append(event)
    return found


def _event(item: str) -> "Event":
    from stoichjax.simulation.schedule import Event

    if not (match := _EVENT.fullmatch(item)):
        raise StoichjaxError(f"Expected --event 10:C+0.1, 10:P*0.5 or 7,14:dilute=0.2, but got {item!r}.")
    where = f"--event {item}"
    from_column = match["amount"].startswith("@")
    if not from_column and "@" in match["amount"]:
        action, _, column = item.rpartition("@")
        raise StoichjaxError(
            f"In {where}, the column gives the times, so it comes first: --event {shlex.quote(f'@{column}:{action}')}."
        )
    if not match["times"] and not from_column:
        raise StoichjaxError(f"{where} needs a time, as in 10:{item}.")
    amount = match["amount"] if from_column or match["amount"].isidentifier() else number(match["amount"], where)
    times = match["times"]
    if times and not times.startswith("@"):
        times = [number(time, where) for time in times.split(",")]
    if match["sign"] == "+":
        return Event(times, add={match["state"]: amount})
    if match["sign"] == "*":
        return Event(times, multiply={match["state"]: amount})
    return Event(times, dilute=amount)


def inputs(items: list[str] | None) -> dict[str, "Input | str"]:
    """Each input, or "@COL" for one that a table holds."""
    given = pairs(items, _INPUT_FORM)
    return {name: text if text.startswith("@") else _input(name, text) for name, text in given.items()}


def inputs_without_table(items: list[str] | None) -> dict[str, "Input"]:
    return {name: _input(name, text) for name, text in pairs(items, _INPUT_FORM).items()}


def _input(name: str, text: str) -> "Input":
    from stoichjax.simulation.schedule import Input

    knots = [knot.split(":") for knot in text.removesuffix(",linear").split(",")]
    if any(len(knot) != 2 for knot in knots):
        raise StoichjaxError(f"Expected --input {name}=0:1.5,10:2 (times and values), but got {name}={text}.")
    times = [number(time, f"--input {name}") for time, _ in knots]
    values = [number(value, f"--input {name}") for _, value in knots]
    return Input(times, values, linear=text.endswith(",linear"))

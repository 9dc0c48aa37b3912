"""The options for timed events and for parameters that change over time."""

import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stoichjax.cli.options import number, pairs
from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    from stoichjax.simulation.schedule import Event

Events = Annotated[
    list[str] | None,
    typer.Option(
        "--event",
        metavar="TIMES:ACTION",
        help="As in 10:C+0.1, 10:P*0.5 or 7,14:dilute=0.2. With a table, C+@COL reads times and amounts from it.",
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


def events(items: list[str] | None) -> list["Event"]:
    from stoichjax.simulation.schedule import Event

    found = []
    for item in items or []:
        if not (match := re.fullmatch(r"(?:([^:@]+):)?\s*(?:dilute\s*=|([^:+*]+?)\s*([+*]))\s*(.+)", item)):
            raise StoichjaxError(f"Expected --event 10:C+0.1, 10:P*0.5 or 7,14:dilute=0.2, but got {item!r}.")
        times, state, sign, text = match.groups()
        if not times and not text.startswith("@"):
            raise StoichjaxError(f"--event {item} needs a time, as in 10:{item}.")
        amount = text if text.startswith("@") else number(text, f"--event {item}")
        action: dict[str, Any] = {"add" if sign == "+" else "multiply": {state: amount}} if sign else {"dilute": amount}
        found.append(Event(times and [number(time, f"--event {item}") for time in times.split(",")], **action))
    return found


def inputs(items: list[str] | None) -> dict[str, Any]:
    from stoichjax.simulation.schedule import Input

    found: dict[str, Any] = {}
    for name, text in pairs(items, "--input NAME=T:VALUE,...").items():
        if text.startswith("@"):
            found[name] = text
            continue
        knots = [knot.split(":") for knot in text.removesuffix(",linear").split(",")]
        if any(len(knot) != 2 for knot in knots):
            raise StoichjaxError(f"Expected --input {name}=0:1.5,10:2 (times and values), but got {name}={text}.")
        times, values = ([number(knot[i], f"--input {name}") for knot in knots] for i in (0, 1))
        found[name] = Input(times, values, linear=text.endswith(",linear"))
    return found

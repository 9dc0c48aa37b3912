"""The options of the commands that read a table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stoichjax.cli.options import pairs
from stoichjax.core.errors import unknown_name

if TYPE_CHECKING:
    from stoichjax.tables.observations import Observations

_READING = {
    "sheet": "NAME",
    "header": "LINE",
    "delimiter": "CHARACTER",
    "decimal": "point|comma",
    "encoding": "NAME",
    "dates": "dmy|mdy|ymd",
    "missing": "TEXT",
    "long": "NAMES,VALUES|no",
    "wide": "PATTERN",
    "fill": "COL",
    "ratios": "mass|molar",
}

Table = Annotated[Path, typer.Argument(metavar="TABLE", help="A CSV, TSV or xlsx file.")]
Time = Annotated[
    list[str] | None,
    typer.Option("--time", metavar="COL", help="The time column. Repeat it if each serves the columns to its right."),
]
Series = Annotated[
    list[str] | None,
    typer.Option("--series", metavar="COL", help="The column that tells jars apart. Repeat it to combine columns."),
]
Observe = Annotated[
    list[str] | None,
    typer.Option("--observe", metavar="STATE=COL[*FACTOR]", help="The state equals the column times the factor."),
]
Read = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="OPTION=VALUE",
        help=f"Settle what the file leaves open: {', '.join(f'{name}={form}' for name, form in _READING.items())}.",
    ),
]


def table_keywords(
    time: list[str] | None, series: list[str] | None, observe: list[str] | None, read: list[str] | None
) -> dict[str, Any]:
    """The keywords of `read_table` that these flags give. A flag that is absent gives none."""
    form = "--read OPTION=VALUE"
    lists: dict[str, list[str]] = {"time": time or [], "series": series or [], "missing": [], "fill": []}
    single = []
    for item in read or []:
        ((name, value),) = pairs([item], form).items()
        if name not in _READING:
            raise unknown_name("option of --read", name, _READING)
        if name in lists:
            lists[name].append(value)
        else:
            single.append(item)
    given = {**lists, **pairs(single, form), "observe": pairs(observe, "--observe STATE=COL[*FACTOR]")}
    return {name: value for name, value in given.items() if value}


def load_table(
    table: Path, time: list[str] | None, series: list[str] | None, observe: list[str] | None, read: list[str] | None
) -> "Observations":
    from stoichjax.tables.read import read_table

    return read_table(table, **table_keywords(time, series, observe, read))

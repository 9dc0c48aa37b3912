"""`stoichjax check`: show how a table is understood."""

import warnings
from typing import Annotated

import typer

from stoichjax.cli.options import Json
from stoichjax.cli.output import print_json
from stoichjax.cli.table_options import Observe, Read, Series, Table, Time, load_table
from stoichjax.core.errors import StoichjaxWarning


def command(
    table: Table,
    time: Time = None,
    series: Series = None,
    observe: Observe = None,
    read: Read = None,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Also show which columns this model would observe.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show how a table is understood: its series, times, columns and gaps."""
    from stoichjax.tables.summary import summarise

    # The report lists the reader's doubts itself.
    with warnings.catch_warnings(action="ignore", category=StoichjaxWarning):
        data = load_table(table, time, series, observe, read)
    if model is not None:
        from stoichjax.models import catalogue

        data = data.for_model(catalogue.model(model))
    if as_json:
        print_json(summarise(data))
    else:
        print(data)

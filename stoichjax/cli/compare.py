"""`stoichjax compare`."""

from pathlib import Path
from typing import Annotated

import typer

from stoichjax.cli import options
from stoichjax.cli.output import Output
from stoichjax.core.errors import StoichjaxError


def command(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT.nc...", help="Saved fits, or saved posteriors.")],
    trust: options.Trust = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Save the table.")] = None,
    json: options.Json = False,
) -> None:
    """Compare models on the same data: fits by AIC, posteriors by leave-one-out prediction."""
    if out and out.suffix.lower() != ".csv":
        raise StoichjaxError("A comparison is saved as a table: end the name with .csv.")
    output = Output(out, None, json, results)

    from stoichjax.inference.compare import compare
    from stoichjax.results.load import load

    stems_differ = len({path.stem for path in results}) == len(results)
    loaded = {path.stem if stems_differ else str(path): load(path, trust=trust) for path in results}
    output.deliver(compare(loaded))

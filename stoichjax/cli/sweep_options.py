"""What `sweep` and `lyapunov` share: their cells, where they run, and how their dataset is written."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stoichjax.cli import options
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.ranges import Range, parse_number, parse_range

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    from stoichjax.sweeps.execution.executors import DaskClient

Axes = Annotated[
    list[str] | None, typer.Argument(metavar="NAME=LO:HI:COUNT[:log]...", help="A parameter, or init.STATE, to vary.")
]
Rtol = Annotated[float, typer.Option(help="Tolerance on the way to an attractor.")]
Solver = Annotated[
    str, typer.Option(metavar="NAME", help="auto, which also suits stiff models, or a diffrax solver such as kvaerno5.")
]
Device = Annotated[str | None, typer.Option(metavar="KIND[:N]", help="cpu, gpu or gpu:1. Default: all local ones.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]
Progress = Annotated[bool | None, typer.Option(help="Show a progress bar. Default: on a terminal.")]

_FORM = "NAME=LO:HI:COUNT, NAME=LO:HI:COUNT:log or NAME=A,B,C"
# The result of the smallest model takes about this many bytes for each cell. The sweep checks again for the real one.
_LEAST_BYTES_PER_CELL = 64
_CONNECTION_SECONDS = 10


def parse_axes(axes: list[str] | None, settings: list[str] | None, init: list[str] | None) -> dict[str, "np.ndarray"]:
    """The values of each axis. A grid that cannot fit in memory is refused before they are made."""
    fixed = {*options.pairs(settings, "--set NAME=VALUE"), *options.initial(init)}
    parsed: dict[str, Range | list[float]] = {}
    for name, text in options.pairs(axes, _FORM).items():
        where = f"{name}={text}"
        if name.removeprefix("init.") in fixed:
            raise StoichjaxError(f"{name} is both swept and fixed. Leave out its --set or --init.")
        if ":" in text:
            parsed[name] = parse_range(text, where, _FORM, counted=True, allow_log=True)
        else:
            parsed[name] = [parse_number(value, where) for value in text.split(",")]

    import numpy as np

    from stoichjax.sweeps.grid import require_room

    counts = ((axis.count or 1) if isinstance(axis, Range) else len(axis) for axis in parsed.values())
    require_room(math.prod(counts), _LEAST_BYTES_PER_CELL)
    return {name: axis.points() if isinstance(axis, Range) else np.array(axis) for name, axis in parsed.items()}


def read_sets(path: Path) -> "pd.DataFrame":
    """Scattered parameter sets, from a table with their names in its first row."""
    import pandas as pd

    try:
        rows = pd.read_csv(path, header=None, dtype=str, encoding="utf-8-sig", keep_default_na=False)
    except (OSError, ValueError) as error:
        raise StoichjaxError(
            f"Cannot read {path} as a CSV table: {getattr(error, 'strerror', None) or error}"
        ) from None
    names = [name.strip() for name in rows.iloc[0]]
    values = [
        [parse_number(text, f"set {number} of {path}, column {name},") for name, text in zip(names, row, strict=True)]
        for number, row in enumerate(rows.values[1:], 1)
    ]
    return pd.DataFrame(values, columns=names)


@contextlib.contextmanager
def connected(scheduler: str | None) -> Iterator["DaskClient | None"]:
    """A Dask client of the scheduler at this address, or None."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise StoichjaxError("--scheduler needs Dask: pip install 'stoichjax[dask]'.") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StoichjaxError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Give the address that it prints, tcp://HOST:PORT."
        ) from None
    with client:
        yield client


def is_table(out: Path) -> bool:
    return out.suffix.lower() == ".csv"


def write(result: "xr.Dataset", out: Path) -> None:
    from stoichjax.results.netcdf import save
    from stoichjax.sweeps.dataset import to_table

    if is_table(out):
        from stoichjax.tables.export import write_csv

        write_csv(to_table(result), out)
    else:
        save(result, out)

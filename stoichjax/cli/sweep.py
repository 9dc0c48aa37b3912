"""`stoichjax sweep`: the attractor in every cell of a grid."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stoichjax.cli import options
from stoichjax.cli.output import Output, print_json, save_figure
from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    import xarray as xr

_FORM = "NAME=LO:HI:COUNT, NAME=LO:HI:COUNT:log or NAME=A,B,C"
Axes = Annotated[
    list[str] | None, typer.Argument(metavar="NAME=LO:HI:COUNT[:log]...", help="A parameter, or init.STATE, to vary.")
]
Rtol = Annotated[float, typer.Option(help="Tolerance on the way to an attractor.")]
Device = Annotated[str | None, typer.Option(metavar="KIND[:N]", help="cpu, gpu or gpu:1. Default: all local ones.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]
Progress = Annotated[bool | None, typer.Option(help="Show a progress bar. Default: on a terminal.")]


def command(
    model: options.ModelName,
    axes: Axes = None,
    sets: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Scattered sets, one a row, for no grid.")
    ] = None,
    settings: options.Set = None,
    init: options.Init = None,
    smooth: options.Smooth = None,
    branch: options.Branch = None,
    starts: Annotated[int, typer.Option(help="Above 1: find every attractor, from this many starts a cell.")] = 1,
    seed: options.Seed = 0,
    orbits: Annotated[bool, typer.Option("--orbits", help="Make an orbit diagram along the one axis.")] = False,
    rtol: Rtol = 1e-6,
    max_steps: Annotated[int, typer.Option(help="Steps after which a start is left unresolved.")] = 3_000_000,
    chunk: Annotated[int | None, typer.Option(metavar="CELLS", help="Cells that are stored together.")] = None,
    device: Device = None,
    scheduler: Scheduler = None,
    progress: Progress = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Map the attractors over a grid. With --out FILE.nc, the same command resumes an interrupted sweep."""
    Output(out, plot, as_json, [*inputs(model), *filter(None, [sets])])
    if bool(axes) == bool(sets):
        raise StoichjaxError("Give either axes, such as b=0.1:6:64 N_T=0.01:0.3:64, or --sets FILE.csv.")
    if orbits and (starts != 1 or chunk):
        raise StoichjaxError("--orbits follows one start and stores no chunks. Leave out --starts and --chunk.")
    over = _read_sets(sets) if sets else parse_axes(axes, settings, init)
    if plot and not sets and sum(len(values) > 1 for values in over.values()) > 2:
        raise StoichjaxError(
            "--plot draws one or two axes. Save the sweep with --out, and draw slices of it in Python."
        )
    import stoichjax as sj

    built, stored = options.build_model(model, settings, smooth, branch), not orbits and out and not is_table(out)
    with connected(scheduler) as client:
        shared = {"rtol": rtol, "max_steps": max_steps, "device": device, "client": client, "progress": progress}
        shared["initial"] = options.initial(init)
        if orbits:
            result = sj.orbit_diagram(built, over, **shared)
        else:
            result = sj.sweep(built, over, starts=starts, seed=seed, chunk=chunk, out=out if stored else None, **shared)
    if out and not stored:
        write(result, out)
    _report(result, as_json)
    if plot:
        save_figure((sj.plot.orbit_diagram if orbits else sj.plot.regimes)(result), plot)


def inputs(model: str) -> list[str]:
    """The file of a user's model."""
    return [model.rpartition(":")[0]] if ":" in model else []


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


def parse_axes(axes: list[str] | None, settings: list[str] | None, init: list[str] | None) -> dict[str, Any]:
    """The values of each axis. A grid that cannot fit in memory is refused before they are made."""
    import numpy as np

    from stoichjax.sweeps.grid import require_room

    fixed = {*options.pairs(settings, "--set NAME=VALUE"), *options.initial(init)}
    spans, listed = {}, {}
    given = options.pairs(axes, _FORM)
    for name, text in given.items():
        where, parts = f"{name}={text}", text.split(":")
        if name.removeprefix("init.") in fixed:
            raise StoichjaxError(f"{name} is both swept and fixed. Leave out its --set or --init.")
        if len(parts) == 1:
            listed[name] = np.array([options.number(value, where) for value in text.split(",")])
            continue
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise StoichjaxError(f"Expected {_FORM}, but got {where}.")
        low, high, count = (options.number(part, where) for part in parts[:3])
        if not (count >= 1 and count.is_integer()) or (count == 1 and low != high):
            raise StoichjaxError(f"COUNT in {where} must be a whole number, and at least 2 to span a range.")
        if not math.isfinite(high - low) or (parts[3:] and min(low, high) <= 0):
            raise StoichjaxError(f"LO and HI in {where} must be finite, and above zero on a log axis.")
        spans[name] = (np.geomspace if parts[3:] else np.linspace, low, high, int(count))
    require_room(math.prod([*(span[3] for span in spans.values()), *map(len, listed.values())]), 64)
    return {name: listed[name] if name in listed else spans[name][0](*spans[name][1:]) for name in given}


def _read_sets(path: Path) -> Any:
    import pandas as pd

    try:
        rows = pd.read_csv(path, header=None, dtype=str, encoding="utf-8-sig", keep_default_na=False)
    except (OSError, ValueError) as error:
        raise StoichjaxError(
            f"Cannot read {path} as a CSV table: {getattr(error, 'strerror', None) or error}"
        ) from None
    names = [name.strip() for name in rows.iloc[0]]
    values = [
        [options.number(text, f"set {number} of {path}, column {name},") for name, text in zip(names, row, strict=True)]
        for number, row in enumerate(rows.values[1:], 1)
    ]
    return pd.DataFrame(values, columns=names)


@contextlib.contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """A Dask client of the scheduler at this address, or None."""
    if scheduler is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise StoichjaxError("--scheduler needs Dask: pip install 'stoichjax[dask]'.") from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StoichjaxError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Give the address that it prints, tcp://HOST:PORT."
        ) from None
    with client:
        yield client


def _report(result: "xr.Dataset", as_json: bool) -> None:
    import numpy as np

    from stoichjax.results.text import table
    from stoichjax.sweeps.dataset import counts, regime_names

    kinds, present, exponent = (result[name].values for name in ("attractor", "present", "lyapunov"))
    numbers, found = regime_names(kinds, present, exponent, result["population"].values.tolist())
    regimes = {name: int(cells) for (*_, name), cells in zip(found, np.bincount(numbers.ravel()), strict=True)}
    several = {"multistable": int((result["attractors"] > 1).sum())} if "attractors" in result else {}
    if as_json:
        print_json({"counts": counts(result), "regimes": regimes, **several})
    else:
        rows = [(name, cells, f"{cells / numbers.size:.1%}") for name, cells in (regimes | several).items()]
        print(table(("regime", "cells", "share"), rows))

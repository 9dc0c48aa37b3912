"""`stoichjax scan`: the bifurcations along one parameter in every cell of a grid."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stoichjax.cli import options, sweep_options
from stoichjax.cli.output import Output, print_json, save_figure
from stoichjax.cli.sweep import inputs
from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    import xarray as xr

_EXAMPLE = "b=0:16 N_T=0.01:0.3:100"


def command(
    model: options.ModelName,
    axes: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=LO:HI [NAME=LO:HI:COUNT[:log]]...",
            help="The range without a count is followed. The others make the grid of cells, as for sweep.",
        ),
    ],
    sets: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Scattered sets, one a row, for no grid.")
    ] = None,
    cycles: Annotated[
        bool, typer.Option(help="Add the bifurcations of cycles, by a full diagram of each cell.")
    ] = False,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Search every cell fully for isolated branches.")
    ] = False,
    settings: options.Set = None,
    init: options.Init = None,
    smooth: options.Smooth = None,
    branch: options.Branch = None,
    chunk: Annotated[int | None, typer.Option(metavar="CELLS", help="Cells that are stored together.")] = None,
    device: sweep_options.Device = None,
    scheduler: sweep_options.Scheduler = None,
    progress: sweep_options.Progress = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find the bifurcations along one parameter, for a grid of others. With --out FILE.nc, the same command resumes."""
    Output(out, plot, as_json, [*inputs(model), *filter(None, [sets])])
    followed = [axis for axis in axes if axis.count(":") == 1]
    others = [axis for axis in axes if axis not in followed]
    if len(followed) != 1:
        raise StoichjaxError(f"Give exactly one range without a count, which is the one to follow, as in {_EXAMPLE}.")
    if bool(others) == bool(sets):
        raise StoichjaxError(f"Give the cells either as axes, as in {_EXAMPLE}, or as --sets FILE.csv.")
    along = options.ranges(followed)
    if fixed := set(along) & set(options.pairs(settings, "--set NAME=VALUE")):
        raise StoichjaxError(f"{fixed.pop()} is both followed and fixed. Leave out its --set.")
    over = sweep_options.read_sets(sets) if sets else sweep_options.parse_axes(others, settings, init)
    if plot and not sets and sum(len(values) > 1 for values in over.values()) > 2:
        raise StoichjaxError("--plot draws one or two axes. Save the scan with --out, and draw slices of it in Python.")
    import stoichjax as sj

    built = options.build_model(model, settings, smooth, branch, init, along if sets else {**along, **over})
    as_table = out is not None and sweep_options.is_table(out)
    with sweep_options.connected(scheduler) as client:
        result = sj.scan(
            built,
            along,
            over,
            cycles=cycles,
            thorough=thorough,
            initial=options.initial(init),
            out=None if as_table else out,
            chunk=chunk,
            device=device,
            client=client,
            progress=progress,
        )
    if out and as_table:
        from stoichjax.analysis.scan.dataset import to_table
        from stoichjax.tables.export import write_csv

        write_csv(to_table(result), out)
    _report(result, as_json)
    if plot:
        save_figure(lambda: sj.plot.scan(result), plot)


def _report(result: "xr.Dataset", as_json: bool) -> None:
    from stoichjax.analysis.scan.dataset import summary
    from stoichjax.results.notes import read_notes
    from stoichjax.results.text import table

    name, counts, points = found = summary(result)
    if as_json:
        print_json(found._asdict() | {"warnings": read_notes(result.attrs)})
        return
    rows = [[point[key] for key in ("point", "cells", "lowest", "highest")] for point in points]
    header = ("bifurcation", "cells", f"lowest {name}", f"highest {name}")
    print(table(header, rows, 7) if rows else f"No bifurcation was found along {name} in any cell.")
    print(f"\nCells: {', '.join(f'{count:,} {status}' for status, count in counts.items() if count)}")

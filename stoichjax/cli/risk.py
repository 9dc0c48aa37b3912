"""`stoichjax risk`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from stoichjax.cli import options, schedule_options, sweep_options
from stoichjax.cli.output import Output
from stoichjax.core.errors import StoichjaxError


def command(
    source: Annotated[str, typer.Argument(metavar="MODEL_OR_RESULT", help="A model, or the result of fit or sample.")],
    below: Annotated[list[str], typer.Option(metavar="STATE=LEVEL", help="With several, any one of them counts.")],
    until: Annotated[float, typer.Option(metavar="T", help="The end time. A model starts at 0.")],
    axes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=LO:HI:COUNT[:log]]...", help="One or two of: a parameter, init.X, process.X."),
    ] = None,
    runs: Annotated[int, typer.Option(min=2, help="Runs at each point.")] = 1000,
    seed: options.Seed = 0,
    set_: options.SetWithNoise = None,
    init: options.Init = None,
    smooth: options.Smooth = None,
    branch: options.Branch = None,
    event: schedule_options.Events = None,
    input_: schedule_options.Inputs = None,
    solver: sweep_options.Solver = "auto",
    step: options.NoiseStep = None,
    progress: sweep_options.Progress = None,
    model: options.OwnModel = None,
    trust: options.Trust = False,
    out: options.Out = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Give the probability that a population falls below a level by a time."""
    path = Path(source)
    saved = path.suffix.lower() == ".nc" or (path.is_file() and path.suffix.lower() not in (".py", ".r"))
    output = Output(out, plot, json, [path] if path.is_file() else [])
    levels = options.numbers(below, "--below STATE=LEVEL")
    over = sweep_options.parse_axes(axes, set_, init)
    if saved and (smooth or branch):
        raise StoichjaxError("--smooth and --branch are for a model. A result keeps the model that it was fitted with.")

    from stoichjax.analysis.forecast.risk import risk

    changes = schedule_options.changes(set_, init, input_, event)
    varied: dict[str, Iterable[float]] = {**over, **{name: [value] for name, value in changes["parameters"].items()}}
    result = risk(
        options.load_result(path, model, trust)
        if saved
        else options.build_model(source, None, smooth, branch, init, varied),
        over,
        below=levels,
        until=until,
        **changes,
        runs=runs,
        seed=seed,
        solver=solver,
        step=step,
        progress=progress,
    )
    output.deliver(result)

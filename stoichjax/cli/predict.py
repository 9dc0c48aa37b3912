"""`stoichjax predict`."""

from typing import Annotated

import typer

from stoichjax.cli import options, schedule_options
from stoichjax.cli.output import Output


def command(
    source: options.Fitted,
    until: Annotated[float, typer.Option(metavar="T", help="The end time, on the clock of the table.")],
    set_: options.SetWithNoise = None,
    init: options.Init = None,
    event: schedule_options.Events = None,
    input_: schedule_options.Inputs = None,
    new: Annotated[bool, typer.Option("--new", help="A new jar from the start. Any change implies this.")] = False,
    points: Annotated[int, typer.Option(min=2, help="How many evenly spaced times to report.")] = 101,
    runs: Annotated[int, typer.Option(help="Runs behind each band.")] = 1000,
    seed: options.Seed = 0,
    model: options.OwnModel = None,
    trust: options.Trust = False,
    out: options.Out = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Give bands for later times of the fitted jars, or for a new treatment."""
    output = Output(out, plot, json, [source])

    from stoichjax.analysis.forecast.predict import predict

    changes = schedule_options.changes(set_, init, input_, event)
    result = predict(
        options.load_result(source, model, trust),
        until=until,
        **changes,
        new=new,
        points=points,
        runs=runs,
        seed=seed,
    )
    output.deliver(result)

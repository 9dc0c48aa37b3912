"""`stoichjax lyapunov`: the Lyapunov spectrum and the Kaplan-Yorke dimension."""

from typing import Annotated

import typer

from stoichjax.cli import options, sweep
from stoichjax.cli.output import Output, print_json


def command(
    model: options.ModelName,
    axes: sweep.Axes = None,
    settings: options.Set = None,
    init: options.Init = None,
    smooth: options.Smooth = None,
    branch: options.Branch = None,
    count: Annotated[int | None, typer.Option(help="Only this many of the largest exponents.")] = None,
    duration: Annotated[float | None, typer.Option(metavar="TIME", help="Average over this long.")] = None,
    rtol: sweep.Rtol = 1e-6,
    max_steps: Annotated[int, typer.Option(help="Steps after which a cell is given up.")] = 20_000_000,
    device: sweep.Device = None,
    scheduler: sweep.Scheduler = None,
    progress: sweep.Progress = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Lyapunov exponents of the attractor that the model reaches, at one parameter set or along axes."""
    Output(out, None, as_json, sweep.inputs(model))
    import stoichjax as sj
    from stoichjax.results.text import cell, table
    from stoichjax.sweeps.dataset import to_table
    from stoichjax.sweeps.outcome import KINDS

    built, over = options.build_model(model, settings, smooth, branch), sweep.parse_axes(axes, settings, init)
    with sweep.connected(scheduler) as client:
        result = sj.lyapunov(
            built, over, initial=options.initial(init), count=count, duration=duration, rtol=rtol,
            max_steps=max_steps, device=device, client=client, progress=progress,
        )  # fmt: skip
    if out:
        sweep.write(result, out)
    if as_json:
        kinds = result["attractor"].values.choose(KINDS)
        figures = {name: values.values for name, values in result.data_vars.items()}
        print_json(figures | {"attractor": kinds, "axes": {name: axis.values for name, axis in result.coords.items()}})
    elif over:
        frame = to_table(result)
        print(table(list(frame.columns), frame.itertuples(index=False), 4))
    else:
        print(table(("exponent", "error"), zip(result["exponents"].values, result["error"].values, strict=True), 4))
        print(f"\nAttractor: {KINDS[int(result['attractor'])]}")
        print(f"Kaplan-Yorke dimension: {cell(float(result['kaplan_yorke']), 4)}")

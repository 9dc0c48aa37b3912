"""`stoichjax portrait`."""

from typing import Annotated

import typer

from stoichjax.cli import options
from stoichjax.cli.output import Output

Many = list[str] | None


def command(
    model: options.ModelName,
    states: Annotated[
        Many, typer.Argument(metavar="[STATE[=LO:HI] STATE[=LO:HI]]", help="Default: the first and last population.")
    ] = None,
    hold: Annotated[Many, typer.Option(metavar="STATE=VALUE", help="The value of a state off the plane.")] = None,
    starts: Annotated[
        Many, typer.Option("--from", metavar="STATE=VALUE,...", help="Start an orbit here. Repeat it for more.")
    ] = None,
    until: Annotated[float | None, typer.Option(metavar="T", help="How long the orbits run.")] = None,
    cycles: Annotated[bool, typer.Option(help="Seek cycles, which takes longer.")] = True,
    settings: options.Set = None,
    init: options.Init = None,
    smooth: options.Smooth = None,
    branch: options.Branch = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Draw the phase plane: nullclines, switching lines, equilibria, cycles and orbits."""
    output = Output(out, plot, as_json)
    names = [text.partition("=")[0].strip() for text in states or []]
    shown = dict.fromkeys(names) | options.ranges([text for text in states or [] if "=" in text])
    held = options.numbers(hold, "--hold STATE=VALUE")
    begins = [options.numbers(text.split(","), "--from STATE=VALUE,STATE=VALUE") for text in starts or []]

    from stoichjax.analysis.portrait.portrait import portrait

    built = options.build_model(model, settings, smooth, branch, init)
    output.deliver(
        portrait(
            built,
            shown or None,
            initial=options.initial(init),
            hold=held,
            starts=begins or None,
            until=until,
            cycles=cycles,
        )
    )

"""`stoichjax design`."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from stoichjax.cli import options
from stoichjax.cli.output import Output
from stoichjax.cli.sensitivity import Names, listed
from stoichjax.core.errors import StoichjaxError

_MOST_CANDIDATES = 2000
_MOST_TIMES = 10_000


def command(
    source: Annotated[Path, typer.Argument(metavar="POSTERIOR.nc", help="The result of sample, or of fit.")],
    ranges: Annotated[
        Names, typer.Argument(metavar="[NAME=LO:HI]", help="The range in which a threshold lies.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="An unknown; with a range, a threshold: hopf, or hopf@1.2.")
    ] = None,
    treatment: Annotated[str | None, typer.Option(metavar="LABEL", help="Whose threshold, if they differ.")] = None,
    candidates: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="[[candidate]] tables.")] = None,
    like: Annotated[Names, typer.Option(metavar="LABEL", help="A treatment to copy. Default: all together.")] = None,
    settings: Annotated[
        Names, typer.Option("--set", metavar="NAME=LEVEL,...", help="Levels to try: 0.01, or '*0.5' of the fitted.")
    ] = None,
    init: Annotated[Names, typer.Option(metavar="STATE=LEVEL,...", help="Starts to try.")] = None,
    observe: Annotated[Names, typer.Option(metavar="STATE,...", help="What is measured together.")] = None,
    times: Annotated[Names, typer.Option(metavar="LO:HI:COUNT", help="Sampling times; or list them: 0,3,7.")] = None,
    replicates: Annotated[list[int] | None, typer.Option(min=1, metavar="N", help="Jars of each treatment.")] = None,
    limit: Annotated[Names, typer.Option(metavar="STATE=VALUE", help="A detection limit.")] = None,
    draws: Annotated[int, typer.Option(help="Draws to average over.")] = 100,
    seed: options.Seed = 0,
    model: options.OwnModel = None,
    trust: options.Trust = False,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Rank next experiments by how much they narrow a parameter or a threshold.

    Every combination of the given --like, --set, --init, --observe, --times and --replicates is one candidate.
    Without any, the candidates repeat the study with one change each.
    """
    output = Output(out, plot, as_json, [source, *filter(None, [candidates])])
    limits = options.numbers(limit, "--limit STATE=VALUE")
    choices = {
        "like": like,
        "set": _levels(settings, "--set NAME=LEVEL,..."),
        "init": _levels(init, "--init STATE=LEVEL,..."),
        "observe": [listed([one]) for one in observe or []],
        "times": [_times(one) for one in times or []],
        "replicates": replicates,
        "limit": [limits] * bool(limits),
    }
    crossed = _crossed({key: values for key, values in choices.items() if values})
    if candidates and crossed:
        raise StoichjaxError("Describe the candidates either in the file of --candidates or with options, not both.")
    ends = options.ranges(ranges) or None

    from stoichjax.analysis.design.design import design
    from stoichjax.results.load import load

    fitted = load(source, model=options.build_model(model, None, None, None) if model else None, trust=trust)
    tried = candidates or crossed or None
    output.deliver(design(fitted, target, ends, candidates=tried, treatment=treatment, draws=draws, seed=seed))


def _crossed(choices: dict[str, Any]) -> list[dict[str, Any]]:
    combinations = list(itertools.islice(itertools.product(*choices.values()), _MOST_CANDIDATES + 1))
    if len(combinations) > _MOST_CANDIDATES:
        raise StoichjaxError(f"These options make more than {_MOST_CANDIDATES} candidates. Give fewer levels.")
    return [dict(zip(choices, one, strict=True)) for one in combinations if one]


def _levels(items: Names, form: str) -> list[dict[str, Any]]:
    return _crossed(
        {
            name: [
                one if one.startswith("*") else options.number(one, f"{name}={text}") for one in listed([text]) or []
            ]
            for name, text in options.pairs(items, form).items()
        }
    )


def _times(text: str) -> list[float]:
    if ":" not in text:
        return [options.number(one, f"--times {text}") for one in text.split(",")]
    parts = [options.number(one, f"--times {text}") for one in text.split(":")]
    if len(parts) != 3 or not parts[0] < parts[1] or not (2 <= parts[2] <= _MOST_TIMES and parts[2].is_integer()):
        raise StoichjaxError(f"Expected --times LO:HI:COUNT with 2 to {_MOST_TIMES:,} times, but got {text}.")
    return [parts[0] + (parts[1] - parts[0]) * k / (parts[2] - 1) for k in range(int(parts[2]))]

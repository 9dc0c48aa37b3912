"""The options that describe a study, which `fit`, `sample` and `report` share."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer.models import OptionInfo

from stoichjax.cli import options, schedule_options, table_options
from stoichjax.cli.options import numbers, pairs
from stoichjax.cli.output import Output
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.ranges import parse_number

if TYPE_CHECKING:
    from stoichjax.inference.study.file import Description


def _flag(name: str, metavar: str, text: str) -> OptionInfo:
    return typer.Option(name, metavar=metavar, help=text)


_OF_SERIES = re.compile(r"^[^=\[]+\[.*\](?=\s*=)", re.DOTALL)
_MODEL = "A catalogue name, file.py:ClassName or script.R; or a TOML study file, whose settings the flags override."
Many = list[str] | None
Set = Annotated[Many, _flag("--set", "NAME=VALUE|@COL", "Set a parameter, or read it for each series from a column.")]
Init = Annotated[Many, _flag("--init", "STATE=VALUE|@COL", "Set an initial state; as in 'B[onlyA]=0', for one series.")]
Free = Annotated[Many, _flag("--free", "NAME[=LO:HI][@COL],...", "Estimate it; with @COL, once for each level.")]
Vary = Annotated[Many, _flag("--vary", "NAME[@COL],...", "Let it differ at random between series, or levels of COL.")]
Noise = Annotated[
    Many, _flag("--noise", "STATE=KIND", "lognormal (the default), normal (that of signed states), poisson or negbin.")
]
Error = Annotated[Many, _flag("--error", "STATE=COL", "A column of known standard errors.")]
Limit = Annotated[Many, _flag("--limit", "STATE=VALUE", "A detection limit, in the column's units.")]
Prior = Annotated[Many, _flag("--prior", "NAME=PRIOR", "For sample, as in 'b=normal(1,0.5)'. Cut to the range.")]
Solver = Annotated[
    str | None, _flag("--solver", "NAME", "auto (the default, stiff models too), or a diffrax solver such as dopri8.")
]
Physical = Annotated[
    bool | None,
    typer.Option("--physical/--no-physical", help="Only values whose runs stay in the model's region and nonnegative."),
]
Process = Annotated[Many, _flag("--process", "STATE,...", "Environmental noise on these, of strength process.STATE.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Seed of the random numbers.  [default: 0]")]
Starts = Annotated[int | None, typer.Option(min=1, help="How many local searches.  [default: 48 to 256]")]


@dataclasses.dataclass(frozen=True)
class StudyFlags:
    model: Annotated[str, typer.Argument(metavar="MODEL", help=_MODEL)]
    tables: Annotated[list[Path] | None, typer.Argument(metavar="TABLE...", help=table_options.TABLES_HELP)] = None
    time: table_options.Time = None
    series: table_options.Series = None
    observe: table_options.Observe = None
    where: table_options.Where = None
    join: table_options.Join = None
    read: table_options.Read = None
    free: Free = None
    vary: Vary = None
    set_: Set = None
    init: Init = None
    noise: Noise = None
    error: Error = None
    limit: Limit = None
    prior: Prior = None
    input_: schedule_options.Inputs = None
    event: schedule_options.Events = None
    start: Annotated[str | None, typer.Option(metavar="TIME|each", help="When the series start.")] = None
    segment: Annotated[float | None, typer.Option(metavar="LENGTH", help="Restart the state this often.")] = None
    smooth: options.Smooth = None
    branch: options.Branch = None
    max_steps: Annotated[int | None, typer.Option(min=1, help="Solver steps allowed for a series.")] = None
    solver: Solver = None
    physical: Physical = None
    process: Process = None

    def describe(self, **settings: object) -> tuple["Description", "Description"]:
        """The study in the keys of a TOML file, and those of `settings` that a flag or the file gives."""
        from stoichjax.inference.study.file import read_description, with_overrides

        if self.model.lower().endswith(".toml"):
            described = read_description(self.model)
        elif not self.tables:
            raise StoichjaxError("Name the table after the model, or give a TOML study file.")
        else:
            described = {"model": self.model}
        described = with_overrides(described, self._as_keys() | settings)
        return described, {name: described[name] for name in settings if name in described}

    def files(self, description: "Description") -> list[Path]:
        """Those that the study reads, and that no output may replace."""
        from stoichjax.tables.description import table_files

        return [*table_files(description), Path(self.model)]

    def _as_keys(self) -> "Description":
        """The flags under the keys of a TOML file. One that was not given is None or empty."""
        from stoichjax.inference.study.entries import as_entries

        reading = table_options.table_keys(
            self.tables, self.time, self.series, self.observe, self.where, self.join, self.read
        )
        return reading | {
            "free": [entry for text in self.free or [] for entry in as_entries("free", text)],
            "vary": [entry for text in self.vary or [] for entry in as_entries("vary", text)],
            "set": _numbers_or_columns(self.set_, "--set NAME=VALUE"),
            "init": _numbers_or_columns(self.init, "--init STATE=VALUE"),
            "noise": pairs(self.noise, "--noise STATE=KIND"),
            "error": {name: text.removeprefix("@") for name, text in pairs(self.error, "--error STATE=COL").items()},
            "limit": numbers(self.limit, "--limit STATE=VALUE"),
            "prior": pairs(self.prior, "--prior 'NAME=normal(1,0.5)'"),
            "input": schedule_options.inputs(self.input_),
            "event": schedule_options.events(self.event),
            "start": self.start if self.start in (None, "each") else parse_number(str(self.start), "--start"),
            "segment": self.segment,
            "smooth": _smoothing(self.smooth),
            "branch": pairs(self.branch, "--branch SWITCH=SIDE"),
            "max_steps": self.max_steps,
            "solver": self.solver,
            "physical": self.physical,
            "process": self.process or None,
        }


def _numbers_or_columns(items: list[str] | None, form: str) -> dict[str, float | str]:
    # The name of a series is the user's own text, and may hold an equals sign.
    hidden = [_OF_SERIES.sub(lambda found: found[0].replace("=", "\0"), item) for item in items or []]
    given = {name.replace("\0", "="): text for name, text in pairs(hidden, form).items()}
    return {
        name: text if text.startswith("@") else parse_number(text, f"{name}={text}") for name, text in given.items()
    }


def _smoothing(text: str | None) -> float | str | None:
    """A width, or the name of a smooth rule."""
    return parse_number(text, "--smooth") if text and not text[0].isalpha() else text


def check_further_figures(output: Output, *paths: Path | None) -> None:
    """Refuse a bad path for a figure beside that of --plot, before the work starts. Making an `Output` checks it."""
    for path in paths:
        dataclasses.replace(output, plot=path)


def with_study_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's first argument, a `StudyFlags` or one of a subclass, by the flags that make one."""
    first, *own = inspect.signature(command).parameters.values()
    shared = inspect.signature(first.annotation).parameters

    @functools.wraps(command)
    def expanded(**given: object) -> None:
        command(first.annotation(**{name: given.pop(name) for name in shared}), **given)

    expanded.__signature__ = inspect.Signature([*shared.values(), *own])  # type: ignore[attr-defined]
    expanded.__annotations__ = {one.name: one.annotation for one in (*shared.values(), *own)}
    return expanded

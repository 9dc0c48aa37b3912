"""Macros that complete the two reference pages of the site from the code, so that they cannot fall behind it."""

import html
import pkgutil
import typing
from collections.abc import Iterator

import typer.main
from typer.core import TyperCommand
from zensical.extensions.macros import MacroEnv

import stoichjax
from stoichjax.cli.main import application
from stoichjax.results.load import _CLASSES as SAVED_CLASSES

# Users meet these inside results, or as results that are not saved.
OTHER_CLASSES = (
    "tables.observations:Observations",
    "results.notes:Note",
    "bifurcation.records:Equilibrium",
    "bifurcation.records:Cycle",
    "bifurcation.records:Point",
    "bifurcation.records:Branch",
    "bifurcation.records:Interval",
    "bifurcation.records:Curve",
    "analysis.thresholds.result:Threshold",
    "inference.diagnostics.intervals:Estimate",
    "inference.bayes.posterior:Summary",
)
# A class is shown with the arguments that build it. `Model` has many short members, which need no box each.
OPTIONS = {"merge_init_into_class": True}
MODEL_OPTIONS = {"separate_signature": False}
# A result is never built by hand. All its fields are listed, bar those that only the solvers read.
RESULT_OPTIONS = {
    "filters": ["!^_", "!^(mesh|setting|reworded)$"],
    "inherited_members": True,
    "separate_signature": False,
    "show_attribute_values": False,
    "show_if_no_docstring": True,
}


def define_env(env: MacroEnv) -> None:
    """Zensical calls this, and a page then writes `<!-- insert commands() -->`."""
    env.macro(lambda: "\n\n".join(commands()), "commands")
    env.macro(lambda: "\n\n".join(python_interface()), "python_interface")


def commands() -> Iterator[str]:
    for name, command in typer.main.get_command(application()).commands.items():
        arguments = [one.metavar for one in command.params if one.param_type_name == "argument"]
        yield f"## {name}"
        yield f"```text\n{' '.join(['stoichjax', name, *arguments])} [OPTIONS]\n```"
        yield as_text(command.help)
        yield "\n".join(["| Argument or option | Meaning |", "|---|---|", *option_rows(command)])


def option_rows(command: TyperCommand) -> Iterator[str]:
    context = command.context_class(command)
    for option in command.params:
        if not (record := option.get_help_record(context)):
            continue
        spelling = option.metavar
        if option.param_type_name == "option":
            flags = ", ".join([*option.opts, *option.secondary_opts])
            spelling = flags if option.is_flag else f"{flags} {option.metavar or 'VALUE'}"
        yield f"| `{spelling}` | {as_text(record[1])} |"


def as_text(help_text: str) -> str:
    """Help is written for a terminal, where none of these characters is markup."""
    escaped = html.escape(help_text, quote=False)
    return "".join(f"\\{character}" if character in "*_|[]" else character for character in escaped)


def python_interface() -> Iterator[str]:
    yield "## Functions and classes"
    for name in stoichjax.__all__:
        if name not in ("models", "plot"):
            yield entry(getattr(stoichjax, name), MODEL_OPTIONS if name == "Model" else OPTIONS)
    yield "## Figures"
    for name in stoichjax.plot.__all__:
        yield entry(getattr(stoichjax.plot, name), {"heading": f"plot.{name}", "toc_label": f"plot.{name}"})
    yield "## Results"
    for path in (*SAVED_CLASSES.values(), *OTHER_CLASSES):
        yield entry(pkgutil.resolve_name(f"stoichjax.{path}"), RESULT_OPTIONS)


def entry(subject: typing.Any, options: dict[str, object]) -> str:
    """The directive by which mkdocstrings prints a signature and a docstring."""
    return f"::: {subject.__module__}.{subject.__qualname__}\n    options: {options}"

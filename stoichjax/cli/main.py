"""The `stoichjax` command. No module of this package imports JAX until a command runs."""

import atexit
import gc
import importlib
import io
import os
import sys
from typing import Annotated

import typer

from stoichjax import __version__
from stoichjax.cli.cache import keep_compiled_code
from stoichjax.cli.terminal import plain_warnings
from stoichjax.core.errors import StoichjaxError

COMMANDS = (
    "demo", "models", "simulate", "equilibria", "cycles", "bifurcations", "scan", "sweep", "lyapunov",
    "check", "fit", "sample", "compare", "sensitivity", "thresholds", "design", "validate", "predict", "risk",
    "portrait", "report",
)  # fmt: skip
# New objects between two searches for garbage, where Python's default is some hundreds.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# As for a wrong flag, where typer sets it.
_EXIT_ON_ERROR = 2


def _overview(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Simulate, map, continue and fit models of ecological stoichiometry."""
    if version:
        print(__version__)
        raise typer.Exit


def application() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(invoke_without_command=True)(_overview)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"stoichjax.cli.{name}").command)
    return app


def _collect_less() -> None:
    """Importing and tracing make a million lasting objects, and searching them for garbage slows a short command."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # The command has the process to itself.
        _collect_less()
        # Figures only go to files. A back end inherited from a notebook may not even be installed here.
        os.environ["MPLBACKEND"] = "agg"
    os.environ.setdefault("MPLBACKEND", "agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        keep_compiled_code(own_process=arguments is None)
        with plain_warnings():
            # A report quotes the command that made it.
            application()(arguments, prog_name="stoichjax", obj=sys.argv[1:] if arguments is None else arguments)
    except StoichjaxError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_EXIT_ON_ERROR)

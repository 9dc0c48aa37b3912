"""The public names and flags. Programs depend on them, so this list may grow but not shrink."""

import inspect
import json

import typer.main

import stoichjax as sj
from stoichjax.cli.main import application
from support import ROOT


def surface():
    found = {}
    for prefix, module in (("", sj), ("plot.", sj.plot)):
        for name in module.__all__:
            item = getattr(module, name)
            signed = inspect.isfunction(item) or name in ("State", "Study", "Event", "Input")
            found[prefix + name] = list(inspect.signature(item).parameters) if signed else []
    found["models"] = sorted(sj.models.__all__)
    found["Model"] = sorted(name for name in vars(sj.Model) if not name.startswith("_"))
    for name, command in typer.main.get_command(application()).commands.items():
        flags = (flag for option in command.params for flag in (*option.opts, *option.secondary_opts))
        found[f"stoichjax {name}"] = [flag for flag in flags if flag.startswith("--")]
    return found


def test_the_public_surface_is_the_recorded_one():
    assert surface() == json.loads((ROOT / "tests" / "public.json").read_text())


def test_nothing_else_is_listed():
    assert dir(sj) == sorted(sj.__all__)

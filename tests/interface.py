"""Describe the public interface as a program meets it, and compare it with the record in public.json.

The record has *parts*, each described by one function of `PARTS` or one command of `EXAMPLES`. A part maps the ways to
reach an object (`diagram.points[]`) to what the object offers:

    value                         an attribute, a JSON key, a column or a saved attribute
    fit(model, data=, *, seed=)   something to call, where `=` marks an optional argument
    /points/value[item]           a variable or a coordinate, with its group and dimensions

Objects are named by the way to them and not by their class, because class names and module paths are private.

At a release, `python tests/interface.py` adds what is new to the record. It writes nothing if anything was lost.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer.main
import xarray as xr

import stoichjax as sj
from stoichjax.cli.main import application, main
from support import ROOT, SAMPLES

RECORD = ROOT / "tests" / "public.json"
PROTOCOLS = ("__contains__", "__getitem__", "__iter__", "__len__")
CONSTRUCTED = ("Event", "Input", "State", "Study")


# Calls.


class Call(NamedTuple):
    """What a caller can rely on. An argument before `/` goes by position alone, so its name may change."""

    positional: list[str]
    keywords: set[str]
    required: set[str]
    variadic: set[str]

    @classmethod
    def parse(cls, text):
        arguments = [argument for argument in text.split(", ") if argument]
        unnamed = arguments.index("/") if "/" in arguments else 0
        call = cls([], set(), set(), set())
        by_position = True
        for place, argument in enumerate(arguments):
            if argument.startswith("*"):
                by_position = False
                if argument != "*":
                    call.variadic.add("*" * argument.count("*"))
            elif argument != "/":
                name = f"argument {place + 1}" if place < unnamed else argument.removesuffix("=")
                if by_position:
                    call.positional.append(name)
                if place >= unnamed:
                    call.keywords.add(name)
                if not argument.endswith("="):
                    call.required.add(name)
        return call

    def broken_by(self, later):
        """The reasons why a call that worked with these arguments may fail with the `later` ones."""
        reasons = [f"lost {name}" for name in sorted(self.keywords - later.keywords)]
        reasons += [f"lost its {stars} arguments" for stars in sorted(self.variadic - later.variadic)]
        reasons += [f"requires {name}" for name in sorted(later.required - self.required)]
        moved = later.positional[: len(self.positional)] != self.positional
        # A positional argument that is added before *args would swallow the first of them.
        if moved or ("*" in self.variadic and later.positional != self.positional):
            reasons.append(f"no longer takes {', '.join(self.positional) or '*args'} by position as before")
        return reasons


def signed(name, function):
    """A member of the record for something to call, without its annotations and the values of its defaults."""
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in inspect.signature(function).parameters.values()
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "")


def by_name(members):
    """Each member's `Call` under its name, or None for one that is not called."""
    found = {}
    for member in members:
        call = re.fullmatch(r"(\w+)\((.*)\)", member)
        found[call[1] if call else member] = Call.parse(call[2]) if call else None
    return found


def losses(recorded, present):
    """What a program could do with the `recorded` part and cannot do with the `present` one, as sentences."""
    found = []
    for path, members in recorded.items():
        offered = by_name(present.get(path, []))
        for name, call in by_name(members).items():
            if name not in offered:
                found.append(f"{path}: {name} is gone")
            elif (call is None) != (offered[name] is None):
                found.append(f"{path}: {name} changed between an attribute and a method")
            elif call is not None:
                found += [f"{path}: {name} {reason}" for reason in call.broken_by(offered[name])]
    return found


# Objects.


def json_keys(value, path=""):
    """The path of every key in a JSON document, as in `.points[].state.P`."""
    if isinstance(value, Mapping):
        return {key for name, item in value.items() for key in (f"{path}.{name}", *json_keys(item, f"{path}.{name}"))}
    if isinstance(value, list | tuple):
        return {key for item in value for key in json_keys(item, f"{path}[]")}
    return set()


def layout(data):
    """The variables, coordinates and attributes of an xarray object."""
    if isinstance(data, xr.DataArray):
        return {f"[{' '.join(data.dims)}]", *layout(data.coords.to_dataset())}
    found = set()
    for node in (data if isinstance(data, xr.DataTree) else xr.DataTree(data)).subtree:
        group = node.path.removesuffix("/")
        found |= {f"{group}/{name}[{' '.join(variable.dims)}]" for name, variable in node.variables.items()}
        found |= {f"{group}/@{name}" for name in node.attrs}
    return found


def public_names(item):
    names = [name for name in dir(item) if not name.startswith("_")]
    if isinstance(item, tuple):
        return [name for name in names if name in item._fields or not hasattr(tuple, name)]
    return names


def members(item, names):
    """The members of the record for these attributes of `item`, and the values of those that are not methods."""
    found = {name for name in PROTOCOLS if hasattr(type(item), name) and not isinstance(item, tuple)}
    if isinstance(item, tuple):
        found.add(f"unpacked({', '.join(f'{name}=' for name in item._fields)})")
    values = {}
    for name in names:
        if callable(value := getattr(item, name)):
            found.add(signed(name, value))
        else:
            found.add(name)
            values[name] = value
    return found, values


def describe(item, path, part, names=None):
    """Put `item` into `part`, with the records and the xarray objects that its attributes lead to."""
    if isinstance(item, xr.DataArray | xr.Dataset | xr.DataTree):
        part.setdefault(path, set()).update(layout(item))
    elif isinstance(item, str | sj.Study) or (isinstance(item, sj.Model) and names is None):
        pass  # A study and a model are parts of their own.
    elif type(item).__module__.startswith("stoichjax."):
        found, values = members(item, names or public_names(item))
        part.setdefault(path, set()).update(found)
        for name, value in values.items():
            describe(value, f"{path}.{name}", part)
    elif isinstance(item, Mapping | list | tuple):
        for entry in item.values() if isinstance(item, Mapping) else item:
            describe(entry, f"{path}[]", part)
    return part


def describe_result(result, path):
    part = describe(result, path, {})
    if hasattr(result, "to_dict") and not isinstance(result, xr.Dataset):
        part[f"{path}.to_dict()"] = json_keys(result.to_dict())
    if hasattr(result, "to_xarray"):
        part[f"{path}.to_xarray()"] = layout(result.to_xarray())
    if hasattr(result, "to_pandas") and not isinstance(result, xr.Dataset):
        frame = result.to_pandas()
        part[f"{path}.to_pandas()"] = {*map(str, frame.columns), *(f"index {n}" for n in frame.index.names if n)}
    return part


# The parts that compile nothing.


def functions():
    part = {}
    for path, module in {"sj": sj, "sj.plot": sj.plot, "sj.models": sj.models}.items():
        items = {name: getattr(module, name) for name in module.__all__}
        part[path] = {
            signed(name, item) if inspect.isfunction(item) or name in CONSTRUCTED else name
            for name, item in items.items()
        }
    return part


def catalogue():
    """What `sj.model(name)` takes and has. The order of the states is that of every array."""
    part = {}
    for class_name in sj.models.__all__:
        model = sj.model(getattr(sj.models, class_name).name)
        part[f"sj.model({model.name!r})"] = {
            f"states {' '.join(model.state_names)}",
            *model.parameters,
            *(f"switch {name} {' '.join(sides)}" for name, sides in model.switches),
        }
    return part


def classes():
    part = describe(sj.model("lin"), "Model", {}, ["name", *public_names(sj.Model)])
    describe(sj.Event(1, dilute=0.5), "Event", part)
    describe(sj.Input([0, 1], [1, 2]), "Input", part)
    study = sj.Study.from_toml(ROOT / "data" / "aquatron.toml")
    part["Study"], _ = members(study, public_names(study))
    part |= describe_result(study.data, "table")
    return describe(study.data.measurements("algae"), "table.measurements()", part)


def flags():
    """Each command as a call: its arguments go by position, and its options by name."""
    commands = set()
    for name, command in typer.main.get_command(application()).commands.items():
        arguments, options = [], []
        for one in command.params:
            optional = "" if one.required else "="
            if one.param_type_name == "argument":
                arguments.append(f"ARGUMENT{optional}")
            else:
                options += [flag + optional for flag in (*one.opts, *one.secondary_opts)]
        commands.add(f"{name}({', '.join([*arguments, '/', '*', *options])})")
    return {"stoichjax": commands}


def sample(path):
    return describe_result(sj.load(path), path.stem)


def comparison():
    fit = sj.load(SAMPLES / "v1" / "fit.nc")
    return describe_result(sj.compare({"one": fit, "other": fit}), "comparison")


def tracked():
    model = sj.model("rosenzweig_macarthur")
    found = sj.track(max(sj.equilibria(model), key=lambda one: len(one.present)), model)
    return describe(found, "tracked", {"tracked.values": set(found.values)})


# A saved sweep is a plain dataset, which shows nothing of the code that reads it. `EXAMPLES` makes fresh ones.
DATASETS = ("sweep", "lyapunov", "orbit_diagram")
PARTS = {
    **{part.__name__: part for part in (functions, catalogue, classes, flags, comparison, tracked)},
    **{
        f"saved {path.stem}": functools.partial(sample, path)
        for path in sorted((SAMPLES / "v1").glob("*.nc"))
        if path.stem not in DATASETS
    },
}


# The commands.


@dataclasses.dataclass(frozen=True)
class Example:
    """A command line, to which `--json` is added. `{name}` stands for a file: a table, or another example's result."""

    line: str
    saves: bool = True
    compiles: bool = True
    depth: int | None = None
    """How many levels of JSON keys to record, where another example shows the deeper ones."""


STUDY = "rosenzweig_macarthur {jars} --series jar --free b,d --init x=1 --init y=0.2 --starts 4"
EXAMPLES = {
    "models": Example("models", saves=False, compiles=False, depth=2),
    "models MODEL": Example("models lin", saves=False, compiles=False),
    "check": Example("check {jars} --series jar --model rosenzweig_macarthur", saves=False, compiles=False),
    "simulate": Example("simulate lin --until 1 --points 3"),
    "equilibria": Example("equilibria lin --rejected"),
    "cycles": Example("cycles rosenzweig_macarthur"),
    "diagram": Example("bifurcations lin b=0.1:6 --set N_T=0.03 --no-cycles --gradient"),
    "plane": Example("bifurcations lin b=1.5:2 N_T=0.04:0.1 --no-cycles"),
    "scan": Example("scan lin b=0:16 N_T=0.03,0.1 beta=0.1,0.3"),
    "sweep": Example("sweep rosenzweig_macarthur b=0.05,0.1"),
    "sweep --starts": Example("sweep rosenzweig_macarthur b=0.05,0.1 --starts 2"),
    "sweep --orbits": Example("sweep rosenzweig_macarthur b=0.05,0.1 --orbits"),
    "lyapunov": Example("lyapunov rosenzweig_macarthur b=0.05,0.1 --duration 200"),
    "fit": Example(f"fit {STUDY} --vary r --intervals curvature"),
    "fit --process": Example(f"fit {STUDY} --process x --starts 2 --intervals curvature"),
    "sample": Example(f"sample {STUDY} --vary r --chains 2 --warmup 40 --draws 50 --max-depth 4"),
    "compare fits": Example("compare {fit} {fit_copy}"),
    "compare posteriors": Example("compare {sample} {sample_copy}"),
    "thresholds": Example("thresholds {fit} b=0.02:0.1 --draws 10"),
    "design": Example("design {fit} --target d --replicates 2 --draws 10"),
    "ensemble": Example("simulate lin --until 1 --points 3 --set process.C=0.2 --runs 2"),
    "risk": Example("risk rosenzweig_macarthur b=0.05,0.1 --below y=0.5 --until 2 --set process.y=0.3 --runs 20"),
    "predict": Example("predict {fit} --until 5 --new --points 3 --runs 40"),
    "validate": Example("validate {fit} --by times"),
    "portrait": Example("portrait rosenzweig_macarthur --from x=1,y=1 --until 1", depth=2),
    "report": Example("report {fit} b=0.02:0.1 --quick", depth=1),
    "sensitivity on a kink": Example("sensitivity lke --set K=1 --set P=0.01 --set q=0.01 --quantity x --parameter K"),
    "sensitivity of a run": Example("sensitivity lotka_volterra --until 1 --points 3 --parameter alpha"),
    "sensitivity --sobol": Example("sensitivity lotka_volterra --sobol alpha=0.4:0.6 beta=0.02:0.03 --until 1"),
}


class Commands:
    """Runs the examples in one folder, each at most once and after those whose results it reads."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.parts = {}

    def describe(self, name):
        if name not in self.parts:
            self.parts[name] = self._run(name, EXAMPLES[name])
        return self.parts[name]

    def _run(self, name, example):
        words = [self._file(word[1:-1]) if word.startswith("{") else word for word in shlex.split(example.line)]
        out = self.folder / f"{name}.nc"
        saving = ["--out", out] if example.saves else []
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                main([*map(str, words + saving), "--json"])
            except SystemExit as exit:
                assert not exit.code, f"stoichjax {example.line} failed"
        keys = json_keys(json.loads(printed.getvalue()))
        part = {"--json": {key for key in keys if example.depth is None or key.count(".") <= example.depth}}
        if example.saves:
            with xr.open_datatree(out, engine="h5netcdf") as saved:
                part["--out"] = layout(saved)
            if not isinstance(result := sj.load(out), xr.Dataset):
                describe(result, "result", part)
            if hasattr(result, "residuals"):
                part["result.residuals()"] = set(result.residuals().columns)
        return part

    def _file(self, name):
        if name == "jars":
            (path := self.folder / "jars.csv").write_text(jars())
            return path
        original = name.removesuffix("_copy")
        self.describe(original)
        (path := self.folder / f"{name}.nc").write_bytes((self.folder / f"{original}.nc").read_bytes())
        return path


@functools.cache
def jars():
    """Three noisy jars of Rosenzweig and MacArthur's model, whose prey grow at different rates."""
    from scipy.integrate import odeint

    def rates(state, _, r):
        x, y = state
        eaten = x / (1 + 2 * x)
        return (r - 0.05 * x) * x - eaten * y, (0.8 * eaten - 0.25) * y

    days = np.arange(0.0, 24, 3)
    noise = np.exp(0.05 * np.sin(np.arange(48.0) ** 2)).reshape(3, 8, 2)
    lines = ["jar,day,x,y"]
    for jar, r, errors in zip("ABC", (0.13, 0.15, 0.17), noise, strict=True):
        measured = odeint(rates, [1, 0.2], days, (r,)) * errors
        lines += [f"{jar},{day:g},{x:.4f},{y:.4f}" for day, (x, y) in zip(days, measured, strict=True)]
    return "\n".join(lines)


# The record.


def read_record():
    return json.loads(RECORD.read_text())


def write_record(record):
    """One line for each object, so that a change is easy to see."""

    def lines(part):
        return ",\n".join(f"  {json.dumps(path)}: {json.dumps(sorted(part[path]))}" for path in sorted(part))

    parts = (f" {json.dumps(name)}: {{\n{lines(part)}\n }}" for name, part in record.items())
    RECORD.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def record_additions():
    warnings.simplefilter("ignore", sj.StoichjaxWarning)
    with tempfile.TemporaryDirectory() as folder:
        commands = Commands(folder)
        present = {name: part() for name, part in PARTS.items()}
        present |= {f"stoichjax {name}": commands.describe(name) for name in EXAMPLES}
    lost = [f"{name}, {loss}" for name, part in read_record().items() for loss in losses(part, present.get(name, {}))]
    if lost:
        sys.exit("\n".join(["Nothing was recorded, because the interface has lost something:", *lost]))
    write_record(present)
    print(f"Recorded the interface of {Path(sj.__file__).parent} in {RECORD}.")


if __name__ == "__main__":
    record_additions()

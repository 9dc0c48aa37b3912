"""A study as text: a TOML file with the command line's options, and the record inside a saved result."""

import dataclasses
import inspect
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model
from stoichjax.inference.study.study import Study
from stoichjax.inference.study.unknowns import as_entries, parse_entries
from stoichjax.models.catalogue import model as find_model
from stoichjax.numerics.steppers.choice import AUTOMATIC, chosen_stepper
from stoichjax.results.files import PathLike
from stoichjax.simulation.schedule import Event, Input
from stoichjax.tables.observations import Observations

if TYPE_CHECKING:
    import xarray as xr

# A file's keys are the flags' names. These are the keywords of `Study` that they fill.
_KEYWORDS = {
    "set": "known", "init": "initial", "noise": "noise", "error": "errors", "limit": "limits", "prior": "priors",
    "input": "inputs", "event": "events", "free": "free", "vary": "vary", "start": "start", "segment": "segment",
    "max_steps": "max_steps",
    "solver": "solver",
}  # fmt: skip
_TABLES = ("set", "init", "noise", "error", "limit", "prior", "input", "observe", "read", "branch")
RUN_SETTINGS = ("seed", "starts", "intervals", "chains", "draws", "warmup", "target_accept", "max_depth")
_KEYS = ("model", "table", "time", "series", "observe", "read", "smooth", "branch", *_KEYWORDS, *RUN_SETTINGS)


def read_description(path: PathLike) -> dict[str, Any]:
    """The checked keys of a study file, with its paths taken from the file's own folder."""
    path = Path(path)
    try:
        description = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise StoichjaxError(f"Cannot read the study file {path}: {getattr(error, 'strerror', error)}.") from None
    for key, value in description.items():
        if key not in _KEYS:
            raise unknown_name(f"key in {path}", key, _KEYS)
        if key in _TABLES and not isinstance(value, dict):
            raise StoichjaxError(f"In {path}, {key} must be a table: a line [{key}], then NAME = VALUE lines.")
    for key in ("model", "table"):
        if not isinstance(description.get(key), str):
            raise StoichjaxError(f'{path} needs a line {key} = "...", above its first [section].')
    for key in {"set", "prior", "free"} & description.keys():
        description[key] = _dotted(description[key])
    description["table"] = path.parent / Path(description["table"]).expanduser()
    if ".py" in description["model"]:
        description["model"] = str(path.parent / description["model"])
    return description


def _dotted(table: Any) -> Any:
    """TOML reads the key init.P as a table within a table."""
    if not isinstance(table, dict):
        return table
    inner = {f"{key}.{k}": v for key, value in table.items() if isinstance(value, dict) for k, v in value.items()}
    return {key: value for key, value in table.items() if not isinstance(value, dict)} | inner


def with_overrides(description: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Flags replace a file's entries name by name, and add to its events. None and empty flags change nothing."""
    merged = dict(description)
    for key, value in flags.items():
        if key in ("free", "vary"):
            kept = [
                one
                for one in as_entries(key, merged.get(key, []))
                if parse_entries([one]).keys() - parse_entries(value)
            ]
            merged[key] = kept + value
        elif key == "event":
            merged[key] = [*_listed(merged.get(key, [])), *value]
        elif value is not None:
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    return merged


def _listed(value: Any) -> list:
    return value if isinstance(value, list) else [value]


def build_study(description: Mapping[str, Any]) -> Study:

    from stoichjax.tables.read import read_table

    model = find_model(description["model"]).on_branch(**description.get("branch", {}))
    if "smooth" in description:
        model = model.smoothed(description["smooth"])
    reading = dict(description.get("read", {}))
    for name in reading:
        if name not in (known := list(inspect.signature(read_table).parameters)[1:]):
            raise unknown_name("option for reading the table", name, known)
    reading |= {key: description[key] for key in ("time", "series", "observe") if key in description}
    options = {keyword: description[key] for key, keyword in _KEYWORDS.items() if key in description}
    return Study(model, read_table(description["table"], **reading), **_with_objects(options))


def study_from_file(path: PathLike) -> Study:
    description = read_description(path)
    if unused := [key for key in RUN_SETTINGS if key in description]:
        warn(f"A Study does not hold {', '.join(unused)} of {path}. From Python, pass them to fit or sample.")
    return build_study(description)


def _with_objects(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the tables that stand for events and inputs into those objects."""

    def made(cls: type, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        fields = [field.name for field in dataclasses.fields(cls)]
        for key in given:
            if key not in fields:
                raise unknown_name(f"key of an {cls.__name__.lower()}", key, fields)
        try:
            return cls(**given)
        except TypeError:
            raise StoichjaxError("An input needs both times and values.") from None

    return options | {
        "events": [made(Event, event) for event in _listed(options.get("events", []))],
        "inputs": {name: made(Input, given) for name, given in options.get("inputs", {}).items()},
    }


def study_groups(study: Study) -> dict[str, "xr.Dataset"]:
    """The netCDF group from which `study_from_tree` rebuilds a study."""
    from stoichjax.inference.study.prior_text import stored

    def encode(value: Any) -> Any:
        return vars(value) if isinstance(value, Event | Input) else np.asarray(value).tolist()

    options = study._options | {"priors": {name: stored(prior) for name, prior in study._options["priors"].items()}}
    stepper = chosen_stepper(options["solver"])
    options["solver"] = AUTOMATIC if stepper is None else stepper.name
    return {"study": study.data.to_xarray().assign_attrs(options=json.dumps(options, default=encode))}


def study_from_tree(tree: "xr.DataTree", model: Model) -> Study:
    group = tree.children["study"].to_dataset(inherit=False)
    options = json.loads(group.attrs["options"])
    try:
        chosen_stepper(options.get("solver"))
    except StoichjaxError:
        # The solver was a user's own class, of which the file holds only the name.
        options["solver"] = None
    return Study(model, Observations.from_xarray(group), **_with_objects(options))

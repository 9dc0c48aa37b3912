"""Candidate experiments: the user's descriptions, checked and turned into jars."""

import itertools
import math
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stoichjax.analysis.sensitivity.runs import quantity_names, start_names
from stoichjax.analysis.sensitivity.sensitivity import chosen
from stoichjax.core.declarations import Parameter, as_float, require_count
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.study.ledger import POSITIVE
from stoichjax.inference.study.study import Study
from stoichjax.results.text import plain

_KEYS = ("name", "like", "set", "init", "observe", "times", "replicates", "limit")
_NONNEGATIVE = Parameter(1.0, range=(0.0, math.inf))


class Level(NamedTuple):
    """A known `value` of a parameter, start or noise scale, or a known multiple of the fitted one."""

    name: str
    value: float
    relative: bool

    def applied(self, fitted: Any) -> Any:
        return fitted * self.value if self.relative else np.full_like(fitted, self.value)


class Jar(NamedTuple):
    """`times` count from the jar's start, for each measured quantity."""

    treatment: str
    levels: tuple[Level, ...]
    times: dict[str, np.ndarray]
    limits: dict[str, float]
    replicates: int


class Candidate(NamedTuple):
    name: str
    description: dict[str, Any]
    jars: tuple[Jar, ...]


def first_series(study: Study, treatment: str) -> int:
    """The series whose inputs, events and noise a new jar of this treatment takes over."""
    return study.data.series_names.index(study.treatments[treatment][0])


def usual_times(study: Study, treatments: Sequence[str]) -> dict[str, np.ndarray]:
    """For each measured quantity, the times of the series of these treatments that has most of them."""
    members = [study.data.series_names.index(name) for label in treatments for name in study.treatments[label]]
    found = {}
    for channel in study.channels:
        each = [channel.time[channel.series == i] - study._timelines[i].begins[0] for i in members]
        if len(longest := max(each, key=len)):
            found[channel.name] = longest
    return found


def read_candidates(study: Study, given: Any) -> list[Candidate]:
    """Candidates from a list of mappings, or from a TOML file of [[candidate]] tables."""
    given = _from_file(Path(given)) if isinstance(given, str | os.PathLike) else given
    if not isinstance(given, Sequence) or not given or not all(isinstance(one, Mapping) for one in given):
        raise StoichjaxError('candidates must be a list such as [{"set": {"N_T": 0.01}}, {"observe": ["P", "Q"]}].')
    found, known = [], quantity_names(study.model)
    for number, description in enumerate(given, 1):
        try:
            jars = _jars(study, description, known)
        except StoichjaxError as error:
            raise StoichjaxError(f"In candidate {description.get('name', number)!r}: {error}") from None
        found.append(Candidate(str(description.get("name") or _name(description)), plain(description), jars))
    names = [one.name for one in found]
    return [
        one._replace(name=f"{one.name} (#{i})") if names.count(one.name) > 1 else one for i, one in enumerate(found, 1)
    ]


def _from_file(path: Path) -> Any:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        raise StoichjaxError(f"Cannot read the candidates in {path}: {getattr(error, 'strerror', error)}.") from None
    if list(content) != ["candidate"] or not isinstance(content["candidate"], list):
        raise StoichjaxError(f"{path} must hold a [[candidate]] table for each experiment, and nothing else.")
    return content["candidate"]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _table(description: Mapping[str, Any], key: str) -> dict[str, Any]:
    """One of a candidate's mappings. TOML reads the name noise.Q as a table within a table."""
    if not isinstance(table := description.get(key, {}), Mapping):
        raise StoichjaxError(f"{key} must map names to values, but is {table!r}.")
    inner = {f"{k}.{name}": v for k, more in table.items() if isinstance(more, Mapping) for name, v in more.items()}
    return {name: value for name, value in table.items() if not isinstance(value, Mapping)} | inner


def _settings(description: Mapping[str, Any]) -> dict[str, Any]:
    return _table(description, "set") | {f"init.{name}": value for name, value in _table(description, "init").items()}


def _jars(study: Study, description: Mapping[str, Any], known: list[str]) -> tuple[Jar, ...]:
    for key in description:
        if key not in _KEYS:
            raise unknown_name("key of a candidate", key, _KEYS)
    treatments = chosen("treatment", description.get("like"), list(study.treatments))
    times = description.get("times")
    observe = description.get("observe", list(times) if isinstance(times, Mapping) else None)
    if observe is not None:
        observe = chosen("state or derived quantity", _listed(observe), known)
    measured = observe or [channel.name for channel in study.channels]
    declared = study.model.declared | dict.fromkeys(start_names(study.model), _NONNEGATIVE)
    declared |= {f"noise.{name}": POSITIVE for name in measured}
    axes = [_levels(name, values, declared) for name, values in _settings(description).items()]
    limits = _table(description, "limit")
    for name in (*limits, *(times if isinstance(times, Mapping) else ())):
        chosen("measured quantity", name, measured)
    limits = {name: _number(f"The limit of {name}", value, _NONNEGATIVE) for name, value in limits.items()}
    jars = []
    for treatment in treatments:
        usual = usual_times(study, [treatment]) or usual_times(study, list(study.treatments))
        sampled = {}
        for name in observe or usual:
            given = times.get(name) if isinstance(times, Mapping) else times
            sampled[name] = usual.get(name, max(usual.values(), key=len)) if given is None else _times(given)
        replicates = require_count("replicates", description.get("replicates", len(study.treatments[treatment])))
        jars += [Jar(treatment, levels, sampled, limits, replicates) for levels in itertools.product(*axes)]
    return tuple(jars)


def _number(what: str, value: Any, declared: Parameter) -> float:
    if np.ndim(number := as_float(what, value)) or not declared.allows(number):
        raise StoichjaxError(f"{what} must be one number in {declared.range_text}, but is {value!r}.")
    return float(number)


def _levels(name: str, values: Any, declared: Mapping[str, Parameter]) -> list[Level]:
    if name not in declared:
        raise unknown_name("parameter, start or noise scale", name, declared)
    found = []
    for value in _listed(values) or [None]:
        if relative := isinstance(value, str):
            try:
                value = float(value[1:] if value.startswith("*") else "")
            except ValueError:
                raise StoichjaxError(
                    f'{name} must be a number or a multiple, as in "*0.5", but is {value!r}.'
                ) from None
        allowed = declared[name] if not relative else POSITIVE if declared[name].positive else _NONNEGATIVE
        found.append(
            Level(name, _number(f"The {'multiple' if relative else 'level'} of {name}", value, allowed), relative)
        )
    return found


def _times(given: Any) -> np.ndarray:
    times = np.atleast_1d(as_float("Each of the times", given))
    if times.ndim > 1 or not len(times) or not np.all((times >= 0) & (times < np.inf)):
        raise StoichjaxError("times must list finite times, counted from the start of the jar at 0.")
    return np.sort(times)


def _name(description: Mapping[str, Any]) -> str:
    parts = [" & ".join(_listed(description["like"]))] if description.get("like") is not None else []
    for name, values in _settings(description).items():
        levels = "/".join(value if isinstance(value, str) else f"{value:g}" for value in _listed(values))
        parts.append(f"{name}={levels}")
    if description.get("observe") is not None:
        parts.append(f"measure {'+'.join(_listed(description['observe']))}")
    if (times := description.get("times")) is not None:
        each = times.items() if isinstance(times, Mapping) else [("", times)]
        parts += [f"{name} {np.size(one)} times to {np.max(one):g}".strip() for name, one in each]
    if "replicates" in description:
        parts.append(f"{description['replicates']} of each")
    return ", ".join(parts) or "repeat the study"

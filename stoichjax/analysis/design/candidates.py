"""Candidate experiments: the user's descriptions, checked and turned into jars."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from stoichjax.analysis.sensitivity.runs import quantity_names
from stoichjax.analysis.sensitivity.sensitivity import Names, chosen
from stoichjax.core.arrays import AnyArray
from stoichjax.core.declarations import Parameter, as_float, require_count
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.study.absences import Absences
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.file import Description, read_toml, with_dotted_names
from stoichjax.inference.study.references import NONNEGATIVE, POSITIVE
from stoichjax.inference.study.starts import declared_start
from stoichjax.results.files import PathLike
from stoichjax.results.text import plain

SamplingTimes: TypeAlias = dict[str, Float[np.ndarray, " time"]]
"""For each measured quantity, in order and counted from the start of the jar."""

_KEYS = ("name", "like", "set", "init", "observe", "times", "replicates", "limit")


class Level(NamedTuple):
    """A known `value` of a parameter, start or noise scale, or if `relative` a known multiple of the fitted one."""

    name: str
    value: float
    relative: bool

    def applied(self, fitted: AnyArray) -> np.ndarray:
        return np.multiply(fitted, self.value) if self.relative else np.full_like(fitted, self.value)

    @property
    def slope(self) -> float:
        """The derivative of `applied`."""
        return self.value if self.relative else 0.0


class NewJar(NamedTuple):
    """A jar like some series of the study, but for its `levels`."""

    members: tuple[int, ...]
    """The series. The first lends its inputs, events and noise."""
    levels: tuple[Level, ...]
    times: SamplingTimes
    limits: dict[str, float]
    replicates: int


class PlannedExperiment(NamedTuple):
    name: str
    description: Description
    jars: tuple[NewJar, ...]


def usual_times(study: CompiledStudy, members: Sequence[int] | None = None) -> SamplingTimes:
    """For each measured quantity, the times of the series that has most of them, among `members` or all."""
    members = members or range(len(study.timelines))
    found = {}
    for channel in study.channels:
        each = [channel.time[channel.series == series] - study.timelines[series].begins[0] for series in members]
        if len(longest := max(each, key=len)):
            found[channel.name] = longest
    return found


def read_candidates(study: CompiledStudy, given: Sequence[Description] | PathLike) -> list[PlannedExperiment]:
    """Candidates from a list of mappings, or from a TOML file of [[candidate]] tables."""
    descriptions = _from_file(Path(given)) if isinstance(given, str | os.PathLike) else given
    if not (isinstance(descriptions, Sequence) and descriptions and all(isinstance(d, Mapping) for d in descriptions)):
        raise StoichjaxError('candidates must be a list such as [{"set": {"N_T": 0.01}}, {"observe": ["P", "Q"]}].')
    quantities = quantity_names(study.model)
    found = []
    for number, description in enumerate(descriptions, 1):
        try:
            jars = _jars(study, description, quantities)
        except StoichjaxError as error:
            raise StoichjaxError(f"In candidate {description.get('name', number)!r}: {error}") from None
        found.append(PlannedExperiment(str(description.get("name") or _name(description)), plain(description), jars))
    names = [one.name for one in found]
    return [
        one._replace(name=f"{one.name} (#{number})") if names.count(one.name) > 1 else one
        for number, one in enumerate(found, 1)
    ]


def _from_file(path: Path) -> list[Description]:
    content = read_toml(path, "the candidates in")
    if list(content) != ["candidate"] or not isinstance(content["candidate"], list):
        raise StoichjaxError(f"{path} must hold a [[candidate]] table for each experiment, and nothing else.")
    return content["candidate"]


def _jars(study: CompiledStudy, description: Description, quantities: list[str]) -> tuple[NewJar, ...]:
    """One for each culture that is copied and each combination of levels."""
    for key in description:
        if key not in _KEYS:
            raise unknown_name("key of a candidate", key, _KEYS)
    cultures = _cultures(study, description.get("like"))
    times = description.get("times")
    timed = list(times) if isinstance(times, Mapping) else None
    if (observe := description.get("observe", timed)) is not None:
        observe = chosen("state or derived quantity", _listed(observe), quantities)
    measured = observe or [channel.name for channel in study.channels]

    declared = study.model.declared | {f"init.{state.name}": declared_start(state) for state in study.model.states}
    declared |= {f"noise.{name}": POSITIVE for name in measured}
    choices = [_levels(name, values, declared) for name, values in _settings(description).items()]
    limits = _table(description, "limit")
    for name in (*limits, *(timed or ())):
        chosen("measured quantity", name, measured)
    limits = {name: _number(f"The limit of {name}", value, NONNEGATIVE) for name, value in limits.items()}

    jars = []
    for members in cultures:
        sampled = _sampling_times(study, members, observe, times)
        replicates = require_count("replicates", description.get("replicates", len(members)))
        for levels in itertools.product(*choices):
            jars.append(NewJar(members, levels, _measurable(study, members[0], levels, sampled), limits, replicates))
    return tuple(jars)


def _measurable(study: CompiledStudy, series: int, levels: Sequence[Level], sampled: SamplingTimes) -> SamplingTimes:
    """Without the quantities of the populations that the copied series lacks, unless nothing else would be left."""
    added = {level.name for level in levels if level.value and not level.relative}
    zero = study.starts_at_zero[series] & [f"init.{name}" not in added for name in study.model.state_names]
    timeline = study.timelines[series]
    absences = Absences(study.model, zero, timeline.schedule)
    kept = {name: times for name, times in sampled.items() if not absences.void(name, timeline.begins[0] + times).all()}
    return kept or sampled


def _cultures(study: CompiledStudy, like: Names) -> list[tuple[int, ...]]:
    """The series of each culture that `like` names, by its own label or by that of its treatment."""
    known: dict[str, list[tuple[int, ...]]] = {}
    for treatment in study.treatments:
        cultures = {label: tuple(members) for label, members in study.cultures(treatment).items()}
        known |= {treatment: list(cultures.values())} | {label: [members] for label, members in cultures.items()}
    labels = study.treatments if like is None else chosen("treatment", like, list(known))
    return list(dict.fromkeys(members for label in labels for members in known[label]))


def _sampling_times(
    study: CompiledStudy, members: Sequence[int], observe: Sequence[str] | None, times: object
) -> SamplingTimes:
    """`times` holds for all quantities, or maps some to their own. A new one takes the fullest of the study's."""
    usual = usual_times(study, members) or usual_times(study)
    sampled = {}
    for name in observe or usual:
        given = times.get(name) if isinstance(times, Mapping) else times
        sampled[name] = usual.get(name, max(usual.values(), key=len)) if given is None else _checked_times(given)
    return sampled


def _checked_times(given: object) -> Float[np.ndarray, " time"]:
    times = np.atleast_1d(as_float("Each of the times", given))
    if times.ndim > 1 or not len(times) or not np.all((times >= 0) & (times < np.inf)):
        raise StoichjaxError("times must list finite times, counted from the start of the jar at 0.")
    return np.sort(times)


def _levels(name: str, values: object, declared: Mapping[str, Parameter]) -> list[Level]:
    if name not in declared:
        raise unknown_name("parameter, start or noise scale", name, declared)
    # An empty list is refused as no number is.
    return [_level(name, value, declared[name]) for value in _listed(values) or [None]]


def _level(name: str, value: object, declared: Parameter) -> Level:
    if not isinstance(value, str):
        return Level(name, _number(f"The level of {name}", value, declared), relative=False)
    try:
        multiple = float(value[1:] if value.startswith("*") else "")
    except ValueError:
        raise StoichjaxError(f'{name} must be a number or a multiple, as in "*0.5", but is {value!r}.') from None
    allowed = POSITIVE if declared.positive else NONNEGATIVE
    return Level(name, _number(f"The multiple of {name}", multiple, allowed), relative=True)


def _number(what: str, value: object, declared: Parameter) -> float:
    if np.ndim(number := as_float(what, value)) or not declared.allows(number):
        raise StoichjaxError(f"{what} must be one number in {declared.range_text}, but is {value!r}.")
    return float(number)


def _settings(description: Description) -> Description:
    return _table(description, "set") | {f"init.{name}": value for name, value in _table(description, "init").items()}


def _table(description: Description, key: str) -> Description:
    if not isinstance(table := description.get(key, {}), Mapping):
        raise StoichjaxError(f"{key} must map names to values, but is {table!r}.")
    return with_dotted_names(table)


def _listed(value: object) -> list:
    """A list, tuple or array as a list, and anything else as a list of one."""
    is_sequence = isinstance(value, list | tuple) or np.asarray(value, dtype=object).ndim
    return list(value) if is_sequence and isinstance(value, Iterable) else [value]


def _name(description: Description) -> str:
    """A name that says how a candidate differs from the study."""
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

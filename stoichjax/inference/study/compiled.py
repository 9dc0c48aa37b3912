"""A study with everything looked up and checked, as plain fields. Likelihoods, searches and diagnostics take this."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.core.declarations import as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.core.roles import state_roles
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.options import StudyOptions
from stoichjax.inference.study.references import JarEffects, References, in_table_order, is_unknown, series_levels
from stoichjax.inference.study.timelines import Timeline
from stoichjax.inference.study.unknowns import (
    LATENT_ROLES,
    Coordinates,
    Parametrisation,
    Role,
    Unknown,
    UnknownMask,
)
from stoichjax.numerics.process_noise import PREFIX
from stoichjax.numerics.steppers.base import Stepper
from stoichjax.numerics.thresholds import TINY
from stoichjax.results.notes import Note
from stoichjax.tables.observations import Observations

UnknownValues: TypeAlias = Mapping[str, Scalar] | Sequence[Scalar] | Float[AnyArray, " unknown"]
"""Every unknown in its own units, by name or in order. The numbers may be traced."""


class DataScales(NamedTuple):
    """What the measurements suggest, whatever the model's defaults."""

    guesses: Float[np.ndarray, " unknown"]
    """In the unknowns' own units. Where the data suggest nothing new, it is the first guess."""
    states: Float[np.ndarray, " state"]
    """The size of each, in the treatment in which it is least."""


@dataclasses.dataclass(frozen=True, eq=False)
class CompiledStudy:
    model: Model
    """With the known parameters set."""
    data: Observations
    options: StudyOptions
    stepper: Stepper | None
    """That of the chosen diffrax solver, or None for the default."""
    channels: tuple[Channel, ...]
    unknowns: tuple[Unknown, ...]
    coordinates: Coordinates
    constants: Float[np.ndarray, " constant"]
    sources: dict[str, References]
    """Each series' source of a parameter, `init.STATE`, `factor.NAME`, `noise.NAME`, `process.STATE` or `drift`.

    A parameter that is neither set, free nor varying is not listed, and keeps its value in `model`.
    """
    typical: dict[str, References]
    """The same for a typical jar, in which whatever varies at random is at its centre."""
    columns: dict[str, str]
    """The column that a name takes its values or its levels from."""
    effects: JarEffects
    timelines: tuple[Timeline, ...]
    starts_at_zero: Bool[np.ndarray, "series state"]
    notes: tuple[Note, ...]
    """Warnings about how the table and the options were understood."""
    scales: DataScales | None = None
    """They are found last, from all the rest."""

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.unknowns)

    @functools.cached_property
    def noise_powers(self) -> Float[np.ndarray, " unknown"]:
        """The power of each unknown that is a noise's standard deviation: 1, or -1/2 for a negative binomial's k.

        It is 0 for the unknowns that are no measurement or process noise.
        """
        of_counts = {f"noise.{channel.name}" for channel in self.channels if channel.noise.counts}
        return self.with_role(Role.NOISE, Role.PROCESS) * np.where(
            [one.group in of_counts for one in self.unknowns], -1 / 2, 1.0
        )

    def with_role(self, *roles: Role) -> UnknownMask:
        return np.array([unknown.role in roles for unknown in self.unknowns])

    @functools.cached_property
    def latent(self) -> UnknownMask:
        """The jar effects and the starts of segments."""
        return self.with_role(*LATENT_ROLES)

    @functools.cached_property
    def has_latent(self) -> bool:
        return bool(self.latent.any())

    @functools.cached_property
    def spreads(self) -> UnknownMask:
        return self.with_role(Role.SPREAD)

    @property
    def process(self) -> tuple[str, ...]:
        """The states with process noise."""
        return tuple(name for name in self.model.state_names if PREFIX + name in self.sources)

    @property
    def parametrisation(self) -> Parametrisation:
        return Parametrisation(self.coordinates, self.constants)

    @property
    def observations(self) -> int:
        return sum(len(channel.value) for channel in self.channels)

    @property
    def solver_remedy(self) -> str:
        """What to advise where solves fail, as the end of a sentence. The default solver copes with stiffness."""
        if self.stepper is None:
            return "raise --max-steps"
        return "raise --max-steps, or use --solver auto, which also copes with stiffness"

    def sample_times(self, series: int) -> Float[np.ndarray, " time"]:
        """The start of a series, and each time at which it was measured."""
        measured = (channel.time[channel.series == series] for channel in self.channels)
        return np.unique(np.concatenate([self.timelines[series].begins[:1], *measured]))

    def by_channel(self, array: Float[np.ndarray, "... measurement"]) -> list[np.ndarray]:
        """Split the last axis, along which the measurements of the channels follow each other."""
        return np.split(array, np.cumsum([len(channel.value) for channel in self.channels])[:-1], axis=-1)

    def samples_at_starts(self) -> Iterator[tuple[Channel, int]]:
        """The measurements of an unknown start at its own time, with noise of unknown size. Each is a channel's row."""
        begins = np.array([timeline.begins[0] for timeline in self.timelines])
        for channel in self.channels:
            if channel.name in self.model.state_names:
                start, noise = (self.sources[f"{kind}.{channel.name}"][channel.series] for kind in ("init", "noise"))
                rows = (channel.time == begins[channel.series]) & ~channel.below & is_unknown(start) & is_unknown(noise)
                yield from ((channel, row) for row in np.flatnonzero(rows).tolist() if not self.latent[start[row]])

    def with_constants(self, values: Float[np.ndarray, "*draw unknown"]) -> Float[np.ndarray, "*draw number"]:
        """The vectors that references point into."""
        constants = np.broadcast_to(self.constants, (*values.shape[:-1], len(self.constants)))
        return np.concatenate([values, constants], axis=-1)

    def vector(self, values: UnknownValues) -> Float[AnyArray, " unknown"]:
        """A user's values of the unknowns, checked and in order."""
        if isinstance(values, Mapping):
            if missing := [name for name in self.names if name not in values]:
                raise StoichjaxError(f"A value is needed for every unknown, and {missing[0]} has none.")
            values = [values[name] for name in self.names]
        vector = as_float("The value of each unknown", values)
        if np.shape(vector) != (len(self.names),):
            raise StoichjaxError(f"Expected one number for each of the {len(self.names)} unknowns in study.names.")
        return vector

    @functools.cached_property
    def treatments(self) -> dict[str, tuple[str, ...]]:
        """The series of each treatment: those that share all parameters, jar effects aside. One alone is "all"."""
        every = range(len(self.timelines))
        columns = dict.fromkeys(self.columns[name] for name in self.model.declared if name in self.columns)
        levels = {column: series_levels(self.data, column) for column in columns}
        for name in self.options.inputs:
            levels[f"mean {name}"] = [f"{self._input_means(series)[name]:.6g}" for series in every]
        differing = {title: each for title, each in levels.items() if len(set(each)) > 1}
        members: dict[str, list[str]] = {}
        for series in in_table_order(self.data, every):
            label = ", ".join(f"{title}={each[series]}" for title, each in differing.items())
            members.setdefault(label or "all", []).append(self.data.series_names[series])
        return {label: tuple(names) for label, names in members.items()}

    def series_of(self, treatment: str) -> list[int]:
        return [self.data.series_names.index(name) for name in self.treatments[treatment]]

    @functools.cached_property
    def present(self) -> Bool[np.ndarray, "series state"]:
        """Whether a series starts with the population that a state belongs to. A state of none is always present."""
        return ~state_roles(self.model).gone(self.starts_at_zero)

    def cultures(self, treatment: str) -> dict[str, list[int]]:
        """The series of a treatment, split by the populations that they start without."""
        members = self.series_of(treatment)
        differing = state_roles(self.model).population & self.present[members].any(axis=0)
        found: dict[str, list[int]] = {}
        for series in members:
            lacking = np.array(self.model.state_names)[differing & ~self.present[series]]
            found.setdefault(f"without {'+'.join(lacking)}" if len(lacking) else "together", []).append(series)
        if len(found) == 1:
            return {treatment: members}
        return {(f"{treatment}, " if len(self.treatments) > 1 else "") + label: own for label, own in found.items()}

    def fixed_starts(self, state: str) -> dict[str, float | str]:
        """The starts of a state that are not estimated, as the options that would set them."""
        name = f"init.{state}"
        references = self.typical[name]
        usual = None
        fixed: dict[str, float | str] = {}
        if not is_unknown(references).any():
            keys = (*self.options.known, *(f"init.{key}" for key in self.options.initial))
            if name in self.columns and not any(key.startswith(f"{name}[") for key in keys):
                return {name: f"@{self.columns[name]}"}
            usual = collections.Counter(references.tolist()).most_common(1)[0][0]
            fixed[name] = float(self.constants[usual])
        for series, reference in zip(self.data.series_names, references, strict=True):
            if reference != usual and not is_unknown(reference):
                fixed[f"{name}[{series}]"] = float(self.constants[reference])
        return fixed

    def at(
        self, values: UnknownValues, *, treatment: str | None = None, series: str | None = None
    ) -> tuple[Model, Float[AnyArray, " state"]]:
        """The model and initial state of one series, or of a typical jar of one treatment."""
        return self.jar(values, self._chosen_series(treatment, series), typical=series is None)

    def jar(
        self, values: UnknownValues, members: Sequence[int], *, typical: bool = True
    ) -> tuple[Model, Float[AnyArray, " state"]]:
        """The model and the mean start of series that share their parameters."""
        members = list(members)
        sources = self.typical if typical else self.sources
        unknowns = self.vector(values)
        xp = jnp if is_traced(unknowns) else np
        numbers = xp.concatenate([unknowns, self.constants])
        parameters = {name: numbers[sources[name][members[0]]] for name in self.model.declared if name in sources}
        averaged = zip(self.model.state_names, self._averaged(members).T, strict=True)
        start = xp.stack([numbers[sources[f"init.{name}"][members][used]].mean() for name, used in averaged])
        return self.model.replace(**parameters, **self._input_means(members[0])), start

    def _averaged(self, members: Sequence[int]) -> Bool[np.ndarray, "member state"]:
        """The starts that make up a mean. The zero of an absent population would make it one of no real jar."""
        present = self.present[members]
        used = present | ~present.any(axis=0)
        complete = used.all(axis=1, keepdims=True)
        return used & complete if complete.any() else used

    def _chosen_series(self, treatment: str | None, series: str | None) -> list[int]:
        if series is not None:
            if str(series) not in self.data.series_names:
                raise unknown_name("series", series, self.data.series_names)
            return [self.data.series_names.index(str(series))]
        if treatment is None and len(self.treatments) == 1:
            (treatment,) = self.treatments
        if treatment is None or treatment not in self.treatments:
            raise StoichjaxError(f"Name one of the treatments: {'; '.join(self.treatments)}.")
        return self.series_of(treatment)

    def _input_means(self, series: int) -> dict[str, float]:
        """Each input averaged over a series. It is linear within a stretch, so its middle stands for the stretch."""
        timeline = self.timelines[series]
        begin = timeline.begins[0]
        edges = np.clip([begin, *timeline.schedule.time[1:], timeline.end], begin, timeline.end)
        values = timeline.schedule.driven(self.model, (edges[1:] + edges[:-1]) / 2).parameters
        return {name: float(np.average(values[name], weights=np.diff(edges) + TINY)) for name in self.options.inputs}

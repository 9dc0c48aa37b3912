"""The description of a fitting problem, which `fit` and `sample` share."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from stoichjax.core.declarations import Parameter, as_float, is_traced, require_count
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model, require_model
from stoichjax.inference.study.channels import Channel, read_channel
from stoichjax.inference.study.ledger import POSITIVE, Ledger
from stoichjax.inference.study.timelines import make_timeline, series_schedule, start_times
from stoichjax.inference.study.unknowns import LATENT, as_entries, coordinates, parse_entries
from stoichjax.numerics.steppers.choice import SolverChoice, chosen_stepper
from stoichjax.results.files import PathLike
from stoichjax.simulation.schedule import Event
from stoichjax.tables.observations import Observations

if TYPE_CHECKING:
    from stoichjax.inference.likelihood.likelihood import Likelihood
    from stoichjax.inference.study.priors import Prior

_START = Parameter(1.0, range=(0.0, np.inf))


class Study:
    """A model, a table, and what is known and unknown about them.

    `free` lists unknowns as NAME[=LO:HI][@COL], and `vary` those that differ at random between series, as
    NAME[@COL]. `known` (parameters) and `initial` (states) map names to numbers or to "@column". `noise`, `errors`
    (a column of standard errors) and `limits` (a detection limit) are keyed by the observed quantity. `inputs` maps
    a parameter to an `Input`, "@column" or "@column,linear". `segment` restarts the state after that much time.
    `solver` is a diffrax solver or its name. The default, "auto", turns implicit wherever the model is stiff.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        *,
        free: Any = (),
        known: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        noise: Mapping[str, str] | None = None,
        errors: Mapping[str, str] | None = None,
        limits: Mapping[str, float] | None = None,
        vary: Any = (),
        priors: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        events: Sequence[Event] = (),
        start: float | str | None = None,
        segment: float | None = None,
        max_steps: int = 5000,
        solver: SolverChoice = None,
    ) -> None:
        if not isinstance(data, Observations):
            raise StoichjaxError(f"data must come from stoichjax.read_table, but is a {type(data).__name__}.")
        if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
            raise StoichjaxError('events must be a list of Event, as in [Event(10, add={"C": 0.1})].')
        if segment is not None and not 0 < as_float("segment", segment) < np.inf:
            raise StoichjaxError(f"segment must be a positive length of time, but is {segment}.")
        max_steps = require_count("max_steps", max_steps)
        chosen_stepper(solver)
        options: dict[str, Any] = {
            "known": known, "initial": initial, "noise": noise, "errors": errors, "limits": limits,
            "priors": priors, "inputs": inputs,
        }  # fmt: skip
        for option, given in options.items():
            if not isinstance(given, Mapping | None):
                raise StoichjaxError(f"{option} must map names to values, but is {given!r}.")
            options[option] = dict(given or {})
        options |= {"free": as_entries("free", free), "vary": as_entries("vary", vary), "events": list(events)}
        self._options: dict[str, Any] = options | {
            "start": start,
            "segment": segment,
            "max_steps": max_steps,
            "solver": solver,
        }
        fixed = {
            k: v for k, v in options["known"].items() if k in require_model(model).declared and not isinstance(v, str)
        }
        self.model, self._table = require_model(require_model(model).replace(**fixed)), data
        self.data = data.for_model(model)
        self.channels = self._read_channels()
        self._lay_out()

    @classmethod
    def from_toml(cls, path: PathLike) -> "Study":
        """The study that a TOML file describes, with the same options as the command line."""
        from stoichjax.inference.study.file import study_from_file

        return study_from_file(path)

    def replace(self, *, model: Model | None = None, data: Observations | None = None, **options: Any) -> "Study":
        """The same study with another model, table or options."""
        return Study(model or self.model, data or self._table, **self._options | options)

    def _read_channels(self) -> tuple[Channel, ...]:
        noise, errors, limits = (self._options[option] for option in ("noise", "errors", "limits"))
        for name in (*noise, *errors, *limits):
            if name not in self.data.observe:
                raise unknown_name("observed quantity", name, self.data.observe)
        return tuple(
            read_channel(self.data, name, noise.get(name, "lognormal"), errors.get(name), limits.get(name))
            for name in self.data.observe
        )

    def _lay_out(self) -> None:
        """Decide, for each series, which unknown or constant supplies each parameter, start, factor and scale."""
        model, options = self.model, self._options
        free, vary = parse_entries(options["free"]), parse_entries(options["vary"])
        known = options["known"] | {f"init.{name}": value for name, value in options["initial"].items()}
        declared = model.declared | {f"init.{name}": _START for name in model.state_names}
        self._check_names(declared, free, vary, known)
        ledger = self._ledger = Ledger(self.data, free, known)
        begins = start_times(self.data, self.channels, options["start"])
        observed = {channel.name: channel for channel in self.channels}
        typical = self._typical = {
            name: ledger.resolve(name, "parameter", declared[name], value)
            for name, value in model.parameters.items()
            if name in free or name in known or name in vary
        }
        for state in model.states:
            name, guesses, own = f"init.{state.name}", [state.initial], False
            if state.name in observed and name not in known:
                guesses = [observed[state.name].level_near(*opening) for opening in enumerate(begins)]
                own = name not in free and name not in vary
            estimate = own or name in vary
            typical[name] = ledger.resolve(name, "own_start" if own else "start", _START, guesses, estimate=estimate)
        for channel in self.channels:
            name = f"factor.{channel.name}"
            typical[name] = ledger.resolve(name, "factor", POSITIVE, channel.factor)
        for channel in self.channels:
            typical[f"noise.{channel.name}"] = _scale(ledger, channel, channel.name in options["errors"])
        self._sources = typical | {k: ledger.vary(k, declared[k], typical[k], wish.column) for k, wish in vary.items()}
        if options["segment"]:
            self._sources["drift"] = ledger.spread("drift")
        starts = np.stack([self._sources[f"init.{name}"] for name in model.state_names], axis=1)
        self._timelines = []
        for series, begin in enumerate(begins):
            schedule = series_schedule(model, self.data, series, options["inputs"], options["events"], begin)
            opening = (begin, starts[series])
            self._timelines.append(
                make_timeline(model, ledger, self.channels, series, opening, schedule, options["segment"])
            )
        if options["segment"] and all(len(timeline.begins) == 1 for timeline in self._timelines):
            raise StoichjaxError(f"No series is longer than one segment of {options['segment']:g}. Shorten it.")
        if not ledger.unknowns:
            raise StoichjaxError("Nothing is left to estimate. Name an unknown with --free.")
        self.unknowns = tuple(ledger.unknowns)
        self.names = tuple(unknown.name for unknown in self.unknowns)
        self._coordinates = coordinates(self.unknowns)
        self._spreads = np.array([unknown.role == "spread" for unknown in self.unknowns])
        self._latent = np.array([unknown.role in LATENT for unknown in self.unknowns])

    def _check_names(self, declared: dict[str, Parameter], free: Mapping, vary: Mapping, known: Mapping) -> None:
        model, options = self.model, self._options
        names = [*declared, *(f"spread.{name}" for name in vary), *(["drift"] if options["segment"] else [])]
        names += [f"factor.{channel.name}" for channel in self.channels]
        names += [f"noise.{channel.name}" for channel in self.channels if channel.noise.scaled]
        for name in options["initial"]:
            if name not in model.state_names:
                raise unknown_name(f"state of {model.name}", name, model.state_names)
        for name in (*free, *known, *vary):
            if name in model.state_names:
                raise StoichjaxError(f"{name} is a state of {model.name}. Its start is called init.{name}.")
            if name not in (choices := declared if name in vary else names):
                raise unknown_name(f"parameter of this study of {model.name}", name, choices)
            if name in options["inputs"]:
                raise StoichjaxError(f"{name} is an input, so it cannot also be set, free or varying.")
        if options["segment"] and "drift" in declared:
            raise StoichjaxError("Segments need the name 'drift', which the model uses. Rename that parameter.")
        if ranged := [name for name, wish in vary.items() if wish.range]:
            raise StoichjaxError(f"Give the range of {ranged[0]} with --free, not with --vary.")

    @property
    def observations(self) -> int:
        return sum(len(channel.value) for channel in self.channels)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The parameters that change over time."""
        return tuple(self._options["inputs"])

    @functools.cached_property
    def treatments(self) -> dict[str, tuple[str, ...]]:
        """The series of each treatment: those that share all parameters, jar effects aside. One alone is "all"."""
        ledger = self._ledger
        groups: dict[str, list[str]] = {}
        columns = dict.fromkeys(ledger.columns[name] for name in self.model.declared if name in ledger.columns)
        levels = {column: ledger.levels(column) for column in columns}
        levels |= {
            f"mean {k}": [f"{self._input_means(i)[k]:.6g}" for i in range(len(self._timelines))] for k in self.inputs
        }
        for i in ledger.in_table_order(list(range(len(self._timelines)))):
            label = ", ".join(f"{column}={each[i]}" for column, each in levels.items() if len(set(each)) > 1)
            groups.setdefault(label or "all", []).append(self.data.series_names[i])
        return {label: tuple(series) for label, series in groups.items()}

    def _input_means(self, series: int) -> dict[str, float]:
        begins, end, _, schedule = self._timelines[series]
        edges = np.clip([begins[0], *schedule.time[1:], end], begins[0], end)
        middles, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges) + 1e-300
        values = schedule.driven(self.model, middles).parameters
        return {name: float(np.average(values[name], weights=weights)) for name in self.inputs}

    def at(self, values: Any, *, treatment: str | None = None, series: str | None = None) -> tuple[Model, Any]:
        """The model and initial state of one series, or of a typical jar of one treatment, given the unknowns.

        `values` maps `names` to numbers, or lists them in order, and may be traced. An input is replaced by its
        mean over time, and a treatment starts from the mean start of its series.
        """
        names, treatments = self.data.series_names, self.treatments
        if series is not None and str(series) not in names:
            raise unknown_name("series", series, names)
        if series is None and treatment not in treatments and (treatment is not None or len(treatments) > 1):
            raise StoichjaxError(f"Name one of the treatments: {'; '.join(treatments)}.")
        sources = self._typical if series is None else self._sources
        members = treatments[treatment or next(iter(treatments))] if series is None else [str(series)]
        chosen = np.array([names.index(name) for name in members])
        vector = self._vector(values)
        xp = jnp if is_traced(vector) else np
        vector = xp.concatenate([vector, self._ledger.constants])
        parameters = {name: vector[sources[name][chosen[0]]] for name in self.model.declared if name in sources}
        start = xp.stack([vector[sources[f"init.{name}"][chosen]].mean() for name in self.model.state_names])
        return self.model.replace(**parameters, **self._input_means(chosen[0])), start

    def _vector(self, values: Any) -> Any:
        if isinstance(values, Mapping):
            if missing := [name for name in self.names if name not in values]:
                raise StoichjaxError(f"A value is needed for every unknown, and {missing[0]} has none.")
            values = [values[name] for name in self.names]
        values = as_float("The value of each unknown", values)
        if np.shape(values) != (len(self.names),):
            raise StoichjaxError(f"Expected one number for each of the {len(self.names)} unknowns in study.names.")
        return values

    @functools.cached_property
    def _likelihood(self) -> "Likelihood":
        from stoichjax.inference.likelihood.likelihood import Likelihood

        return Likelihood(self)

    @functools.cached_property
    def priors(self) -> dict[str, "Prior"]:
        """The prior of each unknown, but for jar effects and segment starts, which follow from their spreads."""
        from stoichjax.inference.study.priors import study_priors

        return study_priors(self)

    def log_likelihood(self, values: Any, *, rtol: float = 1e-8) -> Any:
        """The log density of the measurements given all unknowns, or -inf. It works under `jit` and `grad`."""
        return self._likelihood.total(self._coordinates.of(self._vector(values), jnp), rtol, latent=False)

    def log_density(self, values: Any, *, rtol: float = 1e-8) -> Any:
        """The log posterior density of the unknowns in their own units, up to a constant, or -inf."""
        from stoichjax.inference.bayes.density import log_density

        return log_density(self, self._vector(values), rtol)

    def numpyro_model(self, *, rtol: float = 1e-8) -> Callable[[], dict[str, Any]]:
        """A numpyro model without arguments, with one site for each of `names`. It returns their values."""
        from stoichjax.inference.bayes.density import numpyro_model

        return functools.partial(numpyro_model, self, rtol)

    def __repr__(self) -> str:
        observed = ", ".join(f"{channel.name} ({channel.kind})" for channel in self.channels)
        return f"{self.model.name} on {self.observations} measurements of {observed} in {len(self._timelines)} series"


def _scale(ledger: Ledger, channel: Channel, known_errors: bool) -> np.ndarray:
    """The noise scale. Its floor stands for data without noise, and its ceiling for counts that are Poisson."""
    size = 1.0
    if channel.kind == "normal" and not known_errors:
        size = float(np.std(channel.value) or np.abs(channel.value).max() or 1.0)
    estimate = channel.noise.scaled and not known_errors
    return ledger.resolve(
        f"noise.{channel.name}", "noise", POSITIVE, size, estimate=estimate, least=1e-6 * size, most=1e5 * size
    )


def as_study(model: Any, data: Any, solver: SolverChoice, options: dict[str, Any]) -> Study:
    """The arguments of `fit` and `sample`: a study, or what makes one."""
    if solver is not None:
        options = options | {"solver": solver}
    if not isinstance(model, Study):
        return Study(model, data, **options)
    return model.replace(data=data, **options) if options or data is not None else model

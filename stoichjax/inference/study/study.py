"""The public description of a fitting problem, which `fit` and `sample` share.

`Study` only checks its arguments and hands on. The package itself works on `compiled_study(study)` and
`likelihood_of(study)`, and nothing that those import knows of this file.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stoichjax.core.arrays import AnyArray
from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Model
from stoichjax.inference.likelihood.protocol import Likelihood, differentiable
from stoichjax.inference.likelihood.state_space.likelihood import FilterLikelihood
from stoichjax.inference.likelihood.trajectory import TrajectoryLikelihood
from stoichjax.inference.study.compiled import CompiledStudy, UnknownValues
from stoichjax.inference.study.entries import Entries, as_entries
from stoichjax.inference.study.file import RUN_SETTINGS, Description, read_description, study_arguments
from stoichjax.inference.study.layout import compile_study
from stoichjax.inference.study.options import (
    GivenPrior,
    Known,
    StudyOptions,
    checked_events,
    checked_flag,
    checked_mapping,
    checked_segment,
    checked_states,
)
from stoichjax.inference.study.outline import StudyOutline
from stoichjax.inference.study.scaling import with_scales_from_data
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.results.files import PathLike
from stoichjax.simulation.schedule import Event, Input
from stoichjax.tables.advice import Interface, speaking
from stoichjax.tables.observations import Observations

if TYPE_CHECKING:
    # Whatever needs numpyro is loaded on use, since a fit does without it.
    from stoichjax.inference.study.priors import Prior


class Study:
    """A model, a table from `read_table`, and what is known and unknown about them.

    - `free` lists what to estimate: parameters, starts such as "init.P", and factors such as "factor.P". "b=0.1:5"
      keeps `b` within a range, and "b@light" estimates it for each level of the column `light`.
    - `known` gives the values of parameters, and `initial` the starts of states, as numbers or as "@column".
      `initial={"B[onlyA]": 0}` fixes a start in one series.
    - `noise` maps an observed quantity to "lognormal", "normal", "poisson" or "negbin". `errors` maps it to a column of
      standard errors, and `limits` to a detection limit.
    - `vary` lists the unknowns that differ at random between series, or as in "b@shelf" between the levels of a column.
    - `priors` maps an unknown to a text such as "normal(1,0.5)", or to a distribution of NumPyro, for `sample`.
    - `inputs` maps a parameter that changes over time to an `Input`, "@column" or "@column,linear". `events` lists the
      sudden changes of the state, each as an `Event`.
    - `start` is the time at which all series start, by default the table's earliest, or "each" for their own first.
    - `process` names the states with environmental noise, `d log X = (rate/X) dt + s dW`. Its strength s is the unknown
      `process.X`, unless `known` sets it. `segment` instead lets the state jump after each such length of time.
    - `physical` allows only values whose runs stay inside the model's region, with no unsigned state below zero.
    - `solver` is a diffrax solver or its name. The default, "auto", turns implicit wherever the model is stiff.
      `max_steps` limits its steps for one series.
    - `structural_zeros` says that the zeros of a population that starts at zero are no measurements, and that its pools
      and quotas have no starts to estimate.
    """

    def __init__(
        self,
        model: Model,
        data: Observations,
        *,
        free: Entries = (),
        known: Mapping[str, Known] | None = None,
        initial: Mapping[str, Known] | None = None,
        noise: Mapping[str, str] | None = None,
        errors: Mapping[str, str] | None = None,
        limits: Mapping[str, float] | None = None,
        vary: Entries = (),
        priors: Mapping[str, GivenPrior] | None = None,
        inputs: Mapping[str, Input | str] | None = None,
        events: Sequence[Event] = (),
        start: float | str | None = None,
        segment: float | None = None,
        max_steps: int = 5000,
        solver: SolverChoice = None,
        structural_zeros: bool = True,
        physical: bool = False,
        process: str | Sequence[str] = (),
    ) -> None:
        if not isinstance(data, Observations):
            raise StoichjaxError(f"data must come from stoichjax.read_table, but is a {type(data).__name__}.")
        options = StudyOptions(
            known=checked_mapping("known", known),
            initial=checked_mapping("initial", initial),
            noise=checked_mapping("noise", noise),
            errors=checked_mapping("errors", errors),
            limits=checked_mapping("limits", limits),
            priors=checked_mapping("priors", priors),
            inputs=checked_mapping("inputs", inputs),
            free=as_entries("free", free),
            vary=as_entries("vary", vary),
            events=checked_events(events),
            start=start,
            segment=checked_segment(segment),
            max_steps=require_count("max_steps", max_steps),
            solver=solver,
            structural_zeros=bool(structural_zeros),
            physical=checked_flag("physical", physical),
            process=checked_states("process", process),
        )
        self._table = data
        self._options = options
        self._outline = StudyOutline(functools.partial(compiled_study, self))
        self._compile(model)

    def _compile(self, model: Model) -> None:
        self._compiled = with_scales_from_data(compile_study(model, self._table, self._options))
        self.model = self._compiled.model
        self.data = self._compiled.data
        self.channels = self._compiled.channels
        self.unknowns = self._compiled.unknowns
        self.names = self._compiled.names

    @classmethod
    def from_toml(cls, path: PathLike) -> "Study":
        """The study that a TOML file describes, with the same options as the command line."""
        description = read_description(path)
        if unused := [key for key in RUN_SETTINGS if key in description]:
            warn(f"A Study does not hold {', '.join(unused)} of {path}. From Python, pass them to fit or sample.")
        return build_study(description)

    def replace(self, *, model: Model | None = None, data: Observations | None = None, **options: Any) -> "Study":
        """The same study with another model, table or options."""
        return Study(model or self.model, data or self._table, **vars(self._options) | options)

    @property
    def observations(self) -> int:
        return len(self._outline.measured["value"])

    @property
    def inputs(self) -> tuple[str, ...]:
        """The parameters that change over time."""
        return tuple(self._options.inputs)

    @property
    def physical(self) -> bool:
        return self._options.physical

    @property
    def treatments(self) -> dict[str, tuple[str, ...]]:
        """The series of each treatment: those that share all parameters, jar effects aside. One alone is "all"."""
        return self._outline.treatments

    @functools.cached_property
    def priors(self) -> dict[str, "Prior"]:
        """The prior of each unknown, but for jar effects and segment starts, which follow from their spreads."""
        from stoichjax.inference.study.priors import study_priors

        return study_priors(self._compiled)

    def at(
        self, values: UnknownValues, *, treatment: str | None = None, series: str | None = None
    ) -> tuple[Model, Float[AnyArray, " state"]]:
        """The model and initial state of one series, or of a typical jar of one treatment, given the unknowns.

        `values` maps `names` to numbers, or lists them in order, and may be traced. An input is replaced by its
        mean over time. A treatment starts from the mean start of those of its series that hold all its populations.
        """
        return self._compiled.at(values, treatment=treatment, series=series)

    def log_likelihood(self, values: UnknownValues, *, rtol: float = 1e-8) -> Float[Array, ""]:
        """The log density of the measurements given all unknowns, or -inf. It works under `jit` and `grad`."""
        x = self._compiled.coordinates.of(jnp.asarray(self._compiled.vector(values)), jnp)
        return differentiable(self._likelihood.traced(rtol, latent=False), x)

    def log_density(self, values: UnknownValues, *, rtol: float = 1e-8) -> Float[Array, ""]:
        """The log posterior density of the unknowns in their own units, up to a constant, or -inf."""
        from stoichjax.inference.bayes.own_sampler import log_density

        return log_density(self._likelihood, self.priors, jnp.asarray(self._compiled.vector(values)), rtol)

    def numpyro_model(self, *, rtol: float = 1e-8) -> Callable[[], dict[str, Array]]:
        """A numpyro model without arguments, with one site for each of `names`. It returns their values."""
        from stoichjax.inference.bayes.own_sampler import numpyro_model

        return functools.partial(numpyro_model, self._likelihood, self.priors, rtol)

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        """The one place that says which kind of likelihood a study has."""
        return (FilterLikelihood if self._compiled.process else TrajectoryLikelihood)(self._compiled)

    def __repr__(self) -> str:
        observed = ", ".join(f"{channel.name} ({channel.kind})" for channel in self._outline.channels)
        series = len(self.data.series_names)
        return f"{self.model.name} on {self.observations} measurements of {observed} in {series} series"

    @property
    def _coordinates(self):  # type: ignore[no-untyped-def]  # noqa: ANN202
        return self._compiled.coordinates


def compiled_study(study: Study) -> CompiledStudy:
    return study._compiled


def outline_of(study: Study) -> StudyOutline:
    """Printing and saving a result use this alone, since a loaded study is compiled only for a computation."""
    return study._outline


def likelihood_of(study: Study) -> Likelihood:
    return study._likelihood


def build_study(description: Description) -> Study:
    """The study that the keys of a TOML file, or the flags of a command, describe."""
    with speaking(description.get("interface", Interface.COMMAND)):
        model, data, options = study_arguments(description)
        return Study(model, data, **options)


def as_study(model: Model | Study, data: Observations | None, solver: SolverChoice, options: dict[str, Any]) -> Study:
    """The arguments of `fit` and `sample`: a study, or what makes one."""
    if solver is not None:
        options = options | {"solver": solver}
    if not isinstance(model, Study):
        return Study(model, data, **options)  # type: ignore[arg-type]  # Study refuses a missing table.
    return model.replace(data=data, **options) if options or data is not None else model

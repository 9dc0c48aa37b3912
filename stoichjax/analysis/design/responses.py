"""Run a new jar in each draw, with the derivatives of what could be measured in it."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.analysis.design.candidates import Level, NewJar
from stoichjax.analysis.design.knowledge import RTOL, Knowledge
from stoichjax.analysis.sensitivity.runs import run_slopes
from stoichjax.core.arrays import AnyArray
from stoichjax.core.evaluation import stacked
from stoichjax.core.model import Model
from stoichjax.inference.optimise.normal_draws import OPEN_DEVIATION
from stoichjax.inference.study.references import effect_scale, is_unknown
from stoichjax.inference.study.study import compiled_study
from stoichjax.inference.study.unknowns import Role
from stoichjax.numerics.scales import sizes_for_runs
from stoichjax.numerics.steppers.choice import chosen_stepper
from stoichjax.numerics.thresholds import TIE
from stoichjax.simulation.integrate import InitialValueProblem, Method
from stoichjax.simulation.schedule import Schedule

# A run that needs more steps than this counts as failed. It is four times the default of a study, since a new jar may
# run longer and under other conditions.
_MAX_STEPS = 20_000


class JarRun(NamedTuple):
    """What decides the run of a jar. Jars that differ only in how they are measured share it."""

    treatment: str
    levels: tuple[Level, ...]
    end: float

    @classmethod
    def of(cls, jar: NewJar) -> "JarRun":
        levels = sorted(level for level in jar.levels if not level.name.startswith("noise."))
        return cls(jar.treatment, tuple(levels), max(times[-1] for times in jar.times.values()))


class JarResponse(NamedTuple):
    values: Float[np.ndarray, "draw time quantity"]
    slopes: Float[np.ndarray, "draw time quantity direction"]
    """The derivatives by x, and then by the jar's own unknowns, each scaled to a standard deviation of 1."""
    ran: Bool[np.ndarray, " draw"]


class JarRunner:
    """Runs the jars of all candidates on one grid of times, so that one compilation serves."""

    def __init__(self, knowledge: Knowledge, jars: Sequence[NewJar]) -> None:
        self.knowledge = knowledge
        self.study = compiled_study(knowledge.study)
        self.quantities = tuple(dict.fromkeys(name for jar in jars for name in jar.times))
        self.times = np.unique(np.concatenate([[0.0], *(times for jar in jars for times in jar.times.values())]))
        sources = self.study.sources
        estimated = [k for k, name in enumerate(knowledge.names) if name in sources and is_unknown(sources[name]).any()]
        # The solver needs one varied setting, even where only factors or noise scales were estimated.
        self._varied = estimated or [0]
        self._chains = {label: knowledge.chain(label)[: knowledge.count] for label in {jar.treatment for jar in jars}}
        stepper = chosen_stepper(self.study.options.solver)
        solver = stepper.solver if stepper else diffrax.Tsit5()
        self._method = Method(solver, np.float64(RTOL), None, _MAX_STEPS, sizes_for_runs(self.study.model))

    def template_series(self, treatment: str) -> int:
        """The series whose inputs, events and noise a new jar of this treatment takes over."""
        return self.study.series_of(treatment)[0]

    def run(self, run: JarRun) -> JarResponse:
        knowledge = self.knowledge
        model = self.study.model
        series = self.template_series(run.treatment)
        timeline = self.study.timelines[series]
        usual = knowledge.settings(run.treatment)[: knowledge.count]
        settings = usual.copy()
        chain = self._chains[run.treatment].copy()
        for level in run.levels:
            k = knowledge.names.index(level.name)
            settings[:, k] = level.applied(usual[:, k])
            chain[:, k] *= level.slope
        chain = self._with_own_unknowns(chain, settings, series, run.levels)

        schedule = _with_levels(timeline.schedule, run.levels)
        times = timeline.begins[0] + np.minimum(self.times, run.end)
        varied = tuple(knowledge.names[k] for k in self._varied)
        solved = []
        for row in settings:
            problem = InitialValueProblem(*_model_and_start(model, row), schedule)
            solved.append(run_slopes(problem, times, self._method, varied, row[self._varied], self.quantities))
        values, slopes, ran = (np.array(part) for part in zip(*solved, strict=True))
        # A jar cannot start with more in its organisms than there is. Only a study that does so itself may.
        ran &= _starts_in_region(model, settings) | ~_starts_in_region(model, usual)
        return JarResponse(values, np.einsum("dtqk,dku->dtqu", slopes, chain[:, self._varied]), ran)

    def _with_own_unknowns(
        self,
        chain: Float[np.ndarray, "draw setting unknown"],
        settings: Float[np.ndarray, "draw setting"],
        series: int,
        levels: Sequence[Level],
    ) -> Float[np.ndarray, "draw setting direction"]:
        """`chain` with one more direction for each effect or start that a jar of the study has of its own."""
        study = self.study
        effects = study.effects
        known = {level.name for level in levels if not level.relative}
        chain = chain.copy()
        deviations = np.zeros_like(settings)
        for k in self._varied:
            name = self.knowledge.names[k]
            if name not in study.sources or not is_unknown(reference := study.sources[name][series]):
                continue
            if study.unknowns[reference].role is Role.EFFECT:
                effect = effects.own.tolist().index(reference)
                stretch = _effect_stretch(settings[:, k], effects.low[effect], effects.high[effect])
                deviations[:, k] = np.nan_to_num(self.knowledge.referred(effects.spread[effect]) / np.abs(stretch))
            elif study.unknowns[reference].role is Role.OWN_START:
                # The starts of the old jars say nothing of the new one's.
                chain[:, k] = 0.0
                deviations[:, k] = 0.0 if name in known else OPEN_DEVIATION * settings[:, k]
        own = deviations[:, :, None] * np.eye(settings.shape[1])
        return np.concatenate([chain, own[..., deviations.any(axis=0)]], axis=2)


_effect_stretch = jax.grad(lambda values, low, high: effect_scale(values, low, high).sum())


def _with_levels(schedule: Schedule, levels: Sequence[Level]) -> Schedule:
    """A level of an input scales its whole course, or replaces it by a constant."""
    of_inputs = [level for level in levels if level.name in schedule.level]
    return schedule._replace(
        level=schedule.level | {level.name: level.applied(schedule.level[level.name]) for level in of_inputs},
        slope=schedule.slope | {level.name: level.slope * schedule.slope[level.name] for level in of_inputs},
    )


def _model_and_start(model: Model, settings: Float[AnyArray, " setting"]) -> tuple[Model, tuple[AnyArray, ...]]:
    count = len(model.parameters)
    return model._with(**dict(zip(model.parameters, settings[:count], strict=True))), tuple(settings[count:])


def _starts_in_region(model: Model, settings: Float[np.ndarray, "draw setting"]) -> Bool[np.ndarray, " draw"]:
    return np.all(np.asarray(_region_at_starts(model, settings)) >= -TIE, axis=1)


@jax.jit
def _region_at_starts(model: Model, settings: Float[Array, "draw setting"]) -> Float[Array, "draw quantity"]:
    def region(row: Array) -> Array:
        jar, start = _model_and_start(model, row)
        return stacked(list(jar.region(tuple(map(jnp.asarray, start))).values()))

    return jax.vmap(region)(settings)

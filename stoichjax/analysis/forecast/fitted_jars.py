"""The jars that a fit or a posterior stands for: new ones of each treatment, or its own after their last sample."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree
from scipy.special import expit

from stoichjax.analysis.draws import NORMAL, POSTERIOR, cautions
from stoichjax.analysis.weighing import weighed_draws
from stoichjax.core.errors import StoichjaxError
from stoichjax.core.evaluation import valid_start
from stoichjax.core.model import Model
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.residuals import MISFIT_CODES
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.likelihood.protocol import StateLaw
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.options import checked_events, checked_mapping
from stoichjax.inference.study.references import effect_scale, in_table_order
from stoichjax.inference.study.study import compiled_study, likelihood_of
from stoichjax.inference.study.timelines import series_schedule
from stoichjax.inference.study.unknowns import Role
from stoichjax.numerics.coordinates import from_log
from stoichjax.numerics.field import Field
from stoichjax.numerics.process_noise import PREFIX, Diffusion, ProcessNoise
from stoichjax.results.notes import Note
from stoichjax.simulation.schedule import Event, Input, Schedule
from stoichjax.simulation.stochastic.jars import START_PREFIX, Jars, model_at

# Draws from a fit cost several solves each. The runs share this many, unless there are fewer runs...
_DRAWS_OF_FIT = 500
# ...or so many more that the draws would set the standard error. Then there is one for this many runs.
_RUNS_PER_DRAW = 10
# Neighbouring draws of a chain are alike, and this many stretches of the chains count as independent.
_BATCHES = 50
# Jar effects and last states have a random stream of their own, beside that of the draws.
_JAR_STREAM = 1
# A last state is the first of this many draws from its normal law that lies in the model's domain.
_CANDIDATES = 16


class RunDraws(NamedTuple):
    """The unknowns of each run."""

    values: Float[np.ndarray, "run unknown"]
    cluster: Int[np.ndarray, " run"]
    """Runs of different clusters are independent."""
    basis: str
    notes: tuple[Note, ...]


class FittedJars(NamedTuple):
    jars: Jars
    series: Sequence[int]
    """Those of the study that they stand for."""
    measuring: dict[str, Float[np.ndarray, " run"]]
    """Each `factor.NAME` and `noise.NAME`."""


def draws_for_runs(source: Fit | Posterior, runs: int, seed: int) -> RunDraws:
    doubts = [note for note in cautions(source) if note.code == "untrusted_source"]
    if any(note.code in ("negative_amount", *MISFIT_CODES) for note in source.warnings):
        text = (
            "This takes the model to be right, but its fit warned that it misses a pattern in the data or that an "
            "amount turns negative. Read those warnings, and run validate, before you rely on it."
        )
        doubts.append(Note("source_misfits", text))
    if compiled_study(source.study).options.segment:
        text = "The drift between segments is left out, so the runs spread too little. Fit with process noise instead."
        doubts.append(Note("drift_left_out", text))
    if isinstance(source, Posterior):
        pooled = np.column_stack(list(source.draws().values()))
        # The order is random, so that any block of runs is a fair sample.
        chosen = np.random.default_rng(seed).permutation(np.arange(runs) * len(pooled) // runs)
        return RunDraws(pooled[chosen], chosen * _BATCHES // len(pooled), POSTERIOR, tuple(doubts))
    values, notes = weighed_draws(source, max(min(runs, _DRAWS_OF_FIT), runs // _RUNS_PER_DRAW), seed)
    values = values[np.arange(runs) % len(values)]
    doubts += [note for note in notes if note.code != "draws_ruled_out"]
    return RunDraws(values, np.unique(values, axis=0, return_inverse=True)[1].ravel(), NORMAL, tuple(doubts))


def new_jars(
    study: CompiledStudy,
    draws: RunDraws,
    seed: int,
    changed: Collection[str],
    inputs: Mapping[str, Input] | None,
    events: Sequence[Event],
) -> dict[str, FittedJars]:
    """New jars of each treatment, with jar effects of their own. They start as the treatment's own jars did, in turn.

    Treatments that differ only in the `changed` names, which the caller sets, become one. `inputs` take the place of
    the study's of the same name, and `events` come on top of its own.
    """
    inputs = checked_mapping("inputs", inputs)
    kept_inputs = {name: given for name, given in study.options.inputs.items() if name not in changed}
    options = dataclasses.replace(
        study.options, inputs=kept_inputs | inputs, events=study.options.events + checked_events(events)
    )
    numbers = _with_new_effects(study, study.with_constants(draws.values), np.random.default_rng([seed, _JAR_STREAM]))
    own_start = np.append(study.with_role(Role.OWN_START), np.zeros(len(study.constants), bool))
    deciding = [name for name in _names_of_jar(study) if name not in changed and name not in inputs]
    groups: dict[tuple[object, ...], tuple[Schedule, list[int]]] = {}
    for series in in_table_order(study.data, range(len(study.timelines))):
        begin = study.timelines[series].begins[0]
        schedule = series_schedule(study.model, study.data, options, series, begin)
        # Starts that were estimated unasked differ by chance. All other differences are the experimenter's.
        references = (study.typical[name][series] for name in deciding)
        design = [None if own_start[reference] else reference for reference in references]
        key = (*design, begin, *(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(schedule)))
        groups.setdefault(key, (schedule, []))[1].append(series)
    return {
        _label(study, members): _jars(study, numbers, members, schedule, study.timelines[members[0]].begins[0])
        for schedule, members in groups.values()
    }


def _names_of_jar(study: CompiledStudy) -> list[str]:
    own = (*study.model.declared, *study.timelines[0].schedule.names)
    return [name for name in study.sources if name in own or name.startswith((START_PREFIX, PREFIX))]


def _with_new_effects(study: CompiledStudy, numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    for own, centre, spread, low, high in zip(*study.effects, strict=True):
        moved = np.asarray(effect_scale(numbers[:, centre], low, high)) + rng.normal(0, numbers[:, spread])
        if np.isfinite(high):
            numbers[:, own] = low + (high - low) * expit(moved) if np.isfinite(low) else high - np.exp(-moved)
        else:
            numbers[:, own] = low + np.exp(moved) if np.isfinite(low) else moved
    return numbers


def _label(study: CompiledStudy, members: Sequence[int]) -> str:
    if len(members) == len(study.timelines):
        return "all"
    cultures = {label: own for treatment in study.treatments for label, own in study.cultures(treatment).items()}
    whole = [label for label, own in cultures.items() if set(own) <= set(members)]
    if sum(len(cultures[label]) for label in whole) == len(members):
        return "; ".join(whole)
    return "like " + ", ".join(study.data.series_names[series] for series in members)


def _jars(
    study: CompiledStudy, numbers: np.ndarray, members: Sequence[int], schedule: Schedule, begin: float
) -> FittedJars:
    runs = np.arange(len(numbers))
    series = np.resize(members, len(runs))
    values = {name: numbers[runs, references[series]] for name, references in study.sources.items()}
    own = {name: values.pop(name) for name in _names_of_jar(study)}
    return FittedJars(Jars(study.model, len(runs), own, schedule, float(begin)), members, values)


def continued_jars(source: Fit | Posterior, draws: RunDraws, seed: int) -> dict[str, FittedJars]:
    """Each series of the study itself. With process noise it goes on from what is known of its last state."""
    study = compiled_study(source.study)
    numbers = study.with_constants(draws.values)
    rng = np.random.default_rng([seed, _JAR_STREAM])
    if study.process:
        laws = _last_laws(source, draws)
    found = {}
    for series in in_table_order(study.data, range(len(study.timelines))):
        timeline = study.timelines[series]
        fitted = _jars(study, numbers, [series], timeline.schedule, timeline.begins[-1])
        jars = fitted.jars
        starts = numbers[:, timeline.starts[-1]]
        if study.process:
            times, means, covariances, logged = map(np.array, zip(*(law[series] for law in laws), strict=True))
            jars = dataclasses.replace(jars, begin=float(times[0]))
            starts = _last_states(jars, means, covariances, logged, rng)
        named = {START_PREFIX + name: start for name, start in zip(study.model.state_names, starts.T, strict=True)}
        jars = dataclasses.replace(jars, values={**jars.values, **named})
        found[study.data.series_names[series]] = fitted._replace(jars=jars)
    return found


def _last_laws(source: Fit | Posterior, draws: RunDraws) -> list[list[StateLaw]]:
    """For each run, those of all series."""
    likelihood = likelihood_of(source.study)
    assert likelihood.hindsight is not None
    distinct, of_run = np.unique(draws.values, axis=0, return_inverse=True)
    laws = []
    for x in likelihood.study.coordinates.of(distinct):
        if (found := likelihood.hindsight.last_states(x)) is None:
            raise StoichjaxError(
                "The filter fails at a draw of this result's unknowns, so the jars' last states are not known. Fit "
                f"again, and {likelihood.study.solver_remedy}."
            )
        laws.append(found)
    return [laws[k] for k in of_run.ravel()]


def _last_states(
    jars: Jars,
    means: Float[np.ndarray, "run state"],
    covariances: Float[np.ndarray, "run state state"],
    logged: Bool[np.ndarray, "run state"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "run state"]:
    """A draw for each run from a normal law in solver coordinates, put on its totals and kept within the domain."""
    # Correlations have no units, and their root exists even where a closed total makes them singular.
    sd = np.sqrt(np.maximum(np.einsum("rii->ri", covariances), 0.0))
    unit = np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(covariances / unit[:, :, None] / unit[:, None, :])
    normals = rng.normal(size=(len(means), _CANDIDATES, means.shape[1])) * np.sqrt(np.maximum(variances, 0.0))[:, None]
    candidates = means[:, None] + sd[:, None] * np.einsum("rij,rcj->rci", axes, normals)
    parameters = {name: jars.each(name) for name in jars.model.declared}
    stretch = jars.schedule.stretch(np.searchsorted(jars.schedule.time[1:], jars.begin))
    of_each_run = (parameters, jars.laws, candidates, means, logged)
    return np.asarray(_first_valid(jars.noise, jars.model, stretch, jars.begin, *of_each_run))


@functools.partial(jax.jit, static_argnums=0)
def _first_valid(noise: ProcessNoise, base: Model, stretch: Schedule, t: float, *of_each_run: PyTree) -> Array:
    def choose(parameters: dict[str, Array], laws: Array, candidates: Array, mean: Array, flags: Array) -> Array:
        model = model_at(stretch, base._with(**parameters), t)
        logged = tuple(flags)
        diffusion = Diffusion(noise, Field(model, logged), laws)
        states = jax.vmap(lambda z: jnp.stack(from_log(diffusion.restored(t, z, mean), logged)))(candidates)
        return states[jnp.argmax(jax.vmap(functools.partial(valid_start, model))(states))]

    return jax.vmap(choose)(*of_each_run)

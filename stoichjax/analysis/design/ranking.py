"""How much each candidate would narrow the target.

In each draw the target is taken as linear, with gradient g, and the posterior as normal, with precision P. Its variance
is then g' P^-1 g, and an experiment adds its Fisher information to P. The ratio of the variances after and before is
averaged over the draws, which makes this a Bayesian c-optimal design (Chaloner and Verdinelli 1995).

Each draw is compared with its own linearised posterior. The draws' covariance would not do: across a curved ridge it is
wide, so that repeating an experiment would seem to shorten the ridge.
"""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from stoichjax.analysis.design.candidates import PlannedExperiment
from stoichjax.analysis.design.information import AssumedNoise, jar_information
from stoichjax.analysis.design.knowledge import Knowledge
from stoichjax.analysis.design.responses import JarRun, JarRunner
from stoichjax.analysis.design.result import Experiment
from stoichjax.inference.study.study import compiled_study
from stoichjax.inference.study.unknowns import Role
from stoichjax.numerics.thresholds import TINY
from stoichjax.results.notes import Note
from stoichjax.results.progress import bar

# Beyond this factor between the target's standard deviation and its linearised one, the amounts are rough.
_LINEAR = 1.5
# So they are if the logarithm of a parameter has a greater standard deviation than this.
_WIDE = 1.0
# Rounding can leave a direction without information just below zero. In a matrix with a unit diagonal it gets this.
_LEAST_EIGENVALUE = 1e-15
# Narrowings that agree to this many digits tie, and keep the order in which they were given.
_DIGITS = 9


class LinearTarget(NamedTuple):
    """The target on the scale on which it is judged, which is its logarithm if it is positive."""

    gradient: Float[np.ndarray, "draw unknown"]
    """It is NaN in a draw in which the target is lost."""
    sd: float
    sample_size: int
    """The number of draws behind `sd`."""

    @property
    def exists(self) -> Bool[np.ndarray, " draw"]:
        return np.isfinite(self.gradient).all(axis=1)


class _AddedInformation(NamedTuple):
    matrices: Float[np.ndarray, "candidate draw unknown unknown"]
    possible: Bool[np.ndarray, "candidate draw"]
    solved: Bool[np.ndarray, "candidate draw"]
    assumed_noise: dict[str, AssumedNoise]


def rank(
    knowledge: Knowledge, target: LinearTarget, candidates: Sequence[PlannedExperiment], progress: bool | None
) -> tuple[tuple[Experiment, ...], list[Note]]:
    """The candidates, best first, and warnings about what the figures assume."""
    added = _added_information(knowledge, candidates, progress)
    precision = knowledge.precision[target.exists]
    gradient = target.gradient[target.exists]
    before = _variance(precision, gradient)
    # Where bounds or a kink hold the target tighter than its linearisation says, a gain counts for less. Two standard
    # errors of the sampled variance keep mere chance from doing that.
    present = np.minimum(before, target.sd**2 * (1 + 2 * np.sqrt(2 / target.sample_size)))

    experiments = []
    possible = added.possible[:, target.exists]
    # A jar that cannot be set up tells nothing. What one would tell that the solver failed on is not known.
    unsolved = possible & ~added.solved[:, target.exists]
    for k, candidate in enumerate(candidates):
        after = _variance(precision + added.matrices[k, target.exists], gradient)
        remaining = 1 / np.sqrt(1 + possible[k] * np.maximum(1 / after - 1 / before, 0.0) * present)
        failed = int(np.sum(~possible[k] | unsolved[k]))
        experiments.append(_experiment(candidate, remaining[~unsolved[k]], target.sd, failed))

    notes = []
    if count := (~possible).any(axis=1).sum():
        text = (
            f"{count} candidate(s) cannot be set up in some draws, which count as no narrowing: a level is out of "
            "range, or the start holds more than the jar's total."
        )
        notes.append(Note("candidates_fail", text))
    if names := [repr(one.name) for one, own in zip(candidates, unsolved, strict=True) if own.any()]:
        text = (
            f"The solver failed in some draws of {', '.join(names)}. Their figures rest on the other draws, if any. "
            "Shorten these candidates, or estimate the study again and "
            f"{compiled_study(knowledge.study).solver_remedy}."
        )
        notes.append(Note("candidates_unsolved", text))
    if not 1 / _LINEAR < np.sqrt(np.median(before)) / target.sd < _LINEAR or _widest_parameter(knowledge) > _WIDE:
        text = "What is known so far is vague or far from normal, so trust the order more than the amounts."
        notes.append(Note("far_from_normal", text))
    for name, (kind, scale) in added.assumed_noise.items():
        text = f"{name} was never measured. Its noise is taken as {kind} with noise.{name}={scale:g}."
        notes.append(Note("noise_assumed", text))
    ranked = sorted(
        experiments, key=lambda one: (np.isnan(one.narrowing), -round(np.nan_to_num(one.narrowing), _DIGITS))
    )
    return tuple(ranked), notes


def _added_information(
    knowledge: Knowledge, candidates: Sequence[PlannedExperiment], progress: bool | None
) -> _AddedInformation:
    """Jars that share a run are taken together, so that each run is made once and only one is held in memory."""
    jars = [(JarRun.of(jar), number, jar) for number, candidate in enumerate(candidates) for jar in candidate.jars]
    runner = JarRunner(knowledge, [jar for *_, jar in jars])
    matrices = np.zeros((len(candidates), *knowledge.precision.shape))
    possible = np.ones((len(candidates), knowledge.count), bool)
    solved = possible.copy()
    assumed_noise: dict[str, AssumedNoise] = {}
    run_of = operator.itemgetter(0)
    with bar("Jars", len(jars), progress) as tick:
        for run, sharing in itertools.groupby(sorted(jars, key=run_of), run_of):
            response = runner.run(run)
            for _, number, jar in sharing:
                information = jar_information(runner, jar, response)
                matrices[number] += information.matrix
                possible[number] &= response.possible
                solved[number] &= information.solved
                assumed_noise |= information.assumed_noise
                tick(1)
    return _AddedInformation(matrices, possible, solved, assumed_noise)


def _experiment(
    candidate: PlannedExperiment, remaining: Float[np.ndarray, " draw"], sd: float, failed: int
) -> Experiment:
    """`remaining` is the share of the standard deviation that would be left. It is the variances that are averaged."""
    remaining = remaining if len(remaining) else np.array([np.nan])
    expected = float(np.sqrt(np.mean(remaining**2)))
    lower, upper = np.quantile(1 - remaining, [0.025, 0.975]).tolist()
    return Experiment(
        name=candidate.name,
        narrowing=1 - expected,
        lower=lower,
        upper=upper,
        sd=sd * expected,
        jars=sum(jar.replicates for jar in candidate.jars),
        measurements=sum(jar.replicates * len(times) for jar in candidate.jars for times in jar.times.values()),
        failed=failed,
        description=candidate.description,
    )


def _variance(
    precision: Float[np.ndarray, "draw unknown unknown"], gradient: Float[np.ndarray, "draw unknown"]
) -> Float[np.ndarray, " draw"]:
    """g' P^-1 g in each draw."""
    scale = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
    values, vectors = np.linalg.eigh(precision / scale[:, None] / scale[..., None])
    along_vectors = np.einsum("du,duv->dv", gradient / scale, vectors)
    return np.sum(along_vectors**2 / np.maximum(values, _LEAST_EIGENVALUE), axis=1) + TINY


def _widest_parameter(knowledge: Knowledge) -> float:
    study = compiled_study(knowledge.study)
    positive = study.coordinates.log & study.with_role(Role.PARAMETER)
    return np.log(knowledge.values[:, positive]).std(axis=0).max(initial=0.0)

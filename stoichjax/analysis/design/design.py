"""Which experiment would narrow a parameter or a threshold most.

`knowledge.py` says what is known, `target.py` what is to be narrowed, and `candidates.py` and `defaults.py` what could
be done. `responses.py` runs the new jars, `information.py` weighs their measurements and `ranking.py` compares them.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from stoichjax.analysis.design.candidates import read_candidates
from stoichjax.analysis.design.defaults import default_candidates
from stoichjax.analysis.design.knowledge import LEAST_DRAWS, read_knowledge
from stoichjax.analysis.design.ranking import LinearTarget, rank
from stoichjax.analysis.design.result import Design, Experiment
from stoichjax.analysis.design.target import Target, find_point, threshold_target, unknown_names, unknown_target
from stoichjax.analysis.draws import passed_checks
from stoichjax.bifurcation.records import Point
from stoichjax.core.declarations import require_count
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.placement import on_host
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.file import Description
from stoichjax.inference.study.study import compiled_study
from stoichjax.results.files import PathLike
from stoichjax.results.notes import Note

# A smaller narrowing than this is none, in a table that shows whole percents.
_LEAST_NARROWING = 0.01


@on_host
def design(
    source: Fit | Posterior,
    target: str | Point | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    *,
    candidates: Sequence[Description] | PathLike | None = None,
    treatment: str | None = None,
    draws: int = 100,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Rank experiments by how much each would narrow `target`, once its data are added to those of `source`.

    `target` is an unknown of the study, a diagram's point, or with `ranges` such as `{"b": (0, 16)}` a threshold
    named "hopf" or "hopf@1.2". `treatment` says whose threshold. `candidates` is a list of mappings, or a TOML file,
    with the keys name, like, set, init, observe, times, replicates and limit; what one leaves out is as in the study.
    By default the candidates repeat the study with one change each.
    """
    if not isinstance(source, Fit | Posterior):
        raise StoichjaxError(f"design needs the result of sample or fit, but was given {type(source).__name__}.")
    study = compiled_study(source.study)
    if study.process:
        raise StoichjaxError(
            "design takes new jars to follow the model exactly, so it cannot plan from a study with process noise. "
            "Estimate the study without that noise, and read the gains of long runs as too high."
        )
    if estimated := study.timelines[0].schedule.names:
        raise StoichjaxError(
            f"design cannot plan with the estimated amount {estimated[0]} of an event. Set it, and fit again."
        )
    draws = require_count("draws", draws, LEAST_DRAWS)
    seed = require_count("seed", seed, 0)
    if not isinstance(target, str | Point | None) or (isinstance(target, Point) and ranges is not None):
        raise StoichjaxError("The target is the name of an unknown, a kind of threshold with ranges, or a point alone.")
    if treatment is not None and treatment not in study.treatments:
        raise unknown_name("treatment", treatment, study.treatments)
    planned = None if candidates is None else read_candidates(study, candidates)

    label = treatment or next(iter(study.treatments))
    if ranges is not None and not isinstance(target, Point):
        target = find_point(source, target, ranges, label)
    if not isinstance(target, Point):
        _check_unknown(source, target, treatment)
    knowledge = read_knowledge(source, draws, seed)
    if isinstance(target, Point):
        aim = threshold_target(knowledge, target, label, named=treatment is not None)
    else:
        aim = unknown_target(source, knowledge, target)
    if planned is None:
        model, start = study.at(source.estimates, treatment=label)
        along = [target.parameter] if isinstance(target, Point) else []
        planned = read_candidates(study, default_candidates(study, model, np.asarray(start), along))

    values = aim.values[np.isfinite(aim.values)]
    may_be_logged = isinstance(target, Point) or study.coordinates.log[study.names.index(aim.name)]
    log = bool(may_be_logged and values.min() > 0)
    linear = _linearised(aim, log=log)
    experiments, assumptions = rank(knowledge, linear, planned, progress)

    outcome = _outcome(experiments, "threshold" if isinstance(target, Point) else aim.name)
    notes = (*knowledge.notes, *_cautions(source), *aim.notes, *assumptions, *outcome)
    for note in notes:
        warn(note)
    median, lower, upper = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
    return Design(
        model=study.model,
        target=aim.name,
        median=median,
        lower=lower,
        upper=upper,
        sd=linear.sd,
        log=log,
        basis=knowledge.source.basis,
        draws=int(linear.exists.sum()),
        seed=seed,
        candidates=experiments,
        notes=notes,
    )


def _check_unknown(source: Fit | Posterior, target: str | None, treatment: str | None) -> None:
    known = unknown_names(source)
    if not known or (target is not None and target not in known):
        error = unknown_name("target", target, known)
        raise StoichjaxError(f"{error} A threshold also needs a range, as in b=0:16.")
    if treatment is not None:
        raise StoichjaxError("treatment picks a threshold's treatment. For that of the new jars, use like.")


def _linearised(aim: Target, *, log: bool) -> LinearTarget:
    values = aim.values[np.isfinite(aim.values)]
    gradient = aim.gradient / aim.values[: len(aim.gradient), None] if log else aim.gradient
    return LinearTarget(gradient, float(np.std(np.log(values) if log else values, ddof=1)), len(values))


def _cautions(source: Fit | Posterior) -> list[Note]:
    notes = []
    if not passed_checks(source):
        text = "The fit or posterior failed its own checks: read its warnings before you act on this ranking."
        notes.append(Note("untrusted_source", text))
    if compiled_study(source.study).options.segment:
        text = "New jars are taken not to drift as the study's segments do, which flatters long runs."
        notes.append(Note("drift_left_out", text))
    return notes


def _outcome(ranked: Sequence[Experiment], target: str) -> list[Note]:
    """Nothing is said against all candidates while the solver has left one of them unranked."""
    if all(one.narrowing < _LEAST_NARROWING for one in ranked):
        return [Note("no_narrowing", f"None of these candidates tells anything more of the {target}.")]
    return []

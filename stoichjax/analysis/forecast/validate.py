"""Is the model any good? Refit it without some of its data, and score it on those beside two baselines."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.analysis.forecast.held_out import counterparts, forecasts
from stoichjax.analysis.forecast.splits import Fold, later_times, left_out_jars, without
from stoichjax.analysis.forecast.validation import LATER_TIMES, LEFT_OUT_JARS, Scored, Validation
from stoichjax.analysis.weighing import weighed_draws
from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, StoichjaxWarning, unknown_name
from stoichjax.core.placement import on_host
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.baselines import baseline_scores
from stoichjax.inference.fit import fit_study
from stoichjax.inference.fit_result import Fit, estimated_position
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import SolveOptions
from stoichjax.inference.study.outline import measured_columns
from stoichjax.inference.study.study import Study, compiled_study, likelihood_of
from stoichjax.inference.study.unknowns import Role
from stoichjax.results.notes import Note, remark
from stoichjax.results.progress import ticker
from stoichjax.simulation.stochastic.outcomes import warn_of

_SPLITS = {"times": LATER_TIMES, "jars": LEFT_OUT_JARS}
# A forecast is the mixture of this many draws. Fewer would miss its tails, and so lower the score.
_DRAWS = 400
# With process noise a draw costs far more, and the noise and not the draws sets the tails of a forecast. So fewer
# will do, and a fit's are only weighed roughly.
_DRAWS_WITH_PROCESS = 100
# They need no long chains. This many in each still let the chains be checked.
_DRAWS_PER_CHAIN = 400
# A refit has missed its optimum if the result's own estimates do better on its data by this much, at this tolerance.
_MISSED = 1.0
_RTOL = 1e-6
# Unsolved draws lower a score by about their share.
_NOTABLE_SHARE = 0.02
# The own unknowns of left-out jars have a random stream of their own, beside those of the refits.
_OWN_STREAM = 4


class _Refit(NamedTuple):
    study: Study
    estimates: Float[np.ndarray, " unknown"]
    draws: Float[np.ndarray, "draw unknown"]
    notes: list[Note]


@on_host
def validate(
    result: Fit | Posterior,
    *,
    by: str | None = None,
    after: float | None = None,
    folds: int = 3,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Validation:
    """Test how well a fit or a posterior forecasts data that it has not seen, beside two forecasts without a mechanism.

    The data are hidden in two ways, and `by="times"` or `by="jars"` chooses one alone. The first hides the times
    `after` a given one, by default the last quarter of each series. The second leaves the jars out in this many
    `folds`. Each needs a whole new `fit` or `sample`, with the result's own number of `starts` unless you give one.
    """
    if not isinstance(result, Fit | Posterior):
        raise StoichjaxError(f"validate takes the result of fit or sample, but was given {type(result).__name__}.")
    seed = require_count("seed", seed, 0)
    given = result._settings.get("starts") if starts is None else starts
    starts = None if given is None else require_count("starts", given, 1)
    splits = _splits(result.study, by, after, require_count("folds", folds, 2))
    scored: list[Scored] = []
    notes: list[Note] = []
    with ticker(progress) as tick:
        for split, own_folds in splits.items():
            for fold in own_folds:
                tick(f"refitting without {fold.title}")
                try:
                    refit = _refit(result, without(result.study, fold), fold, starts, seed)
                except StoichjaxError as error:
                    notes.append(Note("refit_failed", f"There is no refit without {fold.title}, and no score: {error}"))
                    continue
                tick(f"scoring {fold.title}")
                notes += refit.notes
                scored += _scored(result.study, refit, split, fold, seed, notes.append)
    if not scored:
        raise StoichjaxError(" ".join(["Nothing could be scored.", *notes]))
    warn_of(notes)
    settings = {
        "seed": seed,
        "starts": starts,
        "left_out": {key: [one.title for one in own] for key, own in splits.items()},
    }
    return Validation(model=result.study.model, notes=tuple(notes), _scored=tuple(scored), _settings=settings)


def _splits(given: Study, by: str | None, after: float | None, folds: int) -> dict[str, list[Fold]]:
    if by is not None and by not in _SPLITS:
        raise unknown_name("way to leave data out", by, _SPLITS)
    if after is not None and (np.ndim(after := as_float("after", after)) or by == "jars"):
        raise StoichjaxError(
            "after is the one time at which the later times begin, and has no part in leaving out jars."
        )
    study = compiled_study(given)
    if study.options.segment:
        raise StoichjaxError(
            "A fit in segments cannot forecast, since each segment starts from its own samples. Fit with process "
            "noise instead (--process STATE,...), which also lets a series lose its phase."
        )
    both = {LATER_TIMES: later_times(study, after), LEFT_OUT_JARS: left_out_jars(study, folds)}
    if splits := {split: own for split, own in both.items() if own and (by is None or _SPLITS[by] == split)}:
        return splits
    needs = {"times": "a series of at least four sampling times", "jars": "at least two series"}
    raise StoichjaxError(f"To leave data out, the study needs {needs[by] if by else ' or '.join(needs.values())}.")


def _refit(result: Fit | Posterior, rest: Study, fold: Fold, starts: int | None, seed: int) -> _Refit:
    """The search starts afresh, since the result's own optimum has seen the hidden data."""
    notes = []
    refit: Fit | Posterior
    if isinstance(result, Fit):
        refit = fit_study(rest, seed, starts, "curvature", lambda _: None).result
    else:
        from stoichjax.inference.sample import sample

        settings = {key: result._settings[key] for key in ("chains", "warmup", "target_accept", "max_depth")}
        length = min(result._settings["draws"], _DRAWS_PER_CHAIN)
        with warnings.catch_warnings():
            # What the refit cannot determine is no news about the user's own result.
            warnings.simplefilter("ignore", StoichjaxWarning)
            refit = sample(rest, seed=seed, starts=starts, draws=length, progress=False, **settings)
    estimates = np.array(list(refit.estimates.values()))
    with_process = bool(compiled_study(rest).process)
    count = _DRAWS_WITH_PROCESS if with_process else _DRAWS
    if isinstance(refit, Posterior):
        draws = np.column_stack(list(refit.draws(count, seed=seed).values()))
    else:
        try:
            draws, on_draws = weighed_draws(refit, count, seed, rough=with_process)
            if any(note.code == "draws_uneven" for note in on_draws):
                text = f"Without {fold.title}, the uncertainty of the parameters is only roughly known."
                notes.append(remark("draws_uneven", text))
        except StoichjaxError:
            draws = np.tile(estimates, (count, 1))
            text = (
                f"The refit without {fold.title} gave no draws, so its forecasts take the parameters as known and "
                "their bands are too narrow. Validate the result of sample instead."
            )
            notes.append(Note("estimates_only", text))
    notes += _on_refit(result, refit, fold)
    return _Refit(rest, estimates, draws, notes)


def _on_refit(result: Fit | Posterior, refit: Fit | Posterior, fold: Fold) -> list[Note]:
    """A poor score must not be blamed on the model where the search or the sampler is at fault."""
    if isinstance(refit, Fit) and isinstance(result, Fit):
        rest = compiled_study(refit.study)
        places = counterparts(compiled_study(result.study), rest)
        values = np.array(list(refit.estimates.values()))
        values[places[places >= 0]] = np.array(list(result.estimates.values()))[places >= 0]
        objective = Objective(likelihood_of(refit.study), SolveOptions(_RTOL), marginal=True)
        if (
            missed := objective(estimated_position(refit)).value - objective(rest.coordinates.of(values)).value
        ) > _MISSED:
            text = (
                f"The search without {fold.title} missed the best optimum, by at least {missed:.3g} in log likelihood. "
                "So the scores may be unfair to the model. Give more starts."
            )
            return [Note("refit_missed_optimum", text)]
    if refit.converged if isinstance(refit, Fit) else refit.trusted:
        return []
    text = f"The refit without {fold.title} did not converge, so the scores may be unfair to the model."
    return [Note("refit_doubtful", text)]


def _scored(
    full: Study, refit: _Refit, split: str, fold: Fold, seed: int, note: Callable[[Note], None]
) -> list[Scored]:
    """The first sample of a series is not scored, since it only tells all three forecasts where the jar began."""
    study = compiled_study(full)
    known = fold.known(study)
    noise_only, autoregression = baseline_scores(study, known)
    wanted = ~known & ~np.isnan(autoregression + noise_only)
    if not wanted.any():
        note(Note("too_few_to_score", f"There are too few samples to score {fold.title} against the baselines."))
        return []
    places = counterparts(study, compiled_study(refit.study))
    if unseen := np.array(study.names)[(places < 0) & study.with_role(Role.PARAMETER)].tolist():
        text = f"No other jar tells of {', '.join(unseen)}, which is learnt from the left-out jar's earlier samples."
        note(remark("treatment_left_out", text))
    rng = np.random.default_rng([seed, _OWN_STREAM])
    found = forecasts(likelihood_of(full), places, refit.estimates, refit.draws, wanted, rng)
    if found.unsolved > _NOTABLE_SHARE:
        text = (
            f"The solver failed in up to {found.unsolved:.0%} of the forecasts of {fold.title}. That lowers the "
            f"score, and samples for which all failed are not scored. To rule out the solver, {study.solver_remedy}."
        )
        note(Note("forecasts_unsolved", text))
    measured = measured_columns(study.channels, study.data.series_names)
    return [
        Scored(
            split=split,
            series=measured["series"][i],
            time=measured["time"][i],
            quantity=measured["quantity"][i],
            value=measured["value"][i],
            model=float(found.log_density[i]),
            noise_only=float(noise_only[i]),
            autoregression=float(autoregression[i]),
            share_below=float(found.below[i]),
            share_up_to=float(found.up_to[i]),
        )
        for i in np.flatnonzero(wanted & ~np.isnan(found.log_density)).tolist()
    ]

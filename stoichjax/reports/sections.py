"""The section of each part: what it is for, its numbers, its warnings beside them, and its figure."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from stoichjax import plot
from stoichjax.analysis.design.result import Design
from stoichjax.analysis.forecast import validation
from stoichjax.analysis.forecast.risk_result import Risk
from stoichjax.analysis.thresholds.result import Threshold, Thresholds, mostly_changes_attractor
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.diagnostics.residuals import MISFIT_CODES
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import outline_of
from stoichjax.plot.kinds import LOOKS
from stoichjax.reports.answer import design_sentence, is_fixed, risk_sentence, target_text
from stoichjax.reports.blocks import Block, Heading, Notes, Text, figure, table
from stoichjax.reports.findings import Findings, Part, notes_of
from stoichjax.reports.trust import trust, unresolved
from stoichjax.reports.wording import chance, counted, listed, meaning_of, regime_text, unit_of, with_unit
from stoichjax.results.notes import Note

# These warnings are about the curves and their residuals, and stand by that figure.
_ON_CURVES = (*MISFIT_CODES, "little_better_than_constant", "negative_amount", "filter_inaccurate", "filter_unchecked")
# Each group of treatments has a figure of its own, up to this many. All have their tables.
_MOST_FIGURES = 8
_MOST_CANDIDATES = 10


def section(found: Findings, part: Part) -> Iterator[Block]:
    if part in found.missing:
        yield Notes([found.missing[part]])
    elif part is not Part.VALIDATE and not trust(found).supports_answer:
        text = "The checks at the top of this page do not support these numbers. Do not quote them."
        yield Notes([Note("not_supported", text)])
    if part is Part.FIT and found.fit is not None:
        yield from _fit(found.fit, notes_of(found, part))
    elif part is Part.VALIDATE and found.fit is not None:
        yield from _validation(found.validation, found.fit)
    elif part is Part.THRESHOLDS and found.thresholds is not None:
        yield from _thresholds(found.thresholds)
    elif part is Part.RISK and found.risk is not None:
        yield from _risk(found.risk, found._settings["level_chosen"])
    elif part is Part.DESIGN and found.design is not None:
        yield from _design(found.design)


def _fit(fit: Fit | Posterior, notes: tuple[Note, ...]) -> Iterator[Block]:
    model = fit.study.model
    if isinstance(fit, Fit):
        yield Text(
            "These are the values under which the data are most likely. A value outside its interval fits clearly "
            f"worse, however the others are adjusted. The log likelihood is {fit.log_likelihood:.2f}, and the AIC is "
            f"{fit.aic:.1f}."
        )
    else:
        yield Text("These are the medians of the posterior, with the intervals that hold 95% of its draws.")
    rows = []
    for name, one in fit.parameters.items():
        stopped = getattr(one, "unresolved", "")
        ends = (_end(getattr(one, end), stopped in (end, "both")) for end in ("lower", "upper"))
        sampler = ["", ""] if isinstance(fit, Fit) else [f"{fit.parameters[name].r_hat:.3f}", fit.priors[name]]
        rows.append(
            [name, fit.estimates[name], " to ".join(ends), unit_of(model, name), meaning_of(model, name), *sampler]
        )
    header = ["unknown", "estimate", "95% interval", "unit", "meaning", "R-hat", "prior"]
    yield table(header, rows, [_doubt(fit, name) for name in fit.parameters])
    yield Notes([note for note in notes if note.code not in _ON_CURVES])
    yield from map(Text, outline_of(fit.study).not_estimated)

    if fit._smoothed:
        caption = "The points are the measurements. The lines are each jar's most likely course, with 95% bands."
    elif isinstance(fit, Fit):
        caption = "The points are the measurements, and the lines are the fitted model."
    else:
        caption = (
            "The points are the measurements. The dark band holds 95% of the model's curves, and the light one 95% "
        )
        caption += "of new measurements."
    if fit._smoothed or isinstance(fit, Fit):
        caption += " If the model is right, the residuals show no pattern, and about 95% lie in the grey band."
    yield figure(fit.plot, caption)
    yield Notes([note for note in notes if note.code in _ON_CURVES])
    if isinstance(fit, Fit) and (open_ended := [name for name in fit.undetermined if name in fit.profiles]):
        caption = "The best fit that is possible at each value. Values above the dashed line are inside the interval."
        yield figure(functools.partial(plot.profiles, fit, names=open_ended), caption)


def _end(value: float, stopped_short: bool) -> str:
    return "?" if stopped_short else "no limit found" if math.isnan(value) else f"{value:.4g}"


def _doubt(fit: Fit | Posterior, name: str) -> str:
    sentences = []
    if name in fit.undetermined:
        sentences.append(f"{'Unresolved' if name in unresolved(fit) else 'Not determined'}: {fit.undetermined[name]}.")
    if isinstance(fit, Fit) and fit.parameters[name].at_bound:
        sentences.append("The estimate lies on an end of its range.")
    return " ".join(sentences)


def _validation(result: validation.Validation | None, fit: Fit | Posterior) -> Iterator[Block]:
    yield Text(
        "A model should forecast better than two baselines that know no biology: noise around a constant, and an "
        "autoregression, which predicts each sample from the one before. A score is the mean log density of a "
        "measurement, and higher is better."
    )
    rows = []
    for split, card in result.splits.items() if result else ():
        against = [f"{card.scores[name]:.3f} ({_outcome(lead)})" for name, lead in card.leads.items()]
        scores = [f"{card.scores['model']:.3f}", *against]
        rows.append([f"{validation.TITLES[split]} ({card.measurements})", *scores, f"{card.coverage:.0%}"])
    if own := fit.baselines:
        rows.append(["the fitted data, which is no test", f"{own.model:.3f}", f"{own.noise_only:.3f}", "", ""])
        if not math.isnan(own.autoregression):
            scores = [f"{own.model_after_first:.3f}", "", f"{own.autoregression:.3f}"]
            rows.append(["the same, without first samples", *scores, ""])
    if rows:
        yield table(["scored on", "model", "constant", "autoregression", "inside 95% band"], rows)
    if result is not None:
        yield Text(result.verdict)
        yield Notes(result.notes)
        caption = (
            "On the left, a rising line means that the model gains on that baseline. On the right, the bars are level "
            "if the model's bands are as wide as they should be."
        )
        yield figure(result.plot, caption)


def _outcome(lead: validation.Lead) -> str:
    return {validation.BETTER: "the model wins", validation.WORSE: "the model loses"}.get(lead.outcome, "cannot tell")


def _thresholds(result: Thresholds) -> Iterator[Block]:
    yield Text(
        "A tipping point is a value of a parameter at which the long-run behaviour of the model changes. The search "
        f"was repeated for {result.draws:,} sets of parameters that agree with the data. A regime is where a jar ends "
        "up from the fitted start: at an equilibrium, which is a steady state, on a cycle, or in chaos."
    )
    yield Notes(result.notes)
    groups = result.grid["group"].values.tolist()
    for number, group in enumerate(groups):
        if len(groups) > 1:
            yield Heading(f"For {group}")
        if len(result.ranges) == 1:
            yield from _points(result, group)
            caption = (
                "The upper panels show where each population ends up. Two lines are the trough and the peak of a "
                "cycle, and a dotted line is a jump. The last panel gives the probability of each regime."
            )
        else:
            caption = "Each panel gives the probability of one regime. The dots are the conditions of the study."
        if number < _MOST_FIGURES:
            yield figure(functools.partial(result.plot, group=group), caption)
    if len(result.ranges) == 1 and not result.cycles:
        yield Text("Points at which only a cycle changes were not sought. The option --cycles adds them.")
    yield Heading("Under the conditions of the study")
    rows = [
        [treatment, "; ".join(f"{regime_text(name)} ({chance(share)})" for name, share in regimes.items())]
        for treatment, regimes in result.regimes_by_treatment.items()
    ]
    yield table(["treatment", "a jar ends in (probability)"], rows)


def _points(result: Thresholds, group: str) -> Iterator[Block]:
    (name,) = result.ranges
    if not (own := [one for one in result.thresholds if one.treatment == group]):
        yield Text("The search found no tipping point in this range.")
        return
    rows = [
        [
            one.median,
            "none" if is_fixed(one) else f"{one.lower:.4g} to {one.upper:.4g}",
            one.effect + ("" if mostly_changes_attractor(one) else ", which changes no long-run outcome"),
            LOOKS[one.kind].name,
            chance(one.probability),
        ]
        for one in own
    ]
    unit = unit_of(result.model, name)
    header = [f"{name} ({unit})" if unit else name, "95% interval", f"as {name} rises", "kind", "lies in the range"]
    yield table(header, rows, [_rests_on(one) for one in own])
    if assumed := dict.fromkeys(name for one in own for name in one.assumed):
        yield Text(f"The intervals take as exact the fixed values of {', '.join(assumed)}.")


def _rests_on(threshold: Threshold) -> str:
    if threshold.undetermined:
        return f"This rests on {listed(threshold.undetermined)}, which the fit left open."
    if is_fixed(threshold):
        fixed = listed(threshold.assumed) or "the equations"
        return f"Nothing that was estimated moves this point. It follows from {fixed}."
    return ""


def _risk(result: Risk, level_chosen: bool) -> Iterator[Block]:
    yield Text(risk_sentence(result))
    levels = listed(with_unit(f"{level:g}", unit_of(result.model, name)) for name, level in result.below.items())
    if level_chosen:
        yield Text(
            f"No level was named, so the report took {levels}, about a tenth of the fitted start. Ask your own "
            "question with --below STATE=LEVEL and --until TIME."
        )
    columns = (np.ravel(one) for one in (result.probability, result.lower, result.upper))
    rows = [
        [treatment, *(("unresolved", "") if math.isnan(p) else (f"{p:.3f}", f"{lower:.3f} to {upper:.3f}"))]
        for treatment, p, lower, upper in zip(result.treatments, *columns, strict=True)
    ]
    yield table(["treatment", f"share of {result.runs:,} simulated jars", "95% interval of that share"], rows)
    yield Notes(result.notes)
    # Where no jar fell, the figure would be an empty frame.
    if np.any(result.probability > 0):
        yield figure(result.plot, "The share of new jars that have fallen below the level by each time.")


def _design(result: Design) -> Iterator[Block]:
    yield Text(design_sentence(result))
    yield Text(
        "Each candidate repeats the study with one change, and its data would be added to those that you have. "
        "The ranking knows nothing of cost, or of what your laboratory can do."
    )
    shown = result.candidates[:_MOST_CANDIDATES]
    rows = [[one.name, *_narrowing(one.narrowing, one.lower, one.upper), one.jars, one.measurements] for one in shown]
    doubts = [f"It could not be run in {counted(one.failed, 'draw')}." * bool(one.failed) for one in shown]
    yield table(["experiment", "narrowing", "in 95% of draws", "jars", "measurements"], rows, doubts)
    yield Notes(result.notes)
    caption = f"By how much each of the best experiments would narrow the interval of {target_text(result)}."
    yield figure(functools.partial(result.plot, most=_MOST_CANDIDATES), caption)


def _narrowing(expected: float, lower: float, upper: float) -> tuple[str, str]:
    return ("unresolved", "") if math.isnan(expected) else (f"{expected:.0%}", f"{lower:.0%} to {upper:.0%}")

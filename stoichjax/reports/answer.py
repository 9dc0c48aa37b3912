"""The answer in plain sentences. Each is given only as firmly as the results behind it allow."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stoichjax.analysis.design.result import Design
from stoichjax.analysis.forecast.risk_result import Risk
from stoichjax.analysis.thresholds.result import Threshold, Thresholds, mostly_changes_attractor
from stoichjax.bifurcation.kinds import Kind
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.reports.findings import TITLES, Findings, Part, notes_of
from stoichjax.reports.trust import SIMPLIFICATIONS, model_unknowns, reasons, trust
from stoichjax.reports.wording import (
    chance,
    is_resolved,
    listed,
    meaning_of,
    number,
    regime_text,
    unit_of,
    with_interval,
    with_unit,
)

# A regime is named without doubt from this probability on, and a tipping point from the second.
_LIKELY = 0.9
_SURE = 0.975
# A tipping point that varies by less than this share of its size differs between draws only by the solver's error.
_CONSTANT = 1e-6
# The opening stays short: it spells out no more estimates, and no more groups of treatments, than these.
_MOST_ESTIMATES = 6
_MOST_GROUPS = 3
# An experiment that narrows an interval by less than this is not recommended.
_LEAST_NARROWING = 0.05


class Statement(NamedTuple):
    text: str
    section: str
    """Where the page says more."""


def answer(found: Findings) -> list[Statement]:
    if found.fit is None:
        return [Statement("There is no answer, since the model could not be fitted.", Part.FIT)]
    if not trust(found).supports_answer:
        text = "These results do not support an answer. The numbers further down are kept only to help you see why."
        return [Statement(text, Part.FIT)]
    # Whatever follows from the fit may follow from an arbitrary value of such a parameter.
    open_ended = [name for name in model_unknowns(found.fit) if name in found.fit.undetermined]
    doubt = f" This may rest on {listed(open_ended)}, which the fit left open." if open_ended else ""
    statements = []
    if found.thresholds is not None:
        calm = " That is without its process noise." if found.study._options.process else ""
        statements += [Statement(text, Part.THRESHOLDS) for text in _tipping_points(found.thresholds)]
        statements.append(Statement(_fitted_regimes(found.thresholds) + calm + doubt, Part.THRESHOLDS))
    statements += [Statement(text, Part.FIT) for text in _estimates(found.fit)]
    if found.risk is not None:
        statements.append(Statement(risk_sentence(found.risk) + doubt, Part.RISK))
    if found.design is not None:
        statements.append(Statement(design_sentence(found.design), Part.DESIGN))
    return statements


def limits(found: Findings) -> list[Statement]:
    """What the answer takes for granted, and the parts that it lacks."""
    if found.fit is None:
        return []
    statements = []
    if (tipping := found.thresholds) is not None and trust(found).supports_answer:
        assumed = dict.fromkeys(name for one in tipping.thresholds for name in one.assumed)
        texts = [f"The intervals take as exact the values of {listed(assumed)}, which were fixed."] if assumed else []
        if isinstance(found.fit, Fit):
            texts.append("The probabilities are approximate. Before you publish, report on the study with --sample.")
        texts += [note for note in notes_of(found, Part.THRESHOLDS) if note.code in SIMPLIFICATIONS]
        statements += [Statement(text, Part.THRESHOLDS) for text in texts]
    for part, note in found.missing.items():
        outcome = "could not be computed" if note.code == "part_failed" else "was left out"
        # The reasons for trust already say that there was no test.
        if part != Part.VALIDATE or note.code == "part_failed":
            statements.append(Statement(f"The part “{TITLES[Part(part)]}” {outcome}.", part))
    return statements


def doubts(found: Findings) -> list[Statement]:
    """All that bears on how far to trust the answer."""
    return [*(Statement(one.text, one.section) for one in reasons(found)), *limits(found)]


def symbols(found: Findings) -> str:
    """What the names in the answer stand for."""
    model = found.study.model
    names = [*model.populations, *(found.thresholds.ranges if found.thresholds else ())]
    meanings = [f"{name} is {meaning}" for name in names if (meaning := meaning_of(model, name))]
    return f"Here {listed(meanings)}." if meanings else ""


def is_fixed(threshold: Threshold) -> bool:
    """Whether it depends on nothing that was estimated."""
    values = threshold.values[np.isfinite(threshold.values)]
    return len(values) > 1 and bool(np.ptp(values) <= _CONSTANT * np.abs(values).max())


def _estimates(fit: Fit | Posterior) -> Iterator[str]:
    determined = [name for name in model_unknowns(fit) if name not in fit.undetermined]
    texts = []
    for name in determined[:_MOST_ESTIMATES]:
        one = fit.parameters[name]
        texts.append(
            f"{name} = {with_interval(fit.estimates[name], one.lower, one.upper, unit_of(fit.study.model, name))}"
        )
    if texts:
        more = " The table has the others." if len(determined) > len(texts) else ""
        yield f"The data give {listed(texts)}.{more}"


def _tipping_points(result: Thresholds) -> Iterator[str]:
    if len(result.ranges) == 2:
        yield f"The maps give the probability of each long-run outcome over {listed(result.ranges)}."
        return
    ((name, (low, high)),) = result.ranges.items()
    groups = result.grid["group"].values.tolist()
    if len(groups) > _MOST_GROUPS:
        tipping = {one.treatment for one in result.thresholds if mostly_changes_attractor(one)}
        yield (
            f"The treatments fall into {len(groups)} groups, and in {len(tipping) or 'none'} of them the search found "
            f"a possible tipping point for {name} from {low:g} to {high:g}."
        )
        return
    for group in groups:
        where = "" if group == "all" else f"For {group}: "
        own = [one for one in result.thresholds if one.treatment == group and mostly_changes_attractor(one)]
        # The points of which the data have something to say come first.
        texts = [_tipping_point(result, one, own) for one in own if not is_fixed(one)]
        if fixed := [f"{one.effect} at {name} = {number(one.median)}" for one in own if is_fixed(one)]:
            texts.append(
                f"In this model, as {name} rises, {listed(fixed)}. That follows from fixed parameters alone, "
                "so it is no finding of these data."
            )
        texts += _unlocated_changes(result, group, own)
        if result.failed[group] == result.draws:
            texts = [f"The search for tipping points along {name} failed in every draw."]
        for text in texts or [f"The search found no tipping point for {name} from {low:g} to {high:g}."]:
            yield where + text


def _tipping_point(result: Thresholds, threshold: Threshold, of_group: Sequence[Threshold]) -> str:
    (name,) = result.ranges
    if threshold.undetermined:
        return (
            f"There may be a value of {name} at which {threshold.effect}, but this fit cannot tell where: that rests "
            f"on {listed(threshold.undetermined)}, which it left open."
        )
    place = with_interval(threshold.median, threshold.lower, threshold.upper, unit_of(result.model, name))
    text = f"{name} rises past {place}, {_change(result, threshold, of_group)}."
    if threshold.probability >= _SURE:
        text = f"As {text}"
    else:
        text = (
            f"With a probability of {chance(threshold.probability)} there is a tipping point in range. If so, as {text}"
        )
    fitted = result.grid[f"fitted_{name}"].sel(quantile=0.5).values
    if not fitted.min() <= threshold.median <= fitted.max():
        side = "higher" if threshold.median < fitted.min() else "lower"
        text += f" That is an extrapolation, since every treatment has a {side} {name}."
    return text


def _likely_regimes(result: Thresholds, group: str) -> list[tuple[float, str]]:
    """The places of the range at which one regime is likely, each with that regime."""
    (name,) = result.ranges
    probability = result.grid["probability"].sel(group=group)
    columns = (result.grid[name], probability.idxmax("regime"), probability.max("regime"))
    rows = zip(*(column.values.tolist() for column in columns), strict=True)
    return [(place, regime) for place, regime, share in rows if share >= _LIKELY and is_resolved(regime)]


def _change(result: Thresholds, threshold: Threshold, of_group: Sequence[Threshold]) -> str:
    """The regimes on its two sides, if no other tipping point can be what sets them apart."""
    likely = _likely_regimes(result, threshold.treatment)
    below = [one for one in likely if one[0] < threshold.median]
    above = [one for one in likely if one[0] > threshold.median]
    if below and above:
        (low, before), (high, after) = below[-1], above[0]
        alone = not any(low <= one.median <= high for one in of_group if one is not threshold)
        # The change must also lie at this point, and not merely somewhere near it.
        places = result.grid[next(iter(result.ranges))].values
        spacing = places[1] - places[0]
        near = low >= threshold.lower - spacing and high <= threshold.upper + spacing
        if alone and near and before != after:
            return f"{regime_text(before)} gives way to {regime_text(after)}"
    if threshold.kind in (Kind.FOLD, Kind.NONSMOOTH_FOLD):
        return "a steady state appears or vanishes"
    return threshold.effect


def _unlocated_changes(result: Thresholds, group: str, thresholds: Sequence[Threshold]) -> Iterator[str]:
    """The runs can show a change of regime that the search has no point for, such as the end of a cycle."""
    (name,) = result.ranges
    likely = _likely_regimes(result, group)
    for (low, before), (high, after) in itertools.pairwise(likely):
        if before != after and not any(one.lower <= high and low <= one.upper for one in thresholds):
            remedy = "" if result.cycles or "cycle" not in before + after else " The option --cycles may locate it."
            yield (
                f"Somewhere between {name} = {number(low)} and {number(high)}, a jar with the fitted start changes "
                f"from {regime_text(before)} to {regime_text(after)}. The search has no tipping point there.{remedy}"
            )


def _fitted_regimes(result: Thresholds) -> str:
    members: dict[str, list[str]] = {}
    for treatment, regimes in result.regimes_by_treatment.items():
        (first, share), *others = regimes.items()
        if not is_resolved(first):
            outcome = "an outcome that the solver could not settle"
        elif share >= _LIKELY:
            outcome = f"{regime_text(first)} (probability {chance(share)})"
        else:
            shares = (f"{regime_text(name)} ({chance(p)})" for name, p in [(first, share), *others[:2]])
            outcome = f"an uncertain outcome, which may be {listed(shares, 'or')}"
        members.setdefault(outcome, []).append(treatment)
    if len(members) > _MOST_GROUPS:
        return "The long-run outcome differs between the treatments. The table gives each."
    if len(members) == 1:
        return f"Under the conditions of the study, a jar of this model ends in {next(iter(members))}."
    outcomes = "; ".join(f"in {outcome} for {listed(treatments)}" for outcome, treatments in members.items())
    return f"Under the conditions of the study, a jar of this model ends {outcomes}."


def risk_sentence(result: Risk) -> str:
    """A share of runs is given with the end of its interval where none or all of them fell."""
    members: dict[str, list[str]] = {}
    columns = (np.ravel(one) for one in (result.probability, result.lower, result.upper))
    for treatment, p, lower, upper in zip(result.treatments, *columns, strict=True):
        if math.isnan(p):
            text = "unresolved"
        elif p < 0.01:
            text = f"under {math.ceil(100 * upper)}%"
        elif p > 0.99:
            text = f"over {math.floor(100 * lower)}%"
        else:
            text = f"about {p:.0%}"
        members.setdefault(text, []).append(treatment)
    if len(members) > _MOST_GROUPS:
        chances = f"between {chance(np.nanmin(result.probability))} and {chance(np.nanmax(result.probability))}"
        chances += ", by treatment" + ", and unresolved for some" * ("unresolved" in members)
    elif len(members) == 1:
        chances = next(iter(members))
    else:
        chances = "; ".join(f"{text} for {listed(treatments)}" for text, treatments in members.items())
    unit = result.model.time_unit
    event = " or ".join(
        f"{name} falls below {with_unit(f'{level:g}', unit_of(result.model, name))}"
        for name, level in result.below.items()
    )
    text = f"The chance that {event} in a new jar by {unit or 'time'} {result.until:g} is {chances}."
    if np.any(result.curve[..., 0] > 0):
        text += " That counts jars which are below the level from their start."
    if any(note.code == "no_process_noise" for note in result.notes):
        text += " That leaves out a jar's own chance swings, which this study does not model."
    return text


def design_sentence(result: Design) -> str:
    ranked = [one for one in result.candidates if one.narrowing >= _LEAST_NARROWING]
    if not ranked:
        unranked = " that could be computed" * any(math.isnan(one.narrowing) for one in result.candidates)
        return f"None of the experiments{unranked} would tell much more about {target_text(result)}."
    best = ranked[0]
    name = re.sub(r" x ([\d.]+)", r" at \1 times its present value", best.name)
    return (
        f"Of {len(result.candidates)} next experiments that were compared, “{name}” would tell most about "
        f"{target_text(result)}. It is expected to narrow the interval by about {best.narrowing:.0%}."
    )


def target_text(result: Design) -> str:
    _, along, parameter = result.target.partition(" along ")
    if not along:
        return result.target
    name, _, treatment = parameter.partition(" ")
    place = with_unit(number(result.median, 2), unit_of(result.model, name))
    return f"the tipping point near {name} = {place} {treatment}".rstrip()

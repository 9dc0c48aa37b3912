"""From a study to a report: each part is computed in turn, and one that fails leaves the others standing."""

import functools
import importlib.metadata
import platform
import shlex
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stoichjax import __version__
from stoichjax.analysis.design.design import design
from stoichjax.analysis.design.result import Design
from stoichjax.analysis.forecast.risk import risk
from stoichjax.analysis.forecast.validate import validate
from stoichjax.analysis.thresholds.result import Thresholds
from stoichjax.analysis.thresholds.thresholds import thresholds
from stoichjax.bifurcation.axes import Axis, Ranges, require_ranges
from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, unknown_name, warn
from stoichjax.core.model import Model, require_model
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit import fit
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import Study
from stoichjax.reports.findings import TITLES, Part, ReportSettings, failure
from stoichjax.reports.questions import crash_level, design_question, horizon
from stoichjax.reports.result import Report, check_page
from stoichjax.results.files import PathLike
from stoichjax.results.notes import Note, remark

T = TypeVar("T")

# What `quick` changes. With 400 draws, ten lie beyond each end of a 95% interval.
_QUICK_DRAWS = 400
_QUICK_RUNS = 200
_QUICK_DESIGN_DRAWS = 30
_QUICK_STARTS = 6

_LIBRARIES = ("jax", "diffrax", "numpyro", "numpy", "scipy")


def report(
    source: Study | Fit | Posterior,
    ranges: Ranges | None = None,
    *,
    out: PathLike | None = None,
    title: str | None = None,
    sample: bool | None = None,
    below: Mapping[str, float] | None = None,
    until: float | None = None,
    target: str | None = None,
    cycles: bool = False,
    skip: Iterable[str] | str = (),
    quick: bool = False,
    seed: int = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Report:
    """Fit a study, test the model, and give its tipping points, a risk and the next experiment, as one web page.

    `source` is a `Study`, or a fit or a posterior that you already have. A study is sampled if `sample` is set or if it
    has priors, and otherwise fitted. Further `settings`, such as `starts` or `chains`, go to `fit` or `sample`.

    The tipping points are sought along `ranges`, as in `{"b": (0, 2)}`, and with `cycles` include those of cycles.
    `below` and `until` ask for a risk as in `risk`, and `target` says what the next experiment should narrow, as in
    `design`. `skip` names parts to leave out: "validate", "thresholds", "risk" or "design". `quick` takes fewer draws
    and runs, and tests the model on later times only.

    The page is written to `out`, or later by `save("report.html")`. A part that fails is listed in `missing`.
    """
    if not isinstance(source, Study | Fit | Posterior):
        raise StoichjaxError(f"report takes a Study, a fit or a posterior, but was given {type(source).__name__}.")
    study = source if isinstance(source, Study) else source.study
    seed = require_count("seed", seed, 0)
    skipped = _checked_parts(skip)
    _check_questions(require_model(study.model), ranges, below, until)
    if out is not None:
        check_page(out)
    estimate = _estimator(source, sample, settings)

    missing: dict[str, Note] = {part: remark("part_skipped", "This part was left out, as asked.") for part in skipped}
    if not ranges:
        text = "Tipping points are sought along a parameter. Name one with its range, as in NAME=LO:HI."
        missing.setdefault(Part.THRESHOLDS, remark("no_range", text))

    def attempt(part: Part, compute: Callable[[], T]) -> T | None:
        if part in missing:
            return None
        try:
            return compute()
        except Exception as error:
            missing[part] = failure(f"The part “{TITLES[part]}” could not be computed.", error)
            warn(missing[part])
            return None

    shared: dict[str, Any] = {"seed": seed, "progress": progress}
    fitted = attempt(Part.FIT, lambda: estimate(**shared))
    validation = tipping = crash = planned = None
    if fitted is None:
        missing = {part: remark("no_fit", "This part needs a fit.") for part in Part} | {Part.FIT: missing[Part.FIT]}
    else:
        effort = _effort(quick, cycles or study.model.depends_on_time)
        options = {part: shared | effort.get(part, {}) for part in Part}
        validation = attempt(Part.VALIDATE, lambda: validate(fitted, **options[Part.VALIDATE]))
        tipping = attempt(
            Part.THRESHOLDS, lambda: thresholds(fitted, ranges or {}, cycles=cycles, **options[Part.THRESHOLDS])
        )
        crash = attempt(
            Part.RISK,
            lambda: risk(
                fitted,
                below=below or crash_level(fitted),
                until=horizon(fitted) if until is None else until,
                **options[Part.RISK],
            ),
        )
        planned = attempt(Part.DESIGN, lambda: _design(fitted, tipping, target, options[Part.DESIGN]))

    flags = _flags(ranges, title, below, until, target, skipped, seed) + ["--cycles"] * cycles + ["--quick"] * quick
    about = ReportSettings(
        title=title or f"Report on {study.model.name}",
        seed=seed,
        quick=bool(quick),
        command=shlex.join(["stoichjax", "report", "fit.nc", *flags, "--out", Path(out or "report.html").name]),
        from_python=True,
        level_chosen=not below,
        versions={"stoichjax": __version__, "Python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
    )
    in_order = {str(part): missing[part] for part in Part if part in missing}
    result = Report(study, fitted, validation, tipping, crash, planned, in_order, about)
    if out is not None:
        result.save(out)
    return result


def is_sampled(study: Study, asked: bool | None) -> bool:
    """A fit would pass over the priors."""
    return bool(study._options.priors) if asked is None else asked


def settings_of(sampled: bool) -> tuple[str, ...]:
    return ("starts", "chains", "draws", "warmup", "target_accept", "max_depth") if sampled else ("starts", "intervals")


def _checked_parts(names: Iterable[str] | str) -> list[Part]:
    optional = [part for part in Part if part is not Part.FIT]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in optional:
            raise unknown_name("part to skip", name, map(str, optional))
    return [Part(name) for name in names]


def _check_questions(
    model: Model, ranges: Ranges | None, below: Mapping[str, float] | None, until: float | None
) -> None:
    """A slip in these should not wait for the fit to end."""
    if ranges:
        require_ranges(ranges)
        for name, ends in ranges.items():
            Axis.checked(model, name, ends)
    if not isinstance(below, Mapping | None):
        raise StoichjaxError(f'below must map a state to its level, as in {{"C": 0.05}}, but is {below!r}.')
    with np.errstate(all="ignore"):
        known = [*model.state_names, *model.derived(tuple(model.initial_state()))] if below else []
    for name, level in (below or {}).items():
        if name not in known:
            raise unknown_name(f"state or derived quantity of {model.name}", name, known)
        as_float(f"The level of {name}", level)
    if until is not None:
        as_float("until", until)


def _estimator(
    source: Study | Fit | Posterior, sampled: bool | None, settings: Mapping[str, Any]
) -> Callable[..., Fit | Posterior]:
    """A function of the seed and of `progress` that gives the fit or the posterior."""
    if not isinstance(source, Study):
        if settings or sampled not in (None, isinstance(source, Posterior)):
            given = ", ".join(settings) or "sample"
            raise StoichjaxError(f"This result is already estimated, so {given} cannot apply. Give its study instead.")
        return lambda **_: source
    sampled = is_sampled(source, sampled)
    for name in settings:
        if name not in (known := settings_of(sampled)):
            other = "--fit (sample=False)" if sampled else "--sample (sample=True)"
            if name in settings_of(not sampled):
                raise StoichjaxError(f"The setting {name} applies only with {other}.")
            raise unknown_name("setting", name, known)
    if settings.get("intervals", "profile") not in ("profile", "curvature"):
        raise unknown_name("kind of interval", settings["intervals"], ("profile", "curvature"))
    if not sampled:
        return functools.partial(fit, source, **settings)
    from stoichjax.inference.sample import sample

    return functools.partial(sample, source, **settings)


def _effort(quick: bool, diagram_for_each_draw: bool) -> dict[Part, dict[str, Any]]:
    """The keywords by which each part departs from its own defaults."""
    if not quick:
        return {}
    return {
        Part.VALIDATE: {"by": "times", "starts": _QUICK_STARTS},
        Part.THRESHOLDS: {} if diagram_for_each_draw else {"draws": _QUICK_DRAWS},
        Part.RISK: {"runs": _QUICK_RUNS},
        Part.DESIGN: {"draws": _QUICK_DESIGN_DRAWS},
    }


def _design(fitted: Fit | Posterior, found: Thresholds | None, target: str | None, options: dict[str, Any]) -> Design:
    question = design_question(fitted, found, target)
    try:
        return design(fitted, question.target, question.ranges, treatment=question.treatment, **options)
    except StoichjaxError:
        if target is not None or question.target is None:
            raise
        # The tipping point was our own choice, and may be one that cannot be followed from draw to draw.
        return design(fitted, **options)


def _flags(
    ranges: Ranges | None,
    title: str | None,
    below: Mapping[str, float] | None,
    until: float | None,
    target: str | None,
    skipped: Iterable[Part],
    seed: int,
) -> list[str]:
    """The arguments as the command takes them."""
    flags = [f"{name}={float(low)!r}:{float(high)!r}" for name, (low, high) in (ranges or {}).items()]
    flags += [f"--below={name}={float(level)!r}" for name, level in (below or {}).items()]
    flags += [f"--skip={part}" for part in skipped]
    single = {"until": until, "target": target, "title": title, "seed": seed}
    return flags + [f"--{name}={value}" for name, value in single.items() if value is not None]

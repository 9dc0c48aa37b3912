"""`stoichjax report`."""

import dataclasses
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stoichjax.cli import options
from stoichjax.cli.output import Output
from stoichjax.cli.study_options import Seed, Starts, StudyFlags, with_study_flags
from stoichjax.cli.terminal import release
from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    from stoichjax.reports.result import Report

_SOURCE = "A TOML study file, a model followed by its tables, or the saved result of fit, sample or report."
_REST = "The tables of a model, and the range in which to seek tipping points, such as b=0:2."
_RANGE = re.compile(r"[^=/\\]+=[^/\\]*")
Count = int | None


@dataclasses.dataclass(frozen=True)
class _Flags(StudyFlags):
    model: Annotated[str, typer.Argument(metavar="STUDY_OR_RESULT", help=_SOURCE)]
    tables: Annotated[list[Path] | None, typer.Argument(metavar="[TABLE...] [NAME=LO:HI]", help=_REST)] = None


@with_study_flags
def command(
    flags: _Flags,
    *,
    context: typer.Context,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="The page (.html). Repeat it to save the results (.nc).")
    ] = None,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The heading of the page.")] = None,
    sample: Annotated[
        bool | None,
        typer.Option("--sample/--fit", help="Sample the posterior, or fit. Default: sample if given priors."),
    ] = None,
    below: Annotated[
        list[str] | None, typer.Option(metavar="STATE=LEVEL", help="The risk's level. Default: a tenth of a start.")
    ] = None,
    until: Annotated[float | None, typer.Option(metavar="T", help="The risk's end. Default: twice the study.")] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="What the next experiment is to narrow, as for design.")
    ] = None,
    cycles: Annotated[bool, typer.Option("--cycles", help="Add the tipping points of cycles, which is slow.")] = False,
    skip: Annotated[
        list[str] | None, typer.Option(metavar="PART,...", help="Leave out validate, thresholds, risk or design.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Take fewer draws, and test on later times only.")] = False,
    chains: Annotated[Count, typer.Option(min=1, help="With --sample, how many chains.  [default: 4]")] = None,
    draws: Annotated[Count, typer.Option(min=8, help="With --sample, draws of each chain.  [default: 1000]")] = None,
    warmup: Annotated[Count, typer.Option(min=10, help="With --sample, tuning draws.  [default: 300]")] = None,
    target_accept: Annotated[float | None, typer.Option(help="With --sample, raise it against divergences.")] = None,
    max_depth: Annotated[Count, typer.Option(min=1, help="With --sample, most doublings of a trajectory.")] = None,
    intervals: Annotated[str | None, typer.Option(metavar="KIND", help="profile (the default) or curvature.")] = None,
    seed: Seed = None,
    starts: Starts = None,
    own_model: options.OwnModel = None,
    trust: options.Trust = False,
    json: options.Json = False,
) -> None:
    """Go from a table to one web page: the fit, its test, the tipping points, a risk and the next experiment."""
    ranges = [str(one) for one in flags.tables or [] if _RANGE.fullmatch(str(one)) and not _is_table(one)]
    flags = dataclasses.replace(flags, tables=[one for one in flags.tables or [] if str(one) not in ranges] or None)
    questions = {
        "ranges": options.ranges(ranges),
        "title": title,
        "sample": sample,
        "below": options.numbers(below, "--below STATE=LEVEL"),
        "until": until,
        "target": target,
        "cycles": cycles,
        "skip": [name.strip() for text in skip or [] for name in text.split(",")],
        "quick": quick,
    }
    given = {
        "seed": seed,
        "starts": starts,
        "intervals": intervals,
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "target_accept": target_accept,
        "max_depth": max_depth,
    }

    from stoichjax.inference.study.study import build_study
    from stoichjax.reports.report import is_sampled, report, settings_of
    from stoichjax.reports.result import Report, check_page

    saved = flags.model.lower().endswith(".nc")
    if saved and flags != _Flags(flags.model):
        raise StoichjaxError("A saved result keeps its own tables and study. To change them, give the study again.")
    description, settings = (
        ({}, {k: v for k, v in given.items() if v is not None}) if saved else flags.describe(**given)
    )
    inputs = flags.files(description)
    page, results = _page_and_results(out or [])
    if page:
        check_page(page, inputs)
    output = Output(results, None, json, inputs)
    source = options.load_result(Path(flags.model), own_model, trust) if saved else build_study(description)
    if not saved:
        # A study file may hold the settings of both fit and sample.
        wanted = ("seed", *settings_of(is_sampled(source, sample)))
        settings = {name: value for name, value in settings.items() if name in wanted or given[name] is not None}
    release()  # Doubts about the table should not wait for the work to end.

    if isinstance(source, Report):
        if settings or any(value not in (None, False, {}, []) for value in questions.values()):
            raise StoichjaxError("A saved report only has its page written again. For new questions, give the study.")
        result = source
    else:
        result = with_command(report(source, **questions, **settings), context.obj)  # type: ignore[arg-type]
    try:
        output.deliver(result)
    finally:
        if page:
            result.save(page)
    if result.fit is None:
        raise StoichjaxError("There is no fit, so the report only shows the model and how the table was read.")
    if page and not json:
        print(f"\nThe report is in {page}.")


def _page_and_results(paths: Sequence[Path]) -> tuple[Path | None, Path | None]:
    results = [path for path in paths if path.suffix.lower() == ".nc"]
    pages = [path for path in paths if path not in results]
    if not paths or len(pages) > 1 or len(results) > 1:
        raise StoichjaxError("Name the page with --out report.html. Add --out report.nc to save the results too.")
    return next(iter(pages), None), next(iter(results), None)


def _is_table(path: Path) -> bool:
    """A file may have an equals sign in its name."""
    from stoichjax.tables.sources import file_and_sheet

    return file_and_sheet(path)[0].is_file()


def with_command(result: "Report", arguments: Sequence[str]) -> "Report":
    """The report, with the arguments of `stoichjax` that repeat it."""
    command = shlex.join(["stoichjax", *arguments])
    return dataclasses.replace(result, _settings=result._settings | {"command": command, "from_python": False})

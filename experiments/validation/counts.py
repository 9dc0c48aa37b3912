"""The results of a run as text."""

import collections
from collections.abc import Sequence

from .checks import CHECKS
from .runner import Line
from .verdicts import Verdict, worst

_COLUMNS = {
    Verdict.RIGHT: "Right",
    Verdict.WARNED: "Warned",
    Verdict.UNDECIDED: "Reference undecided",
    Verdict.WRONG: "Silently wrong",
}


def verdict_of(line: Line) -> Verdict:
    return worst(Verdict(outcome["verdict"]) for outcome in line["checks"].values())


def describe(line: Line) -> str:
    seconds = sum(outcome["seconds"] for outcome in line["checks"].values())
    rows = [f"{line['seed']} {verdict_of(line)} ({seconds:.0f} s) {line['structure']}"]
    for name, outcome in line["checks"].items():
        rows += [f"    {name} {outcome['verdict']}: {text}" for text in outcome["findings"][:1]]
    return "\n".join(rows)


def table(lines: Sequence[Line]) -> str:
    """The counts in Markdown. In the last row a model counts by its worst verdict."""
    rows = [["Check", "Models", *_COLUMNS.values(), "CPU s"], ["---"] * (len(_COLUMNS) + 3)]
    total = 0.0
    for name in CHECKS:
        if outcomes := [line["checks"][name] for line in lines if name in line["checks"]]:
            seconds = sum(outcome["seconds"] for outcome in outcomes)
            total += seconds
            rows.append(_row(f"`{name}`", [Verdict(outcome["verdict"]) for outcome in outcomes], seconds))
    rows.append(_row("All checks of a model", [verdict_of(line) for line in lines], total))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(title: str, verdicts: Sequence[Verdict], seconds: float) -> list[str]:
    counts = collections.Counter(verdicts)
    return [title, str(len(verdicts)), *(str(counts[verdict]) for verdict in _COLUMNS), f"{seconds:.0f}"]

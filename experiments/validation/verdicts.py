"""What a check can find, and the verdict that follows."""

import enum
from collections.abc import Collection, Iterable
from typing import NamedTuple


class Verdict(enum.StrEnum):
    """From best to worst."""

    RIGHT = "right"
    UNDECIDED = "undecided"
    """The reference could not tell."""
    WARNED = "warned"
    """Unresolved, or wrong with a warning or an error that names the trouble."""
    WRONG = "wrong"
    """Wrong, and no warning names it."""


class Finding(NamedTuple):
    verdict: Verdict
    text: str


class Undecided(Exception):
    """The reference has no answer that it can vouch for."""


def wrong(text: str, excuses: Collection[str] = ()) -> Finding:
    """A wrong answer. `excuses` are the codes of the warnings that were given and that name this kind of fault."""
    if excuses:
        return Finding(Verdict.WARNED, f"wrong, with {', '.join(sorted(excuses))}: {text}")
    return Finding(Verdict.WRONG, text)


def unresolved(text: str) -> Finding:
    return Finding(Verdict.WARNED, text)


def undecided(text: str) -> Finding:
    return Finding(Verdict.UNDECIDED, text)


def doubts(codes: Collection[str]) -> list[Finding]:
    """An answer that comes with a warning is not fully resolved, even if it is right."""
    return [unresolved(f"warns of {', '.join(sorted(codes))}")] if codes else []


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=list(Verdict).index, default=Verdict.RIGHT)

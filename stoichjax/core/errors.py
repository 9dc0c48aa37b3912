"""The one error and the one warning that stoichjax gives."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path

# How alike, from 0 to 1, a known name must be to be suggested. difflib's 0.6 would miss one wrong letter of two.
_LEAST_LIKENESS = 0.5


class StoichjaxError(Exception):
    """Bad input or a failed computation. The message names the cause and the remedy."""


class StoichjaxWarning(UserWarning):
    """A result that needs care before it is trusted."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = str(Path(__file__).parent.parent)
    outside = (not frame.f_code.co_filename.startswith(package) for frame, _ in traceback.walk_stack(sys._getframe()))
    warnings.warn(message, StoichjaxWarning, stacklevel=next((i + 1 for i, out in enumerate(outside) if out), 2))


def unknown_name(what: str, name: object, known: Iterable[str]) -> StoichjaxError:
    """The error for a mistyped name, with the nearest known one."""
    known = list(known)
    folded = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=_LEAST_LIKENESS)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return StoichjaxError(f"Unknown {what} {name!r}.{hint} Known: {', '.join(known) or 'none'}.")

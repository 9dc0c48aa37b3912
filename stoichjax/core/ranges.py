"""Numbers and ranges as users type them: LO:HI, LO:HI:log, LO:HI:COUNT and LO:HI:COUNT:log.

Commands parse their arguments before they import JAX or NumPy, which keeps `--help` and a usage error quick.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

from stoichjax.core.errors import StoichjaxError

if TYPE_CHECKING:
    import numpy as np


@dataclasses.dataclass(frozen=True)
class Range:
    """The ends stand as they were typed. Whether they may fall, or be infinite, is for the caller to say."""

    low: float
    high: float
    count: int | None = None
    """The number of points, where the form has one. The ends are then finite, and above zero if `log`."""
    log: bool = False

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def points(self) -> "np.ndarray":
        """`count` values from end to end, evenly spaced, or with `log` evenly in their logarithms."""
        import numpy as np

        assert self.count is not None, "only a range that was parsed with `counted` has points"
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, self.count)


def parse_number(text: str, where: str) -> float:
    """The number in `text`, which may be infinite. An error quotes `where`, the whole argument that it came from."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise StoichjaxError(f"{text!r} in {where} is not a number.")
    return value


def parse_range(text: str, where: str, form: str, *, counted: bool = False, allow_log: bool = False) -> Range:
    """The range in `text`: LO:HI, or LO:HI:COUNT if `counted`, which with `allow_log` may end in `:log`.

    An error quotes `where`, the whole argument, and `form`, its right spelling, as in
    `parse_range("0:16", "b=0:16", "NAME=LO:HI")`.
    """
    parts = text.split(":")
    log = allow_log and parts[-1] == "log"
    if log:
        parts.pop()
    if len(parts) != (3 if counted else 2):
        raise StoichjaxError(f"Expected {form}, but got {where}.")
    low = parse_number(parts[0], where)
    high = parse_number(parts[1], where)
    if not counted:
        return Range(low, high, log=log)

    count = parse_number(parts[2], where)
    fewest = 1 if low == high else 2
    if not (count.is_integer() and count >= fewest):
        raise StoichjaxError(f"COUNT in {where} must be a whole number, and at least 2 to span a range.")
    if not math.isfinite(high - low) or (log and min(low, high) <= 0):
        on_log_axis = ", and above zero on a log axis" if allow_log else ""
        raise StoichjaxError(f"LO and HI in {where} must be finite{on_log_axis}.")
    return Range(low, high, int(count), log)

"""A measured column, checked against its noise model."""

from typing import NamedTuple

import numpy as np

from stoichjax.core.declarations import as_float
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.inference.likelihood.noise import KINDS, Noise
from stoichjax.tables.observations import Observations

_LARGEST_COUNT_LIMIT = 1000


class Channel(NamedTuple):
    """The measurements of one state or derived quantity, in the column's own units.

    Where `below` is set, `value` is a detection limit. A measurement's scale is `noise.NAME` times its `error`.
    """

    name: str
    column: str
    factor: float
    kind: str
    series: np.ndarray
    time: np.ndarray
    value: np.ndarray
    below: np.ndarray
    error: np.ndarray
    note: str

    @property
    def noise(self) -> Noise:
        return KINDS[self.kind]

    def level_near(self, series: int, time: float) -> float:
        """A rough positive value of the observed quantity, from the measurements nearest to `time`."""
        mine = np.flatnonzero(self.series == series) if series in self.series else np.arange(len(self.series))
        distance = np.abs(self.time[mine] - time)
        values = np.where(self.below, 0.5, 1.0) * self.value
        least = 0.5 * np.min(values[values > 0], initial=np.inf)
        return self.factor * max(
            float(np.mean(values[mine[distance == distance.min()]])), least if least < np.inf else 0.1
        )


def read_channel(data: Observations, name: str, kind: str, errors: str | None, limit: float | None) -> Channel:
    """`errors` names a column of known standard errors, and `limit` is a detection limit for the whole column."""
    if kind not in KINDS:
        raise unknown_name("kind of noise", kind, KINDS)
    column, factor = data.observe[name]
    series, time, value, below, line = data.measurements(column)
    noise, note = KINDS[kind], ""

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise StoichjaxError(f"Line {line[wrong][0]}, column {column!r}: {value[wrong][0]:g} {problem}")

    if not len(value):
        raise StoichjaxError(f"Column {column!r} holds no measurement of {name}.")
    if limit is not None:
        if not 0 < (limit := float(as_float(f"The detection limit of {name}", limit))) < np.inf:
            raise StoichjaxError(f"The detection limit of {name} must be positive, but is {limit:g}.")
        value, below = np.maximum(value, limit), below | (value < limit)
    if noise.logarithmic:
        refuse(value < 0, f"is negative, which {kind} noise cannot give. Use --noise {name}=normal or --limit.")
        refuse(below & (value == 0), "cannot be a detection limit.")
    if noise.counts:
        refuse(~below & (value != np.round(value)), f"is not a count, as {kind} noise needs. Give the raw counts.")
        refuse(below & (value > _LARGEST_COUNT_LIMIT), "is too large a limit for counts. Use lognormal noise.")
    elif noise.logarithmic and (zero := value == 0).any():
        if zero.all():
            raise StoichjaxError(f"Column {column!r} holds only zeros. Give its detection limit: --limit {name}=VALUE.")
        least = value[~zero].min()
        value, below = np.where(zero, least, value), below | zero
        note = (
            f"Lognormal noise cannot give a zero, so the {zero.sum()} zero(s) of {column!r} count as below a detection "
            f"limit of {least:g}, its smallest positive value. Set the true limit with --limit {name}=VALUE, or use "
            f"--noise {name}=negbin for counts."
        )
    error = np.ones_like(value)
    if errors is not None:
        if noise.counts:
            raise StoichjaxError(f"Known standard errors of {name} need normal or lognormal noise, not {kind}.")
        error = data.numbers(errors)[data.to_pandas()[data.find(column)].notna().to_numpy()]
        refuse(~(error > 0), f"needs a positive standard error in column {errors!r}.")
        if noise.logarithmic:
            error = np.sqrt(np.log1p((error / value) ** 2))
    return Channel(name, column, factor, kind, series, time, value, below, error, note)

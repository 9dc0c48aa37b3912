"""Tell whether two outcomes are one attractor, and count each attractor of a cell once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from stoichjax.numerics.thresholds import TINY
from stoichjax.sweeps.outcome import CYCLE, EQUILIBRIUM, Outcomes
from stoichjax.sweeps.records import LaneCounts, PerLane, take

# Outcomes are one attractor if their figures differ by less than this. Each bound lies well above the error of that
# kind: equilibria are exact, cycles are good to a few 1e-4, and the extremes of chaos depend on how long it was seen.
_SAME_EQUILIBRIUM = 1e-5
_SAME_CYCLE = 3e-3
_SAME_APERIODIC = 0.25


class AttractorTally(NamedTuple):
    """Outcomes, each with the place of its cell in a chunk and the share of that cell's starts that reach it."""

    cell: LaneCounts
    share: PerLane
    outcomes: Outcomes

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As a chunk is stored."""
        return {"cell": self.cell, "outcome": self.outcomes.to_structured(), "share": self.share}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "AttractorTally":
        return cls(arrays["cell"], arrays["share"], Outcomes.from_structured(arrays["outcome"]))


def difference(a: Outcomes, b: Outcomes) -> Float[np.ndarray, "*lane"]:
    """The largest relative difference in period, means and maxima. Infinite if the kinds or populations differ."""
    size = np.maximum(a.size, b.size)
    apart = np.nan_to_num(np.abs(a.period / b.period - 1))
    for gap in (a.mean - b.mean, a.maximum - b.maximum):
        apart = np.maximum(apart, np.nan_to_num(np.abs(gap) / (size + TINY)).max(axis=-1))
    return np.where((a.kind == b.kind) & (a.gone == b.gone).all(axis=-1), apart, np.inf)


def same(a: Outcomes, b: Outcomes) -> Bool[np.ndarray, "*lane"]:
    """Whether two outcomes are one attractor. A family of neutral cycles counts as one."""
    allowed = np.select([a.kind == EQUILIBRIUM, a.kind == CYCLE], [_SAME_EQUILIBRIUM, _SAME_CYCLE], _SAME_APERIODIC)
    apart = difference(a, b)
    return (apart < allowed) | (np.isfinite(apart) & a.neutral & b.neutral)


def distinct(found: AttractorTally) -> AttractorTally:
    """Each confirmed attractor of a cell once, with its shares summed. The first example stands for all."""
    left = np.flatnonzero(found.outcomes.confirmed)
    kept = np.zeros(len(found.cell), dtype=bool)
    total = np.zeros(len(found.cell))
    while len(left):
        _, first, group = np.unique(found.cell[left], return_index=True, return_inverse=True)
        example = left[first][group]
        alike = (left == example) | same(take(found.outcomes, left), take(found.outcomes, example))
        kept[example] = True
        np.add.at(total, example[alike], found.share[left[alike]])
        left = left[~alike]
    return take(found._replace(share=total), kept)

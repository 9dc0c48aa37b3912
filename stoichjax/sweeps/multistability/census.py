"""Count each distinct attractor of a cell once, and offer new ones to the neighbouring cells."""

from collections.abc import Mapping

import numpy as np

from stoichjax.sweeps import dataset
from stoichjax.sweeps.grid import Grid
from stoichjax.sweeps.outcome import APERIODIC, CYCLE, EQUILIBRIUM, unknown

# No more attractors than this are offered on from one cell, lest a continuum of them spread without end.
_CROWDED = 12


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest relative difference in period, means and maxima. Infinite if the kinds or populations differ."""
    apart = np.nan_to_num(np.abs(a["period"] / b["period"] - 1))
    size = np.maximum(*(np.maximum(np.abs(one["minimum"]), np.abs(one["maximum"])) for one in (a, b)))
    # A state that rests at zero is known only to rounding error.
    size = np.where(a["logged"], size, size + 1e-9 * np.nanmax(size, axis=-1, keepdims=True, initial=0) + 1e-30)
    for name in ("mean", "maximum"):
        apart = np.maximum(apart, np.nan_to_num(np.abs(a[name] - b[name]) / (size + 1e-300)).max(axis=-1))
    return np.where((a["kind"] == b["kind"]) & (a["gone"] == b["gone"]).all(axis=-1), apart, np.inf)


def same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether two outcomes are one attractor. A family of neutral cycles counts as one."""
    allowed = np.select([a["kind"] == EQUILIBRIUM, a["kind"] == CYCLE], [1e-5, 3e-3], 0.25)
    apart = distance(a, b)
    return (apart < allowed) | (np.isfinite(apart) & a["neutral"] & b["neutral"])


def tally(cell: np.ndarray, outcomes: np.ndarray, share: np.ndarray) -> dict[str, np.ndarray]:
    """The distinct confirmed `outcome`s of each `cell` with their summed `share`. The first example stands for all."""
    left = np.flatnonzero(np.isin(outcomes["kind"], (EQUILIBRIUM, CYCLE, APERIODIC)))
    kept, total = np.zeros(len(cell), dtype=bool), np.zeros(len(cell))
    while len(left):
        _, at, group = np.unique(cell[left], return_index=True, return_inverse=True)
        leader = left[at][group]
        alike = (left == leader) | same(outcomes[left], outcomes[leader])
        kept[leader] = True
        np.add.at(total, leader[alike], share[left[alike]])
        left = left[~alike]
    index = np.flatnonzero(kept)
    return {"cell": cell[index], "outcome": outcomes[index], "share": total[index]}


class Census:
    """The attractors found so far, by cell and in order of discovery."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.count, self.offered = grid, np.zeros(grid.size, int), np.zeros(grid.size, int)
        self.outcomes, self.share = unknown((grid.size, 1), len(grid.initial)), np.full((grid.size, 1), np.nan)
        self._targets = self._sources = self._ranks = np.zeros(0, int)

    def add(self, cells: np.ndarray, found: Mapping[str, np.ndarray]) -> None:
        """Enter the `tally` of these cells, less what is known already."""
        cell, outcomes = cells[found["cell"]], found["outcome"]
        new = np.flatnonzero(~same(self.outcomes[cell], outcomes[:, None]).any(axis=1))
        new = new[np.argsort(cell[new], kind="stable")]
        cell = cell[new]
        rank = self.count[cell] + np.arange(len(cell)) - np.searchsorted(cell, cell)
        if (more := rank.max(initial=-1) + 1 - self.share.shape[1]) > 0:
            self.outcomes = np.hstack([self.outcomes, unknown((self.grid.size, more), len(self.grid.model.states))])
            self.share = np.hstack([self.share, np.full((self.grid.size, more), np.nan)])
        self.outcomes[cell, rank], self.share[cell, rank] = outcomes[new], found["share"][new]
        np.add.at(self.count, cell, 1)

    def next_round(self) -> np.ndarray:
        """The cells to which a neighbour has something new to offer."""
        ranks = np.arange(self.share.shape[1])
        fresh = np.argwhere((ranks >= self.offered[:, None]) & (ranks < np.minimum(self.count, _CROWDED)[:, None]))
        self.offered, shape = self.count.copy(), () if self.grid.scattered else self.grid.shape
        offers = [np.zeros((0, 3), int)]
        for at in range(0, len(fresh) if shape else 0, 8192):
            source, rank = fresh[at : at + 8192].T
            for axis, place in enumerate(np.unravel_index(source, shape)):
                for side in (-1, 1):
                    inside = (place + side >= 0) & (place + side < shape[axis])
                    origin, which = source[inside], rank[inside]
                    target = origin + side * int(np.prod(shape[axis + 1 :]))
                    akin = (distance(self.outcomes[target], self.outcomes[origin, which][:, None]) < 0.2).any(axis=1)
                    wanted = ~akin | (self.count[target] < self.count[origin])
                    offers.append(np.column_stack([target, origin, which])[wanted])
        self._targets, self._sources, self._ranks = np.unique(np.vstack(offers), axis=0).T
        return np.unique(self._targets)

    def offers(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a run of this round's cells: the place among them of each offer's cell, and the attractor offered."""
        part = slice(*np.searchsorted(self._targets, [cells[0], cells[-1] + 1]))
        return np.searchsorted(cells, self._targets[part]), self.outcomes[self._sources[part], self._ranks[part]]

    def variables(self) -> dict[str, np.ndarray]:
        """The dataset's variables for every attractor, by cell and rank, the largest share first."""
        order = np.argsort(-self.share, axis=1, kind="stable")
        ranked = dataset.variables(self.grid.model, np.take_along_axis(self.outcomes, order, axis=1))
        each = {f"each_{name}": values for name, values in ranked.items() if name not in ("reason", "steps")}
        return {
            "attractors": self.count.astype(np.int32),
            "share": np.take_along_axis(self.share, order, axis=1),
        } | each

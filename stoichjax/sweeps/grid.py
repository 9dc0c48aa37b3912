"""The cells of a sweep: a grid of parameters and initial states, or a list of scattered sets of them."""

import dataclasses
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stoichjax.core.declarations import as_float, is_traced
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Initial, Model, require_model
from stoichjax.numerics.conservation import find_pivots
from stoichjax.sweeps.integration.system import System

Over = Mapping[str, Any] | Sequence[Mapping[str, float]] | Any
_START = "init."


@dataclasses.dataclass(frozen=True)
class Grid:
    """`axes` holds the values of each parameter or `init.STATE`. If `scattered`, they all run along one dimension."""

    model: Model
    initial: np.ndarray
    axes: dict[str, np.ndarray]
    scattered: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        counts = tuple(len(values) for values in self.axes.values())
        return counts[:1] if self.scattered else counts

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cells(self, index: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The swept parameters and the initial states of some cells, which are counted in C order."""
        places = (index,) * len(self.axes) if self.scattered or not self.axes else np.unravel_index(index, self.shape)
        values = {name: axis[place] for (name, axis), place in zip(self.axes.items(), places, strict=True)}
        starts = np.tile(self.initial, (len(index), 1))
        for i, state in enumerate(self.model.state_names):
            starts[:, i] = values.pop(_START + state, self.initial[i])
        return values, starts

    def system(self) -> System:
        """The model with the totals that it conserves in cells from all over the grid."""
        values, _ = self.cells(np.random.default_rng(0).integers(self.size, size=6))
        models = [self.model.replace(**{name: column[i] for name, column in values.items()}) for i in range(6)]
        return System(self.model, find_pivots(*models))

    def coordinates(self, taken: Collection[str]) -> tuple[tuple[str, ...], dict[str, Any]]:
        """The dimensions and coordinates of a dataset whose other variables have the names in `taken`."""
        known = {_START + state.name: state for state in self.model.states} | self.model.declared
        coordinates = {}
        for name, values in self.axes.items():
            shown = f"parameter.{name}" if name in taken or name == "set" else name
            notes = {"units": known[name].unit, "long_name": known[name].meaning}
            coordinates[shown] = ("set" if self.scattered else shown, values, {k: v for k, v in notes.items() if v})
        return ("set",) if self.scattered else tuple(coordinates), coordinates


def make_grid(model: Model, over: Over, initial: Initial) -> Grid:
    """The checked cells of a mapping from names to axes, or of a table or list of parameter sets."""
    if is_traced(require_model(model)):
        raise StoichjaxError("A sweep cannot run under jit, vmap or grad. It vectorises and compiles by itself.")
    scattered = not isinstance(over, Mapping)
    axes = {}
    for given, values in (over if isinstance(over, Mapping) else _columns(over)).items():
        name = _START + given if given in model.state_names else given
        if name in axes:
            raise StoichjaxError(f"{name} is swept twice.")
        axes[name] = _axis(model, name, values)
        if not scattered and len(np.unique(axes[name])) < len(axes[name]):
            raise StoichjaxError(f"The axis {name} repeats a value. Give each once, or sweep a list of parameter sets.")
    return Grid(model, np.asarray(model.initial_state(initial)), axes, scattered)


def _columns(sets: Any) -> dict[str, Any]:
    if hasattr(sets, "columns") and len(sets) and len(set(sets.columns)) == len(sets.columns) > 0:
        return {name: sets[name].to_numpy() for name in sets.columns}
    if not isinstance(sets, Sequence) or not sets or not all(isinstance(one, Mapping) and one for one in sets):
        raise StoichjaxError(
            'Sweep over axes, as in {"b": [1, 2], "N_T": [0.1, 0.2]}, or over parameter sets: a list such as '
            '[{"b": 1, "N_T": 0.1}, ...], or a table with one column for each name and at least one row.'
        )
    for number, one in enumerate(sets):
        if one.keys() != sets[0].keys():
            raise StoichjaxError(f"Every set needs the same names. Set {number} has {list(one)}, not {list(sets[0])}.")
    return {name: [one[name] for one in sets] for name in sets[0]}


def _axis(model: Model, name: str, values: Any) -> np.ndarray:
    starts = [_START + state for state in model.state_names]
    if name not in model.declared and name not in starts:
        raise unknown_name(f"parameter or initial state of {model.name}", name, [*model.declared, *starts])
    values = np.array(as_float(f"Each value of {name}", values))
    if values.ndim != 1 or not len(values):
        raise StoichjaxError(f"The axis {name} needs a flat list of values, such as numpy.linspace(0.1, 6, 64).")
    if name in model.declared:
        return model.declared[name].checked(name, values)
    if not (valid := (values >= 0) & (values < np.inf)).all():
        raise StoichjaxError(f"{name} must be finite and nonnegative, but is {values[~valid][0]:g}.")
    return values


def require_room(cells: int, bytes_each: int) -> None:
    """Refuse a result that the machine's memory cannot hold."""
    if (needed := cells * bytes_each) > 0.8 * (memory := _memory()):
        raise StoichjaxError(
            f"The grid has {cells:,} cells, whose result needs {needed // 10**9:,} GB of this machine's "
            f"{memory / 1e9:.0f} GB of memory. Use fewer values on each axis, or split the sweep."
        )


def _memory() -> int:
    """Bytes of memory, within the limit of a container. Where the system does not say, a generous guess."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 2**38
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total

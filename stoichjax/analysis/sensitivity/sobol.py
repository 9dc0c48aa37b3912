"""Global sensitivity: the share of a quantity's variance that each parameter accounts for."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from stoichjax.analysis.sensitivity.runs import quantity_names
from stoichjax.analysis.sensitivity.sensitivity import Names, chosen
from stoichjax.bifurcation.records import Cycle, Equilibrium, Point
from stoichjax.bifurcation.tracking.track import Tracked, track
from stoichjax.core.declarations import as_float, require_count
from stoichjax.core.errors import StoichjaxError, warn
from stoichjax.core.model import Initial, Model
from stoichjax.results.netcdf import stamp
from stoichjax.results.notes import read_notes, with_notes
from stoichjax.results.progress import bar
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell, table
from stoichjax.simulation.simulate import simulate
from stoichjax.sweeps.grid import Grid, make_grid, require_room
from stoichjax.sweeps.outcome import APERIODIC, CYCLE, EQUILIBRIUM
from stoichjax.sweeps.sweep import sweep

ORDERS = ("first_order", "total_order")
FAILURE = "failure"
# If failed members spoil a larger share of the samples, the rest no longer stand for the ranges.
_MOST_SPOILT = 0.1
# A quantity that varies by less than this share of its size varies by the solver's error alone.
_CONSTANT = 1e-6
_RESAMPLES = 499
_BATCH = 64


@result
class Sobol(Result):
    """`first_order` and `total_order` are labelled by `quantity` and `parameter`, and `failed` counts members.

    `to_xarray()` also holds the 95% intervals, and each quantity's `mean` and `sd` over the ranges.
    """

    model: Model
    _data: xr.Dataset
    _settings: dict[str, Any]
    notes: tuple[str, ...]
    _plot = "sobol"

    first_order = property(lambda self: self._data["first_order"])
    total_order = property(lambda self: self._data["total_order"])
    failed = property(lambda self: self._data["failed"])

    def _ranked(self) -> dict[str, xr.Dataset]:
        """The quantities that have indices, each with the strongest parameter first."""
        blocks = {str(name): self._data.sel(quantity=name) for name in self._data["quantity"].values}
        return {k: one.sortby(-one["total_order"]) for k, one in blocks.items() if one["total_order"].notnull().all()}

    def to_pandas(self) -> pd.DataFrame:
        return self._data.to_dataframe(["quantity", "parameter"]).reset_index()

    def to_dict(self) -> dict[str, Any]:
        indices = self.to_pandas().to_dict("records")
        return {"members": self._settings["members"], "indices": indices, "warnings": self.notes}

    def to_xarray(self) -> xr.Dataset:
        return self._data.assign_attrs(stamp("sobol", self.model, self._settings), notes=json.dumps(self.notes))

    @classmethod
    def _from_xarray(cls, tree: xr.DataTree, model: Model) -> "Sobol":
        return cls(
            model, tree.to_dataset().drop_attrs(deep=False), json.loads(tree.attrs["settings"]), read_notes(tree.attrs)
        )

    def __str__(self) -> str:
        parts = [cell(f"Sobol indices of {self._settings['of']}, from {self._settings['members']:,} members")]
        for name, one in self._ranked().items():
            columns: list[Any] = [one["parameter"].values]
            for order in ORDERS:
                index, lower, upper = (one[order + end].values.round(3) + 0.0 for end in ("", "_lower", "_upper"))
                columns += [index, [f"{low:.3f} to {high:.3f}" for low, high in zip(lower, upper, strict=True)]]
            heading = cell(f"{name}: mean {one['mean'].item():.4g}, sd {one['sd'].item():.4g}")
            header = ["parameter", "first order", "95% interval", "total", "95% interval"]
            parts.append(f"{heading}\n{table(header, zip(*columns, strict=True))}")
        return with_notes(parts, self.notes)


def sobol(
    model: Model,
    ranges: Mapping[str, Sequence[Any]],
    *,
    of: Equilibrium | Cycle | Point | Callable[[Model], Any] | None = None,
    until: float | None = None,
    initial: Initial = None,
    quantities: Names = None,
    samples: int = 1024,
    seed: int = 0,
    progress: bool | None = None,
) -> Sobol:
    """Sobol indices over independent ranges: `{"b": (1, 4)}` is uniform, and `{"b": (1, 4, "log")}` log-uniform.

    By default the quantities are each state's mean, minimum and maximum on the attractor that `sweep` finds. With
    `until` they are the states and derived quantities at that time. `of` is instead an item for `track`, or a JAX
    function from a model to a number or a dict of numbers. It takes `samples * (len(ranges) + 2)` members.
    """
    if require_count("samples", samples, 16) & (samples - 1):
        raise StoichjaxError(f"samples must be a power of 2, such as {2 ** int(samples).bit_length()}, not {samples}.")
    if not isinstance(ranges, Mapping) or len(ranges) < 2:
        raise StoichjaxError('Sobol indices share out variance among two or more ranges, as in {"b": (1, 4), ...}.')
    if of is not None and (until is not None or initial):
        raise StoichjaxError("until and initial describe a run, so they cannot be given together with of.")
    count, rng = len(ranges), np.random.default_rng(require_count("seed", seed, 0))
    require_room(samples * (count + 2), 8 * (count + 100))
    a, b = np.split(stats.qmc.Sobol(2 * count, rng=rng).random(samples), 2, axis=1)
    shares = np.concatenate([a, b, *(np.where(np.arange(count) == k, b, a) for k in range(count))])
    members = pd.DataFrame({name: _spread(name, ranges[name], shares[:, k]) for k, name in enumerate(ranges)})
    grid = make_grid(model, members, initial)
    if of is None and until is None:
        what, outputs = "the attractor", _attractors(model, members, initial, quantities, progress)
    else:
        what, function = _function(grid, of, until)
        outputs = _batched(grid, function, quantities, progress)
    data, notes = _indices(outputs, list(grid.axes), samples, rng)
    for note in notes:
        warn(note)
    settings = {"of": what, "ranges": dict(ranges), "initial": grid.initial, "samples": samples, "seed": seed}
    return Sobol(model, data, settings | {"members": len(members)}, tuple(notes))


def _spread(name: str, ends: Any, shares: np.ndarray) -> np.ndarray:
    log = isinstance(ends, Sequence) and len(ends) == 3 and ends[2] == "log"
    ends = as_float(f"The range of {name}", ends[:2] if log else ends)
    if np.shape(ends) != (2,) or not np.isfinite(ends).all() or not (0 if log else -np.inf) < ends[0] < ends[1]:
        raise StoichjaxError(
            f"The range of {name} must be two finite numbers, the lower first and on a log scale above zero."
        )
    return (stats.loguniform(*ends) if log else stats.uniform(ends[0], ends[1] - ends[0])).ppf(shares)


def _attractors(
    model: Model, members: pd.DataFrame, initial: Initial, quantities: Names, progress: bool | None
) -> dict[str, np.ndarray]:
    known = [f"{part}.{state}" for part in ("mean", "minimum", "maximum") for state in model.state_names]
    names = chosen("quantity of an attractor", quantities, known)
    found = sweep(model, members, initial=initial, progress=progress)
    found = found.where(found["attractor"].isin([EQUILIBRIUM, CYCLE, APERIODIC]))
    return {name: found[name.partition(".")[0]].sel(state=name.partition(".")[2]).values for name in names}


def _function(grid: Grid, of: Any, until: Any) -> tuple[str, Callable[[Model, Any], Any]]:
    if of is None:
        if np.ndim(end := as_float("until", until)) or not 0 < end < np.inf:
            raise StoichjaxError(f"until must be a finite time after 0, but is {until}.")
        names = quantity_names(grid.model)

        def final(model: Model, start: Any) -> dict[str, Any]:
            run = simulate(model, np.array([0.0, end]), initial=start, max_steps=100_000)
            return {name: jnp.where(run.ok, run[name][-1], jnp.nan) for name in names}

        return f"the state at time {end:g}", final
    if starts := [name for name in grid.axes if name not in grid.model.declared]:
        raise StoichjaxError(f"{starts[0]} can vary only for the attractor or with until, not together with of.")
    if isinstance(of, Point) and of.parameter in grid.axes:
        raise StoichjaxError(f"The point is a value of {of.parameter}, so {of.parameter} cannot also have a range.")
    if isinstance(of, Equilibrium | Cycle | Point):
        return f"the {getattr(of, 'kind', type(of).__name__.lower())}", lambda model, _: track(of, model)
    if not callable(of):
        raise StoichjaxError("of must be one equilibrium, cycle or point of a diagram, or a function of the model.")
    return "the given function", lambda model, _: of(model)


def _batched(grid: Grid, function: Callable, quantities: Names, progress: bool | None) -> dict[str, np.ndarray]:
    names: list[str] = []

    def member(values: dict[str, Any], start: Any) -> Any:
        found = function(grid.model._with(**values), start)
        found = (
            found.values if isinstance(found, Tracked) else found if isinstance(found, Mapping) else {"value": found}
        )
        names[:] = chosen("quantity", quantities, list(found))
        if any(found[name] is None or jnp.ndim(found[name]) for name in names):
            raise StoichjaxError("The function must return one number, or a dict of single numbers.")
        return jnp.stack([jnp.asarray(found[name], float) for name in names])

    compiled, parts = jax.jit(jax.vmap(member)), []
    with bar("Members", grid.size, progress) as tick:
        for index in np.arange(grid.size).reshape(-1, np.gcd(grid.size, _BATCH)):
            parts.append(np.asarray(compiled(*grid.cells(index))))
            tick(len(index))
    return dict(zip(names, np.concatenate(parts).T, strict=True))


def _indices(
    outputs: dict[str, np.ndarray], parameters: list[str], samples: int, rng: np.random.Generator
) -> tuple[xr.Dataset, list[str]]:
    lost = np.any([~np.isfinite(values) for values in outputs.values()], axis=0)
    if lost.any() and FAILURE not in outputs:
        outputs = outputs | {FAILURE: lost.astype(float)}
    names = np.array(list(outputs))
    values = np.array(list(outputs.values())).reshape(len(names), -1, samples).transpose(1, 0, 2)
    fine = np.isfinite(values)
    failed, whole = (~fine).sum(axis=(0, 2)), fine.all(axis=0)
    kept = np.ma.masked_array(values[:2], np.broadcast_to(~whole, values[:2].shape))
    mean, sd = kept.mean(axis=(0, 2)).filled(np.nan), kept.std(axis=(0, 2)).filled(np.nan)
    # SciPy needs all samples. One that is set to the mean adds nothing to any sum, which is the same as leaving it out.
    values = np.where(whole, values - mean[:, None], 0.0)

    def estimate(rows: np.ndarray) -> np.ndarray:
        matrices = {"f_A": values[0][:, rows], "f_B": values[1][:, rows], "f_AB": values[2:, :, rows]}
        found = stats.sobol_indices(func=matrices, n=samples)
        return np.reshape([found.first_order, found.total_order], (2, len(names), -1))

    interval = stats.bootstrap(
        [np.arange(samples)], estimate, n_resamples=_RESAMPLES, batch=1, vectorized=False, method="percentile", rng=rng
    ).confidence_interval
    refused = (~whole).mean(axis=1) > _MOST_SPOILT
    constant = ~refused & (sd <= _CONSTANT * np.abs(mean))
    variables: dict[str, Any] = {}
    for k, order in enumerate(ORDERS):
        for end, array in (("", estimate(np.arange(samples))), ("_lower", interval.low), ("_upper", interval.high)):
            shown = np.where((refused | constant)[:, None], np.nan, array[k])
            variables[order + end] = (("quantity", "parameter"), shown)
    for name, column in (("mean", mean), ("sd", sd)):
        variables[name] = ("quantity", np.where(refused, np.nan, column))
    notes = []
    if lost.any():
        note = f"{lost.sum():,} of {len(lost):,} members failed: the run broke down, or what was sought does not exist."
        if (partial := (failed > 0) & ~refused).any():
            note += f" The indices of {', '.join(names[partial])} leave out the samples that hold one."
        if refused.any():
            note += f" That is too many for indices of {', '.join(names[refused])}: narrow the ranges."
        notes.append(note + f" The indices of {FAILURE!r} show which parameters decide it." * (not lost.all()))
    if (constant := constant & (names != FAILURE)).any():
        notes.append(f"No indices for what does not vary over these ranges: {', '.join(names[constant])}.")
    labels = {"quantity": names.tolist(), "parameter": parameters}
    return xr.Dataset(variables | {"failed": ("quantity", failed)}, labels), notes

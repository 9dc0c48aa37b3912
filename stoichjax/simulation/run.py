"""The result of a simulation."""

import json
from collections.abc import Iterable
from typing import ClassVar, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.core.arrays import AnyArray, Scalar
from stoichjax.core.declarations import is_traced
from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.evaluation import active_sides, evaluate, stacked
from stoichjax.core.model import Model
from stoichjax.core.moments import at_time, jump_gaps
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.ownership import reported_with
from stoichjax.results.result import Result
from stoichjax.results.stand_in import StandIn
from stoichjax.results.text import table
from stoichjax.simulation.schedule import Schedule

_SHOWN_TIMES = 21

_MESSAGES = {
    SolveStatus.OK: "The run reached its end.",
    SolveStatus.BAD_START: "A parameter, the initial state or the times are outside their valid range.",
    SolveStatus.STEP_LIMIT: "The solver {solver} used up its steps at t = {t:g}. Raise max_steps or rtol.{if_stiff}",
    SolveStatus.BREAKDOWN: (
        "The run breaks down by t = {t:g}: the solver {solver} could take no further step. That happens where a state "
        "or its rate becomes infinite or undefined, or a population is driven below zero, so check the parameters, the "
        "start and the rates.{if_stiff}"
    ),
    SolveStatus.SLIDING: "At t = {t:g} the run would slide along two jumps at once, which it can do in many ways.",
}
_IF_STIFF = " If the model is stiff, choose the solver kvaerno5."


class RunSettings(TypedDict):
    start: Scalar
    initial: tuple[Scalar, ...]
    rtol: Scalar
    atol: Scalar | None


class _StoredColumns(eqx.Module):
    """What a saved run holds of its model's outputs, so that reading them needs no model."""

    quantities: tuple[str, ...] = eqx.field(static=True)
    derived: Float[AnyArray, "time quantity"]
    switches: tuple[str, ...] = eqx.field(static=True)
    side_names: tuple[str, ...] = eqx.field(static=True)
    limitation: Int[AnyArray, "time switch"]
    """The place of each limiting side among `side_names`, since a pytree can hold no text."""

    @classmethod
    def read(cls, data: "xr.Dataset") -> "_StoredColumns":
        names, places = np.unique(data["limitation"].values.astype(str), return_inverse=True)
        quantities, switches = (tuple(map(str, data[dim].values)) for dim in ("quantity", "switch"))
        limitation = places.reshape(data["limitation"].shape)
        return cls(quantities, data["derived"].values, switches, tuple(names.tolist()), limitation)


class Run(eqx.Module, Result):
    """States over time. `run["P"]` is a state, a derived quantity or an input; `ys` has the shape (time, state).

    It is a pytree, so a function under `jit` or `vmap` can return it. `status` is 0 where the run succeeded.
    """

    _plot: ClassVar[str] = "run"

    model: Model
    ts: Float[AnyArray, "*batch time"]
    ys: Float[AnyArray, "*batch time state"]
    status: Int[AnyArray, " *batch"]
    steps: Int[AnyArray, " *batch"]
    _reached: Float[AnyArray, " *batch"]
    _schedule: Schedule
    _settings: RunSettings
    _solver: str = eqx.field(static=True)
    _stored: "_StoredColumns | None" = None

    @property
    def ok(self) -> Bool[AnyArray, " *batch"]:
        return self.status == SolveStatus.OK.value

    @property
    def message(self) -> str | np.ndarray:
        """What happened and what to try, in words: one text, or an array of them for a batch."""
        fields = {"solver": self._solver, "if_stiff": "" if self._solver == "kvaerno5" else _IF_STIFF}
        words = np.vectorize(lambda code, t: _MESSAGES[SolveStatus(code)].format(t=t, **fields), otypes=[object])
        return words(np.asarray(self.status), np.asarray(self._reached))[()]

    @property
    def derived(self) -> dict[str, Array]:
        """The model's derived quantities and the inputs, over time."""
        if (stored := self._stored) is not None:
            return {name: jnp.asarray(stored.derived[..., i]) for i, name in enumerate(stored.quantities)}
        return _along(self)[0]

    @property
    def sides(self) -> dict[str, Array]:
        """For each switch and each jump its side, over time: 0 for its first, 1 for its second and so on.

        It is -1 after a failure, and for the limit of an absent species. A state that slides along a jump lies on its
        threshold, and may be shown on either side.
        """
        if self._stored is not None:
            places = {
                name: {side: i for i, side in enumerate(sides)} for name, sides in _side_names(self.model).items()
            }
            named = self.limitation.items()
            return {name: jnp.array([places[name].get(side, -1) for side in sides]) for name, sides in named}
        sides = _along(self)[1]
        return {name: sides[..., i] for i, name in enumerate(_side_names(self.model))}

    @property
    def limitation(self) -> dict[str, np.ndarray]:
        """`sides` by their names."""
        if (stored := self._stored) is not None:
            sides = np.array(stored.side_names, str)[stored.limitation]
            return {switch: sides[..., i] for i, switch in enumerate(stored.switches)}
        names = _side_names(self.model)
        return {switch: np.array([*names[switch], ""])[np.asarray(side)] for switch, side in self.sides.items()}

    def __getitem__(self, name: str) -> Float[AnyArray, "*batch time"]:
        if name in self.model.state_names:
            return self.ys[..., self.model.state_names.index(name)]
        if name not in (derived := self.derived):
            raise unknown_name("state or derived quantity", name, [*self.model.state_names, *derived])
        return derived[name]

    def _states(self) -> dict[str, np.ndarray]:
        if np.ndim(self.status):
            raise StoichjaxError("This is a batch of runs. Take one with jax.tree.map(lambda x: x[i], run).")
        return dict(zip(self.model.state_names, np.asarray(self.ys).T, strict=True))

    def to_dict(self) -> dict[str, object]:
        return {"time": self.ts, "states": self._states(), "derived": self.derived, "limitation": self.limitation}

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(self._table())

    def _table(self) -> dict[str, np.ndarray]:
        limits = {f"limit.{name}": side for name, side in self.limitation.items()}
        columns = {"time": self.ts} | self.derived | self._states() | limits
        order = dict.fromkeys(["time", *self.model.state_names, *columns])
        return {name: np.asarray(columns[name]) for name in order}

    def to_xarray(self) -> "xr.Dataset":
        from stoichjax.results.netcdf import stamp

        states = self._states()
        derived = self.derived
        limitation = self.limitation
        settings = {**self._settings, "solver": self._solver, "schedule": self._schedule._asdict()}
        report = {"status": int(self.status), "steps": int(self.steps), "reached": float(self._reached)}
        count = len(self.ts)
        variables = {
            "states": (("time", "state"), np.asarray(self.ys)),
            "derived": (("time", "quantity"), np.reshape(list(derived.values()), (-1, count)).T),
            "limitation": (("time", "switch"), np.array(list(limitation.values()), str).reshape(-1, count).T),
        }
        labels: dict[str, Iterable[str]] = {"state": states, "quantity": derived, "switch": limitation}
        coords = {"time": np.asarray(self.ts)} | {dim: np.array(list(names), str) for dim, names in labels.items()}
        return xr.Dataset(variables, coords, stamp("run", self.model, settings) | report)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Run":
        settings = json.loads(tree.attrs["settings"])
        solver = settings.pop("solver")
        stored = settings.pop("schedule")
        schedule = Schedule(**jax.tree.map(np.array, stored, is_leaf=lambda value: isinstance(value, list)))
        status, steps, reached = (tree.attrs[name] for name in ("status", "steps", "reached"))
        data = tree.to_dataset()
        columns = _StoredColumns.read(data) if isinstance(model, StandIn) else None
        ts, ys = data["time"].values, data["states"].values
        return cls(model, ts, ys, status, steps, reached, schedule, settings, solver, columns)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Run of {self.model.name} with states of shape {jnp.shape(self.ys)}"
        columns = self._table()
        shown = np.unique(np.linspace(0, len(self.ts) - 1, _SHOWN_TIMES).round().astype(int))
        rows = zip(*(column[shown].tolist() for column in columns.values()), strict=True)
        lines = [repr(self.model), table(list(columns), rows)]
        if len(shown) < len(self.ts):
            lines.append(f"Shown: {len(shown)} of {len(self.ts)} times.")
        return "\n".join(lines if self.ok else [*lines, str(self.message)])

    __repr__ = __str__


def _side_names(model: Model) -> dict[str, tuple[str, ...]]:
    return dict(model.switches) | {jump.name: jump.sides for jump in model.jumps}


def _along(run: Run) -> tuple[dict[str, Array], Array]:
    function = _at_times
    for _ in range(np.ndim(run.status)):
        function = jax.vmap(function)
    return function(run.model, run._schedule, run.ts, run.ys)


@jax.jit
def _at_times(model: Model, schedule: Schedule, ts: Array, ys: Array) -> tuple[dict[str, Array], Array]:
    def at(t: Array, y: Array) -> tuple[dict[str, Array], Array]:
        # Like an event, a step of an input takes effect just after a sample at the same time.
        now = at_time(schedule.stretch(jnp.sum(schedule.time[1:] < t)).driven(model, t), t)
        derived = {**now.derived(tuple(y)), **{name: getattr(now, name) for name in schedule.level}}
        limits = active_sides(model, stacked(evaluate(now, y)[1]))
        limits = jnp.where((reported_with(model) & (y == 0)).any(axis=1), -1, limits)
        sides = jnp.append(limits, _sides_of_jumps(now, y))
        return {k: jnp.asarray(v, float) for k, v in derived.items()}, jnp.where(jnp.isnan(y).any(), -1, sides)

    return jax.vmap(at)(ts, ys)


def _sides_of_jumps(model: Model, y: Array) -> Int[Array, " jump"]:
    gaps = jump_gaps(model, y)
    sides = [
        sides.index(model.branch[name]) if name in model.branch else gaps[name] >= 0 for name, sides, *_ in model.jumps
    ]
    return stacked(sides).astype(int)

"""What `simulate` gives with process noise: many runs of one model from one start."""

import json
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float, Int

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.process_noise import PREFIX
from stoichjax.numerics.steppers.choice import SolverChoice
from stoichjax.numerics.steppers.diffrax_solvers import DiffraxStepper, adaptive_solver
from stoichjax.results.notes import Note, note_attributes, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import table
from stoichjax.simulation.stochastic.driver import run_jars
from stoichjax.simulation.stochastic.jars import Jars, require_room
from stoichjax.simulation.stochastic.outcomes import causes_of_failure, run_notes, warn_of
from stoichjax.simulation.stochastic.step import choose_method

_SHOWN_TIMES = 11


@result
class Ensemble(Result):
    """`ensemble["C"]` is a state or a derived quantity as (run, time). A run that failed is NaN from there on."""

    _plot: ClassVar[str] = "ensemble"

    model: Model
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "run time state"]
    derived: dict[str, Float[np.ndarray, "run time"]]
    status: Int[np.ndarray, " run"]
    process: dict[str, float]
    """The strength of the noise on each noisy state."""
    step: float
    """Of the noise. No step was longer."""
    notes: tuple[Note, ...]
    _settings: dict[str, Any]

    @property
    def ok(self) -> Bool[np.ndarray, " run"]:
        return self.status == SolveStatus.OK

    @property
    def _states(self) -> dict[str, Float[np.ndarray, "run time"]]:
        return dict(zip(self.model.state_names, np.moveaxis(self.ys, -1, 0), strict=True))

    def __getitem__(self, name: str) -> Float[np.ndarray, "run time"]:
        if name not in (known := self.derived | self._states):
            raise unknown_name("state or derived quantity", name, known)
        return known[name]

    def to_dict(self) -> dict[str, object]:
        return {
            "time": self.ts,
            "states": self._states,
            "derived": self.derived,
            "runs": len(self.ys),
            "status": self.status,
            "process": self.process,
            "seed": self._settings["seed"],
            "step": self.step,
            "notes": self.notes,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run and time."""
        run, time = np.meshgrid(np.arange(len(self.ys)), self.ts, indexing="ij")
        names = dict.fromkeys([*self._states, *self.derived])
        columns = [("run", run), ("time", time), *((name, self[name]) for name in names)]
        return pd.concat([pd.Series(values.ravel(), name=name) for name, values in columns], axis=1)

    def to_xarray(self) -> "xr.Dataset":
        from stoichjax.results.netcdf import stamp

        derived = np.reshape(list(self.derived.values()), (-1, *self.ys.shape[:2]))
        variables = {
            "states": (("run", "time", "state"), self.ys),
            "derived": (("run", "time", "quantity"), np.moveaxis(derived, 0, -1)),
            "status": (("run",), self.status),
        }
        names = {"state": np.array(self.model.state_names), "quantity": np.array(list(self.derived), str)}
        settings = self._settings | {"process": self.process, "step": self.step}
        attributes = stamp("ensemble", self.model, settings) | note_attributes(notes=self.notes)
        return xr.Dataset(variables, {"time": self.ts} | names, attributes)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Ensemble":
        data = tree.to_dataset()
        settings = json.loads(tree.attrs["settings"])
        return cls(
            model=model,
            ts=data["time"].values,
            ys=data["states"].values,
            derived=dict(
                zip(data["quantity"].values.tolist(), np.moveaxis(data["derived"].values, -1, 0), strict=True)
            ),
            status=data["status"].values,
            process=settings.pop("process"),
            step=settings.pop("step"),
            notes=read_notes(tree.attrs),
            _settings=settings,
        )

    def __str__(self) -> str:
        shown = np.unique(np.linspace(0, len(self.ts) - 1, _SHOWN_TIMES).round().astype(int))
        noise = ", ".join(f"{PREFIX}{name}={value:g}" for name, value in self.process.items())
        ys = self.ys[self.ok][:, shown]
        if len(ys) == 1:
            about = "One run"
            cells = ys[0].tolist()
        else:
            about = f"The median, and the range of the middle 95%, of {len(ys):,} runs"
            quantiles = np.moveaxis(np.quantile(ys, [0.5, 0.025, 0.975], axis=0), 0, -1)
            cells = [["{:.4g} ({:.3g} to {:.3g})".format(*one) for one in row] for row in quantiles]
        lines = [
            repr(self.model),
            f"{about} with {noise}, seed {self._settings['seed']}, steps of at most {self.step:.3g}:",
            table(["time", *self.model.state_names], [[t, *row] for t, row in zip(self.ts[shown], cells, strict=True)]),
        ]
        return with_notes(["\n".join(lines)], self.notes)


def simulate_jars(
    jars: Jars, ts: Float[np.ndarray, " time"], seed: int, solver: SolverChoice, step: float | None, rtol: float
) -> Ensemble:
    if not jars.strengths:
        raise StoichjaxError(
            'Without process noise all runs are the same. Give it with --set process.STATE=0.2, or process={"C": 0.2}.'
        )
    require_room(jars.model, jars.runs, len(ts))
    if not ts[-1] > jars.begin:
        raise StoichjaxError("The last time must come after the start.")
    explicit = DiffraxStepper(adaptive_solver("tsit5"))
    method, on_step = choose_method(jars, ts[-1], seed, solver=solver, step=step, explicit=explicit, rtol=rtol)
    paths = run_jars(jars, ts, method, seed, keep=("states", "derived"))
    if paths.status.all():
        raise StoichjaxError(f"No run reached its end: {causes_of_failure(paths.status)}.")
    notes = (*on_step, *run_notes(paths.status, paths.reflected, "They are NaN from there on."))
    warn_of(notes)
    used = method.stepper.name if isinstance(method.stepper, DiffraxStepper) else "rodas4"
    settings = {"seed": seed, "solver": used, "rtol": method.rtol, "start": jars.begin}
    return Ensemble(
        model=jars.model,
        ts=ts,
        ys=paths.states,
        derived=paths.derived,
        status=paths.status,
        process={name: float(strength[0]) for name, strength in jars.strengths.items()},
        step=method.step,
        notes=notes,
        _settings=settings | {"initial": jars.starts[0].tolist(), "schedule": jars.schedule._asdict()},
    )

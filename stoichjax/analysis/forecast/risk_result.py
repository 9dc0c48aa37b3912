"""The result of `risk`."""

import itertools
import json
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from scipy import stats

from stoichjax.core.declarations import Float64
from stoichjax.core.deferred import pd, xr
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, note_attributes, read_notes, with_notes
from stoichjax.results.result import Result, result
from stoichjax.results.text import cell, table

_Z = float(stats.norm.ppf(0.975))
# In a file the axes are numbered, since a parameter may have any name.
_AXES = ("first", "second")


@result
class Risk(Result):
    """`probability` is one number, or an array with the dimensions `dims`: the treatment if there are several, and then
    the axes. So are `standard_error`, the ends `lower` and `upper` of a 95% interval, `step` and `step_error`.

    These describe the error of the computation, which more runs reduce. What is unknown about a fit's parameters is
    already part of the probability. `curve` is the probability up to each of the `times`.
    """

    _plot: ClassVar[str] = "risk"

    model: Model
    below: dict[str, float]
    times: Float[np.ndarray, " time"]
    treatments: tuple[str, ...]
    axes: dict[str, Float[np.ndarray, " value"]]
    runs: int
    basis: str
    notes: tuple[Note, ...]
    _curve: Float[np.ndarray, "treatment *axis time"]
    _standard_error: Float[np.ndarray, "treatment ..."]
    _step: Float[np.ndarray, "treatment ..."]
    _step_error: Float[np.ndarray, "treatment ..."]
    _settings: dict[str, Any]

    @property
    def dims(self) -> tuple[str, ...]:
        return ("treatment", *self.axes) if len(self.treatments) > 1 else tuple(self.axes)

    @property
    def until(self) -> float:
        return float(self.times[-1])

    @property
    def curve(self) -> Float64:
        return self._by_dims(self._curve)

    @property
    def probability(self) -> Float64:
        return self._by_dims(self._curve[..., -1])

    @property
    def standard_error(self) -> Float64:
        return self._by_dims(self._standard_error)

    @property
    def lower(self) -> Float64:
        return self._interval_end(-1)

    @property
    def upper(self) -> Float64:
        return self._interval_end(1)

    @property
    def step(self) -> Float64:
        return self._by_dims(self._step)

    @property
    def step_error(self) -> Float64:
        """How much the probability changes if the same runs take steps of twice the length."""
        return self._by_dims(self._step_error)

    def _by_dims(self, values: np.ndarray) -> Float64:
        return values if len(self.treatments) > 1 else values[0]

    def _interval_end(self, sign: int) -> Float64:
        """Wilson's, which has a width even where no run fell, for as many independent runs as the error implies."""
        p = self.probability
        with np.errstate(all="ignore"):
            worth = p * (1 - p) / self.standard_error**2
        n = np.where(
            (p > 1 / self.runs) & (p < 1 - 1 / self.runs), np.fmin(worth, self.runs), self._settings["independent"]
        )
        half_width = _Z * np.sqrt(p * (1 - p) / n + _Z**2 / (4 * n**2))
        end = (p + _Z**2 / (2 * n) + sign * half_width) / (1 + _Z**2 / n)
        return np.where(p == (sign > 0), p, np.clip(end, 0, 1))[()]

    @property
    def _columns(self) -> dict[str, Float64]:
        names = ("probability", "standard_error", "lower", "upper", "step", "step_error")
        return {name: getattr(self, name) for name in names}

    @property
    def _points(self) -> list[tuple[str | float, ...]]:
        labels = [self.treatments] if len(self.treatments) > 1 else []
        return list(itertools.product(*labels, *self.axes.values()))

    def to_dict(self) -> dict[str, object]:
        return self._columns | {
            "below": self.below,
            "until": self.until,
            "dims": self.dims,
            "treatments": self.treatments,
            "axes": self.axes,
            "runs": self.runs,
            "seed": self._settings["seed"],
            "basis": self.basis,
            "notes": self.notes,
        }

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each treatment and point."""
        numbers = pd.DataFrame({name: np.ravel(values) for name, values in self._columns.items()})
        return pd.concat([pd.DataFrame(self._points, columns=list(self.dims)), numbers], axis=1)

    def to_xarray(self) -> "xr.Dataset":
        from stoichjax.results.netcdf import stamp

        axes = {dim: (dim, self.axes[name], {"long_name": name}) for dim, name in zip(_AXES, self.axes, strict=False)}
        dims = ("treatment", *axes)
        variables = {
            "probability": (dims, self._curve[..., -1]),
            "standard_error": (dims, self._standard_error),
            "curve": ((*dims, "time"), self._curve),
            "step": (dims, self._step),
            "step_error": (dims, self._step_error),
        }
        settings = self._settings | {"below": self.below, "runs": self.runs, "basis": self.basis}
        coordinates = {"treatment": np.array(self.treatments, object), "time": self.times, **axes}
        return xr.Dataset(
            variables, coordinates, stamp("risk", self.model, settings) | note_attributes(notes=self.notes)
        )

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Risk":
        data = tree.to_dataset()
        settings = json.loads(tree.attrs["settings"])
        return cls(
            model=model,
            below=settings.pop("below"),
            times=data["time"].values,
            treatments=tuple(data["treatment"].values.tolist()),
            axes={data[dim].attrs["long_name"]: data[dim].values for dim in _AXES if dim in data.coords},
            runs=settings.pop("runs"),
            basis=settings.pop("basis"),
            notes=read_notes(tree.attrs),
            _curve=data["curve"].values,
            _standard_error=data["standard_error"].values,
            _step=data["step"].values,
            _step_error=data["step_error"].values,
            _settings=settings,
        )

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value:g}" for name, value in self._settings["set"].items())
        source = self.model.name if self.basis == "model" else f"new jars of {self.model.name}, over the {self.basis}"
        lines = [
            cell(f"Risk that {event_text(self)} by time {self.until:g}"),
            f"{self.runs:,} runs{' at each point' * bool(self.dims)} of {source}{f', with {given}' * bool(given)}",
        ]
        if len(self.axes) == 2:
            lines += self._maps()
        else:
            columns = (np.ravel(values) for values in (self.probability, self.standard_error, self.lower, self.upper))
            rows = [(*point, *map(_rounded, row)) for point, *row in zip(self._points, *columns, strict=True)]
            lines.append(table([*self.dims, "probability", "standard error", "lower 95%", "upper 95%"], rows, 4))
        shortest, longest = (cell(step, 3) for step in (self._step.min(), self._step.max()))
        steps = shortest if shortest == longest else f"{shortest} to {longest}"
        lines.append(f"Steps of {steps}. Doubling them moves a probability by at most {self._step_error.max():.4f}.")
        return with_notes(["\n".join(lines)], self.notes)

    def _maps(self) -> list[str]:
        (first, across), (second, down) = self.axes.items()
        lines = []
        for treatment, values in zip(self.treatments, self._curve[..., -1], strict=True):
            rows = [(value, *map(_rounded, row)) for value, row in zip(down, values.T, strict=True)]
            lines += [cell(treatment)] * (len(self.treatments) > 1) + [
                table([f"{second} \\ {first}", *across], rows, 4)
            ]
        return [*lines, f"The standard errors are at most {np.nan_to_num(self._standard_error).max():.4f}."]


def event_text(result: Risk) -> str:
    return " or ".join(f"{name} falls below {level:g}" for name, level in result.below.items())


def _rounded(probability: float) -> str:
    return "unresolved" if np.isnan(probability) else f"{probability:.4f}"

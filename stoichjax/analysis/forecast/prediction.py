"""The result of `predict`."""

import json
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.results.notes import Note, read_notes, with_notes
from stoichjax.results.result import Result, hidden, record, result
from stoichjax.results.text import table

LEVELS = {"lower": 0.025, "lower_50": 0.25, "median": 0.5, "upper_50": 0.75, "upper": 0.975}
"""The quantiles of a band."""

_SHOWN_TIMES = 6
_SHOWN_ROWS = 24


@record
class Band:
    """One quantity of one jar over time. From `lower` to `upper` is the 95% band."""

    jar: str
    """A series of the study, or for a new jar its treatment."""
    quantity: str
    column: str
    """Empty for the quantity itself. Otherwise the band is that of a measurement, in the units of this column."""
    noise: str
    """The kind of that measurement's noise."""
    time: Float[np.ndarray, " time"] = hidden()
    lower: Float[np.ndarray, " time"] = hidden()
    lower_50: Float[np.ndarray, " time"] = hidden()
    median: Float[np.ndarray, " time"] = hidden()
    upper_50: Float[np.ndarray, " time"] = hidden()
    upper: Float[np.ndarray, " time"] = hidden()


@record
class Measured:
    """The study's own measurements, for figures."""

    jar: str
    quantity: str
    time: Float[np.ndarray, " measurement"]
    value: Float[np.ndarray, " measurement"]


@result
class Prediction(Result):
    """`band("C")` picks one of the `bands`. They are those of `new` jars, or else of the study's own at later times."""

    _plot: ClassVar[str] = "prediction"

    model: Model
    new: bool
    bands: tuple[Band, ...]
    basis: str
    notes: tuple[Note, ...]
    _measured: tuple[Measured, ...]
    _settings: dict[str, Any]

    @property
    def jars(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(band.jar for band in self.bands))

    def band(self, quantity: str, jar: str | None = None, *, measured: bool = False) -> Band:
        """That of a state or a derived quantity, or with `measured` that of its measurement."""
        if jar is None and len(self.jars) > 1:
            raise StoichjaxError(f"Name one of the jars: {'; '.join(self.jars)}.")
        if (jar := self.jars[0] if jar is None else str(jar)) not in self.jars:
            raise unknown_name("jar", jar, self.jars)
        own = {band.quantity: band for band in self.bands if band.jar == jar and bool(band.column) == measured}
        if quantity not in own:
            raise unknown_name("measured quantity" if measured else "state or derived quantity", quantity, own)
        return own[quantity]

    def to_dict(self) -> dict[str, object]:
        bands = [vars(band) for band in self.bands]
        return {"new": self.new, "basis": self.basis, **self._settings, "bands": bands, "notes": self.notes}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each band and time."""
        return pd.concat([pd.DataFrame(vars(band)) for band in self.bands], ignore_index=True)

    def to_xarray(self) -> "xr.DataTree":
        from stoichjax.results.storage import to_tree

        settings = self._settings | {"new": self.new, "basis": self.basis}
        return to_tree("prediction", self.model, settings, self.notes, bands=self.bands, measured=self._measured)

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Prediction":
        from stoichjax.results.storage import read_records

        settings = json.loads(tree.attrs["settings"])
        return cls(
            model=model,
            new=settings.pop("new"),
            bands=read_records(tree, "bands", Band),
            basis=settings.pop("basis"),
            notes=read_notes(tree.attrs),
            _measured=read_records(tree, "measured", Measured),
            _settings=settings,
        )

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value:g}" for name, value in self._settings["set"].items())
        subject = (
            f"a new jar{f' with {given}' * bool(given)}" if self.new else "the study's jars after their last samples"
        )
        parts = [
            f"Prediction of {self.model.name} for {subject}\n"
            f"Medians and 95% bands of {self._settings['runs']:,} runs over the {self.basis}"
        ]
        rows = []
        for jar in self.jars:
            own = [
                one for one in self.bands if one.jar == jar and (one.column or one.quantity in self.model.state_names)
            ]
            count = min(max(_SHOWN_ROWS // len(self.jars), 1), _SHOWN_TIMES)
            shown = np.unique(np.linspace(len(own[0].time) - 1, 0, count).round().astype(int))
            rows += [[jar, own[0].time[k], *(_described(one, k) for one in own)] for k in shown]
        header = ["jar", "time", *(f"measured {one.column}" if one.column else one.quantity for one in own)]
        first = int(len(self.jars) == 1)
        parts.append(table(header[first:], [row[first:] for row in rows]))
        return with_notes(parts, self.notes)


def _described(band: Band, k: int) -> str:
    if np.isnan(band.median[k]):
        return "unresolved"
    return f"{band.median[k]:.4g} ({band.lower[k]:.3g} to {band.upper[k]:.3g})"


def measurements_of(prediction: Prediction, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of the study's data that belong beside a band. A changed treatment has none."""
    for one in prediction._measured:
        if band.column and (one.jar, one.quantity) == (band.jar, band.quantity):
            return one.time, one.value
    return np.zeros(0), np.zeros(0)

"""The result of a maximum likelihood fit."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy.stats import truncnorm

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.diagnostics.identifiability import Estimate
from stoichjax.inference.diagnostics.residuals import measurement_table, residuals
from stoichjax.inference.likelihood.objective import Point
from stoichjax.inference.optimise.profiles import covariance
from stoichjax.inference.study.file import study_from_tree, study_groups
from stoichjax.inference.study.study import Study
from stoichjax.results.result import Result
from stoichjax.results.text import cell, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Draws of an unknown that the data leave open stay within about this many e-folds of its estimate.
_OPEN_DEVIATION = 2.0


class Profile(NamedTuple):
    values: list[float]
    log_likelihood: list[float]


class Estimated(Result):
    """What a fit and a posterior share. `estimates` are maximum likelihood values or posterior medians."""

    study: Study

    @property
    def estimates(self) -> dict[str, float]:
        raise NotImplementedError

    @property
    def models(self) -> dict[str, Model]:
        """The model of each treatment at the `estimates`."""
        return {label: self.study.at(self.estimates, treatment=label)[0] for label in self.study.treatments}

    @property
    def model(self) -> Model:
        """The model at the `estimates`, for a study with one treatment."""
        if len(models := self.models) > 1:
            raise StoichjaxError(f"Each treatment has its own model. Take one of .models: {'; '.join(models)}.")
        return next(iter(models.values()))

    def residuals(self) -> "pd.DataFrame":
        """Each measurement with its fitted value and quantile residual, at the `estimates`."""
        fitted, residual = residuals(self.study, self.study._coordinates.of(self.study._vector(self.estimates)))
        return measurement_table(self.study).assign(fitted=fitted, residual=residual)

    def _assumed(self) -> list[str]:
        """The numbers that were not estimated, so that no default goes unseen."""
        study, fixed = self.study, {}
        for name in (*study.model.declared, *(f"init.{state}" for state in study.model.state_names)):
            if name in study.inputs:
                fixed[name] = "input"
            elif name not in study._typical:
                fixed[name] = cell(study.model.parameters[name], 4)
            elif (reference := study._typical[name][0]) < 0:
                column = study._ledger.columns.get(name)
                fixed[name] = cell(f"@{column}" if column else study._ledger.guess(reference), 4)
        return [f"Not estimated: {', '.join(f'{name}={value}' for name, value in fixed.items())}."] if fixed else []


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimated):
    """`parameters` holds each estimate with its 95% interval; `effects` the jar effects and segment starts."""

    _plot: ClassVar[str] = "fit"

    study: Study
    parameters: dict[str, Estimate]
    effects: dict[str, Estimate]
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    profiles: dict[str, Profile]
    _point: Point
    _settings: dict[str, Any]

    @property
    def estimates(self) -> dict[str, float]:
        both = self.parameters | self.effects
        return {name: both[name].estimate for name in self.study.names}

    def __getitem__(self, name: str) -> float:
        if name not in self.study.names:
            raise unknown_name("unknown of this fit", name, self.parameters)
        return self.estimates[name]

    @property
    def undetermined(self) -> dict[str, str]:
        """The unknowns that the data do not determine, each with the reason."""
        return {name: one.reason for name, one in self.parameters.items() if not one.identified}

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def draws(self, count: int = 1000, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Draws of every unknown from the normal approximation on the log scale, kept within the ranges.

        Those of an undetermined unknown only spread it widely around its estimate.
        """
        point, coordinates = self._point, self.study._coordinates
        weak = np.diag(
            np.isin(self.study.names, list(self.undetermined)) / (_OPEN_DEVIATION * coordinates.scale(point.x)) ** 2
        )
        matrix = covariance(self.study, point._replace(curvature=point.curvature + weak), 1e-3)
        # At a bound the likelihood still has a slope, which presses the draws against it.
        pressed = (point.x <= coordinates.low) | (point.x >= coordinates.high)
        mean = point.x - matrix @ (point.gradient * pressed)
        xs = _truncated_normal(np.random.default_rng(seed), mean, matrix, coordinates.low, coordinates.high, count)
        low, high = np.array([(unknown.low, unknown.high) for unknown in self.study.unknowns]).T
        return dict(zip(self.study.names, np.clip(coordinates.values(xs), low, high).T, strict=True))

    def to_dict(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "observations": self.study.observations,
            "warnings": self.warnings,
            "notes": self.notes,
            "parameters": {name: one._asdict() for name, one in self.parameters.items()},
            "effects": {name: one._asdict() for name, one in self.effects.items()},
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        both = self.parameters | self.effects
        return pd.DataFrame(list(both.values()), index=pd.Index(list(both), name="name"))

    def to_xarray(self) -> "xr.DataTree":
        import xarray as xr

        from stoichjax.results.netcdf import stamp

        root = xr.Dataset.from_dataframe(self.to_pandas().loc[list(self.study.names)].astype({"reason": object}))
        root = root.assign(x=("name", self._point.x), gradient=("name", self._point.gradient))
        root["curvature"] = (("name", "other"), self._point.curvature)
        about = {name: getattr(self, name) for name in ("converged", "warnings", "notes", "profiles")}
        root.attrs = stamp("fit", self.study.model, self._settings)
        root.attrs |= {"log_likelihood": self.log_likelihood, "about": json.dumps(about)}
        return xr.DataTree.from_dict({"/": root} | study_groups(self.study))

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Fit":
        study, about = study_from_tree(tree, model), json.loads(tree.attrs["about"])
        stored = tree.to_dataset().sel(name=list(study.names))
        rows = zip(*(stored[field].values.tolist() for field in Estimate._fields), strict=True)
        found = list(zip(study.names, (Estimate(*row) for row in rows), study._latent, strict=True))
        value = float(tree.attrs["log_likelihood"])
        return cls(
            study,
            {name: one for name, one, latent in found if not latent},
            {name: one for name, one, latent in found if latent},
            value,
            about["converged"],
            tuple(about["warnings"]),
            tuple(about["notes"]),
            {name: Profile(*profile) for name, profile in about["profiles"].items()},
            Point(stored["x"].values, -value, stored["gradient"].values, stored["curvature"].values),
            json.loads(tree.attrs["settings"]),
        )

    def __str__(self) -> str:
        rows = []
        for name, one in self.parameters.items():
            flags = ["not determined"] * (not one.identified) + ["on a bound"] * one.at_bound
            rows.append((name, one.estimate, one.lower, one.upper, ", ".join(flags)))
        heading = f"Fit of {self.study}: log likelihood {self.log_likelihood:.2f}, AIC {self.aic:.1f}"
        lines = [heading + ("" if self.converged else " (NOT CONVERGED)")]
        lines.append(table(["", "estimate", "lower 95%", "upper 95%", ""], rows, 4))
        return "\n".join([*lines, *self._assumed(), *map(cell, (*self.notes, *self.warnings))])


def _truncated_normal(
    rng: np.random.Generator, mean: np.ndarray, matrix: np.ndarray, low: np.ndarray, high: np.ndarray, count: int
) -> np.ndarray:
    """Draw each coordinate within its bounds given the earlier ones, then resample to undo the bias of that order."""
    order = np.argsort(np.minimum(mean - low, high - mean) / np.sqrt(np.diag(matrix)))
    factor = np.linalg.cholesky(matrix[np.ix_(order, order)])
    z, log_weight = np.zeros((max(10 * count, 1000), len(mean))), 0.0
    for k, i in enumerate(order):
        centre = mean[i] + z @ factor[k]
        a, b = (low[i] - centre) / factor[k, k], (high[i] - centre) / factor[k, k]
        if a.max() < -8 and b.min() > 8:
            z[:, k] = rng.normal(size=len(z))
        else:
            z[:, k] = truncnorm.rvs(a, b, random_state=rng)
            log_weight += -0.5 * z[:, k] ** 2 - truncnorm.logpdf(z[:, k], a, b)
    weights = np.exp(log_weight - np.max(log_weight)) * np.ones(len(z))
    chosen = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(count) + 0.5) / count)
    return mean + (z[rng.permutation(chosen)] @ factor.T)[:, np.argsort(order)]

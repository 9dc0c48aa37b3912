"""The result of Bayesian fitting, laid out as ArviZ expects."""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.diagnostics.chains import mixing
from stoichjax.inference.diagnostics.residuals import by_channel, measurement_table, pointwise
from stoichjax.inference.fit_result import Estimated
from stoichjax.inference.study.file import study_from_tree, study_groups
from stoichjax.inference.study.study import Study
from stoichjax.results.text import cell, table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Summary(NamedTuple):
    mean: float
    sd: float
    median: float
    lower: float
    upper: float
    ess: float
    r_hat: float
    identified: bool


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Estimated):
    """`posterior["b"]` holds the draws as (chain, draw). `trusted` is false if any check of the chains failed.

    `undetermined` names the unknowns that the likelihood alone leaves open, each with the reason.
    """

    _plot: ClassVar[str] = "predictive"

    study: Study
    undetermined: dict[str, str]
    priors: dict[str, str]
    trusted: bool
    warnings: tuple[str, ...]
    _samples: np.ndarray
    _stats: dict[str, np.ndarray]
    _settings: dict[str, Any]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.study.names:
            raise unknown_name("unknown of this posterior", name, self.parameters)
        return self._samples[..., self.study.names.index(name)]

    def draws(self, count: int | None = None, *, seed: int = 0) -> dict[str, np.ndarray]:
        """All draws of every unknown, or a random `count` of them (all, if there are fewer)."""
        flat = self._samples.reshape(-1, len(self.study.names))
        if count is not None and count < len(flat):
            flat = flat[np.random.default_rng(seed).choice(len(flat), count, replace=False)]
        return dict(zip(self.study.names, flat.T, strict=True))

    @functools.cached_property
    def _summaries(self) -> dict[str, Summary]:
        flat = self._samples.reshape(-1, len(self.study.names))
        columns = [
            flat.mean(0),
            flat.std(0, ddof=1),
            *np.quantile(flat, [0.5, 0.025, 0.975], axis=0),
            *mixing(self._samples),
        ]
        rows = zip(self.study.names, np.transpose(columns).tolist(), strict=True)
        return {name: Summary._make([*row, name not in self.undetermined]) for name, row in rows}

    @property
    def parameters(self) -> dict[str, Summary]:
        return {name: one for name, one in self._summaries.items() if name in self.priors}

    @property
    def effects(self) -> dict[str, Summary]:
        """The jar effects and the starts of segments."""
        return {name: one for name, one in self._summaries.items() if name not in self.priors}

    @property
    def estimates(self) -> dict[str, float]:
        return {name: one.median for name, one in self._summaries.items()}

    @property
    def divergences(self) -> int:
        return int(self._stats["diverging"].sum())

    @property
    def solver_failures(self) -> int:
        return int(self._stats["solver_failed"].sum())

    @functools.cached_property
    def _pointwise(self) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood and a replicate of each measurement, as (chain, draw, measurement)."""
        study, rng = self.study, np.random.default_rng([self._settings["seed"], 2])
        xs = study._coordinates.of(self._samples).reshape(-1, len(study.names))
        density, means, scales = np.stack([pointwise(study, x, self._settings["rtol"]) for x in xs], axis=1)
        if np.isnan(density).any():
            raise StoichjaxError("The model cannot be solved at its own posterior draws. Has it changed?")
        parts = zip(study.channels, by_channel(study, means), by_channel(study, scales), strict=True)
        replicate = np.hstack([channel.noise.draw(rng, mean, scale) for channel, mean, scale in parts])
        shape = (*self._samples.shape[:2], -1)
        return density.reshape(shape), replicate.reshape(shape)

    def to_dict(self) -> dict[str, Any]:
        return {
            "divergences": self.divergences,
            "solver_failures": self.solver_failures,
            "trusted": self.trusted,
            "observations": self.study.observations,
            "warnings": self.warnings,
            "priors": self.priors,
            "parameters": {name: one._asdict() for name, one in self.parameters.items()},
            "effects": {name: one._asdict() for name, one in self.effects.items()},
        }

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(list(self._summaries.values()), index=pd.Index(self.study.names, name="name"))

    def to_xarray(self) -> "xr.DataTree":
        """The groups that ArviZ reads. In the pointwise ones, `y` runs over all measurements."""
        import xarray as xr

        from stoichjax.results.netcdf import stamp

        dims = ("chain", "draw")
        coords = dict(zip(dims, map(np.arange, self._samples.shape), strict=False))
        posterior = xr.Dataset(coords=coords)
        for variable, (levels, columns) in _variables(self.study).items():
            if levels == [None]:
                posterior[variable] = (dims, self._samples[..., columns[0]])
            else:
                posterior[variable] = ((*dims, f"{variable}_level"), self._samples[..., columns])
                posterior[f"{variable}_level"] = np.array(levels, dtype=object)
        rows = measurement_table(self.study).rename(columns={"value": "y"})
        observed = {
            name: ("measurement", rows[name].to_numpy(object if name in ("series", "quantity") else None))
            for name in rows
        }
        every = coords | {"measurement": np.arange(len(rows))}
        about = {name: getattr(self, name) for name in ("undetermined", "priors", "trusted", "warnings")}
        groups = {
            "/": xr.Dataset(attrs=stamp("posterior", self.study.model, self._settings) | {"about": json.dumps(about)}),
            "posterior": posterior,
            "sample_stats": xr.Dataset({name: (dims, values) for name, values in self._stats.items()}, coords),
            "observed_data": xr.Dataset({"y": observed.pop("y")}, {"measurement": every["measurement"]}),
            "constant_data": xr.Dataset(observed, {"measurement": every["measurement"]}),
        }
        for group, values in zip(("log_likelihood", "posterior_predictive"), self._pointwise, strict=True):
            groups[group] = xr.Dataset({"y": ((*dims, "measurement"), values)}, every)
        return xr.DataTree.from_dict(groups | study_groups(self.study))

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Posterior":
        study, about = study_from_tree(tree, model), json.loads(tree.attrs["about"])
        stats = {str(name): values.values for name, values in tree["sample_stats"].data_vars.items()}
        samples = np.empty((*stats["diverging"].shape, len(study.names)))
        for variable, (levels, columns) in _variables(study).items():
            stored = tree.children["posterior"].to_dataset()[variable]
            samples[..., columns] = (
                stored.values[..., None] if levels == [None] else stored.sel({f"{variable}_level": levels}).values
            )
        about["warnings"] = tuple(about["warnings"])
        result = cls(study, **about, _samples=samples, _stats=stats, _settings=json.loads(tree.attrs["settings"]))
        vars(result)["_pointwise"] = tuple(
            tree[group]["y"].values for group in ("log_likelihood", "posterior_predictive")
        )
        return result

    def __str__(self) -> str:
        chains, draws, _ = self._samples.shape
        rows = [
            (
                name,
                one.mean,
                one.sd,
                one.lower,
                one.upper,
                f"{one.ess:.0f}",
                f"{one.r_hat:.3f}",
                self.priors[name],
                "" if one.identified else "not determined",
            )
            for name, one in self.parameters.items()
        ]
        lines = [
            f"Posterior of {self.study}",
            f"{chains} chains of {draws} draws, {self.divergences} divergences, {self.solver_failures} solver failures",
            table(["", "mean", "sd", "lower 95%", "upper 95%", "ess", "R-hat", "prior", ""], rows, 4),
        ]
        return "\n".join([*lines, *self._assumed(), *map(cell, self.warnings)])


def _variables(study: Study) -> dict[str, tuple[list[str | None], list[int]]]:
    """The levels and columns of each group of unknowns, under a name that netCDF and ArviZ allow."""
    found: dict[str, tuple[list, list]] = {}
    for i, unknown in enumerate(study.unknowns):
        name = unknown.group.replace("/", " per ") + "_" * (unknown.group in ("chain", "draw"))
        levels, columns = found.setdefault(name, ([], []))
        levels.append(unknown.level)
        columns.append(i)
    return found

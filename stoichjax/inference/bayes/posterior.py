"""The result of Bayesian fitting, laid out as ArviZ expects."""

import dataclasses
import functools
import json
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.bayes.records import Transitions
from stoichjax.inference.diagnostics.baselines import InSample, in_sample_attributes, in_sample_lines, read_in_sample
from stoichjax.inference.diagnostics.mixing import mixing
from stoichjax.inference.diagnostics.residuals import replicates
from stoichjax.inference.fit_result import Estimated, saved_notes, verdict
from stoichjax.inference.likelihood.protocol import Pointwise
from stoichjax.inference.smoothed import Smoothed
from stoichjax.inference.study.storage import study_from_tree, study_groups
from stoichjax.inference.study.study import Study, likelihood_of, outline_of
from stoichjax.results.notes import Note, Severity, note_attributes
from stoichjax.results.text import cell, table

_DIMENSIONS = ("chain", "draw")
# Replicates have a random stream of their own, beside those of the search and the sampler.
_REPLICATE_STREAM = 2


class Summary(NamedTuple):
    mean: float
    sd: float
    median: float
    lower: float
    upper: float
    ess: float
    r_hat: float
    identified: bool


class _PointwiseDraws(NamedTuple):
    """Under the names of their groups in a saved file."""

    log_likelihood: Float[np.ndarray, "chain draw measurement"]
    posterior_predictive: Float[np.ndarray, "chain draw measurement"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Estimated):
    """`posterior["b"]` holds the draws as (chain, draw). `trusted` is false if any check of the chains failed.

    `undetermined` names the unknowns that the likelihood alone leaves open, each with the reason. Those that are
    also `unresolved` are there because a profile stopped short, and the data may well determine them.
    """

    _plot: ClassVar[str] = "predictive"

    study: Study
    undetermined: dict[str, str]
    priors: dict[str, str]
    trusted: bool
    warnings: tuple[Note, ...]
    _samples: Float[np.ndarray, "chain draw unknown"]
    _transitions: Transitions
    _settings: dict[str, Any]
    """Those of the sampler, with `seed`, `starts`, the solver's `rtol`, and whether a `surrogate` made proposals."""
    unresolved: tuple[str, ...] = ()
    _smoothed: Smoothed | None = None
    baselines: InSample | None = None
    """Those of the maximum likelihood fit from which the sampler set out."""

    def __getitem__(self, name: str) -> Float[np.ndarray, "chain draw"]:
        if name not in self.study.names:
            raise unknown_name("unknown of this posterior", name, self.parameters)
        return self._samples[..., self.study.names.index(name)]

    def draws(self, count: int | None = None, *, seed: int = 0) -> dict[str, Float[np.ndarray, " draw"]]:
        """All draws of every unknown, or a random `count` of them (all, if there are fewer)."""
        pooled = self._pooled
        if count is not None and count < len(pooled):
            pooled = pooled[np.random.default_rng(seed).choice(len(pooled), count, replace=False)]
        return dict(zip(self.study.names, pooled.T, strict=True))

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
        return int(self._transitions.diverging.sum())

    @property
    def solver_failures(self) -> int:
        return int(self._transitions.solver_failed.sum())

    @property
    def _pooled(self) -> Float[np.ndarray, "draw unknown"]:
        return self._samples.reshape(-1, len(self.study.names))

    @functools.cached_property
    def _summaries(self) -> dict[str, Summary]:
        pooled = self._pooled
        median, lower, upper = np.quantile(pooled, [0.5, 0.025, 0.975], axis=0)
        ess, r_hat = mixing(self._samples)
        rows = np.column_stack([pooled.mean(axis=0), pooled.std(axis=0, ddof=1), median, lower, upper, ess, r_hat])
        return {
            name: Summary._make([*row, name not in self.undetermined])
            for name, row in zip(self.study.names, rows.tolist(), strict=True)
        }

    @functools.cached_property
    def _pointwise(self) -> _PointwiseDraws:
        """This costs a solve for each draw, so it waits until it is needed."""
        likelihood = likelihood_of(self.study)
        study = likelihood.study
        laws = [likelihood.pointwise(x, self._settings["rtol"]) for x in study.coordinates.of(self._pooled)]
        pooled = Pointwise._make(np.stack(laws, axis=1))
        log_densities = pooled.log_density
        if np.isnan(log_densities).any():
            raise StoichjaxError("The model cannot be solved at its own posterior draws. Has it changed?")
        rng = np.random.default_rng([self._settings["seed"], _REPLICATE_STREAM])
        shape = (*self._samples.shape[:2], study.observations)
        return _PointwiseDraws(log_densities.reshape(shape), replicates(study, pooled, rng).reshape(shape))

    def to_dict(self) -> dict[str, object]:
        return {
            "divergences": self.divergences,
            "solver_failures": self.solver_failures,
            "trusted": self.trusted,
            "observations": self.study.observations,
            "warnings": self.warnings,
            "unresolved": self.unresolved,
            "priors": self.priors,
            "parameters": {name: one._asdict() for name, one in self.parameters.items()},
            "effects": {name: one._asdict() for name, one in self.effects.items()},
            "baselines": self.baselines and self.baselines._asdict(),
            **self._process_entries(),
        }

    def to_pandas(self) -> "pd.DataFrame":
        return pd.DataFrame(list(self._summaries.values()), index=pd.Index(self.study.names, name="name"))

    def to_xarray(self) -> "xr.DataTree":
        """The groups that ArviZ reads. In the pointwise ones, `y` runs over all measurements."""
        from stoichjax.results.netcdf import stamp

        chains, draws, _ = self._samples.shape
        by_draw = {"chain": np.arange(chains), "draw": np.arange(draws)}
        posterior = xr.Dataset(coords=by_draw)
        for variable in _variables(self.study):
            if variable.has_levels:
                posterior[variable.name] = ((*_DIMENSIONS, variable.dimension), self._samples[..., variable.unknowns])
                posterior[variable.dimension] = np.array(variable.levels, dtype=object)
            else:
                posterior[variable.name] = (_DIMENSIONS, self._samples[..., variable.unknowns[0]])

        by_measurement = {"measurement": np.arange(self.study.observations)}
        columns = {
            name: ("measurement", np.array(values, object if name in ("series", "quantity") else None))
            for name, values in outline_of(self.study).measured.items()
        }
        about = {name: getattr(self, name) for name in ("undetermined", "unresolved", "priors", "trusted", "warnings")}
        attributes = stamp("posterior", self.study.model, self._settings) | {"about": json.dumps(about)}
        statistics = {name: (_DIMENSIONS, values) for name, values in self._transitions._asdict().items()}
        groups = {
            "/": xr.Dataset(
                attrs=attributes | note_attributes(warnings=self.warnings) | in_sample_attributes(self.baselines)
            ),
            "posterior": posterior,
            "sample_stats": xr.Dataset(statistics, by_draw),
            "observed_data": xr.Dataset({"y": columns.pop("value")}, by_measurement),
            "constant_data": xr.Dataset(columns, by_measurement),
        }
        for group, values in self._pointwise._asdict().items():
            groups[group] = xr.Dataset({"y": ((*_DIMENSIONS, "measurement"), values)}, by_draw | by_measurement)
        return xr.DataTree.from_dict(groups | study_groups(self.study) | self._process_groups())

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Posterior":
        study = study_from_tree(tree, model)
        about = json.loads(tree.attrs["about"])
        transitions = Transitions._make(tree["sample_stats"][name].values for name in Transitions._fields)
        samples = np.empty((*transitions.diverging.shape, len(study.names)))
        for variable in _variables(study):
            stored = tree.children["posterior"].to_dataset()[variable.name]
            if variable.has_levels:
                samples[..., variable.unknowns] = stored.sel({variable.dimension: variable.levels}).values
            else:
                samples[..., variable.unknowns[0]] = stored.values
        result = cls(
            study=study,
            undetermined=about["undetermined"],
            priors=about["priors"],
            trusted=about["trusted"],
            warnings=saved_notes(tree, "warnings", Severity.WARNING),
            _samples=samples,
            _transitions=transitions,
            _settings=json.loads(tree.attrs["settings"]),
            _smoothed=Smoothed.from_tree(tree),
            baselines=read_in_sample(tree.attrs),
            unresolved=tuple(about.get("unresolved", ())),
        )
        vars(result)["_pointwise"] = _PointwiseDraws._make(tree[group]["y"].values for group in _PointwiseDraws._fields)
        return result

    def __str__(self) -> str:
        chains, draws, _ = self._samples.shape
        rows = []
        for name, one in self.parameters.items():
            numbers = (one.mean, one.sd, one.lower, one.upper, f"{one.ess:.0f}", f"{one.r_hat:.3f}")
            rows.append((name, *numbers, self.priors[name], verdict(one.identified, name in self.unresolved)))
        lines = [
            f"Posterior of {self.study}",
            f"{chains} chains of {draws} draws, {self.divergences} divergences, {self.solver_failures} solver failures",
            table(["", "mean", "sd", "lower 95%", "upper 95%", "ess", "R-hat", "prior", ""], rows, 4),
        ]
        return "\n".join(
            [
                *lines,
                *outline_of(self.study).not_estimated,
                *in_sample_lines(self.baselines),
                *self._process_lines(),
                *map(cell, self.warnings),
            ]
        )


def diverging(posterior: Posterior) -> Bool[np.ndarray, "chain draw"]:
    return np.asarray(posterior._transitions.diverging)


class _Variable(NamedTuple):
    """A group of unknowns in a saved file, such as the levels of b."""

    name: str
    levels: list[str | None]
    unknowns: list[int]

    @property
    def has_levels(self) -> bool:
        return self.levels != [None]

    @property
    def dimension(self) -> str:
        return f"{self.name}_level"


def _variables(study: Study) -> list[_Variable]:
    found: dict[str, _Variable] = {}
    for i, unknown in enumerate(outline_of(study).unknowns):
        # netCDF allows no slash in a name, and ArviZ has its own use for the names of the dimensions.
        name = f"{unknown.group}_" if unknown.group in _DIMENSIONS else unknown.group.replace("/", " per ")
        variable = found.setdefault(name, _Variable(name, [], []))
        variable.levels.append(unknown.level)
        variable.unknowns.append(i)
    return list(found.values())

"""The result of a maximum likelihood fit, and what it shares with a posterior."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.core.deferred import pd, xr
from stoichjax.core.errors import StoichjaxError, unknown_name
from stoichjax.core.model import Model
from stoichjax.inference.diagnostics.baselines import InSample, in_sample_attributes, in_sample_lines, read_in_sample
from stoichjax.inference.diagnostics.intervals import Estimate
from stoichjax.inference.diagnostics.physical import PhysicalOptimum
from stoichjax.inference.diagnostics.residuals import residuals
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.optimise.normal_draws import normal_draws, physical_draws
from stoichjax.inference.smoothed import GROUP, Smoothed
from stoichjax.inference.study.storage import study_from_tree, study_groups
from stoichjax.inference.study.study import Study, compiled_study, likelihood_of, outline_of
from stoichjax.inference.study.unknowns import Coordinates, Position
from stoichjax.numerics.thresholds import TIE
from stoichjax.results.notes import Note, Severity, note_attributes, read_notes, unclassified
from stoichjax.results.result import Result
from stoichjax.results.stand_in import with_values
from stoichjax.results.text import cell, table


class Profile(NamedTuple):
    values: list[float]
    log_likelihood: list[float]


class Estimated(Result):
    """What a fit and a posterior share. `estimates` are maximum likelihood values or posterior medians."""

    study: Study
    _smoothed: Smoothed | None

    @property
    def estimates(self) -> dict[str, float]:
        raise NotImplementedError

    @property
    def models(self) -> dict[str, Model]:
        """The model of each treatment at the `estimates`."""
        estimates = self.estimates
        models = {}
        for treatment, supplied in outline_of(self.study).parameters.items():
            values = {name: estimates[one] if isinstance(one, str) else one for name, one in supplied.items()}
            models[treatment] = with_values(self.study.model, values)
        return models

    @property
    def model(self) -> Model:
        """The model at the `estimates`, for a study with one treatment."""
        if len(models := self.models) > 1:
            raise StoichjaxError(f"Each treatment has its own model. Take one of .models: {'; '.join(models)}.")
        return next(iter(models.values()))

    def residuals(self) -> "pd.DataFrame":
        """Each measurement with its fitted value and quantile residual, at the `estimates`.

        With process noise they are those of a prediction from the measurements before it.
        """

        found = (
            self._smoothed.one_step
            if self._smoothed
            else residuals(likelihood_of(self.study), estimated_position(self))
        )
        return pd.DataFrame({**outline_of(self.study).measured, **found._asdict()})

    def states(self) -> "pd.DataFrame":
        """With process noise, each state and derived quantity over time given all measurements, with a 95% band."""
        if self._smoothed is None:
            raise StoichjaxError("Only a study with process noise has smoothed states. For this one, use `simulate`.")
        return self._smoothed.to_pandas()

    def _process_entries(self) -> dict[str, object]:
        return self._smoothed.to_dict(outline_of(self.study).measured) if self._smoothed else {}

    def _process_groups(self) -> dict[str, "xr.Dataset"]:
        return {GROUP: self._smoothed.to_xarray()} if self._smoothed else {}

    def _process_lines(self) -> list[str]:
        given = "the estimates" if isinstance(self, Fit) else "the posterior"
        return self._smoothed.lines(outline_of(self.study).measured, given) if self._smoothed else []


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimated):
    """The result of `fit`. `fit["b"]` is one estimate, and `parameters` holds each with its 95% interval.

    `effects` holds the jar effects and the starts of segments in the same way. Read `warnings` before you quote any.
    """

    _plot: ClassVar[str] = "fit"

    study: Study
    parameters: dict[str, Estimate]
    effects: dict[str, Estimate]
    log_likelihood: float
    converged: bool
    warnings: tuple[Note, ...]
    notes: tuple[Note, ...]
    profiles: dict[str, Profile]
    _optimum: Evaluation
    _settings: dict[str, int | str | None]
    best_physical: PhysicalOptimum | None = None
    """Where the runs of this fit are unphysical, the best fit whose runs are not."""
    _smoothed: Smoothed | None = None
    baselines: InSample | None = None
    """How well it describes its own data, beside two forecasts without a mechanism."""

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
        """The unknowns that were not shown to be determined, each with the reason, which may be a failed profile."""
        return {name: one.reason for name, one in self.parameters.items() if not one.identified}

    @property
    def aic(self) -> float:
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    def draws(self, count: int = 1000, *, seed: int = 0) -> dict[str, Float[np.ndarray, " draw"]]:
        """Draws of every unknown from the normal approximation on the log scale, kept within the ranges.

        Those of an undetermined unknown only spread it widely around its estimate. Those of a physical study are
        all physical.
        """
        study = outline_of(self.study)
        undetermined = np.isin(study.names, list(self.undetermined))
        optimum = _in_units_of(study.coordinates, self._optimum, np.array(list(self.estimates.values())))
        draw = functools.partial(
            normal_draws, study.coordinates, optimum, undetermined, count, np.random.default_rng(seed)
        )
        xs = physical_draws(likelihood_of(self.study), draw) if self.study.physical else draw()
        # The way back from logarithms may round a value past the end of its range.
        low, high = np.array(study.ranges).T
        return dict(zip(study.names, np.clip(study.coordinates.values(xs), low, high).T, strict=True))

    def to_dict(self) -> dict[str, object]:
        return {
            "converged": self.converged,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "observations": self.study.observations,
            "warnings": self.warnings,
            "notes": self.notes,
            "parameters": {name: one._asdict() for name, one in self.parameters.items()},
            "effects": {name: one._asdict() for name, one in self.effects.items()},
            "physical": self.study.physical,
            "best_physical": self.best_physical and self.best_physical._asdict(),
            "baselines": self.baselines and self.baselines._asdict(),
            **self._process_entries(),
        }

    def to_pandas(self) -> "pd.DataFrame":
        both = self.parameters | self.effects
        return pd.DataFrame(list(both.values()), index=pd.Index(list(both), name="name"))

    def to_xarray(self) -> "xr.DataTree":
        from stoichjax.results.netcdf import stamp

        root = xr.Dataset.from_dataframe(
            self.to_pandas().loc[list(self.study.names)].astype({"reason": object, "unresolved": object})
        )
        root = root.assign(
            x=("name", self._optimum.x),
            gradient=("name", self._optimum.gradient),
            curvature=(("name", "other"), self._optimum.curvature),
        )
        about = {name: getattr(self, name) for name in ("converged", "warnings", "notes", "profiles")}
        about["best_physical"] = self.best_physical and self.best_physical._asdict()
        root.attrs = stamp("fit", self.study.model, self._settings)
        root.attrs |= {"log_likelihood": self.log_likelihood, "about": json.dumps(about)}
        root.attrs |= note_attributes(warnings=self.warnings, notes=self.notes) | in_sample_attributes(self.baselines)
        return xr.DataTree.from_dict({"/": root} | study_groups(self.study) | self._process_groups())

    @classmethod
    def _from_xarray(cls, tree: "xr.DataTree", model: Model) -> "Fit":
        study = study_from_tree(tree, model)
        about = json.loads(tree.attrs["about"])
        stored = tree.to_dataset().sel(name=list(study.names))
        # An earlier format lacks the last field.
        rows = zip(*(stored[field].values.tolist() for field in Estimate._fields if field in stored), strict=True)
        estimates = {name: Estimate(*row) for name, row in zip(study.names, rows, strict=True)}
        parameters, effects = parameters_and_effects(study, estimates)
        log_likelihood = float(tree.attrs["log_likelihood"])
        return cls(
            study=study,
            parameters=parameters,
            effects=effects,
            log_likelihood=log_likelihood,
            converged=about["converged"],
            warnings=saved_notes(tree, "warnings", Severity.WARNING),
            notes=saved_notes(tree, "notes", Severity.REMARK),
            profiles={name: Profile(*profile) for name, profile in about["profiles"].items()},
            _optimum=Evaluation(
                stored["x"].values, -log_likelihood, stored["gradient"].values, stored["curvature"].values
            ),
            _settings=json.loads(tree.attrs["settings"]),
            _smoothed=Smoothed.from_tree(tree),
            baselines=read_in_sample(tree.attrs),
            best_physical=PhysicalOptimum(**physical) if (physical := about.get("best_physical")) else None,
        )

    def __str__(self) -> str:
        rows = []
        beside = {"best physical": self.best_physical.estimates} if self.best_physical else {}
        for name, one in self.parameters.items():
            flags = (verdict(one.identified, bool(one.unresolved)), "on a bound" * one.at_bound)
            ends = ("?" if one.unresolved in (end, "both") else getattr(one, end) for end in ("lower", "upper"))
            others = (estimates[name] for estimates in beside.values())
            rows.append((name, one.estimate, *ends, *others, ", ".join(filter(None, flags))))
        kind = "Physical fit" if self.study.physical else "Fit"
        heading = f"{kind} of {self.study}: log likelihood {self.log_likelihood:.2f}, AIC {self.aic:.1f}"
        lines = [
            heading if self.converged else f"{heading} (NOT CONVERGED)",
            table(["", "estimate", "lower 95%", "upper 95%", *beside, ""], rows, 4),
        ]
        return "\n".join(
            [
                *lines,
                *outline_of(self.study).not_estimated,
                *in_sample_lines(self.baselines),
                *self._process_lines(),
                *map(cell, (*self.notes, *self.warnings)),
            ]
        )


def _in_units_of(coordinates: Coordinates, optimum: Evaluation, estimates: Float[np.ndarray, " unknown"]) -> Evaluation:
    """An earlier release may have measured an unknown of either sign in another unit, which its estimate reveals."""
    x = optimum.x
    linear = ~coordinates.log & (x != 0)
    ratio = np.divide(estimates / coordinates.unit, x, np.ones(len(x)), where=linear)
    # Where the unit is the same, rounding must not change what was stored.
    ratio[np.abs(ratio - 1) < TIE] = 1.0
    return Evaluation(x * ratio, optimum.value, optimum.gradient / ratio, optimum.curvature / np.outer(ratio, ratio))


def verdict(identified: bool, unresolved: bool) -> str:
    """What tables and figures write beside an unknown."""
    return "unresolved" if unresolved else "" if identified else "not determined"


def estimated_position(result: Estimated) -> Position:
    """The `estimates` in the coordinates x."""
    return compiled_study(result.study).coordinates.of(np.array(list(result.estimates.values())))


def parameters_and_effects(
    study: Study, estimates: Mapping[str, Estimate]
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """The estimates of the unknowns that are not latent, and of those that are."""
    effects = {one.name: estimates[one.name] for one in outline_of(study).unknowns if one.latent}
    return {name: estimates[name] for name in study.names if name not in effects}, effects


def saved_notes(tree: "xr.DataTree", name: str, severity: Severity) -> tuple[Note, ...]:
    """A saved list of notes. A file of format version 1 holds only their texts, inside the attribute `about`."""
    if name in tree.attrs:
        return read_notes(tree.attrs, name)
    return unclassified(json.loads(tree.attrs["about"])[name], severity)

"""What a result with process noise keeps of its series: the smoothed states and the one-step residuals."""

import json
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stoichjax.core.deferred import pd, xr
from stoichjax.core.placement import Threads
from stoichjax.inference.diagnostics.process import particle_check
from stoichjax.inference.diagnostics.residuals import Residuals, residuals
from stoichjax.inference.likelihood.protocol import Likelihood, SampledLikelihood
from stoichjax.inference.study.outline import Measured
from stoichjax.inference.study.unknowns import Position
from stoichjax.results.notes import Note
from stoichjax.results.text import cell, table

GROUP = "smoothed"
"""In a saved result."""

# Bands are read from this many samples of the state, at the samples and about this many times in the longest series.
_SAMPLES = 1024
_POINTS = 200
# Those of a posterior pool this many of its draws.
_MOST_DRAWS = 64
# The tolerance of a fit's own optimum.
_RTOL = 1e-8
# The particles have a random stream of their own, beside those of the search and the sampler.
_PARTICLE_STREAM = 7
_BAND = ("estimate", "lower", "upper")
# The printed table shows no more series and quantities than these.
_MOST_SERIES = 12
_MOST_QUANTITIES = 6


class Smoothed(NamedTuple):
    series: list[str]
    time: Float[np.ndarray, " point"]
    quantities: list[str]
    """The states, and then the derived quantities."""
    states: Float[np.ndarray, "band quantity point"]
    """The estimate, and the ends of its 95% band."""
    expected: Float[np.ndarray, "band channel point"]
    """The same for the measured quantities, in the units of their columns."""
    one_step: Residuals
    particles: SampledLikelihood | None
    """The particle filter's estimate of the log likelihood, unless it failed."""
    gaussian: float
    """The Gaussian filter's, at the same values."""

    @classmethod
    def of(
        cls, likelihood: Likelihood, x: Position, xs: Float[np.ndarray, "draw unknown"], seed: int
    ) -> tuple["Smoothed", Note]:
        """With the verdict of the particle filter. That and the residuals are at x, and the bands pool the `xs`."""
        study = likelihood.study
        hindsight = likelihood.hindsight
        assert hindsight is not None
        gaussian = float(likelihood.pointwise(x, _RTOL).log_density.sum())
        xs = xs[np.linspace(0, len(xs) - 1, min(len(xs), _MOST_DRAWS)).astype(int)]
        with Threads(1) as pool:
            check = pool.submit(hindsight.particle_likelihood, x, np.random.default_rng([seed, _PARTICLE_STREAM]))
            draws = hindsight.draws(xs, _SAMPLES // len(xs), _POINTS)
            particles = check.result()
        names = [*study.model.state_names, *(name for name in draws.quantities if name not in study.model.state_names)]
        return cls(
            series=[study.data.series_names[i] for i in draws.series],
            time=draws.time,
            quantities=names,
            states=_bands(np.stack([draws.quantities[name] for name in names], axis=2)),
            expected=_bands(draws.expected),
            one_step=residuals(likelihood, x),
            particles=particles,
            gaussian=gaussian,
        ), particle_check(study, gaussian, particles)

    @property
    def filter_error(self) -> float:
        """How far the log likelihood may be off, for all that the particle filter shows."""
        if self.particles is None:
            return np.inf
        return abs(self.particles.log_likelihood - self.gaussian) + self.particles.standard_error

    def to_pandas(self) -> "pd.DataFrame":
        count = len(self.quantities)
        rows = {"series": self.series * count, "time": np.tile(self.time, count)}
        rows["quantity"] = np.repeat(self.quantities, len(self.time))
        return pd.DataFrame(rows | dict(zip(_BAND, self.states.reshape(len(_BAND), -1), strict=True)))

    def to_dict(self, measured: Measured) -> dict[str, object]:
        """The states are given at the times of the samples."""
        sampled = set(zip(measured["series"], measured["time"], strict=True))
        rows = [k for k, point in enumerate(zip(self.series, self.time.tolist(), strict=True)) if point in sampled]
        bands = {
            name: dict(zip(_BAND, self.states[:, i][:, rows], strict=True)) for i, name in enumerate(self.quantities)
        }
        return {
            "particle_filter": self.particles and {**self.particles._asdict(), "gaussian_filter": self.gaussian},
            "smoothed": {"series": [self.series[k] for k in rows], "time": self.time[rows], "states": bands},
            "residuals": {**measured, **self.one_step._asdict()},
        }

    def to_xarray(self) -> "xr.Dataset":
        return xr.Dataset(
            {
                "states": (("band", "quantity", "point"), self.states),
                "expected": (("band", "channel", "point"), self.expected),
                **{name: ("measurement", values) for name, values in self.one_step._asdict().items()},
            },
            {
                "band": np.array(_BAND, object),
                "quantity": np.array(self.quantities, object),
                "series": ("point", np.array(self.series, object)),
                "time": ("point", self.time),
            },
            {"particle_filter": json.dumps(self.particles), "gaussian_filter": self.gaussian},
        )

    @classmethod
    def from_tree(cls, tree: "xr.DataTree") -> "Smoothed | None":
        if GROUP not in tree.children:
            return None
        stored = tree.children[GROUP].to_dataset(inherit=False)
        particles = json.loads(stored.attrs["particle_filter"])
        return cls(
            series=stored["series"].values.tolist(),
            time=stored["time"].values,
            quantities=stored["quantity"].values.tolist(),
            states=stored["states"].values,
            expected=stored["expected"].values,
            one_step=Residuals._make(stored[name].values for name in Residuals._fields),
            particles=particles and SampledLikelihood(*particles),
            gaussian=float(stored.attrs["gaussian_filter"]),
        )

    def lines(self, measured: Measured, given: str) -> list[str]:
        """For the printed result. `given` is what the bands rest on."""
        last = list({name: k for k, name in enumerate(self.series)}.values())
        rows = [
            [self.series[k], self.time[k], *(_band_text(*band) for band in self.states[:, :_MOST_QUANTITIES, k].T)]
            for k in last[:_MOST_SERIES]
        ]
        quantity = np.array(measured["quantity"])
        scores = {name: self.one_step.residual[quantity == name] for name in dict.fromkeys(measured["quantity"])}
        spreads = "; ".join(f"{name} {np.mean(z):.2f} and {np.std(z):.2f}" for name, z in scores.items())
        return [
            f"Last smoothed states, with 95% bands given {given} (for all times, --out-states or .states()):",
            table(["series", "time", *self.quantities[:_MOST_QUANTITIES]], rows),
            *([f"... and {len(last) - _MOST_SERIES} more series"] if len(last) > _MOST_SERIES else []),
            cell(
                f"One-step residuals should have a mean near 0 and a standard deviation near 1. They have: {spreads}."
            ),
        ]


def _bands(draws: Float[np.ndarray, "draw sample quantity point"]) -> Float[np.ndarray, "band quantity point"]:
    """The estimate is the centre of the smoothed law and not a median of samples, so that it keeps a closed total."""
    solved = np.isfinite(draws).any(axis=(1, 2, 3))
    if solved.any():
        draws = draws[solved]
    with np.errstate(invalid="ignore"):
        ends = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        return np.stack([np.median(draws[:, 0], axis=0), *ends])


def _band_text(estimate: float, lower: float, upper: float) -> str:
    return f"{cell(estimate, 3)} ({cell(lower, 3)} to {cell(upper, 3)})"

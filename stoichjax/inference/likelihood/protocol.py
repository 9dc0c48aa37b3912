"""What the search, profiles, NUTS, diagnostics and design may ask of a likelihood.

They know nothing else of how measurements follow from the unknowns. `TrajectoryLikelihood` takes each series to follow
the model exactly, and `FilterLikelihood` lets it wander under process noise. `Study` chooses between them.
"""

import math
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.unknowns import Position, UnknownMask
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.sensitivities import first_order_only

NEGATIVE = 1e-4
"""An amount is negative if it lies this share of its largest size below zero, which is far beyond a solver's error."""


class Evaluation(NamedTuple):
    """Minus a log density at x, which is the form in which it is minimised."""

    x: Position
    value: float
    """Infinite where the model cannot be solved."""
    gradient: Position
    curvature: Float[np.ndarray, "unknown unknown"]
    """It stands in for the Hessian: as a rule the Fisher information, which needs only first derivatives."""
    status: SolveStatus = SolveStatus.OK
    """Why the model was not solved. A step limit is the solver's failure, and says nothing against the point."""

    @classmethod
    def unsolved(cls, x: Position, status: SolveStatus = SolveStatus.BREAKDOWN) -> "Evaluation":
        return cls(x, np.inf, np.zeros(len(x)), np.eye(len(x)), status)

    @property
    def out_of_steps(self) -> bool:
        return self.status == SolveStatus.STEP_LIMIT

    @property
    def solved(self) -> bool:
        return math.isfinite(self.value)

    def checked(self) -> "Evaluation":
        """Itself, or an unsolved point if anything has overflowed."""
        finite = math.isfinite(self.value + self.gradient.sum() + self.curvature.trace())
        return self if finite else Evaluation.unsolved(self.x)

    def plus(self, other: "Evaluation") -> "Evaluation":
        """The sum of two terms at one x."""
        gradient = self.gradient + other.gradient
        return Evaluation(self.x, self.value + other.value, gradient, self.curvature + other.curvature).checked()


class SolveOptions(NamedTuple):
    rtol: float
    until: float = np.inf
    """Measurements that are later than this in `Likelihood.times` are left out."""
    hold: tuple[int, int] | None = None
    """A gate, and whether it is held open. Held shut, it leaves its switch to the other sides."""
    nudge: float = 0.0
    """After each sample, the measured states move this share of the way to their measurements. That is no longer the
    likelihood, but it keeps a run in phase with a cycle."""


class Pointwise(NamedTuple):
    """The law of each measurement, in the order of the study's channels. All is NaN if the model cannot be solved.

    With process noise it is the law given the earlier measurements of its series, and earlier channels at its own time.
    """

    log_density: Float[np.ndarray, " measurement"]
    mean: Float[np.ndarray, " measurement"]
    """In the units of the measured column. For lognormal noise it is the median."""
    scale: Float[np.ndarray, " measurement"]
    spread: Float[np.ndarray, " measurement"]
    """With process noise the expected value is itself normal around `mean`, with this standard deviation. That holds
    for its logarithm where the channel is `on_log`."""


class RunSummary(NamedTuple):
    """What diagnostics need to know of the runs at one x."""

    solved: bool
    log_densities: Float[np.ndarray, " term"]
    """The terms whose sum is the joint log density."""
    influential: UnknownMask
    """The unknowns that move some expected measurement."""
    sides_used: dict[int, tuple[bool, bool]]
    """For each gate of a kink, whether it was ever shut, and whether it was ever open."""
    lowest: dict[str, float]
    """The least value of each unsigned state and each quantity of the region, as a share of its largest size."""


class Clearance(NamedTuple):
    """How low the unsigned states and the quantities of the region fall. Each may have several entries, one a run."""

    names: list[str]
    least: Float[np.ndarray, " amount"]
    size: Float[np.ndarray, " amount"]
    """The largest that the amount is in any run, either way."""
    slopes: Float[np.ndarray, "amount unknown"]
    """Of `least`, by x."""

    def below(self, share: float = NEGATIVE) -> list[str]:
        """Those that fall more than this share of their size below zero."""
        return sorted({self.names[i] for i in np.flatnonzero(self.least < -share * self.size)})


class LatentGroups(NamedTuple):
    """Latent values fall into groups, such as jars, that are independent given the other unknowns."""

    of_unknown: Int[np.ndarray, " unknown"]
    """The group of each unknown, which is `total` for one that is not latent."""
    total: int


class GroupDensities(NamedTuple):
    groups: Float[np.ndarray, " group"]
    """The joint log density of each group's measurements and of its latent values, as a density of x."""
    rest: float
    """That of the measurements that depend on no latent value."""


class FittedCurves(NamedTuple):
    """The expected measurements of one series. Each segment has both its ends, so a time repeats at a jump."""

    times: Float[np.ndarray, " time"]
    means: Float[np.ndarray, "draw channel time"]


class SampledLikelihood(NamedTuple):
    log_likelihood: float
    standard_error: float


class StateLaw(NamedTuple):
    """A normal law of the coordinates at one time."""

    time: float
    mean: Float[np.ndarray, " state"]
    covariance: Float[np.ndarray, "state state"]
    logged: Bool[np.ndarray, " state"]
    """Which coordinates are logarithms. Beside biomass they may be states that are noisy or measured."""


class StateDraws(NamedTuple):
    """From the smoothed law at each point. The first of each draw of the unknowns is at the centre of that law."""

    series: Int[np.ndarray, " point"]
    time: Float[np.ndarray, " point"]
    quantities: dict[str, Float[np.ndarray, "draw sample point"]]
    """The states and the derived quantities."""
    expected: Float[np.ndarray, "draw sample channel point"]
    """The expected measurements, in the units of their columns."""


class Hindsight(Protocol):
    """What the measurements say of states that process noise has moved, once the unknowns are estimated."""

    def compile(self) -> None:
        """What `draws` and `particle_likelihood` need. That takes no estimates, so it can run beside the search."""

    def last_states(self, x: Position) -> list[StateLaw] | None:
        """Of each series, given its measurements and before an event at that time. None if the filter fails."""

    def draws(self, xs: Float[np.ndarray, "draw unknown"], samples: int, points: int) -> StateDraws:
        """At the samples, and at about this many `points` in the longest series. All is NaN where the filter fails."""

    def particle_likelihood(self, x: Position, rng: np.random.Generator) -> SampledLikelihood | None:
        """The log density of the measurements given x. None if the solver fails, or if no particle survives."""


class TracedLikelihood(Protocol):
    """A likelihood for compiled code. It is a pytree, so that studies of one shape share what is compiled."""

    def value_and_gradient(
        self, x: Float[Array, " unknown"]
    ) -> tuple[Float[Array, ""], Float[Array, " unknown"], Bool[Array, ""]]:
        """The log density, its gradient, and whether the model was solved. If not, they are -inf and zero."""


class TracedValue(Protocol):
    """The density of the measurements given the jar effects, without its gradient. It is a pytree too."""

    def value(self, x: Float[Array, " unknown"]) -> Float[Array, ""]:
        """The log density, which is -inf if the model was not solved."""


class Likelihood(Protocol):
    @property
    def study(self) -> CompiledStudy: ...

    # For the search, profiles, posterior modes and design.

    @property
    def times(self) -> Float[np.ndarray, " measurement"]:
        """How long after the start of its run each measurement was taken, in any order."""

    def joint(self, x: Position, options: SolveOptions) -> Evaluation:
        """The density of the measurements and the latent values together."""

    def marginal(self, x: Position, options: SolveOptions, below: float = np.inf) -> Evaluation:
        """The density of the measurements with the latent values integrated out, once x is optimal in those.

        The derivatives need only be right where the value is `below` that number, since a descent rejects the rest.
        """

    def clearance(self, x: Position, options: SolveOptions) -> Clearance | None:
        """None if the model cannot be solved. `joint` and `marginal` do not ask whether a run is physical."""

    def adjustment(self, x: Position) -> float:
        """What `joint` and `marginal` add to minus the log density, so that the density has a maximum. As a rule 0."""

    @property
    def integrated_out(self) -> UnknownMask:
        """The unknowns over which `marginal` integrates: the latent values, and those behind the `adjustment`."""

    # For NUTS and users' own samplers.

    def traced(self, rtol: float, *, latent: bool = True) -> TracedLikelihood:
        """The joint density, or without `latent` that of the measurements given the latent values.

        In a physical study it is -inf where a run is unphysical, although the model was solved.
        """

    def traced_as_searched(self, rtol: float) -> TracedLikelihood:
        """`traced`, perhaps without code for cases that no search has met, which is quicker to compile."""

    def traced_value(self, rtol: float) -> TracedValue | None:
        """For a sampler that follows a surrogate. It is None where that would not pay."""

    def given_effects(self, x: Position, rtol: float) -> Evaluation:
        """What `traced_value` gives, for the surrogate to learn from. Several threads may ask at once."""

    # For studies with latent values.

    @property
    def latent_groups(self) -> LatentGroups: ...

    def group_densities(self, x: Position, options: SolveOptions) -> GroupDensities | None:
        """None if the model cannot be solved."""

    # For diagnostics and figures.

    def pointwise(self, x: Position, rtol: float) -> Pointwise: ...

    def summary(self, x: Position, options: SolveOptions) -> RunSummary: ...

    def curves(self, xs: Float[np.ndarray, "draw unknown"], points: int) -> list[FittedCurves]:
        """Those of each series, at about this many `points`. They are NaN where a run has failed."""

    @property
    def hindsight(self) -> Hindsight | None:
        """None without process noise, where the unknowns fix the states."""


@jax.custom_jvp
def _log_density(likelihood: TracedLikelihood, x: Float[Array, " unknown"]) -> Float[Array, ""]:
    value, _, _ = likelihood.value_and_gradient(x)
    return value


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[TracedLikelihood, Array], tangents: tuple[TracedLikelihood, Array]
) -> tuple[Array, Array]:
    likelihood, x = primals
    _, x_tangent = tangents
    value, gradient, _ = likelihood.value_and_gradient(first_order_only(x))
    return value, gradient @ x_tangent


differentiable = jax.jit(_log_density)
"""`differentiable(traced, x)` is the log density as a JAX function of x, whose derivative is the likelihood's own."""

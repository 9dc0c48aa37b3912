"""Sample a posterior whose gradients are dear, by proposals from a surrogate of its likelihood.

NUTS on the surrogate's posterior proposes each draw. The true likelihood is solved once, without its gradient, and
Metropolis's rule accepts the proposal by the ratio of the two likelihoods. A transition of NUTS is reversible, so the
chain has exactly the true posterior, and a poor surrogate only makes it stay put more often.

The surrogate is learnt in rounds: draw from its posterior, solve the likelihood there, and fit it to all that is known.
It is fixed while the chains run. The danger is a tail that it makes too thin, which the chains would seldom visit. So
the rounds draw from a wider law than the posterior. A chain that does enter such a tail stays there for long, and the
run is then discarded and the surrogate learns from it. If none of this works, the caller falls back on plain NUTS.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from stoichjax.core.placement import Threads
from stoichjax.core.setup import usable_cores
from stoichjax.inference.bayes.chains import run_chains
from stoichjax.inference.bayes.density import Guided, PosteriorDensity, SamplerCoordinates
from stoichjax.inference.bayes.initial import ChainStarts
from stoichjax.inference.bayes.nuts import ChainDraws, compile_sampler
from stoichjax.inference.bayes.records import SamplerSettings
from stoichjax.inference.bayes.surrogate import Examples, Surrogate
from stoichjax.inference.likelihood.protocol import Evaluation, Likelihood, TracedValue
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.study.unknowns import Position

# A round solves the likelihood at about this many points, after a warm-up of this many transitions.
_POINTS = 256
_WARMUP = 40
# The rounds end once the surrogate that drew their points would have had this share of its proposals accepted...
_GOOD_ACCEPTANCE = 0.88
# ...or when there have been this many. It is then used if that share is at least the last number.
_MOST_ROUNDS = 10
_LEAST_ACCEPTANCE = 0.5
# Points where the surrogate is too high by more than this are not typical of the posterior.
_ATYPICAL = 5.0
# Along a direction without curvature, the first surrogate takes a deviation of 1 in x as its scale.
_CURVATURE_FLOOR = 1.0

# Short steps on a surrogate cost little and spare divergences. So NUTS aims to reject this share as often as was asked.
_CAUTION = 0.25
# A draw is the end of so many proposals that it repeats the draw before with at most this chance.
_MOST_REPEATS = 0.2
# So a chain that stays for more than this many draws has met a place to which the surrogate gives far too little mass.
_LONGEST_STAY = 20
_MOST_RUNS = 3


class _Round(NamedTuple):
    examples: Examples
    """Those that were solved."""
    typical: Float[np.ndarray, "point unknown"]
    acceptance: float


def compile_guided(exact: TracedValue, coordinates: SamplerCoordinates, max_depth: int) -> None:
    size = len(coordinates.prior.has_prior)
    flat = Evaluation(np.zeros(size), 0.0, np.zeros(size), np.eye(size))
    surrogate = Surrogate.normal(flat, np.eye(size), np.zeros(size), coordinates.prior.pinned, np.random.default_rng(0))
    compile_sampler(PosteriorDensity(Guided(surrogate, exact, coordinates.prior), coordinates), max_depth)
    surrogate.compile()


class GuidedSampler:
    def __init__(
        self,
        likelihood: Likelihood,
        exact: TracedValue,
        rtol: float,
        starts: ChainStarts,
        settings: SamplerSettings,
        rng: np.random.Generator,
        tick: Callable[[str], None],
    ) -> None:
        self._likelihood = likelihood
        self._exact = exact
        self._rtol = rtol
        self._starts = starts
        self._settings = settings._replace(target_accept=1 - _CAUTION * (1 - settings.target_accept))
        self._rng = rng
        self._tick = tick
        self._rounds: list[_Round] = []

    def run(self, mode: Evaluation) -> ChainDraws | None:
        """As `run_chains`, or None if no surrogate was good enough."""
        if not (at_mode := self._likelihood.given_effects(mode.x, self._rtol)).solved:
            return None
        study = self._likelihood.study
        spread = covariance(study.coordinates, mode, _CURVATURE_FLOOR)
        # A likelihood is nearer to normal in a noise's standard deviation than in its logarithm.
        surrogate = Surrogate.normal(
            at_mode, spread, study.noise_powers, self._starts.coordinates.prior.pinned, self._rng
        )
        stuck = np.zeros((0, len(mode.x)))
        for _ in range(_MOST_RUNS):
            if (learnt := self._learnt(surrogate, stuck)) is None:
                return None
            surrogate = learnt
            tries = math.ceil(math.log(_MOST_REPEATS) / math.log(max(1 - self._rounds[-1].acceptance, _MOST_REPEATS)))
            settings = self._settings._replace(draws=tries * self._settings.draws)
            draws = _thinned(self._chains(surrogate, 1.0, settings, self._tick), tries)
            if not len(stuck := _long_stays(np.asarray(draws.x))):
                return draws
        return None

    def _learnt(self, surrogate: Surrogate, further: Float[np.ndarray, "point unknown"]) -> Surrogate | None:
        """After at least one more round. It also learns from these `further` points."""
        size = len(surrogate.centre)
        while True:
            self._tick(f"learning the likelihood, round {len(self._rounds) + 1}")
            last = self._round(surrogate, further)
            further = further[:0]
            self._rounds.append(last)
            if len(np.unique(last.typical, axis=0)) <= 2 * size:
                return None
            examples = jax.tree.map(lambda *columns: np.concatenate(columns), *(one.examples for one in self._rounds))
            surrogate = surrogate.trained(examples, last.typical)
            if last.acceptance >= _GOOD_ACCEPTANCE or len(self._rounds) >= _MOST_ROUNDS:
                return surrogate if last.acceptance >= _LEAST_ACCEPTANCE else None

    def _round(self, surrogate: Surrogate, further: Float[np.ndarray, "point unknown"]) -> _Round:
        size = len(surrogate.centre)
        # This power of a normal law is as wide as it can be while its draws still say how the true one fares.
        power = 1 / (1 + math.sqrt(2 / size))
        each = max(_POINTS, 4 * size) // self._settings.chains or 1
        draws = self._chains(surrogate, power, self._settings._replace(draws=each, warmup=_WARMUP), lambda _: None)
        drawn = np.reshape(draws.x, (-1, size))
        xs = np.concatenate([drawn, further])
        with Threads(usable_cores()) as pool:
            points = list(pool.map(self._solve, xs))
        values = -np.array([point.value for point in points])
        solved = np.isfinite(values)
        examples = Examples(xs[solved], values[solved], -np.array([point.gradient for point in points])[solved])

        excess = values[: len(drawn)] - surrogate.values(drawn)
        typical = excess > np.sort(excess)[len(excess) * 3 // 4] - _ATYPICAL
        if typical.mean() < 1 / 2:
            typical = np.isfinite(excess)
        return _Round(
            examples, drawn[typical], acceptance_rate(excess, (1 / power - 1) * np.ravel(draws.transitions.lp))
        )

    def _solve(self, x: Position) -> Evaluation:
        return self._likelihood.given_effects(x, self._rtol)

    def _chains(
        self, surrogate: Surrogate, power: float, settings: SamplerSettings, tick: Callable[[str], None]
    ) -> ChainDraws:
        coordinates = self._starts.coordinates
        density = PosteriorDensity(Guided(surrogate, self._exact, coordinates.prior), coordinates, power)
        return run_chains(density, self._starts.positions, self._starts.covariance, settings, self._rng, tick)


def acceptance_rate(excess: Float[np.ndarray, " point"], log_weights: Float[np.ndarray, " point"]) -> float:
    """Of independent proposals, from a weighted sample of them and the true log density less theirs at each."""
    if not np.isfinite(excess).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    ratios = np.exp(excess - excess.max())
    return float(weights @ np.minimum.outer(ratios, ratios) @ weights / (weights @ ratios * weights.sum()))


def _thinned(draws: ChainDraws, tries: int) -> ChainDraws:
    """The last of each so many draws. A mishap on the way to any of them counts."""
    grouped = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, tries, *leaf.shape[2:]), draws)
    return jax.tree.map(lambda leaf: leaf.any(axis=2) if leaf.dtype == bool else leaf[:, :, -1], grouped)


def _long_stays(xs: Float[np.ndarray, "chain draw unknown"]) -> Float[np.ndarray, "point unknown"]:
    """The points at which a chain stayed too long."""
    points, counts = np.unique(xs.reshape(-1, xs.shape[-1]), axis=0, return_counts=True)
    return points[counts > _LONGEST_STAY]

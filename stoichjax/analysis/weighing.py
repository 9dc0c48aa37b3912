"""Draws of a fit's unknowns that follow its likelihood, by adaptive importance sampling.

The normal approximation at an optimum is straight, and a ridge of the likelihood is often curved. Most normal draws
then miss the ridge, and weights alone would leave next to none. So the unknowns are split in two. The *outer* ones,
which are loosely determined, are drawn from a Student's t law. The *inner* ones are refitted given those, which leads
back to the ridge, and drawn from their normal approximation there. Each draw is weighed by its likelihood over its
density. After each round the t law is fitted to the weighted draws, and all draws are weighed against the mixture of
all laws so far, which is known as adaptive multiple importance sampling.

Draws need a prior. It is flat in the coordinates x as far as the data reach, and only keeps open ends from running off.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import logsumexp

from stoichjax.core.errors import StoichjaxError
from stoichjax.inference.fit_result import Fit, estimated_position
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation, SolveOptions
from stoichjax.inference.optimise.curvature import covariance
from stoichjax.inference.optimise.descent import descend
from stoichjax.inference.optimise.normal_draws import OPEN_DEVIATION
from stoichjax.inference.optimise.scoring import DescentPolicy
from stoichjax.inference.study.compiled import CompiledStudy
from stoichjax.inference.study.scaling import implausible
from stoichjax.inference.study.study import compiled_study, likelihood_of
from stoichjax.inference.study.unknowns import Position, Role, UnknownMask
from stoichjax.numerics.control import SolveStatus
from stoichjax.results.notes import Note, remark

# The solver's errors in the log likelihood are then far below those of sampling.
_RTOL = 1e-6
# The mode only centres the first round, so it need not be exact.
_TO_MODE = DescentPolicy(steps=60, tolerance=1e-2)
# An unknown within this many standard deviations of a bound is an outer one, since a normal law would spill over.
_NEAR_BOUND = 3.0
# The t law has this many degrees of freedom, and one more for each dimension. Heavy tails keep the weights bounded,
# but in many dimensions they waste most draws.
_LEAST_FREEDOM = 4
# The share of a t law that lies within the bounds is counted in batches of this many draws, up to the second number.
_BATCH = 10_000
_MOST_BATCHES = 100
# A refit takes at most this many solves, and ends once it promises less than this gain in log likelihood.
_MOST_SOLVES = 10
_SMALL_GAIN = 0.5

_ROUND = 250
# Sampling ends when the draws are worth this share of as many independent ones as were asked for...
_WANTED_SHARE = 0.5
# ...and at least this many, below which the ends of a 95% interval are mostly chance.
_LEAST_EFFECTIVE = 100
# It gives up after this many tries for each effective draw that is wanted, but no sooner than the second number.
_TRIES_PER_DRAW = 10
_LEAST_TRIES = 3000
# Rough draws come in rounds of this many tries, until they are worth the second number or have taken the third.
_ROUGH_ROUND = 50
_ROUGH_EFFECTIVE = 25
_ROUGH_TRIES = 100
# A new t law is fitted to weights that are evened out until they are worth this many draws for each dimension.
_EFFECTIVE_PER_DIMENSION = 10

# A draw is ruled out if a likelihood ratio test rejects it at this level. This many normal draws are tested.
_RULED_OUT_LEVEL = 1e-4
_TESTED = 100
# Fewer lost draws than this share barely move the end of a 95% interval.
_NOTABLE_SHARE = 0.01


class WeighedDraws(NamedTuple):
    values: Float[np.ndarray, "draw unknown"]
    """In their own units and in random order. A draw of much weight is repeated."""
    notes: tuple[Note, ...]


def weighed_draws(fit: Fit, count: int, seed: int, *, rough: bool = False) -> WeighedDraws:
    """`rough` draws cost far fewer solves. They serve for a mean, but not for the ends of an interval."""
    study = compiled_study(fit.study)
    rng = np.random.default_rng(seed)
    objective = Objective(likelihood_of(fit.study), SolveOptions(_RTOL), penalty=WeakPrior.of(fit).penalty)
    start = study.coordinates.clip(estimated_position(fit))
    mode = descend(objective.marginalised(), start, _TO_MODE).point
    if not mode.solved:
        raise StoichjaxError(f"The solver fails at the estimates of this fit. Fit again, and {study.solver_remedy}.")
    sampler = _Sampler(objective, mode, rng, _ROUGH_ROUND if rough else _ROUND)
    least = _ROUGH_EFFECTIVE if rough else _LEAST_EFFECTIVE
    wanted = least if rough else max(_WANTED_SHARE * count, least)
    most_tries = _ROUGH_TRIES if rough else max(_TRIES_PER_DRAW * wanted, _LEAST_TRIES)
    log_weights = sampler.add_round()
    while _effective(log_weights) < wanted and len(log_weights) < most_tries:
        sampler.adapt(log_weights)
        log_weights = sampler.add_round()

    effective = _effective(log_weights)
    text = (
        f"These draws are a fit's normal approximation, corrected by its likelihood, and are worth about "
        f"{min(effective, count):.0f} independent ones. They cover one optimum. Run sample before you publish them."
    )
    on_normal = [] if rough else _on_normal_draws(fit, seed)
    notes = [Note("normal_approximation", text), *on_normal, *sampler.on_failures(log_weights)]
    if effective < least:
        values = np.array([one.value for one in sampler.tries])
        allowed = np.where(values < objective(mode.x).value + _ruled_out_beyond(study), log_weights, -np.inf)
        if not np.isfinite(allowed).any():
            raise StoichjaxError("No draws that agree with the data were found from this fit. Use sample instead.")
        log_weights = _evened(allowed, min(least, np.isfinite(allowed).sum() / 2))
        text = (
            "Weighing the draws by the likelihood failed, since a few of them took nearly all the weight. The data "
            "rule out none of those that were kept, but their spread is only rough. Use the result of sample instead."
        )
        notes.append(Note("draws_uneven", text))

    chosen = np.searchsorted(np.cumsum(_shares(log_weights)), (np.arange(count) + 0.5) / count)
    xs = np.array([sampler.tries[k].x for k in rng.permutation(chosen)])
    # The way back from logarithms may round a value past the end of its range.
    low, high = np.array([(unknown.low, unknown.high) for unknown in study.unknowns]).T
    return WeighedDraws(np.clip(study.coordinates.values(xs), low, high), tuple(notes))


class WeakPrior(NamedTuple):
    """A normal law in x, as a penalty. Latent values have none, since the likelihood holds their own law."""

    centre: Position
    precision: Float[np.ndarray, " unknown"]

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """It is far wider than the interval of a determined unknown.

        The estimate of an undetermined one has drifted anywhere. Its prior is centred as near to its first guess as
        its interval allows, or to the guess from the data if that one is in other units.
        """
        study = compiled_study(fit.study)
        coordinates = study.coordinates
        guess = coordinates.guess
        if study.scales is not None:
            in_other_units = implausible(coordinates.values(guess), np.abs(study.scales.guesses)) & coordinates.log
            guess = np.where(in_other_units, coordinates.of(study.scales.guesses), guess)
        x = estimated_position(fit)
        both = fit.parameters | fit.effects
        with np.errstate(all="ignore"):
            lower, upper = coordinates.of(
                np.array([(both[name].lower, both[name].upper) for name in fit.study.names]).T
            )
        undetermined = np.isin(fit.study.names, list(fit.undetermined))
        centre = np.where(undetermined, np.fmin(np.fmax(guess, lower), upper), x)
        deviation = np.fmax(OPEN_DEVIATION * coordinates.scale(centre), np.where(undetermined, 0.0, upper - lower))
        return cls(centre, ~study.latent / deviation**2)

    def penalty(self, x: Position) -> Evaluation:
        gradient = self.precision * (x - self.centre)
        return Evaluation(x, float(gradient @ (x - self.centre)) / 2, gradient, np.diag(self.precision))


class _OuterLaw(NamedTuple):
    """A t law of the outer unknowns, cut to their bounds."""

    centre: Float[np.ndarray, " outer"]
    shape: Float[np.ndarray, "outer outer"]
    share_inside: float = 1.0

    def drawn(self, count: int, low: Position, high: Position, rng: np.random.Generator) -> tuple[Self, np.ndarray]:
        """The law with its `share_inside`, and this many draws."""
        law = stats.multivariate_t(self.centre, self.shape, _LEAST_FREEDOM + len(self.centre), allow_singular=True)
        inside = np.zeros((0, len(self.centre)))
        for batches in range(1, _MOST_BATCHES + 1):
            draws = law.rvs(_BATCH, rng).reshape(_BATCH, -1)
            inside = np.vstack([inside, draws[((draws >= low) & (draws <= high)).all(axis=1)]])
            if len(inside) >= count:
                return self._replace(share_inside=len(inside) / (batches * _BATCH)), inside[:count]
        raise StoichjaxError("Too many unknowns of this fit lie on their bounds to draw from it. Use sample instead.")

    def log_density(self, points: Float[np.ndarray, "draw outer"]) -> Float[np.ndarray, " draw"]:
        """Up to a constant that all laws share. Cholesky's factor keeps a thin direction that SciPy would drop."""
        factor = np.linalg.cholesky(self.shape)
        squares = np.sum(solve_triangular(factor, (points - self.centre).T, lower=True) ** 2, axis=0)
        freedom = _LEAST_FREEDOM + len(self.centre)
        kernel = -(freedom + len(self.centre)) / 2 * np.log1p(squares / freedom)
        return kernel - np.log(np.diag(factor)).sum() - np.log(self.share_inside)


class _Ridge(NamedTuple):
    """The best inner unknowns for the outer ones of `x`, with the quadratic model there."""

    x: Position
    factor: Float[np.ndarray, "inner inner"]
    """Cholesky's, of the curvature."""
    response: Float[np.ndarray, "inner outer"]
    """The inner unknowns move by this times a move of the outer ones."""


class _Try(NamedTuple):
    x: Position
    value: float
    """Minus the log likelihood and prior. It is infinite for a draw that is impossible or was not solved."""
    log_inner_density: float
    solver_failed: bool


class _Sampler:
    def __init__(self, objective: Objective, mode: Evaluation, rng: np.random.Generator, round_size: int) -> None:
        self._objective = objective
        self._round_size = round_size
        self._rng = rng
        study = objective.study
        # At a bound the likelihood still has a slope, which presses the draws against it.
        pressed = (mode.x <= study.coordinates.low) | (mode.x >= study.coordinates.high)
        matrix = covariance(
            study.coordinates, mode._replace(curvature=mode.curvature + np.diag(pressed * mode.gradient**2))
        )
        self._outer = _outer_unknowns(study, mode.x, matrix, pressed)
        self._inner = ~self._outer
        self._next = _OuterLaw(mode.x[self._outer], matrix[np.ix_(self._outer, self._outer)])
        self._laws: list[_OuterLaw] = []
        self._ridges = [self._ridge_at(objective(mode.x))]
        self.tries: list[_Try] = []

    def add_round(self) -> Float[np.ndarray, " try"]:
        """The log weights of all tries so far."""
        low, high = self._objective.bounds
        law, points = self._next.drawn(self._round_size, low[self._outer], high[self._outer], self._rng)
        self._laws.append(law)
        nearest = _nearest(points, np.array([ridge.x[self._outer] for ridge in self._ridges]), law)
        self.tries += [self._try(point, self._ridges[k]) for point, k in zip(points, nearest, strict=True)]
        return np.array([-one.value - one.log_inner_density for one in self.tries]) - self._log_outer_density()

    def adapt(self, log_weights: Float[np.ndarray, " try"]) -> None:
        """Fit the next law to the weighted tries. The last law counts as a few more, which keeps it from collapsing."""
        points = self._outer_points()
        dimensions = points.shape[1]
        if not np.isfinite(log_weights).any():
            return
        evened = _evened(log_weights, min(_EFFECTIVE_PER_DIMENSION * dimensions, np.isfinite(log_weights).sum() / 2))
        shares = _shares(evened)
        centre = shares @ points
        scatter = (shares * (points - centre).T) @ (points - centre)
        kept = dimensions / (dimensions + _effective(evened))
        self._next = _OuterLaw(centre, (1 - kept) * scatter + kept * self._next.shape)

    def on_failures(self, log_weights: Float[np.ndarray, " try"]) -> list[Note]:
        """A try that was not solved has no weight to tell, so it is credited with that of its nearest neighbour."""
        failed = np.array([one.solver_failed for one in self.tries])
        if failed.all() or not failed.any():
            return []
        points = self._outer_points()
        credited = log_weights[~failed][_nearest(points[failed], points[~failed], self._laws[-1])]
        share = float(np.exp(logsumexp(credited) - logsumexp([*credited, *log_weights])))
        if share < _NOTABLE_SHARE:
            return [remark("draws_unsolved", f"The solver failed in {failed.sum()} trial draws of little weight.")]
        text = (
            f"The solver failed in trial draws that hold about {share:.0%} of the weight. The data do not rule them "
            f"out, but they are left out, which can bias every figure. Fit again, and "
            f"{self._objective.study.solver_remedy}."
        )
        return [Note("draws_unsolved", text)]

    def _outer_points(self) -> Float[np.ndarray, "try outer"]:
        return np.array([one.x[self._outer] for one in self.tries])

    def _log_outer_density(self) -> Float[np.ndarray, " try"]:
        points = self._outer_points()
        return np.asarray(logsumexp([law.log_density(points) for law in self._laws], axis=0))

    def _try(self, outer: Float[np.ndarray, " outer"], neighbour: _Ridge) -> _Try:
        """A poor refit costs weight and not exactness, since the density of the draw is known either way."""
        bounds = self._objective.bounds
        x = neighbour.x.copy()
        x[self._inner] += neighbour.response @ (outer - x[self._outer])
        x[self._outer] = outer
        ridge = self._refitted(bounds.clip(x)) or neighbour._replace(x=x)
        normal = self._rng.normal(size=len(ridge.factor))
        x = ridge.x.copy()
        x[self._inner] += np.linalg.solve(ridge.factor.T, normal)
        log_density = np.log(np.diag(ridge.factor)).sum() - normal @ normal / 2
        if not np.array_equal(x, bounds.clip(x)):
            return _Try(x, np.inf, log_density, solver_failed=False)
        point = self._objective(x)
        return _Try(x, point.value, log_density, not point.solved and point.status != SolveStatus.BAD_START)

    def _refitted(self, x: Position) -> _Ridge | None:
        """By Fisher scoring in the inner unknowns, with each step halved until it gains. None if x is not solved."""
        if not self._inner.any() or not (point := self._objective(x)).solved:
            return None
        ridge = self._ridge_at(point)
        share = 1.0
        for _ in range(_MOST_SOLVES):
            step = ridge.x - point.x
            if -point.gradient @ step / 2 < _SMALL_GAIN:
                self._ridges.append(ridge)
                break
            if (trial := self._objective(self._objective.bounds.clip(point.x + share * step))).value < point.value:
                point = trial
                ridge = self._ridge_at(point)
                share = min(2 * share, 1.0)
            else:
                share /= 2
        return ridge

    def _ridge_at(self, point: Evaluation) -> _Ridge:
        rows = point.curvature[self._inner]
        own = rows[:, self._inner]
        # Rounding can leave a direction without information just below zero.
        factor = np.linalg.cholesky(own + np.diag(np.diag(own)) * len(own) ** 2 * np.finfo(float).eps)
        moves = np.column_stack([point.gradient[self._inner], rows[:, self._outer]])
        moves = -cho_solve((factor, True), moves, check_finite=False) if len(own) else moves
        x = point.x.copy()
        x[self._inner] += moves[:, 0]
        return _Ridge(x, factor, moves[:, 1:])


def _outer_unknowns(
    study: CompiledStudy, x: Position, matrix: Float[np.ndarray, "unknown unknown"], pressed: UnknownMask
) -> UnknownMask:
    """The scales and the unknowns on a bound, and then the loosest, until the rest are all but normal given those.

    Over a move of d in logarithms a ridge bends by about d^2, which does no harm while it is less than its thickness.
    Unknowns are taken one by one, since two of one ridge would bring its bend among the outer ones.
    """
    coordinates = study.coordinates
    scale = coordinates.scale(x)
    room = np.minimum(x - coordinates.low, coordinates.high - x) / scale
    outer = study.with_role(Role.NOISE, Role.PROCESS, Role.SPREAD) | (pressed & ~study.latent)
    precision = np.linalg.inv(matrix / np.outer(scale, scale))
    while (left := ~outer & ~study.latent).any():
        given_outer = np.linalg.inv(precision[np.ix_(~outer, ~outer)])[np.ix_(left[~outer], left[~outer])]
        variances = np.diag(given_outer)
        thickness = np.sqrt(max(np.linalg.eigvalsh(given_outer)[0], 0.0))
        unfit = (variances >= thickness) | (room[left] ** 2 < _NEAR_BOUND**2 * variances) | ~outer.any()
        if not unfit.any():
            break
        outer[np.flatnonzero(left)[np.argmax(variances * unfit)]] = True
    return outer


def _nearest(
    points: Float[np.ndarray, "point outer"], others: Float[np.ndarray, "other outer"], law: _OuterLaw
) -> Sequence[int]:
    """For each point the nearest of the others, in units of the law's own deviations."""
    factor = np.linalg.cholesky(law.shape)
    points, others = (solve_triangular(factor, (one - law.centre).T, lower=True).T for one in (points, others))
    return [int(np.sum((others - point) ** 2, axis=1).argmin()) for point in points]


def _shares(log_weights: Float[np.ndarray, " try"]) -> Float[np.ndarray, " try"]:
    return np.exp(log_weights - logsumexp(log_weights))


def _effective(log_weights: Float[np.ndarray, " try"]) -> float:
    """Kish's effective sample size."""
    return float(1 / np.sum(_shares(log_weights) ** 2)) if np.isfinite(log_weights).any() else 0.0


def _evened(log_weights: Float[np.ndarray, " try"], effective: float) -> Float[np.ndarray, " try"]:
    """The weights with the largest cut down to one level, as far as it takes to be worth this many draws."""
    if _effective(log_weights) >= effective:
        return log_weights
    levels = np.sort(log_weights[np.isfinite(log_weights)])
    rank = optimize.bisect(
        lambda k: _effective(np.minimum(log_weights, levels[int(k)])) - effective, 0, len(levels) - 1, xtol=0.5
    )
    return np.minimum(log_weights, levels[int(rank)])


def _ruled_out_beyond(study: CompiledStudy) -> float:
    """The fall of the log likelihood."""
    return float(stats.chi2.isf(_RULED_OUT_LEVEL, len(study.names)) / 2)


def _on_normal_draws(fit: Fit, seed: int) -> list[Note]:
    """A note if the plain normal approximation is wrong, since `Fit.draws` and curvature intervals rest on it."""
    study = compiled_study(fit.study)
    objective = Objective(likelihood_of(fit.study), SolveOptions(_RTOL))
    worst = objective(estimated_position(fit)).value + _ruled_out_beyond(study)
    xs = study.coordinates.of(np.column_stack(list(fit.draws(_TESTED, seed=seed).values())))
    share = np.mean([worst < objective(x).value < np.inf for x in xs])
    if share <= _NOTABLE_SHARE:
        return []
    text = (
        f"The data rule out {share:.0%} of the draws of the fit's plain normal approximation, so do not use "
        "`fit.draws`. The draws used here were moved and weighed to agree with the data."
    )
    return [Note("draws_ruled_out", text)]

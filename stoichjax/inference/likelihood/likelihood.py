"""The terms of a study's log likelihood, with their derivatives, from one solve.

A term is a measurement, the jump of a state between two segments, or a jar effect. Each depends on the unknowns
through one predictor and one scale, which gives the gradient and the Fisher information without a second solve.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stoichjax.core.evaluation import kinks
from stoichjax.inference.likelihood.noise import KINDS, Noise
from stoichjax.inference.likelihood.trajectory import Design, make_design, static
from stoichjax.inference.study.ledger import Effect
from stoichjax.numerics.control import SolveStatus
from stoichjax.numerics.sensitivities import first_order_only
from stoichjax.simulation.series import SeriesSettings

if TYPE_CHECKING:
    from stoichjax.inference.study.study import Study


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """Terms of one kind. The expected `value` is a quantity at a `stop` over the number that `divisor` points to.

    `censored` is 0 for exact values, and for detection limits the largest of them, rounded up.
    """

    stop: Any
    value: Any
    divisor: Any
    scale: Any
    error: Any
    quantity: int = static()
    kind: str = static()
    censored: int = static()


class Terms(NamedTuple):
    """For each term: its log density, the derivatives and information by predictor and by log scale, the derivatives
    of the log information about the predictor, its expected value and scale, and the derivatives of the predictor by
    the unknowns that `Likelihood.index` names."""

    log_density: Any
    by_predictor: Any
    by_scale: Any
    information: Any
    scale_information: Any
    information_by_predictor: Any
    information_by_scale: Any
    mean: Any
    scale: Any
    jacobian: Any


_NUMBERS = len(Terms._fields) - 1


class Problem(NamedTuple):
    """All that the compiled code needs. Tables of the same shape share that code."""

    design: Design
    blocks: tuple[Block, ...]
    effects: Effect
    index: Any
    scale_index: Any

    def terms(self, x: Array, effort: SeriesSettings) -> tuple[Terms, Array]:
        """The terms, and a report: whether the solve succeeded, the sides that each kink used, and the lowest value of
        each state and region quantity, in alphabetical order and relative to its largest."""
        quantities, samples, amounts = self.design.solve(x, effort)
        values, slopes = self.design.values(x)
        parts = []
        for block in self.blocks:
            noise, columns, divisor = KINDS[block.kind], quantities[block.quantity][block.stop], values[block.divisor]
            mean = columns[:, 0] / divisor
            eta, by_mean = jax.jvp(noise.predictor, (mean,), (jnp.ones_like(mean),))
            jacobian = jnp.concatenate([columns[:, 1:], -(mean * slopes[block.divisor])[:, None]], axis=1)
            jacobian *= (by_mean / divisor)[:, None]
            scale = values[block.scale] * block.error
            terms = Terms._make([*_scores(noise, block.value, eta, scale, block.censored), mean, scale, jacobian])
            due = self.design.stops.schedule.time[block.stop] <= effort.until
            parts.append(
                jax.tree.map(lambda a, due=due: jnp.where(due if a.ndim == 1 else due[:, None], a, 0.0), terms)
            )
        if len(self.effects.value):
            parts.append(self._effect_terms(values, slopes))
        terms = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        used = [jnp.any(bits & 1) + 2 * jnp.any(bits & 2) for bits in samples.used]
        lowest = [amounts[name].min() / (jnp.abs(amounts[name]).max() + 1e-300) for name in sorted(amounts)]
        return terms, jnp.array([(samples.status == SolveStatus.OK).all(), *used, *lowest], float)

    def _effect_terms(self, values: Array, slopes: Array) -> Terms:
        value, centre, spread, low, high = self.effects
        (own, by_own), (typical, by_typical) = (
            jax.jvp(lambda v: opened(v, low, high), (values[i],), (slopes[i],)) for i in (value, centre)
        )
        jacobian = jnp.pad(jnp.stack([by_own, -by_typical], axis=1), ((0, 0), (0, self.index.shape[1] - 2)))
        scores = _scores(KINDS["normal"], jnp.zeros_like(own), own - typical, values[spread], 0)
        return Terms._make([*scores, own - typical, values[spread], jacobian])

    def value_and_gradient(
        self, x: Array, effort: SeriesSettings, count: int | None = None
    ) -> tuple[Array, Array, Array]:
        """The sum of the first `count` terms, its gradient, and whether the solve succeeded."""
        terms, report = self.terms(x, effort)
        terms = jax.tree.map(lambda leaf: leaf[:count], terms)
        gradient = jnp.zeros(len(x) + 1).at[self.index[:count]].add(terms.by_predictor[:, None] * terms.jacobian)
        gradient = gradient.at[self.scale_index[:count]].add(terms.by_scale)[:-1]
        value = terms.log_density.sum()
        ok = (report[0] > 0) & jnp.isfinite(value + gradient.sum())
        return jnp.where(ok, value, -jnp.inf), jnp.where(ok, gradient, 0.0), ok


def opened(value: Any, low: Any, high: Any) -> Array:
    """`value` on a scale without ends: a logarithm for one finite end, a logit for two."""
    above, under = jnp.isfinite(low), jnp.isfinite(high)
    stretched = jnp.log(jnp.where(above, value - low, 1.0)) - jnp.log(jnp.where(under, high - value, 1.0))
    return jnp.where(above | under, stretched, value)


def _scores(noise: Noise, y: Array, eta: Array, scale: Array, censored: int) -> tuple[Array, ...]:
    density = functools.partial(noise.log_below, most=censored) if censored else noise.log_density
    value, pull = jax.vjp(lambda eta, scale: density(y, eta, scale), eta, scale)
    by_eta, by_scale = pull(jnp.ones_like(value))
    by_scale *= scale
    information, scale_information = noise.information(eta, scale)
    powers = jax.grad(lambda *at: jnp.log(noise.information(*at)[0] + 1e-300).sum(), (0, 1))(eta, scale)
    eta_power, scale_power = powers[0], powers[1] * scale
    if censored:
        # A limit far above the prediction says nothing, and one far below says as much as a measurement.
        share = -jnp.expm1(value)
        odds = jnp.where(share > 1e-12, (1 - share) / share, 0.0)
        information, scale_information = share * information, share * scale_information
        eta_power, scale_power = eta_power - odds * by_eta, scale_power - odds * by_scale
    return value, by_eta, by_scale, information, scale_information, eta_power, scale_power


@functools.lru_cache(maxsize=64)
def _compiled(structure: Any) -> Callable:
    """Flat arguments and one array of results keep a call's overhead small beside the solve."""

    def packed(leaves: list[Array], x: Array, settings: Array) -> tuple[Array, Array]:
        terms, report = jax.tree.unflatten(structure, leaves).terms(
            x, SeriesSettings._make([*settings[:3], settings[3:]])
        )
        return jnp.concatenate([jnp.stack(terms[:-1], axis=1), terms.jacobian], axis=1), report

    return jax.jit(packed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _total(x: Array, problem: Problem, effort: SeriesSettings, count: int | None) -> Array:
    return problem.value_and_gradient(x, effort, count)[0]


@_total.defjvp
def _total_jvp(count: int | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, problem, effort = primals
    value, gradient, _ = problem.value_and_gradient(first_order_only(x), effort, count)
    return value, gradient @ tangents[0]


_jitted_total = jax.jit(_total, static_argnums=3)


class Likelihood:
    """A study's `Problem`, called from the host. The measurements are its first terms; `order` sorts them into the
    order of the study's channels. `index` and `scale_index` name unknowns, with one past the last for a constant."""

    def __init__(self, study: "Study") -> None:
        self.count, self._max_steps = study.observations, study._options["max_steps"]
        self.kinks = np.flatnonzero(kinks(study.model))
        self._free = np.full(len(study.model.switches), -1)
        design, blocks, self.order = _blocks(study)
        effects = (
            Effect(*(np.array(column) for column in zip(*study._ledger.effects, strict=True)))
            if study._ledger.effects
            else Effect(*[np.zeros(0, int)] * 5)
        )
        by_lane = np.stack([design.sources[name] for name in design.varied], axis=1)
        index = [np.column_stack([by_lane[design.stops.lane[block.stop]], block.divisor]) for block in blocks]
        index.append(np.pad(np.column_stack(effects[:2]), ((0, 0), (0, len(design.varied) - 1)), constant_values=-1))
        scales = [*(block.scale for block in blocks), effects.spread]
        self.index, self.scale_index = (
            np.where((i := np.concatenate(a)) < 0, len(study.names), i) for a in (index, scales)
        )
        self.effect_terms = slice(len(self.index) - len(effects.value), None)
        self.times = np.concatenate([design.stops.schedule.time[block.stop] for block in blocks])[: self.count]
        self.problem = jax.device_put(Problem(design, blocks, effects, self.index, self.scale_index))
        self._leaves, structure = jax.tree.flatten(self.problem)
        self._packed = _compiled(structure)

    def effort(self, rtol: float) -> SeriesSettings:
        return SeriesSettings(rtol, self.step_limit(rtol), np.inf, self._free)

    def step_limit(self, rtol: float) -> float:
        """`max_steps` holds at a tolerance of 1e-6, and grows as a fifth-order method needs."""
        return self._max_steps * max(1e-6 / rtol, 1.0) ** 0.2 + len(self.times)

    def __call__(self, x: np.ndarray, rtol: float, until: float = np.inf, hold: Any = None) -> tuple[Terms, np.ndarray]:
        settings = np.array([rtol, self.step_limit(rtol), until, *(self._free if hold is None else hold)])
        packed, report = map(np.asarray, self._packed(self._leaves, x, settings))
        return Terms._make([*packed.T[:_NUMBERS], packed[:, _NUMBERS:]]), report

    def total(self, x: Array, rtol: float, *, latent: bool) -> Array:
        """The log likelihood as a JAX function of x, with or without the terms of jar effects and segments."""
        return _jitted_total(x, self.problem, self.effort(rtol), None if latent else self.count)


def _blocks(study: "Study") -> tuple[Design, tuple[Block, ...], np.ndarray]:
    states, sources = study.model.state_names, study._sources
    groups: list[tuple] = []
    places, count = [], 0
    for channel in study.channels:
        for below in (False, True):
            if len(rows := np.flatnonzero(channel.below == below)):
                series, value = channel.series[rows], channel.value[rows]
                censored = below and (int(np.ceil(value.max())) if channel.noise.counts else 1)
                refs = (sources[f"{part}.{channel.name}"][series] for part in ("factor", "noise"))
                fields = (value, *refs, channel.error[rows])
                groups.append((channel.name, series, channel.time[rows], False, fields, channel.kind, int(censored)))
                places.append(count + rows)
        count += len(channel.value)
    # A jump is the ratio of a segment's end to the next one's start, "measured" as 1 with lognormal noise.
    for i, state in enumerate(states):
        jumps = [
            (series, begin, start[i])
            for series, timeline in enumerate(study._timelines)
            for begin, start in zip(timeline.begins[1:], timeline.starts[1:], strict=True)
            if start[i] >= 0
        ]
        if jumps:
            series, time, start = (np.array(column) for column in zip(*jumps, strict=True))
            ones = np.ones(len(series))
            groups.append((state, series, time, True, (ones, start, sources["drift"][series], ones), "lognormal", 0))
    quantities = tuple(dict.fromkeys(group[0] for group in groups))
    sizes = [len(group[1]) for group in groups]
    series, time = (np.concatenate([group[k] for group in groups]) for k in (1, 2))
    design, stops = make_design(study, quantities, series, time, np.repeat([group[3] for group in groups], sizes))
    blocks = tuple(
        Block(stop, *fields, quantities.index(name), kind, censored)  # type: ignore[call-arg]
        for stop, (name, *_, fields, kind, censored) in zip(np.split(stops, np.cumsum(sizes)[:-1]), groups, strict=True)
    )
    return design, blocks, np.argsort(np.concatenate(places))

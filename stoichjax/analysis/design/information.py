"""The Fisher information of a new jar, in each draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from stoichjax.analysis.design.candidates import Jar, first_series
from stoichjax.analysis.design.knowledge import RTOL, VAGUE, Belief
from stoichjax.analysis.sensitivity.runs import run_slopes
from stoichjax.core.evaluation import stacked
from stoichjax.core.model import Model
from stoichjax.inference.likelihood.likelihood import opened
from stoichjax.inference.likelihood.noise import KINDS
from stoichjax.simulation.integrate import InitialValueProblem, Method

_METHOD = Method(diffrax.Tsit5(), np.float64(RTOL), None, 20_000)
# The lognormal scale of a quantity that was never measured, in a study that has no such scale to go by.
_USUAL_SCALE = 0.2


class Response(NamedTuple):
    """The quantities (draw, time, quantity), and their derivatives: in x, then in what differs from jar to jar.

    The latter are scaled to a standard deviation of 1.
    """

    values: np.ndarray
    slopes: np.ndarray
    ok: np.ndarray


class Laboratory:
    """Runs the jars of all candidates on one grid of times, so that one compilation serves, and like jars run once."""

    def __init__(self, belief: Belief, jars: Sequence[Jar]) -> None:
        self.belief, self.study, self.count = belief, belief.study, len(belief.precision)
        self.quantities = tuple(dict.fromkeys(name for jar in jars for name in jar.times))
        self.times = np.unique(np.concatenate([[0.0], *(times for jar in jars for times in jar.times.values())]))
        sources = self.study._sources
        self.varied = [k for k, name in enumerate(belief.names) if name in sources and (sources[name] >= 0).any()] or [
            0
        ]
        self.chains = {label: belief.chain(label)[: self.count] for label in {jar.treatment for jar in jars}}
        self._last: tuple[Any, Any] = (None, None)
        self.assumed: dict[str, float] = {}
        """The lognormal scale given to each quantity that the study did not measure."""

    @staticmethod
    def course_of(jar: Jar) -> tuple:
        """What decides a jar's run. Jars that share it should be asked for one after another."""
        levels = sorted(level for level in jar.levels if not level.name.startswith("noise."))
        return jar.treatment, tuple(levels), max(times[-1] for times in jar.times.values())

    def information(self, jar: Jar) -> tuple[np.ndarray, np.ndarray]:
        """That of all replicates about x, as (draw, unknown, unknown), and whether each draw could be run."""
        if self._last[0] != (course := self.course_of(jar)):
            self._last = course, self._run(*course)
        size, ok = len(self.study.names), self._last[1].ok
        rows = np.concatenate([self._weighted(jar, name, self._last[1]) for name in jar.times], axis=1)
        ok = ok & np.isfinite(rows).all(axis=(1, 2))
        rows = np.where(ok[:, None, None], rows, 0.0)
        # What a jar's own unknowns can explain tells nothing of x. A QR factor removes it without cancellation.
        own = rows.shape[2] - size
        priors = np.broadcast_to(np.eye(own + size)[:own], (self.count, own, own + size))
        every = np.concatenate([priors, np.roll(rows, own, axis=2)], axis=1)
        factor = np.asarray(np.linalg.qr(every, mode="r"))[:, own:, own:]
        return jar.replicates * factor.mT @ factor, ok

    def _run(self, treatment: str, levels: tuple, end: float) -> Response:
        study, names, series = self.study, self.belief.names, first_series(self.study, treatment)
        usual = self.belief.settings(treatment)[: self.count]
        settings, chain, timeline = usual.copy(), self.chains[treatment].copy(), study._timelines[series]
        schedule, known = timeline.schedule, set()
        for level in levels:
            k = names.index(level.name)
            settings[:, k], chain[:, k] = level.applied(usual[:, k]), chain[:, k] * level.value * level.relative
            known |= set() if level.relative else {level.name}
            if level.name in schedule.level:
                schedule = schedule._replace(
                    level=schedule.level | {level.name: level.applied(schedule.level[level.name])},
                    slope=schedule.slope | {level.name: schedule.slope[level.name] * level.value * level.relative},
                )
        scatter = np.zeros_like(settings)
        effects = {effect.value: effect for effect in study._ledger.effects}
        for k in self.varied:
            reference = study._sources[names[k]][series] if names[k] in study._sources else -1
            if effect := effects.get(reference):
                stretch = jax.grad(lambda values, e=effect: opened(values, e.low, e.high).sum())(settings[:, k])
                scatter[:, k] = np.nan_to_num(self.belief.referred(effect.spread) / np.abs(stretch))
            elif reference >= 0 and study.unknowns[reference].role == "own_start":
                chain[:, k], scatter[:, k] = 0.0, VAGUE * settings[:, k] * (names[k] not in known)
        chain = np.concatenate([chain, (scatter[:, :, None] * np.eye(len(names)))[..., scatter.any(axis=0)]], axis=2)
        times, varied = timeline.begins[0] + np.minimum(self.times, end), tuple(names[k] for k in self.varied)
        solved = [
            run_slopes(
                InitialValueProblem(*_made(study.model, row), schedule),
                times,
                _METHOD,
                varied,
                row[self.varied],
                self.quantities,
            )
            for row in settings
        ]
        values, slopes, ok = (np.array(part) for part in zip(*solved, strict=True))
        # A jar cannot start with more in its organisms than there is. Only a study that does so itself may.
        ok &= _inside(study.model, settings) | ~_inside(study.model, usual)
        return Response(values, np.einsum("dtqk,dku->dtqu", slopes, chain[:, self.varied]), ok)

    def _weighted(self, jar: Jar, name: str, response: Response) -> np.ndarray:
        """For each measurement of one quantity, its predictor's derivatives times the root of its information."""
        study, series, belief = self.study, first_series(self.study, jar.treatment), self.belief
        where = (slice(None), np.searchsorted(self.times, jar.times[name]), self.quantities.index(name))
        mean, slopes = response.values[where], response.slopes[where]
        setting = next((level for level in jar.levels if level.name == f"noise.{name}"), None)
        if channel := next((one for one in study.channels if one.name == name), None):
            noise, reference = channel.noise, study._typical[f"factor.{name}"][series]
            scale = belief.referred(study._typical[f"noise.{name}"][series]) * np.median(channel.error)
            factor = belief.referred(reference)[:, None]
            mean, slopes = mean / factor, slopes / factor[..., None]
            if reference >= 0:
                slopes[..., reference] -= mean * belief.slopes[: self.count, reference, None] / factor
            limit = study._options["limits"].get(name) or _usual_limit(channel)
        else:
            noise, scale = KINDS["lognormal"], np.full(self.count, self._usual_scale(series))
            limit = 1e-3 * np.max(mean, axis=1, keepdims=True, initial=0.0, where=np.isfinite(mean))
            if setting is None or setting.relative:
                self.assumed[name] = scale[0]
        scale = setting.applied(scale) if setting else scale
        limit, scale = (
            np.broadcast_to(one, mean.shape).ravel() for one in (jar.limits.get(name, limit), scale[:, None])
        )
        most = int(np.ceil(limit.max())) if noise.counts else 0
        weight = np.reshape(_root_information(noise, most, mean.ravel(), scale, limit), mean.shape)
        return weight[..., None] * slopes

    def _usual_scale(self, series: int) -> float:
        scales = [
            np.median(self.belief.referred(self.study._typical[f"noise.{one.name}"][series])) * np.median(one.error)
            for one in self.study.channels
            if one.kind == "lognormal"
        ]
        return float(f"{np.median(scales or _USUAL_SCALE):.2g}")


def _usual_limit(channel: Any) -> float:
    """Lognormal noise would measure a trough of 1e-9 to the same few percent, so it needs some detection limit."""
    if channel.below.any():
        return np.median(channel.value[channel.below])
    return channel.value.min() / 10 if channel.kind == "lognormal" else 0.0


def _weigh(noise: Any, most: int, mean: Any, scale: Any, limit: Any) -> Any:
    eta, by_mean = jax.jvp(noise.predictor, (mean,), (1 + 0 * mean,))
    below = jnp.exp(noise.log_below(limit, eta, scale, most or 1))
    return by_mean * (noise.information(eta, scale)[0] * jnp.where(limit > 0, abs(1 - below), 1.0)) ** 0.5


_root_information = jax.jit(_weigh, static_argnums=(0, 1))


def _made(model: Model, settings: Any) -> tuple[Model, tuple]:
    count = len(model.parameters)
    return model._with(**dict(zip(model.parameters, settings[:count], strict=True))), tuple(settings[count:])


@jax.jit
def _clearances(model: Model, settings: Any) -> Any:
    def one(row: Any) -> Any:
        jar, start = _made(model, row)
        return stacked(list(jar.region(start).values()))

    return jax.vmap(one)(settings)


def _inside(model: Model, settings: np.ndarray) -> np.ndarray:
    return np.all(np.asarray(_clearances(model, settings)) >= -1e-12, axis=1)

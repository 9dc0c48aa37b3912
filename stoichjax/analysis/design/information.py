"""The Fisher information that a new jar would give about the study's unknowns, in each draw.

Each measurement contributes one row: the derivatives of its predictor, times the root of its information. A jar may
have unknowns of its own, an effect or a start, and what those can explain tells nothing of the others. That leaves a
Schur complement, which a QR factorisation gives without cancellation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stoichjax.analysis.design.candidates import NewJar
from stoichjax.analysis.design.responses import JarResponse, JarRunner
from stoichjax.inference.study.channels import Channel
from stoichjax.inference.study.noise import KINDS, Noise
from stoichjax.inference.study.references import is_unknown

# The lognormal scale of a quantity that was never measured, in a study that has no such scale to go by.
_USUAL_SCALE = 0.2
# Lognormal noise would measure a trough of 1e-9 to the same few percent, so it needs some detection limit. For a column
# without one it is the least value over this factor, and for a new quantity this share of its greatest in the jar.
_BELOW_LEAST_VALUE = 10
_SHARE_OF_GREATEST = 1e-3


class AssumedNoise(NamedTuple):
    kind: str
    scale: float


class JarInformation(NamedTuple):
    matrix: Float[np.ndarray, "draw unknown unknown"]
    """That of all replicates. It is zero in a draw in which the jar cannot be run."""
    solved: Bool[np.ndarray, " draw"]
    assumed_noise: dict[str, AssumedNoise]
    """For each quantity that the study did not measure."""


class _Column(NamedTuple):
    """The planned measurements of one quantity, in the units in which they would be written down."""

    noise: Noise
    mean: Float[np.ndarray, "draw time"]
    slopes: Float[np.ndarray, "draw time direction"]
    scale: Float[np.ndarray, " draw"]
    limit: float | Float[np.ndarray, "draw 1"]


def jar_information(runner: JarRunner, jar: NewJar, response: JarResponse) -> JarInformation:
    series = jar.members[0]
    channels = {channel.name: channel for channel in runner.study.channels}
    levels = {level.name: level for level in jar.levels}
    parts = []
    assumed_noise = {}
    for name, times in jar.times.items():
        where = (slice(None), np.searchsorted(runner.times, times), runner.quantities.index(name))
        level = levels.get(f"noise.{name}")
        if name in channels:
            column = _as_in_study(runner, channels[name], series, response.values[where], response.slopes[where])
        else:
            kind = "normal" if name in runner.signed else "lognormal"
            column = _never_measured(runner, kind, series, response.values[where], response.slopes[where])
            if level is None or level.relative:
                assumed_noise[name] = AssumedNoise(kind, column.scale[0])
        scale = level.applied(column.scale) if level else column.scale
        parts.append(_weighted_rows(column._replace(scale=scale, limit=jar.limits.get(name, column.limit))))

    rows = np.concatenate(parts, axis=1)
    solved = response.solved & np.isfinite(rows).all(axis=(1, 2))
    factor = _without_own_unknowns(np.where(solved[:, None, None], rows, 0.0), len(runner.study.names))
    return JarInformation(jar.replicates * factor.mT @ factor, solved, assumed_noise)


def _without_own_unknowns(
    rows: Float[np.ndarray, "draw measurement direction"], shared: int
) -> Float[np.ndarray, "draw row unknown"]:
    """A root of the information about the first `shared` directions. The others have standard normal priors."""
    draws, _, directions = rows.shape
    own = directions - shared
    priors = np.broadcast_to(np.eye(directions)[:own], (draws, own, directions))
    own_first = np.concatenate([priors, np.roll(rows, own, axis=2)], axis=1)
    return np.asarray(np.linalg.qr(own_first, mode="r"))[:, own:, own:]


def _as_in_study(
    runner: JarRunner,
    channel: Channel,
    series: int,
    values: Float[np.ndarray, "draw time"],
    slopes: Float[np.ndarray, "draw time direction"],
) -> _Column:
    study = runner.study
    knowledge = runner.knowledge
    reference = study.typical[f"factor.{channel.name}"][series]
    factor = knowledge.referred(reference)[:, None]
    mean = values / factor
    slopes = slopes / factor[..., None]
    if is_unknown(reference):
        slopes[..., reference] -= mean * knowledge.slopes[: knowledge.count, reference, None] / factor
    scale = knowledge.referred(study.typical[f"noise.{channel.name}"][series]) * np.median(channel.error)
    return _Column(channel.noise, mean, slopes, scale, study.options.limits.get(channel.name) or _usual_limit(channel))


def _usual_limit(channel: Channel) -> float:
    if channel.below.any():
        return float(np.median(channel.value[channel.below]))
    return channel.value.min() / _BELOW_LEAST_VALUE if channel.kind == "lognormal" else 0.0


def _never_measured(
    runner: JarRunner,
    kind: str,
    series: int,
    values: Float[np.ndarray, "draw time"],
    slopes: Float[np.ndarray, "draw time direction"],
) -> _Column:
    """The scale is the median of the study's own lognormal ones, rounded as a note will show it.

    For normal noise that is a share of the quantity's greatest size in the jar.
    """
    scales = [
        np.median(runner.knowledge.referred(runner.study.typical[f"noise.{one.name}"][series])) * np.median(one.error)
        for one in runner.study.channels
        if one.kind == "lognormal"
    ]
    greatest = np.max(np.abs(values), axis=1, keepdims=True, initial=0.0, where=np.isfinite(values))
    size = 1.0 if kind == "lognormal" else float(np.median(greatest)) or 1.0
    scale = float(f"{size * np.median(scales or _USUAL_SCALE):.2g}")
    limit = _SHARE_OF_GREATEST * greatest if kind == "lognormal" else 0.0
    return _Column(KINDS[kind], values, slopes, np.full(len(values), scale), limit)


def _weighted_rows(column: _Column) -> Float[np.ndarray, "draw time direction"]:
    limit, scale = (np.broadcast_to(one, column.mean.shape).ravel() for one in (column.limit, column.scale[:, None]))
    largest_count = max(int(np.ceil(limit.max())), 1) if column.noise.counts else 0
    weights = _root_information(column.noise, largest_count, column.mean.ravel(), scale, limit)
    return np.reshape(weights, column.mean.shape)[..., None] * column.slopes


@functools.partial(jax.jit, static_argnums=(0, 1))
def _root_information(noise: Noise, largest_count: int, mean: Array, scale: Array, limit: Array) -> Array:
    """About the expected value. A measurement counts with its chance of exceeding the limit, as in a likelihood."""
    predictor, by_mean = jax.jvp(noise.predictor, (mean,), (1 + 0 * mean,))
    below = jnp.exp(noise.log_below(limit, predictor, scale, largest_count))
    chance = jnp.where(limit > 0, abs(1 - below), 1.0)
    return by_mean * (noise.information(predictor, scale).about_predictor * chance) ** 0.5

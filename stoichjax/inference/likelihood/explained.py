"""How much better than a constant a fit describes the measurements."""

import numpy as np

from stoichjax.inference.likelihood.protocol import Likelihood
from stoichjax.inference.study.patterns import on_noise_scale, strongest_pattern
from stoichjax.inference.study.unknowns import Position

# The data show a pattern if noise around a constant would give as strong a one with less than this chance.
_PATTERN_LEVEL = 1e-2


def explained_share(likelihood: Likelihood, x: Position, rtol: float) -> float:
    """R^2 beside a constant for each column in each series. Columns combine as they do in a normal likelihood."""
    study = likelihood.study
    logs = []
    counts = []
    for channel, means in zip(study.channels, study.by_channel(likelihood.pointwise(x, rtol).mean), strict=True):
        values = on_noise_scale(channel, channel.value)
        expected = on_noise_scale(channel, np.where(channel.below, np.maximum(means, channel.value), means))
        constants = np.bincount(channel.series, values)[channel.series] / np.bincount(channel.series)[channel.series]
        if (scatter := np.sum((values - constants) ** 2)) > 0:
            logs.append(np.log(np.sum((values - expected) ** 2) / scatter + np.finfo(float).eps))
            counts.append(len(values))
    return float(-np.expm1(np.average(logs, weights=counts))) if logs else 1.0


def pattern_left(likelihood: Likelihood, x: Position, rtol: float, least_share: float) -> bool:
    """Whether the data show a cycle or a trend, and yet the fit explains less than `least_share` of them."""
    poor = explained_share(likelihood, x, rtol) < least_share
    return poor and strongest_pattern(likelihood.study.channels).chance < _PATTERN_LEVEL

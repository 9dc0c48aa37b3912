"""What the measurements show without any model: how fast they change, and whether they change at all.

Both come from a periodogram (Schuster's, which needs no even spacing) of each column in each series, summed over them.
A cycle puts its peak at the cycle's frequency, and growth or decline puts it at about one turn in the whole series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincc

from stoichjax.inference.study.channels import Channel

# A peak is one turn in the whole series wide, and is tried at this many frequencies...
_PER_PEAK = 4
# ...up to this many in all, and in this many series of each column, which keeps a large table quick.
_MOST_FREQUENCIES = 2000
_MOST_SERIES = 30
# A zero count stands at this, so that it has a logarithm.
_ZERO_COUNT = 0.5


class Pattern(NamedTuple):
    pace: float
    """The angular frequency of the peak, which is also a typical rate per head. NaN if all is measured at one time."""
    chance: float
    """Roughly, that noise around a constant would give as high a peak."""


def on_noise_scale(channel: Channel, values: Float[np.ndarray, " measurement"]) -> Float[np.ndarray, " measurement"]:
    """Measured or expected values, on a scale on which their noise is about even."""
    if not channel.noise.logarithmic:
        return values
    return np.log(np.maximum(values, _ZERO_COUNT if channel.noise.counts else channel.value.min(initial=np.inf) / 2))


def strongest_pattern(channels: Sequence[Channel]) -> Pattern:
    pieces = []
    for channel in channels:
        values = on_noise_scale(channel, channel.value)
        for series in np.unique(channel.series)[:_MOST_SERIES]:
            own = channel.series == series
            if np.ptp(channel.time[own]) > 0 and np.ptp(values[own]) > 0:
                pieces.append((channel.time[own], (values[own] - values[own].mean()) / values[own].std()))
    if not pieces:
        duration = np.ptp(np.concatenate([channel.time for channel in channels]))
        return Pattern(1 / duration if duration else np.nan, 1.0)

    duration = max(np.ptp(times) for times, _ in pieces)
    # Beyond half a turn from one sample to the next, a cycle looks like a slower one.
    most_turns = max(max(len(np.unique(times)) - 1 for times, _ in pieces) / 2, 1.0)
    turns = np.linspace(1 / 2, most_turns, min(int(_PER_PEAK * most_turns), _MOST_FREQUENCIES))
    frequencies = 2 * np.pi * turns / duration
    power = np.zeros(len(frequencies))
    for times, scores in pieces:
        power += np.abs([np.exp(1j * one * (times - times[0])) @ scores for one in frequencies]) ** 2 / len(times)
    # The power of noise follows a gamma law, independently at each whole number of turns.
    return Pattern(float(frequencies[power.argmax()]), float(most_turns * gammaincc(len(pieces), power.max())))

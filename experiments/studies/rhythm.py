"""The period, lag and regularity of daily series of algae, rotifers and eggs, and what regressions make of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

# Spectra are averaged over windows of this many days, and searched for periods above the second number.
WINDOW = 40
SHORTEST_PERIOD = 3.3
WEEK = 7.0


class Rhythm(NamedTuple):
    period: float
    """In days. It holds the most variance of the rotifers for each octave."""
    lag: float
    """The days by which the rotifers follow the algae at that period."""
    memory: float
    """The correlation of the rotifers with themselves one such period later."""

    @classmethod
    def of(cls, logs: np.ndarray) -> "Rhythm":
        """From a row for each day, with the logarithms of algae, rotifers and eggs."""
        algae, rotifers, _ = (logs - logs.mean(axis=0)).T
        frequencies, (power, cross) = signal.csd([rotifers, algae], rotifers, nperseg=WINDOW, nfft=32 * WINDOW)
        peak = np.argmax(power.real * frequencies * (frequencies < 1 / SHORTEST_PERIOD))
        period = 1 / frequencies[peak]
        days = round(period)
        memory = np.corrcoef(rotifers[days:], rotifers[:-days])[0, 1]
        return cls(period, -np.angle(cross[peak]) / (2 * np.pi) * period, memory)


def spread_of_rhythms(runs: np.ndarray) -> dict[str, str]:
    """The median and the 90% range over the runs."""
    ends = pd.DataFrame(map(Rhythm.of, runs)).quantile([0.5, 0.05, 0.95])
    return {name: "{:.2f} ({:.2f} to {:.2f})".format(*column) for name, column in ends.items()}


def residuals(responses: np.ndarray, *predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a linear regression, with its coefficients. The intercepts come first."""
    design = np.column_stack([np.ones(len(responses)), *predictors])
    coefficients = np.linalg.lstsq(design, responses, rcond=None)[0]
    return responses - design @ coefficients, coefficients


def _days_before(logs: np.ndarray, order: int) -> list[np.ndarray]:
    return [logs[order - back : -back] for back in range(1, order + 1)]


def autoregressive_runs(logs: np.ndarray, order: int, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Simulated runs of the VAR(order) that fits these logarithms best. They begin as the data do."""
    errors, coefficients = residuals(logs[order:], *_days_before(logs, order))
    simulated = rng.multivariate_normal(coefficients[0], np.cov(errors.T), (runs, len(logs)))
    simulated[:, :order] = logs[:order]
    for day in range(order, len(logs)):
        simulated[:, day] += simulated[:, day - order : day][:, ::-1].reshape(runs, -1) @ coefficients[1:]
    return simulated


def weekday_p_value(logs: np.ndarray, order: int = 5) -> float:
    """The likelihood ratio test of whether the day of the week adds to a VAR(order), as two harmonics of the week."""
    phase = 2 * np.pi * np.arange(order, len(logs)) / WEEK
    week = np.column_stack([wave(harmonic * phase) for harmonic in (1, 2) for wave in (np.sin, np.cos)])
    plain, weekly = (residuals(logs[order:], *_days_before(logs, order), *extra)[0] for extra in ([], [week]))
    statistic = len(plain) * np.log(np.linalg.det(plain.T @ plain) / np.linalg.det(weekly.T @ weekly))
    return float(stats.chi2.sf(statistic, week.shape[1] * logs.shape[1]))

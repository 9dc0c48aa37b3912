"""Likelihoods, fits and posteriors of stiff models, with default options, against SciPy. All data are simulated."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import stoichjax as sj
from support import agrees, moments

DATA = Path(__file__).parent / "data"


class FastUptake(sj.Model):
    """A grazed Droop chemostat, whose uptake is 10,000 times as fast as its growth."""

    states = (
        sj.State("N", 0.1),
        sj.State("A", 1.0, population=True),
        sj.State("Q", 0.1, quota_of="A"),
        sj.State("Z", 0.2, population=True),
    )
    Nin: float = sj.parameter(0.3)
    c: float = sj.parameter(2.0)

    def rates(self, state):
        return fast_uptake(0, state, self.Nin, self.c)


def fast_uptake(t, state, Nin, c):
    N, A, Q, Z = state
    uptake = 1e4 * (0.2 - Q) * N / (1 + N)
    growth = 1.5 * (1 - 0.04 / Q)
    eaten = c * Z * A / (1 + A)
    return (
        0.3 * (Nin - N) - uptake * A + (Q - 0.02) * eaten,
        (growth - 0.3) * A - eaten,
        uptake - growth * Q,
        0.5 * eaten - 0.3 * Z,
    )


class Batch(sj.Model):
    """A Droop batch culture, which turns stiff when its nutrient runs out."""

    states = (sj.State("S", 1.4), sj.State("C", 0.6, population=True), sj.State("Q", 0.12, quota_of="C"))
    mu: float = sj.parameter(0.6)
    q: float = sj.parameter(0.05, positive=True)
    v: float = sj.parameter(0.1)
    K: float = sj.parameter(0.02, positive=True)

    def rates(self, state):
        S, C, Q = state
        uptake = self.v * S / (self.K + S)
        growth = self.mu * (1 - self.q / Q)
        return -uptake * C, growth * C, uptake - growth * Q

    def derived(self, state):
        return {"N": state[1] * state[2]}


class Diatoms(sj.Model):
    """Cells per litre, quotas in mol per cell and time in hours. Light or phosphorus limits, and a rival is absent."""

    states = (
        sj.State("R", 2e-6),
        sj.State("cells", 1e6, population=True),
        sj.State("quota", 1e-14, quota_of="cells"),
        sj.State("rival", 1e6, population=True),
    )
    switches = (("growth", ("phosphorus", "light")),)
    mu: float = sj.parameter(0.06)
    affinity: float = sj.parameter(2e-6)
    light: float = sj.parameter(0.6)

    def rates(self, state):
        share = self.minimum("growth", phosphorus=1 - 2e-15 / state[2], light=self.light)
        return diatoms(state, self.mu * share, self.affinity)


def diatoms(state, growth, affinity):
    R, cells, quota, rival = state
    uptake = 1e-15 * R / (1e-15 / affinity + R)
    return -uptake * (cells + rival) + 1e-3 * quota * cells, (growth - 1e-3) * cells, uptake - growth * quota, 0 * rival


def by_scipy(rates, start, times, sizes, *arguments):
    span = (times[0], times[-1])
    return solve_ivp(rates, span, start, "LSODA", times, args=arguments, rtol=1e-12, atol=1e-15 * np.array(sizes)).y


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_the_gradient_holds_through_exhaustion_a_kink_an_input_and_a_pulse(solver):
    hours = np.arange(0.0, 481.0, 40.0)
    frame = pd.DataFrame({"hour": hours, "cells": 1e6 + 9e8 / (1 + np.exp(6 - hours / 30))})
    study = sj.Study(
        Diatoms(),
        sj.read_table(frame, time="hour"),
        free="mu,affinity,init.R",
        initial={"cells": 1e6, "rival": 0},
        known={"noise.cells": 0.3},
        inputs={"light": sj.Input([0, 480], [0.5, 0.8], linear=True)},
        events=[sj.Event(320, add={"R": 1e-6})],
        solver=solver,
    )

    def expected(mu, affinity, R):
        def rates(t, state):
            return diatoms(state, mu * min(1 - 2e-15 / state[2], 0.5 + 0.3 * t / 480), affinity)

        sizes = [1e-9, 1e6, 1e-14, 1]
        before = by_scipy(rates, [R, 1e6, 1e-14, 0], hours[:9], sizes)
        after = by_scipy(rates, before[:, -1] + [1e-6, 0, 0, 0], hours[8:], sizes)
        # Uptake takes the phosphorus down a thousand times an hour, so an explicit method would need 10^5 steps.
        assert affinity * before[1, -1] > 1000
        return stats.lognorm(0.3, scale=np.append(before[1], after[1, 1:])).logpdf(frame.cells).sum()

    point = np.array([0.06, 2e-6, 2e-6])
    values = dict(zip(("mu", "affinity", "init.R"), point, strict=True))
    value, gradient = jax.value_and_grad(lambda values: study.log_likelihood(values, rtol=1e-9))(values)
    assert float(value) == pytest.approx(expected(*point), abs=1e-6)
    for name, shift in zip(values, 1e-4 * np.eye(3), strict=True):
        slope = (expected(*point * (1 + shift)) - expected(*point * (1 - shift))) / 2e-4
        assert float(gradient[name]) * values[name] == pytest.approx(slope, rel=1e-5, abs=1e-5), name


def chemostat(**options):
    table = sj.read_table(DATA / "simulated_chemostat.csv")
    return sj.Study(FastUptake(), table, initial={"A": 1, "Z": 0.2}, **options)


@pytest.mark.slow
def test_a_stiff_chemostat_gives_back_its_parameters():
    fit = sj.fit(chemostat(free="c,Nin"))
    assert fit.log_likelihood == pytest.approx(146.29, abs=0.01)
    assert fit.parameters["c"].estimate == pytest.approx(1.999, abs=1e-3)
    supply = fit.parameters["Nin"]
    assert (supply.lower, supply.estimate, supply.upper) == pytest.approx((0.2994, 0.3, 0.3005), abs=1e-4)


def test_a_batch_culture_has_the_profiles_that_scipy_gives():
    table = sj.read_table(DATA / "simulated_batch.csv", observe={name: name for name in "SCN"})
    free = "mu=0.05:5,q=0.01:0.1,v=0.01:2,K=0.0001:2,init.Q=0.02:0.4"
    with pytest.warns(sj.StoichjaxWarning):
        fit = sj.fit(Batch(), table, free=free, noise={"S": "normal"}, starts=6)
    assert fit.log_likelihood == pytest.approx(28.967, abs=1e-3)
    assert (list(fit.undetermined), fit.parameters["K"].estimate) == (["K"], pytest.approx(1e-4))
    for name, ends in {"mu": (0.4927, 0.5762), "v": (0.0434, 0.0497), "init.S": (1.9866, 2.0228)}.items():
        found = fit.parameters[name]
        assert (found.lower, found.upper) == pytest.approx(ends, abs=0.01 * (ends[1] - ends[0])), name


@pytest.mark.slow
def test_a_stiff_posterior_is_that_of_quadrature():
    study = chemostat(free="Nin", known={"noise.A": 0.05, "noise.Z": 0.05}, priors={"Nin": "uniform(0.1,0.5)"})
    frame = pd.read_csv(DATA / "simulated_chemostat.csv")

    def log_likelihood(Nin):
        _, A, _, Z = by_scipy(fast_uptake, [0.1, 1, 0.1, 0.2], frame.time.to_numpy(), [1e3] * 4, Nin, 2.0)
        return stats.lognorm(0.05, scale=[A, Z]).logpdf([frame.A, frame.Z]).sum()

    grid = np.linspace(0.298, 0.302, 21)
    posterior = sj.sample(study, chains=2, warmup=150, draws=800, starts=6)
    assert posterior.trusted
    agrees(posterior.parameters["Nin"], *moments(grid, np.array([log_likelihood(Nin) for Nin in grid])))


class Bloom(sj.Model):
    """Light limits growth, in long smooth steps, until the nutrient runs out. Below -K its term is above 1 again."""

    states = (sj.State("N", 20.0), sj.State("A", 0.1, population=True))
    K: float = sj.parameter(0.01)

    def rates(self, state):
        N, A = state
        net = (self.minimum("limit", nutrient=N / (self.K + N), light=0.5 / (1 + 0.2 * A)) - 0.02) * A
        return -net, net


@pytest.mark.slow
def test_a_likelihood_does_not_leap_over_the_switch_at_which_a_nutrient_runs_out():
    study = sj.Study(
        Bloom(), sj.read_table({"day": [0, 200, 300], "A": [0.1, 20, 20]}), free="K", initial={"N": 20, "A": 0.1}
    )
    for K in (0.1, 0.03, 0.01, 0.003, 0.001):
        end = 20.1 - K * 0.02 / 0.98
        expected = stats.lognorm(0.01, scale=[0.1, end, end]).logpdf([0.1, 20, 20]).sum()
        assert study.log_likelihood({"K": K, "noise.A": 0.01}) == pytest.approx(expected, abs=1e-4)

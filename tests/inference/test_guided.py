"""Sampling by proposals from a surrogate, against posteriors that are known by quadrature. The series are simulated."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from gompertz import Gompertz, gompertz_law, gompertz_series
from scipy import stats

import stoichjax as sj
from stoichjax.inference.bayes import guided
from stoichjax.inference.bayes.chains import run_chains
from stoichjax.inference.bayes.density import Guided, PosteriorDensity, SamplerCoordinates
from stoichjax.inference.bayes.initial import ChainStarts
from stoichjax.inference.bayes.pinned import PinnedStarts
from stoichjax.inference.bayes.prior_density import prior_density
from stoichjax.inference.bayes.records import SamplerSettings
from stoichjax.inference.bayes.surrogate import Surrogate
from stoichjax.inference.diagnostics.mixing import mixing
from stoichjax.inference.likelihood.protocol import Evaluation
from stoichjax.inference.study.study import compiled_study
from support import agrees, moments

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
slow = pytest.mark.slow
TIMES = np.arange(1.0, 7.0)
OPTIONS = {"initial": {"N": 20}, "start": 0, "process": "N"}
SETTINGS = SamplerSettings(chains=2, draws=2000, warmup=100, target_accept=0.8, max_depth=8)
MODE = Evaluation(np.zeros(1), 0.0, np.zeros(1), np.eye(1))


def test_the_acceptance_rate_is_that_of_a_normal_error():
    z = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    expected = 2 * stats.norm.cdf(-0.5 / math.sqrt(2))
    assert guided.acceptance_rate(0.5 * z, 0 * z) == pytest.approx(expected, abs=1e-3)
    assert guided.acceptance_rate(0.5 * 2 * z, -1.5 * z**2) == pytest.approx(expected, abs=1e-3)
    assert guided.acceptance_rate(np.where(z > 0, 0, -np.inf), 0 * z) == pytest.approx(0.5)
    assert guided.acceptance_rate(z - np.inf, 0 * z) == 0


class Rippled(NamedTuple):
    """A likelihood of one x that is normal but for ripples, and cannot be solved above a wall. No solver is needed."""

    ripple: float
    wall: float

    def value(self, x):
        return jnp.where(x[0] < self.wall, -(x[0] ** 2) / 2 + self.ripple * jnp.sin(500 * x[0]), -jnp.inf)

    @property
    def study(self):
        return compiled_study(one_unknown())

    def given_effects(self, x, rtol):
        return Evaluation(x, x[0] ** 2 / 2 - self.ripple * math.sin(500 * x[0]), x, np.eye(1))


def one_unknown():
    data = sj.read_table({"time": TIMES, "N": TIMES})
    known = {"noise.N": 0.2, "process.N": 0.2}
    return sj.Study(Gompertz(), data, free="r", known=known, priors={"r": "lognormal(0, 3)"}, **OPTIONS)


def chain_starts():
    study = one_unknown()
    coordinates = SamplerCoordinates.without_evidence(prior_density(compiled_study(study), study.priors))
    return ChainStarts(coordinates, [np.zeros(1)] * SETTINGS.chains, np.eye(1))


@slow
def test_a_wrong_surrogate_leaves_the_posterior_exact():
    rng = np.random.default_rng(0)
    wrong = Surrogate.normal(
        MODE._replace(x=np.ones(1), curvature=np.eye(1) / 4), np.eye(1), np.zeros(1), PinnedStarts.none(), rng
    )
    coordinates, positions, covariance = chain_starts()
    density = PosteriorDensity(Guided(wrong, Rippled(0.0, 1.0), coordinates.prior), coordinates)
    found = run_chains(density, positions, covariance, SETTINGS._replace(draws=10_000), rng, lambda _: None)
    deviation = (1 + 1 / 9) ** -0.5
    law = stats.truncnorm(-np.inf, 1 / deviation, scale=deviation)
    x = found.x[..., 0]
    assert (x.mean(), x.std()) == pytest.approx((law.mean(), law.std()), abs=4 / math.sqrt(mixing(found.x).ess[0]))
    assert found.transitions.lp == pytest.approx(-(x**2) / 2 + stats.norm.logpdf(x, 0, 3), abs=1e-9)
    assert found.transitions.solver_failed.mean() > 0.3
    assert not found.transitions.diverging.any()


@slow
@pytest.mark.parametrize(("ripple", "usable"), [(0.8, True), (4.0, False)])
def test_a_likelihood_that_cannot_be_learnt_takes_more_proposals_or_is_given_up(ripple, usable, monkeypatch):
    monkeypatch.setattr(guided, "_MOST_ROUNDS", 2)
    exact = Rippled(ripple, 100.0)
    rng = np.random.default_rng(0)
    found = guided.GuidedSampler(exact, exact, 1e-6, chain_starts(), SETTINGS, rng, lambda _: None).run(MODE)
    assert (found is not None) == usable
    if usable:
        assert found.x.shape == (2, 2000, 1)
        assert np.mean(np.diff(found.x, axis=1) == 0) < 0.2


@slow
def test_a_tail_that_the_surrogate_makes_too_thin_is_noticed(monkeypatch):
    narrow = Surrogate.normal(
        MODE._replace(curvature=4 * np.eye(1)), np.eye(1), np.zeros(1), PinnedStarts.none(), np.random.default_rng(0)
    )
    monkeypatch.setattr(Surrogate, "trained", lambda *_: narrow)
    monkeypatch.setattr(guided, "acceptance_rate", lambda *_: 1.0)
    exact = Rippled(0.0, 100.0)
    rng = np.random.default_rng(0)
    assert guided.GuidedSampler(exact, exact, 1e-6, chain_starts(), SETTINGS, rng, lambda _: None).run(MODE) is None


@slow
def test_the_funnels_of_jar_effects_and_of_starts_whose_noise_may_vanish():
    rng = np.random.default_rng(4)
    times = np.arange(6.0)
    series = [gompertz_series(times, rng, K=K, noise=0.1) for K in 100 * np.exp(rng.normal(0, 0.4, 4))]
    table = pd.concat(pd.DataFrame({"jar": f"j{k}", "time": times, "N": one}) for k, one in enumerate(series))
    priors = dict.fromkeys(("noise.N", "process.N", "spread.K"), "halfnormal(0.3)")
    priors |= {"K": "lognormal(4.6, 0.5)", "init.N": "lognormal(3, 1)"}
    data = sj.read_table(table, series="jar")
    posterior = sj.sample(Gompertz(), data, free="K", vary="K", process="N", priors=priors, starts=2)
    assert posterior._settings["surrogate"]

    # The logarithms of all measurements are jointly normal, with log K, the effects and the starts integrated out.
    grid = np.arange(0.02, 1.2, 0.04)
    scales = dict(zip(priors, np.meshgrid(grid / 2, grid * 0.75, grid), strict=False))
    noise, process, spread = (each[..., None, None] ** 2 for each in scales.values())
    mean, unit = gompertz_law(times, 0.5, math.exp(4.6), 1.0, math.exp(3))
    reach = np.outer(*[-np.expm1(-0.5 * times)] * 2)
    own = noise * np.eye(len(times)) + process * unit + spread * reach + np.exp(-0.5 * np.add.outer(times, times))
    residuals = np.log(series) - mean
    centre = residuals.mean(axis=0)
    density = sum(stats.norm.logpdf(each, 0, 0.3) for each in scales.values())
    for covariance, count, squares in (
        (own, len(series) - 1, (residuals - centre).T @ (residuals - centre)),
        (own + len(series) * 0.5**2 * reach, 1, len(series) * np.outer(centre, centre)),
    ):
        density -= (
            count * np.linalg.slogdet(covariance)[1] + np.sum(np.linalg.inv(covariance) * squares, (-1, -2))
        ) / 2
    for name, each in scales.items():
        agrees(posterior.parameters[name], *moments(each, density))
    assert np.mean(posterior["noise.N"] < 0.02) == pytest.approx(
        moments(scales["noise.N"] < 0.02, density)[0], abs=0.03
    )

"""Jar effects and segments, against closed forms and quadrature."""

import numpy as np
import pytest
from coded_notes import codes, numbers_in, only
from scipy import optimize, special, stats

import stoichjax as sj
from stoichjax.inference.likelihood.jar_effects import with_jars_freed
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import SolveOptions
from stoichjax.inference.study.study import likelihood_of
from support import agrees, measured, moments
from toys import Growth

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")


def jars(times, values):
    count = len(values)
    return sj.read_table(
        {"jar": np.repeat(range(count), len(times)), "time": np.tile(times, count), "x": values.ravel()}
    )


def sampled(fit):
    """The log likelihood by importance sampling, and its standard error."""
    return numbers_in(only("laplace_checked", fit.notes))


def test_jar_effects_match_the_linear_mixed_model():
    rng, times = np.random.default_rng(1), np.arange(6.0)
    logs = 0.3 + (0.2 + rng.normal(0, 0.1, (10, 1))) * times + rng.normal(0, 0.2, (10, 6))
    data = jars(times, np.exp(logs))

    def cost(p):
        matrix = p[2] ** 2 * np.eye(6) + p[3] ** 2 * np.outer(times, times)
        return logs.sum() - stats.multivariate_normal((0.4 + p[0]) * times + np.log(p[1]), matrix).logpdf(logs).sum()

    best = optimize.minimize(cost, [-0.2, 1.3, 0.2, 0.1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    fit = sj.fit(Growth(), data, free="trend,init.x", vary="trend", starts=4)
    np.testing.assert_allclose([one.estimate for one in fit.parameters.values()], best.x, rtol=3e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    for end in fit.parameters["spread.trend"][1:3]:
        there = optimize.minimize(lambda p, end=end: cost([*p, end]), best.x[:3], method="Nelder-Mead")
        assert there.fun - best.fun == pytest.approx(1.92, abs=0.02)
    assert fit.study.at(fit.estimates, series="3")[0].trend == fit["each.trend[3]"]
    assert fit.model.trend == fit["trend"]
    assert not fit.warnings


def test_a_spread_that_may_be_zero_has_no_lower_end_by_either_method():
    rng, times = np.random.default_rng(1), np.arange(6.0)
    logs = 0.3 + 0.2 * times + rng.normal(0, 0.2, (10, 6)) + np.linspace(-0.06, 0.06, 10)[:, None] * times
    data = jars(times, np.exp(logs))
    fit = sj.fit(Growth(), data, free="trend,init.x", vary="trend", starts=2, intervals="curvature")
    line = stats.linregress(np.tile(times, 10), logs.ravel())
    pooled = -30 * np.log(2 * np.pi * np.e * np.var(logs - line.slope * times)) - logs.sum()
    assert 0.3 < fit.log_likelihood - pooled < 1.9
    assert np.isnan(fit.parameters["spread.trend"].lower)


def test_segments_match_the_random_walk_model():
    rng, times = np.random.default_rng(2), np.arange(60.0)
    jumps = np.minimum(times // 5, 11).astype(int)
    logs = 0.1 * times + np.cumsum(rng.normal(0, 0.5, 12))[jumps] + rng.normal(0, 0.1, 60)

    def cost(p):
        matrix = p[2] ** 2 * np.eye(60) + p[3] ** 2 * np.minimum.outer(jumps, jumps)
        return logs.sum() - stats.multivariate_normal((0.4 + p[0]) * times + np.log(p[1]), matrix).logpdf(logs)

    best = optimize.minimize(cost, [-0.3, 1, 0.1, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    fit = sj.fit(Growth(), sj.read_table({"time": times, "x": np.exp(logs)}), free="trend", segment=5, starts=4)
    np.testing.assert_allclose([one.estimate for one in fit.parameters.values()], best.x, rtol=3e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert np.isnan(fit.plot()[0, 0].lines[0].get_ydata()).sum() == 11


@pytest.mark.slow
def test_the_posterior_of_segments_is_that_of_the_random_walk_model():
    rng, times = np.random.default_rng(2), np.arange(40.0)
    jumps = (times // 5).astype(int)
    logs = 0.1 * times + np.cumsum(rng.normal(0, 0.3, 8) * (np.arange(8) > 0))[jumps] + rng.normal(0, 0.2, 40)
    study = sj.Study(
        Growth(), jars(times, np.exp(logs)[None]), free="trend", segment=5, initial={"x": 1}, known={"noise.x": 0.2}
    )
    posterior = sj.sample(study, priors={"trend": "normal(0, 1)"}, starts=3, target_accept=0.9)
    trends, drifts = np.linspace(-0.5, -0.1, 201), np.linspace(0.0025, 1.5, 300)
    laws = (stats.multivariate_normal(cov=0.04 * np.eye(40) + d**2 * np.minimum.outer(jumps, jumps)) for d in drifts)
    density = np.array([law.logpdf(logs - np.outer(0.4 + trends, times)) for law in laws])
    density += stats.norm.logpdf(trends) + stats.halfnorm(0, 0.5).logpdf(drifts)[:, None]
    for name, grid in zip(("trend", "drift"), np.meshgrid(trends, drifts), strict=True):
        agrees(posterior.parameters[name], *moments(grid, density))
    assert posterior.plot().shape == (1, 1)


def test_jar_effects_on_counts_match_quadrature():
    rng, times = np.random.default_rng(4), np.arange(5.0)
    counts = rng.poisson(2 * np.exp((0.4 * rng.lognormal(0, 0.5, (5, 1)) - 0.1) * times))
    fit = sj.fit(
        Growth(), jars(times, counts), free="birth", vary="birth", initial={"x": 2}, noise={"x": "poisson"}, starts=4
    )
    z = np.linspace(-6, 6, 1201)

    def cost(p):
        rates = np.minimum(p[0] * np.exp(p[1] * z), 20) - 0.1
        each = stats.poisson.logpmf(counts[:, None], 2 * np.exp(rates[:, None] * times)).sum(axis=-1)
        return -special.logsumexp(each + stats.norm.logpdf(z), axis=1, b=z[1] - z[0]).sum()

    best, found = optimize.minimize(cost, [0.4, 0.5], method="Nelder-Mead"), [fit["birth"], fit["spread.birth"]]
    assert cost(found) - best.fun < 0.02
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.3)
    value, error = sampled(fit)
    assert abs(value + cost(found)) < 4 * error + 0.005 < 0.3
    assert numbers_in(only("few_jars", fit.warnings))[0] == 5


class Mirrored(sj.Model):
    """The rate peaks at r = 1 and at r = -1."""

    states = (sj.State("x", 1.0, population=True),)
    r: float = sj.parameter(0.0, range=(-np.inf, np.inf))
    tilt: float = sj.parameter(0.0)

    def rates(self, state):
        return ((self.r**2 / (1 + self.r**4) + self.tilt * self.r) * state[0],)


@pytest.mark.slow
def test_a_poor_approximation_is_reported():
    # Each jar has several equal optima, of which Laplace's method counts one.
    rng, times = np.random.default_rng(0), np.arange(4.0)
    logs = 0.15 * times + rng.normal(0, 0.3, (12, 4))
    known = {"noise.x": 0.3, "spread.r": 0.5}
    fit = sj.fit(Mirrored(), jars(times, np.exp(logs)), free="init.x", vary="r", known=known, starts=2)
    r = np.linspace(-3, 3, 1201)
    medians = fit["init.x"] * np.exp((r**2 / (1 + r**4))[:, None] * times)
    each = stats.lognorm(0.3, scale=medians).logpdf(np.exp(logs)[:, None]).sum(axis=-1)
    exact = special.logsumexp(each + stats.norm(0, 0.5).logpdf(r), axis=1, b=r[1] - r[0]).sum()
    assert abs(fit.log_likelihood - exact) > 2
    assert {"laplace_inaccurate", "laplace_unchecked"} & set(codes(fit.warnings))


def test_a_jar_that_is_trapped_on_its_own_is_freed():
    times = np.arange(4.0)
    data = jars(times, np.exp(np.outer([0.6, 0.6], times)))
    study = sj.Study(
        Mirrored(tilt=0.1), data, vary="r", free="r", initial={"x": 1}, known={"noise.x": 0.3, "spread.r": 2}
    )
    objective = Objective(likelihood_of(study), SolveOptions(1e-6))
    moved = with_jars_freed(objective, np.array([0.0, 1.0, -1.0]), np.random.default_rng(1))
    assert moved[1] == 1
    assert moved[2] > 0


@pytest.mark.slow
def test_the_gradient_of_the_integrated_likelihood_matches_differences():
    rng, days = np.random.default_rng(0), np.arange(0, 13, 2.0)
    algae = np.where(rng.uniform(size=21) < 0.2, "<0.3", rng.lognormal(-1, 0.5, 21).astype(str))
    columns = {"jar": np.repeat(range(3), 7), "day": np.tile(days, 3), "x": algae, "n": rng.poisson(4, 21)}
    data = sj.read_table(columns, observe={"x": "x", "y": "n*0.1"})
    study = sj.Study(
        sj.model("rosenzweig_macarthur"), data, free="r,e,factor.y", vary="e,r,init.x", noise={"y": "negbin"}, segment=6
    )
    objective = Objective(likelihood_of(study), SolveOptions(1e-11), marginal=True)
    x = objective.study.coordinates.guess + rng.normal(0, 0.05, len(study.names))
    slopes = [(objective(x + h, -np.inf).value - objective(x - h, -np.inf).value) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(objective(x).gradient, slopes, atol=2e-3)


@pytest.mark.slow
def test_jar_effects_on_the_measured_daphnia():
    observe = {"x": "algae", "y": "daphnia*0.045"}
    data = sj.read_table(measured("daphnia/daphnia_20C.csv"), time="day", series="jar", observe=observe)
    free = "r=0.001:10,b=0.001:5,k=0.0005:1000,k2=0.01:50,e=0.01:1,d=0.005:1,init.x=0.05:50,init.y=0.02:5"
    model = sj.model("rosenzweig_macarthur")
    fit = sj.fit(model, data, free=free, vary="k", noise={"y": "negbin"}, starts=24, intervals="curvature")
    assert fit.converged
    assert sampled(fit)[0] == pytest.approx(fit.log_likelihood, abs=0.5)
    assert fit.log_likelihood > -750

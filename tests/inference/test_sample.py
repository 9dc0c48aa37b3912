import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from coded_notes import codes
from numpyro.infer.util import log_density
from scipy import stats

import stoichjax as sj
from stoichjax.inference.bayes.chains import run_chains
from stoichjax.inference.bayes.density import PosteriorDensity, SamplerCoordinates
from stoichjax.inference.bayes.prior_density import prior_density
from stoichjax.inference.bayes.records import SamplerSettings
from stoichjax.inference.study.prior_text import FAMILIES, distribution
from stoichjax.inference.study.study import likelihood_of
from support import SAMPLES, agrees, measured, moments

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
TIMES = np.arange(6.0)
LOGS = 0.25 * TIMES + np.random.default_rng(0).normal(0, 0.3, 6)
KNOWN = {"initial": {"x": 1}, "known": {"noise.x": 0.3}, "starts": 12}


class Growth(sj.Model):
    """Exponential growth at the rate r, or r^2 where `square` is 1. It is undefined beyond r = wall."""

    states = (sj.State("x", 1.0, population=True),)
    r: float = sj.parameter(0.2, range=(-np.inf, np.inf))
    share: float = sj.parameter(0.5, range=(0, 1))
    square: float = sj.parameter(0.0)
    wall: float = sj.parameter(100.0)

    def rates(self, state):
        rate = self.r + self.square * (self.r**2 - self.r) + self.share - 0.5
        return ((rate + 0 * jnp.sqrt(self.wall - self.r)) * state[0],)


def line():
    return sj.read_table({"time": TIMES, "x": np.exp(LOGS)})


@pytest.fixture(scope="module")
def posterior():
    return sj.sample(Growth(), line(), free="r", priors={"r": "normal(0.1, 0.05)"}, **KNOWN)


def test_the_conjugate_posterior(posterior):
    precision = 0.05**-2 + TIMES @ TIMES / 0.09
    agrees(posterior.parameters["r"], (0.1 / 0.05**2 + TIMES @ LOGS / 0.09) / precision, precision**-0.5)
    assert (posterior.trusted, posterior.warnings, posterior.divergences) == (True, (), 0)
    again = sj.sample(posterior.study, starts=12)
    np.testing.assert_array_equal(again["r"], posterior["r"])
    assert not np.array_equal(again["r"][0], again["r"][1])


@pytest.mark.slow
def test_the_density_for_a_users_own_sampler(posterior):
    expected = (
        stats.norm(0.1, 0.05).logpdf(0.2) + stats.lognorm(0.3, scale=np.exp(0.2 * TIMES)).logpdf(np.exp(LOGS)).sum()
    )
    assert float(posterior.study.log_density({"r": 0.2})) == pytest.approx(expected, abs=1e-6)
    assert float(log_density(posterior.study.numpyro_model(), (), {}, {"r": 0.2})[0]) == pytest.approx(
        expected, abs=1e-6
    )


def test_a_failed_solve_is_rejected_and_is_no_divergence():
    wall = TIMES @ LOGS / (TIMES @ TIMES) + 0.01
    found = sj.sample(Growth(wall=wall), line(), free="r", priors={"r": "normal(0, 10)"}, draws=3000, **KNOWN)
    grid = np.linspace(-1, wall, 5000)
    agrees(found.parameters["r"], *moments(grid, stats.norm(grid[:, None] * TIMES, 0.3).logpdf(LOGS).sum(axis=1)))
    assert found.solver_failures > 500
    assert found.divergences == 0
    assert "solver_failures" in codes(found.warnings)


def test_a_chain_starts_with_its_true_potential():
    # The guess of the covariance is so wide that every first trajectory diverges.
    study = sj.Study(Growth(), line(), free="r", initial={"x": 1}, known={"noise.x": 0.3})
    likelihood = likelihood_of(study)
    coordinates = SamplerCoordinates.without_evidence(prior_density(likelihood.study, study.priors))
    density = PosteriorDensity(likelihood.traced(1e-6), coordinates)
    settings = SamplerSettings(chains=8, draws=8, warmup=0, target_accept=0.8, max_depth=8)
    found = run_chains(density, [np.ones(1)] * 8, np.full((1, 1), 1e3), settings, np.random.default_rng(0), print)
    start = study.log_density([0.2]) + np.log(0.2)
    assert found.transitions.lp.min() > start - 10


def test_a_rival_optimum_that_the_chains_miss_is_reported():
    found = sj.sample(Growth(square=1), line(), free="r=-2:2", priors={"r": "normal(0, 10)"}, **KNOWN)
    assert len(set(np.sign(found["r"]).ravel())) == 1
    assert not found.trusted
    assert "unvisited_mode" in codes(found.warnings)


@pytest.mark.slow
def test_the_mode_that_a_prior_favours_is_found_far_from_the_likelihoods():
    # The likelihood holds a lesser mode in the prior's tail, behind a barrier that no chain crosses.
    centre = TIMES @ LOGS / (TIMES @ TIMES) - 0.09
    options = KNOWN | {"known": {"noise.x": 0.1}, "priors": {"r": f"studentt(3, {centre}, 1e-6)"}}
    found = sj.sample(Growth(), line(), free="r", draws=200, **options)
    grid = centre + np.linspace(-0.05, 0.2, 250_001)
    density = stats.norm(grid[:, None] * TIMES, 0.1).logpdf(LOGS).sum(axis=1) + stats.t(3, centre, 1e-6).logpdf(grid)
    assert found.parameters["r"].median == pytest.approx(moments(grid, density)[0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_draws_of_a_prior_follow_its_density(family):
    rng = np.random.default_rng(0)
    arguments = (2.0, 3.0, 0.5)[: len(FAMILIES[family].arguments)]
    draws = [FAMILIES[family].draw(rng, *arguments) for _ in range(20_000)]
    grid = np.linspace(*np.quantile(draws, [0.2, 0.6]), 2000)
    assert np.exp(distribution(family, arguments).log_prob(grid)).mean() * np.ptp(grid) == pytest.approx(0.4, abs=0.015)


def test_short_chains_are_not_trusted(posterior, tmp_path):
    short = sj.sample(posterior.study, draws=20, starts=2)
    assert "few_effective_draws" in codes(short.warnings)
    short.save(tmp_path / "short.nc")
    assert codes(sj.load(tmp_path / "short.nc", model=Growth()).warnings) == codes(short.warnings)


@pytest.mark.slow
def test_jar_effects_on_a_bounded_parameter_with_a_numpyro_prior():
    rng, prior = np.random.default_rng(3), dist.Weibull(0.7, 1.5)
    logs = (0.1 + rng.normal(0, 0.08, (4, 1))) * TIMES + rng.normal(0, 0.3, (4, 6))
    data = sj.read_table({"jar": np.repeat(range(4), 6), "time": np.tile(TIMES, 4), "x": np.exp(logs).ravel()})
    priors = {"spread.share": prior, "share": "beta(3, 2)"}
    found = sj.sample(Growth(r=0), data, free="share", vary="share", priors=priors, **KNOWN)
    # Quadrature over the centre, the spread and each jar's standardised effect.
    centre, spread = np.meshgrid(np.linspace(0.005, 0.995, 199), np.linspace(0.005, 3, 300))
    z = np.linspace(-6, 6, 241)
    share = stats.logistic.cdf(stats.logistic.ppf(centre)[..., None] + spread[..., None] * z)
    total = stats.beta(3, 2).logpdf(centre) + stats.weibull_min(1.5, scale=0.7).logpdf(spread)
    for slope in logs @ TIMES / (TIMES @ TIMES):
        total += np.log(np.exp(-0.5 * (share - 0.5 - slope) ** 2 * (TIMES @ TIMES) / 0.09 - z**2 / 2).sum(-1) + 1e-300)
    agrees(found.parameters["share"], *moments(centre, total))
    agrees(found.parameters["spread.share"], *moments(spread, total))

    def density(v):
        own = np.array([v[f"each.share[{jar}]"] for jar in range(4)])
        effects = stats.norm(stats.logistic.ppf(v["share"]), v["spread.share"]).logpdf(stats.logistic.ppf(own))
        measured = stats.lognorm(0.3, scale=np.exp((own[:, None] - 0.5) * TIMES)).logpdf(np.exp(logs))
        priors = stats.beta(3, 2).logpdf(v["share"]) + stats.weibull_min(1.5, scale=0.7).logpdf(v["spread.share"])
        return priors + np.sum(effects - np.log(own * (1 - own))) + measured.sum()

    values = found.estimates
    assert float(found.study.log_density(values)) == pytest.approx(density(values), abs=1e-6)
    assert float(log_density(found.study.numpyro_model(), (), {}, values)[0]) == pytest.approx(
        density(values), abs=1e-6
    )
    assert found.study.log_density(values | {"share": 1.2}) == -np.inf


def test_arviz_opens_the_file_and_agrees(posterior, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
    posterior.save(path := tmp_path / "posterior.nc")
    opened, summary = arviz.from_netcdf(path), posterior.parameters["r"]
    assert float(arviz.ess(opened)["r"]) == pytest.approx(summary.ess, rel=0.05)
    assert float(arviz.rhat(opened)["r"]) == pytest.approx(summary.r_hat, abs=1e-6)
    medians = np.exp(posterior["r"][..., None] * TIMES)
    np.testing.assert_allclose(opened.log_likelihood["y"], stats.lognorm(0.3, scale=medians).logpdf(np.exp(LOGS)))
    assert np.std(np.log(opened.posterior_predictive["y"].values / medians)) == pytest.approx(0.3, rel=0.03)
    np.testing.assert_allclose(opened.observed_data["y"], np.exp(LOGS))
    assert str(sj.load(path, model=Growth())) == str(posterior)

    wrong = sj.sample(posterior.study, priors={"r": "normal(-0.1, 0.001)"}, starts=2)
    rows = sj.compare({"wrong": wrong, "right": posterior}).rows
    precision = 0.05**-2 + (TIMES @ TIMES - TIMES**2) / 0.09
    mean = (0.1 / 0.05**2 + (TIMES @ LOGS - TIMES * LOGS) / 0.09) / precision
    exact = stats.norm(mean * TIMES, np.sqrt(0.09 + TIMES**2 / precision)).logpdf(LOGS) - LOGS
    assert list(rows) == ["right", "wrong"]
    assert rows["right"]["elpd_loo"] == pytest.approx(exact.sum(), abs=0.25)


@pytest.mark.slow
def test_the_lynx_and_hare_posterior_is_stans(cli, tmp_path):
    stan = {
        "alpha": ("normal(1,0.5)", 0.54686, 0.06306),
        "beta": ("normal(0.05,0.05)", 0.027747, 0.004155),
        "gamma": ("normal(1,0.5)", 0.80010, 0.08937),
        "delta": ("normal(0.05,0.05)", 0.024086, 0.003528),
        "init.x": ("lognormal(2.302585,1)", 34.035, 2.917),
        "init.y": ("lognormal(2.302585,1)", 5.9359, 0.5306),
        "noise.x": ("lognormal(-1,1)", 0.24806, 0.04326),
        "noise.y": ("lognormal(-1,1)", 0.25102, 0.04359),
    }
    flags = ["--observe", "x=hare", "--observe", "y=lynx", "--free", "alpha,beta,gamma,delta", "--json"]
    flags += [f"--prior={name}={prior}" for name, (prior, *_) in stan.items()]
    document = cli("sample", "lotka_volterra", measured("lynx_hare/pelts.csv"), *flags).json
    assert (document["divergences"], document["solver_failures"]) == (0, 0)
    for name, (_, mean, sd) in stan.items():
        assert document["parameters"][name]["mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert document["parameters"][name]["sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
def test_commands_on_a_users_model(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import stoichjax as sj\n\nclass Mine(sj.Model):\n    states = (sj.State('x', 1.0, population=True),)\n"
        "    r: float = sj.parameter(0.2)\n    def rates(self, state):\n        return (self.r * state[0],)\n"
    )
    (tmp_path / "jar.csv").write_text(
        "time,x\n" + "".join(f"{t},{x}\n" for t, x in zip(TIMES, np.exp(LOGS), strict=True))
    )
    study = [f"{tmp_path / 'mine.py'}:Mine", tmp_path / "jar.csv", "--free", "r", "--starts", 4]
    figures = [f"--plot{kind}={tmp_path}/figure{kind}.png" for kind in ("", "-pairs", "-traces", "-priors")]
    outcome = cli("sample", *study, "--draws", 100, "--out", tmp_path / "a.nc", *figures)
    assert "lognormal(-1.61, 2) (default)" in outcome.out
    assert len(list(tmp_path.glob("*.png"))) == 4
    assert len(sj.load(tmp_path / "a.nc").draws(50)["r"]) == 50
    for name, more in (("b", []), ("c", ["--init", "x=9"])):
        assert cli("fit", *study, *more, "--out", tmp_path / f"{name}.nc").code == 0
    assert list(cli("compare", tmp_path / "c.nc", tmp_path / "b.nc", "--json").json["models"]) == ["b", "c"]
    assert "two or more fits" in cli("compare", tmp_path / "a.nc", tmp_path / "b.nc").err


def test_a_saved_sample_still_opens():
    posterior = sj.load(SAMPLES / "v1" / "posterior.nc")
    assert posterior["alpha"].shape == (2, 10)
    assert posterior.study.priors["alpha"].text == "normal(0.5, 0.2) on [0, inf]"
    assert posterior.model.alpha == np.median(posterior["alpha"])

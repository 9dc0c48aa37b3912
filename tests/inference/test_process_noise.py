"""The filter for process noise, against laws that are known exactly. All series are simulated, bar the great tits."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from coded_notes import codes
from gompertz import Gompertz, gompertz_law, gompertz_series
from scipy import integrate, linalg, optimize, stats

import stoichjax as sj
from stoichjax.inference.diagnostics.process import (
    inflated_likelihood,
    particle_check,
    unseparated_noise,
    vanishing_noises,
)
from stoichjax.inference.diagnostics.residuals import probabilities
from stoichjax.inference.fit import fit_study
from stoichjax.inference.likelihood.objective import Objective
from stoichjax.inference.likelihood.protocol import Evaluation, SampledLikelihood, SolveOptions
from stoichjax.inference.optimise.profiles import DOWN, UP, Halt, ProfileSide
from stoichjax.inference.optimise.small_samples import critical_roots
from stoichjax.inference.study.study import compiled_study, likelihood_of
from support import SAMPLES, measured

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
slow = pytest.mark.slow


class Logistic(Gompertz):
    def rates(self, state):
        return (self.r * state[0] * (1 - state[0] / self.K),)

    def derived(self, state):
        return dict.fromkeys(("counted", "clumped", "weighed"), state[0])


def lognormal_density(values, mean, covariance, noise):
    law = stats.multivariate_normal(mean, covariance + noise**2 * np.eye(len(mean)))
    return law.logpdf(np.log(values)) - np.log(values).sum()


def position(study, values):
    return compiled_study(study).coordinates.of(np.array([values[name] for name in study.names]))


def evaluate(study, values, rtol=1e-8):
    return likelihood_of(study).joint(position(study, values), SolveOptions(rtol))


def slopes_by_logarithm(function, values, names, step=1e-5):
    def moved(name, sign):
        return function(values | {name: values[name] * math.exp(sign * step)})

    return np.array([(moved(name, 1) - moved(name, -1)) / (2 * step) for name in names])


TIMES = np.cumsum(np.random.default_rng(1).choice([0.5, 1.0, 1.0, 4.0], 80))
VALUES = gompertz_series(TIMES, np.random.default_rng(2))
TRUTH = {"r": 0.5, "K": 100.0, "noise.N": 0.2, "process.N": 0.3}


def exact(values):
    law = gompertz_law(TIMES, values["r"], values["K"], values["process.N"])
    return lognormal_density(VALUES, *law, values["noise.N"])


def gompertz_study(values=VALUES, **options):
    data = sj.read_table({"time": TIMES, "N": values})
    return sj.Study(Gompertz(), data, **{"free": "r,K", "initial": {"N": 20}, "start": 0, "process": "N"} | options)


@pytest.fixture(scope="module")
def fitted():
    return sj.fit(gompertz_study())


@slow
@pytest.mark.parametrize("changes", [{}, {"r": 15.0, "process.N": 1.5}, {"r": 0.01}, {"noise.N": 1e-3}, {"r": 3e3}])
def test_gompertz_has_the_exact_kalman_likelihood(changes):
    study = gompertz_study()
    values = TRUTH | changes
    found = evaluate(study, values)
    assert -found.value == pytest.approx(exact(values), abs=2e-3)
    assert -found.gradient == pytest.approx(slopes_by_logarithm(exact, values, study.names), abs=0.02)


@slow
def test_the_likelihood_is_a_function_for_jax():
    value, gradient = jax.value_and_grad(gompertz_study().log_likelihood)(TRUTH)
    assert value == pytest.approx(exact(TRUTH), abs=2e-3)
    assert gradient["r"] * TRUTH["r"] == pytest.approx(slopes_by_logarithm(exact, TRUTH, ["r"])[0], abs=0.01)


@slow
def test_a_fit_finds_the_exact_maximum_and_the_particles_agree(fitted):
    best = optimize.minimize(lambda x: -exact(dict(zip(TRUTH, np.exp(x), strict=True))), np.log(list(TRUTH.values())))
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert [fitted[name] for name in TRUTH] == pytest.approx(np.exp(best.x), rel=0.01)
    assert "filter_checked" in codes(fitted.notes)
    particles = fitted.to_dict()["particle_filter"]
    assert particles["log_likelihood"] == pytest.approx(-best.fun, abs=3 * particles["standard_error"] + 0.05)
    assert particles["standard_error"] < 0.2


@slow
def test_smoothed_states_are_those_given_all_measurements(fitted):
    states = fitted.states()
    mean, covariance = gompertz_law(np.append(states.time, TIMES), fitted["r"], fitted["K"], fitted["process.N"])
    count = len(states)
    of_data = covariance[count:, count:] + fitted["noise.N"] ** 2 * np.eye(len(TIMES))
    gain = np.linalg.solve(of_data, covariance[count:, :count]).T
    deviation = np.sqrt(np.diag(covariance[:count, :count] - gain @ covariance[count:, :count]))
    centre = mean[:count] + gain @ (np.log(VALUES) - mean[count:])
    assert count > 2 * len(TIMES)
    assert np.log(states.estimate.to_numpy()) == pytest.approx(centre, abs=1e-3)
    assert np.log(states.upper / states.lower).to_numpy() == pytest.approx(2 * 1.96 * deviation, rel=0.02, abs=1e-4)

    (last,) = likelihood_of(fitted.study).hindsight.last_states(position(fitted.study, fitted.estimates))
    assert (last.mean[0], last.covariance[0, 0]) == pytest.approx((centre[-1], deviation[-1] ** 2), abs=1e-4)
    whitened = np.linalg.solve(np.linalg.cholesky(of_data), np.log(VALUES) - mean[count:])
    assert fitted.residuals().residual.to_numpy() == pytest.approx(whitened, abs=1e-3)


@slow
def test_white_noise_cannot_be_put_down_to_either_kind(fitted):
    assert "noise_not_separated" not in codes(sj.fit(gompertz_study(known={"noise.N": 0.2}), starts=2).warnings)
    white = gompertz_series(TIMES, np.random.default_rng(3), r=20.0, s=1.0)
    assert "noise_not_separated" in codes(sj.fit(gompertz_study(white, free="r=0.01:50,K"), starts=2).warnings)


@slow
@pytest.mark.parametrize(("noise", "vanishing"), [(0.0, ["noise.N"]), (0.2, []), (0.3, ["process.N"])])
def test_without_profiles_one_refit_tells_whether_a_noise_may_vanish(noise, vanishing):
    values = gompertz_series(TIMES, np.random.default_rng(2), noise=noise)

    def best_without(name):
        def misfit(x):
            at = dict(zip(TRUTH, np.exp(x), strict=True)) | {name: 0.0}
            return -lognormal_density(values, *gompertz_law(TIMES, at["r"], at["K"], at["process.N"]), at["noise.N"])

        return -optimize.minimize(misfit, np.log(list(TRUTH.values()))).fun

    assert [name for name in ("noise.N", "process.N") if best_without(name) > best_without("") - 1.92] == vanishing
    fit = fit_study(gompertz_study(values), 0, 2, "curvature", lambda _: None).result
    assert not fit.profiles
    assert list(fit.undetermined) == vanishing
    assert ("noise_not_separated" in codes(fit.warnings)) == bool(vanishing)


@slow
def test_a_start_that_matches_its_sample_does_not_draw_the_noise_to_zero():
    rng = np.random.default_rng(9)
    times = np.arange(6.0)
    jars = [pd.DataFrame({"jar": f"j{k}", "time": times, "N": gompertz_series(times, rng)}) for k in range(30)]
    data = sj.read_table(pd.concat(jars), series="jar")
    fit = sj.fit(Gompertz(), data, known={"r": 0.5}, free="K", process="N", starts=2, intervals="curvature")

    def restricted(K, noise, s):
        """Each start is integrated out, as one more normal term that is wide."""
        mean, covariance = gompertz_law(times, 0.5, K, s)
        reach = 100 * np.exp(-0.5 * times)
        return sum(lognormal_density(jar.N, mean, covariance + np.outer(reach, reach), noise) for jar in jars)

    best = optimize.minimize(lambda x: -restricted(*np.exp(x)), np.log([100, 0.2, 0.3]), method="Nelder-Mead")
    assert [fit["K"], fit["noise.N"], fit["process.N"]] == pytest.approx(np.exp(best.x), rel=0.05)
    start = [fit[f"init.N[j{k}]"] for k in range(30)]
    laws = (gompertz_law(times, 0.5, fit["K"], fit["process.N"], one) for one in start)
    plain = sum(lognormal_density(jar.N, *law, fit["noise.N"]) for jar, law in zip(jars, laws, strict=True))
    assert fit.log_likelihood == pytest.approx(plain, abs=2e-3)


@slow
def test_jar_effects_are_integrated_out():
    rng = np.random.default_rng(5)
    times = np.arange(1.0, 9.0)
    capacities = 100 * np.exp(rng.normal(0, 0.4, 6))
    series = [gompertz_series(times, rng, K=K) for K in capacities]
    table = pd.concat(pd.DataFrame({"jar": f"j{k}", "time": times, "N": one}) for k, one in enumerate(series))
    options = {"free": "K", "vary": "K", "initial": {"N": 20}, "start": 0, "process": "N", "known": {"noise.N": 0.2}}
    fit = sj.fit(Gompertz(), sj.read_table(table, series="jar"), starts=2, intervals="curvature", **options)

    def integrated(K, spread, s):
        mean, covariance = gompertz_law(times, 0.5, K, s)
        reach = spread * -np.expm1(-0.5 * times)
        return sum(lognormal_density(one, mean, covariance + np.outer(reach, reach), 0.2) for one in series)

    best = optimize.minimize(lambda x: -integrated(*np.exp(x)), np.log([100, 0.4, 0.3]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert [fit["K"], fit["spread.K"], fit["process.N"]] == pytest.approx(np.exp(best.x), rel=0.03)


class Lit(sj.Model):
    """A signed, hidden temperature drives the growth of algae, which light adds to for a share of each day."""

    forcing_period = 1.0
    states = (sj.State("A", 1.0, population=True), sj.State("T", 0.5, signed=True), sj.State("B", 0.0, population=True))
    day: float = sj.parameter(0.4, range=(0, 1))
    relax: float = sj.parameter(0.8)
    loss: float = sj.parameter(0.1)

    def rates(self, state, t):
        A, T, B = state
        return (self.jump("light", t % 1.0, self.day, on=1.0, off=0.0) + T - self.loss) * A, -self.relax * T, A * B


@slow
def test_hidden_states_inputs_events_and_jumps_in_time():
    times = np.array([0.7, 1.5, 1.5, 3.2, 4.0, 6.9, 7.25])
    values = np.exp(np.random.default_rng(6).normal(0, 0.5, len(times)))
    study = sj.Study(
        Lit(),
        sj.read_table({"time": times, "A": values}),
        free="day,relax",
        initial={"A": 1},
        start=0,
        process="A,T,B",
        known={"process.B": 0.3},
        inputs={"loss": sj.Input([0, 2.5], [0.1, 0.6])},
        events=[sj.Event(4.0, multiply={"A": 0.5})],
    )

    def by_integrals(v):
        def felt(s, t):
            return -np.expm1(-v["relax"] * (t - s)) / v["relax"]

        def covariance(a, b):
            shared = integrate.quad(lambda s: felt(s, a) * felt(s, b), 0, min(a, b))[0]
            return v["process.T"] ** 2 * shared + v["process.A"] ** 2 * min(a, b)

        light = np.floor(times) * v["day"] + np.minimum(times % 1, v["day"])
        lost = 0.1 * times + 0.5 * np.maximum(times - 2.5, 0) + math.log(2) * (times > 4)
        matrix = np.array([[covariance(a, b) for a in times] for b in times])
        return lognormal_density(values, light + 0.5 * felt(0, times) - lost, matrix, v["noise.A"])

    at = {"day": 0.4, "relax": 0.8, "noise.A": 0.2, "process.A": 0.1, "process.T": 0.4}
    found = evaluate(study, at)
    assert -found.value == pytest.approx(by_integrals(at), abs=1e-3)
    assert -found.gradient == pytest.approx(slopes_by_logarithm(by_integrals, at, study.names), abs=5e-3)


def on_a_grid(rate, s, start, densities, span):
    """Each measurement's one-step log density, a unit of time apart, from the Fokker-Planck equation of log N."""
    z, width = np.linspace(*span, 400, retstep=True)
    drift = rate(np.exp(z)) / (2 * width)
    diffusion = s**2 / (2 * width**2)
    flows = np.diag((diffusion + drift)[:-1], -1) + np.diag((diffusion - drift)[1:], 1)
    year = linalg.expm(flows - np.diag(flows.sum(axis=0)))
    law = np.maximum(0, 1 - np.abs(z - math.log(start)) / width)
    found = []
    for density in densities:
        law = year @ law * density(np.exp(z))
        found.append(math.log(law.sum()))
        law /= law.sum()
    return np.array(found)


@slow
def test_low_counts_zeros_and_limits_of_all_kinds_of_noise():
    rng = np.random.default_rng(7)
    laws = {
        "counted": stats.poisson,
        "clumped": lambda mean: stats.nbinom(2.0, 2.0 / (2.0 + mean)),
        "N": lambda mean: stats.norm(mean, 0.5),
        "weighed": lambda mean: stats.lognorm(0.4, scale=mean),
    }
    limits = {"clumped": 2, "N": 0.6, "weighed": 0.7}
    names = list(laws) * 10
    times = np.arange(1.0, len(names) + 1)
    truth = gompertz_series(times, rng, K=1.0, s=0.4, noise=0.0).clip(max=4)
    values = np.array([laws[name](mean).rvs(random_state=rng) for name, mean in zip(names, truth, strict=True)])
    table = {name: np.where(np.array(names) == name, values, np.nan) for name in laws}
    kinds = {"counted": "poisson", "clumped": "negbin", "N": "normal"}
    options = {"free": "r,K", "initial": {"N": 1}, "start": 0, "process": "N", "noise": kinds, "limits": limits}
    study = sj.Study(
        Logistic(), sj.read_table({"time": times, **table}, observe={name: name for name in laws}), **options
    )
    at = {"r": 0.5, "K": 1.2, "process.N": 0.4, "noise.clumped": 2.0, "noise.N": 0.5, "noise.weighed": 0.4}

    def density(name, y):
        if y < limits.get(name, -np.inf):
            return lambda mean: laws[name](mean).cdf(limits[name] - (name == "clumped"))
        return lambda mean: laws[name](mean).pmf(y) if name in ("counted", "clumped") else laws[name](mean).pdf(y)

    expected = on_a_grid(lambda N: 0.5 * (1 - N / 1.2), 0.4, 1.0, map(density, names, values), (-6, 3))
    assert (table["counted"] == 0).any()
    assert all((table[name] < limit).any() for name, limit in limits.items())
    likelihood = likelihood_of(study)
    x = position(study, at)
    pointwise = likelihood.pointwise(x, 1e-8)
    in_time = np.argsort(np.concatenate([channel.time for channel in study.channels]))
    assert pointwise.log_density[in_time] == pytest.approx(expected, abs=0.15)
    assert pointwise.log_density.sum() == pytest.approx(expected.sum(), abs=0.3)

    less, at_most = probabilities(likelihood.study, pointwise)
    spans = np.concatenate([channel.below | channel.noise.counts for channel in study.channels])
    assert (at_most - less)[spans] == pytest.approx(np.exp(pointwise.log_density[spans]), abs=2e-3)
    numeric = slopes_by_logarithm(lambda v: evaluate(study, v, 1e-12).value, at, study.names, step=1e-4)
    assert evaluate(study, at, 1e-12).gradient == pytest.approx(numeric, abs=2e-3)
    particles = likelihood.hindsight.particle_likelihood(x, np.random.default_rng(0))
    assert particles.log_likelihood == pytest.approx(expected.sum(), abs=3 * particles.standard_error + 0.03)


@slow
def test_the_great_tits_and_their_ridge():
    data = sj.read_table(
        pd.read_csv(measured("parus/parus.csv"), sep=";", comment="#"), time="year", observe={"N": "pop"}
    )
    study = sj.Study(Logistic(), data, free="r,K", initial={"N": 150.4817}, noise={"N": "poisson"}, process="N")
    r, K, s = 2.750088, 211.7153, 0.5673722
    at = {"r": r - s**2 / 2, "K": K * (1 - s**2 / (2 * r)), "process.N": s}
    assert -evaluate(study, at).value == pytest.approx(-141.83, abs=0.5)
    fit = sj.fit(study)
    assert "trades off against process.N" in fit.undetermined["r"]
    assert fit.parameters["r"].lower < 1.9
    assert fit.parameters["K"].identified


class ClosedJar(sj.Model):
    """Algae with a quota, limited by that or by light. Free phosphorus and theirs add up to a constant."""

    states = (sj.State("A", 0.5, population=True), sj.State("Q", 0.02, quota_of="A"), sj.State("P", 0.02))
    mu: float = sj.parameter(1.0)
    light: float = sj.parameter(0.55)

    def rates(self, state):
        A, Q, P = state
        growth = self.mu * self.minimum("limit", quota=1 - 0.005 / Q, light=self.light)
        uptake = 0.02 * P / (0.01 + P)
        return (growth - 0.3) * A, uptake - growth * Q, (0.3 * Q - uptake) * A

    def derived(self, state):
        A, Q, P = state
        return {"total": A * Q + P}


@slow
def test_a_closed_total_stays_closed_across_a_kink():
    times = np.arange(1.0, 26.0)
    run = integrate.solve_ivp(lambda _, y: np.array(ClosedJar().rates(y)), (0, 25), [0.5, 0.02, 0.02], t_eval=times)
    algae = run.y[0] * np.exp(np.random.default_rng(8).normal(0, 0.15, len(times)))
    options = {"free": "mu,light", "initial": {"A": 0.5}, "start": 0, "process": "A"}
    study = sj.Study(ClosedJar(), sj.read_table({"time": times, "A": algae}), **options)
    at = {"mu": 1.0, "light": 0.55, "noise.A": 0.12, "process.A": 0.1}
    likelihood = likelihood_of(study)
    x = position(study, at)
    assert likelihood.summary(x, SolveOptions(1e-8)).sides_used == {0: (True, True)}
    numeric = slopes_by_logarithm(lambda v: evaluate(study, v, 1e-12).value, at, study.names, step=1e-3)
    assert evaluate(study, at, 1e-12).gradient == pytest.approx(numeric, rel=0.01, abs=0.02)
    # Steps do not stop at a probe's kink. At a fit's tolerance, that may move the optimum by 2% of a deviation.
    rough = evaluate(study, at)
    error = rough.gradient - numeric
    assert error @ np.linalg.solve(rough.curvature, error) < 0.02**2

    drawn = {name: values[0] for name, values in likelihood.hindsight.draws(x[None], 64, 50).quantities.items()}
    assert drawn["total"] == pytest.approx(0.03, rel=1e-4)
    assert min(drawn["P"].min(), drawn["Q"].min()) > 0
    assert drawn["Q"][:, -1].std() > 0.01 * drawn["Q"][0, -1]
    particles = likelihood.hindsight.particle_likelihood(x, np.random.default_rng(0))
    assert -evaluate(study, at).value == pytest.approx(particles.log_likelihood, abs=0.5)


class Monod(sj.Model):
    states = (sj.State("N", 10.0), sj.State("A", 0.1, population=True))
    r: float = sj.parameter(1.0)

    def rates(self, state):
        N, A = state
        growth = (self.r * N / (0.5 + N) - 0.1) * A
        return -growth, growth


@slow
def test_a_free_pool_that_pays_for_all_the_noise_may_run_low():
    """The noise is reflected where the algae hold the whole total, which no normal law describes. That must be said."""
    rng = np.random.default_rng(0)
    total, z, rows = 10.1, math.log(0.1), []
    for time in range(1, 41):
        for _ in range(1000):
            z += float(Monod().rates((total - math.exp(z), 1.0))[1]) / 1000 + rng.normal(0, 0.1 / math.sqrt(1000))
            z = math.log(total) - abs(math.log(total) - z)
        rows.append((time, math.exp(z) * rng.lognormal(0, 0.1), (total - math.exp(z)) * rng.lognormal(0, 0.2)))
    data = sj.read_table(pd.DataFrame(rows, columns=["time", "A", "N"]))
    fit = sj.fit(Monod(), data, free="r", initial={"N": 10, "A": 0.1}, start=0, process="A", starts=2)
    assert fit.converged
    assert fit["r"] == pytest.approx(1.0, rel=0.1)
    states = fit.states().pivot(index="time", columns="quantity")
    assert states.estimate.sum(axis=1).to_numpy() == pytest.approx(total, rel=1e-4)
    assert {"filter_inaccurate", "filter_unchecked"} & set(codes(fit.warnings))


@slow
def test_the_posterior_is_that_of_the_exact_likelihood(tmp_path):
    known = {name: TRUTH[name] for name in ("r", "K", "noise.N")}
    posterior = sj.sample(gompertz_study(free=(), known=known), chains=2, draws=600, warmup=100, starts=2)
    grid = np.linspace(0.1, 0.7, 121)
    scale = posterior.study.priors["process.N"].arguments[0]
    weights = np.exp([exact(TRUTH | {"process.N": s}) - exact(TRUTH) for s in grid]) * stats.norm.pdf(grid, 0, scale)
    found = posterior.parameters["process.N"]
    assert found.mean == pytest.approx(np.average(grid, weights=weights), abs=4 * found.sd / math.sqrt(found.ess))
    assert not {"filter_inaccurate", "filter_unchecked"} & set(codes(posterior.warnings))
    posterior.save(tmp_path / "posterior.nc")
    loaded = sj.load(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(loaded.states(), posterior.states())
    assert loaded.plot().shape == (2, 1)


@slow
def test_comparison_finds_the_process_noise_unless_the_filter_is_in_doubt(fitted):
    plain = sj.fit(gompertz_study(process=()), starts=2, intervals="curvature")
    assert sj.compare({"plain": plain, "noisy": fitted}).verdict == "The data favour noisy over plain."
    off = SampledLikelihood(fitted.log_likelihood - (plain.aic - fitted.aic) / 2, 0.1)
    note = particle_check(compiled_study(fitted.study), fitted.log_likelihood, off)
    doubted = type(fitted)(
        **vars(fitted) | {"warnings": (note,), "_smoothed": fitted._smoothed._replace(particles=off)}
    )
    comparison = sj.compare({"plain": plain, "noisy": doubted})
    assert comparison.verdict.startswith("Unresolved")
    assert "likelihood_in_doubt" in codes(comparison.warnings)


@pytest.mark.parametrize(
    ("particles", "code"),
    [
        ((-100.9, 0.1), "filter_checked"),
        ((-101.1, 0.1), "filter_inaccurate"),
        ((-98.9, 0.1), "filter_inaccurate"),
        ((-100.2, 0.8), "filter_unchecked"),
        ((-110.0, 0.8), "filter_inaccurate"),
        (None, "filter_unchecked"),
    ],
)
def test_the_filters_may_differ_by_one(particles, code):
    assert (
        particle_check(compiled_study(gompertz_study()), -100.0, particles and SampledLikelihood(*particles)).code
        == code
    )


def test_strengths_are_unknowns_like_any_other():
    assert gompertz_study().names == ("r", "K", "noise.N", "process.N")
    for options in ({"known": {"process.N": 0.2}}, {"known": {"process.N": 0.2}, "process": ()}):
        study = gompertz_study(**options)
        assert compiled_study(study).process == ("N",)
        assert "process.N" not in study.names
    assert gompertz_study(free="r,process.N=0.1:2").unknowns[-1].high == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": "M"}, "for process noise"),
        ({"process": 3}, "must list states"),
        ({"known": {"process.N": -1}}, "process.N"),
        ({"segment": 20}, "Drop --segment"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        gompertz_study(**options)


def test_a_saved_fit_keeps_its_states_and_residuals():
    fit = sj.load(SAMPLES / "v2" / "fit-process.nc")
    states = fit.states()
    assert list(states) == ["series", "time", "quantity", "estimate", "lower", "upper"]
    assert (states.lower <= states.estimate).all()
    assert (states.estimate <= states.upper).all()
    assert len(fit.residuals()) == fit.study.observations
    assert "smoothed states" in str(fit)
    with pytest.raises(sj.StoichjaxError, match="cannot plan from a study with process noise"):
        sj.design(fit)
    with pytest.raises(sj.StoichjaxError, match="Only a study with process noise"):
        sj.load(SAMPLES / "v2" / "fit.nc").states()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out-states states.csv", "needs --process"),
        ("--process x --out-states states.nc", "must end in .csv"),
        ("--process x --out-states same.csv --out same.csv", "the same file"),
        ("--process x,z", "'z'"),
    ],
)
def test_bad_flags_are_refused_before_the_work(flags, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "jar.csv").write_text("time,x\n0,1\n1,2\n2,3\n")
    outcome = cli("fit", "rosenzweig_macarthur", "jar.csv", *flags.split())
    assert outcome.code
    assert message in outcome.err


@pytest.mark.parametrize(
    ("lower", "estimate", "expected"),
    [
        (ProfileSide([], math.log(0.1)), 0.2, []),
        (ProfileSide([], np.nan, Halt.STEP_LIMIT), 0.2, []),
        (ProfileSide([], np.nan), 0.2, ["noise_not_separated"]),
        (ProfileSide([], np.nan), 1e-4, ["noise_not_separated", "likelihood_inflated"]),
    ],
)
def test_only_a_profile_that_reaches_zero_shows_that_a_noise_may_vanish(lower, estimate, expected):
    study = gompertz_study()
    best = Evaluation(position(study, TRUTH | {"noise.N": estimate}), 0.0, np.zeros(4), 100 * np.eye(4))
    profiles = {study.names.index("noise.N"): {DOWN: lower, UP: ProfileSide([], math.log(0.3))}}
    vanishing = vanishing_noises(Objective(likelihood_of(study), SolveOptions(1e-6)), best, profiles)
    inflated = inflated_likelihood(compiled_study(study), best, profiles, vanishing, adjustment=1.0)
    assert codes([*unseparated_noise(compiled_study(study), best, vanishing), *inflated]) == expected


@pytest.mark.parametrize(("points", "coefficients"), [(12, 2), (30, 6), (400, 1)])
def test_the_small_sample_correction_gives_a_regression_its_coverage(points, coefficients):
    """With its noise profiled out, a coefficient's root is a function of Student's t."""
    data = sj.read_table(
        {"jar": np.arange(coefficients), "time": np.ones(coefficients), "N": VALUES[:coefficients]}, series="jar"
    )
    study = compiled_study(
        sj.Study(Gompertz(), data, free="K@jar", initial={"N": 20}, start=0, known={"process.N": 0.1})
    )
    noise = study.names.index("noise.N")

    def joint(x, _):
        information = np.where(np.arange(len(x)) == noise, 2 * points, 100 * np.exp(-2 * x[noise]))
        return Evaluation(x, 0.0, 0 * x, np.diag(information))

    regression = SimpleNamespace(study=study, joint=joint, integrated_out=study.latent)
    roots = critical_roots(Objective(regression, SolveOptions(1e-6)), joint(study.coordinates.guess, None))
    freedom = points - coefficients
    assert stats.f.cdf(freedom * np.expm1(roots[0] ** 2 / points), 1, freedom) == pytest.approx(0.95, abs=0.007)
    # The root of the noise is a function of the ratio of its estimated variance to the true one.
    low, high = (
        optimize.brentq(lambda q, root=root: points * (q - 1 - np.log(q)) - root**2, *span)
        for root, span in zip(roots[noise, ::-1], [(1e-9, 1), (1, 99)], strict=True)
    )
    assert np.diff(stats.chi2.cdf(points * np.array([low, high]), freedom)) == pytest.approx(0.955, abs=0.015)

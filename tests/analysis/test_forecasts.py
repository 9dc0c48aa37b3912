"""`validate`, `predict` and the risk of a fit, on simulated data for which the right forecasts have closed forms."""

import inspect

import numpy as np
import pandas as pd
import pytest
from noisy_toys import Exponential, Gompertz
from scipy import stats
from scipy.special import softmax

import stoichjax as sj
from stoichjax.analysis.forecast.splits import later_times, left_out_jars, without
from stoichjax.analysis.forecast.validation import Scorecard, Scored
from stoichjax.inference.study.study import compiled_study
from stoichjax.results.text import plain

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
QUICK = {"starts": 4, "intervals": "curvature"}
TIMES = np.arange(24.0)


def fit_of_line(logs):
    table = sj.read_table(pd.DataFrame({"time": TIMES, "N": np.exp(logs)}))
    return sj.fit(Exponential(), table, free="r=-2:2", **QUICK)


def regression_law(times, logs, later, *, measured=True):
    """Student's law of a new logarithm, or of the line itself, under flat priors."""
    design = np.column_stack([np.ones(len(times)), times])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, logs)
    new = np.column_stack([np.ones(len(later)), later])
    leverage = np.einsum("ij,jk,ik->i", new, np.linalg.inv(design.T @ design), new)
    return stats.t(len(times) - 2, new @ coefficients, np.sqrt(squares / (len(times) - 2) * (measured + leverage)))


@pytest.fixture(scope="module")
def line():
    logs = 3 - 0.15 * TIMES + np.random.default_rng(0).normal(0, 0.2, len(TIMES))
    return logs, fit_of_line(logs)


@pytest.mark.slow
def test_every_fit_prints_its_line_against_the_baselines(line, tmp_path):
    logs, fit = line
    left = logs - np.polyval(np.polyfit(TIMES, logs, 1), TIMES)
    assert fit.baselines.model == pytest.approx(-stats.norm(0, left.std()).entropy(), abs=1e-5)
    assert fit.to_dict()["baselines"]["noise_only"] == pytest.approx(-stats.norm(0, logs.std()).entropy())
    fit.save(tmp_path / "fit.nc")
    assert str(fit.baselines) in str(sj.load(tmp_path / "fit.nc"))


@pytest.mark.slow
def test_later_times_are_forecast_from_the_earlier_ones_alone(line):
    logs, fit = line
    found = sj.validate(fit).to_pandas()
    law = regression_law(TIMES[:18], logs[:18], TIMES[18:])
    assert found["time"].tolist() == TIMES[18:].tolist()
    np.testing.assert_allclose(found["model"], law.logpdf(logs[18:]), atol=0.2)
    np.testing.assert_allclose(found["share_below"], law.cdf(logs[18:]), atol=0.05)

    # Other hidden values move the full fit far away, and leave the forecast of the first of them as it was.
    other = sj.validate(fit_of_line(logs + 3 * (TIMES > 18)))
    columns = ["model", "noise_only", "autoregression"]
    np.testing.assert_allclose(other.to_pandas().loc[0, columns].tolist(), found.loc[0, columns].tolist(), atol=1e-6)
    assert other.coverage < 0.2 and "too narrow" in other.verdict


@pytest.mark.slow
def test_bands_and_risks_of_a_fit_are_those_of_its_regression(line):
    logs, fit = line
    prediction = sj.predict(fit, until=60, points=5, runs=10_000)
    for measured in (False, True):
        band = prediction.band("N", measured=measured)
        law = regression_law(TIMES, logs, np.linspace(23, 60, 5), measured=measured)
        for end, level in ((band.lower, 0.025), (band.median, 0.5), (band.upper, 0.975)):
            assert (np.abs(np.log(end) - law.ppf(level)) < 0.3 * law.std()).all()
    found = sj.risk(fit, below={"N": 0.05}, until=41, runs=2000)
    exact = regression_law(TIMES, logs, [41], measured=False).cdf(np.log(0.05))[0]
    assert 0.1 < exact < 0.9 and abs(found.probability - exact) < 3 * found.standard_error
    assert found.standard_error > 1.5 * np.sqrt(exact * (1 - exact) / 2000), "the runs share 500 draws"

    treated = sj.predict(fit, until=10, parameters={"r": 0.1}, initial={"N": 2}, events=[sj.Event(5, dilute=0.5)])
    np.testing.assert_allclose([treated.band("N").lower[-1], treated.band("N").upper[-1]], np.e, rtol=1e-5)


def jars_table(logs, times):
    rows = [(f"jar{jar}", t, np.exp(y)) for jar, own in enumerate(logs) for t, y in zip(times, own, strict=True)]
    return sj.read_table(pd.DataFrame(rows, columns=["jar", "time", "N"]), series="jar")


@pytest.mark.slow
def test_a_left_out_jar_learns_its_start_and_its_effect_from_its_own_earlier_samples():
    rng = np.random.default_rng(1)
    times = np.arange(8.0)
    logs = rng.normal(0, 1, (12, 1)) + rng.normal(0.3, 0.1, (12, 1)) * times + rng.normal(0, 0.1, (12, 8))
    known = {"r": 0.3, "spread.r": 0.1, "noise.N": 0.1}
    fit = sj.fit(Exponential(), jars_table(logs, times), known=known, vary="r", **QUICK)
    found = sj.validate(fit, by="jars", folds=2)
    # With a flat prior on its start, a jar's later samples less its first are jointly normal.
    covariance = 0.1**2 * (np.outer(times[1:], times[1:]) + np.eye(7) + 1)
    exact = stats.multivariate_normal(0.3 * times[1:], covariance).logpdf(logs[:, 1:] - logs[:, :1]).mean() / 7
    assert found.overall.measurements == 84
    assert found.scores["model"] == pytest.approx(exact, abs=0.08)
    assert found.overall.leads["noise_only"].outcome == "better" and found.coverage > 0.88

    new = sj.predict(fit, until=40, new=True, initial={"N": 1}, runs=4000).band("N")
    np.testing.assert_allclose(np.log([new.lower[-1], new.upper[-1]]), 12 + np.array([-1.96, 1.96]) * 4, atol=0.6)


def kalman(logs, r=0.3, s=0.3, noise=0.1):
    """The log densities of a Gompertz series that starts at 1, and the last state's mean and variance."""
    mean, variance, densities = 0.0, 0.0, []
    for k, y in enumerate(logs):
        if k:
            mean, variance = mean * np.exp(-r), variance * np.exp(-2 * r) - s**2 * np.expm1(-2 * r) / (2 * r)
        densities.append(stats.norm(mean, np.sqrt(variance + noise**2)).logpdf(y))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return np.array(densities), mean, variance


@pytest.mark.slow
def test_with_process_noise_forecasts_are_those_of_the_kalman_filter():
    times = np.arange(60.0)
    states = sj.simulate(Gompertz(r=0.3), times, process={"N": 0.3}, runs=2, seed=2)["N"]
    logs = np.log(states) + np.random.default_rng(2).normal(0, 0.1, states.shape)
    options = {"known": {"r": 0.3, "process.N": 0.3, "noise.N": 0.1}, "initial": {"N": 1}, "free": "K=0.999:1.001"}
    fit = sj.fit(Gompertz(), jars_table(logs, times), process="N", **options, **QUICK)
    exact = [kalman(own) for own in logs]

    found = sj.validate(fit, by="jars")
    np.testing.assert_allclose(found.to_pandas()["model"], np.ravel([one[0][1:] for one in exact]), atol=0.02)
    assert found.overall.leads["noise_only"].outcome == "better"

    prediction = sj.predict(fit, until=63, points=5, runs=4000)
    for jar, (_, mean, variance) in enumerate(exact):
        band = prediction.band("N", f"jar{jar}")
        decay = np.exp(-0.3 * (band.time - 59))
        sd = np.sqrt(variance * decay**2 + 0.3**2 * (1 - decay**2) / 0.6)
        np.testing.assert_allclose((np.log(band.median) - mean * decay) / sd, 0, atol=0.08)
        np.testing.assert_allclose(np.log(band.upper / band.lower), 2 * 1.96 * sd, rtol=0.06)


@pytest.mark.slow
def test_a_posterior_with_process_noise_goes_through_every_command(cli, tmp_path):
    """Only the strength of the noise is unknown, so each answer is an integral over it."""
    times = np.arange(16.0)
    states = sj.simulate(Gompertz(r=0.3), times, process={"N": 0.3}, runs=2, seed=2)["N"]
    logs = np.log(states) + np.random.default_rng(2).normal(0, 0.1, states.shape)
    table = pd.DataFrame({"jar": np.repeat(["a", "b"], 16), "time": np.tile(times, 2), "N": np.exp(logs).ravel()})
    table.to_csv(tmp_path / "jars.csv", index=False)
    study = [f"{inspect.getfile(Gompertz)}:Gompertz", tmp_path / "jars.csv", "--series", "jar", "--process", "N"]
    study += ["--set", "r=0.3", "--set", "noise.N=0.1", "--init", "N=1", "--prior", "process.N=halfnormal(0.5)"]
    posterior = tmp_path / "posterior.nc"
    assert cli("sample", *study, "--starts", 2, "--chains", 2, "--draws", 400, "--out", posterior).code == 0

    strengths = np.linspace(0.1, 1, 91)
    densities, means, variances = (
        np.reshape(part, (len(strengths), 2, -1))
        for part in zip(*(kalman(own, s=s) for s in strengths for own in logs), strict=True)
    )

    def weights(jars):
        return softmax(densities[:, jars].sum(axis=(1, 2)) + stats.halfnorm(0, 0.5).logpdf(strengths))

    scores = cli("validate", posterior, "--by", "jars", "--json").json["scores"]
    exact = [np.log(weights([1 - jar]) @ np.exp(densities[:, jar, 1:])) for jar in (0, 1)]
    assert scores["model"] == pytest.approx(np.mean(exact), abs=0.02)

    cli("predict", posterior, "--until", 17, "--points", 3, "--runs", 2000, "--out", tmp_path / "later.nc")
    for number, jar in enumerate("ab"):
        band = sj.load(tmp_path / "later.nc").band("N", jar)
        sd = np.sqrt(variances[:, number, 0] * np.exp(-1.2) - strengths**2 * np.expm1(-1.2) / 0.6)
        law = stats.norm(means[:, number, 0] * np.exp(-0.6), sd)
        assert weights([0, 1]) @ law.cdf(np.log(band.median[-1])) == pytest.approx(0.5, abs=0.035)
        assert weights([0, 1]) @ law.cdf(np.log(band.upper[-1])) == pytest.approx(0.975, abs=0.011)

    # Without its pull, log N is a Brownian motion, which has been below a level twice as often as it ends there.
    changes = ["--set", "r=0", "--init", "N=4", "--event", "0.01:N*0.5"]
    risk = cli("risk", posterior, *changes, "--below", "N=0.5", "--until", 9, "--runs", 4000, "--json").json
    exact = weights([0, 1]) @ (2 * stats.norm.cdf(np.log(0.25) / (3 * strengths)))
    assert abs(risk["probability"] - exact) < 3 * risk["standard_error"] < 0.04


@pytest.mark.slow
def test_a_posterior_of_counts_goes_through_every_command(cli, tmp_path):
    counts = np.random.default_rng(3).poisson(60 * np.exp(-0.2 * TIMES))
    pd.DataFrame({"time": TIMES, "x": counts}).to_csv(tmp_path / "counts.csv", index=False)
    study = ["lotka_volterra", tmp_path / "counts.csv", "--noise", "x=poisson", "--init", "y=1", "--set", "gamma=0"]
    study += ["--set", "delta=0", "--set", "alpha=0", "--free", "beta", "--starts", 2]
    posterior = tmp_path / "posterior.nc"
    assert cli("sample", *study, "--chains", 2, "--draws", 200, "--warmup", 100, "--out", posterior).code == 0
    printed = {}
    commands = {"validate": ["--after", 9], "predict": ["--until", 30], "risk": ["--until", 30, "--below", "x=0.15"]}
    for command, arguments in commands.items():
        saved = tmp_path / f"{command}.nc"
        printed[command] = cli(
            command, posterior, *arguments, "--json", "--out", saved, "--plot", tmp_path / "a.png"
        ).json
        assert plain(sj.load(saved).to_dict()) == printed[command]

    scores = printed["validate"]["scores"]
    assert scores["model"] == pytest.approx(
        stats.poisson(60 * np.exp(-0.2 * TIMES)).logpmf(counts)[10:].mean(), abs=0.2
    )
    assert scores["model"] > scores["autoregression"] > scores["noise_only"]
    draws = sj.load(posterior).draws()
    last = draws["init.x"] * np.exp(-30 * draws["beta"])
    assert printed["risk"]["probability"] == pytest.approx(np.mean(last < 0.15), abs=0.03)
    assert printed["predict"]["bands"][0]["median"][-1] == pytest.approx(np.median(last), rel=0.02)
    for arguments, cause in ((["--after", 99], "does not split"), (["--by", "jars"], "two series")):
        assert cause in cli("validate", posterior, *arguments).err


@pytest.mark.slow
def test_options_that_name_a_left_out_jar_go_with_it():
    rows = [(jar, t, 1.0 + t, 0.0 if jar == "b" else 2.0, t) for jar in "ab" for t in range(1, 9)]
    table = sj.read_table(pd.DataFrame(rows, columns=["jar", "time", "x", "y", "light"]), series="jar")
    options = {"initial": {"y[b]": 0}, "priors": {"init.x[a]": "lognormal(0, 1)"}, "inputs": {"alpha": "@light"}}
    study = sj.Study(sj.model("lotka_volterra"), table, free="beta", **options)
    only_b, only_a = (without(study, fold) for fold in left_out_jars(compiled_study(study), 3))
    assert (only_a.data.series_names, only_b.data.series_names) == (("a",), ("b",))
    assert repr(only_a.priors["init.x"]) == repr(study.priors["init.x[a]"]) != repr(only_b.priors["init.x"])
    earlier = without(study, *later_times(compiled_study(study), None))
    assert earlier.channels[0].time.max() == 6 and earlier.data.numbers("light").max() == 8


def scored(lead, share=0.5):
    forecasts = {"noise_only": 0.0, "autoregression": 0.0, "share_below": share, "share_up_to": share}
    return [
        Scored(split="later_times", series="a", time=float(t), quantity="N", value=1.0, model=one, **forecasts)
        for t, one in enumerate(lead)
    ]


def test_a_lead_that_comes_in_streaks_or_from_few_samples_is_not_believed():
    streaks = np.repeat([1, -1, 1, 1, -1, 1, -1, 1], 50)
    assert Scorecard.of(scored(streaks)).leads["noise_only"].outcome == "cannot tell"
    assert Scorecard.of(scored(np.random.default_rng(0).permutation(streaks))).leads["noise_only"].outcome == "better"
    assert Scorecard.of(scored([5.0])).leads["noise_only"].outcome == "cannot tell"
    gross = Scorecard.of(scored(-(10.0 ** np.arange(8)), share=0.999))
    assert gross.leads["noise_only"].outcome == "worse" and gross.too_narrow

import dataclasses
import json
import runpy
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from coded_notes import codes, numbers_in, only
from scipy import stats

import stoichjax as sj
from stoichjax.results.notes import unclassified
from support import ROOT, SAMPLES, measured
from toys import Growth

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
AQUATRON = ROOT / "data" / "aquatron.toml"
TIMES = np.arange(12.0)


def growing(rate=0.2, seed=0):
    logs = 0.5 + rate * TIMES + np.random.default_rng(seed).normal(0, 0.2, len(TIMES))
    return sj.read_table({"time": TIMES, "x": np.exp(logs)}), logs


def test_estimates_profiles_and_curvature_match_linear_regression():
    data, logs = growing()
    line, n = stats.linregress(TIMES, logs), len(TIMES)
    fit = sj.fit(Growth(), data, free="trend", starts=4)
    error = line.stderr * np.sqrt(n - 2)
    half = error * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / n))
    np.testing.assert_allclose(fit.parameters["trend"][:3], line.slope - 0.4 + np.array([0, -half, half]), atol=1e-4)
    sigma = np.std(logs - line.intercept - line.slope * TIMES)
    assert fit.log_likelihood == pytest.approx(-n / 2 * np.log(2 * np.pi * np.e * sigma**2) - logs.sum(), abs=1e-5)
    assert fit.aic == pytest.approx(6 - 2 * fit.log_likelihood)
    assert fit.model.trend == fit["trend"]
    quick = sj.fit(fit.study, starts=2, intervals="curvature").parameters["trend"]
    assert quick.upper - quick.estimate == pytest.approx(1.959964 * error / np.sqrt(n), rel=1e-3)
    assert np.std(fit.draws(20000)["trend"]) == pytest.approx(error / np.sqrt(n), rel=0.03)


def test_an_unknown_of_either_sign_leaves_a_guess_that_is_far_too_small():
    data, logs = growing()
    fit = sj.fit(Growth(trend=1e-5), data, free="trend", starts=4)
    line = stats.linregress(TIMES, logs)
    half = line.stderr * np.sqrt((len(TIMES) - 2) * np.expm1(stats.chi2.ppf(0.95, 1) / len(TIMES)))
    np.testing.assert_allclose(fit.parameters["trend"][:3], line.slope - 0.4 + np.array([0, -half, half]), atol=1e-4)
    assert np.std(fit.draws(20000)["trend"]) == pytest.approx(line.stderr * np.sqrt(1 - 2 / len(TIMES)), rel=0.03)
    assert fit.parameters["init.x"][:3] == pytest.approx(
        sj.fit(Growth(), data, free="trend", starts=2).parameters["init.x"][:3], rel=1e-3
    )


def test_what_cannot_be_determined_is_said_and_why():
    fit = sj.fit(Growth(), growing()[0], free="birth=0.3:5,death,unused", starts=6)
    assert set(fit.undetermined) == {"birth", "death", "unused"}
    assert "no effect on anything that was measured" in fit.undetermined["unused"]
    assert "trades off against death" in fit.undetermined["birth"]
    # Only the range of birth keeps death from growing without end.
    assert np.isnan(fit.parameters["death"].upper)
    assert fit.to_dict()["parameters"]["init.x"]["identified"]


def test_bounds_are_flagged_and_draws_respect_them():
    data, logs = growing(0.6)
    fit = sj.fit(Growth(), data, free="death", starts=4)
    assert fit.parameters["death"].at_bound
    assert fit["death"] < 1e-8
    fit = sj.fit(Growth(), data, free="trend=0:0.17", known={"noise.x": 0.2}, starts=4)
    assert fit.parameters["trend"][:1] == pytest.approx((0.17,))
    assert "trend = 0.17" in only("on_bound", fit.warnings)
    centre, error = np.polyfit(TIMES, logs, 1)[0] - 0.4, 0.2 / np.sqrt(np.sum((TIMES - TIMES.mean()) ** 2))
    expected = stats.truncnorm.mean(-np.inf, (0.17 - centre) / error, centre, error)
    draws = fit.draws(5000)["trend"]
    assert draws.max() <= 0.17
    assert 0.17 - draws.mean() == pytest.approx(0.17 - expected, rel=0.1)


def test_a_wrong_model_is_called_out_and_loses_the_comparison():
    bent = sj.read_table({"time": TIMES, "x": np.exp(0.3 * TIMES + np.random.default_rng(0).normal(0, 0.1, 12))})
    right, wrong = (sj.fit(Growth(), bent, free=free, known={"noise.x": 0.1}, starts=3) for free in ("trend", ()))
    assert "residuals_too_large" in codes(wrong.warnings)
    assert not right.warnings
    comparison = sj.compare({"wrong": wrong, "right": right})
    assert comparison.verdict == "The data favour right over wrong."
    assert comparison.rows["wrong"]["difference"] == pytest.approx(
        2 * (right.log_likelihood - wrong.log_likelihood) - 2
    )
    assert "cannot tell" in sj.compare([right, right]).verdict
    assert (codes(comparison.warnings), codes(sj.compare([wrong, wrong]).warnings)) == ([], ["best_model_misfits"])
    without_codes = dataclasses.replace(wrong, warnings=unclassified(wrong.warnings))
    assert codes(sj.compare([without_codes, wrong]).warnings) == ["best_model_misfits"]
    with pytest.raises(sj.StoichjaxError, match="same measurements"):
        sj.compare([right, sj.fit(right.study, growing()[0], starts=1)])


def test_a_fit_that_needs_a_negative_state_says_so():
    class Drained(sj.Model):
        states = (sj.State("store", 1.0),)
        loss: float = sj.parameter(0.1)

        def rates(self, state):
            return (-self.loss,)

    data = sj.read_table({"time": TIMES, "store": 1 - 0.2 * TIMES + np.random.default_rng(0).normal(0, 0.1, 12)})
    fit = sj.fit(Drained(), data, free="loss", noise={"store": "normal"}, starts=2)
    assert only("negative_amount", fit.warnings).startswith("store ")


def test_data_without_noise_are_fitted_exactly():
    fit = sj.fit(Growth(), sj.read_table({"time": TIMES, "x": 2 * np.exp(0.3 * TIMES)}), free="trend", starts=6)
    assert (fit["trend"], fit["init.x"]) == pytest.approx((-0.1, 2), rel=1e-7)
    assert fit.parameters["noise.x"].at_bound
    assert numbers_in(only("search_agreement", fit.notes)) == [6, 6]


@pytest.mark.slow
def test_the_aquatron_truth_is_recovered(cli, tmp_path):
    out, figures = tmp_path / "fit.nc", ["--plot", tmp_path / "fit.png", "--plot-profiles", tmp_path / "profiles.png"]
    document = cli("fit", AQUATRON, "--json", "--out", out, *figures).json
    assert (document["converged"], document["observations"], document["warnings"]) == (True, 567, [])
    for name, value in json.loads((ROOT / "data" / "aquatron_truth.json").read_text())["truth"].items():
        found = document["parameters"][name]
        assert found["lower"] < value < found["upper"] < 1.5 * found["lower"], name
    fit = sj.load(out)
    assert {name: one._asdict() for name, one in fit.parameters.items()} == document["parameters"]
    assert fit.models["light=high"].b == fit["b[high]"]
    with pytest.raises(sj.StoichjaxError, match="Each treatment has its own model"):
        _ = fit.model
    assert fit.residuals().groupby("quantity").residual.std(ddof=0).tolist() == pytest.approx([1] * 3, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_a_limitation_that_is_never_active_leaves_its_parameters_open(seed):
    days, start = np.arange(0, 90, 3.0), {"P": 0.3, "C": 0.1}
    run = sj.simulate(sj.model("lin_daphnia", b=0.7, N_T=0.3), days, initial=start)
    assert set(run.limitation["food"]) == {"H"}
    noisy = np.asarray(run.ys[:, :2]) * np.random.default_rng(seed).lognormal(0, 0.15, (len(days), 2))
    data = sj.read_table(pd.DataFrame(noisy, columns=["P", "C"]).assign(day=days))
    with pytest.warns(sj.StoichjaxWarning, match="N_T, beta"):
        fit = sj.fit(sj.model("lin_daphnia"), data, free="b,beta,N_T", starts=24)
    assert all(part in only("not_determined", fit.warnings) for part in ("N_T, beta", "food=L"))
    assert set(fit.undetermined) == {"beta", "N_T"}


@pytest.mark.slow
def test_a_limitation_that_noise_mimics_is_doubted():
    generator = runpy.run_path(str(ROOT / "data" / "make_aquatron.py"))
    truth = generator["TRUTH"] | {"b[low]": 0.384, "b[medium]": 0.583, "b[high]": 0.998, "N_T": 0.3}
    data = sj.read_table(generator["aquatron"](79, truth), series="jar", observe={"P": "algae", "C": "daphnia"})
    study = sj.Study(sj.model("lin_daphnia"), data, free="b@light,beta,N_T,init.P,init.C")
    fit = sj.fit(study, seed=79, starts=12, intervals="curvature")
    assert all(part in only("slight_limitation", fit.warnings) for part in ("N_T, beta", "food=L"))


def test_a_terminal_shows_each_warning_once(cli, monkeypatch, tmp_path):
    warnings.simplefilter("always", sj.StoichjaxWarning)
    (table := tmp_path / "jar.csv").write_text("time,x\n0,1\n1,2\n2,3\n3,6\n")
    command = ("fit", "lotka_volterra", table, "--free", "alpha=0:0.1", "--init", "y=0", "--starts", 1)
    assert all("On a bound" in stream for stream in cli(*command)[1:])
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    assert ["On a bound" in stream for stream in cli(*command)[1:]] == [True, False]
    assert "On a bound" in cli(*command, "--json").err


@pytest.mark.slow
def test_the_search_finds_the_period_of_a_long_cycling_series():
    truth, days = {"b": 1.6, "K": 0.8, "c": 1.1, "d": 0.33, "a": 0.3}, np.arange(0, 200, 2.0)
    exact = np.asarray(sj.simulate(sj.model("lke", **truth), days).ys)
    noisy = exact * np.random.default_rng(0).lognormal(0, 0.2, exact.shape)
    data = sj.read_table({"day": days, "x": noisy[:, 0], "y": noisy[:, 1]})
    fit = sj.fit(
        sj.model("lke"), data, free=dict.fromkeys(truth, (0.05, 5)) | {"P": (0.005, 0.2)}, intervals="curvature"
    )
    assert fit.log_likelihood > stats.lognorm(0.2, scale=exact).logpdf(noisy).sum()
    hits, searches = numbers_in(only("search_agreement", fit.notes))
    assert hits < searches / 2, "most local searches should fail here"


@pytest.mark.slow
def test_the_measured_daphnia(cli):
    flags = (
        "--time day --series jar --set N_T=@total_P --set q=0.03 --init Q=0.02 --observe P=algae "
        "--observe C=daphnia*0.045 --noise C=negbin --free init.P=0.05:50,init.C=0.02:5 --json "
        "--free b=0.05:10,lam=0.001:5,alpha=0.05:20,h=0.02:100,gamma=0.01:1,d_C=0.005:1,beta=0.01:100"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always", sj.StoichjaxWarning)
        outcome = cli("fit", "lin", measured("daphnia/daphnia_20C.csv"), *flags.split())
    found = outcome.json["parameters"]
    assert outcome.json["log_likelihood"] == pytest.approx(-748.42, abs=0.01)
    assert {name for name in found if found[name]["at_bound"]} == {"gamma", "d_C"}
    assert {name for name in found if not found[name]["identified"]} == {"gamma", "d_C", "alpha", "h"}
    assert "alpha/h, about 0.051" in outcome.err
    assert "fell below zero" in outcome.err


def test_a_saved_sample_still_opens():
    fit = sj.load(SAMPLES / "v1" / "fit.nc")
    assert float(fit.study.log_likelihood(fit.estimates)) == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert set(fit.draws(3)) == set(fit.parameters)
    assert "alpha" in str(fit)
    assert {(note.code, note.severity) for note in fit.notes} == {("unclassified", "remark")}


def test_notes_keep_their_codes_and_severities_in_a_file(tmp_path):
    fit = sj.fit(Growth(), growing()[0], free="trend,unused", starts=2)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, sj.load(tmp_path / "fit.nc", model=Growth())):
        assert [(note.code, note.severity) for note in (*result.notes, *result.warnings)] == [
            ("search_agreement", "remark"),
            ("few_measurements", "warning"),
            ("not_determined", "warning"),
        ]


@pytest.mark.parametrize(
    ("solver", "advice"),
    [(None, "raise --max-steps.$"), pytest.param("bosh3", "--solver auto", marks=pytest.mark.slow)],
)
def test_a_model_that_cannot_be_solved_gets_advice_that_suits_its_solver(solver, advice):
    class Undefined(sj.Model):
        states = (sj.State("x", 1.0),)

        def rates(self, state):
            return (-1 / state[0],)

    with pytest.raises(sj.StoichjaxError, match=advice):
        sj.fit(Undefined(), growing()[0], initial={"x": 1}, max_steps=50, solver=solver)

"""All tables here are simulated."""

import numpy as np
import pandas as pd
import pytest
from coded_notes import codes, only
from scipy.linalg import block_diag

import stoichjax as sj
from stoichjax.analysis.weighing import weighed_draws
from stoichjax.inference.bayes.posterior import Posterior
from support import ROOT, SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
DAYS = np.arange(0.0, 9.0)
QUICK = {"starts": 2, "intervals": "curvature"}


class Logistic(sj.Model):
    """It persists where light exceeds d/r."""

    states = (sj.State("x", 0.05, population=True),)
    r: float = sj.parameter(1.0)
    c: float = sj.parameter(0.8)
    light: float = sj.parameter(1.0)
    d: float = sj.parameter(0.2)

    def rates(self, state):
        return ((self.r * self.light - self.d - self.c * state[0]) * state[0],)


def logistic(ts, r, c, start, light=1.0):
    rate = r * light - 0.2
    return rate / (c + (rate / start - c) * np.exp(-rate * ts))


@pytest.fixture(scope="module")
def fit():
    """Three jars with starts of their own, measured so well that the problem is linear."""
    noise = np.random.default_rng(0).lognormal(0, 0.002, (3, len(DAYS)))
    columns = {"jar": np.repeat(list("abc"), len(DAYS)), "day": np.tile(DAYS, 3)}
    table = sj.read_table(columns | {"x": (logistic(DAYS, 1.0, 0.8, 0.05) * noise).ravel()})
    return sj.fit(Logistic(), table, free=["r", "c"], known={"noise.x": 0.002}, **QUICK)


def sd_of_log_r(jars):
    """From one regression on the closed form, with a column for the start of each jar that does not know it."""
    shared, own = [], []
    for ts, changes in [(DAYS, {})] * 3 + jars:
        at = np.array([changes.get("r", 1.0), 0.8 * changes.get("c", 1), changes.get("start", 0.05)])
        moved = [logistic(ts, *at * (1 + 1e-20j * step), changes.get("light", 1.0)) for step in np.eye(3)]
        slopes = np.log(moved).imag.T / 1e-20 / changes.get("noise", 0.002)
        shared.append(slopes[:, :2] * ["r" not in changes, 1])
        own.append(slopes[:, 2:] if "start" not in changes else slopes[:, :0])
    matrix = np.hstack([np.vstack(shared), block_diag(*own)])
    return np.sqrt(np.linalg.inv(matrix.T @ matrix)[0, 0])


EARLY = np.array([0.0, 1.0, 2.0, 2.0])
CASES = {
    "repeat": ({}, [(DAYS, {})] * 3),
    "early": ({"times": EARLY, "replicates": 5}, [(EARLY, {})] * 5),
    "levels": ({"set": {"light": [0.5, 2]}, "replicates": 1}, [(DAYS, {"light": 0.5}), (DAYS, {"light": 2})]),
    "multiple": ({"set": {"c": "*0.1"}}, [(DAYS, {"c": 0.1})] * 3),
    "known r": ({"set": {"r": 1.5}}, [(DAYS, {"r": 1.5})] * 3),
    "known start": ({"init": {"x": 0.02}}, [(DAYS, {"start": 0.02})] * 3),
    "noisy": ({"set": {"noise.x": 0.01}}, [(DAYS, {"noise": 0.01})] * 3),
    "limit": ({"limit": {"x": 0.3}}, [(DAYS[3:], {})] * 3),
    "one sample": ({"times": [3]}, []),
    "empty": ({"init": {"x": 0}}, []),
}
CANDIDATES = [{"name": name} | description for name, (description, _) in CASES.items()]


@pytest.mark.slow
def test_narrowing_matches_a_regression_on_the_closed_form(fit, tmp_path):
    result = sj.design(fit, "r", candidates=CANDIDATES)
    assert result.log and result.sd == pytest.approx(sd_of_log_r([]), rel=0.1)
    for name, (_, jars) in CASES.items():
        assert result[name].narrowing == pytest.approx(1 - sd_of_log_r(jars) / sd_of_log_r([]), abs=0.002), name
    assert result["repeat"].narrowing == pytest.approx(1 - 0.5**0.5, abs=1e-3)
    assert (result["levels"].jars, result["early"].measurements) == (2, 20)
    assert result.to_pandas()["narrowing"].round(8).is_monotonic_decreasing
    result.save(tmp_path / "a.nc")
    loaded = sj.load(tmp_path / "a.nc")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.notes[0].code == "normal_approximation"


def test_the_default_candidates_change_one_thing_each(fit):
    result = sj.design(fit, "r", draws=20)
    changes = {"sample twice as often": np.arange(0, 8.1, 0.5), "run twice as long, as many samples": 2 * DAYS}
    assert {one.name for one in result.candidates} == {
        "repeat the study",
        "start of x x 0.25",
        "start of x x 4",
        *changes,
    }
    for name, times in changes.items():
        assert result[name].narrowing == pytest.approx(1 - sd_of_log_r([(times, {})] * 3) / sd_of_log_r([]), abs=0.01)


def test_a_prior_that_is_worth_the_study_makes_a_repeat_count_for_less(fit):
    study = fit.study.replace(priors={"r": f"lognormal(0, {sd_of_log_r([])})"})
    samples = np.column_stack(list(fit.draws(200).values()))[None]
    result = sj.design(Posterior(study, {}, {}, True, (), samples, {}, {}), "r", candidates=CANDIDATES, draws=20)
    assert result["repeat"].narrowing == pytest.approx(1 - (2 / 3) ** 0.5, abs=0.002)
    assert result.basis == "posterior"


@pytest.mark.slow
def test_a_threshold_that_is_d_over_r_narrows_as_r_does(fit):
    result = sj.design(fit, "transcritical", {"light": (0.05, 1)}, candidates=CANDIDATES, draws=30)
    assert result.median == pytest.approx(0.2, rel=0.01)
    for name, (_, jars) in CASES.items():
        assert result[name].narrowing == pytest.approx(1 - sd_of_log_r(jars) / sd_of_log_r([]), abs=0.002), name
    with pytest.raises(sj.StoichjaxError, match="depends on nothing that was estimated"):
        sj.design(fit, "transcritical", {"r": (0.05, 1)}, draws=5)
    with pytest.raises(sj.StoichjaxError, match=r"no hopf.*transcritical@0\.(2|199)"):
        sj.design(fit, "hopf", {"light": (0.05, 1)})


@pytest.mark.slow
def test_variation_between_jars_makes_jars_worth_more_than_samples():
    rng, count = np.random.default_rng(1), 12
    x = [logistic(DAYS, r, 0.8, 0.05) * rng.lognormal(0, 0.002, len(DAYS)) for r in rng.lognormal(0, 0.05, count)]
    table = sj.read_table(
        {"jar": np.repeat(np.arange(count), len(DAYS)), "day": np.tile(DAYS, count), "x": np.ravel(x)}
    )
    known = {"noise.x": 0.002, "spread.r": 0.05, "init.x": 0.05}
    varied = sj.fit(Logistic(), table, free=["r"], vary=["r"], known=known, **QUICK)
    candidates = [{"name": "one", "replicates": 1, "times": np.repeat(DAYS, 20)}, {"name": "many", "replicates": 36}]
    result = sj.design(varied, "r", candidates=candidates, draws=40)
    # Each jar's own r is known all but exactly, so the mean's variance falls as one over the number of jars.
    assert result["one"].narrowing == pytest.approx(1 - (12 / 13) ** 0.5, abs=0.003)
    assert result["many"].narrowing == pytest.approx(0.5, abs=0.003)


class Closed(sj.Model):
    """N + P is conserved, so P dies out where d exceeds a times the total that the jar starts with."""

    states = (sj.State("N", 2.0), sj.State("P", 0.1, population=True))
    a: float = sj.parameter(0.5)
    d: float = sj.parameter(0.3)

    def rates(self, state):
        growth = (self.a * state[0] - self.d) * state[1]
        return -growth, growth


@pytest.mark.slow
def test_a_repeat_doubles_the_information_of_counts_with_events_inputs_and_a_conserved_total():
    days, rng = 100 + np.arange(13.0), np.random.default_rng(2)
    timed = {"events": [sj.Event(106, dilute=0.3)], "inputs": {"d": sj.Input([100, 104], [0.3, 0.5])}}
    run = sj.simulate(Closed(), days, **timed)
    columns = {"day": days, "N": rng.normal(run["N"], 0.01), "cells": rng.poisson(run["P"] / 1e-4)}
    options = {"noise": {"N": "normal", "P": "poisson"}, "known": {"noise.N": 0.01}, **timed, **QUICK}
    table = sj.read_table(columns, observe={"P": "cells*1e-4"})
    fit = sj.fit(Closed(), table, free=["a", "init.N", "init.P", "factor.P"], **options)
    for target in (["a"], ["factor.P"], ["transcritical", {"d": (0.1, 3)}]):
        result = sj.design(fit, *target, candidates=[{}], draws=20)
        assert result[0].narrowing == pytest.approx(1 - 0.5**0.5, abs=0.02)
        assert "far_from_normal" not in {note.code for note in result.notes}
    draws = dict(zip(fit.study.names, weighed_draws(fit, 100, 0).values.T, strict=True))
    assert result.sd == pytest.approx(np.log(draws["a"] * (draws["init.N"] + draws["init.P"])).std(ddof=1), rel=1e-6)


@pytest.mark.slow
def test_beta_needs_the_quota_or_nutrient_limitation():
    # At low light the food stays good, so the fit cannot tell beta from N_T.
    jars = pd.read_csv(ROOT / "data" / "aquatron.csv").query("light == 'low'")
    table = sj.read_table(jars, observe={"P": "algae", "C": "daphnia"})
    starts = {"P": 0.3, "C": 0.1, "Q": 0.015}
    fit = sj.fit(sj.model("lin_daphnia", b=0.35), table, free=["b", "beta", "N_T"], initial=starts, **QUICK)
    result = sj.design(fit, "beta", draws=40)
    assert result[0].name == "also measure Q" and result[0].narrowing > 0.3
    assert result["N_T x 0.25, inoculum x 0.25"].narrowing > 0.05
    for name in ("repeat the study", "sample twice as often", "N_T x 4"):
        assert result[name].narrowing < 0.01
    assert result["start of C x 4"].failed > 0
    expected = {"normal_approximation", "draws_ruled_out", "noise_assumed", "candidates_fail", "far_from_normal"}
    assert expected <= {note.code for note in result.notes}
    assert all(note in str(result) for note in result.notes)


class Tank(sj.Model):
    """B grows on A, and the signed T follows A within 1/`fast`, which makes the model stiff."""

    states = (
        sj.State("A", 1.0, population=True),
        sj.State("B", 1.0, population=True),
        sj.State("T", -1.0, signed=True),
    )
    r: float = sj.parameter(1.0)
    s: float = sj.parameter(0.3)
    fast: float = sj.parameter(1e7)

    def rates(self, state):
        A, B, T = state
        return self.r * A * (1 - A), self.s * B * (A - B), self.fast * (A - 0.5 - T)


@pytest.mark.slow
def test_monocultures_of_a_stiff_model_with_a_signed_state_are_repeated_as_they_were():
    rng = np.random.default_rng(3)
    frames = []
    for jar, B in (("alone", 0.0), ("mixed", 0.2)):
        run = sj.simulate(Tank(fast=1.0), DAYS, initial={"A": 0.05, "B": B})
        measured = {name: run[name] * rng.lognormal(0, 0.002, len(DAYS)) for name in "AB"}
        frames.append(pd.DataFrame({"jar": jar, "day": DAYS} | measured))
    known = {"noise.A": 0.002, "noise.B": 0.002, "init.B[alone]": 0}
    fit = sj.fit(Tank(), sj.read_table(pd.concat(frames)), free="r,s", known=known, **QUICK)
    candidates = [
        {"name": "repeat", "observe": ["A", "B"]},
        {"name": "alone", "like": "without B", "observe": ["B"]},
        {"name": "cold", "init": {"T": -5}, "observe": ["T"], "times": DAYS[1:]},
    ]
    result = sj.design(fit, "s", candidates=candidates, draws=10)
    assert (result["repeat"].jars, result["repeat"].measurements) == (2, 3 * len(DAYS))
    assert result["repeat"].narrowing == pytest.approx(1 - 0.5**0.5, abs=0.002)
    assert result["alone"].narrowing == pytest.approx(0, abs=1e-9)
    assert not any(one.failed for one in result.candidates)
    assert "as normal" in only("noise_assumed", result.notes)


def test_a_candidate_that_the_solver_fails_on_is_not_called_useless(fit):
    # The rates overflow.
    result = sj.design(fit, "r", candidates=[{"set": {"light": 1e308, "r": 1e308}}], draws=5)
    assert np.isnan(result[0].narrowing) and result[0].failed == 5
    assert "candidates_unsolved" in codes(result.notes) and "no_narrowing" not in codes(result.notes)
    assert "nan" not in str(result)


def test_the_command_crosses_its_options_and_reads_a_file(fit, cli, tmp_path):
    fit.save(saved := tmp_path / "fit.nc")
    options = ("--set", "light=0.5,*2", "--times", "0:8:9", "--replicates", 1, "--replicates", 4, "--draws", 20)
    document = cli("design", saved, "--target", "r", *options, "--json", "--plot", tmp_path / "a.png").json
    best = document["candidates"][0]
    assert len(document["candidates"]) == 4 and best["name"] == "light=*2, 9 times to 8, 4 of each"
    assert best["narrowing"] == pytest.approx(1 - sd_of_log_r([(DAYS, {"light": 2})] * 4) / sd_of_log_r([]), abs=0.01)
    (file := tmp_path / "next.toml").write_text('[[candidate]]\nname = "$x$"\nset = {noise.x = "*0.5"}\n')
    outcome = cli("design", saved, "--candidates", file, "--draws", 20, "--out", tmp_path / "a.csv")
    assert "No target was named" in outcome.out
    assert pd.read_csv(tmp_path / "a.csv")["narrowing"].item() == pytest.approx(1 - 0.2**0.5, abs=0.03)
    assert cli("design", saved, "--candidates", file, "--observe", "x").code == 2
    assert cli("design", saved, "--times", "0:8").code == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "light"}, "Unknown target 'light'"),
        ({"target": "hopf"}, "needs a range"),
        ({"target": "r", "ranges": {"light": (0, 1)}}, "kind of threshold"),
        ({"candidates": []}, "must be a list"),
        ({"candidates": "absent.toml"}, "Cannot read"),
        ({"candidates": [{"replicate": 2}]}, "Did you mean 'replicates'"),
        ({"candidates": [{}, {"replicates": 0}]}, "In candidate 2: replicates"),
        ({"candidates": [{"set": {"r": -1}}]}, r"\[0, inf\)"),
        ({"candidates": [{"set": {"r": "half"}}]}, "multiple"),
        ({"candidates": [{"observe": "y"}]}, "Unknown state"),
        ({"candidates": [{"times": [-1, 2]}]}, "from the start"),
        ({"candidates": [{"like": "dark"}]}, "Unknown treatment"),
    ],
)
def test_bad_input(fit, options, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.design(fit, **options)


def test_a_saved_sample_opens():
    result = sj.load(SAMPLES / "v1" / "design.nc")
    assert result.target == "beta" and result[0].description["observe"] == ["P", "C", "Q"]
    assert "beta" in result.plot().get_title("left")

"""The likelihood and its gradient against SciPy's distributions on `simulate`'s trajectories."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stoichjax as sj
from toys import Growth

DAYS = np.array([0, 1.5, 4, 4, 9, 15, 22, 30, 41, 55, 70, 90])


def table(jars="ab", **columns):
    rng = np.random.default_rng(0)
    rows = {"jar": np.repeat(list(jars), len(DAYS)), "day": np.tile(DAYS, len(jars))}
    return pd.DataFrame(rows | {name: make(rng, len(rows["day"])) for name, make in columns.items()})


def positive(centre):
    return lambda rng, size: centre * rng.lognormal(0, 0.3, size)


def counts(rng, size):
    return rng.poisson(3, size)


def differences(function, values, step=1e-6):
    return {
        name: (function(values | {name: v * (1 + step)}) - function(values | {name: v * (1 - step)})) / (2 * step * v)
        for name, v in values.items()
    }


def check(study, expected, values):
    value, gradient = jax.value_and_grad(lambda values: study.log_likelihood(values, rtol=1e-10))(values)
    assert float(value) == pytest.approx(expected(values), abs=1e-5)
    for name, slope in differences(expected, values).items():
        assert float(gradient[name]) * values[name] == pytest.approx(slope * values[name], rel=2e-5, abs=2e-4), name


@pytest.mark.slow
def test_every_kind_of_noise_with_gaps_limits_factors_and_known_errors():
    frame = table(algae=positive(2), animals=counts, cells=counts, ratio=positive(150), se=positive(30))
    frame["total"] = np.where(frame.jar == "a", 0.1, 0.06)
    frame["light"] = np.where(frame.jar == "a", "dim", "bright")
    frame.loc[[2, 13], ["algae", "ratio"]] = np.nan
    written = frame.astype({"algae": object, "animals": object})
    written.loc[5, "algae"], written.loc[6, "algae"], written.loc[7, "animals"] = "<1.5", 0, "<3"
    observe = {"P": "algae", "C": "animals*0.2", "M": "cells*0.01", "C:P": "ratio"}
    study = sj.Study(
        sj.model("lin"),
        sj.read_table(written, observe=observe, ratios="mass"),
        free=["b@light", "beta", "factor.C", "init.C"],
        known={"N_T": "@total"},
        initial={"Q": 0.01},
        noise={"C": "negbin", "M": "poisson", "C:P": "normal"},
        errors={"C:P": "se"},
    )
    least = min(1.5, frame.algae.drop([5, 6]).min())
    assert [getattr(channel.note, "code", None) for channel in study.channels] == ["zeros_below_limit", *[None] * 3]
    assert study.channels[0].value[study.channels[0].below].tolist() == [1.5, least]

    def expected(v):
        runs = [
            sj.simulate(sj.model("lin", b=v[f"b[{light}]"], beta=v["beta"], N_T=total), DAYS, rtol=1e-13,
                        initial={"P": v[f"init.P[{jar}]"], "C": v["init.C"], "Q": 0.01})
            for jar, light, total in [("a", "dim", 0.1), ("b", "bright", 0.06)]
        ]  # fmt: skip
        assert set(runs[1].limitation["food"]) == {"H", "L"}
        P, C, M, ratio = (np.concatenate([run[name] for run in runs]) for name in observe)
        algae = stats.lognorm(v["noise.P"], scale=P)
        animals = stats.nbinom(v["noise.C"], v["noise.C"] / (v["noise.C"] + C / v["factor.C"]))
        terms = np.array([algae.logpdf(frame.algae), animals.logpmf(frame.animals)])
        terms[0, 5], terms[0, 6], terms[1, 7] = algae.logcdf(1.5)[5], algae.logcdf(least)[6], animals.logcdf(2)[7]
        rest = stats.poisson(M / 0.01).logpmf(frame.cells), stats.norm(ratio, frame.se).logpdf(frame.ratio)
        return np.nansum([*terms, *rest])

    values = {"b[dim]": 1.2, "b[bright]": 1.9, "beta": 0.3, "init.P[a]": 1.5, "init.P[b]": 2.5, "init.C": 0.5}
    check(study, expected, values | {"factor.C": 0.25, "noise.P": 0.6, "noise.C": 4.0})


@pytest.mark.slow
def test_inputs_and_events_from_columns_on_two_switches_with_an_absent_grazer():
    frame = table(x=positive(0.4), y=positive(0.3)).drop([3, 15])
    frame["light"] = np.where(frame.day.isin([0, 9, 41]), 0.6 + frame.day / 20 + (frame.jar == "b"), np.nan)
    frame["added"] = np.where((frame.day == 4) & (frame.jar == "a"), 0.2, np.nan)
    frame["y"] = frame.y.where((frame.day > 4) & (frame.jar == "a"))
    dilution = sj.Event([12, 30], dilute=0.3)
    study = sj.Study(
        sj.model("lke", q=0.01),
        sj.read_table(frame),
        free="b,P,q,init.x",
        initial={"y": 0},
        known={"noise.x": 0.5, "noise.y": 0.5},
        inputs={"K": "@light,linear"},
        events=[sj.Event(add={"y": "@added"}), dilution],
    )

    def expected(v):
        total = 0
        for jar, rows in frame.groupby("jar"):
            light = rows.dropna(subset="light")
            run = sj.simulate(
                sj.model("lke", b=v["b"], P=v["P"], q=v["q"]),
                rows.day,
                initial=[v["init.x"], 0],
                inputs={"K": sj.Input(light.day, light.light, linear=True)},
                events=[sj.Event(4, add={"y": 0.2 * (jar == "a")}), dilution],
                rtol=1e-13,
            )
            assert jar == "b" or all(len(set(sides)) == 2 for sides in run.limitation.values())
            total += np.nansum([stats.lognorm(0.5, scale=run[name]).logpdf(rows[name]) for name in "xy"])
        return total

    check(study, expected, {"b": 1.1, "P": 0.025, "q": 0.01, "init.x": 0.4})
    with pytest.raises(sj.StoichjaxError, match=r"y is zero in series 'a' at time 9"):
        study.replace(events=[])


def test_a_likelihood_that_is_first_used_under_jit_still_works_outside():
    x = np.exp(0.3 * np.arange(4.0))
    study = sj.Study(Growth(), sj.read_table({"time": np.arange(4.0), "x": x}), initial={"x": 1})
    expected = stats.lognorm(0.5, scale=np.exp(0.4 * np.arange(4.0))).logpdf(x).sum()
    assert float(jax.jit(study.log_likelihood)(np.array([0.5]))) == pytest.approx(expected, abs=1e-7)
    assert float(study.log_likelihood([0.5])) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_starts_and_points_outside_the_domain():
    frame = table(x=positive(0.4)).assign(day=lambda rows: rows.day + 1900 + 3 * (rows.jar == "b"))
    model = sj.model("lke").smoothed(0.1)
    study = sj.Study(model, sj.read_table(frame), free="P", initial={"x": 0.5}, known={"noise.x": 1})
    for start, begins in [(None, (1900, 1900)), ("each", (1900, 1903))]:
        jars = zip(frame.groupby("jar").day, begins, strict=True)
        x = np.concatenate([sj.simulate(model, days, start=begin)["x"] for (_, days), begin in jars])
        value = study.replace(start=start).log_likelihood([0.025])
        assert float(value) == pytest.approx(stats.lognorm(1, scale=x).logpdf(frame.x).sum(), abs=1e-4)
    assert study.log_likelihood([0.001]) == -np.inf

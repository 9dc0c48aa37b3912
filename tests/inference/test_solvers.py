"""A study on a diffrax solver has the likelihood, the fit and the posterior that it has on the default."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest

import stoichjax as sj
from support import ROOT

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def jars():
    """Jars of unequal length, with two kinks, an input, dilutions, and a grazer that only one jar gets."""
    days = {"a": [0, 1.5, 4, 9, 15, 22, 30, 41, 55, 70], "b": [0, 6, 15, 33, 50]}
    frame = pd.DataFrame([(jar, day) for jar in days for day in days[jar]], columns=["jar", "day"])
    frame["x"] = 0.4 * np.random.default_rng(0).lognormal(0, 0.3, len(frame))
    frame["added"] = np.where((frame.day == 4) & (frame.jar == "a"), 0.2, np.nan)
    return sj.Study(
        sj.model("lke", q=0.01),
        sj.read_table(frame),
        free="b,P,init.x",
        initial={"y": 0},
        known={"noise.x": 0.5},
        inputs={"K": sj.Input([0, 70], [0.6, 3.0], linear=True)},
        events=[sj.Event(add={"y": "@added"}), sj.Event([12, 30], dilute=0.3)],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        "dopri5",
        pytest.param(diffrax.Dopri8(), marks=slow, id="object"),
        pytest.param("kvaerno5", marks=slow),
        pytest.param("kencarp4", marks=slow),
    ],
)
def test_the_likelihood_and_its_gradient_are_those_of_the_default(jars, solver):
    def evaluated(study):
        return jax.value_and_grad(lambda values: study.log_likelihood(values, rtol=1e-9))(np.array([1.1, 0.025, 0.4]))

    value, gradient = evaluated(jars.replace(solver=solver))
    expected, slopes = evaluated(jars)
    assert float(value) == pytest.approx(float(expected), abs=1e-5)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_the_chosen_solver_is_the_one_that_runs(jars):
    class Broken(diffrax.Heun):
        def step(self, *arguments, **options):
            y, *rest = super().step(*arguments, **options)
            return y * np.nan, *rest

    assert jars.replace(solver=Broken()).log_likelihood([1.1, 0.025, 0.4]) == -np.inf


@slow
def test_the_commands_fit_and_sample_with_a_named_solver(cli):
    study = ROOT / "data" / "aquatron.toml"
    default = cli("fit", study, "--starts", 4, "--json").json
    fit = cli("fit", study, "--starts", 4, "--solver", "dopri5", "--json").json
    short = ("--chains", 2, "--warmup", 100, "--draws", 300)
    posterior = cli("sample", study, "--starts", 4, "--solver", "dopri5", *short, "--json").json
    assert fit["log_likelihood"] == pytest.approx(default["log_likelihood"], abs=1e-4)
    for name, found in default["parameters"].items():
        width = found["upper"] - found["lower"]
        for key in ("lower", "estimate", "upper"):
            assert fit["parameters"][name][key] == pytest.approx(found[key], abs=0.01 * width), name
        assert posterior["parameters"][name]["mean"] == pytest.approx(found["estimate"], abs=0.15 * width), name

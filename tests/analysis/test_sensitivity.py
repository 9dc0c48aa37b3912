import math

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stoichjax as sj
from support import SAMPLES, warns_of

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
ANY = (-math.inf, math.inf)


class Capped(sj.Model):
    """Linear on each side of x = k: the slope is g - m below, and -m above."""

    states = (sj.State("x", 1.0),)
    s: float = sj.parameter(1.0, range=ANY)
    m: float = sj.parameter(2.0)
    g: float = sj.parameter(1.0)
    k: float = sj.parameter(1.0)

    def rates(self, state):
        (x,) = state
        return (self.s - self.m * x + self.g * self.minimum("cap", below=x, above=self.k),)


class Ring(sj.Model):
    """A circle of radius sqrt(mu) around (c, c), run through at the angular speed w, unless `cap` or `skew` act."""

    states = (sj.State("x", 3.5), sj.State("y", 3.0))
    mu: float = sj.parameter(0.5, range=ANY)
    w: float = sj.parameter(2.0)
    c: float = sj.parameter(3.0)
    cap: float = sj.parameter(4.0)
    skew: float = sj.parameter(0.0, range=ANY)

    def rates(self, state):
        centre = self.minimum("centre", free=self.c, capped=self.cap)
        x, y = state[0] - centre, state[1] - centre
        growth = self.mu - x**2 - y**2
        return (growth + self.skew) * x - self.w * y, growth * y + self.w * x


def codes(result):
    return [note.code for note in result.notes]


def both_ways(result, quantity, parameter):
    return result.one_sided_derivative.sel(quantity=quantity, parameter=parameter).values


@pytest.mark.slow
def test_the_command_differentiates_a_nonsmooth_fold(cli, tmp_path):
    # It lies at s = (m - g)*k.
    options = ("--set", "g=3", "--set", "k=1.5", "--no-cycles", "--json", "--plot", tmp_path / "a.png")
    (entry,) = cli("sensitivity", f"{__file__}:Capped", "s=-2:-1", *options).json["sensitivities"]
    assert entry["label"].startswith("nonsmooth_fold") and entry["value"] == pytest.approx(-1.5)
    assert entry["derivative"] == pytest.approx({"m": 1.5, "g": -1.5, "k": -1}, rel=1e-8)
    assert entry["elasticity"] == pytest.approx({"m": -2, "g": 3, "k": 1}, rel=1e-8)


@pytest.mark.slow
def test_a_run_through_a_kink_matches_differences_of_scipy():
    ts, at = np.linspace(0.5, 3, 6), {"s": 2.5, "m": 2.0, "g": 1.0, "k": 1.0, "init.x": 0.2}

    def solved(p):
        def rate(_, x):
            return p["s"] - p["m"] * x + p["g"] * np.minimum(x, p["k"])

        first = solve_ivp(rate, (0, 2), [p["init.x"]], "DOP853", ts[:4], rtol=1e-13, atol=1e-14).y[0]
        return np.append(first, solve_ivp(rate, (2, 3), first[-1:] * 0.3, "DOP853", ts[4:], rtol=1e-13, atol=1e-14).y)

    run = sj.simulate(Capped(s=2.5), ts, start=0, initial={"x": 0.2}, events=[sj.Event(2, dilute=0.7)])
    result = sj.sensitivity(run)
    assert not result.notes and list(result.derivative["parameter"]) == list(at)
    for name, value in at.items():
        slope = (solved(at | {name: value + 1e-4}) - solved(at | {name: value - 1e-4})) / 2e-4
        np.testing.assert_allclose(result.derivative.sel(quantity="x", parameter=name), slope, rtol=1e-5, atol=1e-7)
        elasticity = result.elasticity.sel(quantity="x", parameter=name)
        np.testing.assert_allclose(elasticity, slope * value / solved(at), rtol=1e-5, atol=1e-7)


def test_a_run_along_a_kink_is_one_sided():
    ts = np.linspace(0, 3, 6)
    result = sj.sensitivity(sj.simulate(Capped(), ts, start=0, events=[sj.Event(3, dilute=0.5)]))
    np.testing.assert_allclose(both_ways(result, "x", "s").T, [(1 - np.exp(-2 * ts)) / 2, 1 - np.exp(-ts)], atol=1e-6)
    np.testing.assert_allclose(both_ways(result, "x", "init.x").T, [np.exp(-2 * ts), np.exp(-ts)], atol=1e-6)
    assert result.derivative.sel(parameter="s")[1:].isnull().all()
    assert codes(result) == ["one_sided_derivatives"] and "s decreasing" in str(result)
    assert len(result.plot()) == 1


def test_an_equilibrium_off_the_kink_is_ranked():
    result = sj.sensitivity(sj.equilibria(Capped(s=3.0)))
    np.testing.assert_allclose(result.derivative[0], [[0.5, -1, 0.5, 0.5], [0, -1, 0, 0]], atol=1e-10)
    np.testing.assert_allclose(result.elasticity[0, 0], [0.75, -1, 0.25, 0.25])
    assert [line.split()[0] for line in str(result).splitlines()[2:]] == ["m", "s", "g", "k"]


def test_each_move_takes_the_side_that_it_leads_to(tmp_path):
    with warns_of("one_sided_derivatives", "cap"):
        result = sj.sensitivity(sj.equilibria(Capped())[0], Capped())
    # A larger m or k leaves x below the cap, and a larger s or g above it.
    for name, exact in {"s": [0.5, 1], "m": [-1, -0.5], "g": [0.5, 1], "k": [0, 0.5]}.items():
        np.testing.assert_allclose(both_ways(result, "x", name), exact, atol=1e-8)
    np.testing.assert_allclose(both_ways(result, "leading_eigenvalue", "g"), [0, 1], atol=1e-8)
    assert result.derivative.sel(quantity="x").isnull().all() and not result.lost.any()
    assert np.isnan(result.value.sel(quantity="leading_eigenvalue")) and "jumps" in str(result)
    assert result.to_dict()["sensitivities"][0]["decreasing"]["derivative"]["s"] == pytest.approx(1)
    result.save(tmp_path / "a.nc")
    again = sj.load(tmp_path / "a.nc")
    assert str(again) == str(result) and again.to_pandas().equals(result.to_pandas())
    assert codes(again) == codes(result)


def test_at_a_nonsmooth_fold_it_splits_one_way_and_ends_the_other():
    model = Capped(s=-1.0, g=3.0)
    (fold,) = sj.equilibria(model)
    result = sj.sensitivity(fold, model)
    np.testing.assert_allclose(both_ways(result, "x", "s"), [[-1, np.nan], [0.5, np.nan]], atol=1e-8)
    np.testing.assert_allclose(both_ways(result, "x", "m"), [[np.nan, 1], [np.nan, -0.5]], atol=1e-8)
    assert result.lost.sel(parameter="s").values.tolist() == [[False, True]] * 2
    assert "splits_on_kink" in codes(result)
    assert "could not be followed on decreasing s, increasing m" in str(result)
    assert len(result.plot()) == 2


def test_a_kink_nearby_is_named():
    result = sj.sensitivity(sj.equilibria(Capped(s=1 + 1e-6)))
    assert result.derivative.sel(quantity="x", parameter="s").item() == pytest.approx(0.5)
    assert codes(result) == ["near_kink"]


@pytest.mark.slow
def test_ties_between_eigenvalues_and_between_parameters_are_kinks_too():
    model = Ring(mu=-1.0, w=0.0)
    tied = sj.sensitivity(sj.equilibria(model)[0], model)
    np.testing.assert_allclose(both_ways(tied, "leading_eigenvalue", "skew"), [1, 0], atol=1e-8)
    assert tied.derivative.sel(quantity="x", parameter="c") == pytest.approx(1)
    model = Ring(mu=-1.0, cap=3.0)
    tied = sj.sensitivity(sj.equilibria(model)[0], model)
    np.testing.assert_allclose(both_ways(tied, "x", "cap"), [0, 1], atol=1e-8)
    assert codes(tied) == ["one_sided_derivatives"] and "in c, cap are" in str(tied)


@pytest.mark.slow
def test_an_eigenvalue_that_is_zero_but_for_rounding_has_a_derivative_and_no_elasticity():
    model = Ring(mu=1e-15)
    result = sj.sensitivity(sj.equilibria(model)[0], model, quantities="leading_eigenvalue")
    np.testing.assert_allclose(result.derivative[0], [1, 0, 0, 0, 0.5], atol=1e-8)
    assert result.elasticity.isnull().all()


@pytest.mark.slow
def test_a_cycle_has_its_closed_form():
    slopes = sj.sensitivity(sj.cycles(Ring()), parameters=["mu", "w", "c"]).derivative[0]
    radius = 0.5 / math.sqrt(0.5)
    exact = {"period": [0, -math.pi / 2, 0], "mean.x": [0, 0, 1], "minimum.y": [-radius, 0, 1]}
    for name, row in (exact | {"maximum.x": [radius, 0, 1]}).items():
        np.testing.assert_allclose(slopes.sel(quantity=name), row, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--of", "cycle"], "Did you mean 'cycles'"),
        (["--of", "run"], "--until"),
        (["--of", "cycles", "--until", "5"], "does not take --until"),
        (["b=0:1", "h=0.1:1"], "--sobol"),
        (["--samples", "64"], "does not take --samples"),
        (["--sobol", "b=1:2", "h=0.1:1", "--set", "b=1"], "both has a range and is fixed"),
    ],
)
def test_the_command_refuses_options_that_it_would_ignore(cli, arguments, message):
    outcome = cli("sensitivity", "lin", *arguments)
    assert outcome.code == 2 and message in outcome.err


def test_bad_calls_name_the_remedy():
    found = sj.equilibria(Capped(s=3.0))
    for call, message in [
        (lambda: sj.sensitivity(Capped()), "sensitivity.equilibria.model"),
        (lambda: sj.sensitivity(found[0]), "Give the model"),
        (lambda: sj.sensitivity(found, parameters=["mm"]), "Did you mean 'm'"),
        (lambda: sj.sensitivity(found, quantities="period"), "Known: x"),
        (lambda: jax.grad(lambda s: sj.sensitivity(found[0], Capped(s=s)))(3.0), "track"),
    ]:
        with pytest.raises(sj.StoichjaxError, match=message):
            call()


def test_a_saved_sample_opens():
    result = sj.load(SAMPLES / "v1" / "sensitivity.nc")
    # The prey of Lotka and Volterra rests at gamma/delta.
    assert result.elasticity.sel(quantity="x", parameter=["gamma", "delta"]).values == pytest.approx([1, -1])
    assert "gamma" in str(result)


@pytest.mark.slow
def test_a_signed_start_on_a_kink_at_zero_may_fall():
    class Thawing(sj.Model):
        states = (sj.State("T", 0.0, signed=True),)
        size: float = sj.parameter(1.0)

        def rates(self, state):
            (T,) = state
            return (2 * (self.size - self.minimum("ice", frozen=self.size + T, thawed=self.size)) - T,)

    # The slope is -3 below zero and -1 above.
    run = sj.simulate(Thawing(size=1e-9), [0.0, 1.0])
    found = sj.sensitivity(run, parameters="init.T").one_sided_derivative.isel(time=-1).squeeze()
    np.testing.assert_allclose(found, np.exp([-1, -3]), rtol=1e-3)

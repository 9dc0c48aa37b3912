import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stoichjax as sj
from support import SAMPLES, entries


class Stiff(sj.Model):
    states = (sj.State("x", 1.0, population=True), sj.State("y", 0.0, population=True), sj.State("fast", 0.0))
    k: float = sj.parameter(1e7)

    def rates(self, state):
        x, y, fast = state
        return -0.1 * x - 100 * y * x, (1 + fast) * y, self.k * (x - fast) + 1e9 * y


class Explosive(sj.Model):
    states = (sj.State("x", 1.0, population=True),)
    r: float = sj.parameter(1.0)

    def rates(self, state):
        return (self.r * state[0] ** 2,)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), entries("run"))
def test_reference_runs(name, entry):
    run = sj.simulate(sj.model(name, **entry["params"]), [0, entry["t"]], initial=entry["y0"], rtol=1e-10)
    np.testing.assert_allclose(run.ys[-1], entry["value"], rtol=1e-8, atol=2e-8)


def test_deep_troughs_keep_their_relative_accuracy():
    model, ts = sj.model("lin", b=2.0, N_T=0.5, gamma=0.2, h=0.3), np.linspace(0, 300, 301)

    def logged(_, z):
        P, C, Q = np.exp(z[0]), np.exp(z[1]), z[2]
        g, k = 2 - 0.5 * P, 2.75 / (0.3 + P)
        return g - 0.05 - k * C, min(0.2, Q / 0.05) * k * P - 0.17, (0.3 * (0.5 - 0.05 * C - Q * P) - Q) * g

    expected = solve_ivp(logged, (0, 300), [np.log(2), 0, 0.02], "DOP853", ts, rtol=1e-13, atol=1e-13).y
    assert np.exp(expected[0]).min() < 1e-12
    np.testing.assert_allclose(sj.simulate(model, ts).ys[:, :2], np.exp(expected[:2].T), rtol=1e-5)


def test_an_exact_zero_stays_zero():
    run = sj.simulate(sj.model("lin", b=1.5), np.linspace(0, 3000, 301), initial={"C": 0})
    assert (run["C"] == 0).all()
    assert run["P"][-1] == pytest.approx(1.45 / 0.5)


@pytest.mark.slow
def test_a_stiff_model_gets_the_implicit_solver_which_keeps_zeros():
    with pytest.raises(sj.StoichjaxError, match=r"used up its steps at t = .*kvaerno5"):
        sj.simulate(Stiff(), [0, 50], solver="tsit5", max_steps=5000)
    with pytest.raises(sj.StoichjaxError, match=r"kvaerno5 used up its steps at t = [^ ]+ Raise max_steps or rtol.$"):
        sj.simulate(Stiff(), [0, 50], max_steps=5)
    run = sj.simulate(Stiff(), [0, 50], max_steps=5000)
    np.testing.assert_allclose(run.ys[-1], [np.exp(-5), 0, np.exp(-5)], rtol=1e-6)


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Euler()])
def test_any_diffrax_solver(solver):
    run = sj.simulate(Explosive(), [0, 0.5], solver=solver, rtol=1e-7)
    assert run["x"][-1] == pytest.approx(2, rel=1e-3)


def test_a_step_does_not_leap_over_the_end_of_a_nutrient():
    class Bloom(sj.Model):
        """Growth is smooth until the nutrient runs out. Below -K the Monod term is above 1 again."""

        states = (sj.State("N", 20.0), sj.State("A", 1e-6, population=True))
        K: float = sj.parameter(0.01)

        def rates(self, state):
            N, A = state
            net = (self.minimum("limit", nutrient=N / (self.K + N), light=0.5 / (1 + 0.2 * A)) - 0.02) * A
            return -net, net

    for K in (0.1, 0.03, 0.01, 0.003, 0.001):
        assert sj.simulate(Bloom(K=K), [0, 200])["N"][-1] == pytest.approx(K * 0.02 / 0.98, rel=1e-5)


def test_a_signed_state_starts_and_stays_below_zero():
    class Cooling(sj.Model):
        states = (sj.State("T", -1.0, signed=True),)

        def rates(self, state):
            return (-3 - state[0],)

    def end(start):
        return sj.simulate(Cooling(), [0, 2], initial={"T": start})["T"][-1]

    assert sj.simulate(Cooling(), [0, 2])["T"][-1] == pytest.approx(-3 + 2 * np.exp(-2), rel=1e-8)
    np.testing.assert_allclose(jax.value_and_grad(end)(-5.0), [-3 - 2 * np.exp(-2), np.exp(-2)], rtol=1e-7)


def test_a_blow_up_is_placed_and_explained():
    with pytest.raises(sj.StoichjaxError, match="breaks down by t = 1:"):
        sj.simulate(Explosive(), [0, 0.5, 2], solver="tsit5")


def test_one_bad_member_leaves_the_batch_whole():
    runs = jax.jit(jax.vmap(lambda r: sj.simulate(Explosive(r=r), [0, 0.5, 2])))(jnp.array([0.25, 1.0, -1.0]))
    assert runs.ok.tolist() == [True, False, False]
    np.testing.assert_allclose(runs["x"], [[1, 8 / 7, 2], [1, 2, np.nan], [np.nan] * 3], rtol=1e-7)
    assert "valid range" in runs.message[2]


def test_limitation_and_derived_quantities():
    run = sj.simulate(sj.model("lin", b=2.4), np.linspace(0, 300, 301))
    P, C, Q = np.asarray(run.ys).T
    assert set(run.limitation["food"]) == {"H", "L"}
    np.testing.assert_array_equal(run.limitation["food"] == "L", Q < 0.005)
    np.testing.assert_allclose(run["M"], 0.1 - 0.05 * C - Q * P)
    np.testing.assert_allclose(run["C:P"], 1 / Q)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": 100}, "linspace"),
        ({"ts": [100]}, "linspace"),
        ({"ts": [0, 2, 1]}, "increasing"),
        ({"start": 0.5}, "before the start"),
        ({"solver": "kvarno5"}, "Did you mean 'kvaerno5'"),
        ({"rtol": 0}, "rtol"),
        ({"initial": {"y": 5}}, "cannot start here"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.simulate(sj.model("lke"), **{"ts": [0, 1]} | options)


def test_command_saves_draws_and_loads(cli, tmp_path):
    out, figure = tmp_path / "run.nc", tmp_path / "run.png"
    flags = ["--set", "b=2.4", "--until", 300, "--points", 301, "--out", out, "--plot", figure, "--json"]
    document = cli("simulate", "lin", *flags).json
    run = sj.load(out)
    assert run["P"].tolist() == document["states"]["P"]
    assert run.limitation["food"].tolist() == document["limitation"]["food"]
    assert run.model.b == 2.4
    assert figure.stat().st_size


def test_a_saved_sample_still_opens():
    run = sj.load(SAMPLES / "v1" / "run.nc")
    assert run["b"].tolist() == [1, 1, 2]
    assert "limit.food" in str(run)

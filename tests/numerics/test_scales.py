"""No answer may depend on a model's units, or on default starts that are placeholders."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.models.catalogue import CATALOGUE
from stoichjax.numerics.balance import balance
from stoichjax.numerics.scales import find_scales

# The amounts of nutrient, algae and time that count as 1, from the ordinary to the absurd.
UNITS = [(1.0, 1.0, 1.0), (1e-6, 1e9, 86400.0), (1e-15, 1e-13, 1e12), (1e12, 1e-15, 1e-9)]


class Haldane(sj.Model):
    """A chemostat with substrate inhibition. Its starts are placeholders."""

    states = (sj.State("S", 0.0), sj.State("X", 1.0, population=True))
    D: float = sj.parameter(0.5)
    mu: float = sj.parameter(2.0)
    inflow: float = sj.parameter(10.0)
    K: float = sj.parameter(0.1)
    inhibition: float = sj.parameter(1.0)
    quota: float = sj.parameter(10.0)

    def rates(self, state):
        S, X = state
        growth = self.mu * S / (self.K + S + S * S / self.inhibition)
        return self.D * (self.inflow - S) - self.quota * growth * X, (growth - self.D) * X


def haldane(s, x, t):
    return Haldane(D=0.5 / t, mu=2 / t, inflow=10 * s, K=0.1 * s, inhibition=s, quota=10 * s / x)


class Jar(sj.Model):
    """Nutrient, algae and a grazer with no exchange, written on arrays."""

    states = (sj.State("S", 1.0), sj.State("X", 1.0, population=True), sj.State("Z", 1.0, population=True))
    mu: float = sj.parameter(1.0)
    K: float = sj.parameter(0.5)
    H: float = sj.parameter(0.4)
    quota: float = sj.parameter(1.0)

    def rates(self, state):
        y = jnp.stack(state)
        growth, grazing = self.mu * jnp.array([1.0, 0.5]) * y[:2] / (jnp.array([self.K, self.H]) + y[:2]) * y[1:]
        living = jnp.stack([growth - grazing, grazing]) - 0.2 * self.mu * y[1:]
        return -self.quota * living.sum(), *living


def jar(s, x, t):
    return Jar(mu=1 / t, K=0.5 * s, H=0.4 * x, quota=s / x)


@pytest.mark.parametrize("units", UNITS[1:])
@pytest.mark.parametrize("build", [haldane, jar])
def test_the_balance_converts_with_the_units_whatever_the_guess(build, units):
    s, x, t = units
    count = len(build(*units).states)
    plain = balance(build(1.0, 1.0, 1.0), np.ones(count))
    converted = balance(build(*units), np.eye(count)[1])
    assert_allclose(converted.sizes / [s, x, x][:count], plain.sizes, rtol=1e-3)
    assert converted.pace * t == pytest.approx(plain.pace, rel=1e-3)
    assert np.all(np.abs(np.log10([*plain.sizes, plain.pace])) < 1)


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_terms_bear_out_the_starts_of_the_papers(name):
    model = sj.model(name)
    start = model.initial_state()
    if name == "huisman_weissing_5x5":
        start[5:] = model.K.mean(axis=1)  # Its resources start at their supply, far above where they limit.
    sizes = balance(model, np.full(len(start), 1e-9)).sizes
    # A signed state may start at zero, which tells nothing of its size.
    assert np.all(np.abs(np.log10(sizes[start != 0] / start[start != 0])) < 1.5)


def test_a_linear_model_takes_its_size_from_the_start_that_it_has():
    class Decay(sj.Model):
        states = (sj.State("litter", 1e-12), sj.State("humus", 0.0))

        def rates(self, state):
            return -state[0], 1e3 * state[0] - state[1]

    assert_allclose(np.log10(find_scales([Decay()], Decay().initial_state()).sizes), [-12, -9], atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS)
def test_a_chemostat_has_its_equilibria_and_bifurcations_in_any_units(units):
    s, x, t = units
    roots = np.sort(np.roots([0.5, 0.5 - 2, 0.05]))
    washout, node, saddle = found = sj.equilibria(haldane(*units))
    assert [one.stable for one in found] == [True, True, False]
    assert_allclose([one.state["S"] / s for one in found], [10, *roots], rtol=1e-9)
    assert_allclose([one.state["X"] / x for one in (node, saddle)], 1 - roots / 10, rtol=1e-9)
    assert washout.invasion["X"] * t == pytest.approx(20 / 110.1 - 0.5, rel=1e-9)
    assert node.eigenvalues[0] * t == pytest.approx(-0.5, rel=1e-8)
    assert sj.track(node, haldane(*units))["leading_eigenvalue"] * t == pytest.approx(-0.5, rel=1e-8)

    diagram = sj.bifurcations(haldane(*units), {"D": (0.05 / t, 2 / t)}, cycles=False)
    assert diagram.complete
    assert [point.kind for point in diagram.points] == ["transcritical", "fold"]
    assert_allclose([point.value * t for point in diagram.points], [20 / 110.1, 2 / (1 + 2 * 0.1**0.5)], rtol=1e-8)


def test_a_placeholder_that_is_only_a_hundredfold_too_large_hides_no_equilibrium():
    class Inhibited(Haldane):
        states = (sj.State("S", 1.0), sj.State("X", 1.0, population=True))

    s = 0.006
    model = Inhibited(D=0.15, inflow=2 * s, K=0.1 * s, inhibition=10 * s, quota=s)
    assert 25 < 1 / balance(model, np.ones(2)).sizes[0] < 100
    _, culture = sj.equilibria(model)
    assert culture.state["S"] / s == pytest.approx(np.roots([0.015, 0.15 - 2, 0.015]).min(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS)
def test_a_run_from_no_nutrient_is_as_accurate_in_any_units(units):
    s, x, t = units
    times = np.linspace(0, 12, 7)
    plain = haldane(1.0, 1.0, 1.0)
    right = solve_ivp(lambda _, y: plain.rates(y), (0, 12), [0, 0.3], "DOP853", times, rtol=1e-13, atol=1e-16).y.T
    assert_allclose(
        sj.simulate(haldane(*units), times * t, initial={"X": 0.3 * x}).ys / np.array([s, x]), right, rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS)
def test_a_closed_jar_has_its_cycle_in_any_units(units):
    s, x, t = units
    plain = jar(1.0, 1.0, 1.0)

    def rates(_, y):
        growth, grazing = y[0] / (0.5 + y[0]) * y[1], 0.5 * y[1] / (0.4 + y[1]) * y[2]
        return [0.2 * (y[1] + y[2]) - growth, growth - grazing - 0.2 * y[1], grazing - 0.2 * y[2]]

    def rising(_, y):
        return y[1] - 0.3

    rising.direction = 1
    assert_allclose(plain.vector_field([1.0, 2.0, 3.0]), rates(0, [1.0, 2.0, 3.0]))
    laps = solve_ivp(rates, (0, 600), [1.5, 0.3, 0.2], "DOP853", rtol=1e-12, atol=1e-14, events=rising).t_events[0]
    (cycle,) = sj.cycles(jar(*units), initial=[1.5 * s, 0.3 * x, 0.2 * x])
    assert cycle.period / t == pytest.approx(laps[-1] - laps[-2], rel=1e-6)
    assert cycle.time[-1] == pytest.approx(cycle.period, rel=1e-9)
    assert sj.track(cycle, jar(*units))["period"] == pytest.approx(cycle.period, rel=1e-7)

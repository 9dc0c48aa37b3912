"""No label or figure may depend on the units, on a placeholder start, or on the other cells of the grid."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from sweeps.toys import CYCLE, EQUILIBRIUM

import stoichjax as sj

# The size of one natural unit of nutrient, of biomass and of a rate.
UNITS = np.array([(1, 1, 1), *itertools.product((1e-15, 1e12), repeat=3)])


class Vessel(sj.Model):
    """A chemostat with substrate inhibition. Its default starts are placeholders."""

    states = (sj.State("S", 0.0), sj.State("X", 1.0, population=True))
    D: float = sj.parameter(0.5)
    supply: float = sj.parameter(100.0)
    mu: float = sj.parameter(2.0)
    K: float = sj.parameter(1.0)
    inhibition: float = sj.parameter(0.0)
    quota: float = sj.parameter(1.0)

    def rates(self, state):
        S, X = state
        growth = self.mu * S / (self.K + S + self.inhibition * S**2)
        return self.D * (self.supply - S) - self.quota * growth * X, (growth - self.D) * X


def vessels(D=0.5, inhibition=0.0):
    return [
        {"D": D * r, "supply": 100 * s, "mu": 2 * r, "K": s, "inhibition": inhibition / s, "quota": s / x}
        for s, x, r in UNITS
    ]


class Jar(sj.Model):
    """Nutrient, algae and an Ivlev grazer, which recycle all that they lose unless the jar leaks."""

    states = (sj.State("N", 1.0), sj.State("A", 1.0, population=True), sj.State("Z", 1.0, population=True))
    speed: float = sj.parameter(1.0)
    K: float = sj.parameter(1.0)
    k: float = sj.parameter(1.0)
    quota: float = sj.parameter(1.0)
    leak: float = sj.parameter(0.0)

    def rates(self, state):
        N, A, Z = state
        growth = self.speed * N / (self.K + N) * A
        eaten = self.speed * (1 - jnp.exp(-self.k * A)) * Z
        algae, grazers = growth - eaten - 0.1 * self.speed * A, 0.5 * eaten - 0.2 * self.speed * Z
        return -self.quota * (algae + grazers) + self.leak * (self.K - N), algae, grazers


def jars(total):
    starts = ({"N": (total - 0.2) * s, "A": 0.1 * x, "Z": 0.1 * x} for s, x, _ in UNITS)
    return [{"speed": r, "K": s, "k": 1 / x, "quota": s / x} | y for (s, x, r), y in zip(UNITS, starts, strict=True)]


@pytest.mark.parametrize("start", [{}, {"S": 1.0}])
def test_a_chemostat_rests_where_it_should_from_placeholder_starts(start):
    atlas = sj.sweep(Vessel(), vessels(), initial=start)
    assert (atlas["attractor"] == EQUILIBRIUM).all()
    np.testing.assert_allclose(atlas["mean"] / UNITS[:, :2], [[1 / 3, 100 - 1 / 3]] * len(UNITS), rtol=1e-9)
    washed_out = sj.sweep(Vessel(), vessels(D=2.5), initial=start)
    np.testing.assert_allclose(washed_out["mean"] / UNITS[:, :2], [[100, 0]] * len(UNITS), rtol=1e-9)


def test_exponents_at_rest_convert_with_the_unit_of_time():
    exponents = sj.lyapunov(Vessel(), vessels())["exponents"]
    uptake = 2 / (1 + 1 / 3) ** 2 * (100 - 1 / 3)
    np.testing.assert_allclose(exponents / UNITS[:, 2:], [[-0.5, -uptake]] * len(UNITS), rtol=1e-7)


@pytest.mark.parametrize("start", [{}, {"S": 1.0}])
def test_further_starts_cover_the_true_sizes(start):
    atlas = sj.sweep(Vessel(), vessels(inhibition=0.1), initial=start, starts=16)
    assert (atlas["attractors"] == 2).all()
    S = np.roots([0.1, -3, 1]).min()
    found = np.sort(atlas["each_mean"].sel(state="X").values, axis=1) / UNITS[:, 1:2]
    np.testing.assert_allclose(found, [[0, 100 - S]] * len(UNITS), rtol=1e-9)


@pytest.mark.slow
def test_a_constant_that_is_swept_by_its_logarithm():
    class Logarithmic(sj.Model):
        states = (sj.State("S", 0.0),)
        power: float = sj.parameter(0.0, range=(-20, 20))

        def rates(self, state):
            return (10**self.power - state[0] ** 2 / 10**self.power,)

    power = np.array([-15.0, -9.0, 0.0, 9.0])
    np.testing.assert_allclose(sj.sweep(Logarithmic(), {"power": power})["mean"][:, 0], 10**power, rtol=1e-9)


@pytest.mark.slow
def test_a_cycle_in_a_closed_jar_is_the_same_in_all_units():
    def rates(_, z):
        A, Z = np.exp(z)
        return (5 - A - Z) / (6 - A - Z) + np.expm1(-A) / A * Z - 0.1, -0.5 * np.expm1(-A) - 0.2

    def turns(t, z):
        return rates(t, z)[0]

    turns.direction = -1
    run = solve_ivp(rates, (0, 2000), np.log([0.1, 0.1]), "DOP853", events=turns, rtol=1e-10, atol=1e-10)
    period, peak = np.diff(run.t_events[0])[-1], np.exp(run.y_events[0][-1, 0])

    diagram = sj.orbit_diagram(Jar(), {"speed": [1e-15, 1.0, 1e12]}, initial={"N": 4.8, "A": 0.1, "Z": 0.1})
    np.testing.assert_allclose(diagram["peaks"].sel(state="A", turn=0), peak, rtol=3e-4)
    atlas = sj.sweep(Jar(), jars(5.0))
    assert (atlas["attractor"] == CYCLE).all()
    np.testing.assert_allclose(atlas["period"] * UNITS[:, 2], period, rtol=3e-4)
    np.testing.assert_allclose(atlas["maximum"].sel(state="A") / UNITS[:, 1], peak, rtol=3e-4)
    for total in (1.0, 5.0):
        exponents = sj.lyapunov(Jar(), jars(total))["exponents"].values / UNITS[:, 2:]
        np.testing.assert_allclose(exponents, exponents[[0] * len(UNITS)], atol=1e-4)


@pytest.mark.slow
def test_a_cell_does_not_depend_on_the_decades_or_the_leaks_beside_it():
    over = {"init.N": [1e-12, 0.3, 1.0, 5.0], "leak": [0.0, *np.linspace(0.1, 0.2, 9)]}
    start = {"A": 1e-14, "Z": 1e-14}
    whole = sj.sweep(Jar(), over, initial=start)
    assert whole["present"].sel(leak=0).sum("population").values.tolist() == [0, 1, 2, 2]
    np.testing.assert_allclose(whole["mean"].sel(leak=0)[:2], [[1.02e-12, 0, 0], [1 / 9, 0.3 - 1 / 9, 0]], rtol=1e-9)
    for total in over["init.N"]:
        alone = sj.sweep(Jar(), {"init.N": [total], "leak": [0.0]}, initial=start)
        xr.testing.assert_equal(alone, whole.sel({"init.N": [total], "leak": [0.0]}))


class TwoNutrients(sj.Model):
    """A closed jar in which algae can hold nearly all of both nutrients."""

    states = (sj.State("N", 1.0), sj.State("P", 1.0), sj.State("A", 0.1, population=True))
    m: float = sj.parameter(0.02)

    def rates(self, state):
        N, P, A = state
        net = (2 * self.minimum("limit", N=N / (0.1 + N), P=P / (0.01 + P)) - self.m) * A
        return -0.7 * net, -0.9 * net, net


@pytest.mark.slow
def test_two_scarce_pools_of_a_closed_jar_are_exact():
    deaths = np.geomspace(2e-4, 0.2, 7)
    atlas = sj.sweep(TwoNutrients(), {"m": deaths}, initial={"N": 2.8, "P": 3.6, "A": 0.1})
    # The start is in the algae's own ratio, and nitrogen limits.
    nitrogen = 0.1 * deaths / (2 - deaths)
    expected = np.column_stack([nitrogen, nitrogen * 0.9 / 0.7, 0.1 + (2.8 - nitrogen) / 0.7])
    np.testing.assert_allclose(atlas["mean"].values, expected, rtol=1e-8)


@pytest.mark.slow
def test_starts_that_are_far_too_large_end_right_or_unresolved():
    atlas = sj.sweep(Vessel(), [{"S": 1e14, "X": 1.0}, {"S": 0.0, "X": 1e14}, {"S": 1e14, "X": 1e14}])
    np.testing.assert_allclose(atlas["mean"], [[1 / 3, 100 - 1 / 3]] * 3, rtol=1e-9)
    # So many grazers push the logarithm of their food down to about -1e12, and its recovery takes as many days.
    with pytest.warns(sj.StoichjaxWarning, match="realistic amounts"):
        grazed = sj.sweep(sj.model("rosenzweig_macarthur"), {"init.y": [1.0, 1e12]})
    assert (grazed["attractor"].values != 0).tolist() == [True, False]

"""Orbits that look like something they are not, on models with closed forms."""

import numpy as np
import pytest
from sweeps.toys import APERIODIC, CYCLE, EQUILIBRIUM, FAILED, UNRESOLVED, MayLeonard, Polar, Twins, warning_codes

import stoichjax as sj


def radius(atlas):
    return np.log(atlas["maximum"].sel(state="x").values)


def test_both_sides_of_a_hopf_point_however_slow_the_approach():
    mu = np.array([-1e-1, -1e-3, -1e-5, 1e-5, 1e-3, 1e-1])
    atlas = sj.sweep(Polar(), {"mu": mu})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM] * 3 + [CYCLE] * 3
    np.testing.assert_allclose(radius(atlas), np.sqrt(np.maximum(mu, 0)), rtol=1e-2, atol=1e-9)
    np.testing.assert_allclose(atlas["maximum"][3:, 0], np.exp(np.sqrt(mu[3:])), rtol=1e-3)
    np.testing.assert_allclose(atlas["period"][3:], 2 * np.pi, rtol=1e-3)


def test_a_ghost_of_an_equilibrium_is_a_long_cycle():
    s = 1 + np.array([-1e-2, -1e-4, -1e-6, 1e-6, 1e-4, 1e-2])
    atlas = sj.sweep(Polar(), {"s": s})
    assert atlas["attractor"].values.tolist() == [CYCLE] * 3 + [EQUILIBRIUM] * 3
    np.testing.assert_allclose(atlas["period"][:3], 2 * np.pi / np.sqrt(1 - s[:3] ** 2), rtol=1e-3)
    np.testing.assert_allclose(np.log(atlas["mean"][3:, 0]), np.sqrt(1 - 1 / s[3:] ** 2), rtol=1e-4)


def test_a_ghost_of_a_cycle_is_passed_and_a_cycle_beside_it_is_not():
    # The two cycles, at r^2 = (1 +- sqrt(1 + 4 mu))/2, meet at mu = -1/4.
    gap = np.array([-1e-2, -1e-4, -1e-6, 1e-6, 1e-4, 1e-2])
    atlas = sj.sweep(Polar(c=1, e=1), {"mu": gap - 0.25}, initial={"x": 3.0})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM] * 3 + [CYCLE] * 3
    np.testing.assert_allclose(radius(atlas)[3:] ** 2, 0.5 + np.sqrt(gap[3:]), rtol=1e-3)


@pytest.mark.parametrize("speed", [1.0, 1e-3])
def test_a_start_next_to_an_unstable_cycle_leaves_on_its_own_side(speed):
    model = Polar(mu=-0.16 * speed, c=speed, e=speed)
    atlas = sj.sweep(model, {"init.x": np.exp(np.sqrt(0.2) * (1 + np.array([-1e-1, -1e-3, 1e-3, 1e-1])))})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM] * 2 + [CYCLE] * 2
    np.testing.assert_allclose(radius(atlas)[2:], np.sqrt(0.8), rtol=1e-3)


def test_a_start_next_to_an_unstable_equilibrium_leaves_it():
    atlas = sj.sweep(Polar(), {"mu": [1e-3, 1.0], "init.x": [1 + 1e-9, 1 + 1e-4]})
    assert (atlas["attractor"] == CYCLE).all()


@pytest.mark.parametrize(("mu", "kind"), [(-1.0, EQUILIBRIUM), (1.0, CYCLE)])
def test_invasion_decides_presence_however_slow_and_from_any_rarity(mu, kind):
    g = np.array([-1e-1, -1e-3, -1e-5, 1e-5, 1e-3, 1e-1])
    atlas = sj.sweep(Polar(mu=mu, k=0.5), {"init.w": [1e-200, 0.5], "g": g})
    assert (atlas["attractor"] == kind).all()
    assert (atlas["present"].sel(population="w") == (g > 0)).all()
    np.testing.assert_allclose(atlas["mean"].sel(state="w"), [np.maximum(g, 0)] * 2, rtol=1e-3)


def test_a_trough_below_the_smallest_float_is_no_extinction():
    atlas = sj.sweep(Polar(g=0.1), {"k": [10, 100, 1000]})
    assert (atlas["attractor"] == CYCLE).all()
    assert atlas["present"].all()
    assert 0 < atlas["minimum"][1, 2] < 1e-70
    np.testing.assert_allclose(atlas["mean"].sel(state="w"), 0.1, rtol=1e-3)


@pytest.mark.parametrize("mu", [-1.0, 1.0])
def test_a_population_far_below_its_default_start_is_still_present(mu):
    crowding = np.array([1e7, 1e12])
    atlas = sj.sweep(Polar(mu=mu, k=0.5), {"crowding": crowding})
    assert atlas["present"].all()
    np.testing.assert_allclose(atlas["mean"].sel(state="w"), 0.5 / crowding, rtol=1e-3)


def test_a_population_that_starts_at_zero_stays_absent():
    atlas = sj.sweep(Polar(), {"mu": [-1.0, 1.0]}, initial={"w": 0})
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM, CYCLE]
    assert atlas["present"].values.tolist() == [[True, True, False]] * 2


def test_stiffness_costs_few_steps():
    g = np.array([1e3, 1e6])
    atlas = sj.sweep(Polar(k=10), {"g": g, "mu": [-1.0, 1.0]})
    assert atlas["attractor"].values.tolist() == [[EQUILIBRIUM, CYCLE]] * 2
    np.testing.assert_allclose(atlas["mean"].sel(state="w").T, [g, g], rtol=1e-4)
    assert atlas["steps"].max() < 10_000


def test_a_cell_on_a_bifurcation_is_unresolved_and_says_so():
    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(Polar(), [{"mu": 0.0, "g": 0.5}, {"mu": -1.0, "g": 0.0}], max_steps=15_000)
    assert warning_codes(caught) <= {"step_limit", "not_settled"}
    assert (atlas["attractor"] == UNRESOLVED).all()
    assert not atlas["present"].any()
    assert atlas["mean"].isnull().all()


def test_unbounded_growth_fails_in_its_own_cell_only():
    with pytest.warns(sj.StoichjaxWarning, match="2 of 3") as caught:
        atlas = sj.sweep(Polar(), [{"c": c, "crowding": crowding} for c, crowding in ((1, 1), (-1, 0), (-1, 1))])
    assert warning_codes(caught) == {"solver_failed"}
    assert atlas["attractor"].values.tolist() == [FAILED, FAILED, CYCLE]


@pytest.mark.slow
def test_a_heteroclinic_cycle_is_no_extinction_cycle_or_chaos():
    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(MayLeonard(), {"b": [0.9, 1.19, 1.21, 1.5, 3.0]}, max_steps=10_000)
    assert warning_codes(caught) <= {"step_limit", "not_settled"}
    assert atlas["attractor"].values.tolist() == [EQUILIBRIUM] * 2 + [UNRESOLVED] * 3
    np.testing.assert_allclose(atlas["mean"][:2, 0], 1 / (1.8 + np.array([0.9, 1.19])))


@pytest.mark.slow
def test_a_torus_is_told_from_a_slowly_damped_second_frequency():
    atlas = sj.sweep(Twins(), [{"mu": mu, "pull": pull} for mu, pull in ((1, 1), (-1, 1e-2), (-1, 1e-3))])
    assert atlas["attractor"].values.tolist() == [APERIODIC, CYCLE, CYCLE]
    assert atlas["lyapunov"][0] == 0
    np.testing.assert_allclose(atlas["maximum"][0], 1, rtol=1e-3)
    np.testing.assert_allclose(atlas["period"][1:], 2 * np.pi, rtol=1e-3)

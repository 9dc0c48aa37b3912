"""Every equilibrium, cycle and bifurcation of the reference file. One file, so that each model compiles once."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stoichjax as sj
from support import REFERENCE, entries

pytestmark = pytest.mark.filterwarnings("error::stoichjax.StoichjaxWarning")
# The reference leaves out their origin, which has no Jacobian.
SINGULAR = ("wkl", "wkl_linear", "daphnia_competition")


def values(state):
    return list(state.values())


def orbit_returns(model, parameter, fold):
    """Whether a fold of the reference lies on a cycle, by SciPy.

    Just beyond the fold its two equilibria are gone. An orbit from their place leaves it, and comes back only if the
    fold lay on a cycle.
    """
    beyond = fold["value"] * (1 + (1e-4 if fold["below"] else -1e-4))
    rates = jax.jit(model.replace(**{parameter: beyond}).vector_field)
    start = np.array(fold["state"])
    orbit = solve_ivp(lambda _, y: np.asarray(rates(y)), (0, 5000), start, "LSODA", rtol=1e-8, atol=1e-30).y.T
    living = np.array([state.population for state in model.states]) & (start > 0)
    distance = np.abs(orbit[:, living] / start[living] - 1).max(axis=1)
    assert distance.max() > 0.1
    return bool(distance[np.argmax(distance > 0.1) :].min() < 0.01)


def expected_snic(model, parameter, point):
    """Without branches of cycles, only a smooth fold is tested for lying on one."""
    if point["kind"] != "fold":
        return None
    return point["snic"] if "snic" in point else orbit_returns(model, parameter, point)


@pytest.mark.parametrize(("name", "entry"), entries("cut", "lke"))
def test_an_orbit_returns_to_the_folds_that_the_reference_calls_snic(name, entry):
    (fold,) = (point for point in entry["value"] if point["kind"] == "fold")
    assert orbit_returns(sj.model(name, **entry["params"]), entry["parameter"], fold) == fold["snic"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), entries("equilibria"))
def test_equilibria(name, entry):
    found = [one for one in sj.equilibria(sj.model(name, **entry["params"])) if one.present or name not in SINGULAR]
    assert len(found) == len(entry["value"])
    for expected in entry["value"]:
        (one,) = (one for one in found if np.allclose(values(one.state), expected["state"], rtol=1e-8, atol=1e-12))
        assert ("+".join(one.present) or "none") == expected["present"]
        assert (one.stable, one.unstable) == (expected["stable"], expected["n_unstable"])
        assert set(expected["sides"]) <= set(one.sides)
        if "eigenvalues" in expected:
            assert_allclose(one.eigenvalues, np.array(expected["eigenvalues"]) @ [1, 1j], rtol=1e-7, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), entries("cut"))
def test_bifurcations_of_equilibria(name, entry):
    model = sj.model(name, **entry["params"])
    diagram = sj.bifurcations(model, {entry["parameter"]: entry["range"]}, cycles=False)
    assert diagram.complete
    assert [point.kind for point in diagram.points] == [expected["kind"] for expected in entry["value"]]
    for point, expected in zip(diagram.points, entry["value"], strict=True):
        assert point.value == pytest.approx(expected["value"], rel=1e-8)
        assert_allclose(values(point.state), expected["state"], rtol=1e-6, atol=1e-10)
        assert point.criticality == expected.get("criticality")
        assert (point.frequency or 0) == pytest.approx(expected.get("omega", 0), rel=1e-7)
        assert point.snic is expected_snic(model, entry["parameter"], expected)
        assert point.changes_attractor == any(one["n_unstable"] == 0 for one in expected["below"] + expected["above"])
    for expected in entry["switch_crossings"]:
        assert any(point.value == pytest.approx(expected["value"], rel=1e-8) for point in diagram.crossings)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), entries("cycle"))
def test_cycles(name, entry):
    found = sj.cycles(sj.model(name, **entry["params"]))
    (cycle,) = (one for one in found if one.period == pytest.approx(entry["value"], rel=1e-7))
    assert cycle.stable == entry["stable"]
    assert_allclose(values(cycle.minimum), entry["min"], rtol=1e-6)
    assert_allclose(values(cycle.maximum), entry["max"], rtol=1e-6)
    assert abs(cycle.multipliers[0]) == pytest.approx(entry["leading_multiplier"], abs=1e-4)
    if name != "lke_two_grazers":
        assert sum(one.stable for one in found) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "entry"), [*entries("homoclinic"), *entries("fold_of_cycles"), *entries("transcritical_of_cycles")]
)
def test_bifurcations_of_cycles(name, entry):
    # No Hopf point lies in the range, so the cycles must be found by trial.
    ends = (0.9 * entry["value"], 1.1 * entry["value"])
    diagram = sj.bifurcations(sj.model(name, **entry["params"]), {entry["parameter"]: ends})
    (point,) = (point for point in diagram.points if point.kind == entry["kind"])
    assert diagram.complete
    assert point.value == pytest.approx(entry["value"], rel=1e-6)
    if entry["kind"] == "homoclinic":
        assert_allclose(values(point.state), entry["state"], rtol=1e-5)
        (bistable,) = (interval for interval in diagram.intervals if interval.bistable)
        assert (bistable.lower, bistable.upper) == pytest.approx((entry["fold"], entry["value"]), rel=1e-6)
    else:
        assert point.period == pytest.approx(entry["period"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), entries("hopf_jump"))
def test_the_hopf_curve_jumps_along_the_switch(name, entry):
    with_cycles = name == "zhang_4d"
    plane = sj.bifurcations(sj.model(name), {"b": (0.03, 1), "IN": (0.001, 0.03)}, cycles=with_cycles)
    (jump,) = (curve for curve in plane.curves if curve.kind == "nonsmooth_hopf")
    assert_allclose(sorted(np.column_stack(values(jump.points))[[0, -1]].tolist()), entry["value"], rtol=1e-7)
    ends = [values(point.values) for point in plane.points if point.kind == "hopf_on_switch"]
    assert_allclose(ends, entry["value"], rtol=1e-7)
    if with_cycles:
        fold = max((c for c in plane.curves if c.kind == "fold_of_cycles"), key=lambda c: c.points["b"].max())
        (expected,) = (one["value"] for one in REFERENCE[name]["entries"] if one["kind"] == "fold_of_cycles")
        order = np.argsort(fold.points["b"])
        assert fold.points["b"].max() == pytest.approx(1)
        assert np.interp(expected, fold.points["b"][order], fold.points["IN"][order]) == pytest.approx(0.01, rel=2e-3)


@pytest.mark.slow
def test_the_bistable_band_of_zimmermann_from_its_hopf_points():
    diagram = sj.bifurcations(sj.model("zimmermann"), {"r": (0.03, 2)})
    (band,) = (interval for interval in diagram.intervals if interval.bistable)
    assert band.attractors == ("cycle P+C", "equilibrium P+C")
    assert (band.lower, band.upper) == pytest.approx((0.4757153869, 0.94639589), rel=1e-7)
    assert [point.kind for point in diagram.points] == ["transcritical"] * 2 + ["hopf"] * 2 + ["fold_of_cycles"]
    assert all(point.value > 0.11 for point in diagram.crossings)


@pytest.mark.slow
def test_a_step_does_not_swallow_a_second_lap_near_a_snic():
    diagram = sj.bifurcations(sj.model("lke"), {"K": (0.02, 2.1)})
    (cycling,) = (interval for interval in diagram.intervals if interval.attractors == ("cycle x+y",))
    assert cycling.upper == pytest.approx(0.9794348582, rel=1e-8)


def test_a_population_with_two_pools_invades_along_its_own_direction():
    model = sj.model("zimmermann", IN=0.001)
    (alone,) = (one for one in sj.equilibria(model) if one.present == ("P",))
    P, rho, d = alone.state["P"], alone.state["p"] / alone.state["P"], model.d2 + model.d3
    gain = model.e1 * model.k * P / (1 + model.k2 * P)
    poor = [[gain - d - model.m2, model.m2 / model.theta1], [gain * rho, -d]]
    assert rho < model.theta1
    assert alone.invasion["C"] == pytest.approx(np.linalg.eigvals(poor).max(), rel=1e-10)


def test_the_quota_of_an_absent_stalled_producer():
    found = sj.equilibria(sj.model("lin_two_producers", b1=0.1, b2=1.0))
    (one,) = (one for one in found if one.present == ("P2", "C"))
    free = 0.1 - 0.05 * one.state["C"] - one.state["Q2"] * one.state["P2"]
    assert one.switches["growth1"] == "stalled1"
    assert one.state["Q1"] == pytest.approx(0.3 * free, rel=1e-10)
    assert one.stable


def test_a_quota_that_is_nearly_always_frozen_is_no_conserved_total():
    found = sj.equilibria(sj.model("lin_two_producers", b1=0.003))
    assert [one.present for one in found] == [(), ("P2",), ("P2", "C")]


def test_a_singular_origin_is_lost_where_the_producer_can_invade():
    # With free phosphorus T, a rare producer's quota is (alpha*T + r*q)/(d + r), and it grows if that exceeds q.
    points = sj.bifurcations(sj.model("wkl_linear"), {"d": (1, 2)}, cycles=False).points
    assert [(point.population, point.value) for point in points] == [("x", pytest.approx(0.2 * 0.03 / 0.004))]


@pytest.mark.slow
def test_a_conserved_total_comes_from_the_start():
    full = sj.equilibria(sj.model("wkl_full", K=1.0), initial={"P": 0.02})
    reduced = sj.equilibria(sj.model("wkl", K=1.0, T=0.04))
    assert len(full) == len(reduced)
    for one, other in zip(full, reduced, strict=True):
        assert_allclose(values(one.state)[:3], values(other.state), rtol=1e-9)
        assert one.stable == other.stable
        assert_allclose(one.eigenvalues[one.eigenvalues != 0], other.eigenvalues, rtol=1e-7)


@pytest.mark.slow
def test_gradient_of_a_fold_of_cycles():
    model, ends = sj.model("zhang_4d"), {"b": (0.85, 0.97)}
    (point,) = sj.bifurcations(model, ends, gradient=True).points
    low, high = (sj.bifurcations(model.replace(IN=0.01 + step), ends).points[0].value for step in (-1e-5, 1e-5))
    assert point.gradient["IN"] == pytest.approx((high - low) / 2e-5, rel=1e-5)
    moved = sj.track(dataclasses.replace(point, gradient=None), model.replace(IN=0.01001))
    assert moved["value"] == pytest.approx(high, rel=1e-7)


@pytest.mark.slow
def test_a_homoclinic_point_is_tracked_to_the_reference():
    ((_, entry),) = (one.values for one in entries("homoclinic", "lke"))
    diagram = sj.bifurcations(sj.model("lke", P=0.0201), {"K": (0.7, 0.8)})
    (point,) = (point for point in diagram.points if point.kind == "homoclinic")
    located = jax.value_and_grad(lambda P: sj.track(point, sj.model("lke", P=P))["value"])
    (tracked, slope), (unmoved, own_slope) = map(located, (entry["params"]["P"], 0.0201))
    assert (tracked, unmoved) == pytest.approx((entry["value"], point.value), rel=1e-6)
    # The curve bends, so its chord has the mean of the slopes at its ends.
    assert (slope + own_slope) / 2 == pytest.approx((point.value - entry["value"]) / 1e-4, rel=2e-3)

"""Homoclinic and heteroclinic points have their saddles, and a slow passage is neither."""

import jax.numpy as jnp
import numpy as np
import pytest
from coded_notes import numbers_in, only
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.signal import find_peaks

import stoichjax as sj
from stoichjax.bifurcation.cycles.connections import _peaks
from stoichjax.bifurcation.cycles.saddles import saddles_of
from stoichjax.bifurcation.plane import cycle_curves
from toys import population

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")]


class Allee(sj.Model):
    """The cycle ends on a loop from the prey's capacity, through the interior, to its threshold and back."""

    states = (population("x", 0.7), population("y", 0.05))
    death: float = sj.parameter(0.7)
    threshold: float = sj.parameter(0.11)

    def rates(self, state):
        x, y = state
        return x * (x - self.threshold) * (1 - x) - x * y, (x - self.death) * y


def death_on_loop(threshold):
    """Where the unstable manifold of (1, 0) meets the stable one of (threshold, 0), by SciPy."""

    def height(x, death):
        growth = x - death
        slope = x * (1 + threshold - 2 * x)
        start = [x + 1e-8 * x / (slope - growth), 1e-8]

        def rates(_, y):
            return y[0] * ((y[0] - threshold) * (1 - y[0]) - y[1]), (y[0] - death) * y[1]

        def arrives(_, y):
            return y[0] - death

        arrives.terminal = True
        span = (0, 1e3 * np.sign(growth))
        return solve_ivp(rates, span, start, "DOP853", events=arrives, rtol=1e-11, atol=1e-20).y[1, -1]

    hopf = (1 + threshold) / 2
    return brentq(lambda death: height(1, death) - height(threshold, death), 0.7 * hopf, hopf, xtol=1e-10)


class Crowded(sj.Model):
    """A predator that competes with itself. Its crashes pass close to both saddles on the boundary."""

    states = (population("x", 5.0), population("y", 2.0))
    saturation: float = sj.parameter(0.9)
    crowding: float = sj.parameter(0.0023)

    def rates(self, state):
        x, y = state
        eaten = x * y / (1 + self.saturation * x)
        return x - eaten - 0.01 * x**2, eaten - y - self.crowding * y**2


class Fished(sj.Model):
    """A prey under a quota that saturates. Its rate per head when rare is 3 - 5 * quota."""

    states = (population("x", 0.5), population("y", 0.5))
    quota: float = sj.parameter(0.5)

    def rates(self, state):
        x, y = state
        return 3 * x * (1 - x) - x * y - self.quota * (1 - jnp.exp(-5 * x)), (3 * x - 1) * y


def test_a_heteroclinic_point_keeps_its_kind_and_names_both_saddles(tmp_path):
    diagram = sj.bifurcations(Allee(), {"death": (0.3, 0.9)})
    assert diagram.complete
    diagram.save(tmp_path / "diagram.nc")
    for one in (diagram, sj.load(tmp_path / "diagram.nc")):
        point, hopf = one.points
        assert (point.kind, point.heteroclinic, hopf.heteroclinic) == ("homoclinic", True, None)
        assert point.value == pytest.approx(death_on_loop(0.11), rel=1e-6)
        assert sorted((saddle["x"], saddle["y"]) for saddle in point.saddles) == [
            pytest.approx((0.11, 0)),
            pytest.approx((1, 0)),
        ]
    assert diagram.to_dict()["points"][0]["heteroclinic"] is True
    assert "heteroclinic" in str(diagram)
    assert any("heteroclinic" in text.get_text() for text in diagram.plot()[0].get_legend().get_texts())


def test_a_heteroclinic_curve_crosses_the_plane():
    plane = sj.bifurcations(Allee(), {"death": (0.3, 0.9), "threshold": (0.05, 0.5)})
    (curve,) = (curve for curve in plane.curves if curve.kind == "homoclinic")
    assert plane.complete
    assert curve.heteroclinic
    assert np.ptp(curve.points["threshold"]) == pytest.approx(0.45, abs=1e-4)
    for death, threshold in np.column_stack(list(curve.points.values()))[::12]:
        assert death == pytest.approx(death_on_loop(threshold), abs=1e-4)


def test_a_curve_that_loses_its_saddles_says_where(monkeypatch):
    """No small model is known to do so, so the search for saddles is made to fail above a threshold of 0.13."""

    def failing(family, face, position, orbit):
        return saddles_of(family, face, position, orbit) if family.axes[1].value(position[1]) < 0.13 else []

    monkeypatch.setattr(cycle_curves, "saddles_of", failing)
    plane = sj.bifurcations(Allee(), {"death": (0.4, 0.6), "threshold": (0.1, 0.15)})
    assert not plane.complete
    death, threshold = numbers_in(only("curve_no_saddle", plane.notes))
    # The note names the last point that had its saddles, which is within a step of the loss.
    assert 0.125 < threshold < 0.13
    assert death == pytest.approx(death_on_loop(threshold), abs=1e-4)


def test_a_fished_prey_is_lost_where_its_rate_per_head_is_zero():
    diagram = sj.bifurcations(Fished(), {"quota": (0, 1)})
    assert diagram.complete
    assert [point.label for point in diagram.points[:3]] == ["transcritical, x", "hopf, supercritical", "heteroclinic"]
    assert diagram.points[0].value == pytest.approx(0.6, rel=1e-9)
    assert diagram.intervals[-1].attractors == ("equilibrium none",)
    assert "no life" in str(diagram)
    assert "none" not in str(diagram)


def test_a_crash_past_the_boundary_saddles_is_no_loop():
    # There is one inner equilibrium throughout, so the explosion of the cycle can only be a fold.
    diagram = sj.bifurcations(Crowded(), {"saturation": (0.92, 0.94)})
    assert [point.kind for point in diagram.points] == ["hopf", "fold_of_cycles"]


def test_loops_through_an_inner_saddle_beside_a_fold_and_a_hopf_point():
    diagram = sj.bifurcations(Crowded(crowding=0.00486), {"saturation": (0.6, 0.95)})
    assert [point.kind for point in diagram.points] == ["fold", "hopf", "homoclinic", "homoclinic", "fold"]
    for point in diagram.points[2:4]:
        (x, y), a = point.state.values(), point.value
        uptake = 1 / (1 + a * x)
        assert point.heteroclinic is False
        assert (1 - y * uptake - 0.01 * x, x * uptake - 1 - 0.00486 * y) == pytest.approx((0, 0), abs=1e-8)
        assert np.linalg.det([[a * y * uptake**2 - 0.01, -uptake], [uptake**2, -0.00486]]) < 0


def test_the_passes_of_an_orbit_are_counted_as_scipy_counts_peaks():
    for walk in np.random.default_rng(0).normal(size=(50, 300)).cumsum(axis=1):
        assert _peaks(walk, 2.0) == len(find_peaks(walk, prominence=2.0)[0])

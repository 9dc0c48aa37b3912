"""The points of a plane have the right names, and curves of cycles run all the way into them."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stoichjax as sj
from stoichjax.bifurcation.axes import SPAN
from stoichjax.bifurcation.plane import placement
from toys import Takens, Tube, population

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")]


def free(value):
    return sj.parameter(value, range=(-math.inf, math.inf))


def signed(*names):
    return tuple(sj.State(name, 0.5, signed=True) for name in names)


def places(plane, kind):
    return [tuple(point.values.values()) for point in plane.points if point.kind == kind]


def curves(plane, kind):
    """Each as rows of two parameters, with the first one rising."""
    lines = (np.column_stack(list(curve.points.values())) for curve in plane.curves if curve.kind == kind)
    return [line if line[0, 0] < line[-1, 0] else line[::-1] for line in lines]


@pytest.fixture
def only_cuts(monkeypatch):
    """Seek cycles on the given cuts alone, each as the held axis and a share of it. The others only add to the cost."""

    def keep(*cuts):
        lines = [placement.CutLine(held, share * SPAN) for held, share in cuts]
        monkeypatch.setattr(placement, "FIRST_CUTS_WITH_CYCLES", ())
        monkeypatch.setattr(placement, "further_cuts_with_cycles", lambda _: lines)

    return keep


class Lorenz84(sj.Model):
    """The extended model of the MatCont tutorials."""

    states = signed("X", "Y", "Z", "U")
    F: float = free(2.0)
    T: float = free(0.04)

    def rates(self, state):
        X, Y, Z, U = state
        return (
            -(Y**2) - Z**2 - X / 4 + self.F / 4 - 0.987 * U**2,
            X * Y - X * Z - Y + 0.25,
            X * Y + X * Z - Z,
            -1.04 * U + 0.987 * U * X + self.T,
        )


def test_zero_hopf_and_double_hopf_points_of_lorenz_84(tmp_path):
    plane = sj.bifurcations(Lorenz84(), {"F": (1, 3), "T": (-0.02, 0.06)}, cycles=False)
    plane.save(tmp_path / "plane.nc")
    for one in (plane, sj.load(tmp_path / "plane.nc")):
        # Changing the signs of T and U leaves the model as it is.
        zero_hopf = sorted(places(one, "zero_hopf"), key=lambda place: place[1])
        assert_allclose(zero_hopf, [(1.2834193, -0.0001265), (1.2834193, 0.0001265)], atol=1e-7, rtol=0)
        assert_allclose(places(one, "double_hopf"), [(2.5332211, 0.0262739)], atol=1e-7, rtol=0)
        assert {point.curves for point in one.points if point.kind == "zero_hopf"} == {("fold", "hopf")}
        assert "double_hopf" in str(one)
        key = {text.get_text() for text in one.plot().get_legend().get_texts()}
        assert key >= {"zero-Hopf point", "double-Hopf point"}


def grazed(prey, grazer, capacity, death):
    """The prey rests at death / (1 - death), and cycles begin where its capacity is 1 more than twice that."""
    intake = prey / (1 + prey)
    return prey * (1 - prey / capacity) - intake * grazer, (intake - death) * grazer


class TwoChains(sj.Model):
    """Two algae with a grazer each. The first grazer stirs up mud, which shades the second alga."""

    states = tuple(population(name, 0.5) for name in ("A1", "G1", "A2", "G2"))
    K1: float = sj.parameter(3.0)
    K2: float = sj.parameter(2.0)

    def rates(self, state):
        A1, G1, A2, G2 = state
        return *grazed(A1, G1, self.K1, 1 / 2), *grazed(A2, G2, self.K2 / (1 + 0.3 * G1), 0.2)


def test_an_invasion_at_a_hopf_point_is_not_a_zero_hopf_point():
    plane = sj.bifurcations(TwoChains(), {"K1": (2.5, 3.4), "K2": (0.3, 2.4)}, cycles=False)
    shading = 1 + 0.3 * 4 / 3
    named = [(point.kind, point.present, *point.values.values()) for point in plane.points if point.kind != "meeting"]
    # The Hopf curves of smaller communities cross these too, but belong to other equilibria.
    assert sorted(named) == [
        ("double_hopf", ("A1", "G1", "A2", "G2"), pytest.approx(3), pytest.approx(1.5 * shading)),
        ("transcritical_hopf", ("A1", "G1", "A2"), pytest.approx(3), pytest.approx(shading / 4)),
    ]


class Meadow(sj.Model):
    """Harvested weed, which collapses from 0.4 at a harvest of 0.36, makes room for an alga with a grazer."""

    states = tuple(population(name, 0.5) for name in ("W", "A", "G"))
    harvest: float = sj.parameter(0.3)
    K: float = sj.parameter(2.0)
    cap: float = sj.parameter(10.0)

    def rates(self, state):
        W, A, G = state
        taken = self.harvest * W / (0.2 + self.minimum("handling", rising=W, capped=self.cap))
        return W * (1 - W) - taken, *grazed(A, G, self.K * (1 + W), 1 / 2)


def test_a_zero_hopf_point_needs_a_smooth_fold():
    ranges = {"harvest": (0.3, 0.4), "K": (1.9, 2.5)}
    smooth = sj.bifurcations(Meadow(), ranges, cycles=False)
    assert_allclose(places(smooth, "zero_hopf"), [(0.36, 3 / 1.4)], rtol=1e-7)
    # With this cap the weed collapses on the switch, where its eigenvalue jumps over zero.
    kinked = sj.bifurcations(Meadow(cap=0.3), ranges, cycles=False)
    assert not places(kinked, "zero_hopf")
    assert_allclose(places(kinked, "hopf_on_switch"), [(0.35, 3 / 1.3)], rtol=1e-7)


class Rings(sj.Model):
    """With s = r^2, the radius obeys r' = r*(a + b*s + s^2 - s^3). Cycles fold at (a, b) = (s^2 - 2s^3, 3s^2 - 2s)."""

    states = signed("x", "y")
    a: float = free(0.0)
    b: float = free(0.0)

    def rates(self, state):
        x, y = state
        s = x**2 + y**2
        growth = self.a + self.b * s + s**2 - s**3
        return growth * x - y, growth * y + x


def test_folds_of_cycles_run_from_a_bautin_point_through_a_cusp(only_cuts):
    only_cuts()
    plane = sj.bifurcations(Rings(), {"a": (-0.02, 0.05), "b": (-0.4, 0.1)})
    assert [point.kind for point in plane.points if point.kind != "meeting"] == ["bautin", "cusp_of_cycles"]
    assert_allclose(places(plane, "cusp_of_cycles"), [(1 / 27, -1 / 3)], atol=1e-5)
    (fold,) = curves(plane, "fold_of_cycles")
    assert_allclose(fold[-1], (0, 0), atol=1e-6)


class Invaded(sj.Model):
    """A cycle of radius sqrt(a) that stalls in a SNIC at a = 1. The mean of x on it is 1 - sqrt(1 - a)."""

    states = (*signed("x", "y"), population("z", 0.1))
    a: float = free(0.5)
    c: float = free(0.5)

    def rates(self, state):
        x, y, z = state
        growth, turn = self.a - x**2 - y**2, 1 - x
        return growth * x - turn * y, growth * y + turn * x, (self.c - x - z) * z


def test_the_invasion_of_a_cycle_runs_from_the_hopf_curve_to_the_snic(only_cuts):
    only_cuts()
    plane = sj.bifurcations(Invaded(), {"a": (-0.2, 1.2), "c": (-0.2, 1.2)})
    (line,) = curves(plane, "transcritical_of_cycles")
    assert_allclose(line[[0, -1]], [(0, 0), (1, 1)], atol=1e-7)
    assert_allclose(line[:, 0], 1 - (1 - line[:, 1]) ** 2, atol=1e-6)
    assert [(point.kind, point.curves) for point in plane.points] == [
        ("transcritical_hopf", ("hopf", "transcritical", "transcritical_of_cycles")),
        ("meeting", ("fold", "transcritical", "transcritical_of_cycles")),
    ]


class TwoModes(sj.Model):
    """Either oscillation damps the other by half its squared radius, so tori begin at b = a/2 and at a = b/2."""

    states = signed("x", "y", "u", "v")
    a: float = free(0.1)
    b: float = free(0.1)

    def rates(self, state):
        x, y, u, v = state
        first, second = x**2 + y**2, u**2 + v**2
        one, other = self.a - first - second / 2, self.b - second - first / 2
        return one * x - y, one * y + x, other * u - 1.3 * v, other * v + 1.3 * u


def test_two_torus_curves_leave_a_double_hopf_point(only_cuts):
    only_cuts()
    plane = sj.bifurcations(TwoModes(), {"a": (-0.2, 0.1), "b": (-0.2, 0.1)})
    steep, flat = sorted(curves(plane, "torus"), key=lambda line: line[-1, 0])
    assert_allclose([steep[[0, -1]], flat[[0, -1]]], [[(0, 0), (0.05, 0.1)], [(0, 0), (0.1, 0.05)]], atol=1e-6)


def test_a_torus_curve_ends_where_its_multipliers_turn_real(only_cuts):
    """Their exponents are a - 0.19 +- sqrt(0.01 - spin^2), in a frame that turns half as fast as the cycle."""
    only_cuts((1, 0.9))
    plane = sj.bifurcations(Tube(split=0.1, c=0.3), {"a": (0.18, 0.2), "spin": (0.05, 0.15)})
    lines = np.vstack(curves(plane, "torus"))
    assert_allclose(lines[:, 0], 0.19, atol=1e-6)
    assert (lines[:, 1].min(), lines[:, 1].max()) == pytest.approx((0.1, 0.15), abs=2e-5)


def gap_of_loop(force, x, side):
    """Of x'' = force(x, x'): between the first turns of the saddle's two manifolds on one side, by SciPy."""
    by_x, by_y = force(x + 1e-30j, 0).imag / 1e-30, force(x, 1e-30j).imag / 1e-30

    def turns(_, z):
        return z[1]

    turns.terminal = True

    def turning_point(direction):
        start = [x + side * 1e-8, side * 1e-8 * (by_y + direction * np.sqrt(by_y**2 + 4 * by_x)) / 2]
        span = (0, direction * 1e4)
        run = solve_ivp(lambda _, z: (z[1], force(*z)), span, start, "DOP853", events=turns, rtol=1e-10, atol=1e-14)
        return run.y[0, -1]

    return turning_point(1) - turning_point(-1)


def loop_of_takens(b):
    def gap(a):
        return gap_of_loop(lambda x, y: a + b * x + x**2 - x * y, (np.sqrt(b**2 - 4 * a) - b) / 2, -1)

    return brentq(gap, -0.4 * b**2, -0.1 * b**2, xtol=1e-10)


def test_a_homoclinic_curve_ends_at_its_bogdanov_takens_point(only_cuts):
    """It is found even if all the usual cuts with cycles miss it."""
    only_cuts()
    plane = sj.bifurcations(Takens(), {"a": (-0.1, 0.1), "b": (-0.5, 0.2)})
    (line,) = curves(plane, "homoclinic")
    assert_allclose(line[-1], (0, 0), atol=1e-7)
    assert np.abs(line[-2]).max() < 0.01 * 0.7
    for a, b in line[:-1:15]:
        assert a == pytest.approx(loop_of_takens(b), abs=1e-5)


def in_well(x, y, a, b):
    return x - x**2 + y * (a + b * x + 0.5 * x**3)


class Well(sj.Model):
    """A particle in a well beside a saddle at the origin, whose eigenvalues sum to a."""

    states = signed("x", "y")
    a: float = free(0.0)
    b: float = free(-0.5)

    def rates(self, state):
        x, y = state
        return y, in_well(x, y, self.a, self.b)


def test_a_fold_of_cycles_does_not_run_past_the_loop_of_a_neutral_saddle(only_cuts):
    only_cuts((0, 0.1))
    plane = sj.bifurcations(Well(), {"a": (-0.15, 0.3), "b": (-0.9, -0.3)})
    (point,) = (point for point in plane.points if "homoclinic" in point.curves)
    b = brentq(lambda b: gap_of_loop(lambda x, y: in_well(x, y, 0, b), 0, 1), -0.6, -0.5, xtol=1e-10)
    assert tuple(point.values.values()) == pytest.approx((0, b), abs=1e-5)
    (fold,) = curves(plane, "fold_of_cycles")
    assert fold[:, 0].max() < 1e-5

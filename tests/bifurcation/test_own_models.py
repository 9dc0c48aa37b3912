"""Models outside the catalogue, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stoichjax as sj
from support import warns_of
from toys import Cusp, FoodChain, Isola, Liebig, RatioDependent, Ring, Takens, Tube


def test_a_branch_that_touches_no_other():
    diagram = sj.bifurcations(Isola(), {"a": (0, 10)})
    assert [(point.kind, point.value) for point in diagram.points] == [
        ("fold", pytest.approx(2.75)),
        ("fold", pytest.approx(3.25)),
    ]
    assert [interval.bistable for interval in diagram.intervals] == [False, True, False]


def test_a_ratio_dependent_origin_is_left_undecided():
    with pytest.warns(sj.StoichjaxWarning):
        origin, _, inner = found = sj.equilibria(RatioDependent())
    assert "ratio_dependent_invasion" in {note.code for note in found.notes}
    assert origin.stable is None
    assert origin.invasion == pytest.approx({"x": 1.0, "y": -0.25})
    assert inner.state == pytest.approx({"x": 0.7, "y": 0.42})


def test_a_change_without_a_point_is_reported(tmp_path):
    # The inner equilibrium x = 1 - a + 2*d sinks into the singular origin at a = 1.5.
    with pytest.warns(sj.StoichjaxWarning) as caught:
        diagram = sj.bifurcations(RatioDependent(), {"a": (1.4, 3)}, cycles=False)
    assert not diagram.complete
    (note,) = (note for note in diagram.notes if note.code == "unexplained_change")
    assert "a = 1.5," in note
    assert note in [str(warning.message) for warning in caught]
    diagram.save(tmp_path / "diagram.nc")
    assert [note.code for note in sj.load(tmp_path / "diagram.nc").notes] == [note.code for note in diagram.notes]


def test_neutral_cycles_are_called_neither_stable_nor_unstable():
    model = sj.model("lotka_volterra")
    with warns_of("neutral_cycles"):
        (cycle,) = sj.cycles(model)
    assert cycle.stable is None
    assert cycle.mean == pytest.approx({"x": model.gamma / model.delta, "y": model.alpha / model.beta}, rel=1e-6)
    with warns_of("index_theorem_fails"):
        assert sj.equilibria(model)[-1].stable is None


def test_both_cycles_of_a_ring():
    for cycle, sign in zip(sj.cycles(Ring()), (1, -1), strict=True):
        square = (1 + sign * np.sqrt(0.6)) / 2
        assert cycle.stable == (sign > 0)
        assert cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
        assert cycle.maximum["x"] - 5 == pytest.approx(np.sqrt(square), rel=1e-7)
        assert cycle.multipliers[0] == pytest.approx(np.exp(4 * np.pi * square * (1 - 2 * square)), rel=1e-6)


def test_a_focus_that_undamped_newton_circles():
    assert [one.state for one in sj.equilibria(Ring(a=0.43, b=0))] == [pytest.approx({"x": 5, "y": 5})]


def test_folds_of_cycles_leave_a_bautin_point():
    plane = sj.bifurcations(Ring(), {"a": (-0.5, 0.5), "b": (-1, 1)})
    (fold,) = (curve for curve in plane.curves if curve.kind == "fold_of_cycles")
    assert_allclose(fold.points["a"], -(fold.points["b"] ** 2) / 4, atol=1e-6)
    assert np.ptp(fold.points["b"]) > 0.98
    assert [(point.kind, point.values) for point in plane.points] == [
        ("bautin", pytest.approx({"a": 0, "b": 0}, abs=1e-4))
    ]
    for curve in (curve for curve in plane.curves if curve.kind == "hopf"):
        assert curve.criticality == ("subcritical" if curve.points["b"].mean() > 0 else "supercritical")


def test_a_cusp():
    plane = sj.bifurcations(Cusp(), {"a": (-1, 1), "b": (-1, 2)})
    (fold,) = plane.curves
    assert_allclose(27 * fold.points["a"] ** 2, 4 * fold.points["b"] ** 3, atol=1e-7)
    assert [(point.kind, point.values) for point in plane.points] == [
        ("cusp", pytest.approx({"a": 0, "b": 0}, abs=1e-6))
    ]


@pytest.mark.slow
def test_a_bogdanov_takens_point():
    # Orbits of this normal form escape, which every cut notes and the plane says once.
    with warns_of("index_theorem_fails"):
        plane = sj.bifurcations(Takens(), {"a": (-0.5, 0.5), "b": (-1, 0.5)}, cycles=False)
    assert len(plane.notes) == 1
    (hopf,) = (curve for curve in plane.curves if curve.kind == "hopf")
    assert_allclose(hopf.points["a"], 0, atol=1e-8)
    (point,) = (point for point in plane.points if point.kind == "bogdanov_takens")
    assert point.values == pytest.approx({"a": 0, "b": 0}, abs=1e-6)


@pytest.mark.slow
def test_period_doubling_has_multiplier_minus_one():
    model = FoodChain()
    (point,) = (p for p in sj.bifurcations(model, {"b1": (2.25, 2.33)}).points if p.kind == "period_doubling")
    b1 = point.value

    def rates(_, y):
        first, second = 5 * y[0] / (1 + b1 * y[0]), 0.1 * y[1] / (1 + 2 * y[1])
        return y[0] * (1 - y[0]) - first * y[1], (first - 0.4) * y[1] - second * y[2], (second - 0.01) * y[2]

    def lap(start):
        return solve_ivp(rates, (0, point.period), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    start = np.array(list(point.state.values()))
    monodromy = [(lap(start + move) - lap(start - move)) / 2e-6 for move in 1e-6 * np.eye(3)]
    assert_allclose(lap(start), start, rtol=1e-5)
    assert np.linalg.eigvals(monodromy).real.min() == pytest.approx(-1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")
def test_the_points_of_a_cycle_without_life_and_their_gradients():
    for kind, model, value, slope in (
        ("period_doubling", Tube(split=0.2), 0.09, 0.6),
        ("torus", Tube(spin=0.13), 0.09, 0.6),
        ("transcritical_of_cycles", Tube(spin=0.13, c=0.7), 0.35, 0.5),
    ):
        diagram = sj.bifurcations(model, {"a": (value - 0.04, value + 0.01)}, gradient=True)
        (point,) = (point for point in diagram.points if point.kind == kind)
        assert (point.value, point.gradient["c"]) == pytest.approx((value, slope), rel=1e-7)


@pytest.mark.slow
def test_a_doubled_branch_ends_where_it_halves_again():
    diagram = sj.bifurcations(Liebig(P_in=0.3), {"N_in": (1.0, 1.4)})
    assert diagram.complete
    assert [point.kind for point in diagram.points] == ["period_doubling"] * 4
    assert [interval.attractors for interval in diagram.intervals] == [("cycle A+Z+F",)]


class AgeingGrazers(sj.Model):
    """Only the fertile grazers R breed. All grazers, B, are washed out more slowly, so B/R has no limit."""

    states = (
        sj.State("food", 1.0, population=True),
        sj.State("R", 0.1, population=True),
        sj.State("B", 0.2, pool_of="R"),
    )
    D: float = sj.parameter(2.0)

    def rates(self, state):
        food, R, B = state
        return food * (1 - self.D - food - B), (food - self.D - 0.4) * R, food * R - self.D * B


def test_washout_with_a_pool_whose_ratio_has_no_limit():
    (washout,) = sj.equilibria(AgeingGrazers())
    assert washout.stable
    assert washout.eigenvalues == pytest.approx([-1, -2, -2.4])

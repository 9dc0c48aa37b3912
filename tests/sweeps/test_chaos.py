import numpy as np
import pytest
from sweeps.toys import APERIODIC, CYCLE, EQUILIBRIUM, Polar, Rossler, warning_codes

import stoichjax as sj
from support import REFERENCE


def test_period_doubling_counts_each_lap_once():
    # The doublings lie at c = 2.832, 3.837, 4.124 and 4.186. A lap takes about 5.8.
    laps = {2.8: 1, 2.86: 2, 3.8: 2, 4.0: 4, 4.1073: 4, 4.15: 8, 4.19: 16, 5.3: 3}
    atlas = sj.sweep(Rossler(), {"c": [*laps, 5.7]})
    assert atlas["attractor"].values.tolist() == [CYCLE] * len(laps) + [APERIODIC]
    np.testing.assert_allclose(atlas["period"][:-1] / 5.8, list(laps.values()), rtol=0.01)
    assert atlas["lyapunov"][-1] == pytest.approx(0.0714, abs=0.02)


class RosslerWithFastFollower(Rossler):
    """w only follows x, so the largest exponents are Rossler's."""

    states = (*Rossler.states, sj.State("w", 1.0, signed=True))

    def rates(self, state):
        return *Rossler.rates(self, state[:3]), 1e5 * (state[0] - state[3])


@pytest.mark.slow
def test_stiff_chaos_is_confirmed_within_the_steps_of_an_implicit_method():
    atlas = sj.sweep(RosslerWithFastFollower(), {"c": [5.7]}, max_steps=500_000)
    assert atlas["attractor"].values.tolist() == [APERIODIC]
    assert atlas["lyapunov"][0] == pytest.approx(0.0714, abs=0.02)


def test_the_spectrum_of_rossler():
    result = sj.lyapunov(Rossler(), duration=30_000)
    np.testing.assert_allclose(result["exponents"], [0.0714, 0, -5.3943], atol=0.004)
    assert result["kaplan_yorke"] == pytest.approx(2.0132, abs=0.001)
    assert result["error"][0] < 0.003


@pytest.mark.slow
def test_two_grazers_are_chaotic():
    (expected,) = (entry for entry in REFERENCE["daphnia_competition"]["entries"] if entry["kind"] == "lyapunov")
    result = sj.lyapunov(sj.model("daphnia_competition"), count=3)
    assert result["attractor"] == APERIODIC
    assert result["exponents"][0] == pytest.approx(expected["value"], abs=expected["atol"])
    assert result["kaplan_yorke"] == pytest.approx(expected["kaplan_yorke"], abs=0.01)


@pytest.mark.slow
def test_spectra_in_closed_form_with_an_absent_population():
    result = sj.lyapunov(Polar(), {"mu": [-1.0, 1.0], "g": [-0.3, 0.5]})
    expected = [[[-0.3, -1, -1], [-0.5, -1, -1]], [[0, -0.3, -2], [0, -0.5, -2]]]
    np.testing.assert_allclose(result["exponents"], expected, atol=1e-4)
    assert result["kaplan_yorke"].values.tolist() == [[0, 0], [1, 1]]
    np.testing.assert_allclose(sj.lyapunov(Polar(), initial={"w": 0})["exponents"], [0, -2, np.nan], atol=1e-4)


def test_an_exponent_through_kinks_gives_the_floquet_multiplier():
    cycle = next(entry for entry in REFERENCE["lke"]["entries"] if entry["kind"] == "cycle")
    exponent = sj.lyapunov(sj.model("lke"))["exponents"][1]
    assert np.exp(exponent * cycle["value"]) == pytest.approx(cycle["leading_multiplier"], abs=1e-4)


@pytest.mark.slow
def test_an_orbit_diagram_has_each_turn_of_a_period_once():
    diagram = sj.orbit_diagram(Rossler(), {"c": [2.5, 3.5, 4.0, 5.7]}, turns=20)
    assert diagram["peaks"].sel(state="x").count("turn").values.tolist() == [1, 2, 4, 20]
    np.testing.assert_allclose(diagram["peaks"].max("turn")[:3], diagram["maximum"][:3], rtol=1e-3)
    diagram = sj.orbit_diagram(Polar(g=-1), {"mu": [-1.0, 0.25]})
    assert diagram["attractor"].values.tolist() == [EQUILIBRIUM, CYCLE]
    assert (diagram["troughs"].count("turn") == 1).all()
    np.testing.assert_allclose(diagram["troughs"][..., 0], [[1, 1, 0], [np.exp(-0.5), np.exp(-0.5), 0]], rtol=1e-4)
    assert [line.get_label() for line in sj.plot.orbit_diagram(diagram)[0].lines] == ["equilibrium", "peaks", "troughs"]


def test_an_orbit_diagram_says_when_the_steps_run_out_before_the_turns():
    with pytest.warns(sj.StoichjaxWarning) as caught:
        diagram = sj.orbit_diagram(Rossler(), {"c": [5.7]}, turns=2000, max_steps=100_000)
    assert "turns_missing" in warning_codes(caught)
    assert 0 < diagram["peaks"].sel(state="x").count() < 2000


@pytest.mark.slow
def test_a_single_failed_orbit_raises():
    with pytest.raises(sj.StoichjaxError, match="gave no exponents"):
        sj.lyapunov(Polar(crowding=0))

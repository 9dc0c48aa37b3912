"""Cycles that plain shooting on a fixed mesh cannot follow."""

import numpy as np
import pytest
from coded_notes import codes
from scipy.integrate import solve_ivp

import stoichjax as sj
from stoichjax.bifurcation.cycles import mesh
from stoichjax.bifurcation.family import ModelFamily
from toys import population

pytestmark = [pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning"), pytest.mark.slow]


def jar_rates(N, A, Z, Q, death):
    uptake = 20 * N / (0.001 + N)
    growth = 1.5 * (1 - 1 / Q)
    eaten = A / (2 + A) * Z
    released = Q * (0.1 * A + eaten) + 0.8 * (death * Z - 0.5 * eaten)
    return released - uptake * A, (growth - 0.1) * A - eaten, 0.5 * eaten - death * Z, uptake - growth * Q


class GrazedJar(sj.Model):
    """A closed jar. Its algae take up the free nutrient within seconds, and cycle with their grazer over weeks."""

    states = (sj.State("N", 1.0), population("A", 2.0), population("Z", 1.0), sj.State("Q", 3.0, quota_of="A"))
    death: float = sj.parameter(0.25)

    def rates(self, state):
        return jar_rates(*state, self.death)


def period_of_long_run(death):
    def rates(_, y):
        return jar_rates(*y, death)

    def grazers_turn(t, y):
        return rates(t, y)[2]

    grazers_turn.direction = -1
    run = solve_ivp(rates, (0, 700), [1.0, 2.0, 1.0, 3.0], "LSODA", events=grazers_turn, rtol=1e-11, atol=1e-16)
    return np.diff(run.t_events[0])[-1]


def test_the_stiff_cycles_of_a_closed_jar_are_followed_from_their_hopf_point():
    diagram = sj.bifurcations(GrazedJar(), {"death": (0.15, 0.38)})
    assert diagram.complete
    assert [one.attractors for one in diagram.intervals] == [("cycle A+Z",), ("equilibrium A+Z",)]
    (branch,) = (one for one in diagram.branches if one.kind == "cycle")
    node = branch.values.argmin()
    assert branch.period[node] == pytest.approx(period_of_long_run(branch.values[node]), rel=1e-7)


class Repelling(sj.Model):
    """Every orbit of `x'' = x - x^2` keeps its energy, which is zero on the loop through the saddle at the origin.

    Friction makes the energy `level` repel, so that is a cycle, which becomes the loop at level 0. A third state leaves
    zero at the rate `escape`, which gives the cycle a multiplier of exp(escape * period).
    """

    states = (sj.State("x", 1.0, signed=True), sj.State("y", 0.1, signed=True), sj.State("z", 0.1, signed=True))
    level: float = sj.parameter(-0.1, range=(-1, 1))
    escape: float = sj.parameter(8.0)

    def rates(self, state):
        x, y, z = state
        energy = y**2 / 2 - x**2 / 2 + x**3 / 3
        return y, x - x**2 + y * (energy - self.level), self.escape * (z - 0.3 * x)


def test_a_very_unstable_cycle_is_followed_to_its_loop():
    diagram = sj.bifurcations(Repelling(), {"level": (-0.2, 0.05)})
    assert [(point.kind, point.value) for point in diagram.points] == [
        ("hopf", pytest.approx(-1 / 6)),
        ("homoclinic", pytest.approx(0, abs=1e-6)),
    ]
    assert not [code for code in codes(diagram.notes) if code.startswith("branch")]


def test_a_cycle_that_is_too_unstable_for_any_mesh_is_given_up_with_a_note(monkeypatch):
    monkeypatch.setattr(mesh, "_MOST_GROWTH", 70.0)
    diagram = sj.bifurcations(Repelling(), {"level": (-0.2, 0.05)})
    assert [point.kind for point in diagram.points] == ["hopf"]
    assert "branch_too_long" in codes(diagram.notes)


def test_a_guess_that_holds_more_nutrient_than_the_jar_is_scaled_down():
    family = ModelFamily.of(GrazedJar(), {}, None)
    total = 1 + 3 * 2 + 0.8 * 1
    states = np.array([[0.0, 2.0, 1.0, 3.0], [0.0, 2.5, 1.0, 3.0]])
    nodes = mesh.within_totals(family, (), (), family.coordinates(states))
    share = total / (3 * 2.5 + 0.8 * 1)
    expected = [[1.0, 2.0, 1.0, 3.0], [0.0, 2.5 * share, share, 3.0]]
    np.testing.assert_allclose(family.state((), (), nodes), expected, atol=1e-10)

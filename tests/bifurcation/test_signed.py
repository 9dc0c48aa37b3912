"""States that take both signs, whether or not they are declared to."""

import math

import numpy as np
import pytest
from coded_notes import codes, only
from scipy.integrate import solve_ivp

import stoichjax as sj
from toys import population

pytestmark = pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")


class Neuron(sj.Model):
    """FitzHugh-Nagumo. The trace 1 - v^2 - 0.064 is zero at its Hopf points, where w = 1.25 v."""

    states = (sj.State("v", 0.0, signed=True), sj.State("w", 0.0, signed=True))
    current: float = sj.parameter(-0.3, range=(-5, 5))

    def rates(self, state):
        v, w = state
        return v - v**3 / 3 - w + self.current, 0.08 * (v - 0.8 * w)


class UndeclaredNeuron(Neuron):
    states = (sj.State("v", 0.1), sj.State("w", 0.1))


class Seasons(sj.Model):
    """A steady temperature, and algae whose capacity follows an oscillator."""

    states = (
        sj.State("T", 0.0, signed=True),
        population("x", 0.5),
        sj.State("cosine", 1.0, signed=True),
        sj.State("sine", 0.0, signed=True),
    )
    r: float = sj.parameter(2.0)

    def rates(self, state):
        T, x, cosine, sine = state
        pull, turn = 1 - cosine**2 - sine**2, 2 * math.pi
        return -4 - T, self.r * x * (1 + sine / 2 - x), pull * cosine - turn * sine, pull * sine + turn * cosine


class Lake(sj.Model):
    """Its temperature rests at 0 and at plus or minus `root`. Algae need it above -1."""

    states = (sj.State("T", 0.0, signed=True), population("A", 1.0))
    root: float = sj.parameter(3.0)

    def rates(self, state):
        T, A = state
        return T * (self.root**2 - T**2), A * (1 + T - A)


class Chemostat(sj.Model):
    """Beyond the dilution `1`, it has a root with S < -1 that no orbit reaches."""

    states = (sj.State("S", 1.0), population("X", 1.0))
    dilution: float = sj.parameter(2.0)
    leak: float = sj.parameter(0.0)

    def rates(self, state):
        S, X = state
        growth = S / (1 + S) * X
        return self.dilution * (3 - S) - growth - self.leak, growth - self.dilution * X


def test_equilibria_of_both_signs_meet_the_index_theorem():
    found = sj.equilibria(Lake())
    assert not found.notes
    assert [(one.stable, *one.state.values()) for one in found] == [
        pytest.approx(row, abs=1e-9)
        for row in [(True, -3, 0), (False, 0, 0), (False, 3, 0), (False, 0, 1), (True, 3, 4)]
    ]


@pytest.mark.slow
def test_a_negative_equilibrium_is_tracked():
    assert sj.track(sj.equilibria(Lake())[0], Lake(root=3.5))["T"] == pytest.approx(-3.5)


@pytest.mark.slow
def test_a_neuron_has_both_hopf_points_and_its_cycles():
    diagram = sj.bifurcations(Neuron(), {"current": (-2, 2)})
    v = math.sqrt(0.936)
    hopf = v**3 / 3 + v / 4
    assert diagram.complete
    assert [point.kind for point in diagram.points] == ["fold_of_cycles", "hopf", "hopf", "fold_of_cycles"]
    assert [point.value for point in diagram.points[1:3]] == pytest.approx([-hopf, hopf], rel=1e-8)
    assert [len(one.attractors) for one in diagram.intervals] == [1, 2, 1, 2, 1]
    # A model without populations says nothing about life.
    assert "none" not in str(diagram)
    assert "life" not in str(diagram)

    def rates(_, y):
        return Neuron.rates(model, y)

    model = Neuron()
    (cycle,) = sj.cycles(model)
    run = solve_ivp(rates, (0, 400), [0, 0], "DOP853", events=lambda t, y: rates(t, y)[0], rtol=1e-11, atol=1e-12)
    assert cycle.period == pytest.approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-7)
    assert cycle.minimum["v"] == pytest.approx(run.y_events[0][-2:, 0].min(), rel=1e-6)


@pytest.mark.slow
def test_a_seasonal_cycle_behind_a_state_that_stands_still():
    cycle, _ = sj.cycles(Seasons())
    assert (cycle.period, cycle.mean["x"], cycle.minimum["sine"], cycle.mean["T"]) == pytest.approx((1, 1, -1, -4))
    assert np.abs(cycle.multipliers) == pytest.approx(np.exp([-1, -2, -2]), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("current", [-2, -0.3, 0.3])
def test_undeclared_negative_states_are_named(current):
    model = UndeclaredNeuron(current=current)
    for result in (sj.equilibria(model), sj.cycles(model)):
        assert "signed=True" in only("negative_state", result.notes)


@pytest.mark.slow
def test_only_a_negative_root_that_can_be_reached_is_news():
    assert not sj.equilibria(Chemostat()).notes
    assert sj.bifurcations(Chemostat(), {"dilution": (0.1, 3)}, cycles=False).complete
    assert "negative_state" in codes(sj.bifurcations(Chemostat(), {"leak": (0, 7)}, cycles=False).notes)

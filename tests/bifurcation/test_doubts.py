"""What a search drops or cannot reach gets a note."""

import math

import pytest
from coded_notes import codes, numbers_in, only

import stoichjax as sj
from stoichjax.bifurcation.cycles import branches, stiffness
from toys import population

pytestmark = [pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning"), pytest.mark.slow]


class Fenced(sj.Model):
    """A stable circle of radius 1 around the origin. The region ends at `fence`."""

    states = (sj.State("u", 0.1, signed=True), sj.State("v", 0.1, signed=True))
    fence: float = sj.parameter(2.0)

    def rates(self, state):
        u, v = state
        pull = 1 - u**2 - v**2
        return pull * u - v, pull * v + u

    def region(self, state):
        return {"room": self.fence - state[0]}


def test_a_cycle_that_leaves_the_region_is_dropped_with_a_note():
    inside, crossing = sj.cycles(Fenced()), sj.cycles(Fenced(fence=0.9))
    assert (len(inside), codes(inside.notes)) == (1, [])
    assert (len(crossing), codes(crossing.notes)) == (0, ["cycle_outside_region"])


@pytest.mark.parametrize("work", [1, 3000])
def test_a_diagram_that_runs_out_of_work_says_so_and_keeps_its_equilibria(monkeypatch, work):
    model, span = sj.model("rosenzweig_macarthur"), {"b": (0.02, 0.2)}
    whole = sj.bifurcations(model, span)
    monkeypatch.setattr(branches, "_MOST_WORK", work)
    cut_short = sj.bifurcations(model, span)
    assert (whole.complete, cut_short.complete) == (True, False)
    assert "too_much_work" in codes(cut_short.notes)
    assert [point.value for point in cut_short.points] == [point.value for point in whole.points]


class Unchecked(sj.Model):
    """Crowding lowers growth to r at most, so the algae grow without bound once r exceeds their losses of 1."""

    states = (population("x", 1.0),)
    r: float = sj.parameter(0.5)

    def rates(self, state):
        (x,) = state
        return (x * (self.r - 1 + 1 / (1 + x)),)


def test_an_interval_without_an_attractor_is_named():
    diagram = sj.bifurcations(Unchecked(), {"r": (0.5, 2)})
    assert numbers_in(only("no_attractor_found", diagram.notes)) == pytest.approx([1, 2], rel=1e-3)


class Stiffened(sj.Model):
    """A circle of radius 1 and period 2 pi, if `damping` is 1. A third state follows u with the rate `speed`."""

    states = tuple(sj.State(name, 0.1, signed=True) for name in "uvw")
    damping: float = sj.parameter(1.0)
    speed: float = sj.parameter(1.0)

    def rates(self, state):
        u, v, w = state
        pull = 1 - self.damping * (u**2 + v**2)
        return pull * u - v, pull * v + u, self.speed * (u - w)


def test_trials_that_all_run_away_are_named():
    cycles = sj.cycles(Stiffened(damping=0.0))
    assert (len(cycles), codes(cycles.notes)) == (0, ["trials_failed"])


@pytest.mark.parametrize("speed", [2e4, 1e7])
def test_a_stiff_cycle_is_found(speed):
    cycles = sj.cycles(Stiffened(speed=speed))
    assert ([one.period for one in cycles], codes(cycles.notes)) == ([pytest.approx(2 * math.pi, rel=1e-7)], [])
    assert cycles[0].maximum["w"] == pytest.approx(1, rel=1e-6)
    # The radius returns at the rate 2.
    assert cycles[0].multipliers[0] == pytest.approx(math.exp(-4 * math.pi), rel=1e-4)


def test_a_cycle_that_cannot_be_shot_is_named(monkeypatch):
    monkeypatch.setattr(stiffness, "_FEW_TIME_SCALES", math.inf)
    cycles = sj.cycles(Stiffened(speed=1e7))
    assert (len(cycles), codes(cycles.notes)) == (0, ["cycle_not_converged"])


class FixedQuota(sj.Model):
    """A chemostat whose quota never changes, so that each value of it has an equilibrium of its own."""

    states = (sj.State("N", 1.0), population("A", 0.1), sj.State("Q", 0.5, quota_of="A"))
    D: float = sj.parameter(0.3)

    def rates(self, state):
        N, A, Q = state
        growth = N / (0.5 + N)
        return self.D * (2 - N) - Q * growth * A, (growth - self.D) * A, 0.0


def test_a_quota_without_a_rate_runs_and_its_equilibria_are_in_doubt():
    left = 0.5 * 0.3 / 0.7
    assert sj.simulate(FixedQuota(), [0, 100]).ys[-1].tolist() == pytest.approx([left, (2 - left) / 0.5, 0.5])
    assert "equilibria_not_isolated" in codes(sj.equilibria(FixedQuota()).notes)

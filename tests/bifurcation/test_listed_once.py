"""A cycle or a point is listed once, and two attractors differ."""

import math

import pytest

import stoichjax as sj
from stoichjax.bifurcation.cycles.branches import CycleBranches
from toys import Ring, population

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stoichjax.StoichjaxWarning")]


class SeasonalGrazing(sj.Model):
    """A yearly cycle, and beside it a pair of two-year cycles whose extremes bend sharply at their fold."""

    states = (population("x", 0.5), population("y", 0.2), sj.State("u", 3.0), sj.State("v", 2.0))
    K: float = sj.parameter(0.5, positive=True)

    def rates(self, state):
        x, y, cosine, sine = *state[:2], state[2] - 2, state[3] - 2
        turn, pull = 2 * math.pi, 1 - cosine**2 - sine**2
        eaten = 2 * x * y / (0.3 + x)
        growth = x * (1 + 0.2 * sine - x / self.K)
        return turn * (growth - eaten), turn * (eaten - y), pull * cosine - turn * sine, pull * sine + turn * cosine


class Crossing(sj.Model):
    """The branches x = 2 and x = a cross at a = 2."""

    states = (sj.State("x", 1.0),)
    a: float = sj.parameter(1.0)

    def rates(self, state):
        return ((state[0] - 2) * (self.a - state[0]),)


def test_a_branch_that_strays_from_its_chords_is_followed_once():
    diagram = sj.bifurcations(SeasonalGrazing(), {"K": (0.2, 1)})
    assert [point.kind for point in diagram.points].count("fold_of_cycles") == 1
    periods = [one.period[0] for one in diagram.branches if one.stable and min(one.values) < 0.9 < max(one.values)]
    assert sorted(periods) == pytest.approx([1, 2])
    assert max(len(one.attractors) for one in diagram.intervals) == 2


def test_a_branch_that_is_followed_many_times_counts_once(monkeypatch):
    monkeypatch.setattr(CycleBranches, "_known", lambda *_: False)
    monkeypatch.setattr(CycleBranches, "_lap_known", lambda *_: False)
    diagram = sj.bifurcations(Ring(), {"a": (-0.4, -0.05)})
    assert [(point.kind, point.value) for point in diagram.points] == [("fold_of_cycles", pytest.approx(-0.25))]
    assert [len(one.attractors) for one in diagram.intervals] == [1, 2]
    assert [one.kind for one in diagram.branches].count("cycle") == 2


def test_a_crossing_of_two_branches_is_one_point():
    (point,) = sj.bifurcations(Crossing(), {"a": (1, 3)}).points
    assert (point.kind, point.value) == ("branch_point", pytest.approx(2))

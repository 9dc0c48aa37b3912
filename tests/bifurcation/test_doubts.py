"""What a search drops or cannot reach gets a note."""

import pytest
from coded_notes import codes, numbers_in, only

import stoichjax as sj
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

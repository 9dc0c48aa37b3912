"""Phase planes against their closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stoichjax as sj
from support import warns_of

pytestmark = pytest.mark.slow


def vertices(portrait, kind, name):
    """Those off the axes."""
    table = portrait.to_pandas()
    points = table[(table["line"] == kind) & (table["of"] == name)][list(portrait.ranges)].to_numpy()
    points = points[(points != 0).all(axis=1)]
    assert len(points) > 20
    return points.T


def test_the_lines_of_lke_are_those_of_the_paper(cli, tmp_path):
    files = ("--out", tmp_path / "plane.nc", "--plot", tmp_path / "plane.png")
    printed = cli("portrait", "lke", "x=0:1.2", "y", "--set", "K=1", "--no-cycles", "--json", *files).json
    assert [one["stable"] for one in printed["equilibria"] if one["present"] == ["x", "y"]] == [False, False, True]
    portrait = sj.load(tmp_path / "plane.nc")
    m = portrait.model
    x, y = vertices(portrait, "switch", "food")
    assert_allclose(x + y, m.P / m.theta, rtol=1e-8)
    x, y = vertices(portrait, "nullcline", "y")
    assert_allclose(m.e * np.minimum(x, m.P / m.theta - y) * m.c / (m.a + x), m.d, rtol=1e-8)
    for side in portrait._sides:
        assert side.switch != "food" or (side.name == "quality") == (side.x + side.y > m.P / m.theta)
    assert {side.name for side in portrait._sides} >= {"quantity", "quality"}


def test_a_quota_is_put_in_balance_so_that_equilibria_lie_on_the_lines():
    m = sj.model("lin", b=6.0)
    portrait = sj.portrait(m, cycles=False)
    assert (portrait.balanced, portrait.held, all(portrait.in_plane)) == (("Q",), {}, True)
    P, C = vertices(portrait, "switch", "food")
    assert_allclose(m.beta * (m.N_T - m.q * C) / (1 + m.beta * P), m.gamma * m.q, rtol=1e-7)


class Closed(sj.Model):
    """In mol/l. Its nutrient has no balance of its own: the total sets it."""

    states = (sj.State("N", 2e-6), sj.State("A", 1e-7, population=True), sj.State("Z", 1e-7, population=True))
    k: float = 3e-7
    h: float = 1.5e-6

    def rates(self, state):
        N, A, Z = state
        uptake = 1.2 * N / (self.k + N) * A
        eaten = 0.9 * A / (self.h + A) * Z
        return 0.4 * eaten + 0.2 * Z - uptake, uptake - eaten, 0.6 * eaten - 0.2 * Z


def test_a_conserved_total_sets_the_free_nutrient():
    portrait = sj.portrait(Closed(), initial={"N": 3e-6}, cycles=False)
    A, Z = vertices(portrait, "nullcline", "A")
    N = 3.2e-6 - A - Z
    assert_allclose(1.2 * N / (3e-7 + N), 0.9 * Z / (1.5e-6 + A), atol=1e-7)
    assert_allclose(vertices(portrait, "nullcline", "Z")[0], 0.2 * 1.5e-6 / 0.34, rtol=1e-8)
    assert not portrait._grid["real"][-1, -1]


def test_a_further_population_is_held_and_other_equilibria_are_marked():
    portrait = sj.portrait(sj.model("lke_two_grazers"), cycles=False, starts=[{"x": 0.3, "y2": 0.1}], until=1)
    (stable,) = (one for one in portrait.equilibria if one.stable)
    assert portrait.held == {"y1": stable.state["y1"]}
    assert portrait.in_plane == tuple(one is stable for one in portrait.equilibria)
    assert "unstable, off this plane" in [text.get_text() for text in portrait.plot().get_legend().get_texts()]


class Harvest(sj.Model):
    states = (sj.State("x", 1.0, population=True), sj.State("T", -1.0, signed=True))
    E: float = 0.6

    def rates(self, state):
        x, T = state
        return x * (1 - x / 3 + 0.1 * T) - self.jump("harvest", x, 1.5, closed=0, open=self.E * x), x - 2 - T


def test_a_jump_is_a_switching_line_and_no_nullcline():
    with warns_of("search_refused"):
        portrait = sj.portrait(Harvest(), {"x": (0, 2.9), "T": (-9, 5)}, starts=[])
    assert_allclose(vertices(portrait, "switch", "harvest")[0], 1.5, rtol=1e-8)
    x, T = vertices(portrait, "nullcline", "x")
    assert_allclose(1 - x / 3 + 0.1 * T, np.where(x < 1.5, 0, 0.6), atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lin P", "two different states"),
        ("lin P X", "Unknown state"),
        ("lin P=-1:2 C", "nonnegative"),
        ("lin --hold P=1", "state to hold"),
        ("lin --from P=1", "needs a value for P and C"),
        ("lin --until 0", "above zero"),
    ],
)
def test_a_slip_is_refused(arguments, message, cli):
    outcome = cli("portrait", *arguments.split())
    assert outcome.code == 2
    assert message in outcome.err

"""Pools that outlast their population, signed states, and attractors that stand for no real system."""

import jax.numpy as jnp
import numpy as np
import pytest
from sweeps.toys import ANY, CYCLE, EQUILIBRIUM, warning_codes

import stoichjax as sj


class Ageing(sj.Model):
    """Food that rests (mu < 0) or cycles with a mean logarithm of 0, fertile grazers R, and all grazers B.

    When rare, R grows at g - ageing - death on average, and B dies at `death` but for what R adds. B eats the food.
    """

    states = (
        sj.State("x", 1.5, population=True),
        sj.State("y", 1.0, population=True),
        sj.State("R", 0.2, population=True),
        sj.State("B", 0.3, pool_of="R"),
    )
    mu: float = sj.parameter(-1.0, range=ANY)
    g: float = sj.parameter(0.1)
    ageing: float = sj.parameter(0.4)
    death: float = sj.parameter(0.3)

    def rates(self, state):
        x, y, R, B = state
        u, v = jnp.log(x), jnp.log(y)
        grow = self.mu - u**2 - v**2
        births = self.g * (1 + 0.5 * jnp.tanh(u)) * R
        return (
            (grow * u - v - B) * x,
            (grow * v + u) * y,
            births - (self.ageing + self.death) * R,
            births - self.death * B,
        )


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "kind", "of_food"), [(-1.0, EQUILIBRIUM, [-1, -1]), (1.0, CYCLE, [0, -2])])
def test_a_pool_may_outlast_its_population(mu, kind, of_food):
    over = {"ageing": [0.0, 0.11, 0.4, 50.0], "death": [0.3, 0.15]}
    atlas = sj.sweep(Ageing(mu=mu), over)
    assert (atlas["attractor"] == kind).all()
    assert (atlas["maximum"].sel(state=["R", "B"]) == 0).all()
    np.testing.assert_allclose(atlas["maximum"].sel(state="x"), np.exp(max(mu, 0)), rtol=3e-4)
    exponents = sj.lyapunov(Ageing(mu=mu), {"ageing": [0.0, 0.4]})["exponents"]
    expected = [sorted([*of_food, -0.3, -0.2 - ageing], reverse=True) for ageing in (0.0, 0.4)]
    np.testing.assert_allclose(exponents, expected, atol=1e-3)


@pytest.mark.slow
def test_a_population_far_below_its_pool_still_invades():
    atlas = sj.sweep(Ageing(g=0.75), {"mu": [-1.0, 1.0]}, initial={"R": 1e-100, "B": 1e-8})
    assert atlas["present"].all()


@pytest.mark.slow
def test_a_pool_is_not_lifted_with_its_population_to_where_it_matters():
    run = sj.simulate(Ageing(ageing=5.0), [0, 200])
    assert run["x"][-1] == pytest.approx(1, rel=1e-6)


class Relaxation(sj.Model):
    """Two stable states at x = centre +- 1 if omega is 0, and else a circle of radius 1 round (centre, 0)."""

    states = (sj.State("x", 0.1, signed=True), sj.State("y", 0.0, signed=True))
    centre: float = sj.parameter(0.0, range=ANY)
    omega: float = sj.parameter(0.0)
    damping: float = sj.parameter(1.0)
    wall: float = sj.parameter(10.0)

    def rates(self, state):
        x, y = state[0] - self.centre, state[1]
        pull = 1 - x**2 - y**2
        return pull * x - self.omega * y, (pull - self.damping) * y + self.omega * x

    def region(self, state):
        return {"room": self.wall - state[0]}


@pytest.mark.filterwarnings("error::stoichjax.StoichjaxWarning")
def test_signed_states_start_and_settle_below_zero():
    basins = sj.sweep(Relaxation(), {"init.x": [-3.0, -1e-3, 1e-3, 3.0]}, initial={"y": -0.5})
    np.testing.assert_allclose(basins["mean"], [[-1, 0], [-1, 0], [1, 0], [1, 0]], rtol=1e-9)
    assert len(sj.plot.regimes(basins).get_legend().get_texts()) == 2
    every = sj.sweep(Relaxation(wall=1e3), {"centre": [-5.0, 0.0]}, starts=16)
    np.testing.assert_allclose(np.sort(every["each_mean"].sel(state="x")), [[-6, -4], [-1, 1]], rtol=1e-9)
    np.testing.assert_allclose(every["share"].sel(centre=0), 0.5, atol=0.1)
    cycle = sj.orbit_diagram(Relaxation(omega=1, damping=0), {"centre": [-5.0]})
    np.testing.assert_allclose(cycle["troughs"][0, :, 0], [-6, -1], rtol=3e-4)


def test_an_attractor_that_leaves_the_region_is_marked():
    # Returns fall at the least x, so only the rest of a lap shows that a cycle passes the wall.
    for model in (Relaxation(), Relaxation(omega=1, damping=0)):
        with pytest.warns(sj.StoichjaxWarning) as caught:
            atlas = sj.sweep(model, {"wall": [0.9, 1.0, 1.1]})
        assert warning_codes(caught) == {"outside_region"}
        assert atlas["outside_region"].values.tolist() == [True, False, False]
        assert len(sj.plot.regimes(atlas).collections) == 2


@pytest.mark.slow
def test_an_undeclared_state_below_zero_is_marked():
    class Drained(sj.Model):
        states = (sj.State("S", 1.0),)
        demand: float = sj.parameter(1.0)

        def rates(self, state):
            return (1 - self.demand - state[0],)

    with pytest.warns(sj.StoichjaxWarning) as caught:
        atlas = sj.sweep(Drained(), {"demand": [0.5, 1.0, 1.5]})
    assert warning_codes(caught) == {"negative_state"}
    assert atlas["negative"].values.tolist() == [[False], [False], [True]]
    np.testing.assert_allclose(atlas["mean"][:, 0], [0.5, 0, -0.5], rtol=1e-9)
    with pytest.warns(sj.StoichjaxWarning) as caught:
        sj.lyapunov(Drained(demand=1.5))
    assert warning_codes(caught) == {"negative_state"}


@pytest.mark.slow
def test_further_starts_that_reach_nothing_are_reported():
    class Runaway(sj.Model):
        states = (sj.State("x", 0.5, population=True),)
        threshold: float = sj.parameter(1.0)

        def rates(self, state):
            return ((state[0] - self.threshold) * state[0],)

    with pytest.warns(sj.StoichjaxWarning) as caught:
        sj.sweep(Runaway(), {"threshold": [1.0]}, starts=8)
    assert warning_codes(caught) == {"unresolved_starts"}

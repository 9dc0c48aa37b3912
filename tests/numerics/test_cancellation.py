"""Rates per head of models that are written as papers write them, against the same terms with expm1 and log1p."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stoichjax as sj
from stoichjax.models.catalogue import CATALOGUE
from stoichjax.numerics.cancellation import has_cancelling_terms
from stoichjax.numerics.field import Field

# Each is a function of u = k x and of v = k y, as it is usually written and as it keeps its digits.
TERMS = {
    "ivlev": (lambda u, v: 1 - jnp.exp(-u), lambda u, v: -jnp.expm1(-u)),
    "logarithm": (lambda u, v: jnp.log(1 + u), lambda u, v: jnp.log1p(u)),
    "mean light": (lambda u, v: u * ((1 - jnp.exp(-u)) / u), lambda u, v: -jnp.expm1(-u)),
    "depth integral": (
        lambda u, v: jnp.log((0.3 + 7) / (0.3 + 7 * jnp.exp(-u))),
        lambda u, v: jnp.log1p(-7 * jnp.expm1(-u) / (0.3 + 7 * jnp.exp(-u))),
    ),
    "under a canopy": (lambda u, v: jnp.exp(-v) - jnp.exp(-(u + v)), lambda u, v: -jnp.exp(-v) * jnp.expm1(-u)),
    "shared light": (
        lambda u, v: (1 - jnp.exp(-u - v)) * u / (u + v),
        lambda u, v: -jnp.expm1(-u - v) * u / (u + v),
    ),
    "negative binomial": (lambda u, v: 1 - (1 + u / 0.6) ** -0.6, lambda u, v: -jnp.expm1(-0.6 * jnp.log1p(u / 0.6))),
    "escape": (lambda u, v: 1 - 1 / (1 + u), lambda u, v: u / (1 + u)),
    "root": (lambda u, v: jnp.sqrt(1 + 2 * u) - 1, lambda u, v: 2 * u / (jnp.sqrt(1 + 2 * u) + 1)),
    "weibull": (lambda u, v: 1 - jnp.exp(-(u**0.9)), lambda u, v: -jnp.expm1(-(u**0.9))),
    "nested": (lambda u, v: 1 - jnp.exp(-jnp.log(1 + 3 * u) / 2), lambda u, v: -jnp.expm1(-jnp.log1p(3 * u) / 2)),
    "array": (lambda u, v: (1 - jnp.exp(-jnp.stack([v, u])))[1], lambda u, v: -jnp.expm1(-u)),
    "sum": (lambda u, v: jnp.sum(jnp.stack([1.0, -jnp.exp(-u)])), lambda u, v: -jnp.expm1(-u)),
    "library function": (lambda u, v: 2 * jax.nn.sigmoid(u) - 1, lambda u, v: jnp.tanh(u / 2)),
}


def growing_by(term, unit):
    class Growing(sj.Model):
        states = (sj.State("x", 1.0, population=True), sj.State("y", 1.0, population=True))
        k: float = sj.parameter(2 / unit)

        def rates(self, state):
            x, y = state
            return term(self.k * x, self.k * y) / self.k, y * (1 - self.k * y)

    return Growing()


@pytest.mark.slow
@pytest.mark.parametrize("name", TERMS)
def test_a_rate_per_head_and_its_slopes_are_right_at_every_density(name):
    unit = 10.0 ** (list(TERMS).index(name) * 2 - 15)
    written, exact = TERMS[name]
    model = growing_by(written, unit)
    decades = np.concatenate([[-45, -30], np.arange(-20, 1.1, 0.25)])
    z = np.log(unit * 10 ** np.stack(np.meshgrid(decades, [-25, -9, -0.3]), axis=-1).reshape(-1, 2))

    def per_head(z, log_k):
        return Field(model.replace(k=jnp.exp(log_k)), (True, True))(0.0, z).change[0]

    def expected(z, log_k):
        u, v = jnp.exp(z + log_k)
        return exact(u, v) / u

    found, right = (
        jax.jit(jax.vmap(jax.value_and_grad(one, (0, 1)), (0, None)))(z, np.log(model.k))
        for one in (per_head, expected)
    )
    assert_allclose(found[0], right[0], rtol=1e-10)
    for slope, right_slope in zip(found[1], right[1], strict=True):
        assert np.all(1e-10 * right[0] > np.abs(slope - right_slope).T)


@pytest.mark.slow
def test_the_catalogue_has_no_cancelling_terms():
    assert has_cancelling_terms(growing_by(TERMS["ivlev"][0], 1.0))
    assert not has_cancelling_terms(growing_by(TERMS["ivlev"][1], 1.0))
    assert [name for name in CATALOGUE if has_cancelling_terms(sj.model(name))] == []


class Shaded(sj.Model):
    """Algae that grow on the light they absorb, or on a nutrient. A rare alga grows at r - m."""

    states = (sj.State("A", 1.0, population=True),)
    r: float = sj.parameter(1.0)
    m: float = sj.parameter(0.5)

    def rates(self, state):
        (A,) = state
        return (self.minimum("limit", light=self.r * (1 - jnp.exp(-A)), nutrient=3 * A) - self.m * A,)


CAPACITY = brentq(lambda A: -np.expm1(-A) - A / 2, 1, 2, xtol=1e-14)


@pytest.mark.slow
def test_a_rare_alga_recovers_in_a_run_with_the_right_gradient():
    times = np.array([0, 40, 300.0])

    def run(r):
        return jnp.log(sj.simulate(Shaded(r=r), times, initial={"A": 1e-22})["A"])

    assert_allclose(run(1.0), np.log([1e-22, 1e-22 * np.exp(20), CAPACITY]), rtol=1e-7)
    assert jax.grad(lambda r: run(r)[1])(1.0) == pytest.approx(40, rel=1e-7)


@pytest.mark.slow
def test_a_rare_alga_invades_in_equilibria_sweeps_and_diagrams():
    empty, full = sj.equilibria(Shaded())
    assert empty.invasion["A"] == pytest.approx(0.5, rel=1e-12)
    assert full.state["A"] == pytest.approx(CAPACITY, rel=1e-10)
    assert jax.grad(lambda r: sj.track(empty, Shaded(r=r))["invasion.A"])(1.0) == pytest.approx(1, rel=1e-10)
    assert_allclose(sj.sweep(Shaded(), {"init.A": [1e-20, 1e-3]})["mean"].values.ravel(), CAPACITY, rtol=1e-6)
    diagram = sj.bifurcations(Shaded(), {"r": (0.1, 2)}, cycles=False, gradient=True)
    (point,) = diagram.points
    assert diagram.complete
    assert (point.kind, point.value, point.gradient["m"]) == ("transcritical", pytest.approx(0.5), pytest.approx(1))


@pytest.mark.parametrize("reading", [lambda model: model.smoothed(1e-6), lambda model: model.on_branch(limit="light")])
def test_every_reading_is_repaired(reading):
    assert Field(reading(Shaded()), (True,))(0.0, (-80.0,)).change[0] == pytest.approx(0.5, rel=1e-9)


def test_a_mean_light_has_its_limit_where_there_are_no_algae():
    model = growing_by(TERMS["mean light"][0], 1.0)

    def end(x):
        return sj.simulate(model, [0, 2], initial={"x": x, "y": 0.5}).ys[-1]

    value, slope = jax.jvp(end, (0.0,), (1.0,))
    assert value.tolist() == [0, pytest.approx(0.5)]
    assert slope[0] == pytest.approx(np.exp(2), rel=1e-7)


class Grazed(sj.Model):
    states = (sj.State("P", 0.5, population=True), sj.State("Z", 0.2, population=True))
    K: float = sj.parameter(8.0, positive=True)

    def rates(self, state):
        P, Z = state
        eaten = (1 - jnp.exp(-2 * P)) * Z
        return P * (1 - P / self.K) - eaten, 0.5 * eaten - 0.1 * Z


@pytest.mark.slow
def test_an_ivlev_grazer_cycles_through_its_deep_trough():
    def in_logs(_, z):
        P, Z = np.exp(z)
        return [1 - P / 8 + np.expm1(-2 * P) / P * Z, -0.5 * np.expm1(-2 * P) - 0.1]

    def rising(_, z):
        return z[0]

    rising.direction = 1
    right = solve_ivp(in_logs, (0, 1000), np.log([0.5, 0.2]), "DOP853", rtol=1e-12, atol=1e-12, events=rising)
    period = np.diff(right.t_events[0])[-1]
    assert right.y[0].min() < np.log(1e-17)
    assert_allclose(np.log(sj.simulate(Grazed(), [0, 1000], rtol=1e-10).ys[-1]), right.y[:, -1], atol=1e-5)
    assert sj.sweep(Grazed(), {"K": [8.0]})["period"].item() == pytest.approx(period, rel=1e-4)
    assert [cycle.period for cycle in sj.cycles(Grazed())] == pytest.approx([period], rel=1e-7)


@pytest.mark.slow
def test_a_fit_sees_a_rare_alga_grow():
    """Simulated without noise from 1e-20, where the growth is exponential, and then moved by a tenth either way."""
    times = np.arange(0, 40.0, 4)
    counts = 1e-20 * np.exp(0.3 * times + 0.1 * (-1) ** np.arange(10))
    table = sj.read_table(pd.DataFrame({"day": times, "A": counts}))
    fit = sj.fit(Shaded(), table, free="r", starts=4, intervals="curvature")
    assert fit.estimates["r"] == pytest.approx(0.5 + np.polyfit(times, np.log(counts), 1)[0], rel=1e-5)

"""Closed jars against closed forms: a pool that the total leaves empty, and a total that is held in a quota."""

import numpy as np
import pytest

import stoichjax as sj


class Jar(sj.Model):
    states = (sj.State("N", 1.0), sj.State("M", 0.0), sj.State("A", 1.0, population=True))
    q: float = sj.parameter(0.3)

    def rates(self, state):
        N, M, A = state
        growth = 2 * N / (0.5 + N) * A
        return 0.2 * M - self.q * growth, 0.1 * self.q * A - 0.2 * M, growth - 0.1 * A


@pytest.mark.slow
def test_a_lifeless_jar_has_exactly_no_detritus():
    for q in np.linspace(0.1, 2, 12):
        (lifeless,) = (one for one in sj.equilibria(Jar(q=q)) if not one.present)
        assert lifeless.state == {"N": pytest.approx(1 + q), "M": 0.0, "A": 0.0}


class DroopJar(sj.Model):
    """It conserves N + Q*A, which is not linear in the states."""

    states = (sj.State("N", 1.0), sj.State("A", 1.0, population=True), sj.State("Q", 1.0, quota_of="A"))
    m: float = sj.parameter(0.25)
    v: float = sj.parameter(4e-9)
    q: float = sj.parameter(1e-9)

    def rates(self, state):
        N, A, Q = state
        uptake = self.v * N / (0.5 + N)
        growth = 1 - self.q / Q
        return (self.m * Q - uptake) * A, (growth - self.m) * A, uptake - growth * Q


DROOP_START = {"N": 1.5, "A": 2.5e8, "Q": 2e-9}


def droop_culture(m):
    quota = 1e-9 / (1 - m)
    free = 0.5 * m * quota / (4e-9 - m * quota)
    return {"N": free, "A": (2.0 - free) / quota, "Q": quota}


@pytest.mark.slow
def test_a_total_that_is_held_in_a_quota_is_conserved():
    found = sj.equilibria(DroopJar(), initial=DROOP_START)
    lifeless, living = found
    assert not found.notes and living.stable
    assert lifeless.state["N"] == pytest.approx(2.0)
    assert living.state == pytest.approx(droop_culture(0.25), rel=1e-8, abs=0)
    (point,) = sj.bifurcations(DroopJar(), {"m": (0.1, 1)}, initial=DROOP_START, cycles=False).points
    assert point.value == pytest.approx(1 / (1 + 1 / (4 * 2.0 / 2.5)), rel=1e-7)


@pytest.mark.slow
def test_a_sweep_keeps_a_total_that_is_held_in_a_quota():
    atlas = sj.sweep(DroopJar(), {"m": [0.25, 0.9]}, initial=DROOP_START)
    assert atlas["attractor"].values.tolist() == [1, 1]
    np.testing.assert_allclose(atlas["mean"][0], list(droop_culture(0.25).values()), rtol=1e-7)
    np.testing.assert_allclose(atlas["mean"][1, :2], [2.0, 0.0], rtol=1e-7)
    # With N = total - Q*A put in, the two exponents add up to the trace of the Jacobian in log(A) and Q.
    N, A, _ = droop_culture(0.25).values()
    exponents = sj.lyapunov(DroopJar(), initial=DROOP_START)["exponents"]
    assert float(exponents.sum()) == pytest.approx(-1 - A * 4e-9 * 0.5 / (0.5 + N) ** 2, rel=1e-6)


class ShadedJar(sj.Model):
    """Light limits the algae until they have bound nearly all of the nutrient."""

    states = (sj.State("N", 19.0), sj.State("A", 0.1, population=True))
    mu: float = sj.parameter(1.0)
    K: float = sj.parameter(0.1)

    def rates(self, state):
        N, A = state
        light = 0.4 / (1 + 0.1 * A)
        net = (self.mu * self.minimum("limit", nutrient=N / (self.K + N), light=light) - 0.02) * A
        return -1.7 * net, net


@pytest.mark.slow
@pytest.mark.parametrize("K", [0.1, 0.03, 0.01, 0.003])
def test_a_branch_does_not_leap_over_the_switch_at_which_the_nutrient_runs_out(K):
    diagram = sj.bifurcations(ShadedJar(K=K), {"mu": (0, 5)}, cycles=False)
    # On the switch N/(K + N) = 0.4/(1 + 0.1 A), with A = (19.17 - N)/1.7.
    N = np.roots([-0.1 / 1.7, 0.6 + 1.917 / 1.7, -0.4 * K]).min()
    assert diagram.complete
    assert [point.value for point in diagram.crossings if point.present] == [pytest.approx(0.02 * (K + N) / N)]
    assert not any(interval.bistable for interval in diagram.intervals)

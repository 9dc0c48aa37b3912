import jax
import numpy as np
import pytest

import stoichjax as sj


class Growth(sj.Model):
    states = (
        sj.State("x", 1.0, population=True),
        sj.State("p", 0.1, pool_of="x"),
        sj.State("Q", 0.2, quota_of="x"),
        sj.State("free", 2.0),
    )
    r: float = sj.parameter(0.1, range=(-np.inf, np.inf))

    def rates(self, state):
        return self.r * state[0], self.r * state[1], 0.0, 0.0


def test_events_follow_the_sample_and_spare_quotas():
    events = [sj.Event([0, 2], dilute=0.5, add={"free": 3}), sj.Event(3, multiply={"x": 0.1})]
    run = sj.simulate(Growth(), [0, 1, 2, 2.5, 4], events=events)
    x = np.exp(0.1 * run.ts) * [1, 0.5, 0.5, 0.25, 0.025]
    np.testing.assert_allclose(run.ys.T, [x, 0.1 * x, [0.2] * 5, [2, 4, 4, 5, 5]], rtol=1e-9)


def test_a_population_can_be_removed_and_added():
    events = [sj.Event([0, 0.5], multiply={"x": 0}), sj.Event(2.25, add={"x": 2, "p": 0.3}), sj.Event(3, dilute=0)]
    run = sj.simulate(Growth(), [0, 1, 2, 3.25, 4.25], events=events)
    np.testing.assert_allclose(run["x"], [1, 0, 0, 2 * np.exp(0.1), 2 * np.exp(0.2)], rtol=1e-9)


@pytest.mark.parametrize(("linear", "areas"), [(False, [0, 0.5, 1, 4, 2]), (True, [0, 0.75, 2, 3, 1])])
def test_inputs(linear, areas):
    inputs = {"r": sj.Input([-1, 0, 1, 2], [7, 1, 3, -1], linear=linear)}
    run = sj.simulate(Growth(), [0, 0.5, 1, 2, 4], inputs=inputs)
    np.testing.assert_allclose(np.log(run["x"]), areas, atol=1e-8)


@pytest.mark.slow
def test_gradients_by_amounts_and_input_values():
    def end(rates, added):
        events = [sj.Event(1, add={"x": added, "p": 0})]
        return sj.simulate(Growth(), [0, 3], inputs={"r": sj.Input([0, 2], rates)}, events=events)["x"][-1]

    by_rates, by_added = jax.grad(end, (0, 1))(np.array([0.1, 0.2]), 0.5)
    old, new = np.exp(0.4), 0.5 * np.exp(0.3)
    np.testing.assert_allclose([*by_rates, by_added], [2 * old + new, old + new, 2 * new], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [sj.Event(-1, dilute=0.5)]}, "before the start"),
        ({"events": [sj.Event(1, dilute=2)]}, "from 0 to 1"),
        ({"events": [sj.Event(1, add={"X": 1})]}, "Did you mean 'x'"),
        ({"events": [sj.Event(1, add={"x": 1})]}, "how much p"),
        ({"inputs": {"r": sj.Input([1, 2], [1, 1])}}, "value at the start"),
        ({"inputs": {"r": sj.Input([0, 2], [1])}}, "one value for each"),
        ({"inputs": {"R": sj.Input([0], [1])}}, "Did you mean 'r'"),
    ],
)
def test_bad_schedules(options, message):
    with pytest.raises(sj.StoichjaxError, match=message):
        sj.simulate(Growth(), [0, 3], **options)


def test_flags(cli):
    flags = ["--init", "y=0", "--input", "alpha=0:0,2:1,linear", "--event", "1:x*0.5", "--event", "1.5:dilute=0.2"]
    document = cli("simulate", "lotka_volterra", "--until", 2, "--points", 2, *flags, "--json").json
    assert document["states"]["x"][-1] == pytest.approx(30 * np.e * 0.4)
    assert "needs a time" in cli("simulate", "lin", "--until", 2, "--event", "C+1").err

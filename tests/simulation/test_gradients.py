import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stoichjax as sj

TIMES = np.linspace(0, 300, 301)


def differences(function, x, step):
    """Fourth-order central differences in each coordinate."""
    moves = np.diag(step * np.asarray(x))
    values = [[function(x + k * move) for k in (-2, -1, 1, 2)] for move in moves]
    return np.array(values) @ np.array([1, -8, 8, -1]) / (12 * np.diag(moves))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "values"), [("lke", {}), ("lin", {"b": 2.4})])
def test_gradients_across_many_switches(name, values):
    model = sj.model(name, **values)
    names = [key for key in model.parameters if (name, key) != ("lke", "q")]  # Nutrient never limits its growth.
    x = np.array([*(model.parameters[key] for key in names), *model.initial_state()])

    def loss(x, rtol):
        changed = model.replace(**dict(zip(names, x, strict=False)))
        return jnp.sum(sj.simulate(changed, TIMES, initial=x[len(names) :], rtol=rtol).ys ** 2)

    assert np.count_nonzero(np.diff(sj.simulate(model, TIMES).sides["food"])) >= 12
    # The loss barely feels the initial quota, so a short step in it would show only the solver's own error.
    steps = np.where(np.array([*names, *model.state_names]) == "Q", 3e-2, 1e-5)
    expected = differences(lambda x: loss(x, 1e-13), x, steps)
    gradient = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient(x, 1e-6), expected, rtol=1e-4)
    np.testing.assert_allclose(gradient(x, 1e-9), expected, rtol=1e-6)


@pytest.mark.slow
def test_derivatives_at_a_tie_and_at_zero_under_vmap_and_jacfwd():
    model = sj.model("lin", q=0.25, gamma=0.125, N_T=1.0)

    def end(y):
        return sj.simulate(model, [0, 5], initial=y, rtol=1e-11).ys[-1]

    starts = np.array([[2, 1, 0.03125], [2, 0, 0.02], [0, 1, 0.02], [0, 0, 0]])
    for start, jacobian in zip(starts, jax.vmap(jax.jacfwd(end))(starts), strict=True):
        one_sided = [(4 * end(start + h) - end(start + 2 * h) - 3 * end(start)) / 2e-7 for h in 1e-7 * np.eye(3)]
        np.testing.assert_allclose(jacobian.T, one_sided, rtol=1e-4, atol=1e-4)


def test_an_invader_that_is_absent_does_not_overflow_other_gradients():
    def end(b, P):
        return sj.simulate(sj.model("lin", b=b, d_C=0.01), [0, 5000], initial={"P": P, "C": 0})["P"][-1]

    np.testing.assert_allclose(jax.grad(end, (0, 1))(1.5, 1.0), [2, 0], atol=1e-7)


def test_derivative_by_time_is_the_rate():
    model = sj.model("lotka_volterra")
    end, rate = jax.jvp(lambda t: sj.simulate(model, jnp.array([0, t])).ys[-1], (3.0,), (1.0,))
    np.testing.assert_allclose(rate, (sj.simulate(model, [0, 3 + 1e-6]).ys[-1] - end) / 1e-6, rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_are_right_or_refused():
    def end(model, b):
        return sj.simulate(model.replace(b=b), [0, 20], rtol=1e-11)["C"][-1]

    model = sj.model("lin", N_T=0.05)
    with pytest.raises(sj.StoichjaxError, match="Second derivatives"):
        jax.hessian(end, 1)(model, 2.0)
    smooth = model.smoothed(0.1)
    expected = (end(smooth, 2.001) - 2 * end(smooth, 2.0) + end(smooth, 1.999)) / 1e-6
    assert jax.hessian(end, 1)(smooth, 2.0) == pytest.approx(float(expected), rel=1e-4)

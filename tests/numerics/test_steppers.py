import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from stoichjax.numerics.sensitivities import extend
from stoichjax.numerics.steppers.base import polynomial
from stoichjax.numerics.steppers.choice import chosen_stepper
from stoichjax.numerics.steppers.rodas4 import Rodas4
from stoichjax.numerics.steppers.tsit5 import TABLEAU, Tsit5


def test_the_coefficients_are_those_of_diffrax():
    np.testing.assert_equal(TABLEAU._asdict(), {name: getattr(diffrax.Tsit5.tableau, name) for name in TABLEAU._fields})


@pytest.mark.parametrize(
    ("stepper", "order", "dense_order"),
    [
        (Tsit5(), 5, 4),
        (Tsit5(unrolled=False), 5, 4),
        (Rodas4(autonomous=False), 4, 3),
        (chosen_stepper("dopri5"), 5, 4),
        (chosen_stepper("kvaerno3"), 3, 3),
    ],
    ids=["tsit5", "looped", "rodas4", "dopri5", "kvaerno3"],
)
def test_steps_and_their_dense_outputs_have_their_orders(stepper, order, dense_order):
    def rate(_, t, y):
        return -(y[0] ** 2), y[0] * y[1], jnp.exp(t) * y[0] * y[1]

    def exact(t):
        return np.array([1 / (1 + t), 1 + t, np.exp(t)])

    @jax.jit
    def ends(t, y, dt):
        step = stepper.step_lanes(rate, (), t, y, jnp.stack(rate((), t, y)), dt, jnp.full_like(y, 1e-9))
        return step.y, y + polynomial(stepper.dense(step), 0.4)

    dt = np.array([0.05, 0.025])
    found = ends(np.zeros(2), np.ones((3, 2)), dt)
    for y, at, least in zip(found, (dt, 0.4 * dt), (order, dense_order), strict=True):
        error = np.abs(y - exact(at)).max(axis=0)
        assert np.log2(error[0] / error[1]) > least + 0.7


@pytest.mark.slow
def test_an_extended_stiff_step_is_the_derivative_of_the_plain_one():
    def rate(y, k):
        return -k * y[0] * y[1], k * y[0] * y[1] - y[1] ** 2

    def plain(k):
        y = jnp.array([[1.0], [0.5]])
        return Rodas4().step(lambda _, y: jnp.stack(rate(y, k)), 0.0, y, y, jnp.array([0.01])).y[:, 0]

    y, k = (jnp.array([1.0, 0.0]), jnp.array([0.5, 0.0])), jnp.array([30.0, 1.0])
    step = Rodas4(extended=True).step(lambda _, y: extend(lambda y, k: (rate(y, k), None), y, k)[0], 0.0, y, y, 0.01)
    differences = (plain(30.0 + 1e-4) - plain(30.0 - 1e-4)) / 2e-4
    np.testing.assert_allclose(np.array(step.y), np.column_stack([plain(30.0), differences]), rtol=1e-8)


@pytest.mark.parametrize("stepper", [Tsit5(), Rodas4()], ids=["tsit5", "rodas4"])
def test_a_step_is_stiff_when_it_is_long_beside_the_fastest_rate(stepper):
    matrix = np.array([[-1.0, 0.0], [1000.0, -1000.0]])
    y = np.tile((expm(0.001 * matrix) @ [1.0, 0.0])[:, None], 2)
    step = stepper.step(lambda _, y: matrix @ y, 0.0, jnp.asarray(y), matrix @ y, jnp.array([3e-4, 5e-3]))
    assert stepper.is_stiff(step, np.ones_like(y)).tolist() == [False, True]

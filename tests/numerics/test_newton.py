import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stoichjax.numerics.batching import in_blocks
from stoichjax.numerics.linear import factorise, solve_pivoted
from stoichjax.numerics.newton import Correction, NewtonStatus, Policy, newton


def square_roots(squares, guess, policy):
    def correct(state):
        step = (squares - state.x**2) / (2 * state.x)
        return Correction(step, abs(step).max(axis=-1), None)

    return newton(correct, guess, policy, None)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["host", "compiled"])
def test_each_problem_of_a_batch_ends_in_its_own_way(wrap):
    policy = Policy(tolerance=1e-12, max_iterations=10, hopeless_step=1e6)
    squares, guess = np.array([[2.0], [2.0], [-2.0], [np.nan]]), np.array([[1.0], [1e-9], [1.0], [1.0]])
    state = wrap(lambda guess: square_roots(squares, guess, policy))(guess)
    assert [NewtonStatus(int(status)).name for status in state.status] == [
        "CONVERGED",
        "DIVERGED",
        "OUT_OF_ITERATIONS",
        "DIVERGED",
    ]
    np.testing.assert_allclose(state.x[:2, 0], [2**0.5, 1e-9], rtol=1e-15)


def test_short_steps_reach_a_root_that_full_ones_run_from():
    def correct(state):
        step = -np.arctan(state.x) * (1 + state.x**2)
        return Correction(step, abs(step).max(), None)

    full = newton(correct, np.array([3.0]), Policy(1e-12, 20, most_growth=1.5, patience=2), None)
    assert (full.status, full.iterations) == (NewtonStatus.DIVERGED, 3)
    short = newton(correct, np.array([3.0]), Policy(1e-12, 20, longest_step=1.0), None)
    assert short.converged
    assert abs(short.x[0]) < 1e-20


def test_the_small_linear_solvers_agree_with_lapack():
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(4, 4)), random.normal(size=4)
    np.testing.assert_allclose(factorise(matrix)(right), np.linalg.solve(matrix, right), rtol=1e-10)
    matrix[0, 0] = 0.0
    np.testing.assert_allclose(solve_pivoted(jnp.array(matrix), right), np.linalg.solve(matrix, right), rtol=1e-12)


@pytest.mark.parametrize("threaded", [False, True])
def test_blocks_have_one_size_and_give_every_row_back(threaded):
    sizes = set()

    def kernel(a, more):
        sizes.add(len(a))
        return a + more["b"], a > 3

    total, large = in_blocks(kernel, 4, np.arange(10), {"b": np.ones(10)}, threaded=threaded)
    assert (sizes, total.tolist(), large.sum()) == ({4}, list(range(1, 11)), 6)

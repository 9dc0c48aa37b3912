import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from stoichjax.numerics.eigenvalues import eigenvalues
from stoichjax.numerics.linear import solve_with_sign

SIZE = 6
RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(200, SIZE, SIZE))
UNITS = 10 ** RANDOM.uniform(-4, 4, (200, SIZE))
MATRICES = {
    "dense": DENSE,
    "stiff": DENSE * UNITS[:, :, None],
    "in other units": DENSE * UNITS[:, :, None] / UNITS[:, None, :],
    "triangular": np.tril(DENSE) + 3 * np.diag(np.arange(SIZE)),
    "repeated": np.broadcast_to(np.eye(SIZE), DENSE.shape) + DENSE[:, :, :1] * DENSE[:, None, :, 0],
    # The usual shifts leave a cyclic permutation as it is.
    "cyclic": np.broadcast_to(np.roll(np.eye(SIZE), 1, axis=0), DENSE.shape) * DENSE[:, :1, :1],
}
batched = jax.jit(jax.vmap(eigenvalues))


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_eigenvalues_are_those_of_lapack(name):
    among = np.random.default_rng(1).uniform(size=(200, SIZE)) < (1 if name == "cyclic" else 0.8)
    for matrix, used, real, imag in zip(
        MATRICES[name], among, *map(np.asarray, batched(MATRICES[name], among)), strict=True
    ):
        expected = np.linalg.eigvals(matrix[used][:, used])
        ours = (real + 1j * imag)[: used.sum()]
        errors = np.abs(ours[:, None] - expected)
        assert errors[linear_sum_assignment(errors)].max(initial=0) <= 1e-12 * np.abs(expected).max(initial=0)
        assert (np.diff(ours.real) <= 0).all()
        assert set(ours) == set(ours.conj())


@pytest.mark.slow
def test_the_sign_of_the_determinant_comes_with_the_solution():
    solutions, signs = jax.vmap(solve_with_sign)(DENSE, DENSE[::-1, :, :2])
    np.testing.assert_allclose(solutions, np.linalg.solve(DENSE, DENSE[::-1, :, :2]), rtol=1e-9)
    np.testing.assert_array_equal(signs, np.linalg.slogdet(DENSE).sign)

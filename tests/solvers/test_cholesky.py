import jax
import numpy as np
import pytest

from jaxreg.solvers.cholesky import cholesky_inverse, inverse_factor


@jax.jit
def by_panels(matrix, size, rhs):
    return cholesky_inverse(matrix, size)(rhs), inverse_factor(matrix, size)


@pytest.mark.parametrize("size", [0, 1, 24, 77, 130])
def test_panels_match_lapack(size):
    rng = np.random.default_rng(size)
    root, matrix, rhs = rng.normal(size=(size, 140)), np.eye(130), rng.normal(size=130)
    matrix[:size, :size] = root @ root.T
    solution, inverse = by_panels(matrix, size, rhs)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)


def test_an_indefinite_matrix_gives_nan():
    matrix = np.eye(130)
    matrix[50, 50] = -1
    assert np.isnan(by_panels(matrix, 130, np.ones(130))[0]).any()

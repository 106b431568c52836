import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxreg.linalg.cholesky import cholesky_inverse, inverse_factor

SIZE = 131


@jax.jit
def by_halves(matrix, rhs):
    return cholesky_inverse(matrix)(rhs), inverse_factor(matrix)


def draw(size, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size + 10))
    return root @ root.T, rng.normal(size=size)


@pytest.mark.parametrize("unit", [1, 1e-140, 1e140])
def test_halving_matches_lapack_in_any_units(unit):
    matrix, rhs = draw(SIZE)
    solution, inverse = by_halves(matrix * unit**2, rhs)
    assert_allclose(solution * unit**2, np.linalg.solve(matrix, rhs), atol=1e-12)
    assert_allclose(inverse * unit, np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-12)


@pytest.mark.parametrize("rank", [1, 40, 100])
def test_a_singular_matrix_with_a_small_ridge_is_solved(rank):
    root = np.random.default_rng(rank).normal(size=(SIZE, rank)) / rank**0.5
    matrix = root @ root.T + 1e-11 * np.eye(SIZE)
    assert_allclose(matrix @ by_halves(matrix, root[:, 0])[0], root[:, 0], atol=1e-7)


@pytest.mark.parametrize("where", [0, 50, SIZE - 1])
def test_an_indefinite_matrix_gives_nan(where):
    matrix = np.eye(SIZE)
    matrix[where, where] = -1
    assert np.isnan(by_halves(matrix, np.ones(SIZE))[0]).any()


def test_first_and_second_derivatives_match_the_plain_formula():
    (matrix, _), (change, _) = draw(5), draw(5, seed=1)

    def derivatives(function):
        def along(t):
            return (function(matrix + t * change) * change).sum()

        return jax.jit(jax.value_and_grad(jax.grad(along)))(0.1)

    plain = derivatives(lambda matrix: jnp.linalg.inv(jnp.linalg.cholesky(matrix)))
    assert_allclose(derivatives(inverse_factor), plain, rtol=1e-10)

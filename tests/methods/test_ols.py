import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import TALL, WIDE, simulate
from tests.nist import NAMES, correct_digits, load_nist


def minimum_norm(X, y):
    return np.linalg.pinv(X - X.mean(0), 1e-11) @ (y - y.mean())


@pytest.mark.parametrize("name", NAMES)
def test_nist_coefficients(name):
    X, y, intercept, certified, _ = load_nist(name)
    fit = jaxreg.ols(X, y, intercept=intercept)
    estimate = np.append(fit.intercept, fit.coef)[-len(certified) :]
    assert correct_digits(estimate, certified) >= (12 if name == "Longley" else 6)
    assert fit.details["rank"] == X.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cholesky", "svd", "gram_schmidt"])
def test_each_solver_on_sound_dependent_and_ill_conditioned_columns(solver):
    X, y = simulate()
    dependent, close = X.copy(), X.copy()
    dependent[:, 1], dependent[:, 4], dependent[:, 5] = -X[:, 0], X[:, 2] + 3 * X[:, 3], 7.0
    close[:, 1] = X[:, 0] + 1e-6 * X[:, 1]
    for design, rank in [(X, 8), (dependent, 5), (close, 8)]:
        fit = jaxreg.ols(design, y, solver=solver)
        assert_allclose(fit.coef, minimum_norm(design, y), rtol=1e-7, atol=1e-12)
        assert_allclose(fit.rss, ((y - fit.predict(design)) ** 2).sum(), rtol=1e-8)
        assert int(fit.details["rank"]) == fit.df == rank


def test_duplicates_share_their_coefficient_whatever_the_units_of_the_rest():
    X, y = simulate()
    X[:, 1] = X[:, 0]
    units = np.array([1e8, 1e8, 1e-8, 1, 1, 1e3, 1, 1e-3])
    assert_allclose(jaxreg.ols(X * units, y).coef * units, minimum_norm(X, y), rtol=1e-10)


def test_wide_data_is_interpolated_with_the_smallest_norm():
    X, y = simulate(WIDE)
    fit = jaxreg.ols(X, y)
    assert_allclose(fit.coef, minimum_norm(X, y), atol=1e-12)
    assert fit.details["rank"] == len(X) - 1


@pytest.mark.slow
def test_half_a_million_float32_rows_keep_weak_signal_and_find_dependence():
    X, y = simulate((500_000, 4))
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    X[:, 3] = -X[:, 2]
    X, y = X.astype(np.float32), y.astype(np.float32)
    fit = jaxreg.ols(X, y)
    assert fit.details["rank"] == 3
    assert_allclose(fit.coef, minimum_norm(X.astype(float), y.astype(float)), rtol=2e-3)


def test_the_second_derivative_in_a_wide_design_follows_the_pseudoinverse():
    X, y = simulate(WIDE)
    step, h = np.random.default_rng(0).normal(size=WIDE), 1e-4

    def slope(t):
        return jax.jvp(lambda t: jaxreg.ols(X + t * step, y).coef, (t,), (1.0,))[1]

    first, second = quick_jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    low, middle, high = (minimum_norm(X + t * step, y) for t in (-h, 0, h))
    assert_allclose(first, (high - low) / (2 * h), atol=1e-7)
    assert_allclose(second, (high - 2 * middle + low) / h**2, atol=1e-6)


def test_orthogonalize_is_algorithm_3_1():
    X, y = simulate()
    X[:, 3] = X[:, 0] - X[:, 1]
    w = np.arange(TALL[0]) % 3
    Z, gamma = map(np.asarray, jaxreg.orthogonalize(X, weights=w))
    assert_allclose(Z @ gamma, np.c_[np.ones(len(X)), X], atol=1e-12)
    products = Z.T * w @ Z
    assert_allclose(products, np.diag(products.diagonal()), atol=1e-11)
    assert_allclose(np.tril(gamma), np.eye(9))
    assert not Z[:, 4].any()
    last = minimum_norm(X.repeat(w, 0), y.repeat(w))[-1]
    assert_allclose(Z[:, -1] * w @ y / products[-1, -1], last)


def test_an_unknown_solver_and_an_impossible_size_are_refused():
    with pytest.raises(ValueError, match="solver must be one of"):
        jaxreg.ols(*simulate(), solver="lu")
    shapes = jax.ShapeDtypeStruct((30_000, 30_000), float), jax.ShapeDtypeStruct((30_000,), float)
    with pytest.raises(ValueError, match=r"20,000.*elastic_net"):
        jax.eval_shape(jaxreg.ols, *shapes)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars

import jaxreg
from tests.datasets import simulate, standardized
from tests.methods.optimality import designs, fit_quickly, lasso_violation, weighted_data

LAMS = np.array([0.05, 9.0, 0.5, 0.01])


@pytest.mark.slow
@designs
@pytest.mark.parametrize("phi", [0.0, 0.3, 1.0])
def test_is_the_lasso_again_on_the_selection(design, phi):
    X, y, weights = weighted_data(design)
    fit = fit_quickly(jaxreg.relaxed_lasso, X, y, LAMS, weights=weights, phi=phi)
    A, b, scale = standardized(X, y, weights)
    for lam, coef in zip(LAMS, fit.coef * scale, strict=True):
        chosen = np.abs(LassoLars(lam / len(A), fit_intercept=False).fit(A, b).coef_) > 1e-12
        assert not coef[~chosen].any()
        threshold = np.where(chosen, phi * lam, np.inf)
        assert lasso_violation(A.T @ (b - A @ coef), coef, threshold) < 1e-8
        if phi == 0:
            assert_allclose(coef[chosen], np.linalg.lstsq(A[:, chosen], b)[0], atol=1e-6)


@pytest.mark.slow
@designs
def test_a_blend_runs_from_the_lasso_to_least_squares_on_its_selection(design):
    X, y, weights = weighted_data(design)
    fit = fit_quickly(jaxreg.relaxed_lasso, X, y, LAMS, weights=weights, gamma=0.25)
    A, b, scale = standardized(X, y, weights)
    assert fit.converged.all()
    for lam, coef in zip(LAMS, fit.coef * scale, strict=True):
        lasso = LassoLars(lam / len(A), fit_intercept=False).fit(A, b).coef_
        refit = np.linalg.lstsq(A * (np.abs(lasso) > 1e-12), b)[0]
        assert_allclose(coef, 0.25 * lasso + 0.75 * refit, atol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_refit_is_that_of_least_squares_on_the_selection():
    X, y = simulate()

    def refit(y):
        coef = jaxreg.relaxed_lasso(X, y, 0.5, gamma=0.0).coef
        return coef, coef

    jacobian, coef = jax.jit(jax.jacrev(refit, has_aux=True))(y)
    chosen = np.asarray(coef) != 0
    assert 0 < chosen.sum() < len(chosen)
    assert_allclose(jacobian, np.linalg.pinv((X - X.mean(0)) * chosen), atol=1e-9)

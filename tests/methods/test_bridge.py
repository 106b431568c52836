import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.datasets import standardized
from tests.methods.optimality import designs, fit_quickly, lasso_violation, weighted_data

pytestmark = pytest.mark.slow


def fit_path(design, q):
    X, y, weights = weighted_data(design)
    fit = fit_quickly(jaxreg.bridge, X, y, None, weights=weights, q=q)
    A, b, scale = standardized(X, y, weights)
    return fit, fit.coef * scale, A, b


@designs
@pytest.mark.parametrize("q", [0.1, 0.5, 1.0, 1.1, 1.5, 2.0, 4.0])
def test_is_stationary(design, q):
    fit, coefs, A, b = fit_path(design, q)
    for lam, coef in zip(fit.param, coefs, strict=True):
        # Just above q = 1, a coefficient that is rounded to zero still has a slope.
        slope = lam * q * np.where(coef == 0, 1e-14, np.abs(coef)) ** (q - 1)
        assert lasso_violation(A.T @ (b - A @ coef), coef, slope) < 1e-6
    if q <= 1:
        assert not coefs[0].any()
        assert coefs[1].any()


@designs
def test_matches_cvxpy_and_ridge(design):
    fit, coefs, A, b = fit_path(design, 1.5)
    peer = cp.Variable(A.shape[1])
    objective = cp.sum_squares(b - A @ peer) / 2 + fit.param[60] * cp.sum(cp.abs(peer) ** 1.5)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    peer.value = coefs[60]
    assert objective.value == pytest.approx(best, rel=1e-6)

    fit, coefs, A, b = fit_path(design, 2.0)
    smoother = np.linalg.solve(A.T @ A + 2 * fit.param[60] * np.eye(A.shape[1]), A.T)
    assert_allclose(coefs[60], smoother @ b, atol=1e-7)
    assert fit.df[60] == pytest.approx(np.trace(smoother @ A))


def test_an_orthonormal_design_gives_half_thresholding():
    X, y, _ = weighted_data("tall")
    X = np.linalg.qr(X - X.mean(0))[0] * np.sqrt(len(X))
    fit = fit_quickly(jaxreg.bridge, X, y, None, weights=np.ones(len(X)), q=0.5)
    ols, lam = X.T @ y / len(X), fit.param[1:, None]
    angle = np.arccos(np.minimum(lam / 4 * (np.abs(ols) / 3) ** -1.5, 1))
    root = 2 / 3 * ols * (1 + np.cos(2 / 3 * (np.pi - angle)))
    assert_allclose(fit.coef[1:], np.where(np.abs(ols) > 1.5 * lam ** (2 / 3), root, 0), atol=1e-9)

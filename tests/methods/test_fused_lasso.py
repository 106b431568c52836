import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import simulate, standardized
from tests.methods.optimality import designs, fit_quickly, lasso_violation, weighted_data


def fit_path(X, y, weights, l1_ratio, factor):
    options = {"weights": weights, "l1_ratio": l1_ratio, "penalty_factor": factor}
    return fit_quickly(jaxreg.fused_lasso, X, y, None, **options)


def violation(correlation, coef, D):
    """The distance from `correlation` to the subdifferential of ‖D @ coef‖₁."""
    signs = np.sign(np.where(np.abs(D @ coef) > 1e-14, D @ coef, 0))
    rest = correlation - signs @ D
    if signs.all():
        return np.abs(rest).max()
    return np.abs(lsq_linear(D[signs == 0].T, rest, (-1, 1), "bvls", 1e-14).fun).max()


@pytest.mark.slow
@designs
@pytest.mark.parametrize("l1_ratio", [0.0, 0.4, 1.0])
def test_is_optimal_and_matches_cvxpy(design, l1_ratio):
    X, y, weights = weighted_data(design)
    p = X.shape[1]
    factor = np.linspace(0, 2, p)
    fit = fit_path(X, y, weights, l1_ratio, factor)
    A, b, scale = standardized(X, y, weights)
    D = np.vstack([l1_ratio * np.diag(factor), (1 - l1_ratio) * np.diff(np.eye(p), axis=0)])
    coefs = fit.coef * scale
    assert np.abs(D @ coefs[0]).max() < 1e-14 < np.abs(D @ coefs[1]).max()
    for lam, coef in zip(fit.param[::9], coefs[::9], strict=True):
        assert violation(A.T @ (b - A @ coef), coef, lam * D) < 1e-7

    peer = cp.Variable(p)
    objective = cp.sum_squares(b - A @ peer) / 2 + fit.param[50] * cp.norm1(D @ peer)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    peer.value = coefs[50]
    assert objective.value == pytest.approx(best, rel=1e-6)
    levels = coefs[50].round(10)
    assert fit.df[50] == np.count_nonzero(levels * np.diff(levels, prepend=0))


@pytest.mark.slow
def test_constant_and_excluded_columns_leave_their_neighbours_joined():
    X, y, weights = weighted_data("tall")
    X[:, 1] = 3.0
    factor = np.where(np.arange(8) == 4, np.inf, 1)
    order = [0, 2, 3, 5, 6, 7, 1, 4]
    fit = fit_path(X, y, weights, 0.2, factor)
    moved = fit_path(X[:, order], y, weights, 0.2, factor[order])
    assert not fit.coef[:, [1, 4]].any()
    assert_allclose(fit.coef[:, order], moved.coef, atol=1e-9)


@pytest.mark.slow
def test_unstandardised_columns_in_wild_units_are_right_or_flagged():
    X, y = simulate()
    fit_at = quick_jit(lambda X: jaxreg.fused_lasso(X, y, 0.1, l1_ratio=1.0, standardize=False))
    for unit in 1e2, 1e5, 1e9, 1e12:
        scaled = X * np.r_[unit, np.ones(7)]
        fit, (A, b, _) = fit_at(scaled), standardized(scaled, y, standardize=False)
        coef = np.asarray(fit.coef)
        assert fit.converged or unit > 1e2
        if fit.converged:
            norms = np.linalg.norm(A, axis=0)
            assert lasso_violation(A.T @ (b - A @ coef) / norms, coef, 0.1 / norms) < 1e-7

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxreg
from tests.datasets import standardized
from tests.methods.optimality import (
    assert_derivatives_match_differences,
    designs,
    fit_quickly,
    lasso_violation,
    weighted_data,
)

pytestmark = pytest.mark.slow


@designs
@pytest.mark.parametrize("nu", [0.0, 1.0, 2.0])
def test_is_the_lasso_weighted_by_the_pilot(design, nu):
    X, y, weights = weighted_data(design)
    fit = fit_quickly(jaxreg.adaptive_lasso, X, y, None, weights=weights, nu=nu)
    A, b, scale = standardized(X, y, weights)
    p, n = X.shape[1], weights.sum()
    ridge = p / n if p >= n else 0
    size = np.abs(np.linalg.solve(A.T @ A + ridge * np.eye(p), A.T @ b)) ** nu
    assert fit.param[0] == pytest.approx(np.abs(A.T @ b * size).max())
    for lam, coef in zip(fit.param, fit.coef * scale, strict=True):
        assert lasso_violation(A.T @ (b - A @ coef), coef, lam / size) < 1e-8
    peer = Lasso(fit.param[40] / len(A), fit_intercept=False, tol=1e-13, max_iter=100_000)
    assert_allclose(fit.coef[40] * scale, peer.fit(A * size, b).coef_ * size, atol=1e-6)


def test_derivatives_pass_through_the_pilot():
    X, y, weights = weighted_data("tall")
    point = {"X": X, "y": y, "weights": weights + 0.5, "lam": np.array(0.05), "nu": np.array(1.5)}
    point["penalty_factor"] = np.linspace(0.5, 2, X.shape[1])
    assert_derivatives_match_differences(jaxreg.adaptive_lasso, point)

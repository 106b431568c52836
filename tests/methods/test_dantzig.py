import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxreg
from tests.datasets import TALL, standardized
from tests.methods.optimality import designs, fit_quickly, weighted_data


def assert_solves_the_program(X, y, weights, factor):
    fit = fit_quickly(jaxreg.dantzig, X, y, None, weights=weights, penalty_factor=factor)
    kept = np.isfinite(factor)
    A, b, scale = standardized(X[:, kept], y, weights)
    gram, xy, factor = A.T @ A, A.T @ b, factor[kept]
    assert not fit.coef[:, ~kept].any()
    penalised = fit.coef[:, kept][:, factor > 0]
    assert not penalised[0].any()
    assert penalised[1].any()
    for lam, coef in zip(fit.param[::11], fit.coef[::11, kept] * scale, strict=True):
        best = linprog(
            np.tile(factor, 2),
            np.block([[gram, -gram], [-gram, gram]]),
            np.append(lam * factor + xy, lam * factor - xy),
        )
        assert (np.abs(xy - gram @ coef) <= lam * factor + 1e-10).all()
        assert factor @ np.abs(coef) == pytest.approx(best.fun, rel=1e-6, abs=1e-9)


@pytest.mark.slow
@designs
def test_matches_linprog(design):
    X, y, weights = weighted_data(design)
    assert_solves_the_program(X, y, weights, np.ones(X.shape[1]))


@pytest.mark.slow
@designs
def test_factors_free_and_exclude_columns(design):
    X, y, weights = weighted_data(design)
    factor = np.append([np.inf, 0], np.linspace(0.5, 2, X.shape[1] - 2))
    assert_solves_the_program(X, y, weights, factor)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_binary_and_repeated_columns(seed):
    X = 1.0 * np.random.default_rng(seed).integers(0, 2, TALL)
    X[:, 4], X[:, 5] = X[:, 0], X[:, 1] + X[:, 2]
    assert_solves_the_program(X, X[:, 0] + X[:, 1] * X[:, 3], np.ones(TALL[0]), np.ones(TALL[1]))


def test_an_orthonormal_design_gives_soft_thresholding():
    X, y, _ = weighted_data("tall")
    X = np.linalg.qr(X - X.mean(0))[0] * np.sqrt(len(X))
    options = {"weights": np.ones(len(X)), "penalty_factor": np.ones(X.shape[1])}
    fit, ols = fit_quickly(jaxreg.dantzig, X, y, None, **options), X.T @ y / len(X)
    expected = np.sign(ols) * np.maximum(np.abs(ols) - fit.param[:, None], 0)
    assert_allclose(fit.coef, expected, atol=1e-12)


def test_a_program_beyond_the_limit_is_refused():
    X = np.zeros((5001, 5001), np.float32)
    with pytest.raises(ValueError, match=r"rank 5,001.*use lasso"):
        jaxreg.dantzig(X, X[0])

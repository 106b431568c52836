"""Every call with one solver and shape has the same options, so that it compiles once."""

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import ElasticNet

import jaxreg
from tests.datasets import TALL, WIDE, load_arrays, simulate, standardized
from tests.methods.sparse_oracles import (
    correlations,
    orthonormal,
    separable_violation,
    soft,
    trace_of_hat,
)
from tests.selection.helpers import padded

CASES = pytest.mark.parametrize(("shape", "solver"), [(TALL, "prox"), (WIDE, "cd")])
LAMS = np.array([0.05, 0.5, 0.002])


def fit(X, y, solver, lam=LAMS, **given):
    ones = np.ones(X.shape[1])
    options = {"penalty_factor": ones, "lower": -np.inf * ones, "upper": np.inf * ones}
    options |= {"weights": np.ones(len(X)), "init": 0 * ones, "l1_ratio": 0.5, "max_iter": 10_000}
    return jaxreg.elastic_net(X, y, lam, solver=solver, **options | given)


@CASES
@pytest.mark.parametrize("l1_ratio", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("rho", [0.5, 0.9999])
def test_optimal_with_weights_factors_and_bounds(shape, solver, l1_ratio, rho):
    (X, y), (n, p), rng = simulate(shape, rho=rho), shape, np.random.default_rng(1)
    weights, factor = rng.integers(0, 4, n), np.r_[1, 2, 1, 0, np.inf, rng.uniform(0.5, 2, p - 5)]
    lower, upper = np.r_[-1, 0, np.full(p - 2, -np.inf)], np.r_[0.3, np.full(p - 1, np.inf)]
    options = {"penalty_factor": factor, "lower": lower, "upper": upper, "l1_ratio": l1_ratio}
    path = fit(X, y, solver, weights=weights, **options)
    assert ((np.asarray(path.coef) >= lower) & (np.asarray(path.coef) <= upper)).all()
    (coef, correlation), scale = correlations(path, X, y, weights), standardized(X, y, weights)[2]
    assert not coef[:, 4].any()
    slope = LAMS[:, None] * np.minimum(factor, 1e9) * (l1_ratio + (1 - l1_ratio) * np.abs(coef))
    correlation[:, 4] = 0
    assert separable_violation(coef, correlation, slope, lower * scale, upper * scale) < 1e-8


@CASES
def test_zero_lam_is_the_least_squares_fit_of_least_l1_norm(shape, solver):
    X, y = simulate(shape)
    A, b, scale = standardized(X, y)
    fitted = A @ np.linalg.lstsq(A, b)[0]
    parts = linprog(np.ones(2 * shape[1]), A_eq=np.c_[A, -A], b_eq=fitted).x.reshape(2, -1)
    path = fit(X, y, solver, np.array([1e-12, 1e3, 0]), l1_ratio=1.0)
    np.testing.assert_allclose(path.coef[::2] * scale[None], [parts[0] - parts[1]] * 2, atol=1e-7)
    assert not path.coef[1].any()


@pytest.mark.slow
@CASES
def test_nearly_dependent_columns_at_a_tiny_lam(shape, solver):
    rng = np.random.default_rng(0)
    for noise in (0, 1e-3):
        X = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
        X, y = X + noise * rng.normal(size=shape), rng.normal(size=shape[0])
        path = fit(X, y, solver, np.array([1e-2, 1e-5, 1e-8]), l1_ratio=1.0)
        slope = np.asarray(path.param)[:, None]
        assert separable_violation(*correlations(path, X, y), slope) < 1e-10


@CASES
def test_df_is_the_trace_of_the_hat_matrix(shape, solver):
    X, y = simulate(shape)
    expected = trace_of_hat(lambda y: fit(X, y, solver), X, y)
    np.testing.assert_allclose(fit(X, y, solver).df, expected, rtol=1e-6)


@CASES
def test_the_gap_bounds_the_excess_of_an_unfinished_fit(shape, solver):
    X, y = simulate(shape, rho=0.9)
    A, b, scale = standardized(X, y)

    def objective(path):
        coef = np.asarray(path.coef) * scale
        return ((b - coef @ A.T) ** 2).sum(1) / 2 + LAMS * np.abs(coef).sum(1)

    with pytest.warns(jaxreg.ConvergenceWarning, match="max_iter"):
        early = fit(X, y, solver, l1_ratio=1.0, max_iter=2)
    excess = (objective(early) - objective(fit(X, y, solver, l1_ratio=1.0))) / (b @ b / 2)
    assert (early.n_iter <= 2).all()
    assert not early.converged.any()
    assert (excess > 0).all()
    assert (excess <= early.gap).all()


@CASES
def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm(shape, solver):
    (X, y), lam = simulate(shape), np.full(3, 0.002)
    cold = fit(X, y, solver, lam)
    warm, bad = (fit(X, y, solver, lam, init=s) for s in (cold.coef[0], np.full(shape[1], 1e3)))
    assert 2 * warm.n_iter[0] < cold.n_iter[0]
    np.testing.assert_allclose([warm.coef, bad.coef], [cold.coef] * 2, atol=1e-8)


def test_matches_scikit_learn_on_diabetes():
    X, y = load_arrays("diabetes")
    path = jaxreg.elastic_net(X, y, standardize=False, solver="cd")
    assert not path.coef[0].any()
    assert path.coef[1].any()
    for model in path[::11]:
        peer = ElasticNet(float(model.param), tol=1e-14, max_iter=10**6, precompute=True).fit(X, y)
        np.testing.assert_allclose(model.coef, peer.coef_, atol=1e-6)


@pytest.mark.parametrize("name", ["diabetes", "prostate", "spam", "hitters", "mtcars"])
@pytest.mark.parametrize("solver", ["cd", "prox"])
@pytest.mark.slow
def test_the_iterative_solvers_match_scikit_learn_on_real_data(solver, name):
    X, y = load_arrays(name)
    (n, p), (A, b, scale) = X.shape, standardized(X, y)
    lams = np.abs(A.T @ b).max() * np.array([0.5, 0.05, 0.002])
    *data, weights = padded(X, y, (4601, 57))
    for l1_ratio in 0.5, 1.0:
        path = fit(*data, solver, lams, weights=weights, l1_ratio=l1_ratio)
        for lam, coef in zip(lams, np.asarray(path.coef), strict=True):
            peer = ElasticNet(lam, l1_ratio=l1_ratio, tol=1e-13, max_iter=10**6, precompute=True)
            expected = peer.fit(A * n**0.5, b * n**0.5).coef_
            np.testing.assert_allclose(coef[:p] * scale, expected, atol=1e-6)


def test_the_correction_leaves_soft_thresholding_on_an_orthonormal_design():
    X, y = orthonormal(TALL), simulate()[1]
    model = jaxreg.elastic_net(X, y, 0.4, l1_ratio=0.25, corrected=True, solver="homotopy")
    np.testing.assert_allclose(model.coef, soft(X.T @ y / len(y), 0.1), atol=1e-10)
    np.testing.assert_allclose(model.df, np.count_nonzero(model.coef))
    np.testing.assert_allclose(model.rss, ((y - model.predict(X)) ** 2).sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": 1.5}, r"l1_ratio must be a number in \[0, 1\]"),
        ({"lower": np.ones(8)}, "lower must be"),
        ({"penalty_factor": -np.ones(8)}, "penalty_factor must be"),
        ({"init": np.ones(3)}, "init must be the coefficients of one model"),
        ({"corrected": True}, "could break lower or upper"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(*simulate(), "prox", **options)

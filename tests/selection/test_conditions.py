import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, MultiTaskLasso, Ridge

import jaxreg
from jaxreg import optimality
from tests.datasets import simulate, standardized
from tests.methods.optimality import logistic_peer

X, y = simulate()
Y = np.column_stack([y, X[:, 4] - y[::-1]])
WEIGHTS = np.arange(40) % 3 * 1.0


def as_fit(method, param, coef, intercept):
    """Someone else's model, marked as unsolved to show that the status is not read."""
    zero = np.zeros(())
    return jaxreg.Fit(
        coef,
        np.asarray(intercept),
        np.asarray(param),
        zero,
        zero,
        zero + 1,
        zero,
        zero,
        method=method,
    )


def assert_optimal_only_there(fit, X, y, **options):
    assert optimality(fit, X, y, **options) < 1e-7
    for change in {"coef": 1.01 * fit.coef}, {"intercept": fit.intercept + 0.01}:
        assert optimality(dataclasses.replace(fit, **change), X, y, **options) > 1e-3
    assert optimality(dataclasses.replace(fit, param=1.2 * fit.param), X, y, **options) > 1e-4


def test_the_residual_of_the_null_model_is_its_excess_correlation_in_any_units():
    A, b, _ = standardized(X, y, WEIGHTS)
    expected = (np.abs(A.T @ b).max() - 0.3) / np.linalg.norm(b)
    for unit in 1, 1e-8, 1e8:
        fit = as_fit("lasso", 0.3 * unit, np.zeros(8), np.average(y, weights=WEIGHTS) * unit)
        assert_allclose(optimality(fit, X / unit, y * unit, weights=WEIGHTS), expected)


def test_a_positive_lasso_from_scikit_learn_passes():
    peer = Lasso(0.1, positive=True, tol=1e-14).fit(X, y, WEIGHTS)
    fit = as_fit("lasso", 0.1, peer.coef_, peer.intercept_)
    assert_optimal_only_there(fit, X, y, weights=WEIGHTS, standardize=False, lower=0, solver="cd")


def test_a_multitask_lasso_from_scikit_learn_passes():
    peer = MultiTaskLasso(0.2, tol=1e-14).fit(X, Y)
    fit = as_fit("group_lasso", 0.2, peer.coef_.T, peer.intercept_)
    assert_optimal_only_there(fit, X, Y, multitask=True, standardize=False)


def test_a_logistic_ridge_from_scikit_learn_passes():
    labels = y > np.median(y)
    peer = logistic_peer(4.0, l1_ratio=0).fit(X, labels)
    fit = as_fit("penalized", 0.1, peer.coef_[0], peer.intercept_[0])
    assert_optimal_only_there(fit, X, labels, loss="logistic", penalty="ridge", standardize=False)


def test_ridge_with_one_lam_for_each_output_from_scikit_learn_passes():
    peer = Ridge(np.array([5.0, 15.0])).fit(X, Y)
    fit = as_fit("ridge", 5.0, peer.coef_.T, peer.intercept_)
    assert_optimal_only_there(fit, X, Y, output_factor=[1, 3], standardize=False)


def test_ridge_with_a_penalty_matrix_passes():
    differences = np.diff(np.eye(8), axis=0)
    matrix, (A, b, scale) = differences.T @ differences, standardized(X, y)
    coef = np.linalg.solve(A.T @ A + 5 / 40 * matrix, A.T @ b) / scale
    fit = as_fit("ridge", 5.0, coef, y.mean() - X.mean(0) @ coef)
    assert_optimal_only_there(fit, X, y, penalty_matrix=matrix)


def test_an_invalid_model_gets_nan():
    fit = as_fit("lasso", 0.3, np.full(8, np.nan), np.nan)
    assert np.isnan(optimality(fit, X, y, weights=WEIGHTS))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("best_subset", {}, "cannot check best_subset: it has no first-order conditions"),
        ("lar", {"variant": "stagewise"}, "cannot check a stagewise path"),
        ("elastic_net", {"corrected": True}, "cannot check a corrected"),
        ("group_lasso", {"groups": [range(5), range(4, 8)]}, "cannot check overlapping"),
        ("group_lasso", {}, "groups"),
        ("lasso", {"l1_ratio": 0.5}, "lasso has no option 'l1_ratio'"),
        ("lasso", {"penalty_factor": -1}, "penalty_factor must be"),
    ],
)
def test_what_cannot_be_checked_is_refused(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optimality(as_fit(method, 0.1, np.zeros(8), 0.0), X, y, **options)


def test_other_data_is_refused():
    fit = dataclasses.replace(as_fit("lasso", 0.1, np.zeros(8), 0.0), names=tuple("abcdefgh"))
    with pytest.raises(ValueError, match=r"shape \(7,\)"):
        optimality(fit, X[:, 1:], y)
    with pytest.raises(ValueError, match="in its order"):
        optimality(fit, pd.DataFrame(X, columns=list("hgfedcba")), y)
    with pytest.raises(NotImplementedError, match="optimality has no derivative"):
        jax.eval_shape(jax.grad(lambda y: optimality(fit, X, y)), y)


def test_a_short_shared_step_does_not_pass_a_wrong_fit():
    wild = X * np.r_[1e12, np.ones(7)]
    coef = np.r_[0, np.full(7, 5.0)]
    # The huge column alone is at its optimum.
    centred = wild - wild.mean(0)
    coef[0] = centred[:, 0] @ (y - centred @ coef) / (centred[:, 0] @ centred[:, 0])
    wrong = as_fit("fused_lasso", 0.1, coef, np.mean(y - wild @ coef))
    assert optimality(wrong, wild, y, standardize=False) > 0.1

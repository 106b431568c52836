import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from statsmodels.multivariate.cancorr import CanCorr

import jaxreg
from tests.datasets import TALL, WIDE, simulate


def problem(shape=TALL):
    X, y = simulate(shape)
    noise = np.random.default_rng(1).normal(size=(len(X), 2))
    return X, np.c_[y, 10 * (X[:, 3] + noise[:, 0]), y + noise[:, 1]]


def textbook(X, Y, lam):
    """Ridge's coefficients, and Y'Y and Y'ŶY for the eigenproblem of ESL Exercise 3.20."""
    Xc, Yc = X - X.mean(0), Y - Y.mean(0)
    coef = np.linalg.solve(Xc.T @ Xc + lam * np.diag(X.var(0)), Xc.T @ Yc)
    return coef, Yc.T @ Yc, Yc.T @ Xc @ coef


def test_canonical_correlation_matches_statsmodels():
    X, Y = problem()
    ours, peer = jaxreg.canonical_correlation(X, Y), CanCorr(Y, X)
    assert_allclose(ours.correlations, peer.cancorr)
    assert_allclose(np.abs(ours.x_coef), np.abs(peer.x_cancoef) * 40**0.5)
    assert_allclose(np.abs(ours.y_coef), np.abs(peer.y_cancoef) * 40**0.5)
    left, right = map(np.asarray, ours.variates(X, Y))
    assert_allclose(left.T @ right / 40, np.diag(peer.cancorr), atol=1e-12)
    assert "(correlation)" in repr(ours)
    Y[:, 2] = Y[:, 0] - Y[:, 1]
    expected = [*CanCorr(Y[:, :2], X).cancorr, 0]
    assert_allclose(jaxreg.canonical_correlation(X, Y).correlations, expected)


@pytest.mark.parametrize(
    ("metric", "shape", "lams"),
    [("canonical", TALL, [0.0, 5.0]), ("identity", WIDE, [5.0])],
)
def test_reduced_rank_is_equation_3_69(metric, shape, lams):
    X, Y = problem(shape)
    for lam in lams:
        coef, total, explained = textbook(X, Y, lam)
        U = scipy.linalg.eigh(explained, total if metric == "canonical" else None)[1][:, ::-1]
        path = jaxreg.reduced_rank(X, Y, lam=lam, metric=metric)
        expected = [coef @ U[:, :m] @ np.linalg.inv(U)[:m] for m in range(4)]
        assert_allclose(path.coef, expected, atol=1e-10)
        assert_allclose(path.rss, ((Y[None] - path.predict(X)) ** 2).sum((1, 2)))
        if lam == 0:
            assert_allclose(path.df, [0, 10, 18, 24])


def test_reduced_rank_on_wide_data_is_the_limit_of_a_small_penalty():
    X, Y = problem(WIDE)
    assert_allclose(
        jaxreg.reduced_rank(X, Y).coef, jaxreg.reduced_rank(X, Y, lam=1e-6).coef, atol=1e-5
    )


def test_curds_and_whey_and_its_hybrid_are_equations_3_72_to_3_75():
    X, Y = problem()
    _, total, explained = textbook(X, Y, 0)
    squares, U = scipy.linalg.eigh(explained, total)
    factors = squares / (squares + 8 / 40 * (1 - squares))
    path = jaxreg.curds_and_whey(X, Y, [0.0, 5.0])
    expected = [textbook(X, Y, lam)[0] @ (U * factors) @ np.linalg.inv(U) for lam in (0, 5)]
    assert_allclose(path.coef, expected)
    assert_allclose(path.details["shrinkage"], [factors[::-1]] * 2)

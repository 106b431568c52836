"""best_subset by exchanges, from them, and by a criterion, against brute force in NumPy."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from tests.datasets import WIDE, simulate, standardized
from tests.methods.subset_oracles import least_rss
from tests.methods.test_best_subset import KINDS, design

pytestmark = pytest.mark.slow

SIZES = np.arange(15)


@functools.cache
def solved(kind):
    """A design, and the least RSS of each size."""
    X, y = design(kind)
    return X, y, least_rss(X, y, SIZES)


def rss_of(fit, X, y):
    return ((y - np.asarray(fit.predict(X), float)) ** 2).sum(-1)


def best_exchange(X, y, chosen, force=()):
    """The least RSS that replacing one column gives, from a QR of the columns that stay."""
    A, b, _ = standardized(X, y)
    least = np.inf
    for out in set(chosen) - set(force):
        Q = np.linalg.qr(A[:, [j for j in chosen if j != out]])[0]
        left = np.column_stack([A, b])
        for _ in range(2):
            left -= Q @ (Q.T @ left)
        rest, residual = left[:, :-1], left[:, -1]
        units = rest[:, (norms := np.linalg.norm(rest, axis=0)) > 1e-11] / norms[norms > 1e-11]
        least = min(least, ((residual[:, None] - units * (residual @ units)) ** 2).sum(0).min())
    return len(X) * least


def assert_no_exchange_helps(path, X, y, force=()):
    """Up to the round-off of a residual, which grows with the terms that cancel in it."""
    eps = np.finfo(path.coef.dtype).eps
    for coef, rss in zip(np.asarray(path.coef), rss_of(path, X, y), strict=True):
        best = best_exchange(X, y, np.flatnonzero(coef).tolist(), force)
        blur = 16 * eps * np.linalg.norm(np.abs(X) @ np.abs(coef) + np.abs(y))
        assert np.sqrt(rss) <= np.sqrt(best) * (1 + np.sqrt(eps)) + blur


@pytest.mark.parametrize("kind", KINDS)
def test_swaps_lie_between_the_best_and_forward_selection_and_claim_no_more(kind):
    X, y, best = solved(kind)
    path = jaxreg.best_subset(X, y, search="swap")
    rss, slack = rss_of(path, X, y), 1e-11 * best[0]
    assert_no_exchange_helps(path, X, y)
    assert np.all(rss <= rss_of(jaxreg.forward_stepwise(X, y), X, y) + slack)
    assert np.all(path.details["lower_bound"] <= best + slack)
    proven = np.asarray(path.details["proven"])
    assert proven[[0, 1, -1]].all()
    assert_allclose(rss[proven], best[proven], rtol=1e-9, atol=slack)
    assert_array_equal(path.df, np.minimum(SIZES, np.linalg.matrix_rank(X - X.mean(0))))


def test_swaps_find_the_best_more_often_than_forward_selection_does():
    found = {"swap": [], "forward": []}
    for seed in range(20):
        X, y = design("signal", seed)
        best = np.asarray(jaxreg.best_subset(X, y).rss) * (1 + 1e-9)
        found["swap"].append(jaxreg.best_subset(X, y, search="swap").rss <= best)
        found["forward"].append(jaxreg.forward_stepwise(X, y).rss <= best)
    assert np.mean(found["swap"]) > 0.9 > 0.8 > np.mean(found["forward"])


def test_a_strong_signal_is_proven_without_a_search():
    X, y = simulate((40, 14), noise=0.1)
    path = jaxreg.best_subset(X, y, search="swap")
    assert path.details["proven"][3]
    assert np.flatnonzero(path.coef[3]).tolist() == [0, 1, 2]


@pytest.mark.parametrize("dtype", ["d", "f"])
def test_wide_data_with_near_twins_up_to_an_exact_fit(dtype):
    for seed in range(12):
        X, y = simulate(WIDE, seed, rho=0.9)
        gap = (1e-2, 1e-3) if dtype == "f" else (1e-4, 1e-7)
        for j in range(seed % 3):
            y += X[:, 10 + j]
            X[:, 10 + j] = X[:, j] + gap[seed % 2] * X[:, 10 + j]
        X[:, 20], X[:, 21] = X[:, 2], 1
        X, y = X.astype(dtype), y.astype(dtype)
        path = jaxreg.best_subset(X, y, search="swap")
        X, y = X.astype(float), y.astype(float)
        assert_no_exchange_helps(path, X, y)
        assert path.details["proven"][-1]


def test_many_exchanges_with_forced_columns_and_two_outputs():
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.normal(size=(60, 300)), axis=1)
    Y = X[:, ::40] @ rng.normal(size=(8, 2)) + rng.normal(size=(60, 2))
    path = jaxreg.best_subset(X, Y, search="swap", force=[7], max_size=40)
    assert path.n_iter[0] > 70
    assert np.all(path.coef[:, 7] != 0)
    for k in range(2):
        coef, intercept = path.coef[..., k], path.intercept[:, k]
        one = jaxreg.Fit(coef, intercept, *[path.status] * 6)
        assert_no_exchange_helps(one, X, Y[:, k], force=[7])


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_search_from_swaps_bounds_what_it_has_not_proven(kind):
    X, y, best = solved(kind)
    swapped = jaxreg.best_subset(X, y, search="swap")
    slack = 1e-11 * best[0]
    for nodes in 1, 30, 100:
        with jaxreg.inputs.warning_as({jaxreg.ConvergenceWarning: None}):
            path = jaxreg.best_subset(X, y, max_nodes=nodes)
        assert np.all(path.rss <= swapped.rss + slack)
        assert np.all(path.details["lower_bound"] <= best + slack)
        assert np.all(path.details["lower_bound"] >= swapped.details["lower_bound"] - slack)
        assert_array_equal(path.converged, path.details["proven"])
        assert_allclose(path.rss[path.converged], best[np.asarray(path.converged)], 1e-9, slack)
    assert_allclose(rss_of(jaxreg.best_subset(X, y, max_nodes=10**6), X, y), best, 1e-9, slack)


@pytest.mark.parametrize("p", [70, 140])
def test_a_budget_lifts_the_limit_on_columns(p):
    X, y = simulate((200, p), noise=0.3)
    with pytest.warns(jaxreg.ConvergenceWarning, match="not proven best"):
        path = jaxreg.best_subset(X, y, [3, 30], max_nodes=500)
    assert path.details["proven"].tolist() == [True, False]
    assert jaxreg.ols(X, y).rss < path.details["lower_bound"][1] < path.rss[1]


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_a_criterion_finds_the_least_of_all_subsets(kind):
    X, y, best = solved(kind)
    for criterion, price in ("aic", 2), (0.3, 0.3), (1.0, 1.0), (6.0, 6.0):
        fit = jaxreg.best_subset(X, y, criterion=criterion)
        value = 40 * np.log(rss_of(fit, X, y) / 40) + price * fit.df
        reported = fit.details["criterion"], fit.details["lower_bound"]
        assert_allclose([value, *reported], min(40 * np.log(best / 40) + price * SIZES), atol=1e-7)


def test_bic_with_a_known_variance_forced_columns_and_weights():
    options = {"criterion": "bic", "noise_variance": 4.0, "force": [5], "max_size": 9}
    for seed in range(3):
        X, y = design("random walk", seed)
        rows = np.repeat(np.arange(40), weights := 1 + np.arange(40) % 2)
        fit = jaxreg.best_subset(X, y, weights=weights, **options)
        values = least_rss(X[rows], y[rows], SIZES[1:10], (5,)) / 4 + np.log(60) * SIZES[1:10]
        found = fit.rss / 4 + np.log(60) * fit.df
        assert_allclose([found, fit.details["criterion"]], values.min(), rtol=1e-10)


def test_a_criterion_prunes_more_than_all_sizes_and_takes_the_smallest_exact_fit():
    X, y = design("noise")
    nodes = [jaxreg.best_subset(X, y, criterion=c).n_iter.max() for c in (4.0, None)]
    assert 2 * nodes[0] < nodes[1]
    assert jaxreg.best_subset(X, X[:, 3] - X[:, 8], criterion="aic").df == 2
    assert jaxreg.best_subset(X, np.ones(40), criterion="aic").df == 0
    with pytest.raises(ValueError, match="Pass noise_variance or max_size"):
        jaxreg.best_subset(X, y, criterion="aic", weights=np.arange(40) < 15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "greedy"}, "'exact', 'swap'"),
        ({"search": "swap", "max_nodes": 10}, "has no nodes"),
        ({"criterion": "aic", "size": 2}, "leave size out"),
        ({"criterion": "cp"}, "'aic', 'bic'"),
        ({"criterion": -1.0}, "criterion must be"),
        ({"noise_variance": 1.0}, "belongs to a criterion"),
    ],
)
def test_options_that_contradict_each_other(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.block_until_ready(jaxreg.best_subset(*design("signal"), **options))

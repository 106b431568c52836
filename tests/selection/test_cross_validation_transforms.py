import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import Status, cross_validate
from tests.datasets import simulate
from tests.selection.example import COUNTS, X, assert_matches, ridge_cv, y
from tests.selection.helpers import (
    LABELS,
    RIDGE_GRID,
    compilations,
    numpy_ridge,
    pairs_of,
    plain_loop,
    sklearn_lasso,
)
from tests.selection.helpers import small_ridge as ridge

# It shares compiled programs with test_cross_validation.py.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("test_cross_validation")]


def test_new_values_do_not_recompile():
    def run(seed, factors):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        method = functools.partial(ridge, penalty_factor=factors)
        grid, w = RIDGE_GRID * (seed + 1), rng.uniform(size=40)
        for folds in 4, rng.integers(0, 4, 40):
            cross_validate(method, *simulate(seed=seed), grid, folds=folds, key=key, weights=w)

    run(0, [1] * 8)
    with compilations() as seen:
        run(1, np.arange(8))
        run(2, [0.5] * 8)
    assert not seen


def test_composes_with_jit_and_vmap_and_flags_only_the_bad_problem():
    def run(y, labels):
        return ridge_cv(y=y, folds=[(labels != k, labels == k) for k in range(4)])

    cv = jax.jit(jax.vmap(run, (0, None)))(jnp.stack([y, y * np.nan]), LABELS)
    assert_allclose(cv.mean[0], ridge_cv().mean)
    assert_allclose(cv.one_se.coef[0], ridge_cv().one_se.coef)
    assert_array_equal(cv.best.status, [Status.SOLVED, Status.INVALID])
    assert np.isnan(cv.best.coef[1]).all()
    assert_array_equal(cv.converged.all(1), [True, False])


def test_the_mean_is_differentiable():
    def mean(lam, weights):
        return ridge_cv(grid=lam, weights=weights).mean

    def plain(lam, weights):
        return plain_loop(numpy_ridge, X, y, [lam], pairs_of(LABELS), weights)[1][0]

    d_lam, d_weights = jax.jit(jax.grad(mean, (0, 1)))(2.0, COUNTS)
    way, h = np.random.default_rng(0).uniform(size=40), 1e-7
    assert_allclose(d_lam, (plain(2 + h, COUNTS) - plain(2 - h, COUNTS)) / (2 * h), rtol=1e-5)
    assert_allclose(d_weights @ way, (plain(2, COUNTS + h * way) - plain(2, COUNTS)) / h, rtol=1e-5)


def test_second_derivatives_survive_the_map_batch_folds():
    def mean(lam):
        return cross_validate(jaxreg.lasso, X, y, lam, folds=LABELS).mean

    # Between knots the held-out error is quadratic in lam.
    low, middle, high = plain_loop(sklearn_lasso, X, y, [0.099, 0.1, 0.101], pairs_of(LABELS))[1]
    second = jax.jit(jax.grad(jax.grad(mean)))(0.1)
    assert_allclose(second, (low - 2 * middle + high) / 1e-6, rtol=1e-5)


def test_a_mesh_and_the_accelerator_strategy_give_the_same_errors():
    expected = plain_loop(numpy_ridge, X, y, RIDGE_GRID, pairs_of(LABELS % 3))
    assert_matches(ridge_cv(folds=LABELS % 3, mesh=jax.make_mesh((4,), ("devices",))), expected)
    with jaxreg.strategy("accelerator"):
        assert_matches(ridge_cv(folds=LABELS % 3, batch_size=2), expected)


def test_threads_give_the_same_errors(monkeypatch):
    monkeypatch.setattr("jaxreg.selection.cv.cross_validation._WORTH_THREADS", 0)
    monkeypatch.setattr("jaxreg.runtime.runner.thread_count", lambda *_: 2)
    expected = plain_loop(numpy_ridge, X, y, RIDGE_GRID, pairs_of(np.arange(40)))
    assert_matches(ridge_cv(folds="loo"), expected)


def test_float32_stays_float32():
    cv = ridge_cv(X.astype(np.float32), y.astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(cv)} == {"float32", "int32"}
    assert_allclose(cv.mean, ridge_cv().mean, rtol=1e-4)

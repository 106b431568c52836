"""Derivatives of directions, bounds and vertices, where the contract suite does not reach."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import TALL, WIDE, simulate

slow = pytest.mark.slow


def outputs_of(fit):
    details = {name: value for name, value in fit.details.items() if name != "arc_length"}
    return fit.coef, fit.intercept, fit.param, fit.rss, fit.df, details


def assert_matches_differences(method, point, step=1e-6, rtol=1e-5, seed=0):
    """Of everything in the fit, along one random direction in all the arguments at once."""
    rng = np.random.default_rng(seed)
    direction = [rng.normal(size=np.shape(value)) for value in point]

    @quick_jit
    def along(t):
        def fitted(t):
            return outputs_of(method(*(a + t * d for a, d in zip(point, direction, strict=True))))

        return jax.jvp(fitted, (t,), (jnp.ones_like(t),))

    slopes, ahead, behind = along(0.0)[1], along(step)[0], along(-step)[0]
    for slope, a, b in zip(*map(jax.tree.leaves, (slopes, ahead, behind)), strict=True):
        expected = (np.asarray(a) - np.asarray(b)) / (2 * step)
        assert_allclose(slope, expected, rtol=0, atol=rtol * max(np.abs(expected).max(), 1e-2))


def with_outputs(shape):
    X, y = simulate(shape)
    return X, np.c_[y, X[:, :2] + np.random.default_rng(1).normal(size=(len(y), 2))]


def with_singular_values(values):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    basis = np.resize(hadamard(32), (32, 32)).astype(float)
    return (basis[:, 1:9] * values) @ rotation, basis


def test_pcr_is_right_at_repeated_singular_values_on_either_side_of_the_cut():
    X, _ = with_singular_values([3, 3, 3, 2, 2, 1, 1, 1])
    y = np.random.default_rng(1).normal(size=32)

    def fit(X, y):
        path = jaxreg.pcr(X, y, [3, 5, 8], standardize=False)
        # The last of several equal components is not unique, and nor is its direction.
        return jaxreg.Fit(**vars(path) | {"details": {"share": path.details["explained_variance"]}})

    assert_matches_differences(fit, (X, y))


@slow
@pytest.mark.parametrize("metric", ["identity", "canonical"])
def test_reduced_rank_is_right_at_repeated_singular_values(metric):
    X, basis = with_singular_values(np.ones(8))
    Y = basis[:, 1:5] * [2, 2, 1, 1] + basis[:, 9:13]

    def fit(X, Y, lam):
        return jaxreg.reduced_rank(X, Y, 2, lam=lam, metric=metric, standardize=False)

    assert_matches_differences(fit, (X, Y, 3.0))


@slow
@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (functools.partial(jaxreg.pcr, components=[1, 4, 19, 25]), WIDE),
        (functools.partial(jaxreg.pls, components=[1, 3, 9, 34]), (36, 48)),
        # Every canonical correlation is 1 in the first, and two of three are in the second.
        (jaxreg.reduced_rank, WIDE),
        (jaxreg.reduced_rank, (10, 8)),
    ],
)
def test_directions_and_their_details_on_wide_data(method, shape):
    X, Y = with_outputs(shape)
    weights = np.random.default_rng(2).uniform(0.5, 2, len(X))
    assert_matches_differences(lambda X, Y, w: method(X, Y, weights=w), (X, Y, weights))


@slow
@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (jaxreg.lasso_by_bound, TALL),
        (jaxreg.lasso_by_fraction, WIDE),
        (lambda X, y: jaxreg.dantzig(X, y)[1:], WIDE),
        (lambda X, y: jaxreg.penalized(X, y, loss="quantile", quantile=0.33)[1:], TALL),
    ],
)
def test_a_default_path_moves_with_the_data(method, shape):
    assert_matches_differences(method, simulate(shape), step=1e-7, rtol=1e-4)


@pytest.mark.thorough
def test_a_bound_of_zero_has_the_derivative_from_above_and_a_slack_one_has_none():
    X, y = simulate()

    def coef(bound):
        return jaxreg.lasso_by_bound(X, y, bound).coef

    slope = quick_jit(jax.jacrev(coef))
    assert_allclose(slope(0.0), coef(1e-3) / 1e-3, atol=1e-9)
    assert not slope(1e3).any()


@slow
@pytest.mark.parametrize(("method", "param"), [("ols", ()), ("ridge", (1.0,)), ("pls", (2,))])
def test_a_gradient_makes_no_nan_on_the_way(method, param):
    X, y = simulate()
    with jax.debug_nans(True):
        gradient = jax.grad(lambda X: getattr(jaxreg, method)(X, y, *param).coef.sum())(X)
    assert np.abs(gradient).max() > 0

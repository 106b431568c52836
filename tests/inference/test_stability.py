"""Stability selection, against a loop over the same half-samples."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import lasso_path

import jaxreg
from jaxreg import plot
from jaxreg.inference.stability import half_of
from tests.datasets import simulate, standardized

pytestmark = pytest.mark.slow

X, y = simulate(rho=0.1, noise=0.5)
KEY = jax.random.key(0)
LAMS = np.array([0.3, 2.0, 0.02, 0.8])


@jax.jit
def halves(weights):
    numbers = jnp.arange(200, dtype=jnp.int32)
    return jax.vmap(lambda i: half_of(jax.random.fold_in(KEY, i // 2), weights, i % 2 == 1))(
        numbers
    )


def test_halves_share_no_copy_of_a_row():
    weights = np.r_[np.zeros(5), np.ones(31), 2, 7, 100, 2.5]
    drawn = np.asarray(halves(weights))
    assert (drawn[:, :36].sum(1) == 15).all()
    assert (drawn[::2] + drawn[1::2] <= weights).all()
    assert_allclose((drawn[::2] + drawn[1::2])[:, 36:], np.tile(weights[36:], (100, 1)))
    assert_allclose(drawn[::2, 38].std(), 5, rtol=0.2)
    assert_allclose(drawn[::2, 5:36].mean(0), 0.5, atol=0.2)


def test_probabilities_and_the_bound_match_a_loop_in_scikit_learn():
    chosen = []
    for half in np.asarray(halves(np.ones(40)))[:30] > 0:
        A, b, _ = standardized(X[half], y[half])
        chosen.append(lasso_path(A, b, alphas=np.sort(LAMS)[::-1] / 20, tol=1e-12)[1].T != 0)
    chosen = np.array(chosen)
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    run = functools.partial(jaxreg.stability_selection, jaxreg.lasso, frame, y, LAMS, key=KEY)
    for limit, models in (None, 4), (4.0, 3):
        result = run(replicates=30, threshold=0.8, max_selected=limit)
        assert_allclose(np.asarray(result.path)[np.argsort(-LAMS)], chosen.mean(0))
        assert_allclose(result.probability, chosen.mean(0)[:models].max(0))
        size = chosen[:, :models].any(1).sum(1).mean()
        assert_allclose([result.mean_selected, result.bound], [size, size**2 / (0.6 * 8)])
    assert list(result.to_frame().query("selected").index) == list("abc")
    assert "3 of 8 columns" in repr(result)
    bars = plot.stability(result, Figure().subplots()).patches
    assert_allclose([bar.get_width() for bar in bars], np.sort(result.probability)[::-1])


def test_a_default_path_under_jit_keeps_false_selections_within_the_bound():
    X = np.random.default_rng(0).normal(size=(80, 30))

    def experiment(key):
        y = X[:, :2].sum(1) + jax.random.normal(key, (80,))
        return jaxreg.stability_selection(jaxreg.forward_stepwise, X, y, key=key, replicates=20)

    results = jax.device_get(jaxreg.replicate(experiment, KEY, 20))
    assert_allclose(results.mean_selected, 5)
    assert results.selected[:, :2].all()
    assert results.selected[:, 2:].sum(1).mean() < results.bound.mean()


def test_a_users_method_that_fails_on_some_halves_is_flagged():
    def fragile(X, y, weights=None):
        coef = jnp.where(weights[0] > 0, jnp.eye(8)[1], jnp.nan)
        return jaxreg.Fit.from_coef(coef, X, y, weights=weights)

    with pytest.warns(RuntimeWarning, match="5 of 10 half-samples"):
        result = jaxreg.stability_selection(fragile, X, y, key=KEY, replicates=10)
    assert_array_equal(result.probability, np.eye(8)[1])
    assert result.mean_selected == 1


def test_bad_requests_name_the_cause():
    with pytest.raises(ValueError, match=r"threshold must be a number in \(0.5, 1\]"):
        jaxreg.stability_selection(jaxreg.lasso, X, y, key=KEY, threshold=0.5)
    with pytest.raises(TypeError, match="key must be"):
        jaxreg.stability_selection(jaxreg.lasso, X, y, key=0)

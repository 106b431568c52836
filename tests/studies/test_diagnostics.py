import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg.studies import (
    bias_variance,
    bootstrap,
    degrees_of_freedom,
    irrepresentable,
    support_recovery,
)
from tests.datasets import WIDE, simulate, standardized

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = simulate()
COEF = np.array([2, -1.5, 1, 0, 0, 0, 0, 0])
LAMS = np.array([100, 10, 0.1])


def assert_estimates(study, name, expected):
    assert np.all(np.abs(study.mean[name] - expected) <= 4 * study.se[name] + 1e-9)
    assert np.all(study.se[name] <= 0.02 * np.max(expected))


def ridge_hats():
    A, _, _ = standardized(X, Y)
    return np.array([A @ np.linalg.solve(A.T @ A + lam / 40 * np.eye(8), A.T) for lam in LAMS])


def test_ridge_has_the_trace_of_its_hat_matrix():
    study = degrees_of_freedom(jaxreg.ridge, X, COEF, LAMS, key=KEY, noise_variance=4.0)
    assert_estimates(study, "df", np.trace(ridge_hats(), axis1=1, axis2=2))
    assert repr(study).startswith("Degrees of freedom of ridge: 1,000 replicates, 0 flagged")


def test_lar_has_k_after_k_steps():
    study = degrees_of_freedom(jaxreg.lar, X, COEF, np.arange(9), key=KEY, replicates=4000)
    assert_estimates(study, "df", np.arange(9))


def test_best_subset_on_noise_has_more_than_its_size():
    study = degrees_of_freedom(jaxreg.best_subset, X, 0, key=KEY)
    assert_array_equal(study.mean["reported"], np.arange(9))
    assert np.all((study.mean["df"] - 4 * study.se["df"])[1:7] > np.arange(1, 7))


def test_bias_and_variance_of_ridge_match_the_closed_forms():
    study = bias_variance(jaxreg.ridge, X, COEF, LAMS, key=KEY, noise_variance=4.0)
    hats, signal = ridge_hats() + 1 / 40, X @ COEF
    bias = ((hats @ signal - signal) ** 2).mean(1)
    variance = 4 * (hats**2).sum((1, 2)) / 40
    assert_estimates(study, "squared_bias", bias)
    assert_estimates(study, "variance", variance)
    assert_estimates(study, "test_error", bias + variance + 4)
    assert_estimates(
        study, "training_error", bias + 4 * ((np.eye(40) - hats) ** 2).sum((1, 2)) / 40
    )


def test_recovery_rates_at_low_noise():
    study = support_recovery(
        jaxreg.forward_stepwise, X, COEF, key=KEY, noise_variance=1e-4, replicates=20
    )
    sizes = np.arange(9)
    assert_array_equal(study.mean["exact"], sizes == 3)
    assert_array_equal(study.mean["signs"], sizes == 3)
    assert_allclose(study.mean["true_positive_rate"], np.minimum(sizes / 3, 1), atol=1e-6)
    assert_allclose(study.mean["false_positive_rate"], np.maximum(sizes - 3, 0) / 5, atol=1e-6)
    assert study.mean["anywhere"] == 1
    assert study.mean["irrepresentable"] == irrepresentable(X, COEF)


def test_irrepresentable_matches_its_definition():
    design, y = simulate(WIDE)
    coef = np.append(np.zeros(40), COEF)
    A = standardized(design, y)[0]
    slopes = np.linalg.lstsq(A[:, coef != 0], A[:, coef == 0])[0]
    assert_allclose(irrepresentable(design, coef), np.abs(slopes).sum(0).max())
    assert_allclose(irrepresentable(design, coef, signed=True), np.abs([1, -1, 1] @ slopes).max())
    assert irrepresentable(design, np.arange(48) < 30) == np.inf
    assert irrepresentable(design, 0) == 0


def unreliable(X, y, weights=None):
    """The mean of y, reported as unsolved when the first row is both present and above it."""
    mean = weights @ y / weights.sum()
    status = ((y[0] > mean) & (weights[0] > 0)).astype(jnp.int32)
    return jaxreg.Fit(mean[None], 0 * mean, 0 * mean, 1 + 0 * mean, mean, status, status, mean)


def test_failed_replicates_are_counted():
    ones = np.ones((40, 1))
    with pytest.warns(RuntimeWarning, match="left out"):
        study = support_recovery(unreliable, ones, 1, key=KEY)
    assert 430 < study.flagged < 570
    y = np.append(100, Y[1:])
    with pytest.warns(RuntimeWarning, match="left out"):
        result = bootstrap(unreliable, ones, y, key=KEY)
    assert result.flagged == np.count_nonzero(result.draws.status) > 500
    assert result.interval()[1] < 3


@pytest.mark.parametrize("weights", [None, np.tile([3.0, 0, 1, 2], 10)])
def test_bootstrap_of_a_mean_has_the_known_error(weights):
    y = np.append(-5, Y[1:])
    result = bootstrap(unreliable, np.ones((40, 1)), y, key=KEY, weights=weights, replicates=4000)
    rows = y if weights is None else np.repeat(y, weights.astype(int))
    se = rows.std() / np.sqrt(len(rows))
    assert_allclose(result.se, se, rtol=0.04)
    assert abs(result.bias) < 0.06 * se
    assert_allclose(
        np.ravel(result.interval()), rows.mean() + np.array([-1.96, 1.96]) * se, atol=0.25 * se
    )
    assert_allclose(result.out_of_bag_error, rows.var() + 3 * se**2, rtol=0.04)


def test_bootstrap_repeats_the_selection():
    result = bootstrap(jaxreg.forward_stepwise, X, Y, key=KEY, replicates=100)
    assert result.draws.coef.shape == (100, 9, 8)
    assert_allclose(result.selected.sum(1), np.arange(9))
    assert np.all(result.selected[4, :3] > 0.9)
    assert np.all((result.selected[4, 3:] > 0).sum() > 2)
    assert result.to_frame().shape == (72, 6)


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match="weights count rows"):
        bootstrap(jaxreg.ridge, X, Y, key=KEY, weights=np.full(40, 1 / 40))
    with pytest.raises(ValueError, match="coef must be a scalar or have one value"):
        degrees_of_freedom(jaxreg.ridge, X, Y, key=KEY)
    with pytest.raises(ValueError, match="noise_variance"):
        bias_variance(jaxreg.ridge, X, COEF, key=KEY, noise_variance=0)


def test_the_bootstrap_scores_a_logistic_fit_by_its_deviance():
    X, y = simulate()
    labels = 1.0 * (y > np.median(y))
    result = bootstrap(
        jaxreg.penalized, X, labels, 100.0, key=jax.random.key(0), replicates=50, loss="logistic"
    )
    # The null model of balanced labels has the deviance 2 log 2.
    assert_allclose(result.out_of_bag_error, 2 * np.log(2), rtol=0.1)

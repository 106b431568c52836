from functools import partial

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import QuantileRegressor

import jaxreg
from tests.datasets import TALL
from tests.methods.optimality import (
    assert_derivatives_match_differences,
    designs,
    fit_quickly,
    lasso_violation,
    logistic_peer,
    tall_designs,
    unit_columns,
    weighted_data,
)

pytestmark = pytest.mark.slow

penalized = partial(fit_quickly, jaxreg.penalized)
LAMS = np.array([0.02, 0.2, 0.002])


def assert_stationary(fit, X, weights, slopes, factor=1.0):
    """The lasso's conditions, given the loss's negative slope at each model's predictions."""
    Z, scale, w = unit_columns(X, weights)
    for lam, coef, pull in zip(fit.param, fit.coef * scale, w * slopes, strict=True):
        assert abs(pull.sum()) < 1e-8
        assert lasso_violation(pull @ Z, coef, lam * factor) < 1e-8


def predictions(fit, X):
    return fit.coef @ X.T + fit.intercept[:, None]


def assert_matches_cvxpy(fit, X, weights, loss, penalty):
    Z, scale, w = unit_columns(X, weights)
    coef, offset = cp.Variable(X.shape[1]), cp.Variable()
    for k in range(0, len(fit.param), max(len(fit.param) // 4, 1)):
        objective = w @ loss(Z @ coef + offset) + fit.param[k] * penalty(coef)
        best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        coef.value, offset.value = fit.coef[k] * scale, w @ predictions(fit, X)[k]
        assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-8)


@tall_designs
@pytest.mark.parametrize("delta", [1e-3, 1.0])
def test_huber_resists_outliers(design, delta):
    X, y, weights = weighted_data(design)
    y[:2] = 1e6, -1e3
    factor = np.linspace(0, 2, X.shape[1])
    fit = penalized(X, y, None, loss="huber", delta=delta, weights=weights, penalty_factor=factor)
    assert_stationary(fit, X, weights, np.clip(y - predictions(fit, X), -delta, delta), factor)
    assert not fit.coef[0, 1:].any()
    assert fit.coef[1, 1:].any()


@designs
def test_logistic_matches_scikit_learn(design):
    X, y, weights = weighted_data(design)
    y = 1.0 * (y > np.median(y))
    fit = penalized(X, y, LAMS, loss="logistic", weights=weights)
    probability = expit(predictions(fit, X))
    assert_stationary(fit, X, weights, y - probability)
    assert_allclose(fit.rss, (y - probability) ** 2 @ weights)

    Z, scale, _ = unit_columns(X, weights)
    peer = logistic_peer(LAMS[1] * weights.sum(), l1_ratio=1)
    assert_allclose(fit.coef[1] * scale, peer.fit(Z, y, weights).coef_[0], atol=1e-6)


@tall_designs
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_poisson_matches_statsmodels(design, unit):
    X, y, weights = weighted_data(design)
    counts = 1.0 * np.random.default_rng(0).poisson(np.exp(y / 2))
    fit = penalized(
        X, unit * counts, unit * np.array([0.3, 0.01, 0]), loss="poisson", weights=weights
    )
    slopes = counts - np.exp(predictions(fit, X)) / unit
    assert_stationary(fit, X, weights, slopes, 1 / unit)
    peer = sm.GLM(counts, sm.add_constant(X), sm.families.Poisson(), freq_weights=weights).fit()
    assert_allclose([fit.intercept[2] - np.log(unit), *fit.coef[2]], peer.params, atol=1e-6)
    assert 2 * fit.details["loss"][2] * weights.sum() == pytest.approx(unit * peer.deviance)


def assert_quantile_matches_scikit_learn(X, y, weights, quantile):
    fit = penalized(X, y, None, loss="quantile", quantile=quantile, weights=weights)
    Z, scale, w = unit_columns(X, weights)

    def objective(lam, coef, prediction):
        residual = y - prediction
        return (
            w @ np.maximum(quantile * residual, (quantile - 1) * residual)
            + lam * np.abs(coef).sum()
        )

    assert not fit.coef[0].any()
    assert fit.coef[1].any()
    for k in range(1, 100, 14):
        peer = QuantileRegressor(quantile=quantile, alpha=fit.param[k]).fit(Z, y, weights)
        ours = objective(fit.param[k], fit.coef[k] * scale, predictions(fit, X)[k])
        assert ours == pytest.approx(objective(fit.param[k], peer.coef_, peer.predict(Z)), rel=1e-7)


@designs
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_quantile_matches_scikit_learn(design, quantile):
    assert_quantile_matches_scikit_learn(*weighted_data(design), quantile)


@pytest.mark.parametrize("seed", range(3))
def test_quantile_with_heavy_ties(seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * rng.integers(0, 2, TALL)
    assert_quantile_matches_scikit_learn(
        X, X[:, 0] + rng.integers(0, 3, len(X)), np.ones(len(X)), 0.5
    )


@tall_designs
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_absolute_loss_with_another_penalty_matches_cvxpy(design, l1_ratio):
    X, y, weights = weighted_data(design)
    options = {"loss": "absolute", "penalty": "elastic_net", "l1_ratio": l1_ratio}
    fit = penalized(X, y, LAMS, weights=weights, **options)

    def penalty(coef):
        return l1_ratio * cp.norm1(coef) + (1 - l1_ratio) * cp.sum_squares(coef) / 2

    assert_matches_cvxpy(fit, X, weights, lambda prediction: cp.abs(y - prediction), penalty)


@designs
def test_sup_norm_closes_the_duality_gap_and_matches_cvxpy(design):
    X, y, weights = weighted_data(design)
    fit = penalized(X, y, None, penalty="sup_norm", weights=weights)
    Z, scale, w = unit_columns(X, weights)
    correlations = (y - predictions(fit, X)) * w @ Z
    assert fit.df[0] == 0 < fit.df[1]
    assert_allclose(
        np.abs(correlations).sum(1), np.minimum(fit.param, np.abs(correlations).sum(1)), atol=1e-8
    )
    coefs = fit.coef * scale
    assert_allclose((correlations * coefs).sum(1), fit.param * np.abs(coefs).max(1), atol=1e-8)
    assert_matches_cvxpy(fit, X, weights, lambda fitted: (y - fitted) ** 2 / 2, cp.norm_inf)


def log_cosh(y, prediction):
    return jnp.logaddexp(y - prediction, prediction - y)


class NonNegative(jaxreg.Penalty):
    factor: float = 1.0

    def value(self, coef, lam):
        return jnp.where((coef < 0).any(), jnp.inf, lam * (self.factor * coef).sum())

    def prox(self, point, lam, step):
        return jnp.maximum(point - step * lam * self.factor, 0)


def test_a_users_loss_and_penalty():
    X, y, weights = weighted_data("tall")
    fit = penalized(X, y, None, loss=log_cosh, penalty=NonNegative(2.0), weights=weights)
    Z, _, w = unit_columns(X, weights)
    excess = np.tanh(y - predictions(fit, X)) * w @ Z - 2 * fit.param[:, None]
    assert fit.coef.min() == fit.coef[0].max() == 0 < fit.coef[1].max()
    assert excess.max() < 1e-8
    assert np.abs(excess[fit.coef > 0]).max() < 1e-8


def test_a_smooth_loss_is_twice_differentiable():
    X, y, weights = weighted_data("tall")
    point = {"X": X, "y": expit(y), "weights": weights + 0.5, "lam": np.array(0.01)}
    point["penalty_factor"] = np.linspace(0.5, 2, X.shape[1])
    assert_derivatives_match_differences(partial(jaxreg.penalized, loss="logistic"), point)


def test_labels_outside_the_domain_are_refused_or_flagged():
    X, y, weights = weighted_data("tall")
    signs = np.where(np.arange(len(y)) == 3, -1.0, 1.0)
    signs[4] = 0
    with pytest.raises(ValueError, match=r"two labels.* Logistic loss, but has 3 values"):
        jaxreg.penalized(X, signs, loss="logistic")
    with pytest.raises(ValueError, match=r"\[0, inf\] for the Poisson loss, but row 3 has -1"):
        jaxreg.penalized(X, signs, loss="poisson")
    with pytest.raises(AssertionError, match="nan"):
        penalized(X, signs, LAMS, loss="logistic", weights=weights)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_labels_that_are_all_zero_have_no_optimum_and_a_finite_fit(loss):
    X, y, weights = weighted_data("tall")
    with pytest.warns(jaxreg.ConvergenceWarning, match="no optimum .* only one class"):
        fit = jaxreg.penalized(X, 0 * y, LAMS, loss=loss, weights=weights)
    assert (fit.status == jaxreg.Status.NO_OPTIMUM).all()
    assert not fit.coef.any()
    assert (fit.intercept > -100).all()
    assert (fit.intercept < -30).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"loss": "hubber"}, ValueError, "loss must be one of"),
        ({"penalty": "l1"}, ValueError, "penalty must be one of"),
        ({"loss": jaxreg.Loss}, TypeError, "instance of a subclass of jaxreg.Loss"),
        ({"penalty": NonNegative}, TypeError, "instance of a subclass of jaxreg.Penalty"),
        ({"loss": "logistic", "delta": 2}, TypeError, "no option 'delta'.*lower, upper"),
    ],
)
def test_wrong_options_raise(options, error, message):
    with pytest.raises(error, match=message):
        jaxreg.penalized(*weighted_data("tall")[:2], **options)

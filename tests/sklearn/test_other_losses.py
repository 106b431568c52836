"""The estimators for other losses give scikit-learn's fits."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV

import jaxreg.sklearn as estimators
from tests.losses.cases import CLASSES, COUNTS, LABELS, LINK, WEIGHTS, X
from tests.methods.optimality import logistic_peer

slow = pytest.mark.slow
KINDS = np.array(list("abcd"))[CLASSES]


@pytest.mark.slow
@pytest.mark.parametrize("y", [LABELS > 0, KINDS])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_logistic_regression(y, l1_ratio):
    ours = estimators.LogisticRegression(C=0.3, l1_ratio=l1_ratio).fit(X, y, WEIGHTS)
    theirs = logistic_peer(1 / 0.3, l1_ratio).fit(X, y, WEIGHTS)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    assert_allclose(ours.predict_log_proba(X), np.log(ours.predict_proba(X)))
    assert_array_equal(ours.predict(X), theirs.predict(X))


@slow
def test_logistic_cross_validation_is_a_grid_search():
    grid = {"C": [0.01, 0.3, 10.0], "l1_ratio": [0.0, 1.0]}
    ours = estimators.LogisticRegressionCV(
        Cs=grid["C"], l1_ratios=grid["l1_ratio"], scoring="neg_log_loss"
    ).fit(X, KINDS)
    search = GridSearchCV(estimators.LogisticRegression(), grid, scoring="neg_log_loss").fit(
        X, KINDS
    )
    assert_allclose(
        ours.scores_.mean(0).T.ravel(), search.cv_results_["mean_test_score"], rtol=1e-6
    )
    assert {"C": ours.C_, "l1_ratio": ours.l1_ratio_} == search.best_params_
    assert_allclose(ours.coef_, search.best_estimator_.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "y", "options", "accuracy"),
    [
        ("LinearRegression", np.column_stack([LINK, COUNTS]), {}, 1e-10),
        pytest.param("LinearRegression", LINK, {"positive": True}, 1e-8, marks=slow),
        pytest.param("PoissonRegressor", COUNTS, {"alpha": 0.1}, 1e-6, marks=slow),
        pytest.param("QuantileRegressor", LINK, {"alpha": 0.03, "quantile": 0.3}, 1e-7, marks=slow),
        pytest.param("HuberRegressor", COUNTS, {"alpha": 2.0}, 1e-4, marks=slow),
    ],
)
def test_the_regressions(name, y, options, accuracy):
    ours, peer = (
        getattr(estimators, name)(**options).fit(X, y, WEIGHTS),
        getattr(linear_model, name),
    )
    tight = (
        {"tol": 1e-12, "max_iter": 10_000}
        if "max_iter" in inspect.signature(peer).parameters
        else {}
    )
    theirs = peer(**options, **tight).fit(X, y, WEIGHTS)
    assert_allclose(ours.coef_, theirs.coef_, atol=accuracy)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=10 * accuracy)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=10 * accuracy)
    if name == "HuberRegressor":
        assert ours.scale_ == pytest.approx(theirs.scale_, rel=accuracy)
        assert_array_equal(ours.outliers_, theirs.outliers_)

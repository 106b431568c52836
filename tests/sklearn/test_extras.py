"""What scikit-learn's estimators offer beside fit and predict."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import exceptions, linear_model
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.metrics import make_scorer

import jaxreg
from jaxreg import sklearn as estimators
from tests.datasets import simulate

pytestmark = pytest.mark.slow

X, y = simulate()
Y = np.column_stack([y, 10 * X[:, 3] + y[::-1]])
WEIGHTS = 1.0 + np.arange(40) % 3
TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def test_sparse_coef_holds_the_coefficients():
    ours, theirs = estimators.Lasso(0.3).fit(X, y), linear_model.Lasso(0.3).fit(X, y)
    assert type(ours.sparse_coef_) is type(theirs.sparse_coef_)
    assert_array_equal(ours.sparse_coef_.toarray(), ours.coef_[None])
    assert not hasattr(estimators.Lasso(), "sparse_coef_")


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"])
@pytest.mark.parametrize(
    ("response", "options"),
    [
        (y, {"alphas": 7}),
        (y, {"alphas": [0.1, 1.0], "positive": True}),
        (Y, {"alphas": 4, "eps": 0.01}),
    ],
    ids=["grid", "positive", "outputs"],
)
def test_path_is_scikit_learns(name, response, options):
    ours, theirs = (
        getattr(module, name).path(X, response, **options, **TIGHT)
        for module in (estimators, linear_model)
    )
    assert_allclose(ours[0], theirs[0])
    assert_allclose(ours[1], theirs[1], atol=1e-6)
    assert ours[2].shape == theirs[2].shape


def test_inverse_transforms_are_scikit_learns():
    ours, theirs = (
        estimators.PLS(3).fit(X, Y),
        PLSRegression(3, tol=1e-24, max_iter=10_000).fit(X, Y),
    )
    scores = theirs.transform(X, Y)
    assert_allclose(
        ours.inverse_transform(scores[0]), theirs.inverse_transform(scores[0]), atol=1e-7
    )
    assert_allclose(
        ours.inverse_transform(*scores)[1], theirs.inverse_transform(*scores)[1], atol=1e-6
    )
    ours, theirs = estimators.PCR(3).fit(X, y), PCA(3).fit(X)
    assert_allclose(
        ours.inverse_transform(ours.transform(X)), theirs.inverse_transform(theirs.transform(X))
    )


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, jaxreg.ConvergenceWarning])
def test_a_miss_warns_with_both_libraries_classes(category):
    with pytest.warns(category, match="did not converge"):
        estimators.Lasso(1e-3, max_iter=1).fit(X, y)


def weighted_error(y, prediction, sample_weight=None, cost=None):
    return np.average((y - prediction) ** 2 * (1 if cost is None else cost), weights=sample_weight)


@pytest.mark.parametrize("cv", [None, 4])
@pytest.mark.parametrize(
    ("requests", "metadata"),
    [
        ({"sample_weight": False}, {}),
        ({"sample_weight": True, "cost": True}, {"cost": np.arange(40.0)}),
        ({"sample_weight": "other"}, {"other": WEIGHTS[::-1] ** 3}),
    ],
    ids=["refused", "further", "alias"],
)
def test_ridge_cv_gives_a_scorer_what_it_requests(cv, requests, metadata):
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(weighted_error, greater_is_better=False).set_score_request(**requests)
        ours = estimators.RidgeCV([0.1, 3, 30], scoring=scorer, cv=cv).fit(
            X, y, WEIGHTS, **metadata
        )
    asked = {"sample_weight": WEIGHTS, **metadata}
    given = {name: asked[name if how is True else how] for name, how in requests.items() if how}
    held_out = np.arange(40)[:, None] if cv is None else np.split(np.arange(40), cv)
    predictions = np.zeros(40)
    for rows in held_out:
        train = np.delete(np.arange(40), rows)
        predictions[rows] = (
            linear_model.Ridge(ours.alpha_).fit(X[train], y[train], WEIGHTS[train]).predict(X[rows])
        )
    scores = [
        weighted_error(
            y[rows], predictions[rows], **{name: value[rows] for name, value in given.items()}
        )
        for rows in ([slice(None)] if cv is None else held_out)
    ]
    assert_allclose(ours.best_score_, -np.mean(scores))

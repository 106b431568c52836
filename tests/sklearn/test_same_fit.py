"""Changing the import gives scikit-learn's fit."""

import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.model_selection import GroupKFold, ShuffleSplit, TimeSeriesSplit

import jaxreg.sklearn as estimators
from jaxreg.sklearn import _sample
from tests.datasets import TALL, simulate

X, y = simulate()
# Five outputs, like scikit-learn's own check, so that the two share their programs.
Y = np.column_stack([y, *(simulate(seed=k)[1] + k * k * X[:, k] for k in range(1, 5))])
WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, len(X))
TIGHT = {"tol": 1e-14, "max_iter": 1_000_000}
SHUFFLED = ShuffleSplit(3, test_size=0.3, random_state=0)


def assert_same(ours, theirs, rows, skip=("n_iter_", "dual_gap_")):
    for name, expected in vars(theirs).items():
        if name.endswith("_") and name not in (*skip, "solver_"):
            assert np.shape(getattr(ours, name)) == np.shape(expected), name
            assert_allclose(getattr(ours, name), expected, rtol=1e-6, atol=1e-9, err_msg=name)
    assert ours.predict(rows).shape == theirs.predict(rows).shape
    assert_allclose(ours.predict(rows), theirs.predict(rows), rtol=1e-6)


def compare(name, options, X=X, y=y, weights=None, **params):
    tight = {} if name == "RidgeCV" else TIGHT
    ours = getattr(estimators, name)(**options).fit(X, y, weights, **params)
    theirs = getattr(linear_model, name)(**options, **tight).fit(X, y, weights, **params)
    assert_same(ours, theirs, X)
    return ours


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("name", "options", "response"),
    [
        ("Ridge", {"alpha": 3}, y),
        ("Ridge", {}, y[:, None]),
        ("Ridge", {"alpha": np.arange(1.0, 6)}, Y),
        ("Ridge", {"alpha": 3, "positive": True}, y),
        ("RidgeCV", {"alphas": [30, 0.1, 2]}, y),
        ("RidgeCV", {"store_cv_results": True}, y),
        ("RidgeCV", {"alphas": np.logspace(-2, 3, 9), "alpha_per_target": True}, Y),
        ("RidgeCV", {"scoring": "r2", "store_cv_results": True, "alpha_per_target": True}, Y),
        ("RidgeCV", {"scoring": "neg_mean_absolute_error"}, y),
        ("RidgeCV", {"cv": 3}, y),
        ("RidgeCV", {"cv": SHUFFLED, "scoring": "neg_median_absolute_error"}, y),
        ("Lasso", {"alpha": 0.1}, y),
        ("Lasso", {"alpha": 0.1}, y[:, None]),
        ("Lasso", {"alpha": 0.1, "selection": "random", "random_state": 0}, Y),
        ("Lasso", {"alpha": 0.1, "fit_intercept": False}, y),
        ("ElasticNet", {"alpha": 0.1, "l1_ratio": 0.3}, Y),
        ("ElasticNet", {"alpha": 0.1, "positive": True}, y),
        ("LassoCV", {}, y),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "cv": SHUFFLED}, y),
        ("LassoCV", {"alphas": 7, "eps": 0.1, "positive": True}, -y),
        ("ElasticNetCV", {"l1_ratio": [0.2, 1], "alphas": 20, "cv": TimeSeriesSplit(2)}, y),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "alphas": [0.1, 0.3]}, y),
    ],
)
def test_linear_models(name, options, response, weights):
    compare(name, options, y=response, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [("Lasso", {"alpha": 0.1}), ("RidgeCV", {}), ("RidgeCV", {"store_cv_results": True})],
)
def test_wide_data(name, options):
    compare(name, options, *simulate((20, 30)))


@pytest.mark.slow
def test_large_data_takes_another_route_to_the_same_fit(monkeypatch):
    monkeypatch.setattr(_sample, "_LARGE_ELEMENTS", 0)
    compare("LassoCV", {"cv": 3}, weights=WEIGHTS)
    assert compare("Lasso", {"alpha": 0.1}, y=Y).dual_gap_.shape == (5,)


def test_groups_are_routed_to_the_splitter():
    groups = np.arange(len(X)) % 7
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        estimators.LassoCV(cv=GroupKFold(3)).fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        compare("LassoCV", {"cv": GroupKFold(3)}, groups=groups)
        compare("RidgeCV", {"cv": GroupKFold(3)}, groups=groups)


def test_sparse_and_offset_columns():
    dense = estimators.Lasso(0.1).fit(X, y)
    assert_allclose(estimators.Lasso(0.1).fit(scipy.sparse.csr_array(X), y).coef_, dense.coef_)
    assert_allclose(estimators.Lasso(0.1).fit(X + 1e9, y).coef_, dense.coef_, atol=1e-5)
    ridge = estimators.Ridge().fit(X, y)
    assert_allclose(estimators.Ridge().fit(X + 1e9, y).coef_, ridge.coef_, atol=1e-5)


@pytest.mark.slow
def test_standardize_scales_the_grid_and_the_fit():
    ours = estimators.LassoCV(standardize=True).fit(X, y)
    assert_allclose(ours.alphas_, linear_model.LassoCV().fit(X / X.std(0), y).alphas_)
    theirs = linear_model.Lasso(ours.alpha_, **TIGHT).fit(X / X.std(0), y)
    assert_allclose(ours.coef_, theirs.coef_ / X.std(0), rtol=1e-6)


@pytest.mark.parametrize(("response", "scale"), [(y, True), (y, False), (Y, True)])
def test_pls(response, scale):
    ours = estimators.PLS(3, scale=scale).fit(X, response)
    theirs = PLSRegression(3, scale=scale, tol=1e-28, max_iter=10_000).fit(X, response)
    assert_same(ours, theirs, X, skip=("n_iter_", "intercept_"))
    assert_allclose(ours.transform(X + 1), theirs.transform(X + 1), rtol=1e-6)


def test_pcr():
    ours, pca = estimators.PCR(3).fit(X, y), PCA(3).fit(X)
    regression = linear_model.LinearRegression().fit(pca.transform(X), y)
    assert_allclose(ours.predict(X + 1), regression.predict(pca.transform(X + 1)))
    assert_allclose(ours.transform(X), pca.transform(X))
    assert_allclose(ours.explained_variance_ratio_, pca.explained_variance_ratio_)
    assert estimators.PCR().fit(np.c_[X, X], y).n_components_ == TALL[1]

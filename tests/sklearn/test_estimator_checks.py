"""scikit-learn's own checks, and what an estimator promises beyond them."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxreg.sklearn as estimators
from jaxreg.runtime import as_dtype
from jaxreg.sklearn._sample import Sample, padded_rows
from tests.datasets import simulate

pytestmark = pytest.mark.slow

X, y = simulate()
_DEAREST = ("BestSubset", "GroupLassoCV", "HuberRegressor", "LogisticRegressionCV")
NAMES = [
    pytest.param(name, marks=[pytest.mark.thorough] * (name in _DEAREST))
    for name in estimators.__all__
]


@pytest.mark.filterwarnings("ignore:bic was still improving", "ignore:.* has no optimum")
@pytest.mark.parametrize("name", NAMES)
def test_check_estimator(name):
    check_estimator(getattr(estimators, name)(), on_skip=None)


@pytest.mark.parametrize("name", NAMES)
def test_float64_and_numpy_with_the_flag_off(name):
    y = simulate()[1] > 1
    wide = getattr(estimators, name)().fit(X, y)
    with jax.enable_x64(False):
        model = getattr(estimators, name)().fit(X, y)
        assert not jax.config.jax_enable_x64
        assert_allclose(model.coef_, wide.coef_, rtol=1e-14)
    assert type(model.coef_) is np.ndarray
    assert model.coef_.dtype == np.float64
    assert b"jax._src" not in pickle.dumps(model)


def test_grid_search_over_a_pipeline_matches_and_compiles_nothing(caplog):
    def search(model):
        grid = {"lasso__alpha": [1, 0.3, 0.1, 0.01]}
        return GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3).fit(X, y)

    estimators.Lasso().fit(X[:9, :2], y[:9])
    with jax.log_compiles():
        ours = search(estimators.Lasso())
    assert "Compiling" not in caplog.text
    theirs = search(linear_model.Lasso(tol=1e-14, max_iter=100_000))
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])


def test_padding_has_few_shapes_and_wastes_little():
    assert {padded_rows(rows, 32) for rows in range(1, 257)} == {256}
    assert len({padded_rows(rows, 50) for rows in range(10_000, 100_000, 7)}) < 30
    for rows, columns in [(3, 10**6), (21, 50_000), (1025, 500), (10**6 + 1, 32)]:
        assert rows <= padded_rows(rows, columns) <= 1.125 * rows


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Lasso", {"alpha": -1}, "alpha must be"),
        ("Lasso", {"alpha": [1, 2]}, "alpha must be a scalar"),
        ("Lasso", {"fit_intercept": "no"}, "fit_intercept must be"),
        ("ElasticNet", {"l1_ratio": 2}, "l1_ratio must be"),
        ("LassoCV", {"alphas": [1, np.nan]}, "alphas must be"),
        ("LassoCV", {"cv": []}, "no split"),
        ("Ridge", {"alpha": [1, 2]}, "use RidgeCV"),
        ("RidgeCV", {"alphas": [0, 1]}, "alphas must be"),
        ("RidgeCV", {"cv": 3, "store_cv_results": True}, "needs leave-one-out"),
        ("GroupLasso", {"groups": [0, 1]}, "each of the 8 columns"),
        ("BestSubset", {"n_features_to_select": 9}, "n_features=8"),
        ("BestSubset", {"force": [8]}, "X has 8 columns"),
        ("Stepwise", {"direction": "up"}, "direction must be"),
        ("Stepwise", {"direction": "both", "max_size": 2}, "stops by its criterion"),
        ("PLS", {"n_components": 9}, "at most 8"),
    ],
)
def test_errors_use_the_estimators_own_words(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(estimators, name)(**options).fit(X, y)


def test_negative_weights_are_refused():
    with pytest.raises(ValueError, match=r"sample_weight must be .* at position 3"):
        estimators.Ridge().fit(X, y, np.where(np.arange(len(X)) == 3, -1, 1))


def test_a_missing_extra_says_how_to_install_it():
    script = "import sys; sys.modules['sklearn'] = None; import jaxreg.sklearn"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in run.stderr


def test_large_data_is_padded_into_memory_that_jax_borrows():
    rows = np.asfortranarray(np.random.default_rng(0).normal(size=(5001, 40)), np.float32)
    sample = Sample.of(rows, rows[:, 0], None, pad_columns=True)
    assert np.array_equal(sample.X, rows)
    assert not sample.padded.X[5001:].any()
    assert sample.padded.weights.sum() == 5001
    assert as_dtype(sample.padded.X, np.float64) is sample.padded.X

"""The estimators on a matrix that stays sparse."""

import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

from jaxreg import sklearn as estimators
from jaxreg.inputs import sparse as reading
from tests.sparse.cases import TALL_W, TALL_X, TALL_Y

ESTIMATORS = [
    pytest.param(estimators.Lasso(0.05), marks=pytest.mark.slow),
    pytest.param(estimators.PLS(3), marks=pytest.mark.slow),
    *(
        pytest.param(estimator, marks=pytest.mark.thorough)
        for estimator in (
            estimators.Ridge(),
            estimators.RidgeCV(),
            estimators.RidgeCV(cv=3),
            estimators.LinearRegression(),
            estimators.ElasticNetCV(alphas=5, cv=3),
            estimators.Stepwise(),
            estimators.LogisticRegression(),
        )
    ),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_model_is_the_dense_one(estimator, monkeypatch):
    y = TALL_Y > 1 if hasattr(estimator, "predict_proba") else TALL_Y
    dense = clone(estimator).fit(TALL_X, y, TALL_W)
    monkeypatch.setattr(reading, "FACTORED_ELEMENTS", 0)
    monkeypatch.setattr(reading, "_NEARLY_FULL", 1)
    matrix = sparse.csr_array(TALL_X)
    assert reading.stays_sparse(matrix)
    ours = clone(estimator).fit(matrix, y, TALL_W)
    assert_allclose(ours.coef_, dense.coef_, atol=1e-6)
    if hasattr(ours, "transform"):
        assert_allclose(ours.transform(matrix), dense.transform(TALL_X), atol=1e-7)
        assert_allclose(ours.x_loadings_, dense.x_loadings_, atol=1e-7)

"""The tables of ESL chapter 3, with predictors scaled over all 97 men as the book does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.datasets import data_file, load


@pytest.fixture(scope="module")
def prostate():
    X, y = load("prostate")
    train = pd.read_csv(data_file("prostate.data"), sep=r"\s+")["train"].to_numpy() == "T"
    X = (X - X.mean()) / X.std()
    return X[train], y[train], X[~train], y[~train]


def test_table_3_1_from_the_orthogonalised_columns(prostate):
    Z, gamma = map(np.asarray, jaxreg.orthogonalize(prostate[0]))
    R = (np.linalg.norm(Z, axis=0)[:, None] * gamma)[1:, 1:]
    R = R / np.linalg.norm(R, axis=0)
    printed = [0.300, 0.286, 0.317, 0.063, 0.437, 0.287, 0.593, 0.181, 0.129, -0.139]
    printed += [0.692, 0.157, 0.173, -0.089, 0.671, 0.426, 0.024, 0.366, 0.033, 0.307, 0.476]
    printed += [0.483, 0.074, 0.276, -0.030, 0.481, 0.663, 0.757]
    assert_allclose((R.T @ R)[np.tril_indices(8, -1)], printed, atol=5e-4)


def test_table_3_2_the_f_test_and_least_squares_in_table_3_3(prostate):
    X, y, X_test, y_test = prostate
    result = jaxreg.ols_inference(X, y)
    estimates = [2.465, 0.680, 0.263, -0.141, 0.210, 0.305, -0.288, -0.021, 0.267]
    assert_allclose(result.estimate, estimates, atol=5e-4)
    assert_allclose(result.se, [0.09, 0.13, 0.10, 0.10, 0.10, 0.12, 0.15, 0.15, 0.15], atol=5e-3)
    assert_allclose(result.t, [27.60, 5.37, 2.75, -1.40, 2.06, 2.47, -1.87, -0.15, 1.74], atol=5e-3)
    assert_allclose(
        result.f_test(["age", "lcp", "gleason", "pgg45"]), [1.67, 0.17, 4, 58], atol=5e-3
    )
    errors = (y_test - np.asarray(result.fit.predict(X_test))) ** 2
    assert_allclose([errors.mean(), errors.sem()], [0.521, 0.179], atol=5e-4)


@pytest.mark.parametrize(
    ("method", "param", "printed"),
    [
        (jaxreg.ridge_by_df, 5, [0.420, 0.238, -0.046, 0.162, 0.227, 0.000, 0.040, 0.133]),
        (jaxreg.pcr, 7, [0.543, 0.289, -0.152, 0.214, 0.315, -0.051, 0.232, -0.056]),
        (jaxreg.pls, 2, [0.419, 0.344, -0.026, 0.220, 0.243, 0.079, 0.011, 0.084]),
    ],
)
def test_table_3_3(prostate, method, param, printed):
    assert_allclose(method(*prostate[:2], param, standardize=False).coef, printed, atol=0.015)

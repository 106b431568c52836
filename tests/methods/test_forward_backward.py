import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from tests.datasets import WIDE, simulate
from tests.methods.subset_oracles import backward_path, forward_path, refit


@pytest.mark.parametrize("seed", range(3))
def test_each_step_is_the_best_single_move(seed):
    X, y = simulate(seed=seed, rho=0.9, noise=3)
    assert_allclose(jaxreg.forward_stepwise(X, y).coef, forward_path(X, y, 8), atol=1e-10)
    assert_allclose(jaxreg.backward_stepwise(X, y).coef, backward_path(X, y), atol=1e-10)


def test_wide_path_ends_in_an_exact_fit_that_ignores_column_order():
    X, y = simulate(WIDE)
    path = jaxreg.forward_stepwise(X, y)
    assert_array_equal(path.df, np.arange(20))
    # Every column ties for the last step.
    assert_allclose(path.coef[:-1], forward_path(X, y, 18), atol=1e-10)
    assert_allclose(path[-1].predict(X), y, atol=1e-10)
    assert_allclose(jaxreg.forward_stepwise(X[:, ::-1], y).coef[:, ::-1], path.coef, atol=1e-9)


def test_huge_p_forms_no_gram_matrix():
    X, y = jax.ShapeDtypeStruct((50, 500_000), float), jax.ShapeDtypeStruct((50,), float)
    for method in jaxreg.forward_stepwise, jaxreg.forward_stagewise:
        assert "500000,500000" not in str(jax.make_jaxpr(method)(X, y))


def test_forced_columns_are_in_every_model():
    X, y = simulate(WIDE)
    path = jaxreg.forward_stepwise(X, y, force=[7, 4], max_size=6)
    assert_array_equal(path.param, [2, 3, 4, 5, 6])
    assert_allclose(path.coef, forward_path(X, y, 6, force=[4, 7]), atol=1e-10)


def test_columns_are_forced_by_name_position_or_mask():
    X, y = simulate()
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    for force in ["h", "e"], (-1, 4), np.isin(np.arange(8), [4, 7]):
        path = jaxreg.backward_stepwise(frame, y, force=force)
        assert_allclose(path.coef, backward_path(X, y, force=[4, 7]), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxreg.forward_stepwise, jaxreg.backward_stepwise])
def test_dependent_columns_are_not_progress(method):
    X, y = simulate(rho=0.999)
    X[:, 5], X[:, 6], X[:, 7] = 3.0, -X[:, 0], X[:, 1] / X[:, 1].std() - X[:, 2] / X[:, 2].std()
    path = method(X, y)
    assert_array_equal(path.df, [0, 1, 2, 3, 4, 5, 5, 5, 5])
    assert_array_equal(np.count_nonzero(path.coef, axis=1), path.df)
    assert_allclose(path.rss[-1], refit(X, y, range(5))[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 1.5}, ValueError, "whole number"),
        ({"size": 1, "force": [0, 1]}, ValueError, "counts the 2 forced"),
        ({"size": 4, "max_size": 3}, ValueError, "above max_size"),
        ({"max_size": 1, "force": [0, 1]}, ValueError, "at least 2"),
        ({"force": [8]}, ValueError, "position 8"),
        ({"force": "age"}, ValueError, "no column names"),
        ({"force": [True, False]}, ValueError, "mask of length 2"),
        ({"force": [0.5]}, TypeError, "positions or names"),
    ],
)
def test_bad_sizes_and_columns_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        jaxreg.forward_stepwise(*simulate(), **options)


def test_backward_refuses_too_few_rows():
    with pytest.raises(ValueError, match="Use forward_stepwise"):
        jaxreg.backward_stepwise(*simulate(WIDE))
    with pytest.raises(ValueError, match="8 rows with weight"):
        jaxreg.backward_stepwise(*simulate(), weights=np.arange(40) < 8)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxreg import cross_validate, lasso, tune
from tests.selection.example import FRAME, X, ridge_cv, y
from tests.selection.helpers import (
    LABELS,
    RIDGE_GRID,
)
from tests.selection.helpers import small_ridge as ridge


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 41}, "41 folds, but X has only 40 rows"),
        ({"folds": 4, "weights": np.arange(40) < 3}, "only 3 rows of positive weight"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 2.5}, "must be an integer"),
        ({"folds": "kfold"}, "a count"),
        ({"folds": LABELS[1:]}, "one label for each of the 40 rows"),
        ({"folds": np.zeros(40)}, "at least two labels"),
        ({"folds": [None] + ["a", "b", "c"] * 13}, "no label for row 0"),
        ({"folds": [([0, 1], [40])]}, "test rows of fold 0 must lie in 0 to 39"),
        ({"folds": [([], [3])]}, "training rows of fold 0 are empty"),
        ({"X": FRAME, "folds": pd.Series(LABELS)[::-1]}, "different indexes"),
        ({"X": FRAME.assign(c=np.nan)}, "column 'c', row 0"),
        ({"folds": 4, "key": 0}, "jax.random.key"),
        ({"grid": -RIDGE_GRID}, "lam must be"),
        ({"lam": 1.0}, "given twice"),
        ({"standardise": True}, "standardise"),
        ({"loss": "absolute"}, "pass error="),
        ({"error": "mse"}, "error must be"),
        ({"error": lambda y, p: jnp.mean(y - p)}, "a value for each row"),
        ({"over": {"lam": [1.0]}}, "own path"),
        ({"over": {"penalty_factor": 1.0}}, "must list the values"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ridge_cv(**options)


def test_a_job_that_cannot_finish_is_refused():
    shapes = jax.ShapeDtypeStruct((10**6, 10), float), jax.ShapeDtypeStruct((10**6,), float)
    with pytest.raises(ValueError, match="ridge_loo"):
        jax.eval_shape(lambda X, y: ridge_cv(X, y, folds="loo"), *shapes)
    with pytest.raises(ValueError, match="too many"):
        jax.eval_shape(lambda X, y: ridge_cv(X, y, folds=itertools.repeat(([0], [1]))), *shapes)


def test_a_bad_method_or_traced_labels_are_explained():
    with pytest.raises(TypeError, match="must take a weights keyword"):
        cross_validate(lambda X, y, lam: ridge(X, y, lam), X, y)
    with pytest.raises(TypeError, match=r"must return a jaxreg\.Fit"):
        cross_validate(lambda X, y, lam, weights: X, X, y)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda labels: ridge_cv(folds=labels))(LABELS)


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("alpha", "is lam here"),
        ("cv", "folds="),
        ("random_state", "jax.random.key"),
        ("fit_intercept", "Did you mean intercept"),
        ("standardise", "Did you mean standardize"),
        ("warm_start", "It takes lam, .*tol"),
    ],
)
def test_an_unknown_keyword_is_translated(keyword, advice):
    message = f"lasso has no option '{keyword}'.*{advice}"
    with pytest.raises(TypeError, match=message):
        cross_validate(lasso, X, y, **{keyword: 1})
    with pytest.raises(TypeError, match=message):
        tune(lasso, X, y, {keyword: 0.1})
    with pytest.raises(TypeError, match=message):
        lasso(X, y, **{keyword: 1})

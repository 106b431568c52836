"""The one small cross-validation that most tests vary."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from jaxreg import cross_validate
from tests.datasets import simulate
from tests.selection.helpers import (
    LABELS,
    RIDGE_GRID,
)
from tests.selection.helpers import small_ridge as ridge

X, y = simulate()
COUNTS = np.random.default_rng(0).integers(0, 4, len(X)).astype(float)
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))


def ridge_cv(X=X, y=y, grid=RIDGE_GRID, folds=LABELS, **options):
    return cross_validate(ridge, X, y, grid, folds=folds, **options)


def assert_matches(cv, expected, rtol=1e-9):
    for got, wanted in zip((cv.fold_errors, cv.mean, cv.se), expected, strict=True):
        assert_allclose(got, wanted, rtol=rtol)

"""Backward stepwise selection."""

from typing import Any

import numpy as np
from jax import Array

from jaxreg.core.arrays import is_concrete
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem
from jaxreg.methods.sized import Scope, fit_sized, sized_method
from jaxreg.solvers.stepwise import backward

MAX_COLUMNS = 5000


@explains_keywords
def backward_stepwise(
    X: Any,
    y: Any,
    size: Any = None,
    *,
    force: Any = None,
    max_size: int | None = None,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Least squares on nested subsets, each dropping the column of smallest Z-score (ESL 3.3.2).

    It starts from the full fit, so X needs more rows than columns. Of columns that depend on each
    other, those that forward selection would leave out are dropped first. The default path is
    still smallest model first. The arguments and derivatives are those of `forward_stepwise`.
    """
    return fit_sized(_METHOD, X, y, size, force, max_size, intercept, standardize, weights=weights)


def _search(problem: Problem, extra: Array, scope: Scope) -> Solution:
    coef, counts = backward(problem, extra, scope.forced)
    return Solution(coef, df=counts, n_iter=scope.p - counts)


def _check(data: Data, size: Any, scope: Scope) -> None:
    rows, counted = len(data.X), "rows"
    if data.weights is not None and is_concrete(data.weights) and np.any(np.asarray(data.weights)):
        rows, counted = int(np.count_nonzero(np.asarray(data.weights))), "rows with weight"
    if scope.p + scope.intercept > rows:
        raise ValueError(
            f"backward_stepwise starts from the full fit, which {rows} {counted} cannot determine "
            f"for {scope.p} columns. Use forward_stepwise or lasso."
        )
    if scope.p > MAX_COLUMNS:
        raise ValueError(
            f"backward_stepwise takes at most {MAX_COLUMNS:,} columns, but X has {scope.p:,}. "
            "Use forward_stepwise with max_size, or lasso."
        )


_METHOD = sized_method("backward_stepwise", _search, lambda *_, **__: True, _check)

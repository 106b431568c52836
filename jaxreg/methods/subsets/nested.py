"""Forward and backward stepwise selection, whose models are nested."""

import numpy as np
from jax import Array

from jaxreg.core import Fit, Problem, Solution, describe
from jaxreg.inputs import Data, explains_keywords
from jaxreg.methods.subsets.sized import Scope, fit_sized, sized_method
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Columns, Keywords, OneOrMore, Values
from jaxreg.solvers.subsets.stepwise import backward, forward

_MAX_GRAM_COLUMNS = 4096
MAX_COLUMNS = 5000


@explains_keywords
def forward_stepwise(
    X: Values,
    y: Values,
    size: OneOrMore | None = None,
    *,
    force: Columns | None = None,
    max_size: int | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Least squares on nested subsets, each adding the column that lowers the RSS most (ESL 3.3.2).

    X may have any number of columns. One that depends on those in the model never enters, so a
    size above the rank repeats the last model; `df` counts the columns that are in. Derivatives
    hold the chosen columns fixed.

    Args:
        X: (n, p).
        y: (n,), or (n, K) for a separate search on each output.
        size: The number of columns, forced ones included: a scalar, a vector, or None for every
            size up to p, or to the most that the rows can determine.
        force: The columns that every model has, as positions, names or a mask.
        max_size: The largest size. It ends the default path, and saves memory on large data.
        weights: (n,), counts of the rows.
        intercept: Whether to fit one.
        standardize: Has no effect on a subset method.
    """
    return fit_sized(_FORWARD, X, y, size, force, max_size, intercept, standardize, weights=weights)


def _search_forward(problem: Problem, extra: Array, scope: Scope) -> Solution:
    coef, counts = forward(problem, extra, scope.forced, max(scope.largest, 1))
    return Solution(coef, df=counts, n_iter=counts)


def _uses_gram(rows: int, p: int, scope: Scope) -> bool:
    # A Gram matrix costs as much as some p / 16 passes over X, and each step takes one pass.
    return p < rows and p <= min(_MAX_GRAM_COLUMNS, 16 * max(scope.largest, 8))


_FORWARD = sized_method(
    "forward_stepwise", _search_forward, _uses_gram, matrix_free=lambda _, X: X.by_products
)


@explains_keywords
def backward_stepwise(
    X: Values,
    y: Values,
    size: OneOrMore | None = None,
    *,
    force: Columns | None = None,
    max_size: int | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Least squares on nested subsets, each dropping the column of smallest Z-score (ESL 3.3.2).

    It starts from the full fit, so X needs more rows than columns. Of columns that depend on each
    other, those that forward selection would leave out are dropped first. The default path is
    still smallest model first. The arguments and derivatives are those of `forward_stepwise`.
    """
    return fit_sized(
        _BACKWARD, X, y, size, force, max_size, intercept, standardize, weights=weights
    )


def _search_backward(problem: Problem, extra: Array, scope: Scope) -> Solution:
    coef, counts = backward(problem, extra, scope.forced)
    return Solution(coef, df=counts, n_iter=scope.p - counts)


def _check_backward(data: Data, size: OneOrMore | None, static: Keywords) -> None:
    scope, rows, counted = static["scope"], len(data.X), "rows"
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


_BACKWARD = sized_method(
    "backward_stepwise", _search_backward, lambda *_, **__: True, _check_backward
)
describe(forward_stepwise, _FORWARD)
describe(backward_stepwise, _BACKWARD)

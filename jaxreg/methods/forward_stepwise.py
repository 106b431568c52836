"""Forward stepwise selection."""

from typing import Any

from jax import Array

from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem
from jaxreg.methods.sized import Scope, fit_sized, sized_method
from jaxreg.solvers.stepwise import forward

_MAX_GRAM_COLUMNS = 4096


@explains_keywords
def forward_stepwise(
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
    return fit_sized(_METHOD, X, y, size, force, max_size, intercept, standardize, weights=weights)


def _search(problem: Problem, extra: Array, scope: Scope) -> Solution:
    coef, counts = forward(problem, extra, scope.forced, max(scope.largest, 1))
    return Solution(coef, df=counts, n_iter=counts)


def _uses_gram(rows: int, p: int, scope: Scope) -> bool:
    # A Gram matrix costs as much as some p / 16 passes over X, and each step takes one pass.
    return p < rows and p <= min(_MAX_GRAM_COLUMNS, 16 * max(scope.largest, 8))


_METHOD = sized_method("forward_stepwise", _search, _uses_gram)

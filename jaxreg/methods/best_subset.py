"""Exact best-subset selection."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import loops
from jaxreg.core.arguments import Argument
from jaxreg.core.arrays import is_concrete
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Solution
from jaxreg.core.problem import GramProblem
from jaxreg.methods.sized import Scope, fit_sized, sized_method
from jaxreg.solvers.best_subset import best_subsets
from jaxreg.solvers.refit import fit_subset
from jaxreg.solvers.subset_bounds import MAX_COLUMNS

MAX_FREE_COLUMNS = 64
# More, up to MAX_COLUMNS, are searched only for sizes with few enough subsets.
MAX_SUBSETS = 10**9


@explains_keywords
def best_subset(
    X: Any,
    y: Any,
    size: Any = None,
    *,
    force: Any = None,
    max_size: int | None = None,
    max_nodes: Any = 20_000_000,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Least squares on the subset of each size that has the smallest RSS (ESL 3.3.1).

    The search is exact branch and bound, for up to 64 columns, or 128 if only small sizes are
    wanted. No subset holds dependent columns, so a size above the rank repeats the last model.
    Derivatives hold the chosen columns fixed.

    Args:
        X: (n, p).
        y: (n,), or (n, K) for a separate search on each output.
        size: The number of columns, forced ones included: a scalar, a vector, or None for every
            size. Only these sizes are searched.
        force: The columns that every model has, as positions, names or a mask.
        max_size: The largest size. It ends the default path.
        max_nodes: The search's budget; `n_iter` is what it spent. If it runs out, the models are
            the best found, at least as good as forward stepwise's, and have status `MAX_ITER`.
        weights: (n,), counts of the rows.
        intercept: Whether to fit one.
        standardize: Has no effect on a subset method.
    """
    options = {"weights": weights, "max_nodes": max_nodes}
    return fit_sized(_METHOD, X, y, size, force, max_size, intercept, standardize, **options)


def _search(problem: GramProblem, extra: Array, scope: Scope, max_nodes: Array) -> Solution:
    found = best_subsets(problem, extra, scope.forced, max_nodes.astype(jnp.int32))
    coef = loops.map_batch(lambda chosen: fit_subset(problem, chosen), found.chosen)
    return Solution(coef, df=found.chosen.sum(1), solved=found.proven, n_iter=found.nodes)


def _check(data: Data, size: Any, scope: Scope) -> None:
    free, largest = scope.p - len(scope.force), scope.largest
    if size is not None and is_concrete(size):
        largest = min(largest, int(np.max(np.asarray(size))))
    if scope.p <= MAX_COLUMNS and (
        free <= MAX_FREE_COLUMNS
        or math.comb(free, min(largest - len(scope.force), free // 2)) <= MAX_SUBSETS
    ):
        return
    raise ValueError(
        f"best_subset cannot search {scope.p:,} columns for subsets of up to {largest:,}. The "
        f"limit is {MAX_FREE_COLUMNS} columns, or {MAX_COLUMNS} with a max_size that leaves at "
        f"most {MAX_SUBSETS:,} subsets. Use forward_stepwise or lasso, or screen the columns first."
    )


_METHOD = sized_method(
    "best_subset",
    _search,
    lambda *_, **__: True,
    _check,
    arguments=(Argument("max_nodes", 1, 2e9, ends="[]", whole=True),),
    remedy="They are the best found, but not proven best. Raise max_nodes, or ask for fewer sizes.",
)

"""Exact best-subset selection."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Problem, Result, Solution, describe
from jaxreg.inputs import Argument, Data, explains_keywords
from jaxreg.methods.subsets.sized import Scope, fit_sized, sized_method
from jaxreg.runtime import is_concrete, progress_bar, read
from jaxreg.shapes import Columns, Number, OneOrMore, Values
from jaxreg.solvers.subsets.bounds import MAX_COLUMNS
from jaxreg.solvers.subsets.branch_and_bound import Search, best_subsets, unstarted
from jaxreg.solvers.subsets.refit import fit_subsets

MAX_FREE_COLUMNS = 64
# More, up to MAX_COLUMNS, are searched only for sizes with few enough subsets.
MAX_SUBSETS = 10**9
# An eager search returns to Python after this many nodes, so that it can be stopped and watched.
_SLICE_NODES, _LEAST_SLICE_NODES = 50_000, 5000


@explains_keywords
def best_subset(
    X: Values,
    y: Values,
    size: OneOrMore | None = None,
    *,
    force: Columns | None = None,
    max_size: int | None = None,
    max_nodes: Number = 20_000_000,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    progress: bool | None = None,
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
        progress: Whether to show the nodes spent. The default shows them after two seconds, in a
            terminal or a notebook.
    """
    in_slices = functools.partial(_in_slices, max_nodes, progress)
    options = {"weights": weights, "max_nodes": max_nodes, "in_slices": in_slices}
    return fit_sized(_METHOD, X, y, size, force, max_size, intercept, standardize, **options)


def _in_slices(
    max_nodes: Number, progress: bool | None, data: Data, program: Callable[..., Result]
) -> Result:
    outputs = math.prod(data.y.shape[1:])
    blank = (
        unstarted(data.X.shape[1], data.X.dtype),
        np.int32(max(_SLICE_NODES // outputs, _LEAST_SLICE_NODES)),
    )
    result = program(jax.tree.map(lambda part: np.stack([part] * outputs), blank))
    spent = read(result.paused[0].nodes)
    if spent.max() < blank[1] and not progress:
        return result
    budget, shown = int(np.nan_to_num(max_nodes, posinf=0)), 0
    with progress_bar(budget * outputs, "nodes", progress) as advance:
        while True:
            advance(int(spent.sum()) - shown)
            unfinished = (read(result.paused[0].height) > 0) & (spent < budget)
            if not unfinished.any() or spent.sum() == shown:
                return result
            result, shown = program(result.paused), int(spent.sum())
            spent = read(result.paused[0].nodes)


def _search(
    problem: Problem,
    extra: Array,
    scope: Scope,
    max_nodes: Array,
    paused: tuple[Search, Array] | None = None,
) -> Solution:
    budget, search = max_nodes.astype(jnp.int32), None if paused is None else paused[0]
    if paused is not None:
        budget = jnp.minimum(budget, paused[0].nodes + paused[1])
    found = best_subsets(problem, extra, scope.forced, budget, search)
    return Solution(
        fit_subsets(problem, found.chosen),
        df=found.chosen.sum(1),
        solved=found.proven,
        n_iter=found.search.nodes,
        paused=paused and (found.search, paused[1]),
    )


def _check(data: Data, size: OneOrMore | None, scope: Scope) -> None:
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
    lambda rows, p, **_: p < rows,
    _check,
    arguments=(Argument("max_nodes", 1, 2e9, ends="[]", whole=True),),
    remedy="They are the best found, but not proven best. Raise max_nodes, or ask for fewer sizes.",
)
describe(best_subset, _METHOD)

"""Best-subset selection."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxreg.core import Fit, Method, Result, describe
from jaxreg.inputs import Argument, Data, check_choice, explains_keywords
from jaxreg.methods.subsets.searches import Route, by_criterion, by_size
from jaxreg.methods.subsets.sized import Scope, fit_sized, sized_method
from jaxreg.methods.subsets.two_way import CRITERION_ARGUMENTS, load_price
from jaxreg.runtime import is_concrete, progress_bar, read
from jaxreg.shapes import Columns, Keywords, Number, OneOrMore, Options, Values
from jaxreg.solvers.subsets.bounds import MAX_COLUMNS
from jaxreg.solvers.subsets.branch_and_bound import unstarted

MAX_FREE_COLUMNS = 64
# More, up to MAX_COLUMNS, are searched only for sizes with few enough subsets.
MAX_SUBSETS = 10**9
_DEFAULT_NODES = 20_000_000
# Up to here a better start saves less time than it takes to compile.
_FORWARD_START_COLUMNS = 40
# The exchanges get room for a multiple of this many columns, so that most sizes share a program.
_SLOTS = 16
# An eager search returns to Python after this many nodes, so that it can be stopped and watched.
_SLICE_NODES, _LEAST_SLICE_NODES = 50_000, 5000


@explains_keywords
def best_subset(
    X: Values,
    y: Values,
    size: OneOrMore | None = None,
    *,
    search: str = "exact",
    criterion: str | Number | None = None,
    noise_variance: Number | None = None,
    force: Columns | None = None,
    max_size: int | None = None,
    max_nodes: Number | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Least squares on the subset of each size that has the smallest RSS (ESL 3.3.1).

    No subset holds dependent columns, so a size above the rank repeats the last model. Derivatives
    hold the chosen columns fixed. `details["proven"]` marks the models that are shown to be best,
    and no subset of a model's size has an RSS below its `details["lower_bound"]`.

    Args:
        X: (n, p).
        y: (n,), or (n, K) for a separate search on each output.
        size: The number of columns, forced ones included: a scalar, a vector, or None for every
            size. Branch and bound searches only these sizes.
        search: "exact" for branch and bound, on up to 64 columns, or 128 for small sizes or a
            criterion. "swap" takes any number, and gives subsets that no exchange of one column
            improves and that fit at least as well as forward stepwise's; `n_iter` counts its moves.
        criterion: In place of `size`, finds the one model with the least n log(RSS / n) + price ·
            df: "aic" for a price of 2, "bic" for log n, or the price itself. `details` then holds
            that value as "criterion", and "lower_bound" bounds it.
        noise_variance: σ², to use the criterion RSS / σ² + price · df instead.
        force: The columns that every model has, as positions, names or a mask.
        max_size: The largest size. It ends the default path.
        max_nodes: The exact search's budget, by default 20 million; `n_iter` is what it spent.
            Setting it lifts the limit on the columns. If it runs out, the models are the best
            found, at least as good as "swap" gives, and those unproven have status `MAX_ITER`.
        weights: (n,), counts of the rows.
        intercept: Whether to fit one.
        standardize: Has no effect on a subset method.
        progress: Whether to show the nodes spent. The default shows them after two seconds, in a
            terminal or a notebook.
    """
    check_choice("search", search, ("exact", "swap"))
    if search == "swap" and max_nodes is not None:
        raise TypeError('max_nodes is the budget of search="exact"; search="swap" has no nodes.')
    if criterion is not None and size is not None:
        raise TypeError("criterion chooses the size, so leave size out. max_size limits it.")
    if criterion is None and noise_variance is not None:
        raise TypeError('noise_variance belongs to a criterion. Pass criterion="aic" or "bic" too.')
    request = _Request(search == "exact", max_nodes is not None, criterion is not None)
    max_nodes = _DEFAULT_NODES if max_nodes is None else max_nodes
    options: Keywords = {"weights": weights, "max_nodes": max_nodes, "static": {"route": request}}
    if request.exact:
        options["in_slices"] = functools.partial(_in_slices, max_nodes, progress)
    if criterion is not None:
        options |= {"criterion": load_price(criterion), "noise_variance": noise_variance}
    method = _method_for({"criterion": criterion})
    return fit_sized(method, X, y, size, force, max_size, intercept, standardize, **options)


@dataclasses.dataclass(frozen=True)
class _Request:
    """What the caller asked for, from which the shape of the data gives a `Route`."""

    exact: bool
    budgeted: bool
    by_criterion: bool

    def route(self, p: int) -> Route:
        swaps = not self.exact or self.budgeted or self.by_criterion or p > _FORWARD_START_COLUMNS
        return Route(swaps, self.exact and p <= MAX_COLUMNS, self.exact)


def _in_slices(
    max_nodes: Number, progress: bool | None, data: Data, program: Callable[..., Result]
) -> Result:
    if data.X.shape[1] > MAX_COLUMNS:
        return program()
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


def _check(data: Data, size: OneOrMore | None, static: Keywords) -> None:
    scope, request = static["scope"], static["route"]
    static["route"] = route = request.route(scope.p)
    largest = scope.largest
    if size is not None and is_concrete(size):
        largest = min(largest, int(np.max(np.asarray(size))))
    if route.swaps:
        room = min(scope.largest, _SLOTS * math.ceil(max(largest, 1) / _SLOTS))
        static["scope"] = dataclasses.replace(scope, largest=room)
    if request.exact and not request.budgeted and not _is_feasible(scope, largest, request):
        raise ValueError(
            f"best_subset cannot search {scope.p:,} columns for subsets of up to {largest:,}. The "
            f"limit is {MAX_FREE_COLUMNS} columns, or {MAX_COLUMNS} with a criterion or a max_size "
            f"that leaves at most {MAX_SUBSETS:,} subsets. Use forward_stepwise or lasso, pass "
            'search="swap", or set max_nodes for the best that so many nodes find.'
        )


def _is_feasible(scope: Scope, largest: int, request: _Request) -> bool:
    free, extra = scope.p - len(scope.force), largest - len(scope.force)
    return scope.p <= MAX_COLUMNS and (
        free <= MAX_FREE_COLUMNS
        or request.by_criterion
        or math.comb(free, min(extra, free // 2)) <= MAX_SUBSETS
    )


def _method_for(options: Options) -> Method:
    return _BY_SIZE if options.get("criterion") is None else _BY_CRITERION


_BY_SIZE = sized_method(
    "best_subset",
    by_size,
    lambda rows, p, route, **_: p < rows and not route.swaps,
    _check,
    arguments=(Argument("max_nodes", 1, 2e9, ends="[]", whole=True),),
    remedy=(
        'They are the best found, but not proven best; details["lower_bound"] says how near they '
        f"are. Ask for fewer sizes, or for at most {MAX_COLUMNS} columns raise max_nodes."
    ),
)
_BY_CRITERION = dataclasses.replace(
    _BY_SIZE,
    param=None,
    solve=by_criterion,
    arguments=(*_BY_SIZE.arguments, *CRITERION_ARGUMENTS),
    uses_gram=None,
    invalid=(
        "The largest model leaves no residual degrees of freedom, so the criterion would favour an "
        "exact fit. Pass noise_variance or max_size."
    ),
)
describe(best_subset, _method_for)

"""Two-way stepwise selection by AIC or BIC."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Method, Pads, Problem, Solution, describe
from jaxreg.inputs import (
    Argument,
    Data,
    check_choice,
    check_flag,
    column_positions,
    explains_keywords,
    load_groups,
)
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Columns, Grouping, Keywords, Loaded, Number, Options, Values
from jaxreg.solvers.subsets.refit import fit_subsets
from jaxreg.solvers.subsets.tableau import for_search, gram_serves, gram_serves_after_all
from jaxreg.solvers.subsets.two_way import Criterion, two_way

MAX_COLUMNS = 5000
MAX_GROUPED_COLUMNS = 1000
CRITERION_ARGUMENTS = Argument("criterion", 0, ends="()"), Argument("noise_variance", 0, ends="()")

_NEEDS_VARIANCE = (
    "The full fit leaves no residual degrees of freedom, so the criterion would favour an exact "
    "fit. Pass noise_variance, or cross-validate forward_stepwise."
)


@explains_keywords
def stepwise(
    X: Values,
    y: Values,
    *,
    criterion: str | Number = "aic",
    groups: Grouping | None = None,
    force: Columns | None = None,
    start: str = "null",
    noise_variance: Number | None = None,
    max_iter: Number | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Adds or drops whichever column or group lowers AIC or BIC most, until none does (ESL 3.3.2).

    As in R's `step`, the criterion is n log(RSS / n) + price · df, where a group's df is the rank
    that it adds. The result is one least-squares model, a local minimum; `n_iter` counts the
    moves. Derivatives hold the chosen columns fixed.

    Args:
        X: (n, p).
        y: (n,), or (n, K) for a separate search on each output.
        criterion: "aic" for a price of 2, "bic" for log n, or the price itself.
        groups: A label for each column, such as `dummies(frame).groups`. Columns with the same
            label enter and leave together.
        force: The columns that stay, with their groups, as positions, names or a mask.
        start: "null" for the forced columns alone, or "full" for all columns.
        noise_variance: σ², to use RSS / σ² + price · df instead. It is required when the full
            fit has no residual degrees of freedom.
        max_iter: The most moves; by default ten for each column.
        weights: (n,), counts of the rows.
        intercept: Whether to fit one.
        standardize: Has no effect on a subset method.
    """
    check_flag("standardize", standardize)
    check_choice("start", start, ("null", "full"))
    return _METHOD(
        X,
        y,
        weights=weights,
        intercept=intercept,
        static={
            "groups": groups,
            "force": force,
            "start": start,
            "has_intercept": check_flag("intercept", intercept),
        },
        criterion=load_price(criterion),
        noise_variance=noise_variance,
        max_iter=max_iter,
    )


def load_price(criterion: str | Number) -> Number | None:
    """What a criterion charges for each parameter; None for BIC's, which the weights decide."""
    if isinstance(criterion, str):
        check_choice("criterion", criterion, ("aic", "bic"))
        return 2.0 if criterion == "aic" else None
    if criterion is None:
        raise TypeError('criterion must be "aic", "bic" or a positive number, not None.')
    return criterion


def _solve(
    problem: Problem,
    path: Array,
    criterion: Array | None,
    noise_variance: Array | None,
    max_iter: Array | None,
    groups: tuple[int, ...],
    force: tuple[int, ...],
    start: str,
    has_intercept: bool,
) -> Solution:
    p, labels = len(groups), np.array(groups)
    forced = np.isin(np.arange(labels.max() + 1), labels[list(force)])
    max_moves = jnp.asarray(10 * p if max_iter is None else max_iter).astype(jnp.int32)
    found = two_way(
        for_search(problem),
        Criterion.of(problem, criterion, noise_variance),
        labels,
        forced,
        start == "full",
        max_moves,
    )
    varying = (problem.diagonal > 0).sum().astype(problem.n.dtype)
    return Solution(
        fit_subsets(problem, found.chosen[None]),
        df=found.chosen.sum(),
        solved=found.finished,
        n_iter=found.moves,
        valid=True if noise_variance is not None else problem.n > varying + int(has_intercept),
    )


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Loaded | None,
    arguments: Options,
    static: Keywords,
) -> None:
    rows, p = data.X.shape
    static["groups"] = _numbered(static["groups"], names, p)
    static["force"] = tuple(column_positions("force", static["force"], names, p))
    limit = MAX_COLUMNS if max(static["groups"]) == p - 1 else MAX_GROUPED_COLUMNS
    if p > limit:
        raise ValueError(
            f"stepwise takes at most {MAX_COLUMNS:,} columns, or {MAX_GROUPED_COLUMNS:,} with "
            f"groups, but X has {p:,}. Use forward_stepwise or group_lasso."
        )
    if arguments["noise_variance"] is None and data.weights is None and rows < p:
        raise ValueError(f"stepwise has {rows} rows for {p} columns. {_NEEDS_VARIANCE}")


def _numbered(groups: Grouping | None, names: Sequence[str] | None, p: int) -> tuple[int, ...]:
    """Each column's group, numbered in order of first appearance."""
    if groups is None:
        return tuple(range(p))
    layout = load_groups(groups, None, names, p)[0]
    if not is_concrete(layout.labels):
        raise TypeError("groups cannot be traced: mark it static under jit, as a tuple.")
    if layout.columns is not None:
        raise ValueError("stepwise needs groups that hold every column exactly once.")
    labels = np.asarray(layout.labels)
    numbers: dict[int, int] = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in labels.tolist())


_METHOD = Method(
    "stepwise",
    None,
    _solve,
    arguments=(*CRITERION_ARGUMENTS, Argument("max_iter", 1, 2**30, ends="[]", whole=True)),
    uses_gram=lambda *_, **__: True,
    check=_check,
    gram_serves=gram_serves,
    second_look=gram_serves_after_all,
    differentiable=True,
    remedy="Raise max_iter.",
    invalid=_NEEDS_VARIANCE,
    pads=Pads.ROWS,
)
describe(stepwise, _METHOD)

"""Ridge regression: by its penalty, its degrees of freedom or its bound, and its error."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import GRID_LENGTH, Fit, Pads, Problem, RowProblem, Solution, describe
from jaxreg.inputs import (
    LAM,
    Argument,
    check_flag,
    explains_keywords,
    small_weights,
    warn,
)
from jaxreg.linalg import CROSS_PRODUCT_WORK, imperceptible
from jaxreg.methods.spectral.ridge_options import (
    call_ridge,
    factor_by_column,
    lam_path,
    ridge_method,
)
from jaxreg.runtime import MAX_GRAM_COLUMNS, is_concrete, map_models
from jaxreg.shapes import ByColumn, Grouping, Number, OneOrMore, Values
from jaxreg.solvers.spectral import ridge as solver
from jaxreg.solvers.spectral.cross_products import keeps_digits, ridge_on_gram
from jaxreg.solvers.spectral.leave_one_out import (
    generalized_error,
    leave_one_out_error,
    leave_one_out_residuals,
)
from jaxreg.solvers.spectral.normal_equations import RidgeSystem
from jaxreg.solvers.spectral.one_penalty import ridge_at, suits_one_penalty

_GRID_PADS = Pads.ROWS | Pads.COLUMNS | Pads.FREE_PATH | Pads.DEFAULT


@explains_keywords
def ridge(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
    output_factor: ByColumn | None = None,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Fit:
    """Minimises RSS + lam·‖β‖², from one factorisation for every `lam` and every output.

    Args:
        X: (n, p), tall or wide.
        y: (n,) or (n, K).
        lam: A scalar, a vector, or None for 100 geometric values from nearly the null model to
            nearly least squares. At 0 the fit is least squares with the smallest penalty.
        weights: (n,), the number of times each row counts.
        intercept: Whether to fit an unpenalised intercept.
        standardize: Whether the penalty is on the coefficients of columns with unit variance.
        penalty_factor: (p,), making the penalty lam·Σ factor·β². 0 frees a column; inf excludes it.
        groups: A label for each column, or lists of columns that do not overlap. `penalty_factor`
            then has one value for each group: in the order of the sorted labels, or keyed by them.
        penalty_matrix: Ω (p, p), symmetric and positive semidefinite, making it lam·β'Ωβ.
        output_factor: (K,), giving output k the penalty `lam * output_factor[k]`.
        n_lam, lam_min_ratio: The length of the default grid, and its last value over its first.

    >>> fit = ridge([[-1.0], [1.0]], [-2.0, 2.0], 2.0)
    >>> print(fit.coef.round(6), fit.df.round(6))
    [1.] 0.5
    """
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix, output_factor
    plain = all(penalty is None for penalty in penalties)
    return call_ridge(
        _BY_GRAM if plain and _suits_gram(X, lam) else _RIDGE,
        X,
        y,
        lam,
        weights,
        intercept,
        standardize,
        *penalties,
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
    )


@explains_keywords
def ridge_by_df(
    X: Values,
    y: Values,
    df: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
) -> Fit:
    """Ridge with `df` effective degrees of freedom for each output, ESL (3.50).

    The intercept is not counted. A `df` above the rank of X gives least squares, and one below the
    number of free columns fits only those. None gives 100 even steps from 0 to the rank.
    `details["lam"]` holds the penalty found. The other arguments are `ridge`'s.
    """
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix
    return call_ridge(_BY_DF, X, y, df, weights, intercept, standardize, *penalties)


@explains_keywords
def ridge_by_bound(
    X: Values,
    y: Values,
    bound: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
) -> Fit:
    """Minimises RSS subject to ‖β‖² ≤ `bound` for each output, ESL (3.42).

    The bound is on what `ridge` penalises, with the same arguments. None gives 100 even steps from
    0 to least squares. `details["lam"]` holds the equivalent penalty of each output.
    """
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix
    fit = call_ridge(_BY_BOUND, X, y, bound, weights, intercept, standardize, *penalties)
    lam = fit.details["lam"].reshape(fit.intercept.shape)
    return dataclasses.replace(fit, details={"lam": lam})


@explains_keywords
def ridge_loo(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
    output_factor: ByColumn | None = None,
    per_output: bool = False,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Array:
    """Ridge's exact leave-one-out mean squared error for each `lam`, from one factorisation.

    Each fit re-estimates the intercept and keeps the column scales of the whole data. Weights
    count rows, so one copy of a row is left out, or all of it if its weight is below 1. The error
    is infinite if leaving out some row leaves an unpenalised coefficient undetermined.

    The arguments are `ridge`'s. The errors of several outputs are summed, or with `per_output`
    kept on a last axis.

    >>> print(ridge_loo([[0.0], [1.0], [2.0]], [0.0, 1.0, 1.0], 0.0).round(6))
    0.75
    """
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix, output_factor
    fit = call_ridge(
        _LOO,
        X,
        y,
        lam,
        weights,
        intercept,
        standardize,
        *penalties,
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
    )
    return _errors(fit, per_output)


@explains_keywords
def ridge_gcv(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
    output_factor: ByColumn | None = None,
    per_output: bool = False,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Array:
    """Ridge's generalised cross-validation error, (RSS/n) / (1 − tr(H)/n)², for each `lam`.

    tr(H) counts the intercept, and n is the sum of the weights. The error is infinite where tr(H)
    exceeds n. The arguments are `ridge_loo`'s.
    """
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix, output_factor
    fit = call_ridge(
        _GCV,
        X,
        y,
        lam,
        weights,
        intercept,
        standardize,
        *penalties,
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
    )
    if (cause := small_weights(weights)) and is_concrete(fit.rss) and np.isinf(fit.rss).any():
        warn(f"ridge_gcv is infinite where tr(H) exceeds n.{cause}", RuntimeWarning)
    return _errors(fit, per_output)


def _solution(system: RidgeSystem, lam: Array) -> Solution:
    mean_square = solver.mean_square(system, lam)
    df = jnp.broadcast_to(solver.degrees_of_freedom(system, lam), mean_square.shape)
    return Solution(solver.coefficients(system, lam).mT, df.sum(1), mean_square=mean_square.sum(1))


def _solve(system: RidgeSystem, path: Array, factors: Array, intercept: bool) -> Solution:
    return _solution(system, path * factors / system.problem.n)


def _solve_one(problem: RowProblem, lam: Array, intercept: bool) -> Solution:
    coef, df = ridge_at(problem, lam / problem.n, intercept)
    return Solution(coef.T[None], df * len(coef))


def _suits_gram(X: Values, lam: OneOrMore | None) -> bool:
    """Whether this is one model of much tall data, for which a spectrum is not worth its cost."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) != 2 or not (isinstance(lam, int | float) or getattr(lam, "size", 0) == 1):
        return False
    rows, p = shape
    large = rows * p * p >= CROSS_PRODUCT_WORK and not suits_one_penalty(rows, p)
    return large and 2 * p <= rows and p <= MAX_GRAM_COLUMNS


def _solve_by_gram(problem: Problem, path: Array, **options: Any) -> Solution:
    if isinstance(problem, RowProblem):
        return _RIDGE.solve(problem, path, **options)
    coef, df = map_models(functools.partial(ridge_on_gram, problem), path / problem.n)
    return Solution(coef, df * coef.shape[2])


def _solve_target(bound: bool, system: RidgeSystem, path: Array, *_: object) -> Solution:
    matched = solver.match_target(system, path, bound)
    # Past this λ no penalised direction survives round-off.
    costs = system.spectrum.costs
    huge = 1 / (jnp.where(costs > 0, costs, jnp.inf).min() * imperceptible(costs))
    solution = _solution(system, jnp.where(matched.infinite, huge, matched.lam))
    if system.penalty is None:
        solution = solution._replace(
            coef=jnp.where(matched.infinite[:, None], 0, solution.coef),
            df=jnp.where(matched.infinite.all(1), 0, solution.df),
        )
    lam = jnp.where(matched.infinite, jnp.inf, matched.lam * system.problem.n)
    return solution._replace(
        solved=matched.solved.all(1),
        n_iter=matched.n_iter,
        details={"lam": lam if bound else lam[:, 0]},
    )


def _solve_error(
    error: Callable[..., Array], system: RidgeSystem, path: Array, factors: Array, intercept: bool
) -> Solution:
    errors = error(system, path * factors / system.problem.n, intercept)
    coef = jnp.zeros((len(path), 0, errors.shape[1]), path.dtype)
    return Solution(coef, 0, mean_square=errors.sum(1), details={"errors": errors})


def _with_left_out(
    by_row: bool, system: RidgeSystem, path: Array, factors: Array, intercept: bool
) -> Solution:
    lam = path * factors / system.problem.n
    left_out = (leave_one_out_residuals if by_row else leave_one_out_error)(system, lam, intercept)
    rss = solver.mean_square(system, lam) * system.problem.n
    return _solution(system, lam)._replace(details={"left_out": left_out, "rss": rss})


def _left_out(
    X: Values, y: Values, lam: OneOrMore | None, *, by_row: bool | None = None, **options: Any
) -> Fit | Array:
    """See `Description.leave_one_out`."""
    if by_row is None:
        return ridge_loo(X, y, lam, per_output=True, **options)
    factor = factor_by_column(X, options.pop("penalty_factor", None), options.pop("groups", None))
    options = {"weights": None, "intercept": True, "standardize": True, **options}
    return call_ridge(_WITH_LEFT_OUT[by_row], X, y, lam, penalty_factor=factor, **options)


def _errors(fit: Fit, per_output: bool) -> Array:
    errors = fit.details["errors"]
    if check_flag("per_output", per_output):
        return errors.reshape(fit.intercept.shape)
    return errors.sum(-1)


def _df_path(problem: RowProblem, penalty: Array | None, even: bool) -> Array:
    return jnp.linspace(0, solver.ridge_system(problem, penalty, even).spectrum.rank, GRID_LENGTH)


def _bound_path(problem: RowProblem, penalty: Array | None, even: bool) -> Array:
    system = solver.ridge_system(problem, penalty, even)
    largest = solver.penalty_value(system, jnp.zeros((1, 1), system.problem.n.dtype)).max()
    return jnp.linspace(0, largest, GRID_LENGTH)


_RIDGE = dataclasses.replace(
    ridge_method("ridge", LAM, _solve, lam_path, _GRID_PADS, _solve_one),
    matrix_free=lambda options, X: X.by_products and options["penalty_matrix"] is None,
)
_BY_GRAM = dataclasses.replace(
    _RIDGE, solve=_solve_by_gram, uses_gram=lambda *_, **__: True, gram_serves=keeps_digits
)
_LOO = ridge_method(
    "ridge_loo", LAM, functools.partial(_solve_error, leave_one_out_error), lam_path, _GRID_PADS
)
_WITH_LEFT_OUT = [
    ridge_method("ridge", LAM, functools.partial(_with_left_out, by_row), lam_path, _GRID_PADS)
    for by_row in (False, True)
]
_GCV = ridge_method(
    "ridge_gcv", LAM, functools.partial(_solve_error, generalized_error), lam_path, _GRID_PADS
)
_BY_DF = ridge_method(
    "ridge_by_df",
    Argument("df", 0, shape="path"),
    functools.partial(_solve_target, False),
    _df_path,
)
_BY_BOUND = ridge_method(
    "ridge_by_bound",
    Argument("bound", 0, shape="path"),
    functools.partial(_solve_target, True),
    _bound_path,
)

describe(ridge, _RIDGE, leave_one_out=_left_out)
describe(ridge_by_df, _BY_DF)
describe(ridge_by_bound, _BY_BOUND)
describe(ridge_loo, _LOO)
describe(_left_out, _LOO)

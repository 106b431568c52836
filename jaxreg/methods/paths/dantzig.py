"""The Dantzig selector (ESL 3.78)."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxreg.core import (
    GRID_LENGTH,
    Fit,
    Method,
    Pads,
    Problem,
    RowProblem,
    Solution,
    describe,
    largest_over_outputs,
)
from jaxreg.inputs import LAM, MAX_ITER, TOL, Data, explains_keywords
from jaxreg.linalg import tolerance
from jaxreg.methods.penalized.grid import default_grid, squared_lam_max
from jaxreg.methods.penalized.orthonormal import with_orthonormal_fallback
from jaxreg.penalties import PENALTY_FACTOR, Lasso
from jaxreg.shapes import ByColumn, Number, OneOrMore, Options, PerModel, Values
from jaxreg.solvers.audit import audit_bounded_correlations, with_doubts
from jaxreg.solvers.simplex.programs import check_program_size, dantzig_path


def _solve(
    problem: Problem,
    path: Array,
    penalty_factor: Array | None,
    tol: Number | None,
    max_iter: Number,
) -> Solution:
    coef, _, gap, n_iter, *_ = dantzig_path(problem, path, penalty_factor, max_iter)
    solution = Solution(coef, jnp.count_nonzero(coef, 1), gap <= tolerance(tol, gap), n_iter, gap)
    return with_doubts(solution, Lasso().posed_on(problem, penalty_factor), path, coef, tol, gap)


def _audit(
    rows: RowProblem,
    path: Array,
    coef: Array,
    penalty_factor: Array | None,
    tol: Number | None,
    **_: object,
) -> Array:
    posed = Lasso().posed_on(rows, penalty_factor)
    assert isinstance(posed.problem, RowProblem)
    return audit_bounded_correlations(
        posed.problem, posed.penalty, path, coef, tol, posed.may_be_free
    )


def _default_path(problem: Problem, penalty_factor: Array | None, **_: object) -> PerModel:
    top = functools.partial(squared_lam_max, penalty=Lasso(), factor=penalty_factor)
    return default_grid(problem, largest_over_outputs(top, problem))


def _check(data: Data, *_: Options) -> None:
    rows, p = data.X.shape
    check_program_size("dantzig", min(rows, p), 2 * p, "Screen the columns first, or use lasso.")


_METHOD = with_orthonormal_fallback(
    Method(
        "dantzig",
        LAM,
        _solve,
        _default_path,
        (PENALTY_FACTOR, TOL, MAX_ITER),
        uses_gram=lambda rows, p: rows >= p,
        check=_check,
        differentiable=True,
        audit=_audit,
        remedy="Raise max_iter or tol, or use float64.",
        pads=Pads.ROWS,
    )
)


@explains_keywords
def dantzig(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    tol: Number | None = None,
    max_iter: Number | None = None,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Fit:
    """Minimises ‖β‖₁ subject to ‖X'(y − Xβ)‖∞/n ≤ lam, exactly, by the simplex method.

    The arguments not listed here, and the default grid, are those of `lasso`. `gap` is the largest
    of the linear program's relative duality gap and infeasibilities.

    Args:
        penalty_factor: (p,), multiplies both a column's |β_j| and the bound on its correlation,
            which keeps the lasso with the same factors feasible. 0 frees it and inf excludes it.
        max_iter: The most pivots for each λ; by default 100,000.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
    )


describe(dantzig, _METHOD)

"""The Dantzig selector (ESL 3.78)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import LAM
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Method, Solution
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.core.program import tolerance
from jaxreg.methods.lasso import LASSO
from jaxreg.methods.sparse import MAX_ITER, PENALTY_FACTOR, TOL, with_doubts
from jaxreg.methods.unpenalized import with_orthonormal_fallback
from jaxreg.solvers.audit import audit_bounded_correlations
from jaxreg.solvers.linear_programs import check_program_size, dantzig_path


def _solve(
    problem: Problem, path: Array, penalty_factor: Array | None, tol: Any, max_iter: Any
) -> Solution:
    coef, _, gap, n_iter, *_ = dantzig_path(problem, path, penalty_factor, max_iter)
    solution = Solution(coef, jnp.count_nonzero(coef, 1), gap <= tolerance(tol, gap), n_iter, gap)
    return with_doubts(solution, LASSO.pose(problem, penalty_factor), path, coef, tol, gap)


def _audit(
    rows: RowProblem, path: Array, coef: Array, penalty_factor: Array | None, tol: Any, **_: Any
) -> Array:
    posed = LASSO.pose(rows, penalty_factor)
    assert isinstance(posed.problem, RowProblem)
    return audit_bounded_correlations(
        posed.problem, posed.penalty, path, coef, tol, posed.may_be_free
    )


def _check(data: Data, *_: Mapping[str, Any]) -> None:
    rows, p = data.X.shape
    check_program_size("dantzig", min(rows, p), 2 * p, "Screen the columns first, or use lasso.")


_METHOD = with_orthonormal_fallback(
    Method(
        "dantzig",
        LAM,
        _solve,
        LASSO.default_path,
        (PENALTY_FACTOR, TOL, MAX_ITER),
        uses_gram=lambda rows, p: rows >= p,
        check=_check,
        audit=_audit,
        remedy="Raise max_iter or tol, or use float64.",
    )
)


@explains_keywords
def dantzig(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> Fit:
    """Minimises ‖β‖₁ subject to ‖X'(y − Xβ)‖∞/n ≤ lam, exactly, by the simplex method.

    The arguments not listed here, and the default grid, are those of `lasso`. `gap` is the largest
    of the linear program's relative duality gap and infeasibilities. There is no derivative.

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
    )

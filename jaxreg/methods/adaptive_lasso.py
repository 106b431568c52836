"""Zou's adaptive lasso (ESL 3.8.5)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import Argument
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.linalg import epsilon
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.methods.exact import ExactFamily
from jaxreg.methods.lasso import LASSO
from jaxreg.methods.sparse import Posed, scale_columns, uses_gram, without_excluded
from jaxreg.solvers.ridge import coefficients, ridge_system


def _pilot(problem: RowProblem, pilot_lam: Array | None) -> Array:
    """Ridge coefficients, which at λ = 0 are those of least squares with the least norm."""
    if pilot_lam is None:
        # The trace is the Bayes choice when signal and noise have the same variance.
        wide = jnp.count_nonzero(problem.diagonal) >= problem.row_count
        pilot_lam = jnp.where(wide, problem.diagonal.sum(), 0)
    return coefficients(ridge_system(problem), jnp.reshape(pilot_lam / problem.n, (1, 1)))[0, 0]


def adapted(
    problem: Any, nu: Array, pilot_lam: Array | None, penalty_factor: Array | None
) -> tuple[Any, Array]:
    """The lasso problem to solve, and its penalty factors."""
    problem, factor = without_excluded(problem, penalty_factor)
    size = jnp.abs(_pilot(problem, pilot_lam))
    # A pilot of zero, up to round-off, means an infinite penalty.
    counts = size * jnp.sqrt(problem.diagonal) > 4 * epsilon(size) * jnp.sqrt(problem.yy)
    kept = counts | (factor == 0) | (nu == 0)
    problem = scale_columns(problem, kept.astype(size.dtype))
    return problem, factor * jnp.where(counts, size, 1) ** -nu


def _solve(
    problem: Problem, path: Array, *, nu: Array, pilot_lam: Any, penalty_factor: Any, **options: Any
) -> Solution:
    problem, factor = adapted(problem, nu, pilot_lam, penalty_factor)
    if uses_gram(*problem.X.shape) and not options.get("careful"):
        problem = problem.as_gram()
    solution = LASSO.solve(problem, path, penalty_factor=factor, **options)
    # The audit's rows are reduced, which would move an ill-conditioned pilot.
    factors = jnp.where(problem.diagonal > 0, factor, jnp.inf)
    return solution._replace(evidence=(solution.evidence, factors))


def _audit(
    rows: RowProblem, path: Array, evidence: tuple[Array, Array], tol: Any, **_: Any
) -> Array:
    coef, factors = evidence
    return LASSO.audit(rows, path, coef, penalty_factor=factors, tol=tol)


def _pose(problem: Problem, nu: Array, pilot_lam: Any, penalty_factor: Any) -> Posed:
    problem, factor = adapted(problem, nu, pilot_lam, penalty_factor)
    posed = LASSO.pose(problem, penalty_factor=factor)
    return posed._replace(may_be_free=penalty_factor is not None)


_METHOD = LASSO.method(
    "adaptive_lasso",
    [Argument("nu", 0), Argument("pilot_lam", 0)],
    solve=_solve,
    default_path=ExactFamily(_pose).default_path,
    uses_gram=None,
    audit=_audit,
)


@explains_keywords
def adaptive_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    nu: Any = 1.0,
    pilot_lam: Any = None,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j| / |b_j|^nu, where b is a pilot fit to the same rows.

    The pilot is on the scale of the penalised columns, and derivatives pass through it. The
    arguments not listed here are those of `lasso`.

    Args:
        nu: The exponent; 0 gives the lasso.
        pilot_lam: The `lam` of a `ridge` pilot. By default the pilot is least squares if p < n,
            and otherwise ridge with `lam` equal to the sum of the columns' variances, which is p
            once they are standardised.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        nu=nu,
        pilot_lam=pilot_lam,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

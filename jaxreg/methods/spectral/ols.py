"""Least squares."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Fit, Method, Pads, RowProblem, Solution, Status, describe, prepare_rows
from jaxreg.designs import by_products
from jaxreg.inputs import Data, check_choice, explains_keywords
from jaxreg.linalg import divide_or_zero, epsilon, matmul, pivoted_factor, rank_tolerance, tolerance
from jaxreg.methods.spectral.iterative import iterative_ridge
from jaxreg.penalties import RidgeOnRss
from jaxreg.runtime import SMALL_ELEMENTS, is_eager
from jaxreg.shapes import Keywords, Options, Values
from jaxreg.solvers.spectral.refinement import Refined, refine
from jaxreg.solvers.spectral.ridge import coefficients, least_squares_system, mean_square

Solver = Literal["auto", "qr", "cholesky", "svd", "gram_schmidt"]
SOLVERS = ("auto", "qr", "cholesky", "svd", "gram_schmidt")
MAX_FACTOR_SIZE = 20_000
# Beyond this the factorisation may lose three digits, which repays refining its answer.
_ILL_CONDITIONED = 16
# A pivot this many times the rank tolerance is surely a direction.
_CLEAR = 30


@explains_keywords
def ols(
    X: Values,
    y: Values,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    solver: Solver = "auto",
) -> Fit:
    """Least squares; of the minimisers of RSS, the one with the smallest ‖β‖.

    Args:
        X: (n, p).
        y: (n,) or (n, K).
        weights: (n,), the number of times each row counts.
        intercept: Whether to fit one. It takes no part in the norm.
        solver: `"qr"`, `"cholesky"`, `"svd"` or `"gram_schmidt"` (ESL Algorithm 3.1). `"auto"` is
            Cholesky on large data and QR on small. Cholesky hands over to QR when X is ill
            conditioned, and all hand over to the SVD when it is rank deficient or wide.

    Returns:
        One model. `details["rank"]` is the rank of X, after centring if there is an intercept.

    >>> fit = ols([[0, 0], [1, 1], [2, 2]], [1, 3, 5])
    >>> print(fit.coef.round(6), fit.details["rank"])
    [1. 1.] 1
    """
    check_choice("solver", solver, SOLVERS)
    static = {"solver": solver}
    return _OLS(X, y, weights=weights, intercept=intercept, standardize=False, static=static)


def check_factor_size(data: Data, *_: object) -> None:
    """Refuses data whose factorisation would take hours."""
    rows, p = data.X.shape
    if min(rows, p) > MAX_FACTOR_SIZE and not by_products(data.X):
        raise ValueError(
            f"X is {rows:,} x {p:,}, too large to factorise: its rows or its columns must number "
            f'at most {MAX_FACTOR_SIZE:,}. Use jaxreg.elastic_net with solver="prox" instead.'
        )


def _check(data: Data, names: object, path: None, arguments: Options, static: Keywords) -> None:
    check_factor_size(data)
    # A small eager call compiles the SVD only once its columns have turned out to be dependent.
    rows, p = data.X.shape
    hopeful = is_eager() and p < rows and data.X.size <= SMALL_ELEMENTS
    static["any_rank"] = static["solver"] == "svd" or not hopeful


def _solve(problem: RowProblem, path: Array, solver: str, any_rank: bool) -> Solution:
    if problem.design.by_products:
        solution = iterative_ridge(problem, 0 * path, None, None)
        rank = jnp.round(solution.df / problem.y.shape[1])
        details = {**(solution.details or {}), "rank": rank.astype(jnp.int32)}
        return solution._replace(df=rank * problem.y.shape[1], details=details)
    system = least_squares_system(problem, solver, any_rank)
    lam, rank = jnp.zeros((1, 1), path.dtype), system.spectrum.rank
    # The Frobenius norm of the inverse, for unit columns; it is √p when they are orthogonal.
    inverse = jnp.linalg.norm(system.spectrum.directions * jnp.sqrt(problem.diagonal)[None])
    rows, p = problem.design.shape
    most = jnp.minimum(jnp.count_nonzero(problem.diagonal), jnp.count_nonzero(problem.w) - 1)
    solved = any_rank or (rank > 0) | (problem.diagonal.max() == 0)
    short = (rows <= p) & (rank < most.astype(rank.dtype))
    return Solution(
        doubtful=((inverse > _ILL_CONDITIONED * jnp.sqrt(rank)) | short) & solved,
        solved=solved,
        coef=coefficients(system, lam).mT,
        df=rank * problem.y.shape[1],
        mean_square=mean_square(system, lam).sum(1),
        details={"rank": rank.astype(jnp.int32)[None]},
    )


def _refined(data: Data, fit: Fit, intercept: bool) -> Fit:
    data, frozen = lax.stop_gradient((data, fit))
    problem = prepare_rows(data, intercept, standardize=False)[0]
    spectrum = least_squares_system(problem, "qr").spectrum
    weights = jnp.ones_like(problem.w) if data.weights is None else data.weights

    def one(output: tuple[Array, Array]) -> Refined:
        return refine(data.X, output[0], weights, spectrum.directions, intercept, output[1])

    coef, offset, rss, gain = lax.map(one, (data.y.T, frozen.coef[0].T))
    rounding = 4 * epsilon(coef) ** 2 * matmul(coef**2, problem.diagonal)
    solved = (gain <= tolerance(None, gain) * problem.yy + rounding).all()
    if len(data.X) <= data.X.shape[1]:
        # The least norm is in the data's units, in which a direction can drown in round-off.
        unit = problem.weighted()[0] * divide_or_zero(1, jnp.sqrt(problem.diagonal))[None]
        pivots = pivoted_factor(unit, problem.grain)[2]
        solved &= (pivots > _CLEAR * rank_tolerance(unit)).sum(dtype=gain.dtype) <= spectrum.rank
    # The values are the refined ones, and the derivatives are the factorisation's.
    return dataclasses.replace(
        fit,
        coef=coef.T[None] + (fit.coef - frozen.coef),
        intercept=offset[None] + (fit.intercept - frozen.intercept),
        rss=rss.sum() + (fit.rss - frozen.rss),
        status=jnp.where(solved, fit.status, Status.MAX_ITER.value).astype(fit.status.dtype),
    )


_OLS = Method(
    "ols",
    None,
    _solve,
    check=_check,
    retry={"any_rank": True},
    joint=True,
    differentiable=True,
    refine=_refined,
    penalty=RidgeOnRss.blank(),
    compressible=True,
    matrix_free=lambda options, X: X.by_products and options["solver"] == "auto",
    remedy="Use float64, or bring the columns to like scales.",
    pads=Pads.ROWS | Pads.COLUMNS,
)
describe(ols, _OLS)

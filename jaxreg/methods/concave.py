"""SCAD and MCP, which shrink large coefficients less than the lasso does."""

from typing import Any

from jax import Array

from jaxreg.core.arguments import Argument
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.problem import Problem
from jaxreg.methods.sparse import Posed, SparseFamily, without_excluded
from jaxreg.penalties.mcp import Mcp
from jaxreg.penalties.scad import Scad

SCAD_A = Argument("a", 2, ends="()")
MCP_GAMMA = Argument("gamma", 1, ends="()")


def pose_scad(problem: Problem, a: Array, penalty_factor: Array | None = None) -> Posed:
    """SCAD, without the excluded columns."""
    problem, factor = without_excluded(problem, penalty_factor)
    return Posed(problem, Scad(a, factor), may_be_free=penalty_factor is not None)


def pose_mcp(problem: Problem, gamma: Array, penalty_factor: Array | None = None) -> Posed:
    """MCP, without the excluded columns."""
    problem, factor = without_excluded(problem, penalty_factor)
    return Posed(problem, Mcp(gamma, factor), may_be_free=penalty_factor is not None)


_SCAD = SparseFamily(pose_scad).method("scad", [SCAD_A])
_MCP = SparseFamily(pose_mcp).method("mcp", [MCP_GAMMA])


@explains_keywords
def scad(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    a: Any = 3.7,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Finds a local minimum of RSS/(2n) + Σ J(|β_j|), with Fan and Li's penalty J.

    The slope of J is lam up to |β_j| = lam, and falls evenly to zero at a·lam. The objective is not
    convex: the fit is the stationary point reached by warm starts down from λ_max, or from `init`,
    so it can depend on the grid and the solver. `gap` is NaN, `tol` is on the relative violation
    of the first-order conditions, and `df` counts the nonzero coefficients.

    The arguments not listed here are those of `lasso`.

    Args:
        a: Above 2. The lasso is the limit as it grows.
        penalty_factor: Multiplies lam for each column.
        solver: "auto", "cd" or "prox".
    """
    return _SCAD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        a=a,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )


@explains_keywords
def mcp(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    gamma: Any = 3.0,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Finds a local minimum of RSS/(2n) + Σ J(|β_j|), with Zhang's minimax concave penalty J.

    The slope of J is lam at zero, and falls evenly to zero at gamma·lam. Everything else is as in
    `scad`.

    Args:
        gamma: Above 1. Hard thresholding is the limit as it falls, and the lasso as it grows.
    """
    return _MCP(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        gamma=gamma,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

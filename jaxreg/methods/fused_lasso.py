"""The fused lasso of Tibshirani, Saunders, Rosset, Zhu and Knight."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.problem import Problem
from jaxreg.methods.composite import Family, composite_method
from jaxreg.methods.elastic_net import L1_RATIO
from jaxreg.methods.sparse import Posed, without_excluded
from jaxreg.penalties.fused import Fused


def _pose(problem: Problem, l1_ratio: Array, penalty_factor: Array | None = None) -> Posed:
    problem, factor = without_excluded(problem, penalty_factor)
    # Constant and excluded columns go to the end, unlinked, so that their neighbours meet.
    order = jnp.argsort(problem.diagonal == 0)
    problem = problem.columns(order)
    link = (problem.diagonal[1:] > 0).astype(l1_ratio.dtype)
    penalty: Any = Fused(l1_ratio, jnp.broadcast_to(factor, order.shape)[order], link)
    return Posed(
        problem,
        penalty,
        may_be_free=penalty_factor is not None,
        to_solver=lambda coef: coef[order],
        from_solver=lambda coef: coef[:, jnp.argsort(order)],
    )


FUSED = Family(_pose)
_METHOD = composite_method("fused_lasso", "squared", [L1_RATIO])


@explains_keywords
def fused_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    l1_ratio: Any = 0.5,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·(l1_ratio·Σ |β_j| + (1 − l1_ratio)·Σ |β_{j+1} − β_j|).

    Neighbours are adjacent columns, passing over constant and excluded ones. It is the
    standardised coefficients that are fused; for equal ones in the data's units, pass
    `standardize=False`. `df` counts the non-zero runs, and `gap` is the relative optimality
    residual. The arguments not listed here are those of `lasso`.

    Args:
        l1_ratio: In [0, 1]. 1 gives the lasso, and 0 penalises only the differences.
        penalty_factor: (p,), multiplies each |β_j| but not the differences; inf excludes a column.
        solver: "auto" or "prox", which are the same.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"family": FUSED, "solver": solver},
        l1_ratio=l1_ratio,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

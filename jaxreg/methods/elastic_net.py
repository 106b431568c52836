"""The elastic net of Zou and Hastie (ESL 3.54)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import Argument, check_flag
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.linalg import divide_or_zero, epsilon
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem
from jaxreg.methods.exact import ExactFamily
from jaxreg.methods.sparse import Posed, without_excluded
from jaxreg.penalties.elastic_net import ElasticNet

L1_RATIO = Argument("l1_ratio", 0, 1, ends="[]")
BOUNDS = (
    Argument("lower", -math.inf, 0, ends="[]", shape="columns"),
    Argument("upper", 0, math.inf, ends="[]", shape="columns"),
)


def pose_elastic_net(
    problem: Problem,
    penalty_factor: Array | None = None,
    l1_ratio: Any = 1.0,
    lower: Array | None = None,
    upper: Array | None = None,
) -> Posed:
    """The elastic net on the problem's scale; by default, the lasso."""

    def scaled(bound: Array | None) -> Array | None:
        if bound is None:
            return None
        # The margin keeps a coefficient within its bound once its units are restored.
        finite = jnp.where(jnp.isinf(bound), 0, bound) * problem.scale * (1 - 2 * epsilon(bound))
        return jnp.where(jnp.isinf(bound), bound, finite)

    problem, factor = without_excluded(problem, penalty_factor)
    penalty = ElasticNet(l1_ratio, factor, scaled(lower), scaled(upper))
    return Posed(problem, penalty, may_be_free=penalty_factor is not None)


_FAMILY = ExactFamily(pose_elastic_net, shrinks_df=True, linear=False)


def _solve_corrected(problem: Problem, path: Array, **options: Any) -> Solution:
    solution = _FAMILY.solve(problem, path, **options)
    penalty = pose_elastic_net(problem, options["penalty_factor"], options["l1_ratio"]).penalty
    ridge = jax.vmap(penalty.face)(solution.coef, path).curvature
    extra, active = divide_or_zero(ridge, problem.diagonal), solution.coef != 0
    mean_extra = jnp.where(active, extra, 0).sum(1) / jnp.maximum(active.sum(1, extra.dtype), 1)
    coef, df = solution.coef * (1 + extra), solution.df * (1 + mean_extra)
    return solution._replace(coef=coef, df=df, mean_square=None)


_PLAIN = _FAMILY.method("elastic_net", (L1_RATIO, *BOUNDS))
_CORRECTED = _FAMILY.method("elastic_net", (L1_RATIO,), solve=_solve_corrected)


@explains_keywords
def elastic_net(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    l1_ratio: Any = 0.5,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    lower: Any = None,
    upper: Any = None,
    corrected: bool = False,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2).

    The arguments not listed here are those of `lasso`. `df` is the trace of the hat matrix on
    the nonzero coefficients.

    Args:
        l1_ratio: From 0, which is ridge, to 1, which is the lasso.
        penalty_factor: Multiplies both terms of each column's penalty.
        corrected: Undoes the double shrinkage, by multiplying each coefficient by 1 + λ₂. Here λ₂
            is lam·(1 − l1_ratio), times the column's penalty factor, over its mean square after
            any standardising. `gap` is that of the fit before the correction.
        solver: "auto", "cd", "prox", or "homotopy", which needs one run for each λ.
    """
    bounds = {"lower": lower, "upper": upper}
    if check_flag("corrected", corrected) and (lower is not None or upper is not None):
        raise ValueError("corrected=True could break lower or upper. Pass one or the other.")
    return (_CORRECTED if corrected else _PLAIN)(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        l1_ratio=l1_ratio,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
        **({} if corrected else bounds),
    )

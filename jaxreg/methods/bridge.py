"""Frank and Friedman's bridge regression (ESL 3.53)."""

from typing import Any

from jax import Array

from jaxreg.core.arguments import Argument
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.problem import Problem
from jaxreg.methods.composite import Family, composite_method
from jaxreg.methods.sparse import Posed, without_excluded
from jaxreg.penalties.bridge import Bridge


def _pose(problem: Problem, q: Array, penalty_factor: Array | None = None) -> Posed:
    problem, factor = without_excluded(problem, penalty_factor)
    penalty: Any = Bridge(q, factor)
    return Posed(problem, penalty, may_be_free=penalty_factor is not None)


Q = Argument("q", 0, ends="()")
BRIDGE = Family(_pose, shrinks_df=True)
_METHOD = composite_method("bridge", "squared", [Q])


@explains_keywords
def bridge(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    q: Any = 0.5,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j|^q.

    For q ≥ 1 the minimum is global, and `gap` is the relative optimality residual. Below 1 the
    minimum is local: no change in one coefficient lowers the objective, but another start or grid
    may find a better model. The arguments not listed here are those of `lasso`.

    Args:
        q: The exponent, above 0. 1 gives the lasso; above 1 no coefficient is set to zero.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"family": BRIDGE, "solver": solver},
        q=q,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

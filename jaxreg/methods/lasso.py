"""The lasso (ESL 3.52)."""

from typing import Any

from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.methods.elastic_net import BOUNDS, pose_elastic_net
from jaxreg.methods.exact import ExactFamily

LASSO = ExactFamily(pose_elastic_net)
_METHOD = LASSO.method("lasso", BOUNDS)


@explains_keywords
def lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    lower: Any = None,
    upper: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·‖β‖₁, where n is the sum of the weights.

    Args:
        X: (rows, p), an array or a data frame.
        y: (rows,), or (rows, K) for K separate fits.
        lam: A scalar or a vector. None gives 100 values from λ_max down.
        weights: (rows,). A weight of 2 equals repeating the row.
        intercept: Whether to fit an intercept, which is never penalised.
        standardize: Whether to penalise the columns as scaled to unit variance.
        penalty_factor: (p,), multiplies each column's penalty; 0 frees it and inf excludes it.
        lower, upper: Bounds on the coefficients, a scalar or (p,), with lower ≤ 0 ≤ upper.
        solver: "homotopy" (the exact path), "cd" (coordinate descent), "prox" (accelerated
            proximal gradient), or "auto" for the fastest at this shape.
        tol: The relative duality gap to reach: by default 1e-8 in float64 and 1e-4 in float32.
        max_iter: The most steps for each λ, by default 100,000; for the homotopy, the most knots.
        init: Coefficients to start from, shaped like one model's. The homotopy needs none.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        penalty_factor=penalty_factor,
        lower=lower,
        upper=upper,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

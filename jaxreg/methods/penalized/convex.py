"""The lasso (ESL 3.52) and its convex relatives (3.54, 3.80)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg.core import Fit, Problem, Solution
from jaxreg.inputs import check_flag
from jaxreg.linalg import divide_or_zero
from jaxreg.losses import Squared, load_loss
from jaxreg.methods.penalized.driver import (
    ONE_STAGE,
    Stages,
    describe_penalized,
    fit_penalized,
)
from jaxreg.methods.penalized.keywords import Shared, with_shared_keywords
from jaxreg.methods.penalized.solution import solve
from jaxreg.penalties import ElasticNet, Fused, GroupLasso, Lasso
from jaxreg.shapes import ByColumn, Grouping, Loaded, Number, OneOrMore, PerModel, Values


@with_shared_keywords
def lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    lower: ByColumn | None = None,
    upper: ByColumn | None = None,
    **options: Unpack[Shared],
) -> Fit:
    """Minimises RSS/(2n) + lam·‖β‖₁, where n is the sum of the weights.

    Another `loss` replaces RSS/(2n) by its weighted mean, so that `lam` is glmnet's.

    Args:
        X: (rows, p), an array or a data frame.
        y: (rows,), or (rows, K) for K separate fits; or what the `loss` takes.
        lam: A scalar or a vector. None gives `n_lam` values from λ_max down to `lam_min_ratio`
            times it: by default 1e-4, or 1e-2 if there are more columns than rows.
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
        loss: "squared", "huber", "absolute", "quantile", "logistic", "multinomial", "hinge",
            "squared_hinge", "exponential", "poisson", "gamma", "tweedie" or "cox"; a smooth
            function `(y, prediction) -> one value for each row`; or a `Loss`.
        offset: (rows,), added to the linear prediction.
        delta, quantile, power: Huber's threshold, in the units of y (1); the quantile (0.5); and
            Tweedie's power, between 1 and 2 (1.5).
        grouped: For "multinomial", whether a column is kept or dropped for all classes together.
        ties, strata: For "cox": "efron" (the default) or "breslow", and a label for each row.
    """
    own = {"lower": lower, "upper": upper}
    return fit_penalized("lasso", Lasso.blank(), (X, y, lam), {**options, **own})


@with_shared_keywords
def elastic_net(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    l1_ratio: Number = 0.5,
    lower: ByColumn | None = None,
    upper: ByColumn | None = None,
    corrected: bool = False,
    **options: Unpack[Shared],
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
    if check_flag("corrected", corrected) and (lower is not None or upper is not None):
        raise ValueError("corrected=True could break lower or upper. Pass one or the other.")
    if corrected and not isinstance(load_loss(options.get("loss", "squared")), Squared):
        raise ValueError("corrected=True undoes the shrinkage of least squares only.")
    own = {"l1_ratio": l1_ratio, "lower": lower, "upper": upper, "corrected": corrected}
    stages = _CORRECTED if corrected else ONE_STAGE
    return fit_penalized("elastic_net", ElasticNet.blank(), (X, y, lam), {**options, **own}, stages)


@with_shared_keywords
def group_lasso(
    X: Loaded,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    groups: Grouping | None = None,
    l1_ratio: Number = 0.0,
    group_weights: ByColumn | None = None,
    multitask: bool = False,
    **options: Unpack[Shared],
) -> Fit:
    """Minimises RSS/(2n) + lam·((1 − l1_ratio)·Σ √p_g·‖β_g‖ + l1_ratio·‖β‖₁).

    The arguments not listed here are those of `lasso`. `df` is the trace of ∂ŷ/∂y; with
    `multitask`, it counts the nonzero coefficients.

    Args:
        groups: A label for each column, in order or in a dict by column name; or a list or dict
            of lists of columns. Lists may overlap. β is then a sum of one vector for each group,
            each penalised by its own norms, so the support is a union of groups (the latent
            formulation of Jacob, Obozinski and Vert).
        l1_ratio: Above 0, coefficients within a chosen group may be zero too.
        group_weights: Replaces √p_g: a scalar, a dict by label, or a vector in the order of the
            sorted labels or of the lists. A weight of 0 leaves only the L1 term on its group.
        multitask: Whether a group spans all the columns of y, so that it is chosen for every
            output at once. `groups` then defaults to one for each column of X.
        penalty_factor: (p,). The penalty is taken of `penalty_factor * β`, so 0 frees a column and
            inf excludes it.
        solver: "auto", "cd" (block coordinate descent) or "prox".
    """
    if groups is None and not multitask and np.shape(lam) == np.shape(X)[1:]:  # type: ignore[arg-type]
        raise TypeError("The third argument is lam. Pass the columns' labels by name, as groups=.")
    own = {
        "groups": groups,
        "l1_ratio": l1_ratio,
        "group_weights": group_weights,
        "multitask": multitask,
    }
    return fit_penalized("group_lasso", GroupLasso.blank(), (X, y, lam), {**options, **own})


@with_shared_keywords
def fused_lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    l1_ratio: Number = 0.5,
    **options: Unpack[Shared],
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
    return fit_penalized(
        "fused_lasso", Fused.blank(), (X, y, lam), {**options, "l1_ratio": l1_ratio}
    )


def _solve_corrected(problem: Problem, path: PerModel, **options: Any) -> Solution:
    solution = solve(problem, path, **options)
    penalty = options["penalty"].posed_on(problem, options["penalty_factor"]).penalty
    ridge = jax.vmap(penalty.face)(solution.coef, path).curvature
    extra, active = divide_or_zero(ridge, problem.diagonal[None]), solution.coef != 0
    mean_extra = jnp.where(active, extra, 0).sum(1) / jnp.maximum(active.sum(1, extra.dtype), 1)
    coef, df = solution.coef * (1 + extra), solution.df * (1 + mean_extra)
    return solution._replace(coef=coef, df=df, mean_square=None)


_CORRECTED = Stages(_solve_corrected)

describe_penalized(lasso, Lasso)
describe_penalized(elastic_net, ElasticNet)
describe_penalized(group_lasso, GroupLasso)
describe_penalized(fused_lasso, Fused)

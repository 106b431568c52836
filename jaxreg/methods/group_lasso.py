"""The group lasso (ESL 3.80), with its sparse, overlapping and multi-task forms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core.arguments import Argument, check_flag
from jaxreg.core.arrays import column_names
from jaxreg.core.data import load_data
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.problem import Problem
from jaxreg.methods.elastic_net import L1_RATIO
from jaxreg.methods.groups import Groups, load_groups
from jaxreg.methods.sparse import Posed, SparseFamily, scale_columns
from jaxreg.penalties.group import GroupLasso


def pose_group_lasso(
    problem: Problem,
    groups: Groups,
    l1_ratio: Array,
    group_weights: Array | None = None,
    penalty_factor: Array | None = None,
) -> Posed:
    """The group lasso, with a copy of each column for each group that holds it."""
    p, dtype, outputs = len(problem.diagonal), problem.diagonal.dtype, problem.yy.shape
    labels, sizes, columns = groups
    weights = jnp.sqrt(sizes.astype(dtype)) if group_weights is None else group_weights
    weights = (1 - l1_ratio) * jnp.broadcast_to(weights, sizes.shape)
    l1, stretch, copies = l1_ratio, jnp.ones(len(labels), dtype), jnp.ones(len(labels), dtype)
    if columns is not None:
        problem, copies = problem.columns(columns), jnp.zeros(p, dtype).at[columns].add(1)[columns]
    if penalty_factor is not None:
        # Penalising factor·β is penalising the coefficient of the column over its factor. Free
        # columns leave their groups for one more, of weight 0.
        factor = jnp.broadcast_to(penalty_factor, p)[slice(None) if columns is None else columns]
        free = factor == 0
        stretch = 1 / jnp.where(free, 1, factor)
        problem = scale_columns(problem, stretch)
        slope = l1_ratio + jnp.where(sizes == 1, weights, 0)[labels]
        l1 = jnp.tile(jnp.where(free, jnp.where(free, factor, 0) * slope, l1_ratio), outputs)
        labels, weights = jnp.where(free, len(weights), labels), jnp.pad(weights, (0, 1))

    def to_solver(coef: Array) -> Array:
        members = coef.T if columns is None else coef.T[..., columns]
        return (members / (copies * jnp.where(stretch > 0, stretch, 1))).ravel()

    def from_solver(flat: Array) -> Array:
        coef = flat.reshape(len(flat), *outputs, -1) * stretch
        if columns is not None:
            coef = jnp.zeros((*coef.shape[:-1], p), dtype).at[..., columns].add(coef)
        return jnp.moveaxis(coef, -1, 1)

    may_be_free = penalty_factor is not None or group_weights is not None
    penalty = GroupLasso(jnp.tile(labels, outputs), weights, l1)
    return Posed(problem, penalty, may_be_free, to_solver, from_solver)


GROUP_ARGUMENTS = L1_RATIO, Argument("group_weights", 0, shape="any")
_SEPARATE = SparseFamily(pose_group_lasso, shrinks_df=True).method("group_lasso", GROUP_ARGUMENTS)
_MULTITASK = SparseFamily(pose_group_lasso, joint=True).method("group_lasso", GROUP_ARGUMENTS)


@explains_keywords
def group_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    groups: Any = None,
    l1_ratio: Any = 0.0,
    group_weights: Any = None,
    multitask: bool = False,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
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
    shape: Any = getattr(X, "shape", ())
    p = shape[1] if len(shape) == 2 else load_data(X, y)[0].X.shape[1]
    if check_flag("multitask", multitask) and groups is None:
        groups = np.arange(p)
    if groups is None and np.shape(lam) == (p,):
        raise TypeError("The third argument is lam. Pass the columns' labels by name, as groups=.")
    groups, group_weights = load_groups(groups, group_weights, column_names(X), p)
    return (_MULTITASK if multitask else _SEPARATE)(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        groups=groups,
        l1_ratio=l1_ratio,
        group_weights=group_weights,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )

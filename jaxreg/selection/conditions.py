"""Checks a fit against its method's first-order conditions, from the data alone."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import loops
from jaxreg.core.arguments import Argument, check_flag
from jaxreg.core.arrays import column_names
from jaxreg.core.data import Data, check_values, load_data
from jaxreg.core.fit import Fit
from jaxreg.core.labels import align_matrix, align_to_columns
from jaxreg.core.linalg import epsilon, matmul, sum_over_rows
from jaxreg.core.prepare import prepare_rows
from jaxreg.core.problem import RowProblem
from jaxreg.core.program import in_precision, without_derivative
from jaxreg.methods.adaptive_lasso import adapted
from jaxreg.methods.elastic_net import BOUNDS
from jaxreg.methods.groups import load_groups
from jaxreg.methods.penalized import load_loss, load_penalty
from jaxreg.methods.sparse import PENALTY_FACTOR, Posed
from jaxreg.penalties.base import PiecewiseSmooth
from jaxreg.penalties.losses import Loss, Quantile, Squared
from jaxreg.solvers.quadratic import flat_correlation

_RIDGE = {"penalty_matrix": None, "output_factor": None}
# For each method: its penalty, and the options that it has besides that penalty's.
CHECKED_METHODS: dict[str, tuple[str, Mapping[str, Any]]] = {
    **{name: (name, {}) for name in ("lasso", "scad", "mcp", "fused_lasso", "bridge")},
    **dict.fromkeys(("ols", "ridge", "ridge_by_df", "ridge_by_bound"), ("ridge", _RIDGE)),
    **dict.fromkeys(("lasso_by_fraction", "lasso_by_bound"), ("lasso", {})),
    "lar": ("lasso", {"variant": "lar"}),
    "elastic_net": ("elastic_net", {"corrected": False}),
    "group_lasso": ("group_lasso", {"multitask": False}),
    "adaptive_lasso": ("lasso", {"nu": 1.0, "pilot_lam": None}),
    "penalized": ("lasso", {"loss": "squared", "penalty": "lasso"}),
}
_SOLVER_OPTIONS = frozenset({"solver", "tol", "max_iter", "max_steps", "init"})
_FOR_EACH_COLUMN = {argument.name: argument for argument in (PENALTY_FACTOR, *BOUNDS)}


class _Conditions(NamedTuple):
    """Which conditions to check, as a key for compilation."""

    pose: Callable[..., Posed]
    intercept: bool
    standardize: bool
    joint: bool
    ridge: bool
    least_angle: bool


def optimality(
    fit: Fit,
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    **options: Any,
) -> Array:
    """How far each model is from its method's first-order conditions: 0 at an exact solution.

    The residual is recomputed from the rows and ignores the fit's `gap` and `status`. It is the
    largest part of the loss's gradient that the penalty does not balance, for any column or the
    intercept, over the standard deviations of that column and of y. So it has no units, and a
    duality gap of ε allows it to be about √ε. For a non-convex penalty, 0 means a stationary point.

    It raises for a fit that has no such conditions: the subset, stagewise and derived-direction
    methods, `relaxed_lasso`, and those whose check would need dual variables (`dantzig`,
    overlapping groups, the absolute and quantile losses).

    Args:
        fit: One model or a path. The result has `fit.shape`, and is the worst over outputs.
        X, y, weights, intercept, standardize, **options: Those that `fit` was made with. A fit does
            not remember them, and other ones give a large residual.

    >>> from jaxreg import ridge
    >>> X, y = [[-1.0], [1.0]], [-2.0, 2.0]
    >>> print(optimality(ridge(X, y, 2.0), X, y) < 1e-12)
    True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as cv.best, not a {type(fit).__name__}.")
    data, names = load_data(X, y, weights)
    check_values(data, names)
    _check_match(fit, data, names)
    if options.get("output_factor") is not None:
        options["output_factor"] = align_to_columns(
            "output_factor", options["output_factor"], column_names(y), "y"
        )
    pose, loss, options = _resolve(fit.method, options, names or fit.names, data)
    conditions = _Conditions(
        pose,
        check_flag("intercept", intercept),
        check_flag("standardize", standardize),
        joint=check_flag("multitask", options.pop("multitask", False)),
        ridge=CHECKED_METHODS[fit.method][0] == "ridge",
        least_angle=options.pop("variant", None) == "lar",
    )
    return _residuals(conditions, fit, data, loss, options)


def _check_match(fit: Fit, data: Data, names: Sequence[str] | None) -> None:
    expected = (*fit.shape, data.X.shape[1], *data.y.shape[1:])
    if fit.coef.shape != expected:
        raise ValueError(
            f"X and y imply coefficients of shape {expected}, but the fit's have {fit.coef.shape}."
        )
    if names and fit.names and tuple(names) != fit.names:
        raise ValueError("X must have the fit's columns, in its order. Pass X[list(fit.names)].")


def _refuse(what: str, reason: str) -> ValueError:
    return ValueError(
        f"optimality cannot check {what}: {reason}. See the fit's status and gap instead."
    )


def _resolve(
    method: str, given: Mapping[str, Any], names: Sequence[str] | None, data: Data
) -> tuple[Callable[..., Posed], Loss, dict[str, Any]]:
    """The function that poses the penalty, the loss, and the other options as arrays."""
    if method not in CHECKED_METHODS:
        raise _refuse(method, "it has no first-order conditions in the coefficients alone")
    penalty, own = CHECKED_METHODS[method]
    chosen = {**own, **{name: given[name] for name in given.keys() & own.keys()}}
    loss, of_loss = load_loss(chosen.pop("loss", "squared"))
    family, of_penalty = load_penalty(chosen.pop("penalty", penalty), given.get("penalty_factor"))
    options = {"penalty_factor": None, **of_loss, **of_penalty, **chosen}
    for name in given.keys() - own.keys() - _SOLVER_OPTIONS:
        if name not in options:
            raise TypeError(f"{method} has no option {name!r}.")
        options[name] = given[name]
    if isinstance(loss, Quantile):
        raise _refuse("this loss", "its gradient at a zero residual is a dual variable")
    if options.pop("corrected", False):
        raise _refuse("a corrected elastic net", "the correction moves it off the optimum")
    if options.get("variant", "lar") not in ("lar", "lasso"):
        raise _refuse("a stagewise path", "its conditions depend on the steps before")

    p = data.X.shape[1]
    if "groups" in options:
        by_column = options["groups"] is None and options.get("multitask")
        options["groups"], options["group_weights"] = load_groups(
            list(range(p)) if by_column else options["groups"], options["group_weights"], names, p
        )
        if options["groups"].columns is not None:
            raise _refuse("overlapping groups", "the fit does not say how they share a column")
    if "penalty_matrix" in options:
        options["penalty_matrix"] = align_matrix("penalty_matrix", options["penalty_matrix"], names)
    for name in options.keys() - {"groups", "penalty", "multitask", "variant"}:
        if options[name] is not None:
            argument = _FOR_EACH_COLUMN.get(name, Argument(name, ends="[]", shape="any"))
            options[name] = argument.load(options[name], data.X.dtype, names, p)
            argument.check(options[name], names)
    if of_loss:
        loss = dataclasses.replace(loss, **{name: options.pop(name) for name in of_loss})
    return family.pose, loss, options


@functools.partial(jax.jit, static_argnums=0)
def _residuals(
    conditions: _Conditions, fit: Fit, data: Data, loss: Loss, options: dict[str, Any]
) -> Array:
    fit, data, loss, options = without_derivative("optimality", (fit, data, loss, options))

    def of_models(models: Fit) -> Array:
        return _of_models(conditions, models, data, loss, dict(options))

    models = (
        fit[np.unravel_index(np.arange(fit.status.size), fit.shape)] if fit.shape else fit[None]
    )
    return loops.in_pieces(of_models, models, data.y.size, data.X.size).reshape(fit.shape)


def _of_models(
    conditions: _Conditions, fit: Fit, data: Data, loss: Loss, options: dict[str, Any]
) -> Array:
    (rows, p), dtype, models = data.X.shape, data.X.dtype, fit.status.size
    loss, data = in_precision(loss, dtype), data._replace(y=data.y.reshape(rows, -1))
    problem, units = prepare_rows(data, conditions.intercept, conditions.standardize)
    coef = fit.coef.astype(dtype).reshape(models, p, -1)
    offset = fit.intercept.astype(dtype).reshape(models, -1) + matmul(units.x_mean, coef)
    rounding = 4 * epsilon(fit.coef) * (matmul(abs(units.x_mean), abs(coef)) + abs(units.y_mean))
    coef *= problem.scale[:, None]

    lam = fit.details.get("lam", fit.param).astype(dtype).reshape(models, -1)
    if (output_factor := options.pop("output_factor", None)) is not None:
        lam *= output_factor
    if conditions.ridge:
        # Ridge is on the scale of RSS, and reports an infinite λ for the null model.
        lam = jnp.minimum(lam / problem.n, float(jnp.finfo(dtype).max) ** 0.5)
    lam = jnp.broadcast_to(lam, offset.shape)

    linear = matmul(problem.X, coef)
    if isinstance(loss, Squared):
        score = problem.y - linear - (offset - units.y_mean)[:, None]
    else:
        slope = jax.grad(lambda prediction, y: loss.value(y, prediction).sum())
        score = -jax.vmap(jax.vmap(slope, 1, 1), (0, None))(linear + offset[:, None], data.y)
        score = jnp.where(problem.w[:, None] > 0, score, 0)
    mean_score = jnp.abs(sum_over_rows(score.mT, problem.w))
    excess = jnp.maximum(mean_score - rounding, 0) * conditions.intercept
    # Least squares on this response has the loss's gradient at the fit.
    working = linear + score

    def of_output(k: Array) -> Array:
        worst = _worst_column(conditions, problem.output(k), dict(options))
        return jax.vmap(worst)(working[..., k], coef[..., k], lam[:, k])

    size = problem.yy
    if conditions.joint:
        columns = jax.vmap(_worst_column(conditions, problem, options))(working, coef, lam[:, 0])
        columns, size = columns[:, None], size.mean()
    else:
        columns = loops.map_batch(of_output, jnp.arange(len(size))).T
    residual = (jnp.maximum(excess, columns) / _root_or_one(size)).max(1)
    known = units.valid & jnp.isfinite(offset).all(1)
    return jnp.where(known, residual, jnp.nan).reshape(fit.shape)


def _worst_column(
    conditions: _Conditions, problem: RowProblem, options: dict[str, Any]
) -> Callable[[Array, Array, Array], Array]:
    """The largest imbalance over a column's spread, given a working response, `coef` and λ."""
    matrix = options.pop("penalty_matrix", None)
    if "nu" in options:
        pilot = options.pop("nu"), options.pop("pilot_lam"), options["penalty_factor"]
        kept, factor = adapted(problem, *pilot)
        options["penalty_factor"] = jnp.where(kept.diagonal > 0, factor, jnp.inf)

    def worst(working: Array, coef: Array, lam: Array) -> Array:
        posed = conditions.pose(problem._replace(y=working), **options)
        coef, diagonal = posed.to_solver(coef), jnp.tile(posed.problem.diagonal, problem.yy.size)
        correlation = flat_correlation(posed.problem, coef)
        if matrix is not None:
            pull, stiffness = matmul(matrix + matrix.T, coef) / 2, jnp.diagonal(matrix)
            share = diagonal / jnp.where(diagonal > 0, diagonal + lam * stiffness, 1)
            imbalance = (correlation - lam * pull) * share
        elif conditions.least_angle:
            above = jnp.abs(correlation) - lam
            imbalance = jnp.where(coef != 0, above, jnp.maximum(above, 0))
        else:
            imbalance = _imbalance(posed.penalty, coef, correlation, lam, diagonal)
        return (jnp.abs(imbalance) / _root_or_one(diagonal)).max()

    return worst


def _imbalance(penalty: Any, coef: Array, correlation: Array, lam: Array, diagonal: Array) -> Array:
    """The move of one proximal-gradient step, over its length.

    Unlike the distance to the subdifferential, it forgives a coefficient that restoring its units
    has moved just off a bound or a tie.
    """
    if isinstance(penalty, PiecewiseSmooth):
        if not penalty.convex:
            return penalty.violation(coef, correlation, lam)
        curvature = penalty.pooled(diagonal)
    else:
        curvature = diagonal if penalty.separable and penalty.convex else diagonal.sum()
    curvature = jnp.where(curvature > 0, curvature, 1)
    move = coef - penalty.prox(coef + correlation / curvature, lam, 1 / curvature)
    # A step shared with far larger columns is so short that round-off hides this much.
    hidden = epsilon(coef) * jnp.abs(coef) * jnp.maximum(curvature - diagonal, 0)
    return jnp.abs(move) * curvature + hidden


def _root_or_one(square: Array) -> Array:
    return jnp.sqrt(jnp.where(square > 0, square, 1))

"""Checks a fit against its method's first-order conditions, from the data alone."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, RowProblem, Units, prepare_rows, without_stale_parts
from jaxreg.designs import Standardized
from jaxreg.inputs import (
    Argument,
    Data,
    Forgotten,
    align_matrix,
    align_to_columns,
    along_path,
    check_flag,
    check_values,
    column_names,
    is_static,
    load_data,
    with_fields,
    with_options,
)
from jaxreg.linalg import epsilon, matmul, sum_over_rows
from jaxreg.losses import (
    Hinge,
    Kinked,
    Squared,
    is_coupled,
    load_by_row,
    load_loss,
    load_response,
    reading,
)
from jaxreg.methods.penalized.routes import Route, follow_route
from jaxreg.methods.penalized.solution import Setup, is_joint, pose, set_out
from jaxreg.methods.penalized.two_stage import Adaptive
from jaxreg.penalties import (
    PENALTIES,
    PENALTY_ARGUMENTS,
    Lasso,
    LeastAngle,
    PiecewiseSmooth,
    Regularizer,
    RidgeOnRss,
    load_group_options,
    load_penalty,
)
from jaxreg.runtime import in_pieces, in_precision, map_batch, program, without_derivative
from jaxreg.shapes import Keywords, Options, Scalar, Values
from jaxreg.solvers.descent.quadratic import flat_correlation
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.multipliers import null_slopes

_SOLVER_OPTIONS = frozenset(
    {"solver", "tol", "max_iter", "max_steps", "init", "n_lam", "lam_min_ratio"}
)
# A fit from the first release, or one that a user has built, has only its name to go by.
_BY_NAME: dict[str, type[Regularizer]] = {
    **{name: PENALTIES[name] for name in PENALTIES.keys() - {"ridge", "sup_norm"}},
    **dict.fromkeys(("ols", "ridge", "ridge_by_df", "ridge_by_bound"), RidgeOnRss),
    **dict.fromkeys(("lasso_by_fraction", "lasso_by_bound", "penalized"), Lasso),
    "lar": LeastAngle,
    "adaptive_lasso": Adaptive,
}


def optimality(
    fit: Fit,
    X: Values,
    y: Values,
    *,
    weights: Values | None = None,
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
    methods, `relaxed_lasso`, and those whose check would need dual variables (`dantzig` and
    overlapping groups). For a loss with a kink, the slopes of the rows on it are solved for.

    Args:
        fit: One model or a path. The result has `fit.shape`, and is the worst over outputs.
        X, y, weights, intercept, standardize, **options: Those that `fit` was made with. It
            remembers only its loss and penalty, with their scalars. Others give a large residual.

    >>> from jaxreg import ridge
    >>> X, y = [[-1.0], [1.0]], [-2.0, 2.0]
    >>> print(optimality(ridge(X, y, 2.0), X, y) < 1e-12)
    True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as cv.best, not a {type(fit).__name__}.")
    loss = load_loss(options["loss"]) if "loss" in options else fit.loss or Squared()
    y = load_response(loss, y, weights, fit.labels).y
    options |= load_by_row(options, X, y)
    kinked = isinstance(loss, Kinked | Hinge)
    for name, needed in ("offset", fit.has_offset), ("strata", getattr(loss, "stratified", False)):
        if needed and options.get(name) is None:
            raise TypeError(f"This fit was made with {name}=. Pass it again.")
    data, names = load_data(X, y, weights, lambda X: not (X.by_products and kinked))
    check_values(data, names)
    if options.get("output_factor") is not None:
        options["output_factor"] = align_to_columns(
            "output_factor", options["output_factor"], column_names(y), "y"
        )
    fit = _with_parts(fit, options)
    _check_match(fit, data, names)
    given = _load_options(fit, options, names or fit.names, data)
    assert isinstance(fit.penalty, Regularizer)
    if refusal := with_options(fit.penalty, given).unverifiable:
        raise _refuse(*refusal)
    for name in "loss", "penalty":
        part = getattr(fit, name)
        static = {key: given.pop(key) for key in list(given) if is_static(part, key)}
        fit = dataclasses.replace(fit, **{name: with_fields(part, static)})
        given |= {name: with_fields(given[name], static)} if name in given else {}
    centred = check_flag("intercept", intercept) or not loss.has_intercept
    flags = centred, check_flag("standardize", standardize)
    return _residuals(flags, fit, data, given)


def _refuse(what: str, reason: str) -> ValueError:
    return ValueError(
        f"optimality cannot check {what}: {reason}. See the fit's status and gap instead."
    )


def _with_parts(fit: Fit, options: Keywords) -> Fit:
    """`fit` with the loss and the penalty to check. Given ones also stay in `options`."""
    loss, penalty = without_stale_parts(fit).loss, without_stale_parts(fit).penalty
    if loss is None:
        loss, penalty = Squared(), _BY_NAME[fit.method].blank() if fit.method in _BY_NAME else None
    if penalty is None:
        raise _refuse(fit.method, "it has no first-order conditions in the coefficients alone")
    if "loss" in options:
        options["loss"] = load_loss(options["loss"])
        loss = along_path(options["loss"], fit.shape)
    if "penalty" in options:
        options["penalty"] = load_penalty(options["penalty"], options.get("penalty_factor"))
        penalty = along_path(options["penalty"], fit.shape)
    for name, part in ("loss", loss), ("penalty", penalty):
        lost = any(isinstance(value, Forgotten) for value in (part, *vars(part).values()))
        if lost and name not in options:
            raise TypeError(f"The fit could not keep all of its {name}. Pass it again, as {name}=.")
    return dataclasses.replace(fit, loss=loss, penalty=penalty)


def _check_match(fit: Fit, data: Data, names: Sequence[str] | None) -> None:
    one_output = fit.loss is not None and fit.loss.couples_rows and not fit.loss.couples_outputs
    expected = (*fit.shape, data.X.shape[1], *(() if one_output else data.y.shape[1:]))
    if fit.coef.shape != expected:
        raise ValueError(
            f"X and y imply coefficients of shape {expected}, but the fit's have {fit.coef.shape}."
        )
    if names and fit.names and tuple(names) != fit.names:
        raise ValueError("X must have the fit's columns, in its order. Pass X[list(fit.names)].")


def _load_options(fit: Any, options: Options, names: Sequence[str] | None, data: Data) -> Keywords:
    """Those options that state the objective, as arrays."""
    given, p = {k: v for k, v in options.items() if k not in _SOLVER_OPTIONS}, data.X.shape[1]
    known = {
        "loss",
        "penalty",
        "penalty_factor",
        "offset",
        *fit.loss.option_names,
        *fit.penalty.option_names,
    }
    for name in given.keys() - known:
        raise TypeError(f"{fit.method} has no option {name!r}.")
    if "groups" in known:
        given |= load_group_options({"multitask": fit.penalty.multitask} | given, names, p)
    if "penalty_matrix" in given:
        given["penalty_matrix"] = align_matrix("penalty_matrix", given["penalty_matrix"], names)
    ranges = {argument.name: argument for argument in PENALTY_ARGUMENTS}
    for name in given.keys() - {"groups", "loss", "penalty"}:
        if given[name] is not None and not any(
            is_static(part, name) for part in (fit.loss, fit.penalty)
        ):
            argument = ranges.get(name, Argument(name, ends="[]", shape="any"))
            given[name] = argument.load(given[name], data.X.dtype, names, p)
            argument.check(given[name], names)
    return given


@program("flags")
def _residuals(flags: tuple[bool, bool], fit: Fit, data: Data, given: Options) -> Array:
    fit, data, given = without_derivative("optimality", (fit, data, given))
    stated = given.get("loss", fit.loss)
    data = reading(stated.blank(), data, given.get("offset"))[1] if stated.is_built_in else data
    data = data._replace(y=data.y.reshape(len(data.y), -1))
    problem, units = prepare_rows(data, *flags)
    if getattr(fit.penalty, "reads_rows", False):
        # Each model may leave out other columns, which must not cost each a copy of X.
        problem = problem._replace(design=Standardized(problem.design, jnp.ones_like(units.scale)))
    models = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(fit.shape) :]), fit)
    of_model = functools.partial(_of_model, problem, units, data.y, flags[0], given)
    if problem.design.by_products:
        return map_batch(of_model, models).reshape(fit.shape)
    return in_pieces(jax.vmap(of_model), models, data.y.size, data.X.size).reshape(fit.shape)


def _of_model(
    problem: RowProblem, units: Units, y: Array, intercept: bool, given: Options, fit: Any
) -> Scalar:
    dtype, factor = y.dtype, given.get("penalty_factor")
    loss, penalty = (
        with_options(in_precision(given.get(name, getattr(fit, name)), dtype), given)
        for name in ("loss", "penalty")
    )
    coef = fit.coef.astype(dtype).reshape(len(units.scale), -1)
    offset = fit.intercept.astype(dtype).reshape(-1) + matmul(units.x_mean, coef)
    y_mean = units.y_mean[: len(offset)]
    rounding = 4 * epsilon(fit.coef) * (matmul(abs(units.x_mean), abs(coef)) + abs(y_mean))
    coef *= problem.scale[:, None]

    lam = fit.details.get("lam", fit.param).astype(dtype).reshape(-1)
    if isinstance(penalty, RidgeOnRss):
        lam *= 1 if penalty.output_factor is None else penalty.output_factor
        # Ridge reports an infinite λ for the null model.
        lam = jnp.minimum(lam / problem.n, float(jnp.finfo(dtype).max) ** 0.5)
    lam = jnp.broadcast_to(lam, offset.shape)

    linear, slack, each = problem.design.fitted(coef.T), 0 * lam, None
    intercept &= loss.has_intercept
    if isinstance(loss, Squared):
        score = problem.y.T - linear - (offset - y_mean)[:, None]
    else:
        rows = problem._replace(y=y)
        stated = {
            "loss": loss,
            "fits_offset": intercept,
            "penalty_factor": factor,
            "offset": given.get("offset"),
        }

        def scores(k: Scalar | None) -> tuple[Array, Scalar, Regularizer]:
            own = rows if k is None else rows.output(k)
            setup = set_out(own, penalty=penalty, **stated)
            prediction = linear + offset[:, None] if k is None else linear[k] + offset[k]
            return *_scores(
                setup, prediction - setup.center, lam[0], coef[:, 0 if k is None else k]
            ), setup.penalty

        if is_coupled(loss):
            score, slack, penalty = scores(None)
        else:
            score, slack, each = map_batch(scores, jnp.arange(len(offset)))
    excess = jnp.maximum(jnp.abs(sum_over_rows(score, problem.w)) - rounding, 0) * int(intercept)
    # Least squares on this response has the loss's gradient at the fit.
    working = (linear + score).T

    def of_output(k: Scalar) -> Scalar:
        own = penalty if each is None else jax.tree.map(lambda leaf: leaf[k], each)
        if each is None and problem.design.by_products:
            squared = {"fits_offset": intercept, "penalty_factor": factor, "offset": None}
            own = set_out(problem.output(k), loss=loss, penalty=own, **squared).penalty
        posed = own.posed_on(problem.output(k), factor)
        return _worst_column(penalty, posed, working[:, k], coef[:, k], lam[k])

    if is_joint(loss, penalty):
        model = coef if penalty.joins_outputs or loss.couples_outputs else coef[:, 0]
        columns = _worst_column(
            penalty, pose(problem, loss, penalty, factor), working, model, lam[0]
        )
        size = jnp.ones_like(lam[0]) if loss.couples_rows else problem.yy.mean()
    else:
        columns, size = map_batch(of_output, jnp.arange(len(offset))), problem.yy
        size = jnp.ones_like(size) if isinstance(loss, Kinked) else size
    residual = (jnp.maximum(excess, columns) / _root_or_one(size)).max()
    residual = jnp.maximum(residual, jnp.max(slack))
    return jnp.where(units.valid & jnp.isfinite(offset).all(), residual, jnp.nan)


def _scores(setup: Setup, prediction: Array, lam: Scalar, coef: Array) -> tuple[Array, Scalar]:
    """Each row's negative slope, and for a kinked loss how far those are from being its slopes."""
    task, smooth = setup.task, setup.task.smooth
    if not isinstance(task.loss, Kinked):
        slope = smooth.derivatives(smooth.where_weighted(prediction))[0]
        return smooth.where_weighted(-slope), jnp.where(setup.valid, 0 * lam, jnp.nan)
    # Any solution's slopes certify every other, and wrong ones certify nothing.
    start = setup.posed.to_solver(coef)
    slopes = follow_route(Route.MULTIPLIERS, task, lam[None], start, Settings()).slopes
    assert slopes is not None
    score, residual = jnp.clip(-slopes[0], *task.loss.slopes()), task.problem.y - prediction
    null = smooth.mean_loss(smooth.level(null_slopes(task.problem, task.loss, task.intercept)[0]))
    slack = smooth.mean_loss(prediction) - smooth.average(score * residual)
    return score, jnp.where(setup.valid, slack / jnp.where(null > 0, null, 1), jnp.nan)


def _worst_column(
    stated: Regularizer, posed: Any, working: Array, coef: Array, lam: Scalar
) -> Scalar:
    """The largest imbalance over a column's spread."""
    problem, coef = posed.problem._replace(y=working), posed.to_solver(coef)
    correlation = flat_correlation(problem, coef)
    diagonal = jnp.tile(problem.diagonal, problem.yy.size)
    if isinstance(stated, RidgeOnRss) and (matrix := stated.penalty_matrix) is not None:
        pull, stiffness = matmul(matrix + matrix.T, coef) / 2, jnp.diagonal(matrix)
        share = diagonal / jnp.where(diagonal > 0, diagonal + lam * stiffness, 1)
        imbalance = (correlation - lam * pull) * share
    elif isinstance(stated, LeastAngle) and stated.variant == "lar":
        above = jnp.abs(correlation) - lam
        imbalance = jnp.where(coef != 0, above, jnp.maximum(above, 0))
    else:
        imbalance = _imbalance(posed.penalty, coef, correlation, lam, diagonal)
    return (jnp.abs(imbalance) / _root_or_one(diagonal)).max()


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

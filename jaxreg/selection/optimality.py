"""Checks a fit against its method's first-order conditions, from the data alone."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit
from jaxreg.linalg import epsilon, matmul, sum_over_rows
from jaxreg.losses import (
    Kinked,
    Squared,
    is_coupled,
)
from jaxreg.methods.penalized.routes import Route, follow_route
from jaxreg.methods.penalized.solution import Setup, is_joint, pose, set_out
from jaxreg.penalties import (
    LeastAngle,
    PiecewiseSmooth,
    Regularizer,
    RidgeOnRss,
)
from jaxreg.runtime import in_pieces, map_batch, program, without_derivative
from jaxreg.selection.restated import Flags, Prepared, Stated, flattened, restate
from jaxreg.shapes import Options, Scalar, Values
from jaxreg.solvers.descent.quadratic import flat_correlation
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.multipliers import null_slopes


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
    options |= {"intercept": intercept, "standardize": standardize}
    return _residuals(*restate(fit, (X, y, weights), options, _refuse))


def _refuse(what: str, reason: str) -> ValueError:
    return ValueError(
        f"optimality cannot check {what}: {reason}. See the fit's status and gap instead."
    )


@program("flags")
def _residuals(flags: Flags, stated: Stated) -> Array:
    fit, data, _ = stated = without_derivative("optimality", stated)
    prepared = Prepared.of(flags, stated)
    of_model = functools.partial(_of_model, prepared, flags[0])
    if prepared.problem.design.by_products:
        return map_batch(of_model, flattened(fit)).reshape(fit.shape)
    each = in_pieces(jax.vmap(of_model), flattened(fit), data.y.size, data.X.size)
    return each.reshape(fit.shape)


def _of_model(prepared: Prepared, intercept: bool, fit: Fit) -> Scalar:
    (problem, units, y, given), (loss, penalty, coef, offset, lam) = prepared, prepared.model(fit)
    factor, y_mean = given.get("penalty_factor"), units.y_mean[: len(offset)]
    shift = matmul(abs(units.x_mean) / problem.scale, abs(coef))
    rounding = 4 * epsilon(fit.coef) * (shift + abs(y_mean))

    linear, slack, each = problem.design.fitted(coef.T), 0 * lam, None
    intercept &= loss.has_intercept
    if isinstance(loss, Squared):
        score = problem.y.T - linear - (offset - y_mean)[:, None]
    else:
        rows = problem._replace(y=y)
        stated: Options = {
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
            squared: Options = {"fits_offset": intercept, "penalty_factor": factor, "offset": None}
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
        slope = smooth.slopes(smooth.where_weighted(prediction))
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


def _imbalance(
    penalty: PiecewiseSmooth, coef: Array, correlation: Array, lam: Array, diagonal: Array
) -> Array:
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

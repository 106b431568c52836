"""`audit` for other losses, through their local curvature. It also finds a missing optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import divide_or_zero, drift, epsilon, matmul, noticeable, ratio_or
from jaxreg.penalties import Penalty, PiecewiseSmooth
from jaxreg.runtime import in_turn, loops, map_models
from jaxreg.shapes import Flag, Number, Scalar
from jaxreg.solvers.audit import hidden_excess, imbalance_on_face, looseness
from jaxreg.solvers.glm.quasi_newton import Local
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.matrix_free.hessian import Hessian
from jaxreg.solvers.models import Models

# Rows that a Newton step moves by less than this share of its largest move are not escaping.
# The lesser share finds a separating column whose smallest value is far below its largest.
_STILL = 1e-2, 1e-5
# A bound within this many Newton steps stops an escape.
_FAR_STEPS = 1000
# On a tail of the loss the curvature fades along a Newton step, and many such steps follow.
_FLATTENING = 100
# The errors are round-off in every direction alike, so a rough solve already meets the weak ones.
_DECREMENT_SHARE, _DECREMENT_PRODUCTS = 1e-4, 1000


class Verdict(NamedTuple):
    """For each model: its excess over the null objective, whether the rows had to be factored to
    find that, and whether it has no minimum."""

    excess: Array
    doubtful: Array
    unbounded: Array


class _Local(NamedTuple):
    """One model's rows, and twice the objective that sets the scale."""

    prediction: Array
    slope: Array
    curvature: Array
    unit: Array


@in_turn
def audit_smooth(
    smooth: Smooth,
    penalty: Penalty,
    lams: Array,
    models: Models,
    null: Array,
    convex: Flag,
    may_be_free: bool,
    tol: Number,
) -> Verdict:
    """The verdict on each model of a smooth loss, given the null model's intercept."""
    null = smooth.level(null)
    null_loss = smooth.mean_loss(null)
    null_slope, null_curvature = smooth.derivatives(null)
    mean_curvature = smooth.average(null_curvature)
    step = smooth.offset_step(null, null_curvature, smooth.means(null_slope))
    one_class = _escapes(smooth, null, smooth.level(step * int(smooth.intercept)))

    def judge(lam: Array, coef: Array, offset: Array, free: Array | None) -> Verdict:
        prediction = smooth.predict(coef, offset)
        slope, curvature = smooth.derivatives(prediction)
        spread = smooth.size(slope) ** 2
        # For least squares this is the null model's RSS / n.
        unit = 2 * jnp.maximum(null_loss - smooth.mean_loss(prediction), 0)
        unit += ratio_or(spread, smooth.average(jnp.maximum(curvature, 0)), jnp.inf)
        unit = jnp.where(null_loss > 0, jnp.minimum(unit, 2 * null_loss), unit)
        # Where the loss is straight, it cannot keep falling for longer than there is loss.
        floor = divide_or_zero(jnp.minimum(slope**2, spread), 8 * unit)
        faint = noticeable(coef)
        saturated = smooth.where_weighted(curvature - faint * mean_curvature) < 0
        saturated &= jnp.abs(slope) < faint * smooth.size(null_slope)
        local = _Local(prediction, slope, jnp.maximum(curvature, floor), unit)

        def look_ahead(step: Array, shift: Array) -> tuple[Array, Array]:
            far = penalty.prox(coef + _FAR_STEPS * step, 0 * lam, jnp.ones_like(lam))
            allowed = ((far - coef) / _FAR_STEPS).astype(step.dtype)
            rise = penalty.value(coef + allowed, lam) - penalty.value(coef, lam)
            costless = jnp.where(convex, (lam == 0) | (free is not None), rise <= tol * unit)
            move = smooth.linear(allowed, shift)

            def bend(at: Array) -> Scalar:
                return smooth.average(smooth.hessian(at, smooth.derivatives(at)[1])(move) * move)

            flattens = (bend(prediction + move) < 0.75 * bend(prediction)) | saturated.any()
            return costless & flattens, costless & _escapes(smooth, prediction, move)

        suspect = ~jnp.asarray(convex) & saturated.any()
        return _judge(smooth, penalty, lam, coef, local, convex, free, suspect, tol, look_ahead)

    verdict = _along_path(judge, penalty, lams, (models.coef, models.offset), may_be_free)
    return verdict._replace(unbounded=verdict.unbounded | one_class)


@in_turn
def audit_kinked(
    smooth: Smooth,
    penalty: Penalty,
    lams: Array,
    models: Models,
    null: Array,
    convex: Flag,
    may_be_free: bool,
    tol: Number | None,
) -> Verdict:
    """The same for a kinked loss, whose kinks add up to an even curvature. `null` is a loss."""

    def judge(lam: Array, coef: Array, slope: Array, free: Array | None) -> Verdict:
        low, high = smooth.loss.slopes()  # type: ignore[attr-defined]
        curvature = divide_or_zero(
            jnp.where(low * high < 0, -low * high, 0.25), 2 * null
        ) + jnp.zeros_like(slope)
        local, no = _Local(slope, slope, curvature, 2 * null), jnp.bool_(False)
        return _judge(smooth, penalty, lam, coef, local, convex, free, no, tol, lambda *_: (no, no))

    return _along_path(judge, penalty, lams, (models.coef, models.slopes), may_be_free)


def _along_path(
    judge: Any, penalty: Penalty, lams: Array, models: tuple[Array, Any], may_be_free: bool
) -> Verdict:
    """Judges each model. Free columns are the same at every λ, so they are factored once."""
    each = map_models(lambda model: judge(*model, None), (lams, *models))
    if not (may_be_free and isinstance(penalty, PiecewiseSmooth)):
        return each
    first = jax.tree.map(lambda leaf: leaf[jnp.argmax(lams)], (lams, *models))
    free = judge(*first, penalty.unpenalized(first[1]))
    return Verdict(
        jnp.maximum(each.excess, free.excess),
        each.doubtful | free.doubtful,
        each.unbounded | free.unbounded,
    )


def _judge(
    smooth: Smooth,
    penalty: Penalty,
    lam: Array,
    coef: Array,
    local: _Local,
    convex: Flag,
    free: Array | None,
    suspect: Array,
    tol: Any,
    look_ahead: Callable[[Array, Array], tuple[Array, Array]],
) -> Verdict:
    """One model, on the `free` columns alone if they are given.

    `look_ahead(step, shift)` says whether the loss flattens along a step, and whether for ever.
    """
    prediction, slope, curvature, unit = local
    mean_slope, correlation = smooth.means(slope) * int(smooth.intercept), -smooth.gradient(slope)

    def verdict_of(amount: Scalar, step: Array, shift: Array) -> Verdict:
        excess, (flattens, escapes) = divide_or_zero(amount, unit), look_ahead(step, shift)
        return Verdict(jnp.where(flattens, _FLATTENING * excess, excess), jnp.bool_(True), escapes)

    def factored() -> Verdict:
        if smooth.problem.design.by_products:
            assert isinstance(penalty, PiecewiseSmooth)
            return verdict_of(*_iterated(smooth, penalty, lam, coef, local, correlation, free))
        if not smooth.problem.design.factorable:
            return Verdict(jnp.full_like(unit, jnp.inf), jnp.bool_(True), jnp.bool_(False))
        rows, x_mean = smooth.curved_rows(prediction, curvature)
        centred = correlation + matmul(jnp.atleast_1d(mean_slope), jnp.atleast_2d(x_mean))
        one = lam[None], coef[None], centred[None], unit[None]
        amount, step = hidden_excess(rows, penalty, *one, convex, 0, True if free is None else free)
        shift = smooth.offset_step(prediction, curvature, mean_slope)
        gain = amount[0] - (shift * mean_slope).sum()
        return verdict_of(gain, step[0], shift - matmul(x_mean, step[0]))

    if free is not None:
        needed = (free & (smooth.diagonal > 0)).any()
    elif isinstance(penalty, PiecewiseSmooth):
        norms = jnp.sqrt(smooth.diagonal)
        error = divide_or_zero(penalty.violation(coef, correlation, lam), norms).max()
        error += epsilon(coef) * smooth.size(slope)
        share = looseness(penalty, lam[None], norms, error[None])[0]
        first_order = 2 * error * matmul(norms, jnp.abs(coef))
        needed = suspect | (share**2 * unit + first_order >= tol * unit)
    else:
        needed = jnp.bool_(True)
    clear = Verdict(jnp.zeros_like(unit), jnp.bool_(False), jnp.bool_(False))
    return loops.mend_if(needed, factored, clear)


def _iterated(
    smooth: Smooth,
    penalty: PiecewiseSmooth,
    lam: Scalar,
    coef: Array,
    local: _Local,
    correlation: Array,
    among: Array | None,
) -> tuple[Scalar, Array, Array]:
    """The Newton decrement, and the step in the coefficients and the intercept, from products."""
    whole, face = Local.whole(smooth, penalty), penalty.face(coef, lam)
    norms = whole.norms[: len(coef)]
    errors, movable, _ = imbalance_on_face(penalty, norms, lam, coef, correlation, local.unit)
    movable = movable if among is None else movable & among
    face = face._replace(free=movable, curvature=jnp.maximum(face.curvature, 0))
    hessian = Hessian.at(whole, face, local.prediction, smooth.where_weighted(local.curvature))
    hessian = dataclasses.replace(hessian, damping=hessian.damping * epsilon(coef) / drift(coef))
    errors = jnp.where(hessian.free, jnp.append(errors, -smooth.means(local.slope)), 0)
    step = hessian.solve(errors, _DECREMENT_SHARE, _DECREMENT_PRODUCTS)[0]
    return (
        matmul(step, errors),
        step[: len(coef)],
        step[len(coef) :].reshape(smooth.no_offset.shape),
    )


def _escapes(smooth: Smooth, prediction: Array, move: Array) -> Array:
    """Whether the rows that a Newton step moves lie on a tail of the loss that only flattens.

    Toward a minimum, one step removes their slopes and further ones reverse them. On an exponential
    tail each step divides them by e.
    """
    move = jnp.where(smooth.problem.w > 0, move, 0)

    def pull(trial: tuple[Scalar, Scalar]) -> Scalar:
        still, steps = trial
        large = jnp.where(jnp.abs(move) > still * jnp.abs(move).max(), move, 0)
        return smooth.average(jnp.abs(smooth.slopes(prediction + steps * large) * large))

    trials = np.repeat(_STILL, 3).astype(move.dtype), np.tile([0, 1, 6], 2).astype(move.dtype)
    here, next_step, far = lax.map(pull, trials).reshape(2, 3).T
    return ((next_step > 0.1 * here) & (next_step < 0.9 * here) & (far < next_step / 4)).any()

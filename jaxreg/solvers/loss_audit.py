"""`audit` for other losses, through their local curvature. It also finds a missing optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import in_turn
from jaxreg.core.linalg import column_means, divide_or_zero, epsilon, matmul
from jaxreg.core.problem import RowProblem
from jaxreg.penalties.base import Penalty, PiecewiseSmooth, ratio_or
from jaxreg.solvers.audit import hidden_excess, looseness
from jaxreg.solvers.models import Models
from jaxreg.solvers.proximal_newton import Smooth

# Rows that a Newton step moves by less than this share of its largest move are not escaping.
_STILL = 0.01
# A bound within this many Newton steps stops an escape.
_FAR_STEPS = 1000
# On a tail of the loss the curvature fades along a Newton step, and many such steps follow.
_FLATTENING = 100


class Verdict(NamedTuple):
    """For each model: its excess over the null objective, whether the rows had to be factored to
    find that, and whether it has no minimum."""

    excess: Array
    doubtful: Array
    unbounded: Array


class _Local(NamedTuple):
    """Each row's slope and curvature at one model, and twice the objective that sets the scale."""

    slope: Array
    curvature: Array
    unit: Array


@in_turn
def audit_smooth(
    smooth: Smooth,
    penalty: Penalty,
    lams: Array,
    models: Models,
    null_offset: Array,
    convex: Any,
    may_be_free: bool,
    tol: Any,
) -> Verdict:
    """The verdict on each model of a smooth loss."""
    null = jnp.zeros_like(smooth.problem.y) + null_offset
    null_loss = smooth.mean_loss(null)
    null_slope, null_curvature = smooth.derivatives(null)
    mean_curvature = smooth.average(null_curvature)
    drift = -divide_or_zero(smooth.average(null_slope), mean_curvature) * smooth.intercept
    one_class = _escapes(smooth, null, drift + jnp.zeros_like(null))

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
        faint = epsilon(coef) ** 0.4
        saturated = (curvature < faint * mean_curvature) & (smooth.problem.w > 0)
        saturated &= jnp.abs(slope) < faint * smooth.size(null_slope)
        local = _Local(slope, jnp.maximum(curvature, floor), unit)

        def look_ahead(step: Array, shift: Array) -> tuple[Array, Array]:
            far = penalty.prox(coef + _FAR_STEPS * step, 0 * lam, jnp.ones_like(lam))
            allowed = ((far - coef) / _FAR_STEPS).astype(step.dtype)
            rise = penalty.value(coef + allowed, lam) - penalty.value(coef, lam)
            costless = jnp.where(convex, (lam == 0) | (free is not None), rise <= tol * unit)
            move = matmul(smooth.problem.X, allowed) + shift
            later = smooth.derivatives(prediction + move)[1]
            flattens = smooth.average(later * move**2) < 0.75 * smooth.average(curvature * move**2)
            return costless & (flattens | saturated.any()), costless & _escapes(
                smooth, prediction, move
            )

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
    null_loss: Array,
    convex: Any,
    may_be_free: bool,
    tol: Any,
) -> Verdict:
    """The same for a quantile loss, whose kinks add up to an even curvature."""

    def judge(lam: Array, coef: Array, slope: Array, free: Array | None) -> Verdict:
        low, high = smooth.loss.slopes()  # type: ignore[attr-defined]
        curvature = divide_or_zero(-low * high, 2 * null_loss) + jnp.zeros_like(slope)
        local, no = _Local(slope, curvature, 2 * null_loss), jnp.bool_(False)
        return _judge(smooth, penalty, lam, coef, local, convex, free, no, tol, lambda *_: (no, no))

    return _along_path(judge, penalty, lams, (models.coef, models.slopes), may_be_free)


def _along_path(
    judge: Any, penalty: Penalty, lams: Array, models: tuple[Array, Any], may_be_free: bool
) -> Verdict:
    """Judges each model. Free columns are the same at every λ, so they are factored once."""
    each = loops.map_batch(lambda model: judge(*model, None), (lams, *models))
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
    convex: Any,
    free: Array | None,
    suspect: Array,
    tol: Any,
    look_ahead: Callable[[Array, Array], tuple[Array, Array]],
) -> Verdict:
    """One model, on the `free` columns alone if they are given.

    `look_ahead(step, shift)` says whether the loss flattens along a step, and whether for ever.
    """
    slope, curvature, unit = local
    mean_slope, mean_curvature = smooth.average(slope) * smooth.intercept, smooth.average(curvature)
    correlation = -smooth.gradient(slope)

    def factored() -> Verdict:
        model, x_mean, _ = smooth.reweighted(curvature, slope)
        # The solver's centring is too rough to keep dependent columns dependent.
        shares = divide_or_zero(model.w, model.w.sum()) * smooth.intercept
        model = model._replace(X=model.X - column_means(shares, model.X))
        centred = correlation + x_mean * mean_slope
        one = lam[None], coef[None], centred[None], unit[None]
        rows: RowProblem = model.reduced()
        amount, step = hidden_excess(rows, penalty, *one, convex, 0, True if free is None else free)
        shift = -divide_or_zero(mean_slope, mean_curvature)
        excess = divide_or_zero(amount[0] - shift * mean_slope, unit)
        flattens, escapes = look_ahead(step[0], shift - matmul(x_mean, step[0]))
        return Verdict(jnp.where(flattens, _FLATTENING * excess, excess), jnp.bool_(True), escapes)

    if free is not None:
        needed = (free & (smooth.problem.diagonal > 0)).any()
    elif isinstance(penalty, PiecewiseSmooth):
        norms = jnp.sqrt(smooth.problem.diagonal)
        error = divide_or_zero(penalty.violation(coef, correlation, lam), norms).max()
        error += epsilon(coef) * smooth.size(slope)
        share = looseness(penalty, lam[None], norms, error[None])[0]
        first_order = 2 * error * matmul(norms, jnp.abs(coef))
        needed = suspect | (share**2 * unit + first_order >= tol * unit)
    else:
        needed = jnp.bool_(True)
    clear = Verdict(jnp.zeros_like(unit), jnp.bool_(False), jnp.bool_(False))
    return loops.mend_if(needed, factored, clear)


def _escapes(smooth: Smooth, prediction: Array, move: Array) -> Array:
    """Whether the rows that a Newton step moves lie on a tail of the loss that only flattens.

    Toward a minimum, one step removes their slopes and further ones reverse them. On an exponential
    tail each step divides them by e.
    """
    move = jnp.where(smooth.problem.w > 0, move, 0)
    move = jnp.where(jnp.abs(move) > _STILL * jnp.abs(move).max(), move, 0)

    def pull(steps: Array) -> Array:
        return smooth.average(jnp.abs(smooth.derivatives(prediction + steps * move)[0] * move))

    here, next_step, far = lax.map(pull, jnp.array([0, 1, 6], move.dtype))
    return (next_step > 0.1 * here) & (next_step < 0.9 * here) & (far < next_step / 4)

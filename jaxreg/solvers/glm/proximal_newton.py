"""Any smooth loss with any penalty, as a sequence of penalised least-squares problems.

Each step replaces the loss by its quadratic model, hands that to the shared solvers, and searches
along the line to their answer. For a generalised linear model this is IRLS.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.designs import Dense
from jaxreg.linalg import (
    column_means,
    divide_or_zero,
    epsilon,
    half_digits,
    matmul,
    noticeable,
    resolution,
    tolerance,
)
from jaxreg.losses import Likelihood
from jaxreg.penalties import Penalty, Separable, Tangent
from jaxreg.runtime import in_turn, known, loops, map_batch
from jaxreg.shapes import Flag, Scalar
from jaxreg.solvers.descent.path import Solved, solve
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.smooth import Profiled, Smooth
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.models import Models, in_falling_order

_MAX_STEPS = 500
_MAX_TRIALS = 80
_MAX_STALLS = 4
# The reach grows while more than this share of the curvature along a step is made up.
_MADE_UP_SHARE = 1e-3


class Point(NamedTuple):
    """An iterate. No row's quadratic model has its minimum further off than `reach`."""

    coef: Array
    offset: Array
    reach: Array


class Outcome(NamedTuple):
    """Where a solve ended, and its relative optimality residual."""

    point: Point
    residual: Array
    n_iter: Array


def null_fit(smooth: Smooth) -> tuple[Array, Flag]:
    """A likelihood's best intercept without an offset, and whether that should be infinite."""
    assert isinstance(smooth.loss, Likelihood)
    y = smooth.as_given(smooth.level(smooth.no_offset))[0]
    return smooth.loss.null_fit(column_means(smooth.problem.w, y))


def null_model(smooth: Smooth) -> tuple[Point, Array]:
    """The fit of the intercept alone, and the size of its slopes, which residuals are judged by."""

    @in_turn
    def run() -> tuple[Point, Array]:
        zero = jnp.zeros_like(smooth.problem.n)
        point = Point(jnp.zeros_like(smooth.diagonal), smooth.no_offset, zero + 1)

        def slope_size(point: Point) -> Scalar:
            return smooth.size(smooth.slopes(smooth.level(point.offset)))

        # With labels of one class, the best intercept is infinite and every slope tends to zero.
        floor = epsilon(zero) * slope_size(point)
        closed = isinstance(smooth.loss, Likelihood) and smooth.intercept
        if closed:
            point = point._replace(offset=null_fit(smooth)[0])
        if smooth.intercept and not (closed and smooth.base is None):
            nothing = smooth.problem.diagonal[:0]
            design = Dense(jnp.zeros((len(smooth.problem.w), 0), zero.dtype))
            bare = smooth.problem._replace(design=design, scale=nothing, diagonal=nothing)
            alone, start = (
                type(smooth)(bare, smooth.loss, True, smooth.base),
                point._replace(coef=nothing),
            )
            found = minimize(alone, None, zero, start, floor, Settings(16 * epsilon(zero))).point
            point = found._replace(coef=point.coef)
        return point, floor + slope_size(point)

    return run()


def smooth_path(
    smooth: Smooth, penalty: Penalty, lams: Array, init: Array | None, settings: Settings
) -> Models:
    """The solution at each of `lams`, with no derivative."""
    null, scale = null_model(smooth)

    def solve_one(point: Point, lam: Array) -> tuple[Point, Models]:
        point, residual, n_iter = minimize(smooth, penalty, lam, point, scale, settings)
        return point, Models(point.coef, point.offset, residual, n_iter)

    start = null if init is None else null._replace(coef=init)
    return in_turn(in_falling_order)(solve_one, start, lams)[1]._replace(null_offset=null.offset)


def polished(
    smooth: Smooth, penalty: Penalty, lams: Array, found: Models, settings: Settings
) -> Models:
    """`found`, with each model that is above the tolerance solved again from the one before."""
    null, scale = null_model(smooth)

    def mend(before: Point, item: tuple[Scalar, Models]) -> tuple[Point, Models]:
        lam, model = item

        def again() -> Models:
            point, gap, n_iter = minimize(smooth, penalty, lam, before, scale, settings)
            prediction = smooth.predict(point.coef, point.offset)
            return model._replace(
                coef=point.coef,
                offset=point.offset,
                gap=gap,
                n_iter=n_iter,
                mean_square=smooth.mean_square(prediction),
                mean_loss=smooth.mean_loss(prediction),
                doubtful=jnp.bool_(True),
            )

        best = loops.cond(model.gap <= tolerance(settings.tol, lam), lambda: model, again)
        return before._replace(coef=best.coef, offset=best.offset), best

    each = found._replace(null_offset=None)
    return in_turn(in_falling_order)(mend, null, lams, each)[1]._replace(null_offset=null.offset)


def with_derivatives(
    smooth: Smooth,
    penalty: Penalty,
    lams: Array,
    models: Models,
    profile: type[Profiled] = Profiled,
) -> Models:
    """`models` as differentiable functions of the problem that they solve."""

    def implicit(inputs: tuple[Smooth, Penalty, Array, Array, Array]) -> tuple[Array, Array]:
        smooth, penalty, *each = inputs

        def differentiable(model: list[Array]) -> tuple[Array, Array]:
            lam, coef, offset = model
            profiled = profile(smooth, offset)
            coef = with_derivative(profiled, penalty, lam[None], coef[None])[0]
            return coef, profiled.best_offset(coef)

        return map_batch(differentiable, each)

    found = models.coef, models.offset
    coef, offset = known(found, implicit, (smooth, penalty, lams, *found))
    return models._replace(coef=coef, offset=offset)


class _Progress(NamedTuple):
    outcome: Outcome
    steps: Array
    stalls: Array
    leapt: Flag


def minimize(
    smooth: Smooth,
    penalty: Penalty | None,
    lam: Array,
    start: Point,
    scale: Array,
    settings: Settings,
) -> Outcome:
    """Solves at one λ. Without a penalty it fits the intercept alone. It has no derivative."""
    tol = tolerance(settings.tol, scale)
    max_iter = settings.budget

    def advance(state: _Progress) -> _Progress:
        before = state.outcome
        remaining = settings._replace(max_iter=max_iter - before.n_iter, coarse=True)
        model_penalty = penalty
        if isinstance(penalty, Separable) and not penalty.convex:
            # A long step may leap to another local minimum, which no search along it can reach.
            by_tangent = (state.steps == 0) | (state.leapt & jnp.isinf(before.residual))
            slopes = penalty.slope(jnp.abs(before.point.coef), lam)
            model_penalty = Tangent(penalty, slopes + 0 * before.point.coef, by_tangent)
        after, moved = _step(smooth, model_penalty, lam, before.point, scale, remaining)
        leapt = jnp.bool_(False)
        if isinstance(model_penalty, Tangent):
            leapt = ~model_penalty.in_force
            turn = model_penalty.error(after.point.coef, lam)
            turn = divide_or_zero(turn, scale * jnp.sqrt(smooth.diagonal)).max()
            failed = leapt & jnp.isinf(after.residual)
            after = after._replace(
                point=loops.select(failed, before.point, after.point),
                residual=jnp.maximum(after.residual, turn),
            )
        improved = (moved & (before.residual > tol)) | (after.residual < before.residual / 2)
        spoilt = (before.residual <= tol) & ~(after.residual <= before.residual)
        outcome = jax.tree.map(lambda old, new: jnp.where(spoilt, old, new), before, after)
        outcome = outcome._replace(n_iter=before.n_iter + after.n_iter)
        return _Progress(outcome, state.steps + 1, jnp.where(improved, 0, state.stalls + 1), leapt)

    def unfinished(state: _Progress) -> Array:
        # The last digits cost one more step, and the gradient's error understates the solution's.
        within_limits = (state.steps < _MAX_STEPS) & (state.outcome.n_iter < max_iter)
        patience = jnp.where(state.outcome.residual <= tol, 1, _MAX_STALLS)
        return ~(state.outcome.residual <= tol / 100) & (state.stalls < patience) & within_limits

    zero = jnp.int32(0)
    first = _Progress(
        Outcome(start, jnp.full_like(scale, jnp.inf), zero), zero, zero, jnp.bool_(False)
    )
    return loops.while_loop(unfinished, advance, first).outcome


def _step(
    smooth: Smooth,
    penalty: Penalty | None,
    lam: Array,
    point: Point,
    scale: Array,
    settings: Settings,
) -> tuple[Outcome, Array]:
    """One step, and whether it moved the predictions by more than round-off."""
    prediction = smooth.predict(point.coef, point.offset)
    slope, true_curvature = smooth.derivatives(prediction)
    # Where the loss is straight or concave, the model still needs a minimum.
    curvature = jnp.maximum(true_curvature, jnp.abs(slope) / point.reach)
    # If every row were flat, the columns would pass for constants and the penalty go unheard.
    curvature = jnp.where(curvature == 0, noticeable(scale) * scale / point.reach, curvature)
    model, x_mean, shift = smooth.expansion(prediction, slope, curvature, *point[:2])
    if penalty is None:
        inner = Solved(point.coef, jnp.bool_(True), jnp.int32(1), jnp.zeros_like(scale))
    else:
        inner = solve(model, penalty, lam, point.coef, settings)
    shift -= matmul(x_mean, inner.coef)
    proposal = smooth.predict(inner.coef, point.offset + shift)
    move = proposal - prediction

    def objective(length: Array) -> Array:
        coef = point.coef + length * (inner.coef - point.coef)
        cost = 0 if penalty is None else penalty.value(coef, lam)
        return smooth.mean_loss(prediction + length * move) + cost

    # The proposal is optimal for the model, so the model's error in the gradient is its residual.
    new_slope, new_curvature = smooth.derivatives(proposal)
    bent, norms = smooth.hessian(prediction, curvature)(move), jnp.sqrt(smooth.diagonal)
    error = new_slope - slope - bent
    worst = divide_or_zero(jnp.abs(smooth.gradient(error)), norms).max(initial=0)
    worst = jnp.maximum(worst, jnp.abs(smooth.means(error)).max() * int(smooth.intercept))
    terms = jnp.abs(point.offset).max() + matmul(norms, jnp.abs(inner.coef))
    noise = 4 * epsilon(scale) * terms * smooth.average(jnp.abs(new_curvature))
    residual = divide_or_zero(jnp.maximum(worst - noise, 0), scale + smooth.size(slope))

    bend = smooth.average(bent * move)

    def rise(length: Array) -> Array:
        return smooth.average((smooth.slopes(prediction + length * move) - slope) * move)

    close = smooth.size(error) <= noise + resolution(scale) * scale
    length = _search(objective, rise, bend, close & (smooth.size(move) <= 1e-3 * point.reach))
    made_up = smooth.average((curvature - jnp.maximum(true_curvature, 0)) * move * move)
    growth = jnp.where(made_up > _MADE_UP_SHARE * bend, 4, 1)
    moved = Point(
        coef=jnp.where(length == 1, inner.coef, point.coef + length * (inner.coef - point.coef)),
        offset=point.offset + length * shift,
        reach=point.reach * jnp.where(length == 1, growth, jnp.clip(length, 1 / 64, 1 / 4)),
    )
    moved = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new), new, old), moved, point)
    residual = jnp.where(length == 1, jnp.maximum(residual, inner.gap), jnp.inf)
    visible = length * smooth.size(move) > epsilon(scale) * terms
    return Outcome(moved, residual, inner.n_iter), visible


class _Bracket(NamedTuple):
    low: Array
    high: Array
    found: Array
    trials: Array


def _search(
    objective: Callable[[Array], Array], rise: Callable[[Array], Array], bend: Array, close: Array
) -> Array:
    """The length of the step.

    `rise` is how much the loss's slope along the step has grown; the objective falls while that is
    below `bend`. Slopes keep their digits near the solution, where differences of values do not,
    and bisecting on them stops inside a narrow curved zone, such as Huber's, that halving would
    jump. Values only guard against overflow and non-convexity.
    """
    one = jnp.ones_like(bend)
    before = objective(0 * one)
    ceiling = before + half_digits(one) * jnp.abs(before)

    def narrow(bracket: _Bracket) -> _Bracket:
        first = bracket.trials == 0
        length = jnp.where(first, 1, (bracket.low + bracket.high) / 2)
        risen = rise(length)
        short = (risen <= bend * jnp.where(first, 1.25, 1)) & (objective(length) <= ceiling)
        short |= first & close
        return _Bracket(
            low=jnp.where(short, length, bracket.low),
            high=jnp.where(short, bracket.high, length),
            found=short & (first | (risen >= bend / 4) | (length > 0.99 * bracket.high)),
            trials=bracket.trials + 1,
        )

    start = _Bracket(0 * one, one, jnp.bool_(False), jnp.int32(0))
    return loops.while_loop(lambda b: ~b.found & (b.trials < _MAX_TRIALS), narrow, start).low

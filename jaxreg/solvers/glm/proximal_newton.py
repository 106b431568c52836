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
from jaxreg.linalg import divide_or_zero, epsilon, half_digits, matmul, resolution, tolerance
from jaxreg.penalties import Penalty
from jaxreg.runtime import in_turn, loops, map_batch
from jaxreg.shapes import Scalar
from jaxreg.solvers.descent.path import Solved, solve
from jaxreg.solvers.descent.working_set import DEFAULT_MAX_ITER, Settings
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


def null_model(smooth: Smooth) -> tuple[Point, Array]:
    """The fit of the intercept alone, and the size of its slopes, which residuals are judged by."""

    @in_turn
    def run() -> tuple[Point, Array]:
        zero = jnp.zeros_like(smooth.problem.n)
        point = Point(jnp.zeros_like(smooth.diagonal), smooth.no_offset, zero + 1)

        def slope_size(point: Point) -> Scalar:
            return smooth.size(smooth.derivatives(smooth.level(point.offset))[0])

        # With labels of one class, the best intercept is infinite and every slope tends to zero.
        floor = epsilon(zero) * slope_size(point)
        if smooth.intercept:
            nothing = smooth.problem.diagonal[:0]
            design = Dense(jnp.zeros((len(smooth.problem.w), 0), zero.dtype))
            bare = smooth.problem._replace(design=design, scale=nothing, diagonal=nothing)
            alone, start = type(smooth)(bare, smooth.loss, True), point._replace(coef=nothing)
            found = minimize(alone, None, zero, start, floor, Settings(16 * epsilon(zero))).point
            point = found._replace(coef=point.coef)
        return point, floor + slope_size(point)

    return run()


def smooth_path(
    smooth: Smooth, penalty: Penalty, lams: Array, init: Array | None, settings: Settings
) -> Models:
    """The solution at each of `lams`, with the implicit derivative attached."""
    null, scale = null_model(smooth)

    def solve_one(point: Point, lam: Array) -> tuple[Point, Models]:
        point, residual, n_iter = minimize(smooth, penalty, lam, point, scale, settings)
        return point, Models(point.coef, point.offset, residual, n_iter)

    start = null if init is None else null._replace(coef=init)
    _, models = in_turn(in_falling_order)(solve_one, start, lams)

    def differentiable(model: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        lam, coef, offset = model
        profiled = Profiled(smooth, offset)
        coef = with_derivative(profiled, penalty, lam[None], coef[None])[0]
        return coef, profiled.best_offset(coef)

    coef, offset = map_batch(differentiable, (lams, models.coef, models.offset))
    return models._replace(coef=coef, offset=offset, null_offset=null.offset)


class _Progress(NamedTuple):
    outcome: Outcome
    steps: Array
    stalls: Array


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
    max_iter = DEFAULT_MAX_ITER if settings.max_iter is None else settings.max_iter

    def advance(state: _Progress) -> _Progress:
        before = state.outcome
        remaining = settings._replace(max_iter=max_iter - before.n_iter, coarse=True)
        after, moved = _step(smooth, penalty, lam, before.point, scale, remaining)
        improved = (moved & (before.residual > tol)) | (after.residual < before.residual / 2)
        spoilt = (before.residual <= tol) & ~(after.residual <= before.residual)
        outcome = jax.tree.map(lambda old, new: jnp.where(spoilt, old, new), before, after)
        outcome = outcome._replace(n_iter=before.n_iter + after.n_iter)
        return _Progress(outcome, state.steps + 1, jnp.where(improved, 0, state.stalls + 1))

    def unfinished(state: _Progress) -> Array:
        # The last digits cost one more step, and the gradient's error understates the solution's.
        within_limits = (state.steps < _MAX_STEPS) & (state.outcome.n_iter < max_iter)
        patience = jnp.where(state.outcome.residual <= tol, 1, _MAX_STALLS)
        return ~(state.outcome.residual <= tol / 100) & (state.stalls < patience) & within_limits

    zero = jnp.int32(0)
    first = _Progress(Outcome(start, jnp.full_like(scale, jnp.inf), zero), zero, zero)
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
        return smooth.average((smooth.derivatives(prediction + length * move)[0] - slope) * move)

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

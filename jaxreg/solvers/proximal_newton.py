"""Any smooth loss with any penalty, as a sequence of penalised least-squares problems.

Each step replaces the loss by its quadratic model, hands that to the shared solvers, and searches
along the line to their answer. For a generalised linear model this is IRLS.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import in_turn
from jaxreg.core.linalg import divide_or_zero, epsilon, matmul, sum_over_rows
from jaxreg.core.problem import RowProblem
from jaxreg.core.program import tolerance
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.losses import Loss
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.models import Models, in_falling_order
from jaxreg.solvers.path import Solved, solve
from jaxreg.solvers.rounds import DEFAULT_MAX_ITER, Settings

_MAX_STEPS = 500
_MAX_TRIALS = 80
_MAX_STALLS = 4
_GRAM_COLUMNS = 256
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


@jax.tree_util.register_pytree_node_class
class Smooth:
    """The mean of a smooth loss over the rows of a problem whose y is not centred."""

    def __init__(self, problem: RowProblem, loss: Loss, intercept: bool) -> None:
        self.problem, self.loss, self.intercept = problem, loss, intercept

    def tree_flatten(self) -> tuple[Any, bool]:
        return (self.problem, self.loss), self.intercept

    @classmethod
    def tree_unflatten(cls, intercept: bool, children: Any) -> "Smooth":
        return cls(children[0], children[1], intercept)

    def predict(self, coef: Array, offset: Array) -> Array:
        """The linear prediction; `offset` alone in a row of weight 0 whose loss would overflow."""
        prediction = matmul(self.problem.X, coef) + offset
        wild = ~jnp.isfinite(lax.stop_gradient(self.loss.value(self.problem.y, prediction)) ** 2)
        return jnp.where(wild & (self.problem.w == 0), offset, prediction)

    def mean_loss(self, prediction: Array) -> Array:
        """The weighted mean of the loss."""
        return self.average(self.loss.value(self.problem.y, prediction))

    def average(self, values: Array) -> Array:
        """The weighted mean over the rows."""
        return (self.problem.w * values).sum()

    def derivatives(self, prediction: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature."""
        slopes = jax.grad(lambda prediction: self.loss.value(self.problem.y, prediction).sum())
        slope, curvature = jax.jvp(slopes, (prediction,), (jnp.ones_like(prediction),))
        return slope, curvature

    def gradient(self, slope: Array) -> Array:
        """The gradient in the coefficients, from each row's slope."""
        return sum_over_rows(self.problem.w * slope, self.problem.X)

    def size(self, values: Array) -> Array:
        """The weighted root mean square, without overflow."""
        values = jnp.where(self.problem.w > 0, values, 0)
        largest = jnp.abs(values).max()
        return largest * jnp.sqrt(self.average(divide_or_zero(values, largest) ** 2))

    def reweighted(self, curvature: Array, target: Array) -> tuple[RowProblem, Array, Array]:
        """Least squares on `target` with these further weights, and the means taken out."""
        problem, w = self.problem, self.problem.w * curvature
        shares = divide_or_zero(w, w.sum()) * self.intercept
        x_mean, y_mean = sum_over_rows(shares, problem.X), (shares * target).sum()
        X = problem.X - x_mean
        diagonal = sum_over_rows(w, X**2)
        varies = diagonal > (8 * epsilon(X) * x_mean) ** 2 * w.sum()
        model = problem._replace(X=X * varies, y=target - y_mean, w=w, diagonal=diagonal * varies)
        return model, x_mean, y_mean


class Profiled(NamedTuple):
    """The loss with the best intercept for each `coef`, near a solution with this `offset`."""

    smooth: Smooth
    offset: Array

    def best_offset(self, coef: Array) -> Array:
        """`offset`, with its derivatives: two Newton steps carry the first three."""
        smooth, offset = self.smooth, lax.stop_gradient(self.offset)
        for _ in range(2 if smooth.intercept else 0):
            slope, curvature = map(smooth.average, smooth.derivatives(smooth.predict(coef, offset)))
            offset -= divide_or_zero(slope - lax.stop_gradient(slope), curvature)
        return offset

    def correlation(self, coef: Array) -> Array:
        """The negative gradient."""
        slope, _ = self.smooth.derivatives(self.smooth.predict(coef, self.best_offset(coef)))
        return -self.smooth.gradient(slope)


def null_model(smooth: Smooth) -> tuple[Point, Array]:
    """The fit of the intercept alone, and the size of its slopes, which residuals are judged by."""

    @in_turn
    def run() -> tuple[Point, Array]:
        zero = jnp.zeros_like(smooth.problem.n)
        point = Point(jnp.zeros_like(smooth.problem.diagonal), zero, zero + 1)

        def slope_size(point: Point) -> Array:
            return smooth.size(
                smooth.derivatives(jnp.zeros_like(smooth.problem.y) + point.offset)[0]
            )

        # With labels of one class, the best intercept is infinite and every slope tends to zero.
        floor = epsilon(zero) * slope_size(point)
        if smooth.intercept:
            columns = smooth.problem.columns(jnp.arange(0))
            alone = Smooth(columns, smooth.loss, True)
            start = point._replace(coef=columns.diagonal)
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

    coef, offset = loops.map_batch(differentiable, (lams, models.coef, models.offset))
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
    target = prediction - point.offset - divide_or_zero(slope, curvature)
    model, x_mean, y_mean = smooth.reweighted(curvature, target)
    if penalty is None:
        inner = Solved(point.coef, jnp.bool_(True), jnp.int32(1), jnp.zeros_like(scale))
    else:
        rows, p = model.X.shape
        posed = model.as_gram() if p <= min(rows, _GRAM_COLUMNS) else model
        inner = solve(posed, penalty, lam, point.coef, settings)
    shift = y_mean - matmul(x_mean, inner.coef)
    proposal = smooth.predict(inner.coef, point.offset + shift)
    move = proposal - prediction

    def objective(length: Array) -> Array:
        coef = point.coef + length * (inner.coef - point.coef)
        cost = 0 if penalty is None else penalty.value(coef, lam)
        return smooth.mean_loss(prediction + length * move) + cost

    # The proposal is optimal for the model, so the model's error in the gradient is its residual.
    new_slope, new_curvature = smooth.derivatives(proposal)
    error = new_slope - slope - curvature * move
    norms = jnp.sqrt(smooth.problem.diagonal)
    worst = divide_or_zero(jnp.abs(smooth.gradient(error)), norms).max(initial=0)
    worst = jnp.maximum(worst, jnp.abs(smooth.average(error)) * smooth.intercept)
    terms = jnp.abs(point.offset) + matmul(norms, jnp.abs(inner.coef))
    noise = 4 * epsilon(scale) * terms * smooth.average(jnp.abs(new_curvature))
    residual = divide_or_zero(jnp.maximum(worst - noise, 0), scale + smooth.size(slope))

    bend = smooth.average(curvature * move * move)

    def rise(length: Array) -> Array:
        return smooth.average((smooth.derivatives(prediction + length * move)[0] - slope) * move)

    close = smooth.size(error) <= noise + epsilon(scale) ** 0.75 * scale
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
    return Outcome(moved, residual, inner.n_iter), length * smooth.size(move) > epsilon(
        scale
    ) * terms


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
    ceiling = before + epsilon(one) ** 0.5 * jnp.abs(before)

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

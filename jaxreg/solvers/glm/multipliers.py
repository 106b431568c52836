"""Quantile loss with any penalty, by the method of multipliers.

Each round solves a smooth problem, in which the loss's kink is rounded and shifted by that row's
multiplier. The slopes at its solution are the next multipliers. At the fixed point the rounding
has no effect, so the answer is that of the sharp loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    matmul,
    noticeable,
    tolerance,
    typical_size,
    weighted_quantile,
)
from jaxreg.losses import Quantile, RoundedQuantile
from jaxreg.penalties import Penalty
from jaxreg.runtime import in_turn, loops
from jaxreg.solvers.descent.working_set import DEFAULT_MAX_ITER, Settings
from jaxreg.solvers.glm.proximal_newton import Point, minimize
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.models import Models, in_falling_order

_MAX_ROUNDS = 60
_NARROWING = 4
# The slack is second order in the coefficients' error, so these follow the first within tolerance.
_FINISHING_ROUNDS = 4


class _Round(NamedTuple):
    point: Point
    multiplier: Array
    width: Array
    residual: Array
    n_iter: Array
    rounds: Array
    finishing: Array


def null_slopes(problem: RowProblem, loss: Quantile, intercept: bool) -> tuple[Array, Array]:
    """The best intercept alone, and slopes for it; rows on the kink share theirs evenly."""
    y, w = problem.y, problem.w
    offset = weighted_quantile(y, w, loss.quantile) * int(intercept)
    low, high = loss.slopes()
    slopes = jnp.where(y > offset, high, jnp.where(y < offset, low, 0))
    tied = -divide_or_zero(matmul(w, slopes), matmul(w, (y == offset).astype(w.dtype)))
    return offset, jnp.where(y == offset, jnp.clip(tied * int(intercept), low, high), slopes)


def kinked_path(
    problem: RowProblem,
    loss: Quantile,
    intercept: bool,
    penalty: Penalty,
    lams: Array,
    init: Array | None,
    settings: Settings,
) -> Models:
    """The solution at each of `lams`."""
    y, w = problem.y, problem.w
    offset, slopes = null_slopes(problem, loss, intercept)
    null_loss, size = matmul(w, loss.value(y, offset)), typical_size(y - offset, w)
    scale = jnp.sqrt(matmul(w, slopes**2))
    # A multiplier is a residual over the width, so a narrow one magnifies round-off.
    narrowest = size * max(noticeable(y), 1e5 * epsilon(y))
    tol = tolerance(settings.tol, y)
    max_iter = DEFAULT_MAX_ITER if settings.max_iter is None else settings.max_iter

    def solve_one(last: _Round, lam: Array) -> tuple[_Round, Models]:
        def advance(state: _Round) -> _Round:
            shifted = problem._replace(y=y + state.width * state.multiplier)
            smooth = Smooth(shifted, RoundedQuantile(loss, state.width), intercept)
            remaining = settings._replace(max_iter=max_iter - state.n_iter)
            point, residual, n_iter = minimize(smooth, penalty, lam, state.point, scale, remaining)
            prediction = smooth.predict(point.coef, point.offset)
            multiplier = -smooth.derivatives(prediction)[0]
            # This is zero when each multiplier is a slope of the sharp loss at its residual.
            slack = matmul(w, loss.value(y, prediction) - multiplier * (y - prediction))
            return _Round(
                point=point,
                multiplier=multiplier,
                width=jnp.maximum(state.width / _NARROWING, narrowest),
                residual=jnp.maximum(residual, divide_or_zero(slack, null_loss)),
                n_iter=state.n_iter + n_iter,
                rounds=state.rounds + 1,
                finishing=state.finishing + (state.residual <= tol).astype(jnp.int32),
            )

        def unfinished(state: _Round) -> Array:
            within_limits = (state.rounds < _MAX_ROUNDS) & (state.n_iter < max_iter)
            goal = jnp.where(state.finishing < _FINISHING_ROUNDS, tol / 1000, tol)
            return ~(state.residual <= goal) & within_limits

        start = begin(last.point.coef, last.point.offset, last.multiplier)
        end = loops.while_loop(unfinished, advance, start)
        coef, offset, _ = end.point
        return end, Models(coef, offset, end.residual, end.n_iter, slopes=-end.multiplier)

    def begin(coef: Array, offset: Array, multiplier: Array) -> _Round:
        zero = jnp.int32(0)
        point = Point(coef, offset, size)
        return _Round(point, multiplier, size / 4, size + jnp.inf, zero, zero, zero)

    start = begin(jnp.zeros_like(problem.diagonal) if init is None else init, offset, slopes)
    return in_turn(in_falling_order)(solve_one, start, lams)[1]

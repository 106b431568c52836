"""A kinked loss with any penalty, by the method of multipliers.

Each round solves a smooth problem, in which the loss's kink is rounded and shifted by that row's
multiplier. The slopes at its solution are the next multipliers. At the fixed point the rounding
has no effect, so the answer is that of the sharp loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    matmul,
    noticeable,
    tolerance,
    typical_size,
    weighted_quantile,
    well_conditioned,
)
from jaxreg.losses import Kinked, Rounded
from jaxreg.penalties import Penalty
from jaxreg.runtime import in_turn, known, loops, map_batch
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.proximal_newton import Point, minimize
from jaxreg.solvers.glm.smooth import Profiled, Smooth
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.models import Models, in_falling_order

_MAX_ROUNDS = 60
_NARROWING, _WIDEST_FLOOR = 4, 1e-3
# The slack is second order in the coefficients' error, so these follow the first within tolerance.
_FINISHING_ROUNDS = 16
# In float32 a narrow width blurs the gradient. Wide rounds from the last multipliers sharpen it.
_SETTLING_ROUNDS = 8
_DERIVATIVE_ROUNDS = 3


class _Round(NamedTuple):
    point: Point
    multiplier: Array
    width: Array
    residual: Array
    n_iter: Array
    rounds: Array
    finishing: Array
    settling: Array


def null_slopes(problem: RowProblem, loss: Kinked, intercept: bool) -> tuple[Array, Array]:
    """The best intercept alone, and slopes for it; rows on the kink share theirs evenly."""
    y, w = problem.y, problem.w
    low, high = loss.slopes()
    level = (w * high).sum() / (w * (high - low)).sum()
    offset = weighted_quantile(y, w * (high - low), level) * int(intercept)
    slopes = jnp.where(y > offset, high, jnp.where(y < offset, low, 0))
    tied = -divide_or_zero(matmul(w, slopes), matmul(w, (y == offset).astype(w.dtype)))
    return offset, jnp.where(y == offset, jnp.clip(tied * int(intercept), low, high), slopes)


def kinked_path(
    problem: RowProblem,
    loss: Kinked,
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
    widest, tol = size / 4, tolerance(settings.tol, y)
    # A multiplier is a residual over the width, so a narrow one magnifies round-off past `tol`.
    narrowest = size * jnp.maximum(
        max(noticeable(y), 1e5 * epsilon(y)), jnp.minimum(epsilon(y) / 2 / tol, _WIDEST_FLOOR)
    ).astype(y.dtype)
    max_iter, settling_rounds = settings.budget, _SETTLING_ROUNDS * (y.dtype == jnp.float32)

    def solve_one(last: _Round, lam: Array) -> tuple[_Round, Models]:
        def advance(state: _Round) -> _Round:
            shifted = problem._replace(y=y + state.width * state.multiplier)
            smooth = Smooth(shifted, Rounded(loss, state.width), intercept)
            remaining = settings._replace(max_iter=max_iter - state.n_iter)
            point, residual, n_iter = minimize(smooth, penalty, lam, state.point, scale, remaining)
            prediction = smooth.predict(point.coef, point.offset)
            multiplier = -smooth.slopes(prediction)
            # This is zero when each multiplier is a slope of the sharp loss at its residual.
            slack = matmul(w, loss.value(y, prediction) - multiplier * (y - prediction))
            residual = jnp.maximum(residual, divide_or_zero(slack, null_loss))
            finishing = state.finishing + (state.residual <= tol).astype(jnp.int32)
            goal = jnp.where(finishing < _FINISHING_ROUNDS, tol / 1000, tol)
            settles = (residual <= goal) | (state.settling > 0)
            return _Round(
                point=point,
                multiplier=multiplier,
                width=jnp.where(settles, widest, jnp.maximum(state.width / _NARROWING, narrowest)),
                residual=residual,
                n_iter=state.n_iter + n_iter,
                rounds=state.rounds + 1,
                finishing=finishing,
                settling=state.settling + settles.astype(jnp.int32),
            )

        def unfinished(state: _Round) -> Array:
            within_limits = (state.rounds < _MAX_ROUNDS) & (state.n_iter < max_iter)
            return (state.settling <= settling_rounds) & within_limits

        start = begin(last.point.coef, last.point.offset, last.multiplier)

        def keeping_solved(both: tuple[_Round, _Round]) -> tuple[_Round, _Round]:
            """A finishing round may meet round-off, and must not cost a model that was solved."""
            new, kept = advance(both[0]), both[1]
            return new, loops.select((kept.residual <= tol) & ~(new.residual <= tol), kept, new)

        end = loops.while_loop(lambda both: unfinished(both[0]), keeping_solved, (start, start))[1]
        coef, offset = without_dust(lam, *end.point[:2])
        return end, Models(coef, offset, end.residual, end.n_iter, slopes=-end.multiplier)

    def without_dust(lam: Array, coef: Array, found: Array) -> tuple[Array, Array]:
        """Where many rows share the kink, the rounds only approach a coefficient of zero."""
        small = 16 * tol * size
        cleared = jnp.where(jnp.abs(coef) * jnp.sqrt(problem.diagonal) < small, 0, coef)
        level = jnp.where(~cleared.any() & (jnp.abs(found - offset) < small), offset, found)

        def objective(coef: Array, offset: Array) -> Array:
            cost = matmul(w, loss.value(y, problem.design.fitted(coef) + offset))
            return cost + penalty.value(coef, lam)

        harmless = objective(cleared, level) <= objective(coef, found) + tol / 16 * null_loss
        return loops.select(harmless, (cleared, level), (coef, found))

    def begin(coef: Array, offset: Array, multiplier: Array) -> _Round:
        zero = jnp.int32(0)
        point = Point(coef, offset, size)
        return _Round(point, multiplier, widest, size + jnp.inf, zero, zero, zero, zero)

    start = begin(jnp.zeros_like(problem.diagonal) if init is None else init, offset, slopes)
    models = in_turn(in_falling_order)(solve_one, start, lams)[1]
    assert models.slopes is not None
    found = models.coef, models.offset
    inputs = Smooth(problem, loss, intercept), penalty, lams, *found, -models.slopes
    coef, offset = known(found, _implicit, inputs)
    return models._replace(coef=coef, offset=offset)


def _implicit(inputs: tuple[Smooth, Penalty, Array, Array, Array, Array]) -> tuple[Array, Array]:
    """The solution as further rounds would move it. Each multiplies the error by their width."""
    sharp, penalty, *each = inputs
    problem, loss = sharp.problem, sharp.loss
    assert isinstance(loss, Kinked)
    width = lax.stop_gradient(typical_size(problem.y, problem.w)) * well_conditioned(problem.y)

    def differentiable(model: list[Array]) -> tuple[Array, Array]:
        lam, coef, offset, multiplier = model
        for _ in range(_DERIVATIVE_ROUNDS):
            shifted = problem._replace(y=problem.y + width * multiplier)
            profiled = Profiled(Smooth(shifted, Rounded(loss, width), sharp.intercept), model[2])
            coef = with_derivative(profiled, penalty, lam[None], model[1][None])[0]
            offset = profiled.best_offset(coef)
            slope = -profiled.smooth.slopes(profiled.smooth.predict(coef, offset))
            multiplier = model[3] + (slope - lax.stop_gradient(slope))
        return coef, offset

    return map_batch(differentiable, each)

"""Where a default grid of λ starts."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GRID_LENGTH, Problem
from jaxreg.linalg import divide_or_zero, drift, epsilon, matmul, noticeable
from jaxreg.losses import Kinked, Squared
from jaxreg.methods.penalized.routes import Task, follow_route, general_route
from jaxreg.penalties import Bridge, Fused, PiecewiseSmooth, Regularizer
from jaxreg.shapes import Number, PerColumn, Scalar
from jaxreg.solvers.descent.path import solve_path
from jaxreg.solvers.descent.quadratic import correlation_noise, flat_correlation
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.multipliers import null_slopes
from jaxreg.solvers.glm.proximal_newton import null_model
from jaxreg.solvers.glm.smooth import Profiled


def default_grid(
    problem: Problem, top: Array, p: Number | None = None, deeper: Number = 1.0
) -> Array:
    """Geometric values from `top` to 1e-4 of it, or 1e-2 when p > n. A `top` of 0 becomes 1."""
    p = len(problem.diagonal) if p is None else p
    depth = jnp.where(p > problem.row_count, 1e-2, 1e-4).astype(top.dtype) * deeper
    return jnp.where(top > 0, top, 1) * depth ** jnp.linspace(0, 1, GRID_LENGTH, dtype=top.dtype)


def squared_lam_max(problem: Problem, penalty: Regularizer, factor: PerColumn | None) -> Scalar:
    """`lam_max` of least squares with one output."""
    posed = penalty.posed_on(problem, factor)
    return lam_max(Task(posed.problem, Squared(), posed.penalty, True, posed.may_be_free))


def lam_max(task: Task) -> Scalar:
    """The least λ at which every penalised coefficient is zero."""
    problem, loss, penalty, intercept, may_be_free, _ = task
    if task.is_squared:
        diagonal, offset = jnp.tile(problem.diagonal, problem.yy.size), jnp.zeros_like(problem.n)
        correlation, square = problem.xy.T.ravel(), problem.yy.sum()
    elif isinstance(loss, Kinked):
        diagonal, (offset, slopes) = problem.diagonal, null_slopes(problem, loss, intercept)
        correlation, square = (
            task.smooth.gradient(slopes),
            jnp.square(loss.slopes()[1] - loss.slopes()[0]).max().astype(offset.dtype),
        )
    else:
        null, size = null_model(task.smooth)
        diagonal, offset, square = task.smooth.diagonal, null.offset, size**2
        correlation = -task.smooth.gradient(task.smooth.slopes(task.smooth.level(offset)))

    coef, exact = jnp.zeros_like(diagonal), task.is_squared and penalty.has_faces
    if may_be_free and exact and not problem.design.by_products:
        assert isinstance(penalty, PiecewiseSmooth)
        free = problem.scaled(penalty.unpenalized(coef)[: len(problem.diagonal)])
        coef = solve_path(free, penalty, offset[None], None, Settings(coarse=True)).coef[0]
        correlation = flat_correlation(problem, coef)
    elif isinstance(penalty, Fused) and task.is_squared and not may_be_free:
        # Without an L1 term the common level is free, and it needs no solver.
        level = ((diagonal > 0) & ~penalty.zeroes(diagonal > 0)).astype(coef.dtype)
        bend = matmul(level, correlation - problem.correlation(level))
        coef = level * divide_or_zero(matmul(level, correlation), bend)
        correlation = problem.correlation(coef)
    elif may_be_free or isinstance(penalty, Fused):
        coef, offset, correlation = _overwhelmed(task, correlation)

    noise = correlation_noise(diagonal, square, coef * int(task.is_squared))
    correlation = jnp.where(jnp.abs(correlation) > noise, correlation, 0)
    if isinstance(penalty, Bridge):
        top = penalty.lam_max(correlation, curved(task, coef, offset).diagonal)
    else:
        top = penalty.lam_max(correlation)
    # The margin keeps the solver's own error from letting a coefficient in.
    rough = isinstance(loss, Kinked) or (may_be_free and not task.is_squared)
    return top if exact else top * (1 + (noticeable if rough else drift)(coef))


def curved(task: Task, coef: PerColumn, offset: Array) -> Problem:
    """The least-squares problem that has the loss's Hessian at this model."""
    if task.is_squared or isinstance(task.loss, Kinked):
        return task.problem
    prediction = task.smooth.predict(coef, offset)
    curvature = task.smooth.derivatives(prediction)[1]
    return task.smooth.curved(prediction, jnp.where(curvature > 0, curvature, 0))


def _overwhelmed(task: Task, correlation: PerColumn) -> tuple[PerColumn, Array, PerColumn]:
    """The model, and its correlations, at a λ that leaves only what is not charged for."""
    huge = lax.stop_gradient(jnp.abs(correlation).max()) / epsilon(correlation) ** 2
    held = task._replace(penalty=lax.stop_gradient(task.penalty))
    route = general_route(task.loss, task.problem.design.by_products)
    models = follow_route(route, held, huge[None], None, Settings(coarse=True))
    coef, offset = models.coef[0], models.offset[0]
    if task.is_squared:
        return coef, offset, flat_correlation(task.problem, coef)
    if models.slopes is not None:
        return coef, offset, -task.smooth.gradient(models.slopes[0])
    return coef, offset, Profiled(task.smooth, offset).correlation(coef)

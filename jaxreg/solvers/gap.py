"""The duality gap, which bounds how far an objective is above its minimum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.linalg import divide_or_zero, matmul
from jaxreg.penalties import PiecewiseSmooth, Separable, soft_threshold
from jaxreg.solvers.descent.quadratic import correlation_noise


def duality_gap(
    penalty: PiecewiseSmooth,
    lam: Array,
    coef: Array,
    correlation: Array,
    mean_square: Array,
    diagonal: Array,
    yy: Array,
) -> Array:
    """Fenchel's gap over the null objective, with a multiple of the residual as the dual point.

    An unpenalised column is dual feasible only if its correlation is exactly zero, so
    infeasibility at the level of round-off is overlooked.
    """
    value, explained = penalty.value(coef, lam), matmul(correlation, coef)

    def gap_at(point: Array) -> Array:
        factor, conjugate = penalty.dual(point, lam)
        slack = value + conjugate - factor * explained
        return divide_or_zero((1 - factor) ** 2 * mean_square + 2 * jnp.abs(slack), yy)

    gap = gap_at(soft_threshold(correlation, 2 * correlation_noise(diagonal, yy, coef)))
    # A ridge term or a bound leaves no constraint to break, and the plain gap is then the sharper.
    unconstrained = isinstance(penalty, Separable) and (penalty.curved or penalty.bounded)
    return jnp.minimum(gap, gap_at(correlation)) if unconstrained else gap


def path_gap(problem: Problem, penalty: PiecewiseSmooth, lams: Array, coef: Array) -> Array:
    """The gap of each row of `coef`, (L, p), for a problem with one output."""
    problem, penalty, lams, coef = lax.stop_gradient((problem, penalty, lams, coef))

    def gap(lam: Array, coef: Array, correlation: Array, mean_square: Array) -> Array:
        return duality_gap(
            penalty, lam, coef, correlation, mean_square, problem.diagonal, problem.yy
        )

    return jax.vmap(gap)(lams, coef, problem.correlation(coef), problem.mean_square(coef))

"""The duality gap of the homotopy's models."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import divide_or_zero, drift, matmul
from jaxreg.penalties import ElasticNet
from jaxreg.solvers.gap import duality_gap


def gaps(
    penalty: ElasticNet,
    lams: Array,
    coefs: Array,
    correlations: Array,
    squares: Array,
    diagonal: Array,
    yy: Array,
) -> Array:
    """The gap of each model, from its λ, coefficients, correlations and RSS / n.

    Many pivots leave more round-off than one solve does. Beside a threshold near zero, as a free
    column's is, that would void the dual point, so it is charged at first order instead.
    """
    error = drift(yy) * jnp.sqrt(diagonal) * jnp.sqrt(yy)

    def gap(lam: Array, coef: Array, correlation: Array, square: Array) -> Array:
        threshold = penalty.slope(jnp.abs(coef), lam)
        excess = jnp.maximum(jnp.abs(correlation) - threshold, 0)
        excess = jnp.where(excess <= error, excess, 0)
        trimmed = correlation - jnp.sign(correlation) * excess
        charge = divide_or_zero(2 * matmul(excess, jnp.abs(coef)), yy)
        return duality_gap(penalty, lam, coef, trimmed, square, diagonal, yy) + charge

    return jax.vmap(gap)(lams, coefs, correlations, squares)


def path_gaps(problem: Problem, penalty: ElasticNet, lams: Array, coefs: Array) -> Array:
    """The gap of each row of `coefs`, from the problem itself."""
    measures = problem.correlation(coefs), problem.mean_square(coefs)
    return gaps(penalty, lams, coefs, *measures, problem.diagonal, problem.yy)

"""The condition on a design under which the lasso can recover a support."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import prepare_rows
from jaxreg.inputs import Argument, Data, check_flag, check_values, load_without_y
from jaxreg.linalg import inverse_factor, matmul, resolution
from jaxreg.shapes import Loaded, Values
from jaxreg.solvers.subsets.refit import restricted

_COEF = Argument("coef", ends="()", shape="columns")


def irrepresentable(
    X: Values,
    coef: Array,
    *,
    signed: bool = False,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Array:
    """The largest L1 norm of the coefficients of a nuisance column on the true ones (ESL 3.81).

    Below 1, the lasso recovers the support once the noise is small enough. The value is infinite
    if the true columns depend on each other.

    Args:
        X: (n, p).
        coef: (p,). Its non-zero elements mark the true columns.
        signed: Whether to sum those coefficients with the signs of `coef`, not at their worst.
            Above 1, the lasso then cannot recover the signs even without noise.
        weights, intercept, standardize: As given to the lasso.

    Example:
        >>> X = [[1, 0, 0.75], [0, 1, -0.5], [0, 0, 1]]
        >>> float(irrepresentable(X, [2, 3, 0], intercept=False, standardize=False).round(6))
        1.25
    """
    data, _, coef = load_truth(X, coef, weights)
    flags = {"signed": signed, "intercept": intercept, "standardize": standardize}
    return _irrepresentable(data, coef, *(check_flag(*item) for item in flags.items()))


def load_truth(
    X: Values, coef: Loaded, weights: Values | None = None
) -> tuple[Data, tuple[str, ...] | None, Array]:
    """The checked design with a y of zeros, its column names, and the true coefficients (p,)."""
    data, names = load_without_y(X, weights)
    check_values(data, names)
    p = data.X.shape[1]
    coef = _COEF.load(coef, data.X.dtype, names, p)
    _COEF.check(coef, names)
    return data, names, jnp.broadcast_to(coef, (p,))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _irrepresentable(
    data: Data, coef: Array, signed: bool, intercept: bool, standardize: bool
) -> Array:
    problem, units = prepare_rows(data, intercept, standardize=True)
    real = coef != 0
    # More true columns than rows are dependent, so wide data needs no p × p matrix.
    order = jnp.argsort(~real)[: min(problem.X.shape)]
    used = real[order]
    products = jnp.where(
        used[:, None], matmul(problem.X[:, order].T * problem.w[None], problem.X), 0
    )
    inverse = inverse_factor(restricted(products[:, order], used))
    slopes = matmul(inverse.T, matmul(inverse, products))
    if not standardize:
        slopes *= units.scale[None, :] / units.scale[order, None]
    norms = jnp.abs(matmul(jnp.sign(coef[order]), slopes)) if signed else jnp.abs(slopes).sum(0)
    independent = ((inverse**2).sum(1) < 1 / resolution(inverse)).all() & (real.sum() == used.sum())
    value = jnp.where(independent, jnp.where(real, 0, norms).max(), jnp.inf)
    return jnp.where(units.valid & jnp.isfinite(coef).all(), value, jnp.nan)

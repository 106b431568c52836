"""Least squares on columns that a search has chosen. The derivatives hold that choice fixed."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.linalg import matmul
from jaxreg.core.problem import GramProblem, RowProblem


def fit_subset(problem: GramProblem, chosen: Array) -> Array:
    """The coefficients (p,) on the independent columns that `chosen` (p,) marks."""
    factor = masked_cholesky(problem.gram, chosen)
    return _solve_leading(factor, problem.xy[None], chosen[None])[0]


def fit_nested(problem: GramProblem, order: Array, counts: Array) -> Array:
    """The coefficients (L, p) on the first `counts` (L,) columns of `order`.

    One factorisation serves every model, since its leading blocks are those of the smaller ones.
    """
    inside = _leading(order, counts)
    chosen = problem.columns(order)
    factor = masked_cholesky(chosen.gram, inside.any(0))
    return _spread(_solve_leading(factor, chosen.xy[None], inside), order, len(problem.xy))


def fit_nested_rows(
    problem: RowProblem, order: Array, counts: Array, factor: Array, projections: Array
) -> Array:
    """As `fit_nested`, given R' and Q'y from the QR decomposition of the ordered columns."""
    inside = _leading(order, counts)
    chosen = problem.columns(order)

    def times_gram(coef: Array) -> Array:
        fitted = matmul(jnp.where(inside, coef, 0), chosen.X.T)
        return jnp.where(inside, matmul(fitted * chosen.w, chosen.X), 0)

    # A step of refinement lands on least squares from anywhere, so it carries all the derivatives.
    coef = _back_substitute(factor, jnp.where(inside, projections[None], 0))
    coef += lax.custom_linear_solve(
        times_gram,
        jnp.where(inside, chosen.correlation(coef), 0),
        lambda _, right: _solve_leading(factor, right, inside),
        symmetric=True,
    )
    return _spread(coef, order, problem.X.shape[1])


def _leading(order: Array, counts: Array) -> Array:
    return jnp.arange(len(order), dtype=counts.dtype)[None, :] < counts[:, None]


def masked_cholesky(gram: Array, chosen: Array) -> Array:
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return lax.linalg.cholesky(jnp.where(chosen[:, None] & chosen[None, :], gram, identity))


def _solve_leading(factor: Array, right: Array, inside: Array) -> Array:
    """Solves the normal equations of each row of `inside`, which marks a leading block."""
    halfway = lax.linalg.triangular_solve(factor, right, lower=True, transpose_a=True)
    return _back_substitute(factor, jnp.where(inside, halfway, 0))


def _back_substitute(factor: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(factor, right, lower=True)


def _spread(coef: Array, order: Array, p: int) -> Array:
    # The padding of `order` may repeat a column, but only ever adds zero to it.
    return jnp.zeros((len(coef), p), coef.dtype).at[:, order].add(coef)

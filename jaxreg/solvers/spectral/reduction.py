"""Reduces tall least squares to a triangle."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    CROSS_PRODUCT_WORK,
    Block,
    divide_or_zero,
    factored,
    gram_schmidt,
    householder,
    least_safe_eigenvalue,
    row_products,
    sum_blocks,
)
from jaxreg.runtime import loops
from jaxreg.shapes import Square

# Sums over this many rows at a time stay in the cache.
CACHED_SUM_ROWS = 1024


def reduce_rows(
    problem: RowProblem, solver: str = "auto", apart: bool = False
) -> tuple[Array, Array]:
    """A (k, p) and b (k, K), with k = min(rows, p), such that RSS/n is ‖b − Aβ‖² plus a constant.

    A is upper triangular if the problem is tall. Cholesky squares the condition number, so it
    hands over to QR unless that is harmless. With `apart`, a constant column's row of A is zero, so
    that the other columns keep a triangle of their own.
    """
    rows, p = problem.design.shape
    if rows <= p:
        return problem.weighted()

    def orthogonally() -> tuple[Array, Array]:
        joined = jnp.concatenate(problem.weighted(), axis=1)
        if solver == "gram_schmidt":
            residuals, loadings = gram_schmidt(joined.T, jnp.ones(rows, joined.dtype), p)
            triangle = jnp.linalg.norm(residuals[:p], axis=1, keepdims=True) * loadings
        elif apart:
            # A row with a one on the diagonal is left alone by every reflection but its own.
            constant = (problem.diagonal == 0)[:, None]
            own = jnp.where(constant, jnp.eye(p, joined.shape[1], dtype=joined.dtype), 0)
            triangle = jnp.where(constant, 0, householder(jnp.concatenate([own, joined]))[:p])
        else:
            triangle = householder(joined)
        return triangle[:p, :p], triangle[:p, p:]

    if solver == "cholesky" or (solver == "auto" and rows * p * p >= CROSS_PRODUCT_WORK):
        return _by_cholesky(problem, orthogonally)
    return orthogonally()


def _by_cholesky(
    problem: RowProblem, otherwise: Callable[[], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The reduction through the Gram matrix, if that is well enough conditioned."""
    X, (rows, p) = problem.design.dense(), problem.design.shape

    def of_block(block: Block) -> Square:
        return row_products(block.of(X).T * jnp.sqrt(block.once(problem.w))[None])

    # LAPACK's threads spin, so a factorisation must not start while a product has the cores.
    products, xy = lax.optimization_barrier(
        (sum_blocks(of_block, rows, CACHED_SUM_ROWS), problem.xy)
    )
    norms = jnp.sqrt(problem.diagonal)
    inverse = divide_or_zero(1, norms)
    identity = jnp.eye(p, dtype=norms.dtype)
    gram = products * inverse[None] * inverse[:, None] + jnp.where(norms == 0, identity, 0)
    # The shifted matrix has a factor exactly when every eigenvalue exceeds the shift.
    shift = least_safe_eigenvalue(jnp.abs(gram).sum(1).max())
    safe = jnp.isfinite(factored(gram - shift * identity)[-1, -1])

    def triangle() -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(gram)
        return lower.T * norms[None], solve_triangular(lower, xy * inverse[:, None], lower=True)

    return loops.cond(safe, triangle, otherwise)

"""Triangular and singular value factorisations of a design. None of them has a derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxreg.core import loops
from jaxreg.core.kernels import at, put
from jaxreg.core.linalg import (
    divide_or_zero,
    epsilon,
    householder,
    matmul,
    row_products,
    sum_over_rows,
)
from jaxreg.core.problem import RowProblem
from jaxreg.core.strategy import on_accelerator

# Below this many multiplications a route through cross-products saves less than it costs to
# compile.
_CROSS_PRODUCT_WORK = 10_000_000
_SUM_BLOCK_ROWS = 1024
_RANK_EXPONENT = 0.8


class Singular(NamedTuple):
    """A (k, p) matrix as `left.T @ diag(values) @ right`, with the largest value first.

    Attributes:
        left, right: (k, k) and (k, p), the singular vectors as rows.
        values: (k,), exactly 0 where the value is round-off.
    """

    left: Array
    values: Array
    right: Array


def rank_tolerance(array: Array) -> float:
    """Relative singular values below this are round-off: 3e-13 in float64, 3e-6 in float32."""
    return epsilon(array) ** _RANK_EXPONENT


def reduce_rows(problem: RowProblem, solver: str = "auto") -> tuple[Array, Array]:
    """A (k, p) and b (k, K), with k = min(rows, p), such that RSS/n is ‖b − Aβ‖² plus a constant.

    A is upper triangular if the problem is tall. Cholesky squares the condition number, so it
    hands over to QR unless that is harmless.
    """
    rows, p = problem.X.shape
    if rows <= p:
        return problem.weighted()

    def orthogonally() -> tuple[Array, Array]:
        joined = jnp.concatenate(problem.weighted(), axis=1)
        if solver == "gram_schmidt":
            residuals, loadings = gram_schmidt(joined.T, jnp.ones(rows, joined.dtype), p)
            triangle = jnp.linalg.norm(residuals[:p], axis=1, keepdims=True) * loadings
        else:
            triangle = householder(joined)
        return triangle[:p, :p], triangle[:p, p:]

    if solver == "cholesky" or (solver == "auto" and rows * p * p >= _CROSS_PRODUCT_WORK):
        safe, reduced = _cholesky(problem)
        return loops.cond(safe, lambda: reduced, orthogonally)
    return orthogonally()


def sum_blocks(function: Callable[..., Array], w: Array, *arrays: Array) -> Array:
    """`function(w, *arrays)`, a weighted sum over rows, in blocks that stay in the cache."""
    rows, blocks = len(w), len(w) // _SUM_BLOCK_ROWS
    if blocks < 2 or on_accelerator():
        return function(w, *arrays)
    size = -(-rows // blocks)

    def block_sum(first: Array) -> Array:
        # The last block is moved back to fit, and the rows it repeats get no weight.
        start = jnp.minimum(first, rows - size)
        weights, *parts = (lax.dynamic_slice_in_dim(part, start, size) for part in (w, *arrays))
        return function(jnp.where(start + jnp.arange(size) >= first, weights, 0), *parts)

    firsts = jnp.arange(0, rows, size)
    zero = jnp.zeros(jax.eval_shape(block_sum, firsts[0]).shape, w.dtype)
    return loops.scan(lambda total, first: (total + block_sum(first), None), zero, firsts)[0]


def gram_schmidt(columns: Array, w: Array, steps: int) -> tuple[Array, Array]:
    """ESL Algorithm 3.1 on the rows of `columns` (q, rows), in its stable, modified order.

    Returns the residuals z (q, rows) and the first `steps` rows of the unit upper triangle Γ. A
    column that depends on those before it has a residual of exactly zero.
    """
    position = jnp.arange(len(columns))
    noise = rank_tolerance(columns) ** 2 * sum_over_rows(columns**2, w)

    def regress_later_columns(residuals: Array, j: Array) -> tuple[Array, Array]:
        z = at(residuals, j)
        z = jnp.where(sum_over_rows(z**2, w) > at(noise, j), z, 0)
        products = sum_over_rows(residuals, z * w)
        loadings = jnp.where(position > j, divide_or_zero(products, at(products, j)), 0)
        return put(residuals - loadings[:, None] * z, j, z), put(loadings, j, 1)

    return loops.scan(regress_later_columns, columns, position[:steps])


class _Elimination(NamedTuple):
    """Gram-Schmidt, longest column first. `rest` holds what is left of each column, as a row."""

    rest: Array
    squares: Array
    loadings: Array
    order: Array
    inverse: Array
    pivots: Array
    rank: Array


def pivoted_factor(columns: Array, grain: Array) -> tuple[Array, Array, Array, Array]:
    """The order of a basis of these unit columns, its R'⁻¹, R's diagonal, and Q' times the columns.

    Beyond the rank all four are zero.
    """
    size, dtype = min(columns.shape), columns.dtype

    def step(state: _Elimination) -> _Elimination:
        column, rank = jnp.argmax(state.squares), state.rank
        pivot = jnp.sqrt(at(state.squares, column))
        direction = at(state.rest, column) / pivot
        loadings = matmul(state.rest, direction)
        rest = put(state.rest - loadings[:, None] * direction, column, 0 * direction)
        row = put(-matmul(at(state.loadings, column, axis=1), state.inverse), rank, 1) / pivot
        return _Elimination(
            rest=rest,
            squares=(rest**2).sum(1),
            loadings=put(state.loadings, rank, loadings),
            order=put(state.order, rank, column),
            inverse=put(state.inverse, rank, row),
            pivots=put(state.pivots, rank, pivot),
            rank=rank + 1,
        )

    def unfinished(state: _Elimination) -> Array:
        round_off = grain ** (2 * _RANK_EXPONENT) * (state.rank + 1).astype(dtype)
        return (state.rank < size) & (state.squares.max() > round_off)

    start = _Elimination(
        rest=columns.T,
        squares=(columns**2).sum(0),
        loadings=jnp.zeros((size, columns.shape[1]), dtype),
        order=jnp.zeros(size, jnp.int32),
        inverse=jnp.zeros((size, size), dtype),
        pivots=jnp.zeros(size, dtype),
        rank=jnp.int32(0),
    )
    end = loops.while_loop(unfinished, step, start)
    return end.order, end.inverse, end.pivots, end.loadings


def decompose(A: Array, norms: Array, even: bool = False) -> Singular:
    """The SVD of A (k, p), k ≤ p, whose columns carry round-off in proportion to `norms` (p,).

    `even` promises that the norms are equal or zero, which saves compiling the graded route.
    """
    k, p = A.shape

    def directly() -> Singular:
        if even:
            return plain_svd(A, norms)
        smallest = jnp.where(norms > 0, norms, jnp.inf).min()
        graded = smallest < norms.max() * epsilon(A) ** 0.2
        return loops.cond(graded, lambda: _graded(A, norms), lambda: plain_svd(A, norms))

    if k * k * p < _CROSS_PRODUCT_WORK:
        return directly()
    safe, singular = _from_cross_products(A, norms)
    return loops.cond(safe, lambda: singular, directly)


def plain_svd(A: Array, norms: Array) -> Singular:
    """`decompose` by LAPACK's usual route, which also gives the vectors of the null space."""
    # LAPACK is faster on the tall transpose.
    right, values, left = jnp.linalg.svd(A.T, full_matrices=False)
    noise = rank_tolerance(A) * jnp.maximum(values[0], norms.max())
    return Singular(left, jnp.where(values > noise, values, 0), right.T)


def _least_safe_eigenvalue(largest: Array) -> Array:
    """Cross-products whose eigenvalues are above this lose under a third of the digits."""
    return largest * epsilon(largest) ** 0.3


def _cholesky(problem: RowProblem) -> tuple[Array, tuple[Array, Array]]:
    """Whether the Gram matrix is well enough conditioned, and the reduction through it."""
    p = problem.X.shape[1]
    products = sum_blocks(lambda w, X: row_products(X.T * jnp.sqrt(w)), problem.w, problem.X)
    norms = jnp.sqrt(problem.diagonal)
    inverse = divide_or_zero(1, norms)
    identity = jnp.eye(p, dtype=norms.dtype)
    gram = products * inverse * inverse[:, None] + identity * (norms == 0)
    # The shifted matrix has a factor exactly when every eigenvalue exceeds the shift.
    shift = _least_safe_eigenvalue(jnp.abs(gram).sum(1).max())
    safe = jnp.isfinite(lax.linalg.cholesky(gram - shift * identity)[-1, -1])
    lower = lax.linalg.cholesky(gram)
    b = solve_triangular(lower, problem.xy * inverse[:, None], lower=True)
    return safe, (lower.T * norms, b)


def _graded(A: Array, norms: Array) -> Singular:
    """Finds small singular values to high relative accuracy when columns differ in scale.

    QR iteration does so once the columns are sorted by norm; divide and conquer does not.
    """
    order = jnp.argsort(-norms)
    svd = functools.partial(lax.linalg.svd, full_matrices=False)
    by_iteration = functools.partial(svd, algorithm=lax.linalg.SvdAlgorithm.QR)
    right, values, left = lax.platform_dependent(A.T[order], cpu=by_iteration, default=svd)
    right = right[jnp.argsort(order)].T
    reach = jnp.linalg.norm(right * jnp.where(norms > 0, norms, norms.max()), axis=1)
    noise = 2 * rank_tolerance(A) * (A.shape[1] / len(A)) ** 0.5 * reach
    return Singular(left, jnp.where(values > noise, values, 0), right)


def _from_cross_products(A: Array, norms: Array) -> tuple[Array, Singular]:
    """Whether each eigenvalue of AA' is either accurate or surely zero, and the SVD from them."""
    squares, vectors = jnp.linalg.eigh(row_products(A), symmetrize_input=False)
    squares, left = squares[::-1], vectors.T[::-1]
    right = matmul(left, A)
    lengths = jnp.linalg.norm(right, axis=1)
    accurate = squares > _least_safe_eigenvalue(jnp.maximum(squares[0], norms.max() ** 2))
    noise = rank_tolerance(A) * (A.shape[1] / len(A)) ** 0.5
    null = jnp.linalg.norm(right * divide_or_zero(1, norms), axis=1) <= noise
    values = jnp.where(accurate, lengths, 0)
    return (accurate | null).all(), Singular(left, values, divide_or_zero(right, values[:, None]))

"""The singular value decomposition of a design. It has no derivative."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg.products import divide_or_zero, matmul, row_products
from jaxreg.linalg.thresholds import graded, rank_tolerance, well_conditioned
from jaxreg.runtime import loops

# Below this many multiplications a route through cross-products saves less than it costs to
# compile.
CROSS_PRODUCT_WORK = 10_000_000


class Singular(NamedTuple):
    """A (k, p) matrix as `left.T @ diag(values) @ right`, with the largest value first.

    Attributes:
        left, right: (k, k) and (k, p), the singular vectors as rows.
        values: (k,), exactly 0 where the value is round-off.
    """

    left: Array
    values: Array
    right: Array


def decompose(A: Array, norms: Array, even: bool = False) -> Singular:
    """The SVD of A (k, p), k ≤ p, whose columns carry round-off in proportion to `norms` (p,).

    `even` promises that the norms are equal or zero, which saves compiling the graded route.
    """
    k, p = A.shape

    def directly() -> Singular:
        if even:
            return plain_svd(A, norms)
        smallest = jnp.where(norms > 0, norms, jnp.inf).min()
        uneven = smallest < norms.max() * graded(A)
        return loops.cond(uneven, lambda: graded_svd(A, norms), lambda: plain_svd(A, norms))

    if k * k * p < CROSS_PRODUCT_WORK:
        return directly()
    safe, singular = _from_cross_products(A, norms)
    return loops.cond(safe, lambda: singular, directly)


def plain_svd(A: Array, norms: Array) -> Singular:
    """`decompose` by LAPACK's usual route, which also gives the vectors of the null space."""
    # LAPACK is faster on the tall transpose.
    right, values, left = jnp.linalg.svd(A.T, full_matrices=False)
    noise = rank_tolerance(A) * jnp.maximum(values[0], norms.max())
    return Singular(left, jnp.where(values > noise, values, 0), right.T)


def least_safe_eigenvalue(largest: Array) -> Array:
    """Cross-products whose eigenvalues are above this lose under a third of the digits."""
    return largest * well_conditioned(largest)


def graded_svd(A: Array, norms: Array) -> Singular:
    """Finds small singular values to high relative accuracy when columns differ in scale.

    QR iteration does so once the columns are sorted by norm; divide and conquer does not.
    """
    order = jnp.argsort(-norms)
    svd = functools.partial(lax.linalg.svd, full_matrices=False)
    by_iteration = functools.partial(svd, algorithm=lax.linalg.SvdAlgorithm.QR)
    right, values, left = lax.platform_dependent(A.T[order], cpu=by_iteration, default=svd)
    right = right[jnp.argsort(order)].T
    reach = jnp.linalg.norm(right * jnp.where(norms > 0, norms, norms.max())[None], axis=1)
    noise = 2 * rank_tolerance(A) * (A.shape[1] / len(A)) ** 0.5 * reach
    return Singular(left, jnp.where(values > noise, values, 0), right)


def _from_cross_products(A: Array, norms: Array) -> tuple[Array, Singular]:
    """Whether each eigenvalue of AA' is either accurate or surely zero, and the SVD from them."""
    squares, vectors = jnp.linalg.eigh(row_products(A), symmetrize_input=False)
    squares, left = squares[::-1], vectors.T[::-1]
    right = matmul(left, A)
    lengths = jnp.linalg.norm(right, axis=1)
    accurate = squares > least_safe_eigenvalue(jnp.maximum(squares[0], norms.max() ** 2))
    noise = rank_tolerance(A) * (A.shape[1] / len(A)) ** 0.5
    null = jnp.linalg.norm(right * divide_or_zero(1, norms)[None], axis=1) <= noise
    values = jnp.where(accurate, lengths, 0)
    return (accurate | null).all(), Singular(left, values, divide_or_zero(right, values[:, None]))

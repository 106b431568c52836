"""Cholesky factors that stay fast when every core is busy.

From about 128 columns OpenBLAS factors with threads that spin while they wait for each other. If
the cores are taken, as they are when folds or replicates run side by side, a factorisation of
0.3 ms then takes 100 ms. So middling sizes are halved here, by matrix products, until they are
small. Halving gives the inverse of the factor.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg.products import matmul
from jaxreg.runtime import call_keeping_rule, on_accelerator

_ONE_THREAD = 127
_WORTH_THREADS = 1536


def factored(matrix: Array) -> Array:
    """What `solve_factored` needs. It holds NaN unless `matrix` is positive definite."""
    if _is_halved(len(matrix)):
        return inverse_factor(matrix)
    # LAPACK reads by columns, so the transposes spare a reordering.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def solve_factored(factor: Array, rhs: Array) -> Array:
    """Solves `matrix @ x = rhs`, given `factored(matrix)`."""
    if _is_halved(len(factor)):
        return matmul(matmul(factor, rhs), factor)
    solve = functools.partial(lax.linalg.triangular_solve, factor.T, left_side=True, lower=True)
    return solve(solve(rhs[:, None]), transpose_a=True)[:, 0]


def cholesky_inverse(matrix: Array) -> Callable[[Array], Array]:
    """The function that solves with `matrix`, from one factorisation."""
    return functools.partial(solve_factored, factored(matrix))


def exceeds(gram: Array, chosen: Array, least: Array | float) -> Array:
    """Whether every eigenvalue is above `least`, for the `chosen` columns scaled to unit length."""
    unit = jnp.where(chosen, lax.rsqrt(jnp.where(chosen, jnp.diagonal(gram), 1)), 0)
    diagonal = jnp.diag(jnp.where(chosen, -least, 1).astype(gram.dtype))
    # The shifted matrix has a factor exactly when that is so.
    return jnp.isfinite(factored(gram * unit[None] * unit[:, None] + diagonal)[-1, -1])


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where `matrix` is LL'."""
    if len(matrix) < _WORTH_THREADS and not on_accelerator():
        return _by_halves(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = call_keeping_rule(inverse_factor, *primals)
    change = matmul(matmul(inverse, *tangents), inverse.T)
    # `change` is C + C', where C = L⁻¹dL is lower triangular.
    ones = jnp.ones_like(inverse)
    return inverse, -matmul(change * (jnp.tril(ones) + jnp.tril(ones, -1)) / 2, inverse)


def _is_halved(size: int) -> bool:
    return _ONE_THREAD < size < _WORTH_THREADS and not on_accelerator()


def _by_halves(matrix: Array) -> Array:
    size, half = len(matrix), len(matrix) // 2
    if 2 * size <= _ONE_THREAD:
        # OpenBLAS inverts even small triangles with threads. But L⁻¹ is also a corner of the
        # factor of this bordered matrix, whose last block only has to keep it definite.
        identity = jnp.eye(size, dtype=matrix.dtype)
        last = identity * (jnp.finfo(matrix.dtype).max / 2)
        bordered = jnp.block([[matrix, identity], [identity, last]])
        return lax.linalg.cholesky(bordered, symmetrize_input=False)[size:, :size].T
    first = _by_halves(matrix[:half, :half])
    below = matmul(matrix[half:, :half], first.T)
    second = _by_halves(matrix[half:, half:] - matmul(below, below.T))
    corner = -matmul(second, matmul(below, first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])

"""Cholesky factors that stay fast when every core is busy.

From about 128 columns OpenBLAS factors with threads that spin while they wait for each other. If
the cores are taken, as they are when folds or replicates run side by side, a factorisation of
0.3 ms then takes 100 ms. So middling sizes are factored here in panels, by matrix products.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.linalg import matmul
from jaxreg.core.strategy import on_accelerator

# OpenBLAS uses one thread to invert a triangle of the first size, and to factor the second.
_PANEL = 24
_ONE_THREAD = 127
_WORTH_THREADS = 1536


def upper_factor(matrix: Array, size: Any = None) -> Array:
    """L', where `matrix` is LL'. It holds NaN unless `matrix` is positive definite.

    If `size` is given, `matrix` is the identity beyond that many rows and columns.
    """
    if _ONE_THREAD < len(matrix) < _WORTH_THREADS and not on_accelerator():
        return _by_panels(matrix, size, invert=False)
    # LAPACK reads by columns, so the transposes spare a reordering.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def solve_factored(upper: Array, rhs: Array) -> Array:
    """Solves LL'x = `rhs`, given L'."""
    solve = functools.partial(lax.linalg.triangular_solve, upper.T, left_side=True, lower=True)
    return solve(solve(rhs[:, None]), transpose_a=True)[:, 0]


def cholesky_inverse(matrix: Array, size: Any = None) -> Callable[[Array], Array]:
    """The function that solves with `matrix`, from one `upper_factor`."""
    return functools.partial(solve_factored, upper_factor(matrix, size))


def inverse_factor(matrix: Array, size: Any = None) -> Array:
    """L⁻¹, where `matrix` is LL'. It has a derivative unless `size` is given."""
    if _PANEL < len(matrix) < _WORTH_THREADS and not on_accelerator():
        return _by_panels(matrix, size, invert=True)
    return _small_inverse_factor(matrix)


def _small_inverse_factor(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_panels(matrix: Array, size: Any, invert: bool) -> Array:
    """L', or with `invert` L⁻¹, by the elimination that takes [LL', I] to [L', L⁻¹].

    The two triangles share one square: L⁻¹ in the columns done, and L' in those to come.
    """
    given = len(matrix)
    padded = -(-given // _PANEL) * _PANEL
    position, identity = jnp.arange(padded), jnp.eye(padded, dtype=matrix.dtype)
    if padded > given:
        matrix = lax.dynamic_update_slice(identity, matrix, (0, 0))

    def eliminate(panel: Any, done: Array) -> Array:
        start = panel * _PANEL
        columns = lax.dynamic_slice_in_dim(done, start, _PANEL, 1)
        above = jnp.where(position < start, columns.T, 0)
        rows = jnp.where(position >= start, lax.dynamic_slice_in_dim(matrix, start, _PANEL), 0)
        rows -= matmul(above, done)
        pivot = _small_inverse_factor(lax.dynamic_slice_in_dim(rows, start, _PANEL, 1))
        rows = matmul(pivot, rows)
        if invert:
            # These columns of L' have had their last use, and L⁻¹ is zero there.
            spent = jnp.zeros_like(columns)
            done = lax.dynamic_update_slice_in_dim(done, spent, start, 1)
            rows = lax.dynamic_update_slice_in_dim(rows, pivot, start, 1)
        else:
            rows = jnp.where(position >= start, rows, 0)
        return lax.dynamic_update_slice_in_dim(done, rows, start, 0)

    panels = -(-(given if size is None else size) // _PANEL)
    return loops.fori_loop(0, panels, eliminate, identity)[:given, :given]

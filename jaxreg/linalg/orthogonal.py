"""QR factors: by reflections, by Gram-Schmidt, and with pivoting. None has a derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg.blocks import map_blocks
from jaxreg.linalg.products import divide_or_zero, matmul, sum_over_rows
from jaxreg.linalg.thresholds import rank_tolerance
from jaxreg.runtime import at, loops, put

_QR_BLOCK_ROWS = 2048


def householder(matrix: Array) -> Array:
    """The R of QR, through a tree of row blocks, so that no sum grows with the rows."""
    rows, columns = matrix.shape
    about = max(_QR_BLOCK_ROWS, 16 * columns)
    if rows < 2 * about:
        return jnp.linalg.qr(matrix, mode="r")
    triangles = map_blocks(lambda block: jnp.linalg.qr(block.once(matrix), mode="r"), rows, about)
    return householder(triangles.reshape(-1, columns))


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
        return put(residuals - loadings[:, None] * z[None], j, z), put(loadings, j, 1)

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
        rest = put(state.rest - loadings[:, None] * direction[None], column, 0 * direction)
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
        round_off = grain ** (2 * rank_tolerance.exponent) * (state.rank + 1).astype(dtype)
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

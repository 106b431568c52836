"""Products at full precision, and other arithmetic that keeps its digits."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.strategy import on_accelerator

# Below this width one product beats three smaller ones.
_SYMMETRIC_SPLIT_COLUMNS = 200
_SUM_BLOCK_ROWS = 4096
_QR_BLOCK_ROWS = 2048
# Over this few rows a product is accurate too, and quicker.
_FEW_ROWS = 64


def matmul(a: Any, b: Any) -> Array:
    """`a @ b`. Accelerators round float32 products to fewer bits unless asked not to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def sum_over_rows(a: Array, b: Array) -> Array:
    """`a @ b` for `a` (..., rows) and `b` (rows,) or (rows, q), accurate for any number of rows.

    The CPU adds a product's terms one by one, which in float32 loses three digits over 500,000
    rows. Adding blocks loses none.
    """
    blocks, rest = divmod(len(b), _SUM_BLOCK_ROWS)
    # A product with a large result is blocked by the library that computes it.
    large = a.size * b.size > _SUM_BLOCK_ROWS * len(b) ** 2
    if blocks < 4 or large or b.dtype == jnp.float64 or on_accelerator():
        return matmul(a, b)

    def block_sum(_: None, start: Array) -> tuple[None, Array]:
        left = lax.dynamic_slice_in_dim(a, start, _SUM_BLOCK_ROWS, a.ndim - 1)
        return None, matmul(left, lax.dynamic_slice_in_dim(b, start, _SUM_BLOCK_ROWS))

    sums = loops.scan(block_sum, None, rest + jnp.arange(blocks) * _SUM_BLOCK_ROWS)[1]
    return matmul(a[..., :rest], b[:rest]) + sums.sum(0)


def column_means(shares: Array, values: Array) -> Array:
    """`shares @ values`, for centring.

    A product adds equal terms with the same error each time. That would leave a full set of dummies
    off centre by enough to pass for independent, whereas XLA adds a reduction pairwise.
    """
    if len(shares) <= _FEW_ROWS:
        return matmul(shares, values)
    return (shares.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(0)


def epsilon(array: Any) -> float:
    """The machine epsilon of `array`'s type."""
    return float(jnp.finfo(array.dtype).eps)


def smallest_square(array: Any) -> float:
    """The least mean square that `array`'s type holds without losing terms to underflow."""
    return float(jnp.finfo(array.dtype).tiny) / epsilon(array)


def divide_or_zero(numerator: Any, denominator: Any) -> Array:
    """The quotient, and 0 where `denominator` is 0; its derivative is finite there too."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def safe_sqrt(values: Array) -> Array:
    """The square root, and 0 at or below zero, where its derivative is 0 and not NaN."""
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def row_products(rows: Array) -> Array:
    """`rows @ rows.T`, without the work that symmetry makes needless."""
    if len(rows) < _SYMMETRIC_SPLIT_COLUMNS:
        return matmul(rows, rows.T)
    top, bottom = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    corner = matmul(top, bottom.T)
    return jnp.block([[row_products(top), corner], [corner.T, row_products(bottom)]])


def householder(matrix: Array) -> Array:
    """The R of QR, through a tree of row blocks, so that no sum grows with the rows."""
    rows, columns = matrix.shape
    blocks = rows // max(_QR_BLOCK_ROWS, 16 * columns)
    if blocks < 2:
        return jnp.linalg.qr(matrix, mode="r")
    stacked = jnp.pad(matrix, ((0, -rows % blocks), (0, 0))).reshape(blocks, -1, columns)
    triangles = loops.map_batch(functools.partial(jnp.linalg.qr, mode="r"), stacked)
    return householder(triangles.reshape(-1, columns))

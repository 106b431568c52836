"""Products at full precision."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Below this width one product beats three smaller ones.
_SYMMETRIC_SPLIT_COLUMNS = 200


def matmul(a: Any, b: Any) -> Array:
    """`a @ b`. Accelerators round float32 products to fewer bits unless asked not to."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(array: Any) -> float:
    """The machine epsilon of `array`'s type."""
    return float(jnp.finfo(array.dtype).eps)


def divide_or_zero(numerator: Any, denominator: Any) -> Array:
    """The quotient, and 0 where `denominator` is 0; its derivative is finite there too."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def row_products(rows: Array) -> Array:
    """`rows @ rows.T`, without the work that symmetry makes needless."""
    if len(rows) < _SYMMETRIC_SPLIT_COLUMNS:
        return matmul(rows, rows.T)
    top, bottom = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    corner = matmul(top, bottom.T)
    return jnp.block([[row_products(top), corner], [corner.T, row_products(bottom)]])

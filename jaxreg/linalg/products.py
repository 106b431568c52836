"""Products at full precision, and other arithmetic that keeps its digits."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg.blocks import LONGEST_SUM, map_blocks
from jaxreg.runtime import is_floating, on_accelerator
from jaxreg.shapes import Loaded, Number

Trailing = TypeVar("Trailing", bound=Any)

# Below this width one product beats three smaller ones.
_SYMMETRIC_SPLIT_COLUMNS = 200
# Over this few rows a product is accurate too, and quicker.
_FEW_ROWS = 64
_ALGORITHMS = {
    ("float32", "float32"): lax.DotAlgorithmPreset.F32_F32_F32,
    ("float64", "float64"): lax.DotAlgorithmPreset.F64_F64_F64,
}


def matmul(a: Number, b: Loaded) -> Array:
    """`a @ b`. Accelerators round float32 products to fewer bits unless asked not to."""
    return jnp.matmul(a, b, precision=_in_full(a, b))


def _in_full(a: Number, b: Loaded) -> lax.Precision | lax.DotAlgorithmPreset:
    """From JAX 0.12.2, a CPU takes up to ten times as long over matrix × vector at `HIGHEST`.

    Naming the algorithm asks for the same digits, and keeps the quick code. For two vectors it
    is the other way round.
    """
    if jax.__version_info__ < (0, 12, 2) or on_accelerator() or jax.default_backend() != "cpu":
        return lax.Precision.HIGHEST
    if jnp.ndim(a) == jnp.ndim(b) == 1:
        return lax.Precision.HIGHEST
    kinds = jnp.result_type(a).name, jnp.result_type(b).name
    return _ALGORITHMS.get(kinds, lax.Precision.HIGHEST)


def transposed(matrix: Array) -> Array:
    """A true copy, for the products that are quicker in that order."""
    # Flattening fixes the order in memory, which spares XLA a second copy to get it.
    return lax.optimization_barrier(matrix.T.ravel()).reshape(matrix.shape[::-1])


def sum_over_rows(a: Array, b: Array) -> Array:
    """`a @ b` for `a` (..., rows) and `b` (rows,) or (rows, q), accurate for any number of rows.

    The CPU adds a product's terms one by one, which in float32 loses three digits over 500,000
    rows. Adding blocks loses none.
    """
    # A product with a large result is blocked by the library that computes it.
    large = a.size * b.size > LONGEST_SUM * len(b) ** 2
    if len(b) < 4 * LONGEST_SUM or large or b.dtype == jnp.float64 or on_accelerator():
        return matmul(a, b)
    return map_blocks(lambda rows: matmul(rows.of(a, -1), rows.once(b)), len(b), LONGEST_SUM).sum(0)


def column_means(shares: Array, values: Array) -> Array:
    """`shares @ values`, for centring.

    A product adds equal terms with the same error each time. That would leave a full set of dummies
    off centre by enough to pass for independent, whereas XLA adds a reduction pairwise.
    """
    if len(shares) <= _FEW_ROWS:
        return matmul(shares, values)
    return (shares.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(0)


def heaviest_row(weights: Array) -> Array:
    """The first row of the largest weight.

    Without the barrier XLA searches equal weights as it compiles, for seconds if they are many.
    """
    return lax.argmax(lax.optimization_barrier(lax.stop_gradient(weights)), 0, jnp.int32)


def divide_or_zero(numerator: Number, denominator: Number) -> Array:
    """The quotient, and 0 where `denominator` is 0; its derivative is finite there too."""
    denominator = aligned_to(numerator, denominator)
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


def irregular(like: Array) -> Array:
    """A fixed positive vector with no pattern that data is likely to share."""
    return 2 + jnp.sin(jnp.arange(len(like), dtype=like.dtype) ** 2)


def ratio_or(numerator: Number, denominator: Array, otherwise: float) -> Array:
    """The quotient where `denominator` is positive. Its derivative is finite everywhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def promoted(*arrays: Array) -> list[Array]:
    """The arrays in their widest float type, which strict promotion wants said."""
    floats = [array.dtype for array in arrays if is_floating(array)]
    return [array.astype(max(floats, key=lambda kind: kind.itemsize)) for array in arrays]


def aligned_to(like: Number, trailing: Trailing) -> Trailing:
    """`trailing` with axes of length 1 in front, up to the rank of `like`. Scalars stay so."""
    missing = jnp.ndim(like) - jnp.ndim(trailing)
    return trailing[(None,) * missing] if missing > 0 and jnp.ndim(trailing) else trailing

"""Weighted means and centred cross-products: all that a squared loss needs of tall data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.data import Data
from jaxreg.core.limits import check_gram
from jaxreg.core.linalg import divide_or_zero, matmul, row_products
from jaxreg.core.strategy import on_accelerator

_BLOCK_ELEMENTS = 1 << 19
_MIN_BLOCK_ROWS = 1024


class Moments(NamedTuple):
    """The moments of the q = p + K columns of [X, y].

    Attributes:
        n: The sum of the weights; NaN if one is negative.
        origin: (q,), a row of the data. Measuring from it makes a constant column exactly zero
            and removes a large offset without round-off.
        mean: (q,), the weighted mean less `origin`.
        covariance: (q, q), with divisor n.
    """

    n: Array
    origin: Array
    mean: Array
    covariance: Array


def moments_of(data: Data) -> Moments:
    """Takes the moments one block of rows at a time, so that no copy of X is made."""
    rows, p = data.X.shape
    check_gram(p)
    outputs = data.y.reshape(rows, -1)
    weights = data.weights
    blocks = max(1, rows // max(_BLOCK_ELEMENTS // p, _MIN_BLOCK_ROWS))
    if blocks == 1 or on_accelerator():
        return _block_moments(jnp.concatenate([data.X, outputs], axis=1), weights)
    size = -(-rows // blocks)

    def add_block(total: Moments, first: Array) -> tuple[Moments, None]:
        # The last block is moved back to fit, and the rows it repeats get no weight.
        start = jnp.minimum(first, rows - size)
        fresh = (start + jnp.arange(size) >= first).astype(outputs.dtype)
        block = [lax.dynamic_slice_in_dim(part, start, size) for part in (data.X, outputs)]
        if weights is not None:
            block_weights = jnp.where(fresh > 0, lax.dynamic_slice_in_dim(weights, start, size), 0)
        else:
            block_weights = fresh
        return merge(total, _block_moments(jnp.concatenate(block, axis=1), block_weights)), None

    empty = no_moments(p + outputs.shape[1], outputs.dtype)
    return loops.scan(add_block, empty, jnp.arange(blocks) * size)[0]


def no_moments(columns: int, dtype: jnp.dtype) -> Moments:
    """The moments of no rows, which `merge` leaves out."""
    vector = jnp.zeros(columns, dtype)
    return Moments(jnp.zeros((), dtype), vector, vector, jnp.zeros((columns, columns), dtype))


def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two sets of rows together (Chan, Golub and LeVeque's pairwise update)."""
    n = a.n + b.n
    share_a, share_b = divide_or_zero(a.n, n), divide_or_zero(b.n, n)
    origin = jnp.where(a.n > 0, a.origin, b.origin)
    mean_a, mean_b = (a.origin - origin) + a.mean, (b.origin - origin) + b.mean
    # Each factor takes its share first, so that an extreme value of weight 0 cannot overflow.
    between = jnp.outer(share_a * (mean_b - mean_a), share_b * (mean_b - mean_a))
    between = jnp.where((a.n > 0) & (b.n > 0), between, 0)
    covariance = share_a * a.covariance + share_b * b.covariance + between
    return Moments(n, origin, share_a * mean_a + share_b * mean_b, covariance)


def shares_of(weights: Array | None, rows: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The weights over their sum, and that sum, which is NaN if a weight is negative."""
    if weights is None:
        return jnp.full(rows, 1 / rows, dtype), jnp.asarray(rows, dtype)
    total = jnp.where((weights >= 0).all(), weights.sum(), jnp.nan)
    return divide_or_zero(weights, total), total


def origin_of(values: Array, weights: Array | None) -> Array:
    """A row that has weight. The result of centring does not depend on which."""
    return lax.stop_gradient(values[0] if weights is None else values[jnp.argmax(weights)])


def _block_moments(block: Array, weights: Array | None) -> Moments:
    shares, n = shares_of(weights, len(block), block.dtype)
    origin = origin_of(block, weights)
    columns = (block - origin).T
    mean = matmul(columns, shares)
    return Moments(n, origin, mean, _weighted_products(columns - mean[:, None], shares))


@jax.custom_jvp
def _weighted_products(columns: Array, shares: Array) -> Array:
    return row_products(columns * jnp.sqrt(shares))


@_weighted_products.defjvp
def _weighted_products_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The square root, which makes the product symmetric, has no derivative at weight 0.
    (columns, shares), (d_columns, d_shares) = primals, tangents
    half = matmul(d_columns * shares + columns * (d_shares / 2), columns.T)
    return _weighted_products(columns, shares), half + half.T

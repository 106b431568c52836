"""Weighted means and centred cross-products: all that a squared loss needs of tall data."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.inputs import Data
from jaxreg.linalg import (
    LONGEST_SUM,
    Block,
    cached_rows,
    divide_or_zero,
    heaviest_row,
    matmul,
    row_products,
    sum_and_map_blocks,
)
from jaxreg.runtime import call_keeping_rule, check_gram, on_accelerator

# A block must be long enough to repay adding its products.
_MIN_BLOCK_ROWS = 480
_PANEL_COLUMNS = 170
_MAX_PANELS = 5
# Up to this width, a transpose costs more than it saves the product.
_NARROW_COLUMNS = 80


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
    """Takes the moments. Large data is read in blocks of rows, so that no copy of X is made."""
    rows, p = data.X.shape
    check_gram(p)
    data = data._replace(y=data.y.reshape(rows, data.y.size // rows))
    if rows < min(2 * cached_rows(p, _MIN_BLOCK_ROWS), LONGEST_SUM) or on_accelerator():
        return _whole_moments(data)
    return _blocked_moments(data)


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
    return lax.stop_gradient(values[0] if weights is None else values[heaviest_row(weights)])


def _whole_moments(data: Data) -> Moments:
    values = jnp.concatenate([data.X, data.y], axis=1)
    shares, n = shares_of(data.weights, len(values), values.dtype)
    origin = origin_of(values, data.weights)
    columns = (values - origin[None]).T
    mean = matmul(columns, shares)
    return Moments(n, origin, mean, _weighted_products(columns - mean[:, None], shares))


@jax.custom_jvp
def _blocked_moments(data: Data) -> Moments:
    """In one pass: each block is centred on its own mean while it is in the cache."""
    (rows, p), dtype = data.X.shape, data.X.dtype
    shares, n = shares_of(data.weights, rows, dtype)
    count = min(-(-p // _PANEL_COLUMNS), _MAX_PANELS)
    edges = [p * i // count for i in range(count + 1)]
    origins = origin_of(data.X, data.weights), origin_of(data.y, data.weights)

    def products(X: Array, y: Array, w: Array) -> list[list[Array]]:
        if p <= _NARROW_COLUMNS:
            block = jnp.concatenate([X, y], axis=1) * jnp.sqrt(w)[:, None]
            return [[matmul(block.T, block)]]
        panels = [X[:, start:stop].T for start, stop in itertools.pairwise(edges)]
        panels[-1] = jnp.concatenate([panels[-1], y.T])
        # The barrier keeps the transposes: XLA multiplies rows by rows twice as fast.
        panels = lax.optimization_barrier([panel * jnp.sqrt(w)[None] for panel in panels])
        return [[matmul(a, b.T) for b in panels[: i + 1]] for i, a in enumerate(panels)]

    def of_block(block: Block) -> tuple[list[list[Array]], tuple[Array, Array]]:
        X, y = block.of(data.X) - origins[0][None], block.of(data.y) - origins[1][None]
        share = (w := block.once(shares)).sum()
        x_mean, y_mean = (divide_or_zero(matmul(w, values), share) for values in (X, y))
        within = products(X - x_mean[None], y - y_mean[None], w)
        return within, (share, jnp.concatenate([x_mean, y_mean]))

    lower, (each, means) = sum_and_map_blocks(of_block, rows, cached_rows(p, _MIN_BLOCK_ROWS))
    within = jnp.block(
        [[lower[i][j] if j <= i else lower[j][i].T for j in range(count)] for i in range(count)]
    )
    mean = matmul(each, means)
    between = (means - mean[None]).T * jnp.sqrt(each)[None]
    return Moments(n, jnp.concatenate(origins), mean, within + matmul(between, between.T))


@_blocked_moments.defjvp
def _blocked_moments_jvp(primals: tuple[Data], tangents: tuple[Data]) -> tuple[Moments, Moments]:
    moments = call_keeping_rule(_blocked_moments, *primals)
    return moments, jax.jvp(_whole_moments, primals, tangents)[1]


@jax.custom_jvp
def _weighted_products(columns: Array, shares: Array) -> Array:
    return row_products(columns * jnp.sqrt(shares)[None])


@_weighted_products.defjvp
def _weighted_products_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The square root, which makes the product symmetric, has no derivative at weight 0.
    (columns, shares), (d_columns, d_shares) = primals, tangents
    half = matmul(d_columns * shares[None] + columns * (d_shares / 2)[None], columns.T)
    return call_keeping_rule(_weighted_products, columns, shares), half + half.T


class PooledMeans(NamedTuple):
    """The mean of m sets of rows together, in the form that `Moments` holds it.

    Attributes:
        shares: (m,), each set's share of the weight.
        deviations: (m, q), each set's mean less the pooled one.
    """

    n: Array
    origin: Array
    mean: Array
    shares: Array
    deviations: Array


def pool_means(n: Array, origin: Array, mean: Array) -> PooledMeans:
    """Pools the means of sets that are stacked on the first axis."""
    shares = divide_or_zero(n, n.sum())
    heaviest = origin[jnp.argmax(n)]
    means = (origin - heaviest[None]) + mean
    pooled = matmul(shares, means)
    return PooledMeans(n.sum(), heaviest, pooled, shares, means - pooled[None])


def pool_moments(each: Moments, without: Array | None = None) -> Moments:
    """The moments of all the stacked sets together, or of all but the one numbered `without`."""
    n = (
        each.n
        if without is None
        else jnp.where(jnp.arange(len(each.n), dtype=jnp.int32) == without, 0, each.n)
    )
    pooled = pool_means(n, each.origin, each.mean)
    within = matmul(pooled.shares, each.covariance.reshape(len(n), -1))
    # The share goes in first, so that an extreme value in a set of weight 0 cannot overflow.
    between = matmul(pooled.deviations.T * pooled.shares[None], pooled.deviations)
    return Moments(pooled.n, pooled.origin, pooled.mean, within.reshape(between.shape) + between)

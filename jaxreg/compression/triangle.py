"""Reduces rows to their mean and a triangular factor, and turns that back into a few rows.

A QR factor keeps the condition number of X, which cross-products would square.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import origin_of, pool_means, shares_of
from jaxreg.inputs import Data, Folds
from jaxreg.linalg import Block, cached_rows, column_means, divide_or_zero, epsilon, map_blocks
from jaxreg.runtime import program


class Factor(NamedTuple):
    """Like `Moments`, with a `root` (q, q) such that `root.T @ root` is the covariance."""

    n: Array
    origin: Array
    mean: Array
    root: Array


def width(data: Data) -> int:
    """q, the number of columns of X and y together."""
    return data.X.shape[1] + math.prod(data.y.shape[1:])


def block_length(data: Data) -> int:
    """The number of rows that `data` is compressed to."""
    return 2 * width(data) + 1


def block_rows(columns: int) -> int:
    """How many rows to factor at once: few enough for the cache, and several times the width."""
    return cached_rows(columns, at_least=8 * columns)


@program()
def factor_block(values: Array, weights: Array) -> Factor:
    """The factor of `values`, which holds the columns of X and then those of y."""
    shares, n = shares_of(weights, len(values), values.dtype)
    origin = origin_of(values, weights)
    shifted = values - origin[None]
    mean = column_means(shares, shifted)
    return Factor(n, origin, mean, _triangle((shifted - mean[None]) * jnp.sqrt(shares)[:, None]))


@program()
def join(each: Factor) -> Factor:
    """One factor from several that are stacked on the first axis."""
    pooled = pool_means(each.n, each.origin, each.mean)
    rows = jnp.concatenate([each.root, pooled.deviations[:, None]], axis=1)
    rows *= jnp.sqrt(pooled.shares)[:, None, None]
    return Factor(pooled.n, pooled.origin, pooled.mean, _triangle(rows.reshape(-1, rows.shape[2])))


def factor_of(data: Data) -> Factor:
    """The factor of any number of rows, taken in blocks so that X is not copied."""
    rows = len(data.X)
    outputs = data.y.reshape(rows, -1)
    weights = jnp.ones(rows, data.X.dtype) if data.weights is None else data.weights

    def factor(block: Block) -> Factor:
        values = jnp.concatenate([block.of(data.X), block.of(outputs)], axis=1)
        return factor_block(values, block.once(weights))

    about = block_rows(width(data))
    return factor(Block(0, 0, rows)) if rows < 2 * about else join(map_blocks(factor, rows, about))


def factor_of_fold(data: Data, fold: Folds) -> Factor:
    """The factor of one fold's held-out rows."""

    def add(total: tuple[Factor, Array], block: Data) -> tuple[Factor, Array]:
        parts, filled = total
        return jax.tree.map(lambda a, b: a.at[filled].set(b), parts, factor_of(block)), filled + 1

    q = width(data)
    shapes = (), (q,), (q,), (q, q)
    parts = Factor(*(jnp.zeros((len(fold.rows), *shape), data.X.dtype) for shape in shapes))
    return join(fold.reduce(data, add, (parts, jnp.zeros((), jnp.int32)))[0])


@program("output_shape")
def blocks_of(factors: Factor, output_shape: tuple[int, ...]) -> Data:
    """The rows of each of the stacked `factors`, one block after another."""
    blocks = jax.vmap(lambda factor: rows_of(factor, output_shape))(factors)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), blocks)


@program("output_shape")
def rows_of(factor: Factor, output_shape: tuple[int, ...]) -> Data:
    """2q + 1 weighted rows with the factor's moments: the mean, and a pair on each side of it."""
    q = len(factor.mean)
    mean = factor.origin + factor.mean
    spread = jnp.sqrt((factor.root**2).sum(0))
    # A spread within round-off of the mean is no spread, and must not be magnified below.
    constant = spread <= 2 * epsilon(mean) * jnp.abs(mean)
    # Adding a large mean would round away the low digits of the rows, and with them any exact
    # dependence among columns. So the rows lie as far out as the mean is, with less weight.
    offset = jnp.where(constant, 0, divide_or_zero(jnp.abs(mean), spread)).max()
    reach = jnp.maximum(offset, (2 * q + 1) ** 0.5)
    steps = jnp.where(constant, 0, factor.root) * reach
    values = jnp.concatenate([mean[None], mean[None] + steps, mean[None] - steps])
    outer = factor.n / (2 * reach**2)
    weights = jnp.concatenate([(factor.n - 2 * q * outer)[None], jnp.broadcast_to(outer, 2 * q)])
    p = q - (output_shape[0] if output_shape else 1)
    return Data(values[:, :p], values[:, p:].reshape(-1, *output_shape), weights)


def is_sound(rows: Data) -> bool:
    """Whether concrete compressed rows came from finite data with usable weights."""
    return all(np.isfinite(np.asarray(part)).all() for part in rows) and np.any(rows.weights).item()


def _triangle(rows: Array) -> Array:
    root = jnp.linalg.qr(rows, mode="r")
    return jnp.pad(root, ((0, root.shape[1] - len(root)), (0, 0)))

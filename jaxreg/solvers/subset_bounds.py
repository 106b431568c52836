"""The tree of the best-subset search, and the bounds that prune it.

A node is a set of kept columns, some fixed and the rest free; below it lie the subsets between
the fixed and the kept. Its free columns are ranked, most important first. The child of each drops
that column and fixes those ranked before it, so every subset has exactly one node.

With b the node's coefficients and H its inverse Gram matrix, dropping a set D raises the RSS by
b_D' (H_DD)⁻¹ b_D. That is at least b_j² / H_jj for each j in D. If H ≼ λ diag(H), it is also at
least the sum of those over λ, which prunes far more when many columns have yet to go.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.linalg import divide_or_zero, matmul

# A node is stored as one label for each column: one of these, or a free column's rank.
DROPPED, FIXED = -2, -1


class Incumbents(NamedTuple):
    """The best subset seen of each size.

    Attributes:
        bars: (p + 1,), the RSS that a subset must be under to replace it; −inf if none may.
        subsets: (p + 1, p), as masks.
    """

    bars: Array
    subsets: Array


def additive_weights(inverse: Array) -> Array:
    """w such that dropping any set D raises the RSS by at least the sum of w_j b_j² over D.

    `inverse` is H, zero outside the free columns. Dropping a column only shrinks H in the order of
    positive semidefinite matrices, so w holds at every node below as well.
    """
    reciprocal = divide_or_zero(1, jnp.diagonal(inverse))
    root = jnp.sqrt(reciprocal)
    power = inverse * jnp.outer(root, root)
    for _ in range(3):
        power = matmul(power, power)
    # The sum of the 16th powers of the eigenvalues bounds the largest, within a few per cent.
    return divide_or_zero(reciprocal, (power**2).sum() ** (1 / 16))


def ranks(importance: Array, free: Array) -> Array:
    """0 for the most important free column, 1 for the next, and so on."""
    return _ahead(jnp.where(free, importance, -jnp.inf)).sum(1, dtype=jnp.int32)


def child(labels: Array, rank: Array) -> Array:
    """The labels after dropping the column of this rank. The free ones keep their old ranks."""
    is_dropped = (labels == DROPPED) | (labels == rank)
    return jnp.where(is_dropped, DROPPED, jnp.where(labels < rank, FIXED, labels))


def promising(labels: Array, rss: Array, costs: Array, shares: Array, bars: Array) -> Array:
    """Which free columns' children might hold a subset that is under its bar.

    Dropping a column alone adds `costs` (p,) to `rss`; dropping several adds at least the sum of
    their `shares` (p,).
    """
    free = labels >= 0
    child_size = (labels != DROPPED).sum(dtype=jnp.int32) - 1
    droppable = labels.max() - labels

    # Entry j stands for going on to drop `depth[j]` more columns, at best those of least share.
    cheaper = _ahead(jnp.where(free, -shares, -jnp.inf))
    depth = cheaper.sum(1, dtype=jnp.int32)
    least = jnp.where(cheaper, shares[None, :], 0).sum(1)
    bar = bars.at[child_size - depth].get(mode="clip", wrap_negative_indices=False)
    room = jnp.where(free, bar - rss, -jnp.inf)
    fits = (
        (depth[None, :] <= droppable[:, None])
        & (costs[:, None] < room[None, :])
        & (shares[:, None] < (room - least)[None, :])
    )
    return free & fits.any(1)


def _ahead(keys: Array) -> Array:
    """Entry (i, j): whether j precedes i in descending order. On so few, this beats a sort."""
    shape = (len(keys), len(keys))
    earlier = lax.broadcasted_iota(jnp.int32, shape, 1) < lax.broadcasted_iota(jnp.int32, shape, 0)
    return (keys[None, :] > keys[:, None]) | ((keys[None, :] == keys[:, None]) & earlier)

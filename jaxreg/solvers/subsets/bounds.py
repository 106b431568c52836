"""The tree of the best-subset search, and the bounds that prune it.

A node is a set of kept columns, some fixed and the rest free; below it lie the subsets between
the fixed and the kept. Its free columns are ranked, most important first. The child of each drops
that column and fixes those ranked before it, so every subset has exactly one node.

With b the node's coefficients and H its inverse Gram matrix, dropping a set D raises the RSS by
b_D' (H_DD)⁻¹ b_D. That is at least b_j² / H_jj for each j in D. If H ≼ λ diag(H), it is also at
least the sum of those over λ, which prunes far more when many columns have yet to go.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero, epsilon, matmul
from jaxreg.runtime import at, loops, map_batch, on_accelerator
from jaxreg.shapes import PyTree
from jaxreg.solvers.subsets.tableau import diagonal_of

# A node is stored as one label for each column: one of these, or a free column's rank.
DROPPED, FIXED = -2, -1

# A sorting key packs a level and a column's position into 32 bits.
MAX_COLUMNS = 128
_LEVELS = 2**23


class Incumbents(NamedTuple):
    """The best subset seen of each size.

    Attributes:
        bars: (p + 1,), the RSS that a subset must be under to replace it; −inf if none may.
        subsets: (p + 1, p), as masks.
    """

    bars: Array
    subsets: Array


def bar_for(rss: Array) -> Array:
    """Just below `rss`. Without the margin, round-off would keep all of a tie in the search."""
    return rss - 16 * epsilon(rss)


def additive_weights(inverse: Array) -> Array:
    """w such that dropping any set D raises the RSS by at least the sum of w_j b_j² over D.

    `inverse` is H, zero outside the free columns. Dropping a column only shrinks H in the order of
    positive semidefinite matrices, so w holds at every node below as well.
    """
    reciprocal = divide_or_zero(1, diagonal_of(inverse))
    root = jnp.sqrt(reciprocal)

    def squared(_: Array, matrix: Array) -> Array:
        # Row by row, because a single kernel can hold no product of matrices.
        return map_batch(lambda row: matmul(row, matrix), matrix)

    power = loops.fori_loop(0, 3, squared, inverse * jnp.outer(root, root))
    # The sum of the 16th powers of the eigenvalues bounds the largest, within a few per cent.
    return divide_or_zero(reciprocal, (power**2).sum() ** (1 / 16))


def ranks(importance: Array, free: Array) -> Array:
    """0 for the free column of greatest `importance`, which is in [0, 4], 1 for the next, ..."""
    keys = _distinct_keys(jnp.sqrt(importance) / 2, free)
    return _sum_over_columns(lambda j: (at(keys, j) > keys).astype(jnp.int32), len(keys))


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
    unit = jnp.maximum(bars.max() - rss, 0)
    keys = _distinct_keys(1 - divide_or_zero(shares, unit), free)

    def if_cheaper(j: Array) -> tuple[Array, Array]:
        cheaper = at(keys, j) > keys
        return cheaper.astype(jnp.int32), jnp.where(cheaper, at(shares, j), 0)

    depth, least = _sum_over_columns(if_cheaper, len(keys))
    bar = bars.at[child_size - depth].get(mode="clip", wrap_negative_indices=False)
    room = jnp.where(free, bar - rss, -jnp.inf)
    # Shares within a level of each other may have been taken out of order.
    spare = room - least + depth.astype(unit.dtype) * (2 * unit / _LEVELS)

    def fits(j: Array) -> Array:
        enough = (at(depth, j) <= droppable) & (costs < at(room, j)) & (shares < at(spare, j))
        return enough.astype(jnp.int32)

    return free & (_sum_over_columns(fits, len(keys)) > 0)


def _distinct_keys(values: Array, free: Array) -> Array:
    """Integers in the order of `values` in [0, 1], without ties, and lowest where not `free`.

    Counting the keys above each one ranks so few columns several times faster than a sort.
    """
    levels = jnp.where(free, jnp.clip(values, 0, 1) * _LEVELS + 1, 0).astype(jnp.int32)
    return levels * MAX_COLUMNS + jnp.arange(len(values), dtype=jnp.int32)


def _sum_over_columns(term: Callable[[Array], PyTree], p: int) -> PyTree:
    """Σ_j term(j). On a CPU, XLA would recompute a fused reduction's inputs for every pair."""
    if on_accelerator():
        terms = jax.vmap(term)(jnp.arange(p, dtype=jnp.int32))
        return jax.tree.map(lambda part: part.sum(0, part.dtype), terms)
    zeros = jax.tree.map(jnp.zeros_like, term(jnp.int32(0)))
    return loops.fori_loop(
        jnp.int32(0), jnp.int32(p), lambda j, total: jax.tree.map(jnp.add, total, term(j)), zeros
    )

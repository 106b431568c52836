"""Takes tall arrays a block of rows at a time: for the cache, for memory, or for short sums."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.runtime import loops, map_batch, on_accelerator
from jaxreg.shapes import PyTree, Scalar

# A block this large stays in the cache.
_CACHED_ELEMENTS = 1 << 18
# A float32 sum of this many terms, added one by one, still has five digits.
LONGEST_SUM = 4096


class Block(NamedTuple):
    """`size` rows from `start`. The last is moved back to fit, so its own begin at `first`."""

    start: Array | int
    first: Array | int
    size: int

    def of(self, array: Array, axis: int = 0) -> Array:
        """These rows of `array`."""
        if self.size == array.shape[axis]:
            return array
        return lax.dynamic_slice_in_dim(array, self.start, self.size, axis % array.ndim)

    def once(self, weights: Array) -> Array:
        """These rows of `weights`, and zero in those that the block before has counted."""
        if self.size == len(weights):
            return weights
        own = self.start + jnp.arange(self.size, dtype=jnp.int32) >= self.first
        return jnp.where(own.reshape(-1, *[1] * (weights.ndim - 1)), self.of(weights), 0)


def cached_rows(columns: int, at_least: int) -> int:
    """How many rows of this width make a block."""
    return max(min(_CACHED_ELEMENTS // columns, LONGEST_SUM), at_least)


def map_blocks(function: Callable[[Block], PyTree], rows: int, about: int) -> PyTree:
    """The results for equal blocks of at least `about` rows, stacked."""
    firsts, block = _blocks(rows, about)
    return map_batch(lambda first: function(block(first)), firsts)


def sum_blocks(function: Callable[[Block], PyTree], rows: int, about: int) -> PyTree:
    """Their sum, without holding them all. An accelerator takes all the rows at once."""
    if rows < 2 * about or on_accelerator():
        return function(Block(0, 0, rows))
    return sum_and_map_blocks(lambda block: (function(block), None), rows, about)[0]


def sum_and_map_blocks(
    function: Callable[[Block], tuple[PyTree, PyTree]], rows: int, about: int
) -> tuple[PyTree, PyTree]:
    """The sum of the blocks' first results, and the stack of their second."""
    firsts, block = _blocks(rows, about)
    traced = jax.jit(lambda first: function(block(first)), inline=True)

    def add(total: PyTree, first: Scalar) -> tuple[PyTree, PyTree]:
        terms, kept = traced(first)
        return jax.tree.map(jnp.add, total, terms), kept

    return loops.scan(add, jax.tree.map(jnp.zeros_like, traced.eval_shape(firsts[0])[0]), firsts)


def _blocks(rows: int, about: int) -> tuple[Array, Callable[[Scalar], Block]]:
    size = -(-rows // max(rows // about, 1))
    firsts = jnp.arange(0, rows, size, dtype=jnp.int32)
    return firsts, lambda first: Block(jnp.minimum(first, rows - size), first, size)

"""Lists whose length is known only at run time, and products with the listed rows of a matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg.products import matmul
from jaxreg.runtime import at, has_kernels, loops, on_accelerator, put, single_kernel

# Up to this many, taking every column costs less than choosing some, to run and to compile.
FEW_COLUMNS = 32
# A smaller matrix is multiplied whole in the time that it takes to choose.
_WORTH_LISTING = 1 << 16
# A whole product is this much quicker for each row, since it has every core.
_WHOLE_SPEED = 2
# From JAX 0.12.2 a kernel's product is quick only if it has a matrix, however low.
_ROWS_AT_ONCE = 4


class Subset(NamedTuple):
    """Some coefficients, as a mask and as the first `size` entries of `positions`."""

    mask: Array
    positions: Array
    size: Array


def subset(mask: Array) -> Subset:
    """Lists the positions where `mask` holds, in order."""
    if on_accelerator():
        return Subset(mask, jnp.argsort(~mask).astype(jnp.int32), mask.sum(dtype=jnp.int32))
    if 0 < len(mask) <= FEW_COLUMNS:
        # Comparing every pair compiles to a quarter as many kernels as the loop does.
        places = jnp.arange(len(mask), dtype=jnp.int32)
        so_far = (mask[None] & (places[None] <= places[:, None])).sum(1, dtype=jnp.int32)
        positions = (so_far[None, :-1] <= places[:, None]).sum(1, dtype=jnp.int32)
        return Subset(mask, positions, so_far[-1])

    def append(j: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = listed
        return put(index, size, j), size + at(mask, j).astype(jnp.int32)

    @single_kernel
    def listed() -> tuple[Array, Array]:
        empty = jnp.zeros(len(mask), jnp.int32), jnp.zeros((), jnp.int32)
        return loops.fori_loop(0, len(mask), append, empty)

    return Subset(mask, *listed())


def is_worth_listing(size: int) -> bool:
    """Whether skipping rows pays, for a matrix of this many elements."""
    return size >= _WORTH_LISTING and has_kernels()


def combine_rows(factors: Array, matrix: Array, rows: Subset) -> Array:
    """`factors @ matrix`, where `factors` is zero outside `rows`. It has no derivative."""

    def add(k: Array, total: Array) -> Array:
        i = at(rows.positions, k)
        return total + at(factors, i) * at(matrix, i)

    return loops.cond(
        _WHOLE_SPEED * rows.size < len(matrix),
        lambda: single_kernel(loops.fori_loop)(0, rows.size, add, jnp.zeros_like(matrix[0])),
        lambda: matmul(factors, matrix),
    )


def dot_rows(matrix: Array, vector: Array, rows: Subset) -> Array:
    """`matrix @ vector` in `rows`, and anything in the others. It has no derivative."""

    def fill(k: Array, products: Array) -> Array:
        index = [at(rows.positions, _ROWS_AT_ONCE * k + j) for j in range(_ROWS_AT_ONCE)]
        found = matmul(jnp.stack([at(matrix, i) for i in index]), vector)
        for i, product in zip(index, found, strict=True):
            products = put(products, i, product)
        return products

    trips = (rows.size + _ROWS_AT_ONCE - 1) // _ROWS_AT_ONCE
    return loops.cond(
        _WHOLE_SPEED * rows.size < len(matrix),
        lambda: single_kernel(loops.fori_loop)(0, trips, fill, jnp.zeros_like(matrix[:, 0])),
        lambda: matmul(matrix, vector),
    )

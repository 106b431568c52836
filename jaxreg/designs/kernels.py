"""Products with a sparse X as loops over its entries, which `single_kernel` makes quick."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import Subset
from jaxreg.runtime import at, loops, put
from jaxreg.shapes import PerColumn, PerRow, Scalar

# A loop takes this many entries a trip, and so may read as far past the last.
STRIDE = 8
# A longer column repays a loop of its own. There is room for this many chunks for each column.
_CHUNK, _LONGEST_PACKED, _CHUNKS_EACH = 4, 128, 4


class Columns(NamedTuple):
    """Where each column's entries lie in `values` and `rows`. Only those `listed` are read."""

    values: Array
    rows: Array
    begins: Array
    ends: Array
    listed: Subset | None = None

    @property
    def length(self) -> Scalar | int:
        """How many are read."""
        return len(self.begins) if self.listed is None else self.listed.size

    def position(self, k: Scalar) -> Scalar:
        """That of the k-th to be read."""
        return k if self.listed is None else at(self.listed.positions, k)

    def entries(
        self, begin: Scalar, end: Scalar, count: int = STRIDE
    ) -> list[tuple[Scalar, Scalar]]:
        """The row and value of the next few entries, with the value 0 from `end` on."""
        rows, values = (
            lax.dynamic_slice_in_dim(part, begin, count, allow_negative_indices=False)
            for part in (self.rows, self.values)
        )
        zero = jnp.zeros((), values.dtype)
        return [(rows[i], lax.select(begin + i < end, values[i], zero)) for i in range(count)]


class Chunks(NamedTuple):
    """Short columns, copied in pieces of equal length, so that one loop without tests reads all.

    The first `length` are filled, and `owners` has each one's column.
    """

    values: Array
    rows: Array
    owners: Array
    length: Scalar

    def entries(self, k: Scalar) -> list[tuple[Scalar, Scalar]]:
        """The rows and values of one."""
        return list(zip(at(self.rows, k), at(self.values, k), strict=True))


def add_columns(X: Columns, coef: PerColumn, total: PerRow) -> PerRow:
    """`total` + X @ coef."""

    def add_column(k: Scalar, total: PerRow) -> PerRow:
        j = X.position(k)
        factor, begin = at(coef, j), at(X.begins, j)
        end = lax.select(factor == 0, begin, at(X.ends, j))

        def add(state: tuple[Scalar, PerRow]) -> tuple[Scalar, PerRow]:
            return state[0] + STRIDE, _added(state[1], factor, X.entries(state[0], end))

        return loops.while_loop(lambda state: state[0] < end, add, (begin, total))[1]

    return loops.fori_loop(0, X.length, add_column, total)


def dot_columns(X: Columns, vector: PerRow, squared: bool = False) -> PerColumn:
    """X' @ vector, or the same for X's squares."""

    def dot_column(k: Scalar, products: PerColumn) -> PerColumn:
        j = X.position(k)
        end, zero = at(X.ends, j), jnp.zeros((), vector.dtype)

        def add(state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
            begin, total, part = state
            part += _dotted(vector, X.entries(begin, end), squared)
            # Kahan's compensation carries what the total could not take.
            return begin + STRIDE, total + part, part - ((total + part) - total)

        start = at(X.begins, j), zero, zero
        return put(products, j, loops.while_loop(lambda state: state[0] < end, add, start)[1])

    return loops.fori_loop(0, X.length, dot_column, jnp.zeros(len(X.begins), vector.dtype))


def pack(X: Columns) -> tuple[Chunks, Array]:
    """The chunks of as many short columns as there is room for, and a mask of the other columns."""
    room, lengths = _CHUNKS_EACH * len(X.begins), X.ends - X.begins

    def pack_column(k: Scalar, state: tuple[Chunks, Array]) -> tuple[Chunks, Array]:
        (chunks, left), j = state, X.position(k)
        first, begin, length = chunks.length, at(X.begins, j), at(lengths, j)
        last = first + (length + _CHUNK - 1) // _CHUNK
        fits = (length <= _LONGEST_PACKED) & (last <= room)

        def copy(k: Scalar, chunks: Chunks) -> Chunks:
            entries = X.entries(begin + _CHUNK * (k - first), begin + length, _CHUNK)
            rows, values = map(jnp.stack, zip(*entries, strict=True))
            values, rows = put(chunks.values, k, values), put(chunks.rows, k, rows)
            return Chunks(values, rows, put(chunks.owners, k, j), k + 1)

        return loops.fori_loop(first, jnp.where(fits, last, first), copy, chunks), put(
            left, j, ~fits
        )

    values, rows = (jnp.zeros((room, _CHUNK), part.dtype) for part in (X.values, X.rows))
    empty = Chunks(values, rows, rows[:, 0], jnp.int32(0))
    return loops.fori_loop(0, X.length, pack_column, (empty, lengths < 0))


def add_chunks(X: Chunks, coef: PerColumn, total: PerRow) -> PerRow:
    """`total` + X @ coef."""

    def add(k: Scalar, total: PerRow) -> PerRow:
        return _added(total, at(coef, _unsigned(at(X.owners, k))), X.entries(k))

    return loops.fori_loop(0, X.length, add, total)


def dot_chunks(X: Chunks, vector: PerRow, total: PerColumn, squared: bool = False) -> PerColumn:
    """`total` + X' @ vector, or the same for X's squares."""

    def add(k: Scalar, total: PerColumn) -> PerColumn:
        j = _unsigned(at(X.owners, k))
        return put(total, j, at(total, j) + _dotted(vector, X.entries(k), squared))

    return loops.fori_loop(0, X.length, add, total)


def _added(total: PerRow, factor: Scalar, entries: list[tuple[Scalar, Scalar]]) -> PerRow:
    for row, value in entries:
        row = _unsigned(row)
        total = put(total, row, at(total, row) + factor * value)
    return total


def _dotted(vector: PerRow, entries: list[tuple[Scalar, Scalar]], squared: bool) -> Scalar:
    terms = [
        at(vector, _unsigned(row)) * value * (value if squared else 1) for row, value in entries
    ]
    return functools.reduce(operator.add, terms)


def _unsigned(index: Scalar) -> Scalar:
    """XLA clamps every index, and this one at one end only."""
    return index.astype(jnp.uint32)

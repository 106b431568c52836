"""Reads a SciPy sparse matrix, or a frame with sparse columns, without changing it."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxreg.designs import FACTORED_ELEMENTS, RUN, STRIDE, Sparse
from jaxreg.runtime import aligned_empty, standard_size
from jaxreg.shapes import SparseMatrix

# Beyond this share of non-zeros, the dense matrix is no larger than the entries and their indices.
_NEARLY_FULL = 0.4
_FEWEST_ENTRIES = 1024


class Entries(NamedTuple):
    """A matrix in compressed columns, with no position repeated."""

    values: np.ndarray
    rows: np.ndarray
    counts: np.ndarray
    height: int

    @classmethod
    def of_matrix(cls, matrix: SparseMatrix) -> "Entries":
        """From any of SciPy's formats. Repeated positions add up."""
        columns = matrix.tocsc(copy=True)
        columns.sum_duplicates()
        used = slice(columns.indptr[-1])
        counts = np.diff(columns.indptr)
        return cls(columns.data[used], columns.indices[used], counts, matrix.shape[0])

    @classmethod
    def of_columns(cls, columns: list[Any], height: int) -> "Entries":
        """From NumPy vectors and `is_sparse_column` arrays."""
        rows = [np.flatnonzero(c) if type(c) is np.ndarray else c.sp_index.indices for c in columns]
        values = [
            c[at] if type(c) is np.ndarray else c.sp_values
            for c, at in zip(columns, rows, strict=True)
        ]
        counts = np.array([len(at) for at in rows])
        return cls(np.concatenate(values), np.concatenate(rows), counts, height)

    @property
    def prefers_dense(self) -> bool:
        """Whether the dense solvers are quicker."""
        return prefers_dense((self.height, len(self.counts)), len(self.values))

    def filled(self) -> "Entries":
        """With the zeros of each column that is more than half full."""
        crowded = (2 * self.counts > self.height) & (self.counts < self.height)
        ends, values, rows, done = np.cumsum(self.counts), [], [], 0
        for j in np.flatnonzero(crowded):
            begin, column = ends[j] - self.counts[j], np.zeros(self.height, self.values.dtype)
            column[self.rows[begin : ends[j]]] = self.values[begin : ends[j]]
            values += [self.values[done:begin], column]
            rows += [self.rows[done:begin], np.arange(self.height, dtype=self.rows.dtype)]
            done = ends[j]
        if not values:
            return self
        return Entries(
            np.concatenate([*values, self.values[done:]]),
            np.concatenate([*rows, self.rows[done:]]),
            np.where(crowded, self.height, self.counts),
            self.height,
        )

    def as_design(self) -> Sparse:
        """Padded, so that nearby counts of non-zeros share a program. It stays on the host."""
        if self.values.dtype.kind not in "biuf":
            raise TypeError(f"X must hold real numbers, but its type is {self.values.dtype}.")
        values, rows, counts, height = self.filled()
        size, p = standard_size(len(values) + STRIDE, _FEWEST_ENTRIES), len(counts)
        if max(size + RUN, height) >= 2**31:
            raise ValueError(
                f"X has {size:,} entries in {height:,} rows; the limit is 2³¹ of each."
            )
        ends, spans = np.cumsum(counts, dtype=np.int32), -(-counts // RUN)
        owners = np.repeat(np.arange(p, dtype=np.int32), spans)
        lengths = np.full(len(owners), RUN)
        lengths[np.cumsum(spans)[spans > 0] - 1] = (counts[spans > 0] - 1) % RUN + 1
        runs, most_runs = (
            np.repeat(np.arange(len(owners), dtype=np.int32), lengths),
            p + size // RUN,
        )
        arrays: Any = (
            _padded(values, size, 0, values.dtype),
            _padded(rows, size, 0),
            _padded(runs, size, most_runs),
            _padded(owners, most_runs + 1, p),
            (ends - counts).astype(np.int32),
            ends,
        )
        return Sparse(*arrays, stored_shape=(int(height), p), prefers_dense=self.prefers_dense)  # type: ignore[misc]


def prefers_dense(shape: tuple[int, ...], nonzeros: int) -> bool:
    """Whether a sparse matrix is so small or so full that the dense solvers are quicker."""
    size = int(shape[0]) * int(shape[1])
    return size <= FACTORED_ELEMENTS or nonzeros > _NEARLY_FULL * size


def is_sparse_matrix(value: Any) -> bool:
    """Whether `value` is one of SciPy's, with two axes."""
    return hasattr(type(value), "tocsc") and len(value.shape) == 2


def stays_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy matrix that is better not made dense."""
    return is_sparse_matrix(value) and not prefers_dense(value.shape, value.nnz)


def is_sparse_column(dtype: Any) -> bool:
    """Whether this is pandas's type for a column that stores all but its zeros."""
    if type(dtype).__name__ != "SparseDtype" or dtype.subtype.kind not in "biuf":
        return False
    return isinstance(dtype.fill_value, int | float | np.generic) and dtype.fill_value == 0


def _padded(array: np.ndarray, size: int, value: int, dtype: DTypeLike = np.int32) -> np.ndarray:
    padded = aligned_empty((size,), dtype)
    padded[: len(array)], padded[len(array) :] = array, value
    return padded

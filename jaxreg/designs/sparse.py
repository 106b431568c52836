"""X as its non-zeros, column after column."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs.base import Design, Standardized
from jaxreg.designs.kernels import (
    Chunks,
    Columns,
    add_chunks,
    add_columns,
    dot_chunks,
    dot_columns,
    pack,
)
from jaxreg.linalg import column_means, heaviest_row, subset
from jaxreg.runtime import (
    call_keeping_rule,
    has_kernels,
    known,
    map_models,
    on_accelerator,
    single_kernel,
    static_field,
)
from jaxreg.shapes import PerColumn, PerRow

# A long column is summed in runs of this many entries, since one running total loses digits.
RUN = 128


class Sparse(Design):
    """What `jaxreg.design` returns. The entries are padded to a standard count.

    Attributes:
        values, rows: For each entry. A column that is more than half full is stored whole.
        runs, owners: The run that each entry is summed in, and each run's column. Those of the
            padding belong to column p.
        begins, ends: For each column, where its entries lie.
        index: The columns of the stored matrix that this one consists of; None for all.
        stored_shape: That of the stored matrix.
        prefers_dense: Whether it is so small or so full that the dense solvers are quicker.
    """

    values: Array
    rows: Array
    runs: Array
    owners: Array
    begins: Array
    ends: Array
    index: Array | None = None
    stored_shape: tuple[int, int] = static_field((0, 0))
    prefers_dense: bool = static_field(False)

    def __repr__(self) -> str:
        return f"Sparse(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored_shape[0], self.begins.shape[-1]

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def factorable(self) -> bool:
        return self.prefers_dense

    @property
    def by_products(self) -> bool:
        return not self.prefers_dense

    def times(self, coef: PerColumn) -> PerRow:
        return _quickest(_add_columns, _scattered, self, coef)

    def transpose_times(self, values: PerRow) -> PerColumn:
        return _quickest(_dot_columns, _gathered, self, values)

    def squares(self, w: PerRow) -> PerColumn:
        squared = (functools.partial(f, squared=True) for f in (_dot_columns, _gathered))
        return _quickest(next(squared), next(squared), self, w)

    def fitted(self, coefs: Array) -> Array:
        return _each(self.times, coefs)

    def correlations(self, values: Array) -> Array:
        return _each(self.transpose_times, values)

    def dense(self) -> Array:
        self.check_dense_size()
        whole = jnp.zeros(self.stored_shape, self.values.dtype)
        whole = whole.at[self.rows, jnp.asarray(self.owners)[self.runs]].add(
            self.values, mode="drop"
        )
        return whole if self.index is None else whole[:, self.index]

    def moments(self, w: PerRow, centre: bool) -> tuple[PerColumn, PerColumn]:
        weights, counts = w[self.rows], w > 0
        # The weight on a column's zeros is a difference, which must not leave round-off.
        whole = self.summed(counts[self.rows].astype(jnp.int32)) == counts.sum(dtype=jnp.int32)
        rest = column_means(w, jnp.ones_like(w)) - self._totals(weights)
        rest -= lax.stop_gradient(jnp.where(whole | (rest < 0), rest, 0))
        origin = shift = jnp.zeros_like(rest)
        if centre:
            heaviest = self.summed(jnp.where(self.rows == heaviest_row(w), self.values, 0))
            origin = lax.stop_gradient(jnp.where(whole, heaviest, 0))
            shift = self._totals(weights * (self.values - self.by_entry(origin))) - rest * origin
        mean = origin + shift
        deviations = self.values - self.by_entry(origin) - self.by_entry(shift)
        return mean, self._totals(weights * deviations * deviations) + rest * mean * mean

    def centred(self, mean: PerColumn) -> Design:
        if self.index is not None:
            return super().centred(mean)
        # Only a whole column can have a mean far above its spread, and it has room for centring.
        values = self.values - self.by_entry(jnp.where(self.is_whole, mean, 0))
        inner = dataclasses.replace(self, values=values)
        return Standardized(inner, jnp.ones_like(mean), jnp.where(self.is_whole, 0, mean))

    def restricted(self, index: Array) -> Design:
        begins, ends = jnp.asarray(self.begins)[index], jnp.asarray(self.ends)[index]
        index = index if self.index is None else jnp.asarray(self.index)[index]
        return dataclasses.replace(self, begins=begins, ends=ends, index=index)

    def only(self, wanted: Array) -> Design:
        return dataclasses.replace(self, ends=jnp.where(wanted, self.ends, self.begins))

    def packed(self) -> Design:
        columns = Columns(
            self.values, self.rows, self.begins, self.ends, subset(self.ends > self.begins)
        )
        chunks, long = single_kernel(pack)(columns)
        return _Packed(columns._replace(listed=subset(long)), chunks, len(self))

    @property
    def is_whole(self) -> Array:
        """Which columns have an entry for every row."""
        return self.ends - self.begins == len(self)

    def summed(self, terms: Array) -> Array:
        """For each stored column, the sum of its entries' `terms`."""
        # Told that they are sorted, XLA's GPU compiler unrolls a whole batch and takes minutes.
        add = functools.partial(jax.ops.segment_sum, indices_are_sorted=not on_accelerator())
        return add(add(terms, self.runs, len(self.owners)), self.owners, self.stored_shape[1])

    def _totals(self, terms: Array) -> Array:
        """`summed`. Equal terms round the same way each time, so float32 takes their mean out."""
        if terms.dtype == jnp.float64:
            return self.summed(terms)
        counts = (self.ends - self.begins).astype(terms.dtype)
        level = lax.stop_gradient(self.summed(terms)) / jnp.maximum(counts, 1)
        return level * counts + self.summed(terms - self.by_entry(level))

    def by_entry(self, values: Array) -> Array:
        """For each entry, its stored column's element of `values`."""
        by_run = values.at[self.owners].get(mode="fill", fill_value=0)
        return by_run.at[self.runs].get(mode="promise_in_bounds")


Product = Callable[[Sparse, Array], Array]


def _quickest(kernel: Product, formula: Product, X: Sparse, vector: Array) -> Array:
    """A loop skips the columns that are not wanted, but only a CPU runs it, and not backward."""
    if not has_kernels():
        return formula(X, vector)

    def product(X: Sparse, vector: Array) -> Array:
        return known(single_kernel(kernel)(X, vector), lambda both: formula(*both), (X, vector))

    return call_keeping_rule(product, X, vector)


def _each(product: Callable[[Array], Array], vectors: Array) -> Array:
    """A product needs room for every entry, so a batch of them is not taken all at once."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    images = product(flat[0]) if len(flat) == 1 else map_models(product, flat)
    return images.reshape(*vectors.shape[:-1], images.shape[-1])


def _scattered(X: Sparse, coef: PerColumn) -> PerRow:
    coef = jnp.asarray(coef)
    if X.index is not None:
        coef = jnp.zeros(X.stored_shape[1], coef.dtype).at[X.index].add(coef)
    return jax.ops.segment_sum(X.values * X.by_entry(coef), X.rows, len(X))


def _gathered(X: Sparse, vector: PerRow, squared: bool = False) -> PerColumn:
    terms = jnp.asarray(vector).at[X.rows].get(mode="promise_in_bounds") * X.values
    sums = X.summed(terms * X.values if squared else terms)
    return sums if X.index is None else sums[X.index]


def _add_columns(X: Sparse, coef: PerColumn) -> PerRow:
    return add_columns(
        Columns(X.values, X.rows, X.begins, X.ends), coef, jnp.zeros(len(X), coef.dtype)
    )


def _dot_columns(X: Sparse, vector: PerRow, squared: bool = False) -> PerColumn:
    return dot_columns(Columns(X.values, X.rows, X.begins, X.ends), vector, squared)


class _Packed(Design):
    """See `Design.packed`. Each column is among the `long` ones or in the `chunks`."""

    long: Columns
    chunks: Chunks
    height: int = static_field(0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.long.begins)

    @property
    def is_sparse(self) -> bool:
        return True

    @single_kernel
    def times(self, coef: PerColumn) -> PerRow:
        total = add_columns(self.long, coef, jnp.zeros(self.height, coef.dtype))
        return add_chunks(self.chunks, coef, total)

    @single_kernel
    def transpose_times(self, values: PerRow, squared: bool = False) -> PerColumn:
        return dot_chunks(self.chunks, values, dot_columns(self.long, values, squared), squared)

    def squares(self, w: PerRow) -> PerColumn:
        return self.transpose_times(w, squared=True)

    def fitted(self, coefs: Array) -> Array:
        return _each(self.times, coefs)

    def correlations(self, values: Array) -> Array:
        return _each(self.transpose_times, values)

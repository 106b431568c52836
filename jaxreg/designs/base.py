"""What a solver may ask of X, with answers that never form it."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import aligned_to, heaviest_row, matmul, sum_over_rows
from jaxreg.runtime import Node, at, check_size, in_pieces, is_floating
from jaxreg.shapes import PerColumn, PerRow, PyTree, Scalar, Square

# A design that its user chose not to form is formed only if it is this small.
FACTORED_ELEMENTS = 1 << 22
# Beyond either of these, its columns or their Gram matrix cost more than iterating does.
_MOST_FACTORED_COLUMNS, _MOST_READ_ELEMENTS = 2048, 1 << 27
KEEP_SPARSE = (
    "This method needs it dense. These do not: lasso and its relatives with a smooth loss, ridge, "
    "ols, pls and forward_stepwise. Or pass batches of rows to jaxreg.compress."
)


class Design(Node, abc.ABC):
    """An (n, p) matrix that is known by its products. Pass one as X.

    A subclass lists its arrays as annotated fields, as a dataclass does, and defines `shape`,
    `times` and `transpose_times` in `jax.numpy`. It should also define `columns` if it can give
    them more cheaply than by a product each. The other members follow from those.
    """

    ndim: ClassVar[int] = 2

    if TYPE_CHECKING:
        # Left undefined, so that a subclass may make it a property or a static field.
        @property
        def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def times(self, coef: PerColumn) -> PerRow:
        """X @ coef."""

    @abc.abstractmethod
    def transpose_times(self, values: PerRow) -> PerColumn:
        """X' @ values."""

    def columns(self, index: Array) -> Array:
        """X[:, index], of shape (n, k), for k positions that may repeat."""
        return self.fitted(jax.nn.one_hot(index, self.shape[1], dtype=self.float_type)).T

    @property
    def dtype(self) -> np.dtype:
        """The widest float type among the fields; without one, an integer type."""
        kinds = [leaf.dtype for leaf in jax.tree.leaves(self) if is_floating(leaf, weak=False)]
        return max(kinds, key=lambda kind: kind.itemsize, default=np.dtype(np.int8))

    @property
    def float_type(self) -> np.dtype:
        """The type of the vectors that it multiplies."""
        return jax.dtypes.canonicalize_dtype(self.dtype if self.dtype.kind == "f" else float)

    @property
    def size(self) -> int:
        """n · p."""
        return math.prod(self.shape)

    @property
    def factorable(self) -> bool:
        """Whether a check may form the matrix, to factor it."""
        return self.size <= FACTORED_ELEMENTS

    @property
    def by_products(self) -> bool:
        """Whether solvers must keep to its products, and factor nothing of its size."""
        large = min(self.shape) > _MOST_FACTORED_COLUMNS or self.size > _MOST_READ_ELEMENTS
        return large and not self.factorable

    @property
    def is_sparse(self) -> bool:
        """Whether `squares` costs one product, and `only` makes a product cheaper."""
        return False

    def __len__(self) -> int:
        return self.shape[0]

    def fitted(self, coefs: Array) -> Array:
        """`times` for each of `coefs`, from (..., p) to (..., n)."""
        return jnp.vectorize(self.times, signature="(p)->(n)")(coefs)

    def correlations(self, values: Array) -> Array:
        """`transpose_times` for each of `values`, from (..., n) to (..., p)."""
        return jnp.vectorize(self.transpose_times, signature="(n)->(p)")(values)

    def picked(self, index: Array) -> Array:
        """These columns as rows, (k, n)."""
        return self.columns(index).T

    def column(self, position: Scalar) -> PerRow:
        """One column."""
        return self.picked(jnp.reshape(position, 1))[0]

    def over_columns(self, function: Callable[[Array], PyTree]) -> PyTree:
        """`function`, which maps columns as rows, of all the columns, a few at a time."""
        index = jnp.arange(self.shape[1], dtype=jnp.int32)
        return in_pieces(lambda some: function(self.picked(some)), index, max(self.shape), 0)

    def squares(self, w: PerRow) -> PerColumn:
        """The diagonal of X'WX."""
        return self.over_columns(lambda columns: sum_over_rows(columns**2, w))

    def gram(self, w: PerRow) -> Square:
        """X'WX."""
        return self.over_columns(lambda columns: self.correlations(columns * w[None]))

    def moments(self, w: PerRow, centre: bool) -> tuple[PerColumn, PerColumn]:
        """Each column's mean, or zero, and its mean square about that."""

        def moments(columns: Array) -> tuple[Array, Array]:
            heaviest = lax.stop_gradient(at(columns, heaviest_row(w), axis=1))
            origin = heaviest[:, None] * float(centre)
            shift = sum_over_rows(columns - origin, w)[:, None] * float(centre)
            return (origin + shift)[:, 0], sum_over_rows((columns - origin - shift) ** 2, w)

        return self.over_columns(moments)

    def dense(self) -> Array:
        """The matrix itself, for a solver that must factor it."""
        self.check_dense_size()
        return self.over_columns(lambda columns: columns).T

    def check_dense_size(self) -> None:
        """Raises if the matrix is too large to form."""
        kind = "sparse matrix" if self.is_sparse else "design"
        check_size(f"Once dense, the {kind} X", self.shape, KEEP_SPARSE)

    def centred(self, mean: PerColumn) -> "Design":
        """With `mean` taken from each row."""
        return Standardized(self, jnp.ones_like(mean), mean=mean)

    def scaled(self, factor: PerColumn) -> "Design":
        """With each column multiplied by its `factor`."""
        return Standardized(self, factor)

    def weighted(self, root: PerRow) -> "Design":
        """With each row multiplied by its `root`, laid out for reading single columns."""
        return Standardized(self, jnp.ones(self.shape[1], root.dtype), root=root)

    def restricted(self, index: Array) -> "Design":
        """With these columns alone."""
        return Restricted(self, index)

    def only(self, wanted: Array) -> "Design":
        """For a caller that needs only the `wanted` columns: the others may become anything."""
        return self

    def packed(self) -> "Design":
        """Laid out for many products on a CPU, which need no derivative."""
        return self


def by_products(X: object) -> bool:
    """`Design.by_products`, and False for an array."""
    return isinstance(X, Design) and X.by_products


class Standardized(Design):
    """diag(root) · (X − mean) · diag(factor), applied to vectors and never to X."""

    inner: Design
    factor: PerColumn
    mean: PerColumn | None = None
    root: PerRow | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype:
        return self.factor.dtype

    @property
    def factorable(self) -> bool:
        return self.inner.factorable

    @property
    def by_products(self) -> bool:
        return self.inner.by_products

    @property
    def is_sparse(self) -> bool:
        return self.inner.is_sparse

    def times(self, coef: PerColumn) -> PerRow:
        return self.fitted(coef)

    def transpose_times(self, values: PerRow) -> PerColumn:
        return self.correlations(values)

    def fitted(self, coefs: Array) -> Array:
        coefs = coefs * aligned_to(coefs, self.factor)
        values = self.inner.fitted(coefs).astype(self.dtype)
        values = values if self.mean is None else values - matmul(coefs, self.mean)[..., None]
        return values if self.root is None else values * aligned_to(values, self.root)

    def correlations(self, values: Array) -> Array:
        values = values if self.root is None else values * aligned_to(values, self.root)
        products = self.inner.correlations(values).astype(self.dtype)
        if self.mean is not None:
            products -= aligned_to(products, self.mean) * values.sum(-1, keepdims=True)
        return products * aligned_to(products, self.factor)

    def squares(self, w: PerRow) -> PerColumn:
        if not self.is_sparse:
            return super().squares(w)
        w = w if self.root is None else w * self.root**2
        squares = self.inner.squares(w)
        if self.mean is not None:
            # Little cancels, since these columns are mostly zeros.
            squares += self.mean * (self.mean * w.sum() - 2 * self.inner.transpose_times(w))
        return squares * self.factor**2

    def scaled(self, factor: PerColumn) -> Design:
        return dataclasses.replace(self, factor=self.factor * factor)

    def restricted(self, index: Array) -> Design:
        if not self.is_sparse:
            return super().restricted(index)
        mean = None if self.mean is None else self.mean[index]
        return Standardized(self.inner.restricted(index), self.factor[index], mean, self.root)

    def only(self, wanted: Array) -> Design:
        return dataclasses.replace(self, inner=self.inner.only(wanted))

    def packed(self) -> Design:
        return dataclasses.replace(self, inner=self.inner.packed())

    def columns(self, index: Array) -> Array:
        columns = self.inner.columns(index).astype(self.dtype)
        columns = columns if self.mean is None else columns - self.mean[None, index]
        return columns * self.factor[None, index] * (1 if self.root is None else self.root[:, None])


class Restricted(Design):
    """X[:, index]."""

    inner: Design
    index: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inner), len(self.index)

    @property
    def by_products(self) -> bool:
        return self.inner.by_products and not self.factorable

    def times(self, coef: PerColumn) -> PerRow:
        return self.inner.times(jnp.zeros(self.inner.shape[1], coef.dtype).at[self.index].add(coef))

    def transpose_times(self, values: PerRow) -> PerColumn:
        return self.inner.transpose_times(values)[self.index]

    def columns(self, index: Array) -> Array:
        return self.inner.columns(jnp.asarray(self.index)[index])

"""What a solver may ask of X, with answers that never form it."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.linalg import matmul, sum_over_rows
from jaxreg.runtime import Node, check_size, in_pieces, is_floating
from jaxreg.shapes import PerColumn, PerRow, PyTree, Scalar, Square

# A design that its user chose not to form is formed only if it is this small.
_FACTORED_ELEMENTS = 1 << 22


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
        return self.size <= _FACTORED_ELEMENTS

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

    def dense(self) -> Array:
        """The matrix itself, for a solver that must factor it."""
        check_size("Once dense, the design X", self.shape, "Use a penalised method, such as lasso.")
        return self.over_columns(lambda columns: columns).T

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

    def times(self, coef: PerColumn) -> PerRow:
        coef = coef * self.factor
        values = self.inner.times(coef).astype(self.dtype)
        values = values if self.mean is None else values - matmul(self.mean, coef)
        return values if self.root is None else values * self.root

    def transpose_times(self, values: PerRow) -> PerColumn:
        values = values if self.root is None else values * self.root
        products = self.inner.transpose_times(values).astype(self.dtype)
        return self.factor * (products - (0 if self.mean is None else self.mean * values.sum()))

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

    def times(self, coef: PerColumn) -> PerRow:
        return self.inner.times(jnp.zeros(self.inner.shape[1], coef.dtype).at[self.index].add(coef))

    def transpose_times(self, values: PerRow) -> PerColumn:
        return self.inner.transpose_times(values)[self.index]

    def columns(self, index: Array) -> Array:
        return self.inner.columns(jnp.asarray(self.index)[index])

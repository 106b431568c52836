"""Designs that are held in full."""

from jax import Array, lax

from jaxreg.designs.base import Design
from jaxreg.linalg import Subset, combine_rows, dot_rows, matmul, subset, sum_over_rows, transposed
from jaxreg.runtime import at
from jaxreg.shapes import PerColumn, PerRow, Scalar, Square

_FEW_MODELS = 32


class Dense(Design):
    """X as an (n, p) array."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def factorable(self) -> bool:
        return True

    def times(self, coef: PerColumn) -> PerRow:
        return matmul(self.matrix, coef)

    def transpose_times(self, values: PerRow) -> PerColumn:
        return self.correlations(values)

    def columns(self, index: Array) -> Array:
        return self.matrix[:, index]

    def fitted(self, coefs: Array) -> Array:
        if coefs.size == coefs.shape[-1] > 0:
            # For one model, XLA would copy X to transpose it.
            return self.times(coefs.ravel()).reshape(*coefs.shape[:-1], -1)
        if coefs.ndim == 2 and len(coefs) <= _FEW_MODELS:
            # The barrier keeps XLA from turning this back into a product that transposes X.
            return lax.optimization_barrier(matmul(self.matrix, coefs.T)).T
        return matmul(coefs, self.matrix.T)

    def correlations(self, values: Array) -> Array:
        return sum_over_rows(values, self.matrix)

    def column(self, position: Scalar) -> PerRow:
        return at(self.matrix, position, axis=1)

    def squares(self, w: PerRow) -> PerColumn:
        return sum_over_rows(w, self.matrix**2)

    def gram(self, w: PerRow) -> Square:
        return self.correlations(self.matrix.T * w[None])

    def dense(self) -> Array:
        return self.matrix

    def centred(self, mean: PerColumn) -> Design:
        return Dense(self.matrix - mean[None])

    def scaled(self, factor: PerColumn) -> Design:
        return Dense(self.matrix * factor[None])

    def weighted(self, root: PerRow) -> Design:
        return ByColumns(transposed(self.matrix * root[:, None]))

    def restricted(self, index: Array) -> Design:
        return Dense(self.columns(index))


class BothWays(Dense):
    """With a copy of its transpose, from which products read only the `wanted` columns.

    Those products have no derivative.
    """

    transposed: Array
    wanted: Subset | None = None

    @classmethod
    def of(cls, design: Dense) -> "BothWays":
        """Copies `design`."""
        return cls(design.matrix, transposed(design.matrix))

    def fitted(self, coefs: Array) -> Array:
        if self.wanted is None:
            return matmul(coefs, self.transposed)
        values = combine_rows(coefs.ravel(), self.transposed, self.wanted)
        return values.reshape(*coefs.shape[:-1], -1)

    def correlations(self, values: Array) -> Array:
        if self.wanted is None or values.size > len(self):
            return super().correlations(values)
        products = dot_rows(self.transposed, values.ravel(), self.wanted)
        return products.reshape(*values.shape[:-1], -1)

    def gram(self, w: PerRow) -> Square:
        # Without the barrier XLA folds the weights into the product, which halves its speed.
        return super().correlations(lax.optimization_barrier(self.transposed * w[None]))

    def only(self, wanted: Array) -> Design:
        """For one model at a time."""
        return BothWays(self.matrix, self.transposed, subset(wanted))


class ByColumns(Design):
    """X as its transpose (p, n), in which each column is contiguous."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[1], self.matrix.shape[0]

    @property
    def by_products(self) -> bool:
        return False

    def times(self, coef: PerColumn) -> PerRow:
        return self.fitted(coef)

    def transpose_times(self, values: PerRow) -> PerColumn:
        return matmul(self.matrix, values)

    def fitted(self, coefs: Array) -> Array:
        return matmul(coefs, self.matrix)

    def correlations(self, values: Array) -> Array:
        return matmul(values, self.matrix.T)

    def picked(self, index: Array) -> Array:
        return self.matrix.at[index].get(mode="promise_in_bounds")

    def column(self, position: Scalar) -> PerRow:
        return at(self.matrix, position)


class Gram(ByColumns):
    """X served by X'WX, (p, p). Its products are correlations, not fitted values."""

    def scaled(self, factor: PerColumn) -> "Gram":
        return Gram(self.matrix * factor[None] * factor[:, None])

    def restricted(self, index: Array) -> "Gram":
        return Gram(self.picked(index).at[:, index].get(mode="promise_in_bounds"))

"""What solvers see: a centred, scaled least-squares problem, held as rows or as a Gram matrix.

Both forms describe the loss `mean_square(coef) / 2`, which is RSS / (2n). Coefficients have shape
(..., p), with any leading axes, or (..., p, K) when the problem has K outputs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.limits import check_gram
from jaxreg.core.linalg import householder, matmul, sum_over_rows
from jaxreg.core.loops import in_pieces


class RowProblem(NamedTuple):
    """A problem held as rows.

    Attributes:
        X: (rows, p), centred and scaled. Constant columns are exactly zero.
        y: (rows,) or (rows, K), centred.
        w: (rows,), the weights over their sum. They are kept apart from X so that the derivative
            at weight 0 exists.
        n: The sum of the weights.
        scale: (p,). A solver's coefficient is the user's times this.
        diagonal: (p,), the weighted mean square of each column of X; 0 marks a constant column.
        row_count: How many rows there are to determine coefficients: the sum of whole weights,
            which repeat rows, and otherwise the number of rows with weight.
        grain: The machine epsilon of the data as stored, which may be coarser than X's own.
    """

    X: Array
    y: Array
    w: Array
    n: Array
    scale: Array
    diagonal: Array
    # A pickled `Posterior` may hold a problem without these two.
    row_count: Any = None
    grain: Any = None

    @property
    def xy(self) -> Array:
        """X'Wy, of shape (p,) or (p, K)."""
        return sum_over_rows(self.y.T * self.w, self.X).T

    @property
    def yy(self) -> Array:
        """y'Wy for each output."""
        return sum_over_rows(self.w, self.y**2)

    def residual(self, coef: Array) -> Array:
        """y − Xβ, of shape (..., rows) or (..., rows, K)."""
        if coef.size == self.X.shape[1] == coef.shape[-1] and self.y.ndim == 1:
            # For one model, XLA would copy X to transpose it.
            return self.y - matmul(self.X, coef.ravel()).reshape(*coef.shape[:-1], -1)
        return self.y - (matmul(coef, self.X.T) if self.y.ndim == 1 else matmul(self.X, coef))

    def correlation(self, coef: Array) -> Array:
        """X'W(y − Xβ), the negative gradient of the loss, shaped like `coef`."""
        if self.y.ndim == 1:
            return sum_over_rows(self.residual(coef) * self.w, self.X)
        return matmul(self.X.T, self.residual(coef) * self.w[:, None])

    def mean_square(self, coef: Array) -> Array:
        """RSS / n, summed over outputs."""
        if coef.ndim == self.y.ndim + 1:
            return in_pieces(self._mean_square, coef, self.y.size, self.X.size)
        return self._mean_square(coef)

    def _mean_square(self, coef: Array) -> Array:
        squares = self.residual(coef) ** 2
        return sum_over_rows(squares if self.y.ndim == 1 else squares.sum(-1), self.w)

    def weighted(self) -> tuple[Array, Array]:
        """A and b such that RSS / n is ‖b − Aβ‖². They have no derivative at weight 0."""
        root = jnp.sqrt(self.w)
        return self.X * root[:, None], (self.y.T * root).T

    def columns(self, index: Array) -> "RowProblem":
        """The problem on these columns alone."""
        return self._replace(
            X=self.X[:, index], scale=self.scale[index], diagonal=self.diagonal[index]
        )

    def output(self, k: Array | int) -> "RowProblem":
        """The problem for one output alone."""
        return self._replace(y=self.y[:, k])

    def reduced(self) -> "RowProblem":
        """The same loss on p + K rows, by QR, which keeps the digits that cross-products lose.

        The rows have weight 1, and no derivative.
        """
        A, b = lax.stop_gradient(self.weighted())
        joined, p = jnp.concatenate([A, b.reshape(len(b), -1)], axis=1), A.shape[1]
        if len(joined) > joined.shape[1]:
            joined = householder(joined)
        y = joined[:, p:].reshape(-1, *b.shape[1:])
        return self._replace(X=joined[:, :p], y=y, w=jnp.ones(len(y), y.dtype))

    def as_gram(self) -> "GramProblem":
        """The same problem through its p × p Gram matrix."""
        check_gram(self.X.shape[1])
        gram = sum_over_rows(self.X.T * self.w, self.X)
        return GramProblem(gram, self.xy, self.yy, *self[3:])


class GramProblem(NamedTuple):
    """A problem held as X'WX (p, p), X'Wy and y'Wy. The rest is as in `RowProblem`."""

    gram: Array
    xy: Array
    yy: Array
    n: Array
    scale: Array
    diagonal: Array
    row_count: Array
    grain: Array

    def correlation(self, coef: Array) -> Array:
        """X'W(y − Xβ), the negative gradient of the loss, shaped like `coef`."""
        return self.xy - (matmul(coef, self.gram) if self.xy.ndim == 1 else matmul(self.gram, coef))

    def mean_square(self, coef: Array) -> Array:
        """RSS / n, summed over outputs. Its error is relative to y'Wy, not to itself."""
        axes = tuple(range(-self.xy.ndim, 0))
        explained = (coef * (self.xy + self.correlation(coef))).sum(axes)
        return jnp.maximum(self.yy.sum() - explained, 0)

    def columns(self, index: Array) -> "GramProblem":
        """The problem on these columns alone."""
        return self._replace(
            gram=self.gram[index][:, index],
            xy=self.xy[index],
            scale=self.scale[index],
            diagonal=self.diagonal[index],
        )

    def output(self, k: Array | int) -> "GramProblem":
        """The problem for one output alone."""
        return self._replace(xy=self.xy[:, k], yy=self.yy[k])

    def as_gram(self) -> "GramProblem":
        """The problem itself."""
        return self


Problem = RowProblem | GramProblem

"""What solvers see: a centred, scaled least-squares problem, held as rows or as a Gram matrix.

Both forms describe the loss `mean_square(coef) / 2`, which is RSS / (2n). Coefficients have shape
(..., p), with any leading axes, or (..., p, K) when the problem has K outputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Dense, Design, Gram
from jaxreg.linalg import aligned_to, householder, matmul, sum_over_rows
from jaxreg.runtime import check_gram, in_pieces, map_batch
from jaxreg.shapes import PerColumn, Square


class RowProblem(NamedTuple):
    """A problem held as rows.

    Attributes:
        design: (rows, p), centred and scaled. Constant columns are exactly zero.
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

    design: Design
    y: Array
    w: Array
    n: Array
    scale: Array
    diagonal: Array
    # A pickled `Posterior` may hold a problem without these two.
    row_count: Any = None
    grain: Any = None

    @property
    def X(self) -> Array:
        """The design as an array, for a method that is written outside the solvers."""
        return self.design.dense()

    @property
    def xy(self) -> Array:
        """X'Wy, of shape (p,) or (p, K)."""
        return self.design.correlations(self.y.T * aligned_to(self.y, self.w)).T

    @property
    def yy(self) -> Array:
        """y'Wy for each output."""
        return sum_over_rows(self.w, self.y**2)

    def residual(self, coef: Array) -> Array:
        """y − Xβ, of shape (..., rows) or (..., rows, K)."""
        fitted = self.design.fitted(coef) if self.y.ndim == 1 else self.design.fitted(coef.mT).mT
        return aligned_to(fitted, self.y) - fitted

    def correlation(self, coef: Array) -> Array:
        """X'W(y − Xβ), the negative gradient of the loss, shaped like `coef`."""
        if self.y.ndim == 1:
            return self.design.correlations(self.residual(coef) * aligned_to(coef, self.w))
        return self.design.correlations(self.residual(coef).mT * aligned_to(coef, self.w)).mT

    def mean_square(self, coef: Array) -> Array:
        """RSS / n, summed over outputs."""
        if coef.ndim == self.y.ndim + 1:
            return in_pieces(self._mean_square, coef, self.y.size, self.design.size)
        return self._mean_square(coef)

    def _mean_square(self, coef: Array) -> Array:
        squares = self.residual(coef) ** 2
        return sum_over_rows(squares if self.y.ndim == 1 else squares.sum(-1), self.w)

    def weighted(self) -> tuple[Array, Array]:
        """A and b such that RSS / n is ‖b − Aβ‖². They have no derivative at weight 0."""
        root = jnp.sqrt(self.w)
        return self.design.dense() * root[:, None], (self.y.T * aligned_to(self.y, root)).T

    def columns(self, index: Array) -> "RowProblem":
        """The problem on these columns alone."""
        return self._replace(
            design=self.design.restricted(index),
            scale=self.scale[index],
            diagonal=self.diagonal[index],
        )

    def scaled(self, factor: PerColumn) -> "RowProblem":
        """The problem with each column multiplied by its `factor`, which may be a mask."""
        factor = factor.astype(self.n.dtype)
        return self._replace(design=self.design.scaled(factor), diagonal=self.diagonal * factor**2)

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
        return self._replace(design=Dense(joined[:, :p]), y=y, w=jnp.ones(len(y), y.dtype))

    def as_gram(self) -> "GramProblem":
        """The same problem through its p × p Gram matrix."""
        check_gram(len(self.diagonal))
        return GramProblem(Gram(self.design.gram(self.w)), self.xy, self.yy, *self[3:])


class GramProblem(NamedTuple):
    """A problem held as X'WX (p, p), X'Wy and y'Wy. The rest is as in `RowProblem`."""

    design: Gram
    xy: Array
    yy: Array
    n: Array
    scale: Array
    diagonal: Array
    row_count: Array
    grain: Array

    @property
    def gram(self) -> Square:
        """X'WX."""
        return self.design.matrix

    def correlation(self, coef: Array) -> Array:
        """X'W(y − Xβ), the negative gradient of the loss, shaped like `coef`."""
        explained = matmul(coef, self.gram) if self.xy.ndim == 1 else matmul(self.gram, coef)
        return aligned_to(coef, self.xy) - explained

    def mean_square(self, coef: Array) -> Array:
        """RSS / n, summed over outputs. Its error is relative to y'Wy, not to itself."""
        axes = tuple(range(-self.xy.ndim, 0))
        explained = (coef * (aligned_to(coef, self.xy) + self.correlation(coef))).sum(axes)
        return jnp.maximum(self.yy.sum() - explained, 0)

    def columns(self, index: Array) -> "GramProblem":
        """The problem on these columns alone."""
        return self._replace(
            design=self.design.restricted(index),
            xy=self.xy[index],
            scale=self.scale[index],
            diagonal=self.diagonal[index],
        )

    def scaled(self, factor: PerColumn) -> "GramProblem":
        """The problem with each column multiplied by its `factor`, which may be a mask."""
        factor = factor.astype(self.n.dtype)
        xy, diagonal = (self.xy.T * aligned_to(self.xy, factor)).T, self.diagonal * factor**2
        return self._replace(design=self.design.scaled(factor), xy=xy, diagonal=diagonal)

    def output(self, k: Array | int) -> "GramProblem":
        """The problem for one output alone."""
        return self._replace(xy=self.xy[:, k], yy=self.yy[k])

    def as_gram(self) -> "GramProblem":
        """The problem itself."""
        return self


Problem = RowProblem | GramProblem


def largest_over_outputs(function: Callable[[Problem], Array], problem: Problem) -> Array:
    """The largest value of `function` on any one output alone."""
    if problem.yy.ndim == 0:
        return function(problem)
    return map_batch(lambda k: function(problem.output(k)), jnp.arange(len(problem.yy))).max()

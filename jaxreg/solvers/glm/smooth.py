"""The mean of a smooth loss over the rows, and its quadratic expansions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem, RowProblem
from jaxreg.designs import Dense
from jaxreg.linalg import aligned_to, column_means, divide_or_zero, epsilon
from jaxreg.losses import Likelihood, Loss
from jaxreg.runtime import Node, static_field
from jaxreg.shapes import PerColumn, PerRow, Scalar

_GRAM_COLUMNS = 256


class Expansion(NamedTuple):
    """The loss to second order, with the intercept solved for: it moves by shift − x_mean·β."""

    problem: Problem
    x_mean: Array
    shift: Array


class Smooth(Node):
    """A loss that is a sum over rows, on a problem whose y is not centred.

    Slopes and curvatures are those of each row's own loss, before its weight. `base` is the
    user's offset, which the loss adds to each prediction.
    """

    problem: RowProblem
    loss: Loss
    intercept: bool = static_field(True)
    base: Array | None = None

    @property
    def diagonal(self) -> PerColumn:
        """The mean square of each coefficient's column."""
        return self.problem.diagonal

    @property
    def no_offset(self) -> Array:
        """An intercept of zero."""
        return jnp.zeros_like(self.problem.n)

    def level(self, offset: Array) -> Array:
        """The prediction of the intercept alone."""
        return offset[..., None] + aligned_to(offset[..., None], jnp.zeros_like(self.problem.w))

    def linear(self, coef: PerColumn, offset: Array) -> Array:
        """Xβ + offset."""
        return (
            self.problem.design.fitted(coef.reshape(*offset.shape, len(self.problem.diagonal)))
            + offset[..., None]
        )

    def predict(self, coef: PerColumn, offset: Array) -> Array:
        """The linear prediction; `offset` alone in a row of weight 0 whose loss would overflow."""
        prediction = self.linear(coef, offset)
        wild = ~jnp.isfinite(lax.stop_gradient(self.values(prediction)) ** 2) & (
            self.problem.w == 0
        )
        return jnp.where(aligned_to(prediction, wild), offset[..., None], prediction)

    def values(self, prediction: Array) -> PerRow:
        """Each row's loss."""
        return self.loss.value(*self.as_given(prediction))

    def as_given(self, prediction: Array) -> tuple[Array, Array]:
        """y and the prediction, as the loss takes them."""
        return self.problem.y, prediction if self.base is None else prediction + self.base

    def where_weighted(self, prediction: Array) -> Array:
        """Zero in the rows of weight 0, for work that needs no derivative."""
        return jnp.where(self.problem.w > 0, prediction, 0)

    def loss_and_pull(self, prediction: Array) -> tuple[Scalar, Array]:
        """The mean loss, and its negative gradient in the predictions."""
        loss, gradient = jax.value_and_grad(self.mean_loss)(self.where_weighted(prediction))
        return loss, -gradient

    def row_hessians(self, prediction: Array) -> tuple[Array, Array | None]:
        """See `Likelihood.row_hessians`."""
        assert isinstance(self.loss, Likelihood)
        given = self.as_given(self.where_weighted(prediction))
        return self.loss.row_hessians(*given, self.problem.w)

    def mean_loss(self, prediction: Array) -> Scalar:
        """The weighted mean of the loss."""
        return self.average(self.values(prediction))

    def mean_square(self, prediction: Array) -> Scalar:
        """That of y less its fitted mean, squared."""
        y, given = self.as_given(prediction)
        return self.average((y - self.loss.mean(given)) ** 2)

    def means(self, values: Array) -> Array:
        """The weighted mean over the rows, shaped like the intercept."""
        return (aligned_to(values, self.problem.w) * values).sum(-1)

    def average(self, values: Array) -> Scalar:
        """`means`, summed."""
        return self.means(values).sum()

    def size(self, values: Array) -> Scalar:
        """The weighted root mean square, without overflow."""
        values = jnp.where(self.problem.w > 0, values, 0)
        largest = jnp.abs(values).max()
        return largest * jnp.sqrt(self.average(divide_or_zero(values, largest) ** 2))

    def slopes(self, prediction: Array) -> Array:
        """Each row's slope."""
        return jax.grad(lambda prediction: self.values(prediction).sum())(prediction)

    def derivatives(self, prediction: Array) -> tuple[Array, Array]:
        """The slope, and the diagonal of the Hessian."""
        return jax.jvp(self.slopes, (prediction,), (jnp.ones_like(prediction),))

    def hessian(self, prediction: Array, curvature: Array) -> Callable[[Array], Array]:
        """Multiplies a move by the Hessian, with its diagonal raised to `curvature`."""
        return lambda move: curvature * move

    def gradient(self, slope: Array) -> PerColumn:
        """The gradient in the coefficients."""
        return self.problem.design.correlations(aligned_to(slope, self.problem.w) * slope).ravel()

    def offset_step(self, prediction: Array, curvature: Array, mean_slope: Array) -> Array:
        """Newton's step in the intercept alone."""
        return -divide_or_zero(mean_slope, self.means(curvature))

    def expansion(
        self, prediction: Array, slope: Array, curvature: Array, coef: PerColumn, offset: Array
    ) -> Expansion:
        """Least squares with this slope and curvature at this model. This is IRLS."""
        rows = self._reweighted(curvature, prediction - offset - divide_or_zero(slope, curvature))
        few = len(coef) <= min(len(slope), _GRAM_COLUMNS)
        return rows._replace(problem=rows.problem.as_gram()) if few else rows

    def curved(self, prediction: Array, curvature: Array) -> Problem:
        """Some least-squares problem with this Hessian."""
        return self._reweighted(curvature, self.problem.y).problem

    def curved_rows(self, prediction: Array, curvature: Array) -> tuple[RowProblem, Array]:
        """The same as a few rows that keep every digit of X, and `Expansion.x_mean`."""
        model, x_mean, _ = self._reweighted(curvature, self.problem.y)
        assert isinstance(model, RowProblem)
        # The solver's centring is too rough to keep dependent columns dependent.
        X, shares = (
            model.design.dense(),
            divide_or_zero(model.w, model.w.sum()) * int(self.intercept),
        )
        return model._replace(design=Dense(X).centred(column_means(shares, X))).reduced(), x_mean

    def _reweighted(self, curvature: PerRow, target: PerRow) -> Expansion:
        problem, w = self.problem, self.problem.w * curvature
        shares = divide_or_zero(w, w.sum()) * int(self.intercept)
        x_mean, y_mean = problem.design.correlations(shares), (shares * target).sum()
        design = problem.design.centred(x_mean)
        diagonal = design.squares(w)
        model = problem._replace(design=design, y=target - y_mean, w=w, diagonal=diagonal)
        varies = diagonal > (8 * epsilon(w) * x_mean) ** 2 * w.sum()
        return Expansion(model.scaled(varies), x_mean, y_mean)


class Profiled(NamedTuple):
    """The loss with the best intercept for each `coef`, near a solution with this `offset`."""

    smooth: Smooth
    offset: Array

    def best_offset(self, coef: PerColumn) -> Array:
        """`offset`, with its derivatives: two Newton steps carry the first three."""
        smooth, offset = self.smooth, lax.stop_gradient(self.offset)
        for _ in range(2 if smooth.intercept else 0):
            prediction = smooth.predict(coef, offset)
            slope = jax.grad(smooth.mean_loss)(prediction).sum(-1)
            change = slope - lax.stop_gradient(slope)
            offset += smooth.offset_step(prediction, smooth.derivatives(prediction)[1], change)
        return offset

    def correlation(self, coef: PerColumn) -> PerColumn:
        """The negative gradient."""
        pull = jax.grad(self.smooth.mean_loss)(self.smooth.predict(coef, self.best_offset(coef)))
        return -self.smooth.problem.design.correlations(pull).ravel()

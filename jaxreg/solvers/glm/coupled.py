"""Losses whose Hessian joins rows or outputs. Their expansion is served by a Gram matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.designs import Dense, Design, Gram
from jaxreg.linalg import divide_or_zero, drift, epsilon, irregular, matmul, safe_sqrt
from jaxreg.losses import Cox, Loss, is_coupled, traceable
from jaxreg.runtime import check_gram, in_pieces, map_models, on_accelerator
from jaxreg.shapes import PerColumn, PerRow, Scalar, Square
from jaxreg.solvers.glm.smooth import Expansion, Smooth


def smooth_of(
    problem: RowProblem, loss: Loss, intercept: bool, base: Array | None = None
) -> Smooth:
    """The mean of `loss` over the rows of `problem`."""
    return (Coupled if is_coupled(loss) else Smooth)(problem, loss, intercept, base)


class Coupled(Smooth):
    """Predictions are (K, n), intercepts (K,) and coefficients (K·p,). K is 1 if only rows join."""

    @property
    def outputs(self) -> int:
        """K."""
        return self.problem.y.shape[1] if self.loss.couples_outputs else 1

    @property
    def diagonal(self) -> PerColumn:
        return jnp.tile(self.problem.diagonal, self.outputs)

    @property
    def no_offset(self) -> Array:
        return jnp.zeros(self.outputs, self.problem.n.dtype) * self.problem.n

    def values(self, prediction: Array) -> PerRow:
        weights = (self.problem.w,) if self.loss.couples_rows else ()
        with traceable("loss"):
            values = self.loss.value(*self.as_given(prediction), *weights)
        if jnp.shape(values) != self.problem.w.shape:
            raise ValueError(f"loss must give one value for each row, not shape {values.shape}.")
        return values

    def mean_square(self, prediction: Array) -> Scalar:
        y, given = self.as_given(prediction)
        if isinstance(self.loss, Cox):
            residuals = self.loss.martingale_residuals(y, given, self.problem.w)
            return self.average(residuals[None] ** 2)
        if y.shape != given.shape:
            # With no fitted y, the slopes stand in.
            return self.average(self._per_row(jax.grad(self.mean_loss)(prediction)) ** 2)
        return self.average(((y - self.loss.mean(given)) ** 2).T)

    def slopes(self, prediction: Array) -> Array:
        return self._per_row(jax.grad(self.mean_loss)(prediction))

    def derivatives(self, prediction: Array) -> tuple[Array, Array]:
        pull, bend = jax.linearize(jax.grad(self.mean_loss), prediction)
        # Random signs leave the diagonal exactly among outputs, and roughly among rows.
        signs = jnp.where(irregular(self.problem.w) > 2, 1, -1).astype(pull.dtype)
        probes = jnp.eye(self.outputs, dtype=pull.dtype)[..., None] * signs[None, None]
        diagonal = jnp.abs((jax.vmap(bend)(probes + 0 * prediction[None]) * probes).sum(0))
        return self._per_row(pull), self._per_row(diagonal)

    def hessian(self, prediction: Array, curvature: Array) -> Callable[[Array], Array]:
        bend = jax.linearize(jax.grad(self.mean_loss), prediction)[1]
        extra = curvature - self.derivatives(prediction)[1]
        return lambda move: self._per_row(bend(move + 0 * prediction)) + extra * move

    def offset_step(self, prediction: Array, curvature: Array, mean_slope: Array) -> Array:
        hessian, identity = self.hessian(prediction, curvature), jnp.diag(1 + self.no_offset)
        block = jax.vmap(lambda unit: self.means(hessian(self.level(unit))))(identity)
        # The loss may ignore a common shift, and the ridge keeps round-off from making one.
        ridge = drift(block) * lax.stop_gradient(self.average(curvature))
        return -jnp.linalg.solve(block + identity * jnp.where(ridge > 0, ridge, 1), mean_slope)

    def expansion(
        self, prediction: Array, slope: Array, curvature: Array, coef: PerColumn, offset: Array
    ) -> Expansion:
        gram, x_mean = self._profiled(self.problem.design, prediction, curvature)
        mean_slope = self.means(slope) * int(self.intercept)
        correlation = matmul(mean_slope, x_mean) - self.gradient(slope)
        xy = correlation + matmul(gram, coef)
        spread = divide_or_zero(self.size(slope) ** 2, self.average(curvature)) * self.outputs
        yy = spread + jnp.maximum(matmul(coef, xy + correlation), 0)
        _, _, _, n, scale, _, *counts = self.problem
        scale, diagonal = jnp.tile(scale, self.outputs), jnp.diagonal(gram)
        problem = GramProblem(Gram(gram), xy, yy, n, scale, diagonal, *counts).scaled(diagonal > 0)
        shift = self.offset_step(prediction, curvature, mean_slope) + matmul(x_mean, coef)
        return Expansion(problem, x_mean, shift)

    def curved(self, prediction: Array, curvature: Array) -> Problem:
        coef = jnp.zeros_like(self.diagonal)
        return self.expansion(prediction, 0 * curvature, curvature, coef, self.no_offset).problem

    def curved_rows(self, prediction: Array, curvature: Array) -> tuple[RowProblem, Array]:
        # Only the loss's own curvature is squared here: X enters through its QR factor.
        basis, triangle = jnp.linalg.qr(self.problem.weighted()[0])
        design = Dense(divide_or_zero(basis, jnp.sqrt(self.problem.w)[:, None]))
        gram, x_mean = self._profiled(design, prediction, curvature)
        values, vectors = jnp.linalg.eigh(gram)

        def in_columns(rows: Array) -> Array:
            return matmul(rows.reshape(-1, len(triangle)), triangle).reshape(len(rows), -1)

        root = in_columns(safe_sqrt(values)[:, None] * vectors.T)
        ones = jnp.ones_like(values)
        rows = self.problem._replace(design=Dense(root), y=ones, w=ones, diagonal=(root**2).sum(0))
        return rows, in_columns(x_mean)

    def _profiled(
        self, design: Design, prediction: Array, curvature: Array
    ) -> tuple[Square, Array]:
        """The Hessian in the coefficients of `design` once the intercept is solved for."""
        hessian, size = self.hessian(prediction, curvature), self.outputs * design.shape[1]
        check_gram(size, "A loss that couples rows or outputs needs one: screen the columns.")

        def column(position: Scalar) -> tuple[Array, Array]:
            output, j = divmod(position, max(design.shape[1], 1))
            is_moved = jnp.arange(self.outputs, dtype=position.dtype)[:, None] == output
            bent = hessian(jnp.where(is_moved, design.column(j)[None], 0))
            return design.correlations(self.problem.w[None] * bent).ravel(), self.means(bent)

        if not size:
            return jnp.zeros((0, 0), prediction.dtype), prediction[:, :0]
        positions = jnp.arange(size, dtype=jnp.int32)
        if on_accelerator():
            gram, mixed = map_models(column, positions)
        else:
            gram, mixed = in_pieces(jax.vmap(column), positions, prediction.size, design.size)
        x_mean = -self.offset_step(prediction, curvature, mixed.T) * int(self.intercept)
        profiled = gram - matmul(mixed, x_mean)
        varies = jnp.diagonal(profiled) > 8 * epsilon(gram) * jnp.diagonal(gram)
        return jnp.where(varies[None] & varies[:, None], (profiled + profiled.T) / 2, 0), x_mean

    def as_given(self, prediction: Array) -> tuple[Array, Array]:
        y, given = self.problem.y, prediction.T if self.loss.couples_outputs else prediction[0]
        if self.base is not None:
            given += self.base.reshape(len(y), *[-1] * (given.ndim - 1))
        return y[:, 0] if y.shape[1] == 1 and given.ndim == 1 else y, given

    def _per_row(self, values: Array) -> Array:
        return divide_or_zero(values, self.problem.w[None])

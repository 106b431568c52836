"""The objective's Hessian on a face, by its products, and the systems that are solved with it.

Vectors hold the coefficients and then the intercepts, as in `quasi_newton`.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    aligned_to,
    attainable,
    conjugate_gradients,
    divide_or_zero,
    drift,
    epsilon,
    matmul,
)
from jaxreg.losses import Likelihood, Squared
from jaxreg.penalties import Face, PiecewiseSmooth
from jaxreg.shapes import Number, PerColumn
from jaxreg.solvers.glm.quasi_newton import Local
from jaxreg.solvers.glm.smooth import Profiled, Smooth

MAX_PRODUCTS = 20_000


@dataclasses.dataclass(frozen=True)
class Hessian:
    """The loss's Hessian, plus the penalty's and `damping`, on the `free` variables.

    Attributes:
        of_rows: Multiplies a move of the predictions by the Hessian in them.
        diagonal: The loss's, or for a design that cannot give it cheaply, a guess.
    """

    local: Local
    face: Face
    free: Array
    of_rows: Callable[[Array], Array]
    diagonal: Array
    damping: Array

    @classmethod
    def at(
        cls, local: Local, face: Face, prediction: Array, curvature: Array | None = None
    ) -> "Hessian":
        """With only as much damping as a singular matrix needs. `curvature` replaces the rows'."""
        smooth, size = local.smooth, local.size
        free = jnp.pad(face.free, (0, len(local.norms) - size), constant_values=True)
        free &= local.norms > 0
        local = local._replace(
            design=local.design.only(free[:size].reshape(-1, local.design.shape[1]).any(0))
        )
        prediction, w = smooth.where_weighted(prediction), aligned_to(prediction, smooth.problem.w)
        of_rows: Callable[[Array], Array]
        if isinstance(smooth.loss, Squared):
            diagonal, of_rows = local.norms**2, w.__mul__
        else:
            bends = jnp.maximum(smooth.derivatives(prediction)[1], 0)
            bends = bends if curvature is None else curvature
            per_row, own = smooth.hessian(prediction, bends), w * bends
            if isinstance(smooth.loss, Likelihood) and smooth.loss.couples_rows:
                own = smooth.row_hessians(prediction)[0]
            diagonal = lax.stop_gradient(_diagonal(local, jnp.atleast_2d(own)))

            def of_rows(move: Array) -> Array:
                return w * per_row(smooth.where_weighted(move))

        # The floor keeps a step finite where every row's curvature has vanished.
        floor = epsilon(w) * divide_or_zero(diagonal, local.norms**2).max() * local.norms**2
        damping = lax.stop_gradient(drift(w) * (diagonal + floor))
        return cls(local, face._replace(free=free[:size]), free, of_rows, diagonal, damping)

    def of_loss(self, move: Array) -> Array:
        """The loss's part alone, times a `move` of the free variables."""
        return jnp.where(self.free, self.local.correlate(self.of_rows(self.local.predict(move))), 0)

    def of_penalty(self, move: Array) -> Array:
        """The same for the penalty's part."""
        size = self.local.size
        bent = jnp.where(self.face.free, self.local.penalty.bend(self.face, move[:size]), 0)
        return jnp.pad(bent, (0, len(move) - size))

    def times(self, move: Array) -> Array:
        """The whole of it, times `move`."""
        return self.of_loss(move) + self.of_penalty(move) + self.damping * move

    def preconditioner(self) -> Callable[[Array], Array]:
        """The inverse that leaves out all of the loss's part but its diagonal."""
        size, penalty, radial = self.local.size, self.local.penalty, self.face.radial
        extra = 0, len(self.free) - size
        total = self.diagonal + self.damping + jnp.pad(jnp.maximum(self.face.curvature, 0), extra)
        inverse = jnp.where(self.free, divide_or_zero(1, total), 0)
        if radial is None:
            return inverse.__mul__
        # Sherman and Morrison's formula, for each group's rank-one term.
        lean = radial * inverse[:size]
        gain = lean / jnp.maximum(1 - penalty.pooled(radial * lean), 16 * epsilon(lean))
        return lambda v: inverse * v + jnp.pad(gain * penalty.pooled(lean * v[:size]), extra)

    def solve(self, rhs: Array, share: Number, limit: int = MAX_PRODUCTS) -> tuple[Array, Array]:
        """The solution, and whether it left no more than this `share` of the squared `rhs`."""
        rhs, units = jnp.where(self.free, rhs, 0), divide_or_zero(1, self.diagonal + self.damping)
        goal = share * matmul(rhs * units, rhs)

        def unmet(residual: Array) -> Array:
            return matmul(residual * units, residual) > goal

        end = conjugate_gradients(self.times, self.preconditioner(), rhs, unmet, limit)
        return end.solution, ~unmet(end.residual)


def _diagonal(local: Local, own: Array) -> Array:
    totals = own.sum(1)
    if local.design.is_sparse:
        squares = (
            lax.map(local.design.squares, own) if len(own) > 1 else local.design.squares(own[0])
        )
    else:
        squares = local.norms[: local.size].reshape(len(own), -1) ** 2 * totals[:, None]
    return jnp.maximum(jnp.append(squares, totals), 0)


class ByProducts(Profiled):
    """Tells `with_derivative` how to solve its system without forming it."""

    def solve_on_face(
        self, penalty: PiecewiseSmooth, coef: PerColumn, face: Face, rhs: PerColumn
    ) -> PerColumn:
        """NaN if it fails. The intercepts are solved for alongside."""
        smooth: Smooth = self.smooth
        hessian = Hessian.at(Local.whole(smooth, penalty), face, smooth.linear(coef, self.offset))
        solution, met = hessian.solve(jnp.pad(rhs, (0, self.offset.size)), attainable(rhs))
        return jnp.where(met, solution[: len(rhs)], jnp.nan)

"""Ridge and least squares by conjugate gradients, for a problem with one output.

From zero, the iterates stay orthogonal to the null space of X in the metric of the preconditioner.
So where there is a null space the preconditioner is the penalty, and the limit is the least norm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    conjugate_gradients,
    divide_or_zero,
    epsilon,
    exact_fit,
    graded,
    irregular,
    matmul,
    tolerance,
)
from jaxreg.runtime import in_turn, known, loops, map_models
from jaxreg.shapes import Coefs, Flag, Number, PerColumn, PerModel, Scalar
from jaxreg.solvers.matrix_free.hessian import MAX_PRODUCTS
from jaxreg.solvers.models import in_falling_order


class Ridged(NamedTuple):
    """Each model's coefficients, whether they are solved, and the products taken."""

    coef: Coefs
    solved: Array
    n_iter: Array


class _System(NamedTuple):
    """X'WX + lam·diag(factor). `singular` says whether X'WX alone is."""

    problem: RowProblem
    lam: Scalar
    factor: PerColumn
    singular: Flag

    def gram_times(self, vector: PerColumn) -> PerColumn:
        design = self.problem.design
        return design.transpose_times(self.problem.w * design.times(vector))

    def times(self, vector: PerColumn) -> PerColumn:
        return self.gram_times(vector) + self.lam * self.factor * vector

    def imbalance(self, coef: PerColumn) -> PerColumn:
        return self.problem.correlation(coef) - self.lam * self.factor * coef

    def size(self, residual: PerColumn) -> Scalar:
        return matmul(divide_or_zero(residual, self.problem.diagonal), residual)

    @property
    def metric(self) -> PerColumn:
        diagonal = self.problem.diagonal
        own = jnp.where(diagonal > 0, self.factor, 0)
        own = jnp.where(own > 0, own, diagonal * divide_or_zero(own.sum(), diagonal.sum()))
        metric = jnp.where(self.singular & own.any(), own, diagonal + self.lam * self.factor)
        return jnp.where(diagonal > 0, metric, 0)

    def solve(self, rhs: PerColumn, unit: Number = 0) -> tuple[PerColumn, Array, Scalar]:
        """The solution, to round-off beside `rhs` or `unit`; whether that was met; the steps."""
        goal = exact_fit(rhs) * jnp.maximum(self.size(rhs), unit)
        inverse = divide_or_zero(1, self.metric)
        end = conjugate_gradients(
            self.times, inverse.__mul__, rhs, lambda left: self.size(left) > goal, MAX_PRODUCTS
        )
        return end.solution, self.size(end.residual) <= goal, end.steps

    def pseudo_inverse(self, vector: PerColumn) -> PerColumn:
        """The same for a `vector` that may have a part in the null space; NaN if it fails."""
        flat = self.singular & (self.lam == 0)
        image = self.times(divide_or_zero(vector, self.metric))
        projected, first, _ = self.solve(jnp.where(flat, image, 0))
        solution, second, _ = self.solve(jnp.where(flat, projected * self.metric, vector))
        return jnp.where(first & second, solution, jnp.nan)


@in_turn
def is_singular(problem: RowProblem, wanted: Flag) -> Flag:
    """Whether the columns that vary are dependent. Unless `wanted`, tall ones are not tried."""
    diagonal = problem.diagonal
    wide = jnp.count_nonzero(diagonal) > jnp.count_nonzero(problem.w)
    system = _System(problem, jnp.zeros_like(problem.n), diagonal, False)
    # Only independent columns give back the coefficients that made a y.
    coef = jnp.where(wanted & ~wide, divide_or_zero(irregular(diagonal), jnp.sqrt(diagonal)), 0)
    found = system.solve(system.times(coef))[0]
    return wide | (jnp.abs(found - coef) * jnp.sqrt(diagonal) > graded(coef)).any()


def ridge_path(problem: RowProblem, lams: PerModel, factor: PerColumn, singular: Flag) -> Ridged:
    """Minimises RSS/n + lam·Σ factor·β² at each of `lams`."""

    def solve_one(coef: PerColumn, lam: Scalar) -> tuple[PerColumn, Ridged]:
        system = _System(problem, lam, factor, singular)

        def refine(_: Scalar, found: Ridged) -> Ridged:
            move, met, steps = system.solve(system.imbalance(found.coef), unit)
            return Ridged(found.coef + move, met, found.n_iter + steps)

        # The second round starts from the true residual, from which the recurrence drifts.
        coef, met, steps = loops.fori_loop(
            0, 2, refine, Ridged(coef, jnp.bool_(False), jnp.int32(0))
        )
        # Coefficients that cancel this much leave too few digits in the predictions.
        met &= (
            epsilon(coef) * matmul(coef**2, problem.diagonal) <= tolerance(None, coef) * problem.yy
        )
        # The least penalty does not say how free columns share a null direction.
        met &= ~(singular & (lam == 0) & ((factor == 0) & (problem.diagonal > 0)).any())
        return jnp.where(met, coef, 0), Ridged(coef, met, steps)

    unit = _System(problem, lams[0], factor, singular).size(problem.xy) + problem.yy
    found = in_turn(in_falling_order)(solve_one, 0 * problem.diagonal, lams)[1]
    inputs = problem, lams, factor, singular, found.coef
    return found._replace(coef=known(found.coef, _differentiable, inputs))


def _differentiable(inputs: tuple[RowProblem, PerModel, PerColumn, Flag, Coefs]) -> Coefs:
    """One Newton step, which lands on the solution from anywhere, and so has its derivatives."""
    problem, lams, factor, singular, coefs = inputs

    def one(model: tuple[Scalar, PerColumn]) -> PerColumn:
        lam, coef = model
        system = _System(problem, lam, factor, singular)
        frozen = lax.stop_gradient(system)

        def inverse(of: _System, rhs: PerColumn) -> PerColumn:
            return lax.custom_linear_solve(
                of.times, rhs, lambda _, rhs: in_turn(frozen.pseudo_inverse)(rhs), symmetric=True
            )

        def moving(values: PerColumn) -> PerColumn:
            return values - lax.stop_gradient(values)

        # The least norm lies in the span of the rows, which turns as X or the factors move.
        flat = singular & (lam == 0)
        dual = in_turn(frozen.pseudo_inverse)(jnp.where(flat, coef * frozen.metric, 0))
        dual = lax.stop_gradient(problem.w * problem.design.times(dual))
        turn = moving(divide_or_zero(problem.design.transpose_times(dual), system.metric))
        return coef + turn + inverse(system, moving(system.imbalance(coef + turn)))

    return map_models(one, (lams, coefs))

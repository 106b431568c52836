"""What inference needs of the lasso: a λ that suits the noise, and a refit on its columns."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem, RowProblem
from jaxreg.linalg import half_digits, matmul, pivoted_factor
from jaxreg.penalties import Lasso
from jaxreg.runtime import loops
from jaxreg.shapes import Coefs, PerColumn, PerModel, Scalar
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.homotopy.elastic_net import exact_path
from jaxreg.solvers.homotopy.paths import suits_gram

_STEPS_PER_HALVING = 8
_STEPS_PER_ROUND = 16


def universal_level(problem: Problem) -> Scalar:
    """√(2·log(p)/n): about the largest correlation of a column with noise of variance 1."""
    p = (problem.diagonal > 0).sum(dtype=problem.n.dtype)
    return jnp.sqrt(2 * jnp.log(jnp.maximum(p, 2)) / problem.n)


def for_homotopy(problem: RowProblem) -> Problem:
    """The problem in the form that the homotopy is faster on."""
    return problem.as_gram() if suits_gram(*problem.design.shape) else problem


def lasso_models(problem: Problem, lams: PerModel) -> tuple[Coefs, PerModel]:
    """The lasso at each λ, and its RSS / n."""
    models = exact_path(problem, Lasso(), lams, Settings(), polish=False)
    known = models.mean_square
    return models.coef, problem.mean_square(models.coef) if known is None else known


class Scaled(NamedTuple):
    """The scaled lasso's λ and coefficients, and whether that λ met its condition."""

    lam: Scalar
    coef: PerColumn
    found: Array


def scaled_lasso(problem: Problem, level: Scalar) -> Scaled:
    """The largest λ, in steps of 2^(1/8), that is at most `level`·√(RSS/n) of its own fit.

    This is Sun and Zhang's scaled lasso, to within a step. If y can be fitted exactly by few
    columns there is no such λ, and the search ends where cross-products lose the RSS.
    """
    steps = jnp.arange(_STEPS_PER_ROUND, dtype=level.dtype)
    most = math.ceil(-math.log2(half_digits(level)) * _STEPS_PER_HALVING / _STEPS_PER_ROUND)
    top = level * jnp.sqrt(problem.yy)

    def search(state: tuple[Scaled, Array]) -> tuple[Scaled, Array]:
        rounds = state[1]
        lams = top * 0.5 ** ((rounds * _STEPS_PER_ROUND + steps + 1) / _STEPS_PER_HALVING)
        coef, mean_square = lasso_models(problem, lams)
        meets = lams <= level * jnp.sqrt(mean_square)
        first = jnp.where(meets.any(), jnp.argmax(meets), _STEPS_PER_ROUND - 1)
        return Scaled(lams[first], coef[first], meets.any()), rounds + 1

    start = Scaled(top, jnp.zeros_like(problem.diagonal), jnp.bool_(False)), jnp.zeros_like(top)
    return loops.while_loop(lambda s: ~s[0].found & (s[1] < most), search, start)[0]


class Support(NamedTuple):
    """Some standardised columns, factored in m = min(rows, p) slots.

    Attributes:
        columns: (m,), the column in each slot.
        filled: (m,), whether the slot holds one. Of dependent columns, only a basis does.
        root: (m, m), such that `root.T @ root` is the inverse of their Gram matrix.
        complete: Whether every column has a slot.
    """

    columns: Array
    filled: Array
    root: Array
    complete: Array

    def solve(self, sides: PerColumn) -> PerColumn:
        """G⁻¹ times `sides` on these columns, and zero on the others."""
        return self.spread(matmul(matmul(self.root, sides[self.columns]), self.root), len(sides))

    def spread(self, values: Array, p: int) -> Array:
        """`values` (m, ...) of the slots as (p, ...) values of the columns, or zero."""
        places = jnp.where(self.filled, self.columns, p)
        return jnp.zeros((p, *values.shape[1:]), values.dtype).at[places].set(values, mode="drop")


def support_of(problem: RowProblem, coef: PerColumn) -> Support:
    """The columns whose coefficient is not zero. The work follows their number, not p."""
    rows, p = problem.design.shape
    chosen = problem.scaled(coef != 0)
    A = (chosen.reduced() if rows > 2 * p else chosen).weighted()[0]
    columns, root, pivots, _ = pivoted_factor(A, problem.grain)
    return Support(columns, pivots > 0, root, jnp.count_nonzero(pivots) == jnp.count_nonzero(coef))


def refitted(problem: RowProblem, support: Support, coef: PerColumn) -> PerColumn:
    """Least squares on the support, as a step from `coef`, which leaves less to round."""
    return coef + support.solve(problem.correlation(coef))

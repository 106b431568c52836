"""The regression of each column on the others, which the debiased lasso needs once for each X."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import GramProblem, Problem, Table, Tabular, prepare_rows
from jaxreg.inference.sparse_fits import for_homotopy, lasso_models, scaled_lasso, universal_level
from jaxreg.inputs import (
    Argument,
    Data,
    check_flag,
    check_magnitudes,
    check_values,
    explains_keywords,
    load_without_y,
)
from jaxreg.linalg import divide_or_zero, half_digits, matmul, remnant, sum_over_rows
from jaxreg.runtime import (
    check_gram,
    is_concrete,
    map_batch,
    program,
    static_field,
    without_derivative,
)
from jaxreg.shapes import ByColumn, PerColumn, Scalar, Values

_LAM = Argument("lam", 0, shape="columns")
# Zhang and Zhang's rule: from the scaled lasso's λ, trade up to this much width for less bias.
_WIDENING = 1.25
_FRACTIONS = 2 ** (-np.arange(16) / 5)
# A residual's correlation with a twin column is 1, so what is allowed stays clear of that.
_HIGHEST_LEVEL = 0.9
_MARGIN = 1.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Nodewise(Tabular):
    """What the other columns leave of each standardised column: an immutable pytree.

    Attributes:
        scores: (rows, p), the residuals, scaled so that each has mean product 1 with its column.
            They are XΘ', for van de Geer's approximate inverse Θ of X'X/n.
        lam: (p,), the penalty of each regression.
        inflation: (p,), the standard error over that of a column orthogonal to the rest.
        overlap: (p,), a residual's largest correlation with another column. It bounds the bias.
        identified: (p,), False for a column that is constant, or that a few others reproduce.
            Its scores are zero.
        names: The column names, if X was a data frame.
    """

    scores: Array
    lam: Array
    inflation: Array
    overlap: Array
    identified: Array
    names: tuple[str, ...] | None = static_field(None)

    def _has_values(self) -> bool:
        return super()._has_values() and self.lam.ndim == 1

    def _title(self) -> str:
        return f"Nodewise lasso: {np.count_nonzero(~self.identified)} columns not identified"

    def _table(self) -> Table:
        columns = list(map(np.asarray, (self.lam, self.inflation, self.overlap)))
        names = self.names or [f"x{j}" for j in range(len(self.lam))]
        return Table(["lam", "inflation", "overlap"], columns, names)


@explains_keywords
def nodewise_lasso(
    X: Values, lam: ByColumn | None = None, *, weights: Values | None = None, intercept: bool = True
) -> Nodewise:
    """The lasso of each standardised column on the others, for `debiased_lasso(nodewise=...)`.

    Args:
        X: (n, p), tall or wide.
        lam: A scalar or (p,). By default each column starts at its scaled lasso's λ, and lowers it
            for as long as its standard error grows by no more than a quarter; on tall data, down
            to 0.
        weights, intercept: As in the call of `debiased_lasso`.

    >>> print(nodewise_lasso([[1, 1], [1, 0], [0, 0], [-2, -1]], 0.0).inflation.round(3))
    [2. 2.]
    """
    data, names = load_without_y(X, weights)
    check_values(data, names)
    rows, p = data.X.shape
    check_gram(min(rows, p), "Screen the columns first.")
    if lam is not None:
        lam = _LAM.load(lam, data.X.dtype, names, p)
        _LAM.check(lam, names)
    result = _nodewise(data, lam, check_flag("intercept", intercept))
    if is_concrete(result.lam) and np.isnan(result.lam).any():
        check_magnitudes(data, names, intercept)
    return dataclasses.replace(result, names=names)


# Its p regressions are too much work for unoptimised code, unless they are few.
@program("intercept", solver=True, is_small=lambda data, **_: data.X.shape[1] <= 64)
def _nodewise(data: Data, lam: Array | None, intercept: bool) -> Nodewise:
    data, lam = without_derivative("nodewise_lasso", (data, lam))
    rows, units = prepare_rows(data, intercept, standardize=True)
    shared, index = for_homotopy(rows), jnp.arange(data.X.shape[1])
    level = jnp.minimum(universal_level(rows), _HIGHEST_LEVEL)
    valid = units.valid if lam is None else units.valid & _LAM.holds(lam).all()
    given = None if lam is None else jnp.broadcast_to(jnp.where(valid, lam, 1), index.shape)

    def regress(j: Scalar) -> tuple[Array, ...]:
        others, column = index != j, rows.design.column(j)
        problem = shared.scaled(others)
        if isinstance(problem, GramProblem):
            xy = jnp.where(others, shared.design.column(j), 0)
            problem = problem._replace(xy=xy, yy=rows.diagonal[j])
        else:
            problem = problem._replace(y=column)
        if given is None:
            chosen, coef = _least_biased(problem, level, tall=len(column) > len(index))
        else:
            chosen, coef = given[j], lasso_models(problem, given[j][None])[0][0]
        # The rows, and not the solver, vouch for the residual.
        residual = column - rows.design.times(coef)
        products = rows.design.transpose_times(residual * rows.w)
        size = jnp.sqrt(sum_over_rows(residual**2, rows.w))
        overlap = divide_or_zero(jnp.where(others, jnp.abs(products), 0).max(), size)
        allowed = _MARGIN * level if given is None else 1 - half_digits(size)
        identified = (size > remnant(size)) & (overlap <= allowed) & (products[j] > 0)
        factor = divide_or_zero(1, jnp.where(identified, products[j], 0))
        inflation = jnp.where(identified, size * factor, jnp.inf)
        return residual * factor, chosen, inflation, overlap, identified

    *parts, identified = map_batch(regress, index)
    scores, chosen, inflation, overlap = (jnp.where(valid, part, jnp.nan) for part in parts)
    return Nodewise(scores.T, chosen, inflation, overlap, identified & valid)


def _least_biased(problem: Problem, level: Scalar, tall: bool) -> tuple[Scalar, PerColumn]:
    """The least λ whose standard error is near the scaled lasso's, and its coefficients."""
    fractions = np.append(_FRACTIONS, 0) if tall else _FRACTIONS
    lams = scaled_lasso(problem, level).lam * jnp.asarray(fractions, level.dtype)
    coef, mean_square = lasso_models(problem, lams)
    # By the lasso's conditions, this is the residual's product with its own column.
    product = mean_square + lams * matmul(jnp.abs(coef), jnp.ones_like(problem.diagonal))
    error = divide_or_zero(jnp.sqrt(mean_square), product)
    # A residual that cross-products cannot tell from zero has no direction.
    clear = mean_square > jnp.minimum(half_digits(coef), mean_square[0] / 2)
    last = jnp.where(clear & (error <= _WIDENING * error[0]), jnp.arange(len(lams)), 0).max()
    return lams[last], coef[last]

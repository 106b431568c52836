"""The sweep operator, on which the subset searches are built.

The problem's columns must be standardised. y is scaled to unit norm here, so every residual sum
of squares is a share of the null model's and every threshold is relative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import at, put
from jaxreg.core.linalg import divide_or_zero, epsilon
from jaxreg.core.problem import GramProblem


class Tableau(NamedTuple):
    """The cross-products of [X, y], swept on the columns of a model.

    Attributes:
        table: (p + 1, p + 1). The swept block is minus its inverse Gram matrix, the unswept block
            holds the cross-products of residuals, and between them are regression coefficients.
        swept: (p,), which columns are in the model.
    """

    table: Array
    swept: Array

    @property
    def rss(self) -> Array:
        """The model's residual sum of squares."""
        return self.table[-1, -1]

    @property
    def response(self) -> Array:
        """A swept column's coefficient, and another's inner product with the residual."""
        return self.table[-1, :-1]

    @property
    def pivots(self) -> Array:
        """The diagonal: for an unswept column, the part of it that the model leaves unexplained."""
        return diagonal_of(self.table)[:-1]

    @property
    def changes(self) -> Array:
        """How much the RSS falls when each column enters, or rises when it leaves."""
        return divide_or_zero(self.response**2, jnp.abs(self.pivots))


class Growth(NamedTuple):
    """A model grown one column at a time.

    The first `size` of `order` (p,) have entered, and `history` (p + 1,) is the RSS at each size.
    """

    tableau: Tableau
    order: Array
    size: Array
    history: Array


def diagonal_of(matrix: Array) -> Array:
    """The diagonal, as a strided slice that a single kernel can hold."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def resolution(array: Array) -> float:
    """The squared norm below which a combination of unit columns is taken to be zero."""
    return epsilon(array) ** 0.75


def null_model(problem: GramProblem) -> Growth:
    """The model with no columns."""
    p = len(problem.xy)
    xy = divide_or_zero(problem.xy, jnp.sqrt(problem.yy))
    last_row = jnp.append(xy, (problem.yy > 0).astype(xy.dtype))
    table = jnp.concatenate([jnp.concatenate([problem.gram, xy[:, None]], axis=1), last_row[None]])
    tableau = Tableau(table, jnp.zeros(p, bool))
    return Growth(tableau, jnp.zeros(p, jnp.int32), jnp.int32(0), jnp.full(p + 1, tableau.rss))


def sweep(tableau: Tableau, column: Array, enabled: Any = True) -> Tableau:
    """Moves `column` into the model if it is out, and out if it is in."""
    table, swept = tableau
    row = at(table, column)
    is_pivot = (jnp.arange(len(row), dtype=jnp.int32) == column) & enabled
    reciprocal = jnp.where(enabled, 1 / at(row, column), 0)
    row = jnp.where(is_pivot, jnp.where(at(swept, column), 1, -1).astype(row.dtype), row)
    rest = jnp.where(is_pivot[:, None] | is_pivot[None, :], 0, table)
    return Tableau(rest - jnp.outer(row * reciprocal, row), swept ^ is_pivot[:-1])


def is_independent(tableau: Tableau, column: Array) -> Array:
    """Whether an unswept column is more than a combination of the swept ones.

    The round-off in its pivot grows with the coefficients of that combination.
    """
    row = at(tableau.table, column)[:-1]
    return at(row, column) > resolution(row) * (1 + jnp.where(tableau.swept, row**2, 0).sum())


def best_entrant(correlations: Array, pivots: Array, candidates: Array) -> Array:
    """The candidate whose entry lowers the RSS most.

    Each is scored as if round-off had favoured it. So among ties, as when every column would
    complete an exact fit, the one least like the model wins, wherever it stands in X.
    """
    noise = resolution(pivots)
    scores = (jnp.abs(correlations) - noise) * lax.rsqrt(jnp.abs(pivots) + noise)
    return lax.argmax(jnp.where(candidates, scores, -jnp.inf), 0, jnp.int32)


class _Growing(NamedTuple):
    model: Growth
    candidates: Array


def grow(model: Growth, candidates: Array, limit: Any, first: Array | None = None) -> Growth:
    """Forward selection among `candidates` (p,), to `limit` columns in all or to their rank.

    The candidates that `first` (p,) marks enter before any other.
    """

    def remaining(tableau: Tableau, candidates: Array) -> Array:
        # A swept column's pivot is negative.
        return candidates & (tableau.pivots > resolution(tableau.table))

    def step(state: _Growing) -> _Growing:
        tableau, order, size, history = state.model
        eligible = state.candidates
        if first is not None:
            eligible &= first | ~(eligible & first).any()
        column = best_entrant(tableau.response, tableau.pivots, eligible)
        enters = is_independent(tableau, column)
        tableau = sweep(tableau, column, enters)
        order, size = put(order, size, column), size + enters.astype(size.dtype)
        model = Growth(tableau, order, size, put(history, size, tableau.rss))
        return _Growing(model, remaining(tableau, put(state.candidates, column, False)))

    def unfinished(state: _Growing) -> Array:
        return (state.model.size < limit) & state.candidates.any()

    start = _Growing(model, remaining(model.tableau, candidates))
    return loops.while_loop(unfinished, step, start).model

"""The sweep operator, on which the subset searches are built.

The problem's columns must be standardised. y is scaled to unit norm here, so every residual sum
of squares is a share of the null model's and every threshold is relative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    exceeds,
    half_digits,
    inverse_factor,
    matmul,
    rank_tolerance,
    resolution,
)
from jaxreg.runtime import at, in_turn, loops, on_accelerator, put
from jaxreg.shapes import Flag, Number
from jaxreg.solvers.dependence import only_exactly_dependent

# Orthogonalising leaves far less round-off for each unit of a regression than the rank tolerance.
# Charging all of that would let a pair of columns that barely passed shut out the ordinary ones.
GROWTH_SHARE = 1 / 16
# Pivots within this share of each other count as equal.
_ALIKE = 1e-3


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
    def correlations(self) -> Array:
        """`response`, for the unswept columns alone."""
        return self.response

    @property
    def pivots(self) -> Array:
        """The diagonal: for an unswept column, the part of it that the model leaves unexplained."""
        return diagonal_of(self.table)[:-1]

    @property
    def changes(self) -> Array:
        """How much the RSS falls when each column enters, or rises when it leaves."""
        return divide_or_zero(self.response**2, jnp.abs(self.pivots))

    @property
    def inverse(self) -> Array:
        """(p, p), the inverse Gram matrix where both columns are swept."""
        return -self.table[:-1, :-1]

    @property
    def growth(self) -> Array:
        """The squared length of each unswept column's regression on the swept ones."""
        return matmul(self.swept.astype(self.table.dtype), self.table[:-1, :-1] ** 2)

    @property
    def resolution(self) -> Number:
        """The squared norm below which a combination of unit columns is taken to be zero."""
        return resolution(self.table)

    @property
    def response_noise(self) -> Number:
        """The round-off in an unswept column's `response`."""
        return resolution(self.table)

    def regression(self, column: Array) -> Array:
        """(p,), an unswept column's coefficients on the swept ones."""
        return jnp.where(self.swept, at(self.table, column)[:-1], 0)

    def sweep(self, column: Array, enabled: Flag = True) -> "Tableau":
        """Moves `column` into the model if it is out, and out if it is in."""
        table, swept = self
        row = at(table, column)
        is_pivot = (jnp.arange(len(row), dtype=jnp.int32) == column) & enabled
        reciprocal = jnp.where(enabled, 1 / at(row, column), 0)
        row = jnp.where(is_pivot, jnp.where(at(swept, column), 1, -1).astype(row.dtype), row)
        rest = jnp.where(is_pivot[:, None] | is_pivot[None, :], 0, table)
        return Tableau(rest - jnp.outer(row * reciprocal, row), swept ^ is_pivot[:-1])


class RootTableau(NamedTuple):
    """A `Tableau` held as the vectors whose products it lists, which keeps twice the digits.

    Attributes:
        target: (k,), y, reduced to k rows.
        vectors: (p + 1, k). For an unswept column, its residual from the model. For a swept one,
            the vector whose product with any target is that column's coefficient.
        squares: (p + 1,), their squared lengths.
        regressions: (p, p + 1), each unswept column's coefficients, and zero elsewhere. Taken from
            `vectors` they would carry the round-off of the model's weakest direction.
    """

    target: Array
    vectors: Array
    squares: Array
    regressions: Array
    swept: Array

    @property
    def rss(self) -> Array:
        return self.squares[-1]

    @property
    def response(self) -> Array:
        return jnp.where(self.swept, matmul(self.vectors[:-1], self.target), self.correlations)

    @property
    def correlations(self) -> Array:
        return matmul(self.vectors[:-1], self.vectors[-1])

    @property
    def pivots(self) -> Array:
        return jnp.where(self.swept, -1, 1).astype(self.squares.dtype) * self.squares[:-1]

    @property
    def changes(self) -> Array:
        return divide_or_zero(self.response**2, jnp.abs(self.pivots))

    @property
    def inverse(self) -> Array:
        # Row by row, since a single kernel cannot hold a product of matrices.
        return lax.map(lambda vector: matmul(self.vectors[:-1], vector), self.vectors[:-1])

    @property
    def growth(self) -> Array:
        return GROWTH_SHARE * (self.regressions[:, :-1] ** 2).sum(0)

    @property
    def resolution(self) -> Number:
        return rank_tolerance(self.vectors) ** 2

    @property
    def response_noise(self) -> Number:
        return 4 * epsilon(self.vectors) * jnp.sqrt(self.rss)

    def regression(self, column: Array) -> Array:
        return at(self.regressions, column, axis=1)

    def _row(self, column: Array) -> Array:
        products, swept = (
            matmul(self.vectors, at(self.vectors, column)),
            jnp.pad(self.swept, (0, 1)),
        )
        if_swept = jnp.where(swept, -products, at(self.regressions, column))
        regression = jnp.pad(self.regression(column), (0, 1))
        return jnp.where(at(swept, column), if_swept, jnp.where(swept, regression, products))

    def sweep(self, column: Array, enabled: Flag = True) -> "RootTableau":
        row, vector = self._row(column), at(self.vectors, column)
        is_pivot = (jnp.arange(len(row), dtype=jnp.int32) == column) & enabled
        reciprocal = jnp.where(enabled, 1 / at(row, column), 0)
        shares = jnp.where(is_pivot, -jnp.abs(reciprocal), row * reciprocal)
        vectors = jnp.where(is_pivot[:, None], 0, self.vectors) - jnp.outer(shares, vector)
        # The regressions are the table's block between swept and unswept, and are swept as it is.
        swept = self.swept ^ is_pivot[:-1]
        row = jnp.where(is_pivot, jnp.where(at(self.swept, column), 1, -1).astype(row.dtype), row)
        rest = jnp.where(is_pivot[:-1, None] | is_pivot[None, :], 0, self.regressions)
        block = swept[:, None] & ~jnp.pad(swept, (0, 1))[None, :]
        regressions = jnp.where(block, rest - jnp.outer(row[:-1] * reciprocal, row), 0)
        return RootTableau(self.target, vectors, _squares(vectors), regressions, swept)


AnyTableau = Tableau | RootTableau


def _squares(vectors: Array) -> Array:
    return matmul(vectors**2, jnp.ones_like(vectors[0]))


class Growth(NamedTuple):
    """A model grown one column at a time.

    The first `size` of `order` (p,) have entered, and `history` (p + 1,) is the RSS at each size.
    """

    tableau: AnyTableau
    order: Array
    size: Array
    history: Array


def diagonal_of(matrix: Array) -> Array:
    """The diagonal, as a strided slice that a single kernel can hold."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


@in_turn
def gram_serves(problem: GramProblem) -> Array:
    """Whether sweeping cross-products keeps half the digits of every subset's RSS."""
    least = _least_eigenvalue(problem)
    xy = divide_or_zero(problem.xy, jnp.sqrt(problem.yy)).reshape(len(problem.xy), -1)
    varies = problem.diagonal > 0
    if xy.shape[1] == 1:
        joined = jnp.block([[problem.gram, xy], [xy.T, jnp.ones((1, 1), xy.dtype)]])
        return exceeds(joined, jnp.append(varies, True), least)
    # With many outputs, each is tested beside the one factor of the columns.
    shifted = problem.gram + jnp.diag(jnp.where(varies, -least, 1).astype(xy.dtype))
    return ((matmul(inverse_factor(shifted), xy) ** 2).sum(0) < 1 - least).all()


def gram_serves_after_all(problem: GramProblem, rows: RowProblem, *_: object) -> Array:
    """The same where columns are exactly dependent, which the sweeps allow for."""
    least = _least_eigenvalue(problem)
    exact, inverse = only_exactly_dependent(problem, rows, least)
    xy = divide_or_zero(problem.xy, jnp.sqrt(problem.yy)).reshape(len(problem.xy), -1)
    return exact & ((matmul(inverse, xy) ** 2).sum(0) < 1 - least).all()


def _least_eigenvalue(problem: GramProblem) -> float:
    return 2 * half_digits(problem.gram)


def null_model(problem: Problem) -> Growth:
    """The model with no columns. Rows should be reduced first."""
    p, norm = len(problem.diagonal), jnp.sqrt(problem.yy)
    tableau: AnyTableau
    if isinstance(problem, GramProblem):
        xy = divide_or_zero(problem.xy, norm)
        last_row = jnp.append(xy, (problem.yy > 0).astype(xy.dtype))
        table = jnp.concatenate([jnp.concatenate([problem.gram, xy[:, None]], 1), last_row[None]])
        tableau = Tableau(table, jnp.zeros(p, bool))
    else:
        A, b = problem.weighted()
        columns = jnp.concatenate([A.T, divide_or_zero(b, norm)[None]])
        tableau = RootTableau(
            columns[-1],
            columns,
            _squares(columns),
            jnp.zeros((p, p + 1), b.dtype),
            jnp.zeros(p, bool),
        )
    return Growth(tableau, jnp.zeros(p, jnp.int32), jnp.int32(0), jnp.full(p + 1, tableau.rss))


def for_search(problem: Problem) -> Problem:
    """`problem` as `null_model` wants it."""
    return problem if isinstance(problem, GramProblem) else problem.reduced()


def is_independent(tableau: AnyTableau, column: Array) -> Array:
    """Whether an unswept column is more than a combination of the swept ones.

    The round-off in its pivot grows with the coefficients of that combination.
    """
    growth = (tableau.regression(column) ** 2).sum()
    growth *= GROWTH_SHARE if isinstance(tableau, RootTableau) else 1
    return at(tableau.pivots, column) > tableau.resolution * (1 + growth)


def best_entrant(
    correlations: Array, pivots: Array, candidates: Array, noise: Number, floor: Number
) -> Array:
    """The candidate whose entry lowers the RSS most.

    Scores tie if round-off, `noise` in a correlation and `floor` in a pivot, could explain their
    difference. Among ties, as when every column would complete an exact fit, the one least like the
    model wins, wherever it stands in X; and of those alike in that too, the first.
    """
    sizes, pivots = jnp.abs(correlations), jnp.abs(pivots)
    scores = jnp.where(candidates, (sizes - noise) * lax.rsqrt(pivots + floor), -jnp.inf)
    best = lax.argmax(scores, 0, jnp.int32)
    # A column with a far smaller pivot has a score too rough to tie with anything.
    rivals = candidates & (pivots >= at(pivots, best) * (1 - _ALIKE))
    rivals &= (sizes + noise) * lax.rsqrt(pivots + floor) >= at(scores, best)
    if scores.dtype == jnp.float32:
        # Its round-off is so wide that columns of any other length would tie without being equal.
        rivals &= pivots <= at(pivots, best) * (1 + _ALIKE)
    longest = at(pivots, lax.argmax(jnp.where(rivals, pivots, -jnp.inf), 0, jnp.int32))
    chosen = rivals & (pivots >= longest * (1 - _ALIKE))
    return jnp.where(chosen.any(), lax.argmax(chosen, 0, jnp.int32), best)


class _Growing(NamedTuple):
    model: Growth
    candidates: Array


def grow(model: Growth, candidates: Array, limit: Number, first: Array | None = None) -> Growth:
    """Forward selection among `candidates` (p,), to `limit` columns in all or to their rank.

    The candidates that `first` (p,) marks enter before any other.
    """

    def remaining(tableau: AnyTableau, candidates: Array) -> Array:
        # A swept column's pivot is negative.
        return candidates & (tableau.pivots > tableau.resolution)

    def step(state: _Growing) -> _Growing:
        tableau, order, size, history = state.model
        eligible = state.candidates
        if first is not None:
            eligible &= first | ~(eligible & first).any()
        column = best_entrant(
            tableau.correlations,
            tableau.pivots,
            eligible,
            tableau.response_noise,
            tableau.resolution,
        )
        enters = is_independent(tableau, column)
        listed = put(order, size, column)
        if on_accelerator():
            enters &= unfinished(state)
            listed = jnp.where(enters, listed, order)
        tableau = tableau.sweep(column, enters)
        order, size = listed, size + enters.astype(size.dtype)
        model = Growth(tableau, order, size, put(history, size, tableau.rss))
        return _Growing(model, remaining(tableau, put(state.candidates, column, False)))

    def unfinished(state: _Growing) -> Array:
        return (state.model.size < limit) & state.candidates.any()

    start = _Growing(model, remaining(model.tableau, candidates))
    repeat = loops.while_loop_together if on_accelerator() else loops.while_loop
    return repeat(unfinished, step, start).model

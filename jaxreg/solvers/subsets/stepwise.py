"""Forward and backward stepwise selection (ESL 3.3.2), on standardised columns.

Each search finds only the order of the columns; `refit` turns that into coefficients. `forced`
(p,) marks the columns that every model has, and `extra` (L,) says how many more each one gets.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.linalg import divide_or_zero, epsilon, half_digits, matmul, rank_tolerance
from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.solvers.subsets.refit import fit_nested, fit_nested_rows
from jaxreg.solvers.subsets.tableau import (
    GROWTH_SHARE,
    Growth,
    best_entrant,
    for_search,
    grow,
    null_model,
)


class Ranking(NamedTuple):
    """Columns in order. The first `size` are independent, and the first `base` are forced."""

    order: Array
    size: Array
    base: Array

    def counts(self, extra: Array) -> Array:
        """The number of columns in each model."""
        return jnp.minimum(self.base + extra, self.size)


def forward(
    problem: Problem, extra: Array, forced: np.ndarray, largest: int
) -> tuple[Array, Array]:
    """The coefficients (L, p) and column counts (L,), of which none may exceed `largest`."""
    if isinstance(problem, GramProblem):
        ranking = single_kernel(forward_ranking)(problem, forced, extra.max())[0]
        counts = ranking.counts(extra)
        return fit_nested(problem, ranking.order[:largest], counts), counts
    ranking, qr = single_kernel(forward_on_rows)(problem, forced, extra.max(), largest)
    counts = ranking.counts(extra)
    return fit_nested_rows(problem, ranking.order, counts, qr.lower, qr.projections), counts


def backward(problem: Problem, extra: Array, forced: np.ndarray) -> tuple[Array, Array]:
    """The coefficients (L, p) and column counts (L,)."""

    @single_kernel
    def search(problem: Problem) -> Ranking:
        ranking, full = forward_ranking(problem, forced, len(forced))
        return ranking._replace(order=_shrink(full, forced, ranking.base + extra.min()))

    ranking = search(for_search(problem))
    counts = ranking.counts(extra)
    return fit_nested(problem, ranking.order, counts), counts


def forced_model(problem: Problem, forced: np.ndarray) -> Growth:
    """The model with the forced columns alone."""
    model = null_model(problem)
    return grow(model, jnp.asarray(forced), len(forced)) if forced.any() else model


def forward_ranking(
    problem: Problem, forced: np.ndarray, extra: Array | int
) -> tuple[Ranking, Growth]:
    """The order in which columns enter, and the last model."""
    base = forced_model(problem, forced)
    model = grow(base, jnp.asarray(~forced), base.size + extra)
    return Ranking(model.order, model.size, base.size), model


def _shrink(full: Growth, forced: np.ndarray, smallest: Array) -> Array:
    """Reorders the columns of `full` so that each is the least missed of those up to it."""
    positions = jnp.arange(len(forced), dtype=jnp.int32)

    def drop(model: Growth) -> Growth:
        tableau, order, last = model.tableau, model.order, model.size - 1
        losses = jnp.where(tableau.swept & ~forced, tableau.changes, jnp.inf)
        column = lax.argmin(losses, 0, jnp.int32)
        order = jnp.where((order == column) & (positions < last), at(order, last), order)
        return Growth(tableau.sweep(column), put(order, last, column), last, model.history)

    return loops.while_loop(lambda model: model.size > smallest, drop, full).order


class _Orthogonalisation(NamedTuple):
    """The QR decomposition of the chosen columns, and what is left of the others (ESL Ex. 3.9).

    Attributes:
        basis: (k, rows), the rows of Q'.
        lower, inverse: (k, k), R' and its inverse.
        projections: (k,), Q'y.
        correlations, pivots: (p,), as in a `Tableau`.
        measured: (p,), each pivot when it was last taken from the column itself; 0 once ruled out.
    """

    basis: Array
    lower: Array
    inverse: Array
    projections: Array
    correlations: Array
    pivots: Array
    measured: Array
    order: Array
    size: Array


def forward_on_rows(
    problem: RowProblem, forced: np.ndarray, extra: Array, largest: int
) -> tuple[Ranking, _Orthogonalisation]:
    """Forward selection with one pass over X for each step, and no Gram matrix."""
    X, dtype = problem.design, problem.n.dtype
    root = jnp.sqrt(problem.w)
    y, per_unit_y = problem.y * root, divide_or_zero(1, jnp.sqrt(problem.yy))

    floor = rank_tolerance(y) ** 2

    def candidates(state: _Orthogonalisation, allowed: np.ndarray) -> Array:
        return (state.measured > 0) & allowed

    def residual(state: _Orthogonalisation, column: Array) -> tuple[Array, ...]:
        """What is left of a column, its square unless round-off, its loadings and regression."""
        rest, row = X.column(column) * root, jnp.zeros(largest, dtype)
        # One pass of Gram-Schmidt loses orthogonality on correlated columns; two do not.
        for _ in range(2):
            overlap = matmul(state.basis, rest)
            rest, row = rest - matmul(overlap, state.basis), row + overlap
        square, regression = matmul(rest, rest), matmul(row, state.inverse)
        noise = floor * (1 + GROWTH_SHARE * matmul(regression, regression))
        return rest, jnp.where(square > noise, square, 0), row, regression

    def stale(state: _Orthogonalisation) -> Array:
        """The pivots that have lost half their digits to subtraction."""
        return (state.measured > 0) & (state.pivots < half_digits(y) * state.measured)

    def measure(state: _Orthogonalisation) -> _Orthogonalisation:
        column = lax.argmax(stale(state), 0, jnp.int32)
        rest, square, *_ = residual(state, column)
        return state._replace(
            correlations=put(state.correlations, column, matmul(rest, y) * per_unit_y),
            pivots=put(state.pivots, column, square),
            measured=put(state.measured, column, square),
        )

    def step(state: _Orthogonalisation, allowed: np.ndarray) -> _Orthogonalisation:
        state = loops.while_loop(lambda state: stale(state).any(), measure, state)
        eligible, size = candidates(state, allowed), state.size
        # A weak column is measured at every step, so its round-off shrinks with the residual.
        weak = state.measured < half_digits(y)
        left = jnp.maximum(1 - ((state.projections * per_unit_y) ** 2).sum(), epsilon(y))
        noise = 4 * epsilon(y) * jnp.where(weak, jnp.sqrt(jnp.maximum(left, state.measured)), 1)
        column = best_entrant(state.correlations, state.pivots, eligible, noise, floor)
        rest, square, row, regression = residual(state, column)
        enters = (square > 0) & eligible.any()
        norm = jnp.sqrt(jnp.where(enters, square, 1))
        direction = jnp.where(enters, rest / norm, 0)
        loadings, projection = X.correlations(direction * root), matmul(direction, y)
        return _Orthogonalisation(
            basis=put(state.basis, size, direction),
            lower=put(state.lower, size, put(row, size, norm)),
            inverse=put(state.inverse, size, put(-regression, size, 1) / norm),
            projections=put(state.projections, size, projection),
            correlations=state.correlations - loadings * (projection * per_unit_y),
            pivots=jnp.where(weak, 0, state.pivots - loadings**2),
            measured=put(
                state.measured, column, jnp.where(eligible.any(), 0, at(state.measured, column))
            ),
            order=put(state.order, size, column),
            size=size + enters.astype(size.dtype),
        )

    def extend(state: _Orthogonalisation, allowed: np.ndarray, limit: Array) -> _Orthogonalisation:
        return loops.while_loop(
            lambda s: (s.size < jnp.minimum(limit, largest)) & candidates(s, allowed).any(),
            lambda s: step(s, allowed),
            state,
        )

    base = _Orthogonalisation(
        basis=jnp.zeros((largest, len(X)), dtype),
        lower=jnp.zeros((largest, largest), dtype),
        inverse=jnp.zeros((largest, largest), dtype),
        projections=jnp.zeros(largest, dtype),
        correlations=problem.xy * per_unit_y,
        pivots=problem.diagonal,
        measured=problem.diagonal,
        order=jnp.zeros(largest, jnp.int32),
        size=jnp.int32(0),
    )
    if forced.any():
        base = extend(base, forced, jnp.int32(largest))
    last = extend(base, ~forced, base.size + extra)
    return Ranking(last.order, last.size, base.size), last

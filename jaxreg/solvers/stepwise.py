"""Forward and backward stepwise selection (ESL 3.3.2), on standardised columns.

Each search finds only the order of the columns; `refit` turns that into coefficients. `forced`
(p,) marks the columns that every model has, and `extra` (L,) says how many more each one gets.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import at, put, single_kernel
from jaxreg.core.linalg import divide_or_zero, matmul
from jaxreg.core.problem import GramProblem, Problem, RowProblem
from jaxreg.solvers.refit import fit_nested, fit_nested_rows
from jaxreg.solvers.tableau import Growth, best_entrant, grow, null_model, resolution, sweep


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
    ranking, qr = single_kernel(_forward_on_rows)(problem, forced, extra.max(), largest)
    counts = ranking.counts(extra)
    return fit_nested_rows(problem, ranking.order, counts, qr.inverse, qr.projections), counts


def backward(problem: GramProblem, extra: Array, forced: np.ndarray) -> tuple[Array, Array]:
    """The coefficients (L, p) and column counts (L,)."""

    @single_kernel
    def search() -> Ranking:
        ranking, full = forward_ranking(problem, forced, len(forced))
        return ranking._replace(order=_shrink(full, forced, ranking.base + extra.min()))

    ranking = search()
    counts = ranking.counts(extra)
    return fit_nested(problem, ranking.order, counts), counts


def forced_model(problem: GramProblem, forced: np.ndarray) -> Growth:
    """The model with the forced columns alone."""
    model = null_model(problem)
    return grow(model, jnp.asarray(forced), len(forced)) if forced.any() else model


def forward_ranking(
    problem: GramProblem, forced: np.ndarray, extra: Array | int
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
        return Growth(sweep(tableau, column), put(order, last, column), last, model.history)

    return loops.while_loop(lambda model: model.size > smallest, drop, full).order


class _Orthogonalisation(NamedTuple):
    """The QR decomposition of the chosen columns, and what is left of the others (ESL Ex. 3.9).

    Attributes:
        basis: (k, rows), the rows of Q'.
        inverse: (k, k), the inverse of R'.
        projections: (k,), Q'y.
        correlations, pivots: (p,), as in a `Tableau`. A pivot of 0 rules a column out.
    """

    basis: Array
    inverse: Array
    projections: Array
    correlations: Array
    pivots: Array
    order: Array
    size: Array


def _forward_on_rows(
    problem: RowProblem, forced: np.ndarray, extra: Array, largest: int
) -> tuple[Ranking, _Orthogonalisation]:
    """Forward selection with one pass over X for each step, and no Gram matrix."""
    X, dtype = problem.X, problem.X.dtype
    root = jnp.sqrt(problem.w)
    y, per_unit_y = problem.y * root, divide_or_zero(1, jnp.sqrt(problem.yy))

    def candidates(state: _Orthogonalisation, allowed: np.ndarray) -> Array:
        return (state.pivots > resolution(X)) & allowed

    def step(state: _Orthogonalisation, allowed: np.ndarray) -> _Orthogonalisation:
        basis, size = state.basis, state.size
        column = best_entrant(state.correlations, state.pivots, candidates(state, allowed))
        rest, row = at(X, column, axis=1) * root, jnp.zeros(largest, dtype)
        # One pass of Gram-Schmidt loses orthogonality on correlated columns; two do not.
        for _ in range(2):
            overlap = matmul(basis, rest)
            rest, row = rest - matmul(overlap, basis), row + overlap
        square = matmul(rest, rest)
        enters = square > resolution(X)
        norm = jnp.sqrt(jnp.where(enters, square, 1))
        direction = jnp.where(enters, rest / norm, 0)
        loadings, projection = matmul(direction * root, X), matmul(direction, y)
        return _Orthogonalisation(
            basis=put(basis, size, direction),
            inverse=put(state.inverse, size, put(-matmul(row, state.inverse), size, 1) / norm),
            projections=put(state.projections, size, projection),
            correlations=state.correlations - loadings * (projection * per_unit_y),
            pivots=put(state.pivots - loadings**2, column, 0),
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
        inverse=jnp.zeros((largest, largest), dtype),
        projections=jnp.zeros(largest, dtype),
        correlations=problem.xy * per_unit_y,
        pivots=problem.diagonal,
        order=jnp.zeros(largest, jnp.int32),
        size=jnp.int32(0),
    )
    if forced.any():
        base = extend(base, forced, jnp.int32(largest))
    last = extend(base, ~forced, base.size + extra)
    return Ranking(last.order, last.size, base.size), last

"""Subsets of each size that no exchange of one column improves, on standardised columns.

Each size starts from the last one's subset with the best column added, or from forward selection's
if that fits better, and makes the best exchange until none is left. y is scaled to unit norm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    exact_fit,
    half_digits,
    matmul,
    resolution,
    well_conditioned,
)
from jaxreg.runtime import argmax_magnitude, at, in_turn, loops, on_accelerator, put, single_kernel
from jaxreg.shapes import PerColumn, PerRow, Scalar
from jaxreg.solvers.subsets.exchange import Basis, Screen, exchange, from_scratch, measure
from jaxreg.solvers.subsets.stepwise import Ranking, forward_on_rows
from jaxreg.solvers.subsets.tableau import best_entrant

# The screen is computed afresh after this many moves, which leave a few ε each.
_MOVES_A_ROUND = 128
# Every exchange lowers the RSS, so only round-off could reach this many for each column of a size.
_MOST_SWAPS_A_SLOT = 50


class Optima(NamedTuple):
    """A row for each size from 0 to k.

    Attributes:
        orders, coef: (k + 1, k), the columns of each subset, and their coefficients.
        rss: (k + 1,), as a share of the null model's; infinite for a size that was not reached.
        inflation: (k + 1,), the largest variance inflation factor.
        settled: (k + 1,), False where the search ran out of moves.
    """

    orders: Array
    coef: Array
    rss: Array
    inflation: Array
    settled: Array


class Swapped(NamedTuple):
    """The `optima` of the sizes from `forward.base` to `last`, and the `moves` made in all.

    `forward` goes one size further where the rank allows, so it tells whether `last` is the rank.
    """

    optima: Optima
    forward: Ranking
    last: Scalar
    moves: Scalar


class _Job(NamedTuple):
    """What stays fixed. `columns` is (p, rows), and `greedy` is forward selection's RSS by size."""

    columns: Array
    y: PerRow
    allowed: PerColumn
    forward: Ranking
    greedy: Array
    last: Scalar


class _Progress(NamedTuple):
    """What outlasts a round. `swaps` counts the exchanges at the current size."""

    order: Array
    size: Scalar
    optima: Optima
    swaps: Scalar
    moves: Scalar
    finished: Scalar


class _Round(NamedTuple):
    """`outside` marks the columns that may enter, and `peak` is the largest inflation met."""

    basis: Basis
    screen: Screen
    outside: PerColumn
    progress: _Progress
    peak: Scalar
    stale: Scalar


class _Trial(NamedTuple):
    """The `promise` (p,) of the columns not yet measured, and the last one that was."""

    promise: PerColumn
    column: Scalar
    slot: Scalar
    helps: Scalar


@in_turn
def swap_search(problem: RowProblem, forced: np.ndarray, extra: Scalar, largest: int) -> Swapped:
    """Every size up to `extra` columns beside the `forced` (p,) ones, and at most `largest`."""
    A, b = problem.weighted()
    per_unit_y = divide_or_zero(1, jnp.sqrt(problem.yy))
    y, room = b * per_unit_y, min(largest + 1, len(forced))
    forward, qr = single_kernel(forward_on_rows)(problem, forced, extra + 1, room)
    parts = jnp.where(jnp.arange(room, dtype=jnp.int32) < forward.size, qr.projections, 0)
    parts *= per_unit_y
    # Summed from the far end, a small RSS keeps its digits.
    left = y - matmul(parts, qr.basis)
    greedy = lax.cumsum(jnp.append(parts**2, matmul(left, left)), reverse=True)
    last = jnp.minimum(jnp.minimum(forward.base + extra, forward.size), largest)
    job = _Job(A.T, y, (problem.diagonal > 0) & ~forced, forward, greedy, last)

    def one_round(progress: _Progress) -> _Progress:
        fresh = from_scratch(job.columns, problem.diagonal, y, progress.order, progress.size)
        inside = as_mask(progress.order, progress.size, len(forced))
        return single_kernel(_round)(job, *fresh, job.allowed & ~inside, progress)

    sizes, zero = largest + 1, jnp.int32(0)
    blank = Optima(
        orders=jnp.zeros((sizes, largest), jnp.int32),
        coef=jnp.zeros((sizes, largest), y.dtype),
        rss=jnp.full(sizes, jnp.inf, y.dtype),
        inflation=jnp.zeros(sizes, y.dtype),
        settled=jnp.zeros(sizes, bool),
    )
    start = _Progress(forward.order[:largest], forward.base, blank, zero, zero, jnp.asarray(False))
    # A round makes at least one move, and each size has only so many.
    end = loops.while_loop(lambda progress: ~progress.finished, one_round, start)
    return Swapped(end.optima, forward, last, end.moves)


def as_mask(order: Array, size: Scalar, p: int) -> PerColumn:
    """Marks the first `size` columns of `order`."""
    used = jnp.arange(len(order), dtype=jnp.int32) < size
    return jnp.zeros(p, bool).at[jnp.where(used, order, p)].set(True, mode="drop")


def _round(
    job: _Job, basis: Basis, screen: Screen, outside: PerColumn, progress: _Progress
) -> _Progress:
    """Moves until the search ends, or until the screen or the model must be made afresh."""
    first_move, first_rss = progress.moves, basis.rss

    def move(state: _Round) -> _Round:
        basis, screen, outside, progress = state[:4]
        coef, inflations, size = basis.regress(job.y), basis.inflations, basis.size
        trial = _best_swap(job, basis, screen, outside, coef, inflations)
        swaps = trial.helps & (progress.swaps < _MOST_SWAPS_A_SLOT * size)
        optimum = Optima(basis.order, coef, basis.rss, inflations.max(), ~trial.helps)
        optimum, addition = loops.cond(
            swaps,
            lambda: (optimum, trial.column),
            lambda: (_refined(job, basis, optimum), _best_addition(basis, screen, outside)),
        )
        # Later exchanges at this size write over it.
        optima = jax.tree.map(lambda part, row: put(part, size, row), progress.optima, optimum)

        entrant, slot = measure(basis, job.columns, addition), jnp.where(swaps, trial.slot, size)
        enters = entrant.is_independent & at(outside, addition)
        index = jnp.arange(len(outside), dtype=jnp.int32)
        outside = (outside | (swaps & (index == at(basis.order, slot)))) & (index != addition)
        basis, screen = exchange(basis, screen, job.columns, job.y, slot, entrant)

        rss, inflation = basis.rss, basis.inflations.max()
        behind = ~swaps & ~(enters & (rss <= at(job.greedy, basis.size) + _noise(rss, coef)))
        progress = _Progress(
            order=jnp.where(behind, job.forward.order[: len(coef)], basis.order),
            size=basis.size,
            optima=optima,
            swaps=jnp.where(swaps, progress.swaps + 1, 0),
            moves=progress.moves + 1,
            finished=~swaps & (size >= job.last),
        )
        # Updates keep the round-off of the largest values that they have passed through.
        shrunk = inflation < well_conditioned(rss) * state.peak
        shrunk |= rss < well_conditioned(rss) ** 2 * first_rss
        stale = behind | shrunk | (progress.moves - first_move >= _MOVES_A_ROUND)
        return _Round(basis, screen, outside, progress, jnp.maximum(state.peak, inflation), stale)

    start = _Round(basis, screen, outside, progress, basis.inflations.max(), jnp.asarray(False))
    return loops.while_loop(lambda s: ~s.stale & ~s.progress.finished, move, start).progress


def _best_swap(
    job: _Job, basis: Basis, screen: Screen, outside: PerColumn, coef: Array, inflations: Array
) -> _Trial:
    """Measures columns, the most promising first, until one lowers the RSS in some slot."""
    rss, base = basis.rss, job.forward.base
    units = divide_or_zero(1, jnp.sqrt(inflations))
    parts, noise = coef * units, _noise(rss, coef)
    slots = jnp.arange(len(coef), dtype=jnp.int32)
    movable = (slots >= base) & (slots < basis.size)

    def gains_in(slot: Scalar) -> PerColumn:
        overlaps = at(screen.regressions, slot) * at(units, slot)
        return _gain(screen.correlations, screen.pivots, overlaps, at(parts, slot))

    if on_accelerator():
        promise = jnp.where(movable[:, None], jax.vmap(gains_in)(slots), 0).max(0)
    else:
        promise = loops.fori_loop(
            base,
            basis.size,
            lambda slot, best: jnp.maximum(best, gains_in(slot)),
            jnp.zeros_like(screen.pivots),
        )
    # A pivot that has lost half its digits promises nothing, so its column is measured last.
    promise = jnp.where(promise > noise, promise, 0)
    promise = jnp.where(screen.pivots < half_digits(rss), noise, promise)
    # Forward selection is best for one column, and so is any basis of all of them.
    improvable = (basis.size > base + 1) & (basis.size < job.forward.size) & (rss > exact_fit(rss))
    promise = jnp.where(outside & improvable, promise, 0)

    def attempt(trial: _Trial) -> _Trial:
        column = argmax_magnitude(trial.promise)
        entrant = measure(basis, job.columns, column)
        correlation, overlaps = matmul(entrant.rest, basis.residual), entrant.regression * units
        # A nearly dependent entrant brings large coefficients, and their round-off with them.
        slope = divide_or_zero(correlation + overlaps * parts, entrant.pivot + overlaps**2)
        reach = jnp.abs(slope) * jnp.sqrt(1 + matmul(entrant.regression, entrant.regression))
        gains = _gain(correlation, entrant.pivot, overlaps, parts)
        gains = jnp.where(movable, gains - 4 * epsilon(rss) * jnp.sqrt(rss) * reach, 0)
        slot = lax.argmax(gains, 0, jnp.int32)
        helps = entrant.is_independent & (at(gains, slot) > noise)
        return _Trial(put(trial.promise, column, 0), column, slot, helps)

    start = _Trial(promise, jnp.int32(0), jnp.int32(0), jnp.asarray(False))
    return loops.while_loop(lambda t: ~t.helps & (t.promise > 0).any(), attempt, start)


def _gain(correlation: Array, pivot: Array, overlap: Array, part: Array) -> Array:
    """The fall in the RSS when a column replaces one whose own direction holds `part` of y.

    It is (correlation + overlap·part)² / (pivot + overlap²) − part², without that cancellation.
    """
    change = correlation * (correlation + 2 * part * overlap) - part**2 * pivot
    return change / (pivot + overlap**2)


def _best_addition(basis: Basis, screen: Screen, outside: PerColumn) -> Scalar:
    trusted = outside & (screen.pivots >= half_digits(screen.pivots))
    noise = 4 * epsilon(screen.pivots) * jnp.sqrt(basis.rss)
    return best_entrant(screen.correlations, screen.pivots, trusted, noise, 0.0)


def _refined(job: _Job, basis: Basis, optimum: Optima) -> Optima:
    """One step of refinement takes the drift of the updates out of the coefficients."""

    def less_column(slot: Scalar, residual: PerRow) -> PerRow:
        return residual - at(optimum.coef, slot) * at(job.columns, at(basis.order, slot))

    if on_accelerator():
        residual = job.y - matmul(optimum.coef, job.columns[basis.order])
    else:
        residual = loops.fori_loop(jnp.int32(0), basis.size, less_column, job.y)
    return optimum._replace(coef=optimum.coef + basis.regress(residual))


def _noise(rss: Scalar, coef: Array) -> Scalar:
    """The least change in the RSS that is more than round-off."""
    blur = 4 * epsilon(rss) * (1 + jnp.sqrt(matmul(coef, coef)))
    return resolution(rss) * rss + blur * (jnp.sqrt(rss) + blur)

"""Goes from one λ to the next by Newton's steps with the last solution's tangent.

A stride fails if it converges slowly, or if a block outside the fringe enters or leaves. It is then
halved, so each tangent is taken at a true solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    Subset,
    combine_rows,
    divide_or_zero,
    dot_rows,
    epsilon,
    matmul,
    subset,
)
from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.shapes import Coefs, Flag, Number, PerColumn, PerModel, PerRow, Scalar
from jaxreg.solvers.continuation.blocks import Blocks
from jaxreg.solvers.continuation.tangent import Tangent
from jaxreg.solvers.tableau import Tableau

# Strides are in log λ.
_FIRST_STRIDE, _LEAST_STRIDE = 0.15, 1e-4
_MAX_STEPS = 30
_MAX_STRIDES = 200


class Stretch(NamedTuple):
    """The models at some λ, of which the first `reached` were solved."""

    coef: Coefs
    df: PerModel
    steps: PerModel
    reached: Scalar


class _Point(NamedTuple):
    size: Array
    residual: PerRow
    correlation: PerColumn

    def coef(self, blocks: Blocks) -> PerColumn:
        return (self.size[:, None] * blocks.directions(self.correlation)).ravel()


class _Walk(NamedTuple):
    lam: Scalar
    point: _Point
    stride: Scalar
    strides: Scalar
    steps: Scalar
    stretch: Stretch


class _Chord(NamedTuple):
    point: _Point
    tableau: Tableau
    error: Scalar
    steps: Scalar


def continued(
    blocks: Blocks,
    lam: Scalar,
    coef: PerColumn,
    lams: PerModel,
    length: Scalar,
    tol: Number,
    budget: Scalar,
) -> Stretch:
    """From the solution `coef` at `lam`, through the first `length` of the falling `lams`."""

    def advance(walk: _Walk) -> _Walk:
        tangent = Tangent.at(blocks, walk.lam, walk.point.size, walk.point.correlation)
        coef, df, steps, reached = walk.stretch
        arrived = at(lams, reached) >= walk.lam
        stretch = Stretch(
            put(coef, reached, walk.point.coef(blocks)),
            put(df, reached, tangent.df),
            put(steps, reached, walk.steps),
            reached + arrived.astype(jnp.int32),
        )
        lam = jnp.clip(at(lams, stretch.reached), walk.lam * jnp.exp(-walk.stride), walk.lam)
        limit = jnp.where((stretch.reached < length) & (lam < walk.lam), _MAX_STEPS, 0)
        point, solved, spent = _stride(blocks, tangent, walk.point, lam, tol, limit)
        taken = jnp.log(walk.lam / lam)
        stride = jnp.where(solved, jnp.maximum(walk.stride, 1.2 * taken), taken / 2)
        return _Walk(
            *loops.select(solved, (lam, point), (walk.lam, walk.point)),
            jnp.where(limit > 0, stride, walk.stride),
            jnp.where(arrived, 0, walk.strides + 1),
            jnp.where(arrived, 0, walk.steps) + spent,
            stretch,
        )

    def unfinished(walk: _Walk) -> Flag:
        hopeful = (walk.stride > _LEAST_STRIDE) & (walk.strides < _MAX_STRIDES)
        return (walk.stretch.reached < length) & hopeful & (walk.steps <= budget)

    residual = blocks.target - combine_rows(coef, blocks.columns, subset(coef != 0))
    point = _Point(blocks.lengths(coef), residual, blocks.correlate(residual))
    zero, zeros = jnp.int32(0), jnp.zeros_like(lams)
    blank = Stretch(jnp.outer(zeros, coef), zeros, zeros.astype(jnp.int32), zero)
    start = _Walk(lam, point, jnp.full_like(lam, _FIRST_STRIDE), zero, zero, blank)
    return loops.while_loop(unfinished, advance, start).stretch


def _stride(
    blocks: Blocks, tangent: Tangent, start: _Point, lam: Scalar, tol: Number, limit: Scalar
) -> tuple[_Point, Flag, Scalar]:
    """The point at `lam`, whether it is the solution, and the steps taken."""
    fringe, norms = tangent.fringe, jnp.sqrt(blocks.squares)
    moving = tangent.core.at[fringe.members].set(True)
    slots = jnp.zeros(len(moving), jnp.int32)
    slots = slots.at[fringe.members].set(jnp.arange(len(fringe.members), dtype=jnp.int32))
    rows = subset(jnp.repeat(moving, blocks.width))
    scale = jnp.sqrt(matmul(blocks.target, blocks.target)) + matmul(norms, start.size)
    noise = 16 * epsilon(scale) * scale
    least = jnp.where(moving & (norms > 0), divide_or_zero(blocks.radius, norms), jnp.inf).min()
    allowed = jnp.minimum(tol * lam * least, tol * scale) + noise

    def unfinished(chord: _Chord) -> Flag:
        return (chord.error > allowed) & (chord.steps < limit)

    def step(chord: _Chord) -> _Chord:
        point, tableau = _newton(blocks, tangent, rows, slots, chord, lam, noise * norms)
        change = jnp.abs(point.size - chord.point.size) * norms
        turn = divide_or_zero(blocks.lengths(point.correlation - chord.point.correlation), norms)
        return _Chord(point, tableau, jnp.maximum(change, turn).max(), chord.steps + 1)

    first = _Chord(start, fringe.tableau, jnp.full_like(lam, jnp.inf), jnp.int32(0))
    point, _, error, steps = single_kernel(loops.while_loop)(unfinished, step, first)
    correlation = blocks.correlate(point.residual)
    outside = ~moving & (blocks.excess(lam, point.size, correlation) > noise * norms)
    solved = (error <= allowed) & ~outside.any() & (point.size >= 0).all()
    return point._replace(correlation=correlation), solved, steps


def _newton(
    blocks: Blocks,
    tangent: Tangent,
    rows: Subset,
    slots: Array,
    chord: _Chord,
    lam: Scalar,
    noise: Array,
) -> tuple[_Point, Tableau]:
    """One step. Only the correlations in `rows` are kept up to date."""
    (size, residual, correlation), fringe, factor = chord.point, tangent.fringe, tangent.factor
    excess = blocks.excess(lam, size, correlation)
    yielded = jnp.where(tangent.core & factor.is_long, excess / tangent.stiffness, 0)
    coef = chord.point.coef(blocks) + (yielded[:, None] * tangent.directions).ravel()
    push = blocks.target - residual - combine_rows(coef, blocks.columns, rows)
    move = factor.respond(push, tangent.pull(excess))

    held = size[fringe.members]
    urge = excess[fringe.members] + matmul(fringe.rows, move) + matmul(fringe.hessian, held)
    tableau, sizes = _nonnegative(chord.tableau, urge, noise[fringe.members])
    move = lax.optimization_barrier(move - matmul(sizes - held, fringe.responses))

    turn = jnp.where(rows.mask, dot_rows(blocks.columns, move, rows), 0)
    grown = (excess + (blocks.split(turn) * tangent.directions).sum(1)) / tangent.stiffness
    listed = blocks.split(rows.mask)[:, 0]
    size = jnp.where(tangent.core, size + grown, jnp.where(listed, sizes[slots], 0))
    return _Point(size, residual + move, correlation + turn), tableau


def _nonnegative(tableau: Tableau, urge: Array, noise: Array) -> tuple[Tableau, Array]:
    """Minimises s'Hs/2 − urge's over s ≥ 0. Pivoting on the first breach cannot cycle (Murty)."""
    places = jnp.arange(len(urge), dtype=jnp.int32)

    def judged(tableau: Tableau, pivots: Scalar) -> tuple[Tableau, Array, Array, Scalar]:
        answer = matmul(tableau.table, jnp.where(tableau.swept, urge, 0))
        breaches = jnp.where(tableau.swept, answer > 0, urge - answer > noise)
        return tableau, jnp.where(tableau.swept, -answer, 0), breaches, pivots

    def pivot(state: tuple[Tableau, Array, Array, Scalar]) -> tuple[Tableau, Array, Array, Scalar]:
        tableau, _, breaches, pivots = state
        first = places == jnp.where(breaches, places, len(places)).min()
        return judged(tableau.moved_to(tableau.swept ^ first), pivots + 1)

    tableau, sizes, *_ = loops.while_loop(
        lambda state: state[2].any() & (state[3] < 4 * len(urge)),
        pivot,
        judged(tableau, jnp.int32(0)),
    )
    return tableau, sizes

"""The optimality conditions, linearised at one solution. It gives that model's `df`, too.

A push on the residual is answered by P = (I + V'V)⁻¹. V has each active block's columns, turned
so that the first lies along its coefficients, and scaled by how easily those move in each
direction. The blocks nearest to entering or leaving, the fringe, have that first row kept out of
the factor, so that a small pivot can turn each on or off.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    Subset,
    divide_or_zero,
    drift,
    inverse_factor,
    matmul,
    remnant,
    subset,
    transposed,
)
from jaxreg.runtime import loops
from jaxreg.shapes import Flag, PerColumn, PerRow, Scalar, Square
from jaxreg.solvers.continuation.blocks import Blocks
from jaxreg.solvers.descent.support import on_rung, rungs
from jaxreg.solvers.tableau import Tableau

_ROWS_AT_ONCE = 240
# While V has up to this share of X's rows, I + VV' is the cheaper matrix to factor.
_SHORT_SHARE = 0.63


class Factor(NamedTuple):
    """An inverse Cholesky factor: `long` of I + V'V if `is_long`, or else `short` of I + VV'."""

    is_long: Flag
    long: Square
    short: Square
    rows: Array
    trace: Scalar

    def respond(self, push: Array, pull: Array | int = 0) -> Array:
        """P·push, for each row of `push`. The short form also takes off P·V'·pull."""

        def short() -> Array:
            moves = _solved(self.short, _against(push, self.rows) + pull)
            return push - matmul(moves, self.rows)

        return loops.cond(self.is_long, lambda: _solved(self.long, push), short)


class Fringe(NamedTuple):
    """Blocks with their first rows, P times those, and a tableau that is swept on the active."""

    members: Array
    rows: Array
    responses: Array
    hessian: Square
    tableau: Tableau


class Tangent(NamedTuple):
    """The linearisation.

    Attributes:
        active: The blocks that V holds.
        core: Those whose length is in the factor.
        directions: Where each block's coefficients point.
        stiffness: The penalty's curvature along that, which is kept above round-off.
    """

    active: Subset
    core: Array
    directions: Array
    stiffness: Array
    factor: Factor
    fringe: Fringe

    @classmethod
    def at(cls, blocks: Blocks, lam: Scalar, size: Array, correlation: PerColumn) -> "Tangent":
        """At the solution whose blocks have this `size`."""
        index, active = _nearest_to_changing(blocks, lam, size, correlation), subset(size > 0)
        core, directions = active.mask.at[index].set(False), blocks.directions(correlation)
        is_long = active.size * blocks.width > _short_count(blocks) * blocks.width
        floor = jnp.where(is_long, remnant(size), drift(size)) * blocks.squares / blocks.width
        stiffness = jnp.maximum(lam * blocks.ridge, jnp.where(floor > 0, floor, 1))
        along = jnp.where(core, lax.rsqrt(stiffness), 0)
        across = jnp.sqrt(divide_or_zero(size, blocks.lengths(correlation)))
        factor = _factored(blocks, active, is_long, (directions, along, across))

        rows = (blocks.split(blocks.columns)[index] * directions[index, :, None]).sum(1)
        responses = factor.respond(rows)
        hessian = matmul(rows, responses.T)
        hessian = (hessian + hessian.T) / 2 + jnp.diag(stiffness[index])
        tableau = Tableau(hessian, jnp.zeros(len(index), bool)).moved_to(active.mask[index])
        fringe = Fringe(index, rows, responses, hessian, tableau)
        return cls(active, core, directions, stiffness, factor, fringe)

    @property
    def df(self) -> Scalar:
        """The trace of I − P, once the fringe's active blocks move too."""
        (table, swept), responses = self.fringe.tableau, self.fringe.responses
        inverse = jnp.where(swept[None] & swept[:, None], -table, 0)
        return self.factor.trace + (inverse * matmul(responses, responses.T)).sum()

    def pull(self, excess: Array) -> Array:
        """For `Factor.respond`: what makes each block of the core give way by its `excess`."""
        width, index = self.directions.shape[1], self.active.positions
        count = len(self.factor.short) // width
        pull = jnp.where(self.core, excess * lax.rsqrt(self.stiffness), 0)[index[:count]]
        pull = jnp.where(jnp.arange(count, dtype=jnp.int32) < self.active.size, pull, 0)
        return jnp.pad(pull[:, None], ((0, 0), (0, width - 1))).ravel()


def _against(vectors: Array, rows: Array) -> Array:
    return matmul(rows, vectors) if vectors.ndim == 1 else matmul(vectors, rows.T)


def _solved(root: Square, vectors: Array) -> Array:
    return matmul(_against(vectors, root), root)


def _short_count(blocks: Blocks) -> int:
    most = int(_SHORT_SHARE * len(blocks.target)) // blocks.width
    return min(max(most, 1), len(blocks.squares))


def _nearest_to_changing(blocks: Blocks, lam: Scalar, size: Array, correlation: PerColumn) -> Array:
    """The fringe: the smallest active blocks, and the others that are nearest their radius."""
    count = min(8 + len(blocks.target) // 16, len(size) // 2)

    def best(score: Array, count: int) -> Array:
        # XLA's fast top-k is for float32, and is lost if a later slice merges into it.
        return lax.optimization_barrier(lax.top_k(score.astype(jnp.float32), count))[1]

    small = best(jnp.where(size > 0, -jnp.log(size**2 * blocks.squares), -jnp.inf), count)
    urge = jnp.where(size > 0, -1, divide_or_zero(blocks.lengths(correlation), lam * blocks.radius))
    return best(urge.at[small].max(jnp.where(size[small] > 0, 2, -1).astype(urge.dtype)), 2 * count)


def _factored(blocks: Blocks, active: Subset, is_long: Flag, scales: tuple[Array, ...]) -> Factor:
    (total,), (n,), width = blocks.squares.shape, blocks.target.shape, blocks.width
    most, dtype = _short_count(blocks), blocks.target.dtype

    def rows_of(first: Scalar | int, count: int) -> Array:
        places = first + jnp.arange(count, dtype=jnp.int32)
        index = active.positions[jnp.minimum(places, total - 1)]
        used = (places < active.size).astype(dtype)
        directions, along, across = (scale[index] for scale in scales)
        part = blocks.split(blocks.columns)[index]
        return jax.vmap(_turned)(part, directions, along * used, across * used).reshape(-1, n)

    def root_of(products: Square) -> tuple[Square, Scalar]:
        root = inverse_factor(products + jnp.eye(len(products), dtype=dtype))
        return root, len(root) - (root**2).sum()

    def long() -> Factor:
        count = max(_ROWS_AT_ONCE // width, 1)

        def add(k: Scalar, total: Square) -> Square:
            part = transposed(rows_of(k * count, count))
            return total + matmul(part, part.T)

        blank = jnp.zeros((n, n), dtype)
        root, trace = root_of(loops.fori_loop(0, -(-active.size // count), add, blank))
        unused = jnp.zeros((most * width,) * 2, dtype), jnp.zeros((most * width, n), dtype)
        return Factor(is_long, root, *unused, trace)

    def short(size: int) -> Factor:
        rows = rows_of(0, -(-size // width))
        (root, trace), extra = root_of(matmul(rows, rows.T)), (0, most * width - len(rows))
        padded = jnp.pad(root, extra), jnp.pad(rows, (extra, (0, 0)))
        return Factor(is_long, jnp.zeros((n, n), dtype), *padded, trace)

    sizes = rungs(most * width, 3)
    return loops.cond(is_long, long, functools.partial(on_rung, sizes, active.size * width, short))


def _turned(columns: Array, direction: Array, along: Scalar, across: Scalar) -> PerRow:
    """One block's rows of V, by Householder's reflection of `direction` onto the first axis."""
    first = along * (direction[:, None] * columns).sum(0, keepdims=True)
    if len(columns) == 1:
        return first
    lead = jnp.where(direction[0] < 0, -1, 1).astype(columns.dtype)
    mirror = ((direction[:, None] * columns).sum(0) + lead * columns[0]) / (1 + lead * direction[0])
    return jnp.concatenate([first, across * (columns[1:] - jnp.outer(direction[1:], mirror))])

"""A near inverse of the Hessian on the support, which outlives many steps and many λ.

The Hessian of some earlier model is swept on the free coefficients, so that one enters or leaves
by a low-rank update. The last few steps correct it, as in L-BFGS.

Vectors hold K·m coefficients, output after output, and then K intercepts.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import combine_rows, inverse_factor, is_worth_listing, matmul, ratio_or, subset
from jaxreg.runtime import at, loops, on_accelerator, put, single_kernel
from jaxreg.shapes import Scalar, Square

_MEMORY = 6
_PIVOTS_AT_ONCE = 8


class Tableau(NamedTuple):
    """A matrix that is `swept` on some variables, where it holds minus its inverse."""

    table: Square
    swept: Array

    @classmethod
    def inverting(cls, matrix: Square, wanted: Array) -> "Tableau":
        """From one factorisation. It has only the swept block, so it solves but cannot move."""
        both = wanted[None] & wanted[:, None]
        factor = inverse_factor(jnp.where(both, matrix, jnp.eye(len(wanted), dtype=matrix.dtype)))
        return cls(-matmul(factor.T, factor), wanted)

    def moved_to(self, wanted: Array) -> "Tableau":
        """Swept on the `wanted` variables. It holds NaN unless it is positive definite there."""

        def sweep_some(tableau: Tableau) -> Tableau:
            left, right, stays, swept, _ = single_kernel(_pivots)(tableau, wanted)
            rest = tableau.table * stays[None] * stays[:, None]
            if on_accelerator():
                return Tableau(rest - matmul(left.T, right), swept)
            # As a sum, the update is applied to the table in place.
            return Tableau(
                rest - functools.reduce(operator.add, map(jnp.outer, left, right)), swept
            )

        return loops.while_loop(lambda tableau: (tableau.swept != wanted).any(), sweep_some, self)

    def solve(self, vector: Array) -> Array:
        """The inverse times `vector`, which is zero where nothing is swept."""
        if is_worth_listing(self.table.size):
            return jnp.where(self.swept, -combine_rows(vector, self.table, subset(self.swept)), 0)
        return jnp.where(self.swept, -matmul(self.table, vector), 0)


class _Pivots(NamedTuple):
    """A few sweeps: they zero the rows and columns that `stays` does, and subtract left'·right."""

    left: Array
    right: Array
    stays: Array
    swept: Array
    done: Scalar


def _pivots(tableau: Tableau, wanted: Array) -> _Pivots:
    """The next few toward `wanted`. Variables leave first, which keeps the rest definite."""
    table, positions = tableau.table, jnp.arange(len(wanted), dtype=jnp.int32)

    def pivot(state: _Pivots) -> _Pivots:
        left, right, stays, swept, done = state
        j = lax.argmax(jnp.where(swept == wanted, 0, jnp.where(swept, 2, 1)), 0, jnp.int32)
        row = at(table, j) * stays - matmul(at(left, j, axis=1), right)
        sign, here = jnp.where(at(swept, j), -1, 1).astype(row.dtype), positions == j
        scale = lax.rsqrt(jnp.where(sign * at(row, j) > 0, sign * at(row, j), jnp.nan))
        row = jnp.where(here, -sign, row) * scale
        left, right = (jnp.where(here[None], 0, part) for part in (left, right))
        stays = jnp.where(here, 0, stays)
        return _Pivots(
            put(left, done, row), put(right, done, sign * row), stays, swept ^ here, done + 1
        )

    blank = jnp.zeros((_PIVOTS_AT_ONCE, len(wanted)), table.dtype)
    start = _Pivots(blank, blank, 1 + blank[0], tableau.swept, jnp.int32(0))
    return loops.while_loop(
        lambda state: (state.swept != wanted).any() & (state.done < _PIVOTS_AT_ONCE), pivot, start
    )


class Secants(NamedTuple):
    """The last few moves, newest first, and what each added to the gradient."""

    moves: Array
    changes: Array

    @classmethod
    def none(cls, like: Array) -> "Secants":
        """Before any move."""
        return cls(*[jnp.zeros((_MEMORY, len(like)), like.dtype)] * 2)

    def after(self, move: Array, change: Array) -> "Secants":
        """With one more."""
        pairs = zip((move, change), self, strict=True)
        return Secants(*(jnp.concatenate([new[None], old[:-1]]) for new, old in pairs))

    def solve(self, tableau: Tableau, vector: Array) -> Array:
        """Nocedal's two loops. A move that left the support says nothing true of it."""
        usable = ~(self.moves.astype(bool) & ~tableau.swept[None]).any(1)
        moves, changes = self.moves, jnp.where(tableau.swept, self.changes, 0)
        weights = jnp.where(usable, ratio_or(1, (moves * changes).sum(1), 0), 0)

        def remove(rest: Array, i: Scalar) -> tuple[Array, Scalar]:
            share = at(weights, i) * matmul(at(moves, i), rest)
            return rest - share * at(changes, i), share

        def restore(solution: Array, i: Scalar) -> tuple[Array, None]:
            share = at(shares, i) - at(weights, i) * matmul(at(changes, i), solution)
            return solution + share * at(moves, i), None

        newest_first = np.arange(_MEMORY, dtype=np.int32)
        rest, shares = single_kernel(loops.scan)(remove, vector, newest_first)
        return single_kernel(loops.scan)(restore, tableau.solve(rest), newest_first[::-1])[0]


def hessian_of(design: Design, own: Array, shared: Array | None) -> Square:
    """The Hessian when each row's, in its K predictions, is diag(own) − shared·shared'."""
    outputs, size = len(own), design.shape[1]

    def block(weights: Array) -> tuple[Square, Array, Scalar]:
        return design.gram(weights), design.correlations(weights), weights.sum()

    if shared is None:
        gram, edge, corner = block(own[0])
        return jnp.block([[gram, edge[:, None]], [edge[None], corner[None, None]]])

    def of_pair(pair: Array) -> tuple[Square, Array, Scalar]:
        first, second = pair
        diagonal = jnp.where(first == second, at(own, first), 0)
        return block(diagonal - at(shared, first) * at(shared, second))

    pairs, place = np.triu_indices(outputs), np.zeros((outputs, outputs), np.int32)
    place[pairs] = place.T[pairs] = np.arange(len(pairs[0]))
    blocks = lax.map(of_pair, np.column_stack(pairs).astype(np.int32))
    gram, edge, corner = (part[place] for part in blocks)
    gram = gram.transpose(0, 2, 1, 3).reshape(outputs * size, -1)
    edge = edge.reshape(outputs, -1)
    return jnp.block([[gram, edge.T], [edge, corner]])

"""A symmetric matrix in which one variable enters or leaves the inverse by a low-rank update."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import combine_rows, inverse_factor, is_worth_listing, matmul, subset
from jaxreg.runtime import at, loops, on_accelerator, put, single_kernel
from jaxreg.shapes import Scalar, Square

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

"""A symmetric matrix in which one variable enters or leaves the inverse by a low-rank update."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import combine_rows, inverse_factor, matmul, subset
from jaxreg.runtime import at, has_kernels, loops, on_accelerator, put, single_kernel
from jaxreg.shapes import Scalar, Square

_PIVOTS_AT_ONCE = 8
# From this many variables, a pass over the matrix costs more than keeping its updates apart.
_WORTH_DEFERRING = 128
# A `Deferred` without its table, which a kernel would copy.
_Waiting = tuple[Array, Array, Array, Array, Scalar]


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
        return loops.while_loop(
            lambda tableau: (tableau.swept != wanted).any(),
            lambda tableau: Deferred.of(tableau).pivoted(wanted).settled(),
            self,
        )

    def solve(self, vector: Array) -> Array:
        """The inverse times `vector`, which is zero where nothing is swept."""
        return jnp.where(self.swept, -matmul(self.table, vector), 0)


class Deferred(NamedTuple):
    """A `Tableau` whose last few sweeps are not yet in its `table`.

    They would zero the rows and columns that `stays` does, and subtract left'·right.
    """

    table: Square
    left: Array
    right: Array
    stays: Array
    swept: Array
    done: Scalar

    @classmethod
    def of(cls, tableau: Tableau) -> "Deferred":
        """With none waiting."""
        blank = jnp.zeros((_PIVOTS_AT_ONCE, len(tableau.swept)), tableau.table.dtype)
        return cls(tableau.table, blank, blank, 1 + blank[0], tableau.swept, jnp.int32(0))

    def moved_to(self, wanted: Array) -> "Deferred":
        """See `Tableau`."""

        def sweep_some(state: Deferred) -> Deferred:
            # In a loop the table is updated in place, where a conditional would copy it.
            with_room = loops.while_loop(
                lambda state: state.done == _PIVOTS_AT_ONCE,
                lambda state: Deferred.of(state.settled()),
                state,
            )
            return with_room.pivoted(wanted)

        return loops.while_loop(lambda state: (state.swept != wanted).any(), sweep_some, self)

    def solve(self, vector: Array) -> Array:
        """See `Tableau`."""
        rows = subset(self.swept & (self.stays > 0))
        held = combine_rows(vector * self.stays, self.table, rows) * self.stays
        return jnp.where(self.swept, matmul(matmul(self.right, vector), self.left) - held, 0)

    def settled(self) -> Tableau:
        """With the sweeps applied."""
        rest = self.table * self.stays[None] * self.stays[:, None]
        if on_accelerator():
            return Tableau(rest - matmul(self.left.T, self.right), self.swept)
        # As a sum, the update is applied to the table in place.
        updates = map(jnp.outer, self.left, self.right)
        return Tableau(rest - functools.reduce(operator.add, updates), self.swept)

    def pivoted(self, wanted: Array) -> "Deferred":
        """A few sweeps nearer `wanted`. Variables leave first, which keeps the rest definite."""
        positions = jnp.arange(len(wanted), dtype=jnp.int32)

        def pivot(state: _Waiting) -> _Waiting:
            left, right, stays, swept, done = state
            j = lax.argmax(jnp.where(swept == wanted, 0, jnp.where(swept, 2, 1)), 0, jnp.int32)
            row = at(self.table, j) * stays * at(stays, j) - matmul(at(left, j, axis=1), right)
            sign, here = jnp.where(at(swept, j), -1, 1).astype(row.dtype), positions == j
            scale = lax.rsqrt(jnp.where(sign * at(row, j) > 0, sign * at(row, j), jnp.nan))
            row = jnp.where(here, -sign, row) * scale
            left, right = (jnp.where(here[None], 0, part) for part in (left, right))
            records = put(left, done, row), put(right, done, sign * row)
            return *records, jnp.where(here, 0, stays), swept ^ here, done + 1

        def unfinished(state: _Waiting) -> Array:
            return (state[-2] != wanted).any() & (state[-1] < _PIVOTS_AT_ONCE)

        return Deferred(self.table, *single_kernel(loops.while_loop)(unfinished, pivot, self[1:]))


def unswept(matrix: Square) -> Tableau | Deferred:
    """In the form that suits many small moves."""
    tableau = Tableau(matrix, jnp.zeros(len(matrix), bool))
    return Deferred.of(tableau) if len(matrix) >= _WORTH_DEFERRING and has_kernels() else tableau

"""A least-squares model in which one column at a time takes the place of another.

A `Tableau` has a row and a column for every column of X. Here only the model's k columns have
rows, so an exchange costs one pass over X, however wide it is. The `Basis` is orthogonal and
decides every move; the `Screen` only says which columns are worth measuring against it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero, matmul, rank_tolerance
from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.shapes import PerColumn, PerRow, Scalar
from jaxreg.solvers.subsets.tableau import GROWTH_SHARE


class Basis(NamedTuple):
    """The model on the first `size` columns of `order` (k,). Beyond those slots all is zero.

    Attributes:
        directions: (k, rows), orthonormal rows that span the columns.
        inverse: (k, k), takes coordinates along `directions` to a coefficient for each slot.
    """

    order: Array
    size: Scalar
    directions: Array
    inverse: Array
    residual: PerRow

    @property
    def rss(self) -> Scalar:
        """The residual sum of squares."""
        return matmul(self.residual, self.residual)

    @property
    def inflations(self) -> Array:
        """(k,), the diagonal of the inverse Gram matrix."""
        return matmul(self.inverse**2, jnp.ones_like(self.inverse[0]))

    def regress(self, values: PerRow) -> Array:
        """(k,), the coefficients of `values` on the model's columns."""
        return matmul(self.inverse, matmul(self.directions, values))


class Screen(NamedTuple):
    """Every column's `regressions` (k, p) on the model; the rest is as in a `Tableau`."""

    regressions: Array
    pivots: PerColumn
    correlations: PerColumn


class Entrant(NamedTuple):
    """A column as measured against a `Basis`.

    Attributes:
        rest, pivot: What the model leaves of it, and that vector's squared length.
        coordinates, regression: (k,), its part along each direction, and on each slot's column.
    """

    column: Scalar
    rest: PerRow
    pivot: Scalar
    coordinates: Array
    regression: Array

    @property
    def is_independent(self) -> Scalar:
        """Whether more than round-off is left of it, by the rule of forward selection."""
        growth = GROWTH_SHARE * matmul(self.regression, self.regression)
        return self.pivot > rank_tolerance(self.rest) ** 2 * (1 + growth)


class _Pivot(NamedTuple):
    """What an exchange did to the basis, for the screen to follow.

    Attributes:
        unit: The reciprocal length of the slot's row of `inverse` before; 0 for an empty slot.
        direction, length: The entrant's unit residual from the other columns, and its length.
        lost, gained: The components of y that left and entered.
        leaving, entering: (k,), the multiples of the slot's old and new rows that each row loses.
    """

    unit: Scalar
    direction: PerRow
    length: Scalar
    lost: Scalar
    gained: Scalar
    leaving: Array
    entering: Array


def measure(basis: Basis, columns: Array, column: Scalar) -> Entrant:
    """Regresses one row of `columns` (p, rows) on the model."""
    rest, coordinates = at(columns, column), jnp.zeros_like(basis.inverse[0])
    # One pass of Gram-Schmidt loses orthogonality on correlated columns; two do not.
    for _ in range(2):
        overlap = matmul(basis.directions, rest)
        rest, coordinates = rest - matmul(overlap, basis.directions), coordinates + overlap
    regression = matmul(basis.inverse, coordinates)
    return Entrant(column, rest, matmul(rest, rest), coordinates, regression)


def exchange(
    basis: Basis, screen: Screen, columns: Array, y: PerRow, slot: Scalar, entrant: Entrant
) -> tuple[Basis, Screen]:
    """Puts `entrant` in `slot`. The first empty slot makes the model one larger."""
    basis, pivot = _rotate(basis, y, slot, entrant)
    old, loadings = at(screen.regressions, slot), matmul(columns, pivot.direction)
    new, freed = divide_or_zero(loadings, pivot.length), old * pivot.unit
    return basis, Screen(
        screen.regressions - jnp.outer(pivot.leaving, old) - jnp.outer(pivot.entering, new),
        screen.pivots + freed**2 - loadings**2,
        screen.correlations + pivot.lost * freed - pivot.gained * loadings,
    )


def from_scratch(
    columns: Array, squares: PerColumn, y: PerRow, order: Array, size: Scalar
) -> tuple[Basis, Screen]:
    """The model on the first `size` of `order`, free of the round-off that exchanges leave."""
    basis = single_kernel(_orthogonalise)(columns, y, order, size)
    loadings = matmul(basis.directions, columns.T)
    pivots = squares - matmul(jnp.ones_like(basis.inverse[0]), loadings**2)
    return basis, Screen(matmul(basis.inverse, loadings), pivots, matmul(columns, basis.residual))


def _orthogonalise(columns: Array, y: PerRow, order: Array, size: Scalar) -> Basis:
    def enter(slot: Scalar, basis: Basis) -> Basis:
        return _rotate(basis, y, slot, measure(basis, columns, at(order, slot)))[0]

    slots = len(order)
    directions, inverse = jnp.zeros((slots, len(y)), y.dtype), jnp.zeros((slots, slots), y.dtype)
    empty = Basis(order, jnp.int32(0), directions, inverse, y)
    basis = loops.fori_loop(jnp.int32(0), size, enter, empty)
    overlap = matmul(basis.directions, basis.residual)
    return basis._replace(residual=basis.residual - matmul(overlap, basis.directions))


def _rotate(basis: Basis, y: PerRow, slot: Scalar, entrant: Entrant) -> tuple[Basis, _Pivot]:
    """Turns the one direction that only this slot's column needs toward the entrant."""
    row = at(basis.inverse, slot)
    unit = divide_or_zero(1, jnp.sqrt(matmul(row, row)))
    is_slot = jnp.arange(len(row), dtype=jnp.int32) == slot
    axis = jnp.where(slot < basis.size, row * unit, is_slot.astype(row.dtype))
    freed, along = matmul(axis, basis.directions), matmul(axis, entrant.coordinates)
    length = jnp.sqrt(along**2 + entrant.pivot)
    direction = divide_or_zero(along * freed + entrant.rest, length)

    lost = matmul(freed, y)
    residual = basis.residual + lost * freed
    gained = matmul(direction, residual)
    leaving = jnp.where(is_slot, 1, matmul(basis.inverse, axis) * unit)
    entering = jnp.where(is_slot, -1, entrant.regression - leaving * at(entrant.regression, slot))
    new_row = divide_or_zero(axis, length)
    turned = Basis(
        order=put(basis.order, slot, entrant.column),
        size=jnp.maximum(basis.size, slot + 1),
        directions=basis.directions + jnp.outer(axis, direction - freed),
        inverse=basis.inverse - jnp.outer(leaving, row) - jnp.outer(entering, new_row),
        residual=residual - gained * direction,
    )
    return turned, _Pivot(unit, direction, length, lost, gained, leaving, entering)

"""A problem whose penalty is λ Σ (radius·‖β‖ + ridge·‖β‖²/2) over blocks of equal width.

A block is a group, filled up with zero columns, or one column of an elastic net. At the optimum its
coefficients point along its correlations, so their length and the residual are the only unknowns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import RowProblem
from jaxreg.linalg import divide_or_zero, matmul
from jaxreg.penalties import ElasticNet, GroupNorms, PiecewiseSmooth
from jaxreg.shapes import PerColumn, PerRow, Scalar


class Blocks(NamedTuple):
    """The weighted columns, (blocks·width, rows), and y. The others have a value for each block."""

    columns: Array
    target: PerRow
    squares: Array
    radius: Array
    ridge: Array

    @classmethod
    def of(cls, problem: RowProblem, penalty: PiecewiseSmooth, index: Array) -> "Blocks":
        """On the columns in `index`, (blocks, width), where p stands for a zero column."""
        p, root = len(problem.diagonal), jnp.sqrt(problem.w)
        inside, real = jnp.minimum(index, p - 1), (index < p).astype(root.dtype)
        columns = problem.design.picked(inside.ravel()) * real.reshape(-1, 1) * root[None]
        squares = (problem.diagonal[inside] * real).sum(1)
        ones, penalty = jnp.ones_like(squares), penalty.restricted(inside[:, 0])
        if isinstance(penalty, GroupNorms):
            radius, ridge = penalty.spread(penalty.weights), 0 * ones
        else:
            assert isinstance(penalty, ElasticNet)
            radius, ridge = penalty.slope(0 * ones, 1.0), penalty.curvature(ones, 1.0) * ones
        return cls(columns, problem.y * root, squares, radius, ridge)

    @property
    def width(self) -> int:
        """The columns in each block."""
        return len(self.columns) // len(self.squares)

    def split(self, values: Array) -> Array:
        """With the first axis cut into blocks."""
        return values.reshape(-1, self.width, *values.shape[1:])

    def lengths(self, values: PerColumn) -> Array:
        """The norm in each block."""
        if self.width == 1:
            return jnp.abs(values)
        return jnp.sqrt((self.split(values) ** 2).sum(1))

    def directions(self, values: PerColumn) -> Array:
        """(blocks, width), each of unit length or zero."""
        return divide_or_zero(self.split(values), self.lengths(values)[:, None])

    def excess(self, lam: Scalar, size: Array, correlation: PerColumn) -> Array:
        """How far each block's correlation is above what coefficients of this `size` balance."""
        return self.lengths(correlation) - lam * (self.radius + self.ridge * size)

    def correlate(self, residual: PerRow) -> PerColumn:
        """With every column."""
        return matmul(self.columns, residual)


def members_of(penalty: PiecewiseSmooth, varies: Array, width: int) -> Array:
    """(blocks, width): the columns of each block that vary, and then p."""
    positions = jnp.arange(len(varies), dtype=jnp.int32)
    if not isinstance(penalty, GroupNorms):
        return positions[:, None]
    table = jnp.full((len(penalty.weights), width), len(varies), jnp.int32)
    labels = jnp.where(varies, penalty.labels, len(table))
    order = jnp.argsort(labels).astype(jnp.int32)
    labels = labels[order]
    ranks = positions - jnp.searchsorted(labels, labels).astype(jnp.int32)
    return table.at[labels, ranks].set(order, mode="drop")

"""Eigenvectors and orthonormal bases that were found without derivatives, made to follow the data.

The usual derivative of an eigenvector divides by its distance from every other eigenvalue. A fit
that keeps the leading few depends only on their span. So eigenvalues that are nearly equal form a
group, whose vectors turn together and never within it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import divide_or_zero, half_digits, matmul, rank_tolerance
from jaxreg.runtime import call_keeping_rule, keep_nan, partial_jvp
from jaxreg.shapes import Flag, PyTree


def groups_of(values: Array, cuts: Flag = False) -> Array:
    """A group number for each of the sorted `values` (k,).

    `cuts` (k − 1,) marks the neighbours that a model separates, which only a tie keeps together.
    """
    least = jnp.where(cuts, 8 * rank_tolerance(values), half_digits(values))
    apart = jnp.abs(jnp.diff(values)) > least * jnp.maximum(values[1:], values[:-1])
    return jnp.cumsum(jnp.pad(apart, (1, 0)), dtype=jnp.int32)


def follow_eigenvectors(
    times: Callable[[PyTree, Array], Array],
    operand: PyTree,
    vectors: Array,
    values: Array,
    groups: Array,
) -> Array:
    """`vectors` (k, p), as a function of the symmetric matrix `times(operand, ·)`, to any order.

    They are its orthonormal eigenvectors with positive `values`, and zero where a value is 0. As
    the matrix moves, each group of them still spans an invariant subspace.
    """

    @jax.custom_jvp
    def follow(operand: PyTree, vectors: Array, values: Array, together: Array) -> Array:
        return keep_nan(vectors, vectors)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        operand, frozen, values, together = primals
        moving = call_keeping_rule(follow, *primals)
        blocks = jnp.where(together, matmul(times(operand, moving), moving.T), 0)
        size = values.max()
        gaps = jnp.where(together, size, values[:, None] - values[None])
        rates, null_rates = divide_or_zero(1, gaps), divide_or_zero(1, values)[:, None]

        def outward(turns: Array) -> Array:
            return turns - matmul(jnp.where(together, matmul(turns, moving.T), 0), moving)

        def sylvester(turns: Array) -> Array:
            out = outward(turns)
            return outward(matmul(blocks, out) - times(operand, out)) + size * (turns - out)

        def solve(_: object, sides: Array) -> Array:
            along = matmul(sides, frozen.T)
            turns = matmul(along * rates, frozen) + (sides - matmul(along, frozen)) * null_rates
            return jnp.where(values[:, None] > 0, turns, 0)

        pull = partial_jvp(lambda operand: times(operand, moving), operand, tangents[0], moving)
        return moving, lax.custom_linear_solve(sylvester, outward(pull), solve, symmetric=True)

    follow.defjvp(rule, symbolic_zeros=True)
    return follow(operand, *lax.stop_gradient((vectors, values)), groups[:, None] == groups[None])


def follow_matrix(matrix: Array, vectors: Array, values: Array, groups: Array) -> Array:
    """`follow_eigenvectors` of the symmetric part of a matrix that is held in full."""
    symmetric = (matrix + matrix.T) / 2
    return follow_eigenvectors(lambda m, rows: matmul(rows, m), symmetric, vectors, values, groups)


@jax.custom_jvp
def straightening(gram: Array) -> Array:
    """The lower triangle that keeps a basis orthonormal, as its `gram` moves away from I.

    It is the inverse of the Cholesky factor, so each leading part of the basis keeps its span. Its
    value is taken as the identity, and rows of the basis may be zero.
    """
    return keep_nan(gram, jnp.eye(len(gram), dtype=gram.dtype))


@straightening.defjvp
def _straightening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = call_keeping_rule(straightening, *primals)
    change = matmul(matmul(inverse, *tangents), inverse.T)
    ones = jnp.ones_like(inverse)
    return inverse, -matmul(change * (jnp.tril(ones) + jnp.tril(ones, -1)) / 2, inverse)

"""A vertex as the solution of its square system, which is how it moves with the data."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import matmul
from jaxreg.runtime import in_turn


def basic_solution(
    block: Callable[[Array, Array], Array], target: Array, tight: Array, basic: Array, slots: int
) -> Array:
    """x, zero outside the `basic` columns, that meets `target` in the `tight` rows.

    Both masks have the same count, at most `slots`. `block(rows, columns)` gives those entries of
    the matrix. It and `target` may be differentiated to any order.
    """
    rows, columns = (jnp.nonzero(mask, size=slots)[0] for mask in (tight, basic))
    filled = jnp.arange(slots) < basic.sum()
    identity = jnp.eye(slots, dtype=target.dtype)
    matrix = jnp.where(filled[:, None] & filled[None], block(rows, columns), identity)
    inverse = in_turn(jnp.linalg.inv)(matrix)

    def refined(inverse: Array) -> Callable[[Callable[[Array], Array], Array], Array]:
        def solve(times: Callable[[Array], Array], side: Array) -> Array:
            x = matmul(inverse, side)
            return x + matmul(inverse, side - times(x))

        return solve

    side = jnp.where(filled, target[rows], 0)
    x = lax.custom_linear_solve(
        lambda x: matmul(matrix, x), side, refined(inverse), refined(inverse.T)
    )
    return jnp.zeros(basic.shape, x.dtype).at[columns].add(x)

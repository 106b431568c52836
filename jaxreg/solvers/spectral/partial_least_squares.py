"""ESL Algorithm 3.3 in the coordinates of the principal components, where X is diagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero, matmul, rank_tolerance
from jaxreg.runtime import in_turn, loops, put


class _State(NamedTuple):
    inputs: Array
    residual: Array
    found: Array


@in_turn
def derived_inputs(variances: Array, scores: Array, count: Array) -> Array:
    """The first `count` derived inputs z, as orthonormal rows (k, k); the other rows are zero.

    `variances` (k,) are those of the principal components, and `scores` (K, k) the coordinates of
    the outputs on them. It stops once the fit is least squares, after which no input exists.
    """
    spread = jnp.sqrt(divide_or_zero(variances, variances.max()))
    scores = _unit(scores)
    noise = rank_tolerance(scores) * jnp.linalg.norm(scores, axis=1)

    def unfinished(state: _State) -> Array:
        unexplained = jnp.linalg.norm(state.residual, axis=1) > noise
        return (state.found < count.astype(jnp.int32)) & unexplained.any()

    def add_input(state: _State) -> _State:
        covariances = _unit(state.residual * spread[None])
        direction = covariances[0]
        if len(scores) > 1:
            # Several outputs share the direction with the largest total squared covariance.
            mixture = jnp.linalg.eigh(matmul(covariances, covariances.T))[1][:, -1]
            direction = matmul(mixture, covariances)
        z = _unit(spread * direction)
        # One pass leaves round-off along the earlier inputs, which the next steps would amplify.
        for _ in range(2):
            z = _unit(z - matmul(matmul(state.inputs, z), state.inputs))
        residual = state.residual - jnp.outer(matmul(state.residual, z), z)
        return _State(put(state.inputs, state.found, z), residual, state.found + 1)

    start = _State(jnp.zeros((len(spread), len(spread)), spread.dtype), scores, jnp.int32(0))
    return loops.while_loop(unfinished, add_input, start).inputs


@jax.jit
def _unit(array: Array) -> Array:
    """`array` over its norm, even where its squares would underflow."""
    array = divide_or_zero(array, jnp.abs(array).max())
    return divide_or_zero(array, jnp.linalg.norm(array))

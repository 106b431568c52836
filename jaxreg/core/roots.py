"""Derivatives of the roots of scalar equations, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxreg.core.rules import call_keeping_rule


def follow_root(excess: Callable[[Any, Array], Array], inputs: Any, root: Array) -> Array:
    """`root`, a zero of the elementwise `excess(inputs, ·)`, as a function of `inputs`."""

    @jax.custom_jvp
    def follow(inputs: Any, root: Array) -> Array:
        return keep_nan(root, root)

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inputs, root = primals[0], call_keeping_rule(follow, *primals)
        change = partial_jvp(lambda inputs: excess(inputs, root), inputs, tangents[0], root)
        return root, -change / elementwise_slope(excess)(inputs, root)

    follow.defjvp(rule, symbolic_zeros=True)
    return follow(inputs, lax.stop_gradient(root))


def keep_nan(like: Array, value: Array | float) -> Array:
    """`value`, or NaN where `like` is. It is batched if `like` is, along the first axis.

    `vmap` requires a `custom_jvp` function and its rule to agree on that.
    """
    return jnp.where(jnp.isnan(like), jnp.nan, value).astype(like.dtype)


def elementwise_slope(function: Callable[[Any, Array], Array]) -> Callable[[Any, Array], Array]:
    """The derivative in the last argument, where each result depends on one element of it."""
    return lambda inputs, x: jax.jvp(lambda x: function(inputs, x), (x,), (jnp.ones_like(x),))[1]


def partial_jvp(function: Callable[[Any], Array], inputs: Any, tangents: Any, like: Array) -> Array:
    """The change in `function`, shaped like `like`, with no work for symbolically zero tangents."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = enumerate(jax.tree.leaves(tangents))
    moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}
    if not moving:
        return jnp.zeros_like(like)

    def of_moving(values: dict[int, Array]) -> Array:
        return function(jax.tree.unflatten(structure, map(values.get, range(len(leaves)), leaves)))

    return (
        jnp.zeros_like(like) + jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
    )

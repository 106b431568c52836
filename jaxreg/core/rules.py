"""Keeps custom derivative rules alive for second derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg.core import loops

Result = TypeVar("Result")


def call_keeping_rule(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for a `custom_jvp` function that its own rule calls.

    When JAX 0.10 takes a reverse derivative of `scan` or `lax.map`, it moves constant work out of
    the loop, and in doing so drops the custom rules in the body. A second derivative is then
    silently wrong. It does not look inside a conditional whose predicate varies with the loop.
    """
    samples = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(lax.stop_gradient(arguments))]
    # The barrier ties the predicate to the arguments, yet `vmap` leaves it a scalar.
    always, _ = lax.optimization_barrier((jnp.bool_(True), samples))
    shapes = jax.eval_shape(function, *arguments)
    return loops.cond(
        always,
        lambda: function(*arguments),
        lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
    )

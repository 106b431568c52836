"""Gives a result that was found without derivatives those of a formula for it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg.runtime import call_keeping_rule, keep_nan, moving_jvp
from jaxreg.shapes import PyTree

Value = TypeVar("Value")


def with_formula(value: Value, formula: Callable[..., Value], *inputs: PyTree) -> Value:
    """`value`, a pytree of floats, with the derivatives of `formula(*inputs)`, of any order.

    The formula is traced only if a derivative is taken, so it may be slow or lose a few digits.
    """

    @jax.custom_jvp
    def known(inputs: PyTree, value: Value) -> Value:
        return jax.tree.map(lambda leaf: keep_nan(leaf, leaf), value)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Value, Value]:
        value = call_keeping_rule(known, *primals)
        change = moving_jvp(lambda inputs: formula(*inputs), primals[0], tangents[0])[1]
        return value, jax.tree.map(lambda like, leaf: jnp.zeros_like(like) + leaf, value, change)

    known.defjvp(rule, symbolic_zeros=True)
    return known(inputs, lax.stop_gradient(value))

"""Adjusts p-values for the number of tests."""

from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.inputs import check_choice
from jaxreg.runtime import program

Adjustment = Literal["holm", "bh"]


def adjusted(p_value: Array, method: Adjustment) -> Array:
    """The adjusted values of each family, along the last axis. NaN is no test, and stays."""
    check_choice("method", method, ("holm", "bh"))
    return _adjusted(p_value, method == "holm")


@program("holm")
def _adjusted(p_value: Array, holm: bool) -> Array:
    tested, axis = ~jnp.isnan(p_value), p_value.ndim - 1
    count = tested.sum(axis, p_value.dtype, keepdims=True)
    order = jnp.argsort(p_value, axis)
    rising = jnp.take_along_axis(jnp.where(tested, p_value, jnp.inf), order, axis)
    before = lax.broadcasted_iota(p_value.dtype, p_value.shape, axis)
    if holm:
        values = lax.cummax(rising * jnp.maximum(count - before, 1), axis)
    else:
        values = lax.cummin(rising * (jnp.maximum(count, 1) / (before + 1)), axis, reverse=True)
    values = jnp.take_along_axis(jnp.minimum(values, 1), jnp.argsort(order, axis), axis)
    return jnp.where(tested, values, jnp.nan)

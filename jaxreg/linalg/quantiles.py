"""Order statistics of weighted values."""

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg.thresholds import epsilon


def weighted_quantile(values: Array, w: Array, level: Array | float) -> Array:
    """The least value with at least `level` of the weight at or below it."""
    order = jnp.argsort(values)
    below = jnp.cumsum(w[order])
    return values[order[jnp.argmax(below >= level * below[-1] * (1 - 16 * epsilon(w)))]]


def typical_size(values: Array, w: Array) -> Array:
    """The weighted median of the non-zero magnitudes, which outliers cannot move; else 1."""
    median = weighted_quantile(jnp.abs(values), jnp.where(values == 0, 0, w), 0.5)
    return jnp.where(median > 0, median, 1)

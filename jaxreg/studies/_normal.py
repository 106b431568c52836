"""Draws normal variates fast, and the same ones in float32 and float64 up to round-off.

On the CPU, `jax.random.normal` takes longer to fill a small design than the lasso takes to solve
it: its hash is a loop, and its float64 logarithm is not vectorised. Here the same hash feeds the
Box-Muller transform, all in arithmetic that compiles to one vectorised pass.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg.runtime import on_accelerator
from jaxreg.shapes import Number

# XLA splits a longer pass over threads, which costs more than it saves.
_BLOCK = 128
# `split` and `fold_in` count with a high word of 0, so this stream shares nothing with theirs.
_STREAM = np.uint32(1 << 31)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROOT_HALF_BITS = np.float32(math.sqrt(0.5)).view(np.int32)
# Both series are cut where their error is below the 2⁻³² spacing of the uniforms.
_SINE_SERIES = [(-1) ** j / math.factorial(2 * j + 1) for j in range(8)]
_ARTANH_SERIES = [1 / (2 * j + 1) for j in range(6)]


def standard_normal(key: Array, size: int, dtype: DTypeLike) -> Array:
    """`size` independent N(0, 1) variates. A longer draw starts with the shorter one."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)

    def variates(counter: Array) -> Array:
        radial, angular = threefry(words, jnp.full_like(counter, _STREAM), counter)
        angle = (_uniform(angular, dtype) - 0.5) * math.pi
        sine = angle * _polynomial(_SINE_SERIES, angle * angle)
        return jnp.sqrt(-2 * _log(_uniform(radial, dtype))) * sine

    if on_accelerator():
        return variates(jnp.arange(size, dtype=jnp.uint32))
    block = jnp.arange(_BLOCK, dtype=jnp.uint32)
    starts = jnp.arange(math.ceil(size / _BLOCK), dtype=jnp.uint32) * _BLOCK
    return lax.map(lambda start: variates(start + block), starts).reshape(-1)[:size]


def threefry(words: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 hash of the counters (high, low), with its 20 rounds unrolled."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY
    high, low = high + schedule[0], low + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = lax.add(high, low)
            left = lax.shift_left(low, np.uint32(bits))
            right = lax.shift_right_logical(low, np.uint32(32 - bits))
            low = lax.bitwise_xor(lax.bitwise_or(left, right), high)
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + np.uint32(group)
    return high, low


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    """In (0, 1]: never 0, so the radius is finite."""
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def _log(u: Array) -> Array:
    """Writes u as m·2ᵉ with m in [√½, √2], where log m = 2·artanh((m − 1)/(m + 1))."""
    exponent = (lax.bitcast_convert_type(u.astype(jnp.float32), jnp.int32) - _ROOT_HALF_BITS) >> 23
    m = u * lax.bitcast_convert_type((127 - exponent) << 23, jnp.float32).astype(u.dtype)
    s = (m - 1) / (m + 1)
    return exponent.astype(u.dtype) * math.log(2) + 2 * s * _polynomial(_ARTANH_SERIES, s * s)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value: Number = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return jnp.asarray(value)

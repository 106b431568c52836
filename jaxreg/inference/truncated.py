"""Tests and intervals for the mean of a normal variable that is seen only within limits.

Everything is in standard deviations and measured from the observation: the limits are `below` and
`above` it, and `shift` is the observation less the mean. Both tails are then integrals relative to
the density at the observation, and their logarithms keep their digits however far off the mean is.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import matmul
from jaxreg.runtime import loops, on_accelerator

# Gauss-Legendre on (0, 1) is exact to round-off while the exponent changes by no more than this.
_GENTLE = 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# From here the asymptotic series of Mills' ratio is exact, and up to here erfc does not underflow.
_FAR = 8
_SERIES_TERMS = 18
_LEAST_BLOCK = 8


def two_sided(shift: Array, below: Array, above: Array) -> Array:
    """Twice the smaller tail probability."""
    return 2 * lax.logistic(-jnp.abs(log_odds(shift, below, above)))


def log_odds(shift: Array, below: Array, above: Array) -> Array:
    """The logarithm of the upper tail over the lower. It falls as `shift` grows."""
    shift = jnp.clip(shift, -_largest(shift), _largest(shift))
    upper, lower = _log_tail(jnp.stack([shift, -shift]), jnp.stack([above, below]))
    return upper - lower


def shifts_at(odds: Array, below: Array, above: Array, wanted: Array) -> Array:
    """The shifts (2, m) at which the log odds are −`odds` and `odds`, for m variables.

    Only the `wanted` ones are solved for, since on wide data they are few. The rest get 0.
    """
    size = len(wanted)
    block = size if on_accelerator() else min(max(_LEAST_BLOCK, size // 256), size)
    order = jnp.nonzero(wanted, size=size + block, fill_value=size)[0]

    def solve_block(number: Array, shifts: Array) -> Array:
        index = lax.dynamic_slice_in_dim(order, number * block, block)
        limits = (side.at[index].get(mode="fill", fill_value=1) for side in (below, above))
        found = _bisect(jnp.stack([-odds, odds])[:, None], *limits)
        return shifts.at[:, index].set(found, mode="drop")

    blocks = (wanted.sum(dtype=jnp.int32) + block - 1) // block
    return loops.fori_loop(jnp.int32(0), blocks, solve_block, jnp.zeros((2, size), below.dtype))


def _bisect(target: Array, below: Array, above: Array) -> Array:
    """Halves an interval of asinh(shift). A root beyond the range of the type is infinite."""
    target, below, above = jnp.broadcast_arrays(target, below[None], above[None])
    reach = math.asinh(_largest(below))

    def halve(_: object, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        short = log_odds(jnp.sinh(middle), below, above) > target
        return middle + jnp.where(short, step, -step), step / 2

    steps = math.ceil(math.log2(reach)) + jnp.finfo(below.dtype).nmant
    start = jnp.zeros_like(below), jnp.asarray(reach / 2, below.dtype)
    root = loops.fori_loop(0, steps, halve, start)[0]
    return jnp.where(jnp.abs(root) < reach - 1, jnp.sinh(root), root * jnp.inf)


def _log_tail(start: Array, width: Array) -> Array:
    """log ∫ exp(−start·t − t²/2) dt, from 0 to `width`, which may be infinite."""
    bounded = width < 4 * _largest(start)
    width = jnp.where(bounded, width, 0)
    gentle = bounded & (width * (jnp.abs(start) + width) <= _GENTLE)
    nodes = jnp.asarray((_NODES + 1) / 2, start.dtype).reshape(*[1] * start.ndim, -1)
    t = jnp.where(gentle, width, 0)[..., None] * nodes
    heights = jnp.exp(-t * (start[..., None] + t / 2))
    by_rule = jnp.log(width * matmul(heights, jnp.asarray(_WEIGHTS / 2, start.dtype)))

    # Otherwise it is a difference of two tails, taken from the end where the density is higher.
    rise = -width * (start + width / 2)
    near = jnp.where(rise > 0, -start - width, start)
    whole, beyond = _log_mills(jnp.stack([near, near + width]))
    lost = jnp.where(bounded & ~gentle, jnp.exp(beyond - whole - jnp.abs(rise)), 0)
    return jnp.where(gentle, by_rule, jnp.maximum(rise, 0) + whole + jnp.log1p(-lost))


def _log_mills(x: Array) -> Array:
    """The logarithm of the standard normal's upper tail over its density."""
    near, far = jnp.minimum(x, _FAR), jnp.maximum(x, _FAR)
    direct = jnp.log(lax.erfc(near / math.sqrt(2)) * math.sqrt(math.pi / 2)) + near**2 / 2
    series, ratio = jnp.ones_like(x), (1 / far) ** 2
    for term in range(_SERIES_TERMS, 0, -1):
        series = 1 - (2 * term - 1) * ratio * series
    return jnp.where(x < _FAR, direct, jnp.log(series / far))


def _largest(like: Array) -> float:
    """The largest shift whose products with a width do not overflow."""
    return math.sqrt(float(jnp.finfo(like.dtype).max)) / 8

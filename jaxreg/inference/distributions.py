"""The upper tail and quantiles of the F distribution. Student's t is the root of F(1, df).

The density of z = log F is smooth and log-concave, so a fixed quadrature rule gives its tails to
nearly full relative accuracy. The incomplete beta function would lose every digit in float32 at
500,000 degrees of freedom, and has no derivative in them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import aligned_to, matmul
from jaxreg.runtime import follow_root, loops
from jaxreg.shapes import Number

# The trapezoid rule on (0, ∞) after the double-exponential change u = exp(t − exp(−t)).
_STEP = 1 / 16
_GRID = np.arange(-3.75, 6.5, _STEP)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
_NEWTON_STEPS = 40


def f_tail(statistic: Array, df1: Number, df2: Number) -> Array:
    """P(F > statistic) on `df1` and `df2` degrees of freedom, elementwise."""
    extreme = (statistic <= 0) | jnp.isposinf(statistic)
    tail = jnp.exp(_log_tail(jnp.log(jnp.where(extreme, 1, statistic)), df1, df2)[0])
    return jnp.where(extreme, (statistic <= 0).astype(tail.dtype), tail)


def f_quantile(level: Array, df1: Number, df2: Number) -> Array:
    """The value that F falls below with probability `level`."""
    inputs = jnp.log1p(-level), jnp.asarray(df1, level.dtype), jnp.asarray(df2, level.dtype)
    target, df1, df2 = lax.stop_gradient(jnp.broadcast_arrays(*inputs))

    def newton(_: object, z: Array) -> Array:
        log_tail, hazard = _log_tail(z, df1, df2)
        return z + (log_tail - target) / hazard

    # The log tail is concave, so Newton's method converges from anywhere. This bound on the
    # chi-squared quantile starts it where the density does not underflow.
    ratio = -2 * target / df1
    z = loops.fori_loop(0, _NEWTON_STEPS, newton, jnp.log1p(jnp.sqrt(2 * ratio) + ratio))
    return jnp.exp(
        follow_root(lambda inputs, z: _log_tail(z, *inputs[1:])[0] - inputs[0], inputs, z)
    )


def _log_tail(z: Array, df1: Number, df2: Number) -> tuple[Array, Array]:
    """log P(log F > z), and minus its derivative."""
    a, b = (jnp.asarray(df / 2, z.dtype) for df in (df1, df2))
    halves = jnp.broadcast_arrays(a, b)
    z, a, b = jnp.broadcast_arrays(z, a, b)
    # One rule gives both halves, for each normalising constant, and the smaller tail at each z.
    count, zeros = halves[0].size, jnp.zeros_like(halves[0])
    tasks = (zeros, zeros + 1, *halves), (zeros, zeros - 1, *halves), (z, _side(z), a, b)
    flat = (jnp.concatenate(parts, axis=None) for parts in zip(*tasks, strict=True))
    upper, lower, beyond = jnp.split(_integral_over_density(*flat), [count, 2 * count])
    total, beyond = (upper + lower).reshape(zeros.shape), beyond.reshape(z.shape)
    log_density = _log_density(z, a, b) - aligned_to(z, jnp.log(total))
    log_smaller = log_density + jnp.log(beyond)
    log_tail = jnp.where(z >= 0, log_smaller, jnp.log1p(-jnp.exp(log_smaller)))
    return log_tail, jnp.where(z >= 0, 1 / beyond, jnp.exp(log_density - log_tail))


def _side(z: Array) -> Array:
    return jnp.where(z >= 0, 1, -1).astype(z.dtype)


def _integral_over_density(start: Array, side: Array, a: Array, b: Array) -> Array:
    """The integral of the density from `start` away from the mode, over its value at `start`."""
    shift = start + jnp.log(a / b)
    share, rest = lax.logistic(shift), lax.logistic(-shift)
    slope = side * (b * share - a * rest)
    # The integral does not depend on the width of the rule, which only has to be about right.
    width = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt((a + b) * share * rest)))
    reach = (side * width)[..., None]
    z = start[..., None] + reach * aligned_to(reach, _NODES.astype(start.dtype))
    logs = _log_density(jnp.concatenate([start[:, None], z], 1), a[:, None], b[:, None])
    fall = logs[:, 1:] - logs[:, :1]
    return width * matmul(jnp.exp(jnp.minimum(fall, 1)), _WEIGHTS.astype(start.dtype))


def _log_density(z: Array, a: Array, b: Array) -> Array:
    """The log density of log F, less its value at the mode z = 0."""
    # 1/F is F with the two exchanged. Taking a as the smaller keeps the cancellation small.
    z, a, b = jnp.where(a <= b, z, -z), jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
    share, far = a / (a + b), z > 30
    near = jnp.log1p(share * jnp.expm1(jnp.where(far, 0, z)))
    mixture = jnp.where(far, jnp.logaddexp(z + jnp.log(share), jnp.log1p(-share)), near)
    return a * z - (a + b) * mixture

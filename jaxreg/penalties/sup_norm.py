"""The sup-norm penalty, which ties the largest coefficients at one magnitude."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import epsilon, ratio_or
from jaxreg.penalties.base import Penalty
from jaxreg.shapes import Number, Scalar


class SupNorm(Penalty):
    """lam · max_j factor_j·|β_j|. `factor` is finite, and a scalar or (p,)."""

    factor: Number = 1.0
    is_built_in = True

    def value(self, coef: Array, lam: Array) -> Array:
        return lam * (self.factor * jnp.abs(coef)).max()

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        # Clip factor·|β| at the level where the amounts clipped, over factor, sum to step·lam.
        inverse, size = self._inverse(point), jnp.abs(point)
        height = lax.stop_gradient(self.factor * size)
        order = jnp.argsort(-height)
        excess = jnp.cumsum((size * inverse)[order]) - step * lam
        levels = ratio_or(excess, jnp.cumsum(inverse[order] ** 2), 0)
        level = levels[jnp.argmax(levels)]
        level = jnp.where(level > 0, level, 0)
        return jnp.where(height > level, jnp.sign(point) * level * inverse, point)

    def lam_max(self, correlation: Array) -> Array:
        return (jnp.abs(correlation) * self._inverse(correlation)).sum()

    def free_count(self, coef: Array, lam: Scalar) -> Array:
        """The number of non-zero coefficients, counting those tied at the top as one."""
        height = self.factor * jnp.abs(coef)
        tied = height >= height.max() * (1 - 16 * epsilon(coef))
        return jnp.count_nonzero(jnp.append((coef != 0) & ~(tied & (height > 0)), height.max() > 0))

    def _inverse(self, like: Array) -> Array:
        return ratio_or(jnp.ones_like(like), self.factor * jnp.ones_like(like), 0)

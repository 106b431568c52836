"""Fan and Li's smoothly clipped absolute deviation."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.penalties.base import ratio_or
from jaxreg.penalties.separable import Separable


class Scad(Separable):
    """The slope is t = lam·factor_j up to |β_j| = t, and falls evenly to zero at a·t (ESL 3.82)."""

    a: Any = 3.7
    factor: Any = 1.0
    convex: ClassVar[bool] = False

    def height(self, size: Array, lam: Any) -> Array:
        level = lam * self.factor
        size = jnp.minimum(size, self.a * level)
        return level * size - jnp.maximum(size - level, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, size: Array, lam: Any) -> Array:
        level = lam * self.factor
        return jnp.where(size <= level, level, jnp.maximum(self.a * level - size, 0) / (self.a - 1))

    def curvature(self, size: Array, lam: Any) -> Array:
        level = lam * self.factor
        return jnp.where((size > level) & (size < self.a * level), -1 / (self.a - 1), 0)

    def shrink(self, size: Array, lam: Any, step: Array) -> Array:
        level, bend = lam * self.factor, self.a - 1 - step
        soft, flat = jnp.clip(size - step * level, 0, level), jnp.maximum(size, self.a * level)
        middle = ratio_or((self.a - 1) * size - step * self.a * level, bend, 0)
        smooth = jnp.where(size > self.a * level, size, middle)
        convex = jnp.where(size <= (1 + step) * level, soft, smooth)

        # A long step makes the middle piece concave, so the minimum is on one of the others.
        def cost(candidate: Array) -> Array:
            return (candidate - size) ** 2 / 2 + step * self.height(candidate, lam)

        return jnp.where(bend > 0, convex, jnp.where(cost(flat) <= cost(soft), flat, soft))

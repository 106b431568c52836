"""Zhang's minimax concave penalty."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.penalties.base import ratio_or
from jaxreg.penalties.separable import Separable


class Mcp(Separable):
    """The slope is t = lam·factor_j at zero, and falls evenly to zero at |β_j| = gamma·t."""

    gamma: Any = 3.0
    factor: Any = 1.0
    convex: ClassVar[bool] = False

    def height(self, size: Array, lam: Any) -> Array:
        level = lam * self.factor
        size = jnp.minimum(size, self.gamma * level)
        return size * (level - size / (2 * self.gamma))

    def slope(self, size: Array, lam: Any) -> Array:
        return jnp.maximum(lam * self.factor - size / self.gamma, 0)

    def curvature(self, size: Array, lam: Any) -> Array:
        return jnp.where(size < self.gamma * lam * self.factor, -1 / self.gamma, 0)

    def shrink(self, size: Array, lam: Any, step: Array) -> Array:
        level, bend = lam * self.factor, 1 - step / self.gamma
        firm = ratio_or(jnp.maximum(size - step * level, 0), bend, 0)
        # From a step of gamma on, this is hard thresholding.
        cut = level * jnp.where(bend > 0, self.gamma, jnp.sqrt(step * self.gamma))
        return jnp.where(size >= cut, size, firm)

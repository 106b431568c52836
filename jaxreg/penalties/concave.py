"""SCAD and MCP, which shrink large coefficients less than the lasso does."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import ratio_or
from jaxreg.penalties.separable import Separable
from jaxreg.shapes import Flag, Number


class Scad(Separable):
    """The slope is t = lam·factor_j up to |β_j| = t, and falls evenly to zero at a·t (ESL 3.82)."""

    a: Number = 3.7
    factor: Number = 1.0
    option_names = ("a",)
    convex: ClassVar[bool] = False

    def height(self, size: Array, lam: Number) -> Array:
        level = lam * self.factor
        size = jnp.minimum(size, self.a * level)
        return level * size - jnp.maximum(size - level, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, size: Array, lam: Number) -> Array:
        level = lam * self.factor
        return jnp.where(size <= level, level, jnp.maximum(self.a * level - size, 0) / (self.a - 1))

    def curvature(self, size: Array, lam: Number) -> Array:
        level = lam * self.factor
        return jnp.where((size > level) & (size < self.a * level), -1 / (self.a - 1), 0)

    def shrink(self, size: Array, lam: Number, step: Array) -> Array:
        level, bend = lam * self.factor, self.a - 1 - step
        soft, flat = jnp.clip(size - step * level, 0, level), jnp.maximum(size, self.a * level)
        middle = ratio_or((self.a - 1) * size - step * self.a * level, bend, 0)
        smooth = jnp.where(size > self.a * level, size, middle)
        convex = jnp.where(size <= (1 + step) * level, soft, smooth)

        # A long step makes the middle piece concave, so the minimum is on one of the others.
        def cost(candidate: Array) -> Array:
            return (candidate - size) ** 2 / 2 + step * self.height(candidate, lam)

        return jnp.where(bend > 0, convex, jnp.where(cost(flat) <= cost(soft), flat, soft))


class Mcp(Separable):
    """The slope is t = lam·factor_j at zero, and falls evenly to zero at |β_j| = gamma·t."""

    gamma: Number = 3.0
    factor: Number = 1.0
    option_names = ("gamma",)
    convex: ClassVar[bool] = False

    def height(self, size: Array, lam: Number) -> Array:
        level = lam * self.factor
        size = jnp.minimum(size, self.gamma * level)
        return size * (level - size / (2 * self.gamma))

    def slope(self, size: Array, lam: Number) -> Array:
        return jnp.maximum(lam * self.factor - size / self.gamma, 0)

    def curvature(self, size: Array, lam: Number) -> Array:
        return jnp.where(size < self.gamma * lam * self.factor, -1 / self.gamma, 0)

    def shrink(self, size: Array, lam: Number, step: Array) -> Array:
        level, bend = lam * self.factor, 1 - step / self.gamma
        firm = ratio_or(jnp.maximum(size - step * level, 0), bend, 0)
        # From a step of gamma on, this is hard thresholding.
        cut = level * jnp.where(bend > 0, self.gamma, jnp.sqrt(step * self.gamma))
        return jnp.where(size >= cut, size, firm)


class Tangent(Separable):
    """A concave penalty or, where `in_force`, the weighted lasso that touches it from above."""

    concave: Separable
    slopes: Array
    in_force: Flag
    convex: ClassVar[bool] = False

    def height(self, size: Array, lam: Number) -> Array:
        return jnp.where(self.in_force, self.slopes * size, self.concave.height(size, lam))

    def slope(self, size: Array, lam: Number) -> Array:
        return jnp.where(self.in_force, self.slopes, self.concave.slope(size, lam))

    def curvature(self, size: Array, lam: Number) -> Array:
        return jnp.where(self.in_force, 0, self.concave.curvature(size, lam))

    def shrink(self, size: Array, lam: Number, step: Array) -> Array:
        soft = jnp.maximum(size - step * self.slopes, 0)
        return jnp.where(self.in_force, soft, self.concave.shrink(size, lam, step))

    def error(self, coef: Array, lam: Number) -> Array:
        """How far its slopes at `coef` are from the concave penalty's."""
        return jnp.abs(self.slope(jnp.abs(coef), lam) - self.concave.slope(jnp.abs(coef), lam))

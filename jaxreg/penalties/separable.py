"""Penalties that are a sum of one function of each coefficient's magnitude."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import ratio_or
from jaxreg.penalties.base import Face, PiecewiseSmooth
from jaxreg.shapes import Number


class Separable(PiecewiseSmooth):
    """Σ height(|β_j|), with β_j kept in an interval around zero.

    A subclass gives the function of a magnitude, its two derivatives and its proximal map. Each
    field is a scalar or has one value for each coefficient.
    """

    separable: ClassVar[bool] = True

    @abc.abstractmethod
    def height(self, size: Array, lam: Number) -> Array:
        """The penalty on each magnitude."""

    @abc.abstractmethod
    def slope(self, size: Array, lam: Number) -> Array:
        """The derivative of `height`; at zero, from the right."""

    @abc.abstractmethod
    def curvature(self, size: Array, lam: Number) -> Array:
        """The derivative of `slope`."""

    @abc.abstractmethod
    def shrink(self, size: Array, lam: Number, step: Array) -> Array:
        """The proximal map of `height` on magnitudes."""

    def limits(self) -> tuple[Any, Any]:
        """The lower and upper bounds."""
        return -jnp.inf, jnp.inf

    def value(self, coef: Array, lam: Array) -> Array:
        return self.height(jnp.abs(coef), lam).sum()

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        size = self.shrink(jnp.abs(point), lam, step)
        return jnp.clip(jnp.where(point < 0, 0 - size, size), *self.limits())

    def lam_max(self, correlation: Array) -> Array:
        unit = self.slope(jnp.zeros_like(correlation), 1)
        return ratio_or(self._pull(correlation), unit, 0).max()

    def unpenalized(self, coef: Array) -> Array:
        return self.slope(jnp.zeros_like(coef), 1) + jnp.abs(self.curvature(0 * coef, 1)) == 0

    def face(self, coef: Array, lam: Array) -> Face:
        lower, upper = self.limits()
        size, smooth = jnp.abs(coef), self.slope(jnp.zeros_like(coef), 1) == 0
        # A solver that works in other units may leave a coefficient an ulp inside its bound.
        inside = 1 - 4 * jnp.finfo(coef.dtype).eps
        low, high = coef <= lower * inside, coef >= upper * inside
        gradient = jnp.where(coef < 0, -1, 1) * self.slope(jnp.where(coef < 0, -coef, coef), lam)
        return Face(
            free=((coef != 0) | smooth) & ~low & ~high,
            anchor=jnp.where(low, lower, jnp.where(high, upper, jnp.zeros_like(coef))),
            gradient=gradient,
            curvature=self.curvature(size, lam) + jnp.zeros_like(coef),
        )

    def violation(self, coef: Array, correlation: Array, lam: Array) -> Array:
        lower, upper = self.limits()
        slope = self.slope(jnp.abs(coef), lam)
        rise = jnp.where(coef < upper, correlation - jnp.where(coef < 0, -slope, slope), 0)
        fall = jnp.where(coef > lower, jnp.where(coef > 0, slope, -slope) - correlation, 0)
        return jnp.maximum(jnp.maximum(rise, fall), 0)

    def next_kink(self, coef: Array, direction: Array, lam: Array) -> tuple[Array, Array]:
        lower, upper = self.limits()
        crosses = (jnp.sign(coef) * direction < 0) & (self.slope(jnp.zeros_like(coef), lam) > 0)
        kink = jnp.where(crosses, jnp.zeros_like(coef), jnp.where(direction > 0, upper, lower))
        return ratio_or(jnp.abs(kink - coef), jnp.abs(direction), jnp.inf), kink

    def _pull(self, correlation: Array) -> Array:
        """The size of each correlation, or 0 if a bound at zero blocks its direction."""
        lower, upper = self.limits()
        return jnp.where(jnp.where(correlation > 0, upper > 0, lower < 0), jnp.abs(correlation), 0)

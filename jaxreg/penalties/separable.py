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

    @property
    def bounded(self) -> bool:
        """Whether there are any. Without them, the formulas are shorter to compile."""
        return False

    def value(self, coef: Array, lam: Array) -> Array:
        return self.height(jnp.abs(coef), lam).sum()

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        size = self.shrink(jnp.abs(point), lam, step)
        moved = jnp.where(point < 0, 0 - size, size)
        return jnp.clip(moved, *self.limits()) if self.bounded else moved

    def lam_max(self, correlation: Array) -> Array:
        unit = self.slope(jnp.zeros_like(correlation), 1)
        return ratio_or(self._pull(correlation), unit, 0).max()

    def unpenalized(self, coef: Array) -> Array:
        return self.slope(jnp.zeros_like(coef), 1) + jnp.abs(self.curvature(0 * coef, 1)) == 0

    def face(self, coef: Array, lam: Array) -> Face:
        zeros, negative = jnp.zeros_like(coef), coef < 0
        slope = self.slope(jnp.where(negative, -coef, coef), lam)
        face = Face(
            free=(coef != 0) | (self.slope(zeros, 1) == 0),
            anchor=zeros,
            gradient=jnp.where(negative, -slope, slope),
            curvature=self.curvature(jnp.abs(coef), lam) + zeros,
        )
        if not self.bounded:
            return face
        # A solver that works in other units may leave a coefficient an ulp inside its bound.
        (lower, upper), inside = self.limits(), 1 - 4 * jnp.finfo(coef.dtype).eps
        low, high = coef <= lower * inside, coef >= upper * inside
        anchor = jnp.where(low, lower, jnp.where(high, upper, zeros))
        return face._replace(free=face.free & ~low & ~high, anchor=anchor)

    def violation(self, coef: Array, correlation: Array, lam: Array) -> Array:
        slope = self.slope(jnp.abs(coef), lam)
        rise = correlation - jnp.where(coef < 0, -slope, slope)
        fall = jnp.where(coef > 0, slope, -slope) - correlation
        if self.bounded:
            lower, upper = self.limits()
            rise, fall = jnp.where(coef < upper, rise, 0), jnp.where(coef > lower, fall, 0)
        return jnp.maximum(jnp.maximum(rise, fall), 0)

    def next_kink(self, coef: Array, direction: Array, lam: Array) -> tuple[Array, Array]:
        lower, upper = self.limits()
        crosses = (jnp.sign(coef) * direction < 0) & (self.slope(jnp.zeros_like(coef), lam) > 0)
        kink = jnp.where(crosses, jnp.zeros_like(coef), jnp.where(direction > 0, upper, lower))
        return ratio_or(jnp.abs(kink - coef), jnp.abs(direction), jnp.inf), kink

    def _pull(self, correlation: Array) -> Array:
        """The size of each correlation, or 0 if a bound at zero blocks its direction."""
        if not self.bounded:
            return jnp.abs(correlation)
        lower, upper = self.limits()
        return jnp.where(jnp.where(correlation > 0, upper > 0, lower < 0), jnp.abs(correlation), 0)

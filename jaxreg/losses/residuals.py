"""Losses of the residual r = y − prediction."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.losses.base import BuiltIn
from jaxreg.shapes import Number


class Squared(BuiltIn):
    """r²/2."""

    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return (y - prediction) ** 2 / 2


class SquaredOverOutputs(Squared):
    """Its sum over the outputs, for a penalty that joins them."""

    couples_outputs = True

    def value(self, y: Array, prediction: Array) -> Array:
        return super().value(y, prediction).sum(1)


class Huber(BuiltIn):
    """r²/2 up to |r| = delta, and linear from there on."""

    delta: Number = 1.0
    option_names = ("delta",)
    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return _rounded(y - prediction, -self.delta, self.delta)


class Kinked(BuiltIn):
    """A straight line on each side of r = 0. It is not smooth, and has its own solvers."""

    of_residual = True

    @abc.abstractmethod
    def slopes(self) -> tuple[Number, Number]:
        """The slopes for a negative and for a positive residual."""

    def value(self, y: Array, prediction: Array) -> Array:
        low, high = self.slopes()
        return jnp.maximum(low * (y - prediction), high * (y - prediction))


class Quantile(Kinked):
    """height · max(quantile·r, (quantile − 1)·r)."""

    quantile: Number = 0.5
    height: ClassVar[float] = 1.0
    option_names: ClassVar[tuple[str, ...]] = ("quantile",)

    def slopes(self) -> tuple[Number, Number]:
        return self.height * (self.quantile - 1), self.height * self.quantile


class Absolute(Quantile):
    """|r|."""

    height = 2.0
    option_names = ()


class Rounded(BuiltIn):
    """The Moreau envelope of a kinked loss: its kink is replaced by r² / (2·width)."""

    sharp: Kinked
    width: Array
    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return self.width * _rounded((y - prediction) / self.width, *self.sharp.slopes())


def _rounded(residual: Array, low: Number, high: Number) -> Array:
    """residual²/2 between `low` and `high`, continued by its tangents."""
    edge = jnp.where(residual < low, low, high)
    inside = (residual >= low) & (residual <= high)
    return jnp.where(inside, jnp.where(inside, residual, 0) ** 2 / 2, edge * (residual - edge / 2))

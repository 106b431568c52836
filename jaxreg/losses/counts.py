"""Half the deviance of counts, rates and amounts, with a log link."""

import math

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import epsilon
from jaxreg.losses.base import Likelihood
from jaxreg.shapes import Flag, Loaded, Number


class Poisson(Likelihood):
    """y is a count or a rate."""

    domain = (0, math.inf)
    _link = "log"

    def value(self, y: Array, prediction: Array) -> Array:
        log_y = self.log_of(y)
        return jnp.exp(prediction) - y + y * (log_y - prediction)

    def mean(self, prediction: Array) -> Array:
        return jnp.exp(prediction)

    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        return jnp.log(jnp.where(mean > 0, mean, epsilon(mean))), mean <= 0


class Gamma(Poisson):
    """y is positive, with a variance in proportion to the square of its mean."""

    has_dispersion = True

    @property
    def rule(self) -> str:
        return 'above 0 (loss="tweedie" takes zeros)'

    def takes(self, y: Loaded) -> Loaded:
        return y > 0

    def value(self, y: Array, prediction: Array) -> Array:
        gap = self.log_of(y) - prediction
        return jnp.expm1(gap) - gap


class Tweedie(Poisson):
    """y is zero or positive, with a variance in proportion to a `power` of its mean."""

    power: Number = 1.5
    option_names = ("power",)
    has_dispersion = True

    def value(self, y: Array, prediction: Array) -> Array:
        rising, falling = 2 - self.power, 1 - self.power
        log_y = self.log_of(y)
        # Measured from log y, the terms keep their digits as the power nears 1 or 2.
        gap = prediction - log_y
        positive = jnp.expm1(rising * gap) / rising - jnp.expm1(falling * gap) / falling
        zero = jnp.exp(rising * prediction) / rising - y * jnp.exp(falling * prediction) / falling
        return jnp.where(y > 0, jnp.exp(rising * log_y) * positive, zero)

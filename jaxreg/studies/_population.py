"""Distributions of a row x, each with the mean of (x'b + b₀)² for models b (L, p) and b₀ (L,)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import matmul
from jaxreg.runtime import loops
from jaxreg.shapes import Coefs, PerModel, Scalar, Square


class Correlated(NamedTuple):
    """The columns of `simulate`. The structure is a value, so that both share one program."""

    rho: Scalar
    autoregressive: Scalar

    def mean_square(self, coef: Coefs, intercept: PerModel) -> PerModel:
        forms = autoregressive_form(coef.T, self.rho), equal_form(coef.T, self.rho)
        return jnp.where(self.autoregressive, *forms) + intercept**2


class Covariance(NamedTuple):
    """Columns with mean zero and this covariance."""

    matrix: Square

    def mean_square(self, coef: Coefs, intercept: PerModel) -> PerModel:
        return (matmul(coef, self.matrix) * coef).sum(1) + intercept**2


class Sampled(NamedTuple):
    """A distribution that is known only by some of its `rows`."""

    rows: Array

    def mean_square(self, coef: Coefs, intercept: PerModel) -> PerModel:
        return ((matmul(coef, self.rows.T) + intercept[:, None]) ** 2).mean(1)


Population = Correlated | Covariance | Sampled


def equal_form(coef: Array, rho: Scalar) -> Array:
    """b'Σb for each column of `coef` (p, ...), where all correlations are ρ."""
    return (1 - rho) * (coef**2).sum(0) + rho * coef.sum(0) ** 2


def autoregressive_form(coef: Array, rho: Scalar) -> Array:
    """b'Σb = ‖L'b‖² for correlations ρ^|j − k|, without forming the Cholesky factor L of Σ."""
    tails = discounted_sums(coef[::-1], rho)[::-1]
    scale = innovation_scales(len(coef), rho)
    return ((jnp.expand_dims(scale, range(1, coef.ndim)) * tails) ** 2).sum(0)


def innovation_scales(p: int, rho: Scalar) -> Array:
    """(p,), the standard deviation of each autoregressive column, given those before it."""
    return jnp.where(jnp.arange(p) == 0, 1, jnp.sqrt(1 - rho**2))


def discounted_sums(terms: Array, rho: Scalar) -> Array:
    """Each of `terms`, plus ρ times the sum before it."""

    def step(previous: Array, term: Array) -> tuple[Array, Array]:
        current = rho * previous + term
        return current, current

    return loops.scan(step, jnp.zeros_like(terms[0]), terms)[1]

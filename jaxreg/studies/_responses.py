"""Turns a linear predictor and standard normal variates into responses that are not Gaussian.

Each row inverts its own distribution function, so it depends on no other row's draw.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, ndtr

from jaxreg.runtime import loops
from jaxreg.shapes import PerRow, Scalar

# Up to this mean the probabilities are summed, and no variate needs more terms than these.
_SUMMED_MEAN, _TERMS = 50, 128
_NODES = np.linspace(-8, 8, 801)
_BISECTIONS = 48


def binary(link: PerRow, normal: PerRow) -> PerRow:
    """1 with probability 1 / (1 + exp(−link)), and otherwise 0."""
    return (link + log_ndtr(normal) - log_ndtr(-normal) > 0).astype(link.dtype)


def count(link: PerRow, normal: PerRow) -> PerRow:
    """Poisson with mean exp(link)."""
    mean, tail = jnp.exp(link), ndtr(-jnp.abs(normal))
    lower = normal < 0

    # Each tail is summed from its own end, where float32 has digits left.
    def add(step: Scalar, state: tuple[PerRow, PerRow]) -> tuple[PerRow, PerRow]:
        total, passed = state
        k = jnp.where(lower, step, _TERMS - step).astype(link.dtype)
        total += jnp.exp(k * link - mean - gammaln(k + 1))
        return total, passed + (total < tail).astype(link.dtype)

    _, passed = loops.fori_loop(0, _TERMS, add, (jnp.zeros_like(link), jnp.zeros_like(link)))
    summed = jnp.where(lower, passed, _TERMS - passed)

    # The quantile's expansion in powers of the standard deviation.
    root, square = jnp.exp(link / 2), normal**2
    expanded = mean + root * normal + (2 + square) / 6 - normal * (2 + square) / (72 * root)
    expanded += (3 * square**2 + 7 * square - 16) / (810 * mean)
    return jnp.where(mean > _SUMMED_MEAN, jnp.floor(expanded), summed)


def survival(
    link: PerRow, normal: PerRow, other: PerRow, signal: Scalar, censoring: Scalar
) -> Array:
    """(n, 2), the time and whether it is an event, whose hazard is exp(link).

    Censoring times are exponential and come from `other`. Their rate is such that the share
    `censoring` is expected, for a Gaussian `link` of variance `signal`.
    """
    event = jnp.log(-log_ndtr(normal)) - link
    loss = jnp.log(-log_ndtr(other)) - _log_rate(jnp.sqrt(signal), censoring)
    observed = (event <= loss) | (censoring == 0)
    time = jnp.exp(jnp.where(observed, event, loss))
    return jnp.stack([time, observed.astype(link.dtype)], axis=1)


def _log_rate(spread: Scalar, share: Scalar) -> Scalar:
    """Solves E sigmoid(log rate − link) = share."""
    nodes = _NODES.astype(spread.dtype)
    weights = np.exp(-(nodes**2) / 2) * float((_NODES[1] - _NODES[0]) / math.sqrt(2 * math.pi))

    def halve(_: Scalar, state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle, step = state
        too_many = (weights * jax.nn.sigmoid(middle - spread * nodes)).sum() > share
        return jnp.where(too_many, middle - step, middle + step), step / 2

    return loops.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(spread), 20 + 4 * spread))[0]

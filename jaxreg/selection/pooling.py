"""Joins the moments of many sets of rows at once. Nothing is subtracted, so nothing cancels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core.linalg import divide_or_zero, matmul
from jaxreg.core.moments import Moments


class PooledMeans(NamedTuple):
    """The mean of m sets of rows together, in the form that `Moments` holds it.

    Attributes:
        shares: (m,), each set's share of the weight.
        deviations: (m, q), each set's mean less the pooled one.
    """

    n: Array
    origin: Array
    mean: Array
    shares: Array
    deviations: Array


def pool_means(n: Array, origin: Array, mean: Array) -> PooledMeans:
    """Pools the means of sets that are stacked on the first axis."""
    shares = divide_or_zero(n, n.sum())
    heaviest = origin[jnp.argmax(n)]
    means = (origin - heaviest) + mean
    pooled = matmul(shares, means)
    return PooledMeans(n.sum(), heaviest, pooled, shares, means - pooled)


def pool_moments(each: Moments, without: Array | None = None) -> Moments:
    """The moments of all the stacked sets together, or of all but the one numbered `without`."""
    n = each.n if without is None else jnp.where(jnp.arange(len(each.n)) == without, 0, each.n)
    pooled = pool_means(n, each.origin, each.mean)
    within = matmul(pooled.shares, each.covariance.reshape(len(n), -1))
    # The share goes in first, so that an extreme value in a set of weight 0 cannot overflow.
    between = matmul(pooled.deviations.T * pooled.shares, pooled.deviations)
    return Moments(pooled.n, pooled.origin, pooled.mean, within.reshape(between.shape) + between)

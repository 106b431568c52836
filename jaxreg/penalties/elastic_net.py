"""The elastic net, whose ends are the lasso and ridge."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.penalties.base import ratio_or
from jaxreg.penalties.separable import Separable

# Ridge zeroes nothing, so its grid starts where this much L1 would, as glmnet's does.
_RIDGE_GRID_RATIO = 1e-3


class ElasticNet(Separable):
    """lam · Σ factor_j · (l1_ratio·|β_j| + (1 − l1_ratio)·β_j²/2), with lower ≤ β ≤ upper.

    The default is the lasso. Factors are finite, and lower ≤ 0 ≤ upper; None means no bound.
    """

    l1_ratio: Any = 1.0
    factor: Any = 1.0
    lower: Any = None
    upper: Any = None

    @property
    def curved(self) -> bool:
        return not (isinstance(self.l1_ratio, float) and self.l1_ratio == 1)

    def limits(self) -> tuple[Any, Any]:
        lower = -jnp.inf if self.lower is None else self.lower
        return lower, jnp.inf if self.upper is None else self.upper

    def height(self, size: Array, lam: Any) -> Array:
        l1, l2 = self._strengths(lam)
        return size * (l1 + l2 * size / 2)

    def slope(self, size: Array, lam: Any) -> Array:
        l1, l2 = self._strengths(lam)
        return l1 + l2 * size

    def curvature(self, size: Array, lam: Any) -> Array:
        return self._strengths(lam)[1]

    def shrink(self, size: Array, lam: Any, step: Array) -> Array:
        l1, l2 = self._strengths(lam)
        return jnp.where(size >= step * l1, size - step * l1, 0) / (1 + step * l2)

    def lam_max(self, correlation: Array) -> Array:
        l1_ratio = jnp.where(self.l1_ratio > 0, self.l1_ratio, _RIDGE_GRID_RATIO)
        return Separable.lam_max(dataclasses.replace(self, l1_ratio=l1_ratio), correlation)

    def dual(self, correlation: Array, lam: Array) -> tuple[Array, Array]:
        l1, l2 = self._strengths(lam)
        lower, upper = self.limits()
        size, room = jnp.abs(correlation), jnp.where(correlation > 0, upper, -lower)
        # Only where the penalty stays linear for ever is the conjugate infinite.
        linear = (l2 == 0) & jnp.isinf(room)
        factor = jnp.where(linear & (size > l1), l1 / size, 1).min()
        excess = jnp.where(linear, 0, jnp.maximum(factor * size - l1, 0))
        best = jnp.where(excess > 0, jnp.minimum(ratio_or(excess, l2, jnp.inf), room), 0)
        return factor, (best * (excess - l2 * best / 2)).sum()

    def _strengths(self, lam: Any) -> tuple[Array, Array]:
        return lam * self.factor * self.l1_ratio, lam * self.factor * (1 - self.l1_ratio)

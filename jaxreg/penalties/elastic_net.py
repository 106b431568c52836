"""The elastic net, whose ends are the lasso and ridge."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import epsilon, ratio_or
from jaxreg.penalties.base import RIDGE_GRID_RATIO, Penalty
from jaxreg.penalties.group import GroupNorms, RidgedNorms
from jaxreg.penalties.posing import Posed, without_excluded
from jaxreg.penalties.separable import Separable
from jaxreg.runtime import static_field
from jaxreg.shapes import Number, Square


class ElasticNet(Separable):
    """lam · Σ factor_j · (l1_ratio·|β_j| + (1 − l1_ratio)·β_j²/2), with lower ≤ β ≤ upper.

    Factors are finite, and lower ≤ 0 ≤ upper; None means no bound. `corrected` marks a fit whose
    double shrinkage was undone afterwards.
    """

    l1_ratio: Any = 0.5
    factor: Any = 1.0
    lower: Array | None = None
    upper: Array | None = None
    corrected: bool = static_field(False)
    option_names: ClassVar[tuple[str, ...]] = ("l1_ratio", "lower", "upper", "corrected")
    df_is_trace: ClassVar[bool] = True

    @property
    def unverifiable(self) -> tuple[str, str] | None:
        reason = "a corrected elastic net", "the correction moves it off the optimum"
        return reason if self.corrected else None

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        def scaled(bound: Array | None) -> Array | None:
            if bound is None:
                return None
            # The margin keeps a coefficient within its bound once its units are restored.
            scale = problem.scale * (1 - 2 * epsilon(bound))
            return jnp.where(jnp.isinf(bound), bound, jnp.where(jnp.isinf(bound), 0, bound) * scale)

        problem, factor = without_excluded(problem, penalty_factor)
        # A lasso's ratio is static, so it stays known inside every loop and rule.
        kind = ElasticNet if self.curved else Lasso
        penalty = kind(self.l1_ratio, factor, scaled(self.lower), scaled(self.upper))
        return Posed(problem, penalty, may_be_free=penalty_factor is not None)

    @property
    def curved(self) -> bool:
        return not (isinstance(self.l1_ratio, float) and self.l1_ratio == 1)

    def across(self, count: int, p: int) -> Penalty:
        if self.bounded:
            return super().across(count, p)
        factor = self.factor * jnp.ones(p, jnp.result_type(self.factor, self.l1_ratio))
        labels = jnp.tile(jnp.arange(p, dtype=jnp.int32), count)
        if not self.curved:
            return GroupNorms(labels, factor)
        return RidgedNorms(labels, factor * self.l1_ratio, ridge=factor * (1 - self.l1_ratio))

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def limits(self) -> tuple[Any, Any]:
        lower = -jnp.inf if self.lower is None else self.lower
        return lower, jnp.inf if self.upper is None else self.upper

    def height(self, size: Array, lam: Number) -> Array:
        return size * self.slope(size / 2 if self.curved else size, lam)

    def slope(self, size: Array, lam: Number) -> Array:
        if not self.curved:
            return lam * self.factor * jnp.ones_like(size)
        l1, l2 = self._strengths(lam)
        return l1 + l2 * size

    def curvature(self, size: Array, lam: Number) -> Array:
        return self._strengths(lam)[1]

    def shrink(self, size: Array, lam: Number, step: Array) -> Array:
        l1, l2 = self._strengths(lam)
        return jnp.where(size >= step * l1, size - step * l1, 0) / (1 + step * l2)

    def lam_max(self, correlation: Array) -> Array:
        if not self.curved:
            return super().lam_max(correlation)
        l1_ratio = jnp.where(self.l1_ratio > 0, self.l1_ratio, RIDGE_GRID_RATIO)
        return Separable.lam_max(
            ElasticNet(l1_ratio, self.factor, self.lower, self.upper), correlation
        )

    def dual(self, correlation: Array, lam: Array) -> tuple[Array, Array]:
        size = jnp.abs(correlation)
        if not (self.curved or self.bounded):
            l1 = self.slope(size, lam)
            return jnp.where(size > l1, l1 / size, 1).min(), jnp.zeros_like(lam)
        (l1, l2), (lower, upper) = self._strengths(lam), self.limits()
        room = jnp.where(correlation > 0, upper, -lower)
        # Only where the penalty stays linear for ever is the conjugate infinite.
        linear = (l2 == 0) & jnp.isinf(room)
        factor = jnp.where(linear & (size > l1), l1 / size, 1).min()
        excess = jnp.where(linear, 0, jnp.maximum(factor * size - l1, 0))
        best = jnp.where(excess > 0, jnp.minimum(ratio_or(excess, l2, jnp.inf), room), 0)
        return factor, (best * (excess - l2 * best / 2)).sum()

    def _strengths(self, lam: Number) -> tuple[Array, Array]:
        return lam * self.factor * self.l1_ratio, lam * self.factor * (1 - self.l1_ratio)


class Lasso(ElasticNet):
    """lam · Σ factor_j·|β_j|, whose path is piecewise linear."""

    l1_ratio: float = static_field(1.0)
    option_names: ClassVar[tuple[str, ...]] = ("lower", "upper")
    df_is_trace = False


class Ridge(ElasticNet):
    """lam · Σ factor_j·β_j²/2."""

    l1_ratio: float = static_field(0.0)
    option_names: ClassVar[tuple[str, ...]] = ("lower", "upper")


class RidgeOnRss(Ridge):
    """What `ridge` minimises: lam · output_factor_k · β'Ωβ, against RSS and not its mean."""

    penalty_matrix: Square | None = None
    output_factor: Array | None = None
    option_names = ("penalty_matrix", "output_factor")


class LeastAngle(Lasso):
    """The conditions of `lar`: the active correlations tie at λ, whatever their signs."""

    variant: str = static_field("lar")
    option_names = ("variant",)

    @property
    def unverifiable(self) -> tuple[str, str] | None:
        reason = "a stagewise path", "its conditions depend on the steps before"
        return None if self.variant in ("lar", "lasso") else reason

"""The group lasso, and its sum with the lasso."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.inputs import Groups, with_fields
from jaxreg.linalg import FEW_COLUMNS, aligned_to, epsilon, matmul, ratio_or, safe_sqrt
from jaxreg.penalties.base import RIDGE_GRID_RATIO, Face, Penalty, PiecewiseSmooth, soft_threshold
from jaxreg.penalties.posing import Posed, Regularizer
from jaxreg.runtime import known, loops, static_field
from jaxreg.shapes import Number

_MAX_ROOT_STEPS = 100


class GroupLasso(Regularizer):
    """The group lasso. It is posed with a copy of each column for each group that holds it."""

    groups: Groups | None = None
    l1_ratio: Number = 0.0
    group_weights: Array | None = None
    multitask: bool = static_field(False)
    option_names = ("groups", "l1_ratio", "group_weights", "multitask")
    df_is_trace = has_faces = is_built_in = True

    @property
    def joins_outputs(self) -> bool:
        return self.multitask

    @property
    def unverifiable(self) -> tuple[str, str] | None:
        reason = "overlapping groups", "the fit does not say how they share a column"
        return None if self.groups is None or self.groups.columns is None else reason

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        p, dtype, outputs = len(problem.diagonal), problem.diagonal.dtype, problem.yy.shape
        assert self.groups is not None
        (labels, sizes, columns), l1_ratio, group_weights = (
            self.groups,
            self.l1_ratio,
            self.group_weights,
        )
        weights = jnp.sqrt(sizes.astype(dtype)) if group_weights is None else group_weights
        weights = (1 - l1_ratio) * jnp.broadcast_to(weights, sizes.shape)
        l1, stretch, copies = l1_ratio, jnp.ones(len(labels), dtype), jnp.ones(len(labels), dtype)
        if columns is not None:
            problem, copies = (
                problem.columns(columns),
                jnp.zeros(p, dtype).at[columns].add(1)[columns],
            )
        if penalty_factor is not None:
            # Penalising factor·β is penalising the coefficient of the column over its factor. Free
            # columns leave their groups for one more, of weight 0.
            factor = jnp.broadcast_to(penalty_factor, p)[
                slice(None) if columns is None else columns
            ]
            free = factor == 0
            stretch = 1 / jnp.where(free, 1, factor)
            problem = problem.scaled(stretch)
            slope = l1_ratio + jnp.where(sizes == 1, weights, 0)[labels]
            l1 = jnp.tile(jnp.where(free, jnp.where(free, factor, 0) * slope, l1_ratio), outputs)
            labels, weights = jnp.where(free, len(weights), labels), jnp.pad(weights, (0, 1))

        def to_solver(coef: Array) -> Array:
            members = coef.T if columns is None else coef.T[..., columns]
            return (
                members / aligned_to(members, copies * jnp.where(stretch > 0, stretch, 1))
            ).ravel()

        def from_solver(flat: Array) -> Array:
            coef = flat.reshape(len(flat), *outputs, -1)
            if penalty_factor is not None:
                coef *= aligned_to(coef, stretch)
            if columns is not None:
                coef = jnp.zeros((*coef.shape[:-1], p), dtype).at[..., columns].add(coef)
            return jnp.moveaxis(coef, -1, 1)

        may_be_free = penalty_factor is not None or group_weights is not None
        penalty = GroupNorms(jnp.tile(labels, outputs), weights, l1)
        return Posed(problem, penalty, may_be_free, to_solver, from_solver)


class GroupNorms(PiecewiseSmooth):
    """lam · (Σ weights_g·‖β_g‖ + Σ l1_j·|β_j|), over groups that do not overlap.

    Attributes:
        labels: (p,), each coefficient's group, as an integer from 0 to G − 1.
        weights: (G,).
        l1: A scalar or (p,).
    """

    labels: Array
    weights: Array
    l1: Number = 0.0

    def totals(self, values: Array) -> Array:
        """The sum of `values` over each group."""
        if len(values) <= FEW_COLUMNS // 2:
            # Unlike a scatter, this fuses with what computes the values.
            groups = jnp.arange(len(self.weights), dtype=self.labels.dtype)
            terms = jnp.where(self.labels[None] == groups[:, None], values[None], 0)
            return terms.sum(1, values.dtype)
        return jax.ops.segment_sum(values, self.labels, len(self.weights), mode="promise_in_bounds")

    def spread(self, values: Array) -> Array:
        """For each coefficient, its group's element of `values`."""
        return jnp.asarray(values).at[self.labels].get(mode="promise_in_bounds")

    def for_outputs(self, count: int) -> Penalty:
        labels = (
            self.labels[None] + len(self.weights) * np.arange(count, dtype=np.int32)[:, None]
        ).ravel()
        l1 = jnp.tile(self.l1, count) if jnp.ndim(self.l1) else self.l1
        return GroupNorms(labels, jnp.tile(self.weights, count), l1)

    def across(self, count: int, p: int) -> Penalty:
        l1 = jnp.tile(self.l1, count) if jnp.ndim(self.l1) else self.l1
        return GroupNorms(jnp.tile(self.labels, count), self.weights, l1)

    def restricted(self, index: Array) -> "GroupNorms":
        l1 = jnp.asarray(self.l1)[index] if jnp.ndim(self.l1) else self.l1
        return with_fields(self, {"labels": jnp.asarray(self.labels)[index], "l1": l1})

    def pooled(self, values: Array) -> Array:
        return self.spread(self.totals(values))

    def norms(self, values: Array) -> Array:
        """The norm of each group; its derivative at zero is zero."""
        return safe_sqrt(self.totals(values**2))

    @staticmethod
    def kept(norm: Array, threshold: Array) -> Array:
        """The factor by which group soft thresholding multiplies a group."""
        return ratio_or(jnp.maximum(norm - threshold, 0), norm, 0)

    def value(self, coef: Array, lam: Array) -> Array:
        return lam * (matmul(self.weights, self.norms(coef)) + (self.l1 * jnp.abs(coef)).sum())

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        point = soft_threshold(point, step * lam * self.l1)
        threshold = step * lam * self.spread(self.weights)
        return point * self.kept(self.spread(self.norms(point)), threshold)

    def lam_max(self, correlation: Array) -> Array:
        # For each group, ‖soft(c, lam·l1)‖ − lam·weight is convex and falls, so Newton's method
        # climbs to its root from zero.
        def climb(penalty: GroupNorms, size: Array, roots: Array) -> Array:
            excess = jnp.maximum(size - penalty.spread(roots) * penalty.l1, 0)
            norms = penalty.norms(excess)
            slope = ratio_or(penalty.totals(excess * penalty.l1), norms, 0) + penalty.weights
            return roots + ratio_or(norms - roots * penalty.weights, lax.stop_gradient(slope), 0)

        size = jnp.abs(correlation)
        fixed = lax.stop_gradient((self, size))

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            roots, _, steps = state
            higher = climb(*fixed, roots)
            return higher, (higher > roots * (1 + 4 * epsilon(size))).any(), steps + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            _, rising, steps = state
            return rising & (steps < _MAX_ROOT_STEPS)

        start = jnp.zeros(len(self.weights), size.dtype), jnp.bool_(True), jnp.int32(0)
        roots, _, _ = loops.while_loop(unfinished, step, start)

        def last_step(given: tuple[GroupNorms, Array, Array]) -> Array:
            """One more, from just below, carries the derivative."""
            penalty, size, roots = given
            return climb(penalty, size, roots * (1 - 16 * epsilon(size))).max()

        return known(roots.max(), last_step, (self, size, roots))

    def unpenalized(self, coef: Array) -> Array:
        return self.spread(self.weights) + self.l1 == 0

    def face(self, coef: Array, lam: Array) -> Face:
        norms = self.norms(coef)
        reciprocal = ratio_or(1, norms, 0)
        curvature = self.spread(lam * self.weights * reciprocal)
        smooth = self.spread((norms > 0) | (self.weights == 0))
        return Face(
            free=smooth & ((coef != 0) | (self.l1 == 0)),
            anchor=jnp.zeros_like(coef),
            gradient=curvature * coef + lam * self.l1 * jnp.sign(coef),
            curvature=curvature,
            radial=safe_sqrt(curvature) * coef * self.spread(reciprocal),
        )

    def hessian(self, face: Face, index: Array) -> Array:
        assert face.radial is not None
        radial, labels = face.radial[index], jnp.asarray(self.labels)[index]
        within = jnp.where(labels[None] == labels[:, None], radial[None] * radial[:, None], 0)
        return jnp.diag(face.curvature[index]) - within

    def violation(self, coef: Array, correlation: Array, lam: Array) -> Array:
        norms, l1 = self.norms(coef), lam * self.l1
        excess = soft_threshold(correlation, l1)
        kept = jnp.where(norms > 0, 1, self.kept(self.norms(excess), lam * self.weights))
        curvature = self.spread(ratio_or(lam * self.weights, norms, 0))
        smooth = correlation - curvature * coef - l1 * jnp.sign(coef)
        return jnp.abs(jnp.where(coef != 0, smooth, excess * self.spread(kept)))

    def next_kink(self, coef: Array, direction: Array, lam: Array) -> tuple[Array, Array]:
        # A group has reached zero once it has lost all its length along its present direction.
        inward = jnp.where(lam * self.weights > 0, -self.totals(coef * direction), 0)
        group = self.spread(ratio_or(self.totals(coef**2), inward, jnp.inf))
        alone = jnp.where(lam * self.l1 > 0, -jnp.sign(coef) * direction, 0)
        return jnp.minimum(group, ratio_or(jnp.abs(coef), alone, jnp.inf)), jnp.zeros_like(coef)

    def dual(self, correlation: Array, lam: Array) -> tuple[Array, Array]:
        l1 = jnp.broadcast_to(lam * self.l1, correlation.shape).astype(correlation.dtype)
        excess = self.norms(soft_threshold(correlation, l1)) - lam * self.weights
        # A group's feasible set holds a ball of this radius, so growing the set by the factor
        # 1 + excess / radius takes in the correlation.
        radius = lam * self.weights + jax.ops.segment_min(l1, self.labels, len(self.weights))
        factor = jnp.where(excess > 0, radius / (radius + excess), 1).min()
        return factor, jnp.zeros_like(factor)


class RidgedNorms(GroupNorms):
    """The same plus lam · Σ ridge_g·‖β_g‖²/2, with no L1 term: the elastic net of groups."""

    ridge: Number = 0.0

    def value(self, coef: Array, lam: Array) -> Array:
        return super().value(coef, lam) + matmul(self._bend(lam), coef**2) / 2

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        return super().prox(point, lam, step) / (1 + step * self._bend(lam))

    def lam_max(self, correlation: Array) -> Array:
        weights = jnp.where(self.weights > 0, self.weights, RIDGE_GRID_RATIO * self.ridge)
        return ratio_or(self.norms(correlation), weights, 0).max()

    def unpenalized(self, coef: Array) -> Array:
        return self.spread(self.weights + self.ridge) == 0

    def face(self, coef: Array, lam: Array) -> Face:
        face, bend = super().face(coef, lam), self._bend(lam)
        return face._replace(gradient=face.gradient + bend * coef, curvature=face.curvature + bend)

    def violation(self, coef: Array, correlation: Array, lam: Array) -> Array:
        return super().violation(coef, correlation - self._bend(lam) * coef, lam)

    def dual(self, correlation: Array, lam: Array) -> tuple[Array, Array]:
        norms, radius, bend = self.norms(correlation), lam * self.weights, lam * self.ridge
        factor = jnp.where((bend == 0) & (norms > radius), radius / norms, 1).min()
        return factor, ratio_or(jnp.maximum(factor * norms - radius, 0) ** 2, 2 * bend, 0).sum()

    def _bend(self, lam: Array) -> Array:
        return self.spread(lam * self.ridge)

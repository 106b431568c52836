"""The fused lasso: sparse coefficients that are also level between neighbours."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import ratio_or
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.posing import Posed, without_excluded
from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.shapes import Number, Scalar


class Fused(Penalty):
    """lam · (l1_ratio·Σ factor_j·|β_j| + (1 − l1_ratio)·Σ link_j·|β_{j+1} − β_j|).

    `factor` is a scalar or (p,), and `link` a scalar or (p − 1,). Both are finite.
    """

    l1_ratio: Any = 0.5
    factor: Number = 1.0
    link: Number = 1.0
    option_names = ("l1_ratio",)
    is_built_in = True

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        problem, factor = without_excluded(problem, penalty_factor)
        # Constant and excluded columns go to the end, unlinked, so that their neighbours meet.
        order = jnp.argsort(problem.diagonal == 0)
        problem = problem.columns(order)
        link = (problem.diagonal[1:] > 0).astype(problem.n.dtype)
        return Posed(
            problem,
            Fused(self.l1_ratio, jnp.broadcast_to(factor, order.shape)[order], link),
            may_be_free=penalty_factor is not None,
            to_solver=lambda coef: coef[order],
            from_solver=lambda coef: coef[:, jnp.argsort(order)],
        )

    def value(self, coef: Array, lam: Array) -> Array:
        sizes, steps = self.factor * jnp.abs(coef), self.link * jnp.abs(jnp.diff(coef))
        return lam * (self.l1_ratio * sizes.sum() + (1 - self.l1_ratio) * steps.sum())

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        # Which coefficients exceed a level depends only on the slopes at that level. So the
        # positive ones see the L1 term as a plain shift, and the negative ones its opposite.
        shift = step * lam * self.l1_ratio * self.factor
        link = step * lam * (1 - self.l1_ratio) * self.link * jnp.ones_like(point[1:])
        both = jnp.append(point - shift, point + shift)
        up, down = jnp.split(denoise(both, jnp.concatenate([link, 0 * point[:1], link])), 2)
        return jnp.where(up > 0, up, jnp.where(down <= 0, down, 0))

    def lam_max(self, correlation: Array) -> Array:
        """Without an L1 term nothing is zeroed, and this is where all are level instead."""
        level = ratio_or(jnp.abs(jnp.cumsum(correlation)[:-1]), (1 - self.l1_ratio) * self.link, 0)
        zeroes = self.zeroes(correlation != 0)
        return jnp.where(zeroes, Penalty.lam_max(self, correlation), level.max(initial=0))

    def zeroes(self, among: Array) -> Array:
        """Whether any of these coefficients has an L1 term, which in the end zeroes them all."""
        return (among & (self.l1_ratio * self.factor > 0)).any()

    def free_count(self, coef: Array, lam: Scalar) -> Array:
        """The number of runs of equal coefficients, other than those held at zero."""
        joined = (jnp.diff(coef) == 0) & ((1 - self.l1_ratio) * self.link > 0)
        return jnp.count_nonzero((coef != 0) & ~jnp.pad(joined, (1, 0)))


def denoise(values: Array, link: Array) -> Array:
    """The b that minimises ‖b − values‖²/2 + Σ link_j·|b_{j+1} − b_j|.

    The levels are recomputed from where they change, which makes the result differentiable.
    """
    turns = _turns(values, jnp.append(link, 0))[:-1]
    run = jnp.cumsum(jnp.pad(turns != 0, (1, 0)))
    pulled = values + jnp.diff(jnp.pad(turns * link, 1))
    totals, lengths = jax.ops.segment_sum(
        jnp.stack([pulled, jnp.ones_like(pulled)], 1), run, len(run), indices_are_sorted=True
    )[run].T
    return totals / lengths


class _Run(NamedTuple):
    """The run of equal coefficients being extended, and the levels still open to it."""

    turns: Array
    start: Array
    position: Array
    total: Array
    low: Array
    low_at: Array
    high: Array
    high_at: Array


@single_kernel
def _turns(values: Array, radius: Array) -> Array:
    """+1 where the solution rises after an element, −1 where it falls, and 0 elsewhere.

    The solution's cumulative sum is the taut string that stays within `radius` of that of
    `values`. A run is extended until no straight line fits, and then ends where the string bent.
    Every trip advances the position or the start, so there are fewer than p² of them.
    """

    def extend(run: _Run) -> _Run:
        j = run.position
        total, length = run.total + at(values, j), (j + 1 - run.start).astype(values.dtype)
        low, high = (total - at(radius, j)) / length, (total + at(radius, j)) / length
        rises, falls = low > run.high, high < run.low
        ends = rises | falls
        end = jnp.where(rises, run.high_at, jnp.where(falls, run.low_at, j))
        turn = rises.astype(values.dtype) - falls.astype(values.dtype)
        return _Run(
            turns=put(run.turns, end, turn),
            start=jnp.where(ends, end + 1, run.start),
            position=end + 1,
            total=jnp.where(ends, -turn * at(radius, end), total),
            low=jnp.where(ends, -jnp.inf, jnp.maximum(low, run.low)),
            low_at=jnp.where(low >= run.low, j, run.low_at),
            high=jnp.where(ends, jnp.inf, jnp.minimum(high, run.high)),
            high_at=jnp.where(high <= run.high, j, run.high_at),
        )

    first, zero = jnp.int32(0), jnp.zeros((), values.dtype)
    run = _Run(
        jnp.zeros_like(values), first, first, zero, zero - jnp.inf, first, zero + jnp.inf, first
    )
    return loops.while_loop(lambda run: run.position < len(values), extend, run).turns

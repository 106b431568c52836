"""The best subset known of each size, and how far below it another could be.

Every RSS is a share of the null model's. The bounds come from the fit to all columns: a subset that
lacks a column fits no better than all the others together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Problem, RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    exact_fit,
    exceeds,
    half_digits,
    inverse_factor,
    matmul,
    noticeable,
)
from jaxreg.runtime import at, in_turn, loops
from jaxreg.shapes import PerColumn, Scalar
from jaxreg.solvers.subsets.bounds import DROPPED, FIXED, Incumbents, bar_for
from jaxreg.solvers.subsets.branch_and_bound import Search, best_subsets
from jaxreg.solvers.subsets.refit import restricted
from jaxreg.solvers.subsets.swap import Swapped, as_mask
from jaxreg.solvers.subsets.two_way import Criterion


class Floor(NamedTuple):
    """At most the `rss` of all columns, and at most what dropping each one adds to it."""

    rss: Scalar
    costs: PerColumn


class Standing(NamedTuple):
    """For each size from 0 to k: the `subsets` (k + 1, p), their `rss`, and a bound on any other's.

    `lower` equals `rss` where a subset is proven best. Both are infinite for sizes out of reach.
    """

    subsets: Array
    rss: Array
    lower: Array


@in_turn
def floor_of(problem: RowProblem) -> Floor:
    """Zero, unless the columns are independent enough for their inverse to keep half its digits."""
    (A, b), varies = problem.weighted(), problem.diagonal > 0
    y, gram = divide_or_zero(b, jnp.sqrt(problem.yy)), matmul(A.T, A)
    factor = inverse_factor(restricted(gram, varies))
    coef = matmul(matmul(factor, matmul(y, A)), factor)
    inflations, residual = (factor**2).sum(0), y - matmul(A, coef)
    blur = 4 * epsilon(y) * (1 + jnp.sqrt(matmul(coef, coef) * inflations.sum()))
    lengths = jnp.append(jnp.abs(coef) / jnp.sqrt(inflations), jnp.linalg.norm(residual))
    squares = jnp.maximum(lengths - blur, 0) ** 2
    squares = jnp.where(exceeds(gram, varies, 2 * half_digits(y)), squares, 0)
    return Floor(squares[-1], squares[:-1] * (1 - noticeable(y)))


def after_swaps(found: Swapped, free: PerColumn, floor: Floor) -> Standing:
    """What the exchanges have shown. `free` marks the columns that vary and are not forced."""
    rss, base = found.optima.rss, found.forward.base
    sizes = jnp.arange(len(rss), dtype=jnp.int32)
    subsets = jax.vmap(lambda order, size: as_mask(order, size, len(free)))(
        found.optima.orders, sizes
    )
    # Any other subset lacks one of this one's columns, and one of the dearest that overfill it.
    own = jnp.where(subsets & free[None], floor.costs[None], jnp.inf).min(1)
    ranked = -jnp.sort(-jnp.where(free, floor.costs, 0))
    dearest = ranked[jnp.clip(sizes - base, 0, len(free) - 1)]
    # With one free column in or out, a single exchange reaches every other subset.
    adjacent = found.optima.settled & (sizes - base + 1 >= free.sum(dtype=jnp.int32))
    proven = adjacent | (sizes <= base + 1) | (sizes >= found.forward.size)
    proven |= (rss <= exact_fit(rss)) | (rss == jnp.inf)
    lower = jnp.minimum(floor.rss + jnp.maximum(own, dearest), rss)
    return Standing(subsets, rss, jnp.where(proven, rss, lower))


def branch_from(
    start: Standing,
    bars: Array,
    problem: RowProblem,
    floor: Floor,
    forced: np.ndarray,
    max_nodes: Scalar,
    paused: Search | None,
) -> tuple[Standing, Search]:
    """Searches exactly for subsets with an RSS under `bars` (k + 1,), as far as `max_nodes` go."""
    count, p = start.subsets.shape
    is_open = start.lower < bars
    bars = jnp.where(is_open, bar_for(bars), -jnp.inf)
    known = Incumbents(
        jnp.pad(bars, (0, p + 1 - count), constant_values=-jnp.inf),
        jnp.pad(start.subsets, ((0, p + 1 - count), (0, 0))),
    )
    every = jnp.arange(count, dtype=jnp.int32)
    end = best_subsets(problem, every, forced, max_nodes, paused, known).search
    reached = end.best.bars[:count]
    improved = (reached < bars) & (reached > -jnp.inf)
    rss = jnp.where(improved, jnp.maximum(reached - bar_for(jnp.zeros_like(reached)), 0), start.rss)
    lower = jnp.maximum(start.lower, _least_waiting(end, floor, every))
    lower = jnp.where(is_open, jnp.minimum(lower, rss), start.lower)
    return Standing(end.best.subsets[:count], rss, lower), end


def score(criterion: Criterion, problem: Problem, rss: Array) -> Array:
    """The criterion of each size at this `rss` (k + 1,), less that of the null model."""
    charges = criterion.price * jnp.arange(len(rss), dtype=rss.dtype)
    if criterion.noise_variance is not None:
        return problem.n * problem.yy / criterion.noise_variance * (rss - 1) + charges
    # The floor stops a search on an exact fit from chasing the logarithm of round-off.
    return problem.n * jnp.log(jnp.maximum(rss, exact_fit(rss))) + charges


def bars_to_beat(criterion: Criterion, problem: Problem, rss: Array) -> Array:
    """The RSS at which each size would tie with the best of these by the criterion."""
    scores = jnp.where(rss < jnp.inf, score(criterion, problem, rss), jnp.inf)
    leader = jnp.argmin(scores)
    sizes = jnp.arange(len(rss), dtype=rss.dtype)
    saved = criterion.price * (sizes[leader] - sizes) / problem.n
    if criterion.noise_variance is not None:
        bars = rss[leader] + divide_or_zero(saved * criterion.noise_variance, problem.yy)
    else:
        bars = jnp.maximum(rss[leader], exact_fit(rss)) * jnp.exp(saved)
        bars = jnp.where(bars > exact_fit(rss), bars, -jnp.inf)
    return jnp.minimum(bars, rss)


@in_turn
def _least_waiting(search: Search, floor: Floor, sizes: Array) -> Array:
    """A bound for each size on the subsets that the search has yet to reach; infinite if none."""

    def include(place: Scalar, least: Array) -> Array:
        labels = at(search.stack, place)
        dropped = labels == DROPPED
        holds = sizes >= (labels == FIXED).sum(dtype=jnp.int32)
        holds &= sizes <= (~dropped).sum(dtype=jnp.int32)
        bound = floor.rss + jnp.where(dropped, floor.costs, 0).max()
        return jnp.where(holds, jnp.minimum(least, bound), least)

    unbounded = jnp.full(len(sizes), jnp.inf, floor.rss.dtype)
    return loops.fori_loop(jnp.int32(0), search.height, include, unbounded)

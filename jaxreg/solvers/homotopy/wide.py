"""Follows a path on a working set of columns, when there are far more columns than rows.

Each round swaps the most promising columns into the working set, follows the path there for a
stretch, checks some points of the stretch against all columns with one matrix product, and goes on
from the last point that passed. A point that passes is exact whatever happened before it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import in_turn, single_kernel
from jaxreg.core.linalg import matmul
from jaxreg.core.problem import RowProblem
from jaxreg.solvers.homotopy import pivots
from jaxreg.solvers.homotopy.pivots import Point, Stretch, Terms, Variant
from jaxreg.solvers.homotopy.samples import Samples, is_knot

# From λ, coefficients, correlations and RSS / n, each for several points, to their gaps.
Certify = Callable[[Array, Array, Array, Array], Array]

_GRID_CHECKS = 12
_KNOT_CHECKS = 4
_ALL_KNOT_CHECKS = 24


class _WorkingSet(NamedTuple):
    """W slots: the index of each one's column (p if empty), that column (W, n), and a tableau."""

    index: Array
    columns: Array
    tableau: Array

    def take(self, values: Array) -> Array:
        return values.at[..., self.index].get(mode="fill", fill_value=0)


class _Progress(NamedTuple):
    """`point`, `correlation` and `priority` cover all p columns; the lowest priority goes first."""

    working: _WorkingSet
    point: Point
    residual: Array
    correlation: Array
    priority: Array
    stalls: Array
    steps: Array
    samples: Samples


class _Checks(NamedTuple):
    """Points of a stretch in path order: the pivots before each, its λ, and its row of the result.

    A point that is not to be kept has a row past the end.
    """

    pivots: Array
    lams: Array
    rows: Array


def swap_size(rows: int) -> int:
    """How many columns a round brings in."""
    return max(16, min(rows // 3, 64 + rows // 16, 256))


def at_grid(
    problem: RowProblem, terms: Terms, lams: Array, max_steps: Array, certify: Certify
) -> Samples:
    """The lasso at each of `lams`, in any order."""
    order = jnp.argsort(-lams).astype(jnp.int32)
    size, length = len(lams), swap_size(len(problem.X)) * 2 // 3
    batch = min(size, _GRID_CHECKS)

    def upcoming(samples: Samples) -> tuple[Array, Array]:
        position = samples.count + jnp.arange(batch)
        rows = order[jnp.minimum(position, size - 1)]
        return lams[rows], jnp.where(position < size, rows, size)

    def plan(state: _Progress) -> tuple[Array, Array]:
        # After a round without progress, every knot of a short stretch is checked.
        return upcoming(state.samples)[0][-1], jnp.where(state.stalls > 0, _KNOT_CHECKS, length)

    def choose(samples: Samples, stretch: Stretch) -> _Checks:
        values, rows = upcoming(samples)
        reached = values >= stretch.end.lam
        # The last knot before the end matters: where y is fitted exactly, any point passes.
        share = jnp.arange(1, _KNOT_CHECKS + 1)
        knots = jnp.maximum(stretch.count * share // _KNOT_CHECKS, 1)
        knots = jnp.where(share == _KNOT_CHECKS - 1, jnp.maximum(stretch.count - 1, 1), knots)
        checks = _Checks(
            jnp.concatenate([jnp.where(reached, stretch.segment_of(values), stretch.count), knots]),
            jnp.concatenate([jnp.maximum(values, stretch.end.lam), stretch.lams[knots]]),
            jnp.concatenate([jnp.where(reached, rows, size), jnp.full(_KNOT_CHECKS, size)]),
        )
        rank = jnp.lexsort((-checks.lams, checks.pivots))
        return jax.tree.map(lambda leaf: leaf[rank], checks)

    samples = _trace(problem, terms, "lasso", size, size, length, max_steps, plan, choose, certify)
    return samples._replace(lams=lams, finished=samples.count >= size)


def at_knots(
    problem: RowProblem,
    terms: Terms,
    variant: Variant,
    knots: int,
    wanted: Array | int,
    max_steps: Array,
) -> Samples:
    """At least the first `wanted` knots, with room for `knots`."""
    length = min(_ALL_KNOT_CHECKS, swap_size(len(problem.X)))

    def plan(state: _Progress) -> tuple[Array, Array]:
        return jnp.zeros_like(state.point.lam), jnp.int32(length)

    def choose(samples: Samples, stretch: Stretch) -> _Checks:
        kept = is_knot(stretch, variant)
        index = jnp.minimum(jnp.arange(1, length + 1), stretch.count)
        rows = jnp.where(kept, samples.count + jnp.cumsum(kept) - 1, knots)
        return _Checks(index, stretch.lams[index], jnp.minimum(rows, knots))

    samples = _trace(problem, terms, variant, knots, wanted, length, max_steps, plan, choose, None)
    return samples._replace(finished=samples.lams[jnp.maximum(samples.count - 1, 0)] == 0)


@in_turn
def _trace(
    problem: RowProblem,
    terms: Terms,
    variant: Variant,
    size: int,
    wanted: Array | int,
    length: int,
    max_steps: Array,
    plan: Callable[[_Progress], tuple[Array, Array]],
    choose: Callable[[Samples, Stretch], _Checks],
    certify: Certify | None,
) -> Samples:
    (rows, p), dtype = problem.X.shape, problem.X.dtype
    terms, factor = pivots.unit_terms(terms, problem.diagonal)
    root, noise = jnp.sqrt(problem.w), pivots.round_off(problem.yy)

    def columns_of(index: Array) -> Array:
        return problem.X[:, index].T * root * factor[index, None]

    def advance(state: _Progress) -> _Progress:
        working = _swap(state, swap_size(rows), columns_of)
        start = state.point._replace(
            coef=working.take(state.point.coef), place=working.take(state.point.place)
        )
        stop, limit = plan(state)
        stretch = single_kernel(pivots.follow)(
            working.tableau,
            jax.tree.map(working.take, terms),
            start,
            working.take(state.correlation),
            stop=stop,
            limit=limit,
            noise=noise,
            length=length,
            variant=variant,
        )

        checks = choose(state.samples, stretch)
        at_end = (checks.pivots == stretch.count)[:, None]
        inside = stretch.coef_at(jnp.minimum(checks.pivots, stretch.count - 1), checks.lams)
        coefs = jnp.where(at_end, stretch.end.coef, inside)
        residuals = state.residual - matmul(coefs - start.coef, working.columns)
        raw_correlations = matmul(residuals * root, problem.X)
        correlations = raw_correlations * factor
        slacks = _slack(terms, state.point.place, checks.lams[:, None], correlations)
        passed, priority = _judge(
            state, working, stretch, checks, slacks, terms, correlations, noise
        )

        full = jnp.broadcast_to(state.point.coef, (len(coefs), p))
        full = full.at[:, working.index].set(coefs, mode="drop", unique_indices=True)
        kept = jnp.where(jnp.arange(len(coefs)) < passed, checks.rows, size)
        samples = state.samples._replace(
            coef=state.samples.coef.at[kept].set(full * factor, mode="drop"),
            lams=state.samples.lams.at[kept].set(checks.lams, mode="drop"),
            steps=state.samples.steps.at[kept].set(
                state.steps + checks.pivots.astype(jnp.int32), mode="drop"
            ),
            count=state.samples.count + (kept < size).sum(dtype=jnp.int32),
        )
        if certify is not None and samples.gap is not None and samples.mean_square is not None:
            squares = (residuals**2).sum(1)
            gaps = certify(checks.lams, full * factor, raw_correlations, squares)
            samples = samples._replace(
                gap=samples.gap.at[kept].set(gaps, mode="drop"),
                mean_square=samples.mean_square.at[kept].set(squares, mode="drop"),
            )

        def last_passed(values: Array, otherwise: Array | int) -> Array:
            return jnp.where(passed > 0, values[jnp.maximum(passed - 1, 0)], otherwise)

        taken = last_passed(checks.pivots, 0).astype(jnp.int32)
        point = Point(
            lam=last_passed(checks.lams, state.point.lam),
            coef=last_passed(full, state.point.coef),
            place=state.point.place.at[working.index].set(stretch.places[taken], mode="drop"),
            floor=stretch.end.floor,
        )
        at_zero = stretch.finished & (taken == stretch.count) & (stop == 0) & (certify is None)
        return _Progress(
            working=working._replace(tableau=stretch.swept(working.tableau, taken)),
            point=point,
            residual=last_passed(residuals, state.residual),
            correlation=last_passed(correlations, state.correlation),
            priority=priority,
            stalls=jnp.where(passed > 0, 0, state.stalls + 1),
            steps=state.steps + jnp.maximum(taken, 1),
            samples=samples._replace(finished=at_zero),
        )

    def unfinished(state: _Progress) -> Array:
        done = state.samples.finished | (state.samples.count >= wanted)
        return ~done & (state.steps < max_steps) & (state.stalls < _MAX_STALLS)

    slots = min(rows + swap_size(rows), p)
    correlation, point = problem.xy * factor, pivots.origin(factor)
    strength = jnp.abs(correlation) / jnp.maximum(terms.weight, jnp.finfo(dtype).tiny)
    state = _Progress(
        working=_WorkingSet(
            index=p + jnp.arange(slots, dtype=jnp.int32),
            columns=jnp.zeros((slots, rows), dtype),
            tableau=jnp.zeros((slots, slots), dtype),
        ),
        point=point,
        residual=problem.y * root,
        correlation=correlation,
        priority=_finite32(-jnp.log(strength)),
        stalls=jnp.int32(0),
        steps=jnp.int32(0),
        samples=Samples(
            coef=jnp.zeros((size, p), dtype),
            lams=jnp.zeros(size, dtype),
            steps=jnp.zeros(size, jnp.int32),
            count=jnp.int32(0),
            finished=jnp.asarray(False),
            gap=None if certify is None else jnp.full(size, jnp.inf, dtype),
            mean_square=None if certify is None else jnp.full(size, problem.yy),
        ),
    )
    return loops.while_loop(unfinished, advance, state).samples


_MAX_STALLS = 8


def _finite32(values: Array) -> Array:
    """XLA's fast top-k is for float32, and infinity is kept for columns that are not to be had."""
    return jnp.clip(jnp.nan_to_num(values, nan=1e30), -1e30, 1e30).astype(jnp.float32)


def _swap(state: _Progress, count: int, columns_of: Callable[[Array], Array]) -> _WorkingSet:
    """Replaces the `count` least promising inactive columns with the most promising others."""
    old = state.working
    active = jnp.abs(old.take(state.point.place)) == 1
    priority = state.priority.at[old.index].get(mode="fill", fill_value=jnp.inf)
    slots = lax.top_k(jnp.where(active, -jnp.inf, priority), count)[1]
    staying = old.index.at[slots].set(len(state.priority))
    index = lax.top_k(-state.priority.at[staying].set(jnp.inf, mode="drop"), count)[1]

    new = columns_of(index)
    columns = old.columns.at[slots].set(new, unique_indices=True)
    products = matmul(new, columns.T)
    with_active = jnp.where(active, products, 0)
    rows = jnp.where(active, 0, products) - matmul(with_active, old.tableau)
    corner = products[:, slots] - matmul(with_active, rows.T)
    rows = rows.at[:, slots].set(corner, unique_indices=True)
    tableau = old.tableau.at[:, slots].set(rows.T, unique_indices=True)
    return _WorkingSet(
        index=old.index.at[slots].set(index),
        columns=columns,
        tableau=tableau.at[slots].set(rows, unique_indices=True),
    )


def _slack(terms: Terms, place: Array, lam: Array, correlation: Array) -> Array:
    """How far each correlation is inside the interval that its place allows."""
    reach = lam * terms.weight
    high, low = jnp.where(place < 0, -reach, reach), jnp.where(place > 0, reach, -reach)
    if terms.lower is not None and terms.upper is not None:
        high = jnp.where((place == 2) | ((place == 0) & (terms.upper == 0)), jnp.inf, high)
        low = jnp.where((place == -2) | ((place == 0) & (terms.lower == 0)), -jnp.inf, low)
    return jnp.minimum(high - correlation, correlation - low)


def _judge(
    state: _Progress,
    working: _WorkingSet,
    stretch: Stretch,
    checks: _Checks,
    slacks: Array,
    terms: Terms,
    correlations: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """How many of the checked points hold for all columns, and each column's new priority."""
    inside = _slack(
        jax.tree.map(working.take, terms),
        stretch.places[checks.pivots],
        checks.lams[:, None],
        working.take(correlations),
    )
    # A copy of an active column is off by as much as the active ones are.
    allowed = noise + 4 * jnp.maximum(-inside.min(1), 0)
    outside = jnp.ones(slacks.shape[1], bool).at[working.index].set(False, mode="drop")
    worst = jnp.where(outside, slacks, jnp.inf).min(1)
    fails = (worst < -allowed) & (checks.lams < pivots.origin(noise).lam)
    passed = jnp.where(fails.any(), jnp.argmax(fails), len(fails)).astype(jnp.int32)

    here, ahead = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(fails) - 1)
    at_start = _slack(terms, state.point.place, state.point.lam, state.correlation)
    before = jnp.maximum(jnp.where(passed > 0, slacks[here], at_start), 0)
    after = slacks[ahead]
    # Columns that broke the next point go first, in the order in which they would have entered.
    broke = outside & (after < -allowed[ahead])
    nearness = jnp.abs(after) / jnp.maximum(noise, jnp.finfo(noise.dtype).tiny)
    return passed, _finite32(jnp.where(broke, after / (before - after), nearness))

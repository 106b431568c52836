"""Follows a path on a working set of columns, when there are far more columns than rows.

Each round swaps the most promising columns into the working set, follows the path there for a
stretch, checks some points of the stretch against all columns with one matrix product, and goes on
from the last point that passed. A point that passes is exact whatever happened before it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import matmul
from jaxreg.runtime import in_turn, largest_magnitude, loops, single_kernel
from jaxreg.solvers.homotopy import pivots, walks
from jaxreg.solvers.homotopy.pivots import Point, Stretch, Terms, Variant
from jaxreg.solvers.homotopy.samples import Samples, is_knot
from jaxreg.solvers.homotopy.working_set import WorkingSet, gaps_from_inside, slack, swap_size

_GRID_CHECKS = 12
_KNOT_CHECKS = 4
_ALL_KNOT_CHECKS = 24
_MAX_STALLS = 8
_DRIFT = 16
_THROWN = 100


class _Progress(NamedTuple):
    """`point`, `correlation` and `priority` cover all p columns; the lowest priority goes first."""

    working: WorkingSet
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


class _Plan(NamedTuple):
    """What is wanted of the path.

    Attributes:
        size, wanted: The rows of the result, and how many of them must be filled.
        length: The most segments in a stretch.
        reach: Gives the λ at which the next stretch stops, and its most segments.
        choose: Gives the points of a stretch to check.
        on_grid: Whether the result is a grid, which gets gaps, and not knots.
    """

    size: int
    wanted: Array | int
    length: int
    reach: Callable[[_Progress], tuple[Array, Array]]
    choose: Callable[[Samples, Stretch], _Checks]
    on_grid: bool


class _Context(NamedTuple):
    """What no round changes. `factor` gives each column unit length, and `terms` are for that."""

    problem: RowProblem
    terms: Terms
    factor: Array
    variant: Variant
    plan: _Plan


class _Points(NamedTuple):
    """At each check: the working set's coefficients, the residual, and X' times it."""

    checks: _Checks
    coefs: Array
    residuals: Array
    products: Array


def at_grid(problem: RowProblem, terms: Terms, lams: Array, max_steps: Array) -> Samples:
    """The lasso at each of `lams`, in any order."""
    order = jnp.argsort(-lams).astype(jnp.int32)
    size, length = len(lams), swap_size(len(problem.w)) * 2 // 3
    batch = min(size, _GRID_CHECKS)

    def upcoming(samples: Samples) -> tuple[Array, Array]:
        position = samples.filled + jnp.arange(batch, dtype=jnp.int32)
        rows = order[jnp.minimum(position, size - 1)]
        return lams[rows], jnp.where(position < size, rows, size)

    def reach(state: _Progress) -> tuple[Array, Array]:
        # After a round without progress, every knot of a short stretch is checked.
        return upcoming(state.samples)[0][-1], jnp.where(state.stalls > 0, _KNOT_CHECKS, length)

    def choose(samples: Samples, stretch: Stretch) -> _Checks:
        values, rows = upcoming(samples)
        reached = values >= stretch.end.lam
        # The last knot before the end matters: where y is fitted exactly, any point passes.
        share = jnp.arange(1, _KNOT_CHECKS + 1, dtype=jnp.int32)
        knots = jnp.maximum(stretch.followed * share // _KNOT_CHECKS, 1)
        knots = jnp.where(share == _KNOT_CHECKS - 1, jnp.maximum(stretch.followed - 1, 1), knots)
        checks = _Checks(
            jnp.concatenate(
                [jnp.where(reached, stretch.segment_of(values), stretch.followed), knots]
            ),
            jnp.concatenate([jnp.maximum(values, stretch.end.lam), stretch.lams[knots]]),
            jnp.concatenate([jnp.where(reached, rows, size), jnp.full(_KNOT_CHECKS, size)]),
        )
        rank = jnp.lexsort((-checks.lams, checks.pivots))
        return jax.tree.map(lambda leaf: leaf[rank], checks)

    plan = _Plan(size, size, length, reach, choose, on_grid=True)
    samples = _trace(problem, terms, "lasso", plan, max_steps)
    return samples._replace(lams=lams, finished=samples.filled >= size)


def at_knots(
    problem: RowProblem,
    terms: Terms,
    variant: Variant,
    knots: int,
    wanted: Array | int,
    max_steps: Array,
) -> Samples:
    """At least the first `wanted` knots, with room for `knots`."""
    length = min(_ALL_KNOT_CHECKS, swap_size(len(problem.w)))

    def reach(state: _Progress) -> tuple[Array, Array]:
        return jnp.zeros_like(state.point.lam), jnp.int32(length)

    def choose(samples: Samples, stretch: Stretch) -> _Checks:
        kept = is_knot(stretch, variant)
        index = jnp.minimum(jnp.arange(1, length + 1, dtype=jnp.int32), stretch.followed)
        rows = jnp.where(kept, samples.filled + jnp.cumsum(kept, dtype=jnp.int32) - 1, knots)
        return _Checks(index, stretch.lams[index], jnp.minimum(rows, knots))

    plan = _Plan(knots, wanted, length, reach, choose, on_grid=False)
    samples = _trace(problem, terms, variant, plan, max_steps)
    return samples._replace(finished=samples.lams[jnp.maximum(samples.filled - 1, 0)] == 0)


@in_turn
def _trace(
    problem: RowProblem, terms: Terms, variant: Variant, plan: _Plan, max_steps: Array
) -> Samples:
    terms, factor = pivots.unit_terms(terms, problem.diagonal)
    context = _Context(problem, terms, factor, variant, plan)
    (rows, p), dtype = problem.design.shape, problem.n.dtype
    correlation = problem.xy * factor
    state = _Progress(
        working=WorkingSet.empty(rows, p, dtype),
        point=pivots.origin(factor),
        residual=problem.y * jnp.sqrt(problem.w),
        correlation=correlation,
        priority=jnp.log(terms.weight) - jnp.log(jnp.abs(correlation)),
        stalls=jnp.int32(0),
        steps=jnp.int32(0),
        samples=Samples(
            coef=jnp.zeros((plan.size, p), dtype),
            lams=jnp.zeros(plan.size, dtype),
            steps=jnp.zeros(plan.size, jnp.int32),
            filled=jnp.int32(0),
            finished=jnp.asarray(False),
            gap=jnp.full(plan.size, jnp.inf, dtype) if plan.on_grid else None,
            mean_square=jnp.full(plan.size, problem.yy) if plan.on_grid else None,
        ),
    )

    def unfinished(state: _Progress) -> Array:
        done = state.samples.finished | (state.samples.filled >= plan.wanted)
        return ~done & (state.steps < max_steps) & (state.stalls < _MAX_STALLS)

    return loops.while_loop(unfinished, functools.partial(_round, context), state).samples


def _round(context: _Context, state: _Progress) -> _Progress:
    problem, terms, factor, variant, plan = context
    root, before = jnp.sqrt(problem.w), state.point
    working = state.working.swapped(
        before.place,
        state.priority,
        lambda index: problem.design.picked(index) * root[None] * factor[index, None],
    )
    if not plan.on_grid:
        # A grid can hand a model over to another solver. Knots have none, so they recover here.
        working = loops.cond(
            _has_drifted(context, state), lambda: working.rebuilt(before.place), lambda: working
        )
    start = before._replace(coef=working.take(before.coef), place=working.take(before.place))
    stop, limit = plan.reach(state)
    stretch = single_kernel(walks.follow)(
        working.tableau,
        jax.tree.map(working.take, terms),
        start,
        working.take(state.correlation),
        stop=stop,
        limit=limit,
        noise=pivots.round_off(problem.yy),
        length=plan.length,
        variant=variant,
    )

    checks = plan.choose(state.samples, stretch)
    coefs = stretch.coef_at(jnp.minimum(checks.pivots, stretch.followed - 1), checks.lams)
    coefs = jnp.where((checks.pivots == stretch.followed)[:, None], stretch.end.coef, coefs)
    residuals = state.residual[None] - matmul(coefs - start.coef[None], working.columns)
    # The barriers keep XLA from fusing anything into the product, which halves its speed.
    products = lax.optimization_barrier(
        problem.design.correlations(lax.optimization_barrier(residuals * root[None]))
    )
    points = _Points(checks, coefs, residuals, products)
    passed, excess, priority = _judge(context, state, working, stretch, points)
    samples = _keep(context, state, working, points, passed, excess)

    def last_passed(values: Array, otherwise: Array | int) -> Array:
        return jnp.where(passed > 0, values[jnp.maximum(passed - 1, 0)], otherwise)

    taken = last_passed(checks.pivots, 0).astype(jnp.int32)
    ended = stretch.finished & (taken == stretch.followed) & (not plan.on_grid)
    return _Progress(
        working=working._replace(tableau=stretch.swept(working.tableau, taken)),
        point=Point(
            lam=last_passed(checks.lams, before.lam),
            coef=working.put(before.coef, last_passed(coefs, start.coef)),
            place=working.put(before.place, stretch.places[taken]),
            floor=stretch.end.floor,
        ),
        residual=last_passed(residuals, state.residual),
        correlation=last_passed(products * factor[None], state.correlation),
        priority=priority,
        stalls=jnp.where(passed > 0, 0, state.stalls + 1),
        steps=state.steps + jnp.maximum(taken, 1),
        samples=samples._replace(finished=ended),
    )


def _has_drifted(context: _Context, state: _Progress) -> Array:
    """Whether the active columns' correlations, which should equal λ, show a worn tableau."""
    lam, _, place, _ = state.point
    error = jnp.abs(state.correlation - lam * place * context.terms.weight)
    allowed = _DRIFT * pivots.round_off(context.problem.yy)
    return ((jnp.abs(place) == 1) & (error > allowed)).any()


def _judge(
    context: _Context, state: _Progress, working: WorkingSet, stretch: Stretch, points: _Points
) -> tuple[Array, Array, Array]:
    """How many points hold for all columns, the worst excess at each, and the new priorities."""
    terms, factor, (pivots_before, lams, _) = context.terms, context.factor, points.checks
    noise, place = pivots.round_off(context.problem.yy), state.point.place
    inside = slack(
        jax.tree.map(working.take, terms),
        stretch.places[pivots_before],
        lams[:, None],
        working.take(points.products) * working.take(factor)[None],
    )
    # A copy of an active column is off by as much as the active ones are.
    allowed = noise + 4 * jnp.maximum(-inside.min(1), 0)
    outside = working.put(jnp.ones(len(place), bool), False)
    slacks = slack(terms, place, lams[:, None], points.products * factor[None])
    excess = largest_magnitude(jnp.where(outside[None] & (slacks < 0), -slacks, 0))
    fails = (excess > allowed) & (lams < pivots.origin(noise).lam)
    if not context.plan.on_grid:
        # Near λ = 0 a pivot on round-off can throw the model far off. The path ends before it.
        least = pivots.negligible(context.problem.yy)
        fails |= (lams * terms.weight.max() <= least) & ~(-inside.min(1) <= _THROWN * least)
    passed = jnp.where(fails.any(), jnp.argmax(fails), len(fails)).astype(jnp.int32)

    here, ahead = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(fails) - 1)
    lam = jnp.where(passed > 0, lams[here], state.point.lam)
    correlation = jnp.where(passed > 0, points.products[here] * factor, state.correlation)
    before = jnp.maximum(slack(terms, place, lam, correlation), 0)
    after = slack(terms, place, lams[ahead], points.products[ahead] * factor)
    # Columns that broke the next point go first, in the order in which they would have entered.
    broke = outside & (after < -allowed[ahead])
    order = -1 / jnp.maximum(before / (before - after), float(jnp.finfo(jnp.float32).eps))
    return passed, excess, jnp.where(broke, order, jnp.abs(after) / noise)


def _keep(
    context: _Context,
    state: _Progress,
    working: WorkingSet,
    points: _Points,
    passed: Array,
    excess: Array,
) -> Samples:
    """Writes the points that passed into the result."""
    problem, terms, factor, variant, plan = context
    samples, checks = state.samples, points.checks
    rows = jnp.where(jnp.arange(len(excess), dtype=jnp.int32) < passed, checks.rows, plan.size)

    def written(array: Array, values: Array) -> Array:
        return array.at[rows].set(values.astype(array.dtype), mode="drop")

    coef = samples.coef
    if terms.lower is not None or variant == "stagewise":
        # Only here can a column outside the working set have a coefficient.
        coef = written(coef, state.point.coef * factor)
    inside = points.coefs * working.take(factor)[None]
    samples = samples._replace(
        coef=coef.at[rows[:, None], working.members].set(inside, mode="drop"),
        lams=written(samples.lams, checks.lams),
        steps=written(samples.steps, state.steps + checks.pivots),
        filled=samples.filled + (rows < plan.size).sum(dtype=jnp.int32),
    )
    if samples.gap is None or samples.mean_square is None:
        return samples
    squares = (points.residuals**2).sum(1)
    gap = gaps_from_inside(
        jax.tree.map(working.take, terms),
        checks.lams,
        points.coefs,
        working.take(points.products) * working.take(factor)[None],
        squares,
        problem.yy,
        terms.weight.min(),
        excess,
    )
    if terms.lower is None:
        # A pivot on round-off can strand a coefficient outside, where the result would lack it.
        gap = jnp.where(working.put(state.point.coef != 0, False).any(), jnp.inf, gap)
    return samples._replace(
        gap=written(samples.gap, gap), mean_square=written(samples.mean_square, squares)
    )

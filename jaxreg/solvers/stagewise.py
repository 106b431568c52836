"""Forward stagewise regression: FS (ESL 3.3.3) and FS_ε (Algorithm 3.4)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import GramProblem, Problem
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import argmax_magnitude, at, loops, on_accelerator, put, single_kernel

# An accelerator waits on the host at each test of a loop's condition.
_STEPS_BETWEEN_TESTS = 32


class Rule(NamedTuple):
    """How to step and when to stop.

    Attributes:
        step_size: ε, or None to step by the simple regression coefficient.
        tol: The path ends when no column's correlation with the residual, measured against the
            norm of y, is above this.
        max_iter: The most steps to take.
    """

    step_size: Array | None
    tol: Array
    max_iter: Array


class Stages(NamedTuple):
    """Models on the path, with the steps taken and the L1 distance travelled to reach them."""

    coef: Array
    steps: Array
    arc_length: Array
    reached: Array


class _Walk(NamedTuple):
    """A point on the path. The next step adds `move` to `column`; `move` is 0 at the end."""

    coef: Array
    correlations: Array
    steps: Array
    arc_length: Array
    size: Array
    column: Array
    move: Array


class _Cache(NamedTuple):
    """The Gram matrix's `rows` for the `columns` met last. The path keeps returning to them."""

    rows: Array
    columns: Array
    oldest: Array

    def slot(self, column: Array) -> Array:
        """Where the column's row is, or −1."""
        slots = jnp.arange(len(self.columns), dtype=jnp.int32)
        return jnp.where(self.columns == column, slots, -1).max()

    def added(self, column: Array, row: Array) -> "_Cache":
        """The cache with this row in place of the oldest."""
        rows, columns = put(self.rows, self.oldest, row), put(self.columns, self.oldest, column)
        return _Cache(rows, columns, (self.oldest + 1) % len(columns))


def path_end(problem: Problem, rule: Rule) -> Stages:
    """The last model. It has not `reached` the end if the steps ran out first."""
    ends = stages_at(problem, rule, jnp.full(1, jnp.inf, problem.diagonal.dtype), "step")
    return Stages(*(part[0] for part in ends))


def stages_at_fractions(problem: Problem, rule: Rule, fractions: Array) -> Stages:
    """The models at these `fractions` (L,) of the path's whole L1 arc length."""
    end = path_end(problem, rule)
    # Most of the steps go into the last hundredth, so the end is not walked to twice.
    at_end = fractions >= 1
    stages = stages_at(problem, rule, jnp.where(at_end, 0, fractions * end.arc_length), "arc")
    return Stages(
        coef=jnp.where(at_end[:, None], end.coef[None], stages.coef),
        steps=jnp.where(at_end, end.steps, stages.steps),
        arc_length=jnp.where(at_end, end.arc_length, stages.arc_length),
        reached=end.reached | (fractions == 0),
    )


def stages_at(problem: Problem, rule: Rule, targets: Array, measure: str) -> Stages:
    """The last model whose `measure` is within each of `targets` (L,), in one walk.

    The measure is "step", "arc" (L1 arc length) or "size" (non-zero coefficients). A target that
    falls inside a step takes that part of it.
    """
    if len(targets) == 1:
        return _walk_through(problem, rule, targets, measure)
    order = jnp.argsort(targets)
    stages = _walk_through(problem, rule, targets[order], measure)
    places = jnp.argsort(order)
    return Stages(*(part[places] for part in stages))


@single_kernel
def _walk_through(problem: Problem, rule: Rule, targets: Array, measure: str) -> Stages:
    diagonal, dtype = problem.diagonal, problem.diagonal.dtype
    floor = rule.tol * jnp.sqrt(problem.yy) * jnp.sqrt(diagonal)
    reciprocal = divide_or_zero(1, diagonal)
    if rule.step_size is None:
        priority = jnp.sqrt(reciprocal)
    else:
        # Below this a step overshoots by so much that the RSS rises, and the path would oscillate.
        floor = jnp.maximum(floor, rule.step_size * diagonal / 2 * (1 + rule.tol))
        priority = jnp.ones_like(diagonal)

    def next_step(correlations: Array) -> tuple[Array, Array]:
        strength = jnp.abs(correlations)
        column = argmax_magnitude(jnp.where(strength > floor, strength * priority, 0))
        correlation = at(correlations, column)
        if rule.step_size is None:
            move = correlation * at(reciprocal, column)
        else:
            move = jnp.sign(correlation) * rule.step_size
        return column, jnp.where(jnp.abs(correlation) > at(floor, column), move, 0)

    def position(walk: _Walk) -> tuple[Array, Array]:
        """The measure at this point, and what the next step adds to it."""
        if measure == "step":
            return walk.steps.astype(dtype), jnp.ones((), dtype)
        if measure == "arc":
            return walk.arc_length, jnp.abs(walk.move)
        return walk.size, (at(walk.coef, walk.column) == 0).astype(dtype)

    def is_short_of(walk: _Walk, target: Array) -> Array:
        here, stride = position(walk)
        return (walk.move != 0) & (here + stride <= target)

    def step(walk: _Walk, move: Array, gram_row: Array) -> _Walk:
        before = at(walk.coef, walk.column)
        after = before + move
        if rule.step_size is not None:
            # A coefficient that has walked back to zero must not keep the round-off of its trip.
            after = jnp.round(after / rule.step_size) * rule.step_size
        correlations = walk.correlations - move * gram_row
        return _Walk(
            put(walk.coef, walk.column, after),
            correlations,
            walk.steps + (move != 0).astype(jnp.int32),
            walk.arc_length + jnp.abs(move),
            walk.size + (after != 0).astype(dtype) - (before != 0).astype(dtype),
            *next_step(correlations),
        )

    def walk_to(
        state: tuple[_Walk, _Cache | None], target: Array
    ) -> tuple[tuple[_Walk, _Cache | None], Stages]:
        def unfinished(walk: _Walk) -> Array:
            return is_short_of(walk, target) & (walk.steps < rule.max_iter)

        walk, cache = _repeat(problem, step, unfinished, *state)
        here, stride = position(walk)
        reached = ~is_short_of(walk, target)
        share = jnp.where(reached, jnp.clip(divide_or_zero(target - here, stride), 0, 1), 0)
        part = share * walk.move
        coef = put(walk.coef, walk.column, at(walk.coef, walk.column) + part)
        return (walk, cache), Stages(coef, walk.steps, walk.arc_length + jnp.abs(part), reached)

    xy, zero = problem.xy, jnp.zeros((), dtype)
    start = _Walk(jnp.zeros_like(xy), xy, jnp.int32(0), zero, zero, *next_step(xy))
    return loops.scan(walk_to, (start, _empty_cache(problem)), targets)[1]


def _repeat(
    problem: Problem,
    step: Callable[[_Walk, Array, Array], _Walk],
    unfinished: Callable[[_Walk], Array],
    walk: _Walk,
    cache: _Cache | None,
) -> tuple[_Walk, _Cache | None]:
    """Takes `step(walk, move, gram_row)` for as long as the walk is `unfinished`."""
    if cache is not None:
        return _repeat_from_cache(problem, step, unfinished, walk, cache)

    def one(walk: _Walk, move: Array | None = None) -> _Walk:
        return step(walk, walk.move if move is None else move, _gram_row(problem, walk.column))

    def block(walk: _Walk) -> _Walk:
        return loops.fori_loop(
            0, _STEPS_BETWEEN_TESTS, lambda _, w: one(w, jnp.where(unfinished(w), w.move, 0)), walk
        )

    return loops.while_loop(unfinished, block if on_accelerator() else one, walk), None


def _repeat_from_cache(
    problem: Problem,
    step: Callable[[_Walk, Array, Array], _Walk],
    unfinished: Callable[[_Walk], Array],
    walk: _Walk,
    cache: _Cache,
) -> tuple[_Walk, _Cache]:
    def run(state: tuple[_Walk, _Cache]) -> tuple[_Walk, _Cache]:
        walk, cache = state
        # A loop of at most one trip, since a conditional would copy the cache.
        cache = loops.while_loop(
            lambda cache: cache.slot(walk.column) < 0,
            lambda cache: cache.added(walk.column, _gram_row(problem, walk.column)),
            cache,
        )
        walk = loops.while_loop(
            lambda walk: unfinished(walk) & (cache.slot(walk.column) >= 0),
            lambda walk: step(walk, walk.move, at(cache.rows, cache.slot(walk.column))),
            walk,
        )
        return walk, cache

    return loops.while_loop(lambda state: unfinished(state[0]), run, (walk, cache))


def _empty_cache(problem: Problem) -> _Cache | None:
    if isinstance(problem, GramProblem) or on_accelerator():
        return None
    slots, p = min(problem.design.shape), len(problem.diagonal)
    return _Cache(
        jnp.zeros((slots, p), problem.n.dtype), jnp.full(slots, -1, jnp.int32), jnp.int32(0)
    )


def _gram_row(problem: Problem, column: Array) -> Array:
    if isinstance(problem, GramProblem):
        return at(problem.gram, column)
    return problem.design.correlations(problem.design.column(column) * problem.w)

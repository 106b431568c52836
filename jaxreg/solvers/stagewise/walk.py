"""Walks the path, and keeps the models at given points on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import GramProblem, Problem
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import at, loops, on_accelerator, put, single_kernel
from jaxreg.solvers.stagewise.blocks import Tape, walk_in_blocks
from jaxreg.solvers.stagewise.steps import Chooser, Rule, Stages, Walk, gram_row_of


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
    return _end_and_tape(problem, rule)[0]


def _end_and_tape(problem: Problem, rule: Rule) -> tuple[Stages, Tape | None]:
    ends, tape = _walk(problem, rule, jnp.full(1, jnp.inf, problem.diagonal.dtype), "step", None)
    return Stages(*(part[0] for part in ends)), tape


def stages_at_fractions(problem: Problem, rule: Rule, fractions: Array) -> Stages:
    """The models at these `fractions` (L,) of the path's whole L1 arc length."""
    end, tape = _end_and_tape(problem, rule)
    # Most of the steps go into the last hundredth, so the end is not walked to twice.
    at_end = fractions >= 1
    stages, _ = _walk(problem, rule, jnp.where(at_end, 0, fractions * end.arc_length), "arc", tape)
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
    return _walk(problem, rule, targets, measure, None)[0]


def _walk(
    problem: Problem, rule: Rule, targets: Array, measure: str, tape: Tape | None
) -> tuple[Stages, Tape | None]:
    if on_accelerator():
        return walk_in_blocks(problem, rule, targets, measure, tape)
    if len(targets) == 1:
        return _walk_through(problem, rule, targets, measure), None
    order = jnp.argsort(targets)
    stages = _walk_through(problem, rule, targets[order], measure)
    places = jnp.argsort(order)
    return Stages(*(part[places] for part in stages)), None


@single_kernel
def _walk_through(problem: Problem, rule: Rule, targets: Array, measure: str) -> Stages:
    chooser, dtype = Chooser.of(problem, rule), problem.diagonal.dtype
    xy, zero = problem.xy, jnp.zeros((), dtype)
    start = Walk(jnp.zeros_like(xy), xy, jnp.int32(0), zero, zero, *chooser.next_step(xy))

    def position(walk: Walk) -> tuple[Array, Array]:
        """The measure at this point, and what the next step adds to it."""
        if measure == "step":
            return walk.steps.astype(dtype), jnp.ones((), dtype)
        if measure == "arc":
            return walk.arc_length, jnp.abs(walk.move)
        return walk.size, (at(walk.coef, walk.column) == 0).astype(dtype)

    def is_short_of(walk: Walk, target: Array) -> Array:
        here, stride = position(walk)
        return (walk.move != 0) & (here + stride <= target)

    def step(walk: Walk, move: Array, gram_row: Array) -> Walk:
        before = at(walk.coef, walk.column)
        after = chooser.rounded(before + move)
        correlations = walk.correlations - move * gram_row
        return Walk(
            put(walk.coef, walk.column, after),
            correlations,
            walk.steps + (move != 0).astype(jnp.int32),
            walk.arc_length + jnp.abs(move),
            walk.size + (after != 0).astype(dtype) - (before != 0).astype(dtype),
            *chooser.next_step(correlations),
        )

    def walk_to(
        state: tuple[Walk, _Cache | None], target: Array
    ) -> tuple[tuple[Walk, _Cache | None], Stages]:
        def unfinished(walk: Walk) -> Array:
            return is_short_of(walk, target) & (walk.steps < rule.max_iter)

        walk, cache = _repeat(problem, step, unfinished, *state)
        here, stride = position(walk)
        reached = ~is_short_of(walk, target)
        share = jnp.where(reached, jnp.clip(divide_or_zero(target - here, stride), 0, 1), 0)
        part = share * walk.move
        coef = put(walk.coef, walk.column, at(walk.coef, walk.column) + part)
        return (walk, cache), Stages(coef, walk.steps, walk.arc_length + jnp.abs(part), reached)

    return loops.scan(walk_to, (start, _empty_cache(problem)), targets)[1]


def _repeat(
    problem: Problem,
    step: Callable[[Walk, Array, Array], Walk],
    unfinished: Callable[[Walk], Array],
    walk: Walk,
    cache: _Cache | None,
) -> tuple[Walk, _Cache | None]:
    """Takes `step(walk, move, gram_row)` for as long as the walk is `unfinished`."""
    if cache is not None:
        return _repeat_from_cache(problem, step, unfinished, walk, cache)

    def one(walk: Walk) -> Walk:
        return step(walk, walk.move, gram_row_of(problem, walk.column))

    return loops.while_loop(unfinished, one, walk), None


def _repeat_from_cache(
    problem: Problem,
    step: Callable[[Walk, Array, Array], Walk],
    unfinished: Callable[[Walk], Array],
    walk: Walk,
    cache: _Cache,
) -> tuple[Walk, _Cache]:
    def run(state: tuple[Walk, _Cache]) -> tuple[Walk, _Cache]:
        walk, cache = state
        # A loop of at most one trip, since a conditional would copy the cache.
        cache = loops.while_loop(
            lambda cache: cache.slot(walk.column) < 0,
            lambda cache: cache.added(walk.column, gram_row_of(problem, walk.column)),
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
    if isinstance(problem, GramProblem):
        return None
    slots, p = min(problem.design.shape), len(problem.diagonal)
    return _Cache(
        jnp.zeros((slots, p), problem.n.dtype), jnp.full(slots, -1, jnp.int32), jnp.int32(0)
    )

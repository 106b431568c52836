"""Forward stagewise regression: FS (ESL 3.3.3) and FS_ε (Algorithm 3.4)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import at, put, single_kernel
from jaxreg.core.linalg import divide_or_zero, matmul
from jaxreg.core.problem import GramProblem, Problem
from jaxreg.core.strategy import on_accelerator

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
        column = lax.argmax(jnp.where(strength > floor, strength * priority, 0), 0, jnp.int32)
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

    def step(walk: _Walk, move: Array) -> _Walk:
        before = at(walk.coef, walk.column)
        after = before + move
        if rule.step_size is not None:
            # A coefficient that has walked back to zero must not keep the round-off of its trip.
            after = jnp.round(after / rule.step_size) * rule.step_size
        correlations = walk.correlations - move * _gram_row(problem, walk.column)
        return _Walk(
            put(walk.coef, walk.column, after),
            correlations,
            walk.steps + (move != 0).astype(jnp.int32),
            walk.arc_length + jnp.abs(move),
            walk.size + (after != 0).astype(dtype) - (before != 0).astype(dtype),
            *next_step(correlations),
        )

    def walk_to(walk: _Walk, target: Array) -> tuple[_Walk, Stages]:
        def unfinished(walk: _Walk) -> Array:
            return is_short_of(walk, target) & (walk.steps < rule.max_iter)

        def advance(walk: _Walk) -> _Walk:
            if not on_accelerator():
                return step(walk, walk.move)
            return loops.fori_loop(
                0,
                _STEPS_BETWEEN_TESTS,
                lambda _, w: step(w, jnp.where(unfinished(w), w.move, 0)),
                walk,
            )

        walk = loops.while_loop(unfinished, advance, walk)
        here, stride = position(walk)
        reached = ~is_short_of(walk, target)
        share = jnp.where(reached, jnp.clip(divide_or_zero(target - here, stride), 0, 1), 0)
        part = share * walk.move
        coef = put(walk.coef, walk.column, at(walk.coef, walk.column) + part)
        return walk, Stages(coef, walk.steps, walk.arc_length + jnp.abs(part), reached)

    xy, zero = problem.xy, jnp.zeros((), dtype)
    start = _Walk(jnp.zeros_like(xy), xy, jnp.int32(0), zero, zero, *next_step(xy))
    return loops.scan(walk_to, start, targets)[1]


def _gram_row(problem: Problem, column: Array) -> Array:
    if isinstance(problem, GramProblem):
        return at(problem.gram, column)
    return matmul(at(problem.X, column, axis=1) * problem.w, problem.X)

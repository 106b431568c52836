"""Follows a path on the whole Gram matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import matmul, resolution
from jaxreg.runtime import in_turn, loops, on_accelerator, single_kernel
from jaxreg.shapes import PyTree
from jaxreg.solvers.homotopy import pivots, walks
from jaxreg.solvers.homotopy.pivots import Point, Stretch, Terms, Variant
from jaxreg.solvers.homotopy.samples import Samples, is_knot


class _Progress(NamedTuple):
    tableau: Array
    point: Point
    steps: Array
    samples: Samples


class Route(NamedTuple):
    """A way to follow a path on unit columns.

    Attributes:
        tableau: What is carried from one stretch to the next, at the start.
        advance: `(tableau, point, stop, limit) -> (tableau, stretch)`, of at most `limit` segments.
    """

    tableau: PyTree
    advance: Callable[[Any, Point, Array, Array], tuple[Any, Stretch]]


def by_sweeps(problem: Any, terms: Terms, factor: Array, variant: Variant) -> Route:
    """Sweeps the Gram matrix."""
    gram, xy = problem.gram * factor[None] * factor[:, None], problem.xy * factor
    length = _stretch_length(len(xy))

    @single_kernel
    def follow(tableau: Array, point: Point, stop: Array, limit: Array) -> Stretch:
        return walks.follow(
            tableau,
            terms,
            point,
            xy - matmul(gram, point.coef),
            stop=stop,
            limit=jnp.minimum(length, limit),
            noise=pivots.round_off(problem.yy),
            length=length,
            variant=variant,
        )

    def advance(tableau: Array, *where: Any) -> tuple[Array, Stretch]:
        stretch = follow(tableau, *where)
        sweep = functools.partial(stretch.swept, tableau, stretch.followed)
        if on_accelerator():
            return sweep(), stretch
        # A small path is one stretch, and this product would take as long as its knots.
        return loops.cond(stretch.finished, lambda: tableau, sweep), stretch

    return Route(gram, advance)


def at_grid(
    problem: Problem,
    terms: Terms,
    lams: Array,
    max_steps: Array,
    route: Callable[..., Route] = by_sweeps,
) -> Samples:
    """The lasso at each of `lams`, in any order."""

    def collect(samples: Samples, stretch: Stretch, steps: Array) -> Samples:
        segments = stretch.segment_of(lams)
        # A later stretch overwrites the values that this one has not reached.
        below = (lams < stretch.lams[0] * (1 - resolution(lams))) | (steps == 0)
        return samples._replace(
            coef=jnp.where(below[:, None], stretch.coef_at(segments, lams), samples.coef),
            steps=jnp.where(below, steps + segments, samples.steps),
        )

    empty = _no_samples(problem, len(lams))._replace(lams=lams, filled=jnp.int32(len(lams)))
    return _trace(
        route, problem, terms, "lasso", lams.min(), max_steps, collect, empty, lambda _: False
    )


def at_knots(
    problem: Problem,
    terms: Terms,
    variant: Variant,
    knots: int,
    wanted: Array | int,
    max_steps: Array,
    route: Callable[..., Route] = by_sweeps,
) -> Samples:
    """At least the first `wanted` knots, with room for `knots`."""

    def collect(samples: Samples, stretch: Stretch, steps: Array) -> Samples:
        kept = is_knot(stretch, variant)
        rows = jnp.where(kept, samples.filled + jnp.cumsum(kept, dtype=jnp.int32) - 1, knots)
        return samples._replace(
            coef=samples.coef.at[rows].set(stretch.coefs[1:], mode="drop"),
            lams=samples.lams.at[rows].set(stretch.lams[1:], mode="drop"),
            filled=samples.filled + kept.sum(dtype=jnp.int32),
        )

    stop, empty = jnp.zeros_like(problem.yy), _no_samples(problem, knots)
    samples = _trace(
        route,
        problem,
        terms,
        variant,
        stop,
        max_steps,
        collect,
        empty,
        lambda s: s.filled >= wanted,
    )
    return samples._replace(
        filled=jnp.minimum(samples.filled, knots),
        finished=samples.finished & (samples.filled <= knots),
    )


def _no_samples(problem: Problem, size: int) -> Samples:
    coef = jnp.zeros((size, len(problem.xy)), problem.xy.dtype)
    return Samples(coef, coef[:, 0], jnp.zeros(size, jnp.int32), jnp.int32(0), jnp.asarray(False))


def _stretch_length(p: int) -> int:
    """Longer stretches update the tableau less often, but read more for each row of it."""
    return min(p + p // 2 + 2, max(48, min(p // 12, 128)))


@in_turn
def _trace(
    route: Callable[..., Route],
    problem: Problem,
    terms: Terms,
    variant: Variant,
    stop: Array,
    max_steps: Array,
    collect: Callable[[Samples, Stretch, Array], Samples],
    empty: Samples,
    is_full: Callable[[Samples], Array | bool],
) -> Samples:
    terms, factor = pivots.unit_terms(terms, problem.diagonal)
    first, follow = route(problem, terms, factor, variant)

    def advance(state: _Progress) -> _Progress:
        tableau, stretch = follow(state.tableau, state.point, stop, max_steps - state.steps)
        return _Progress(
            tableau=tableau,
            point=stretch.end,
            steps=state.steps + stretch.followed,
            samples=collect(state.samples, stretch, state.steps)._replace(
                finished=stretch.finished
            ),
        )

    def unfinished(state: _Progress) -> Array:
        return ~(state.samples.finished | is_full(state.samples)) & (state.steps < max_steps)

    start = _Progress(first, pivots.origin(factor), jnp.int32(0), empty)
    samples = loops.while_loop(unfinished, advance, start).samples
    return samples._replace(coef=samples.coef * factor[None])

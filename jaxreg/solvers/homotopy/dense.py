"""Follows a path on the whole Gram matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import loops
from jaxreg.core.kernels import in_turn, single_kernel
from jaxreg.core.linalg import matmul
from jaxreg.core.problem import GramProblem
from jaxreg.solvers.homotopy import pivots
from jaxreg.solvers.homotopy.pivots import Point, Stretch, Terms, Variant
from jaxreg.solvers.homotopy.samples import Samples, is_knot


class _Progress(NamedTuple):
    tableau: Array
    point: Point
    steps: Array
    samples: Samples


def at_grid(problem: GramProblem, terms: Terms, lams: Array, max_steps: Array) -> Samples:
    """The lasso at each of `lams`, in any order."""

    def collect(samples: Samples, stretch: Stretch, steps: Array) -> Samples:
        segments = stretch.segment_of(lams)
        # A later stretch overwrites the values that this one has not reached.
        below = (lams < stretch.lams[0] * (1 - pivots.tie(lams))) | (steps == 0)
        return samples._replace(
            coef=jnp.where(below[:, None], stretch.coef_at(segments, lams), samples.coef),
            steps=jnp.where(below, steps + segments, samples.steps),
        )

    empty = _no_samples(problem, len(lams))._replace(lams=lams, filled=jnp.int32(len(lams)))
    return _trace(problem, terms, "lasso", lams.min(), max_steps, collect, empty, lambda _: False)


def at_knots(
    problem: GramProblem,
    terms: Terms,
    variant: Variant,
    knots: int,
    wanted: Array | int,
    max_steps: Array,
) -> Samples:
    """At least the first `wanted` knots, with room for `knots`."""

    def collect(samples: Samples, stretch: Stretch, steps: Array) -> Samples:
        kept = is_knot(stretch, variant)
        rows = jnp.where(kept, samples.filled + jnp.cumsum(kept) - 1, knots)
        return samples._replace(
            coef=samples.coef.at[rows].set(stretch.coefs[1:], mode="drop"),
            lams=samples.lams.at[rows].set(stretch.lams[1:], mode="drop"),
            filled=samples.filled + kept.sum(dtype=jnp.int32),
        )

    stop, empty = jnp.zeros_like(problem.yy), _no_samples(problem, knots)
    samples = _trace(
        problem, terms, variant, stop, max_steps, collect, empty, lambda s: s.filled >= wanted
    )
    return samples._replace(
        filled=jnp.minimum(samples.filled, knots),
        finished=samples.finished & (samples.filled <= knots),
    )


def _no_samples(problem: GramProblem, size: int) -> Samples:
    coef = jnp.zeros((size, len(problem.xy)), problem.xy.dtype)
    return Samples(coef, coef[:, 0], jnp.zeros(size, jnp.int32), jnp.int32(0), jnp.asarray(False))


def _stretch_length(p: int) -> int:
    """Longer stretches update the tableau less often, but read more for each row of it."""
    return min(p + p // 2 + 2, max(48, min(p // 12, 128)))


@in_turn
def _trace(
    problem: GramProblem,
    terms: Terms,
    variant: Variant,
    stop: Array,
    max_steps: Array,
    collect: Callable[[Samples, Stretch, Array], Samples],
    empty: Samples,
    is_full: Callable[[Samples], Array | bool],
) -> Samples:
    terms, factor = pivots.unit_terms(terms, problem.diagonal)
    gram, xy = problem.gram * factor * factor[:, None], problem.xy * factor
    length = _stretch_length(len(xy))

    @single_kernel
    def follow(state: _Progress) -> Stretch:
        return pivots.follow(
            state.tableau,
            terms,
            state.point,
            xy - matmul(gram, state.point.coef),
            stop=stop,
            limit=jnp.minimum(length, max_steps - state.steps),
            noise=pivots.round_off(problem.yy),
            length=length,
            variant=variant,
        )

    def advance(state: _Progress) -> _Progress:
        stretch = follow(state)
        return _Progress(
            tableau=stretch.swept(state.tableau, stretch.followed),
            point=stretch.end,
            steps=state.steps + stretch.followed,
            samples=collect(state.samples, stretch, state.steps)._replace(
                finished=stretch.finished
            ),
        )

    def unfinished(state: _Progress) -> Array:
        return ~(state.samples.finished | is_full(state.samples)) & (state.steps < max_steps)

    start = _Progress(gram, pivots.origin(xy), jnp.int32(0), empty)
    samples = loops.while_loop(unfinished, advance, start).samples
    return samples._replace(coef=samples.coef * factor)

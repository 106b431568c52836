"""Takes a stretch of pivots: in one tight loop on a CPU, and in fixed trips on an accelerator."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxreg.linalg import (
    matmul,
)
from jaxreg.runtime import (
    at,
    loops,
    on_accelerator,
    put,
    put_in_step,
)
from jaxreg.solvers.homotopy.pivots import Knot, Point, Segment, Stretch, Terms, Variant, next_knot


class _Walk(NamedTuple):
    """`uncleared` marks the variables that have not pivoted in this stretch.

    `vectors` are the stretch's, with what later pivots have cleared set to zero.
    """

    segment: Segment
    uncleared: Array
    vectors: Array
    stretch: Stretch


class _Tally(NamedTuple):
    """An accelerator's walk, all in floats. `last` is each variable's latest pivot, from 1."""

    coef: Array
    place: Array
    lam: Array
    inverse: Array
    vector: Array
    at_zero: Array
    slope: Array
    diagonal: Array
    last: Array
    floor: Array
    followed: Array
    finished: Array

    @classmethod
    def of(cls, segment: Segment, **rest: Array) -> "_Tally":
        (lam, coef, place, floor), at_zero, slope, diagonal = segment
        lines = {"at_zero": at_zero, "slope": slope, "diagonal": diagonal}
        return cls(coef, place, lam, floor=floor, **lines, **rest)

    @property
    def segment(self) -> Segment:
        start = Point(self.lam, self.coef, self.place, self.floor)
        return Segment(start, self.at_zero, self.slope, self.diagonal)


def follow(
    tableau: Array,
    terms: Terms,
    start: Point,
    correlation: Array,
    *,
    stop: Array,
    limit: Array,
    noise: Array,
    length: int,
    variant: Variant,
) -> Stretch:
    """Follows at most `limit` ≤ `length` segments from `start` toward λ = `stop`.

    `correlation` is X'(y − Xβ) at the start, computed from the data. The first segment is built
    from it, which removes whatever drift the coefficients had gathered.
    """
    active = jnp.abs(start.place) == 1
    diagonal = tableau.reshape(-1)[:: len(tableau) + 1]

    def through_tableau(values: Array) -> Array:
        return matmul(tableau, jnp.where(active, values, 0))

    first = Segment(
        start,
        at_zero=jnp.where(active, start.coef, correlation) - through_tableau(correlation),
        slope=-through_tableau(start.place * terms.weight),
        diagonal=diagonal,
    )
    pivot = functools.partial(next_knot, terms=terms, stop=stop, noise=noise, variant=variant)
    if on_accelerator():
        return _in_fixed_trips(pivot, tableau, first, limit, length)

    def unfinished(walk: _Walk) -> Array:
        return ~walk.stretch.finished & (walk.stretch.followed < limit)

    step = functools.partial(_step, pivot, tableau)
    return loops.while_loop(unfinished, step, _first_walk(first, length)).stretch


def follow_one(
    start: Point,
    terms: Terms,
    at_zero: Array,
    slope: Array,
    diagonal: Array,
    *,
    stop: Array,
    noise: Array,
    variant: Variant,
) -> Stretch:
    """One segment, given as in `_Walk`. `diagonal` is 0 for a dependent column."""
    # With pivots of 1 and no rows to read, the step takes the caller's word on dependence.
    walk = _first_walk(Segment(start, at_zero, slope, jnp.sign(diagonal)), 1)
    nothing = jnp.zeros((len(diagonal),) * 2, diagonal.dtype)
    pivot = functools.partial(next_knot, terms=terms, stop=stop, noise=noise, variant=variant)
    return _step(pivot, nothing, walk).stretch


def _first_walk(segment: Segment, length: int) -> _Walk:
    start, diagonal = segment.start, segment.diagonal

    def records(first: Array) -> Array:
        return put(jnp.zeros((length + 1, *first.shape), first.dtype), 0, first)

    stretch = Stretch(
        followed=jnp.int32(0),
        finished=jnp.asarray(False),
        end=start,
        lams=records(start.lam),
        coefs=records(start.coef),
        places=records(start.place),
        vectors=jnp.zeros((length, len(diagonal)), diagonal.dtype),
        inverses=jnp.zeros(length, diagonal.dtype),
    )
    return _Walk(segment, jnp.ones_like(diagonal), stretch.vectors, stretch)


def _step(pivot: Callable[..., Knot], tableau: Array, walk: _Walk) -> _Walk:
    stretch = walk.stretch

    def row_of(k: Array) -> Array:
        row = at(tableau, k) * walk.uncleared * at(walk.uncleared, k)
        return row - matmul(at(walk.vectors, k, axis=1) * stretch.inverses, walk.vectors)

    after, finished, k, moves, vector, inverse = pivot(walk.segment, row_of)
    column = jnp.where(moves, 0, at(walk.vectors, k, axis=1))[:, None]
    vectors = lax.dynamic_update_slice_in_dim(
        walk.vectors, column, k, 1, allow_negative_indices=False
    )
    count, end = stretch.followed + 1, after.start
    changes = (jnp.arange(len(vector), dtype=jnp.int32) == k) & moves
    return _Walk(
        after,
        uncleared=jnp.where(changes, 0, walk.uncleared),
        vectors=put(vectors, stretch.followed, vector),
        stretch=Stretch(
            followed=count,
            finished=finished,
            end=end,
            lams=put(stretch.lams, count, end.lam),
            coefs=put(stretch.coefs, count, end.coef),
            places=put(stretch.places, count, end.place),
            vectors=put(stretch.vectors, stretch.followed, vector),
            inverses=put(stretch.inverses, stretch.followed, inverse),
        ),
    )


def _in_fixed_trips(
    pivot: Callable[..., Knot], tableau: Array, first: Segment, limit: Array, length: int
) -> Stretch:
    """Never waits on the host. Once the stretch has ended, each further knot repeats the last.

    Each array that is written costs a kernel, so the state is one array, whose head is the record.
    """
    p, dtype = len(tableau), tableau.dtype
    zeros, zero = jnp.zeros(p, dtype), jnp.zeros((), dtype)
    blank = {"inverse": zero, "vector": zeros, "last": zeros, "followed": zero, "finished": zero}
    start, unpack = ravel_pytree(_Tally.of(first, **blank))
    rows, head = jnp.arange(length + 1, dtype=dtype), 3 * p + 2

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        old, records = unpack(state[0]), state[1]

        def row_of(k: Array) -> Array:
            last, own = old.last, at(old.last, k)
            column = jnp.where(rows >= own, at(records, 2 * p + 2 + k) * records[2 * p + 1], 0)
            updates = jnp.where(rows[None] >= last[:, None], column[None] * records[-p:], 0)
            return jnp.where((last == 0) & (own == 0), at(tableau, k), 0) - updates.sum(1)

        ended = (old.finished > 0) | (old.followed >= limit.astype(dtype))
        knot = pivot(old.segment, row_of, ended=ended)
        changes = (jnp.arange(p, dtype=jnp.int32) == knot.k) & knot.moves
        new = _Tally.of(
            knot.after,
            inverse=knot.inverse,
            vector=knot.vector,
            last=jnp.where(changes, old.followed + 1, old.last),
            followed=jnp.where(ended, old.followed, old.followed + 1),
            finished=jnp.where(ended, old.finished, knot.finished.astype(dtype)),
        )
        packed = lax.optimization_barrier(ravel_pytree(new)[0])
        return (packed, put_in_step(records, row, packed[:head], 1)), None

    records = jnp.pad(start[:head, None], ((0, 0), (0, length)))
    with jax.named_scope("knots"):
        packed, records = loops.scan(step, (start, records), jnp.arange(1, length + 1))[0]
    coefs, places, lams, inverses, vectors = jnp.split(records.T, np.cumsum([p, p, 1, 1]), axis=1)
    end = unpack(packed)
    ending = end.followed.astype(jnp.int32), end.finished > 0, end.segment.start
    return Stretch(*ending, lams[:, 0], coefs, places, vectors[1:], inverses[1:, 0])

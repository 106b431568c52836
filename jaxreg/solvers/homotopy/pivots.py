"""Follows a piecewise-linear path from knot to knot with the sweep operator.

The tableau is the Gram matrix G swept on the active set A: it holds −G_AA⁻¹, the regressions of
the other columns on A, and what A leaves of their products. A variable enters or leaves by one
rank-one update. The updates of a stretch of knots are kept as vectors and applied together, by one
matrix product, so a knot costs only the one row that it reads.

Columns have unit length here, which makes every threshold relative.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    half_digits,
    matmul,
    rank_tolerance,
    remnant,
    resolution,
)
from jaxreg.runtime import (
    argmax_magnitude,
    at,
    loops,
    on_accelerator,
    put,
    put_in_step,
)

Variant = Literal["lar", "lasso", "stagewise"]


class Terms(NamedTuple):
    """The penalty λ Σ weight·|β| and, if there are any, the bounds lower ≤ 0 ≤ upper."""

    weight: Array
    lower: Array | None = None
    upper: Array | None = None


class Point(NamedTuple):
    """A point on the path.

    Attributes:
        lam: Its λ.
        coef: Its coefficients.
        place: For each variable, ±1 if it is active, by its sign; 0 if it is held at zero (for
            FS₀, wherever it stopped); ±2 if it is held at a bound.
        floor: A column counts as dependent when the active ones leave no more of it than this.
    """

    lam: Array
    coef: Array
    place: Array
    floor: Array


class Stretch(NamedTuple):
    """Up to M consecutive segments. Knot 0 is the start; knot i + 1 follows pivot i.

    Attributes:
        followed: How many segments were followed.
        finished: Whether the last one reached the λ that was asked for.
        end: The last knot.
        lams, coefs, places: (M + 1, ...), each knot.
        vectors, inverses: Pivot i clears its variable's row and column of the tableau, then
            subtracts inverses[i] · vectors[i] vectors[i]'. The inverse is 0 if nothing pivoted.
    """

    followed: Array
    finished: Array
    end: Point
    lams: Array
    coefs: Array
    places: Array
    vectors: Array
    inverses: Array

    def segment_of(self, lams: Array) -> Array:
        """The segment that holds each λ. One that ties with a knot belongs to the segment above."""
        above = (self.lams[1:] * (1 - resolution(lams)))[None] > lams[:, None]
        return jnp.minimum(above.sum(1, dtype=jnp.int32), self.followed - 1)

    def coef_at(self, segments: Array, lams: Array) -> Array:
        """The coefficients at each λ, within its segment."""
        top, bottom = self.lams[segments], self.lams[segments + 1]
        share = jnp.clip(divide_or_zero(lams - bottom, top - bottom), 0, 1)[:, None]
        first, last = self.coefs[segments], self.coefs[segments + 1]
        return jnp.where((lams >= top)[:, None], first, last + share * (first - last))

    def swept(self, tableau: Array, pivots: Array) -> Array:
        """The tableau after this many of the pivots."""
        # With an integer index, LLVM fails to compile this for AVX-512 under JAX 0.12.1.
        index = jnp.arange(len(self.inverses), dtype=tableau.dtype)[:, None]
        done = index < pivots.astype(index.dtype)
        last = jnp.where(done & (self.places[1:] != self.places[:-1]), index, -1).max(0)
        vectors = jnp.where(done & (index >= last[None]), self.vectors, 0)
        kept = jnp.where((last < 0)[None] & (last < 0)[:, None], tableau, 0)
        return kept - matmul(vectors.T * self.inverses[None], vectors)


class _Segment(NamedTuple):
    """From `start` on, `at_zero − λ·slope` is an active coefficient or an inactive correlation."""

    start: Point
    at_zero: Array
    slope: Array
    diagonal: Array


class _Knot(NamedTuple):
    """The segment after a knot, and the pivot there: on `k` if it `moves`, as in `Stretch`."""

    after: _Segment
    finished: Array
    k: Array
    moves: Array
    vector: Array
    inverse: Array


class _Walk(NamedTuple):
    """`uncleared` marks the variables that have not pivoted in this stretch.

    `vectors` are the stretch's, with what later pivots have cleared set to zero.
    """

    segment: _Segment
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
    def of(cls, segment: _Segment, **rest: Array) -> "_Tally":
        (lam, coef, place, floor), at_zero, slope, diagonal = segment
        lines = {"at_zero": at_zero, "slope": slope, "diagonal": diagonal}
        return cls(coef, place, lam, floor=floor, **lines, **rest)

    @property
    def segment(self) -> _Segment:
        start = Point(self.lam, self.coef, self.place, self.floor)
        return _Segment(start, self.at_zero, self.slope, self.diagonal)


def origin(like: Array) -> Point:
    """The empty model, at a λ so large that only unpenalised variables can enter."""
    huge = jnp.asarray(jnp.finfo(like.dtype).max / 4, like.dtype)
    zeros = jnp.zeros_like(like)
    return Point(huge, zeros, zeros, jnp.asarray(rank_tolerance(like), like.dtype))


def unit_terms(terms: Terms, diagonal: Array) -> tuple[Terms, Array]:
    """The terms for columns of unit length, and each column's factor: 0 if it may not enter."""
    usable = (diagonal > 0) & jnp.isfinite(terms.weight)
    length = jnp.sqrt(jnp.where(usable, diagonal, 1))
    lower, upper = (None if bound is None else bound * length for bound in terms[1:])
    weight = jnp.where(usable, terms.weight, 1) / length
    return Terms(weight, lower, upper), jnp.where(usable, 1 / length, 0)


def round_off(yy: Array) -> Array:
    """A correlation or coefficient this small cannot be told from zero."""
    return 16 * epsilon(yy) * jnp.sqrt(yy)


def negligible(yy: Array) -> Array:
    """A path whose correlations have fallen this far counts as finished."""
    return remnant(yy) * jnp.sqrt(yy)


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

    first = _Segment(
        start,
        at_zero=jnp.where(active, start.coef, correlation) - through_tableau(correlation),
        slope=-through_tableau(start.place * terms.weight),
        diagonal=diagonal,
    )
    pivot = functools.partial(_pivot, terms=terms, stop=stop, noise=noise, variant=variant)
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
    walk = _first_walk(_Segment(start, at_zero, slope, jnp.sign(diagonal)), 1)
    nothing = jnp.zeros((len(diagonal),) * 2, diagonal.dtype)
    pivot = functools.partial(_pivot, terms=terms, stop=stop, noise=noise, variant=variant)
    return _step(pivot, nothing, walk).stretch


def _first_walk(segment: _Segment, length: int) -> _Walk:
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


def _step(pivot: Callable[..., _Knot], tableau: Array, walk: _Walk) -> _Walk:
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
    pivot: Callable[..., _Knot], tableau: Array, first: _Segment, limit: Array, length: int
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


def _limits(terms: Terms, place: Array) -> tuple[Array, Array]:
    """The interval in which an active lasso coefficient moves. A free one may cross zero."""
    lower = -jnp.inf if terms.lower is None else terms.lower
    upper = jnp.inf if terms.upper is None else terms.upper
    sign = jnp.where(terms.weight == 0, 0, place)
    return jnp.where(sign > 0, 0 * place, lower), jnp.where(sign < 0, 0 * place, upper)


def _events(segment: _Segment, terms: Terms, noise: Array, variant: Variant) -> tuple[Array, Array]:
    """The λ at which each variable next changes its place, 0 for never, and its direction."""
    lam, _, place, floor = segment.start
    active = jnp.abs(place) == 1
    # How far outside its place each variable would be if this segment went on to λ = 0.
    if variant == "lasso":
        overshoot = segment.at_zero - jnp.clip(segment.at_zero, *_limits(terms, place))
    elif variant == "stagewise":
        overshoot = jnp.where(segment.slope * place < 0, lam * segment.slope, 0)
    else:
        overshoot = jnp.zeros_like(place)
    overshoot = jnp.where(active, overshoot, segment.at_zero)
    direction = jnp.sign(overshoot)
    may_enter = segment.diagonal > floor
    if terms.lower is not None and terms.upper is not None:
        room = jnp.where(direction > 0, terms.upper > 0, terms.lower < 0)
        may_enter &= jnp.where(place == 0, room, place * direction < 0)
    rate = segment.slope + jnp.where(active, 0, (place + direction) * terms.weight)
    event = jnp.where(direction * rate > 0, overshoot / rate, lam)
    # Ties become exact, so that the first of them pivots: Murty's rule, which cannot cycle.
    # FS₀ meets a tie at each knot, in every variable that it has just stopped.
    closeness = half_digits(lam) if variant == "stagewise" else resolution(lam)
    event = jnp.where(event >= lam * (1 - closeness), lam, event)
    return jnp.where((jnp.abs(overshoot) > noise) & (active | may_enter), event, 0), direction


def _pivot(
    segment: _Segment,
    row_of: Callable[[Array], Array],
    terms: Terms,
    stop: Array,
    noise: Array,
    variant: Variant,
    ended: Array | None = None,
) -> _Knot:
    """Goes to the segment's end, unless the walk has `ended`. `row_of` reads the tableau."""
    before = segment.start
    events, directions = _events(segment, terms, noise, variant)
    k = argmax_magnitude(events)
    finished = at(events, k) * (1 - resolution(stop)) <= stop
    lam = jnp.where(finished, stop, at(events, k))
    if ended is not None:
        finished, lam = finished | ended, jnp.where(ended, before.lam, lam)

    active, is_k = jnp.abs(before.place) == 1, jnp.arange(len(events), dtype=jnp.int32) == k
    place_k, weight_k, pivot = at(before.place, k), at(terms.weight, k), at(segment.diagonal, k)
    direction, enters = at(directions, k), jnp.abs(place_k) != 1
    coef = jnp.where(
        active & (lam < before.lam), segment.at_zero - lam * segment.slope, before.coef
    )
    if variant == "lasso":
        coef = jnp.where(is_k & active & ~finished, direction * jnp.inf, coef)
        coef = jnp.where(active, jnp.clip(coef, *_limits(terms, before.place)), coef)

    row = row_of(k)
    # A pivot's round-off grows with the squared length of its regression.
    doubt = rank_tolerance(row) * (1 + jnp.where(active, row * row, 0).sum())
    dependent = enters & (pivot <= doubt) & ~finished
    moves = ~finished & ~dependent
    inverse = jnp.where(moves, 1 / pivot, 0)

    new_place = place_k + direction
    if terms.lower is not None:
        new_place = jnp.where(~enters & (weight_k == 0), 2 * direction, new_place)
    held, pull = at(coef, k), jnp.where(enters, new_place, place_k) * weight_k
    shift = (at(segment.at_zero, k) - jnp.where(enters, 0, held)) * inverse
    turn = (at(segment.slope, k) + jnp.where(enters, pull, 0)) * inverse
    changes = is_k & moves
    end = Point(
        lam=lam,
        coef=coef,
        place=jnp.where(changes, new_place, before.place),
        floor=jnp.where(dependent, jnp.maximum(before.floor, doubt), before.floor),
    )
    after = _Segment(
        end,
        at_zero=jnp.where(
            changes, jnp.where(enters, held + shift, -shift), segment.at_zero - row * shift
        ),
        slope=jnp.where(changes, jnp.where(enters, turn, -pull - turn), segment.slope - row * turn),
        diagonal=jnp.where(changes, -inverse, segment.diagonal - row * row * inverse),
    )
    vector = jnp.where(is_k, jnp.where(enters, -1, 1), row)
    return _Knot(after, finished, k, moves, vector, inverse)

"""Follows a piecewise-linear path from knot to knot with the sweep operator.

The tableau is the Gram matrix G swept on the active set A: it holds −G_AA⁻¹, the regressions of
the other columns on A, and what A leaves of their products. A variable enters or leaves by one
rank-one update. The updates of a stretch of knots are kept as vectors and applied together, by one
matrix product, so a knot costs only the one row that it reads.

Columns have unit length here, which makes every threshold relative.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    half_digits,
    matmul,
    rank_tolerance,
    remnant,
    resolution,
)
from jaxreg.runtime import argmax_magnitude, at, loops, on_accelerator, put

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


class _Walk(NamedTuple):
    """Along a segment, `at_zero − λ·slope` is an active coefficient or an inactive correlation.

    `uncleared` marks the variables that have not pivoted in this stretch, and `vectors` are the
    stretch's, with what later pivots have cleared set to zero.
    """

    at_zero: Array
    slope: Array
    diagonal: Array
    uncleared: Array
    vectors: Array
    stretch: Stretch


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

    walk = _first_walk(
        start,
        at_zero=jnp.where(active, start.coef, correlation) - through_tableau(correlation),
        slope=-through_tableau(start.place * terms.weight),
        diagonal=diagonal,
        length=length,
    )

    def step(walk: _Walk) -> _Walk:
        return _step(walk, tableau, terms, stop, noise, variant)

    def unfinished(walk: _Walk) -> Array:
        return ~walk.stretch.finished & (walk.stretch.followed < limit)

    if on_accelerator():
        # A fixed count of trips never waits on the host.
        def guarded(_: Array, walk: _Walk) -> _Walk:
            return loops.select(unfinished(walk), step(walk), walk)

        return loops.fori_loop(0, length, guarded, walk).stretch
    return loops.while_loop(unfinished, step, walk).stretch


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
    walk = _first_walk(start, at_zero, slope, jnp.sign(diagonal), 1)
    nothing = jnp.zeros((len(diagonal),) * 2, diagonal.dtype)
    return _step(walk, nothing, terms, stop, noise, variant).stretch


def _first_walk(start: Point, at_zero: Array, slope: Array, diagonal: Array, length: int) -> _Walk:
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
    return _Walk(at_zero, slope, diagonal, jnp.ones_like(diagonal), stretch.vectors, stretch)


def _limits(terms: Terms, place: Array) -> tuple[Array, Array]:
    """The interval in which an active lasso coefficient moves. A free one may cross zero."""
    lower = -jnp.inf if terms.lower is None else terms.lower
    upper = jnp.inf if terms.upper is None else terms.upper
    sign = jnp.where(terms.weight == 0, 0, place)
    return jnp.where(sign > 0, 0 * place, lower), jnp.where(sign < 0, 0 * place, upper)


def _events(walk: _Walk, terms: Terms, noise: Array, variant: Variant) -> tuple[Array, Array]:
    """The λ at which each variable next changes its place, 0 for never, and its direction."""
    lam, _, place, floor = walk.stretch.end
    active = jnp.abs(place) == 1
    # How far outside its place each variable would be if this segment went on to λ = 0.
    if variant == "lasso":
        overshoot = walk.at_zero - jnp.clip(walk.at_zero, *_limits(terms, place))
    elif variant == "stagewise":
        overshoot = jnp.where(walk.slope * place < 0, lam * walk.slope, 0)
    else:
        overshoot = jnp.zeros_like(place)
    overshoot = jnp.where(active, overshoot, walk.at_zero)
    direction = jnp.sign(overshoot)
    may_enter = walk.diagonal > floor
    if terms.lower is not None and terms.upper is not None:
        room = jnp.where(direction > 0, terms.upper > 0, terms.lower < 0)
        may_enter &= jnp.where(place == 0, room, place * direction < 0)
    rate = walk.slope + jnp.where(active, 0, (place + direction) * terms.weight)
    event = jnp.where(direction * rate > 0, overshoot / rate, lam)
    # Ties become exact, so that the first of them pivots: Murty's rule, which cannot cycle.
    # FS₀ meets a tie at each knot, in every variable that it has just stopped.
    closeness = half_digits(lam) if variant == "stagewise" else resolution(lam)
    event = jnp.where(event >= lam * (1 - closeness), lam, event)
    return jnp.where((jnp.abs(overshoot) > noise) & (active | may_enter), event, 0), direction


def _step(
    walk: _Walk, tableau: Array, terms: Terms, stop: Array, noise: Array, variant: Variant
) -> _Walk:
    stretch, before = walk.stretch, walk.stretch.end
    events, directions = _events(walk, terms, noise, variant)
    k = argmax_magnitude(events)
    finished = at(events, k) * (1 - resolution(stop)) <= stop
    lam = jnp.where(finished, stop, at(events, k))

    active, is_k = jnp.abs(before.place) == 1, jnp.arange(len(events), dtype=jnp.int32) == k
    place_k, weight_k, pivot = at(before.place, k), at(terms.weight, k), at(walk.diagonal, k)
    direction, enters = at(directions, k), jnp.abs(place_k) != 1
    coef = jnp.where(active & (lam < before.lam), walk.at_zero - lam * walk.slope, before.coef)
    if variant == "lasso":
        coef = jnp.where(is_k & active & ~finished, direction * jnp.inf, coef)
        coef = jnp.where(active, jnp.clip(coef, *_limits(terms, before.place)), coef)

    column = at(walk.vectors, k, axis=1)
    row = at(tableau, k) * walk.uncleared * at(walk.uncleared, k)
    row -= matmul(column * stretch.inverses, walk.vectors)
    # A pivot's round-off grows with the squared length of its regression.
    doubt = rank_tolerance(row) * (1 + jnp.where(active, row * row, 0).sum())
    dependent = enters & (pivot <= doubt) & ~finished
    moves = ~finished & ~dependent
    inverse = jnp.where(moves, 1 / pivot, 0)

    new_place = place_k + direction
    if terms.lower is not None:
        new_place = jnp.where(~enters & (weight_k == 0), 2 * direction, new_place)
    held, pull = at(coef, k), jnp.where(enters, new_place, place_k) * weight_k
    shift = (at(walk.at_zero, k) - jnp.where(enters, 0, held)) * inverse
    turn = (at(walk.slope, k) + jnp.where(enters, pull, 0)) * inverse
    changes = is_k & moves
    end = Point(
        lam=lam,
        coef=coef,
        place=jnp.where(changes, new_place, before.place),
        floor=jnp.where(dependent, jnp.maximum(before.floor, doubt), before.floor),
    )
    vector = jnp.where(is_k, jnp.where(enters, -1, 1), row)
    column = jnp.where(moves, 0, column)[:, None]
    vectors = lax.dynamic_update_slice_in_dim(
        walk.vectors, column, k, 1, allow_negative_indices=False
    )
    count = stretch.followed + 1
    return _Walk(
        at_zero=jnp.where(
            changes, jnp.where(enters, held + shift, -shift), walk.at_zero - row * shift
        ),
        slope=jnp.where(changes, jnp.where(enters, turn, -pull - turn), walk.slope - row * turn),
        diagonal=jnp.where(changes, -inverse, walk.diagonal - row * row * inverse),
        uncleared=jnp.where(changes, 0, walk.uncleared),
        vectors=put(vectors, stretch.followed, vector),
        stretch=Stretch(
            followed=count,
            finished=finished,
            end=end,
            lams=put(stretch.lams, count, lam),
            coefs=put(stretch.coefs, count, coef),
            places=put(stretch.places, count, end.place),
            vectors=put(stretch.vectors, stretch.followed, vector),
            inverses=put(stretch.inverses, stretch.followed, inverse),
        ),
    )

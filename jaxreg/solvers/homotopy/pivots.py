"""Follows a piecewise-linear path from knot to knot with the sweep operator.

The tableau is the Gram matrix G swept on the active set A: it holds −G_AA⁻¹, the regressions of
the other columns on A, and what A leaves of their products. A variable enters or leaves by one
rank-one update. The updates of a stretch of knots are kept as vectors and applied together, by one
matrix product, so a knot costs only the one row that it reads.

Columns have unit length here, which makes every threshold relative.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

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


class Segment(NamedTuple):
    """From `start` on, `at_zero − λ·slope` is an active coefficient or an inactive correlation."""

    start: Point
    at_zero: Array
    slope: Array
    diagonal: Array


class Knot(NamedTuple):
    """The segment after a knot, and the pivot there: on `k` if it `moves`, as in `Stretch`."""

    after: Segment
    finished: Array
    k: Array
    moves: Array
    vector: Array
    inverse: Array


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


def _limits(terms: Terms, place: Array) -> tuple[Array, Array]:
    """The interval in which an active lasso coefficient moves. A free one may cross zero."""
    lower = -jnp.inf if terms.lower is None else terms.lower
    upper = jnp.inf if terms.upper is None else terms.upper
    sign = jnp.where(terms.weight == 0, 0, place)
    return jnp.where(sign > 0, 0 * place, lower), jnp.where(sign < 0, 0 * place, upper)


def _events(segment: Segment, terms: Terms, noise: Array, variant: Variant) -> tuple[Array, Array]:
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


def next_knot(
    segment: Segment,
    row_of: Callable[[Array], Array],
    terms: Terms,
    stop: Array,
    noise: Array,
    variant: Variant,
    ended: Array | None = None,
) -> Knot:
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
    after = Segment(
        end,
        at_zero=jnp.where(
            changes, jnp.where(enters, held + shift, -shift), segment.at_zero - row * shift
        ),
        slope=jnp.where(changes, jnp.where(enters, turn, -pull - turn), segment.slope - row * turn),
        diagonal=jnp.where(changes, -inverse, segment.diagonal - row * row * inverse),
    )
    vector = jnp.where(is_k, jnp.where(enters, -1, 1), row)
    return Knot(after, finished, k, moves, vector, inverse)

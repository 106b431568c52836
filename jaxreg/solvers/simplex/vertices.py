"""The simplex method for a weighted L1 norm plus a sum of kinked linear functions.

The Dantzig selector and quantile regression both have this form. A vertex is a choice of p terms
that sit on their kinks. A pivot releases one of them and follows that edge for as long as the
objective falls, through any number of kinks, as in Barrodale and Roberts' algorithm. The answer
is a vertex, so its zeros are exact, and it is a feasible start for the next costs along a path.

Each round takes a working set of columns, inverts the vertex's matrix afresh, and pivots by
rank-one updates. Only a round that finds nothing to do ends the solve, so drift cannot.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import epsilon, matmul
from jaxreg.runtime import at, loops, on_accelerator, put, single_kernel
from jaxreg.shapes import Number
from jaxreg.solvers.descent.working_set import DEFAULT_MAX_ITER

# A sum below this many round-offs of its terms counts as zero.
_ROUND_OFFS = 8
_SPARE_SLOTS = 32


class Program(NamedTuple):
    """Minimise Σ cost_j·|x_j| − gain·x + Σ max(low_i·z_i, high_i·z_i), where z = Ax − kink.

    Attributes:
        factors: Matrices whose product is A', of shape (p, m). The columns of A have like sizes.
        kink: (m,).
        jitter: (m,), a shift for each kink that is too small to matter. Uneven fractions of it
            break the ties on which the method could cycle.
        low, high: (m,), with low ≤ high. An infinite slope is a constraint, which x = 0 must meet.
        gain: (p,).
    """

    factors: tuple[Array, ...]
    kink: Array
    jitter: Array
    low: Array
    high: Array
    gain: Array

    def columns(self, index: Array) -> Array:
        """These columns of A, as rows."""
        return functools.reduce(matmul, self.factors[1:], self.factors[0][index])

    def correlate(self, multiplier: Array) -> Array:
        """A' times a vector."""
        return functools.reduce(lambda v, factor: matmul(factor, v), self.factors[::-1], multiplier)


class Sides(NamedTuple):
    """The two signs of a `Vertex`, which are all that defines it."""

    rows: Array
    columns: Array


class Vertex(NamedTuple):
    """A basic solution.

    Attributes:
        row_side, column_side: (m,) and (p,): the sign of each z_i and x_j, and 0 for the p terms
            that define the vertex.
        x: (p,).
        multiplier: (m,), the dual solution: a slope of each row's function at z_i.
        n_iter: Pivots taken.
        optimal: Whether no edge descends.
    """

    row_side: Array
    column_side: Array
    x: Array
    multiplier: Array
    n_iter: Array
    optimal: Array

    @property
    def sides(self) -> Sides:
        """Its signs, in the least room, since a derivative keeps them for every model."""
        return Sides(self.row_side.astype(jnp.int8), self.column_side.astype(jnp.int8))


class _Terms(NamedTuple):
    """The m rows, and then the k terms |x_j| of a working set, all in the form of rows."""

    matrix: Array  # (k, m + k)
    low: Array
    high: Array
    gain: Array
    length: Array  # The norm of each term's coefficients.


class _Tableau(NamedTuple):
    tight: Array  # (k,), the terms on their kinks.
    edges: Array  # (k, k). Row s raises z of term tight[s] by one and holds the other tight terms.
    side: Array
    z: Array
    pivots: Array
    moving: Array


class _Progress(NamedTuple):
    vertex: Vertex
    rounds: Array
    objective: Array  # The least at which a round has started.
    doubt: Array  # Multiplies the estimate of round-off.


def origin(program: Program) -> Vertex:
    """The vertex x = 0."""
    row_side = jnp.where(_jittered(program) > 0, -1, 1).astype(jnp.int32)
    row_side = jnp.where(
        jnp.isinf(program.high), -1, jnp.where(jnp.isinf(program.low), 1, row_side)
    )
    x = jnp.zeros_like(program.gain)
    multiplier = _slopes(row_side, program.low, program.high)
    return Vertex(row_side, x.astype(jnp.int32), x, multiplier, jnp.int32(0), jnp.bool_(False))


def minimize(
    program: Program, cost: Array, start: Vertex, rank: int, max_iter: Number | None
) -> Vertex:
    """The optimal vertex, from `start`. `rank` bounds that of A; an infinite cost excludes."""
    (m,), (p,) = program.kink.shape, cost.shape
    max_iter = DEFAULT_MAX_ITER if max_iter is None else max_iter
    slots = min(p, rank + max(_SPARE_SLOTS, rank // 4))
    jittered = jnp.pad(_jittered(program), (0, slots))

    def terms_of(columns: Array) -> _Terms:
        matrix = jnp.concatenate([program.columns(columns), jnp.eye(slots, dtype=cost.dtype)], 1)
        low, high = jnp.append(program.low, -cost[columns]), jnp.append(program.high, cost[columns])
        return _Terms(matrix, low, high, program.gain[columns], jnp.linalg.norm(matrix, axis=0))

    everything = terms_of(jnp.arange(p)) if slots == p else None

    def one_round(progress: _Progress) -> _Progress:
        vertex, rounds = progress.vertex, progress.rounds
        columns = jnp.arange(p) if everything else _working_set(program, cost, vertex, slots)
        terms = everything or terms_of(columns)
        side = jnp.append(vertex.row_side, vertex.column_side[columns])
        tight = jnp.nonzero(side == 0, size=slots)[0].astype(jnp.int32)
        basis = terms.matrix[:, tight]
        edges = jnp.linalg.inv(basis)
        z = matmul(_solve(basis, edges, jittered[tight]), terms.matrix) - jittered
        budget = jnp.minimum(max_iter - vertex.n_iter, 2 * slots + _SPARE_SLOTS)
        first = _Tableau(tight, edges, _resided(side, z, terms), z, jnp.int32(0), jnp.bool_(True))
        # Pivots that gain nothing are chasing round-off, so it must be larger than estimated.
        objective = matmul(_slopes(first.side, terms.low, terms.high), z) - matmul(
            terms.gain, z[m:]
        )
        doubt = jnp.where(objective < progress.objective, 1, 4) * progress.doubt
        last = _descend(terms, first, doubt * _noise(terms, first), budget)

        basis = terms.matrix[:, last.tight]
        x = _solve(basis, last.edges, jnp.pad(program.kink, (0, slots))[last.tight])
        slopes = _slopes(last.side, terms.low, terms.high)
        held = _solve(basis.T, last.edges.T, terms.gain - matmul(terms.matrix, slopes))
        # The first working set was chosen with the multipliers of other costs.
        settled = (last.pivots == 0) & ~last.moving & ((slots == p) | (rounds > 0))
        vertex = Vertex(
            row_side=last.side[:m],
            column_side=jnp.zeros_like(vertex.column_side).at[columns].set(last.side[m:]),
            x=jnp.zeros_like(cost).at[columns].set(jnp.where(last.side[m:] == 0, 0, x)),
            multiplier=slopes.at[last.tight].set(held)[:m],
            n_iter=vertex.n_iter + last.pivots,
            optimal=settled,
        )
        return _Progress(vertex, rounds + 1, jnp.minimum(objective, progress.objective), doubt)

    def unfinished(progress: _Progress) -> Array:
        vertex, rounds = progress.vertex, progress.rounds
        return ~vertex.optimal & (vertex.n_iter < max_iter) & (rounds <= vertex.n_iter + 1)

    start = start._replace(n_iter=jnp.int32(0), optimal=jnp.bool_(False))
    one = jnp.ones((), cost.dtype)
    progress = _Progress(start, jnp.int32(0), jnp.inf * one, one)
    return loops.while_loop(unfinished, one_round, progress).vertex


def _scrambled(size: int) -> Array:
    """Fixed values in (0, 1) with no arithmetic pattern for the data to share."""
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(odd)
    return ((bits >> 8).astype(jnp.float32) + 0.5) / 2**24


def _jittered(program: Program) -> Array:
    fraction = (1 + _scrambled(len(program.kink)).astype(program.kink.dtype)) / 2
    return program.kink + program.jitter * fraction


def _slopes(side: Array, low: Array, high: Array) -> Array:
    return jnp.where(side > 0, high, jnp.where(side < 0, low, 0))


def _solve(matrix: Array, inverse: Array, target: Array) -> Array:
    """x with x @ matrix = target, refined once."""
    x = matmul(target, inverse)
    return x + matmul(target - matmul(x, matrix), inverse)


def _working_set(program: Program, cost: Array, vertex: Vertex, slots: int) -> Array:
    """The non-zero columns, and those that gain most by entering."""
    excess = jnp.abs(program.correlate(vertex.multiplier) - program.gain) - cost
    return lax.top_k(jnp.where(vertex.column_side != 0, jnp.inf, excess), slots)[1]


def _resided(side: Array, z: Array, terms: _Terms) -> Array:
    """Corrects the side of each term that drift has carried well over its kink."""
    size = terms.length * jnp.linalg.norm(z[-len(terms.matrix) :])
    crossed = side.astype(z.dtype) * z < -_ROUND_OFFS * len(terms.matrix) * epsilon(z) * size
    return jnp.where(crossed & jnp.isfinite(terms.high - terms.low), -side, side)


def _noise(terms: _Terms, tableau: _Tableau) -> Array:
    """The round-off in each element of the gradient."""
    slopes = _slopes(tableau.side, terms.low, terms.high)
    held = matmul(tableau.edges, terms.gain - matmul(terms.matrix, slopes))
    sizes = jnp.abs(slopes.at[tableau.tight].set(held))
    sums = (jnp.abs(terms.matrix) * sizes[None]).sum(1) + jnp.abs(terms.gain)
    return _ROUND_OFFS * epsilon(sums) * sums


@single_kernel
def _descend(terms: _Terms, tableau: _Tableau, noise: Array, budget: Array) -> _Tableau:
    """Pivots along the steepest edge until none descends."""
    index = jnp.arange(len(tableau.z))
    priority = _scrambled(len(index))

    def pivot(tableau: _Tableau) -> _Tableau:
        tight, edges, side, z = tableau.tight, tableau.edges, tableau.side, tableau.z
        slopes = _slopes(side, terms.low, terms.high)
        multiplier = matmul(edges, terms.gain - matmul(terms.matrix, slopes))
        rising, falling = multiplier - terms.high[tight], terms.low[tight] - multiplier
        descent = jnp.maximum(rising, falling) - matmul(jnp.abs(edges), noise)
        lengths = jnp.sqrt(matmul(edges**2, jnp.ones_like(noise)))
        slot = jnp.argmax(descent / lengths)
        sign = jnp.where(at(rising, slot) > 0, 1, -1).astype(side.dtype)
        edge = at(edges, slot)
        rate = sign.astype(z.dtype) * matmul(edge, terms.matrix)

        # A term whose rate is only round-off depends on the tight ones, and cannot join them.
        floor = 4 * _ROUND_OFFS * epsilon(z) * at(lengths, slot) * terms.length
        nearing = side.astype(z.dtype) * rate < -floor
        distance = jnp.where(
            nearing, jnp.maximum(side.astype(z.dtype) * z, 0) / jnp.abs(rate), jnp.inf
        )
        jump = jnp.where(nearing, (terms.high - terms.low) * jnp.abs(rate), 0)
        step = _turning_point(distance, jump, at(descent, slot), priority)
        entering = jnp.argmax(jnp.where(nearing & (distance == step), jnp.abs(rate), -1))

        def moved() -> _Tableau:
            rates = matmul(edges, at(terms.matrix, entering, axis=1))
            new_edge = edge / at(rates, slot)
            crossed = jnp.where(index == entering, 0, jnp.where(distance < step, -side, side))
            return _Tableau(
                tight=put(tight, slot, entering),
                edges=put(edges - rates[:, None] * new_edge[None], slot, new_edge),
                side=put(crossed, at(tight, slot), sign),
                z=z + step * rate,
                pivots=tableau.pivots + 1,
                moving=tableau.moving,
            )

        descends = (at(descent, slot) > 0) & jnp.isfinite(step)
        return loops.cond(descends, moved, lambda: tableau._replace(moving=jnp.bool_(False)))

    return loops.while_loop(lambda t: t.moving & (t.pivots < budget), pivot, tableau)


class _Bracket(NamedTuple):
    below: Array
    above: Array
    undecided: Array


def _turning_point(distance: Array, jump: Array, descent: Array, priority: Array) -> Array:
    """The least distance at which the jumps in slope add up to `descent`; infinite if none."""
    if on_accelerator():
        distance, jump = lax.sort((distance, jump), num_keys=1)
        return jnp.where(jnp.cumsum(jump) >= descent, distance, jnp.inf).min()

    # Quickselect, which on the CPU is many times faster than the sort.
    def between(below: Array, above: Array) -> Array:
        return (distance > below) & (distance < above)

    def narrow(bracket: _Bracket) -> _Bracket:
        candidates = jnp.where(between(bracket.below, bracket.above), priority, -1)
        trial = at(distance, jnp.argmax(candidates))
        enough = matmul(jnp.where(distance <= trial, jump, 0), jnp.ones_like(jump)) >= descent
        below = jnp.where(enough, bracket.below, trial)
        above = jnp.where(enough, trial, bracket.above)
        return _Bracket(below, above, between(below, above).any())

    below = jnp.full_like(descent, -1)
    above = at(distance, jnp.argmin(jnp.where(jump >= descent, distance, jnp.inf)))
    above = jnp.where((jump >= descent).any(), above, jnp.inf)
    bracket = _Bracket(below, above, (descent > 0) & between(below, above).any())
    return loops.while_loop(lambda bracket: bracket.undecided, narrow, bracket).above

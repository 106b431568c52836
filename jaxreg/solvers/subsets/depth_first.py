"""Searches everything below one well-conditioned node, depth first, in one tight loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.solvers.subsets.bounds import DROPPED, Incumbents, bar_for, child, promising, ranks
from jaxreg.solvers.subsets.tableau import diagonal_of

# Vectors that fill whole SIMD registers need no scalar loop for their last elements.
_LANES = 8


class Subtree(NamedTuple):
    """A node with its least-squares fit.

    Attributes:
        labels: (p,), as in `subset_bounds`.
        children: (p,), which free columns' children to visit.
        inverse: (p, p), the free columns' block of the inverse Gram matrix.
        weights: (p,), from `additive_weights`.
    """

    labels: Array
    children: Array
    rss: Array
    coef: Array
    inverse: Array
    weights: Array


class _Node(NamedTuple):
    """A node on the way down. It keeps only the `diagonal` of its inverse Gram matrix."""

    labels: Array
    children: Array
    rss: Array
    coef: Array
    diagonal: Array


class _Move(NamedTuple):
    """The next child to visit: `parent`, at `depth`, drops `column`, which has this `rank`.

    `row` is that column's row of the parent's inverse Gram matrix. A `rank` of −1 ends the search.
    """

    parent: _Node
    depth: Array
    rank: Array
    column: Array
    row: Array


class _Descent(NamedTuple):
    """`trail`, `next_ranks` and `downdates` have a row for each depth.

    The inverse Gram matrix at a depth is the top's less the outer products of the `downdates`
    above it. The `move` is read from them as each trip ends: were it read as the next begins,
    XLA would copy them all before writing to them.
    """

    move: _Move
    trail: _Node
    next_ranks: Array
    downdates: Array
    best: Incumbents
    nodes: Array


@single_kernel
def descend(
    top: Subtree, best: Incumbents, budget: Array
) -> tuple[Incumbents, Array, Array, Array]:
    """The new incumbents, the nodes visited, and what the `budget` of nodes did not reach.

    That is the labels (p, p) of the node at each depth, and which of its children still wait.
    """
    p = len(top.labels)
    padding = -p % _LANES

    def padded(part: Array, value: object = 0) -> Array:
        return jnp.pad(part, (0, padding), constant_values=value) if part.ndim else part

    top = Subtree(padded(top.labels, DROPPED), *map(padded, top[1:]))
    best = Incumbents(padded(best.bars, -jnp.inf), padded(best.subsets))
    end = _descend(top, best, budget)
    best = Incumbents(end.best.bars[: p + 1], end.best.subsets[: p + 1, :p])
    next_ranks = end.next_ranks[:, None]
    waiting = end.trail.children & (end.trail.labels <= next_ranks) & (next_ranks >= 0)
    return best, end.nodes, end.trail.labels[:p, :p], waiting[:p, :p]


def _descend(top: Subtree, best: Incumbents, budget: Array) -> _Descent:
    p = len(top.labels)
    index = jnp.arange(p, dtype=jnp.int32)

    def next_move(trail: _Node, next_ranks: Array, downdates: Array) -> _Move:
        depth = jnp.where(next_ranks >= 0, index, 0).max()
        parent, rank = _Node(*(at(part, depth) for part in trail)), at(next_ranks, depth)
        column = jnp.where(parent.labels == rank, index, 0).max()
        row = loops.fori_loop(
            jnp.int32(0),
            depth,
            lambda above, row: row - at(at(downdates, above), column) * at(downdates, above),
            at(top.inverse, column),
        )
        return _Move(parent, depth, rank, column, row)

    def visit(state: _Descent) -> _Descent:
        parent, depth, rank, column, row = state.move
        scale = lax.rsqrt(at(parent.diagonal, column))
        downdate, z = row * scale, at(parent.coef, column) * scale
        rss = parent.rss + z**2
        coef, diagonal = parent.coef - z * downdate, parent.diagonal - downdate**2
        labels = child(parent.labels, rank)
        best = _challenge(state.best, labels != DROPPED, rss)

        costs, free = coef**2 / diagonal, labels >= 0
        labels = jnp.where(free, ranks(costs, free), labels)
        children = promising(labels, rss, costs, coef**2 * top.weights, best.bars)
        node = _Node(labels, children, rss, coef, diagonal)

        # A node at depth p has no children, so it does no harm where `put` clamps it.
        trail = jax.tree.map(lambda part, value: put(part, depth + 1, value), state.trail, node)
        next_ranks = jnp.where(index == depth, _next_rank(parent, rank), state.next_ranks)
        next_ranks = jnp.where(index == depth + 1, _next_rank(node, p), next_ranks)
        downdates = put(state.downdates, depth, downdate)
        move = next_move(trail, next_ranks, downdates)
        return _Descent(move, trail, next_ranks, downdates, best, state.nodes + 1)

    first = _Node(top.labels, top.children, top.rss, top.coef, diagonal_of(top.inverse))
    trail = jax.tree.map(lambda part: jnp.broadcast_to(part, (p, *part.shape)), first)
    rank = _next_rank(first, p)
    column = jnp.where(top.labels == rank, index, 0).max()
    move = _Move(first, jnp.int32(0), rank, column, at(top.inverse, column))
    next_ranks, downdates = jnp.where(index == 0, rank, -1), jnp.zeros_like(top.inverse)
    start = _Descent(move, trail, next_ranks, downdates, best, jnp.int32(0))
    return loops.while_loop(lambda s: (s.move.rank >= 0) & (s.nodes < budget), visit, start)


def _next_rank(node: _Node, after: Array | int) -> Array:
    """The least important child goes first: its subtree is small and lowers the bars."""
    return jnp.where(node.children & (node.labels < after), node.labels, -1).max()


def _challenge(best: Incumbents, kept: Array, rss: Array) -> Incumbents:
    size = kept.sum(dtype=jnp.int32)
    wins = rss < at(best.bars, size)
    return Incumbents(
        put(best.bars, size, jnp.where(wins, bar_for(rss), at(best.bars, size))),
        put(best.subsets, size, jnp.where(wins, kept, at(best.subsets, size))),
    )

"""Searches everything below one well-conditioned node, depth first, in one tight loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import at, put, single_kernel
from jaxreg.core.linalg import matmul
from jaxreg.solvers.subset_bounds import DROPPED, Incumbents, child, promising, ranks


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


class _Trail(NamedTuple):
    """The nodes from the top of the subtree to the present one, a row for each depth.

    No node stores its inverse Gram matrix. That is the top's less the outer products of the
    `downdates` made on the way, and a node needs only its diagonal and one row.
    """

    labels: Array
    children: Array
    next_rank: Array
    rss: Array
    coef: Array
    diagonal: Array
    downdates: Array


class _Descent(NamedTuple):
    trail: _Trail
    best: Incumbents
    nodes: Array


@single_kernel
def descend(
    top: Subtree, best: Incumbents, margin: Array, budget: Array
) -> tuple[Incumbents, Array, Array]:
    """The new incumbents, the nodes visited, and whether the `budget` of nodes sufficed."""
    p = len(top.labels)
    index = jnp.arange(p, dtype=jnp.int32)

    def last_rank(labels: Array, children: Array) -> Array:
        # The least important child goes first: its subtree is small and sets good bars.
        return jnp.where(children, labels, -1).max()

    def visit(state: _Descent) -> _Descent:
        trail, (bars, subsets) = state.trail, state.best
        depth = jnp.where(trail.next_rank[:p] >= 0, index, 0).max()
        parent = _Trail(*(at(part, depth) for part in trail))
        rank = parent.next_rank
        column = jnp.where(parent.labels == rank, index, 0).max()

        overlap = jnp.where(index < depth, at(trail.downdates, column, axis=1)[:p], 0)
        row = at(top.inverse, column) - matmul(overlap, trail.downdates[:p])
        scale = lax.rsqrt(at(parent.diagonal, column))
        downdate, z = row * scale, at(parent.coef, column) * scale
        rss = parent.rss + z**2
        coef, diagonal = parent.coef - z * downdate, parent.diagonal - downdate**2

        labels = child(parent.labels, rank)
        kept, free = labels != DROPPED, labels >= 0
        size = kept.sum(dtype=jnp.int32)
        wins = rss < at(bars, size)
        subsets = put(subsets, size, jnp.where(wins, kept, at(subsets, size)))
        bars = put(bars, size, jnp.where(wins, rss - margin, at(bars, size)))

        costs = coef**2 / diagonal
        labels = jnp.where(free, ranks(costs, free), labels)
        children = promising(labels, rss, costs, coef**2 * top.weights, bars)
        sibling = last_rank(parent.labels, parent.children & (parent.labels < rank))
        next_rank = put(trail.next_rank, depth, sibling)
        trail = _Trail(
            labels=put(trail.labels, depth + 1, labels),
            children=put(trail.children, depth + 1, children),
            next_rank=put(next_rank, depth + 1, last_rank(labels, children)),
            rss=put(trail.rss, depth + 1, rss),
            coef=put(trail.coef, depth + 1, coef),
            diagonal=put(trail.diagonal, depth + 1, diagonal),
            downdates=put(trail.downdates, depth, downdate),
        )
        return _Descent(trail, Incumbents(bars, subsets), state.nodes + 1)

    def pending(state: _Descent) -> Array:
        return (state.trail.next_rank >= 0).any()

    def stacked(value: Array) -> Array:
        return jnp.broadcast_to(value, (p + 1, *value.shape))

    trail = _Trail(
        labels=stacked(top.labels),
        children=stacked(top.children),
        next_rank=put(jnp.full(p + 1, -1, jnp.int32), 0, last_rank(top.labels, top.children)),
        rss=stacked(top.rss),
        coef=stacked(top.coef),
        diagonal=stacked(jnp.where(index[:, None] == index[None, :], top.inverse, 0).sum(1)),
        downdates=stacked(jnp.zeros_like(top.coef)),
    )
    start = _Descent(trail, best, jnp.int32(0))
    end = loops.while_loop(lambda state: pending(state) & (state.nodes < budget), visit, start)
    return end.best, end.nodes, ~pending(end)

"""Exact best subset by branch and bound, on standardised columns.

The loop here pops nodes from a stack and fits each from scratch, which is safe whatever the rank
or conditioning. An accelerator takes many nodes a step. A CPU takes one, and hands any that is
well conditioned to `descend`; on ordinary data that is the root, and so the whole search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg.core import Problem
from jaxreg.linalg import half_digits
from jaxreg.runtime import (
    at,
    in_turn,
    loops,
    on_accelerator,
    put,
    single_kernel,
    while_loop_in_lanes,
)
from jaxreg.shapes import PyTree, Scalar
from jaxreg.solvers.subsets.bounds import (
    DROPPED,
    FIXED,
    Incumbents,
    additive_weights,
    bar_for,
    child,
    promising,
    ranks,
)
from jaxreg.solvers.subsets.depth_first import Subtree, descend
from jaxreg.solvers.subsets.stepwise import forced_model
from jaxreg.solvers.subsets.tableau import AnyTableau, Growth, for_search, grow

_ACCELERATOR_NODES_A_STEP = 64


class Search(NamedTuple):
    """The first `height` rows of `stack` label the nodes that wait, the deepest last."""

    stack: Array
    height: Scalar
    best: Incumbents
    nodes: Scalar


class Subsets(NamedTuple):
    """The `chosen` (L, p) columns, whether each choice is `proven` best, and where it stopped.

    `floor` is the RSS of all the columns, as a share of the null model's.
    """

    chosen: Array
    proven: Array
    floor: Scalar
    search: Search


def unstarted(p: int, dtype: DTypeLike) -> Search:
    """A search that has spent no nodes, in NumPy."""
    # At most a step's nodes' children wait at each depth, and one at depth d has p − d or fewer.
    stack = np.zeros((_nodes_a_step() * (p * (p + 1) // 2 + 1), p), np.int8)
    best = Incumbents._make([np.zeros(p + 1, dtype), np.zeros((p + 1, p), bool)])
    return Search._make([stack, np.int32(0), best, np.int32(0)])


def _nodes_a_step() -> int:
    return _ACCELERATOR_NODES_A_STEP if on_accelerator() else 1


@in_turn
def best_subsets(
    problem: Problem,
    extra: Array,
    forced: np.ndarray,
    max_nodes: Array,
    paused: Search | None,
    known: Incumbents | None = None,
) -> Subsets:
    """The subsets of least RSS with `extra` (L,) columns beside the `forced` (p,) ones.

    It continues a `paused` search, until that has spent `max_nodes` in all. It starts from forward
    selection's subsets, unless others are `known`.
    """
    p, width = len(forced), _nodes_a_step()
    base, root, sizes, best, floor = _begin(for_search(problem), extra, forced)
    if known is not None:
        best = known._replace(bars=jnp.where(best.bars > -jnp.inf, known.bars, -jnp.inf))
    is_open = best.bars > -jnp.inf

    def step(search: Search) -> Search:
        height = jnp.maximum(search.height - width, 0)
        labels = lax.dynamic_slice_in_dim(search.stack, height, width)
        best, subtrees, stable = _expand(base, labels, search.height, search.best)
        if on_accelerator():
            stack, raised = _push(search.stack, height, subtrees.labels, subtrees.children)
            return Search(stack, raised, best, search.nodes + (search.height - height))
        # A fit from scratch takes as long as p nodes of the descent, and is charged so.
        top = jax.tree.map(lambda part: part[0], subtrees)
        budget = jnp.where(stable[0], max_nodes - (search.nodes + p), 0)
        best, visited, labels, children = descend(top, best, budget)

        def push(depth: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return _push(*state, at(labels, depth)[None], at(children, depth)[None])

        depths = jnp.where(children.any(1), jnp.arange(1, p + 1, dtype=jnp.int32), 0).max()
        stack, height = loops.fori_loop(jnp.int32(0), depths, push, (search.stack, height))
        return Search(stack, height, best, search.nodes + p + visited)

    stack = jnp.broadcast_to(root, unstarted(p, best.bars.dtype).stack.shape)
    start = Search(stack, is_open.any().astype(jnp.int32), best, jnp.int32(0))
    if paused is not None:
        start = loops.select((paused.nodes > 0) & is_open.any(), paused, start)
    repeat = while_loop_in_lanes if on_accelerator() else loops.while_loop
    end = repeat(lambda s: (s.height > 0) & (s.nodes < max_nodes), step, start)
    return Subsets(end.best.subsets[sizes], (end.height == 0) | ~is_open[sizes], floor, end)


@single_kernel
def _begin(
    problem: Problem, extra: Array, forced: np.ndarray
) -> tuple[Growth, Array, Array, Incumbents, Scalar]:
    """The forced model, the root, each model's size, forward selection's subsets, its last RSS."""
    base = forced_model(problem, forced)
    free = ~jnp.asarray(forced) & (base.tableau.pivots > base.tableau.resolution)
    root = jnp.where(base.tableau.swept, FIXED, jnp.where(free, 0, DROPPED)).astype(jnp.int8)
    greedy = grow(base, free, len(forced))
    sizes = jnp.minimum(base.size + extra, greedy.size)

    # Forward selection is already best for no column, for one, and for as many as the rank.
    every = jnp.arange(len(forced) + 1, dtype=jnp.int32)
    is_open = (every > base.size + 1) & (every < greedy.size)
    is_open &= (every[:, None] == sizes[None, :]).any(1)
    bars = jnp.where(is_open, bar_for(greedy.history), -jnp.inf)
    return base, root, sizes, Incumbents(bars, _nested(greedy)), jnp.maximum(greedy.tableau.rss, 0)


@single_kernel
def _expand(
    base: Growth, labels: Array, waiting: Array, best: Incumbents
) -> tuple[Incumbents, Subtree, Array]:
    """Fits and branches the first `waiting` nodes of `labels` (width, p)."""
    labels, live = labels.astype(jnp.int32), jnp.arange(len(labels), dtype=jnp.int32) < waiting
    models, live = _each(lambda *node: _fit_node(base, *node), labels, live)
    best = _record(best, models, live)
    subtrees, stable = _each(lambda *node: _branch(best.bars, *node), models, labels, live)
    return best, subtrees, stable


def _each(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """Maps over the nodes of a step. A CPU's one node needs no batching."""
    if on_accelerator():
        return jax.vmap(function)(*batches)
    result = function(*jax.tree.map(lambda part: part[0], batches))
    return jax.tree.map(lambda part: part[None], result)


def _fit_node(base: Growth, labels: Array, live: Array) -> tuple[Growth, Array]:
    """Forward selection through the kept columns, and whether the fixed ones are independent."""
    fixed = labels == FIXED
    model = grow(base, (labels != DROPPED) & live, len(labels), first=fixed)
    return model, live & (model.tableau.swept | ~fixed).all()


def _nested(model: Growth) -> Array:
    """The subset (p + 1, p) that `model` had at each size."""
    p = len(model.order)
    index = jnp.arange(p, dtype=jnp.int32)
    entered = (model.order[:, None] == index[None, :]) & (index < model.size)[:, None]
    entry = jnp.where(entered, index[:, None], p).min(0)
    return entry[None, :] < jnp.arange(p + 1, dtype=jnp.int32)[:, None]


def _record(best: Incumbents, models: Growth, live: Array) -> Incumbents:
    """Lets every subset met while fitting these nodes challenge its incumbent."""
    sizes = jnp.arange(len(best.bars), dtype=jnp.int32)
    met = live[:, None] & (sizes[None, :] <= models.size[:, None])
    rss = jnp.where(met, models.history, jnp.inf)
    challengers = jax.vmap(_nested)(models)[rss.argmin(0), sizes]
    wins = rss.min(0) < best.bars
    return Incumbents(
        jnp.where(wins, bar_for(rss.min(0)), best.bars),
        jnp.where(wins[:, None], challengers, best.subsets),
    )


def _branch(bars: Array, model: Growth, labels: Array, live: Array) -> tuple[Subtree, Array]:
    """The node's ranks and children, and whether its inverse is fit for repeated downdates."""
    tableau, free = model.tableau, labels >= 0
    circuit = _circuit(tableau, free)
    singular = circuit.any()
    inverse = jnp.where(free[:, None] & free[None, :] & ~singular, tableau.inverse, 0)
    # A downdate loses as many digits as the largest element of the inverse has.
    unstable = free & (-tableau.pivots > 0.25 / half_digits(inverse))

    # Dropping a column that causes trouble ends it, so those go first. Costs are at most 1 or so.
    importance = jnp.where(tableau.swept, jnp.minimum(tableau.changes, 1), 0)
    importance += 2 * jnp.where(singular, circuit, unstable).astype(importance.dtype)
    labels = jnp.where(free, ranks(importance, free), labels)

    # In a singular node another column can stand in for the one dropped, at no cost.
    costs = jnp.where(singular, 0, tableau.changes)
    weights = additive_weights(inverse)
    # `_record` has seen the fixed columns alone, and with the best one more.
    settled = jnp.arange(len(bars), dtype=jnp.int32) <= (labels == FIXED).sum(dtype=jnp.int32) + 1
    shares = tableau.response**2 * weights
    children = promising(labels, tableau.rss, costs, shares, jnp.where(settled, -jnp.inf, bars))
    # A child that fixed the whole circuit would hold only dependent subsets.
    children &= live & (circuit | ~singular)
    subtree = Subtree(labels, children, tableau.rss, tableau.response, inverse, weights)
    return subtree, ~singular & ~unstable.any()


def _circuit(tableau: AnyTableau, free: Array) -> Array:
    """The free columns of one linear dependence among the kept, or none if there is none."""
    aliased = free & ~tableau.swept
    column = lax.argmax(aliased, 0, jnp.int32)
    combination = tableau.regression(column)
    involved = tableau.swept & (combination**2 > tableau.resolution / len(free))
    return put(free & involved, column, True) & aliased.any()


def _push(stack: Array, height: Array, labels: Array, children: Array) -> tuple[Array, Array]:
    """Stacks the children (width, p) of each node, the least important on top."""
    width, p = labels.shape
    by_rank = jnp.arange(p, dtype=jnp.int32)
    wanted = (children[:, None, :] & (labels[:, None, :] == by_rank[None, :, None])).any(2).ravel()
    places = jnp.where(wanted, height + jnp.cumsum(wanted, dtype=jnp.int32) - 1, len(stack))
    rows = child(labels[:, None, :], by_rank[None, :, None]).reshape(width * p, p)
    stack = stack.at[places].set(rows.astype(stack.dtype), mode="drop")
    return stack, height + wanted.sum(dtype=jnp.int32)

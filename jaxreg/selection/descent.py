"""Minimises a piecewise-smooth function from the best of several starts, in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import loops

_FIRST_STEP, _LARGEST_STEP, _GROWTH, _SHRINKAGE = 0.1, 1.0, 1.3, 0.5
# After this many steps without progress the search goes back to its best point with shorter
# steps, and after this many such returns in a row it ends.
_PATIENCE, _RETURNS, _DAMPING = 6, 3, 0.25


class _Signs(NamedTuple):
    step: Any
    sign: Any


def sign_descent(first_step: Any) -> Any:
    """Riedmiller and Braun's resilient propagation, as an optax transformation.

    Each coordinate's step grows while its slope keeps its sign, and shrinks when the sign turns.
    The size of the slope plays no part, so there is no learning rate and a kink does no harm.
    """
    import optax

    def init(params: Any) -> _Signs:
        step = jax.tree.map(lambda leaf: jnp.full_like(leaf, first_step), params)
        return _Signs(step, jax.tree.map(jnp.zeros_like, params))

    def resize(step: Array, old: Array, new: Array) -> Array:
        grown = jnp.where(old * new > 0, jnp.minimum(step * _GROWTH, _LARGEST_STEP), step)
        return jnp.where(old * new < 0, step * _SHRINKAGE, grown)

    def update(slopes: Any, state: _Signs, params: Any = None) -> tuple[Any, _Signs]:
        sign = jax.tree.map(jnp.sign, slopes)
        step = jax.tree.map(resize, state.step, state.sign, sign)
        # Forgetting a sign that has just turned keeps the step from shrinking twice for one turn.
        kept = jax.tree.map(lambda old, new: jnp.where(old * new < 0, 0, new), state.sign, sign)
        return jax.tree.map(lambda size, way: -size * way, step, sign), _Signs(step, kept)

    return optax.GradientTransformation(init, update)


class Point(NamedTuple):
    """Coordinates, with the function's value and slope there and whether its fits converged."""

    raw: Any
    value: Array
    slope: Any
    solved: Array


class Search(NamedTuple):
    """The state of the loop.

    Attributes:
        evaluations: How many so far, the starts included.
        raw: The next point of the descent.
        worst: The highest finite value seen.
        mark: The best value when progress was last made.
        idle, returns: Steps and returns since then.
        damping: What the returns so far have multiplied the steps by.
        values, visited: The first start, and then each point of the descent.
    """

    evaluations: Array
    raw: Any
    optimizer: Any
    best: Point
    worst: Array
    mark: Array
    idle: Array
    returns: Array
    damping: Array
    values: Array
    visited: Any

    @property
    def settled(self) -> Array:
        """Whether the search ended because it made no more progress."""
        return self.returns >= _RETURNS


def minimise(
    function: Callable[[Any], tuple[Array, Array]],
    starts: Any,
    clip: Callable[[Any], Any],
    optimizer: Any,
    max_steps: int,
    rtol: Any,
) -> Search:
    """Evaluates each of `starts`, then descends from the best for at most `max_steps` steps.

    `function(raw)` gives a value and whether its fits converged. The starts go through the same
    loop as the descent, so that `function` is compiled once. Among equal values the later start
    wins, so the first one, which is the user's guess, must be strictly better to be kept.
    """
    # Importing optax takes as long as a first fit, so only those who tune pay for it.
    import optax

    first = jax.tree.map(lambda leaf: leaf[0], starts)
    n_starts, dtype = len(jax.tree.leaves(starts)[0]), jax.tree.leaves(starts)[0].dtype

    def damped(damping: Array) -> Any:
        if optimizer is None:
            return optax.with_extra_args_support(sign_descent(_FIRST_STEP * damping))
        return optax.chain(optimizer, optax.scale(damping))

    def unfinished(search: Search) -> Array:
        going = ~search.settled & jnp.isfinite(search.best.value)
        return (search.evaluations < n_starts) | (
            going & (search.evaluations < n_starts + max_steps)
        )

    def step(search: Search) -> Search:
        starting = search.evaluations < n_starts
        start = jax.tree.map(
            lambda leaf: leaf[jnp.minimum(search.evaluations, n_starts - 1)], starts
        )
        raw = loops.select(starting, start, search.raw)
        (value, solved), slope = jax.value_and_grad(function, has_aux=True)(raw)
        slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), slope)
        here, finite = Point(raw, value, slope, solved), jnp.isfinite(value)
        ties = (search.evaluations == 1) & (value == search.best.value)
        best = loops.select(finite & ((value < search.best.value) | ties), here, search.best)

        progress = starting | (best.value < search.mark - rtol * jnp.abs(search.mark))
        idle = jnp.where(progress, 0, search.idle + 1)
        stalled = ~starting & ((idle >= _PATIENCE) | ~finite)
        damping = jnp.where(stalled, search.damping * _DAMPING, search.damping)
        transform, afresh = damped(damping), starting | stalled
        origin = loops.select(afresh, best, here)
        # Dividing by the function's size makes a learning rate independent of the units of y.
        size = jnp.where(jnp.isfinite(search.mark) & (search.mark != 0), jnp.abs(search.mark), 1)
        slope = jax.tree.map(lambda leaf: leaf / size, origin.slope)
        moves, state = transform.update(
            slope,
            loops.select(afresh, transform.init(origin.raw), search.optimizer),
            origin.raw,
            value=origin.value / size,
            grad=slope,
            value_fn=lambda raw: function(clip(raw))[0] / size,
        )
        slot = jnp.where(
            starting & (search.evaluations > 0), max_steps + 1, search.evaluations - n_starts + 1
        )
        slot = jnp.where(search.evaluations == 0, 0, slot)
        return Search(
            evaluations=search.evaluations + 1,
            raw=clip(optax.apply_updates(origin.raw, moves)),
            optimizer=jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, search.optimizer),
            best=best,
            worst=jnp.where(finite, jnp.maximum(search.worst, value), search.worst),
            mark=jnp.where(progress, best.value, search.mark),
            idle=jnp.where(stalled, 0, idle),
            returns=jnp.where(progress, 0, search.returns + stalled),
            damping=damping,
            values=search.values.at[slot].set(value, mode="drop"),
            visited=jax.tree.map(lambda a, b: a.at[slot].set(b, mode="drop"), search.visited, raw),
        )

    zero, one, infinity = (
        jnp.zeros((), jnp.int32),
        jnp.ones((), dtype),
        jnp.full((), jnp.inf, dtype),
    )
    search = Search(
        evaluations=zero,
        raw=first,
        optimizer=jax.tree.map(jnp.asarray, damped(one).init(first)),
        best=Point(first, infinity, jax.tree.map(jnp.zeros_like, first), jnp.zeros((), bool)),
        worst=-infinity,
        mark=infinity,
        idle=zero,
        returns=zero,
        damping=one,
        values=jnp.zeros(max_steps + 1, dtype),
        visited=jax.tree.map(lambda leaf: jnp.zeros((max_steps + 1, *leaf.shape), dtype), first),
    )
    return loops.while_loop(unfinished, step, search)

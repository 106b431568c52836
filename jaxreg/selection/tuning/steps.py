"""Minimises a piecewise-smooth function from the best of several starts, in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import loops
from jaxreg.shapes import Number, Optimizer, PyTree, Scalar

_FIRST_STEP, _LARGEST_STEP, _GROWTH, _SHRINKAGE = 0.1, 1.0, 1.3, 0.5
# After this many steps without progress the default search goes back to its best point with
# shorter steps, and after this many such spells in a row any search may end.
_PATIENCE, _RETURNS, _DAMPING = 6, 3, 0.25
# Before it ends, trial steps of these lengths from the best point must all fail to make progress:
# along the slope, and along its signs.
_TRIAL_LENGTHS = 1.0, 0.3, 0.1, 0.03, 0.3, 0.03
_TRIALS_ALONG_SLOPE = 4


class _Signs(NamedTuple):
    step: Any
    sign: PyTree


class _Optimizer(NamedTuple):
    init: Callable[..., Any]
    update: Callable[..., Any]


def sign_descent(first_step: Number) -> _Optimizer:
    """Riedmiller and Braun's resilient propagation.

    Each coordinate's step grows while its slope keeps its sign, and shrinks when the sign turns.
    The size of the slope plays no part, so there is no learning rate and a kink does no harm.
    `optax.rprop` applies each step one update late, so after every restart it would stand still.
    """

    def init(params: PyTree) -> _Signs:
        step = jax.tree.map(lambda leaf: jnp.full_like(leaf, first_step), params)
        return _Signs(step, jax.tree.map(jnp.zeros_like, params))

    def resize(step: Array, old: Array, new: Array) -> Array:
        grown = jnp.where(old * new > 0, jnp.minimum(step * _GROWTH, _LARGEST_STEP), step)
        return jnp.where(old * new < 0, step * _SHRINKAGE, grown)

    def update(
        slopes: PyTree, state: _Signs, params: PyTree = None, **_: Any
    ) -> tuple[Any, _Signs]:
        sign = jax.tree.map(jnp.sign, slopes)
        step = jax.tree.map(resize, state.step, state.sign, sign)
        # Forgetting a sign that has just turned keeps the step from shrinking twice for one turn.
        kept = jax.tree.map(lambda old, new: jnp.where(old * new < 0, 0, new), state.sign, sign)
        return jax.tree.map(lambda size, way: -size * way, step, sign), _Signs(step, kept)

    return _Optimizer(init, update)


class Point(NamedTuple):
    """Coordinates, with the function's value and slope there and the status of its fits."""

    raw: PyTree
    value: Array
    slope: PyTree
    status: Array


class Search(NamedTuple):
    """The state of the loop.

    Attributes:
        evaluations: How many so far, the starts included and trial steps not.
        raw: The next point of the descent.
        worst: The highest finite value seen.
        mark: The best value when progress was last made.
        idle, returns: Steps and returns since then.
        damping: What the returns so far have multiplied the steps by.
        trial: How many trial steps have failed since the last spell.
        sloped: For each coordinate, whether its slope was ever other than zero.
        least_status: The lowest status that any evaluation has had.
        values, visited: The first start, and then each point of the descent.
    """

    evaluations: Array
    raw: PyTree
    optimizer: PyTree
    best: Point
    worst: Array
    mark: Array
    idle: Array
    returns: Array
    damping: Array
    trial: Array
    sloped: PyTree
    least_status: Array
    values: Array
    visited: PyTree

    @property
    def settled(self) -> Array:
        """Whether the search ended at a point from which no trial step makes progress."""
        return self.trial >= len(_TRIAL_LENGTHS)


def begin(starts: PyTree, optimizer: Optimizer | None, max_steps: int) -> Search:
    """The search before its first evaluation."""
    first = jax.tree.map(lambda leaf: leaf[0], starts)
    dtype, zero = jax.tree.leaves(starts)[0].dtype, jnp.zeros((), jnp.int32)
    one, infinity = jnp.ones((), dtype), jnp.full((), jnp.inf, dtype)
    state = _damped(optimizer, one).init(first)
    return Search(
        evaluations=zero,
        raw=first,
        optimizer=jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state),
        best=Point(first, infinity, jax.tree.map(jnp.zeros_like, first), zero),
        worst=-infinity,
        mark=infinity,
        idle=zero,
        returns=zero,
        damping=one,
        trial=zero,
        least_status=zero,
        sloped=jax.tree.map(lambda _: jnp.zeros((), bool), first),
        values=jnp.zeros(max_steps + 1, dtype),
        visited=jax.tree.map(lambda leaf: jnp.zeros((max_steps + 1, *leaf.shape), dtype), first),
    )


def is_unfinished(search: Search, starts: PyTree) -> Array:
    """Whether there are starts or steps left to evaluate."""
    n_starts, max_steps = len(jax.tree.leaves(starts)[0]), len(search.values) - 1
    has_steps = (search.evaluations < n_starts + max_steps) | (search.returns >= _RETURNS)
    going = ~search.settled & jnp.isfinite(search.best.value) & has_steps
    return (search.evaluations < n_starts) | going


def _damped(optimizer: Optimizer | None, damping: Array) -> Any:
    if optimizer is None:
        return sign_descent(_FIRST_STEP * damping)
    import optax

    return optax.chain(optimizer, optax.scale(damping))


def _trial_point(search: Search) -> PyTree:
    slope = search.best.slope
    steepest = jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(slope)]).max()
    length = jnp.asarray(_TRIAL_LENGTHS, steepest.dtype)[search.trial]

    def moved(raw: Array, slope: Array) -> Array:
        along_slope = search.trial < _TRIALS_ALONG_SLOPE
        return raw - length * jnp.where(
            along_slope, divide_or_zero(slope, steepest), jnp.sign(slope)
        )

    return jax.tree.map(moved, search.best.raw, slope)


def advance(
    search: Search,
    function: Callable[[Any], tuple[Array, Array]],
    starts: PyTree,
    clip: Callable[[PyTree], PyTree],
    optimizer: Optimizer | None,
    rtol: Number,
    evaluations: Scalar | int,
) -> Search:
    """Evaluates each of `starts` and then descends from the best, for at most `evaluations` more.

    `function(raw)` gives a value and the status of its fits. Starts, steps and trials go through
    one loop, so that it is compiled once. Among equal values the later start wins, so the first
    one, which is the user's guess, must be strictly better to be kept.
    """
    n_starts, max_steps = len(jax.tree.leaves(starts)[0]), len(search.values) - 1

    def after_trial(search: Search, here: Point) -> Search:
        gains = here.value < search.best.value - rtol * jnp.abs(search.best.value)
        search = search._replace(
            trial=jnp.where(gains, 0, search.trial + 1), returns=jnp.where(gains, 0, search.returns)
        )
        if optimizer is not None:
            return search
        # The default search had shortened its steps too far, so it starts again from here.
        one = jnp.ones_like(search.damping)
        again = search._replace(
            raw=here.raw, damping=one, optimizer=_damped(None, one).init(here.raw)
        )
        return loops.select(gains, again, search)

    def after_step(search: Search, here: Point) -> Search:
        starting, finite = search.evaluations < n_starts, jnp.isfinite(here.value)
        ties = (search.evaluations == 1) & (here.value == search.best.value)
        best = loops.select(finite & ((here.value < search.best.value) | ties), here, search.best)
        progress = starting | (best.value < search.mark - rtol * jnp.abs(search.mark))
        idle = jnp.where(progress, 0, search.idle + 1)
        stalled = ~starting & ((idle >= _PATIENCE) | ~finite)
        # A user's optimiser keeps its course and its state, and goes back only from a NaN.
        goes_back = stalled if optimizer is None else ~starting & ~finite
        damping = jnp.where(goes_back, search.damping * _DAMPING, search.damping)
        transform, origin = (
            _damped(optimizer, damping),
            loops.select(starting | goes_back, best, here),
        )
        afresh = starting | (stalled & (optimizer is None))
        # Some of optax's own optimisers and schedules mix integers with floats.
        with jax.numpy_dtype_promotion("standard"):
            moves, state = transform.update(
                origin.slope,
                loops.select(afresh, transform.init(origin.raw), search.optimizer),
                origin.raw,
                value=origin.value,
                grad=origin.slope,
                value_fn=lambda raw: function(clip(raw))[0],
            )
        slot = jnp.where(starting, max_steps + 1, search.evaluations - n_starts + 1)
        slot = jnp.where(search.evaluations == 0, 0, slot)
        return search._replace(
            evaluations=search.evaluations + 1,
            raw=clip(jax.tree.map(lambda a, b: a + jnp.asarray(b, a.dtype), origin.raw, moves)),
            optimizer=jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, search.optimizer),
            best=best,
            worst=jnp.where(finite, jnp.maximum(search.worst, here.value), search.worst),
            mark=jnp.where(progress, best.value, search.mark),
            idle=jnp.where(stalled, 0, idle),
            returns=jnp.where(progress, 0, search.returns + stalled.astype(jnp.int32)),
            damping=damping,
            sloped=jax.tree.map(lambda was, slope: was | slope.any(), search.sloped, here.slope),
            values=search.values.at[slot].set(here.value, mode="drop"),
            visited=jax.tree.map(
                lambda a, b: a.at[slot].set(b, mode="drop"), search.visited, here.raw
            ),
        )

    def evaluate(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, spent = state
        on_trial = search.returns >= _RETURNS
        start = jax.tree.map(
            lambda leaf: leaf[jnp.minimum(search.evaluations, n_starts - 1)], starts
        )
        raw = loops.select(on_trial, clip(_trial_point(search)), search.raw)
        raw = loops.select(search.evaluations < n_starts, start, raw)
        (value, status), slope = jax.value_and_grad(function, has_aux=True)(raw)
        slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), slope)
        here = Point(raw, value, slope, status.astype(jnp.int32))
        search = search._replace(least_status=jnp.minimum(search.least_status, here.status))
        return loops.select(
            on_trial, after_trial(search, here), after_step(search, here)
        ), spent + 1

    def unfinished(state: tuple[Search, Array]) -> Array:
        return is_unfinished(state[0], starts) & (state[1] < evaluations)

    return loops.while_loop(unfinished, evaluate, (search, jnp.int32(0)))[0]

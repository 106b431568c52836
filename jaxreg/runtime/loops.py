"""Control flow that also works inside a caller's `shard_map`.

There, a loop's initial state must be typed as varying over the same mesh axes as its result, and
the branches of a conditional likewise. These wrappers insert the casts; elsewhere they are `lax`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.runtime.strategies import on_accelerator
from jaxreg.shapes import Flag, PyTree

State = TypeVar("State")


def while_loop(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`."""
    if not _inside_shard_map():
        return lax.while_loop(unfinished, step, state)
    axes = _settled_axes(lambda s: (step(s), unfinished(s)), state)
    return lax.while_loop(unfinished, lambda s: _vary(step(s), axes), _vary(state, axes))


def while_loop_together(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """For a `step` that is harmless once finished. Batched, it spares a select of all the state."""
    return while_loop(lambda state: in_any_problem(unfinished(state)), step, state)


def fori_loop(
    start: Array | int, stop: Array | int, step: Callable[[Any, State], State], state: State
) -> State:
    """`lax.fori_loop`."""
    if not _inside_shard_map():
        return lax.fori_loop(start, stop, step, state)
    axes = _settled_axes(lambda s: (step(start, s), stop), state)
    if not (isinstance(start, int) and isinstance(stop, int)):
        start = _vary(start + 0 * stop, axes)
    return lax.fori_loop(start, stop, lambda i, s: _vary(step(i, s), axes), _vary(state, axes))


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    inputs: PyTree = None,
    length: int | None = None,
) -> tuple[State, Any]:
    """`lax.scan`."""
    if not _inside_shard_map():
        return lax.scan(step, state, inputs, length)
    axes = _settled_axes(
        lambda s: step(s, jax.tree.map(lambda x: x.sum(0, x.dtype), inputs)), state
    )

    def varying_step(state: State, item: object) -> tuple[State, Any]:
        state, output = step(state, item)
        return _vary(state, axes), output

    return lax.scan(varying_step, _vary(state, axes), inputs, length)


def cond(predicate: Flag, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """`lax.cond` over two closures."""
    if not _inside_shard_map():
        return lax.cond(predicate, if_true, if_false)
    if on_accelerator():
        # JAX cannot batch a conditional whose branches hold casts. Batched, it would select too.
        return select(predicate, if_true(), if_false())
    axes = _varying_axes(lambda: (predicate, if_true(), if_false()))
    return lax.cond(predicate, lambda: _vary(if_true(), axes), lambda: _vary(if_false(), axes))


def once_if(needed: Flag, make: Callable[[], State], state: State) -> State:
    """`make()` if `needed`. Unlike a conditional, this loop of one trip does not copy `state`."""
    return while_loop(lambda pair: pair[0], lambda _: (jnp.bool_(False), make()), (needed, state))[
        1
    ]


def mend_if(needed: Flag, mend: Callable[[], State], state: State) -> State:
    """`mend()` if `needed`, and otherwise `state`.

    Under `vmap` a conditional runs both branches. This skips `mend` unless some problem of the
    batch needs it, and unlike `in_turn` it has a derivative.
    """
    return cond(in_any_problem(needed), lambda: select(needed, mend(), state), lambda: state)


@jax.custom_batching.custom_vmap
def in_any_problem(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether it holds anywhere in the batch."""
    return flag


in_any_problem.def_vmap(lambda _size, _batched, flags: (in_any_problem(flags.any()), False))


def select(predicate: Flag, if_true: State, if_false: State) -> State:
    """One of two pytrees, both already computed."""
    return jax.tree.map(lambda a, b: jnp.where(predicate, a, b), if_true, if_false)


def _inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying_axes(thunk: Callable[[], Any]) -> frozenset[str]:
    types = jax.make_jaxpr(thunk)().out_avals
    return frozenset().union(*(getattr(t, "manual_axis_type").varying for t in types))  # noqa: B009


def _settled_axes(step: Callable[[State], Any], state: State) -> frozenset[str]:
    axes = _varying_axes(lambda: state)
    if axes == frozenset(jax.sharding.get_abstract_mesh().manual_axes):
        return axes
    return axes | _varying_axes(lambda: step(_vary(state, axes)))


def _vary(tree: State, axes: frozenset[str]) -> State:
    def cast(leaf: Array) -> Any:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)

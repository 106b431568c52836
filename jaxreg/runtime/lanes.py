"""A loop whose slowest problem does not hold up the rest of its batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.runtime import loops
from jaxreg.runtime.loops import State
from jaxreg.runtime.tracing import is_typed_by_mesh

_PROBLEMS_A_LANE = 8


def while_loop_in_lanes(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`while_loop`, for dear steps whose number varies widely. It has no derivative.

    Under `vmap`, each trip steps an eighth of the batch: the unfinished that have had fewest steps.
    """
    test, body = jax.make_jaxpr(unfinished)(state), jax.make_jaxpr(step)(state)
    if is_typed_by_mesh(body.jaxpr):
        return loops.while_loop(unfinished, step, state)
    leaves, structure = jax.tree.flatten(state)
    # JAX keeps these functions, which must therefore not hold the tracers among the constants.
    test_jaxpr, body_jaxpr = test.jaxpr, body.jaxpr

    def going(constants: list[Array], leaves: list[Array]) -> Array:
        return jax.core.eval_jaxpr(test_jaxpr, constants, *leaves)[0]

    def advance(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(body_jaxpr, constants, *leaves)

    @jax.custom_batching.custom_vmap
    def run(tested: list[Array], used: list[Array], leaves: list[Array]) -> list[Array]:
        return lax.while_loop(lambda s: going(tested, s), lambda s: advance(used, s), leaves)

    @run.def_vmap
    def in_lanes(size: int, mapped: list[list[bool]], *given: list[Array]) -> Any:
        tested, used, leaves = given
        axes = [[0 if flag else None for flag in flags] for flags in mapped]
        pairs = zip(leaves, mapped[2], strict=True)
        leaves = [leaf if flag else lax.broadcast(leaf, (size,)) for leaf, flag in pairs]

        def waiting(leaves: list[Array]) -> Array:
            return jax.vmap(going, (axes[0], 0))(tested, leaves)

        def trip(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            leaves, served = state
            waits = waiting(leaves)
            chosen = jnp.lexsort((served, ~waits))[: -(-size // _PROBLEMS_A_LANE)]
            own = [c[chosen] if flag else c for c, flag in zip(used, mapped[1], strict=True)]
            moved = jax.vmap(advance, (axes[1], 0))(own, [leaf[chosen] for leaf in leaves])
            kept = jnp.where(waits[chosen], chosen, size)
            pairs = zip(leaves, moved, strict=True)
            return [a.at[kept].set(b, mode="drop") for a, b in pairs], served.at[chosen].add(1)

        start = leaves, jnp.zeros(size, jnp.int32)
        return lax.while_loop(lambda s: waiting(s[0]).any(), trip, start)[0], [True] * len(leaves)

    return jax.tree.unflatten(structure, run(list(test.consts), list(body.consts), leaves))

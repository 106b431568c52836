"""Tools for writing derivative rules that hold to any order."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxreg.runtime import loops
from jaxreg.shapes import PyTree

Result = TypeVar("Result")


def call_keeping_rule(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for a `custom_jvp` function that its own rule calls.

    When JAX 0.10 takes a reverse derivative of `scan` or `lax.map`, it moves constant work out of
    the loop, and in doing so drops the custom rules in the body. A second derivative is then
    silently wrong. It does not look inside a conditional whose predicate varies with the loop.
    """
    samples = [jnp.ravel(leaf)[:1] for leaf in jax.tree.leaves(lax.stop_gradient(arguments))]
    # The barrier ties the predicate to the arguments, yet `vmap` leaves it a scalar.
    always, _ = lax.optimization_barrier((jnp.bool_(True), samples))
    shapes = jax.eval_shape(function, *arguments)
    return loops.cond(
        always,
        lambda: function(*arguments),
        lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
    )


def known(value: Result, formula: Callable[[PyTree], Result], inputs: PyTree) -> Result:
    """`formula(inputs)`, which is `value`. The formula is traced only if a derivative is taken."""
    return _known(formula, lax.stop_gradient(value), inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(formula: Callable[[PyTree], PyTree], value: PyTree, inputs: PyTree) -> PyTree:
    return value


def _known_jvp(formula: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    return moving_jvp(formula, primals[1], tangents[1])


_known.defjvp(_known_jvp, symbolic_zeros=True)


def without_derivative(name: str, tree: PyTree) -> PyTree:
    """Returns `tree`, and raises a clear error if JAX tries to differentiate through it."""

    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise NotImplementedError(
            f"{name} has no derivative. Use a method that has one, such as lasso or ridge, or wrap "
            "its arguments in jax.lax.stop_gradient."
        )

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


def follow_root(excess: Callable[[PyTree, Array], Array], inputs: PyTree, root: Array) -> Array:
    """`root`, a zero of the elementwise `excess(inputs, ·)`, as a function of `inputs`."""

    @jax.custom_jvp
    def follow(inputs: PyTree, root: Array) -> Array:
        return keep_nan(root, root)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        inputs, root = primals[0], call_keeping_rule(follow, *primals)
        change = partial_jvp(lambda inputs: excess(inputs, root), inputs, tangents[0], root)
        return root, -change / elementwise_slope(excess)(inputs, root)

    follow.defjvp(rule, symbolic_zeros=True)
    return follow(inputs, lax.stop_gradient(root))


def keep_nan(like: Array, value: Array | float) -> Array:
    """`value`, or NaN where `like` is. It is batched if `like` is, along the first axis.

    `vmap` requires a `custom_jvp` function and its rule to agree on that.
    """
    return jnp.where(jnp.isnan(like), jnp.nan, value).astype(like.dtype)


def elementwise_slope(
    function: Callable[[PyTree, Array], Array],
) -> Callable[[PyTree, Array], Array]:
    """The derivative in the last argument, where each result depends on one element of it."""
    return lambda inputs, x: jax.jvp(lambda x: function(inputs, x), (x,), (jnp.ones_like(x),))[1]


def moving_jvp(function: Callable[[PyTree], PyTree], inputs: PyTree, tangents: PyTree) -> PyTree:
    """`jax.jvp`, without the products with zeros the size of X that fixed inputs would cost."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = enumerate(jax.tree.leaves(tangents))
    moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(jax.tree.unflatten(structure, map(values.get, range(len(leaves)), leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def partial_jvp(
    function: Callable[[PyTree], Array], inputs: PyTree, tangents: PyTree, like: Array
) -> Array:
    """The change in `function`, shaped like `like`. Nothing is traced if nothing moves."""
    if all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(tangents)):
        return jnp.zeros_like(like)
    return jnp.zeros_like(like) + moving_jvp(function, inputs, tangents)[1]

"""Asks what is being traced, and how much memory a trace needs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params, take_current_trace

from jaxreg.shapes import PyTree, Scalar


def is_concrete(value: object) -> bool:
    """Whether the host can read `value`, which it cannot under `jit`, `vmap` or `grad`."""
    return not isinstance(value, jax.core.Tracer)


def is_eager() -> bool:
    """Whether the caller is outside every `jit`, `vmap`, `grad` and `shard_map`."""
    with take_current_trace() as current, jax.core.eval_context(), take_current_trace() as plain:
        return current is plain


def trace_once(function: Callable[[PyTree], PyTree], example: PyTree) -> tuple[Any, Any, Any]:
    """A stand-in for `function` that does not run its Python again, its jaxpr, and its shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)

    def traced(item: object) -> PyTree:
        outputs = jaxpr_as_fun(closed)(*jax.tree.leaves(item))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return traced, closed, shapes


def is_typed_by_mesh(jaxpr: Jaxpr) -> bool:
    """Whether a `shard_map` that checks its varying axes has marked some value of `jaxpr`."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return any(getattr(v.aval, "manual_axis_type").varying for v in inputs)  # noqa: B009


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most memory that the values computed by `jaxpr` hold at one time, if none is fused."""
    live = {variable for variable in jaxpr.outvars if isinstance(variable, Var)}
    given, peak = {*jaxpr.invars, *jaxpr.constvars}, 0
    for equation in reversed(jaxpr.eqns):
        live |= {variable for variable in equation.invars if isinstance(variable, Var)}
        held = sum(size_in_bytes(v.aval) for v in (live | set(equation.outvars)) - given)
        inner = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + inner)
        live -= set(equation.outvars)
    return peak


def size_in_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def missing(like: Array) -> Scalar:
    """NaN, for a value that does not exist; infinity while `jax.debug_nans` would stop at that."""
    return jnp.full((), jnp.inf if jax.config.jax_debug_nans else jnp.nan, like.dtype)  # type: ignore[attr-defined]

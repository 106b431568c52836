"""Makes loops of small steps fast on the CPU."""

import functools
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxreg.runtime import loops
from jaxreg.runtime.flatten import DEEPEST, flattened, open_depth
from jaxreg.runtime.strategies import on_accelerator
from jaxreg.runtime.tracing import is_typed_by_mesh
from jaxreg.shapes import Scalar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}

# What XLA's single-kernel emitter can compile. Sorts, scatters, LAPACK and matrix-matrix products
# are library calls, which it cannot make.
_EMITTABLE = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp clz
    concatenate cond convert_element_type copy custom_jvp_call custom_vmap_call div
    dynamic_slice dynamic_update_slice eq exp floor gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not optimization_barrier or pad population_count
    pow pvary reduce reduce_and reduce_or rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"reduce_max", "reduce_min", "reduce_sum"})
# From this size XLA hands a float32 reduction to a library.
_LIBRARY_REDUCTION_SIZE = 4096


def in_turn(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Under `vmap` on the CPU, runs `function` on one problem at a time.

    A vmapped loop runs as long as its slowest problem and takes both branches of each
    conditional. An accelerator keeps the batch, and flattens deep nests of loops instead.
    The arguments are closed over, so they may be anything. The result has no
    derivative: give it one from the optimality conditions.
    """
    return _staged(function, fuse=False)


def single_kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `in_turn`, and compiles `function` to one native routine where XLA can.

    Otherwise XLA dispatches each operation in a loop separately, at about 50 ns apiece. To
    qualify, `function` must keep to `_EMITTABLE` operations and matrix-vector products: write
    with `put`, not `.at[].set`.
    """
    return _staged(function, fuse=True)


@functools.cache
def is_hint_heard() -> bool:
    """Whether XLA's CPU compiler still takes `_HINT`, which is not documented.

    XLA gives the same mark to small loops of its own accord. So the hint works if that mark shows
    on such a loop, and also survives on a call that has it.
    """

    def probe(x: Array) -> tuple[Array, Array]:
        looped = lax.while_loop(lambda x: x < 9, lambda x: 2 * x + 1, x)
        return looped, set_xla_metadata(jax.jit(lax.sin)(x), **_HINT)

    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return False
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        lowered = jax.jit(probe).lower(jax.device_put(np.float32(0), device))
        options: dict[str, Any] = {"xla_backend_optimization_level": 0}
        text = lowered.compile(options).as_text() or ""
    return len(re.findall(r"call\(.*xla_cpu_small_call", text)) == 2


def has_kernels() -> bool:
    """Whether `single_kernel` makes a loop over single numbers as quick as one in C."""
    return not on_accelerator() and is_hint_heard()


def put(array: Array, index: Scalar | int, value: object) -> Array:
    """`array` with `value` at a non-negative `index` of its first axis."""
    value = jnp.asarray(value, array.dtype)
    if on_accelerator() and array.ndim == 1:
        # Batched, an update is a scatter and so a kernel, whereas this fuses into its users.
        places = jnp.arange(len(array), dtype=jnp.result_type(index))
        return jnp.where(places == jnp.minimum(index, len(array) - 1), value, array)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def put_in_step(array: Array, index: Scalar, value: Array, axis: int = 0) -> Array:
    """`put` at an index that a whole batch shares, which needs no scatter. It has no derivative."""

    @jax.custom_batching.custom_vmap
    def update(array: Array, index: Scalar, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            array, value, index, axis, allow_negative_indices=False
        )

    @update.def_vmap
    def batched(size: int, mapped: list[bool], *given: Array) -> tuple[Array, bool]:
        array, value = (given[i] if mapped[i] else lax.broadcast(given[i], (size,)) for i in (0, 2))
        return put_in_step(array, given[1][0] if mapped[1] else given[1], value, axis + 1), True

    return update(array, index, value)


def at(array: Array, index: Scalar | int, axis: int = 0) -> Array:
    """`array[index]` for a non-negative scalar `index`, without the code for negative ones."""
    if not on_accelerator() or array.ndim == 1 or isinstance(index, int):
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    # A batched slice would spend a kernel on writing an index for every axis.
    numbers = lax.GatherDimensionNumbers(tuple(range(array.ndim - 1)), (axis,), (axis,))
    sizes = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
    return lax.gather(array, jnp.reshape(index, 1), numbers, sizes, mode="clip")


def largest_magnitude(values: Array) -> Array:
    """The largest along the last axis of `values`, which are not negative."""
    largest = _ordered(values).max(-1)
    return largest if on_accelerator() else lax.bitcast_convert_type(largest, values.dtype)


def argmax_magnitude(values: Array) -> Array:
    """The first index of the largest of `values`, which are not negative."""
    if on_accelerator():
        return lax.argmax(values, 0, jnp.int32)
    bits, index = _ordered(values), jnp.arange(len(values), dtype=jnp.int32)
    return jnp.where(bits == bits.max(), index, len(values) - 1).min()


def _ordered(values: Array) -> Array:
    """Non-negative floats are ordered as their bits are, and XLA vectorises only an integer max.

    TPU compilers are reported to refuse this cast of a float64 (jax-ml/jax#21108).
    """
    if on_accelerator():
        return values
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def _staged(function: Callable[Arguments, Result], fuse: bool) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def staged(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        closed, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        # JAX keeps `run`, which must therefore not hold the tracers among the constants.
        jaxpr = closed.jaxpr

        def run(*constants: Array) -> list[Array]:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))()

        def guarded(*constants: Array) -> list[Array]:
            # The emitter aborts on an argument that optimisation has left unused, and on an
            # operation split over threads. So a test that always passes reads every argument, and
            # the work sits in a conditional, which XLA does not split.
            firsts = [lax.slice(c, (0,) * c.ndim, (1,) * c.ndim) for c in constants if c.size]
            zeros = sum((~first.astype(bool)).astype(jnp.int32).reshape(()) for first in firsts)
            blank = [jnp.zeros(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]
            return loops.cond(zeros <= len(firsts), lambda: run(*constants), lambda: blank)

        def run_fused(*constants: Array) -> list[Array]:
            # Without the barrier XLA would inline a constant, and leave its argument unused.
            outputs = jax.jit(guarded)(*map(lax.optimization_barrier, constants))
            return set_xla_metadata(outputs, **_HINT)

        call: Callable[..., list[Array]] = run
        if not on_accelerator():
            fusable = fuse and _emittable(jaxpr) and is_hint_heard()
            call = jax.custom_batching.sequential_vmap(run_fused if fusable else run)
        elif open_depth(jaxpr) > DEEPEST and not is_typed_by_mesh(jaxpr):
            call = flat_when_batched = jax.custom_batching.custom_vmap(run)
            flat_when_batched.def_vmap(functools.partial(_batched_flat, jaxpr))
        outputs = call(*map(lax.stop_gradient, closed.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return staged


def _batched_flat(jaxpr: Jaxpr, size: int, mapped: list[bool], *constants: Array) -> Any:
    axes = [0 if flag else None for flag in mapped]
    outputs = jax.vmap(functools.partial(flattened, jaxpr), (axes,), axis_size=size)([*constants])
    return outputs, [True] * len(outputs)


def _emittable(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands: list[Any] = [variable.aval for variable in equation.invars]
        if name == "dot_general":
            fits = min(operand.ndim for operand in operands) <= 1
        elif name in _REDUCTIONS:
            fits = operands[0].size < _LIBRARY_REDUCTION_SIZE or operands[0].dtype == jnp.float64
        else:
            fits = name in _EMITTABLE
        parameters = jax.tree.leaves(equation.params)
        inner: list[Any] = [p for p in parameters if isinstance(p, ClosedJaxpr | Jaxpr)]
        if not fits or not all(_emittable(getattr(p, "jaxpr", p)) for p in inner):
            return False
    return True

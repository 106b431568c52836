"""Maps a function over a batch of problems: on one device, over a mesh, or over threads."""

import collections
import contextlib
import functools
import itertools
import math
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Var, jaxpr_as_fun, jaxprs_in_params, take_current_trace
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg.core.strategy import forced_strategy, on_accelerator, strategy
from jaxreg.core.waiting import Worker

Item = TypeVar("Item")
Result = TypeVar("Result")

AXIS = "jaxreg_batch"
# A batch plans for a quarter of the device, since XLA pads and copies beyond what a trace shows.
_MEMORY_SHARE = 4
_UNREPORTED_MEMORY = 2**31
_MAX_WIDTH = 2**16
_THREEFRY = "threefry2x32"

_LAPACK = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)

# JAX keeps these for each thread. Each name is also the context manager that sets it.
_THREAD_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "debug_nans",
)


def map_over(
    function: Callable[..., Any],
    batch: Any,
    *,
    shared: tuple[Any, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """Maps `function(*shared, item)` over the leading axis of `batch`. Call it under `jit`.

    Each device of `mesh`, which comes from `resolve_mesh`, loops over its own share; the count
    need not divide evenly. The CPU strategy takes the problems in turn. The accelerator strategy
    takes `batch_size` side by side, or as many as the device's memory holds.

    Arrays that are already placed on the mesh must come in `shared`: `shard_map` cannot close
    over them.
    """

    def on_one_device(shared: Any, share: Any) -> Any:
        one = functools.partial(function, *shared)
        if not on_accelerator():
            return lax.map(one, share)
        count = _length(share)
        traced, closed, _ = trace_once(one, jax.tree.map(lambda leaf: leaf[0], share))
        width = even_width(count, batch_size or widest_batch(closed.jaxpr, mesh))
        if width == count:
            return jax.vmap(traced)(share)
        rounds = jax.tree.map(
            lambda leaf: leaf.reshape(-(-count // width), width, *leaf.shape[1:]),
            _padded(share, width),
        )
        results = lax.map(jax.vmap(traced), rounds)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], results)

    if mesh is None:
        return on_one_device(shared, batch)
    padded = _padded(batch, mesh.size)
    if jax.sharding.get_abstract_mesh().empty:
        results = on_each_device(on_one_device, mesh, PartitionSpec(AXIS), shared, padded)
    else:
        results = _on_callers_mesh(on_one_device, mesh, shared, padded)
    return jax.tree.map(lambda leaf: leaf[: _length(batch)], results)


def on_each_device(
    function: Callable[[Any, Any], Any],
    mesh: Mesh,
    out_specs: PartitionSpec,
    shared: Any,
    batch: Any,
) -> Any:
    """`function(shared, rows)` on each device's rows of `batch`. All processes get the result."""
    in_specs = PartitionSpec(), PartitionSpec(AXIS)
    # Without the check of varying axes, a user's own `lax` loops need no casts.
    results = jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )(shared, batch)
    if not mesh.is_multi_process:
        return results
    return lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))


def resolve_mesh(mesh: Mesh | None) -> Mesh | None:
    """The devices of a user's `mesh` along one axis, or None to stay on the current device.

    The default is every local accelerator, unless the caller has placed the work already: by a
    default device, or by a transformation of their own.
    """
    if mesh is None:
        devices = jax.local_devices()
        placed = not is_eager() or thread_settings()["default_device"] is not None
        if placed or len(devices) == 1 or devices[0].platform == "cpu":
            return None
        return Mesh(np.array(devices), (AXIS,))
    if not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as "
            f'jax.make_mesh((jax.device_count(),), ("devices",)), not {mesh!r}.'
        )
    return Mesh(mesh.devices.reshape(-1), (AXIS,))


def copy_to_mesh(tree: Any, mesh: Mesh | None) -> Any:
    """`tree` with a copy of each array on every device of `mesh`, or on one device if None."""

    def copy(leaf: Any) -> Any:
        if mesh is None:
            # Moved directly, a sharded array would keep its mesh in its type.
            spread = isinstance(getattr(leaf, "sharding", None), NamedSharding)
            return jax.device_put(jax.device_get(leaf) if spread else leaf)
        everywhere = NamedSharding(mesh, PartitionSpec())
        if not (mesh.is_multi_process and hasattr(leaf, "dtype")):
            return jax.device_put(leaf, everywhere)
        if is_key(leaf):
            return jax.random.wrap_key_data(copy(jax.random.key_data(leaf)), dtype=leaf.dtype)
        # Each process has the array, which `device_put` would send to the others to compare.
        return jax.make_array_from_callback(leaf.shape, everywhere, np.asarray(leaf).__getitem__)

    return jax.tree.map(copy, tree)


def check_key(key: Any) -> None:
    """Raises unless `key` is one JAX random key, typed or raw."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and (key.ndim == 0 if is_key(key) else key.ndim == 1 and key.dtype == np.uint32):
        return
    found = f"an array of {key.dtype} with shape {key.shape}" if is_array else repr(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {found}.")


def splittable(key: Any) -> Any:
    """`key` as one whose numbers do not depend on how its draws are batched.

    Only Threefry's are so. Any other kind becomes the Threefry key that its bits determine.
    """
    check_key(key)
    kind = jax.random.key_impl(key) if is_key(key) else thread_settings()["default_prng_impl"]
    if kind == _THREEFRY and (is_key(key) or len(key) == 2):
        return key
    mixed = jax.random.key(0, impl=_THREEFRY)
    for word in jax.random.key_data(key) if is_key(key) else key:
        mixed = jax.random.fold_in(mixed, word)
    return mixed


def is_key(array: Any) -> bool:
    """Whether `array` holds typed random keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def is_eager() -> bool:
    """Whether the caller is outside every `jit`, `vmap`, `grad` and `shard_map`."""
    with take_current_trace() as current, jax.core.eval_context(), take_current_trace() as plain:
        return current is plain


def trace_once(function: Callable[[Any], Any], example: Any) -> tuple[Any, Any, Any]:
    """A stand-in for `function` that does not run its Python again, its jaxpr, and its shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)

    def traced(item: Any) -> Any:
        outputs = jaxpr_as_fun(closed)(*jax.tree.leaves(item))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return traced, closed, shapes


def widest_batch(jaxpr: Jaxpr, mesh: Mesh | None) -> int:
    """How many copies of `jaxpr` one device has the memory to run side by side."""
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNREPORTED_MEMORY)
    return max(1, min(memory // (_MEMORY_SHARE * max(peak_bytes(jaxpr), 1)), _MAX_WIDTH))


def even_width(count: int, limit: int) -> int:
    """The narrowest batch that covers `count` problems in as few rounds as `limit` does."""
    return math.ceil(count / math.ceil(count / limit))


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


def size_in_bytes(tree: Any) -> int:
    """The size of a pytree of arrays, or of their shapes."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def thread_count(jaxpr: Jaxpr | None = None) -> int:
    """How many threads should dispatch `jaxpr`: one for each usable core, if that is safe."""
    if jax.default_backend() != "cpu" or (jaxpr is not None and _waits_on_pool(jaxpr)):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_settings() -> dict[str, Any]:
    """The JAX options and the strategy in force in this thread."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}
    return {**settings, "strategy": forced_strategy()}


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Yields `function(item)` in order, computed a few items ahead under the caller's settings.

    XLA runs a loop on one core, but calls made from several threads run at once. `function`
    should call something already compiled, and wait for its result with `waiting.read`.
    """
    if threads == 1:
        yield from map(function, items)
        return
    settings = thread_settings()

    def work(item: Item) -> Result:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context((strategy if name == "strategy" else getattr(jax, name))(value))
            return function(item)

    # A pool's threads are joined at exit, so an interrupted program would wait for its last batch.
    waiting: queue.SimpleQueue[tuple[Future[Result], Item] | None] = queue.SimpleQueue()

    def serve() -> None:
        for future, item in iter(waiting.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(item))
                except BaseException as error:
                    future.set_exception(error)

    def submit(item: Item) -> Future[Result]:
        future: Future[Result] = Future()
        waiting.put((future, item))
        return future

    for _ in range(threads):
        Worker(serve).start()
    submitted = map(submit, items)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        pending.extend(itertools.islice(submitted, 4 * threads))
        while pending:
            yield pending.popleft().result()
            pending.extend(itertools.islice(submitted, 1))
    finally:
        for future in pending:
            future.cancel()
        for _ in range(threads):
            waiting.put(None)


def _on_callers_mesh(function: Callable[..., Any], mesh: Mesh, shared: Any, batch: Any) -> Any:
    """Under `jax.set_mesh` only that mesh's axes exist, and they may be of any type."""
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes or context.size != mesh.size:
        raise ValueError(
            "mesh cannot be used inside shard_map, or under jax.set_mesh with other devices. "
            "Pass a mesh to the outermost call only."
        )
    axes, share = context.axis_names, _length(batch) // mesh.size

    def gathered(shared: Any, batch: Any) -> Any:
        first = lax.axis_index(axes) * share
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, share), batch)
        return lax.all_gather(function(shared, own), axes, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(gathered, in_specs=whole, out_specs=whole, check_vma=False)(shared, batch)


def _waits_on_pool(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` has an FFT, or a factorisation of a batch of matrices.

    On the CPU such a call holds a thread of XLA's pool while it waits for tasks that it gave to
    the same pool. As many calls at once as there are cores wait for ever.
    """
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands: list[Any] = [variable.aval for variable in equation.invars]
        if name == "fft" or (name in _LAPACK and math.prod(operands[0].shape[:-2]) > 1):
            return True
        if any(map(_waits_on_pool, jaxprs_in_params(equation.params))):
            return True
    return False


def _length(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _padded(batch: Any, multiple: int) -> Any:
    """Repeats the last problem, since an invented one might not converge or have a derivative."""
    count = _length(batch)
    if count % multiple == 0:
        return batch
    rows = jnp.minimum(jnp.arange(count + -count % multiple), count - 1)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], batch)

"""Maps a function over a batch of problems: on one device, or over a mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg.runtime.host import as_dtype
from jaxreg.runtime.keys import is_key
from jaxreg.runtime.strategies import on_accelerator
from jaxreg.runtime.threads import thread_settings
from jaxreg.runtime.tracing import is_eager, peak_bytes, size_in_bytes, trace_once
from jaxreg.shapes import PyTree

AXIS = "jaxreg_batch"
# A batch plans for a quarter of the device, since XLA pads and copies beyond what a trace shows.
MEMORY_SHARE = 4
_UNREPORTED_MEMORY = 2**31
_MAX_WIDTH = 2**16
_MODEL_ROOM = 4
# Work on this many elements is never cut into pieces.
_ROOMY_ELEMENTS = 1 << 22


def map_batch(
    function: Callable[..., PyTree],
    batch: PyTree,
    *,
    shared: tuple[Any, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """Maps `function(*shared, item)` over the leading axis of `batch`. Call it under `jit`.

    Each device of `mesh`, which comes from `resolve_mesh`, loops over its own share; the count
    need not divide evenly. The CPU strategy takes the problems in turn. The accelerator strategy
    takes `batch_size` side by side, or as many as the device's memory holds.

    Arrays that are already placed on the mesh must come in `shared`: `shard_map` cannot close
    over them.
    """

    def on_one_device(shared: PyTree, share: PyTree) -> PyTree:
        one = functools.partial(function, *shared)
        if not on_accelerator():
            return lax.map(one, share)
        traced, closed, _ = trace_once(one, jax.tree.map(lambda leaf: leaf[0], share))
        return _in_rounds(jax.vmap(traced), share, batch_size or widest_batch(closed.jaxpr, mesh))

    if mesh is None:
        return on_one_device(shared, batch)
    padded = _padded(batch, mesh.size)
    if jax.sharding.get_abstract_mesh().empty:
        results = on_each_device(on_one_device, mesh, PartitionSpec(AXIS), shared, padded)
    else:
        results = _on_callers_mesh(on_one_device, mesh, shared, padded)
    return jax.tree.map(lambda leaf: leaf[: _length(batch)], results)


def map_models(function: Callable[[PyTree], PyTree], models: PyTree) -> PyTree:
    """`map_batch` over the models of one fit, whose caller may have filled the device with fits.

    So few are taken side by side that their memory stays near the size of what they read.
    """
    if not on_accelerator():
        return lax.map(function, models)
    traced, closed, _ = trace_once(function, jax.tree.map(lambda leaf: leaf[0], models))
    room = _MODEL_ROOM * size_in_bytes((closed.consts, models))
    return _in_rounds(jax.vmap(traced), models, max(room // max(peak_bytes(closed.jaxpr), 1), 1))


def in_pieces(function: Callable[[PyTree], PyTree], batch: PyTree, each: int, given: int) -> PyTree:
    """`map_batch` for a function that takes a stack of items, to share its matrix products.

    An item needs room for `each` elements. They are taken few enough at a time for that to stay
    near the size of the data, `given`, in a derivative too.
    """
    width = max(max(given, _ROOMY_ELEMENTS) // max(each, 1), 1)
    whole = width >= _length(batch)
    return _in_rounds(function if whole else jax.checkpoint(function), batch, width)


def _in_rounds(function: Callable[[PyTree], PyTree], batch: PyTree, limit: int) -> PyTree:
    """Gives `function` at most `limit` items at a time."""
    count = _length(batch)
    if limit >= count:
        return function(batch)
    width = even_width(count, limit)
    rounds = jax.tree.map(
        lambda leaf: leaf.reshape(-(-count // width), width, *leaf.shape[1:]), _padded(batch, width)
    )
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], lax.map(function, rounds))


def on_each_device(
    function: Callable[[PyTree, PyTree], PyTree],
    mesh: Mesh,
    out_specs: PartitionSpec,
    shared: PyTree,
    batch: PyTree,
) -> PyTree:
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


def copy_to_mesh(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """`tree` with a copy of each array on every device of `mesh`, or on one device if None."""

    def copy(leaf: Any) -> Any:
        if mesh is None:
            sharding = getattr(leaf, "sharding", None)
            # Moved directly, a sharded array would keep its mesh in its type.
            spread = isinstance(sharding, NamedSharding)
            if sharding is not None and not spread and len(sharding.device_set) == 1:
                return leaf
            if isinstance(leaf, np.ndarray):
                leaf = as_dtype(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
            return jax.device_put(jax.device_get(leaf) if spread else leaf)
        everywhere = NamedSharding(mesh, PartitionSpec())
        if not (mesh.is_multi_process and hasattr(leaf, "dtype")):
            return jax.device_put(leaf, everywhere)
        if is_key(leaf):
            return jax.random.wrap_key_data(copy(jax.random.key_data(leaf)), dtype=leaf.dtype)
        # Each process has the array, which `device_put` would send to the others to compare.
        return jax.make_array_from_callback(leaf.shape, everywhere, np.asarray(leaf).__getitem__)

    return jax.tree.map(copy, tree)


def widest_batch(jaxpr: Jaxpr, mesh: Mesh | None) -> int:
    """How many copies of `jaxpr` one device has the memory to run side by side."""
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNREPORTED_MEMORY)
    return max(1, min(memory // (MEMORY_SHARE * max(peak_bytes(jaxpr), 1)), _MAX_WIDTH))


def even_width(count: int, limit: int) -> int:
    """The narrowest batch that covers `count` problems in as few rounds as `limit` does."""
    return math.ceil(count / math.ceil(count / limit))


def _on_callers_mesh(
    function: Callable[..., PyTree], mesh: Mesh, shared: PyTree, batch: PyTree
) -> PyTree:
    """Under `jax.set_mesh` only that mesh's axes exist, and they may be of any type."""
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes or context.size != mesh.size:
        raise ValueError(
            "mesh cannot be used inside shard_map, or under jax.set_mesh with other devices. "
            "Pass a mesh to the outermost call only."
        )
    axes, share = context.axis_names, _length(batch) // mesh.size

    def gathered(shared: PyTree, batch: PyTree) -> PyTree:
        first = lax.axis_index(axes) * share
        own = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, share), batch)
        return lax.all_gather(function(shared, own), axes, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(gathered, in_specs=whole, out_specs=whole, check_vma=False)(shared, batch)


def _length(batch: PyTree) -> int:
    return len(jax.tree.leaves(batch)[0])


def _padded(batch: PyTree, multiple: int) -> PyTree:
    """Repeats the last problem, since an invented one might not converge or have a derivative."""
    count = _length(batch)
    if count % multiple == 0:
        return batch
    rows = jnp.minimum(jnp.arange(count + -count % multiple), count - 1)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], batch)

"""Runs one compiled map over the folds: on one device, over a mesh, or shared among threads."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg.core import batching
from jaxreg.core.data import Data
from jaxreg.core.strategy import on_accelerator
from jaxreg.core.waiting import progress_bar, read, shows_progress

# Several parts for each thread even out folds that take unequal time.
_PARTS_PER_THREAD = 8


class Spread(NamedTuple):
    """Where folds run. `large` says whether there is enough work to repay starting threads."""

    mesh: Mesh | None
    batch_size: int | None
    large: bool

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        batch: Any,
        progress: bool | None = False,
    ) -> Any:
        """`function(shared, item)` for each item of `batch`, stacked."""
        if not batching.is_eager():
            return _mapped(function, self.mesh, self.batch_size, shared, batch)
        count = len(jax.tree.leaves(batch)[0])
        with progress_bar(count, "folds", progress) as advance:
            in_parts = shows_progress(progress) or (self.large and batching.thread_count() > 1)
            if in_parts and self.mesh is None and not on_accelerator():
                return self._in_parts(function, shared, batch, advance)
            results = self._at_once(function, shared, batch)
            advance(count)
            return results

    def _at_once(self, function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
        if self.mesh is not None:
            on_mesh = batching.copy_to_mesh((shared, batch), self.mesh)
            results = _mapped(function, self.mesh, self.batch_size, *on_mesh)
            # The results are small, and what follows needs them free of the mesh.
            return jax.tree.map(lambda leaf: jnp.asarray(read(leaf)), results)
        results = _mapped(function, None, self.batch_size, shared, batch)
        read(jax.tree.leaves(results)[0])
        return results

    def _in_parts(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        batch: Any,
        advance: Callable[[int], Any],
    ) -> Any:
        batch, cores = jax.tree.map(np.asarray, batch), batching.thread_count()
        count = len(jax.tree.leaves(batch)[0])
        size = -(-count // (_PARTS_PER_THREAD * cores))

        def part(start: int) -> Any:
            # The last part repeats its last fold, so that all parts share one compilation.
            items = np.minimum(start + np.arange(size), count - 1)
            return jax.tree.map(lambda leaf: leaf[items], batch)

        def run(start: int) -> Any:
            results = _mapped(function, None, None, shared, part(start))
            read(jax.tree.leaves(results)[0])
            return results

        threads = batching.thread_count(
            _mapped.trace(function, None, None, shared, part(0)).jaxpr.jaxpr
        )
        parts: list[Any] = []
        for results in batching.map_in_threads(run, range(0, count, size), threads):
            advance(min(size, count - size * len(parts)))
            parts.append(results)
        return _joined(parts, count)


def on_device(data: Data) -> Data:
    """Moves the data once, not once for each compiled call. Inside `jit` it stays concrete."""
    if batching.is_eager():
        return batching.copy_to_mesh(data, None)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, data)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(
    function: Callable[[Any, Any], Any],
    mesh: Mesh | None,
    batch_size: int | None,
    shared: Any,
    batch: Any,
) -> Any:
    return batching.map_over(function, batch, shared=(shared,), batch_size=batch_size, mesh=mesh)


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)

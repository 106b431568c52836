"""Compiles small eager work quickly, and keeps a bounded number of compiled programs."""

import collections
import contextlib
import functools
import gc
import inspect
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import jax

from jaxreg.runtime.stored import may_be_stored, stored
from jaxreg.runtime.threads import thread_settings
from jaxreg.runtime.tracing import is_eager
from jaxreg.runtime.waiting import read
from jaxreg.shapes import Keywords, Options, PyTree

Result = TypeVar("Result")

# On arrays up to this size, unoptimised code loses less time than optimising it would take.
SMALL_ELEMENTS = 1 << 15
# Optimising takes about this many times as long as a quick program's first call did.
_OPTIMISING_COST = 2
_LEAST_PATIENCE_SECONDS = 0.5


class Recent(Generic[Result]):
    """A table that forgets what was used longest ago."""

    def __init__(self, limit: int) -> None:
        self._limit, self._lock = limit, threading.Lock()
        self._items: collections.OrderedDict[Hashable, Result] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The item under `key`, which `make` supplies if there is none."""
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        item = make()
        with self._lock:
            self._items[key] = item
            if len(self._items) > self._limit:
                self._items.popitem(last=False)
        return item

    def clear(self) -> None:
        """Forgets everything."""
        with self._lock:
            self._items.clear()

    def __len__(self) -> int:
        return len(self._items)


class _Compiled:
    """One function at one signature. JAX frees its programs once nothing refers to this."""

    def __init__(self, body: Callable[..., PyTree], key: Hashable) -> None:
        self.body, self.key = body, key
        self.versions: dict[tuple[bool, bool], Callable[..., PyTree]] = {}
        self.patience: float | None = None

    def run(self, quick: bool, on_disk: bool, traced: Options) -> PyTree:
        if version := self.versions.get((quick, on_disk)):
            return version(traced)
        with _without_collection():
            options = quick_options() if quick else {}
            version = stored(self.body, options, self.key, traced) if on_disk else None
            version = version or jax.jit(self.body, compiler_options=options)
            self.versions[quick, on_disk] = version
            return version(traced)

    def __call__(self, small: bool, on_disk: bool, traced: Options) -> PyTree:
        if not small or (self.patience or 0) < 0 or not quick_options():
            return self.run(False, on_disk, traced)
        began = time.perf_counter()
        result = self.run(True, on_disk, traced)
        for leaf in jax.tree.leaves(result)[:1]:
            read(leaf)
        spent = time.perf_counter() - began
        # Once running it has cost as much as optimising would, the next call optimises.
        if self.patience is None:
            self.patience = max(_OPTIMISING_COST * spent, _LEAST_PATIENCE_SECONDS)
        else:
            self.patience -= spent
        if self.patience < 0:
            self.versions.pop((True, on_disk), None)
        return result


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects, and a tenth of its time goes on collecting them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


# A solver's program holds up to 100 MB and 600 of the 65,000 memory maps that Linux allows.
solvers: Recent[PyTree] = Recent(32)
_others: Recent[PyTree] = Recent(128)


def program(
    *static: str, solver: bool = False, is_small: Callable[..., bool] | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for the library's own entry points, with the `static` arguments named.

    Args:
        solver: Whether the program is large, so that fewer of its kind are kept.
        is_small: Given the arguments by name, whether arrays that are small mean little work.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*args: PyTree, **keywords: PyTree) -> Result:
            traced = dict(zip(names, args, strict=False), **keywords)
            little = is_small is None or is_small(**traced)
            fixed = {name: traced.pop(name) for name in static if name in traced}
            leaves, structure = jax.tree.flatten(traced)
            kinds = tuple(map(_kind, leaves))

            def make() -> _Compiled:
                def body(traced: Options) -> PyTree:
                    return function(**traced, **fixed)

                body.__name__ = function.__name__
                return _Compiled(body, key)

            key: tuple[object, ...] = (
                function,
                tuple(fixed.items()),
                structure,
                kinds,
                tuple(thread_settings().values()),
            )
            compiled = (solvers if solver else _others).get(key, make)
            eager = is_eager()
            small = little and eager and all(map(is_small_here, leaves))
            return compiled(small, eager and may_be_stored(leaves), traced)

        return call

    return decorate


def _kind(leaf: object) -> tuple[object, ...]:
    dtype = getattr(leaf, "dtype", type(leaf))
    return getattr(leaf, "shape", ()), dtype, getattr(leaf, "weak_type", False)


def is_small_here(leaf: object) -> bool:
    """Whether `leaf` is small, and on the host or on one device."""
    placed = isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1
    return getattr(leaf, "size", 1) <= SMALL_ELEMENTS and not placed


@functools.cache
def quick_options() -> Keywords:
    """XLA's options for compiling quickly. There are none if the user has chosen a level."""
    if jax.default_backend() != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    # The older code generator is four times quicker. From JAX 0.11 it is gone.
    return options | (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )

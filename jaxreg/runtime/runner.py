"""Runs numbered items of work, such as replicates or folds, through one compiled program."""

import collections
import dataclasses
import functools
import inspect
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec

from jaxreg.runtime.batching import (
    AXIS,
    copy_to_mesh,
    even_width,
    map_batch,
    on_each_device,
    widest_batch,
)
from jaxreg.runtime.host import aligned_empty
from jaxreg.runtime.kernels import at, put
from jaxreg.runtime.keys import is_key
from jaxreg.runtime.strategies import on_accelerator
from jaxreg.runtime.threads import map_in_threads, thread_count, thread_settings
from jaxreg.runtime.tracing import is_concrete, is_eager, size_in_bytes, trace_once
from jaxreg.runtime.waiting import progress_bar, read, shows_progress
from jaxreg.shapes import PyTree, Scalar

Summary = TypeVar("Summary")
_Record = Callable[[ClosedJaxpr], None]

# A CPU batch this small stays in the cache, and its buffer is reused rather than paged in afresh.
_CPU_BATCH_BYTES = 2**20
_CPU_BATCH_LIMIT = 256
# Several batches for each thread keep all of them busy to the end when replicates differ in cost.
_BATCHES_PER_THREAD = 8

_PROGRAMS_PER_FUNCTION = 16
_programs: weakref.WeakKeyDictionary[object, dict[Hashable, "_Program"]]
_programs = weakref.WeakKeyDictionary()


class Work(NamedTuple):
    """`apply(function, inputs, number)` for each of `numbers`. Its program lives with `function`.

    Attributes:
        bound: Whether a `functools.partial` as `function` only holds what is static of a call.
    """

    function: Callable[..., PyTree]
    apply: Callable[[Callable[..., PyTree], PyTree, Scalar], PyTree]
    inputs: PyTree
    numbers: range
    bound: bool = False


class Placement(NamedTuple):
    """Where work runs. `threaded` is False for work too small to repay starting threads."""

    mesh: Mesh | None = None
    batch_size: int | None = None
    progress: bool | None = False
    threaded: bool = True


def run_batch(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batch: PyTree,
    placement: Placement,
    unit: str,
) -> PyTree:
    """`function(shared, item)` for each item of `batch`, stacked, eagerly or under a trace."""
    work = Work(function, _on_item, (shared, batch), range(len(jax.tree.leaves(batch)[0])))
    return Runner(work, placement, unit).stacked() if is_eager() else run_traced(work, placement)


def run_traced(work: Work, placement: Placement) -> PyTree:
    """Every result, stacked, as one computation that the caller's transformation can see."""
    recipe = _Whole(placement.batch_size, placement.mesh, len(work.numbers))
    program = _program(work, recipe)
    return program.call(program.constants, work.inputs, np.int32(work.numbers.start), np.int32(0))


class Runner:
    """Runs work eagerly, batch by batch. `shapes` describes one result, and `trace` its program."""

    def __init__(self, work: Work, placement: Placement, unit: str) -> None:
        mesh, batch_size, progress, threaded = placement
        self._numbers, self._progress, self._unit = work.numbers, progress, unit
        count, devices = len(work.numbers), 1 if mesh is None else mesh.size
        recipe = _Batch(batch_size, mesh, math.ceil(count / devices) if on_accelerator() else None)
        with jax.set_mesh(None):
            work = work._replace(inputs=copy_to_mesh(work.inputs, mesh))
            program = _program(work, recipe)
            self._arguments = copy_to_mesh(program.constants, mesh), work.inputs
        self._call, self.trace = program.call, program.trace
        self.shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), program.shapes
        )
        self._size = devices * max((s.shape[0] for s in jax.tree.leaves(program.shapes)), default=1)
        self._threads = program.threads if threaded and not (mesh or on_accelerator()) else 1
        if batch_size is None and not on_accelerator() and (threaded or shows_progress(progress)):
            batches = self._threads * _BATCHES_PER_THREAD
            self._size = min(self._size, devices * math.ceil(count / devices / batches))

    def stacked(self) -> PyTree:
        """Every result, on the device."""
        start, count = self._numbers.start, len(self._numbers)
        stacked = jax.tree.map(lambda shape: _empty(count, shape), self.shapes)

        def store(numbers: range, results: PyTree) -> None:
            for array, rows in zip(jax.tree.leaves(stacked), jax.tree.leaves(results), strict=True):
                array[numbers.start - start : numbers.stop - start] = rows

        collections.deque(self.batches(store), 0)
        return jax.tree.map(_to_device, stacked, self.shapes)

    def batches(
        self, summarize: Callable[[range, PyTree], Summary], skip: int = 0
    ) -> Iterator[Summary]:
        """Yields `summarize(numbers, results)` for each batch in order, after `skip` items."""
        numbers = self._numbers[skip:]

        def work(offset: int) -> tuple[int, Summary]:
            part = numbers[offset : offset + self._size]
            return len(part), summarize(part, self.run(part))

        offsets = range(0, len(numbers), self._size)
        threads = min(self._threads, max(len(offsets), 1))
        if threads > 1:
            self.run(numbers[:0])  # Compiles once, rather than once in each thread.
        with progress_bar(len(numbers), self._unit, self._progress) as advance:
            for count, summary in map_in_threads(work, offsets, threads):
                advance(count)
                yield summary

    def run(self, part: range) -> PyTree:
        """The results of at most one batch, in NumPy."""

        def rows(leaf: Array) -> np.ndarray:
            array = read(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])[: len(part)]

        with jax.set_mesh(None):
            results = self._call(*self._arguments, np.int32(part.start), np.int32(len(part)))
            return jax.tree.map(rows, results)


@dataclasses.dataclass(frozen=True)
class _Whole:
    """Computes `length` results, stacked."""

    batch_size: int | None
    mesh: Mesh | None
    length: int

    def __call__(
        self, one: Callable[..., PyTree], _: _Record, inputs: PyTree, first: Scalar, count: Scalar
    ) -> PyTree:
        numbers = first + jnp.arange(self.length, dtype=jnp.int32)
        return map_batch(one, numbers, shared=(inputs,), batch_size=self.batch_size, mesh=self.mesh)


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Computes `count` results into the first of (slots, devices) places, read row by row.

    `share` is each device's part of the whole run under the accelerator strategy. The CPU's loop
    stops at `count`, so there one program serves runs of every length.
    """

    batch_size: int | None
    mesh: Mesh | None
    share: int | None

    def __call__(
        self,
        one: Callable[..., PyTree],
        record: _Record,
        inputs: PyTree,
        first: Scalar,
        count: Scalar,
    ) -> PyTree:
        devices = 1 if self.mesh is None else self.mesh.size

        def on_device(inputs: PyTree, position: Array) -> PyTree:
            bound = functools.partial(one, inputs)
            return self._slots(bound, record, first + position[0], count - position[0], devices)

        positions = jnp.arange(devices, dtype=jnp.int32)
        if self.mesh is None:
            return on_device(inputs, positions)
        return on_each_device(on_device, self.mesh, PartitionSpec(None, AXIS), inputs, positions)

    def _slots(
        self, one: Callable[..., PyTree], record: _Record, first: Scalar, count: Scalar, stride: int
    ) -> PyTree:
        traced, closed, shapes = trace_once(one, first)
        record(closed)
        if self.share is not None:
            limit = self.batch_size or widest_batch(closed.jaxpr, self.mesh)
            offsets = stride * jnp.arange(even_width(self.share, limit), dtype=jnp.int32)
            results = jax.vmap(traced)(first + jnp.minimum(offsets, count - 1))
            return jax.tree.map(lambda leaf: leaf[:, None], results)

        fitting = max(_CPU_BATCH_BYTES // max(size_in_bytes(shapes), 1), 1)
        slots = min(self.batch_size or _CPU_BATCH_LIMIT, fitting)

        def fill(slot: Scalar, results: PyTree) -> PyTree:
            result = traced(first + stride * slot)
            return jax.tree.map(lambda array, value: put(array, slot, [value]), results, result)

        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, 1, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), (count + stride - 1) // stride, fill, empty)


class _Program(NamedTuple):
    """`call(constants, inputs, first, count)`, its shapes, the threads it suits, and one item."""

    call: Callable[..., PyTree]
    constants: list[Array]
    shapes: PyTree
    threads: int
    trace: PyTree


def _on_item(function: Callable[..., PyTree], inputs: PyTree, number: Scalar) -> PyTree:
    shared, batch = inputs
    return function(shared, jax.tree.map(lambda leaf: at(leaf, number), batch))


def _program(work: Work, recipe: _Whole | _Batch) -> _Program:
    """Stages the work once for each kind of input."""
    leaves, structure = jax.tree.flatten(work.inputs)
    context = *thread_settings().values(), jax.sharding.get_abstract_mesh()
    owner, variant = _identity(work)
    signature = recipe, work.apply, variant, structure, tuple(map(jax.typeof, leaves)), context
    try:
        known = _programs.setdefault(owner, {})
    except TypeError:
        known = {}
    program = known.get(signature) or _stage(work, recipe)
    if all(map(is_concrete, program.constants)):
        known[signature] = program
        if len(known) > _PROGRAMS_PER_FUNCTION:
            known.pop(next(iter(known)), None)
    return program


def _identity(work: Work) -> tuple[object, Hashable]:
    """The object that a program lives as long as, and which of its functions this is."""
    function = work.function
    if inspect.ismethod(function):
        return function.__self__, function.__func__
    if work.bound and type(function) is functools.partial:
        # It is often written out anew at each call.
        values = *function.args, *function.keywords.values()
        if all(type(value) in (int, bool, str, float, type(None)) for value in values):
            return function.func, repr((function.args, function.keywords))
    return function, None


def _stage(work: Work, recipe: _Whole | _Batch) -> _Program:
    traces: list[ClosedJaxpr] = []
    whole = functools.partial(recipe, functools.partial(work.apply, work.function), traces.append)
    closed, shapes = jax.make_jaxpr(whole, return_shape=True)(work.inputs, np.int32(0), np.int32(0))

    # Arrays that the function closes over become arguments: as constants, XLA would copy them
    # into the program, which is slow to compile.
    def batch(constants: list[Array], *arguments: PyTree) -> PyTree:
        outputs = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    # The inputs are tracers here, which must not outlive their trace.
    item = [[trace.jaxpr, *filter(is_concrete, trace.consts)] for trace in traces]
    return _Program(jax.jit(batch), list(closed.consts), shapes, thread_count(closed.jaxpr), item)


def _empty(count: int, shape: jax.ShapeDtypeStruct) -> np.ndarray:
    shape = jax.eval_shape(jax.random.key_data, shape) if is_key(shape) else shape
    return aligned_empty((count, *shape.shape), shape.dtype)


def _to_device(array: np.ndarray, shape: Any) -> Array:
    if is_key(shape):
        return jax.random.wrap_key_data(jax.device_put(array), dtype=shape.dtype)
    return jax.device_put(array, may_alias=True)

"""Runs a range of replicates batch by batch, through one compiled function."""

import dataclasses
import functools
import inspect
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial

from jaxreg.core import batching
from jaxreg.core.arguments import check_count, check_flag
from jaxreg.core.arrays import is_concrete
from jaxreg.core.batching import check_key, is_key, splittable
from jaxreg.core.kernels import put
from jaxreg.core.strategy import on_accelerator
from jaxreg.core.waiting import progress_bar, read
from jaxreg.studies._fingerprint import (
    Fingerprint,
    digest_of_program,
    digest_of_values,
    tracer_name,
)

Summary = TypeVar("Summary")
_Record = Callable[[ClosedJaxpr], None]

MAX_REPLICATES = 2**31 - 1
# A CPU batch this small stays in the cache, and its buffer is reused rather than paged in afresh.
_CPU_BATCH_BYTES = 2**20
_CPU_BATCH_LIMIT = 256
# Several batches for each thread keep all of them busy to the end when replicates differ in cost.
_BATCHES_PER_THREAD = 8

_programs: weakref.WeakKeyDictionary[Any, dict[Any, "_Program"]] = weakref.WeakKeyDictionary()


class Job(NamedTuple):
    """The checked arguments of a run."""

    fn: Callable[..., Any]
    key: Array
    numbers: range
    numbered: bool
    batch_size: int | None
    mesh: Mesh | None
    progress: bool | None


def load_job(
    fn: Any, key: Any, n: Any, start: Any, numbered: Any, batch_size: Any, mesh: Any, progress: Any
) -> Job:
    """Checks the arguments that `replicate` and `studies.run` share."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of a random key, not {fn!r}.")
    check_key(key)
    n, start = check_count("n", n), check_count("start", start, minimum=0)
    if start + n > MAX_REPLICATES:
        raise ValueError(
            f"One key has {MAX_REPLICATES:,} replicates, but start + n is {start + n:,}. "
            "Run the rest with another key."
        )
    return Job(
        fn,
        key,
        range(start, start + n),
        check_flag("numbered", numbered),
        None if batch_size is None else check_count("batch_size", batch_size),
        batching.resolve_mesh(mesh),
        None if progress is None else check_flag("progress", progress),
    )


def run_traced(job: Job) -> Any:
    """Every replicate, stacked, as one computation that the caller's transformation can see."""
    recipe = _Whole(job.numbered, job.batch_size, job.mesh, len(job.numbers))
    function, inputs = _unbound(job)
    program = _program(function, recipe, inputs)
    return program.call(program.constants, inputs, np.int32(job.numbers.start), np.int32(0))


class Runner:
    """Runs a job eagerly. `shapes` describes the result of one replicate."""

    def __init__(self, job: Job) -> None:
        self._job = job
        devices = 1 if job.mesh is None else job.mesh.size
        share = math.ceil(len(job.numbers) / devices) if on_accelerator() else None
        recipe = _Batch(job.numbered, job.batch_size, job.mesh, share)
        function, inputs = _unbound(job)
        with jax.set_mesh(None):
            inputs = batching.copy_to_mesh(inputs, job.mesh)
            program = _program(function, recipe, inputs)
            self._arguments = batching.copy_to_mesh(program.constants, job.mesh), inputs
        self._call, self._replicate = program.call, program.replicate
        leaves = jax.tree.leaves(program.shapes)
        if not leaves:
            raise ValueError("fn returned no arrays. It must return an array or a pytree of them.")
        self.shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), program.shapes
        )
        self._size = leaves[0].shape[0] * devices
        self._threads = 1 if job.mesh or on_accelerator() else program.threads
        if job.batch_size is None and not on_accelerator():
            batches = self._threads * _BATCHES_PER_THREAD
            self._size = min(self._size, devices * math.ceil(len(job.numbers) / devices / batches))

    def fingerprint(self) -> Fingerprint:
        """What tells this job's function from another."""
        bound = _unbound(self._job)[1][1:]
        tracer = tracer_name(self._job.key, self._job.mesh is not None, on_accelerator())
        return Fingerprint(
            digest_of_values(bound), digest_of_program(self._replicate, bound), tracer
        )

    def batches(
        self, summarize: Callable[[range, Any], Summary], skip: int = 0
    ) -> Iterator[Summary]:
        """Yields `summarize(numbers, results)` for each batch in order, with NumPy results.

        The first `skip` replicates are left out.
        """
        numbers = self._job.numbers[skip:]
        if self._job.mesh is not None and self._job.mesh.is_multi_process:
            _check_processes_agree(self._job.key, numbers)

        def work(offset: int) -> tuple[int, Summary]:
            part = numbers[offset : offset + self._size]
            return len(part), summarize(part, self.run(part))

        offsets = range(0, len(numbers), self._size)
        threads = min(self._threads, max(len(offsets), 1))
        if threads > 1:
            self.run(numbers[:0])  # Compiles once, rather than once in each thread.
        with progress_bar(len(numbers), "replicates", self._job.progress) as advance:
            for count, summary in batching.map_in_threads(work, offsets, threads):
                advance(count)
                yield summary

    def run(self, part: range) -> Any:
        """The results of at most one batch of replicates, in NumPy."""

        def rows(leaf: Array) -> np.ndarray:
            array = read(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])[: len(part)]

        with jax.set_mesh(None):
            results = self._call(*self._arguments, np.int32(part.start), np.int32(len(part)))
            return jax.tree.map(rows, results)


@dataclasses.dataclass(frozen=True)
class _Whole:
    """Computes `length` replicates, stacked."""

    numbered: bool
    batch_size: int | None
    mesh: Mesh | None
    length: int

    def __call__(
        self, one: Callable[..., Any], record: _Record, inputs: Any, first: Array, count: Array
    ) -> Any:
        numbers = first + jnp.arange(self.length, dtype=jnp.int32)
        return batching.map_over(
            one, numbers, shared=(inputs,), batch_size=self.batch_size, mesh=self.mesh
        )


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Computes `count` replicates into the first of (slots, devices) places, read row by row.

    `share` is each device's part of the whole run under the accelerator strategy. The CPU's loop
    stops at `count`, so there one program serves runs of every length.
    """

    numbered: bool
    batch_size: int | None
    mesh: Mesh | None
    share: int | None

    def __call__(
        self, one: Callable[..., Any], record: _Record, inputs: Any, first: Array, count: Array
    ) -> Any:
        devices = 1 if self.mesh is None else self.mesh.size

        def on_device(inputs: Any, position: Array) -> Any:
            bound = functools.partial(one, inputs)
            results = self._slots(bound, record, first + position[0], count - position[0], devices)
            return jax.tree.map(lambda leaf: leaf[:, None], results)

        positions = jnp.arange(devices, dtype=jnp.int32)
        if self.mesh is None:
            return on_device(inputs, positions)
        layout = PartitionSpec(None, batching.AXIS)
        return batching.on_each_device(on_device, self.mesh, layout, inputs, positions)

    def _slots(
        self, one: Callable[[Array], Any], record: _Record, first: Array, count: Array, stride: int
    ) -> Any:
        traced, closed, shapes = batching.trace_once(one, first)
        record(closed)
        if self.share is not None:
            limit = self.batch_size or batching.widest_batch(closed.jaxpr, self.mesh)
            offsets = stride * jnp.arange(batching.even_width(self.share, limit), dtype=jnp.int32)
            return jax.vmap(traced)(first + jnp.minimum(offsets, count - 1))

        fitting = max(_CPU_BATCH_BYTES // max(batching.size_in_bytes(shapes), 1), 1)
        slots = min(self.batch_size or _CPU_BATCH_LIMIT, fitting)

        def fill(slot: Array, results: Any) -> Any:
            result = traced(first + stride * slot)
            return jax.tree.map(lambda array, value: put(array, slot, value), results, result)

        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), (count + stride - 1) // stride, fill, empty)


class _Program(NamedTuple):
    """`call(constants, inputs, first, count)`, the shapes it returns, and the threads it suits.

    `replicate` is the trace of one replicate, for a program that runs in batches.
    """

    call: Callable[..., Any]
    constants: list[Any]
    shapes: Any
    threads: int
    replicate: Any


def _check_processes_agree(key: Array, numbers: range) -> None:
    from jax.experimental.multihost_utils import process_allgather

    own = np.array([*np.asarray(jax.random.key_data(key)), numbers.start, numbers.stop], np.uint32)
    if (process_allgather(own) != own).any():
        raise ValueError(
            "The processes of the mesh were asked for different replicates. Give each the same "
            "key, n and start, and a checkpoint that all of them can read."
        )


def _unbound(job: Job) -> tuple[Callable[..., Any], Any]:
    """The user's function, and its inputs: the key and whatever a `Partial` binds."""
    key = splittable(job.key)
    if isinstance(job.fn, Partial):
        # A `Partial` hides a `functools.partial` in a wrapper that is new each time.
        inner: Any = getattr(job.fn.func, "fun", None)
        wrapped = isinstance(inner, functools.partial) and job.fn.func == Partial(inner).func
        function = inner if wrapped else job.fn.func
        return function, (key, job.fn.args, job.fn.keywords)
    return job.fn, (key, (), {})


def _program(function: Callable[..., Any], recipe: _Whole | _Batch, inputs: Any) -> _Program:
    """Stages `function` once for each kind of input. The program lives as long as it does."""
    leaves, structure = jax.tree.flatten(inputs)
    context = *batching.thread_settings().values(), jax.sharding.get_abstract_mesh()
    owner, variant = _identity(function, bound=any(inputs[1:]))
    signature = recipe, variant, structure, tuple(map(jax.typeof, leaves)), context
    try:
        known = _programs.setdefault(owner, {})
    except TypeError:
        known = {}
    program = known.get(signature) or _stage(function, recipe, inputs)
    if all(map(is_concrete, program.constants)):
        known[signature] = program
    return program


def _identity(function: Callable[..., Any], bound: bool) -> tuple[Any, Any]:
    """The object that a program lives as long as, and which of its functions this is."""
    if inspect.ismethod(function):
        return function.__self__, function.__func__
    if bound and type(function) is functools.partial:
        # Inside a `Partial`, it holds what is static, and is often written out anew at each call.
        values = *function.args, *function.keywords.values()
        if all(type(value) in (int, bool, str, float, type(None)) for value in values):
            return function.func, repr((function.args, function.keywords))
    return function, None


def _stage(function: Callable[..., Any], recipe: _Whole | _Batch, inputs: Any) -> _Program:
    def one(inputs: Any, number: Array) -> Any:
        key, args, keywords = inputs
        own = jax.random.fold_in(key, number), number
        return function(*args, *own[: 1 + recipe.numbered], **keywords)

    traces: list[ClosedJaxpr] = []
    whole = functools.partial(recipe, one, traces.append)
    closed, shapes = jax.make_jaxpr(whole, return_shape=True)(inputs, np.int32(0), np.int32(0))

    # Arrays that the function closes over become arguments: as constants, XLA would copy them
    # into the program, which is slow to compile.
    def replicates(constants: list[Any], *arguments: Any) -> Any:
        outputs = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    threads = batching.thread_count(closed.jaxpr)
    # The key and the bound values are tracers here, which must not outlive their trace.
    replicate = [[trace.jaxpr, *filter(is_concrete, trace.consts)] for trace in traces]
    return _Program(jax.jit(replicates), list(closed.consts), shapes, threads, replicate)

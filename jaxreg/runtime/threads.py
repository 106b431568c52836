"""Runs compiled calls on every core."""

import collections
import contextlib
import itertools
import math
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxreg.runtime.strategies import forced_strategy, strategy
from jaxreg.runtime.waiting import Worker
from jaxreg.shapes import Keywords

Item = TypeVar("Item")
Result = TypeVar("Result")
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


def thread_count(jaxpr: Jaxpr | None = None) -> int:
    """How many threads should dispatch `jaxpr`: one for each usable core, if that is safe."""
    if jax.default_backend() != "cpu" or (jaxpr is not None and _waits_on_pool(jaxpr)):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_settings() -> Keywords:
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

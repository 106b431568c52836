"""Waits for compiled work in a way that Ctrl-C can end, and shows its progress."""

import atexit
import contextlib
import importlib
import itertools
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxreg.shapes import Loaded

_PROGRESS_DELAY_SECONDS = 2
_SHORT_WAIT_SECONDS = 0.1
_EXIT_SECONDS = 10
_exiting = threading.Event()
_spare_queues = itertools.count(1)


def read(array: Loaded) -> np.ndarray:
    """`array` on the host. Unlike `np.asarray`, this hears a signal while it waits."""
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    thread = threading.current_thread()
    if isinstance(thread, Worker):
        return thread.read(array)
    try:
        array.block_until_ready()
    except (KeyboardInterrupt, SystemExit):
        _abandon(array)
        raise
    return np.asarray(array)


class Worker(threading.Thread):
    """A thread whose long programs Python's exit does not wait for.

    One that woke during the exit with jaxlib's frames on its stack would abort the process. So it
    polls through long waits, and at the exit it parks for good.
    """

    def __init__(self, target: Callable[[], Any]) -> None:
        super().__init__(target=target, name="jaxreg", daemon=True)
        self.parked, self._last_wait = False, math.inf

    def read(self, array: Any) -> np.ndarray:
        """`array` on the host."""
        if array.is_ready():
            return np.asarray(array)
        began = time.monotonic()
        while self._last_wait > _SHORT_WAIT_SECONDS and not array.is_ready():
            if _exiting.wait(min(1e-4 + (time.monotonic() - began) / 100, 0.05)):
                self.parked = True
                threading.Event().wait()
        values = np.asarray(array)
        self._last_wait = time.monotonic() - began
        return values


@atexit.register
def _settle_workers() -> None:
    _exiting.set()
    deadline = time.monotonic() + _EXIT_SECONDS
    for thread in threading.enumerate():
        while isinstance(thread, Worker) and thread.is_alive() and time.monotonic() < deadline:
            parked = thread.parked
            # One more pause lets a thread that has just said so reach its lock.
            time.sleep(0.01)
            if parked:
                break


def _abandon(array: jax.Array) -> None:
    """XLA cannot cancel a program, so this keeps later calls, and the exit, from waiting for it."""

    def hold() -> None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            read(array)

    # The backend drains its work when its last array is freed, which this thread puts off.
    Worker(hold).start()
    # A thread's programs run in order. Where jaxlib lacks this switch, later calls do wait.
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("jaxlib._jax").set_execution_stream_id(next(_spare_queues))


def shows_progress(progress: bool | None) -> bool:
    """`progress`, or by default whether someone is watching a terminal or a notebook."""
    if progress is not None:
        if not isinstance(progress, bool | np.bool_):
            raise TypeError(f"progress must be True or False, not {progress!r}.")
        return bool(progress)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    main = threading.current_thread() is threading.main_thread()
    return watched and main and jax.process_index() == 0


@contextlib.contextmanager
def progress_bar(total: int, unit: str, progress: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yields a function that adds to the bar. By default one appears only for long work."""
    if not shows_progress(progress):
        yield lambda count: None
        return
    # The text bar also draws in a notebook, where the widget needs a further package.
    from tqdm import tqdm

    delay = 0 if progress else _PROGRESS_DELAY_SECONDS
    with tqdm(total=total, unit=f" {unit}", delay=delay) as bar:
        yield bar.update

"""Waits for compiled work in a way that Ctrl-C can end, and shows its progress."""

import contextlib
import importlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxreg.core.arguments import check_flag

_PROGRESS_DELAY_SECONDS = 2
_spare_queues = itertools.count(1)


def read(array: Any) -> np.ndarray:
    """`array` on the host. Unlike `np.asarray`, this hears a signal while it waits."""
    # Only the main thread gets signals. Another that listened for them could abort Python's exit.
    if isinstance(array, jax.Array) and threading.current_thread() is threading.main_thread():
        try:
            array.block_until_ready()
        except (KeyboardInterrupt, SystemExit):
            _abandon(array)
            raise
    return np.asarray(array)


def _abandon(array: jax.Array) -> None:
    """XLA cannot cancel a program, so this keeps later calls, and the exit, from waiting for it."""

    def hold() -> None:
        with contextlib.suppress(Exception):
            np.asarray(array)

    # The backend drains its work when its last array is freed, which this thread puts off.
    threading.Thread(target=hold, name="jaxreg-abandoned", daemon=True).start()
    # A thread's programs run in order. Where jaxlib lacks this switch, later calls do wait.
    with contextlib.suppress(ImportError, AttributeError):
        importlib.import_module("jaxlib._jax").set_execution_stream_id(next(_spare_queues))


def shows_progress(progress: bool | None) -> bool:
    """`progress`, or by default whether someone is watching a terminal or a notebook."""
    if progress is not None:
        return check_flag("progress", progress)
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

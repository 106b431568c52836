"""Chooses between the algorithms that suit a CPU and those that suit an accelerator."""

from contextlib import AbstractContextManager
from typing import Literal

import jax

# A JAX context is part of every compilation's key, so a change of strategy retraces.
_forced = jax.make_user_context(None)


def strategy(name: Literal["cpu", "accelerator"] | None) -> AbstractContextManager[object]:
    """Forces an execution strategy inside a `with` block. The answers do not depend on it.

    `"cpu"` takes the problems of a batch in turn, each in one tight loop. `"accelerator"` takes
    them side by side and prefers matrix products to loop trips. `None`, the default, follows
    JAX's default backend.
    """
    if name not in ("cpu", "accelerator", None):
        raise ValueError(f"strategy must be one of 'cpu', 'accelerator', None, not {name!r}.")
    return _forced(name)


def forced_strategy() -> Literal["cpu", "accelerator"] | None:
    """The strategy forced in this thread, for handing on to worker threads."""
    return _forced.value


def on_accelerator() -> bool:
    """Whether the accelerator strategy is in force."""
    if _forced.value is None:
        return jax.default_backend() != "cpu"
    return _forced.value == "accelerator"

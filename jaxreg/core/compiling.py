"""Shortens the first call."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxreg.core.batching import is_eager

# XLA's older CPU code generator compiles these programs in 60% of the time, and they run as fast.
# Later releases have only the newer one.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with `CPU_OPTIONS` when it is the outermost one: JAX allows them nowhere else."""
    nested = jax.jit(function, **options)
    if not CPU_OPTIONS:
        return nested
    outermost = jax.jit(function, compiler_options=CPU_OPTIONS, **options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (outermost if is_eager() else nested)(*args, **kwargs)

    return call

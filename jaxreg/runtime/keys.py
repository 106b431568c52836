"""Checks random keys, and makes them safe to batch."""

from typing import Any

import jax
import numpy as np

from jaxreg.runtime.threads import thread_settings
from jaxreg.shapes import Key

_THREEFRY = "threefry2x32"


def check_key(key: Any) -> None:
    """Raises unless `key` is one JAX random key, typed or raw."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and (key.ndim == 0 if is_key(key) else key.ndim == 1 and key.dtype == np.uint32):
        return
    found = f"an array of {key.dtype} with shape {key.shape}" if is_array else repr(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {found}.")


def splittable(key: Key) -> Key:
    """`key` as one whose numbers do not depend on how its draws are batched.

    Only Threefry's are so. Any other kind becomes the Threefry key that its bits determine.
    """
    check_key(key)
    kind = jax.random.key_impl(key) if is_key(key) else thread_settings()["default_prng_impl"]
    if kind == _THREEFRY and (is_key(key) or len(key) == 2):
        return key
    mixed = jax.random.key(0, impl=_THREEFRY)
    for word in jax.random.key_data(key) if is_key(key) else key:
        mixed = jax.random.fold_in(mixed, word)
    return mixed


def is_key(array: Any) -> bool:
    """Whether `array` holds typed random keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)

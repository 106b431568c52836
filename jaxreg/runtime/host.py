"""Lays out eager arrays in NumPy, since JAX would compile each such step for each shape."""

import math

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxreg.runtime.tracing import is_concrete, is_eager
from jaxreg.shapes import Loaded, PyTree

# Up to a megabyte, a copy costs next to nothing beside one compilation.
HOST_ELEMENTS = 1 << 17
_ALIGNMENT = 64
_WORTH_ALIGNING_BYTES = 1 << 20


def may_pass_through_host(tree: PyTree) -> bool:
    """Whether the caller is eager, and these arrays are small and not placed on some device."""
    return (
        is_eager()
        and jax.sharding.get_abstract_mesh().empty
        and all(
            is_concrete(leaf)
            and getattr(leaf, "size", 1) <= HOST_ELEMENTS
            and not getattr(leaf, "committed", False)
            for leaf in jax.tree.leaves(tree)
        )
    )


def from_host(tree: PyTree) -> PyTree:
    """`tree` with each NumPy array as a JAX array."""
    leaves, structure = jax.tree.flatten(tree)
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, jax.Array)]))
    return jax.tree.unflatten(
        structure, [x if isinstance(x, jax.Array) else next(moved) for x in leaves]
    )


def standard_size(size: int, least: int) -> int:
    """The next of four sizes in each doubling, which lie 14% to 25% apart."""
    step = max((1 << (size - 1).bit_length()) // 8, 8)
    return max(-(-size // step) * step, least)


def padded(array: Loaded, size: int, axis: int = 0, value: float = 0) -> np.ndarray:
    """`array` on the host, with `value` added along `axis` up to `size`."""
    array = np.asarray(array)
    shape = *array.shape[:axis], size - array.shape[axis], *array.shape[axis + 1 :]
    return np.concatenate([array, np.full(shape, value, array.dtype)], axis)


def repeated(array: Loaded, size: int, axis: int = 0) -> np.ndarray:
    """The same with copies of the last element, which is as valid as the rest."""
    return np.asarray(array).take(np.arange(size), axis, mode="clip")


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Room on the host, aligned so that JAX on the CPU takes it over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def as_dtype(array: Loaded, dtype: DTypeLike) -> Loaded:
    """`array` in `dtype`, and if it is large and on the host, laid out for JAX to borrow.

    JAX copies an array that is not aligned, five times more slowly than NumPy does, since NumPy
    asks the system for huge pages.
    """
    if not isinstance(array, np.ndarray) or array.nbytes < _WORTH_ALIGNING_BYTES:
        return array if array.dtype == dtype else array.astype(dtype)
    if array.dtype == dtype and array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0:
        return array
    aligned = aligned_empty(array.shape, dtype)
    aligned[...] = array
    return aligned

"""Checks a user's X, y and weights, and brings them to one precision."""

import contextlib
import contextvars
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg.designs import Design, Sparse, check_design
from jaxreg.inputs.arguments import column_label
from jaxreg.inputs.arrays import as_array, as_sparse, column_names, design_in, load_lazily
from jaxreg.inputs.labels import check_indexes
from jaxreg.linalg import epsilon, smallest_square
from jaxreg.runtime import as_dtype, is_concrete
from jaxreg.shapes import Loaded, Values

# A column whose range spans fewer of float32's steps than this keeps only two digits of it.
_FEWEST_STEPS = 100
_categories: contextvars.ContextVar[Mapping[Any, Any]] = contextvars.ContextVar("categories")


class PrecisionWarning(UserWarning):
    """Data was cut to float32 because JAX's 64-bit mode is off."""


class Data(NamedTuple):
    """X (n, p), y (n,) or (n, K), and weights (n,) or None, all of one float type."""

    X: Any
    y: Any
    weights: Any


def load_data(
    X: Values,
    y: Values,
    weights: Values | None = None,
    lazy: bool | Callable[[Design], bool] = False,
) -> tuple[Data, tuple[str, ...] | None]:
    """The arrays and the column names. Checks shapes and types; `check_values` does the rest.

    With `lazy`, a `Design` or a large sparse X is not formed. A function says this of each.
    """
    check_indexes(X=X, y=y, weights=weights)
    names = column_names(X)
    kept = design_in(X) if lazy else None
    stays = kept is not None and (not callable(lazy) or lazy(kept))
    design: Any = kept if stays else as_array("X", X)
    response = as_array("y", y)
    if design.ndim != 2:
        column = "X.to_frame()" if hasattr(X, "to_frame") else "X[:, None]"
        hint = f" For one column, pass {column}." if design.ndim == 1 else " Batch with jax.vmap."
        raise ValueError(f"X must have shape (rows, columns), but has shape {design.shape}.{hint}")
    n, p = design.shape
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'columns' if n else 'rows'}: its shape is {design.shape}.")
    if response.ndim not in (1, 2) or len(response) != n or response.size == 0:
        raise ValueError(
            f"y must have shape ({n},) or ({n}, outputs) to match the {n} rows of X, "
            f"but has shape {response.shape}."
        )
    dtype = _common_dtype([(X, _numbers_of(design)), (y, response)], names)
    if weights is not None:
        weights = as_dtype(as_array("weights", weights), dtype)
        if weights.shape != (n,):
            raise ValueError(
                f"weights must have shape ({n},) to match the {n} rows of X, "
                f"but has shape {weights.shape}."
            )
    X = load_lazily(design, dtype) if isinstance(design, Design) else as_dtype(design, dtype)
    return Data(X, as_dtype(response, dtype), weights), names


def design(X: Values) -> Design:
    """A SciPy sparse matrix, or a pandas frame with sparse columns, as a pytree.

    Pass it as X through `jit`, `vmap` and `grad`, or to many calls, which then convert nothing.
    It has no column names. A `Design` is returned as it is.

    >>> import jax, jaxreg, scipy.sparse
    >>> X = jaxreg.design(scipy.sparse.csr_array([[0.0, 2.0], [1.0, 0.0], [0.0, 0.0]]))
    >>> print(jax.jit(lambda X, coef: X.times(coef))(X, jax.numpy.array([5.0, 1.0])))
    [2. 5. 0.]
    """
    if isinstance(X, Design):
        return X
    sparse = as_sparse(X)
    check_finite("X", sparse, column_names(X))
    # As in a dense X, small integers leave the precision to y.
    whole = sparse.values.dtype.kind != "f" and not _needs_float64(sparse.values)
    dtype = np.int32 if whole else _common_dtype([(X, sparse.values[:, None])] * 2, None)
    return jax.device_put(load_lazily(sparse, dtype))


def _numbers_of(X: Values) -> Any:
    return X.values[:, None] if isinstance(X, Sparse) and type(X.values) is np.ndarray else X


def load_without_y(X: Values, weights: Values | None) -> tuple[Data, tuple[str, ...] | None]:
    """`load_data` for a function that has no y."""
    shape = X.shape if hasattr(X, "shape") else as_array("X", X).shape
    return load_data(X, np.zeros(shape[:1], np.int8), weights)


def check_values(data: Data, names: Sequence[str] | None) -> None:
    """Raises for the first bad value in those arrays that are concrete."""
    check_finite("X", data.X, names)
    check_finite("y", data.y)
    if data.weights is None or not is_concrete(data.weights):
        return
    check_finite("weights", data.weights)
    weights = np.asarray(data.weights)
    if (weights < 0).any():
        row = np.argmax(weights < 0)
        raise ValueError(f"weights must not be negative, but row {row} has {weights[row]}.")
    if not weights.any():
        raise ValueError("weights are all zero. Give at least one row a positive weight.")


def small_weights(weights: Values | None) -> str:
    """A sentence for a refusal that weights may have caused by counting as few rows; or nothing."""
    values = None if weights is None else as_array("weights", weights)
    if values is None or not is_concrete(values):
        return ""
    total, rows = float(np.sum(np.asarray(values))), np.count_nonzero(np.asarray(values))
    if not total < 0.99 * rows:
        return ""
    return (
        f" The weights count rows, and these {rows:,} sum to only {total:.3g}: scale them to sum "
        "to the number of observations."
    )


def check_finite(name: str, value: object, names: Sequence[str] | None = None) -> None:
    """Raises if the vector or matrix `value` is concrete and holds NaN or infinity."""
    numbers = value.values if isinstance(value, Sparse) else value
    if isinstance(numbers, Design) or not is_concrete(numbers):
        return
    array = np.asarray(numbers)
    finite = np.isfinite(array)
    if finite.all():
        return
    first = np.unravel_index(np.argmin(finite), array.shape)
    kind = "NaN or a missing value" if np.isnan(array[first]) else "infinity"
    if isinstance(value, Sparse):
        first = (
            np.asarray(value.rows)[first],
            np.searchsorted(np.asarray(value.ends), first[0], "right"),
        )
    column = f"{column_label(int(first[1]), names)}, " if len(first) == 2 else ""
    raise ValueError(
        f"{name} has {kind} in {column}row {first[0]} ({finite.size - finite.sum()} non-finite "
        "in all). Drop those rows or fill them in."
    )


def check_magnitudes(data: Data, names: Sequence[str] | None, intercept: bool) -> None:
    """Raises for the first column of concrete, finite data whose squares leave its type's range."""
    if not all(map(is_concrete, jax.tree.leaves(data))):
        return
    dtype, (rows, p) = data.X.dtype, data.X.shape
    remedy = "Rescale it, or use float64." if dtype == np.float32 else "Rescale it."
    weights = np.ones(rows) if data.weights is None else np.asarray(data.weights, float)
    largest = float(np.finfo(dtype).max)
    with np.errstate(all="ignore"):
        if not float(np.finfo(dtype).tiny) < weights.sum() < largest:
            raise ValueError(f"The sum of weights is beyond the range of {dtype}. {remedy}")
        shares, first = weights[weights > 0] / weights.sum(), p
        columns = list(np.asarray(data.y).reshape(rows, -1).T)
        if isinstance(data.X, Design):
            check_design(data.X, jnp.asarray(weights / weights.sum(), dtype), intercept)
        else:
            columns, first = [*np.asarray(data.X).T, *columns], 0
        for j, column in enumerate(columns, first):
            values = column[weights > 0].astype(float)
            size = np.abs(values).max()
            centred = values / size - (shares @ (values / size) if intercept else 0)
            relative = np.sqrt(shares @ centred**2)
            spread = size * relative
            too_small = relative > epsilon(column) and spread**2 < 2 * smallest_square(column)
            if too_small or (size * np.abs(centred).max()) ** 2 > largest / 2:
                label = f"X {column_label(j, names)}" if j < p else "y"
                raise ValueError(
                    f"{label} varies by about {spread:.0e}, so its squares "
                    f"{'underflow' if too_small else 'overflow'} in {dtype}. {remedy}"
                )


@contextlib.contextmanager
def warning_as(categories: Mapping[type[Warning], type[Warning] | None]) -> Iterator[None]:
    """Makes `warn`, in this thread, use another category for each of these, or none at all."""
    token = _categories.set(categories)
    try:
        yield
    finally:
        _categories.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warns at the caller's line, however deep in the package the cause was found."""
    chosen = _categories.get({}).get(category, category)
    if chosen is None:
        return
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, chosen, stacklevel=level)


def _common_dtype(pairs: Sequence[tuple[Any, Any]], names: Sequence[str] | None) -> np.dtype:
    """The widest float type among the arrays. Lists, integers and booleans have no say."""
    sizes = [
        array.dtype.itemsize
        for given, array in pairs
        if array.dtype.kind not in "biu" and not isinstance(given, list | tuple)
    ]
    if sizes and max(sizes) <= 4 and not any(_needs_float64(array) for _, array in pairs):
        return np.dtype(np.float32)
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return np.dtype(np.float64)
    if sizes or any(_needs_float64(array) for _, array in pairs):
        _warn_once_of_float32(_float32_damage(pairs[0][1], pairs[1][1], names))
    return np.dtype(np.float32)


def _needs_float64(array: Loaded) -> bool:
    """Whether `array` holds integers, such as timestamps, that float32 would round."""
    if array.dtype.kind not in "iu" or not isinstance(array, np.ndarray):
        return False
    return max(int(array.max()), -int(array.min())) > 2**24


def _float32_damage(X: Values, y: Values, names: Sequence[str] | None) -> str:
    """A sentence on the first column whose variation float32 would blur; otherwise nothing."""
    for name, array in ("X", X), ("y", y):
        if not isinstance(array, np.ndarray) or (array.dtype.kind == "f" and array.itemsize <= 4):
            continue
        columns = array.reshape(len(array), -1)
        # A few rows clear most columns, which saves a pass over the data.
        spread, step = _spread_and_step(columns[:: len(columns) // 8 + 1])
        suspects = np.flatnonzero(spread < _FEWEST_STEPS * step)
        spread, step = _spread_and_step(columns[:, suspects])
        # A millionth of a step is the round-off of float64: such a column was constant already.
        blurred = suspects[(spread < _FEWEST_STEPS * step) & (spread > 1e-6 * step)]
        if blurred.size:
            label = f"X {column_label(int(blurred[0]), names)}" if name == "X" else "y"
            return (
                f" {label} varies too little for its size to survive this, so the fit may be "
                "wrong: use 64-bit mode, or subtract its mean first."
            )
    return ""


def _spread_and_step(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's range, and about how far apart float32's numbers lie there."""
    low, high = columns.min(0).astype(float), columns.max(0).astype(float)
    with np.errstate(all="ignore"):
        return high - low, np.finfo(np.float32).eps * np.maximum(-low, high)


@functools.cache
def _warn_once_of_float32(damage: str) -> None:
    warn(
        "float64 data is being cut to float32 because JAX's 64-bit mode is off. Turn it on with "
        f'jax.config.update("jax_enable_x64", True), or pass float32 data.{damage}',
        PrecisionWarning,
    )

"""Turns what users pass (lists, frames, sparse matrices) into numeric arrays."""

import dataclasses
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxreg.designs import KEEP_SPARSE, Design, Sparse, Standardized
from jaxreg.inputs.sparse import (
    Entries,
    is_sparse_column,
    is_sparse_matrix,
    prefers_dense,
    stays_sparse,
)
from jaxreg.runtime import as_dtype, check_size, in_precision
from jaxreg.shapes import Frame, Loaded, Series, SparseMatrix


class Summarised(NamedTuple):
    """A design matrix with what is already known of it. Cross-validation passes one as X.

    Attributes:
        X: The array.
        moments: The `Moments` of the data, with which a Gram method skips its pass over the rows.
        names: The column names, which a traced array cannot carry.
        defers: Whether the caller reads the statuses, and will call again if one is unchecked.
        path_only: Whether the caller wants only the default path, so that nothing is solved.
    """

    X: Any
    moments: Any = None
    names: tuple[str, ...] | None = None
    defers: bool = False
    path_only: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.X.shape


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column names of a pandas, Polars or Arrow frame; None for anything else."""
    if isinstance(value, Summarised):
        return value.names
    if _is_arrow_table(value):
        return tuple(value.column_names)
    return tuple(map(str, value.columns)) if _is_frame(value) else None


def chosen_columns(frame: Frame, names: Sequence[str]) -> Any:
    """These columns of a frame, or these entries of a pandas series."""
    if _is_arrow_table(frame):
        return frame.select(list(names))
    keys = {str(key): key for key in (frame.columns if _is_frame(frame) else frame.index)}
    return frame[[keys[name] for name in names]]


def as_array(name: str, value: object) -> Any:
    """`value` as a real NumPy or JAX array, in its own precision. Missing values become NaN."""
    if type(value) is np.ndarray or isinstance(value, jax.Array):
        array = value
    elif isinstance(value, Summarised):
        return as_array(name, value.X)
    elif isinstance(value, Sparse):
        array = value.dense()
    elif isinstance(value, Design):
        array = load_lazily(value, value.float_type).dense()
    elif hasattr(type(value), "collect"):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    elif type(value).__name__ == "Dummies":
        raise TypeError(f"{name} is the whole result of jaxreg.dummies. Pass its member .X.")
    elif _is_frame(value) or _is_arrow_table(value):
        array = _from_frame(name, value)
    elif hasattr(value, "to_numpy"):
        array = _from_series(name, value)
    elif hasattr(value, "toarray"):
        array = _from_sparse(name, value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    else:
        array = _from_sequence(name, value)
    if array.dtype.kind in "OSU":
        array = _from_objects(name, array)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but its type is {array.dtype}.")
    return array


def design_in(X: Any) -> Design | None:
    """The `Design` that X is or stays as; None if it is better made dense."""
    X = X.X if isinstance(X, Summarised) else X
    if isinstance(X, Design) and len(getattr(X, "shape", ())) != 2:
        raise TypeError(f"{type(X).__name__} must have a shape: a property giving (rows, columns).")
    if stays_sparse(X) or (_has_sparse_columns(X) and not prefers_dense(X.shape, 0)):
        X = as_sparse(X)
    return X if isinstance(X, Design) and not getattr(X, "prefers_dense", False) else None


def as_sparse(X: Any) -> Sparse:
    """A SciPy matrix or a frame with sparse columns, on the host."""
    if is_sparse_matrix(X):
        return Entries.of_matrix(X).as_design()
    if not _has_sparse_columns(X):
        raise TypeError(
            f"X must be a SciPy sparse matrix, or a pandas frame with sparse columns, not "
            f"{type(X).__name__}. A dense array needs no converting."
        )
    _check_distinct("X", list(X.columns))
    columns = [
        series.array
        if is_sparse_column(series.dtype)
        else _from_series(f"X column {name!r}", series)
        for name, series in X.items()
    ]
    return Entries.of_columns(columns, len(X)).as_design()


def load_lazily(design: Design, dtype: DTypeLike) -> Design:
    """A sparse matrix or a user's design, computing in `dtype`."""
    if isinstance(design, Sparse):
        return dataclasses.replace(design, values=as_dtype(design.values, dtype))  # type: ignore[arg-type]
    if isinstance(design, Standardized) and design.dtype == dtype:
        return design
    return Standardized(in_precision(design, dtype), jnp.ones(design.shape[1], dtype))


def _is_frame(value: object) -> bool:
    # Asking the type keeps a pandas Series with a row named "columns" from passing for a frame.
    return hasattr(type(value), "columns") and hasattr(type(value), "to_numpy")


def _has_sparse_columns(value: Any) -> bool:
    return _is_frame(value) and hasattr(value, "iloc") and any(map(is_sparse_column, value.dtypes))


def _check_distinct(name: str, names: list[Any]) -> None:
    if len(set(names)) < len(names):
        repeated = next(column for column in names if names.count(column) > 1)
        raise ValueError(f"{name} has two columns named {repeated!r}. Rename one.")


def _is_arrow_table(value: object) -> bool:
    return hasattr(type(value), "column_names") and hasattr(type(value), "schema")


def _from_sequence(name: str, value: object) -> Loaded:
    if value is None:
        raise TypeError(f"{name} must hold real numbers, but is None.")
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def _from_objects(name: str, array: Any) -> np.ndarray:
    items = [np.nan if type(item).__name__ == "NAType" else item for item in array.flat]
    text = next((item for item in items if isinstance(item, str | bytes)), None)
    if text is None:
        try:
            return np.array(items, float).reshape(array.shape)
        except (TypeError, ValueError):
            pass
    if array.ndim == 0:
        raise TypeError(f"{name} must hold real numbers, but is {reprlib.repr(array.item())}.")
    found = "other objects" if text is None else f"text such as {str(text)!r}"
    remedy = "Convert it, drop it, or code its categories with jaxreg.dummies."
    if _is_response(name) and text is not None:
        remedy = _coding_of_classes()
    raise TypeError(f"{name} must hold real numbers, but holds {found}. {remedy}")


def _is_response(name: str) -> bool:
    return name.partition(" ")[0] == "y"


def _coding_of_classes() -> str:
    return (
        'For classes, use a method such as jaxreg.lasso with loss="logistic" or "multinomial". For '
        "numbers stored as text, convert them with astype(float)."
    )


def _from_series(name: str, series: Series) -> np.ndarray:
    from_arrow = not hasattr(series, "dtype")
    kind = str(getattr(series, "type", "") if from_arrow else series.dtype).lower()
    if kind.startswith(("categor", "enum", "dictionary")):
        remedy = _coding_of_classes() if _is_response(name) else "Code it with jaxreg.dummies."
        raise TypeError(f"{name} is categorical. {remedy}")
    values = np.asarray(series if from_arrow else series.to_numpy())
    if values.dtype.kind in "mM" or kind.startswith("datetime"):
        raise TypeError(f"{name} holds dates or durations. Convert it to numbers, such as days.")
    return _from_objects(name, values) if values.dtype == object else values


def _from_frame(name: str, frame: Frame) -> np.ndarray:
    from_arrow = _is_arrow_table(frame)
    names = list(frame.column_names if from_arrow else frame.columns)
    _check_distinct(name, names)
    if _has_sparse_columns(frame):
        check_size(f"Once dense, the sparse frame {name}", frame.shape, KEEP_SPARSE)
    if not from_arrow and all(
        isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes
    ):
        return frame.to_numpy()
    columns = [_from_series(f"{name} column {column!r}", frame[column]) for column in names]
    floats = [column.dtype for column in columns if column.dtype.kind == "f"]
    # Integer columns follow the float ones, unless that would round them.
    exact = all(c.dtype.kind == "f" or np.all(np.abs(c.astype(float)) < 2**24) for c in columns)
    return np.stack(columns, axis=1, dtype=np.result_type(*floats) if floats and exact else None)


def _from_sparse(name: str, matrix: SparseMatrix) -> np.ndarray:
    check_size(f"Once dense, the sparse matrix {name}", matrix.shape, KEEP_SPARSE)
    return np.asarray(matrix.toarray())

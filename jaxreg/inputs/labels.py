"""Matches the labels that arguments carry with those of the data, or refuses them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxreg.inputs.arrays import as_array, column_names
from jaxreg.shapes import Frame


def align_to_columns(name: str, value: Any, names: Sequence[str] | None, owner: str = "X") -> Any:
    """Puts a dict, or the rows of a pandas series or frame, into the order of these column names.

    A series that pandas numbered itself has no labels, and nor has any where the data has none.
    """
    if isinstance(value, Mapping):
        if names is None:
            raise ValueError(
                f"{name} is keyed by name, but {owner} has no column names. Pass a sequence."
            )
        values = list(value.values())
        return [values[i] for i in _order(name, value, names, owner)]
    if names is None or not hasattr(value, "iloc"):
        return value
    if not has_row_labels(value) and set(map(str, value.index)) != set(names):
        return value
    return value.iloc[_order(name, value.index, names, owner)]


def align_columns(name: str, frame: Frame, names: Sequence[str] | None, owner: str = "X") -> Any:
    """A frame's values with its columns in the order of these names. Anything else is unchanged."""
    labels = column_names(frame)
    if names is None or labels is None or labels == tuple(names):
        return frame
    if _is_numbering(labels) and set(labels) != set(names):
        return frame
    return as_array(name, frame)[:, _order(name, labels, names, owner)]


def align_matrix(name: str, matrix: Any, names: Sequence[str] | None) -> Any:
    """Puts both axes of a frame into the order of X's columns. Bare rows follow its columns."""
    labels = column_names(matrix)
    if names is None or labels is None:
        return matrix
    if has_row_labels(matrix):
        labels = labels if set(labels) == set(names) else tuple(map(str, matrix.index))
        if tuple(map(str, matrix.index)) != labels or set(labels) != set(names):
            raise ValueError(f"{name} must have X's column names on both axes, in the same order.")
    elif _is_numbering(labels) and set(labels) != set(names):
        return matrix
    order = _order(name, labels, names, "X")
    values = as_array(name, matrix)
    return values[np.ix_(order, order)] if values.shape == (len(order),) * 2 else values


def has_row_labels(value: Any) -> bool:
    """Whether `value` is a pandas series or frame whose index is more than 0, 1, 2, ..."""
    return hasattr(value, "iloc") and not _is_numbering(tuple(map(str, value.index)))


def check_indexes(**values: Any) -> None:
    """Raises unless those of `values` that have a pandas index, and one length, share it."""
    indexes = [(name, v.index) for name, v in values.items() if hasattr(v, "iloc")]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first):
            raise ValueError(
                f"{first_name} and {name} have different indexes, so their rows may not match. "
                f"Align them with {name}.loc[{first_name}.index], or pass {name}.to_numpy()."
            )


def _is_numbering(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas or Polars gives to what has none."""
    return all(label in (str(i), f"column_{i}") for i, label in enumerate(labels))


def _order(name: str, labels: Any, names: Sequence[str], owner: str) -> list[int]:
    position = {str(label): i for i, label in enumerate(labels)}
    if set(position) != set(names):
        raise ValueError(
            f"{name} must name exactly the columns of {owner}; they differ in "
            f"{sorted(set(names) ^ set(position))}. To go by position, pass an array."
        )
    if len(position) < len(labels):
        raise ValueError(f"{name} names a column of {owner} twice. Give each one value.")
    return [position[column] for column in names]

"""Reduces batches of rows to one factor for each fold, in memory that does not grow with them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxreg.compression.triangle import Factor, block_rows, factor_block, join
from jaxreg.inputs import (
    Data,
    check_finite,
    check_values,
    chosen_columns,
    column_names,
    indexed,
    load_data,
    load_labels,
)
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Values

# Factors are joined this many at a time, as a tree, so that round-off does not grow with the rows.
_FAN_IN = 8


class Batch(NamedTuple):
    """One checked batch, with its fold labels if it brought any, and X as it was given."""

    data: Data
    labels: np.ndarray | None
    given: tuple[Values, Values]


class Accumulator:
    """The factor of all the rows added so far.

    Rows wait in a block of fixed size, so that batches of any length share one compilation.
    """

    def __init__(self, columns: int, dtype: DTypeLike) -> None:
        self._shape, self._dtype = (block_rows(columns), columns), dtype
        self._levels: list[list[Factor]] = []
        self._start_block()

    def add(self, data: Data, rows: np.ndarray) -> None:
        """Adds these rows of `data`, which is on the host."""
        p = data.X.shape[1]
        while rows.size:
            now, rows = np.split(rows, [len(self._weights) - self._filled])
            place = slice(self._filled, self._filled + len(now))
            self._values[place, :p] = data.X[now]
            self._values[place, p:] = data.y[now].reshape(len(now), -1)
            self._weights[place] = 1 if data.weights is None else data.weights[now]
            self._filled += len(now)
            if self._filled == len(self._weights):
                self._close_block()

    def result(self) -> Factor:
        """The factor of every row."""
        if self._filled or not self._levels:
            self._close_block()
        carried: list[Factor] = []
        for level in self._levels:
            parts = level + carried
            carried = parts if len(parts) <= 1 else [_joined(parts)]
        return carried[0]

    def _start_block(self) -> None:
        # A new buffer each time, because JAX may still be reading the last one.
        self._values = np.zeros(self._shape, self._dtype)
        self._weights = np.zeros(self._shape[0], self._dtype)
        self._filled = 0

    def _close_block(self) -> None:
        factor = factor_block(self._values, self._weights)
        self._start_block()
        for level in self._levels:
            level.append(factor)
            if len(level) < _FAN_IN:
                return
            factor = _joined(level)
            level.clear()
        self._levels.append([factor])


def _joined(factors: list[Factor]) -> Factor:
    """Pads to one shape with factors of no rows. Reading them also bounds the queue of work."""
    nothing = jax.tree.map(np.zeros_like, factors[0])
    padded = factors + [nothing] * (_FAN_IN - len(factors))
    return join(jax.tree.map(lambda *leaves: np.stack(leaves), *padded))


def checked_batches(batches: Iterable[object]) -> Iterator[Batch]:
    """The batches that have rows, each checked alone and against the first of them."""
    first = None
    for number, item in enumerate(batches):
        try:
            batch = _load(item, first)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In batch {number} (counting from 0): {error}") from None
        if batch is not None:
            # Only the first batch's form is kept, so that its rows can be freed.
            first = first or _form_of(batch)
            yield batch
    if first is None:
        raise ValueError("The batches hold no rows. A generator can be read only once.")


class _Form(NamedTuple):
    names: tuple[str, ...] | None
    columns: int
    outputs: tuple[int, ...]
    output_names: tuple[str, ...] | None
    dtype: np.dtype
    labelled: bool


def _form_of(batch: Batch) -> _Form:
    (X, y, _), (given_X, given_y) = batch.data, batch.given
    labelled = batch.labels is not None
    names, output_names = column_names(given_X), column_names(given_y)
    return _Form(names, X.shape[1], y.shape[1:], output_names, X.dtype, labelled)


def _load(item: object, first: _Form | None) -> Batch | None:
    if not isinstance(item, tuple | list) or not 2 <= len(item) <= 4:
        raise TypeError(
            "a batch must be (X, y), (X, y, weights) or (X, y, weights, folds), but this is "
            f"a {type(item).__name__}."
        )
    (X, y), (weights, labels) = item[:2], (*item[2:], None, None)[:2]
    if getattr(X, "shape", ())[:1] == getattr(y, "shape", ())[:1] == (0,):
        return None
    if first is not None:
        X, y = _in_order("X", X, first.names), _in_order("y", y, first.output_names)
    data, names = load_data(X, y, weights)
    if not all(map(is_concrete, data)):
        raise TypeError("batches cannot be traced. Under jit or vmap, pass X and y as arrays.")
    data = jax.tree.map(np.asarray, data)
    if data.weights is None or data.weights.any():
        check_values(data, names)
    else:
        check_finite("X", data.X, names)
        check_finite("y", data.y)
    if labels is not None:
        labels = load_labels(labels, len(data.X), indexed(X, y, weights))
    batch = Batch(data, labels, (X, y))
    if first is not None:
        _check_same_form(_form_of(batch), first)
    return batch


def _in_order(name: str, frame: Values, expected: tuple[str, ...] | None) -> Values:
    """`frame` with its columns in the order of the first batch's."""
    names = column_names(frame)
    if names == expected:
        return frame
    if names is None or expected is None:
        raise ValueError(f"{name} must be a data frame in every batch or in none.")
    if sorted(names) != sorted(expected):
        raise ValueError(
            f"{name} must have the columns of the first batch, but they differ in "
            f"{sorted(set(names) ^ set(expected))}."
        )
    return chosen_columns(frame, expected)


def _check_same_form(form: _Form, first: _Form) -> None:
    if form.columns != first.columns:
        raise ValueError(f"X has {form.columns} columns, but the first batch had {first.columns}.")
    if form.outputs != first.outputs:
        raise ValueError(
            f"a row of y has shape {form.outputs}, but in the first batch it had {first.outputs}."
        )
    if form.labelled != first.labelled:
        raise ValueError("fold labels must come with every batch or with none.")
    if form.dtype.itemsize > first.dtype.itemsize:
        raise TypeError(
            f"the data needs {form.dtype}, but the first batch was {first.dtype}. Convert every "
            "batch to one type."
        )

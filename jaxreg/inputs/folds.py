"""Splits rows into folds, as tables of fixed shape that compiled code can map over."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.designs import Design, Sparse
from jaxreg.inputs.arguments import check_count, check_flag
from jaxreg.inputs.data import Data
from jaxreg.inputs.labels import check_indexes, has_row_labels
from jaxreg.runtime import (
    HOST_ELEMENTS,
    from_host,
    is_concrete,
    loops,
    may_pass_through_host,
    padded,
    program,
    repeated,
    splittable,
    standard_size,
    static_field,
)
from jaxreg.shapes import Key, Loaded, Splitter, Values

Total = TypeVar("Total")
ByRow = TypeVar("ByRow", bound=Any)

_BLOCK_ELEMENTS = 1 << 19
_MIN_BLOCK_ROWS = 1024
# Tables grow by this factor, so that new labels for the same number of folds share a program.
_SLACK = 4
# Each fold may read all of X, and each explicit pair keeps a mask over its rows.
_MAX_READS = 10**12
_MAX_MASK_ELEMENTS = 500_000_000
_FORMS = (
    'a count, "loo", a label for each row, a list of (train, test) pairs, or a scikit-learn '
    "splitter"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Folds:
    """K folds; or one, without the first axis, once it is mapped over.

    Attributes:
        rows: (K, blocks, size), the held-out rows, padded with -1.
        train: (K, n), how often each row is trained on. None if the folds are a partition and
            each trains on the rest.
        one_copy: Whether a held-out row gives up one unit of its weight, not all of it.
    """

    rows: Array
    train: Array | None = None
    one_copy: bool = static_field(False)

    @property
    def is_partition(self) -> bool:
        """Whether each row is held out whole by one fold, and trained on by all the others."""
        return self.train is None and not self.one_copy

    def training_weights(self, data: Data) -> Array:
        """The weights that one fold is fitted with."""
        n = len(data.X)
        weights = jnp.ones(n, data.X.dtype) if data.weights is None else data.weights
        if self.train is not None:
            return weights * self.train.astype(weights.dtype)
        rows = jnp.where(self.rows < 0, n, self.rows)
        held_out = jnp.zeros(n, bool).at[rows].set(True, mode="drop")
        return jnp.where(held_out, jnp.maximum(weights - 1, 0) if self.one_copy else 0, weights)

    def weights_on_host(self, data: Data) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each fold's `training_weights` and `held_out_weights`, in NumPy."""
        n, dtype = len(data.X), data.X.dtype
        weights = np.ones(n, dtype) if data.weights is None else np.asarray(data.weights)
        for fold, rows in enumerate(np.asarray(self.rows)):
            counts = np.bincount(rows[rows >= 0], minlength=n).astype(dtype)
            left = np.where(counts > 0, np.maximum(weights - 1, 0) * self.one_copy, weights)
            training = left if self.train is None else weights * np.asarray(self.train)[fold]
            yield training.astype(dtype), weights * counts

    def held_out_weights(self, data: Data) -> Array:
        """The weights that one fold is scored with."""
        rows = jnp.where(self.rows < 0, len(data.X), self.rows)
        counts = jnp.zeros(len(data.X), data.X.dtype).at[rows].add(1, mode="drop")
        return counts * (1 if data.weights is None else data.weights)

    def joined(self) -> "Folds":
        """One fold as a single block."""
        return dataclasses.replace(self, rows=self.rows.reshape(1, -1))

    def reduce(self, data: ByRow, add: Callable[[Total, ByRow], Total], total: Total) -> Total:
        """Runs `add` over one fold's held-out rows in blocks, so that X is not copied whole.

        `data` is a named tuple of X, weights, and any other arrays with a value for each row.
        """
        if isinstance(data.X, Design):
            # Its rows cannot be taken, so the others get no weight.
            return add(total, data._replace(weights=self.held_out_weights(data)))

        def add_block(total: Total, rows: Array) -> Total:
            # Padding repeats a row of the block, so that no other fold's values come in.
            index = jnp.where(rows < 0, jnp.maximum(rows.max(), 0), rows)
            weights = jnp.ones((), data.X.dtype) if data.weights is None else data.weights[index]
            block = jax.tree.map(lambda part: jnp.asarray(part)[index], data)
            return add(total, block._replace(weights=jnp.where(rows < 0, 0, weights)))

        def add_unless_empty(total: Total, rows: Array) -> tuple[Total, None]:
            return loops.cond(rows[0] >= 0, lambda: add_block(total, rows), lambda: total), None

        if len(self.rows) == 1:
            return add_block(total, self.rows[0])
        return loops.scan(add_unless_empty, total, self.rows)[0]


def load_folds(folds: Any, key: Key | None, data: Data, X: Values, stratify: bool = False) -> Folds:
    """Checks any form of `folds`. X is `indexed(X, y, weights)`, for the sake of its index."""
    n, p = data.X.shape
    p = -(-data.X.values.size // n) if isinstance(data.X, Sparse) else p
    is_count = not isinstance(folds, str) and (
        np.isscalar(folds) or getattr(folds, "shape", None) == ()
    )
    if check_flag("stratify", stratify) and not is_count:
        raise ValueError("stratify=True deals the rows itself, so folds must be a count.")
    if isinstance(folds, str):
        if folds != "loo":
            raise ValueError(f"folds must be {_FORMS}, not {folds!r}.")
        _check_enough_rows(2, data)
        _check_work(n, n, p)
        return Folds(from_host(np.arange(n, dtype=np.int32).reshape(n, 1, 1)), one_copy=True)
    if is_count:
        count = check_count("folds", folds, minimum=2)
        _check_enough_rows(count, data)
        _check_work(count, n, p)
        return _dealt(load_key(key), data, count, stratify)
    if hasattr(folds, "split"):
        folds = _split(folds, data)
    if isinstance(folds, Iterator):
        folds = list(itertools.islice(folds, max(_MAX_MASK_ELEMENTS // n, 1) + 1))
    if isinstance(folds, list | tuple) and folds and _is_pair(folds[0]):
        return _from_pairs(folds, n, p, X)
    codes = _label_codes(folds, n, X)
    _check_two_folds(codes, data.weights)
    _check_work(int(codes.max()) + 1, n, p)
    order = np.argsort(codes, kind="stable")
    return Folds(_table(np.split(order, np.cumsum(np.bincount(codes))[:-1]), n, p))


def indexed(*values: Any) -> Any:
    """The first of a user's X, y and weights that has a pandas index; None if none has."""
    return next((value for value in values if hasattr(value, "iloc")), None)


def _split(splitter: Splitter, data: Data) -> Iterator[Any]:
    """The pairs of a scikit-learn splitter."""
    name = type(splitter).__name__
    if isinstance(splitter, type):
        raise TypeError(f"folds is the class {splitter.__name__}. Pass {splitter.__name__}().")
    y = np.asarray(data.y) if is_concrete(data.y) else None
    try:
        yield from splitter.split(np.empty((len(data.X), 1)), y)
    except (TypeError, ValueError) as error:
        if "groups" not in str(error):
            raise
        raise ValueError(
            f"folds is a {name}, which needs each row's group. Pass folds={name}(...).split(X, y, "
            "groups), or the groups themselves to hold out one at a time."
        ) from error


def load_key(key: Key | None) -> Any:
    """`key`, checked and of a kind that can be batched; None stays None."""
    return None if key is None else splittable(key)


def load_labels(labels: Any, n: int, X: Any) -> np.ndarray:
    """A fold label for each of n rows, as a NumPy vector."""
    if not is_concrete(labels):
        raise TypeError(
            "Fold labels cannot be traced, because they decide the number of folds. Close over "
            "them, or pass folds=[(labels != k, labels == k) for k in range(count)]."
        )
    if not hasattr(labels, "__len__"):
        raise TypeError(f"folds must be {_FORMS}, not {labels!r}.")
    values = np.asarray(labels)
    if values.shape != (n,):
        raise ValueError(
            f"folds must have one label for each of the {n} rows of X, but has shape "
            f"{values.shape}. It may be {_FORMS}."
        )
    if hasattr(X, "iloc") and hasattr(labels, "iloc") and not X.index.equals(labels.index):
        raise ValueError(
            "X and folds have different indexes, so their rows may not match. Align them with "
            "folds.loc[X.index], or pass folds.to_numpy()."
        )
    missing = list(map(_is_missing, values)) if values.dtype == object else values != values
    if np.any(missing):
        raise ValueError(f"folds has no label for row {np.argmax(missing)}. Give each row one.")
    return values


def _label_codes(labels: Values, n: int, X: Values) -> np.ndarray:
    """The number of each row's fold, with the folds in the order of their labels."""
    try:
        return np.unique(load_labels(labels, n, X), return_inverse=True)[1]
    except TypeError as error:
        if "not supported between" not in str(error):
            raise
        raise TypeError("folds mixes labels of different types. Use numbers or text.") from None


def _is_missing(label: object) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def _is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and not np.isscalar(item[0])


def _check_enough_rows(count: int, data: Data) -> None:
    rows, kind = len(data.X), "rows"
    if count <= rows and data.weights is not None and is_concrete(data.weights):
        # Weights that are all zero get their own message from the method.
        rows, kind = int(np.count_nonzero(data.weights)) or rows, "rows of positive weight"
    if count > rows:
        raise ValueError(
            f"folds asks for {count} folds, but X has only {rows} {kind} (n_samples={rows}). "
            'Use fewer folds; folds="loo" gives one for each row.'
        )


def _check_work(count: int, n: int, p: int) -> None:
    if count * n * p > _MAX_READS:
        raise ValueError(
            f"{count:,} folds of {n:,} x {p:,} values would not finish: the limit on folds x rows "
            f"x columns is {_MAX_READS:.0e}. Use folds=10, or ridge_loo, which needs one fit."
        )


def _check_two_folds(codes: np.ndarray, weights: Loaded | None) -> None:
    if weights is not None and is_concrete(weights) and np.any(weights):
        codes = codes[np.asarray(weights) != 0]
    if codes.min() == codes.max():
        raise ValueError(
            "folds gives the same label to every row of positive weight, which leaves nothing to "
            "train on. Use at least two labels."
        )


def _blocks(n: int, p: int, count: int, at_least: int = 1) -> tuple[int, int]:
    """The number and size of the blocks that hold a fold of average size."""
    rows = -(-n // count)
    blocks = max(at_least, -(-rows // max(_BLOCK_ELEMENTS // p, _MIN_BLOCK_ROWS)))
    return blocks, -(-rows // blocks)


def _dealt(key: Key | None, data: Data, count: int, stratify: bool) -> Folds:
    """Deals shuffled rows into `count` folds, in turn."""
    (n, p), y = data.X.shape, data.y if stratify else None
    order: Loaded
    if may_pass_through_host((data.weights, y, key)) and n <= HOST_ELEMENTS:
        size, weights = standard_size(n, 256), np.ones(n) if data.weights is None else data.weights
        y = None if y is None else repeated(y, size)
        order = np.asarray(_shuffled(key, padded(np.asarray(weights) != 0, size), y, size))[:n]
    else:
        order = _shuffled(key, None if data.weights is None else data.weights != 0, y, n)
    (blocks, size), arrays = _blocks(n, p, count), np if isinstance(order, np.ndarray) else jnp
    dealt = arrays.pad(order, (0, count * blocks * size - n), constant_values=-1)
    return Folds(dealt.reshape(blocks * size, count).T.reshape(count, blocks, size))


@program("n")
def _shuffled(key: Key | None, counts: Array | None, y: Array | None, n: int) -> Array:
    """The rows in a random order, within each value of y if that is given.

    Those that `counts` leaves out come last, and do not affect the others.
    """
    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    position = jnp.arange(n, dtype=jnp.int32)
    rank = position if counts is None else jnp.cumsum(counts) - 1
    draw = jax.vmap(lambda r: jax.random.key_data(jax.random.fold_in(key, r))[0])(rank) >> 1
    keys = [draw if counts is None else jnp.where(counts, draw, jnp.uint32(1 << 31))]
    if y is not None:
        # Rows of proportions go by their class, and survival times by their event.
        y = jax.lax.stop_gradient(y).reshape(n, -1)
        is_classes = (y.shape[1] > 1) & (jnp.abs(y.sum(1) - 1) < 0.01).all()
        kind = jnp.where(is_classes, y.argmax(1).astype(y.dtype), y[:, -1])
        keys.insert(0, kind if counts is None else jnp.where(counts, kind, jnp.inf))
    return jax.lax.sort((*keys, position), num_keys=len(keys))[-1]


def _table(held_out: list[np.ndarray], n: int, p: int) -> Any:
    count, largest = len(held_out), max(map(len, held_out))
    blocks, size = _blocks(n, p, count, at_least=2)
    blocks *= _SLACK
    while blocks * size < largest:
        blocks *= _SLACK
    # No fold can be larger than this, unless folds overlap or are empty.
    blocks = min(blocks, -(-max(n - count + 1, largest) // size))
    table = np.full((count, blocks * size), -1, np.int32)
    for line, rows in zip(table, held_out, strict=True):
        line[: len(rows)] = rows
    return table.reshape(count, blocks, size)


def _from_pairs(pairs: Any, n: int, p: int, X: Values) -> Folds:
    if len(pairs) > max(_MAX_MASK_ELEMENTS // n, 1):
        raise ValueError(
            f"folds has too many (train, test) pairs for {n:,} rows: the limit on their product is "
            f'{_MAX_MASK_ELEMENTS:,}. Pass a count, "loo", or a label for each row.'
        )
    _check_work(len(pairs), n, p)
    if not all(map(_is_pair, pairs)):
        raise ValueError("folds must hold only (train, test) pairs, since its first item is one.")
    train, test = (
        [_counts(pair[side], n, X, f"The {name} rows of fold {k}") for k, pair in enumerate(pairs)]
        for side, name in enumerate(("training", "test"))
    )
    if not all(map(is_concrete, train + test)):
        rows = jnp.where(jnp.stack(test) > 0, jnp.arange(n, dtype=jnp.int32), -1)
        return Folds(rows[:, None], jnp.stack(train))
    table = _table([np.repeat(np.arange(n), counts) for counts in test], n, p)
    partition = (np.sum(test, axis=0) == 1).all() and (np.add(train, test) == 1).all()
    masks: Any = None if partition else np.stack(train)
    return Folds(table, masks)


def _counts(rows: Any, n: int, X: Any, what: str) -> Any:
    """How often each row is named by a boolean mask or a vector of row numbers."""
    if hasattr(rows, "iloc") and rows.dtype.kind == "b":
        check_indexes(X=X, folds=rows)
    elif hasattr(rows, "get_indexer") and has_row_labels(X):
        # A pandas index holds labels, which are positions only by chance.
        rows = X.index.get_indexer(rows) if X.index.is_unique else np.array([-1])
        if (rows < 0).any():
            raise ValueError(f"{what} are an index, so each label must name exactly one row of X.")
    rows = np.asarray(rows) if is_concrete(rows) else rows
    is_mask = rows.dtype == bool
    if is_concrete(rows) and (rows.size == 0 or (is_mask and not rows.any())):
        raise ValueError(f"{what} are empty. Drop that fold.")
    if rows.shape == (n,) and is_mask:
        return rows.astype(np.int32)
    if rows.ndim != 1 or rows.dtype.kind not in "iu":
        raise ValueError(
            f"{what} must be row numbers or a boolean mask of shape ({n},), but are {rows.dtype} "
            f"of shape {rows.shape}."
        )
    if not is_concrete(rows):
        raise TypeError(f"{what} are traced row numbers. Pass a boolean mask, or close over them.")
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"{what} must lie in 0 to {n - 1}, but span {rows.min()} to {rows.max()}.")
    return np.bincount(rows.astype(np.int64), minlength=n).astype(np.int32)

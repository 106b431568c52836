"""Reduces tall data to O(p) weighted rows, on which a squared loss is unchanged."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxreg.compression.stream import Accumulator, checked_batches
from jaxreg.compression.triangle import (
    Factor,
    block_length,
    block_rows,
    blocks_of,
    factor_of,
    factor_of_fold,
    is_sound,
    join,
    rows_of,
    width,
)
from jaxreg.inputs import (
    Data,
    Folds,
    check_count,
    check_values,
    column_names,
    explains_keywords,
    indexed,
    load_data,
    load_folds,
    load_key,
)
from jaxreg.runtime import check_size, is_concrete, map_batch, program, without_derivative
from jaxreg.shapes import Key, Loaded, Values


class Compressed(NamedTuple):
    """A few weighted rows that stand for many."""

    X: Values
    y: Values
    weights: Array


class CompressedFolds(NamedTuple):
    """One compressed block for each fold, joined, with a fold label for each row."""

    X: Values
    y: Values
    weights: Array
    folds: np.ndarray


@explains_keywords
def compress(
    X: Values,
    y: Values | None = None,
    weights: Values | None = None,
    *,
    folds: int | Values | None = None,
    key: Key | None = None,
    mesh: Mesh | None = None,
) -> Compressed | CompressedFolds:
    """Replaces the data by 2(p + K) + 1 rows with the same weighted means and cross-products.

    Every squared-loss method gives the same fit on the result. Its weights are not negative and
    sum to n. To merge results, join their rows and compress again.

    Args:
        X: (n, p); or, with `y` left out, an iterable of batches, each `(X, y)`, `(X, y, weights)`
            or `(X, y, weights, fold labels)`. Only one batch is held at a time.
        y: (n,) or (n, K).
        weights: (n,), counting rows.
        folds: A count, or a label for each row, to get one block for each fold.
        key: Shuffles the rows when `folds` is a count. Without it the shuffle is fixed.
        mesh: The devices that each reduce a share of the rows. The default is the mesh that X
            is sharded over, if it is.

    Returns:
        `(X, y, weights)`, or with folds `(X, y, weights, folds)`, as a named tuple. X is a data
        frame if it came as one.

    Example:
        >>> import jaxreg, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(40, 8))
        >>> small = jaxreg.compress(X, X[:, 0])
        >>> small.X.shape, round(float(small.weights.sum()))
        ((19, 8), 40)
    """
    if y is None:
        return _from_batches(_load_batches(X, weights, mesh), folds, key)
    data, names = load_data(X, y, weights)
    plan = None if folds is None else _load_partition(folds, key, data, indexed(X, y, weights))
    if plan is None and len(data.X) <= block_length(data):
        check_values(data, names)
        ones = np.ones(len(data.X), data.X.dtype)
        small = data._replace(weights=ones) if data.weights is None else data
        return _result(jax.tree.map(jnp.asarray, small), None, X, y)
    _check_size(width(data), 1 if plan is None else len(plan.rows))
    mesh = mesh or _mesh_of(data.X)
    small = _from_arrays(data, plan) if mesh is None else _from_shards(data, plan, mesh)
    if not is_concrete(small.X) or not is_sound(small):
        check_values(data, names)
    return _result(small, None if plan is None else np.arange(len(plan.rows)), X, y)


def _check_size(columns: int, blocks: int) -> None:
    check_size(
        "The working blocks of compress",
        (blocks, block_rows(columns), columns),
        "Compressing pays only with far more rows than columns: use fewer folds, or fit directly.",
    )


def _load_partition(folds: int | Values | None, key: Key | None, data: Data, X: Values) -> Folds:
    plan = load_folds(folds, key, data, X)
    if not plan.is_partition:
        raise ValueError(
            "compress needs a few folds that hold each row out exactly once. Pass a count, or a "
            "label for each row."
        )
    return plan


def _mesh_of(X: Values) -> Mesh | None:
    """The mesh over which X is spread, if it is."""
    if not isinstance(X, jax.Array) or not is_concrete(X) or X.is_fully_replicated:
        return None
    return getattr(X.sharding, "mesh", None)


@program()
def _from_arrays(data: Data, plan: Folds | None) -> Data:
    data = without_derivative("compress", data)
    if plan is None:
        return rows_of(factor_of(data), data.y.shape[1:])
    factors = map_batch(lambda fold: factor_of_fold(data, fold), plan)
    return blocks_of(factors, data.y.shape[1:])


def _from_shards(data: Data, plan: Folds | None, mesh: Mesh) -> Data:
    flat = Mesh(mesh.devices.ravel(), ("rows",))
    n = len(data.X)
    weights = np.ones(n, data.X.dtype) if data.weights is None else data.weights
    labels = np.zeros(n, np.int32) if plan is None else _labels(plan, n)

    def spread(array: Loaded) -> Array:
        # Rows of weight 0 make the count divide evenly.
        arrays = np if isinstance(array, np.ndarray) else jnp
        if n % flat.size:
            array = arrays.pad(array, [(0, -n % flat.size)] + [(0, 0)] * (array.ndim - 1))
        return jax.device_put(array, NamedSharding(flat, PartitionSpec("rows")))

    data, labels = jax.tree.map(spread, (data._replace(weights=weights), labels))
    small = _reduce_shards(data, labels, flat, 1 if plan is None else len(plan.rows))
    # The result is small and every process has all of it, so it need not stay tied to the mesh.
    return jax.tree.map(lambda a: jnp.asarray(np.asarray(a)) if is_concrete(a) else a, small)


@program("n")
def _labels(plan: Folds, n: int) -> Array:
    numbers = jnp.arange(len(plan.rows), dtype=jnp.int32)[:, None, None]
    rows = jnp.where(plan.rows < 0, n, plan.rows)
    return jnp.zeros(n, jnp.int32).at[rows].set(numbers, mode="drop")


@program("mesh", "folds")
def _reduce_shards(data: Data, labels: Array, mesh: Mesh, folds: int) -> Data:
    def reduce(data: Data, labels: Array) -> Data:
        # A mask costs a pass for each fold, but no row has to move to another device.
        def factor(fold: Array) -> Factor:
            return factor_of(data._replace(weights=jnp.where(labels == fold, data.weights, 0)))

        each = lax.all_gather(
            lax.map(factor, jnp.arange(folds, dtype=labels.dtype)), "rows", axis=1
        )
        return blocks_of(map_batch(join, each), data.y.shape[1:])

    rows, whole = PartitionSpec("rows"), PartitionSpec()
    on_shards = jax.shard_map(reduce, mesh=mesh, in_specs=rows, out_specs=whole, check_vma=False)
    return on_shards(without_derivative("compress", data), labels)


def _load_batches(batches: object, weights: Values | None, mesh: Mesh | None) -> Iterable[object]:
    if hasattr(batches, "shape") or not isinstance(batches, Iterable):
        raise TypeError("y is missing. Pass X and y, or one iterable of (X, y) batches.")
    if weights is not None:
        raise TypeError("With batches, weights come in each batch: yield (X, y, weights).")
    if mesh is not None:
        raise TypeError(
            "Batches are reduced on one device, so they take no mesh. Compress each process's "
            "batches, join the results, and compress again."
        )
    return batches


def _from_batches(
    batches: Iterable[object], folds: int | Values | None, key: Key | None
) -> Compressed | CompressedFolds:
    if folds is not None and not np.isscalar(folds):
        raise TypeError(
            "With batches, folds must be a count. To choose the folds yourself, yield "
            "(X, y, weights, labels)."
        )
    count = 1 if folds is None else check_count("folds", folds, minimum=2)
    seed = 0 if key is None else np.asarray(jax.random.key_data(load_key(key)))
    shuffler, dealt = np.random.default_rng(seed), 0
    blocks: dict[int | str, Accumulator] = {}
    dtype = None
    for batch in checked_batches(batches):
        data, labels, given = batch
        dtype = dtype or data.X.dtype
        rows = np.arange(len(data.X)) if data.weights is None else np.flatnonzero(data.weights)
        if labels is None:
            labels = shuffler.permutation((dealt + np.arange(len(rows))) % count)
            dealt += len(rows)
        elif folds is None:
            labels = labels[rows]
        else:
            raise TypeError("The batches bring their own fold labels, so leave folds out.")
        for label in np.unique(labels).tolist():
            if label not in blocks:
                _check_size(width(data), max(count, len(blocks) + 1))
                blocks[label] = Accumulator(width(data), dtype)
            blocks[label].add(data, rows[labels == label])
    if not blocks:
        raise ValueError("weights are all zero. Give at least one row a positive weight.")
    if len(blocks) < count:
        raise ValueError(f"folds asks for {count} folds, but the batches hold only {dealt} rows.")
    order = sorted(blocks)
    parts = [rows_of(blocks[label].result(), data.y.shape[1:]) for label in order]
    small = jax.tree.map(lambda *leaves: jnp.asarray(np.concatenate(leaves)), *parts)
    return _result(
        small, np.array(order) if count > 1 or batch.labels is not None else None, *given
    )


def _result(
    small: Data, labels: np.ndarray | None, X: Values, y: Values
) -> Compressed | CompressedFolds:
    if is_concrete(small.X) and not is_sound(small):
        raise ValueError(
            f"compress cannot hold this data in {small.X.dtype}: the squares of its values "
            "overflow. Rescale X, y and weights."
        )
    parts = _like(X, small.X), _like(y, small.y), small.weights
    if labels is None:
        return Compressed(*parts)
    return CompressedFolds(*parts, np.repeat(labels, len(small.X) // len(labels)))


def _like(given: Any, values: Array) -> Values:
    """`values` as a frame with the columns of `given`, if that is one."""
    if column_names(given) is None or not is_concrete(values):
        return values
    if hasattr(given, "from_pydict"):
        return given.from_pydict(dict(zip(given.column_names, np.asarray(values).T, strict=True)))
    return type(given)(dict(zip(given.columns, np.asarray(values).T, strict=True)))

"""Reads the groups of columns that a user describes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreg.inputs.arguments import column_label
from jaxreg.inputs.arrays import as_array
from jaxreg.inputs.labels import align_to_columns, has_row_labels
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Key, Loaded, Values


class Groups(NamedTuple):
    """Groups that do not overlap, over columns that may be repeated.

    Attributes:
        labels: For each member, its group, from 0 to G − 1.
        sizes: (G,).
        columns: For each member, its column of X; None if the members are the columns themselves.
    """

    labels: Loaded
    sizes: Loaded
    columns: Any = None


def load_groups(
    groups: Any, weights: Any, names: Sequence[str] | None, p: int, name: str = "group_weights"
) -> tuple[Groups, Any]:
    """The groups, and their weights in the same order. Raises unless both describe X's columns."""
    if groups is None or isinstance(groups, str) or np.isscalar(groups):
        raise TypeError(
            f"groups must be a label for each column, or lists of columns, not {groups!r}."
        )
    if not is_concrete(groups):
        return _traced(groups, weights, p)
    if has_row_labels(groups) and all(map(_is_collection, groups)):
        groups = dict(groups.items())
    items = list(groups.values()) if isinstance(groups, Mapping) else list(_to_host(groups))
    if items and all(map(_is_collection, items)):
        keys = list(groups) if isinstance(groups, Mapping) else list(range(len(items)))
        layout = _from_lists(dict(zip(keys, items, strict=True)), names, p)
    else:
        keys, layout = _from_labels(_to_host(align_to_columns("groups", groups, names)), names, p)
    return layout, None if weights is None else _in_group_order(name, weights, keys)


def _to_host(values: Any) -> Any:
    return np.asarray(values) if hasattr(values, "__array__") else values


def _is_collection(item: object) -> bool:
    return isinstance(item, list | tuple | set | range) or getattr(item, "ndim", 0) > 0


def _check_length(shape: tuple[int, ...], p: int) -> None:
    if shape != (p,):
        raise ValueError(
            f"groups must have one label for each of the {p} columns of X, but has shape {shape}."
        )


def _traced(groups: Any, weights: Values | None, p: int) -> tuple[Groups, Any]:
    """Traced labels may make up to p groups; those not needed stay empty."""
    _check_length(groups.shape, p)
    if weights is not None:
        raise TypeError(
            "group_weights needs groups that are not traced: close over them under jit."
        )
    _, labels, sizes = jnp.unique(groups, return_inverse=True, return_counts=True, size=p)
    return Groups(labels.astype(jnp.int32), sizes), None


def _from_labels(groups: Any, names: Sequence[str] | None, p: int) -> tuple[list[Any], Groups]:
    if any(map(_is_collection, groups[:p] if isinstance(groups, list | tuple) else ())):
        raise TypeError("groups mixes labels with lists of columns. Give every group as a list.")
    labels = np.asarray(groups)
    _check_length(labels.shape, p)
    if labels.dtype.kind not in "biu":
        for column, label in enumerate(groups):
            if label is None or type(label).__name__ == "NAType" or label != label:
                raise ValueError(f"groups has no label for {column_label(column, names)}.")
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    keys, codes, sizes = np.unique(
        labels.astype(str) if labels.dtype == object else labels,
        return_inverse=True,
        return_counts=True,
    )
    return keys.tolist(), Groups(codes.astype(np.int32), sizes)


def _from_lists(lists: Mapping[Any, Any], names: Sequence[str] | None, p: int) -> Groups:
    position = {name: column for column, name in enumerate(names or ())}

    def find(key: Key, member: object) -> int:
        column = position.get(member) if isinstance(member, str) else member
        if isinstance(column, bool) or not isinstance(column, int | np.integer):
            raise ValueError(f"Group {key!r} lists {member!r}, which is not a column of X.")
        if not 0 <= column < p:
            raise ValueError(
                f"Group {key!r} lists column {member}, but X has columns 0 to {p - 1}."
            )
        return int(column)

    members = [[find(key, member) for member in _to_host(group)] for key, group in lists.items()]
    for key, group in zip(lists, members, strict=True):
        if not group or len(set(group)) < len(group):
            raise ValueError(f"Group {key!r} must list one or more columns, each of them once.")
    columns, sizes = np.concatenate(members), np.array([len(group) for group in members])
    missing = np.setdiff1d(np.arange(p), columns)
    if missing.size:
        raise ValueError(
            f"groups leaves out {column_label(int(missing[0]), names)}. Give it a group of its "
            "own; a penalty_factor of 0 then frees it, and one of inf excludes it."
        )
    labels = np.repeat(np.arange(len(members), dtype=np.int32), sizes)
    if len(columns) == p:
        return Groups(labels[np.argsort(columns)], sizes)
    return Groups(labels, sizes, columns.astype(np.int32))


def _in_group_order(name: str, weights: Any, keys: Sequence[Any]) -> Any:
    """A scalar, or a value for each group, which a dict or a series gives by label."""
    if hasattr(weights, "keys"):
        by_label = {str(key): weight for key, weight in weights.items()}
        if set(by_label) != set(map(str, keys)):
            raise ValueError(
                f"{name} must name exactly the groups; they differ in "
                f"{sorted(set(by_label) ^ set(map(str, keys)))}."
            )
        weights = [by_label[str(key)] for key in keys]
    weights = as_array(name, weights)
    if weights.shape not in ((), (len(keys),)):
        raise ValueError(
            f"{name} must be a scalar or have one value for each of the {len(keys)} "
            f"groups, but has shape {weights.shape}."
        )
    return weights

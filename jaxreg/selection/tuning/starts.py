"""Reads the starts of a search, and gives a scalar one the shape of what it stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxreg.core import description_of
from jaxreg.inputs import (
    Data,
    align_to_columns,
    as_array,
    has_row_labels,
    load_groups,
)
from jaxreg.selection.call import (
    accepts,
)
from jaxreg.shapes import ByColumn, Keywords, Loaded, Options


def load_init(
    init: ByColumn | None, options: Options, data: Data, names: tuple[str, ...] | None
) -> Keywords:
    """`init` as arrays, in the order of the columns or groups."""
    if not isinstance(init, Mapping) or not init:
        raise TypeError(f'init must be a dict of starts, such as {{"lam": 0.1}}, not {init!r}.')
    loaded = {}
    for name, value in init.items():
        if name in options:
            raise TypeError(f"{name} is both in init and fixed as an option. Drop one.")
        labelled = isinstance(value, Mapping) or has_row_labels(value)
        by_column = labelled and set(map(str, value.keys())) == set(names or ())
        if labelled and "groups" in options and (name == "group_weights" or not by_column):
            value = load_groups(options["groups"], value, names, data.X.shape[1], name)[1]
        elif name not in ("group_weights", "weights", "output_factor"):
            value = align_to_columns(name, value, names)
        loaded[name] = as_array(f"init[{name!r}]", value).astype(data.X.dtype)
    for name, count in ("weights", len(data.y)), ("output_factor", data.y.size // len(data.y)):
        if name in loaded and not loaded[name].ndim:
            loaded[name] = loaded[name] * np.ones(count, data.X.dtype)
    return loaded


def with_each_factor(
    method: Any,
    init: Keywords,
    options: Keywords,
    data: Data,
    names: tuple[str, ...] | None,
) -> tuple[Keywords, Loaded | None]:
    """`init` with a value for each column or group, and the group of each column if tied.

    `groups` leaves `options` if it is there only to tie penalty factors together.
    """
    p, group_of = data.X.shape[1], None
    if not {"penalty_factor", "group_weights"} & set(init) or not callable(method):
        return init, None
    layout = load_groups(options["groups"], None, names, p)[0] if "groups" in options else None
    counts = {"penalty_factor": p, "group_weights": p if layout is None else len(layout.sizes)}
    if layout is not None and "penalty_factor" in init:
        grouped = accepts(method, "groups", by_name=True) or options.get("penalty") == "group_lasso"
        # Ridge's groups only tie its factors together, which the search does for it.
        grouped &= not (description_of(method) and accepts(method, "penalty_matrix", by_name=True))
        shape, count = init["penalty_factor"].shape, len(layout.sizes)
        if not grouped:
            del options["groups"]
        if not (grouped and shape == (p,)):
            if shape not in ((), (count,)) or layout.columns is not None:
                raise ValueError(
                    "init['penalty_factor'] must be a scalar or have one value for each of the "
                    f"{count} groups, which must not overlap, but has shape {shape}."
                )
            counts["penalty_factor"], group_of = count, layout.labels
    return {
        name: value * np.ones(counts[name], value.dtype)
        if name in counts and not value.ndim
        else value
        for name, value in init.items()
    }, group_of

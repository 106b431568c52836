"""Spells out the settings of a comparison, and names each for tables and stores."""

import itertools
import json
import numbers
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxreg.shapes import Keywords, Options
from jaxreg.studies._fingerprint import digest_of_program

Label = bool | int | float | str | None

_COLUMNS = frozenset({"method", "metric", "mean", "se", "count", "replicate", "value"})


def combinations(settings: Options | Sequence[Options], scalars: Collection[str]) -> list[Keywords]:
    """Every combination of the values that are lists, the last name changing fastest.

    An array is one value, except under a name in `scalars`, where it can only be a list.
    """
    grids = [settings] if isinstance(settings, Mapping) else settings
    if not (isinstance(grids, Sequence) and grids and all(isinstance(g, Mapping) for g in grids)):
        raise TypeError(
            'settings must be a dict such as {"n": 100, "p": 10, "snr": [0.5, 2.0]}, or a list of '
            f"such dicts, not {settings!r}."
        )
    every: list[Keywords] = []
    for grid in grids:
        axes = [_values(name, value, name in scalars) for name, value in grid.items()]
        every += [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    seen: set[str] = set()
    for setting in every:
        if identity(setting) in seen:
            raise ValueError(
                f"settings lists {identity(setting)} twice. Drop one, or if they are functions, "
                "give each its own name."
            )
        seen.add(identity(setting))
    return every


def labels(setting: Options) -> dict[str, Label]:
    """The setting as a table shows it."""
    return {name: _label(value) for name, value in setting.items()}


def identity(setting: Options) -> str:
    """The same text for the same setting, in any order and in any process."""
    plain = {
        name: int(label) if isinstance(label, float) and label.is_integer() else label
        for name, label in labels(setting).items()
    }
    return json.dumps(plain, sort_keys=True)


def _values(name: object, value: object, scalar: bool) -> list[object]:
    if not isinstance(name, str) or name in _COLUMNS:
        raise ValueError(
            f"A setting cannot be named {name!r}: its name must be text, and none of the table's "
            f"own columns, {', '.join(sorted(_COLUMNS))}."
        )
    if isinstance(value, list | tuple | range):
        values = list(value)
    elif scalar and np.shape(value)[:1]:  # type: ignore[call-overload]
        values = np.asarray(value).tolist()
    else:
        values = [value]
    if not values:
        raise ValueError(f"settings[{name!r}] lists no values.")
    return [np.asarray(v).item() if getattr(v, "shape", None) == () else v for v in values]


def _label(value: object) -> Label:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, type) or not hasattr(value, "shape"):
        return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    return f"array {digest_of_program([], np.asarray(value))[:8]}"

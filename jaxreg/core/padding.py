"""Pads a small eager call to one of a few shapes, so that nearby shapes share a program.

Added rows have weight 0, added columns are zero, and an added λ repeats the last. None of them
changes a fit.
"""

import dataclasses
import enum
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxreg.core.fit import Fit
from jaxreg.inputs import Argument, Data, Groups
from jaxreg.runtime import (
    HOST_ELEMENTS,
    Recent,
    from_host,
    may_pass_through_host,
    padded,
    repeated,
    standard_size,
)
from jaxreg.shapes import Keywords, Loaded, Options, PyTree

GRID_LENGTH = 100
_FEWEST_ROWS, _FEWEST_COLUMNS = 256, 16
_SHORT_PATHS = 1, 8, 32, GRID_LENGTH
# After this many fits of one shape, it is worth an optimised program of its own.
_REPEATED_FITS = 256
fit_counts: Recent[list[int]] = Recent(1024)


class Pads(enum.Flag):
    """What may be added to a method's input.

    Attributes:
        PATH: Values of its third argument, whose default grid is geometric.
        FREE_PATH: The same, and a longer path costs little more.
        DEFAULT: Its default grid is so cheap that a program for a given grid may include it.
    """

    NOTHING = 0
    ROWS = enum.auto()
    COLUMNS = enum.auto()
    PATH = enum.auto()
    FREE_PATH = enum.auto()
    DEFAULT = enum.auto()


class Padding(NamedTuple):
    """The padded sizes, and the real ones. `models` is None if the path is left as it is."""

    rows: int
    columns: int
    models: int | None
    real_columns: int
    real_path: tuple[int, ...]

    @classmethod
    def of(cls, pads: Pads, data: Data, path: tuple[int, ...]) -> "Padding":
        """Tall data stays tall and wide data wide, since default paths tell them apart."""
        rows, p = data.X.shape
        columns = standard_size(p, _FEWEST_COLUMNS) if Pads.COLUMNS in pads else p
        if Pads.ROWS in pads and rows > p + 1:
            rows = standard_size(max(rows, columns + 2), _FEWEST_ROWS)
        elif Pads.ROWS in pads and Pads.COLUMNS in pads and rows < p:
            rows = standard_size(rows, _FEWEST_COLUMNS)
            columns = standard_size(max(p, rows + 1), _FEWEST_COLUMNS)
        elif rows <= columns and rows >= p:
            columns = p
        models, length = None, int(np.prod(path))
        if pads & (Pads.PATH | Pads.FREE_PATH):
            few = columns * (data.y.size // len(data.y)) * GRID_LENGTH <= HOST_ELEMENTS
            short = (GRID_LENGTH,) if Pads.FREE_PATH in pads and few else _SHORT_PATHS
            models = next((size for size in short if size >= length), standard_size(length, 128))
        return cls(rows, columns, models, p, path)

    def data(self, data: Data) -> Data:
        """`data`, padded. It always has weights."""
        weights = np.ones(len(data.X), data.X.dtype) if data.weights is None else data.weights
        X = padded(repeated(data.X, self.rows), self.columns, axis=1)
        return Data(X, repeated(data.y, self.rows), padded(weights, self.rows))

    def arguments(self, given: Options, described: Sequence[Argument]) -> Keywords:
        """The keywords, with those that have a value for each row or column padded."""
        arguments = dict(given)
        for name, shape in ((argument.name, argument.shape) for argument in described):
            if np.ndim(given[name]) and shape in ("columns", "model", "rows"):
                size = self.rows if shape == "rows" else self.columns
                arguments[name] = (padded if shape == "model" else repeated)(given[name], size)
        if isinstance(groups := given.get("groups"), Groups) and groups.columns is None:
            # The added columns make one more group, and the groups after it are empty.
            labels = padded(groups.labels, self.columns, value=len(groups.sizes))
            arguments["groups"] = Groups(labels, padded(groups.sizes, self.columns + 1, value=1))
            if (weights := given.get("group_weights")) is not None and weights.ndim:
                arguments["group_weights"] = padded(weights, self.columns + 1, value=1)
        return arguments

    def stripped(self, fit: Fit) -> Fit:
        """The fit of the real problem."""
        models = ... if self.models is None else slice(*self.real_path) if self.real_path else 0
        if self.columns != self.real_columns:
            columns = *[slice(None)] * len(fit.shape), slice(self.real_columns)
            fit = dataclasses.replace(fit, coef=np.asarray(fit.coef)[columns])  # type: ignore[arg-type]
        if self.models is not None and (self.models,) != self.real_path:
            fit = jax.tree.map(lambda leaf: np.asarray(leaf)[models], fit)
        return from_host(fit)


def may_pad(data: Data, *more: PyTree) -> bool:
    """Whether the call is eager, and its arrays are small and free to pass through the host."""
    return isinstance(data.X, Loaded) and may_pass_through_host((data, more))


def is_repeated(call: Hashable, fits: int = 1) -> bool:
    """Counts these fits, and says whether such calls have come to deserve their own program."""
    count = fit_counts.get(call, lambda: [0])
    count[0] += fits
    return count[0] > _REPEATED_FITS

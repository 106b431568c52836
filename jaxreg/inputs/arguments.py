"""The shapes and values that a method's arguments may take."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxreg.inputs.arrays import as_array
from jaxreg.inputs.keywords import suggestion
from jaxreg.inputs.labels import align_to_columns
from jaxreg.runtime import Placement, is_concrete, resolve_mesh
from jaxreg.shapes import Loaded


@dataclasses.dataclass(frozen=True)
class Argument:
    """A numeric argument. Its values may be traced, so new ones never recompile.

    Attributes:
        name: The keyword, for messages.
        low, high: The range of valid values.
        ends: Which ends of the range are valid, in interval notation.
        shape: `"scalar"`; `"path"`, a scalar or a vector; `"columns"`, a scalar or one value for
            each column of X; `"model"` or `"rows"`, a row for each column or row of X; or `"any"`.
            For the last three, the method checks the shape itself.
        whole: Whether only whole numbers are valid.
        shrinks: For a path's parameter, whether a larger value gives a simpler model.
        blends: Whether it only mixes finished fits, so that its values can share one solve.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    ends: Literal["[]", "[)", "(]", "()"] = "[)"
    shape: Literal["scalar", "path", "columns", "model", "rows", "any"] = "scalar"
    whole: bool = False
    shrinks: bool = False
    blends: bool = False

    def load(self, value: object, dtype: DTypeLike, names: Sequence[str] | None, p: int) -> Loaded:
        """`value` as an array of `dtype`; raises if its shape is wrong."""
        if self.shape in ("columns", "model"):
            value = align_to_columns(self.name, value, names)
        array = as_array(self.name, value).astype(dtype)
        if self.shape == "scalar" and array.ndim:
            raise ValueError(f"{self.name} must be a scalar, but has shape {array.shape}.")
        if self.shape == "path" and (array.ndim > 1 or array.size == 0):
            raise ValueError(
                f"{self.name} must be a scalar or a non-empty vector, but has shape {array.shape}."
            )
        if self.shape == "columns" and array.shape not in ((), (p,)):
            raise ValueError(
                f"{self.name} must be a scalar or have one value for each of the {p} columns of X, "
                f"but has shape {array.shape}."
            )
        return array

    def holds(self, value: Any) -> Any:
        """Which elements are valid, for NumPy and JAX arrays alike. NaN never is."""
        above = value >= self.low if self.ends[0] == "[" else value > self.low
        below = value <= self.high if self.ends[1] == "]" else value < self.high
        return above & below & (value == value.round()) if self.whole else above & below

    def check(self, value: object, names: Sequence[str] | None = None) -> None:
        """Raises if `value` is concrete and has an invalid element."""
        if not is_concrete(value):
            return
        array = np.asarray(value)
        bad = np.flatnonzero(~self.holds(array))
        if bad.size == 0:
            return
        first = int(bad[0])
        place = f" at position {first}" if array.ndim else ""
        if self.shape == "columns" and array.ndim:
            place = f" for {column_label(first, names)}"
        raise ValueError(f"{self.name} must be {self._rule()}, but is {array.flat[first]}{place}.")

    def _rule(self) -> str:
        kind = "a whole number" if self.whole else "a number"
        if (self.low, self.high, self.ends) == (0, math.inf, "[)"):
            return f"{kind} that is finite and not negative"
        return f"{kind} in {self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"


LAM = Argument("lam", 0, shape="path", shrinks=True)
TOL = Argument("tol", 0, ends="()")
MAX_ITER = Argument("max_iter", 1, whole=True)
INIT = Argument("init", ends="()", shape="model")


def check_choice(name: str, value: object, choices: Sequence[Any]) -> None:
    """Raises unless `value` is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """`value` as a bool; raises for anything else, such as the truthy string "False"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.{_static_hint(value)}")
    return bool(value)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int, for an option that fixes a shape; raises if it is below `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.{_static_hint(value)}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)


def column_label(column: int, names: Sequence[str] | None) -> str:
    """How messages refer to a column."""
    return f"column {column}" if names is None else f"column {names[column]!r}"


def column_positions(name: str, columns: Any, names: Sequence[str] | None, p: int) -> list[int]:
    """The sorted positions of `columns`, given as positions, names or a mask."""
    if columns is None:
        return []
    if isinstance(columns, set | frozenset):
        columns = list(columns)
    if isinstance(columns, Mapping) or (hasattr(columns, "iloc") and _is_mask(list(columns))):
        columns = list(align_to_columns(name, columns, names))
        if not _is_mask(columns):
            raise TypeError(f"{name} is keyed by column, so its values must be True or False.")
    items = np.atleast_1d(np.asarray(columns, object)).tolist() if is_concrete(columns) else None
    if items is None or not all(map(is_concrete, items)):
        raise TypeError(f"{name} cannot be traced: mark it static under jit, as a tuple.")
    if _is_mask(items):
        if len(items) != p:
            raise ValueError(f"{name} is a mask of length {len(items)}, but X has {p} columns.")
        return np.flatnonzero(items).tolist()
    return sorted({_position(name, item, names, p) for item in items})


def _is_mask(items: Sequence[Any]) -> bool:
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)


def _position(name: str, column: object, names: Sequence[str] | None, p: int) -> int:
    if isinstance(column, str):
        if names is None:
            raise ValueError(f"{name} names {column!r}, but X has no column names. Pass positions.")
        if column not in names:
            raise ValueError(
                f"{name} names {column!r}, which is not a column of X.{suggestion(column, names)}"
            )
        return list(names).index(column)
    if isinstance(column, bool) or not isinstance(column, int | np.integer):
        raise TypeError(f"{name} must list column positions or names, but holds {column!r}.")
    if not -p <= column < p:
        raise ValueError(f"{name} holds position {column}, but X has {p} columns.")
    return int(column) % p


def _static_hint(value: object) -> str:
    traced = isinstance(value, jax.core.Tracer)
    return " It cannot be traced: mark it static under jit." if traced else ""


def load_placement(mesh: Mesh | None, batch_size: int | None, progress: bool | None) -> Placement:
    """Checks the options that say where a batch runs."""
    return Placement(
        resolve_mesh(mesh),
        None if batch_size is None else check_count("batch_size", batch_size),
        None if progress is None else check_flag("progress", progress),
    )

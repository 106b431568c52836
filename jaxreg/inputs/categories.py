"""Codes a data frame's categorical columns as indicator columns."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxreg.inputs.arguments import check_choice, check_flag
from jaxreg.inputs.arrays import as_array
from jaxreg.runtime import check_size
from jaxreg.shapes import Frame, Series, Values

_TEXT_TYPES = ("categor", "enum", "str", "utf8", "large_string", "dictionary")


@dataclasses.dataclass(frozen=True, eq=False)
class Dummies:
    """A coded frame, and the coding, for use on new data.

    Attributes:
        X: A frame of the same library as the input. A level's column is named `column=level`.
        groups: For each column of `X`, the name of the column that it came from.
        levels: For each column of the input, its levels in order, or None if it is numeric.
        drop_first: Whether the first level of each factor has no column.
        sparse: Whether the levels' columns are sparse.
    """

    X: Values = dataclasses.field(repr=False)
    groups: tuple[str, ...]
    levels: Mapping[Hashable, tuple[Any, ...] | None]
    drop_first: bool
    sparse: bool = False

    def encode(self, frame: Frame, *, unseen: str = "error") -> Any:
        """`frame` with the columns of `X`, in their order.

        Args:
            frame: New data. Columns are matched by name, and further ones are ignored.
            unseen: `"error"` refuses a level that the coding lacks; `"zero"` gives its row a zero
                in each of the factor's columns.
        """
        check_choice("unseen", unseen, ("error", "zero"))
        _check_frame(frame, self.levels)
        return _encode(frame, self.levels, self.drop_first, unseen, self.sparse)


def dummies(
    frame: Frame,
    categorical: Iterable[Hashable] | str = (),
    *,
    drop_first: bool = False,
    sparse: bool = False,
) -> Dummies:
    """Replaces each categorical or text column by one 0/1 column for each of its levels.

    A pandas `category` or Polars `Enum` keeps its declared levels. Other levels are sorted.

    Args:
        frame: A pandas or Polars data frame.
        categorical: Further columns to code, such as a factor stored as integers.
        drop_first: Leave out each first level, so that least squares is identified. A penalised
            fit needs no such reference, and would depend on which level it is.
        sparse: For a factor with very many levels. A pandas frame then gets sparse columns. Polars
            has none, so its `X` is a SciPy sparse array, with the columns in the same order.

    Returns:
        The coded frame `.X`, its `.groups` for `group_lasso`, and `.encode` for new data.

    >>> import pandas as pd
    >>> coded = dummies(pd.DataFrame({"age": [31, 45, 27], "town": ["b", "a", "b"]}))
    >>> list(coded.X.columns), coded.groups
    (['age', 'town=a', 'town=b'], ('age', 'town', 'town'))
    """
    drop_first, sparse = check_flag("drop_first", drop_first), check_flag("sparse", sparse)
    named = [categorical] if isinstance(categorical, str) else list(categorical)
    _check_frame(frame, named)
    levels = {
        name: _levels(name, frame[name]) if name in named or _is_text(frame[name]) else None
        for name in frame.columns
    }
    groups = tuple(
        str(name)
        for name, found in levels.items()
        for _ in range(1 if found is None else len(found[drop_first:]))
    )
    return Dummies(
        _encode(frame, levels, drop_first, "error", sparse), groups, levels, drop_first, sparse
    )


def _is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def _check_frame(frame: Frame, required: Iterable[Hashable]) -> None:
    if not (hasattr(frame, "iloc") or hasattr(frame, "to_series")) or not hasattr(frame, "columns"):
        raise TypeError(f"frame must be a pandas or Polars DataFrame, not {type(frame).__name__}.")
    names = list(frame.columns)
    present = set(names)
    if len(present) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"frame has two columns named {repeated!r}. Rename one.")
    missing = [name for name in required if name not in present]
    if missing:
        raise ValueError(f"frame lacks the columns {missing}.")


def _is_text(series: Series) -> bool:
    kind = str(series.dtype).lower()
    if kind == "object":
        return any(isinstance(item, str) for item in series)
    return kind.startswith(_TEXT_TYPES) and not kind.startswith("struct")


def _values(name: Hashable, series: Series) -> list[Any]:
    values = series.to_list()
    missing = np.asarray(series.isna()) if _is_pandas(series) else [v is None for v in values]
    row = next((i for i, v in enumerate(values) if missing[i] or v != v), None)
    if row is not None:
        raise ValueError(
            f"frame has a missing value in column {name!r}, row {row}. Drop those rows, or fill "
            'them in with a level of their own, such as "unknown".'
        )
    return values


def _levels(name: Hashable, series: Series) -> tuple[Any, ...]:
    if str(series.dtype).startswith(("category", "Enum")):
        return tuple(series.dtype.categories)
    found = set(_values(name, series))
    try:
        return tuple(sorted(found))
    except TypeError:
        return tuple(sorted(found, key=repr))


def _encode(
    frame: Frame,
    levels: Mapping[Hashable, tuple[Any, ...] | None],
    drop_first: bool,
    unseen: str,
    sparse: bool,
) -> Any:
    if sparse:
        return _encode_sparse(frame, levels, drop_first, unseen)
    _check_size(len(frame), {name: len(found) for name, found in levels.items() if found})
    columns: list[tuple[Hashable, Any]] = []
    for name, found in levels.items():
        if found is None:
            columns.append((name, frame[name].array if _is_pandas(frame) else frame[name]))
            continue
        codes = _codes(name, frame[name], found, unseen)
        # Small integers leave the precision of the fit to the numeric columns.
        columns += [
            (f"{name}={found[code]}", (codes == code).astype(np.int8))
            for code in range(drop_first, len(found))
        ]
    by_name = dict(columns)
    if len(by_name) < len(columns):
        raise _named_twice(next(name for name, values in columns if by_name[name] is not values))
    return type(frame)(by_name, index=frame.index) if _is_pandas(frame) else type(frame)(by_name)


def _encode_sparse(
    frame: Frame, levels: Mapping[Hashable, tuple[Any, ...] | None], drop_first: bool, unseen: str
) -> Any:
    # JAX requires SciPy, but few users of this module need to wait for its sparse matrices.
    from scipy import sparse

    def indicators(name: Hashable, found: tuple[Any, ...]) -> Any:
        codes = _codes(name, frame[name], found, unseen) - drop_first
        rows, shape = np.flatnonzero(codes >= 0), (len(frame), len(found[drop_first:]))
        return sparse.csc_array((np.ones(len(rows), np.int8), (rows, codes[rows])), shape)

    def numbers(name: Hashable) -> Any:
        return sparse.csc_array(as_array(f"frame column {name!r}", frame[name])[:, None])

    if not _is_pandas(frame):
        blocks = [numbers(k) if v is None else indicators(k, v) for k, v in levels.items()]
        return sparse.hstack(blocks, format="csc")
    import pandas as pd

    def block(name: Hashable, found: tuple[Any, ...]) -> Any:
        names = [f"{name}={level}" for level in found[drop_first:]]
        return pd.DataFrame.sparse.from_spmatrix(indicators(name, found), frame.index, names)

    coded = pd.concat([frame[[k]] if v is None else block(k, v) for k, v in levels.items()], axis=1)
    if not coded.columns.is_unique:
        raise _named_twice(coded.columns[coded.columns.duplicated()][0])
    return coded


def _named_twice(name: Hashable) -> ValueError:
    return ValueError(f"Two coded columns would be named {name!r}. Rename one source.")


def _codes(name: Hashable, series: Series, levels: tuple[Any, ...], unseen: str) -> np.ndarray:
    values = _values(name, series)
    code_of = {level: code for code, level in enumerate(levels)}
    codes = np.array([code_of.get(value, -1) for value in values], int)
    if unseen == "error" and (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise ValueError(
            f"Column {name!r} has the level {values[row]!r} in row {row}, which the coding has not "
            'seen. Drop those rows, or pass unseen="zero".'
        )
    return codes


def _check_size(rows: int, counts: Mapping[Hashable, int]) -> None:
    if counts:
        largest = max(counts, key=counts.__getitem__)
        check_size(
            "The dummies",
            (rows, sum(counts.values())),
            f"Column {largest!r} has {counts[largest]:,} levels: drop it if it is an identifier, "
            "merge its rare levels, or pass sparse=True.",
        )

"""Names for the types and shapes in signatures.

There are n rows, p columns, K outputs and L models. An array whose shape varies is a plain `Array`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Annotated, Any, Protocol

import numpy as np
from jax import Array

Scalar = Annotated[Array, "()"]
PerRow = Annotated[Array, "(n,)"]
PerColumn = Annotated[Array, "(p,), or (K·p,) where a solver lays outputs end to end"]
PerModel = Annotated[Array, "(L,)"]
Coefs = Annotated[Array, "(L, p)"]
Square = Annotated[Array, "(p, p)"]

# A value that may be fixed in Python, or traced.
Number = Array | float
Flag = Array | bool
# An array that a check has let through, on the host or on a device.
Loaded = Array | np.ndarray
# Nested containers of arrays, for which Python has no closer type.
PyTree = Any
# Keywords that are passed on to a function which knows them.
Options = Mapping[str, Any]
Keywords = dict[str, Any]
# A typed or a raw JAX random key.
Key = Annotated[Array, "()"]


class Shaped(Protocol):
    """An array, a data frame, a series, a sparse matrix or a `Design`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Values = Annotated[Shaped | Sequence[Any], "(n,), (n, K) or (n, p)"]
OneOrMore = Annotated[Values | float, "() or (L,)"]
Columns = Annotated[Values | Set[Any] | Mapping[Any, Any] | int | str, "positions, names or a mask"]
Grouping = Annotated[Values | Mapping[Any, Any], "a label for each column, or lists of columns"]
ByColumn = Annotated[OneOrMore | Mapping[Any, Any], "() or (p,), or keyed by column name"]
# Other libraries' objects, which are told by their attributes since none need be installed.
Frame = Annotated[Any, "a data frame of pandas or Polars"]
Series = Annotated[Any, "one column of a frame"]
SparseMatrix = Annotated[Any, "a sparse matrix or array of SciPy"]


class Splitter(Protocol):
    """One of scikit-learn's, such as `KFold`."""

    def split(self, X: Any, y: Any, /) -> Iterable[tuple[np.ndarray, np.ndarray]]: ...


class Optimizer(Protocol):
    """One of optax's, whose import takes as long as a first fit."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


Splitting = Annotated[
    int | str | Values | Iterable[Any] | Splitter, 'a count, "loo", labels, pairs or a splitter'
]
HeldOut = Annotated[Sequence[Values | Options], "X, y, any weights, any offset and strata"]

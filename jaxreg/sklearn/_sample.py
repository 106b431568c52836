"""Pads training data to one of a few shapes, since each new shape costs seconds to compile.

Added rows have weight 0 and added columns are zero, so neither changes a fit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse
from sklearn import exceptions

from jaxreg.core import method
from jaxreg.inputs import Data, as_array, stays_sparse, warning_as
from jaxreg.runtime import as_dtype
from jaxreg.shapes import Loaded, PyTree

_FEWEST_COLUMNS = 32
_FEWEST_ELEMENTS = 256 * _FEWEST_COLUMNS
# Up to this size a fit takes milliseconds, so twice the rows cost far less than a compilation.
_SMALL_ELEMENTS = 1 << 18
# From this size on, the passes over X that a bigger program saves repay its compilation.
_LARGE_ELEMENTS = 1 << 20
_GRID_LENGTH = 100


class ConvergenceWarning(method.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What an estimator warns with, so that a filter for either library's class catches it."""


@dataclasses.dataclass(frozen=True)
class Sample:
    """Training data in float64.

    Attributes:
        padded: What the functions are given. Its y is (rows, K), and it always has weights.
        rows, columns: The size of the real data, which comes first.
        weighted: Whether the user gave weights.
        flat: Whether the user's y was a vector.
    """

    padded: Data
    rows: int
    columns: int
    weighted: bool
    flat: bool

    @classmethod
    def of(
        cls, X: Loaded, y: np.ndarray, weights: np.ndarray | None, pad_columns: bool
    ) -> "Sample":
        """Pads X (n, p), y (n,) or (n, K), and the weights (n,). A large sparse X is left so."""
        n, p = X.shape
        if stays_sparse(X):
            arrays = y.reshape(n, -1).astype(float), np.ones(n) if weights is None else weights
            matrix = sparse.csr_array(X, dtype=float)
            return cls(Data(matrix, *arrays), n, p, weights is not None, y.ndim == 1)
        width = max(p, _FEWEST_COLUMNS) if pad_columns else p
        height = padded_rows(n, max(p, _FEWEST_COLUMNS))
        # This is the only copy of X: JAX borrows what `as_dtype` has laid out.
        design = np.require(
            as_dtype(np.broadcast_to(0.0, (height, width)), float), None, ["C", "W"]
        )
        design[:n, :p] = as_array("X", X)
        response = np.pad(y.reshape(n, -1).astype(float), ((0, height - n), (0, 0)))
        counts = np.pad(np.ones(n) if weights is None else weights, (0, height - n))
        return cls(Data(design, response, counts), n, p, weights is not None, y.ndim == 1)

    @property
    def X(self) -> np.ndarray:
        """The real rows and columns."""
        return self.padded.X if self.is_sparse else self.padded.X[: self.rows, : self.columns]

    @property
    def is_sparse(self) -> bool:
        """Whether X is a SciPy array of compressed rows."""
        return sparse.issparse(self.padded.X)

    @property
    def y(self) -> np.ndarray:
        """The real responses, (n, K)."""
        return self.padded.y[: self.rows]

    @property
    def weights(self) -> np.ndarray:
        """The real rows' weights."""
        return self.padded.weights[: self.rows]

    @property
    def outputs(self) -> int:
        """K."""
        return self.padded.y.shape[1]

    @property
    def is_large(self) -> bool:
        """Whether run time matters more than sharing compiled programs."""
        return self.is_sparse or self.padded.X.size >= _LARGE_ELEMENTS

    def call(
        self,
        function: Callable[..., PyTree],
        *param: Any,
        output: int | None = None,
        quiet: bool = False,
        **options: Any,
    ) -> Any:
        """`function(X, y, *param, weights=, **options)` in float64, as NumPy arrays.

        y is (rows, K), or the vector for one `output`. A `quiet` fit is a trial, and does not warn.
        """
        X, y, weights = self.padded
        y = y if output is None else y[:, output]
        # scikit-learn says nothing of a best alpha at the edge of its grid, so nor does this.
        categories: Any = {
            method.ConvergenceWarning: None if quiet else ConvergenceWarning,
            UserWarning: None,
        }
        with jax.enable_x64(True), warning_as(categories):
            return jax.tree.map(np.array, function(X, y, *param, weights=weights, **options))

    def replace(self, **arrays: np.ndarray) -> "Sample":
        """The sample with another padded `y` or `weights`."""
        return dataclasses.replace(self, padded=self.padded._replace(**arrays))

    def restricted(self, rows: np.ndarray) -> "Sample":
        """The sample in which each row counts as often as `rows` names it."""
        counts = np.bincount(rows, minlength=len(self.padded.y))
        return self.replace(weights=self.padded.weights * counts)

    def grid(self, values: np.ndarray) -> np.ndarray:
        """`values`, with the last repeated up to a common length if that costs little."""
        small = self.padded.X.size <= _SMALL_ELEMENTS and not self.is_sparse
        extra = -len(values) % _GRID_LENGTH if small else 0
        return np.pad(values, (0, extra), mode="edge")

    def counts(self, first: int, last: int) -> np.ndarray:
        """`first` to `last`, with `last` repeated up to a length that few values of it change."""
        room = min(self.padded.X.shape[1], max(_FEWEST_COLUMNS, _power_of_two(last)))
        return np.clip(np.arange((last if self.is_sparse else room) + 1), first, last)


def padded_rows(rows: int, columns: int) -> int:
    """The rows to pad to: a power of two for small data, and at most 1/8 more otherwise."""
    coarse = _power_of_two(max(rows, _FEWEST_ELEMENTS // columns))
    if coarse * columns <= _SMALL_ELEMENTS:
        return coarse
    step = max(_power_of_two(rows) // 16, 1)
    return -(-rows // step) * step


def _power_of_two(at_least: int) -> int:
    return 1 << max(at_least - 1, 0).bit_length()

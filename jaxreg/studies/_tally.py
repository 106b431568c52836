"""Means and standard errors that are updated batch by batch."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxreg.shapes import Loaded


class Tally(NamedTuple):
    """The number, the mean and the sum of squared deviations of some replicates.

    The arithmetic is the same for NumPy and JAX arrays. With no replicates, all three are 0.
    """

    size: Loaded
    mean: Loaded
    squares: Loaded

    @classmethod
    def of(cls, values: Loaded, kept: Loaded) -> "Tally":
        """From `values` with a row for each replicate, of which only those `kept` count."""
        xp = values.__array_namespace__()
        count = kept.sum().astype(values.dtype)
        kept = kept.reshape(-1, *[1] * (values.ndim - 1))
        mean = xp.where(kept, values, 0).sum(0) / xp.maximum(count, 1)
        return cls(count, mean, (xp.where(kept, values - mean[None], 0) ** 2).sum(0))

    @classmethod
    def from_estimates(cls, count: int, mean: np.ndarray, se: np.ndarray) -> "Tally":
        """The inverse of `estimates`."""
        zero = np.zeros_like(mean)
        squares = se**2 * count * (count - 1) if count > 1 else zero
        return cls(np.array(count), mean if count else zero, squares)

    def joined(self, other: "Tally") -> "Tally":
        """Both sets of replicates. Only differences are squared, so a large mean costs nothing."""
        count = self.size + other.size
        shift, share = other.mean - self.mean, other.size / np.maximum(count, 1)
        squares = self.squares + other.squares + shift**2 * self.size * share
        return Tally(count, self.mean + shift * share, squares)

    def estimates(self, xp: ModuleType) -> tuple[Loaded, Loaded]:
        """The mean and its standard error; NaN where there are too few replicates."""
        count = self.size + xp.zeros_like(self.mean)
        variance = self.squares / xp.maximum(count * (count - 1), 1)
        return xp.where(count > 0, self.mean, xp.nan), xp.where(count > 1, variance**0.5, xp.nan)

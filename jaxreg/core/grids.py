"""Gives a geometric default grid another length or depth."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.inputs import Argument
from jaxreg.shapes import Loaded, Number, PerModel

_RATIO = Argument("lam_min_ratio", 0, 1, ends="()")


class Grid(NamedTuple):
    """A default grid, as traced values, so that other grids share its program.

    Attributes:
        wanted: False where a given grid is used instead.
        last: The position of its last value. The places after that repeat it.
        ratio: Its last value over its first, or 1 for the method's own.
    """

    wanted: Array | np.bool_
    last: Loaded
    ratio: Loaded

    @classmethod
    def of(cls, length: int, ratio: Number | None, dtype: DTypeLike) -> "Grid":
        """Checks `n_lam` and `lam_min_ratio`."""
        if ratio is None:
            return cls(np.bool_(True), np.asarray(length - 1, dtype), np.ones((), dtype))
        loaded = _RATIO.load(ratio, dtype, None, 0)
        _RATIO.check(loaded)
        return cls.of(length, None, dtype)._replace(ratio=loaded)

    def path(self, default: PerModel, given: PerModel) -> PerModel:
        """The grid that starts where `default` does. It is NaN for a bad ratio."""
        ratio = jnp.where(self.ratio == 1, default[-1] / default[0], self.ratio)
        ratio = jnp.where(_RATIO.holds(ratio), ratio, jnp.nan)
        position = jnp.minimum(jnp.arange(len(given), dtype=given.dtype), self.last)
        path = default[0] * ratio ** (position / jnp.maximum(self.last, 1))
        return jnp.where(self.wanted, path, given)

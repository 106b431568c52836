"""The length and depth of default paths."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.inputs import Argument
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Loaded, Number, PerModel

_RATIO = Argument("lam_min_ratio", 0, 1, ends="()")
_DEFAULT_STEPS = 100
NO_ROOM = (
    f"On a sparse X, a traced count may be at most {_DEFAULT_STEPS}, or the length of its path. "
    "Pass the whole path 0, 1, 2, … up to it."
)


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


def room_for(counts: Loaded | None) -> int:
    """How many steps to make room for, where X is so large that all there are would not fit."""
    if counts is None:
        return _DEFAULT_STEPS
    if not is_concrete(counts):
        return max(_DEFAULT_STEPS, counts.size - 1)
    largest = int(np.nan_to_num(np.max(np.asarray(counts)), posinf=0))
    return max(-(-largest // 8) * 8, 8)

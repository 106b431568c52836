"""Every level at which round-off decides something, as a power of the machine epsilon."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.shapes import Loaded, Number


def epsilon(array: Loaded) -> float:
    """The machine epsilon of `array`'s type."""
    return float(jnp.finfo(array.dtype).eps)


def smallest_square(array: Loaded) -> float:
    """The least mean square that `array`'s type holds without losing terms to underflow."""
    return float(jnp.finfo(array.dtype).tiny) / epsilon(array)


class Threshold(NamedTuple):
    """Called on an array, it gives ε of that array's type to this power."""

    exponent: float

    def __call__(self, like: Loaded) -> float:
        return epsilon(like) ** self.exponent


# The square of a residual's round-off, with room for its growth: a fit this close is exact.
exact_fit = Threshold(1.5)
# The squared residual that conjugate gradients can reach on a system of moderate condition.
attainable = Threshold(1.3)
# A share that vanishes when it is added to one.
imperceptible = Threshold(1.1)
# A relative singular value or pivot that is round-off: 3e-13 in float64, 3e-6 in float32.
rank_tolerance = Threshold(0.8)
# What a sum of cross-products can tell apart: a squared length from zero, or two λ from a tie.
resolution = Threshold(0.75)
# The error that many updates leave in a correlation. As a ridge, it lets a singular matrix be
# factored, yet is far enough above round-off that noise moves nothing along a null direction.
drift = Threshold(0.7)
# A ridge whose reciprocal would magnify round-off more than leaving it out would cost.
vanishing_ridge = Threshold(2 / 3)
# The share of λ_max below which a descent's stages no longer tell one support from another.
deepest_stage = Threshold(0.65)
# What is left of a quantity that should be zero, such as 1 − leverage, after a whole solve.
remnant = Threshold(0.6)
# Half the digits: what squaring leaves, and a Newton step from which the next is exact.
half_digits = Threshold(0.5)
# An error that no round-off explains, in a result that an iteration has only approached.
noticeable = Threshold(0.4)
# Cross-products with relative eigenvalues above this lose under a third of the digits.
well_conditioned = Threshold(0.3)
# Scales further apart than this need the algorithms that keep small values accurate.
graded = Threshold(0.2)


def tolerance(tol: Number | None, like: Array) -> Number:
    """`tol`, or the default for the precision of `like`."""
    return (1e-8 if like.dtype == jnp.float64 else 1e-4) if tol is None else tol

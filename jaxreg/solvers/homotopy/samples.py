"""What to keep of a path: its models at a grid of λ, or its knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.solvers.homotopy.pivots import Stretch, Variant


class Samples(NamedTuple):
    """Models on a path.

    Attributes:
        coef: (L, p), on the problem's scale.
        lams: (L,), the λ of each.
        steps: (L,), the segments followed to get to each.
        filled: How many of the L were filled. Only knots can be fewer.
        finished: Whether the path got to its end.
        gap, mean_square: (L,), from a driver that has each model's residual at hand anyway.
    """

    coef: Array
    lams: Array
    steps: Array
    filled: Array
    finished: Array
    gap: Array | None = None
    mean_square: Array | None = None


def is_knot(stretch: Stretch, variant: Variant) -> Array:
    """Which of the segments end at a step that the user sees."""
    index = jnp.arange(len(stretch.inverses), dtype=jnp.int32)
    real = stretch.inverses != 0
    if variant == "stagewise":
        # The pivots that settle FS₀'s next direction, all at one λ, are one step.
        real = stretch.lams[1:] < stretch.lams[:-1]
    return (index < stretch.followed) & (
        real | (stretch.finished & (index == stretch.followed - 1))
    )

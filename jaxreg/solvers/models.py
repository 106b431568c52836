"""What every solver of a penalised fit returns."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.runtime import loops
from jaxreg.shapes import PyTree

State = TypeVar("State")
Found = TypeVar("Found")


class Models(NamedTuple):
    """A solution, or a path of them.

    Attributes:
        offset: The intercept for the centred columns.
        gap: The relative duality gap or optimality residual.
    """

    coef: Array
    offset: Array
    gap: Array
    n_iter: Array
    slopes: Array | None = None  # (L, rows), the dual solution of a loss with kinks.
    null_offset: Array | None = None  # The intercept of the null model of a smooth loss.
    mean_square: Array | None = None  # RSS / n, from a solver that has it at hand.
    mean_loss: Array | None = None  # Likewise.
    df: Array | None = None  # Likewise.
    doubtful: Array | None = None  # Which models need an audit, from a solver that can tell.


def in_falling_order(
    solve: Callable[[State, PyTree], tuple[State, Found]], start: State, lams: Array, *more: Models
) -> tuple[State, Found]:
    """Solves from the largest λ down, each from the last, and answers in the order given.

    With `more`, `solve` gets each λ in a tuple with its part of those.
    """
    order = jnp.argsort(-lams)
    items = jax.tree.map(lambda leaf: leaf[order], (lams, *more) if more else lams)
    end, models = loops.scan(solve, start, items)
    places = jnp.argsort(order)
    return end, jax.tree.map(lambda leaf: leaf[places], models)

"""What every solver of a penalised fit returns."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.runtime import loops

State = TypeVar("State")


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


def in_falling_order(
    solve: Callable[[State, Array], tuple[State, Models]], start: State, lams: Array
) -> tuple[State, Models]:
    """Solves from the largest λ down, each from the last, and answers in the order given."""
    order = jnp.argsort(-lams)
    end, models = loops.scan(solve, start, lams[order])
    return end, jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], models)

"""Solves a symmetric system that is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg.products import divide_or_zero, matmul
from jaxreg.runtime import loops
from jaxreg.shapes import Flag, Number, Scalar

Operator = Callable[[Array], Array]


class Approach(NamedTuple):
    """Where conjugate gradients stand. An `energy` of 0 makes the next step start afresh."""

    solution: Array
    residual: Array
    direction: Array
    energy: Scalar
    steps: Scalar

    @classmethod
    def start(cls, rhs: Array) -> "Approach":
        """At zero."""
        zero = jnp.zeros_like(rhs)
        return cls(zero, rhs, zero, zero[0], jnp.int32(0))


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    rhs: Array,
    unmet: Callable[[Array], Flag],
    limit: Number,
) -> Approach:
    """Steps while the residual is `unmet`, at most `limit` times."""

    def step(state: Approach) -> Approach:
        smoothed = precondition(state.residual)
        energy = matmul(smoothed, state.residual)
        direction = smoothed + divide_or_zero(energy, state.energy) * state.direction
        image = product(direction)
        length = divide_or_zero(energy, matmul(direction, image))
        solution, residual = state.solution + length * direction, state.residual - length * image
        return Approach(solution, residual, direction, energy, state.steps + 1)

    start = Approach.start(rhs)
    return loops.while_loop(lambda s: unmet(s.residual) & (s.steps < limit), step, start)
